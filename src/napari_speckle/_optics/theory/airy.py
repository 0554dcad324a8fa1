"""Two-dimensional fluorescence: the Airy blur, and speckle from a filled pupil."""

from dataclasses import dataclass

import numpy as np

from ..grid import Grid
from ..model import Blur, Illumination


def disk_overlap(frequency: np.ndarray, cutoff: float) -> np.ndarray:
    """The autocorrelation of a disk of diameter `cutoff`, scaled to a peak of 1."""
    ratio = np.minimum(frequency / cutoff, 1)
    return 2 / np.pi * (np.arccos(ratio) - ratio * np.sqrt(1 - ratio * ratio))


@dataclass(frozen=True)
class AiryBlur(Blur):
    na: float
    wavelength_nm: float

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return (2 * self.na / self.wavelength_nm,) * 2

    def transfer(self, grid: Grid) -> np.ndarray:
        return disk_overlap(grid.lateral_frequency_per_nm(), self.cutoff_per_nm[-1])


@dataclass(frozen=True)
class PupilSpeckle(Illumination):
    """Fully developed speckle: its covariance is the Airy pattern with a peak of 1."""

    na: float
    wavelength_nm: float

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return (2 * self.na / self.wavelength_nm,) * 2

    def spectrum(self, grid: Grid) -> np.ndarray:
        overlap = disk_overlap(grid.lateral_frequency_per_nm(), self.cutoff_per_nm[-1])
        return overlap / overlap.mean()
