"""Second moments of the light near a perfect focus, plane by plane and along the radius.

A circularly polarised ray at the azimuth φ has three orthogonal components, whose phases turn
as 1, exp(iφ) and exp(2iφ): its own handedness, the axis, and the other handedness. Scalar light
has only the first. Their amplitudes depend on the radius alone, which keeps every integral small.
"""

import numpy as np
from scipy import special

from ..pupil import ray_fields

_REACH_IN_WAVELENGTHS = 12  # over the NA; the fourth power of a field has died out by then
_POINTS_IN_WAVELENGTH = 24


def circular_fields(radius: np.ndarray, angle: np.ndarray, rim_sine: float) -> np.ndarray:
    """The components (x, y, z) in the sample of rays that were circularly polarised."""
    from_x, from_y = ray_fields(radius, angle, rim_sine)
    return (from_x + 1j * from_y) * 0.5**0.5


def disk_quadrature(order: int = 64) -> tuple[np.ndarray, np.ndarray]:
    """Radii, and the weights that give the mean of a radial function over the unit disk."""
    nodes, weights = special.roots_legendre(order)
    radius = (nodes + 1) / 2
    return radius, radius * weights


def component_amplitudes(radius: np.ndarray, rim_sine: float) -> np.ndarray:
    """The three amplitudes, scaled so that their powers over the pupil add up to 1."""

    def unscaled(radius: np.ndarray) -> np.ndarray:
        (radial, _, axial), (_, across, _) = ray_fields(radius, np.zeros_like(radius), rim_sine)
        return np.array([(radial + across) / 2, axial * 0.5**0.5, (radial - across) / 2])

    nodes, weights = disk_quadrature()
    return unscaled(radius) / float(np.sum(unscaled(nodes) ** 2 * weights)) ** 0.5


def component_powers(rim_sine: float) -> np.ndarray:
    """The share of the light in each component."""
    nodes, weights = disk_quadrature()
    return component_amplitudes(nodes, rim_sine) ** 2 @ weights


def ray_overlap(
    first: np.ndarray, second: np.ndarray, rim_sine: float, emphasis: np.ndarray | float = 1
) -> np.ndarray:
    """The inner product of two rays' fields. A ray is x + iy, in radii of the pupil."""
    products = component_amplitudes(np.abs(first), rim_sine)
    products *= component_amplitudes(np.abs(second), rim_sine)
    own, axial, other = (a * b for a, b in zip(products, emphasis * np.ones(3), strict=True))
    phasor = np.exp(1j * np.angle(first * second.conj()))
    return own + phasor * (axial + phasor * other)


def speckle_variance(rim_sine: float, two_photon: bool) -> float:
    """The squared contrast of the intensity, or of its square: 1 or 5 for scalar light."""
    powers = component_powers(rim_sine)
    variance = np.sum(powers**2)
    if not two_photon:
        return float(variance)
    quadratic = 4 * np.sum((powers * (1 + powers)) ** 2)
    return float((quadratic + 2 * variance**2 + 2 * np.sum(powers**4)) / (1 + variance) ** 2)


def quartic_spectrum(rim_sine: float, phases: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The part of the squared intensity's spectrum that four pairs of rays make.

    `phases`, with axes (plane, radius), are the defocus at the radii of `disk_quadrature`.
    `frequencies` are in radii of the pupil. The result is a density, times the pupil's area.

    Notes
    -----
    Let C be the 3 × 3 covariance of the field between two points, and J the diagonal of C(0).
    By Isserlis's theorem, the covariance of the squared intensity is
    ``4·Σ (1 + Jᵢ)·(1 + Jⱼ)·|Cᵢⱼ|² + 2·tr(CC†)² + 2·tr((CC†)²)``. These are the last two terms.
    """
    radius, weights = disk_quadrature(phases.shape[1])
    count = _REACH_IN_WAVELENGTHS * _POINTS_IN_WAVELENGTH
    distance, lengths = (_REACH_IN_WAVELENGTHS * x for x in disk_quadrature(count))
    amplitudes = component_amplitudes(radius, rim_sine)
    argument = 2 * np.pi * np.outer(radius, distance)
    bessel = [special.j0(argument), special.j1(argument), special.jv(2, argument)]
    bessel += [bessel[2], -bessel[1]]  # the orders −2 and −1
    rays = weights * np.exp(1j * phases)
    covariance = np.empty((len(phases), count, 3, 3), complex)
    for i, j in np.ndindex(3, 3):
        covariance[..., i, j] = (rays * amplitudes[i] * amplitudes[j]) @ bessel[i - j]
    square = np.einsum("...ij,...kj->...ik", covariance, covariance.conj())
    quartic = 2 * np.einsum("...ii", square).real ** 2 + 2 * np.sum(np.abs(square) ** 2, (2, 3))
    areas = np.pi * _REACH_IN_WAVELENGTHS * lengths
    return np.pi * (quartic * areas) @ special.j0(2 * np.pi * np.outer(distance, frequencies))
