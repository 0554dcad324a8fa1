"""Running tasks on this computer, through Dask's local scheduler."""

import threading
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from importlib import import_module
from queue import Empty, SimpleQueue
from typing import Any

from threadpoolctl import threadpool_limits

from .._errors import SpeckleError
from .tasks import POLL_S, Executor, Task, Update

# A process that has had no task for this long ends, so none outlives a killed parent by more.
IDLE_S = 120


def core_count() -> int:
    from dask.system import cpu_count

    return int(cpu_count())


@contextmanager
def local_executor(workers: int, in_processes: bool) -> Iterator[Executor]:
    """Threads start at once, but queue for the interpreter lock. Processes suit larger jobs."""
    processes = _start_processes(workers) if in_processes else None
    try:
        with threadpool_limits(1):
            # A lone task gains nothing from a process, and reports its progress from a thread.
            yield lambda tasks: _run(tasks, workers, processes if len(tasks) > 1 else None)
    finally:
        if processes is not None:
            processes.shutdown(wait=True, kill_workers=True)


def _start_processes(workers: int) -> Any:
    # Unlike multiprocessing, loky neither forks nor runs the user's script again.
    from loky import ProcessPoolExecutor

    one_thread = {"OPENBLAS_NUM_THREADS": "1"}
    processes = ProcessPoolExecutor(workers, timeout=IDLE_S, initializer=_prepare, env=one_thread)
    processes.submit(int)  # they start up while the stack is calibrated
    return processes


def _prepare() -> None:
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    import_module(f"{__package__}.estimate")


def _run(tasks: Sequence[Task], workers: int, processes: Any) -> Generator[Update, None, None]:
    from dask.threaded import get

    finished: SimpleQueue[tuple[int, Any] | BaseException] = SimpleQueue()
    fractions, stop = [0.0] * len(tasks), threading.Event()

    def in_process(index: int) -> None:
        if not stop.is_set():
            finished.put((index, processes.submit(tasks[index].run).result()))

    def in_thread(index: int) -> None:
        with closing(tasks[index].start()) as steps:
            while not stop.is_set():
                try:
                    fractions[index] = max(fractions[index], next(steps))
                except StopIteration as end:
                    finished.put((index, end.value))
                    return

    def schedule() -> None:
        work = in_thread if processes is None else in_process
        # Dask starts with the last key, and a preview should fill in from the top.
        graph = {("task", -index): (work, index) for index in range(len(tasks))}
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
            if isinstance(item, BrokenExecutor):
                raise SpeckleError(
                    "A worker process ended abruptly, most likely for lack of memory. Close other "
                    "programs, or use fewer workers (--workers)."
                ) from item
            if isinstance(item, BaseException):
                raise item
            fractions[item[0]] = 1
            yield Update(sum(fractions) / len(tasks), *item)
    finally:
        stop.set()


def _next_or_none(queue: SimpleQueue[Any]) -> Any:
    try:
        return queue.get(timeout=POLL_S)
    except Empty:
        return None
