"""Measuring how the channels lie against each other, on spots whose places are known."""

from dataclasses import replace

import numpy as np
import pytest
from spot_scenes import (
    ERROR,
    PIXEL_NM,
    grid_places,
    in_red,
    recorded,
    spots,
    two_colours,
    worst_error_nm,
)

from napari_speckle import SpeckleError, Stack, measure_alignment


def scattered(count, side_nm, seed=0):
    return np.random.default_rng(seed).uniform(-0.5, 0.5, (count, 2)) @ [1, 1j] * side_nm


TWO_CAMERAS = {"shift_nm": 1500 - 900j, "magnification": 0.97, "rotation_deg": -3}


@pytest.mark.parametrize(
    ("count", "side_px", "pixel_nm", "error"),
    [(8, 64, 80, ERROR), (300, 96, 80, ERROR), (30, 64, 140, ERROR), (40, 270, 40, TWO_CAMERAS)],
    ids=["few", "crowded", "coarse pixels", "two cameras"],
)
def test_beads_give_the_error_and_how_sure_it_is(count, side_px, pixel_nm, error):
    places = scattered(count, 0.85 * side_px * pixel_nm)
    found = measure_alignment(two_colours(places, (side_px,) * 2, None, error, pixel_nm=pixel_nm))
    error_nm = worst_error_nm(found.channels[1], side_px * pixel_nm, error)
    assert error_nm < min(10, 3 * found.channels[1]["uncertainty_nm"])
    assert found.warnings == () and found.channels[1]["shift_z_nm"] is None


def test_the_residual_is_the_distance_that_is_left():
    places = grid_places(8, 96 * PIXEL_NM)
    stray_nm = 40 * np.exp(2j * np.pi * np.random.default_rng(0).random(64))
    beads = two_colours(places, (96, 96))
    beads.data[1] = two_colours(places + stray_nm, (96, 96)).data[1]
    found = measure_alignment(beads)
    assert found.residual_nm == pytest.approx(40, rel=0.15)
    assert f"still {found.residual_nm:.0f} nm apart" in found.warnings[0]


def test_hot_pixels_do_not_pull_the_shift_to_zero():
    beads = two_colours(grid_places(4, 64 * PIXEL_NM), (64, 64), photons=500)
    beads.data[:, *np.random.default_rng(0).integers(0, 64, (2, 40))] += 5000
    assert worst_error_nm(measure_alignment(beads).channels[1], 64 * PIXEL_NM) < 10


@pytest.mark.parametrize("shift_nm", [80, -230])
def test_a_z_stack_gives_the_shift_along_z(shift_nm):
    def through_focus(places, focus_nm, sigma_nm):
        spreads = 1 + ((150 * np.arange(-5, 6) - focus_nm) / (3 * sigma_nm)) ** 2
        return [spots(places, (48, 48), sigma_nm * np.sqrt(each), 1000 / each) for each in spreads]

    places = grid_places(3, 48 * PIXEL_NM)
    light = [through_focus(places, 0, 90), through_focus(in_red(places, **ERROR), shift_nm, 105)]
    beads = Stack(data=recorded(np.array(light)), axes="CZYX", pixel_nm=PIXEL_NM, z_step_nm=150)
    found = measure_alignment(beads).channels[1]
    assert found["shift_z_nm"] == pytest.approx(shift_nm, abs=10)
    assert worst_error_nm(found, 48 * PIXEL_NM) < 10


@pytest.mark.parametrize("count", [30, 300])
def test_channels_that_show_other_things_are_refused(count):
    beads = two_colours(scattered(count, 64 * PIXEL_NM), (64, 64))
    other = two_colours(scattered(count, 64 * PIXEL_NM, seed=1), (64, 64))
    for red in (other.data[1], beads.data[1, :, ::-1]):
        with pytest.raises(SpeckleError, match="does not show the same things"):
            measure_alignment(replace(beads, data=np.array([beads.data[0], red])))


def test_what_cannot_be_measured_is_named():
    beads = two_colours(grid_places(3, 48 * PIXEL_NM), (48, 48))
    pattern = np.random.default_rng(0).integers(0, 30, (48, 48))  # the camera's, in both channels
    for stack, cause in (
        (replace(beads, data=recorded(np.zeros((2, 48, 48))) + pattern), "nothing but noise"),
        (two_colours(np.array([0, 900j]), (48, 48)), "only 2 bright features"),
        (replace(beads, axes="TYX"), "has only one"),
        (replace(beads, pixel_nm=None), "pixel size"),
    ):
        with pytest.raises(SpeckleError, match=cause):
            measure_alignment(stack)
