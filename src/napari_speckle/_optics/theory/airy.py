"""Two-dimensional fluorescence: the Airy blur, and speckle from a filled pupil."""

from dataclasses import dataclass

import numpy as np

from ..model import Blur, Grid, Illumination


def disk_overlap(frequency: np.ndarray, cutoff: float) -> np.ndarray:
    """The Airy pattern's transfer function: (2/π)·(arccos r − r·√(1 − r²)), at r = k/cutoff."""
    ratio = np.minimum(frequency / cutoff, 1)
    return 2 / np.pi * (np.arccos(ratio) - ratio * np.sqrt(1 - ratio * ratio))


@dataclass(frozen=True)
class _Aperture:
    na: float
    wavelength_nm: float

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return (2 * self.na / self.wavelength_nm,) * 2


class AiryBlur(_Aperture, Blur):
    """The PSF of a perfect objective in scalar light, whose cutoff is 2·NA/λ."""

    def transfer(self, grid: Grid) -> np.ndarray:
        return disk_overlap(grid.lateral_frequency_per_nm(), self.cutoff_per_nm[-1])


class PupilSpeckle(_Aperture, Illumination):
    """Fully developed speckle: its covariance is the Airy pattern with a peak of 1."""

    def spectrum(self, grid: Grid) -> np.ndarray:
        overlap = disk_overlap(grid.lateral_frequency_per_nm(), self.cutoff_per_nm[-1])
        return overlap / overlap.mean()
