"""The limits on memory and cores, also in a container or a SLURM job, where the host has more."""

import math
import os
from contextlib import suppress
from functools import cache
from math import inf
from pathlib import Path

import psutil

from .errors import SpeckleError

OWN_PROCESS = Path("/proc/self")
# Beyond `memory.high` a process is not killed, but all but stopped.
MEMORY_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")

LIMIT_VARIABLE = "NAPARI_SPECKLE_MEMORY_GB"
USABLE_FRACTION = 0.8


@cache
def allowed_bytes() -> float:
    """The tightest limit on memory, or infinity."""
    limits = (_numbers(folder, name) for folder in _folders("memory") for name in MEMORY_FILES)
    return min((numbers[0] for numbers in limits if numbers), default=inf)


@cache
def allowed_cores() -> float:
    """The tightest quota of processor time, in cores, or infinity."""
    shares = (
        _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for folder in _folders("cpu")
    )
    return min((quota / period for quota, period in filter(None, shares) if quota > 0), default=inf)


def _numbers(folder: Path, *names: str) -> list[int]:
    """Empty if a file is absent, or says "max"."""
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []


def _folders(controller: str) -> list[Path]:
    """This process's group and all above it, in versions 1 and 2. A limit on any of them binds."""
    folders = []
    with suppress(OSError, ValueError):
        groups = {
            name: Path(group)
            for _, names, group in (line.split(":", 2) for line in _lines("cgroup"))
            for name in names.split(",")  # version 2 names no controller
        }
        for line in _lines("mountinfo"):
            _, _, _, root, mount, *_, kind, _, options = line.split(" ")
            name = "" if kind == "cgroup2" else controller
            if kind.startswith("cgroup") and name in groups and name in ("", *options.split(",")):
                # A container sees only its own branch, which starts at `root`.
                group = groups[name]
                below = group.relative_to(root) if group.is_relative_to(root) else Path()
                folders += [mount / part for part in (below, *below.parents)]
    return folders


def _lines(name: str) -> list[str]:
    return (OWN_PROCESS / name).read_text(errors="replace").splitlines()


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
