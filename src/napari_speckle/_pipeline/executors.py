"""Running tasks on Dask: in this process's threads, or on a cluster."""

import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any

from threadpoolctl import threadpool_limits

from .._errors import SpeckleError
from .._steps import Steps, finish

POLL_S = 0.1
CONNECT_TIMEOUT_S = 10


@dataclass(frozen=True, eq=False)
class Task:
    """``function(shared, *arguments)``. `shared` is large, and goes to a cluster only once."""

    function: Callable[..., Steps[Any]]
    shared: Any
    arguments: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Update:
    """The share of the tasks that is done, and the result of the one just finished, if any."""

    fraction: float
    index: int | None = None
    result: Any = None


Executor = Callable[[Sequence[Task]], Generator[Update, None, None]]


@contextmanager
def open_executor(scheduler: str | None, workers: int) -> Iterator[Executor]:
    """An executor, which yields several times a second. Closing its generator stops its tasks."""
    if scheduler is None:
        # Blocks side by side, with one BLAS thread each, beat one block on all the threads.
        with threadpool_limits(1):
            yield lambda tasks: _run_in_threads(tasks, workers)
        return
    try:
        from distributed import Client
    except ImportError:
        raise SpeckleError(
            "A scheduler needs dask.distributed. Install it with: pip install 'dask[distributed]'"
        ) from None
    try:
        client = Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpeckleError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). Check the address, such as "
            "tcp://127.0.0.1:8786, or leave it out to run on this computer."
        ) from None
    with client:
        yield lambda tasks: _run_on_cluster(tasks, client)


def core_count() -> int:
    from dask.system import cpu_count

    return int(cpu_count())


def _run_in_threads(tasks: Sequence[Task], workers: int) -> Generator[Update, None, None]:
    from dask.threaded import get

    finished: SimpleQueue[tuple[int, Any] | BaseException] = SimpleQueue()
    fractions, stop = [0.0] * len(tasks), threading.Event()

    def work(index: int) -> None:
        task = tasks[index]
        with closing(task.function(task.shared, *task.arguments)) as steps:
            while not stop.is_set():
                try:
                    fractions[index] = max(fractions[index], next(steps))
                except StopIteration as end:
                    fractions[index] = 1
                    finished.put((index, end.value))
                    return

    def schedule() -> None:
        graph = {("task", index): (work, index) for index in range(len(tasks))}
        with ThreadPoolExecutor(workers, "napari-speckle") as pool:
            try:
                get(graph, list(graph), pool=pool)
            except BaseException as error:
                finished.put(error)

    threading.Thread(target=schedule, daemon=True).start()
    try:
        for _ in tasks:
            while (item := _next_or_none(finished)) is None:
                yield Update(sum(fractions) / len(tasks))
            if isinstance(item, BaseException):
                raise item
            yield Update(sum(fractions) / len(tasks), *item)
    finally:
        stop.set()


def _next_or_none(queue: SimpleQueue[Any]) -> Any:
    try:
        return queue.get(timeout=POLL_S)
    except Empty:
        return None


def _run_on_cluster(tasks: Sequence[Task], client: Any) -> Generator[Update, None, None]:
    from distributed import KilledWorker

    # Submitted, not scattered: the scheduler can then make them again if a worker dies.
    distinct = {id(task.shared): task.shared for task in tasks}
    shared = {
        key: client.submit(_unwrap, _Opaque(value), pure=False) for key, value in distinct.items()
    }
    waiting = {
        index: client.submit(
            _run_task, task.function, shared[id(task.shared)], _Opaque(task.arguments), pure=False
        )
        for index, task in enumerate(tasks)
    }
    try:
        while waiting:
            index = next((index for index, future in waiting.items() if future.done()), None)
            if index is None:
                time.sleep(POLL_S)
                yield Update(1 - len(waiting) / len(tasks))
            else:
                result = waiting.pop(index).result()
                yield Update(1 - len(waiting) / len(tasks), index, result)
    except KilledWorker as error:
        raise SpeckleError(
            f"One block killed several workers in turn ({error}). Give each worker more memory."
        ) from None
    finally:
        client.cancel([*waiting.values(), *shared.values()])


class _Opaque:
    """Keeps Dask from looking for collections in a value, and from rebuilding its dataclasses."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unwrap(wrapped: _Opaque) -> Any:
    return wrapped.value


def _run_task(function: Callable[..., Steps[Any]], shared: Any, arguments: _Opaque) -> Any:
    with threadpool_limits(1):
        return finish(function(shared, *arguments.value))
