"""The living cell, replayed patterns, and the samples to measure."""

import numpy as np
import pytest
from scipy import ndimage

from napari_speckle import Faults, Microscope, Optics, SpeckleError, read_stack, simulate
from napari_speckle._cli import main
from napari_speckle._simulation import examples
from napari_speckle._simulation.samples import living
from napari_speckle._simulation.samples.drawing import Canvas

SMALL = {"optics": Optics(na=1.49, emission_nm=520), "pixel_nm": 80, "shape": (24, 24)}


def canvas(side):
    return Canvas((side, side), ((0, 0), (0, 0)), (4, 4), (40, 40))


def test_each_frame_shows_the_truth_of_its_moment():
    still_light = {"snr_db": np.inf, "periodic": True, "faults": Faults(speckle_contrast=0)}
    film = simulate("living", frames=5, time_step_s=1, **SMALL, **still_light)
    np.testing.assert_array_equal(film.truth, film.truth_at(2))
    assert np.abs(film.frames[4] - film.frames[0]).max() > 10
    for frame in (0, 4):
        truth = film.truth_at(frame)
        still = simulate(truth, frames=1, photons=float(truth.mean()), **SMALL, **still_light)
        np.testing.assert_allclose(film.frames[frame], still.frames[0], rtol=1e-4)
    with pytest.raises(SpeckleError, match="frame"):
        film.truth_at(5)


def test_vesicles_travel_and_fibres_sway_at_their_stated_pace():
    vesicle = living.travelling_vesicles(canvas(64), np.random.default_rng(2))  # there is one
    places_nm = 40 * np.array([ndimage.center_of_mass(vesicle(t)) for t in (-0.2, 0, 0.2)])
    first, second = np.diff(places_nm, axis=0) / 0.2
    np.testing.assert_allclose(first, second, atol=5)
    assert 100 < np.linalg.norm(first) < 500
    fibres = living.swaying_fibres(canvas(128), np.random.default_rng(0))
    alike = [np.corrcoef(fibres(0).ravel(), fibres(t).ravel())[0, 1] for t in (0.05, 3)]
    assert alike[0] > 0.99
    assert 0.2 < alike[1] < 0.7


def test_dots_are_born_whole_and_live_for_seconds():
    dots = living.transient_dots(canvas(28), np.random.default_rng(0))  # there is one
    light = np.array([dots(t).sum() for t in np.arange(0, 20, 0.1)])
    assert np.unique(light.round(3)).size == 2
    assert 1 <= 0.1 * np.diff(np.flatnonzero(np.diff(light > 0))).mean() <= 4


@pytest.mark.parametrize("microscope", [None, Microscope(out_of_focus_light=1)])
def test_a_modulator_replays_its_patterns(microscope):
    faults = Faults(replayed_patterns=3)
    made = simulate(frames=50, faults=faults, microscope=microscope, snr_db=np.inf, **SMALL)
    np.testing.assert_allclose(made.frames[3:], made.frames[:-3], atol=0.01)
    assert np.abs(np.diff(made.frames[:3], axis=0)).mean(axis=(1, 2)).min() > 5


def test_the_red_channel_has_the_stated_error():
    centre = np.full((1, 2), examples.FIELD_NM / 2)
    middle, right = examples.seen_in_red(centre + np.array([[0, 0], [0, 1000]]))
    assert np.linalg.norm(middle - centre) == pytest.approx(124)
    assert np.linalg.norm(right - middle) == pytest.approx(1005)
    assert np.degrees(np.arctan2(*(right - middle))) == pytest.approx(0.3)
    green, red = examples.two_colours(centre, 0, frames=2)
    apart_px = np.subtract(*(ndimage.center_of_mass(x.truth) for x in (red, green)))
    np.testing.assert_allclose(apart_px * examples.PIXEL_NM / 2, (74.4, 99.2), atol=1)


def test_the_command_saves_a_film_s_step_and_every_truth(tmp_path):
    stack, truth = str(tmp_path / "a.tif"), str(tmp_path / "b.tif")
    small = ["--sample", "living", "--shape", "16", "16", "--frames", "3"]
    assert main(["simulate", "-o", stack, "--truth", truth, *small]) == 0
    assert read_stack(stack).time_step_s == read_stack(truth).time_step_s == 0.01
    assert read_stack(truth).shape == (3, 32, 32)
