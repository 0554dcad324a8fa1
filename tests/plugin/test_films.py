"""A film in the viewer: its slider and its clock, and its movie and kymograph."""

import csv
import threading
from dataclasses import replace

import imageio_ffmpeg
import napari
import numpy as np
import pytest
from PIL import Image, ImageSequence
from plugin.reconstruct_tools import (
    CALIBRATED,
    OPTICS,
    fill,
    mean_frames,
    opened,
    press_save,
    units_of,
)

from napari_speckle import Settings, SpeckleError
from napari_speckle._base.steps import finish
from napari_speckle._io import save_image
from napari_speckle._pipeline.result import Progress
from napari_speckle._plugin.layers.overlay import SourceLayer
from napari_speckle._plugin.layers.results import add_result
from napari_speckle._plugin.layers.stacks import stack_from_layer
from napari_speckle._plugin.reconstruct import widget as widget_module
from napari_speckle._plugin.reconstruct.exporting import save_whole
from napari_speckle._plugin.reconstruct.widget import ReconstructWidget
from napari_speckle._plugin.simulate_widget import SimulateWidget
from napari_speckle._workflows import kymographs
from napari_speckle._workflows.movies import Movie, movie_steps

WINDOWS = {"window_frames": 10, "window_step": 7}
COUNT, STEP_S = 5, 0.05


def show_film(viewer, folder):
    """Frames, and their film: image n has one spot, in row 10 and column 4 + 3n."""
    facts = {"axes": "TYX", "pixel_nm": 80, "time_step_s": STEP_S, "name": "cell"}
    save_image(folder / "cell.tif", np.random.default_rng(0).random((40, 16, 16)), **facts)
    (frames,) = opened(viewer, folder / "cell.tif")
    film = finish(mean_frames(stack_from_layer(frames), Settings(optics=OPTICS, **WINDOWS)))
    film.image[:] = 0
    for n, image in enumerate(film.report["images"]):
        film.image[n, 10, 4 + 3 * n], image["time_s"] = 1, (4.5 + 7 * n) * STEP_S
    layer = add_result(viewer, SourceLayer(frames, "TYX", frames.data.shape, 0), film)
    layer.contrast_limits = (0, 1)
    return layer


@pytest.fixture
def film(widget, viewer_model, tmp_path, monkeypatch):
    monkeypatch.setattr(napari, "current_viewer", lambda: viewer_model)
    return show_film(viewer_model, tmp_path)


def check_steps(viewer, layer, report):
    assert viewer.dims.nsteps[0] == COUNT
    for n, time in enumerate(["0.23 s", "0.58 s", "0.92 s", "1.27 s", "1.62 s"]):
        viewer.dims.set_current_step(0, n)
        assert layer._slice.image.raw[10, 4 + 3 * n] == 1
        assert report.image["index"] == {"T": n}
        assert float(viewer.dims.axis_labels[0][:-2]) == pytest.approx(float(time[:-2]), abs=0.011)


def test_the_real_slider_has_a_step_for_each_image(viewer, paused_canvas, no_plot, tmp_path, qtbot):
    qtbot.addWidget(widget := ReconstructWidget(viewer))
    film, dims = show_film(viewer, tmp_path), viewer.dims
    assert dims.current_step[0] == 0 and not widget.film.isHidden()
    check_steps(viewer, film, widget.report)
    slider = viewer.window._qt_viewer.dims.slider_widgets[0]
    slider.slider.setValue(2)
    viewer.add_shapes(ndim=2, units=film.units[1:])  # at which napari sets every range anew
    film.translate += (0, 0, 1)
    assert (slider.slider.maximum(), slider.slider.value(), dims.point[0]) == (COUNT - 1, 2, 18.5)
    assert slider.axis_label.text().startswith("0.9")
    for layer in viewer.layers[1:3]:
        layer.visible = False
    assert slider.slider.maximum() == 39 and slider.slider.value() in (18, 19)
    slider.slider.setValue(26)
    assert slider.axis_label.text() == "1.300 s"
    film.visible = True
    assert (slider.slider.maximum(), slider.slider.value()) == (COUNT - 1, 3)


def test_a_reopened_film_has_the_same_steps_and_times(film, widget, viewer_model, tmp_path):
    save_whole(viewer_model, film, tmp_path / "film.ome.tif")
    for kept in (1, 0):  # over its frames, and alone
        for layer in list(viewer_model.layers)[kept:]:
            viewer_model.layers.remove(layer)
        again = opened(viewer_model, tmp_path / "film.ome.tif")[-1]
        check_steps(viewer_model, again, widget.report)
        assert not widget.film.isHidden()
    viewer_model.layers.remove(again)
    assert widget.film.isHidden()


def test_a_stack_without_times_keeps_its_steps_and_units(film, viewer_model):
    other = viewer_model.add_image(np.zeros((60, 8, 8)), **CALIBRATED)
    assert viewer_model.dims.nsteps[0] == 60 and "s" not in viewer_model.dims.axis_labels[0]
    assert units_of(viewer_model) == ["pixel", "micrometer", "micrometer"]
    viewer_model.layers.remove(other)
    assert viewer_model.dims.nsteps[0] == COUNT


@pytest.mark.parametrize("fails", [False, True])
def test_images_appear_as_they_finish_and_outlast_the_run(
    widget, viewer_model, monkeypatch, qtbot, fails
):
    ended = threading.Event()

    def two_of_four_images(stack, settings, **_):
        whole = finish(mean_frames(stack, settings))
        whole.image[2:] = 0
        part = finish(mean_frames(stack, replace(settings, last_frame=19)))
        while not ended.wait(0.01):
            yield Progress(0.5, "Solving", whole, finished=lambda: part)
        raise SpeckleError("The disk is gone.")

    monkeypatch.setattr(widget_module, "reconstruction_steps", two_of_four_images)
    viewer_model.add_image(np.random.default_rng(0).random((40, 16, 16)), **CALIBRATED)
    viewer_model.dims.set_point(0, 39)
    fill(widget, window_frames=10).job.run_button.click()
    qtbot.waitUntil(lambda: viewer_model.dims.point[0] == 14.5)
    assert viewer_model.dims.nsteps[0] == 4
    if not fails:
        widget.job.cancel_button.click()
    ended.set()
    qtbot.waitUntil(lambda: not widget.job.is_running)
    cause = "The disk is gone." if fails else "Cancelled."
    assert widget.job.message.text().startswith(f"{cause} Kept the film's first 2 images.")
    assert [len(layer.data) for layer in viewer_model.layers] == [40, 2, 2]
    assert viewer_model.dims.nsteps[0] == 2 and widget.report.image["index"] == {"T": 0}


@pytest.mark.parametrize("ending", ["gif", "mp4"])
def test_a_movie_has_every_image_with_a_clock_and_a_bar(
    film, widget, tmp_path, monkeypatch, qtbot, ending
):
    panel, path = widget.film, tmp_path / f"-α b.{ending}"
    panel.speed.value = 5
    press_save(monkeypatch, panel.job.run_button, path)
    qtbot.waitUntil(lambda: not panel.job.is_running, timeout=60_000)
    assert panel.job.message.text() == f"Saved {path.name}."
    if ending == "gif":
        with Image.open(path) as gif:
            frames = [np.array(frame.convert("L")) for frame in ImageSequence.Iterator(gif)]
            assert gif.info["duration"] == 200
    else:
        about, *raw = imageio_ffmpeg.read_frames(str(path))
        frames = [np.frombuffer(frame, "u1").reshape(512, 512, 3)[..., 1] for frame in raw]
        assert (about["fps"], about["codec"]) == (5, "h264")
    lit = np.array(frames) > 128
    spots = [np.argwhere(frame[100:400]).mean(axis=0) for frame in lit]
    np.testing.assert_allclose(spots, [(67.5, 71.5 + 48 * n) for n in range(COUNT)], atol=0.5)
    assert len({frame[:60, 300:].tobytes() for frame in lit}) == COUNT  # the clock runs
    assert lit[0, 500].sum() * 40 / 16 == 200  # nm


def test_a_movie_that_is_cancelled_or_misnamed_leaves_no_file(tmp_path):
    movie = Movie(lambda _: np.zeros((7, 601, 3), "u1"), ["0 s", "1 s", "2 s"], 40, 10)
    next(steps := movie_steps(movie, tmp_path / "a.mp4"))
    steps.close()
    with pytest.raises(SpeckleError, match="must end in"):
        finish(movie_steps(movie, tmp_path / "a.avi"))
    assert list(tmp_path.iterdir()) == []


def test_a_kymograph_gives_a_spot_s_speed(film, widget, viewer_model, tmp_path, monkeypatch, qtbot):
    panel = widget.film
    panel.kymograph_button.click()
    assert "Drag a line" in panel.hint.text()
    panel.line.add_lines(np.array([[10, 2], [10, 40]]))
    qtbot.waitUntil(lambda: panel.kymograph is not None)
    press_save(monkeypatch, panel.export_button, tmp_path / "a.csv")
    head, *rows = csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
    table = np.array([[float(cell or "nan") for cell in row[1:]] for row in rows])
    places_nm = np.array(head[2:], float)[np.nanargmax(table[:, 1:], axis=1)]
    assert np.polyfit(table[:, 0], places_nm, 1)[0] == pytest.approx(3 * 40 / (7 * STEP_S))
    assert (
        np.nanmax(table[:, 1:]) == pytest.approx(1 / 3, abs=1e-5) and np.isnan(table[:, -1]).all()
    )
    press_save(monkeypatch, panel.export_button, tmp_path / "a.svg")
    assert "Time (s)" in (tmp_path / "a.svg").read_text("utf-8")

    film.translate += (0, 0, 0.08)  # the line stays, and now meets the spot two pixels later
    qtbot.waitUntil(lambda: np.nanargmax(panel.kymograph.values[""][0]) == 4)
    viewer_model.layers.remove(panel.line)
    qtbot.waitUntil(lambda: panel.kymograph is None)
    assert panel.kymograph_button.text() == "Kymograph"


def test_a_path_is_followed_round_its_corners():
    points = kymographs.points_along(np.array([[1.0, 1], [1, 1], [4, 5], [9, 5]]), 0.5, 3)
    np.testing.assert_allclose(points[1, [0, 5, 10, 20]], [(1, 1), (2.5, 3), (4, 5), (9, 5)])
    np.testing.assert_allclose(np.sort(points[:, 16, 1]), (4.5, 5, 5.5))
    ramp = np.add.outer(2.0 * np.arange(12), np.arange(12))
    np.testing.assert_allclose(kymographs.mean_across([ramp], points)[0], points[1] @ (2, 1))


def test_the_simulator_makes_a_film_with_its_truth(viewer_model, run_job, qtbot):
    qtbot.addWidget(widget := SimulateWidget(viewer_model))
    widget.sample.value, widget.side.value, widget.frames.value = "living", 16, 4
    widget.time_step_s.value, widget.faults["replayed_patterns"].value = 0.5, 2
    widget.keep_illuminations.value = True
    run_job(widget)
    light, truth, frames = viewer_model.layers
    assert stack_from_layer(frames).time_step_s == 0.5
    np.testing.assert_array_equal(light.data[:2], light.data[2:])
    assert truth.data.shape == (4, 32, 32) and np.ptp(np.asarray(truth.data), axis=0).any()
