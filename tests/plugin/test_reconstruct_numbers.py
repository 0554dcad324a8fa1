"""In a real viewer, no layer and no report shows a number that belongs to another."""

from dataclasses import replace

import numpy as np
import pytest
from napari.layers._layer_actions import _merge_stack, _split_stack
from plugin.reconstruct_tools import CALIBRATED, OPTICS, corners, fill, simulation, solved

from napari_speckle import Settings, read_stack
from napari_speckle._io import save_image
from napari_speckle._pipeline.plan import make_plan
from napari_speckle._pipeline.run import _empty_result
from napari_speckle._pipeline.settings_file import save_settings
from napari_speckle._plugin.layer_stack import stack_from_layer
from napari_speckle._plugin.reconstruct import batch_panel
from napari_speckle._plugin.reconstruct import widget as widget_module
from napari_speckle._plugin.reconstruct.records import has_report
from napari_speckle._steps import finish

PLUGIN = "napari-speckle"


def mean_frames(stack, settings, **_):
    """Stands in for the solver: each image is its mean frame, with a resolution of its own."""
    plan = finish(make_plan(stack, settings))
    result, images = _empty_result(plan), []
    for number, (index, frames) in enumerate(plan.series.stacks.items()):
        result.widefield[index] = mean = frames[:].mean(axis=0)[plan.wanted]
        result.image[index] = np.kron(mean, np.ones((2, 2)))
        result.misfit[index] = number
        own = {"index": dict(zip(plan.series.axes, index, strict=True))}
        images.append(solved().report["images"][0] | own | {"resolution_nm": 111 + number})
    yield from ()
    return replace(result, report=solved().report | {"images": images})


@pytest.fixture
def widget(open_widget, monkeypatch):
    solved()
    monkeypatch.setattr(widget_module, "reconstruction_steps", mean_frames)
    return open_widget("Reconstruct")


def placing(layers):
    return [(*layer.scale, *layer.translate, str(layer.units[-1])) for layer in layers]


def test_a_pixel_size_and_a_region_stay_with_their_stack(
    viewer, widget, run_job, tmp_path, monkeypatch
):
    frames = simulation().frames[:20]
    viewer.add_image(frames, name="first", **CALIBRATED)
    save_settings(Settings(optics=OPTICS, pixel_nm=65), tmp_path / "other.json")
    widget.load_settings(tmp_path / "other.json")
    assert "65 nm, but the stack says 80 nm" in widget.job.message.text()
    run_job(widget)
    result, earlier = viewer.layers[-1], list(viewer.layers)
    second = viewer.add_image(frames, name="second")
    points = viewer.add_points([[20, 20]])
    assert (
        "Is 6.5 µm the camera's own" in fill(widget, pixel_nm=6.5).job.reason.text()
        and not widget.job.run_button.isEnabled()
    )
    before = placing(earlier)
    run_job(fill(widget, pixel_nm=80))
    own = viewer.layers[-1]
    assert (second.scale[-1], own.scale[-1], points.scale[-1]) == pytest.approx((0.08, 0.04, 0.08))
    # Now both stacks have lengths and lie over each other, so the points could be either's.
    run_job(fill(widget, pixel_nm=70))
    assert (own.scale[-1], points.scale[-1]) == pytest.approx((0.035, 0.08))
    assert placing(earlier) == before
    result.save(str(tmp_path / "first.ome.tif"), plugin=PLUGIN)
    saved = read_stack(tmp_path / "first.ome.tif")
    assert (saved.pixel_nm, saved.na, saved.emission_nm) == (pytest.approx(40), 1.49, (520,))

    regions, batch = [], widget.batch

    def note_region(paths, folder, settings, **_):
        regions.append(settings.region)
        yield from ()
        return []

    monkeypatch.setattr(batch_panel, "batch_steps", note_region)
    batch.set_inputs([tmp_path])
    batch.output.setText(str(tmp_path))
    widget.inputs.region.set_region((0, 16, 0, 16))
    run_job(batch)
    batch.crop.setChecked(True)
    run_job(batch)
    assert regions == [None, (0, 16, 0, 16)]


def test_each_split_channel_keeps_its_own_report_and_wavelength(viewer, widget, run_job, tmp_path):
    def split(layer):
        viewer.layers.selection.active = layer
        _split_stack(viewer.layers)
        return list(viewer.layers)[-2:]

    data = simulation().frames[:20].reshape(2, 10, 40, 40)
    facts = {"axes": "CTYX", "pixel_nm": 80, "na": 1.49, "emission_nm": (520, 610)}
    save_image(tmp_path / "a.ome.tif", data, name="a", **facts)
    (frames,) = viewer.open(tmp_path / "a.ome.tif", plugin=PLUGIN)
    run_job(widget)
    result = viewer.layers[-1]
    result.save(str(tmp_path / "whole.ome.tif"), plugin=PLUGIN)
    (reopened,) = viewer.open(tmp_path / "whole.ome.tif", plugin=PLUGIN)
    for whole in (reopened, result):
        channels = split(whole)
        for number, layer in enumerate(channels):
            layer.name = f"renamed {whole.name} layer {1 - number}"
            viewer.layers.selection.active = layer
            assert widget.report.image["resolution_nm"] == 111 + number
    widget.report.evidence_buttons["misfit"].click()
    assert (viewer.layers[-1].data == 1).all()
    channels[1].save(str(tmp_path / "red.ome.tif"), plugin=PLUGIN)
    saved = read_stack(tmp_path / "red.ome.tif")
    assert [image["index"] for image in saved.record["report"]["images"]] == [{"C": 1}]
    assert (saved.pixel_nm, saved.emission_nm) == (pytest.approx(40), (610,))
    viewer.layers.selection = set(channels)
    _merge_stack(viewer.layers)
    assert not has_report(viewer.layers[-1])

    red = split(frames)[1]
    widget.inputs.source.layers.set_layer(red)
    assert (stack_from_layer(red).axes, widget.inputs.settings().optics.emission_nm) == ("TYX", 610)


def test_frames_in_another_guise_are_reconstructed_as_frames(viewer, widget, run_job):
    frames = simulation().frames[:30, :, :36]
    source, turned = widget.inputs.source, np.moveaxis(frames, 0, -1)

    def check_result(layer):
        run_job(fill(widget, pixel_nm=80))
        widefield, result = list(viewer.layers)[-2:]
        np.testing.assert_allclose(widefield.data, frames.mean(axis=0), rtol=1e-6)
        assert corners(result)[-1] == pytest.approx(layer.data_to_world((0, 39.5, 35.5))[1:])
        assert tuple(viewer.dims.displayed) == (1, 2) and not source.turn_button.isVisible()
        viewer.layers.clear()

    layer = viewer.add_image(turned, scale=(2, 2, 1))
    assert fill(widget, pixel_nm=80).job.run_button.isEnabled()
    viewer.dims.roll()
    assert "Put Y and X last" in widget.job.reason.text() and source.turn_button.isVisible()
    source.turn_button.click()
    check_result(layer)

    layer = viewer.add_image(turned)  # not rolled, so only its pixels can tell
    assert "Put Y and X last" in run_job(fill(widget, pixel_nm=80))
    source.turn_button.click()
    check_result(layer)

    layer = viewer.add_image(turned, axis_labels=("y", "x", "frame"))
    source.turn_button.click()
    check_result(layer)

    check_result(viewer.add_image(np.stack([frames] * 3, axis=-1), rgb=True))
