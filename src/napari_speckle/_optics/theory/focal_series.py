"""A real objective through focus, for a z-stack in which each plane has its own exposures."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ..grid import Grid, plane_offsets_nm
from ..model import Blur
from .objective import Objective

# The PSF is modelled this far from focus. Light from further away is a smooth haze.
# It is about 1 µm at NA 1.4.
DEPTH_NYQUIST_PX = 3.5


@dataclass(frozen=True)
class FocalSeries(Blur):
    """A 3D PSF in which each plane is the objective's 2D PSF at that defocus."""

    objective: Objective
    axial_cutoff_per_nm: float
    nm_per_wave: float  # of the objective's travel. A mismatch of the indices changes it.
    can_be_fitted = True

    @classmethod
    def of(cls, objective: Objective, axial_cutoff_per_nm: float) -> "FocalSeries":
        """With the defocus that the objective's own rays give for each nm of travel."""
        return cls(objective, axial_cutoff_per_nm, objective.defocus_nm_per_wave)

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return (self.axial_cutoff_per_nm, *self.objective.cutoff_per_nm)

    def departed(self, departures: np.ndarray) -> "FocalSeries":
        return replace(self, objective=self.objective.departed(departures))

    def stretched(self, log_factor: float) -> "FocalSeries":
        return replace(self, nm_per_wave=self.nm_per_wave * float(np.exp(log_factor)))

    def transfer(self, grid: Grid) -> np.ndarray:
        step_nm, plane = grid.spacing_nm[0], Grid(grid.shape[1:], grid.spacing_nm[1:])
        farthest = planes_in_reach(self, step_nm)
        planes = np.zeros(grid.shape, np.complex64)
        for transfer, offset_nm in zip(planes, plane_offsets_nm(grid).ravel(), strict=True):
            if round(abs(offset_nm) / step_nm) <= farthest:
                # A plane beyond a point sees it short of the focus.
                waves = -offset_nm / self.nm_per_wave
                transfer[:] = self.objective.defocused(waves).transfer(plane)
        return fft.fft(planes, axis=0) / planes[:, 0, 0].real.sum()


def planes_in_reach(blur: Blur, z_step_nm: float) -> int:
    """How many planes on either side of the focus are modelled."""
    return round(DEPTH_NYQUIST_PX * 0.5 / (blur.cutoff_per_nm[0] * z_step_nm))
