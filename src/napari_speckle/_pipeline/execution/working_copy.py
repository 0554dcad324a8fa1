"""Arrays outside this process's memory: a copy of the frames for workers, and a result on disk.

It has no name in any folder, so no kill leaves it behind: the system frees it when the last
process that holds it ends.
"""

import mmap
import os
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from math import prod
from multiprocessing import reduction
from multiprocessing.shared_memory import SharedMemory
from pathlib import Path
from tempfile import TemporaryFile, gettempdir
from typing import Any

import numpy as np
import psutil

from ..._base import SpeckleError, Steps
from ..._io import Stack
from ..._io.atomic import free_bytes
from ..request.plan import Plan

# A larger copy goes to disk, so that memory does not grow with the number of frames.
MOST_LOADED_BYTES = 300e6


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


# What this process holds, by the copy's key: shared memory, or a file's descriptor.
_held: dict[str, SharedMemory | int] = {}


def working_copy(
    plan: Plan, threads: int, processes: int, resources: ExitStack
) -> Steps[tuple[Any, int]]:
    """The data to read, and how many of the `processes` can read them. With none, threads do.

    The data are the stack's own, or a copy of the same shape that closing `resources` frees.
    """
    stack, data = plan.stack, plan.stack.data
    size_bytes = prod(stack.shape) * stack.dtype.itemsize
    processes = processes if processes > 1 else 0
    if getattr(data, "reads_regions", False):
        return data, processes
    is_large = size_bytes > MOST_LOADED_BYTES
    is_free = size_bytes <= psutil.virtual_memory().available
    copy = None
    if not isinstance(data, np.ndarray):
        # Compressed or chunked data are decoded once, rather than once for every block.
        if is_large or not is_free or plan.workers_beside(size_bytes, threads) < threads:
            copy = yield from copy_to_disk(stack, resources)
        elif processes:
            copy = yield from copy_to_shared_memory(stack, resources)
        if copy is None:
            data = np.empty(stack.shape, stack.dtype)
            yield from _load(stack, data)
    elif processes and is_large:
        with suppress(SpeckleError):  # without room on the disk, threads read the array
            copy = yield from copy_to_disk(stack, resources)
    elif processes and is_free:
        # The array itself stays in memory too, unless it maps a file.
        held_bytes = size_bytes * (1 if isinstance(data, np.memmap) else 2)
        if (processes := plan.workers_beside(held_bytes, processes)) > 1:
            copy = yield from copy_to_shared_memory(stack, resources)
    return (data, 0) if copy is None else (copy, processes)


class SharedFrames:
    """A copy of a stack, which any process that was started with its `FramesHandle` can read."""

    def __init__(
        self, stack: Stack, held: SharedMemory | int, resources: ExitStack, file_name: str = ""
    ) -> None:
        self.key, self.file_name = secrets.token_hex(8), file_name
        self.shape, self.dtype = stack.shape, stack.dtype
        _held[self.key] = held
        resources.callback(_held.pop, self.key)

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


class FramesHandle:
    """Unpickled in a process as it starts, it gives that process access to the shared `frames`."""

    def __init__(self, frames: SharedFrames) -> None:
        self._frames = frames

    def __reduce__(self) -> tuple[Callable[..., None], tuple[Any, ...]]:
        key = self._frames.key
        if isinstance(held := _held[key], SharedMemory):
            return _hold, (key, held)
        if sys.platform == "win32":
            return _hold, (key, self._frames.file_name)
        return _hold, (key, reduction.DupFd(held))


def _hold(key: str, sent: Any) -> None:
    if sys.platform == "win32" and isinstance(sent, str):
        sent = os.open(sent, os.O_RDONLY | os.O_BINARY | os.O_TEMPORARY)
    _held[key] = sent if isinstance(sent, SharedMemory | int) else sent.detach()


def copy_to_shared_memory(stack: Stack, resources: ExitStack) -> Steps[SharedFrames | None]:
    """None if the system shares no memory. Closing `resources` frees the copy."""
    if hasattr(os, "memfd_create"):  # it needs no room in /dev/shm, of which containers have little
        try:
            file = resources.enter_context(os.fdopen(os.memfd_create("napari-speckle"), "r+b", 0))
        except OSError:
            return None
        failure = yield from _write(stack, file)
        return None if failure else SharedFrames(stack, file.fileno(), resources)
    try:
        memory: Any = SharedMemory(create=True, size=prod(stack.shape) * stack.dtype.itemsize)
    except OSError:
        return None
    resources.callback(_release, memory)
    yield from _load(stack, np.ndarray(stack.shape, stack.dtype, memory.buf))
    return SharedFrames(stack, memory, resources)


def copy_to_disk(stack: Stack, resources: ExitStack) -> Steps[SharedFrames]:
    """A copy in the temporary folder. Closing `resources` frees it."""
    size_bytes = prod(stack.shape) * stack.dtype.itemsize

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
    if failure := (yield from _write(stack, file)):
        raise refusal(failure.strerror)
    return SharedFrames(stack, file.fileno(), resources, str(file.name))


def _load(stack: Stack, into: np.ndarray) -> Steps[None]:
    for index in np.ndindex(*stack.shape[:-2]):
        into[index] = np.asarray(stack.data[index])
        yield 0.0


def _write(stack: Stack, file: Any) -> Steps[OSError | None]:
    """Returns a failure to write. One to read is raised."""
    for index in np.ndindex(*stack.shape[:-2]):
        plane = np.asarray(stack.data[index], stack.dtype)
        try:
            write_all(file, plane)
        except OSError as error:
            return error
        yield 0.0
    return None


def _release(memory: SharedMemory) -> None:
    memory.unlink()
    with suppress(BufferError):  # after a cancel, a thread may still be reading
        memory.close()
