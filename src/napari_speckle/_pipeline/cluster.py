"""Running tasks on a dask.distributed cluster."""

import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from .._errors import SpeckleError
from .tasks import POLL_S, Executor, Task, Update

CONNECT_TIMEOUT_S = 10


@contextmanager
def cluster_executor(scheduler: str) -> Iterator[Executor]:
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
        yield lambda tasks: _run(tasks, client)


def _run(tasks: Sequence[Task], client: Any) -> Generator[Update, None, None]:
    from distributed import KilledWorker

    # Submitted, not scattered: the scheduler can then make them again if a worker dies.
    distinct = {id(task.shared): task.shared for task in tasks}
    shared = {
        key: client.submit(_unwrap, _Opaque(value), pure=False) for key, value in distinct.items()
    }
    waiting = {
        index: client.submit(
            _run_task, _Opaque(replace(task, shared=None)), shared[id(task.shared)], pure=False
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


def _run_task(task: _Opaque, shared: Any) -> Any:
    return replace(task.value, shared=shared).run()
