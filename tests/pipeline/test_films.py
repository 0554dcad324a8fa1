"""Films: what moves keeps its moment, what stays gains frames, and the window suits both."""

from functools import cache

import numpy as np
import pytest
from film_scenes import (
    BORN,
    EVENT_FRAME,
    FIBRE_Y_NM,
    GONE,
    IMAGES,
    OPTICS,
    PIXEL_NM,
    STILL,
    WINDOW,
    light_at,
    points_nm,
    recorded,
    vesicle_at,
)
from scoring import KEPT

from napari_speckle import Optics, Settings, SpeckleError, Stack, reconstruct
from napari_speckle._base import finish
from napari_speckle._pipeline.film.joining import WindowBuffer
from napari_speckle._pipeline.film.order import waves
from napari_speckle._pipeline.report.text import summary
from napari_speckle._pipeline.rerun import LastRun
from napari_speckle._pipeline.run import planning_steps, reconstruction_steps
from napari_speckle._workflows.check import check_steps

FAST = {"method": "variance", "regularisation": 1, "calibration": KEPT}
EVENT = EVENT_FRAME // WINDOW  # the first image after it


def chosen(**options):
    usual = {"optics": OPTICS, "pixel_nm": PIXEL_NM, "window_frames": WINDOW}
    return Settings(**usual | options)


def planned(frames, **options):
    return finish(planning_steps(frames, chosen(**options)))


@cache
def film():
    """With the default settings: the result, and the last part of it that could be kept."""
    steps, finished = reconstruction_steps(recorded(), chosen(time_step_s=0.01), workers=1), []
    try:
        while True:
            if (latest := next(steps).finished) and not finished:
                finished = [latest(), latest]
    except StopIteration as end:
        return end.value, *finished


def test_a_dot_neither_appears_before_its_birth_nor_lingers():
    image = film()[0].image
    full = np.mean([light_at(image, place) for place in STILL])
    born, gone = light_at(image, BORN) / full, light_at(image, GONE) / full
    assert np.abs(born[:EVENT]).max() < 0.05 and born[EVENT:].min() > 0.8
    assert np.abs(gone[EVENT:]).max() < 0.05 and gone[EVENT - 1] > 0.8 * gone[0]


def test_a_travelling_vesicle_is_in_its_place_and_leaves_no_trail():
    for number, image in enumerate(film()[0].image):
        offsets = points_nm() - vesicle_at(number * WINDOW + (WINDOW - 1) / 2)
        light = (image - np.median(image)) * (np.abs(offsets) < 400)
        assert abs(np.average(offsets, weights=light.clip(0))) < 40
        assert light[np.abs(offsets) < 150].sum() > 0.85 * light.sum()


def test_what_is_still_does_not_flicker():
    """One window's speckle leaves a dot uncertain by 1/√30, which is 18 %."""
    image = film()[0].image
    fibre = image[:, np.abs(points_nm().imag - FIBRE_Y_NM) < 200].mean(axis=1)
    for light in (fibre, *(light_at(image, place) for place in STILL)):
        assert light.std() < 0.05 * light.mean()
    assert np.ptp(image.mean(axis=(1, 2))) < 0.05 * image.mean()


def test_the_report_says_how_many_frames_an_image_draws_on():
    report = film()[0].report
    first, middle = report["images"][0], report["images"][IMAGES // 2]
    assert report["warnings"] == [] and report["film"]["joined"]
    assert WINDOW < first["joined_frames"] <= 4 * WINDOW < middle["joined_frames"] <= 7 * WINDOW
    assert middle["joined_duration_s"] == pytest.approx(0.01 * middle["joined_frames"])
    assert f"from about {middle['joined_frames']} frames" in summary(report)[IMAGES // 2]
    assert "not independent" in report["methods_paragraph"]
    assert len({image["regularisation"] for image in report["images"]}) == 1
    assert "offset_counts" not in middle["calibration"]["given"]


def test_a_film_that_is_stopped_keeps_its_finished_images():
    whole, start, asked_late = film()
    count = len(start.image)
    assert 2 <= count < IMAGES and start.settings.last_frame == count * WINDOW - 1
    np.testing.assert_array_equal(start.image, whole.image[:count])
    assert len(start.report["images"]) == len(start.widefield) == count
    assert f"after {count} of the film's {IMAGES}" in start.report["warnings"][0]
    np.testing.assert_array_equal(asked_late().image, whole.image)


def test_independent_windows_know_nothing_of_each_other(small_tuning_patch):
    frames = recorded()[: 2 * WINDOW, :16, :16]
    both = reconstruct(frames, chosen(join_windows=False, **FAST), workers=1)
    alone = reconstruct(frames[WINDOW:], chosen(**FAST), workers=1)
    np.testing.assert_allclose(
        both.image[1] / both.image[1].sum(), alone.image / alone.image.sum(), 1e-4
    )
    assert not both.report["film"]["joined"] and "joined_frames" not in both.report["images"][0]


def test_bleaching_is_kept_or_undone():
    frames, options = recorded(bleaching=0.5, speed_nm=0), {"method": "deconvolution"}
    kept = reconstruct(frames, chosen(**options), workers=1)
    undone = reconstruct(frames, chosen(correct_bleaching=True, **options), workers=1)
    left = 0.5 ** (np.arange(IMAGES) * WINDOW / (len(frames) - 1))
    shares = [image["bleaching_share"] for image in undone.report["images"]]
    np.testing.assert_allclose(shares, left, rtol=0.06)
    for name in ("image", "widefield"):
        ratio = getattr(kept, name).sum(axis=(1, 2)) / getattr(undone, name).sum(axis=(1, 2))
        np.testing.assert_allclose(ratio, shares, rtol=1e-4)
    assert "Bleaching was undone" in undone.report["methods_paragraph"]
    assert "Bleaching" not in kept.report["methods_paragraph"]


def test_a_blank_start_and_another_sharpness_leave_a_film_whole(small_tuning_patch):
    frames, last_run = recorded()[: 4 * WINDOW, 11:, :21].copy(), LastRun()
    frames[:WINDOW] = np.random.default_rng(0).normal(100, 3, frames[:WINDOW].shape)
    for sharpness in (0, 1):
        settings = chosen(sharpness=sharpness, **FAST)
        result = finish(reconstruction_steps(frames, settings, workers=1, last_run=last_run))
        blank, *rest = result.report["images"]
        assert "no-speckle" in blank["warning_codes"] and "joined_frames" not in blank
        assert all(WINDOW < image["joined_frames"] <= 3 * WINDOW for image in rest)
    assert all("continued_from" in image for image in rest)


@pytest.mark.parametrize(
    ("frames", "lengths", "reason"),
    [
        ({"speed_nm": 0, "lives": False}, (50, 50), "the sample is slow"),
        ({"speed_nm": 12}, (20, 40), "nm a frame"),
        ({"speed_nm": 0, "lives": False, "photons": 2}, (55, 100), "the light needs"),
        ({"period": 36}, (36, 36), "36 patterns are replayed"),
    ],
)
def test_the_window_follows_the_light_the_movement_and_the_patterns(frames, lengths, reason):
    plan = planned(recorded(**frames), film=True, window_frames=None)
    assert lengths[0] <= plan.settings.window_frames <= lengths[1]
    assert reason in plan.film.reason and plan.film.period_frames == frames.get("period")


def test_a_recording_too_short_for_a_film_is_refused_with_the_remedy():
    with pytest.raises(SpeckleError, match=r"only 30 frames.* leave out `film`"):
        planned(recorded()[:30], film=True, window_frames=None)


def test_the_check_counts_a_films_frames_and_passes_a_clean_one():
    stack = Stack(data=recorded(), axes="TYX")
    check = finish(check_steps(stack, chosen(window_frames=25)))
    assert {finding.level for finding in check.findings} == {"good"}
    assert "The 240 frames make a film of 9 images, of 25 frames each" in check.findings[0].text
    for options in ({"window_frames": 12}, {"window_frames": 25, "join_windows": False}):
        film_verdict = finish(check_steps(stack, chosen(**options))).findings[0]
        assert (film_verdict.level, film_verdict.code) == ("advice", "few-frames")


def test_time_points_of_few_frames_are_a_film_and_show_their_period():
    frames = recorded(period=WINDOW).reshape(IMAGES, WINDOW, 32, 32)
    options = {"window_frames": None, "frame_axis": "Q"}
    plan = planned(Stack(data=frames, axes="TQYX"), **options)
    assert plan.joins_windows and plan.film.period_frames == WINDOW
    long = Stack(data=np.tile(frames[:2], (1, 6, 1, 1)), axes="TQYX")
    assert not planned(long, **options).joins_windows


@pytest.mark.parametrize("step", [10, 30, 45])
def test_neighbours_share_no_frame_and_few_wait_however_long_the_film(step):
    data = np.broadcast_to(recorded()[:, None, :8, :8], (2, 240, 2, 8, 8))
    data = np.concatenate([data] * 8, axis=1)
    optics = (OPTICS, Optics(na=1.1, emission_nm=600))
    stack = Stack(data=data, axes="PTCYX")
    plan = planned(stack, window_step=step, optics=optics, frame_axis="T")
    series, buffer, done, most = plan.series, WindowBuffer(plan), [], 0
    for index in (index for wave in waves(plan) for index in wave):
        near = [index, *(each for side in series.neighbours(index) for each in side)]
        starts = sorted(series.stacks[each].fixed[1] for each in near)
        assert np.diff(starts).min() >= WINDOW and len({each[::2] for each in near}) == 1
        buffer.add(index, "a window")
        done += [index for index, _ in buffer.ready()]
        most = max(most, sum(map(bool, buffer._windows.values())))
    assert sorted(done) == plan.indices and most <= 2 * (6 * series.lag + 1)
