"""Fixtures that the widgets' tests share."""

import gc

import pytest
from qtpy.QtWidgets import QApplication

from napari_speckle._plugin.forms.fields import discard
from napari_speckle._plugin.reconstruct.report_panel import ReportPanel
from napari_speckle._plugin.reconstruct.widget import ReconstructWidget


@pytest.fixture(autouse=True, scope="module")
def frozen_libraries():
    """Spare the collector what napari, Qt and matplotlib have loaded since the collection."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def no_stray_widgets():
    """A widget that a test made with no parent must not be left for a later job's thread."""
    yield
    for each in QApplication.topLevelWidgets():
        is_ours = type(each).__module__.startswith("napari_speckle")
        if each.parent() is None and (is_ours or each.objectName().startswith("magicgui")):
            discard(each)


def _plot_nothing(panel):
    """It must outlive the test: PyQt keeps no reference to a slot, and a timer may fire late."""


@pytest.fixture
def no_plot(monkeypatch):
    """Skip the report's curves, which take longer than most tests."""
    monkeypatch.setattr(ReportPanel, "_plot", _plot_nothing)


@pytest.fixture
def widget(viewer_model, qtbot, no_plot):
    qtbot.addWidget(made := ReconstructWidget(viewer_model))
    return made


@pytest.fixture
def paused_canvas(viewer):
    """The real viewer's canvas, in a window that is not repainted: that takes seconds in Mesa."""
    canvas = viewer.window._qt_viewer.canvas.native
    canvas.window().setUpdatesEnabled(False)
    return canvas
