"""What follows a run: channels, reruns, the 3D view, saving, exporting and a batch's table."""

import csv
from dataclasses import replace

import napari
import numpy as np
import pytest
from npe2 import PluginManager
from plugin.reconstruct_tools import (
    CALIBRATED,
    OPTICS,
    corners,
    fill,
    mean_frames,
    opened,
    press_save,
    simulation,
    units_of,
)
from run_tools import read_extras

from napari_speckle import Optics, Settings, SpeckleError, read_stack
from napari_speckle._base.steps import finish
from napari_speckle._io import save_image
from napari_speckle._plugin.layers.overlay import SourceLayer, channel_colours, placed
from napari_speckle._plugin.layers.pictures import Section
from napari_speckle._plugin.layers.records import record_of
from napari_speckle._plugin.layers.results import add_result
from napari_speckle._plugin.layers.stacks import stack_from_layer
from napari_speckle._plugin.layers.world import put_depth_third, rescale
from napari_speckle._plugin.reconstruct import exporting
from napari_speckle._plugin.reconstruct.report_panel import ReportPanel
from napari_speckle._plugin.versions import HAS_SCENE, camera_of
from napari_speckle._plugin.writer import write_images

TWO_DYES = (OPTICS, Optics(na=1.49, emission_nm=670))


@pytest.fixture
def panel(viewer_model, qtbot, monkeypatch, no_plot):
    monkeypatch.setattr(napari, "current_viewer", lambda: viewer_model)
    made = ReportPanel(viewer_model)
    qtbot.addWidget(made)
    return made


def open_frames(viewer, folder, axes="TCYX"):
    shape = [{"T": 5, "Z": 3, "C": 2}.get(letter, 16) for letter in axes]
    data = np.random.default_rng(0).random(shape, np.float32)
    save_image(folder / "cell.ome.tif", data, axes=axes, pixel_nm=80, name="cell")
    (layer,) = opened(viewer, folder / "cell.ome.tif")
    axes = "".join(layer.axis_labels)
    return SourceLayer(layer, axes, layer.data.shape, axes.index("T"))


def run(viewer, source, change=lambda result: result, **settings):
    optics = TWO_DYES if "C" in source.axes else OPTICS
    settings = Settings(optics=optics, frame_axis="T", **settings)
    result = change(finish(mean_frames(stack_from_layer(source.layer), settings)))
    rescale(viewer, source, result.settings)
    add_result(viewer, source, result)
    return result


def titles(panel):
    return [(side.title, [x.name for x in side.layers]) for side in panel.comparison.sides]


@pytest.mark.parametrize(
    ("emission_nm", "colours"),
    [
        ((461, 520, 610, 670), "blue green red magenta"),
        ((520, 530, 670), "green cyan magenta"),
        ((), "green magenta"),
    ],
)
def test_channels_get_colours_that_differ(emission_nm, colours):
    assert channel_colours(emission_nm, len(colours.split())) == colours.split()


def test_a_channel_has_only_its_own_warnings(panel, viewer_model, tmp_path):
    codes = ["incomplete-file", "few-photons"]

    def spoil(result):
        result.report["images"][0]["warnings"], result.report["images"][1]["warnings"] = (
            [],
            ["Dim."],
        )
        warnings = {"warnings": ["Cut short (--partial).", "C 1: Dim."], "warning_codes": codes}
        return replace(result, report=result.report | warnings)

    run(viewer_model, open_frames(viewer_model, tmp_path), spoil)
    green, red = (x for x in viewer_model.layers if x.visible)
    for layer, is_dim in ((green, False), (red, True)):
        viewer_model.layers.selection.active = layer
        assert "Cut short." in panel.warnings.text() and ("Dim." in panel.warnings.text()) == is_dim
        assert record_of(layer)["report"]["warning_codes"] == codes[: 1 + is_dim]


def test_a_rerun_shares_the_wide_field_and_compares_with_the_first(panel, viewer_model, tmp_path):
    source, layers = open_frames(viewer_model, tmp_path, "TYX"), viewer_model.layers
    for settings in ({}, {}, {"sharpness": 1}, {"region": (0, 16, 0, 16), "sharpness": 1}):
        run(viewer_model, source, **settings)
    assert [layer.name.removeprefix("cell ") for layer in layers][1:] == [
        "wide field",
        "reconstruction",
        "reconstruction (repeat)",
        "reconstruction (sharpness 1)",
        "reconstruction (sharpness 1, region 0–16 × 0–16)",
    ]
    _, wide, first, _, sharp, _ = layers
    layers.selection.active = sharp
    layers.selection.active = wide
    assert panel.layer is sharp
    panel.compare_button.click()
    assert titles(panel) == [("Wide field", [wide.name]), ("Result", [sharp.name])]
    panel.other.native.setCurrentText(f"with {first.name}")
    assert titles(panel) == [("Sharpness 0", [first.name]), ("Sharpness 1", [sharp.name])]
    panel.compare_button.click()

    run(viewer_model, source, lambda result: replace(result, widefield=result.widefield.T))
    assert "wide field" in layers[-2].name  # another picture is not passed off as the same


def test_compare_puts_the_plain_result_beside_the_adaptive_one(panel, viewer_model, tmp_path):
    source = open_frames(viewer_model, tmp_path, "TYX")
    for settings in ({}, {"sharpness": 1}, {"prior": "plain"}):
        run(viewer_model, source, **settings)
    adaptive, _, plain = viewer_model.layers[-3:]
    panel.compare_button.click()
    assert titles(panel) == [("Prior adaptive", [adaptive.name]), ("Prior plain", [plain.name])]


@pytest.mark.parametrize("axes", ["ZTYX", "TZCYX", "CZTYX"])
def test_depth_is_the_third_axis_in_view_when_new_and_reopened(
    panel, viewer_model, tmp_path, monkeypatch, axes
):
    viewer, source = viewer_model, open_frames(viewer_model, tmp_path, axes)
    result = run(viewer, source, z_step_nm=250)
    volumes = result.image[None] if "C" not in axes else result.image
    volumes = np.moveaxis(volumes, max(result.axes.find("C"), 0), 0)

    def check(layers):
        viewer.dims.ndisplay = 3
        depth = viewer.dims.displayed[0]
        labels = (viewer.dims if HAS_SCENE else layers[0]).axis_labels  # older sliders are numbered
        assert (labels[depth - viewer.dims.ndim], units_of(viewer)[depth]) == ("Z", "micrometer")
        assert camera_of(viewer).center[0] == pytest.approx(0.25)  # it turns about its middle
        for layer, volume in zip(layers, volumes, strict=True):
            np.testing.assert_array_equal(layer._slice.image.raw, volume)
            assert layer.scale[depth - viewer.dims.ndim] == pytest.approx(0.25)
            np.testing.assert_array_equal(Section(viewer, layer).plane(), volume.max(0))
            assert layer.ndim == 3
        viewer.dims.ndisplay = 2

    check([layer for layer in viewer.layers if layer.visible])
    press_save(monkeypatch, panel.save_button, tmp_path / "result.ome.tif")
    for kept in ([source.layer], []):  # over its frames, and alone
        for layer in [x for x in viewer.layers if x not in kept]:
            viewer.layers.remove(layer)
        viewer.dims.order = range(viewer.dims.ndim)
        check(opened(viewer, tmp_path / "result.ome.tif")[-len(volumes) :])


def test_the_planes_of_a_flat_series_get_a_slider_in_lengths(viewer_model):
    frames = viewer_model.add_image(np.zeros((12, 8, 8)), **CALIBRATED)
    volume, facts = np.random.default_rng(0).random((3, 16, 16)), {"axes": "ZYX", "z_step_nm": 250}
    source = SourceLayer(frames, "QYX", (12, 8, 8), 0)
    data, options = placed(source, {"frames_per_plane": 4}, volume, facts, 2)
    layer = viewer_model.add_image(data, **options)
    put_depth_third(viewer_model, layer)
    viewer_model.dims.ndisplay = 3
    np.testing.assert_allclose(layer._slice.image.raw, volume, rtol=1e-6)
    assert (layer.scale[0], units_of(viewer_model)[0]) == (0.25, "micrometer")


def test_saving_keeps_everything_and_replaces_nothing_unasked(
    panel, viewer_model, tmp_path, monkeypatch
):
    source, path = open_frames(viewer_model, tmp_path), tmp_path / "a.ome.tif"
    result = run(viewer_model, source)
    viewer_model.layers.remove("cell wide field 520 nm")
    before = (tmp_path / "cell.ome.tif").read_bytes()
    press_save(monkeypatch, panel.save_button, tmp_path / "cell.ome.tif")
    assert (
        "is an input" in panel.saved.text() and (tmp_path / "cell.ome.tif").read_bytes() == before
    )
    path.write_text("mine")
    for answer in (False, True):  # the dialog knew only the name without its ending
        monkeypatch.setattr(exporting, "may_replace", lambda *_, answer=answer: answer)
        press_save(monkeypatch, panel.save_button, tmp_path / "a")
        assert (path.read_bytes() != b"mine") == answer

    viewer_model.layers.clear()
    opened(viewer_model, path)
    press_save(monkeypatch, panel.save_button, tmp_path / "b")
    for file in (path, tmp_path / "b.ome.tif"):
        stack, extras = read_stack(file), read_extras(file)
        np.testing.assert_array_equal(stack.data[:], result.image)
        np.testing.assert_array_equal(extras["wide field"].data[:], result.widefield)
        assert (stack.pixel_nm, extras["wide field"].pixel_nm, extras["PSF"].pixel_nm) == (
            40,
            80,
            40,
        )
        assert [x["resolution_nm"] for x in stack.record["report"]["images"]] == [111, 112]


def test_several_layers_are_saved_together_and_compare_again(panel, viewer_model, tmp_path):
    source, layers = open_frames(viewer_model, tmp_path), viewer_model.layers
    run(viewer_model, source)
    run(viewer_model, source, sharpness=1)
    chosen = [*layers[:3], *layers[-2:]]  # the frames, the first run's wide field, the rerun
    if "napari-speckle" not in PluginManager.instance():
        PluginManager.instance().register("napari-speckle")
    layers.selection = set(chosen)
    assert layers.save(str(tmp_path / "all.ome.tif"), selected=True, plugin="napari-speckle")
    assert read_stack(tmp_path / "all.ome.tif").pixel_nm == 40
    assert str(tmp_path).encode() not in (tmp_path / "all.ome.tif").read_bytes()
    layers.clear()
    for again, layer in zip(opened(viewer_model, tmp_path / "all.ome.tif"), chosen, strict=True):
        np.testing.assert_array_equal(again.data, layer.data)
        np.testing.assert_allclose(corners(again), corners(layer), atol=1e-9)
        for name in ("name", "visible", "blending", "colormap", "contrast_limits"):
            assert getattr(again, name) == getattr(layer, name)
        assert stack_from_layer(again).emission_nm == stack_from_layer(layer).emission_nm
    panel.compare_button.click()
    assert [x for _, names in titles(panel) for x in names] == [x.name for x in chosen[1:]]

    mixed = [chosen[-1], viewer_model.add_image(np.eye(4), name="bare")]
    with pytest.raises(SpeckleError, match="'bare' has no pixel size"):
        write_images(str(tmp_path / "no.tif"), [x.as_layer_data_tuple() for x in mixed])


def test_a_batch_lists_each_outcome_and_opens_a_result(viewer_model, widget, run_job, tmp_path):
    inputs, batch, out = tmp_path / "in", widget.batch, tmp_path / "out"
    inputs.mkdir()
    for name, pixel_nm in (("=a", 80), ("c", 70)):
        frames = simulation().frames[:20]
        save_image(inputs / f"{name}.ome.tif", frames, axes="TYX", pixel_nm=pixel_nm, name=name)
    (inputs / "b.tif").write_text("not an image")
    opened(viewer_model, inputs / "=a.ome.tif")
    fill(widget, "deconvolution")
    assert "Choose files" in batch.job.reason.text()
    batch.set_inputs([inputs])
    assert "folder to save in" in batch.job.reason.text()
    batch.output.value = str(out)
    assert run_job(batch) == "2 done, 0 skipped as finished, 1 failed."
    rows = [["=a.ome.tif", "no gain"], ["b.tif", "failed"], ["c.ome.tif", "no gain"]]
    assert [row[:2] for row in batch.table.cells.data.to_list()] == rows
    assert read_stack(out / "c_speckle.ome.tif").pixel_nm == pytest.approx(35)
    assert run_job(batch) == "0 done, 2 skipped as finished, 1 failed."
    (table,) = out.glob("*.csv")  # the same table is not written twice
    written = table.read_text("utf-8-sig")
    assert [row[0] for row in csv.reader(written.splitlines())][1:] == [
        "'=a.ome.tif",
        "b.tif",
        "c.ome.tif",
    ]
    for row, name in ((2, "c"), (0, "=a"), (2, "c")):
        batch.table.cells.native.cellClicked.emit(row, 0)
        assert widget.report.layer.name.startswith(f"{name}_speckle")
        assert [x for x in viewer_model.layers if x.visible][1:] == [widget.report.layer]
    assert len(viewer_model.layers) == 5 and widget.report.compare_button.isEnabled()

    fill(widget, "deconvolution", pixel_nm=75)
    assert run_job(batch).endswith("3 failed.")
    batch.table.cells.native.cellClicked.emit(0, 0)
    assert "tick “Replace results”" in batch.table.messages.text()
    assert table.read_text("utf-8-sig") == written and "speckle_batch_2.csv" in batch.saved.text()
    batch.overwrite.value = True
    run_job(batch)
    assert read_stack(out / "c_speckle.ome.tif").pixel_nm == pytest.approx(37.5)
    assert widget.job.run_button.isEnabled()
