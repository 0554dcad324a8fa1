import pickle
import tracemalloc
from dataclasses import replace

import dask.array
import numpy as np
import pytest
from calibration.calibration_scenes import (
    Cycled,
    Scene,
    blurred,
    calibrated,
    density,
    fringes,
    model_for,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_speckle._base.errors import SpeckleError

UNSTEADY = Scene(side=96, flicker=0.15, bleach=0.3, drift_px=3)
HOT = ([0, 10, 30, 30, 50, 63], [5, 40, 20, 21, 50, 63])


@pytest.fixture(scope="module")
def unsteady():
    frames = UNSTEADY.record()
    frames[:, [20, 47], [48, 70]] += 5000
    return frames, calibrated(frames)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("sample", ["flat", "texture", "lines", "beads", "one bead"])
def test_a_steady_stack_is_left_exactly_alone(sample, seed):
    frames = Scene(sample, side=24 + 24 * seed, count=60, seed=seed).record()
    found = calibrated(frames, offset=100)
    assert (found.correction.frame_power == 1).all()
    assert found.correction.movement.is_still and not found.fast_motion.any()
    np.testing.assert_array_equal(found.read(frames, slice(None), ()), frames - 100)


@pytest.mark.parametrize("phases", [3, 5, 8])
def test_fringes_are_not_taken_for_movement_or_flicker(phases):
    rng = np.random.default_rng(0)
    sample = 200 * density("lines", (128, 128), rng)
    rates = blurred(sample * fringes(sample.shape, 0.18, phases)[0], 0.25)
    found = calibrated(Scene().record(rates.clip(0)), model_for(50))
    assert found.has_speckle
    assert found.correction.movement.is_still and not found.fast_motion.any()
    assert (found.correction.frame_power == 1).all()


def test_power_and_drift_are_found(unsteady):
    _, found = unsteady
    assert (found.correction.frame_power - UNSTEADY.power).std() < 0.04
    assert found.correction.frame_power.mean() == pytest.approx(1)
    assert np.abs(found.correction.movement.path_px - UNSTEADY.path_px).max() < 0.03
    moved_nm = 100 * found.correction.movement.drift_range_px
    assert moved_nm == pytest.approx(300, abs=1.5)  # the noise that is drawn depends on the system
    assert [warning[:23] for warning in found.warnings] == [f"The sample moved by {moved_nm:.0f}"]


def test_corrected_frames_match_a_steady_acquisition(unsteady):
    frames, found = unsteady
    steady = replace(UNSTEADY, flicker=0, bleach=0, drift_px=0).rates()
    corrected = found.read(frames, slice(None), ())
    leftover = (UNSTEADY.power / found.correction.frame_power)[:, None, None]
    error = corrected - 2 * steady * leftover - (100 - found.offset)
    variance = found.noise_variance(found.mean, ())
    inner = np.s_[5:-5, 5:-5]
    assert np.mean(error.var(axis=0)[inner] / variance[inner]) == pytest.approx(1, abs=0.1)
    assert np.abs(found.mean - corrected.mean(axis=0))[inner].max() < 0.01 * found.mean.max()
    assert found.unreliable[:, 0].all() and not found.unreliable[inner].any()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 90), st.integers(0, 90), st.integers(1, 60), st.integers(0, 99))
def test_a_region_is_a_crop_of_the_whole(unsteady, top, left, side, first):
    frames, found = unsteady
    region, part = (slice(top, top + side), slice(left, left + side)), slice(first, first + 3)
    whole = found.read(frames, part, ())
    np.testing.assert_allclose(found.read(frames, part, region), whole[:, *region], atol=0.01)
    variance = found.noise_variance(found.mean[region], region)
    np.testing.assert_array_equal(variance, found.noise_variance(found.mean, ())[region])


def test_a_pickled_calibration_reads_a_lazy_stack(unsteady):
    frames, found = unsteady
    lazy, region = dask.array.from_array(frames, chunks=10), (slice(10, 60), slice(40, 90))
    copy = pickle.loads(pickle.dumps(found)).read(lazy, slice(5, 9), region)
    assert copy.dtype == np.float32
    np.testing.assert_array_equal(copy, found.read(frames, slice(5, 9), region))


def test_corrections_can_be_switched_off(unsteady):
    frames = unsteady[0][:, :56, 32:]  # with both hot pixels
    off = {"correct_power": False, "correct_drift": False, "correct_hot_pixels": False}
    found = calibrated(frames, offset=0, **off)
    np.testing.assert_array_equal(found.read(frames, slice(None), ()), frames)
    assert any("Drift correction is off" in warning for warning in found.warnings)


def test_bleaching_alone_is_followed_smoothly():
    scene = Scene("texture", bleach=0.3)
    assert np.abs(calibrated(scene.record()).correction.frame_power - scene.power).max() < 0.04


def test_a_large_drift_is_followed():
    scene = Scene(side=96, drift_px=20)
    assert (
        np.abs(calibrated(scene.record()).correction.movement.path_px - scene.path_px).max() < 0.1
    )


def test_a_dark_frame_is_reported():
    frames = Scene("texture").record()
    frames[7] = 100
    found = calibrated(frames)
    assert "the first is frame 7" in found.warnings[0]
    assert np.isfinite(found.mean).all()


@pytest.mark.parametrize("kind", ["steady", "flickering", "centred", "stuck", "spike"])
def test_hot_pixels_are_found_and_repaired(kind):
    scene = Scene("texture")
    rates, rng = scene.rates(), np.random.default_rng(0)
    frames = scene.record(rates)
    if kind == "stuck":
        frames[:, *HOT] = 65535
    elif kind == "spike":
        frames[1, *HOT] += 30_000
    else:
        size = (scene.count, len(HOT[0]))
        faults = {"flickering": rng.exponential(1, size), "centred": rng.normal(size=size)}
        frames[:, *HOT] += 2000 * faults.get(kind, 1)
    found = calibrated(frames, offset=100)
    inside = (HOT[0][1:-1], HOT[1][1:-1])
    assert set(zip(*inside, strict=True)) <= set(map(tuple, found.correction.repair.pixels))
    assert set(map(tuple, found.correction.repair.pixels)) <= set(zip(*HOT, strict=True))
    assert found.gain == pytest.approx(2, rel=0.1)
    assert found.warnings == ()
    error = (found.read(frames, slice(None), ()) - 2 * rates)[:, *inside]
    assert np.mean(error**2 / found.noise_variance(found.mean, ())[inside]) < 1.5


@pytest.mark.parametrize("pixel_nm", [60, 100, 130, 200])
@pytest.mark.parametrize("photons", [10, 10_000])
def test_beads_are_not_hot_pixels(pixel_nm, photons):
    frames = Scene("beads", photons, count=40, pixel_nm=pixel_nm).record()
    assert len(calibrated(frames, model_for(pixel_nm)).correction.repair.pixels) == 0


@pytest.mark.parametrize(("side", "pixel_nm", "seed"), [(64, 95.8, 118), (81, 99.4, 154)])
def test_a_dim_beads_photon_noise_is_not_a_flickering_pixel(side, pixel_nm, seed):
    frames = Scene("beads", 10, 60, side, pixel_nm, seed=seed).record()
    assert len(calibrated(frames, model_for(pixel_nm)).correction.repair.pixels) == 0


def test_saturated_pixels_are_reported_and_distrusted():
    frames = np.minimum(Scene(photons=200).record(), 4095).astype(np.uint16)
    found = calibrated(frames)
    assert found.saturation == 4095
    assert found.gain == pytest.approx(2, rel=0.1)
    assert len(found.correction.repair.pixels) == 0
    assert ["saturated" in warning for warning in found.warnings] == [True]
    share = (frames == 4095).mean(axis=0)
    assert found.unreliable[share > 0.05].all() and not found.unreliable[share == 0].any()
    assert calibrated(frames, saturation=3000).saturated_fraction > found.saturated_fraction


def test_dim_integer_counts_are_not_saturated():
    frames = np.random.default_rng(0).poisson(0.05, (100, 64, 64)).astype(np.uint8)
    assert calibrated(frames).saturation is None


def test_a_late_nan_is_refused():
    frames = Scene(count=10).record()
    frames[8, 5, 5] = np.nan
    with pytest.raises(SpeckleError, match="Frame 8"):
        calibrated(frames)


def test_memory_does_not_grow_with_the_frame_count():
    frames, peaks = Scene(count=25).record(), []
    for count in (100, 400):
        tracemalloc.start()
        calibrated(Cycled(frames, count, 4))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]
