"""The imaging model z = h ⊗ (ρ·E) + ε, as every solver and the simulator see it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .grid import Grid
from .haze import Haze


class Blur(Protocol):
    """The point spread function h."""

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        """The highest frequency passed along each axis."""

    def transfer(self, grid: Grid) -> np.ndarray:
        """The DFT of h centred on the grid's first point, with a peak modulus of 1."""


class Illumination(Protocol):
    """The first two moments of the stationary illumination E."""

    @property
    def mean(self) -> float:
        """1 for an intensity, 0 for a coherent field."""

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        """The highest frequency present along each axis; infinite if uncorrelated."""

    def spectrum(self, grid: Grid) -> np.ndarray:
        """The DFT of the covariance of E: nonnegative, and its mean is the variance."""

    def __hash__(self) -> int: ...


@dataclass(frozen=True)
class ImagingModel:
    """Blur, illumination and the detector's sampling."""

    blur: Blur
    illumination: Illumination
    voxel_nm: tuple[float, ...]
    # A camera pixel integrates over its area; a field or a pressure is sampled at points.
    pixel_blur: bool = True
    is_complex: bool = False
    # The model is 3D, but a frame is only the plane `depth // 2` of the blurred volume.
    holograms: bool = False
    haze: Haze | None = None

    @property
    def pixel_nm(self) -> float:
        return self.voxel_nm[-1]

    def transfer(self, grid: Grid) -> np.ndarray:
        """The blur's transfer function, with the camera pixel's own."""
        return self.blur.transfer(grid) * self.pixel_transfer(grid)

    def pixel_transfer(self, grid: Grid) -> np.ndarray | float:
        if not self.pixel_blur:
            return 1.0
        *_, along_y, along_x = grid.frequencies_per_nm()
        return np.sinc(along_y * self.voxel_nm[-2]) * np.sinc(along_x * self.voxel_nm[-1])
