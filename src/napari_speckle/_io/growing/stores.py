"""Recordings that keep their own list of planes: NDTiff data sets and Zarr stores."""

import json
import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from ..._base import SpeckleError
from ..axes import UNLABELLED_AXES, distinct
from ..lazy import RAW, FileStamp, PlaneForm
from ..other.adapter import Handles, StoredArray, plain_errors
from ..other.opening import ZARR, choose
from ..other.stack import Address, read_planes
from ..other.zarr_stores import array_folders, zarr_metadata
from ..scan import UnreadableFile, open_tiff
from ..sharing import shared_opener
from ..tiff.micromanager import NDTIFF_DTYPES, NDTIFF_LETTERS, summary_metadata
from ..tiff.ome import sibling
from .planes import Feed, Plane, TiffPlane

# After an entry's axes and file name: the pixels' offset, width, height and type, and four more.
NDTIFF_ENTRY = struct.Struct("<I3i16x")
NDTIFF_COLOUR = 2


class NDTiffFeed(Feed):
    """Reads on in the index, which is its `path`."""

    _read_bytes = 0

    def new_planes(self) -> Iterator[Plane]:
        with open(self.path, "rb", opener=shared_opener) as file:
            file.seek(self._read_bytes)
            while True:
                try:
                    axes, name = (file.read(*struct.unpack("<I", file.read(4))) for _ in "12")
                    offset, width, height, kind = NDTIFF_ENTRY.unpack(file.read(NDTIFF_ENTRY.size))
                    index, path = json.loads(axes), sibling(self.path, name.decode())
                except (struct.error, ValueError):  # half an entry, or room that is reserved
                    return
                shape = (height, width, 3) if kind == NDTIFF_COLOUR else (height, width)
                form = PlaneForm(shape, np.dtype(NDTIFF_DTYPES.get(kind, "uint16")))
                if not offset or path.stat().st_size < offset + form.plane_bytes:
                    return
                if path not in self.files:
                    self._enter(path)
                self._read_bytes = file.tell()
                place = {NDTIFF_LETTERS.get(key.lower(), key): at for key, at in index.items()}
                self.has_times |= place.pop(self.frame_axis or "T", None) is not None
                yield Plane(tuple(sorted(place.items())), TiffPlane(path, offset, RAW["<"], form))

    def _enter(self, path: Path) -> None:
        with suppress(SpeckleError), open_tiff(path) as tiff:
            header = tifffile.read_micromanager_metadata(tiff.filehandle, {"Summary"})
            self.stated = summary_metadata(tiff, header["Summary"], Element("OME"))
        self.files.append(path)


@dataclass(frozen=True)
class _ZarrPlane:
    path: Path
    array: StoredArray
    at: tuple[int, ...]

    def __call__(self) -> np.ndarray:
        with plain_errors(self.path, ZARR):
            return read_planes(self.array, self.at, (slice(None),) * len(self.array.plane))


class ZarrFeed(Feed):
    """Lists every plane that the array has room for, whether or not its chunks are written."""

    has_times = may_be_extended = True

    def __init__(self, path: Path, frame_axis: str | None) -> None:
        super().__init__(path, frame_axis)
        self.files = [path]
        self._stamps: list[FileStamp] = []
        self._name: str | None = None
        self._shape: tuple[int, ...] | None = None

    def new_planes(self) -> Iterator[Plane]:
        if self._stamps and self._stamps == [FileStamp.of(each.path) for each in self._stamps]:
            return
        with plain_errors(self.path, ZARR):
            files = map(zarr_metadata, [self.path, *array_folders(self.path)])
            stamps = [FileStamp.of(file) for file in files if file]
            contents = ZARR.open(self.path, Handles())
            name = choose(contents, Address(self.path, ZARR, self._name))[0]
            array = contents[name].load()
        if not {"Y", "X"} <= set(array.axes) or not (shape := array.sizes(array.leading)):
            raise UnreadableFile(f"'{self.path}' holds no frames yet.")
        if 0 in shape:
            return
        before = self._shape or (0,) * len(shape)
        if shape != before:  # an array that is appended to has no planned size
            self.planned = None if self._shape else math.prod(shape)
        self._stamps, self._name, self._shape = stamps, name or None, shape
        self.stated, self.blank = array.stated, array.blank
        self.tile = array.chunks and tuple(array.chunks[axis] for axis in array.plane[:2])
        axes = distinct("".join(array.axes[axis] for axis in array.leading))
        if "T" not in axes and not self.frame_axis and axes[0] in UNLABELLED_AXES:
            axes = f"T{axes[1:]}"  # frames are appended along it, so it may be the shortest yet
        for axis in range(len(shape)):
            spans = *map(range, before[:axis]), range(before[axis], shape[axis])
            for at in product(*spans, *map(range, shape[axis + 1 :])):
                yield Plane(self.place(at, axes, shape), _ZarrPlane(self.path, array, at))
