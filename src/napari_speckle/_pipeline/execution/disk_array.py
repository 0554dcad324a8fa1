"""The result of a series that is too large for memory, in a file that no kill leaves behind."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from math import prod
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from ..._base.errors import SpeckleError


class DiskArray:
    """A float32 array of zeros at first. It is read (as a copy) and written in whole planes.

    A mapped file would count as memory, and end the program without a word if the disk filled.
    """

    dtype = np.dtype(np.float32)

    def __init__(self, shape: tuple[int, ...], folder: Path, resources: ExitStack) -> None:
        """Closing `resources` frees the file."""
        self.shape, self.ndim, self._folder = shape, len(shape), folder
        self._numbers = np.arange(prod(shape[:-2])).reshape(shape[:-2])
        with self._explaining():
            file = TemporaryFile(buffering=0, prefix=".speckle-", dir=folder)  # noqa: SIM115
        self._file = resources.enter_context(file)

    def __getitem__(self, index: Any) -> np.ndarray:
        planes = np.zeros((*self._numbers[index].shape, *self.shape[-2:]), self.dtype)
        with self._explaining():
            for plane in self._seeking(index, planes):
                rest = _bytes_of(plane)
                while rest and (count := self._file.readinto(rest)):
                    rest = rest[count:]
        return planes

    def __setitem__(self, index: Any, planes: np.ndarray) -> None:
        with self._explaining():
            for plane in self._seeking(index, np.asarray(planes, self.dtype)):
                write_all(self._file, plane)

    def _seeking(self, index: Any, planes: np.ndarray) -> Iterator[np.ndarray]:
        """Each plane, with the file at that plane's place."""
        each = planes.reshape(-1, *self.shape[-2:])
        for number, plane in zip(np.ravel(self._numbers[index]).tolist(), each, strict=True):
            self._file.seek(number * plane.nbytes)
            yield plane

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SpeckleError(
                f"The finished images cannot be held in '{self._folder}' "
                f"({error.strerror or error}). Free some space, or choose another folder."
            ) from error


def write_all(file: Any, array: np.ndarray) -> None:
    """Write an array's bytes to an unbuffered file, which may take only some of them at a time."""
    rest = _bytes_of(np.ascontiguousarray(array))
    while rest:
        rest = rest[file.write(rest) :]


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data
