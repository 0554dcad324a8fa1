"""An alignment and a flat field act on the right pixels, whatever the run's shape.

The images are drawn here in place of being solved, so every spot's place and sum are known.
"""

import json
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from spot_scenes import (
    OFFSET,
    PIXEL_NM,
    beam,
    centres_nm,
    grid_places,
    in_red,
    recorded,
    spots,
    sums,
    two_colours,
)

from napari_speckle import Optics, Settings, SpeckleError, Stack, measure_alignment
from napari_speckle._base import finish
from napari_speckle._pipeline.execution.working_copy import DiskArray
from napari_speckle._pipeline.field.applying import corrected
from napari_speckle._pipeline.request.identity import files_checksum, settings_checksum
from napari_speckle._pipeline.run import _empty_result, planning_steps

# Large, so that a wrong centre of the rotation shows.
ERROR = {"shift_nm": 250 - 170j, "magnification": 1.03, "rotation_deg": 2}
SHAPE = (64, 80)
PLACES_NM = grid_places(4, 56 * PIXEL_NM)
BEADS = two_colours(PLACES_NM, SHAPE, None, ERROR)
SAMPLE = two_colours(PLACES_NM, SHAPE, 8, ERROR)
FLAT = Stack(data=beam(SHAPE), axes="YX", pixel_nm=PIXEL_NM)


@pytest.fixture(scope="module")
def alignment():
    return measure_alignment(BEADS)


def planned(stack=SAMPLE, **settings):
    return finish(planning_steps(stack, Settings(**settings)))


def drawn_result(plan, corner_px=(0, 0), zeros=None):
    """Equal spots under the beam, corrected. `corner_px` is the frames' in the whole field."""
    result = _empty_result(plan, zeros)
    for array, pixel_nm in (
        (result.image, result.pixel_nm),
        (result.widefield, plan.settings.pixel_nm),
    ):
        shape = tuple(round(side * PIXEL_NM / pixel_nm) for side in SHAPE)
        zoom = plan.settings.pixel_nm / pixel_nm
        part = tuple(
            slice(round(zoom * (at + span.start)), round(zoom * (at + span.stop)))
            for at, span in zip(corner_px, plan.wanted, strict=True)
        )
        for channel, places in enumerate((PLACES_NM, in_red(PLACES_NM, **ERROR))):
            array[channel] = (spots(places, shape, 110, 1, pixel_nm) * beam(shape))[part]
    return finish(corrected(plan, result, zeros))


def assert_corrected(result, top_nm=0, left_nm=0):
    for array in (result.image, result.widefield):
        pixel_nm = result.pixel_nm * result.image.shape[-1] / array.shape[-1]
        size_nm = pixel_nm * complex(array.shape[-1], array.shape[-2])
        places = PLACES_NM + PIXEL_NM * complex(*SHAPE[::-1]) / 2 - complex(left_nm, top_nm)
        places -= size_nm / 2
        inside = (abs(places.real) < size_nm.real / 2 - 500) & (
            abs(places.imag) < size_nm.imag / 2 - 500
        )
        assert inside.sum() >= 2
        for image in (array[0], array[1]):
            assert np.abs(centres_nm(image, places[inside], pixel_nm) - places[inside]).max() < 5
            light = sums(image, places[inside], pixel_nm, 450) * pixel_nm**2
            assert light == pytest.approx(2 * np.pi * 110**2, rel=0.02)


def test_every_spot_is_put_in_its_place_with_its_own_sum(alignment):
    plan = planned(alignment=alignment, flat_field=FLAT)
    result = drawn_result(plan)
    assert_corrected(result)
    top, bottom, left, right = plan.corrections.report["alignment"]["shared_region"]
    is_seen = np.isfinite(result.resolution_map_nm[1]).repeat(2, 0).repeat(2, 1)
    assert is_seen[top + 1 : bottom - 1, left + 1 : right - 1].all()
    assert not is_seen[top - 2].all() and not is_seen[:, right + 1].all()


def test_a_region_is_solved_with_a_margin_and_cut_back_even_on_disk(alignment, tmp_path):
    plan = planned(alignment=alignment, flat_field=FLAT, region=(16, 48, 24, 60))
    with ExitStack() as files:
        result = drawn_result(plan, zeros=partial(DiskArray, folder=tmp_path, resources=files))
        assert_corrected(result, *result.origin_nm)
        assert np.isfinite(result.resolution_map_nm[1]).all()  # no rim
    assert result.image.shape == (2, 64, 72) and result.origin_nm == (16 * 80, 24 * 80)
    assert result.settings.region == (16, 48, 24, 60)
    assert plan.corrections.report["alignment"]["shared_region"] == [0, 64, 0, 72]


def test_a_binned_and_cropped_camera_uses_the_same_calibration(alignment):
    binned = replace(SAMPLE, data=SAMPLE.data[..., 8::2, 20::2], pixel_nm=2 * PIXEL_NM)
    with pytest.raises(SpeckleError, match=r"`crop_top`.*at most 4 and 10"):
        planned(binned, alignment=alignment)
    plan = planned(binned, alignment=alignment, flat_field=FLAT, crop_top=4, crop_left=10)
    result = drawn_result(plan, (4, 10))
    assert_corrected(replace(result, widefield=result.image), 8 * PIXEL_NM, 20 * PIXEL_NM)


def test_channels_are_matched_by_their_colour(alignment):
    blue = alignment.channels[0] | {"emission_nm": 450, "shift_x_nm": 500}
    three = replace(alignment, channels=(*alignment.channels, blue))
    swapped = replace(SAMPLE, emission_nm=(605, 525))
    back = planned(swapped, alignment=three).corrections.places[1]
    there = planned(alignment=three).corrections.places[1]
    assert (back @ there)(70 + 5j) == pytest.approx(70 + 5j)
    other = planned(replace(SAMPLE, emission_nm=(520, 680)), alignment=alignment)
    assert "measured at 520, 610 nm" in other.corrections.warnings[-1]


def test_a_calibration_of_another_set_up_is_refused(alignment):
    for changes, cause in (
        ({"pixel_nm": 65.0}, "pixels of 65 nm"),
        ({"shape": (32, 80)}, "at least their field"),
        ({"channels": (alignment.channels[0],) * 3}, "has 3 channels"),
    ):
        with pytest.raises(SpeckleError, match=cause):
            planned(alignment=replace(alignment, **changes))


def test_volumes_are_moved_along_z_and_separate_planes_say_that_they_are_not(alignment):
    first, red = alignment.channels
    deep = replace(alignment, channels=(first | {"shift_z_nm": 0}, red | {"shift_z_nm": 200}))
    data = np.broadcast_to(SAMPLE.data, (12, *SAMPLE.shape))
    stack = replace(SAMPLE, data=data, axes="ZTCYX", z_step_nm=150)
    plan = planned(stack, alignment=deep, frame_axis="T")
    result, z_nm = _empty_result(plan), 150 * np.arange(12)
    for channel, focus_nm in enumerate((700, 900)):
        result.image[:, channel] = np.exp(-(((z_nm - focus_nm) / 300) ** 2))[:, None, None]
    green, moved = finish(corrected(plan, result, None)).image[:, :, 60, 60].T
    assert moved / 1.03**2 == pytest.approx(green, abs=0.01) and moved[-1] == 0

    for settings in ({"alignment": alignment}, {"alignment": deep, "join_planes": False}):
        plan = planned(stack, frame_axis="T", **settings)
        assert "not aligned along Z" in plan.corrections.warnings[-1]
        assert not plan.corrections.report["alignment"]["along_z"]


def test_the_sample_aligns_itself_only_when_asked_and_says_so():
    plain, own = planned(), planned(align_on_sample=True)
    assert plain.corrections.places == () and plain.corrections.report == {
        "channels_aligned": False
    }
    assert [each.corrections.warnings[-1].code for each in (plain, own)] == [
        "channels-not-aligned",
        "aligned-on-sample",
    ]
    assert own.corrections.report["alignment"]["channels"][1]["shift_x_nm"] == pytest.approx(
        250, abs=3
    )
    with pytest.raises(SpeckleError, match="aligned once"):
        Settings(alignment=BEADS, align_on_sample=True)


def test_fits_are_reused_under_another_alignment_unless_their_region_changes(alignment):
    plain, aligned = planned(), planned(alignment=alignment, flat_field=FLAT)
    assert settings_checksum(plain) == settings_checksum(aligned)
    region = {"region": (16, 48, 24, 60)}
    assert files_checksum(planned(**region)) != files_checksum(planned(alignment=BEADS, **region))


def test_one_flat_image_takes_its_offset_from_the_frames():
    image = Stack(data=recorded(100 * beam(SHAPE)), axes="YX")
    facts = planned(flat_field=image).corrections.report["flat_field"]
    assert facts["offset_counts"] == pytest.approx([OFFSET], abs=5)
    assert facts["dimmest_fraction"] == pytest.approx([beam(SHAPE).min()], abs=0.03)


def test_a_flat_field_is_for_fluorescence():
    field = np.random.default_rng(0).normal(size=(8, *SHAPE, 2)).view(complex)[..., 0]
    optics = Optics(modality="coherent", na=0.8, emission_nm=633)
    with pytest.raises(SpeckleError, match="only fluorescence"):
        planned(field, optics=optics, pixel_nm=PIXEL_NM, flat_field=FLAT)


def test_the_file_of_an_alignment_is_read_back_or_its_fault_is_named(alignment, tmp_path):
    alignment.save(path := tmp_path / "beads.json")
    record = json.loads(path.read_text())
    path.write_text(json.dumps(record), encoding="utf-16")  # as Notepad may save it
    assert (
        planned(alignment=path).corrections.places
        == planned(alignment=alignment).corrections.places
    )
    squashed = record | {"channels": [each | {"magnification": 0} for each in record["channels"]]}
    for content, cause in (
        ({"format_version": 1}, "another kind of file"),
        ([], "another kind of file"),
        (record | {"alignment_format_version": 2}, "later release"),
        (squashed, "magnification is 0"),
    ):
        path.write_text(json.dumps(content))
        with pytest.raises(SpeckleError, match=cause):
            planned(alignment=path)
