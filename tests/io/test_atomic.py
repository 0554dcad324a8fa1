"""A save on a full disk, on a share, and over a file that another program holds."""

import errno
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from napari_speckle import SpeckleError
from napari_speckle._io import atomic, atomic_write, save_image


def write(path, **options):
    with atomic_write(path, overwrite=True, **options) as file:
        file.write(b"new")


@pytest.fixture
def old(tmp_path, monkeypatch):
    monkeypatch.setattr(atomic, "RETRY_WAITS_S", (0, 0, 0))
    (tmp_path / "a.tif").write_bytes(b"old")
    return tmp_path / "a.tif"


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def refuse_replacing(monkeypatch, refuses):
    usual = Path.replace

    def replace(source, target):
        if refuses(target):
            raise PermissionError(errno.EACCES, "Access is denied")
        return usual(source, target)

    monkeypatch.setattr(Path, "replace", replace)


def test_space_is_checked_first_unless_the_share_does_not_say(old, monkeypatch):
    usage = SimpleNamespace(total=10**9, free=900_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    image = np.zeros((500, 500), np.float32)
    with pytest.raises(SpeckleError, match=r"needs 1\.0 MB.*0\.9 MB free"):
        save_image(old, image, axes="YX", pixel_nm=9, name="", overwrite=True)
    assert contents(old.parent) == {"a.tif": b"old"}
    usage.total = usage.free = 0
    write(old, size_bytes=3)
    assert contents(old.parent) == {"a.tif": b"new"}


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EACCES])
def test_a_share_may_refuse_fsync(old, monkeypatch, code):
    def refuse(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", refuse)
    write(old)
    assert contents(old.parent) == {"a.tif": b"new"}


def test_a_file_that_is_held_for_a_moment_is_replaced(old, monkeypatch):
    answers = iter([True, True, False])
    refuse_replacing(monkeypatch, lambda _: next(answers))
    write(old)
    assert contents(old.parent) == {"a.tif": b"new"}


@pytest.mark.parametrize("renames_nothing", [False, True])
def test_beside_a_file_that_stays_held_the_new_one_is_kept(old, monkeypatch, renames_nothing):
    refuse_replacing(monkeypatch, lambda target: renames_nothing or target.name == old.name)
    for name in ("rescued_a.tif", "rescued2_a.tif"):
        with pytest.raises(SpeckleError, match=f"Another program.*kept as .*{name}"):
            write(old)
    assert contents(old.parent) == {
        "a.tif": b"old",
        "rescued_a.tif": b"new",
        "rescued2_a.tif": b"new",
    }


def test_only_the_stale_part_of_a_killed_save_is_cleared_away(old):
    stale, fresh, foreign = (f".speckle-{x}.part" for x in ("0" * 12, "1" * 12, "notes"))
    for name in (stale, fresh, foreign):
        old.with_name(name).touch()
    for name in (stale, foreign):
        os.utime(old.with_name(name), (1e9, 1e9))
    write(old)
    assert set(contents(old.parent)) == {"a.tif", fresh, foreign}
