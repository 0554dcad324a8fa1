from threading import Event

import numpy as np
import pytest
from qtpy.compat import isalive
from qtpy.QtCore import Qt, QThreadPool
from qtpy.QtWidgets import QWidget

from napari_speckle._base.errors import SpeckleError
from napari_speckle._io import Stack
from napari_speckle._optics.optics import Optics
from napari_speckle._pipeline.result import Progress
from napari_speckle._plugin.forms.canvas import ThemedCanvas
from napari_speckle._plugin.forms.job import time_left
from napari_speckle._plugin.forms.layer_picker import LayerPicker
from napari_speckle._plugin.forms.optics_form import OpticsForm
from napari_speckle._plugin.forms.panel import Panel
from napari_speckle._plugin.layers.overlay import overlay_options


@pytest.fixture
def panel(viewer_model):
    yield Panel(viewer_model, "Run")
    assert QThreadPool.globalInstance().waitForDone(10_000)


def endless(started, closed):
    try:
        while True:
            started.set()
            closed.wait(0.01)
            yield 0.5
    finally:
        closed.set()


def test_a_job_passes_on_its_yields_and_its_result(panel, qtbot):
    def steps():
        yield early
        yield 0.75
        yield "no progress"
        return "<b>42</b>"

    seen, early = [], Progress(0.25, "Starting")
    with qtbot.waitSignal(panel.job.ended):
        panel.job.start(steps(), str, on_yield=seen.append)
        assert not panel.job.run_button.isEnabled()
    assert seen == [early, 0.75, "no progress"]
    assert panel.job.bar.value() == 0.75 * panel.job.bar.maximum()
    assert panel.job.message.text() == "<b>42</b>"
    assert panel.job.message.textFormat() == Qt.TextFormat.PlainText


@pytest.mark.parametrize("where", ["steps", "result"])
@pytest.mark.parametrize(
    ("error", "shown"),
    [
        (SpeckleError("Give the NA (`na`)."), "Give the NA."),
        (RuntimeError("boom"), "boom"),
        (NotImplementedError("later"), "later"),
        (MemoryError(), "out of memory"),
    ],
)
def test_any_error_is_shown_and_frees_the_button(panel, qtbot, error, shown, where):
    def fail(*_):
        raise error

    def steps():
        yield fail() if where == "steps" else 0

    with qtbot.waitSignal(panel.job.ended):
        panel.job.start(steps(), fail)
    assert shown in panel.job.message.text()
    assert panel.job.run_button.isEnabled()


@pytest.mark.parametrize("how", ["cancel", "close", "undock", "delete", "quit"])
def test_a_job_stops_with_its_widget(panel, qtbot, how):
    from napari._qt.qthreading import wait_for_workers_to_quit

    started, closed, results, dock = Event(), Event(), [], QWidget()
    panel.setParent(dock)
    panel.job.start(endless(started, closed), results.append)
    qtbot.waitUntil(started.is_set)
    {
        "cancel": panel.job.cancel_button.click,
        "close": panel.close,
        "undock": lambda: panel.setParent(None),
        "delete": panel.deleteLater,
        "quit": wait_for_workers_to_quit,
    }[how]()
    qtbot.waitUntil(closed.is_set)
    assert results == []
    if how != "delete":
        qtbot.waitUntil(panel.job.run_button.isEnabled)


def test_time_left():
    assert [time_left(0.2, 0.1), time_left(10, 0.25), time_left(60, 0.2)] == [
        "",
        "30 s left",
        "4 min left",
    ]


def test_the_picker_follows_the_layers(viewer_model, qtbot):
    picker, changes = LayerPicker(viewer_model), []
    picker.changed.connect(lambda: changes.append(picker.layer()))
    first = viewer_model.add_image(np.eye(8), name="first")
    second = viewer_model.add_image(np.eye(8), name="second")
    viewer_model.add_points()
    first.name = "<i>renamed</i>"
    assert (len(picker), picker.current_choice) == (2, "<i>renamed</i>")
    first.scale = (2, 2)
    viewer_model.layers.remove(first)
    viewer_model.layers.remove(second)
    assert changes == [first, first, second, None]

    picker.native.deleteLater()
    qtbot.waitUntil(lambda: not isalive(picker.native))
    viewer_model.add_image(np.eye(8)).name = "after the widget has gone"


def test_optics_are_remembered_and_the_pixel_size_is_not(panel, viewer_model):
    form = OpticsForm(panel)
    for name, text in {"na": "1,4", "emission_nm": "520", "pixel_nm": "65"}.items():
        form.fields[name].text = text
    form.remember()
    later = Panel(viewer_model, "Run")
    again = OpticsForm(later)
    assert (again.optics(), again.pixel_nm()) == (Optics(na=1.4, emission_nm=520), None)
    again.fields["na"].text = "high"
    with pytest.raises(SpeckleError, match="Objective NA: 'high'"):
        again.optics()


def test_optics_are_filled_from_the_file(panel):
    form, data = OpticsForm(panel), np.zeros((2, 2, 8, 8))
    form.set_optics(Optics(na=1.4, emission_nm=520, excitation_nm=488))
    form.fill_from(Stack(data=data, axes="TCYX", pixel_nm=65, emission_nm=(520, 670)))
    assert (form.optics(), form.pixel_nm()) == (Optics(na=1.4, emission_nm=520), 65)
    form.fill_from(Stack(data=data + 0j, axes="TCYX"))
    assert (form.optics().modality, form.pixel_nm()) == ("coherent", None)


def test_the_canvas_follows_the_theme_and_keeps_text_plain(viewer_model):
    canvas = ThemedCanvas(viewer_model)
    canvas.plot(lambda figure: figure.subplots().set_title(r"$\broken$"))
    for theme, paper_is_dark in (("dark", True), ("light", False)):
        viewer_model.theme = theme
        assert (np.mean(canvas.figure.get_facecolor()[:3]) < 0.5) == paper_is_dark
    assert canvas.figure.axes[0].get_title() == r"$\broken$"


@pytest.mark.parametrize("zoom", [(2, 2), (3, 0.5)])
def test_an_overlay_follows_every_transform(viewer_model, zoom):
    source = viewer_model.add_image(
        np.zeros((5, 8, 8)),
        scale=(1, 0.1, 0.2),
        translate=(0, 3, -4),
        rotate=30,
        shear=[0, 0, 0.3],
        affine=np.array([[1, 0.2, 5], [0, 1, 7], [0, 0, 1]]),
        units=("pixel", "um", "um"),
    )
    result = viewer_model.add_image(np.zeros((6, 6)), **overlay_options(source, zoom, (1, 2)))
    for index in ((0, 0), (5, 0), (2, 4)):
        camera = np.add((1, 2), np.add(index, 0.5) / zoom - 0.5)
        np.testing.assert_allclose(
            result.data_to_world(index), source.data_to_world((0, *camera))[1:]
        )
    assert result.units == source.units[1:]
