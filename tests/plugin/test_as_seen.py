"""What is saved or exported is what the viewer showed."""

import napari
import numpy as np
import pytest
from napari.layers._source import layer_source
from plugin.reconstruct_tools import OPTICS, corners, mean_frames, opened

from napari_speckle import Settings, SpeckleError, read_stack
from napari_speckle._base.steps import finish
from napari_speckle._io import save_image
from napari_speckle._plugin.layers.overlay import SourceLayer
from napari_speckle._plugin.layers.results import add_result
from napari_speckle._plugin.layers.sides import sides_of
from napari_speckle._plugin.layers.stacks import stack_from_layer
from napari_speckle._plugin.reconstruct import exporting
from napari_speckle._plugin.writer import write_images

NAMES = ("GFP-Rab5", "mCherry-EEA1")


@pytest.fixture
def shown(viewer_model, tmp_path, monkeypatch):
    """The green and the magenta layer of a z-stack, with one bright voxel at (1, 10, 20)."""
    monkeypatch.setattr(napari, "current_viewer", lambda: viewer_model)
    facts = {"pixel_nm": 80, "z_step_nm": 200, "name": "cell", "channel_names": NAMES}
    noise = np.random.default_rng(0).random((3, 2, 5, 16, 16))
    save_image(tmp_path / "cell.tif", noise, axes="ZCTYX", **facts)
    settings = Settings(optics=OPTICS, frame_axis="T")
    result = finish(mean_frames(read_stack(tmp_path / "cell.tif"), settings))  # in the file's order
    result.image[:] = 0
    result.image[1, :, 10, 20] = 1
    (frames,) = opened(viewer_model, tmp_path / "cell.tif")
    assert stack_from_layer(frames).axes == "CTZYX"
    add_result(viewer_model, SourceLayer(frames, "CTZYX", frames.data.shape, 1), result)
    layers = list(viewer_model.layers)[-2:]
    for layer in layers:
        layer.contrast_limits = (0, 1)
    return layers


def exported(viewer, layer, monkeypatch):
    """The pictures and the caption that Export figure draws."""
    found = []
    monkeypatch.setattr(exporting, "side_by_side", lambda *drawn: found.extend(drawn))
    monkeypatch.setattr(exporting, "save_figure", lambda *_, **__: None)
    exporting.export_figure(viewer, sides_of(list(viewer.layers), layer), "unused.png")
    return found[0], found[1][-1]


def spot_nm(picture, colour):
    """From the picture's corner, down and across."""
    return (np.argwhere(picture.image[..., colour]).mean(axis=0) + 0.5) * picture.pixel_nm


def test_channels_keep_their_names_and_a_volume_has_three_axes(shown, viewer_model, tmp_path):
    assert [x.name for x in shown] == [f"cell reconstruction {name}" for name in NAMES]
    assert [x.data.shape for x in shown] == [(3, 32, 32)] * 2
    assert shown[1].data[1, 10, 20] == 1
    exporting.save_whole(viewer_model, shown[0], tmp_path / "a.ome.tif")
    again = opened(viewer_model, tmp_path / "a.ome.tif")[-2:]
    assert [x.name for x in again] == [f"a reconstruction {name}" for name in NAMES]
    assert viewer_model.layers.selection.active is again[-1]
    exporting.save_whole(viewer_model, again[0], tmp_path / "b.ome.tif")
    assert read_stack(tmp_path / "b.ome.tif").channel_names == NAMES
    assert b"<Description>Brightness in counts per" in (tmp_path / "b.ome.tif").read_bytes()


@pytest.mark.parametrize("with_frames", [True, False])
def test_a_layer_that_was_moved_by_hand_reopens_there(shown, viewer_model, tmp_path, with_frames):
    green, magenta = shown
    green.affine = [[1, 0.02, 0.3], [0, 1.01, -0.2], [0, 0, 1]]  # as the transform tool sets it
    magenta.translate += (0.2, 0.074, -0.099)
    magenta.rotate, magenta.opacity = 3, 0.5
    exporting.save_whole(viewer_model, green, tmp_path / "a.ome.tif")
    for layer in list(viewer_model.layers)[with_frames:]:
        viewer_model.layers.remove(layer)
    for again, layer in zip(opened(viewer_model, tmp_path / "a.ome.tif")[-2:], shown, strict=True):
        np.testing.assert_array_equal(again.data, layer.data)
        np.testing.assert_allclose(corners(again), corners(layer), atol=1e-9)
        assert again.data_to_world((1, 2, 3)) == pytest.approx(layer.data_to_world((1, 2, 3)))
        assert again.opacity == layer.opacity


def test_a_figure_shows_each_layer_where_it_was_moved(shown, viewer_model, monkeypatch):
    (wide, still), note = exported(viewer_model, shown[0], monkeypatch)
    assert (still.image.shape, still.pixel_nm) == ((32, 32, 3), pytest.approx(40))
    assert spot_nm(still, 0) == pytest.approx((420, 820)) and "by hand" not in note
    shown[1].translate += (0, 0.074, 0.099)
    (wide, moved), note = exported(viewer_model, shown[0], monkeypatch)
    assert spot_nm(moved, 1) == pytest.approx((420, 820))
    assert spot_nm(moved, 0) == pytest.approx((494, 919), abs=5)
    assert wide.size_nm == pytest.approx(moved.size_nm, abs=20) and "by hand" in note


def test_a_figure_shows_the_plane_in_view(shown, viewer_model, monkeypatch):
    dims = viewer_model.dims
    dims.set_point((3, 4), shown[0].data_to_world((1, 10, 20))[1:])
    for order, size_nm, place_nm, words in (
        ((3, 2, 4), (600, 1280), (300, 820), "X runs across and Z down, 420 nm into the field"),
        ((4, 3, 2), (1280, 600), (420, 300), "Z runs across and Y down, 820 nm into the field"),
        ((2, 4, 3), (1280, 1280), (820, 420), "Y runs across and X down. "),
    ):
        dims.order = (0, 1, *order)
        (_, picture), note = exported(viewer_model, shown[0], monkeypatch)
        assert picture.size_nm == pytest.approx(size_nm) and words in note
        assert spot_nm(picture, 1) == pytest.approx(place_nm)
    dims.order = (0, 2, 3, 1, 4)
    with pytest.raises(SpeckleError, match="has no length"):
        exported(viewer_model, shown[0], monkeypatch)


def test_a_layer_in_bare_pixels_keeps_its_move_when_its_file_gives_it_a_scale(
    viewer_model, tmp_path, monkeypatch
):
    monkeypatch.setattr(napari, "current_viewer", lambda: viewer_model)
    save_image(tmp_path / "a.tif", np.ones((2, 8, 8)), axes="TYX", pixel_nm=80, name="a")
    with layer_source(path=str(tmp_path / "a.tif")):  # as napari's own reader opens it
        layer = viewer_model.add_image(np.ones((2, 8, 8)), translate=(0, 2, -3), rotate=10)
    layer.affine = [[1, 0, 5], [0, 1, 0], [0, 0, 1]]
    write_images(str(tmp_path / "b.tif"), [layer.as_layer_data_tuple()])
    (again,) = opened(viewer_model, tmp_path / "b.tif")
    np.testing.assert_allclose(corners(again), 0.08 * corners(layer), atol=1e-9)
