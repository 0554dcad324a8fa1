"""Frames in another guise, and lengths that are probably not what was meant."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

from napari_speckle import Optics, Settings, SpeckleError, Stack, read_stack
from napari_speckle._base.steps import finish
from napari_speckle._cli import main
from napari_speckle._io import save_image
from napari_speckle._io.read import as_grey, frames_lie_last
from napari_speckle._optics.imaging import sampling_warnings
from napari_speckle._pipeline.request.plan import as_stack, make_plan
from napari_speckle._pipeline.request.settings_file import save_settings
from napari_speckle._pipeline.run import _empty_result

OPTICS = Optics(na=1.49, emission_nm=520)


def speckled(grain_px=1.2, slowness=0, photons=200, shape=(40, 24, 28)):
    rng = np.random.default_rng(0)
    field = gaussian_filter(rng.normal(size=(2, *shape)), (0, slowness, grain_px, grain_px))
    light = (field**2).sum(axis=0) * rng.uniform(0.5, 1.5, (shape[0], 1, 1))
    return rng.poisson(photons * light / light.mean()).astype("uint16")


FRAMES = speckled()


def planned(stack, **values):
    settings = Settings(**{"optics": OPTICS, "pixel_nm": 80} | values)
    return finish(make_plan(as_stack(stack, settings), settings))


def test_frames_along_the_last_axis_are_put_first(tmp_path):
    turned = np.moveaxis(FRAMES, 0, -1)
    tifffile.imwrite(tmp_path / "a.tif", turned)
    for given, warned in (
        (turned, 1),
        (tmp_path / "a.tif", 1),
        (Stack(data=turned, axes="YXT"), 0),
    ):
        plan = planned(given)
        np.testing.assert_array_equal(plan.series.first[:], FRAMES)
        assert ["last axis" in text for text in plan.stack.warnings] == [True] * warned
    assert planned(turned, frame_axis="T").series.first.shape == turned.shape


@pytest.mark.parametrize("photons", [2, 1000])
@pytest.mark.parametrize("grain_px", [0.3, 1, 4])
def test_proper_stacks_are_never_turned(grain_px, photons):
    def is_turned(data):
        return frames_lie_last(Stack(data=data, axes="QYX"))

    frame, _, x = np.ogrid[:40, :24, :28]
    stripes = np.random.default_rng(1).normal(0, 50, (40, 1, 28))
    for slowness in (0, 1, 4):
        data = speckled(grain_px, slowness, photons)
        for fault in (0, stripes, photons * np.cos(np.pi / 2 * x + 0.3 * frame)):
            assert not is_turned(data + fault)
    assert is_turned(np.moveaxis(speckled(grain_px, 0, photons), 0, -1)) == (grain_px >= 1)


def test_grey_rgb_is_grey_and_one_coloured_frame_is_noticed():
    rgb = np.stack([FRAMES] * 3 + [np.ones_like(FRAMES)], axis=-1)
    plan = planned(rgb)
    np.testing.assert_array_equal(plan.series.first[:], FRAMES)
    np.testing.assert_array_equal(plan.stack.data[..., 2:5], FRAMES[..., 2:5])
    assert "saved as RGB" in plan.stack.warnings[0]
    rgb[-1, 0, 0, 1] += 1
    with pytest.raises(SpeckleError, match="in colour"):
        as_grey(Stack(data=rgb, axes="TYXS")).data[:]


@pytest.mark.parametrize(
    ("na", "pitch_um"), [(1.49, 6.5), (1.49, 11), (1.49, 16), (1.49, 4.6), (0.3, 26), (0.2, 3.45)]
)
def test_a_typed_camera_pitch_is_refused(na, pitch_um):
    with pytest.raises(SpeckleError, match=f"Is {pitch_um} µm the camera's own pixel pitch"):
        planned(FRAMES, pixel_nm=pitch_um, optics=replace(OPTICS, na=na))


def test_truly_fine_pixels_run():
    assert sampling_warnings(planned(FRAMES, pixel_nm=26).models[0]) == []
    stated = planned(Stack(data=FRAMES, axes="TYX", pixel_nm=16), pixel_nm=None)
    for plan in (stated, planned(FRAMES, pixel_nm=24)):
        assert "camera's own pixel pitch" in sampling_warnings(plan.models[0])[0]


def test_the_command_questions_a_pitch_and_names_a_stored_region(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES)
    save_settings(Settings(optics=OPTICS, region=(0, 16, 2, 18)), tmp_path / "s.json")
    words = [tmp_path / "a.tif", "-o", tmp_path / "b.tif", "--settings", tmp_path / "s.json"]
    assert main(["reconstruct", *map(str, words), "--pixel-nm", "6.5"]) == 2
    said = capsys.readouterr().err
    assert "Is 6.5 µm the camera's own" in said and "columns 2 to 18" in said


@pytest.mark.parametrize(
    ("stated", "quoted"),
    [
        ({"pixel_nm": 65}, "80 nm, but the file says 65 nm"),
        ({"z_step_nm": 300}, "200 nm, but the file says 300 nm"),
        ({"na": 1.2}, "1.49, but the file says 1.2"),
        ({"emission_nm": (670,)}, "520 nm, but the file says 670 nm"),
        ({"pixel_nm": 80.2, "emission_nm": (509,), "na": 1.49, "excitation_nm": (488,)}, None),
    ],
)
def test_settings_that_overrule_the_file_quote_both_values(stated, quoted):
    stack = Stack(data=FRAMES.reshape(20, 2, 24, 28), axes="TZYX", **stated)
    warnings = planned(stack, z_step_nm=200, frame_axis="T").stack.warnings
    assert [quoted in text for text in warnings] == [True] * bool(quoted)


def test_a_beads_own_pixel_size_is_not_overruled_silently(tmp_path):
    bead = gaussian_filter(np.pad([[1e5]], 24), 2.5)
    save_image(tmp_path / "bead.tif", bead, axes="YX", pixel_nm=30, name="bead")
    (warning,) = planned(FRAMES, psf=tmp_path / "bead.tif", psf_pixel_nm=40).stack.warnings
    assert "PSF as 40 nm, but the file says 30 nm" in warning


def test_a_result_holds_each_channels_optics_in_ome(tmp_path):
    optics = tuple(Optics(na=1.4, emission_nm=x + 30, excitation_nm=x) for x in (488, 561))
    stack = Stack(data=FRAMES.reshape(20, 2, 24, 28), axes="TCYX")
    result = replace(_empty_result(planned(stack, optics=optics)), report={"inputs": []})
    result.save(tmp_path / "a.ome.tif")
    saved = read_stack(tmp_path / "a.ome.tif")
    assert (saved.na, saved.emission_nm, saved.excitation_nm) == (1.4, (518, 591), (488, 561))
