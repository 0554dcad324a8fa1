"""The limit on memory, checked before anything large is allocated."""

import math
import os
from functools import cache

import psutil

from .cgroups import allowed_bytes
from .errors import SpeckleError

LIMIT_VARIABLE = "NAPARI_SPECKLE_MEMORY_GB"
USABLE_FRACTION = 0.8


def memory_limit() -> int:
    """Return the bytes that one job may use: 80% of the machine's, unless the user says."""
    if text := os.environ.get(LIMIT_VARIABLE):
        try:
            gigabytes = float(text)
        except ValueError:
            gigabytes = math.nan
        if not 0 < gigabytes < math.inf:
            raise SpeckleError(f"{LIMIT_VARIABLE} must be a positive number, not {text!r}.")
        return int(gigabytes * 1e9)
    return int(USABLE_FRACTION * min(_installed_bytes(), allowed_bytes()))


@cache
def _installed_bytes() -> int:
    return psutil.virtual_memory().total


def require_memory(size_bytes: float, what: str) -> None:
    """Refuse `what` (such as "The result") if it needs more than `memory_limit`."""
    limit = memory_limit()
    if size_bytes > limit:
        raise SpeckleError(
            f"{what} needs {size_bytes / 1e9:.3g} GB of memory, and the limit is "
            f"{limit / 1e9:.3g} GB. Work on a smaller region, or set {LIMIT_VARIABLE} higher."
        )
