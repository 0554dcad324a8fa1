"""What a notebook gets: xarray in and out, a picture with its summary, and progress."""

import re
import sys
from base64 import b64decode
from dataclasses import replace
from io import BytesIO

import dask.array as da
import numpy as np
import pytest
from PIL import Image
from run_tools import tiny_frames, tiny_settings

from napari_speckle import SpeckleError, Stack, reconstruct
from napari_speckle._pipeline.request.plan import as_stack

xarray = pytest.importorskip("xarray")


def in_um(name, values):
    return name, values, {"units": "µm"}


@pytest.fixture(scope="module")
def labelled():
    """Two channels, of which the second is the first upside down, in an awkward order."""
    data = np.stack([tiny_frames(), tiny_frames()[:, ::-1]])
    coords = {
        "Channel": ["GFP", "<b>red</b>"],
        "frames": np.arange(24) * np.timedelta64(10, "ms"),
        "y": in_um("y", 5 - 0.09 * np.arange(16)),
        "x": in_um("x", 100 + 0.09 * np.arange(16)),
    }
    array = xarray.DataArray(da.from_array(data), coords, ("Channel", "frames", "y", "x"))
    return array.transpose("x", "Channel", "y", "frames")


@pytest.fixture(scope="module")
def film(labelled):
    settings = tiny_settings(pixel_nm=None, window_frames=12, region=(4, 16, 2, 12))
    return reconstruct(labelled, settings, workers=1)


def test_a_result_lies_on_the_coordinates_of_its_frames(labelled, film):
    image, wide = film.to_xarray(), film.to_xarray("widefield")
    assert image.dims == ("Channel", "frames", "y", "x") and film.pixel_nm == 45
    assert image.attrs["units"] == "counts per camera pixel and frame"
    assert image.x.attrs == {"units": "µm"} and film.channel_names[0] == "GFP"
    assert image.frames.values == pytest.approx([0.055, 0.175])
    for name in "yx":
        assert image[name].coarsen({name: 2}).mean().values == pytest.approx(wide[name].values)
    mean = labelled.isel(frames=slice(12)).mean("frames").sel(y=wide.y, x=wide.x, method="nearest")
    for channel in film.channel_names:
        pair = (wide.isel(frames=0), mean.transpose("Channel", "y", "x"))
        assert np.corrcoef([np.ravel(x.sel(Channel=channel)) for x in pair])[0, 1] > 0.99


def test_frames_are_told_from_time_points_by_their_name():
    data = np.stack([tiny_frames()] * 2, axis=1)
    minutes = ("time", [0, 5], {"units": "min"})
    for name, asked in (("frame", None), ("mask", "mask")):
        array = xarray.DataArray(data, {"time": minutes}, (name, "time", "row", "column"))
        result = reconstruct(array, tiny_settings(frame_axis=asked), workers=1)
        image = result.to_xarray()
        assert image.dims == ("time", "row", "column") and result.time_step_s == 300
        assert list(image.time) == [0, 5] and image.row[0] == pytest.approx(-0.0225)


def test_coordinates_give_a_size_only_if_they_can():
    def stack(values, **attrs):
        coords = {name: (name, values, attrs) for name in "YX"}
        array = xarray.DataArray(tiny_frames(), coords, ("T", "Y", "X"))
        return as_stack(array, tiny_settings(pixel_nm=None))

    index = np.arange(16)
    assert stack(65 * index, units="nm").pixel_nm == 65
    assert [stack(x).pixel_nm for x in (index, 65.0 * index)] == [None, None]
    assert stack(index**2, units="nm").pixel_nm is None
    assumed = stack(np.float32(0.065) * index.astype(np.float32))
    assert assumed.pixel_nm == 65 and "taken to be in µm" in assumed.warnings[0]


def test_unusable_arrays_are_refused(labelled, film, monkeypatch):
    for array, cause in (
        (labelled.to_dataset(name="frames_of_a_cell"), "Dataset"),
        (labelled.rename(x="u", y="v"), "Rename those to y and x"),
        (labelled.assign_coords(y=in_um("y", 0.2 * np.arange(16))), "square"),
    ):
        with pytest.raises(SpeckleError, match=cause):
            reconstruct(array, tiny_settings())
    with pytest.raises(SpeckleError, match="Choose from image, widefield"):
        film.to_xarray("uncertainty")
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(SpeckleError, match="needs xarray"):
        film.to_xarray()


def test_a_volume_from_a_stack_gets_its_depth_in_um(film):
    volume = replace(
        film,
        image=np.zeros((8, 24, 20)),
        widefield=np.zeros((4, 12, 10)),
        axes="ZYX",
        z_step_nm=100,
        settings=replace(film.settings, z_step_nm=200),
        _dimensions={},
    )
    assert volume.to_xarray().z[:2].values == pytest.approx([-0.05, 0.05])
    assert volume.to_xarray("widefield").z[:2].values == pytest.approx([0, 0.2])
    assert "the maximum along Z" in volume._repr_html_()


def test_a_result_shows_as_a_picture_over_its_summary(film):
    html = film._repr_html_()
    wide, image = (Image.open(BytesIO(b64decode(x))) for x in re.findall('base64,(.*?)"', html))
    assert (wide.size, image.size) == ((10, 12), (20, 24))
    for channel, colour in enumerate((1, 0)):  # green, and the red of magenta
        shown = np.asarray(image)[..., colour]
        assert np.corrcoef(shown.ravel(), film.image[channel, 0].ravel())[0, 1] > 0.99
    assert "&lt;b&gt;red&lt;/b&gt; in magenta" in html and "<b>" not in html
    assert "diffraction limit" in html and "were not aligned" in html


def test_progress_is_told_or_drawn_and_can_stop_the_run(capsys):
    stack, told = Stack(data=tiny_frames(), axes="TYX"), []
    reconstruct(stack, tiny_settings(), progress=lambda *news: told.append(news))
    fractions, stages = zip(*told, strict=True)
    assert list(fractions) == sorted(fractions) and (fractions[0], fractions[-1]) == (0, 1)
    assert "Calibrating" in stages and not capsys.readouterr().err

    reconstruct(stack, tiny_settings(), progress=True)
    assert "100%" in capsys.readouterr().err
    with pytest.raises(ZeroDivisionError):
        reconstruct(stack, tiny_settings(), progress=lambda done, _: 1 / (done == 0))
    with pytest.raises(SpeckleError, match="progress must be"):
        reconstruct(stack, tiny_settings(), progress="yes")
