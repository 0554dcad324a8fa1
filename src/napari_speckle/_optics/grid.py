"""Regular grids of pixels or voxels, and their frequencies."""

from dataclasses import dataclass

import numpy as np
from scipy import fft


@dataclass(frozen=True)
class Grid:
    """A periodic grid with axes (y, x) or (z, y, x)."""

    shape: tuple[int, ...]
    spacing_nm: tuple[float, ...]

    def frequencies_per_nm(self) -> list[np.ndarray]:
        """One array an axis, in FFT order, shaped to broadcast."""
        axes = (fft.fftfreq(n, d) for n, d in zip(self.shape, self.spacing_nm, strict=True))
        return list(np.meshgrid(*axes, indexing="ij", sparse=True))

    def lateral_frequency_per_nm(self) -> np.ndarray:
        """Each frequency's distance from the optical axis, as (y, x) or (1, y, x)."""
        *_, along_y, along_x = self.frequencies_per_nm()
        return np.hypot(along_y, along_x)


def plane_offsets_nm(grid: Grid) -> np.ndarray:
    """Signed distance of each plane from the first, the short way round, shaped to broadcast."""
    depth = grid.shape[0]
    return (fft.fftfreq(depth) * depth * grid.spacing_nm[0])[:, None, None]
