"""Measuring the light's profile, against the formula that it was drawn from."""

import numpy as np
import pytest
from spot_scenes import OFFSET, beam, recorded, scattered_fields, spots

from napari_speckle import KnownCalibration, Settings, SpeckleError, Stack, measure_flat_field

CAMERA = Settings(calibration=KnownCalibration(offset=OFFSET))
SHAPE = (96, 128)
Y, X = np.mgrid[-1:1:96j, -1:1:128j]


def spread(flat, true, where=...):
    ratio = (flat.data[0] / true)[where]
    return ratio.max() / ratio.min() - 1


@pytest.mark.parametrize(
    "light",
    [beam(SHAPE), np.exp(-((X - 0.3) ** 2) / 2 - Y**4 / 2), np.ones(SHAPE)],
    ids=["Gaussian", "off centre", "even"],
)
def test_a_slide_gives_the_light_and_not_its_dust(light):
    dusty = 500 * light
    dusty[20:26, 30:40] *= 6
    dusty[70:76, 90:100] *= 0.2
    flat = measure_flat_field(recorded(dusty), CAMERA)
    assert spread(flat, light) < 0.03 and flat.data.max() == 1 and flat.warnings == ()


def test_a_field_stop_does_not_bend_the_profile():
    flat = measure_flat_field(recorded(500 * beam(SHAPE) * (X**2 + Y**2 < 1)), CAMERA)
    assert spread(flat, beam(SHAPE), X**2 + Y**2 < 0.9) < 0.04


def test_a_dark_rim_is_not_brightened_without_limit():
    flat = measure_flat_field(recorded(2000 * beam(SHAPE, 0.15)), CAMERA)
    assert flat.data.min() == pytest.approx(0.1) and "under 10%" in flat.warnings[0]


def test_a_saturated_slide_is_refused():
    with pytest.raises(SpeckleError, match="saturated"):
        measure_flat_field(recorded(3000 * beam(SHAPE)).clip(max=4095), CAMERA)


def test_the_offset_is_measured_on_frames_and_asked_of_one_image():
    measured = measure_flat_field(recorded(60 * beam((48, 48)), frames=30))
    assert spread(measured, beam((48, 48))) < 0.1
    assert spread(measure_flat_field(beam(SHAPE)), beam(SHAPE)) < 0.01  # scaled to 1
    with pytest.raises(SpeckleError, match="`offset`"):
        measure_flat_field(recorded(500 * beam(SHAPE)))


def test_a_crowded_middle_is_not_taken_for_more_light():
    rng = np.random.default_rng(0)
    places = rng.normal(0, 2000, (20, 25, 2)) @ [1, 1j]
    fields = np.array([recorded(500 * spots(each, SHAPE)) for each in places])
    flat = measure_flat_field(Stack(data=fields, axes="RYX"), CAMERA)
    assert flat.record["flat_field"]["fields"] == 20 and flat.data.min() > 0.85


def test_a_few_fields_of_a_sample_are_no_slide():
    fields = list(scattered_fields(3))
    with pytest.raises(SpeckleError, match="at least 8 fields in place of 3"):
        measure_flat_field(fields, CAMERA)
    with pytest.raises(SpeckleError, match="one size"):
        measure_flat_field([fields[0], fields[1][:, :32]], CAMERA)
