"""The live image and its figures, against the simulated truth."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from napari_speckle import (
    Camera,
    Faults,
    KnownCalibration,
    LiveReconstruction,
    Microscope,
    Optics,
    Settings,
    SpeckleError,
    simulate,
)

OPTICS = Optics(na=1.49, emission_nm=520)
SETTINGS = Settings(optics=OPTICS, pixel_nm=65)


def simulated(sample="filaments", frames=32, **options):
    options = {"optics": OPTICS, "pixel_nm": 65, "shape": (48, 48)} | options
    return simulate(sample, frames=frames, **options)


@cache
def sound():
    return simulated(frames=160)


def fed(frames, settings=SETTINGS, **options):
    live, buffer = LiveReconstruction(settings, **options), np.empty_like(frames[0])
    for frame in frames:
        buffer[...] = frame  # as a camera reuses its own
        live.add(buffer)
    return live


def codes(state):
    return {warning.code for warning in state.warnings}


def correlation(image, truth):
    return np.corrcoef(image[10:-10, 10:-10].ravel(), truth[10:-10, 10:-10].ravel())[0, 1]


def correlation_at(period_nm, state, truth):
    """With the truth, in the ring of frequencies just below that of this period."""
    window = np.outer(*map(np.hanning, truth.shape))
    a, b = (np.fft.fft2(window * (image - image.mean())) for image in (state.image, truth))
    y, x = (np.fft.fftfreq(n, state.pixel_nm) * period_nm for n in truth.shape)
    ring = np.abs(np.hypot(y[:, None], x) - 0.92) < 0.05
    return np.vdot(a[ring], b[ring]).real / np.linalg.norm(a[ring]) / np.linalg.norm(b[ring])


def test_the_image_improves_with_the_frames_and_says_when_they_are_enough():
    frames, truth = sound().frames, sound().truth
    live, states = LiveReconstruction(SETTINGS), {}
    for count, frame in enumerate(frames, start=1):
        live.add(frame)
        if count in (5, 24, 160):
            states[count] = live.refresh()
    first, early, late = states.values()
    assert str(first) == "5 frames, wide field" and first.image.shape == truth.shape
    scores = [correlation(state.image, truth) for state in states.values()]
    assert scores[0] + 0.08 < scores[1] < scores[2] - 0.03
    assert (early.has_enough_frames, late.has_enough_frames) == (False, True)
    assert late.resolution_nm <= early.resolution_nm < late.diffraction_limit_nm / 1.2
    assert correlation_at(late.resolution_nm, late, truth) > 0.5
    assert late.warnings == () and np.hypot(*late.drift_nm) < 5
    assert late.image.mean() == pytest.approx(2 * truth.mean(), rel=0.05)  # counts


def test_in_a_dim_cell_the_resolution_grows_with_the_frames_and_holds_against_the_truth():
    scene = simulated("cell", 80, photons=10, shape=(64, 64))
    live = fed(scene.frames[:24])
    early = live.refresh()
    for frame in scene.frames[24:]:
        live.add(frame)
    late = live.refresh()
    assert late.resolution_nm < 0.95 * early.resolution_nm
    assert all(correlation_at(x.resolution_nm, x, scene.truth) > 0.5 for x in (early, late))
    assert not late.has_enough_frames and late.warnings == ()


def test_the_contrast_is_that_of_the_noise_free_frames():
    clean = simulated(snr_db=np.inf).frames
    true = np.sqrt(clean.var(axis=0, ddof=1).mean() / np.mean(clean.mean(axis=0) ** 2))
    state = fed(simulated(photons=10, faults=Faults(flicker=0.3)).frames).refresh()
    assert state.speckle_contrast == pytest.approx(true, rel=0.15)


def test_drift_is_measured_and_undone_with_flicker_and_hot_pixels():
    faults = Faults(drift_px=6, flicker=0.2, bleaching=0.4, hot_pixels=6)
    optics = Optics(na=0.8, emission_nm=610)
    scene = simulated(frames=64, faults=faults, optics=optics, pixel_nm=150, shape=(64, 64))
    state = fed(scene.frames, Settings(optics=optics, pixel_nm=150)).refresh()
    true_px = 6 * np.array([0.6, 0.8])
    assert np.divide(state.drift_nm, 150) == pytest.approx(true_px, abs=0.25)
    # The image lies where the first 16 frames do, and the truth where all of them do.
    truth = ndimage.shift(scene.truth, -2 * true_px * (31.5 - 7.5) / 63, mode="nearest")
    assert correlation(state.image, truth) > 0.75 and codes(state) == set()


def test_a_cosmic_ray_leaves_no_trace():
    struck = sound().frames[:32].copy()
    struck[5, 12, 30], struck[25, 20:22, 20] = 30_000, 60_000
    assert correlation(fed(struck).refresh().image, fed(sound().frames[:32]).refresh().image) > 0.98


def test_a_jump_of_the_stage_is_followed():
    frames = np.concatenate([sound().frames[:30, :40, 5:45], sound().frames[30:50, 7:47, :40]])
    assert np.divide(fed(frames).refresh().drift_nm, 65) == pytest.approx([-7, 5], abs=0.2)
    state = fed(frames, window_frames=32).refresh()
    assert correlation(state.image, sound().truth[14:94, :80]) > 0.6  # where the stage is now


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"microscope": Microscope(defocus_nm=450)}, "out-of-focus"),
        ({"faults": Faults(speckle_contrast=0, flicker=0.1)}, "no-speckle"),
        ({"photons": 0.7}, "few-photons"),
        ({"photons": 9000}, "saturation"),
        ({"faults": Faults(replayed_patterns=18)}, "looped-patterns"),
    ],
)
def test_what_is_wrong_is_named(options, code):
    state = fed(simulated(**options).frames).refresh()
    assert code in codes(state)
    assert state.resolution_nm is None or code in ("saturation", "looped-patterns")


def test_an_even_pool_shows_no_detail_that_only_the_camera_has():
    camera = Camera(gain_spread=0.02, offset_spread_counts=3, read_noise_spread=0.3)
    state = fed(simulated(np.ones((96, 96)), 48, camera=camera).frames).refresh()
    assert state.resolution_nm is None and state.image.std() < 0.1 * state.image.mean()


def test_channels_in_turn_are_named_and_claim_nothing():
    frames = sound().frames[:32].copy()
    frames[1::2] = frames[1::2, ::-1]
    state = fed(frames).refresh()
    assert "axes-assumed" in codes(state) and state.resolution_nm is None


def test_a_window_forgets_and_a_closed_shutter_spoils_nothing():
    frames, truth = sound().frames, sound().truth
    dark = np.random.default_rng(0).normal(100, 3, (20, 48, 48)).astype(frames.dtype)
    state = fed(np.concatenate([dark, frames[:50], dark])).refresh()
    assert codes(state) == {"dark-frames"} and correlation(state.image, truth) > 0.7
    assert (state.frames_added, state.frames_used) == (90, 50)
    state = fed(np.concatenate([0 * dark[:3], frames[:20]])).refresh()
    assert state.frames_used == 20 and correlation(state.image, truth) > 0.7
    live = fed(np.concatenate([frames[:24].swapaxes(1, 2), frames[24:110]]), window_frames=40)
    state = live.refresh()
    assert 35 <= state.frames_used <= 40 and correlation(state.image, truth) > 0.7


def test_memory_does_not_grow_with_the_frames():
    live, held = fed(sound().frames[:16, :24, :24]), []
    tracemalloc.start()
    for frames in np.split(sound().frames[:, :24, :24], [80]):
        for frame in frames:
            live.add(frame)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 20 * 24 * 24 * 4


def test_the_region_the_pixels_and_the_cameras_maps_are_those_of_the_settings():
    maps = KnownCalibration(offset=np.full((48, 48), 100.0), gain=np.full((48, 48), 2.0))
    settings = Settings(
        optics=OPTICS, pixel_nm=65, upsample=3, region=(4, 44, 8, 40), calibration=maps
    )
    state = fed(sound().frames[:40], settings).refresh()
    assert (state.image.shape, state.widefield.shape) == ((120, 96), (40, 32))
    assert (state.pixel_nm, state.origin_nm) == (65 / 3, (260, 520))
    truth = ndimage.zoom(sound().truth[8:88, 16:80], 1.5, grid_mode=True, mode="reflect")
    assert correlation(state.image, truth) > 0.7


def test_mistakes_are_named_and_cost_no_frame():
    with pytest.raises(SpeckleError, match="pixel"):
        LiveReconstruction(Settings(optics=OPTICS))
    with pytest.raises(SpeckleError, match="window"):
        LiveReconstruction(SETTINGS, window_frames=3)
    with pytest.raises(SpeckleError, match="no frame"):
        LiveReconstruction(SETTINGS).refresh()
    live = fed(np.full((17, 20, 20), 100))
    for frame, cause in (
        (np.ones((2, 20, 20)), "one by one"),
        (np.ones((20, 21)), "start afresh"),
        (np.full((20, 20), np.nan), "NaN"),
    ):
        with pytest.raises(SpeckleError, match=cause):
            live.add(frame)
    state = live.refresh()
    assert state.frames_added == 17 and "all the same" in state.warnings[0]
