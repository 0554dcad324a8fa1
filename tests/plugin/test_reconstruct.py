"""The Reconstruct widget: the main job, and what may happen during a run."""

import numpy as np
import pytest
import tifffile
from plugin.reconstruct_tools import CALIBRATED, HeldRun, corners, fill, simulation, solved
from qtpy.QtCore import QPoint, Qt

from napari_speckle import SpeckleError
from napari_speckle._plugin.reconstruct.widget import ReconstructWidget


def agreement_beyond_cutoff(image, truth):
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(80, 40)] * 2)) * 520 / (2 * 1.49)
    window = np.outer(*[np.hanning(80)] * 2)
    a, b = (np.fft.fft2(window * x)[(frequency > 1) & (frequency < 1.5)] for x in (image, truth))
    return np.vdot(a, b).real / np.linalg.norm(a) / np.linalg.norm(b)


def test_from_a_tiff_to_a_saved_result_in_a_real_viewer(
    viewer, open_widget, run_job, qtbot, tmp_path
):
    metadata = {"axes": "TYX", "PhysicalSizeX": 0.08, "PhysicalSizeY": 0.08}
    tifffile.imwrite(tmp_path / "cell.ome.tif", simulation().frames, metadata=metadata)
    (frames,) = viewer.open(tmp_path / "cell.ome.tif", plugin="napari-speckle")
    for name in ("Simulate", "Moments", "Plan"):
        viewer.window.remove_dock_widget(open_widget(name))
    widget = open_widget("Reconstruct")
    assert "Objective NA" in widget.job.reason.text()
    assert run_job(fill(widget), 180_000).startswith("Done.")

    _, widefield, result = viewer.layers
    assert (widefield.name, result.name) == ("cell wide field", "cell reconstruction")
    assert agreement_beyond_cutoff(result.data, simulation().truth) > 0.6
    for layer in (widefield, result):
        np.testing.assert_allclose(corners(layer), corners(frames), atol=1e-9)
    assert viewer.canvas.overlays.scale_bar.visible
    assert widget.report.image["method"] == "kld"
    assert "diffraction limit 174 nm" in widget.report.headline.text()
    qtbot.waitUntil(lambda: widget.report.canvas.figure is not None)

    comparison, canvas = widget.report.comparison, viewer.window._qt_viewer.canvas.native
    widget.report.compare_button.click()
    viewer.screenshot(flash=False)  # the grid's cells have no place until they are drawn
    for across in (0.2, 0.7):  # over the wide field, then over the result
        before = [line.copy() for line in comparison.lines[1].data]
        start = QPoint(round(across * canvas.width()), canvas.height() // 2)
        qtbot.mousePress(canvas, Qt.MouseButton.LeftButton, pos=start)
        for step in (10, 20):
            qtbot.mouseMove(canvas, start + QPoint(step, round(across * step)))
            qtbot.wait(20)
        qtbot.mouseRelease(canvas, Qt.MouseButton.LeftButton, pos=start + QPoint(20, 5))
        qtbot.waitUntil(lambda before=before: not np.array_equal(comparison.lines[1].data, before))
        assert len(comparison.lines[0].data) == 1
        np.testing.assert_allclose(*(line.data for line in comparison.lines))
        assert np.isfinite(comparison.canvas.figure.axes[0].lines[1].get_ydata()).all()
    widget.report.compare_button.click()

    headline = widget.report.headline.text()
    result.save(str(tmp_path / "result.ome.tif"), plugin="napari-speckle")
    viewer.layers.remove(result)
    viewer.layers.remove(widefield)
    assert widget.report.isHidden()
    (reopened,) = viewer.open(tmp_path / "result.ome.tif", plugin="napari-speckle")
    np.testing.assert_array_equal(reopened.data, result.data)
    np.testing.assert_allclose(corners(reopened), corners(frames), atol=1e-9)
    assert widget.report.headline.text() == headline


@pytest.fixture
def held(monkeypatch):
    solved()
    return HeldRun(monkeypatch)


@pytest.fixture
def running(viewer_model, held, qtbot):
    viewer_model.add_image(simulation().frames, name="<b>cell</b>", **CALIBRATED)
    widget = fill(ReconstructWidget(viewer_model))
    qtbot.addWidget(widget)
    widget.inputs.rows.scheduler.text = " a scheduler "
    widget.job.run_button.click()
    qtbot.waitUntil(lambda: "Refining" in widget.job.message.text())
    yield widget
    held.release.set()
    assert held.closed.wait(5)


def names(viewer):
    return [layer.name for layer in viewer.layers]


def test_the_preview_lies_over_the_frames_and_is_not_offered_as_input(running, held, viewer_model):
    frames, preview = viewer_model.layers
    np.testing.assert_allclose(corners(preview), corners(frames))
    assert running.inputs.rows.fields["psf"].native.findText(preview.name) < 0
    assert running.job.bar.value() == 500
    assert held.scheduler == "a scheduler"
    assert "Wait" in running.batch.job.reason.text()


@pytest.mark.parametrize("way", ["cancel", "close"])
def test_stopping_ends_the_work_and_removes_the_preview(running, held, viewer_model, qtbot, way):
    (running.job.cancel_button.click if way == "cancel" else running.close)()
    assert names(viewer_model) == ["<b>cell</b>"]
    qtbot.waitUntil(held.closed.is_set)
    assert running.job.run_button.isEnabled()


@pytest.mark.parametrize(
    ("error", "text"),
    [
        (SpeckleError("Too big. Leave out --method."), "Too big. Set the method to Automatic."),
        (RuntimeError("boom"), "Unexpected error (RuntimeError): boom"),
    ],
)
def test_an_error_leaves_the_widget_usable(
    running, held, viewer_model, qtbot, run_job, error, text
):
    held.error = error
    held.release.set()
    qtbot.waitUntil(lambda: not running.job.is_running)
    assert (running.job.message.text(), len(viewer_model.layers)) == (text, 1)
    held.error = None
    assert run_job(running).startswith("Done.")


@pytest.mark.parametrize("change", ["rename", "move", "remove", "replace", "clear"])
def test_the_result_follows_what_happens_to_the_frames(running, held, viewer_model, qtbot, change):
    frames = viewer_model.layers[0]
    frames.name = "renamed"
    if change == "move":
        frames.translate = (0, 3, -2)
    expected = corners(frames)
    if change == "replace":
        frames.data = frames.data[0]
    elif change == "remove":
        viewer_model.layers.remove(frames)
    elif change == "clear":
        viewer_model.layers.clear()
    held.release.set()
    qtbot.waitUntil(lambda: not running.job.is_running)
    assert names(viewer_model)[-2:] == ["renamed wide field", "renamed reconstruction"]
    assert not any("preview" in name for name in names(viewer_model))
    np.testing.assert_allclose(corners(viewer_model.layers[-1]), expected, atol=1e-9)
