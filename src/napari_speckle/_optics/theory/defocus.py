"""Three-dimensional fluorescence: the light near the focus of a perfect, evenly filled pupil.

A circularly polarised ray at the azimuth φ has three orthogonal components, whose phases turn
as 1, exp(iφ) and exp(2iφ): its own handedness, the axis, and the other handedness. Scalar light
has only the first. Their amplitudes depend on the radius alone, which keeps every integral small.

psfmodels is not used: its licence is the GPL, and it gives a PSF in space, whereas the solvers
need a transfer function on grids of a few pixels, which a cropped PSF gives badly.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy import fft, special

from ..model import Blur, Grid, Illumination
from ..pupil import Pupil, axial_frequency_per_nm, cap_depth_per_nm, in_sample, ray_fields
from .airy import disk_overlap

_REACH_IN_WAVELENGTHS = 12  # over the NA; the fourth power of a field has died out by then
_POINTS_IN_WAVELENGTH = 24

_RADII = 257  # lateral frequencies at which the defocused transfer is tabulated
_BATCH_RAYS = 2**16

# Whose spectrum is meant. Scalar light has the same for its focus and for its speckle.
_Light = Literal["scalar", "emission", "speckle", "squared speckle"]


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


@lru_cache(maxsize=16)
def _defocus_table(
    pupil: Pupil, light: _Light, planes: int, z_step_nm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Lateral frequencies, and the factor by which each plane's defocus damps them.

    The factor is the mean of cos(2π·z·Δk_z) over the lens where two shifted pupils overlap.
    In vectorial light, each pair of rays counts by how well their fields agree.
    """
    radius = pupil.na / pupil.wavelength_nm
    # Far from focus only the lowest frequencies survive, so the table is densest there.
    shifts = 2 * radius * np.linspace(0, 1, _RADII)[:-1] ** 2
    cycles = planes * z_step_nm * cap_depth_per_nm(pupil)
    order = 16 + int(min(2 * cycles, 80))
    nodes, weights = np.polynomial.legendre.leggauss(order)
    nodes = (nodes + 1) / 2
    half = shifts[:, None, None] / 2
    # A quarter of the lens. An angle runs along its rim, which keeps the integrand smooth.
    angle = np.arccos(half / radius) * nodes[:, None]
    width = radius * np.cos(angle) - half
    along, across = width * nodes, radius * np.sin(angle)
    area = width * np.cos(angle) * np.outer(weights, weights)
    area = (area / area.sum(axis=(1, 2), keepdims=True)).astype(np.float32)
    if light != "scalar":
        for these in np.array_split(np.arange(len(area)), 1 + area.size // _BATCH_RAYS):
            rays = (along[these] + 1j * across[these]) / radius
            step = half[these] / radius
            area[these] *= _agreement(rays + step, rays - step, pupil, light)
    ahead, behind = (
        axial_frequency_per_nm(pupil, np.hypot(along + s, across)) for s in (half, -half)
    )
    phase = (2 * np.pi * z_step_nm * (ahead - behind)).astype(np.float32)
    table = np.array(
        [(area * np.cos(n * phase)).sum(axis=(1, 2), dtype=float) for n in range(planes)]
    )
    in_focus = {"scalar": table[0], "emission": table[0, 0]}.get(light, 1)
    return shifts, table / in_focus


def _agreement(first: np.ndarray, second: np.ndarray, pupil: Pupil, light: _Light) -> np.ndarray:
    sine = pupil.na / pupil.immersion_index
    if light == "emission":
        return ray_overlap(first, second, sine).real
    emphasis = 2 * (1 + component_powers(sine)) if light == "squared speckle" else 1
    return np.abs(ray_overlap(first, second, sine, emphasis)) ** 2


@lru_cache(maxsize=16)
def _quartic_table(
    pupil: Pupil, rim_sine: float, planes: int, z_step_nm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Lateral frequencies, and what two photons add to the speckle's spectrum in each plane."""
    radius = pupil.na / pupil.wavelength_nm
    frequencies = np.linspace(0, 4, _RADII)
    rays, _ = disk_quadrature(64 + int(min(4 * planes * z_step_nm * cap_depth_per_nm(pupil), 400)))
    axial = axial_frequency_per_nm(pupil, radius * rays)
    phases = 2 * np.pi * np.outer(z_step_nm * np.arange(planes), axial)
    table = quartic_spectrum(rim_sine, phases, frequencies)
    return radius * frequencies, table * (frequencies < 4)


def _on_grid(frequencies: np.ndarray, table: np.ndarray, grid: Grid) -> np.ndarray:
    """The DFT that is exact in each plane of `table`, which reach half of the grid's depth."""
    depth = grid.shape[0]
    distance = np.minimum(np.arange(depth), depth - np.arange(depth))
    along_z = fft.fft(table[distance], axis=0).real / depth
    lateral = grid.lateral_frequency_per_nm()[0]
    return np.array([np.interp(lateral, frequencies, row) for row in along_z])


def _paired_spectrum(pupil: Pupil, light: _Light, grid: Grid) -> np.ndarray:
    """The DFT of what pairs of rays make, such as the intensity near a focus."""
    table = _defocus_table(pupil, light, grid.shape[0] // 2 + 1, grid.spacing_nm[0])
    lateral = grid.lateral_frequency_per_nm()[0]
    return _on_grid(*table, grid) * disk_overlap(lateral, 2 * pupil.na / pupil.wavelength_nm)


def intensity_cutoff_per_nm(pupil: Pupil, squared: bool = False) -> tuple[float, ...]:
    """The highest frequency along (z, y, x) of an intensity, or of its square."""
    power = 2 if squared else 1
    lateral = power * 2 * pupil.na / pupil.wavelength_nm
    return (power * cap_depth_per_nm(pupil), lateral, lateral)


@dataclass(frozen=True)
class _Focus:
    pupil: Pupil
    vectorial: bool = False

    @property
    def _rays(self) -> Pupil:
        return in_sample(self.pupil) if self.vectorial else self.pupil


class DefocusBlur(_Focus, Blur):
    """The wide-field PSF: of scalar light, or `vectorial`, of a freely rotating dye in the sample.

    In focus, the scalar one is the Airy pattern.
    """

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return intensity_cutoff_per_nm(self._rays)

    def transfer(self, grid: Grid) -> np.ndarray:
        return _paired_spectrum(self._rays, "emission" if self.vectorial else "scalar", grid)


@dataclass(frozen=True)
class VolumeSpeckle(_Focus, Illumination):
    """Fully developed speckle: of scalar light, or `vectorial`, of circularly polarised light.

    The scalar covariance is the wide-field PSF with a peak of 1. With `two_photon`, the
    illumination is the squared intensity, scaled to a mean of 1.
    """

    two_photon: bool = False

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return intensity_cutoff_per_nm(self._rays, self.two_photon)

    def with_grain(self, grain_nm: float) -> "VolumeSpeckle":
        na = min(self.pupil.wavelength_nm / (2 * grain_nm), self.pupil.immersion_index)
        return replace(self, pupil=replace(self.pupil, na=float(na)))

    @property
    def variance(self) -> float:
        """The square of the contrast."""
        return speckle_variance(self._rim_sine, self.two_photon)

    def spectrum(self, grid: Grid) -> np.ndarray:
        # Cutting the covariance to the grid's depth leaves small negative ripples. They are
        # dropped in such a way that the covariance within a plane stays exact.
        rippled = self._rippled_spectrum(grid)
        axial_bin = 1 / (grid.shape[0] * grid.spacing_nm[0])
        inside = np.abs(grid.frequencies_per_nm()[0]) <= self.cutoff_per_nm[0] + axial_bin
        spectrum = np.maximum(rippled, 0) * inside
        in_plane = np.maximum(rippled.sum(axis=0), 0)
        spectrum /= np.maximum(spectrum.sum(axis=0), np.finfo(float).tiny)
        spectrum *= in_plane
        return spectrum * (self.variance / spectrum.mean())

    @property
    def _rim_sine(self) -> float:
        return self.pupil.rim_sine if self.vectorial else 0.0

    def _rippled_spectrum(self, grid: Grid) -> np.ndarray:
        rays = self._rays
        if not self.two_photon:
            return _paired_spectrum(rays, "speckle" if self.vectorial else "scalar", grid)
        if self.vectorial:
            paired = _paired_spectrum(rays, "squared speckle", grid)
        else:
            paired = 16 * _paired_spectrum(rays, "scalar", grid)  # 4·(1 + J)², with J = 1
        table = _quartic_table(rays, self._rim_sine, grid.shape[0] // 2 + 1, grid.spacing_nm[0])
        return paired + _on_grid(*table, grid)


@dataclass(frozen=True)
class PlaneSpeckle(Illumination):
    """One plane of a volume's speckle."""

    volume: VolumeSpeckle

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return self.volume.cutoff_per_nm[1:]

    def spectrum(self, grid: Grid) -> np.ndarray:
        return self.volume.spectrum(Grid((1, *grid.shape), (1.0, *grid.spacing_nm)))[0]
