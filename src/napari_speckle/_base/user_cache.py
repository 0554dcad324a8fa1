"""A folder that only this user can write to, unlike a results folder on a shared drive."""

import errno
import os
import stat
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder(name: str) -> Path:
    """The folder of that name in the user's cache. It may not exist yet."""
    return user_cache_path("napari-speckle", appauthor=False) / name


def make_private(folder: Path) -> None:
    """Make a `cache_folder`, or a folder in one."""
    if not folder.parent.exists():
        make_private(folder.parent)
    folder.mkdir(0o700, exist_ok=True)
    _require_own(folder.stat())


def write_private(path: Path, *parts: bytes) -> None:
    """Write a file that only this user can read or change."""
    make_private(path.parent)
    path.unlink(missing_ok=True)
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.writelines(parts)


def read_private(path: Path) -> bytes:
    """A file's bytes. Raises OSError if anybody else could have written it, or put it there."""
    _require_own(path.parent.stat())
    with path.open("rb") as file:
        _require_own(os.fstat(file.fileno()))
        return file.read()


def _require_own(status: os.stat_result) -> None:
    # Windows has no such bits, and keeps the folder in the user's own profile.
    if hasattr(os, "geteuid") and (
        status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        raise PermissionError(errno.EACCES, "Other users can write there")
