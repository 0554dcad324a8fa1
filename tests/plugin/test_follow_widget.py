"""Following a recording in the viewer. The tests write its frames themselves, step by step."""

import shutil
import threading
from itertools import islice

import numpy as np
import pytest
import tifffile
from plugin.reconstruct_tools import PIXEL_NM, corners, mean_frames, opened, simulation
from qtpy.QtCore import QThreadPool

from napari_speckle import Optics, read_stack
from napari_speckle._io import Description
from napari_speckle._io.growing.planes import TiffPlane
from napari_speckle._io.growing.writing import record
from napari_speckle._plugin.follow import steps
from napari_speckle._plugin.follow import widget as widget_module
from napari_speckle._plugin.follow.widget import FollowWidget
from napari_speckle._plugin.forms.frame_picker import _could_be_frames
from napari_speckle._plugin.forms.origins import Entry, Origin
from napari_speckle._plugin.layers.records import has_report
from napari_speckle._plugin.versions import camera_of
from napari_speckle._plugin.writer import write_for_napari
from napari_speckle._workflows.following import follower

STATED = Description(name="frames", axes="TYX", pixel_nm=PIXEL_NM, na=1.49, emission_nm=520)
PATIENCE_MS = 30_000


@pytest.fixture(autouse=True)
def runs(monkeypatch, no_plot, wait):
    """No pauses, and no solver. Returns the stack and the settings of each run."""
    made = []

    def solve(stack, settings):
        made.append((stack, settings))
        return mean_frames(stack, settings)

    monkeypatch.setattr(widget_module, "reconstruction_steps", solve)
    monkeypatch.setattr(widget_module, "LEAST_PAUSE_S", 0)
    for name in ("LOOK_S", "REFRESH_S", "CLOSING_S"):
        monkeypatch.setattr(follower, name, 0.02)
    monkeypatch.setattr(steps, "LOOK_S", 0.02)
    yield made
    wait(lambda: not QThreadPool.globalInstance().activeThreadCount())


@pytest.fixture
def widget(viewer_model, qtbot):
    qtbot.addWidget(made := FollowWidget(viewer_model))
    made.idle_s.value = 600
    yield made
    made.close()


@pytest.fixture
def wait(qtbot):
    return lambda is_over: qtbot.waitUntil(lambda: bool(is_over()), timeout=PATIENCE_MS)


def frames():
    return simulation().frames


def write(camera, count):
    list(islice(camera, count))


def start(widget, path):
    widget.path.text = str(path)
    widget.job.run_button.click()


def reading(widget, label="Frames"):
    return widget.readings.values[label].text()


def is_over(widget):
    return not widget.is_following and not widget.job.is_running


def test_the_layers_grow_under_the_users_view_and_the_result_follows(
    widget, viewer_model, wait, runs, tmp_path, monkeypatch
):
    camera = record(frames(), path := tmp_path / "<b>cell.ome.tif", about=STATED)
    readers, usual = set(), TiffPlane.__call__
    monkeypatch.setattr(
        TiffPlane, "__call__", lambda plane: readers.add(threading.current_thread()) or usual(plane)
    )
    start(widget, f'"{path}"')
    assert "Waiting" in widget.status.text() and not widget.path.enabled
    write(camera, 20)
    wait(lambda: reading(widget) == "20" and widget.layers.live is not None)
    source, live = viewer_model.layers
    assert (source.name, live.name) == ("<b>cell", "<b>cell live") and not _could_be_frames(source)
    np.testing.assert_allclose(source.scale, (1, 0.08, 0.08))
    np.testing.assert_allclose(corners(live), corners(source), atol=1e-9)
    assert live.data.shape == (80, 80) and live.units == source.units[1:]
    assert readers and threading.main_thread() not in readers

    viewer_model.dims.set_point(0, 7)
    live.contrast_limits, view = (3, 50), camera_of(viewer_model)
    view.zoom, view.center, before = 77, (0, 1, 2), live.data.copy()
    readers.clear()
    drawn = []
    widget.shown.connect(lambda news: drawn.append(news.live.frames_added))
    write(camera, 60)
    wait(lambda: 80 in drawn)
    assert reading(widget) == "80"
    assert source.data.shape == (80, 40, 40) and viewer_model.dims.nsteps[0] == 80
    assert list(viewer_model.layers) == [source, live] and not np.array_equal(live.data, before)
    assert (viewer_model.dims.point[0], view.zoom, view.center[1:]) == (7, 77, (1, 2))
    assert tuple(live.contrast_limits) == (3, 50) and threading.main_thread() not in readers
    np.testing.assert_array_equal(source.data[79], frames()[79])
    assert 87 < float(reading(widget, "Resolution").split()[0]) < 174
    assert 0.05 < float(reading(widget, "Speckle contrast")) < 1
    assert float(reading(widget, "Drift").split()[0]) < PIXEL_NM / 2

    widget.window_frames.value = 32
    write(camera, 10)
    wait(lambda: reading(widget).startswith("90, of which"))
    assert int(reading(widget).split()[3]) <= 32

    list(camera)
    wait(lambda: is_over(widget))
    assert "complete, with 100 frames" in widget.status.text()
    ((stack, settings),) = runs
    np.testing.assert_array_equal(stack.data, read_stack(path).data)
    assert (settings.optics, settings.method) == (Optics(na=1.49, emission_nm=520), None)
    result = viewer_model.layers[-1]
    assert has_report(result) and widget.report.layer is result and not live.visible
    np.testing.assert_allclose(corners(result), corners(source), atol=1e-9)
    assert _could_be_frames(source) and len(source.data) == 100 and widget.path.enabled


@pytest.mark.parametrize("name", ["cell.tif", "cell"])
def test_an_open_layer_outlasts_the_growth_of_its_files_and_is_taken_over(
    widget, viewer_model, wait, runs, tmp_path, name
):
    camera = record(frames(), path := tmp_path / name, about=STATED)
    write(camera, 5)
    (layer,) = opened(viewer_model, path)
    write(camera, 5)
    viewer_model.dims.set_point(0, 4)
    np.testing.assert_array_equal(layer.data[4], frames()[4])

    widget.layer_button.click()
    widget.finishes.value = False
    for count in (10, 14):
        widget.job.run_button.click()
        wait(lambda count=count: len(layer.data) == count and widget.layers.live is not None)
        widget.stop_button.click()
        wait(lambda: is_over(widget))
        assert widget.status.text() == f"Stopped after {count} frames."
        assert list(viewer_model.layers) == [layer, widget.layers.live] and not runs
        write(camera, 4)
    camera.close()


def test_the_file_overrules_what_is_remembered_but_not_what_is_typed(widget, wait, tmp_path):
    fields = widget.optics.fields
    tifffile.imwrite(bare := tmp_path / "bare.tif", frames()[:5], photometric="minisblack")
    fields["na"].value, fields["emission_nm"].value = 1.3, 600
    start(widget, bare)
    wait(lambda: is_over(widget))
    assert widget.status.text().startswith("Fill in Pixel size") and not widget.viewer.layers

    list(record(frames()[:5], stated := tmp_path / "stated.tif", about=STATED))
    fields["emission_nm"].take(Entry("600", Origin.REMEMBERED))
    fields["pixel_nm"].value, widget.finishes.value = 70, False
    start(widget, stated)
    wait(lambda: is_over(widget))
    assert [fields[name].value for name in ("na", "emission_nm", "pixel_nm")] == [1.3, 520, 70]
    assert widget.layers.frames.scale[-1] == pytest.approx(0.07)


def test_optics_that_are_written_on_closing_go_into_the_result(widget, wait, runs, tmp_path):
    fields, path = widget.optics.fields, tmp_path / "cell.ome.tif"
    fields["na"].value, fields["pixel_nm"].value = 1.49, PIXEL_NM
    fields["emission_nm"].take(Entry("520", Origin.REMEMBERED))
    tifffile.imwrite(path, frames()[:5], photometric="minisblack", ome=False, description=" ")
    start(widget, path)
    wait(lambda: widget.layers and widget.layers.live is not None)
    with pytest.raises(OSError, match="input"):
        write_for_napari(str(path), [widget.layers.frames.as_layer_data_tuple()])
    header = tifffile.OmeXml()
    stated = {"axes": "TYX", "Channel": {"EmissionWavelength": 670}}
    header.addimage(frames().dtype, (5, 40, 40), (5, 1, 1, 40, 40, 1), **stated)
    tifffile.tiffcomment(path, header.tostring().encode())
    widget.stop_button.click()
    wait(lambda: is_over(widget))
    assert runs[0][1].optics == Optics(na=1.49, emission_nm=670)
    assert fields["emission_nm"].origin is Origin.FILE


def test_each_channel_is_reconstructed_with_its_own_wavelength(widget, wait, runs, tmp_path):
    both = np.stack([frames()[:20], frames()[20:40]], axis=1)
    stated = {"axes": "TCYX", "Channel": {"EmissionWavelength": [520, 600]}}
    tifffile.imwrite(path := tmp_path / "two.ome.tif", both, metadata=stated)
    widget.optics.fields["na"].value, widget.optics.fields["pixel_nm"].value = 1.49, PIXEL_NM
    widget.channel.value = 1
    start(widget, path)
    wait(lambda: is_over(widget))
    assert widget.job.message.text().startswith("Done."), widget.status.text()
    assert [each.emission_nm for each in runs[0][1].optics] == [None, 600]
    assert widget.viewer.layers[0].name == "two" and widget.layers.frames.data.shape == both.shape


def test_a_writer_that_dies_in_mid_frame_leaves_the_whole_frames(widget, wait, runs, tmp_path):
    camera = record(frames(), path := tmp_path / "cell.tif", about=STATED)
    write(camera, 20)
    camera.close()
    path.write_bytes(path.read_bytes()[: -frames()[0].nbytes // 2])
    widget.idle_s.value = 0.05
    start(widget, path)
    wait(lambda: is_over(widget))
    assert "broke off after 19" in widget.status.text() and widget.status.level == "advice"
    np.testing.assert_array_equal(runs[0][0].data, frames()[:19])
    assert widget.layers.live in widget.viewer.layers and has_report(widget.viewer.layers[-1])


@pytest.mark.parametrize("lost", ["folder", "frames", "live", "widget"])
def test_what_is_lost_ends_the_following_and_the_rest_is_kept(widget, wait, runs, tmp_path, lost):
    write(record(frames(), path := tmp_path / "cell", about=STATED), 6)
    start(widget, path)
    wait(lambda: widget.layers and widget.layers.live is not None)
    layers = widget.viewer.layers
    source, live = layers
    {
        "folder": lambda: shutil.rmtree(path),
        "frames": lambda: layers.remove(source),
        "live": lambda: layers.remove(live),
        "widget": widget.close,
    }[lost]()
    wait(lambda: is_over(widget))
    said = {"folder": "was removed", "widget": "Stopped"}.get(lost, "layer was deleted")
    assert said in widget.status.text() and widget.job.run_button.isEnabled() and not runs
    assert list(layers) == {"live": [source], "widget": [source, live]}.get(lost, [live])
    assert live.data.std() > 0


def test_the_simulated_camera_is_followed_until_the_viewer_closes(
    viewer, open_widget, paused_canvas, wait, monkeypatch
):
    monkeypatch.setattr(steps, "TRIAL_SHAPE", (24, 24))
    monkeypatch.setattr(steps, "TRIAL_FRAMES", 12)
    monkeypatch.setattr(steps, "TRIAL_FRAMES_PER_S", 10)
    monkeypatch.setattr(follower, "CLOSING_S", 600)
    widget = open_widget("Follow a recording")
    widget.idle_s.value, widget.optics.fields["na"].value = 600, 0.5
    assert not widget.job.run_button.isEnabled() and "Simulated" in widget.job.reason.text()
    widget.trial_button.click()
    wait(lambda: "Simulated recording live" in viewer.layers)
    assert widget.optics.fields["na"].value == 1.49 and widget.stop_button.isVisible()
    # The viewer's fixture now closes it, and that of the runs checks that no thread is left.
