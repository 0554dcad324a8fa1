"""The planes of another format's files, which stay on disk until they are indexed."""

import threading
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from math import prod
from typing import Any

import numpy as np

from ..._base.errors import SpeckleError
from ..lazy import FileStamp, LazyStack, as_slice
from ..scan import PlaneForm
from .adapter import StoredArray, plain_errors
from .catalogue import Address

# Planes that share their chunks are decoded together, and kept up to this size.
KEPT_BYTES = 2**27


class OpenFile:
    """The file that was read last. A copy in another process opens it again."""

    def __init__(self) -> None:
        self.lock = threading.RLock()  # few of the libraries can be shared by threads
        self._resources = ExitStack()
        self._open: tuple[Address, StoredArray] | None = None
        self._slabs: dict[tuple, np.ndarray] = {}
        weakref.finalize(self, self._resources.close)

    def __reduce__(self) -> tuple:
        return OpenFile, ()

    def array(self, address: Address) -> StoredArray:
        if self._open is None or self._open[0] != address:
            self.close()
            contents = self._resources.enter_context(address.kind.open(address.file))
            self._open = address, contents[address.name or ""][1]()
        return self._open[1]

    @property
    def has_slabs(self) -> bool:
        return bool(self._slabs)

    def close(self) -> None:
        self._open, self._slabs = None, {}
        self._resources.close()

    def plane(self, array: StoredArray, number: int, region: tuple[slice, ...]) -> np.ndarray:
        index = [int(n) for n in np.unravel_index(number, array.sizes(array.leading))]
        depths = _slab_depths(array)
        if prod(depths) == 1:
            return _read(array, index, region)
        starts = tuple(n - n % depth for n, depth in zip(index, depths, strict=True))
        if starts not in self._slabs:
            while sum(slab.nbytes for slab in self._slabs.values()) > KEPT_BYTES:
                del self._slabs[next(iter(self._slabs))]
            spans = [slice(n, n + depth) for n, depth in zip(starts, depths, strict=True)]
            self._slabs[starts] = _read(array, spans, (slice(None),) * len(region))
        return self._slabs[starts][(*np.subtract(index, starts), *region)]


def _slab_depths(array: StoredArray) -> list[int]:
    chunks = array.chunks
    depths = [min(chunks[axis], array.shape[axis]) if chunks else 1 for axis in array.leading]
    plane_bytes = prod(array.sizes(array.plane)) * array.dtype.itemsize
    while prod(depths) > max(1, KEPT_BYTES // plane_bytes):
        depths[depths.index(max(depths))] = (max(depths) + 1) // 2
    return depths


def _read(array: StoredArray, leading: Sequence[int | slice], region: tuple) -> np.ndarray:
    """With Y and X last, wherever the file has them."""
    picks = dict(zip([*array.leading, *array.plane], [*leading, *region], strict=True))
    values = np.asarray(array.read(tuple(picks[axis] for axis in sorted(picks))))
    kept = [axis for axis, pick in picks.items() if isinstance(pick, slice)]
    return values.transpose(np.argsort(np.argsort(kept)))


class ForeignStack(LazyStack):
    """In its table, a plane's `offset` is its number in the file's array."""

    def __init__(
        self,
        addresses: dict[FileStamp, Address],
        table: np.ndarray,
        form: PlaneForm,
        reads_regions: bool,
    ) -> None:
        super().__init__(list(addresses), table, form.shape, form.dtype)
        self._addresses, self._file, self.reads_regions = addresses, OpenFile(), reads_regions

    def _read(
        self,
        stamp: FileStamp,
        planes: np.ndarray,
        slots: np.ndarray,
        picks: Sequence[Any],
        result: np.ndarray,
    ) -> None:
        address = self._addresses[stamp]
        # The libraries do not all step backwards.
        region = tuple(as_slice(pick if pick.step > 0 else pick[::-1]) for pick in picks)
        turn = tuple(slice(None, None, 1 if pick.step > 0 else -1) for pick in picks)
        with stamp.opened(), self._file.lock, plain_errors(address.file, address.kind):
            try:
                array = self._file.array(address)
                self._require_alike(array, address)
                for slot, number in zip(slots, planes["offset"].tolist(), strict=True):
                    result[slot] = self._file.plane(array, number, region)[turn]
            finally:
                # An open file cannot be replaced on Windows, so only a costly one is held.
                if not address.kind.is_slow_to_open and not self._file.has_slabs:
                    self._file.close()

    def _require_alike(self, array: StoredArray, address: Address) -> None:
        found = array.sizes(array.plane), array.dtype.newbyteorder("=")
        if found != (self._plane_shape, self.dtype):
            raise SpeckleError(
                f"The files differ in size or type: '{address.file}' is {found[0]} {found[1]}, and "
                f"the first is {self._plane_shape} {self.dtype}. Select the files of one stack."
            )
