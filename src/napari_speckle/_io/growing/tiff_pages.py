"""The pages of one TIFF file that is being written."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import tifffile

from ..._base import SpeckleError
from ..lazy import RAW
from ..scan import Directory, Scan, open_tiff, scan_from
from ..tiff.micromanager import SUMMARY_KEYS
from .planes import TiffPlane

# Micro-Manager's header starts with this number, and then says where its index of the pages is.
INDEX_MAP_MARK = 54773648
# A directory starts with its count of tags, after a few bytes of padding at most.
DIRECTORY_START_BYTES = 48


class TiffPages:
    """Gives each page once, as soon as all its bytes are in the file."""

    def __init__(self, path: Path) -> None:
        self.path, self.count = path, 0
        self.is_pending = True  # a page has been begun, and is not whole
        self._last: tuple[int, int] | None = None  # the number and the offset of a whole directory

    def new_pages(self) -> Iterator[tuple[TiffPlane, dict[str, Any]]]:
        """Each with its index along the axes that the page itself names."""
        self.is_pending = True
        if self._last and self.path.stat().st_size <= self._last[1]:
            raise SpeckleError(f"'{self.path}' was overwritten. Follow it again.")
        with open_tiff(self.path) as tiff:
            first, offset = self._last or (0, tiff.pages.first.offset)
            scan = scan_from(offset, self.path, tiff)
            for number, entry in enumerate(scan.directories, start=first):
                if number >= self.count:
                    if not entry.whole or (index := self._micromanager_index(tiff)) is None:
                        return
                    self.count += 1
                    yield from ((plane, index) for plane in self._planes(entry, scan))
                self._last = number, entry.offset
            if first == 0 and len(scan.directories) == 1 and not tiff.is_micromanager:
                yield from ((plane, {}) for plane in self._unlisted(tiff, scan))
            self.is_pending = False

    def _planes(self, entry: Directory, scan: Scan) -> Iterator[TiffPlane]:
        rows = replace(scan, directories=[entry]).planes([0], entry.form)[0].tolist()
        for _, offset, part in [] if entry.thumbnail else rows:
            yield TiffPlane(self.path, offset, part, entry.form)

    def _unlisted(self, tiff: tifffile.TiffFile, scan: Scan) -> Iterator[TiffPlane]:
        """ImageJ and tifffile put all the pixels in one run, and their directories after it."""
        entry, file = scan.directories[0], tiff.filehandle
        if entry.pixels is None or entry.form.count > 1:
            return
        others = [entry.offset, scan.broken_at or 0]
        others += [tag.valueoffset for tag in tiff.pages.first.tags]
        end = min([scan.stamp.size, *(offset for offset in others if offset > entry.pixels)])
        file.seek(entry.offset + tiff.tiff.tagnosize)
        first_tag, size_bytes = file.read(tiff.tiff.tagsize), entry.form.plane_bytes
        room = (end - entry.pixels) // size_bytes
        # Other programs write a page and then link it, so one more is not yet a run.
        while self.count < room > 2:
            file.seek(start := entry.pixels + self.count * size_bytes)
            head = file.read(DIRECTORY_START_BYTES)
            # Room that is reserved may yet be given a directory.
            if first_tag in head or not (any(head) or tiff.is_imagej):
                return
            self.count += 1
            yield TiffPlane(self.path, start, RAW[scan.byteorder], entry.form)

    def _micromanager_index(self, tiff: tifffile.TiffFile) -> dict[str, Any] | None:
        """Of the next page. It is empty in any other file, and None until it is written."""
        file, order = tiff.filehandle, tiff.byteorder
        file.seek(8)
        mark, table = struct.unpack(f"{order}2I", file.read(8))
        if mark != INDEX_MAP_MARK or not table:
            return {}
        file.seek(table + 8 + 20 * self.count)
        *index, offset = struct.unpack(f"{order}5I", file.read(20))
        return dict(zip(SUMMARY_KEYS, index, strict=True)) if offset else None
