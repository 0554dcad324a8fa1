"""Loading the compiled kernels, and handing arrays to them."""

import ctypes
import platform
import sys
import threading
from contextlib import suppress
from typing import NoReturn

import numpy as np

from .sources import FOLDER, library_name

_CACHE_LINE_BYTES = 64
_SINGLE = {np.dtype(np.float32)}

_this_thread = threading.local()


def usable_lanes() -> list[int]:
    """How many floats this processor's vectors can hold, the most first. Before AVX2, none."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return [8]
    # NumPy's public list has only what its own build uses, which on Windows is no AVX-512.
    simd = np.show_config(mode="dicts").get("SIMD Extensions", {})
    features = dict.fromkeys([*simd.get("baseline", ()), *simd.get("found", ())], True)
    features |= getattr(sys.modules.get("numpy._core._multiarray_umath"), "__cpu_features__", {})
    names = {16: ("X86_V4", "AVX512_SKX"), 8: ("X86_V3", "AVX2")}  # from NumPy 2.4, and before
    return [lanes for lanes, (new, old) in names.items() if features.get(new, features.get(old))]


def _load() -> tuple[ctypes.CDLL | None, int]:
    for lanes in usable_lanes():
        with suppress(OSError):
            return ctypes.CDLL(str(FOLDER / library_name(sys.platform, lanes))), lanes
    return None, 8


# None if the package was built without a compiler, or the processor is too old.
compiled, LANES = _load()


def accepts(*arrays: np.ndarray | None) -> bool:
    """Whether there are compiled kernels, and all the arrays that are given are float32."""
    return compiled is not None and {a.dtype for a in arrays if a is not None} == _SINGLE


class Struct:
    """A C struct of `intp` and of pointers, to arrays and to other structs, which it keeps alive.

    It holds addresses, and so is of no use in another process.
    """

    def __init__(self, *members: "Member") -> None:
        self._held = _contiguous(members)
        self._words = np.array([*map(_word, self._held)], np.uintp)
        self.address = _word(self._words)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A struct of addresses cannot be copied")


# What C gets as an `intp`, or as a pointer to the values in C order, or as NULL.
Member = int | np.ndarray | Struct | None


def call(name: str, *arguments: Member) -> int:
    """Call a kernel, without Python's lock. An array that it writes must be contiguous."""
    held = _contiguous(arguments)
    return getattr(compiled, name)(*map(ctypes.c_void_p, map(_word, held)))


def _contiguous(members: tuple[Member, ...]) -> list[Member]:
    return [np.ascontiguousarray(m) if isinstance(m, np.ndarray) else m for m in members]


def _word(value: Member) -> int:
    if not isinstance(value, np.ndarray):
        return value.address if isinstance(value, Struct) else int(value or 0)
    try:  # five times as quick as NumPy's own way, which would be a third of a short call
        return ctypes.addressof(ctypes.c_char.from_buffer(value.data))
    except (TypeError, ValueError):  # it is read-only, or empty
        return value.ctypes.data


def aligned_zeros(count: int) -> np.ndarray:
    """So many float32, from the start of a line of the processor's cache."""
    values = np.zeros(count + _CACHE_LINE_BYTES // 4, np.float32)
    return values[-_word(values) % _CACHE_LINE_BYTES // 4 :][:count]


def room(count: int) -> np.ndarray:
    """At least so many float32 for a kernel to work in. Each thread uses its own again."""
    if len(getattr(_this_thread, "room", ())) < count:
        _this_thread.room = aligned_zeros(count)
    return _this_thread.room
