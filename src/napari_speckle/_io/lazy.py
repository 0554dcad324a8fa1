"""An array whose planes stay on disk until they are indexed."""

import copy
import inspect
import logging
import math
import operator
import os
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .._base import SpeckleError
from .._base.limits import require_memory
from .sharing import shared_opener

# A table has one entry for each plane. If `part` is one of the RAW codes, `offset` is that of
# the pixels. Otherwise it is that of a directory to decode, and `part` is the plane within it.
PLANE = np.dtype([("file", "<i8"), ("offset", "<i8"), ("part", "<i8")])
RAW = {"<": -1, ">": -2}
MISSING = -1  # as `file`
BUFFER_BYTES = 2**22
# Noise makes any few pixels unique, so these tell a file that has grown from another in its place.
CHECKED_PLACES, CHECKED_BYTES = 6, 256

# The `offset` and `part` of some planes of one file, each with the array to be filled from it.
Wanted = list[tuple[int, int, np.ndarray]]


@dataclass(frozen=True)
class PlaneForm:
    """What one directory holds: planes of `shape`, along the axes and sizes in `parts`.

    If `signed`, the values are int16, which ImageJ stores as uint16 with 32768 added.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    parts: tuple[tuple[str, int], ...] = ()
    signed: bool = False

    @property
    def count(self) -> int:
        """The number of planes."""
        return math.prod(size for _, size in self.parts)

    @property
    def samples(self) -> int:
        """The values that a directory holds for each pixel, as colours or as planes."""
        return self.shape[2] if len(self.shape) == 3 else self.count

    @property
    def plane_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __str__(self) -> str:
        sizes = [*(size for _, size in self.parts), *self.shape]
        return f"{' × '.join(map(str, sizes))} {self.dtype}"


@dataclass(frozen=True)
class FileStamp:
    """A file as it was when its planes were located.

    With `checksums` of a few places, it may have grown since, as a recording does.
    """

    path: Path
    size: int
    modified_ns: int
    checksums: tuple[int, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, path: Path, descriptor: int | None = None) -> "FileStamp":
        """The file as it is now, by its path or, if it is open, its descriptor."""
        status = path.stat() if descriptor is None else os.fstat(descriptor)
        return cls(path, status.st_size, status.st_mtime_ns)

    def sampled(self, file: Any) -> "FileStamp":
        """With the checksums of the open `file`."""
        checksums = []
        for place in range(1, CHECKED_PLACES + 1):
            file.seek(start := self.size * place // (CHECKED_PLACES + 1))
            checksums.append(zlib.crc32(file.read(min(CHECKED_BYTES, self.size - start))))
        return replace(self, checksums=tuple(checksums))

    def holds_for(self, file: FileIO) -> bool:
        """Whether the planes are still where they were found in this open file."""
        if (now := FileStamp.of(self.path, file.fileno())) == self:
            return True
        if not (self.checksums and now.size > self.size):
            return False
        # One place may hold the link to the next directory, which its writer has filled in.
        return sum(map(operator.ne, self.checksums, self.sampled(file).checksums)) <= 1

    @contextmanager
    def opened(self) -> Iterator[FileIO]:
        """Refuse a file that has changed, and put any failure to read it in plain words."""
        try:
            with FileIO(self.path, opener=shared_opener) as file:
                if not self.holds_for(file):
                    raise OSError("it has changed since it was opened")
                yield file
        except OSError as error:
            raise SpeckleError(
                f"Cannot read '{self.path}': {error.strerror or error}. Open it again."
            ) from error


class LazyStack:
    """Planes of TIFF files, indexed like a NumPy array.

    It holds no open file and never changes, so threads can share it and processes can be
    sent it. `table` has a `PLANE` for each position along the leading axes, whose `file` indexes
    `files`. `reads_regions` says that a part of a plane costs less to read than the whole.
    """

    def __init__(self, files: Sequence[FileStamp], table: np.ndarray, form: PlaneForm) -> None:
        self._files, self._table, self._form = tuple(files), table, form
        self.shape: tuple[int, ...] = (*table.shape, *form.shape)
        self.dtype = np.dtype(np.int16) if form.signed else form.dtype
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize
        self.reads_regions = bool((table["part"] < 0).all())

    def __repr__(self) -> str:
        return f"<LazyStack {self.shape} {self.dtype}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __getstate__(self) -> dict[str, Any]:
        # Planes are evenly spaced as a rule, so their differences compress to almost nothing.
        steps = np.diff(self._table.ravel().view("<i8").reshape(-1, 3), axis=0, prepend=0)
        return {**vars(self), "_table": (zlib.compress(steps.tobytes(), 1), self._table.shape)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        packed, shape = state["_table"]
        steps = np.frombuffer(zlib.decompress(packed), "<i8").reshape(-1, 3)
        vars(self).update(state, _table=steps.cumsum(axis=0).view(PLANE).reshape(shape))

    def with_leading_axes(self, order: Sequence[int]) -> "LazyStack":
        """The same planes, with the axes before them in another order."""
        other = copy.copy(self)
        other._table = self._table.transpose(order)
        other.shape = (*other._table.shape, *self._form.shape)
        return other

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("Frames on disk cannot be viewed without a copy.")
        return np.asarray(self[...], dtype=dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        picks, rest = _split_index(key, self.shape)
        leading = self._table.ndim
        table = self._table[np.ix_(*picks[:leading])] if leading else self._table
        shape = [len(pick) for pick in picks]
        require_memory(math.prod(shape) * self.dtype.itemsize, f"Reading {tuple(shape)} pixels")
        result = np.empty((table.size, *shape[leading:]), self._form.dtype)
        if result.size:
            wanted: dict[int, Wanted] = {}
            for (number, offset, part), out in zip(table.ravel().tolist(), result, strict=True):
                wanted.setdefault(number, []).append((offset, part, out))
            for number, planes in wanted.items():
                self._read(self._files[number], planes, picks[leading:])
        if self._form.signed:
            result ^= 0x8000
        return result.view(self.dtype).reshape(shape)[rest]

    def _read(self, stamp: FileStamp, planes: Wanted, picks: list[range]) -> None:
        """Fill each plane's array with the rows, the columns and any colours in `picks`."""
        region = tuple(map(as_slice, picks))
        with stamp.opened() as file:
            for offset, part, out in planes:
                if part < 0:
                    self._read_rows(file, offset, part, picks[0], region[1:], out)
            if encoded := [(offset, part, out) for offset, part, out in planes if part >= 0]:
                self._decode(stamp.path, encoded, region)

    def _read_rows(
        self, file: FileIO, offset: int, part: int, rows: range, within: tuple, out: np.ndarray
    ) -> None:
        dtype = self._form.dtype.newbyteorder("<" if part == RAW["<"] else ">")
        row_shape = self._form.shape[1:]
        row_bytes = math.prod(row_shape) * dtype.itemsize
        count = max(1, BUFFER_BYTES // (row_bytes * abs(rows.step)))
        for start in range(0, len(rows), count):
            band = rows[start : start + count]
            buffer = into = out[start : start + count]
            is_as_stored = into.shape[1:] == row_shape and into.dtype == dtype
            if not (is_as_stored and rows.step == 1 and all(s.step == 1 for s in within)):
                buffer = np.empty((abs(band[-1] - band[0]) + 1, *row_shape), dtype)
            file.seek(offset + min(band[0], band[-1]) * row_bytes)
            unfilled = buffer.reshape(-1).view(np.uint8).data
            while len(unfilled):
                if not (filled := file.readinto(unfilled)):
                    raise OSError("it ends in the middle of a frame")
                unfilled = unfilled[filled:]
            if buffer is not into:
                into[...] = buffer[(slice(None, None, rows.step), *within)]

    def _decode(self, path: Path, planes: Wanted, region: tuple) -> None:
        decoded_offset, parts = None, np.empty(0)
        try:
            with quiet_tiff(path) as tiff:
                # LSM directories state wrong byte counts, which tifffile mends on opening.
                mended = {page.offset: page for page in tiff.pages} if tiff.is_lsm else {}
                for offset, part, out in planes:
                    if offset != decoded_offset:
                        tiff.filehandle.seek(offset)
                        page = mended.get(offset) or tifffile.TiffPage(tiff, index=1)
                        require_memory(page.nbytes, "Decoding one frame")
                        parts = whole_pixels(page)
                        if len(self._form.shape) == 2:
                            parts = np.moveaxis(parts, -1, 0)
                        decoded_offset, parts = offset, parts.reshape(-1, *self._form.shape)
                    out[...] = parts[part][region]
        except (SpeckleError, OSError):
            raise
        except Exception as error:  # each codec has errors of its own
            raise SpeckleError(
                f"A frame of '{path}' cannot be decoded ({error}). Copy or export the file again."
            ) from error


class _TiffLog(threading.local):
    """A filter that keeps back what tifffile logs in a thread that reads for this package."""

    open_files = 0
    errors = 0

    def filter(self, record: logging.LogRecord) -> bool:
        self.errors += record.levelno >= logging.ERROR
        return not self.open_files


_LOG = _TiffLog()
tifffile.logger().addFilter(_LOG)


@contextmanager
def quiet_tiff(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a file without tifffile's log: faults are reported here, in the user's terms."""
    _LOG.open_files += 1
    try:
        # Otherwise tifffile guesses where old ScanImage frames lie, and can drop the last.
        with (
            open(path, "rb", opener=shared_opener) as file,
            tifffile.TiffFile(file, is_scanimage=False) as tiff,
        ):
            yield tiff
    finally:
        _LOG.open_files -= 1


def whole_pixels(page: Any) -> np.ndarray:
    """A page's pixels, with tifffile's five axes. A short strip or tile raises a `ValueError`.

    Newer versions of tifffile pad it, and only log an error. Padding shows in that the pixels
    then depend on the value to pad with.
    """
    errors = _LOG.errors
    pixels = page.asarray(squeeze=False, maxworkers=1)
    is_short = _LOG.errors > errors
    is_doubtful = is_short or not tifffile.logger().isEnabledFor(logging.ERROR)
    if is_doubtful and "fillvalue" in inspect.signature(page.asarray).parameters:
        again = page.asarray(squeeze=False, maxworkers=1, fillvalue=int(not page.nodata))
        is_short = again.tobytes() != pixels.tobytes()
    if is_short:
        raise ValueError("a strip or a tile is cut short")
    return pixels


def as_slice(pick: range) -> slice:
    return slice(pick.start, pick.stop if pick.stop >= 0 else None, pick.step)


def _split_index(key: Any, shape: tuple[int, ...]) -> tuple[list[Any], tuple]:
    """Return the positions to read on each axis, and the index to apply to what was read."""
    items = list(key) if isinstance(key, tuple) else [key]
    if not any(item is Ellipsis for item in items):
        items.append(Ellipsis)
    spare = len(shape) - sum(item is not None and item is not Ellipsis for item in items)
    if spare < 0:
        raise IndexError(f"Too many indices for shape {shape}.")
    at = next(index for index, item in enumerate(items) if item is Ellipsis)
    items[at : at + 1] = [slice(None)] * spare
    picks: list[range] = []
    rest: list[Any] = []
    for item in items:
        if item is None:
            rest.append(None)
            continue
        whole = range(shape[len(picks)])
        if isinstance(item, slice):
            picks.append(whole[item])
            rest.append(slice(None))
        elif np.ndim(item) == 0:
            position = whole[operator.index(item)]
            picks.append(range(position, position + 1))
            rest.append(0)
        else:  # a list or a mask: read the span that holds it
            positions = np.arange(len(whole))[np.asarray(item) if len(item) else []]
            low, high = (positions.min(), positions.max() + 1) if positions.size else (0, 0)
            picks.append(range(low, high))
            rest.append(positions - low)
    return picks, tuple(rest)
