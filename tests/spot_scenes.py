"""Frames of Gaussian spots, drawn here from formulas, with a known chromatic error and beam."""

from functools import cache

import numpy as np

from napari_speckle import Microscope, Optics, Stack, simulate
from napari_speckle._io import save_image

PIXEL_NM, OFFSET, GAIN = 80.0, 100, 2
ERROR = {"shift_nm": 99.2 + 74.4j, "magnification": 1.005, "rotation_deg": 0.3}


def in_red(places_nm, shift_nm, magnification, rotation_deg):
    """Places are x + i·y from the middle of the field."""
    return magnification * np.exp(1j * np.radians(rotation_deg)) * places_nm + shift_nm


def grid_places(across, side_nm, seed=0):
    rng, steps = np.random.default_rng(seed), np.arange(across) - (across - 1) / 2
    places = np.add.outer(1j * steps, steps).ravel() + rng.uniform(-0.15, 0.15, (across**2, 2)) @ [
        1,
        1j,
    ]
    return places * side_nm / (across + 0.6)


def coordinates_nm(side_px, pixel_nm):
    return (np.arange(side_px) - (side_px - 1) / 2) * pixel_nm


def spots(places_nm, shape, sigma_nm=90, heights=1, pixel_nm=PIXEL_NM):
    y, x = (
        np.exp(-((coordinates_nm(side, pixel_nm) - at[:, None]) ** 2) / (2 * sigma_nm**2))
        for side, at in zip(shape, (places_nm.imag, places_nm.real), strict=True)
    )
    return (y.T * heights) @ x


def beam(shape, edge=0.4):
    """A Gaussian that falls to `edge` in the middle of each side."""
    y, x = (coordinates_nm(side, 2 / side) for side in shape)
    return edge ** np.add.outer(y**2, x**2)


def recorded(photons, frames=None, seed=0):
    """Camera counts, as one image or with an axis of frames in front."""
    rng, shape = np.random.default_rng(seed), (*[frames] * bool(frames), *photons.shape)
    counts = OFFSET + GAIN * (rng.poisson(photons, shape) + rng.normal(0, 1.4, shape))
    return counts.round().astype(np.uint16)


def two_colours(places_nm, shape, frames=None, error=ERROR, photons=2000, pixel_nm=PIXEL_NM):
    """The red spots are wider, and differ from the green ones in brightness."""
    heights = photons * np.random.default_rng(1).uniform(0.5, 1, (2, len(places_nm)))
    light = [
        spots(places_nm, shape, 90, heights[0], pixel_nm),
        spots(in_red(places_nm, **error), shape, 105, heights[1], pixel_nm),
    ]
    axes = "T" * bool(frames) + "CYX"
    data = recorded(np.array(light) + 5, frames)
    return Stack(data=data, axes=axes, pixel_nm=pixel_nm, na=1.4, emission_nm=(520.0, 610.0))


def worst_error_nm(channel, side_nm, error=ERROR):
    """How far a measured alignment is from the true one, in the worst corner."""
    ends = side_nm / 2 * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
    shift_nm = complex(channel["shift_x_nm"], channel["shift_y_nm"])
    found = in_red(ends, shift_nm, channel["magnification"], channel["rotation_deg"])
    return np.abs(found - in_red(ends, **error)).max()


def centres_nm(image, near_nm, pixel_nm, radius_nm=200):
    """The centroid of the light around each place."""
    y, x = (coordinates_nm(side, pixel_nm) for side in image.shape)
    points = x + 1j * y[:, None]
    for _ in range(8):
        weights = np.exp(-((np.abs(points - near_nm[:, None, None]) / radius_nm) ** 2)) * image
        near_nm = (weights * points).sum(axis=(1, 2)) / weights.sum(axis=(1, 2))
    return near_nm


def sums(image, places_nm, pixel_nm, radius_nm=280):
    """The light within a circle around each place."""
    y, x = (coordinates_nm(side, pixel_nm) for side in image.shape)
    return np.array([image[np.abs(x + 1j * y[:, None] - at) < radius_nm].sum() for at in places_nm])


SIDE_PX = 48
SIDE_NM = SIDE_PX * PIXEL_NM
PLACES_NM = grid_places(4, SIDE_NM, seed=5)
APART_NM = 80  # of the two stains, along x, in the lower half of the field


def speckled(photons, emission_nm, seed, frames):
    """Simulated frames of a sample with two points a pixel, under the beam."""
    optics = Optics(na=1.4, emission_nm=emission_nm, excitation_nm=488)
    sample = photons * beam(photons.shape)
    usual = {"pixel_nm": PIXEL_NM, "microscope": Microscope(), "frames": frames, "seed": seed}
    return simulate(sample, optics=optics, **usual).frames


def dots(places_nm):
    return spots(places_nm, (2 * SIDE_PX,) * 2, 25, pixel_nm=PIXEL_NM / 2)


def in_two_colours(green, red, frames, seed=0):
    data = np.array([speckled(green, 520, seed, frames), speckled(red, 610, seed + 1, frames)])
    return Stack(data=data, axes="CTYX", pixel_nm=PIXEL_NM, na=1.4, emission_nm=(520.0, 610.0))


@cache
def microscope_stacks():
    """A bead slide, a sample and an even slide, simulated with one chromatic error and beam."""
    beads, even = grid_places(4, SIDE_NM), np.ones((2 * SIDE_PX,) * 2)
    stained = PLACES_NM + APART_NM * (PLACES_NM.imag > 0)
    return {
        "beads": in_two_colours(dots(beads), dots(in_red(beads, **ERROR)), 20),
        "sample": in_two_colours(dots(PLACES_NM), dots(in_red(stained, **ERROR)), 200, seed=2),
        "slide": Stack(data=speckled(even, 520, 4, 100), axes="TYX", pixel_nm=PIXEL_NM),
    }


def scattered_fields(count=20):
    """Single images of spots that differ in brightness, as the fields do."""
    rng, shape = np.random.default_rng(0), (SIDE_PX,) * 2
    for number in range(count):
        places = rng.uniform(-0.5, 0.5, (25, 2)) @ [1, 1j] * SIDE_NM
        heights = rng.uniform(200, 800) * rng.lognormal(0, 0.15, 25)
        yield recorded(beam(shape) * spots(places, shape, 90, heights), 8, number)


def save_stack(stack, path):
    facts = {name: getattr(stack, name) for name in ("axes", "pixel_nm", "na", "emission_nm")}
    save_image(path, stack.data, name="frames", **facts)
    return str(path)


def assert_aligned(image, *companions):
    """Of the sample's result: (channel, y, x)."""
    green, red = (centres_nm(each, PLACES_NM, PIXEL_NM / 2) for each in image)
    is_apart = PLACES_NM.imag > 0
    assert np.abs(red - green)[~is_apart].max() < 10
    assert np.abs((red - green)[is_apart] - APART_NM).max() < 10
    for pair in (image, *companions):
        assert np.corrcoef(pair[:, : pair.shape[1] // 2].reshape(2, -1))[0, 1] > 0.9


def unevenness(image):
    """The brightest over the dimmest of the equal green spots, less 1, from the middle outwards.

    Each zone has four spots or more, since speckle leaves one spot uncertain by 6 %.
    """
    each, is_outer = sums(image, PLACES_NM, PIXEL_NM / 2), np.array([1, 0, 0, 1])
    zones = np.add.outer(is_outer, is_outer).ravel()
    means = np.bincount(zones, each) / np.bincount(zones)
    return means.max() / means.min() - 1
