"""No widget is left to Python's collector, which crashes the viewer from a job's thread."""

import gc

import numpy as np
from plugin.reconstruct_tools import CALIBRATED
from qtpy.compat import isalive
from qtpy.QtWidgets import QWidget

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


def test_closed_widgets_are_destroyed_and_hear_no_more(viewer, open_widget, paused_canvas, qtbot):
    viewer.window.remove_dock_widget(open_widget("Moments"))
    assert MomentsWidget not in collected_widgets()
    layer = viewer.add_image(np.ones((4, 16, 16)), **CALIBRATED)
    panels = [open_widget(name) for name in ("Reconstruct", "Measure")]
    for panel in panels:
        viewer.window.remove_dock_widget(panel)
    qtbot.waitUntil(lambda: not any(map(isalive, panels)))

    # Until they are collected, they are still connected to the viewer. An error would be raised.
    layer.name, layer.scale, layer.data = "other", (1, 2, 2), np.ones((5, 16, 16))
    layer.translate, layer.visible = (0, 1, 1), False
    viewer.dims.set_point(0, 3)
    viewer.dims.order = (0, 2, 1)
    viewer.add_shapes()
    viewer.layers.clear()
