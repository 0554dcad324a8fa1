"""An uncompressed scratch copy of large data, from which regions can be read quickly."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import SpeckleError
from .._steps import Steps


class Spooled:
    """Maps the file for one plane at a time, so that it never counts as resident memory."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._path, self.shape, self.dtype = path, shape, dtype

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """`key` has an integer or a slice for every axis, and slices for the last two."""
        numbers = np.arange(np.prod(self.shape[:-2])).reshape(self.shape[:-2])[key[:-2]]
        plane_bytes = self.shape[-2] * self.shape[-1] * self.dtype.itemsize
        parts = [
            np.array(
                np.memmap(self._path, self.dtype, "r", number * plane_bytes, self.shape[-2:])[
                    key[-2:]
                ]
            )
            for number in numbers.ravel().tolist()
        ]
        return np.reshape(parts, (*numbers.shape, *parts[0].shape))


def spool(
    planes: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype, path: Path
) -> Steps[Spooled]:
    try:
        with path.open("wb") as file:
            for plane in planes:
                file.write(np.ascontiguousarray(plane, dtype).data)
                yield 0.0
    except OSError as error:
        size_gb = np.prod(shape, dtype=float) * dtype.itemsize / 1e9
        raise SpeckleError(
            f"A working copy of the frames ({size_gb:.1f} GB) could not be written to "
            f"{path.parent} ({error.strerror}). Free some space, or set TMPDIR."
        ) from None
    return Spooled(path, shape, dtype)
