"""Banded matrices along an image's axis: several times as quick as `scipy.ndimage` or an FFT."""

from functools import cached_property
from math import prod

import numpy as np

from . import library

# Rows of the matrix in one product of BLAS: fewer cost more calls, and more multiply more zeros.
ROWS = 24
# The compiled kernel takes so many rows of the matrix, and lines of the image, at a time.
KERNEL_ROWS, KERNEL_LINES = 4, 3 * library.LANES


class Banded:
    """A matrix that is zero away from its diagonal, as blocks of rows."""

    def __init__(
        self, blocks: list[tuple[slice, slice, np.ndarray]], matrix: np.ndarray | None = None
    ) -> None:
        """Each block has its rows and its columns. The kernel needs the whole `matrix`."""
        self._blocks, self._size = blocks, 0
        self.struct: library.Struct | None = None  # the kernel's `Matrix`, if it takes this one
        if matrix is not None and library.accepts(matrix) and min(matrix.shape) >= library.LANES:
            self.struct, self._size = _packed(matrix), matrix.shape[1]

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
        return cls(blocks, matrix)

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

    def along(
        self,
        axis: int,
        image: np.ndarray,
        weight: np.ndarray | None = None,
        addend: np.ndarray | None = None,
    ) -> np.ndarray:
        """The matrix times each line along that axis; times `weight`, plus `addend`, if given.

        Those two have the result's shape.
        """
        shape, axis = list(image.shape), axis % image.ndim
        shape[axis] = length = self._blocks[-1][0].stop
        before, size, after = prod(shape[:axis]), image.shape[axis], prod(shape[axis + 1 :])
        lines = before if after == 1 else after
        if size == self._size and lines >= KERNEL_LINES and library.accepts(image, weight, addend):
            result = np.empty(shape, np.float32)
            assert all(each is None or each.shape == result.shape for each in (weight, addend))
            if after == 1:
                room = library.room((size + length) * KERNEL_LINES)
                library.call(
                    "banded_across", self.struct, room, before, image, weight, addend, result
                )
            else:
                library.call(
                    "banded_down", self.struct, before, after, image, weight, addend, result
                )
            return result
        result = np.empty(shape, np.result_type(image, self._blocks[0][2]))
        if after == 1:
            flat, out = image.reshape(before, size), result.reshape(before, length)
            for (rows, columns, _), transposed in zip(self._blocks, self._transposes, strict=True):
                np.matmul(flat[:, columns], transposed, out=out[:, rows])
        else:
            sheets, into = image.reshape(before, size, after), result.reshape(before, length, after)
            for rows, columns, block in self._blocks:
                np.matmul(block, sheets[:, columns], out=into[:, rows])
        if weight is not None:
            result *= weight
        return result if addend is None else np.add(result, addend, out=result)


def _packed(matrix: np.ndarray) -> library.Struct:
    """The kernel's `Matrix`: blocks of four rows, all as wide as the widest."""
    length, size = matrix.shape
    tops = np.arange(0, length, KERNEL_ROWS).clip(max=length - KERNEL_ROWS)
    rows = tops[:, None] + np.arange(KERNEL_ROWS)
    is_used = (matrix != 0)[rows].any(axis=1)
    first, beyond = is_used.argmax(axis=1), size - is_used[:, ::-1].argmax(axis=1)
    width = int((beyond - first)[is_used.any(axis=1)].max(initial=1))
    first = first.clip(max=size - width).astype(np.intp)
    columns = first[:, None] + np.arange(width)
    return library.Struct(length, size, width, first, matrix[rows[:, None], columns[..., None]])
