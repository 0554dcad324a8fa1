"""Photoacoustics: speckle far finer than the blur, and a transducer to simulate with."""

import math
from dataclasses import dataclass

import numpy as np

from ..model import Blur, Grid, Illumination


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
