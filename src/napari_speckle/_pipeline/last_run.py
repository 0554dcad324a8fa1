"""What the last run learnt, kept for one that differs only in its sharpness or by a crop."""

import hashlib
from dataclasses import fields, is_dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from .._base.memory import memory_limit
from .._base.steps import Steps
from .._io import Stack, read_stack
from .._screening.frames import chunk_slices
from .._solvers.blocks import Region, common
from .execution.packing import pack_without, unpack
from .request.inputs import fingerprint
from .request.plan import Plan
from .stages import Work

# Of the memory limit. The viewer holds the frames and the results beside it.
MOST_KEPT_SHARE = 0.15
# For each point of a result, and each pixel of a calibrated frame. A fit and a refit are kept.
KEPT_BYTES_PER_POINT, KEPT_BYTES_PER_PIXEL = 28, 24

Index = tuple[int, ...]


class LastRun:
    """Goes by the value of every pixel and setting, so no edit can pass unseen. It holds no frames.

    A run that was cancelled may still be in its last step when the next begins, so each run has
    a `Shelf` of its own until it ends.
    """

    def __init__(self) -> None:
        self._shelf: Shelf | None = None

    def may_serve(self, plan: Plan) -> bool:
        """As far as can be told without reading the frames."""
        shelf = self._shelf
        return shelf is not None and shelf.covers(plan) and shelf.settings == _settings_digest(plan)

    def shelf_for(self, plan: Plan, cores: int) -> Steps["Shelf | None"]:
        """It has the last run's work if that serves. None if the work would not fit in memory."""
        earlier = self._shelf if self.may_serve(plan) else None
        self._shelf = earlier
        size_bytes = earlier.size_bytes if earlier else _kept_bytes(plan)
        if size_bytes > MOST_KEPT_SHARE * memory_limit() or (
            plan.workers_beside(size_bytes, cores) < cores
        ):
            self._shelf = None
            return None
        frames = yield from _frames_digest(plan)
        if earlier and earlier.frames == frames:
            return earlier.copy()
        self._shelf = None
        return Shelf(_settings_digest(plan), frames, plan.wanted, _kept_bytes(plan))

    def keep(self, shelf: "Shelf | None") -> None:
        self._shelf = shelf


class Shelf:
    """Each image's work, packed, so that nothing done with a result can change it."""

    def __init__(self, settings: bytes, frames: bytes, wanted: Region, size_bytes: float) -> None:
        self.settings, self.frames, self.size_bytes = settings, frames, size_bytes
        self._wanted = wanted
        self._packed: dict[Index, bytes] = {}
        self._sharpness: float | None = None

    def covers(self, plan: Plan) -> bool:
        wanted = plan.wanted
        return len(wanted) == len(self._wanted) and common(wanted, self._wanted) == wanted

    @property
    def holds_work(self) -> bool:
        return bool(self._packed)

    def needs_fit(self, plan: Plan) -> bool:
        return plan.settings.sharpness != self._sharpness

    def copy(self) -> "Shelf":
        twin = Shelf(self.settings, self.frames, self._wanted, self.size_bytes)
        twin._packed, twin._sharpness = dict(self._packed), self._sharpness
        return twin

    def take(self, index: Index, data: Any) -> Work | None:
        """`data` are the frames that it is to read."""
        return unpack(self._packed[index], lambda _: data) if index in self._packed else None

    def put(self, index: Index, work: Work, data: Any) -> None:
        self._packed[index], self._sharpness = pack_without(work, data), work.sharpness


def _kept_bytes(plan: Plan) -> float:
    # The solver's grid has two points a pixel, however few the result has.
    points = max(prod(plan.image_shape), 4 * prod(plan.field_shape))
    each = KEPT_BYTES_PER_POINT * points * (3 if plan.settings.uncertainty else 1)
    return len(plan.series.stacks) * (
        each + KEPT_BYTES_PER_PIXEL * prod(plan.series.first.shape[1:])
    )


def _frames_digest(plan: Plan) -> Steps[bytes]:
    digest = hashlib.sha256()
    for frames in plan.series.stacks.values():
        for part in chunk_slices(frames.shape):
            _add(digest, frames[part])
            yield 0.0
    return digest.digest()


def _settings_digest(plan: Plan) -> bytes:
    digest = hashlib.sha256()
    _add(digest, replace(plan.settings, sharpness=0.0, region=None))
    _add(digest, (plan.stack.axes, plan.stack.shape, plan.series.frame_axis))
    return digest.digest()


def _add(digest: Any, value: Any) -> None:
    if isinstance(value, np.ndarray):
        digest.update(repr((value.dtype.str, value.shape)).encode())
        digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
    elif isinstance(value, Stack):
        _add(digest, {name: fact for name, fact in vars(value).items() if name != "data"})
        for index in np.ndindex(*value.shape[:-2]):
            _add(digest, np.asarray(value.data[index]))
    elif isinstance(value, Path):
        for file in read_stack(value).sources:
            _add(digest, fingerprint(file))
            status = file.stat()
            _add(digest, (str(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    elif is_dataclass(value):
        _add(digest, tuple(getattr(value, each.name) for each in fields(value)))
    elif isinstance(value, tuple):
        for item in (len(value), *value):
            _add(digest, item)
    elif isinstance(value, float):  # a pixel size comes back rounded from a layer's scale
        digest.update(f"{value:.12g};".encode())
    else:
        digest.update(f"{value!a};".encode())
