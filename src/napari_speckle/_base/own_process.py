"""Settings that make our own processes quicker. A host such as napari is left as it is."""

import ctypes
import gc
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType

import lazy_loader

# For `mallopt`: keep up to 1 GB that is freed, in arrays of up to 32 MB, for any thread to use.
GLIBC_OPTIONS = {
    "M_TRIM_THRESHOLD": (-1, 2**30),
    "M_MMAP_THRESHOLD": (-3, 2**25),
    "M_ARENA_MAX": (-8, 1),
}
PIECE_BYTES = 30_000_000  # under that threshold
# SciPy asks NumPy for every name that it has, and these take a tenth of the start.
UNUSED_IN_NUMPY = ("f2py", "testing")


@contextmanager
def starting_own_process(needed_bytes: float = 0) -> Iterator[None]:
    """Around its imports, which are never searched for garbage: not now, nor at the exit.

    Another thread meanwhile touches the `needed_bytes` that come next, which are then ready.
    """
    is_kept = _keep_freed_memory()
    # OpenBLAS's threads would spin for a tenth of a second, on cores that have work to do.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    numpy = import_module("numpy")
    for name in UNUSED_IN_NUMPY:
        if f"numpy.{name}" not in sys.modules:
            with warnings.catch_warnings(action="ignore"):  # that NumPy itself is then loaded
                setattr(numpy, name, lazy_loader.load(f"numpy.{name}"))
    if is_kept and (pieces := int(needed_bytes / PIECE_BYTES)):
        threading.Thread(target=_touch, args=(numpy, pieces), daemon=True).start()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _keep_freed_memory() -> bool:
    """Or the system would have to clear the pages of each temporary image anew. Needs glibc."""
    mallopt = sys.platform == "linux" and getattr(ctypes.CDLL(None), "mallopt", None)
    return bool(mallopt and all(mallopt(*option) for option in GLIBC_OPTIONS.values()))


def _touch(numpy: ModuleType, pieces: int) -> None:
    with suppress(MemoryError):
        [numpy.ones(PIECE_BYTES, "u1") for _ in range(pieces)]
