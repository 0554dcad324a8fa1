"""Short filters along each axis, which `scipy.ndimage` or an FFT does several times as slowly."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from math import log, prod

import numpy as np
from scipy import ndimage

# Rows of the matrix in one product: fewer cost more calls, and more multiply more zeros.
ROWS = 24


class Banded:
    """A matrix that is zero away from its diagonal, as blocks for BLAS."""

    def __init__(self, blocks: list[tuple[slice, slice, np.ndarray]]) -> None:
        """Each block has its rows and its columns."""
        self._blocks = blocks

    @cached_property
    def _transposes(self) -> list[np.ndarray]:
        """BLAS is quicker with copies than with views. Blocks may be one and the same."""
        distinct = {id(block): block for *_, block in self._blocks}
        copies = {key: block.T.copy() for key, block in distinct.items()}
        return [copies[id(block)] for *_, block in self._blocks]

    @classmethod
    def of(cls, matrix: np.ndarray, block_rows: int = ROWS) -> "Banded":
        """From a dense matrix."""
        blocks = []
        for first in range(0, len(matrix), block_rows):
            rows = slice(first, min(first + block_rows, len(matrix)))
            used = np.flatnonzero(matrix[rows].any(axis=0))
            columns = slice(used[0], used[-1] + 1) if used.size else slice(0)
            blocks.append((rows, columns, matrix[rows, columns].copy()))
        return cls(blocks)

    @classmethod
    def of_taps(cls, taps: np.ndarray, first: int, length: int) -> "Banded":
        """The correlation with `taps`, at `length` points from `first`, all clear of the ends."""
        width, start = len(taps), first - len(taps) // 2
        strip = np.zeros((ROWS, ROWS + width), np.float32)
        strip[:, :width] = taps
        strip = strip.ravel()[:-ROWS].reshape(ROWS, -1)  # each row starts one further
        blocks = []
        for top in range(0, length, ROWS):
            rows = min(ROWS, length - top)
            columns = slice(start + top, start + top + rows + width - 1)
            block = strip if rows == ROWS else strip[:rows, : rows + width - 1]
            blocks.append((slice(top, top + rows), columns, block))
        return cls(blocks)

    def along(self, axis: int, image: np.ndarray) -> np.ndarray:
        """The matrix times each line of the image along that axis."""
        shape = list(image.shape)
        shape[axis] = length = self._blocks[-1][0].stop
        result = np.empty(shape, np.result_type(image, self._blocks[0][2]))
        before, size = prod(image.shape[:axis]), image.shape[axis]
        if axis % image.ndim == image.ndim - 1:
            lines, out = image.reshape(before, size), result.reshape(before, length)
            for (rows, columns, _), transposed in zip(self._blocks, self._transposes, strict=True):
                np.matmul(lines[:, columns], transposed, out=out[:, rows])
        else:
            sheets, into = image.reshape(before, size, -1), result.reshape(before, length, -1)
            for rows, columns, block in self._blocks:
                np.matmul(block, sheets[:, columns], out=into[:, rows])
        return result


@lru_cache(maxsize=64)
def gaussian(size: int, sigma: float, dtype: np.dtype) -> Banded:
    """A Gaussian filter of `sigma` points on a line of `size`, with mirrors at the ends."""
    matrix = ndimage.gaussian_filter1d(np.eye(size, dtype=dtype), sigma, axis=0, truncate=3)
    return Banded.of(matrix)


def blurred(images: np.ndarray, sigma_px: float) -> np.ndarray:
    """A Gaussian blur of (..., y, x) images, with mirrors at their edges."""
    for axis in (images.ndim - 2, images.ndim - 1):
        images = gaussian(images.shape[axis], sigma_px, images.dtype).along(axis, images)
    return images


@lru_cache(maxsize=32)
def correlation(size: int, taps: tuple[float, ...], dtype: np.dtype) -> tuple[Banded, Banded]:
    """The correlation with `taps` on a line of `size`, mirrored at the ends; and its adjoint."""
    matrix = ndimage.correlate1d(np.eye(size, dtype=dtype), taps, axis=0)
    return Banded.of(matrix), Banded.of(matrix.T)


def to_the(base: np.ndarray | float, exponent: np.ndarray | float) -> np.ndarray:
    """A positive `base` to the power `exponent`. NumPy's own is far slower without AVX-512."""
    return np.exp(exponent * (np.log(base) if isinstance(base, np.ndarray) else log(base)))


def highest_within(image: np.ndarray, reaches: Sequence[int]) -> np.ndarray:
    """A maximum filter that reaches so many points along each axis."""
    for axis, reach in enumerate(reaches):
        done = 0
        while (lag := min(done + 1, reach - done)) > 0:
            lines, image = image.swapaxes(0, axis), image.copy()
            highest, done = image.swapaxes(0, axis), done + lag
            np.maximum(highest[lag:], lines[:-lag], out=highest[lag:])
            np.maximum(highest[:-lag], lines[lag:], out=highest[:-lag])
    return image
