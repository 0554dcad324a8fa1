"""Running tasks on this computer, in threads or in processes."""

import threading
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from importlib import import_module
from typing import Any

from loky import ProcessPoolExecutor
from threadpoolctl import threadpool_limits

from .._errors import SpeckleError
from .tasks import POLL_S, Executor, Task, Update

# A process that has had no task for this long ends, so none outlives a killed parent by more.
IDLE_S = 120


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
    one_thread = {"OPENBLAS_NUM_THREADS": "1"}
    processes = ProcessPoolExecutor(workers, timeout=IDLE_S, initializer=_prepare, env=one_thread)
    processes.submit(int)  # they start up while the stack is calibrated
    return processes


def _prepare() -> None:
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    import_module(f"{__package__}.stages")


def _run(tasks: Sequence[Task], workers: int, processes: Any) -> Generator[Update, None, None]:
    fractions, stop = [0.0] * len(tasks), threading.Event()

    def in_thread(index: int) -> Any:
        with closing(tasks[index].start()) as steps:
            while not stop.is_set():
                try:
                    fractions[index] = max(fractions[index], next(steps))
                except StopIteration as end:
                    return end.value
        return None

    threads = ThreadPoolExecutor(workers, "napari-speckle")
    try:
        waiting = {
            processes.submit(task.run) if processes else threads.submit(in_thread, index): index
            for index, task in enumerate(tasks)
        }
        while waiting:
            done, _ = wait(waiting, POLL_S, FIRST_COMPLETED)
            if not done:
                yield Update(sum(fractions) / len(tasks))
            for future in done:
                fractions[index := waiting.pop(future)] = 1
                yield Update(sum(fractions) / len(tasks), index, future.result())
    except BrokenExecutor as error:
        raise SpeckleError(
            "A worker process ended abruptly, most likely for lack of memory. Close other "
            "programs, or use fewer workers (--workers)."
        ) from error
    finally:
        stop.set()
        threads.shutdown(wait=False, cancel_futures=True)
