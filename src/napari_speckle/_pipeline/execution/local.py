"""Running tasks on this computer, in threads or in processes."""

import os
import pickle
import secrets
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from queue import SimpleQueue
from typing import Any

import numpy as np
import psutil
from loky import ProcessPoolExecutor

from ..._base import SpeckleError, notify
from ..._base.blas import ONE_THREAD_ENVIRONMENT, one_blas_thread
from ..._base.own_process import starting_own_process
from ..._base.spare_cores import spare_cores
from .tasks import POLL_S, Executor, Task, Update, pack

# How often a worker looks whether its parent has been killed.
WATCH_S = 0.5
# Once a block this large is freed, a host's glibc keeps twice as much for the next arrays.
KEPT_HEAP_BYTES = 31_000_000
# A worker's glibc asks for large pages, which only its environment can tell it to.
HEAP_TUNABLES = "glibc.malloc.hugetlb=1"
BLOCK_BYTES = 60e6  # about what a plane's block needs

# In a worker process: what its latest task shares with others.
_last_shared: dict[tuple[str, int], Any] = {}


@contextmanager
def local_executor(threads: int, processes: int, inherited: Any = None) -> Iterator[Executor]:
    """An executor on this computer, in which `processes` take the place of as many `threads`.

    Threads start at once, but queue for the interpreter lock, so processes suit larger jobs.
    `inherited` is sent to each process as it starts.
    """
    np.empty(KEPT_HEAP_BYTES, np.uint8)
    with closing(_Workers(threads, processes, inherited)) as workers, one_blas_thread():
        yield workers.run


class _Workers:
    def __init__(self, threads: int, processes: int, inherited: Any) -> None:
        self._threads, self._processes, self._inherited = threads, processes, inherited
        self._pool: Any = None
        self._is_due = bool(processes)

    def run(self, tasks: Sequence[Task]) -> Generator[Update, None, None]:
        left = dict(enumerate(tasks))
        fractions = [0.0] * len(tasks)
        if self._is_due and len(tasks) > 1:
            self._start()
        while left:
            # A lone task gains nothing from a process, and reports its progress from a thread.
            pool = self._pool if len(tasks) > 1 else None
            try:
                yield from self._attempt(left, fractions, pool)
            except BrokenExecutor as error:
                self._recover(error)
        # Calibration, which comes first, makes better use of a spare core than what follows.
        if self._is_due:
            self._start()

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(wait=True, kill_workers=True)

    def _start(self) -> None:
        self._is_due, tunables = False, os.environ.get("GLIBC_TUNABLES", HEAP_TUNABLES)
        try:
            # Unlike multiprocessing, loky neither forks nor runs the user's script again.
            self._pool = ProcessPoolExecutor(
                self._processes,
                initializer=_prepare,
                initargs=(os.getpid(), self._inherited),
                env={"GLIBC_TUNABLES": tunables, **ONE_THREAD_ENVIRONMENT},
            )
            self._first_call = self._pool.submit(int)  # shows whether a process can run at all
        except Exception as error:  # in a daemon, without semaphores, at a limit: each has its own
            self._use_threads(error)

    def _use_threads(self, cause: BaseException) -> None:
        self.close()
        reason = str(cause).partition("\n")[0].partition(". ")[0]
        notify(f"Worker processes cannot start here ({reason}). Threads are used, and are slower.")

    def _recover(self, error: BrokenExecutor) -> None:
        """A worker is most often killed for lack of memory, so fewer take over."""
        self.close()
        call = self._first_call
        if not call.done() or call.cancelled() or call.exception():
            self._use_threads(error)
        elif self._threads > 1:
            self._threads = self._processes = self._threads // 2
            notify(f"A worker process ended abruptly. The run goes on with {self._processes}.")
            self._start()
        else:
            raise SpeckleError(
                "Even a single worker process ended abruptly, most likely for lack of memory. "
                "Close other programs, or work on a smaller region."
            ) from error

    def _attempt(
        self, left: dict[int, Task], fractions: list[float], pool: Any
    ) -> Generator[Update, None, None]:
        """Tasks are taken out of `left` as they finish."""
        stop, attempt, sent = threading.Event(), secrets.token_hex(8), Counter[int]()
        spare = self._threads // len(left) - 1

        def in_thread(index: int, task: Task) -> Any:
            with one_blas_thread(), spare_cores(spare), closing(task.start()) as steps:
                while not stop.is_set():
                    try:
                        fractions[index] = max(fractions[index], next(steps))
                    except StopIteration as end:
                        return end.value
            return None

        def in_process(_: int, task: Task) -> Any:
            """What tasks share grows with the field, so only the first few carry it."""
            sent[shared := id(task.shared)] += 1
            send = partial(pool.submit, _run_in_process, (attempt, shared))
            if sent[shared] > self._processes:
                result = send(pack(replace(task, shared=_NotSent))).result()
                if result is not _NotSent:
                    return result
            return send(pack(task)).result()

        # Each task takes whichever core comes free, and a thread waits for each busy process.
        free: SimpleQueue[Callable[[int, Task], Any]] = SimpleQueue()
        for number in range(self._threads):
            free.put(in_process if pool and number < self._processes else in_thread)

        def on_free_core(index: int, task: Task) -> Any:
            run = free.get()
            try:
                return run(index, task)
            finally:
                free.put(run)

        threads = ThreadPoolExecutor(self._threads, "napari-speckle")
        try:
            waiting = {threads.submit(on_free_core, *pair): pair[0] for pair in left.items()}
            while waiting:
                done, _ = wait(waiting, POLL_S, FIRST_COMPLETED)
                if not done:
                    yield Update(sum(fractions) / len(fractions))
                for future in done:
                    result, index = future.result(), waiting.pop(future)
                    fractions[index] = 1
                    del left[index]
                    yield Update(sum(fractions) / len(fractions), index, result)
        finally:
            stop.set()
            threads.shutdown(wait=False, cancel_futures=True)


class _NotSent:
    """Stands for what a process is thought to hold, and is its answer if it does not."""


def _run_in_process(key: tuple[str, int], pickled: bytes) -> Any:
    task = pickle.loads(pickled)
    if key not in _last_shared:
        if task.shared is _NotSent:
            return _NotSent
        _last_shared.clear()
        _last_shared[key] = task.shared
    return replace(task, shared=_last_shared[key]).run()


def _prepare(parent_id: int, _inherited: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    threading.Thread(target=_end_with, args=(parent_id,), daemon=True).start()
    with starting_own_process(BLOCK_BYTES):
        import_module("..rerun", __package__)


def _end_with(parent_id: int) -> None:
    """A parent that is killed outright cannot end its workers."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(WATCH_S)
    os._exit(1)
