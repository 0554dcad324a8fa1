"""A series whose result does not fit in memory waits on disk."""

import errno
import os
import shutil
import weakref
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from run_tools import tiny_frames, tiny_settings, tiny_stack
from scoring import KEPT

from napari_speckle import SpeckleError, reconstruct
from napari_speckle._base import limits
from napari_speckle._base.steps import finish
from napari_speckle._pipeline import run
from napari_speckle._pipeline.execution import store, working_copy
from napari_speckle._workflows import to_file

FILM = tiny_settings(window_frames=4, window_step=2, upsample=8)  # 23 images of 128 × 128


def saving(stack, settings):
    output = stack.with_name("out.ome.tif")
    return to_file.file_steps(stack, settings, output, overwrite=True, scheduler=None, workers=1)


@pytest.fixture
def stack(tmp_path):
    return tiny_stack(tmp_path / "stack.tif", np.concatenate([tiny_frames(), tiny_frames() + 1]))


def test_a_result_beyond_the_memory_limit_is_saved_whole(stack, monkeypatch):
    expected = reconstruct(stack, FILM)
    plan = finish(run.planning_steps(stack, FILM))
    spare = next(n for n in range(0, 10**7, 10**4) if limit(monkeypatch, n) or fits(plan))
    limit(monkeypatch, spare - 1.8 * expected.image.nbytes)
    with pytest.raises(SpeckleError, match="GB of memory"):
        reconstruct(stack, FILM)
    images, most_held, usual = [], 0, working_copy.DiskArray.__getitem__

    def read(array, index):
        planes = usual(array, index)
        if array.shape == expected.image.shape:
            images.append(weakref.ref(planes))
        return planes

    monkeypatch.setattr(working_copy.DiskArray, "__getitem__", read)
    for _ in saving(stack, FILM):  # a kill at any time finds no file to leave behind
        assert os.name == "nt" or list(stack.parent.iterdir()) == [stack]
        most_held = max(most_held, sum(image() is not None for image in images))
    assert 1 <= most_held <= 3
    with tifffile.TiffFile(stack.with_name("out.ome.tif")) as file:
        np.testing.assert_array_equal(file.series[0].asarray(), expected.image)
        np.testing.assert_array_equal(file.series[1].asarray(), expected.widefield)


def limit(monkeypatch, spare_bytes):
    monkeypatch.setenv(limits.LIMIT_VARIABLE, str(0.1 + spare_bytes / 1e9))


def fits(plan):
    return plan.workers_beside(0, 1) == 1


def test_images_on_disk_are_scaled_alike_and_resume(tmp_path, monkeypatch):
    monkeypatch.setattr(to_file, "MOST_HELD_BYTES", 0)
    monkeypatch.setattr(store, "SHORT_RUN_S", 0)
    monkeypatch.setattr(store, "SPARE_BYTES", 0)
    stack, known = tiny_stack(tmp_path / "stack.tif"), KEPT
    settings = tiny_settings(
        method="variance", regularisation=1, window_frames=12, calibration=known
    )
    steps = saving(stack, settings)
    while next(steps).fraction <= 0.5:
        pass
    steps.close()
    with pytest.warns(match="Going on from"):
        finish(saving(stack, settings))
    expected = reconstruct(stack, settings).image
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.ome.tif"), expected)


def test_the_disk_must_hold_it_twice(stack, monkeypatch):
    monkeypatch.setattr(to_file, "MOST_HELD_BYTES", 0)
    free = 1.5 * run.result_bytes(finish(run.planning_steps(stack, FILM)))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=free))
    with pytest.raises(SpeckleError, match="Free some space"):
        for news in saving(stack, FILM):
            assert news.stage == "Checking"


def test_a_disk_array_is_indexed_as_an_array_and_names_a_full_disk(tmp_path, monkeypatch):
    expected, volume = np.zeros((3, 2, 4, 5), "f4"), np.arange(60).reshape(3, 4, 5)
    with ExitStack() as files:
        array = working_copy.DiskArray(expected.shape, tmp_path, files)
        for each in (expected, array):
            each[:, 0] = volume
        np.testing.assert_array_equal(array[:, :], expected)
        np.testing.assert_array_equal(array[1, 0], volume[1])

        def refuse(_):
            raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(array, "_file", SimpleNamespace(seek=int, write=refuse))
        with pytest.raises(SpeckleError, match="No space left"):
            array[0, 0] = volume[0]
