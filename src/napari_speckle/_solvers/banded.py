"""Short filters along one axis, as products with the blocks of a banded matrix.

BLAS does these several times as fast as `scipy.ndimage` or an FFT does.
"""

from functools import lru_cache
from math import prod

import numpy as np
from scipy import ndimage

# Rows of the matrix in one product: fewer cost more calls, and more multiply more zeros.
ROWS = 32


class Banded:
    """A square matrix that is zero away from its diagonal."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._blocks = []
        for first in range(0, len(matrix), ROWS):
            rows = slice(first, first + ROWS)
            used = np.flatnonzero(matrix[rows].any(axis=0))
            columns = slice(used[0], used[-1] + 1) if used.size else slice(0)
            block = matrix[rows, columns]
            self._blocks.append((rows, columns, block.copy(), block.T.copy()))

    def along(self, axis: int, image: np.ndarray) -> np.ndarray:
        """The matrix times each line of the image along that axis."""
        result = np.empty(image.shape, np.result_type(image, self._blocks[0][2]))
        before, size = prod(image.shape[:axis]), image.shape[axis]
        if axis % image.ndim == image.ndim - 1:
            lines, out = image.reshape(before, size), result.reshape(before, size)
            for rows, columns, _, transposed in self._blocks:
                np.matmul(lines[:, columns], transposed, out=out[:, rows])
        else:
            sheets, into = image.reshape(before, size, -1), result.reshape(before, size, -1)
            for rows, columns, block, _ in self._blocks:
                np.matmul(block, sheets[:, columns], out=into[:, rows])
        return result


@lru_cache(maxsize=64)
def gaussian(size: int, sigma: float, dtype: np.dtype) -> Banded:
    """With mirrors at the ends."""
    return Banded(ndimage.gaussian_filter1d(np.eye(size, dtype=dtype), sigma, axis=0, truncate=3))


@lru_cache(maxsize=32)
def correlation(size: int, taps: tuple[float, ...], dtype: np.dtype) -> tuple[Banded, Banded]:
    """With mirrors at the ends; and its adjoint."""
    matrix = ndimage.correlate1d(np.eye(size, dtype=dtype), taps, axis=0)
    return Banded(matrix), Banded(matrix.T)
