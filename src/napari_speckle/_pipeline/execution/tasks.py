"""The unit of work that threads, processes and clusters all run, and how it is pickled."""

import io
import pickle
import threading
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from ..._base import SpeckleError, Steps, finish
from ..._base.software import BUILD

POLL_S = 0.1


class _OneBlasThread:
    """The limit is the whole process's, so the first job in sets it and the last out lifts it."""

    def __init__(self) -> None:
        self._lock, self._jobs = threading.RLock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._jobs:
                self._limits = threadpool_limits(1, "blas")
            self._jobs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._jobs -= 1
            if not self._jobs:
                self._limits.restore_original_limits()


# Blocks side by side, with one BLAS thread each, beat one block on all the threads.
ONE_BLAS_THREAD = _OneBlasThread()


@dataclass(frozen=True, eq=False)
class Task:
    """``function(shared, *arguments)``. `shared` is large, and goes to a cluster only once.

    The same task always gives the same result, so it may be run again, or not at all if its
    result was kept.
    """

    function: Callable[..., Steps[Any]]
    shared: Any
    arguments: tuple[Any, ...]

    def start(self) -> Steps[Any]:
        """The steps of the task, for a thread that reports its progress."""
        return self.function(self.shared, *self.arguments)

    def run(self) -> Any:
        """Its result, for a process that only runs it to the end."""
        with ONE_BLAS_THREAD:
            return finish(self.start())


@dataclass(frozen=True, eq=False)
class Update:
    """The share of the tasks that is done, and the result of the one just finished, if any."""

    fraction: float
    index: int | None = None
    result: Any = None
    status: str | None = None  # shown in place of the stage's name while nothing can run


# Yields several times a second. Closing the generator stops the tasks.
Executor = Callable[[Sequence[Task]], Generator[Update, None, None]]


def pack(value: Any, name_of: Callable[[Any], int | None] = lambda _: None) -> bytes:
    """Pickle a value, even while threads use it. What `name_of` gives a number for is left out."""

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            return name_of(part)

        def reducer_override(self, part: Any) -> Any:
            if not type(part).__module__.startswith("napari_speckle."):
                return super().reducer_override(part)
            # A thread may add a cached property meanwhile, so a copy of the attributes is pickled.
            reduced = part.__reduce_ex__(cloudpickle.DEFAULT_PROTOCOL)
            return tuple(each.copy() if isinstance(each, dict) else each for each in reduced)

    with io.BytesIO() as file:
        Packer(file).dump(value)
        return file.getvalue()


def unpack(packed: bytes, named: Callable[[int], Any]) -> Any:
    """The inverse of `pack`: `named` gives back what was left out. Only for our own bytes."""

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, name: int) -> Any:
            return named(name)

    return Unpacker(io.BytesIO(packed)).load()


def run_packed(build: str, task: bytes, shared: bytes, frames: dict[int, Any]) -> bytes:
    """Run a task on a cluster's worker. `frames` are what was left out of it."""
    if build != BUILD:
        raise SpeckleError(
            f"A worker has another version of napari-speckle (build {BUILD}, not {build}). "
            "Install the same one everywhere, and start the workers again."
        )
    whole = replace(unpack(task, frames.__getitem__), shared=unpack(shared, frames.__getitem__))
    names = {id(array): name for name, array in frames.items()}
    return pack(whole.run(), lambda part: names.get(id(part)))
