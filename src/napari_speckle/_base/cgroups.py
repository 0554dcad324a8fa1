"""What Linux allows this process, in a container or a SLURM job, where the host has more."""

from contextlib import suppress
from functools import cache
from math import inf
from pathlib import Path

OWN_PROCESS = Path("/proc/self")
# Beyond `memory.high` a process is not killed, but all but stopped.
MEMORY_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")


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
