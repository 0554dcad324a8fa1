"""A recording in one TIFF file, in one that rolls over to the next, or in a folder of frames."""

import math
import os
import re
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from ..._base import SpeckleError
from ..axes import MOST_CHANNELS, distinct
from ..folder import PART_ENDING, SUFFIXES
from ..header import read_record
from ..names import Name, parse_names
from ..read import read_stack
from ..scan import Files, UnreadableFile, open_tiff
from ..tiff import file_layout
from ..tiff.micromanager import SUMMARY_KEYS, summary_metadata
from .planes import Feed, Place, Plane
from .tiff_pages import TiffPages

PICTURE_SUFFIXES = (".png", ".npy")
# Micro-Manager 1.4 spells the channel out.
CHANNEL_NAME = re.compile(r"img_\d{9}_(.*)_\d{3}")
# Until there are so many files, every look lists the folder. Then the next names are predicted.
LISTED_FILES = 64
# A network share may not say that a folder has changed.
RELIST_S = 2.0
# A file that stays unreadable for so long, while later ones wait, is passed over.
GIVE_UP_S = 3.0


def recording_name(path: Path) -> str:
    """The name that a file shares with those that continue it."""
    prefix, marker, _ = path.name.rpartition("_MMStack")
    return prefix + marker if marker else PART_ENDING.sub("", path.stem) + path.suffix


class _Picture:
    """A frame in a file of another format, with the interface of `TiffPages`."""

    def __init__(self, path: Path) -> None:
        self.path, self.is_pending = path, True

    def __call__(self) -> np.ndarray:
        return np.asarray(read_stack(self.path).data)

    def new_pages(self) -> Iterator[tuple["_Picture", dict[str, Any]]]:
        if self.is_pending:
            self()
            self.is_pending = False
            yield self, {}


class FilesFeed(Feed):
    """The pages of the files of one recording, in the order of their names."""

    def __init__(self, path: Path, frame_axis: str | None) -> None:
        super().__init__(path, frame_axis)
        self._is_folder = path.is_dir()
        self._folder = path if self._is_folder else path.parent
        self._family: object = None if self._is_folder else recording_name(path)
        self._known: set[str] = set()
        self._expected: set[str] = set()
        self._counter: int | None = None  # which of the numbers in a name counts the files
        self._listed_ns, self._listed_at = 0, -math.inf
        self._waiting: deque[Name] = deque()
        self._open: dict[Place, TiffPages | _Picture] = {}  # the latest file of each place
        self._axes, self._count = "", 0
        self._shape: tuple[int, ...] = (1,)  # along the `_axes` that the first file's header gives
        self._read_at = time.monotonic()

    def new_planes(self) -> Iterator[Plane]:
        self._find_files()
        for place, file in self._open.items():
            yield from self._planes_of(file, place)
        while self._waiting:
            name = self._waiting[0]
            fields = ((name.letter(n), number) for n, number in enumerate(name.numbers))
            place = tuple((x, n) for x, n in fields if x in "CZR" and x != self.frame_axis)
            if channel := CHANNEL_NAME.fullmatch(name.path.stem):
                place = tuple((dict(place) | {"C": channel[1]}).items())
            if (before := self._open.get(place)) is not None:
                yield from self._planes_of(before, place)  # what it gained before it was closed
                if before.is_pending and time.monotonic() - self._read_at < GIVE_UP_S:
                    return
            self.has_times |= any(name.letter(n) == "T" for n in range(len(name.numbers)))
            is_picture = name.path.suffix.lower() in PICTURE_SUFFIXES
            self._open[place] = file = (_Picture if is_picture else TiffPages)(name.path)
            self.files.append(self._waiting.popleft().path)
            self._read_at = time.monotonic()
            yield from self._planes_of(file, place)

    def _planes_of(self, file: TiffPages | _Picture, named: Place) -> Iterator[Plane]:
        with suppress(UnreadableFile, OSError):
            for read, index in file.new_pages():
                if not self._count and isinstance(file, TiffPages):
                    self._read_header(file.path)
                if self._axes and not index:
                    at = np.unravel_index(self._count % math.prod(self._shape), self._shape)
                    index = dict(zip(self._axes, map(int, at), strict=True))
                place = self.place([index[x] for x in self._axes], self._axes, self._shape)
                self._count, self._read_at = self._count + 1, time.monotonic()
                both = (*named, *place)  # a name and a header may each number the same axis
                merged = {axis: tuple(at for x, at in both if x == axis) for axis, _ in both}
                yield Plane(tuple(merged.items()), read)

    def _read_header(self, path: Path) -> None:
        """What the first file says of the optics and the axes, if it says so before it ends."""
        with suppress(SpeckleError), open_tiff(path) as tiff:
            if tiff.is_micromanager:
                header = tifffile.read_micromanager_metadata(tiff.filehandle, {"Summary"})
                summary = header.get("Summary", {})
                self.stated = summary_metadata(tiff, summary, Element("OME"))
                self._axes = "".join(SUMMARY_KEYS)
                self._shape = tuple(max(1, int(summary.get(x, 1))) for x in SUMMARY_KEYS.values())
            else:
                layout = file_layout(path, Files())
                self.stated = layout.stated
                if layout.axes not in ("", "I"):
                    self._axes, self._shape = distinct(layout.axes), layout.table.shape
            # The shape that tifffile states may be that of the first of many blocks.
            is_promised = tiff.is_micromanager or tiff.is_ome or tiff.is_imagej
            if set(self._axes) <= set("CZR") and max(self._shape) <= MOST_CHANNELS and self._axes:
                # The header of a recording without an end counts one time point.
                self._axes, self._shape = f"T{self._axes}", (1, *self._shape)
            elif is_promised and math.prod(self._shape) > 1:
                self.planned = math.prod(self._shape)

    def _find_files(self) -> None:
        """Queue the new files. The folder is listed only if it has changed in an unforeseen way."""
        changed_ns, now = self._folder.stat().st_mtime_ns, time.monotonic()
        is_stale = changed_ns != self._listed_ns or now - self._listed_at > RELIST_S
        is_foreseen = False
        while present := [x for name in self._expected if (x := self._folder / name).exists()]:
            self._queue(parse_names(present))
            is_foreseen = True
        if not is_foreseen and (is_stale or self._counter is None):
            self._queue(self._listing())
        if is_stale:
            self._listed_ns, self._listed_at = changed_ns, now

    def _queue(self, names: list[Name]) -> None:
        new = [name.path.name for name in names]
        self._known.update(new)
        self._waiting.extend(names)
        if self._counter is None and len(self._known) >= LISTED_FILES:
            new = list(self._known)
            columns = zip(*(re.findall(r"\d+", name) for name in new), strict=False)
            varieties = [len(set(column)) for column in columns]
            self._counter = int(np.argmax(varieties)) if varieties else None
        expected = self._expected | self._successors(new)
        self._expected = {name for name in expected if name not in self._known}

    def _successors(self, names: list[str]) -> set[str]:
        if self._counter is None:
            return set()
        following, at = set(), 2 * self._counter + 1
        for pieces in (re.split(r"(\d+)", name) for name in names):
            pieces[at] = str(int(pieces[at]) + 1).zfill(len(pieces[at]))
            following.add("".join(pieces))
        return following

    def _listing(self) -> list[Name]:
        """The files of the recording that are not known yet."""
        new = [
            self._folder / name
            for name in os.listdir(self._folder)  # noqa: PTH208
            if name not in self._known
            and name.lower().endswith(SUFFIXES + PICTURE_SUFFIXES)
            and not name.startswith(".")
        ]
        if not self._is_folder:
            return parse_names([path for path in new if recording_name(path) == self._family])
        names = parse_names(new)
        self._family = self._family or _recording_among(names)
        return [name for name in names if _family(name) == self._family]


def _family(name: Name) -> tuple[str, ...]:
    """Equal for the files of one recording."""
    texts = parse_names([name.path.with_name(recording_name(name.path))])[0].texts
    return *texts, name.path.suffix.lower()


def _recording_among(names: list[Name]) -> tuple[str, ...] | None:
    """The family of the frames, once it can be told from a snapshot or a result beside them."""
    for family, count in Counter(map(_family, names)).most_common():
        path = next(name.path for name in names if _family(name) == family)
        with suppress(SpeckleError):
            if {"report", "live"} & set(read_record(path) or ()):
                continue
            if count > 1 or len(list(TiffPages(path).new_pages())) > 1:
                return family
    return None
