"""How long the user of a widget waits, in a real viewer."""

import tempfile
import time
from contextlib import contextmanager

import napari
import numpy as np
from qtpy.QtCore import QEventLoop, QSettings, QTimer

ZOOMED_SIDE_PX = 128
SETTING_UP_S = 5


def time_reruns(path, optics, pixel_nm):
    """A whole run, then another sharpness, then a region at that sharpness."""
    with _opened(path, optics, pixel_nm) as (viewer, widget):
        side = viewer.layers[0].data.shape[-1]
        for method in ("variance", "kld"):
            widget.inputs.rows.fields["method"].set_value(method)
            widget.inputs.sharpness.set_value(0)
            widget.inputs.region.set_region(None)
            first_s, whole_s = _click(viewer, widget)
            _say(f"{side} × {side}, {method}, first image", first_s)
            _say("  the result", whole_s)
            widget.inputs.sharpness.set_value(1)
            _say("  another sharpness", _click(viewer, widget)[1], whole_s)
            widget.inputs.region.set_region((side // 4, 3 * side // 4) * 2)
            _say("  a region of it", _click(viewer, widget)[1], whole_s)
            del viewer.layers[1:]


def time_first_image(path, optics, pixel_nm):
    with _opened(path, optics, pixel_nm) as (viewer, widget):
        side = viewer.layers[0].data.shape[-1]
        _say(f"{side} × {side}, first image", _click(viewer, widget, is_cancelled=True)[0])
        viewer.scene.camera.zoom = max(viewer.canvas.size) / ZOOMED_SIDE_PX
        _say(f"  zoomed to {ZOOMED_SIDE_PX} pixels", _click(viewer, widget, is_cancelled=True)[0])


def time_following(path, optics, window_frames, begin, note):
    """Follow a recording that `begin` starts, and print how long the viewer did not answer.

    `note` is given each of the news that is drawn.
    """
    with _viewer() as viewer:
        widget = viewer.window.add_plugin_dock_widget("napari-speckle", "Follow a recording")[1]
        widget.optics.set_optics(optics)
        widget.path.text, widget.window_frames.value = str(path), window_frames
        widget.idle_s.value, widget.finishes.value = 3, False
        widget.shown.connect(note)
        widget.job.run_button.click()
        _rest()
        begin()
        ticks_s = []
        _wait(lambda: ticks_s.append(time.perf_counter()) or not widget.is_following)
    stalls_s = np.diff(ticks_s)
    is_early = np.array(ticks_s[1:]) < ticks_s[0] + SETTING_UP_S
    print(f"Longest stall of the viewer as it adds the layers: {stalls_s[is_early].max():.2f} s")
    print(f"Longest stall after that: {stalls_s[~is_early].max(initial=0):.2f} s")


@contextmanager
def _viewer():
    with tempfile.TemporaryDirectory() as folder:  # the widget remembers what is typed
        QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, folder)
        viewer = napari.Viewer()
        try:
            yield viewer
        finally:
            viewer.close()


@contextmanager
def _opened(path, optics, pixel_nm):
    with _viewer() as viewer:
        viewer.open(path, plugin="napari-speckle")
        widget = viewer.window.add_plugin_dock_widget("napari-speckle", "Reconstruct")[1]
        fields = widget.inputs.optics.fields | widget.inputs.rows.fields
        for name in ("na", "emission_nm", "excitation_nm"):
            fields[name].set_value(getattr(optics, name))
        fields["pixel_nm"].set_value(pixel_nm)
        yield viewer, widget


def _click(viewer, widget, is_cancelled=False):
    """The seconds until the preview has been drawn, and until the end."""
    _rest()
    if not widget.job.run_button.isEnabled():
        raise SystemExit(widget.job.reason.text())
    start_s = time.perf_counter()
    widget.job.run_button.click()
    _wait(lambda: "preview" in viewer.layers[-1].name or not widget.job.is_running)
    viewer.window._qt_viewer.canvas.native.repaint()
    first_s = time.perf_counter() - start_s
    if is_cancelled and widget.job.is_running:
        widget.job.cancel()
        return first_s, None
    _wait(lambda: not widget.job.is_running)
    if not widget.job.message.text().startswith("Done"):
        raise SystemExit(widget.job.message.text())
    return first_s, time.perf_counter() - start_s


def _rest():
    end_s = time.perf_counter() + 3
    _wait(lambda: time.perf_counter() > end_s)


def _wait(is_over):
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(lambda: is_over() and loop.quit())
    timer.start(20)
    loop.exec()
    timer.stop()


def _say(label, seconds, whole_s=None):
    share = f"{seconds / whole_s:7.0%} of the run" if whole_s else ""
    print(f"{label:42}{seconds:8.1f} s{share}", flush=True)
