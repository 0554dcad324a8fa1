"""Scans, slow diffusers, unusual speckle and real kinds of camera, all simulated."""

from dataclasses import replace

import numpy as np
import pytest
from calibration.calibration_scenes import Scene, calibrated, model_for

from napari_speckle._calibration.camera.outliers import OutlierMeter

SCAN = Scene(photons=1000, count=49, pixel_nm=65, grid_px=16, angle=0.15)


def assert_left_alone(found):
    assert found.warnings == ()
    assert (found.correction.frame_power == 1).all()
    assert found.correction.movement.is_still
    assert (len(found.correction.repair.pixels), found.saturation) == (0, None)


@pytest.mark.parametrize("sample", ["lines", "texture", "flat"])
@pytest.mark.parametrize(
    "grid", [{}, {"count": 100, "angle": 0}, {"grid_px": 24, "count": 36, "angle": 0.1}]
)
def test_a_scanned_grid_is_no_fault(sample, grid):
    scene = replace(SCAN, sample=sample, **grid)
    found = calibrated(scene.record(), model_for(65))
    assert_left_alone(found)
    assert found.independent_frames == scene.count


@pytest.mark.parametrize("sample", ["lines", "texture", "flat"])
def test_a_scan_gives_the_gain_and_hardly_a_pixel_is_doubted(sample):
    frames, model = (
        replace(SCAN, sample=sample, photons=200).record(),
        model_for(65),
    )
    found = calibrated(frames, model)
    assert found.is_scan
    assert found.gain == pytest.approx(2, rel=0.1)
    meter = OutlierMeter(frames.shape, model.blur.cutoff_per_nm[-1] * 65)
    meter.add(found.read(frames, slice(None), ()) - found.mean)
    assert np.mean(meter.excess(found.noise_variance(found.mean, ())) > 0) < 1e-3


def test_a_scan_over_beads_is_recognised():
    scene = Scene("beads", count=100, grid_px=12, angle=0.4)
    found = calibrated(scene.record())
    assert_left_alone(found)
    assert found.is_scan


def test_beads_lit_in_turn_have_not_moved():
    frames = replace(SCAN, sample="beads", seed=2).record()
    assert not calibrated(frames, model_for(65)).correction.movement.path_px.any()


@pytest.mark.parametrize("fault", [{"bleach": 0.3}, {"flicker": 0.2}])
def test_a_scans_true_change_of_power_is_corrected(fault):
    scene = replace(SCAN, sample="texture", side=128, **fault)
    found = calibrated(scene.record(), model_for(65))
    assert (found.correction.frame_power - scene.power).std() < scene.power.std() / 4


@pytest.mark.parametrize("memory", [0.5, 0.7, 0.9])
@pytest.mark.parametrize("faults", [{}, {"drift_px": 6, "bleach": 0.3}])
def test_a_slow_diffusers_patterns_are_counted(memory, faults):
    scene = Scene("texture", memory=memory, **faults)
    found = calibrated(scene.record())
    assert found.independent_frames == pytest.approx(scene.independent_frames, rel=0.25)
    assert f"worth about {found.independent_frames:.0f}." in found.warnings[0]


@pytest.mark.parametrize("held", [2, 5])
def test_a_pattern_held_for_several_frames_counts_once(held):
    scene = Scene("texture", count=20)
    found = calibrated(scene.record(np.repeat(scene.rates(), held, axis=0)))
    assert found.independent_frames == pytest.approx(20, rel=0.15)


def test_a_slow_wheel_that_comes_round_is_no_scan():
    scene = Scene("texture", count=60, memory=0.7)
    found = calibrated(scene.record(np.tile(scene.rates(), (3, 1, 1))))
    assert found.independent_frames == pytest.approx(scene.independent_frames, rel=0.25)
    assert "Move the diffuser further" in found.warnings[0]


@pytest.mark.parametrize("sample", ["lines", "texture"])
@pytest.mark.parametrize(
    "beam", [{"pupil_fill": 0.08}, {"narrowing": 40}, {"narrowing": 25, "angle": 0.7}]
)
def test_far_reaching_speckle_is_not_flicker(sample, beam):
    assert_left_alone(calibrated(Scene(sample, **beam).record()))


def test_flicker_is_found_under_streaks():
    scene = Scene("texture", side=128, narrowing=8, flicker=0.2)
    assert (calibrated(scene.record()).correction.frame_power - scene.power).std() < 0.08


@pytest.mark.parametrize("sample", ["lines", "texture"])
@pytest.mark.parametrize(
    ("camera", "photons", "read_photons"),
    [("emccd", 2, 0.2), ("emccd", 40, 0.2), ("scmos", 10, 1.2), ("scmos", 100, 1.2)],
)
def test_real_kinds_of_camera(sample, camera, photons, read_photons):
    scene = Scene(sample, photons, pixel_nm=65, camera=camera, read_photons=read_photons)
    rates = scene.rates()
    found = calibrated(scene.record(rates), model_for(65))
    assert_left_alone(found)
    assert found.gain == pytest.approx(scene.noise_gain, rel=0.1)
    ratio = found.noise_variance(found.mean, ()) / scene.noise_variance(rates)
    assert np.median(ratio) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("axis", [1, 2])
def test_row_noise_is_neither_detail_nor_flicker(axis):
    frames = Scene("flat", photons=3, count=200, pixel_nm=65).record()
    frames += np.expand_dims(np.random.default_rng(0).normal(0, 2, frames.shape[:2]), axis)
    assert_left_alone(calibrated(frames, model_for(65)))
