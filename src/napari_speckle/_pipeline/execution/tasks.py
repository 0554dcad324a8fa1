"""The unit of work that threads, processes and clusters all run."""

import threading
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from ..._base.steps import Steps, finish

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
