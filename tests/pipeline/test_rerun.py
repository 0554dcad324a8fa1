"""A run that goes on from the last one: when it may, and that it gives what a fresh one does."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from run_tools import tiny_frames, tiny_settings, tiny_stack
from scoring import KEPT, OPTICS, PIXEL_NM, band_correlation, over_cutoff, scene, tapered_spectrum

from napari_speckle import KnownCalibration, Settings, Stack, reconstruct
from napari_speckle._base.steps import finish
from napari_speckle._pipeline import rerun, run
from napari_speckle._pipeline.execution.tasks import Task
from napari_speckle._pipeline.rerun import LastRun
from napari_speckle._solvers import blocks
from napari_speckle._solvers.variance import misfit as variance_misfit

SETTINGS = Settings(optics=OPTICS, pixel_nm=PIXEL_NM, calibration=KEPT)


@pytest.fixture
def again(monkeypatch):
    """Runs with one memory. Returns the result, and counts of the tasks by their function."""
    last, counts, usual = LastRun(), Counter(), Task.start

    def start(task):
        counts[task.function.__name__] += 1
        return usual(task)

    def solve(stack, settings, **changes):
        counts.clear()
        steps = run.reconstruction_steps(stack, replace(settings, **changes), last_run=last)
        return finish(steps), counts.copy()

    monkeypatch.setattr(Task, "start", start)
    return solve


def distance(first, second):
    return np.linalg.norm(first.image - second.image) / np.linalg.norm(second.image)


def fine_detail(result):
    return np.linalg.norm(tapered_spectrum(result.image)[over_cutoff(result.image.shape) > 1.2])


@pytest.mark.parametrize("method", ["kld", "variance"])
def test_a_new_sharpness_agrees_with_a_fresh_run(again, method):
    simulation, settings = scene(size=32, frames=60), replace(SETTINGS, method=method)
    frames = simulation.frames
    first, _ = again(frames, settings)
    for sharpness in (-2, 1):
        fresh = reconstruct(frames, replace(settings, sharpness=sharpness))
        refit, tasks = again(frames, settings, sharpness=sharpness)
        assert tasks == {"fit_block": 1, "refit_half": 2}
        assert distance(refit, fresh) < 0.1
        # It makes most of the change in fine detail that a fresh run makes, and is as true.
        wanted, made = (np.log(fine_detail(each) / fine_detail(first)) for each in (fresh, refit))
        assert abs(wanted) > 0.1 and 0.5 < made / wanted < 1.6
        truth = [band_correlation(each.image, simulation.truth, 0, 2) for each in (refit, fresh)]
        assert truth[0] == pytest.approx(truth[1], abs=0.015)
        ours, theirs = (each.report["images"][0] for each in (refit, fresh))
        assert ours["regularisation"] == pytest.approx(theirs["regularisation"])
        assert ours["resolution_nm"] == pytest.approx(theirs["resolution_nm"], rel=0.07)
        assert ours["continued_from"] == {"sharpness": 0, "region": [0, 32, 0, 32]}
    back, tasks = again(frames, settings)
    np.testing.assert_array_equal(back.image, first.image)
    assert not tasks and back.report == first.report


def test_a_region_is_a_crop_and_refits_only_its_own_blocks(again, monkeypatch):
    monkeypatch.setitem(blocks.BLOCK_NYQUIST_PX, 2, 19)
    frames = scene(size=(16, 56), frames=40).frames
    settings = replace(SETTINGS, method="variance", regularisation=1, uncertainty=True)
    whole, _ = again(frames, settings)
    assert whole.report["images"][0]["convergence"]["blocks"] == 3
    region, crop = (2, 14, 3, 20), np.s_[4:28, 6:40]
    part, tasks = again(frames, settings, region=region)
    assert not tasks and part.origin_nm == (2 * PIXEL_NM, 3 * PIXEL_NM)
    np.testing.assert_allclose(part.image, whole.image[crop], rtol=1e-5)
    for name in ("widefield", "misfit", "resolution_map_nm"):
        np.testing.assert_allclose(getattr(part, name), getattr(whole, name)[2:14, 3:20], 1e-5)
    assert part.uncertainty.mean() == pytest.approx(whole.uncertainty[crop].mean(), rel=0.05)
    # Each block is fitted to all the frames, and to each half for the uncertainty.
    part, tasks = again(frames, settings, region=region, sharpness=-1)
    assert tasks == {"fit_block": 2 * 3, "refit_half": 2}
    monkeypatch.setattr(variance_misfit, "variance_and_error", None)  # it was kept
    smooth, tasks = again(frames, settings, sharpness=-1)
    assert tasks == {"fit_block": 1 * 3} and distance(smooth, whole) > 0.02
    np.testing.assert_allclose(part.image, smooth.image[crop], rtol=1e-5)


def test_only_a_refit_that_takes_a_while_is_previewed(monkeypatch):
    frames, last = tiny_frames().copy(), LastRun()

    def is_previewed(sharpness):
        settings = tiny_settings(method="variance", sharpness=sharpness, calibration=KEPT)
        steps = run.reconstruction_steps(frames, settings, last_run=last)
        return any([news.preview is not None for news in steps])  # noqa: C419

    assert is_previewed(0) and not is_previewed(1)
    frames[0, 0, 0] += 1  # so it is a whole run after all
    assert is_previewed(2)
    monkeypatch.setattr(run, "MOST_UNSHOWN_WORK", 0)
    assert is_previewed(1)


def test_a_z_stack_keeps_its_calibration_and_tuning(again, short_stack_fits):
    made = scene(size=(4, 12, 12), z_step_nm=200, frames=30, refocus="replayed")
    stack = Stack(data=made.frames, axes="TZYX", z_step_nm=200)
    first, _ = again(stack, SETTINGS)
    fresh = reconstruct(stack, replace(SETTINGS, sharpness=-2))
    refit, tasks = again(stack, SETTINGS, sharpness=-2)
    assert tasks == {"fit_block": 1, "refit_half": 2}
    assert distance(refit, fresh) < 0.05 * distance(first, fresh)
    part, tasks = again(stack, SETTINGS, region=(2, 12, 0, 9))
    assert not tasks
    np.testing.assert_array_equal(part.image, first.image[:, 4:, :18])


@pytest.mark.parametrize(
    "change",
    [None, "a pixel", "file", "map", "map's file", "setting", "wider region", "no room", "cancel"],
)
def test_stale_work_is_never_used(again, change, tmp_path, monkeypatch):
    frames, offsets = tiny_frames().copy(), np.full((16, 16), 100.0)
    stack = tiny_stack(tmp_path / "stack.tif") if change == "file" else frames
    offset_map = Stack(data=offsets, axes="YX")
    if change == "map's file":
        offset_map = tiny_stack(tmp_path / "map.tif", offsets)
    settings = tiny_settings(offset_map=offset_map, region=(0, 16, 0, 12))
    if change == "no room":
        monkeypatch.setattr(rerun, "MOST_KEPT_SHARE", 0)
    again(stack, settings)[0].widefield[...] = 0  # a result is the user's to edit
    frames[7, 3, 3] += change in ("a pixel", "file", "cancel")
    offsets[3, 3] += change in ("map", "map's file")
    if change == "file":
        tiny_stack(stack, frames)
    elif change == "map's file":
        tiny_stack(offset_map, offsets)
    elif change == "setting":
        settings = replace(settings, calibration=KnownCalibration(correct_power=False))
    elif change == "wider region":
        settings = replace(settings, region=(0, 16, 0, 13))
    elif change == "cancel":
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr("napari_speckle._pipeline.stages.Run._show", lambda *_: 1 / 0)
            again(stack, settings)
    result, tasks = again(stack, settings)
    assert tasks == ({"calibrate_stack": 1, "fit_block": 1} if change else {})
    fresh = reconstruct(stack, settings)
    np.testing.assert_array_equal(result.image, fresh.image)
    np.testing.assert_array_equal(result.widefield, fresh.widefield)
