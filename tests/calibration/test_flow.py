"""Optical flow and the period of replayed patterns, against known values."""

import numpy as np
import pytest
from film_scenes import OPTICS, PIXEL_NM, STILL, WINDOW, recorded, vesicle_at
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from napari_speckle import KnownCalibration
from napari_speckle._base import finish
from napari_speckle._calibration import calibrate
from napari_speckle._calibration.light.replay import replay_period
from napari_speckle._calibration.motion.flow import displaced, refine_flow, structure_of
from napari_speckle._optics.imaging import imaging_model


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.complex_numbers(max_magnitude=2), st.complex_numbers(max_magnitude=2))
def test_two_spots_each_get_their_own_velocity(first, second):
    points, places = np.arange(40) + 1j * np.arange(24)[:, None], np.array([10 + 12j, 28 + 12j])

    def image(time):
        moved = places + time * np.array([first, second])
        light = np.exp(-(np.abs(points[..., None] - moved) ** 2) / 4.5).sum(axis=-1)
        return structure_of(light + 0.1, 1.5)

    images, still = {time: image(time) for time in (-1, 0, 1)}, np.zeros((2, 24, 40), "f4")
    down, across = finish(refine_flow(images, still, 1.5, (1, 0.7, 0.4, 0.4), 1.2))[:, 12, [10, 28]]
    np.testing.assert_allclose(across + 1j * down, [first, second], atol=0.1)


def test_a_windows_flow_has_the_vesicles_velocity_and_leaves_the_rest_still():
    before, own, after = np.split(recorded()[: 3 * WINDOW], 3)
    around = {-WINDOW / (WINDOW - 1): before, WINDOW / (WINDOW - 1): after}
    found = finish(calibrate(own, imaging_model(OPTICS, PIXEL_NM), KnownCalibration(), 0, around))
    down, across = found.correction.movement.travel_px(np.arange(32), np.arange(32)) * PIXEL_NM
    wanted = dict.fromkeys(STILL, 0) | {vesicle_at(44.5): vesicle_at(59) - vesicle_at(30)}
    for place, travel_nm in wanted.items():
        at = int(place.imag / PIXEL_NM), int(place.real / PIXEL_NM)
        assert abs(across[at] + 1j * down[at] - travel_nm) < 15


@pytest.mark.parametrize("photons", [5, 100])
def test_the_period_is_found_in_a_moving_sample_and_only_if_there_is_one(photons):
    assert replay_period(recorded(period=36, photons=photons)) == 36
    fresh = recorded(photons=photons) - 100.0
    flicker = 1 + 0.2 * np.sin(np.arange(len(fresh)) * np.pi / 5)[:, None, None]
    assert replay_period(fresh) is replay_period(fresh * flicker) is None


@pytest.mark.parametrize("shape", [(9, 14), (150, 130)])
def test_an_image_is_displaced_as_scipy_does_it_even_beyond_its_edges(shape):
    rng = np.random.default_rng(0)
    image, shift_px = rng.random(shape, np.float32), rng.uniform(-6, 6, (2, *shape))
    expected = ndimage.map_coordinates(image, np.indices(shape) + shift_px, mode="mirror")
    np.testing.assert_allclose(displaced(image, shift_px), expected, atol=1e-4)
