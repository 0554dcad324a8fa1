"""The planes of a recording that grows, and what every kind of such a recording tells of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base import SpeckleError
from ..axes import choose_frame_axis
from ..lazy import PLANE, FileStamp, LazyStack, PlaneForm, Wanted, as_slice
from ..metadata import Metadata

# Tells a channel, plane or position from the others: its index along each axis but the frames'.
Place = tuple[tuple[str, Any], ...]


class Plane(NamedTuple):
    """One image. `read` gives its pixels, or raises `SpeckleError`, and leaves no file open."""

    place: Place
    read: Callable[[], np.ndarray]


class Feed(ABC):
    """Lists a recording's planes as they appear. A look costs no more for those listed before.

    A file may be made at its full size and then filled, so a plane may be listed while it is blank.
    """

    stated = Metadata()
    planned: int | None = None  # planes in all, if the recording says so
    has_times = False  # the frames have an axis of their own, so no other stands in for it
    tile: tuple[int, ...] | None = None  # the (y, x) size of the parts that are written apart
    blank: float = 0  # what a pixel reads as until it is written
    may_be_extended = False  # `planned` may be only the size so far

    def __init__(self, path: Path, frame_axis: str | None) -> None:
        self.path, self.frame_axis = path, frame_axis and frame_axis.upper()
        self.files: list[Path] = []

    @abstractmethod
    def new_planes(self) -> Iterator[Plane]:
        """Those since the last call. An `OSError` or an `UnreadableFile` means: try again later."""

    def place(self, index: Sequence[int], axes: str, shape: Sequence[int]) -> Place:
        """That of a plane in an array whose leading `axes` have this `shape`."""
        frames = axes.index("T") if "T" in axes else int(np.argmax(shape))
        with suppress(SpeckleError):  # the axis of the frames may be the last to grow
            if shape[frames] > 1 and (self.frame_axis or "T" not in axes):
                frames = choose_frame_axis(axes + "YX", (*shape, 2, 2), self.frame_axis)
        return tuple(pair for n, pair in enumerate(zip(axes, index, strict=True)) if n != frames)


class _GrowingStamp(FileStamp):
    def holds_for(self, file: FileIO) -> bool:
        return True


@dataclass(frozen=True, slots=True)
class TiffPlane:
    """Reads a plane of a TIFF file, whatever was appended since. See `lazy.PLANE`."""

    path: Path
    offset: int
    part: int
    form: PlaneForm

    def __call__(self) -> np.ndarray:
        table = np.array((0, self.offset, self.part), PLANE)
        return LazyStack([_GrowingStamp(self.path, 0, 0)], table, self.form)[...]


class FramesSoFar(LazyStack):
    """The first `count` of a list of `planes`, which may grow, as a lazy (frame, y, x) array."""

    def __init__(self, planes: list[Plane], count: int, form: PlaneForm) -> None:
        table = np.zeros(count, PLANE)
        table["offset"] = np.arange(count)
        super().__init__([_GrowingStamp(Path(), 0, 0)], table, form)
        self._planes = planes

    def _read(self, stamp: FileStamp, planes: Wanted, picks: list[range]) -> None:
        for number, _, out in planes:
            pixels = self._planes[number].read()
            if pixels.shape != self._form.shape:
                raise SpeckleError(
                    f"Frame {number} has {' × '.join(map(str, pixels.shape))} pixels, and the "
                    f"first is {self._form}. Give each recording a file or a folder of its own."
                )
            out[...] = pixels[tuple(map(as_slice, picks))]
