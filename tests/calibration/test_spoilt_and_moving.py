"""Calibrating what screening leaves: stacks with empty pixels, and with frames left out."""

from functools import cache

import numpy as np
import pytest
from calibration.calibration_scenes import Scene, calibrated, model_for

from napari_speckle._base.steps import finish
from napari_speckle._calibration import KnownCalibration, calibrate
from napari_speckle._screening.screen import screen

Y, X = np.indices((64, 64)) - 31.5
MASKS = {"border": np.maximum(abs(Y), abs(X)) > 25, "disc": np.hypot(Y, X) > 22, "side": X > -8}
record = cache(Scene.record)


def valid(frames):
    return finish(screen(frames, is_light=True)).applied_to(frames)


def under(mask, scene):
    return calibrated(valid(np.where(mask, np.nan, record(scene))))


@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
def test_a_mask_is_neither_flicker_nor_movement(mask):
    found = under(mask, Scene(count=60))
    assert (found.correction.frame_power == 1).all() and found.correction.movement.is_still
    assert not found.unreliable.any() and found.warnings == ()


@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
def test_a_mask_that_stands_still_does_not_hide_jitter(mask):
    scene = Scene(count=40, jitter_px=0.7)
    before, after = scene.displacement_errors_px(under(mask, scene), seen=~mask)
    assert after < before / 10


def test_what_drifts_under_a_mask_is_doubted():
    found = under(MASKS["side"], Scene("texture", count=40, drift_px=8))  # ±3.2 pixels along x
    assert found.unreliable[8:-8, 21:24].all() and not found.unreliable[8:-8, 5:19].any()


def test_a_vesicle_is_marked_only_where_there_is_an_image():
    found = under(MASKS["side"], Scene("texture", count=200, vesicle_speed_px=0.3))
    assert (found.fast_motion[32, 6:20] > 1).all() and not found.fast_motion[MASKS["side"]].any()
    assert found.correction.movement.is_still  # though the vesicle outshines so small a field


@pytest.mark.parametrize("fault", [{"drift_px": 6}, {"bleach": 0.4, "contrast": 0.3}])
def test_drift_and_bleaching_go_on_through_frames_that_are_left_out(fault):
    scene = Scene("texture", count=80, **fault)
    frames, kept = scene.record(), np.r_[:15, 45:80]
    frames[15:45] = 0
    found = calibrated(valid(frames), offset=100)
    assert scene.displacement_errors_px(found, kept)[1] < 0.025
    assert found.correction.movement.jitter_rms_px == 0  # as a leap across the gap would be
    assert (
        found.correction.frame_power - scene.power[kept] / scene.power[kept].mean()
    ).std() < 0.01


def test_a_dark_frame_keeps_its_number_when_others_are_left_out():
    frames = Scene("texture", count=40).record()
    frames[:5] = 0
    screened = valid(frames)
    frames[20] = 100  # afterwards, as one that screening missed
    found = finish(calibrate(screened, model_for(), KnownCalibration(), first_number=100))
    assert "the first is frame 120" in found.warnings[0]


@pytest.mark.parametrize("rows", [np.s_[:2], np.s_[30:35], np.s_[-7:]])
def test_a_strip_of_image_narrower_than_any_frame_is_calibrated(rows):
    mask = np.ones((64, 64), bool)
    mask[rows] = False
    found = under(mask, Scene(count=60))
    light = record(Scene(count=60)).mean(axis=0) - found.offset
    assert np.corrcoef(found.mean[rows].ravel(), light[rows].ravel())[0, 1] > 0.95
    assert np.isfinite(found.noise_variance(found.mean, ())).all()
