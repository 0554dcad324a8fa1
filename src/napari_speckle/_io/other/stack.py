"""The lazy stack of a format other than TIFF."""

import threading
from collections.abc import Sequence
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..layout import Layout
from ..lazy import FileStamp, LazyStack, Wanted, as_slice
from .adapter import Format, Handles, StoredArray, plain_errors

# Planes that share their chunks are decoded together as a slab, and kept up to this size.
KEPT_BYTES = 2**27


class Address(NamedTuple):
    """A file, and the name of an array in it if one was chosen."""

    file: Path
    kind: Format
    name: str | None = None


class LastFile:
    """What is known of the file that was read last. A copy in another process starts afresh."""

    def __init__(self) -> None:
        self.lock = threading.RLock()  # few of the libraries can be shared by threads
        self.handles = Handles()
        self._last: tuple[Address, StoredArray] | None = None
        self.slabs: dict[tuple, np.ndarray] = {}

    def __reduce__(self) -> tuple:
        return LastFile, ()

    def array(self, address: Address) -> StoredArray:
        if self._last is None or self._last[0] != address:
            self._last = None
            contents = address.kind.open(address.file, self.handles)
            return self.remember(address, contents[address.name or ""].load())
        return self._last[1]

    def remember(self, address: Address, array: StoredArray) -> StoredArray:
        """Keep an array that was opened with these `handles`."""
        self._last, self.slabs = (address, array), {}
        return array

    def plane(self, array: StoredArray, number: int, region: tuple[slice, ...]) -> np.ndarray:
        index = [int(n) for n in np.unravel_index(number, array.sizes(array.leading))]
        depths = _slab_depths(array)
        if prod(depths) == 1:
            return read_planes(array, index, region)
        starts = tuple(n - n % depth for n, depth in zip(index, depths, strict=True))
        if starts not in self.slabs:
            while sum(slab.nbytes for slab in self.slabs.values()) > KEPT_BYTES:
                del self.slabs[next(iter(self.slabs))]
            spans = [slice(n, n + depth) for n, depth in zip(starts, depths, strict=True)]
            self.slabs[starts] = read_planes(array, spans, (slice(None),) * len(region))
        return self.slabs[starts][(*np.subtract(index, starts), *region)]


def _slab_depths(array: StoredArray) -> list[int]:
    """How many planes a slab spans along each leading axis: a chunk, halved until it fits."""
    chunks = array.chunks
    depths = [min(chunks[axis], array.shape[axis]) if chunks else 1 for axis in array.leading]
    plane_bytes = prod(array.sizes(array.plane)) * array.dtype.itemsize
    while prod(depths) > max(1, KEPT_BYTES // plane_bytes):
        depths[depths.index(max(depths))] = (max(depths) + 1) // 2
    return depths


def read_planes(array: StoredArray, leading: Sequence[int | slice], region: tuple) -> np.ndarray:
    """With Y and X last, wherever the file has them."""
    picks = dict(zip([*array.leading, *array.plane], [*leading, *region], strict=True))
    values = np.asarray(array.read(tuple(picks[axis] for axis in sorted(picks))))
    kept = [axis for axis, pick in picks.items() if isinstance(pick, slice)]
    return values.transpose(np.argsort(np.argsort(kept)))


class ForeignStack(LazyStack):
    """In its table, a plane's `offset` is its number in the file's array.

    No file stays open between reads.
    """

    def __init__(self, addresses: dict[FileStamp, Address], layout: Layout, last: LastFile) -> None:
        super().__init__(list(addresses), layout.table, layout.form)
        self._addresses, self._file = addresses, last
        self.reads_regions = last.array([*addresses.values()][-1]).reads_regions

    def _read(self, stamp: FileStamp, planes: Wanted, picks: list[range]) -> None:
        address = self._addresses[stamp]
        # The libraries do not all step backwards.
        region = tuple(as_slice(pick if pick.step > 0 else pick[::-1]) for pick in picks)
        flips = tuple(slice(None, None, 1 if pick.step > 0 else -1) for pick in picks)
        last = self._file
        with stamp.opened(), last.lock, plain_errors(address.file, address.kind), last.handles:
            array = last.array(address)
            for number, _, out in planes:
                out[...] = last.plane(array, number, region)[flips]
