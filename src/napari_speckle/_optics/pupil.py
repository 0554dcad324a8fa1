"""Light in an objective's pupil: the field of each ray, and the phase that aberrations add.

A ray is placed by its `radius`, which is 1 at the rim, and its `angle` from the x axis towards y.
`rim_sine` is the sine of the steepest ray's angle in the sample, NA/n. At 0, light is scalar.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# A grazing ray would have an infinite amplitude, and no interface transmits it.
STEEPEST_SINE = 0.985

# Zernike polynomials. Each has a root mean square of 1, so its coefficient is in waves RMS.
ZERNIKE: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "astigmatism": lambda radius, angle: 6**0.5 * radius**2 * np.cos(2 * angle),
    "oblique_astigmatism": lambda radius, angle: 6**0.5 * radius**2 * np.sin(2 * angle),
    "coma_x": lambda radius, angle: 8**0.5 * (3 * radius**2 - 2) * radius * np.cos(angle),
    "coma_y": lambda radius, angle: 8**0.5 * (3 * radius**2 - 2) * radius * np.sin(angle),
    "trefoil": lambda radius, angle: 8**0.5 * radius**3 * np.cos(3 * angle),
    "oblique_trefoil": lambda radius, angle: 8**0.5 * radius**3 * np.sin(3 * angle),
    "spherical": lambda radius, _: 5**0.5 * (6 * radius**2 * (radius**2 - 1) + 1),
}


def ray_cosine(radius: np.ndarray, rim_sine: float) -> np.ndarray:
    """The cosine of a ray's angle to the axis. Rays past the rim count as on it."""
    return np.sqrt(1 - (rim_sine * np.minimum(radius, 1)) ** 2)


def ray_fields(radius: np.ndarray, angle: np.ndarray, rim_sine: float) -> np.ndarray:
    r"""The field in the sample, with axes (pupil polarisation x y, component x y z, *rays).

    Notes
    -----
    A lens turns a ray's radial polarisation by its angle θ, and leaves the other (Richards and
    Wolf, 1959). For an aplanatic lens, the amplitude for each lateral frequency is 1/√cos θ.
    By reciprocity, the same six numbers are what the pupil collects from dipoles along x, y and z.
    """
    cosine = ray_cosine(radius, rim_sine)
    sine = rim_sine * np.minimum(radius, 1)
    c, s = np.cos(angle), np.sin(angle)
    mixed = (cosine - 1) * c * s
    return np.array(
        [[cosine * c * c + s * s, mixed, -sine * c], [mixed, cosine * s * s + c * c, -sine * s]]
    ) / np.sqrt(cosine)


@dataclass(frozen=True)
class Pupil:
    """The aperture and the wavelength of one light path, with every default filled in."""

    na: float
    wavelength_nm: float
    immersion_index: float
    sample_index: float | None = None  # None: that of the immersion medium
    is_two_photon: bool = False

    @property
    def index(self) -> float:
        """The refractive index in which the focus forms."""
        return self.sample_index or self.immersion_index

    @property
    def collected_na(self) -> float:
        """The part of the aperture whose rays travel in the sample."""
        return min(self.na, STEEPEST_SINE * self.index)

    @property
    def rim_sine(self) -> float:
        """The sine of the steepest ray's angle to the axis, in the sample."""
        return self.collected_na / self.index


def in_sample(pupil: Pupil) -> Pupil:
    """The rays that travel in the sample, as those of an objective that is immersed in it."""
    return Pupil(pupil.collected_na, pupil.wavelength_nm, pupil.index)


def axial_frequency_per_nm(pupil: Pupil, lateral_per_nm: np.ndarray | float) -> np.ndarray:
    """√((n/λ)² − k²) − n/λ: a plane wave's axial frequency, less that of the axial wave."""
    radius = pupil.immersion_index / pupil.wavelength_nm
    return np.sqrt(np.maximum(radius**2 - np.square(lateral_per_nm), 0)) - radius


def cap_depth_per_nm(pupil: Pupil) -> float:
    """The span of axial frequencies that the pupil passes."""
    return -float(axial_frequency_per_nm(pupil, pupil.na / pupil.wavelength_nm))
