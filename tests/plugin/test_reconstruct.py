"""The Reconstruct widget: the main job, and what may happen during a run."""

import csv

import numpy as np
import pytest
import tifffile
from matplotlib.image import imread
from plugin.reconstruct_tools import (
    CALIBRATED,
    QUICK,
    HeldRun,
    corners,
    fill,
    press_save,
    simulation,
    solved,
)
from qtpy.QtCore import QPoint, Qt

from napari_speckle import Microscope, Optics, SpeckleError, read_stack, simulate
from napari_speckle._plugin.versions import scale_bar_of

EMISSION_NM = (520, 610)


def agreement_beyond_cutoff(image, truth, emission_nm):
    per_nm = np.fft.fftfreq(len(image), 40)
    frequency = np.hypot(*np.meshgrid(per_nm, per_nm)) * emission_nm / (2 * 1.49)
    window = np.outer(*[np.hanning(len(image))] * 2)
    a, b = (np.fft.fft2(window * x)[(frequency > 1) & (frequency < 1.5)] for x in (image, truth))
    return np.vdot(a, b).real / np.linalg.norm(a) / np.linalg.norm(b)


def test_from_a_two_channel_tiff_to_a_figure_in_a_real_viewer(
    viewer, paused_canvas, open_widget, run_job, qtbot, tmp_path, monkeypatch
):
    scene = {"pixel_nm": 80, "shape": (24, 24), "frames": 100, "microscope": Microscope()}
    dyes = [
        simulate(optics=Optics(na=1.49, emission_nm=nm), seed=nm, **scene) for nm in EMISSION_NM
    ]
    metadata = {"axes": "TCYX", "PhysicalSizeX": 0.08, "PhysicalSizeY": 0.08}
    metadata["Channel"] = {"EmissionWavelength": list(EMISSION_NM)}
    stack = np.stack([dyes[0].frames, dyes[1].frames * 8], axis=1)
    tifffile.imwrite(tmp_path / "cell.ome.tif", stack, metadata=metadata)
    (frames,) = viewer.open(tmp_path / "cell.ome.tif", plugin="napari-speckle")
    widget = open_widget("Reconstruct")
    assert "Objective NA" in widget.job.reason.text()
    checked = fill(widget, **QUICK).checked
    qtbot.waitUntil(lambda: bool(checked.findings.text()), timeout=60_000)
    assert checked.verdict.level == "good", checked.findings.text()
    assert "Channel 1 (610 nm): Pixels of 80 nm suit" in checked.findings.text()
    assert run_job(widget, 180_000).startswith("Done.")

    report, (_, *made) = widget.report, viewer.layers
    results, headlines = made[2:], []
    assert [layer.name for layer in made] == [
        f"cell {kind} {nm} nm" for kind in ("wide field", "reconstruction") for nm in EMISSION_NM
    ]
    assert [layer.colormap.name for layer in made] == ["green", "red"] * 2
    for layer in made:
        np.testing.assert_allclose(corners(layer), corners(frames), atol=1e-9)
    for result, dye, nm in zip(results, dyes, EMISSION_NM, strict=True):
        assert agreement_beyond_cutoff(result.data, dye.truth, nm) > 0.6
        viewer.layers.selection.active = result
        headlines.append(report.headline.text())
        assert f"diffraction limit {nm / 2.98:.0f} nm" in headlines[-1]
    paused_canvas.window().setUpdatesEnabled(True)
    drawn = viewer.screenshot(flash=False)  # both show, though one is far brighter
    assert (np.percentile(drawn[..., :2], 99, axis=(0, 1)) > 100).all()
    assert scale_bar_of(viewer).visible
    assert report.image["method"] == "kld"
    qtbot.waitUntil(lambda: report.canvas.figure is not None)

    comparison, canvas = widget.report.comparison, paused_canvas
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
    canvas.window().setUpdatesEnabled(False)
    press_save(monkeypatch, comparison.export_button, tmp_path / "line")
    table = list(csv.DictReader((tmp_path / "line.csv").read_text("utf-8-sig").splitlines()))
    values = [float(row["brightness: Result 610 nm"]) for row in table]
    np.testing.assert_allclose(values, comparison.profiles[-1].values, rtol=1e-5)
    report.compare_button.click()

    results[1].contrast_limits = (1, 2345)
    press_save(monkeypatch, report.save_button, tmp_path / "result")
    saved = read_stack(tmp_path / "result.ome.tif")
    assert (saved.axes, saved.pixel_nm, saved.emission_nm) == ("CYX", 40, EMISSION_NM)
    for layer in made:
        viewer.layers.remove(layer)
    assert report.isHidden()
    reopened = viewer.open(tmp_path / "result.ome.tif", plugin="napari-speckle")
    assert viewer.layers.selection.active is reopened[-1]
    for again, layer in zip(reopened, [*made[:2], *results], strict=True):
        np.testing.assert_array_equal(again.data, layer.data)
        np.testing.assert_allclose(corners(again), corners(frames), atol=1e-9)
        assert (again.colormap.name, again.blending) == (layer.colormap.name, layer.blending)
        assert again.contrast_limits == pytest.approx(layer.contrast_limits)
    for layer, headline in zip(reopened[2:], headlines, strict=True):
        viewer.layers.selection.active = layer
        assert report.headline.text() == headline
    report.compare_button.click()
    assert [side.layers for side in comparison.sides] == [reopened[:2], reopened[2:]]

    press_save(monkeypatch, report.figure_button, tmp_path / "figure")
    red, green, blue = np.moveaxis(imread(tmp_path / "figure.png")[..., :3], -1, 0)
    assert min((red - blue > 0.3).mean(), (green - blue > 0.3).mean()) > 0.01
    press_save(monkeypatch, report.page_button, tmp_path / "page", "SVG (*.svg)")
    page = (tmp_path / "page.svg").read_text("utf-8")
    assert all(headline in page for headline in headlines)


@pytest.fixture
def held(monkeypatch):
    solved()
    return HeldRun(monkeypatch)


@pytest.fixture
def running(viewer_model, widget, held, qtbot):
    viewer_model.add_image(simulation().frames, name="<b>cell</b>", **CALIBRATED)
    fill(widget).inputs.rows.scheduler.text = " a scheduler "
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
        (SpeckleError("Too big. Leave out `method`."), "Too big. Set the method to Automatic."),
        (SpeckleError("Try less (`window_frames=50`)."), "Try less (“Window” 50)."),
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
