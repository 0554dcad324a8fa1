"""The unit of work that threads, processes and clusters all run."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from .._steps import Steps, finish

POLL_S = 0.1


@dataclass(frozen=True, eq=False)
class Task:
    """``function(shared, *arguments)``. `shared` is large, and goes to a cluster only once."""

    function: Callable[..., Steps[Any]]
    shared: Any
    arguments: tuple[Any, ...]

    def start(self) -> Steps[Any]:
        return self.function(self.shared, *self.arguments)

    def run(self) -> Any:
        # Blocks side by side, with one BLAS thread each, beat one block on all the threads.
        with threadpool_limits(1):
            return finish(self.start())


@dataclass(frozen=True, eq=False)
class Update:
    """The share of the tasks that is done, and the result of the one just finished, if any."""

    fraction: float
    index: int | None = None
    result: Any = None


# Yields several times a second. Closing the generator stops the tasks.
Executor = Callable[[Sequence[Task]], Generator[Update, None, None]]
