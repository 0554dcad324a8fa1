"""Jitter, deformation and vesicles, against simulated movement that is known."""

from dataclasses import replace

import numpy as np
import pytest
from calibration.calibration_scenes import Scene, blurred, calibrated, model_for
from scipy import fft, ndimage

from napari_speckle._calibration.correction import RunningMoments
from napari_speckle._calibration.motion.lucas_kanade import LucasKanade
from napari_speckle._calibration.motion.movement import Deformation, Movement, Shifter

ALIVE = Scene(count=48, jitter_px=0.5, deformation_px=2)
INNER = np.s_[..., 6:-6, 6:-6]


@pytest.fixture(scope="module")
def alive():
    frames = ALIVE.record()
    return frames, calibrated(frames)


def test_adjoints_give_the_right_hand_sides_that_filtering_each_frame_does(alive):
    frames = alive[0][:50, 3:, :-7].astype(np.float32)
    seen = np.ones(frames.shape[1:], bool)
    seen[:5, :9] = False
    lucas_kanade = LucasKanade(frames.mean(axis=0), frames[:12:2], seen, 1.25, 27)
    each = np.array([lucas_kanade.right_hand_side(frame).reshape(2, -1) for frame in frames])
    assert len(frames) > each[0].size  # or it would filter them too
    by_adjoints = list(lucas_kanade.right_hand_sides(frames, len(frames)))
    np.testing.assert_allclose(by_adjoints, each, atol=1e-3 * each.std())


def moved_by(shift_px, cutoff_per_px=0.5, deformation=None):
    return Movement(np.array([shift_px]), np.zeros((1, 2)), Shifter(cutoff_per_px), deformation)


@pytest.mark.parametrize("cutoff", [0.2, 0.42, 0.5])
def test_a_shift_is_band_limited_and_keeps_noise_white(cutoff):
    noise = np.random.default_rng(0).normal(size=(256, 256)).astype(np.float32)
    image, inner, movement = (
        blurred(noise, cutoff),
        np.s_[24:-24, 24:-24],
        moved_by([0.5, -2.3], cutoff),
    )
    exact = fft.ifft2(ndimage.fourier_shift(fft.fft2(image), (-0.5, 2.3))).real
    assert (movement.undo_whole(0, image) - exact)[inner].std() < 3e-3 * image.std()
    for taps in movement.shifter.taps(np.linspace(-0.5, 0.5, 11)):
        covariance = np.correlate(taps, taps, "full")[len(taps) - 1 :]
        np.testing.assert_allclose(covariance, np.arange(len(taps)) == 0, atol=0.005)


def test_a_warp_gives_the_values_at_the_displaced_points():
    rng, places = np.random.default_rng(0), np.arange(96)
    fields = np.zeros((1, 2, 6, 6))
    fields[0, 0], fields[0, 1] = rng.normal(size=(6, 6)), rng.normal(size=6)
    movement = moved_by([1.2, -0.7], 0.3, Deformation(np.ones((1, 1)), fields, 16))
    y, x = (movement.displacement_px(0, axis, places, places) for axis in (0, 1))

    def waves(y, x):
        return np.cos(1.5 * y + 0.4 * x) + np.sin(1.7 * x - 0.2 * y)

    found = movement.undo_whole(0, waves(places[:, None], places))
    assert np.abs(found - waves(places[:, None] + y, places + x))[16:-16, 16:-16].max() < 0.01
    assert movement.undo_whole(0, rng.normal(size=(96, 96))).var() == pytest.approx(1, abs=0.05)


def test_the_running_moments_do_not_depend_on_the_chunks():
    frames = np.random.default_rng(0).normal(1e4, 3, (17, 2, 8, 8)).astype(np.float32)
    running = RunningMoments(frames.shape)
    for chunk in np.split(frames.copy(), [1, 2, 11]):
        running.add(chunk)
    moments, exact = running.moments(), frames.astype(float)
    np.testing.assert_allclose(moments.variance, exact.var(axis=0, ddof=1), 1e-4)
    np.testing.assert_allclose(
        moments.step_variance, np.mean(np.diff(exact, axis=0) ** 2, 0) / 2, 1e-4
    )
    np.testing.assert_allclose(moments.depth, exact.mean(axis=0) - exact.min(axis=0), 1e-4)
    np.testing.assert_allclose(moments.height, exact.max(axis=0) - exact.mean(axis=0), 1e-4)
    np.testing.assert_allclose(moments.run_means[1], exact[5:9].mean(axis=(0, 1)), 1e-6)


def test_jitter_and_deformation_are_found_and_reported(alive):
    _, found = alive
    before, after = ALIVE.displacement_errors_px(found)
    assert before > 0.6 and after < 0.1
    summary = found.summary()
    assert summary["jitter_rms_nm"] == pytest.approx(100 * 2**0.5 * ALIVE.path_px.std(), rel=0.1)
    assert summary["deformation_range_nm"] == pytest.approx(200, rel=0.15)
    assert summary["fast_movement_fraction"] == 0
    (warning,) = found.warnings
    assert "shook" in warning and "changed shape" in warning


def test_the_sample_has_its_shape_at_the_middle_of_the_recording():
    # Under faint speckle the mean is the sample. It deforms ever faster, so its mean shape differs.
    scene = replace(ALIVE, jitter_px=0, contrast=0.2, count=96)
    found = calibrated(scene.record(), offset=100)
    middle = 2 * replace(scene, deformation_px=0, contrast=0, count=2).rates()[0]
    assert (found.mean - middle)[INNER].std() < 0.03 * middle.std()


def test_a_region_of_a_moving_volume_is_a_crop_of_the_whole(alive):
    frames, flat = alive
    volumes = np.stack([frames, frames], axis=1)
    found = calibrated(volumes)
    np.testing.assert_allclose(
        found.correction.movement.path_px, flat.correction.movement.path_px, atol=0.05
    )
    assert found.correction.movement.deformation is not None
    whole, noise = found.read(volumes, slice(None), ()), found.noise_variance(found.mean, ())
    np.testing.assert_allclose(found.mean, whole.mean(axis=0), atol=0.01)
    for region in (np.s_[1:2, 0:9, 50:64], np.s_[0:2, 30:31, 7:40]):
        part = found.read(volumes, slice(40, 43), region)
        np.testing.assert_allclose(part, whole[40:43, *region], atol=0.01)
        np.testing.assert_array_equal(
            found.noise_variance(found.mean[region], region), noise[region]
        )


def test_movement_is_named_but_left_if_its_correction_is_off(alive):
    frames, _ = alive
    found = calibrated(frames, offset=0, correct_drift=False, correct_power=False)
    np.testing.assert_array_equal(found.read(frames, slice(None), ()), frames)
    assert found.summary()["jitter_rms_nm"] == 0
    assert "shook" in found.warnings[0] and "correction is off" in found.warnings[0]


@pytest.mark.parametrize("pixel_nm", [60, 100, 140])
def test_the_noise_of_resampled_frames_is_known(pixel_nm):
    scene = Scene(count=40, side=48, pixel_nm=pixel_nm, jitter_px=0.5)
    frames = scene.record()
    found = calibrated(frames, model_for(pixel_nm), gain=2, offset=100, read_noise=2.4)
    # A frame that is placed a little wrongly is blurred, which is not noise.
    truly = replace(found.correction.movement, drift_px=scene.path_px, jitter_px=0 * scene.path_px)
    corrected = replace(found.correction, movement=truly).read(frames, slice(None), ())
    error = corrected - 2 * replace(scene, jitter_px=0).rates()
    ratio = (error.var(axis=0) / found.noise_variance(found.mean, ()))[INNER]
    assert np.median(ratio) == pytest.approx(1, abs=0.1 if pixel_nm <= 100 else 0.2)


@pytest.mark.parametrize(
    "path",
    [np.outer(np.arange(48) >= 19, [3, -4.3]), np.outer(np.sin(np.arange(48) / 4), [5, 3])],
    ids=["jump", "sway"],
)
def test_a_sample_that_dwells_in_two_places_is_joined(path):
    class Moving(Scene):
        path_px = path - path.mean(axis=0)

    found = calibrated(Moving(count=48).record())
    assert np.abs(found.correction.movement.path_px - Moving.path_px).max() < 0.1
    assert not found.is_scan


def test_a_repeating_sample_is_not_moved_by_a_period():
    scene = Scene(count=24, side=32, jitter_px=0.7)
    frames = scene.record(np.tile(scene.rates(), (1, 3, 3)))
    assert np.abs(calibrated(frames).correction.movement.path_px).max() < 3


def test_a_drifting_focus_and_a_fading_background_are_no_movement():
    scene = Scene(count=48)
    rates = [
        ndimage.gaussian_filter(rate, time) + 200 - 100 * time
        for rate, time in zip(scene.rates(), np.linspace(0, 1, 48), strict=True)
    ]
    found = calibrated(scene.record(np.array(rates)))
    assert found.correction.movement.is_still and not found.fast_motion.any()


def test_a_vesicles_track_is_marked_and_nothing_is_moved():
    found = calibrated(Scene("texture", count=200, side=48, vesicle_speed_px=0.3).record())
    assert np.mean(found.fast_motion[24] > 1) > 0.8 and found.unreliable[24].mean() > 0.8
    assert not found.fast_motion[:16].any() and not found.fast_motion[33:].any()
    assert found.correction.movement.is_still and not found.is_scan
    assert "`window_frames=100`" in found.warnings[-1]


def test_a_vesicle_that_flashes_past_is_marked():
    found = calibrated(Scene(side=48, vesicle_speed_px=6).record())
    assert np.mean(found.fast_motion[24, ::6] > 1) >= 0.5
    assert not found.fast_motion[:16].any() and not found.fast_motion[33:].any()


@pytest.mark.parametrize("camera", ["plain", "emccd"])
@pytest.mark.parametrize("photons", [0.05, 1000])
def test_the_brightest_grains_and_single_photons_are_no_flashes(camera, photons):
    scene = Scene("beads", photons, count=60, camera=camera, read_photons=0.1)
    assert not calibrated(scene.record()).fast_motion.any()


def test_a_deformation_of_several_pixels_is_followed():
    scene = Scene("texture", count=72, deformation_px=5, seed=1)
    before, after = scene.displacement_errors_px(calibrated(scene.record()))
    assert after < before / 5


def test_a_deformation_too_large_to_follow_is_not_blamed_on_the_diffuser():
    (warning,) = calibrated(Scene("beads", count=72, deformation_px=8, seed=2).record()).warnings
    assert "could not be followed" in warning and "`window_frames=36`" in warning


def test_a_jitter_that_leaves_the_mean_no_detail_is_found():
    scene = Scene("beads", count=40, jitter_px=3, seed=1)
    assert scene.displacement_errors_px(calibrated(scene.record()))[1] < 0.1


def test_a_grid_that_hops_over_a_flat_sample_is_no_jitter():
    frames = Scene("flat", count=49, grid_px=14, angle=0.3).record()
    found = calibrated(np.random.default_rng(0).permutation(frames))
    assert not found.is_scan and found.correction.movement.is_still
