"""The reader, the writer, and layers from elsewhere."""

from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from napari.components import ViewerModel
from napari.layers import Image

from napari_speckle._base.errors import SpeckleError
from napari_speckle._io import read_stack, save_image
from napari_speckle._plugin import reader, writer
from napari_speckle._plugin.layers.stacks import stack_from_layer

from .builders import check, cut, frames, write, write_pages

DATA = frames(5, 2, 8, 12)
PLUGIN = "napari-speckle"


@pytest.fixture
def viewer():
    from npe2 import PluginManager

    PluginManager.instance().discover()
    return ViewerModel()


@pytest.fixture
def source(tmp_path):
    metadata = {
        "axes": "TCYX",
        "PhysicalSizeX": 0.065,
        "Channel": {"EmissionWavelength": [520, 670]},
    }
    return write(tmp_path / "cells é.ome.tif", DATA, metadata=metadata)


def test_a_drop_gives_a_lazy_calibrated_layer(viewer, source):
    (layer,) = viewer.open(source, plugin=PLUGIN)
    assert isinstance(layer.data, da.Array)
    assert (layer.name, layer.axis_labels) == ("cells é", tuple("TCYX"))
    assert layer.scale.tolist() == [1, 1, 0.065, 0.065]
    assert [str(unit) for unit in layer.units[-2:]] == ["micrometer"] * 2
    np.testing.assert_array_equal(layer.data, DATA)
    stack = stack_from_layer(layer)
    assert (stack.axes, stack.pixel_nm, stack.emission_nm) == ("TCYX", 65, (520, 670))
    assert stack.data.reads_regions
    layer.data, layer.scale = layer.data[::-1], (1, 1, 0.1, 0.1)
    stack = stack_from_layer(layer)
    np.testing.assert_array_equal(stack.data[:], DATA[::-1])
    assert stack.pixel_nm == 100


def test_folders_and_selections(viewer, tmp_path):
    assert reader.get_reader(str(tmp_path)) is None
    assert reader.get_reader("a.png") is None
    paths = [write(tmp_path / f"f{index}.TIF", plane) for index, plane in enumerate(DATA[:, 0])]
    for opened in ([tmp_path], paths[::-1]):
        (layer,) = viewer.open(opened, plugin=PLUGIN, stack=len(opened) > 1)
        np.testing.assert_array_equal(layer.data, DATA[:, 0])


def test_a_truncated_drop_shows_its_whole_frames_and_warns(tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr(reader, "show_warning", shown.append)
    ((data, _, _),) = reader.read_layers(cut(write_pages(tmp_path / "a.tif", DATA[:, 0]), -50))
    np.testing.assert_array_equal(data, DATA[:4, 0])
    assert "4 of 5" in shown[0]


def test_a_saved_result_overlays_its_source(viewer):
    wide, result = viewer.open(Path(__file__).with_name("format_1.ome.tif"), plugin=PLUGIN)
    assert (result.name, result.visible, wide.visible) == ("result", True, False)
    assert result.metadata["napari_speckle"]["record"]["settings"] == {"upsample": 2}
    # The field starts at camera pixel (2, 4). Result pixel i is at (i + ½)/2 − ½ from there.
    np.testing.assert_allclose(result.data_to_world((0, 3)), np.array([1.75, 5.25]) * 0.065)
    np.testing.assert_allclose(wide.data_to_world((0, 0)), np.array([2, 4]) * 0.065)


@pytest.mark.parametrize(("pixel_nm", "source_nm", "unit"), [(20, 60, 0.06), (None, None, 1)])
def test_overlay_at_upsample_3(viewer, tmp_path, pixel_nm, source_nm, unit):
    extras = {} if source_nm else {"wide": frames(2, 3)}
    save_image(
        tmp_path / "a.tif",
        frames(6, 9),
        axes="YX",
        name="a",
        pixel_nm=pixel_nm,
        source_pixel_nm=source_nm,
        extras=extras,
    )
    layer = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)[-1]
    np.testing.assert_allclose(layer.data_to_world((1, 4)), (0, unit), atol=1e-12)


def test_overlay_of_a_volume_that_is_finer_in_depth(viewer, tmp_path):
    options = {"axes": "ZYX", "name": "a", "pixel_nm": 50, "z_step_nm": 100}
    save_image(tmp_path / "a.tif", frames(4, 6, 8), extras={"wide": frames(2, 3, 4)}, **options)
    wide, fine = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    np.testing.assert_allclose(wide.data_to_world((1, 1, 1)), (0.2, 0.1, 0.1))
    np.testing.assert_allclose(fine.data_to_world((2.5, 2.5, 2.5)), (0.2, 0.1, 0.1))


def test_writing_and_reopening_restores_the_layer(viewer, tmp_path):
    layer = Image(
        DATA,
        name="<b>é</b>",
        scale=(2, 300, 40, 40),
        translate=(0, 5, -16.25, 7),
        rotate=10,
        units=("s", "nm", "nm", "nm"),
        axis_labels=("time", "z", "y", "x"),
        colormap="magma",
        contrast_limits=(5, 50),
        metadata={"napari_speckle": {"record": {"a": 1}, "na": 1.4}},
    )
    layer.save(str(tmp_path / "a.ome.tif"), plugin=PLUGIN)
    stack = check(tmp_path / "a.ome.tif", DATA, "TZYX")
    assert (stack.pixel_nm, stack.z_step_nm, stack.na, stack.record) == (40, 300, 1.4, {"a": 1})
    (again,) = viewer.open(tmp_path / "a.ome.tif", plugin=PLUGIN)
    assert (again.name, again.units, again.colormap.name) == (layer.name, layer.units, "magma")
    assert again.contrast_limits == [5, 50]
    np.testing.assert_allclose(again.data_to_world((1, 1, 2, 3)), layer.data_to_world((1, 1, 2, 3)))


def test_the_writer_spares_the_files_of_open_layers(viewer, source, tmp_path, monkeypatch):
    monkeypatch.setattr(writer.napari, "current_viewer", lambda: viewer)
    (layer,) = viewer.open(source, plugin="napari")
    with pytest.raises(SpeckleError, match="is an input"):
        writer.write_images(str(source), [Image(DATA[0, 0]).as_layer_data_tuple()])
    writer.write_images(str(tmp_path / "b.tif"), [layer.as_layer_data_tuple()])
    assert check(tmp_path / "b.tif", DATA, "TCYX").pixel_nm == 65


def test_a_failed_save_from_a_script_raises(viewer, tmp_path):
    with pytest.raises(OSError, match="does not exist"):
        Image(DATA).save(str(tmp_path / "absent" / "a.ome.tif"), plugin=PLUGIN)


def test_complex_frames_show_their_modulus_and_keep_their_phase(viewer, tmp_path):
    data = (DATA[:, 0] * (3 + 4j)).astype("complex64")
    (layer,) = viewer.open(write(tmp_path / "a.tif", data), plugin=PLUGIN)
    np.testing.assert_allclose(layer.data, 5 * DATA[:, 0], rtol=1e-6)
    np.testing.assert_array_equal(stack_from_layer(layer).data[:], data)


def test_calibration_is_recovered_from_the_source_file(viewer, source):
    (layer,) = viewer.open(source, plugin="napari")
    stack = stack_from_layer(layer)
    assert (stack.axes, stack.pixel_nm, stack.emission_nm) == ("TCYX", 65, (520, 670))
    assert stack.sources == read_stack(source).sources
    layer.data = DATA[:, :, ::2, ::2]
    assert stack_from_layer(layer).pixel_nm is None


def test_one_channel_of_the_source_file(viewer, source):
    stack = stack_from_layer(viewer.open(source, plugin="napari", channel_axis=1)[1])
    assert (stack.axes, stack.pixel_nm, stack.emission_nm) == ("TYX", 65, ())


def test_swapped_axes_are_not_given_the_labels_of_the_file(viewer, tmp_path):
    path = write(tmp_path / "a.ome.tif", DATA[:2], metadata={"axes": "TZYX"})
    (layer,) = viewer.open(path, plugin="napari")
    assert stack_from_layer(layer).axes == "TZYX"
    layer.data = DATA[:2].swapaxes(0, 1)
    assert stack_from_layer(layer).axes == "QIYX"


@pytest.mark.parametrize(
    "wrap", [np.array, da.from_array, zarr.array, lambda a: [a, a[..., ::2, ::2]]]
)
def test_layers_from_other_readers(wrap):
    stack = stack_from_layer(Image(wrap(DATA), scale=(1, 1, 2, 2)))
    assert (stack.axes, stack.pixel_nm, stack.shape) == ("QIYX", None, DATA.shape)
    assert isinstance(stack.data[1:3, 0, :4], np.ndarray)
    np.testing.assert_array_equal(stack.data[1:3, 0, :4], DATA[1:3, 0, :4])


def test_odd_layers():
    assert stack_from_layer(Image(DATA[0], scale=(1, 1e-4, 1e-4), units="mm")).pixel_nm == 100
    stack = stack_from_layer(Image(DATA[0], scale=(1, 0.1, 0.2), units="um"))
    assert (stack.pixel_nm, "not square" in stack.warnings[0]) == (None, True)
    assert stack_from_layer(Image(frames(8, 8, 3, dtype="uint8"), rgb=True)).axes == "YXS"
    with pytest.raises(SpeckleError, match="Y and X come last"):
        stack_from_layer(Image(DATA[0], axis_labels=("y", "x", "t")))


def test_other_formats_open_from_a_folder_and_with_a_suffix_in_any_case(viewer, tmp_path):
    for number, frame in enumerate(DATA[:, 0]):
        with h5py.File(tmp_path / f"f{number}.H5", "w") as file:
            file["data"] = frame
    for path, expected in ((tmp_path, DATA[:, 0]), (tmp_path / "f2.H5", DATA[2, 0])):
        (layer,) = viewer.open(path, plugin=PLUGIN)
        np.testing.assert_array_equal(layer.data, expected)
