"""Finding where each plane of a file lies, and whether all of it is there.

tifffile takes most directories to be like the first, only logs a broken chain, and fills
absent strips with zeros. So every directory is checked here, and tifffile interprets one of
each kind.
"""

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from .._base import SpeckleError
from .lazy import MISSING, PLANE, RAW, FileStamp, PlaneForm, quiet_tiff
from .sharing import shared_opener

MOST_PLANES = 4_000_000
MOST_PLANE_PIXELS = 2**30
MOST_TAGS = 4096
# Size, type, compression, strips or tiles: directories that agree in these are read alike.
FORM_TAGS = (254, 256, 257, 258, 259, 262, 266, 277, 278, 284, 317, 322, 323, 338, 339, 32997)
# Description, resolution and vendors' blocks: without them the axes or the pixel size are lost.
METADATA_TAGS = (270, 282, 283, 33628, 33629, 34361, 34412)
INTEGER_CODES = {3: "H", 4: "I", 16: "Q"}
TYPE_BYTES = {kind: struct.calcsize(code) for kind, code in tifffile.TIFF.DATA_FORMATS.items()}
GREY_PHOTOMETRICS = (0, 1, 3)


class Directory(NamedTuple):
    """One page. `pixels` is the offset of its data if they can be read without decoding."""

    offset: int
    form: PlaneForm
    pixels: int | None
    whole: bool
    thumbnail: bool


@dataclass
class Scan:
    """The directories of one file. `number` stands for the file in tables of planes."""

    stamp: FileStamp
    number: int
    byteorder: str
    directories: list[Directory] = field(default_factory=list)
    broken_at: int | None = None  # where the chain points and no directory is
    lost_metadata: bool = False

    @property
    def path(self) -> Path:
        return self.stamp.path

    @property
    def form(self) -> PlaneForm:
        """That of the first directory."""
        return self.directories[0].form

    def planes(self, indices: Sequence[int], form: PlaneForm) -> np.ndarray:
        """Return the table for these directories, with those that are absent marked MISSING."""
        rows = []
        for index in indices:
            if not 0 <= index < len(self.directories) or not self.directories[index].whole:
                rows.append((MISSING, 0, 0))
                continue
            found = self.directories[index]
            if found.form is not form and found.form != form:
                raise SpeckleError(
                    f"The frames differ in size or type: page {index + 1} of "
                    f"'{self.path}' is {found.form}, and the first is {form}. "
                    "Save each kind of frame as a stack of its own."
                )
            if found.pixels is None:
                rows.append((self.number, found.offset, 0))
            else:
                rows.append((self.number, found.pixels, RAW[self.byteorder]))
        table = np.repeat(np.array(rows, PLANE).reshape(-1, 1), form.count, axis=1)
        raw, parts = table["part"] < 0, np.arange(form.count)
        table["offset"] += raw * parts * form.plane_bytes
        table["part"] += ~raw * parts
        return table


class Files(dict[Path, Scan]):
    """The TIFF files of one stack, each scanned once and numbered."""

    def scan(self, path: Path, tiff: tifffile.TiffFile) -> Scan:
        """The directories of the open file `tiff`."""
        if path not in self:
            scan = scan_from(tiff.pages.first.offset, path, tiff, len(self))
            self[path] = replace(scan, stamp=scan.stamp.sampled(tiff.filehandle))
        return self[path]

    def readable(self, path: Path) -> Scan | None:
        """Scan a file that metadata name, or return None if it is missing or unreadable."""
        if path not in self:
            with suppress(UnreadableFile), open_tiff(path) as tiff:
                self.scan(path, tiff)
        return self.get(path)


def scan_from(offset: int, path: Path, tiff: tifffile.TiffFile, number: int = 0) -> Scan:
    """The directories of the open file `tiff`, from the one at `offset` to the chain's end."""
    scan = Scan(FileStamp.of(path, tiff.filehandle.fileno()), number, tiff.byteorder)
    _ChainReader(tiff, scan).walk(offset)
    return scan


class UnreadableFile(SpeckleError):
    """A file from which nothing can be read."""


@contextmanager
def open_tiff(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a file, and turn whatever its contents make the parsers raise into a plain message."""
    try:
        if not path.is_file():
            raise UnreadableFile(f"There is no file '{path}'. Check the path.")
        with open(path, "rb", opener=shared_opener) as file:
            start = file.read(4)
        if not start:
            raise UnreadableFile(f"'{path}' is empty (0 bytes). Copy or save it again.")
        if start not in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            raise UnreadableFile(f"'{path}' is not a TIFF file. Export the frames as OME-TIFF.")
        with quiet_tiff(path) as tiff:
            if not tiff.pages:
                raise ValueError("no image directory")
            # tifffile drops a description in an encoding that it does not know, such as Shift-JIS.
            if isinstance(text := tiff.pages.first.tags.valueof(270), bytes):
                tiff.pages.first.description = text.rstrip(b"\0").decode("latin-1")
            yield tiff
    except SpeckleError:
        raise
    except PermissionError as error:
        raise UnreadableFile(f"Cannot read '{path}': {error.strerror}.") from error
    except Exception as error:
        raise UnreadableFile(
            f"'{path}' is truncated or damaged: 0 frames can be read ({error}). "
            "Copy or export it again."
        ) from error


def missing_planes(shape: Sequence[int], path: Path) -> np.ndarray:
    """Return a table with every plane MISSING, for a header that promises this shape."""
    if math.prod(shape) > MOST_PLANES or min(shape, default=1) < 1:
        raise SpeckleError(
            f"The header of '{path}' claims {math.prod(shape)} planes, and the limit is 1 to "
            f"{MOST_PLANES}. The file is probably damaged: copy or export it again."
        )
    return np.full(tuple(shape), np.array((MISSING, 0, 0), PLANE))


class _Kind(NamedTuple):
    """What directories with the same `FORM_TAGS` share."""

    form: PlaneForm
    segments: int  # strips or tiles
    size_bytes: int | None  # None if compressed
    strip_bytes: int | None  # None unless the bytes are the pixels
    thumbnail: bool


class _ChainReader:
    """Follows a file's chain of image file directories, and enters each in `scan`."""

    def __init__(self, tiff: tifffile.TiffFile, scan: Scan) -> None:
        self.tiff, self.scan, self.file = tiff, scan, tiff.filehandle
        self.pointer = struct.Struct(tiff.tiff.offsetformat)
        self.kinds: dict[tuple, _Kind] = {}

    def walk(self, offset: int) -> None:
        layout, scan = self.tiff.tiff, self.scan
        seen: set[int] = set()
        while offset:
            try:
                self.file.seek(min(offset, scan.stamp.size))
                (count,) = struct.unpack(layout.tagnoformat, self.file.read(layout.tagnosize))
                if offset in seen or not 0 < count <= MOST_TAGS:
                    raise EOFError
                size = count * layout.tagsize
                block = self.file.read(size + self.pointer.size)
                (following,) = self.pointer.unpack(block[size:])
                entries = struct.iter_unpack(layout.tagheaderformat, block[:size])
                tags = {entry[0]: entry for entry in entries}
                if not seen:
                    scan.lost_metadata = any(self.cut(tags[x]) for x in METADATA_TAGS if x in tags)
                scan.directories.append(self.directory(offset, tags))
            except (struct.error, EOFError, KeyError, tifffile.TiffFileError):
                if not seen:
                    raise ValueError("the first directory is incomplete") from None
                scan.broken_at = offset
                return
            seen.add(offset)
            offset = following

    def cut(self, entry: tuple) -> bool:
        """Say whether a tag's value runs past the end of the file."""
        _, kind, count, value = entry
        size = count * TYPE_BYTES.get(kind, 1)
        return size > len(value) and self.pointer.unpack(value)[0] + size > self.scan.stamp.size

    def value(self, entry: tuple) -> bytes:
        _, kind, count, value = entry
        size = count * TYPE_BYTES[kind]
        if size <= len(value):
            return value[:size]
        if self.cut(entry):
            raise EOFError
        self.file.seek(self.pointer.unpack(value)[0])
        return self.file.read(size)

    def integers(self, entry: tuple) -> tuple[int, ...]:
        code = f"{self.scan.byteorder}{entry[2]}{INTEGER_CODES[entry[1]]}"
        return struct.unpack(code, self.value(entry))

    def directory(self, offset: int, tags: dict[int, tuple]) -> Directory:
        key = tuple([self.value(tags[code]) if code in tags else None for code in FORM_TAGS])
        if key not in self.kinds:
            self.file.seek(offset)
            first = self.tiff.pages.first
            page = first if offset == first.offset else tifffile.TiffPage(self.tiff, 1)
            self.kinds[key] = _interpret(page, self.scan.path)
        form, segments, size_bytes, strip_bytes, thumbnail = self.kinds[key]
        starts = self.integers(tags.get(324) or tags[273])
        counts_tag = tags.get(325) or tags.get(279)
        counts = self.integers(counts_tag) if counts_tag else (size_bytes or 0,)
        total, ends = sum(counts), tuple(map(int.__add__, starts, counts))
        is_unwritten = len(starts) != len(counts) or not starts or 0 in starts or 0 in counts
        if is_unwritten or (size_bytes and total < size_bytes):
            return Directory(offset, form, None, False, thumbnail)
        unpadded = len(starts) == 1 or total == size_bytes or counts[0] == strip_bytes
        if size_bytes and strip_bytes and unpadded and starts[1:] == ends[:-1]:
            whole = starts[0] + size_bytes <= self.scan.stamp.size
            return Directory(offset, form, starts[0], whole, thumbnail)
        whole = len(starts) >= segments and max(ends) <= self.scan.stamp.size
        return Directory(offset, form, None, whole, thumbnail)


def _interpret(page: Any, path: Path) -> _Kind:
    separate, depth, height, width, interleaved = page.shaped
    if not 0 < math.prod(page.shaped) <= MOST_PLANE_PIXELS:
        raise SpeckleError(
            f"The header of '{path}' claims frames of {' × '.join(map(str, page.shape))} pixels, "
            f"and the limit is 1 to {MOST_PLANE_PIXELS} pixels. The file is probably damaged: "
            "copy or export it again."
        )
    if page.dtype is None or page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise SpeckleError(
            f"The pixels of '{path}' ({page.bitspersample} bits, compression "
            f"{int(page.compression)}) are not supported. Export the frames as OME-TIFF."
        )
    colour = interleaved in (3, 4) and page.photometric not in GREY_PHOTOMETRICS
    samples = 1 if colour else separate * interleaved
    form = PlaneForm(
        (height, width, interleaved) if colour else (height, width),
        np.dtype(page.dtype).newbyteorder("="),
        tuple((letter, size) for letter, size in (("S", samples), ("Z", depth)) if size > 1),
    )
    plain = page.compression == 1 and page.bitspersample == 8 * form.dtype.itemsize
    plain = plain and not page.is_subsampled
    direct = plain and not page.is_tiled and (page.predictor, page.fillorder) == (1, 1)
    strip_bytes = None
    if direct and (colour or interleaved == 1):
        strip_bytes = page.rowsperstrip * (form.plane_bytes // height)
    size_bytes, thumbnail = page.nbytes if plain else None, bool(page.is_reduced or page.is_mask)
    return _Kind(form, math.prod(page.chunked), size_bytes, strip_bytes, thumbnail)
