"""Three-dimensional fluorescence: a scalar, evenly filled pupil with defocus.

psfmodels is not used: its licence is the GPL, and it gives a PSF in space, whereas the solvers
need a transfer function on grids of a few pixels, which a cropped PSF gives badly.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from .airy import disk_overlap
from .grid import Grid
from .optics import Pupil
from .pupil import ray_fields

_RADII = 257  # lateral frequencies at which the defocused transfer is tabulated


def in_sample(pupil: Pupil) -> Pupil:
    """The rays that travel in the sample, as those of an objective that is immersed in it."""
    return Pupil(pupil.collected_na, pupil.wavelength_nm, pupil.index)


def circular_fields(radius: np.ndarray, angle: np.ndarray, rim_sine: float) -> np.ndarray:
    """The components (x, y, z) in the sample of rays that were circularly polarised."""
    from_x, from_y = ray_fields(radius, angle, rim_sine)
    return (from_x + 1j * from_y) * 0.5**0.5


def axial_frequency_per_nm(pupil: Pupil, lateral_per_nm: np.ndarray | float) -> np.ndarray:
    """The axial frequency of a plane wave, less that of the wave along the axis: at most 0."""
    radius = pupil.immersion_index / pupil.wavelength_nm
    return np.sqrt(np.maximum(radius**2 - np.square(lateral_per_nm), 0)) - radius


def cap_depth_per_nm(pupil: Pupil) -> float:
    """The span of axial frequencies that the pupil passes."""
    return -float(axial_frequency_per_nm(pupil, pupil.na / pupil.wavelength_nm))


def plane_offsets_nm(grid: Grid) -> np.ndarray:
    """Signed distance of each plane from the first, the short way round, shaped to broadcast."""
    depth = grid.shape[0]
    return (fft.fftfreq(depth) * depth * grid.spacing_nm[0])[:, None, None]


@lru_cache(maxsize=16)
def _defocus_table(pupil: Pupil, planes: int, z_step_nm: float) -> tuple[np.ndarray, np.ndarray]:
    """Lateral frequencies, and the factor by which each plane's defocus damps them.

    The factor is the mean of cos(2π·z·Δk_z) over the lens where two shifted pupils overlap.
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
    ahead, behind = (
        axial_frequency_per_nm(pupil, np.hypot(along + s, across)) for s in (half, -half)
    )
    phase = (2 * np.pi * z_step_nm * (ahead - behind)).astype(np.float32)
    table = np.array(
        [(area * np.cos(n * phase)).sum(axis=(1, 2), dtype=float) for n in range(planes)]
    )
    return shifts, table / table[0]


def _intensity_spectrum(pupil: Pupil, grid: Grid) -> np.ndarray:
    """The DFT of the intensity near a focus, exact in each plane within half the grid's depth."""
    depth = grid.shape[0]
    shifts, table = _defocus_table(pupil, depth // 2 + 1, grid.spacing_nm[0])
    distance = np.minimum(np.arange(depth), depth - np.arange(depth))
    along_z = fft.fft(table[distance], axis=0).real / depth
    lateral = grid.lateral_frequency_per_nm()[0]
    damping = np.array([np.interp(lateral, shifts, row) for row in along_z])
    return damping * disk_overlap(lateral, 2 * pupil.na / pupil.wavelength_nm)


def intensity_cutoff_per_nm(pupil: Pupil, squared: bool = False) -> tuple[float, ...]:
    """The highest frequency along (z, y, x) of an intensity, or of its square."""
    power = 2 if squared else 1
    lateral = power * 2 * pupil.na / pupil.wavelength_nm
    return (power * cap_depth_per_nm(pupil), lateral, lateral)


@dataclass(frozen=True)
class DefocusBlur:
    """The wide-field PSF. In focus it is the Airy pattern."""

    pupil: Pupil

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return intensity_cutoff_per_nm(self.pupil)

    def transfer(self, grid: Grid) -> np.ndarray:
        return _intensity_spectrum(self.pupil, grid)


@dataclass(frozen=True)
class VolumeSpeckle:
    """Fully developed speckle: its covariance is the wide-field PSF with a peak of 1."""

    pupil: Pupil
    mean: float = 1.0

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return intensity_cutoff_per_nm(self.pupil)

    def spectrum(self, grid: Grid) -> np.ndarray:
        # Cutting the covariance to the grid's depth leaves small negative ripples. They are
        # dropped in such a way that the covariance within a plane stays exact.
        rippled = _intensity_spectrum(self.pupil, grid)
        inside = np.abs(grid.frequencies_per_nm()[0]) <= self.cutoff_per_nm[0] + 1 / (
            grid.shape[0] * grid.spacing_nm[0]
        )
        spectrum = np.maximum(rippled, 0) * inside
        spectrum *= rippled.sum(axis=0) / np.maximum(spectrum.sum(axis=0), np.finfo(float).tiny)
        return spectrum / spectrum.mean()
