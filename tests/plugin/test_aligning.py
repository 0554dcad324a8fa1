"""From a bead slide and a flat field to layers that can be measured, in the real viewer."""

import json

import numpy as np
from plugin.reconstruct_tools import fill, opened, press_save
from spot_scenes import (
    SIDE_NM,
    assert_aligned,
    microscope_stacks,
    save_stack,
    scattered_fields,
    unevenness,
    worst_error_nm,
)

from napari_speckle import measure_flat_field
from napari_speckle._plugin.layers.records import has_report, record_of


def test_a_bead_slide_aligns_the_next_stack(
    viewer, open_widget, paused_canvas, qtbot, no_plot, monkeypatch, tmp_path
):
    widget = open_widget("Reconstruct")
    inputs, layers = widget.inputs, {}
    for name, stack in microscope_stacks().items():
        (layers[name],) = opened(viewer, save_stack(stack, tmp_path / f"{name}.tif"))

    def wait():
        qtbot.waitUntil(lambda: not widget.job.is_running, timeout=120_000)

    def reconstructed():
        before = {layer.unique_id for layer in viewer.layers}
        widget.job.run_button.click()
        wait()
        new = [layer for layer in viewer.layers if layer.unique_id not in before]
        images = [layer for layer in new if has_report(layer) and layer.data.shape[-1] == 96]
        return np.squeeze([layer.data for layer in images]), record_of(images[0])["report"]

    inputs.source.layers.set_layer(layers["slide"])
    assert not inputs.aligning.button.isEnabled()
    inputs.source.layers.set_layer(layers["beads"])
    press_save(monkeypatch, inputs.aligning.button, tmp_path / "today")
    wait()
    red = json.loads((tmp_path / "today.json").read_text())["channels"][1]
    assert worst_error_nm(red, SIDE_NM) < 10
    assert f"residual of {red['residual_nm']:.1f} nm" in inputs.aligning.found.text()

    inputs.source.layers.set_layer(layers["sample"])
    inputs.rows.fields["flat_field"].set_layer(layers["slide"])
    fill(widget, na=1.4, correct_na=False, speckle_grain_nm=175, prior="plain")
    image, report = reconstructed()
    assert_aligned(image)
    assert report["channels_aligned"] and unevenness(image[0]) < 0.1

    measure_flat_field(list(scattered_fields()), output=tmp_path / "flat.ome.tif")
    inputs.rows.fields["flat_field"].set_layer(*opened(viewer, tmp_path / "flat.ome.tif"))
    image, report = reconstructed()  # from the fits of the first run
    assert report["flat_field"]["fields"] == 20 and unevenness(image[0]) < 0.15
