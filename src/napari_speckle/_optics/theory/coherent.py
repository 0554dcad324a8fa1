"""Coherent imaging: a disk of radius NA/λ in 2D, a spherical cap in 3D.

In 3D, fields are relative to the plane wave along the axis, as a hologram's reference beam
makes them, so the cap's top lies at frequency zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..model import Blur, Grid, Illumination, plane_offsets_nm
from ..projectors import Projector, PropagatedProjector, stationary_projector
from ..pupil import Pupil, axial_frequency_per_nm, cap_depth_per_nm


def inside_pupil(pupil: Pupil, lateral_per_nm: np.ndarray) -> np.ndarray:
    """A mask of the lateral frequencies that pass, which are those up to NA/λ."""
    # The slack keeps a frequency that lies on the rim inside on every grid that holds it.
    return lateral_per_nm <= pupil.na / pupil.wavelength_nm * (1 + 1e-9)


@dataclass(frozen=True)
class _Cap:
    """The plane waves that a pupil passes."""

    pupil: Pupil
    dimensions: int = 2

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        radius = self.pupil.na / self.pupil.wavelength_nm
        return (cap_depth_per_nm(self.pupil), radius, radius)[-self.dimensions :]

    def _disk(self, grid: Grid) -> np.ndarray:
        return inside_pupil(self.pupil, grid.lateral_frequency_per_nm()).astype(float)

    def _axial_per_nm(self, grid: Grid) -> np.ndarray:
        return axial_frequency_per_nm(self.pupil, grid.lateral_frequency_per_nm())


class CoherentBlur(_Cap, Blur):
    """The field near a focus.

    A cap has no thickness, so it falls between the frequencies of a grid. The transfer is
    therefore built plane by plane, and is exact within half the grid's depth of the focus.
    """

    def transfer(self, grid: Grid) -> np.ndarray:
        if self.dimensions == 2:
            return self._disk(grid)
        cycles = self._axial_per_nm(grid) * plane_offsets_nm(grid)
        return fft.fft(self._disk(grid) * np.exp(2j * np.pi * cycles), axis=0, norm="forward")


class FieldSpeckle(_Cap, Illumination):
    """A circular Gaussian field of variance 1 that fills the pupil."""

    mean = 0.0

    def projector(self, analysis: np.ndarray, window: Grid, seen: tuple[int, ...]) -> Projector:
        if self.dimensions == 3:
            return PropagatedProjector(analysis, self.propagation(window))
        return stationary_projector(analysis, self.spectrum(window))

    def propagation(self, grid: Grid) -> np.ndarray:
        """The angular spectrum: each lateral frequency's amplitude in each plane, as (z, y, x)."""
        depth_nm = grid.spacing_nm[0] * np.arange(grid.shape[0])[:, None, None]
        disk, cycles = self._disk(grid), self._axial_per_nm(grid) * depth_nm
        return disk / np.sqrt(disk.mean()) * np.exp(2j * np.pi * cycles)

    def spectrum(self, grid: Grid) -> np.ndarray:
        spectrum = self._disk(grid)
        if self.dimensions == 3:
            # Each plane wave shares its power between the two nearest axial frequencies. The
            # error in the covariance grows as (lag / depth)², so padding along z removes it.
            depth = grid.shape[0]
            position = self._axial_per_nm(grid) * depth * grid.spacing_nm[0]
            below, planes = np.floor(position), np.arange(depth)[:, None, None]
            share = position - below
            spectrum = spectrum * (
                (1 - share) * (planes == below % depth) + share * (planes == (below + 1) % depth)
            )
        return spectrum / spectrum.mean()
