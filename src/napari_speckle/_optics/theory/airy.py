"""Scalar models of a plane: the Airy blur and its speckle, and those of photoacoustics."""

import math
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


@dataclass(frozen=True)
class UncorrelatedSpeckle(Illumination):
    """An intensity of mean 1 and variance 1, independent at each point of whatever grid."""

    dimensions: int = 2

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return (math.inf,) * self.dimensions

    def spectrum(self, grid: Grid) -> np.ndarray:
        return np.ones(grid.shape)


@dataclass(frozen=True)
class BandPassBlur(Blur):
    """A transducer array that surrounds the sample: its transfer is sin²(π·k/k_max)."""

    highest_per_nm: float
    dimensions: int = 2

    @classmethod
    def sampled_by(cls, voxel_nm: tuple[float, ...]) -> "BandPassBlur":
        """The transducer whose band ends at 0.8 times the Nyquist frequency of these voxels."""
        return cls(0.4 / max(voxel_nm), len(voxel_nm))

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return (self.highest_per_nm,) * self.dimensions

    def transfer(self, grid: Grid) -> np.ndarray:
        radius = np.sqrt(sum(along**2 for along in grid.frequencies_per_nm()))
        ratio = radius / self.highest_per_nm
        return np.where(ratio < 1, np.sin(np.pi * ratio) ** 2, 0)
