"""Coherent imaging: a disk of radius NA/λ in 2D, a spherical cap in 3D.

In 3D, fields are relative to the plane wave along the axis, as a hologram's reference beam
makes them, so the cap's top lies at frequency zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..grid import Grid, plane_offsets_nm
from ..model import Blur, Illumination
from ..projectors import Projector, PropagatedProjector, stationary_projector
from ..pupil import Pupil, axial_frequency_per_nm, cap_depth_per_nm


def inside_pupil(pupil: Pupil, lateral_per_nm: np.ndarray) -> np.ndarray:
    """Which lateral frequencies pass."""
    # The slack keeps a frequency that lies on the rim inside on every grid that holds it.
    return lateral_per_nm <= pupil.na / pupil.wavelength_nm * (1 + 1e-9)


def _cutoff_per_nm(pupil: Pupil, dimensions: int) -> tuple[float, ...]:
    radius = pupil.na / pupil.wavelength_nm
    return (cap_depth_per_nm(pupil), radius, radius)[-dimensions:]


@dataclass(frozen=True)
class CoherentBlur(Blur):
    """The field near a focus.

    A cap has no thickness, so it falls between the frequencies of a grid. The transfer is
    therefore built plane by plane, and is exact within half the grid's depth of the focus.
    """

    pupil: Pupil
    dimensions: int = 2

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return _cutoff_per_nm(self.pupil, self.dimensions)

    def transfer(self, grid: Grid) -> np.ndarray:
        lateral = grid.lateral_frequency_per_nm()
        disk = inside_pupil(self.pupil, lateral).astype(float)
        if self.dimensions == 2:
            return disk
        cycles = axial_frequency_per_nm(self.pupil, lateral) * plane_offsets_nm(grid)
        return fft.fft(disk * np.exp(2j * np.pi * cycles), axis=0, norm="forward")


@dataclass(frozen=True)
class FieldSpeckle(Illumination):
    """A circular Gaussian field of variance 1 that fills the pupil."""

    pupil: Pupil
    dimensions: int = 2
    mean = 0.0

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return _cutoff_per_nm(self.pupil, self.dimensions)

    def projector(self, analysis: np.ndarray, window: Grid, seen: tuple[int, ...]) -> Projector:
        if self.dimensions == 3:
            return PropagatedProjector(analysis, self.propagation(window))
        return stationary_projector(analysis, self.spectrum(window))

    def propagation(self, grid: Grid) -> np.ndarray:
        """The amplitude of each lateral frequency in each plane of a volume. This is exact."""
        lateral = grid.lateral_frequency_per_nm()
        lit = inside_pupil(self.pupil, lateral)
        depth_nm = grid.spacing_nm[0] * np.arange(grid.shape[0])[:, None, None]
        cycles = axial_frequency_per_nm(self.pupil, lateral) * depth_nm
        return lit / np.sqrt(lit.mean()) * np.exp(2j * np.pi * cycles)

    def spectrum(self, grid: Grid) -> np.ndarray:
        spectrum = inside_pupil(self.pupil, grid.lateral_frequency_per_nm()).astype(float)
        if self.dimensions == 3:
            # Each plane wave shares its power between the two nearest axial frequencies. The
            # error in the covariance grows as (lag / depth)², so padding along z removes it.
            depth = grid.shape[0]
            axial = axial_frequency_per_nm(self.pupil, grid.lateral_frequency_per_nm())
            position = axial * depth * grid.spacing_nm[0]
            below, planes = np.floor(position), np.arange(depth)[:, None, None]
            share = position - below
            spectrum = spectrum * (
                (1 - share) * (planes == below % depth) + share * (planes == (below + 1) % depth)
            )
        return spectrum / spectrum.mean()
