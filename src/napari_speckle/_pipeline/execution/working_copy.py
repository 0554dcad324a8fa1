"""Whether a local run reads the frames where they are, or from a copy, and where that goes."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from math import prod
from typing import Any

import numpy as np
import psutil

from ..._base.errors import SpeckleError
from ..._base.steps import Steps
from ..request.plan import Plan
from .shared_frames import copy_to_disk, copy_to_shared_memory

# A larger copy goes to disk, so that memory does not grow with the number of frames.
MOST_LOADED_BYTES = 300e6


def working_copy(
    plan: Plan, threads: int, processes: int, resources: ExitStack
) -> Steps[tuple[Any, int]]:
    """The data to read, and how many of the `processes` can read them. With none, threads do."""
    data, shape, dtype = plan.stack.data, plan.stack.shape, plan.stack.dtype
    size_bytes = prod(shape) * dtype.itemsize
    processes = processes if processes > 1 else 0

    def planes() -> Iterator[np.ndarray]:
        return (np.asarray(data[index]) for index in np.ndindex(*shape[:-2]))

    if getattr(data, "reads_regions", False):
        return data, processes
    if isinstance(data, np.ndarray) and size_bytes > MOST_LOADED_BYTES:
        if processes:
            with suppress(SpeckleError):  # without room on the disk, threads read the array
                return (yield from copy_to_disk(planes(), shape, dtype, resources)), processes
        return data, 0
    if isinstance(data, np.ndarray):
        # The array itself stays in memory too, unless it maps a file.
        held_bytes = size_bytes * (1 if isinstance(data, np.memmap) else 2)
        processes = processes and _workers_beside(plan, processes, held_bytes, size_bytes)
        if processes > 1 and (
            copy := (yield from copy_to_shared_memory(planes(), shape, dtype, resources))
        ):
            return copy, processes
        return data, 0
    # Compressed or chunked data are decoded once, rather than once for every block.
    fits = _workers_beside(plan, threads, size_bytes, size_bytes) == threads
    if size_bytes > MOST_LOADED_BYTES or not fits:
        return (yield from copy_to_disk(planes(), shape, dtype, resources)), processes
    if processes and (
        copy := (yield from copy_to_shared_memory(planes(), shape, dtype, resources))
    ):
        return copy, processes
    loaded = np.empty(shape, dtype)
    for index, plane in zip(np.ndindex(*shape[:-2]), planes(), strict=True):
        loaded[index] = plane
        yield 0.0
    return loaded, 0


def _workers_beside(plan: Plan, wanted: int, held_bytes: int, new_bytes: int) -> int:
    is_free = new_bytes <= psutil.virtual_memory().available
    return plan.workers_beside(held_bytes, wanted) if is_free else 0
