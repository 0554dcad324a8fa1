"""Z-stacks in the Reconstruct widget: planes along their own axis, or in one flat series."""

from functools import cache

import napari
import numpy as np
import pytest
from plugin.reconstruct_tools import (
    OPTICS,
    QUICK,
    corners,
    fill,
    mean_frames,
    opened,
    press_save,
    units_of,
)

from napari_speckle import Microscope, simulate
from napari_speckle._io import save_image
from napari_speckle._plugin.reconstruct import widget as widget_module

STEP_NM, PLANES, FRAMES = 150, 5, 40


@cache
def z_stack():
    sampling = {"pixel_nm": 80, "z_step_nm": STEP_NM, "shape": (PLANES, 16, 16)}
    return simulate(
        optics=OPTICS, frames=FRAMES, refocus="replayed", microscope=Microscope(), **sampling
    )


@pytest.fixture(autouse=True)
def current_viewer(viewer_model, monkeypatch):
    monkeypatch.setattr(napari, "current_viewer", lambda: viewer_model)


def volume_in_view(viewer, layer):
    """What the 3D view draws, after a look at its depth."""
    viewer.dims.ndisplay = 3
    depth = viewer.dims.displayed[0]
    assert layer.scale[depth - viewer.dims.ndim] == pytest.approx(STEP_NM / 1000)
    assert units_of(viewer)[depth] == "micrometer"
    volume, viewer.dims.ndisplay = np.asarray(layer._slice.image.raw), 2
    return volume


def test_a_z_stack_is_one_volume_with_a_preview_and_reopens_over_its_frames(
    widget, viewer_model, run_job, tmp_path, monkeypatch
):
    made, facts = z_stack(), {"pixel_nm": 80, "z_step_nm": STEP_NM, "name": "cell"}
    save_image(tmp_path / "cell.ome.tif", made.frames.swapaxes(0, 1), axes="ZTYX", **facts)
    (frames,) = opened(viewer_model, tmp_path / "cell.ome.tif")
    axis = widget.inputs.source.axis
    assert (axis.current_choice, axis.choices) == ("automatic: T", (None, "T", "Z"))
    added = []
    viewer_model.layers.events.inserted.connect(lambda event: added.append(event.value))
    fill(widget, **QUICK)
    assert run_job(widget).startswith("Done.")
    preview, _, result = added
    assert (preview.name, preview.data.shape) == ("cell preview", result.data.shape)
    assert widget.report.image["joined_planes"] == PLANES
    volume = volume_in_view(viewer_model, result)
    truth = made.truth.reshape(PLANES, -1, 32, 32).mean(axis=1)
    wide = np.kron(made.frames.mean(axis=0), np.ones((2, 2)))
    ours, plain = (np.corrcoef(x.ravel(), truth.ravel())[0, 1] for x in (volume, wide))
    assert ours > plain + 0.1

    press_save(monkeypatch, widget.report.save_button, tmp_path / "result.ome.tif")
    again = opened(viewer_model, tmp_path / "result.ome.tif")[-1]
    assert again.data.shape == result.data.shape == (PLANES, 32, 32)
    np.testing.assert_allclose(corners(again), corners(frames), atol=1e-9)


@pytest.mark.parametrize("letter", ["T", "Z"])
def test_a_flat_series_asks_for_its_z_step_and_gets_a_depth(
    widget, viewer_model, run_job, monkeypatch, letter
):
    monkeypatch.setattr(widget_module, "reconstruction_steps", mean_frames)
    by_plane = z_stack().frames.swapaxes(0, 1)
    frames = viewer_model.add_image(by_plane.reshape(-1, 16, 16), axis_labels=(letter, "Y", "X"))
    reason = fill(widget, pixel_nm=80, frames_per_plane=FRAMES + 1).job.reason
    assert "no whole number of planes" in reason.text()
    assert "Fill in Z-step" in fill(widget, frames_per_plane=FRAMES).job.reason.text()
    assert fill(widget, join_planes=False).job.run_button.isEnabled()
    run_job(fill(widget, join_planes=True, z_step_nm=STEP_NM, first_frame=FRAMES))
    result = viewer_model.layers[-1]
    np.testing.assert_allclose(corners(result), corners(frames), atol=1e-9)
    for frame in (0, PLANES * FRAMES - 1):  # wherever the frames' slider is
        viewer_model.dims.set_point(1, frame)
        volume = volume_in_view(viewer_model, result)
        np.testing.assert_allclose(volume[:, ::2, ::2], by_plane[1:].mean(axis=1), rtol=1e-5)
