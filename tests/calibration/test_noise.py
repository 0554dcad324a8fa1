import json
from dataclasses import replace

import numpy as np
import pytest
from calibration.calibration_scenes import Scene, calibrated, model_for

from napari_speckle._base.errors import SpeckleError
from napari_speckle._calibration import KnownCalibration


def variance_ratio(calibration, expected):
    return calibration.noise_variance(calibration.mean, ()) / expected


@pytest.mark.parametrize(
    "scene",
    [
        Scene("lines", gain=0.5),
        Scene("texture", gain=30),
        Scene("flat"),
        Scene("beads", side=96),
        Scene("lines", photons=1),
        Scene("texture", photons=10_000),
        Scene("texture", offset=0),
        Scene("texture", side=24, count=300),
        Scene("texture", pixel_nm=50),
        Scene("texture", pixel_nm=140),
    ],
)
def test_gain_and_noise_variance(scene):
    rates = scene.rates()
    found = calibrated(scene.record(rates), model_for(scene.pixel_nm))
    assert found.gain == pytest.approx(scene.gain, rel=0.1)
    ratio = variance_ratio(found, scene.gain**2 * (rates.mean(axis=0) + scene.read_photons**2))
    np.testing.assert_allclose(np.percentile(ratio, [10, 90]), 1, atol=0.12)
    assert found.has_speckle
    assert found.warnings == ()
    assert len(found.correction.repair.pixels) == 0


def test_dim_light_tells_read_noise_from_offset():
    found = calibrated(Scene(photons=2, read_photons=2.5, count=400).record())
    assert found.read_noise == pytest.approx(5, rel=0.1)
    assert found.offset == pytest.approx(100, abs=2)


@pytest.mark.parametrize("known", [{"offset": 100}, {"read_noise": 12}])
def test_offset_or_read_noise_gives_the_other(known):
    found = calibrated(Scene(photons=20, read_photons=6).record(), **known)
    assert found.read_noise == pytest.approx(12, rel=0.05)
    assert found.offset == pytest.approx(100, abs=4)


def test_bright_frames_of_little_contrast_give_a_steady_gain():
    scene = Scene("flat", photons=3000, contrast=0.6, count=48, side=40)
    rates = scene.rates()
    gains = [calibrated(replace(scene, seed=seed).record(rates)).gain for seed in range(4)]
    assert gains == pytest.approx([2] * 4, rel=0.05)


def test_an_unusual_offset_is_still_found():
    found = calibrated(Scene("texture", offset=4000, count=40).record())
    assert (found.gain, found.offset) == (pytest.approx(2, rel=0.05), pytest.approx(4000, abs=20))


def test_dark_pixels_that_one_frame_hides_in_its_noise_are_repaired():
    frames = Scene("flat", photons=40, contrast=0.2, count=64, side=32, pixel_nm=70).record()
    dark = [[6, 20], [15, 8], [25, 24]]
    frames[:, *np.transpose(dark)] -= 25  # twice a frame's noise
    assert calibrated(frames, model_for(70)).correction.repair.pixels.tolist() == dark


@pytest.mark.parametrize("deviation", [0, 5])
def test_no_gain_is_claimed_without_photon_noise(deviation):
    rates = Scene().rates()
    found = calibrated(rates + np.random.default_rng(0).normal(0, deviation, rates.shape))
    assert (found.gain, found.offset, len(found.correction.repair.pixels), found.warnings) == (
        None,
        0,
        0,
        (),
    )
    assert found.read_noise == pytest.approx(deviation, abs=0.15)
    assert found.noise_variance(found.mean, ()).min() > 0


def test_a_border_of_zeros_is_not_part_of_the_camera():
    frames = Scene("texture").record()
    frames[..., :20] = 0
    found = calibrated(frames)
    assert found.gain == pytest.approx(2, rel=0.1)
    assert found.offset == pytest.approx(100, abs=15)


def test_very_coarse_pixels_ask_for_the_camera():
    scene = Scene("texture", pixel_nm=200)
    frames, model = scene.record(), model_for(200)
    found = calibrated(frames, model)
    assert 0.5 < np.median(variance_ratio(found, 2 * (frames.mean(axis=0) - 97))) < 2
    assert "too coarse" in found.warnings[0]
    assert calibrated(frames, model, gain=2, offset=100, read_noise=2.4).warnings == ()


@pytest.fixture(scope="module")
def faulty():
    frames = Scene(flicker=0.1, drift_px=2, count=48).record()
    frames[:, 20, 30] += 3000
    return frames, calibrated(frames)


@pytest.mark.parametrize("factor", [1e-9, 0.37, 1e9])
def test_scaling_the_stack_changes_nothing_else(faulty, factor):
    frames, plain = faulty
    scaled = calibrated(frames * factor)
    assert scaled.warnings == plain.warnings
    assert (
        scaled.correction.repair.pixels.tolist()
        == plain.correction.repair.pixels.tolist()
        == [[20, 30]]
    )
    np.testing.assert_allclose(
        scaled.correction.frame_power, plain.correction.frame_power, atol=1e-4
    )
    np.testing.assert_allclose(
        scaled.correction.movement.path_px, plain.correction.movement.path_px, atol=1e-4
    )
    np.testing.assert_allclose(scaled.mean / factor, plain.mean, atol=0.05)
    expected = plain.noise_variance(plain.mean, ()) * factor**2
    np.testing.assert_allclose(variance_ratio(scaled, expected), 1, atol=1e-3)


def test_camera_maps_are_flattened_and_set_each_pixels_noise():
    rng = np.random.default_rng(0)
    rates = Scene("texture", photons=20, count=400, side=32).rates()
    shape = rates.shape[1:]
    gain, offset, read = (
        rng.uniform(1.5, 2.5, shape),
        rng.normal(100, 9, shape),
        rng.gamma(4, 1, shape),
    )
    frames = gain * rng.poisson(rates) + offset + read * rng.normal(size=rates.shape)
    found = calibrated(frames, gain=gain, offset=offset, read_noise=read)
    error = found.read(frames, slice(None), ()) - gain.mean() * rates
    assert np.abs(error.mean(axis=0)).max() < 5
    ratio = 1 / variance_ratio(found, error.var(axis=0))
    assert ratio.mean() == pytest.approx(1, abs=0.02)
    assert ratio.std() < 1.2 * np.sqrt(2 / len(frames))  # no more than sampling explains
    assert abs(np.corrcoef(ratio.ravel(), gain.ravel())[0, 1]) < 0.1
    summary = json.loads(json.dumps(found.summary(), allow_nan=False))
    assert len(summary["given"]) == len(summary["per_pixel_maps"]) == 3
    assert calibrated(frames, gain=gain, offset=offset).read_noise == pytest.approx(4.5, rel=0.2)


def test_a_map_of_another_shape_is_refused():
    frames = Scene(count=4).record()[:, :40]
    with pytest.raises(SpeckleError, match=r"gain map has 64 × 40 .* frames have 40 × 64"):
        calibrated(frames, gain=np.ones((64, 40)))


@pytest.mark.parametrize(
    "known",
    [
        {"gain": 0},
        {"gain": np.ones(64)},
        {"gain": np.ones((1, 64))},
        {"gain": "2"},
        {"offset": np.nan},
        {"read_noise": -1},
        {"saturation": np.ones((4, 4))},
        {"speckle_grain_nm": -200},
        {"speckle_contrast": 0},
        {"haze_fraction": 1},
        {"noise_spectrum": 3.0},
        {"noise_spectrum": np.ones((4, 4)), "read_noise": 1},
    ],
)
def test_impossible_overrides_are_refused_by_name(known):
    with pytest.raises(SpeckleError, match=next(iter(known))):
        KnownCalibration(**known)


def test_overrides_survive_a_copy():
    known = replace(KnownCalibration(gain=np.full((1, 8, 8), 2), offset=np.uint16(7)), saturation=9)
    assert (known.gain.shape, known.offset, known.saturation) == ((8, 8), 7.0, 9.0)
