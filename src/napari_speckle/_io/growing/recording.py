"""A recording that grows, whatever its format: which frames are whole, and of which channel."""

from bisect import bisect_left
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..._base import SpeckleError
from ..axes import MOST_CHANNELS
from ..folder import NDTIFF_SUBFOLDER, SUFFIXES
from ..lazy import PlaneForm
from ..other.opening import is_store
from ..read import Stack, stack_of
from ..scan import UnreadableFile
from ..tiff.micromanager import INDEX_NAME
from .files import FilesFeed
from .planes import Feed, FramesSoFar, Place, Plane
from .stores import NDTiffFeed, ZarrFeed

# Of the planes after the last whole one, these are tried for pixels. A camera may drop a few.
PROBED_PLANES = (0, 1, 7)


@dataclass
class _Series:
    """The planes of one place, of which the first `whole` are written."""

    planes: list[Plane] = field(default_factory=list)
    whole: int = 0


class GrowingRecording:
    """The file or folder at `path`, which need not exist yet. Each `look` finds what is new.

    Of several channels, planes or positions it gives one: along each axis the first, or the one
    that `watched` numbers from 0, as in {"C": 1}. No file stays open, and none is changed.
    """

    def __init__(
        self, path: Path, watched: Mapping[str, int] | None = None, frame_axis: str | None = None
    ) -> None:
        self.path, self._watched, self._frame_axis = path, dict(watched or {}), frame_axis
        self._feed: Feed | None = None
        self._series: dict[Place, _Series] = {}
        self._values: dict[str, dict[object, int]] = {}  # along each axis, numbered as they came
        self._counting: str | None = None  # an axis that turned out to count the frames
        self._form: PlaneForm | None = None
        self._was_filled = False
        self.plane_count = 0  # that are whole, of all places

    def look(self) -> None:
        """Raises `SpeckleError` only for what waiting cannot mend."""
        with suppress(OSError, UnreadableFile):  # as while Windows keeps a file for its writer
            if not self._series:  # a folder shows what it is only when it has files
                self._feed = self._fitting_feed()
            for plane in self._feed.new_planes() if self._feed else ():
                self._enter(plane)
        self._find_counting_axis()
        before = self.plane_count
        for series in self._series.values():
            with suppress(SpeckleError):
                self._count_whole(series)
        self.plane_count = sum(series.whole for series in self._series.values())
        self._was_filled |= 0 < before < self.plane_count

    @property
    def planned(self) -> int | None:
        """How many planes there will be, of all places, if the recording says so."""
        if self._feed is None or (self._feed.may_be_extended and not self._was_filled):
            return None
        return self._feed.planned if self.plane_count <= (self._feed.planned or 0) else None

    @property
    def files(self) -> list[Path]:
        """Those that hold its planes."""
        return self._feed.files if self._feed else []

    @property
    def shown(self) -> str:
        """Which place is given, as in "C 0 of 2". Empty if there is only one."""
        sizes = dict.fromkeys(self._watched, 1) | {x: len(v) for x, v in self._values.items()}
        named = (axis for axis, size in sizes.items() if size > 1 or self._watched.get(axis))
        return ", ".join(f"{x} {self._watched.get(x, 0)} of {sizes[x]}" for x in named)

    def stack(self) -> Stack | None:
        """The whole frames so far of the watched place, as (frame, y, x). None without any."""
        for place, series in self._series.items():
            numbers = {axis: self._values[axis][value] for axis, value in place}
            if all(numbers.get(x, 0) == self._watched.get(x, 0) for x in numbers | self._watched):
                if not (series.whole and self._feed and self._form):
                    break
                frames = FramesSoFar(series.planes, series.whole, self._form)
                return stack_of(frames, self._feed.stated, self._watched.get("C", 0))
        return None

    def _fitting_feed(self) -> Feed | None:
        path = self.path
        if not path.exists():
            return None
        folders = [path, path / NDTIFF_SUBFOLDER] if path.is_dir() else [path.parent]
        is_ndtiff = path.is_dir() or "NDTiff" in path.name
        indices = [index for x in folders if is_ndtiff and (index := x / INDEX_NAME).is_file()]
        if not (indices or path.is_dir() or path.suffix.lower() in SUFFIXES):
            raise SpeckleError(
                f"'{path}' cannot be read while it is written. Record as TIFF, NDTiff or Zarr, or "
                "as a folder of frames."
            )
        kind = NDTiffFeed if indices else ZarrFeed if is_store(path) else FilesFeed
        if type(self._feed) is kind:
            return self._feed
        return kind(indices[0] if indices else path, self._frame_axis)

    def _enter(self, plane: Plane) -> None:
        place = tuple(pair for pair in plane.place if pair[0] != self._counting)
        for axis, value in place:
            values = self._values.setdefault(axis, {})
            values.setdefault(value, len(values))
        self._series.setdefault(place, _Series()).planes.append(plane)

    def _find_counting_axis(self) -> None:
        """Frames may be named as planes or positions are. Then each place has only one."""
        varying = [axis for axis, values in self._values.items() if len(values) > 1]
        if len(varying) != 1 or self._counting or not self._feed or self._feed.has_times:
            return
        every = list(self._series.values())
        if len(every) > MOST_CHANNELS and all(len(series.planes) == 1 for series in every):
            self._counting, self._series, self._values = varying[0], {}, {}
            for series in every:
                self._enter(series.planes[0])

    def _count_whole(self, series: _Series) -> None:
        """Planes are filled in order, so only the last one that has any pixels can be in doubt."""
        planes, count = series.planes, len(series.planes)

        def is_blank(number: int) -> bool:
            return not self._filled_shares(planes[number]).any()

        if series.whole == count:
            return
        if is_blank(count - 1):
            probes = [series.whole + n for n in PROBED_PLANES if series.whole + n < count - 1]
            if (begun := next((n for n in reversed(probes) if not is_blank(n)), None)) is None:
                return
            count = bisect_left(range(count), True, begun + 1, count - 1, key=is_blank)
        shares = self._filled_shares(planes[count - 1])
        # A mask or a border leaves the same pixels blank in every frame.
        usual = self._filled_shares(planes[count - 2]) if count > 1 and shares.min() < 1 else 1
        series.whole = max(series.whole, count - bool((shares < usual).any()))

    def _filled_shares(self, plane: Plane) -> np.ndarray:
        """For each tile, the share of its pixels up to the last one that is not blank."""
        assert self._feed is not None
        try:
            pixels = plane.read()
        except SpeckleError:  # half a chunk
            return np.zeros(1)
        self._form = self._form or PlaneForm(pixels.shape, pixels.dtype)
        is_set = (pixels != self._feed.blank) & (pixels == pixels)
        height, width = self._feed.tile or pixels.shape[:2]
        tiles = (
            is_set[top : top + height, left : left + width].ravel()
            for top in range(0, pixels.shape[0], height)
            for left in range(0, pixels.shape[1], width)
        )
        return np.array([x.any() * (1 - x[::-1].argmax() / x.size) for x in tiles])
