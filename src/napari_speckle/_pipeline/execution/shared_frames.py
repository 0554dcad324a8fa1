"""An uncompressed copy of the frames for worker processes to read, which no kill leaves behind.

It has no name in any folder: the system frees it when the last process that holds it ends.
"""

import mmap
import os
import secrets
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from math import prod
from multiprocessing import reduction
from multiprocessing.shared_memory import SharedMemory
from tempfile import TemporaryFile, gettempdir
from typing import Any

import numpy as np

from ..._base.errors import SpeckleError
from ..._base.steps import Steps
from ..._io.atomic import free_bytes

# What this process holds, by the copy's key: shared memory, or a file's descriptor.
_held: dict[str, SharedMemory | int] = {}


class SharedFrames:
    """It can be sent to any process that was started with its `inheritance`."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, name: str | None = None) -> None:
        self.key, self.shape, self.dtype, self._name = secrets.token_hex(8), shape, dtype, name

    @property
    def inheritance(self) -> "_Inheritance":
        return _Inheritance(self.key, self._name)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """`key` has an integer or a slice for every axis, and slices for the last two."""
        numbers = np.arange(prod(self.shape[:-2])).reshape(self.shape[:-2])[key[:-2]]
        parts = [np.array(self._plane(number)[key[-2:]]) for number in numbers.ravel().tolist()]
        return np.reshape(parts, (*numbers.shape, *parts[0].shape))

    def _plane(self, number: int) -> np.ndarray:
        held, pixels = _held[self.key], prod(self.shape[-2:])
        # A file is mapped anew for each plane, so that it never counts as resident memory.
        whole: Any = (
            mmap.mmap(held, 0, access=mmap.ACCESS_READ) if isinstance(held, int) else held.buf
        )
        plane = np.frombuffer(whole, self.dtype, pixels, number * pixels * self.dtype.itemsize)
        return plane.reshape(self.shape[-2:])


class _Inheritance:
    """Unpickled in a process as it starts, it gives that process a hold on the copy."""

    def __init__(self, key: str, name: str | None) -> None:
        self._key, self._name = key, name

    def __reduce__(self) -> tuple[Callable[..., None], tuple[Any, ...]]:
        held = _held[self._key]
        if isinstance(held, SharedMemory):
            return _hold, (self._key, held)
        if sys.platform == "win32":
            return _hold, (self._key, self._name)
        return _hold, (self._key, reduction.DupFd(held))


def _hold(key: str, sent: Any) -> None:
    if sys.platform == "win32" and isinstance(sent, str):
        sent = os.open(sent, os.O_RDONLY | os.O_BINARY | os.O_TEMPORARY)
    _held[key] = sent if isinstance(sent, SharedMemory | int) else sent.detach()


def copy_to_shared_memory(
    planes: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype, resources: ExitStack
) -> Steps[SharedFrames | None]:
    """None if the system shares no memory. Closing `resources` frees the copy."""
    copy, plane_bytes = SharedFrames(shape, dtype), prod(shape[-2:]) * dtype.itemsize
    if hasattr(os, "memfd_create"):  # it needs no room in /dev/shm, of which containers have little
        try:
            file = resources.enter_context(os.fdopen(os.memfd_create("napari-speckle"), "r+b", 0))
        except OSError:
            return None
        _register(copy, file.fileno(), resources)
        return copy if (yield from _fill(file, planes, dtype)) is None else None
    try:
        memory = SharedMemory(create=True, size=prod(shape) * dtype.itemsize)
    except OSError:
        return None
    resources.callback(_release, memory)
    _register(copy, memory, resources)
    whole: Any = memory.buf
    for number, plane in enumerate(planes):
        whole[number * plane_bytes : (number + 1) * plane_bytes] = _bytes_of(plane, dtype)
        yield 0.0
    return copy


def copy_to_disk(
    planes: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype, resources: ExitStack
) -> Steps[SharedFrames]:
    """Closing `resources` frees the copy."""
    size_bytes = prod(shape) * dtype.itemsize

    def refusal(cause: str | None) -> SpeckleError:
        return SpeckleError(
            f"A working copy of the frames ({size_bytes / 1e9:.2g} GB) cannot be written to the "
            f"temporary folder ({cause}). Free some space, or set TMPDIR."
        )

    try:
        if size_bytes > (free := free_bytes(gettempdir())):
            raise refusal(f"{gettempdir()} has {free / 1e9:.2g} GB free")
        file = resources.enter_context(TemporaryFile(buffering=0, prefix="napari-speckle-"))  # noqa: SIM115
    except OSError as error:
        raise refusal(error.strerror) from None
    copy = SharedFrames(shape, dtype, str(file.name))
    _register(copy, file.fileno(), resources)
    if failure := (yield from _fill(file, planes, dtype)):
        raise refusal(failure.strerror)
    return copy


def _fill(file: Any, planes: Iterable[np.ndarray], dtype: np.dtype) -> Steps[OSError | None]:
    """Returns a failure to write. One to read is raised."""
    for plane in planes:
        rest = _bytes_of(plane, dtype)
        try:
            while rest:
                rest = rest[os.write(file.fileno(), rest) :]
        except OSError as error:
            return error
        yield 0.0
    return None


def _bytes_of(plane: np.ndarray, dtype: np.dtype) -> memoryview:
    return np.ascontiguousarray(plane, dtype).reshape(-1).view(np.uint8).data


def _register(copy: SharedFrames, held: SharedMemory | int, resources: ExitStack) -> None:
    _held[copy.key] = held
    resources.callback(_held.pop, copy.key)


def _release(memory: SharedMemory) -> None:
    memory.unlink()
    with suppress(BufferError):  # after a cancel, a thread may still be reading
        memory.close()
