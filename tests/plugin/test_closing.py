"""No widget is left to Python's collector, which crashes the viewer from a job's thread."""

import gc
import threading

import numpy as np
from plugin.reconstruct_tools import CALIBRATED
from qtpy.compat import isalive
from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QApplication, QWidget

from napari_speckle._plugin.forms.job import Background
from napari_speckle._plugin.moments_widget import MomentsWidget


def collected_widgets():
    """The kinds of the living widgets that the collector would now destroy."""
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        gc.collect()
        return {type(x) for x in gc.garbage if issubclass(type(x), QWidget) and isalive(x)}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_the_rows_of_a_channel_are_destroyed_with_it(widget, qtbot):
    optics = widget.inputs.optics
    optics.set_channel_count(2, None)
    optics.set_channel_count(1, None)
    assert not collected_widgets()
    optics.set_channel_count(2, None)
    fields = [field.native for field in optics.channels[1].values()]
    optics.set_channel_count(1, None)
    qtbot.waitUntil(lambda: not any(map(isalive, fields)))


def test_closed_widgets_are_destroyed_and_hear_no_more(
    viewer, open_widget, paused_canvas, monkeypatch
):
    viewer.window.remove_dock_widget(open_widget("Moments"))
    assert MomentsWidget not in collected_widgets()
    layer = viewer.add_image(np.ones((4, 16, 16)), **CALIBRATED)
    panels = [open_widget(name) for name in ("Reconstruct", "Measure")]
    for panel in panels:
        viewer.window.remove_dock_widget(panel)
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    assert not any(map(isalive, panels))
    for emitter in (viewer.layers.events.inserted, viewer.dims.events.point, layer.events.name):
        owners = [each[0]() for each in emitter.callbacks if isinstance(each, tuple)]
        assert all(isalive(x) for x in owners if issubclass(type(x), QObject))
    layer.name, layer.scale, layer.data = "other", (1, 2, 2), np.ones((5, 16, 16))
    viewer.dims.order = (0, 2, 1)
    viewer.add_shapes()
    viewer.layers.clear()


def test_during_a_job_only_the_viewers_thread_collects(qtbot):
    threads, results, is_over = set(), [], threading.Event()
    qtbot.waitUntil(lambda: gc.get_threshold()[0] > 0, timeout=30_000)  # earlier jobs have ended
    usual = gc.get_threshold()

    def note(phase, info):
        threads.add(threading.current_thread())

    def littering():
        while True:
            cycles = [[] for _ in range(2 * usual[0])]
            for each in cycles:
                each.append(each)
            yield 0.5
            if is_over.wait(0.1):
                return

    qtbot.addWidget(owner := QWidget())
    Background(owner).start(littering(), results.append, results.append)
    gc.callbacks.append(note)
    try:
        qtbot.waitUntil(lambda: bool(threads), timeout=30_000)
        assert threads == {threading.main_thread()}
        assert gc.isenabled()  # Dask restores the state that it finds when it is imported
    finally:
        gc.callbacks.remove(note)
        is_over.set()
    qtbot.waitUntil(lambda: results == [None] and gc.get_threshold() == usual, timeout=30_000)
