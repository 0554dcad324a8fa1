"""Lending idle cores to a task that runs alone. Its result never depends on how many it gets."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from typing import Any, TypeVar

from .blas import one_blas_thread
from .steps import Steps, T

Item = TypeVar("Item")

_this_thread = threading.local()


@contextmanager
def spare_cores(count: int) -> Iterator[None]:
    """Meanwhile, `in_parallel` and `head_start` in this thread may use so many more."""
    with ThreadPoolExecutor(max(count, 1), "napari-speckle-spare") as pool:
        _this_thread.pool = pool if count > 0 else None
        try:
            yield
        finally:
            _this_thread.pool = None


def in_parallel(function: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
    """``[function(item) for item in items]``, for calls that change nothing that they share.

    It pays if NumPy spends most of each call, of a millisecond or more, without Python's lock.
    """
    items = list(items)
    futures = [_offered(function, item) for item in items[:-1]]
    try:
        # The spare cores begin with the first, so this thread begins with the last.
        pairs = reversed(list(zip(items, [*futures, None], strict=False)))
        results = [f.result() if f and not f.cancel() else function(item) for item, f in pairs]
    finally:
        wait([future for future in futures if future and not future.cancel()])
    return results[::-1]


@contextmanager
def head_start(steps: Steps[T]) -> Iterator[Steps[T]]:
    """Advance `steps` on a spare core, if there is one, and give what is left of them.

    They may turn out not to be needed: they are then closed, and an error of theirs is ignored.
    """
    stop = threading.Event()

    def advance(steps: Steps[T]) -> list[T]:
        try:
            while not stop.is_set():
                next(steps)
        except StopIteration as end:
            return [end.value]
        return []

    def rest() -> Steps[T]:
        stop.set()
        if future and not future.cancel() and (finished := future.result()):
            return finished[0]
        return (yield from steps)

    with closing(steps):
        future = _offered(advance, steps)
        try:
            yield rest()
        finally:
            stop.set()
            wait([future] if future and not future.cancel() else [])


def side_by_side(computations: Iterable[Steps[T]]) -> Steps[list[T]]:
    """The results of all, as `in_parallel` gives them, for computations that may take long."""
    waiting, results = list(computations), []
    with ExitStack() as stack:
        waiting[:-1] = [stack.enter_context(head_start(each)) for each in waiting[:-1]]
        for each in reversed(waiting):
            results.append((yield from each))
    return results[::-1]


def _offered(function: Callable[[Any], T], argument: Any) -> "Future[T] | None":
    def call() -> T:
        with one_blas_thread():
            return function(argument)

    pool = getattr(_this_thread, "pool", None)
    return pool and pool.submit(call)
