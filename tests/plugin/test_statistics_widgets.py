"""The Simulate, Moments and Plan widgets, and the sample data."""

import re
from dataclasses import fields
from functools import partial

import numpy as np
import pytest
from plugin.reconstruct_tools import few_frames, is_explained, units_of
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QCheckBox, QComboBox, QLineEdit, QScrollArea

from napari_speckle import Settings, Stack
from napari_speckle._optics.optics import Optics
from napari_speckle._plugin import sample_data
from napari_speckle._plugin.forms.form import Fold
from napari_speckle._plugin.forms.optics_form import OpticsForm
from napari_speckle._plugin.forms.panel import Panel
from napari_speckle._plugin.layers.stacks import layer_options, stack_from_layer
from napari_speckle._plugin.moments_widget import MomentsWidget
from napari_speckle._plugin.plan_widget import PlanWidget
from napari_speckle._plugin.simulate_widget import SimulateWidget
from napari_speckle._plugin.versions import camera_of
from napari_speckle._simulation.faults import Camera
from napari_speckle._simulation.microscope import Microscope
from napari_speckle._simulation.simulation import simulate
from napari_speckle._workflows import forecast

NOISE = np.random.default_rng(0).random((6, 3, 12, 10)).astype("float32")


def field(layer, axes=2):
    """The outer corners of a layer's pixels."""
    corners = (np.full(layer.ndim, -0.5), np.subtract(layer.data.shape[: layer.ndim], 0.5))
    return np.array([layer.data_to_world(corner)[-axes:] for corner in corners])


def small(widget):
    widget.frames.value = 5
    widget.side.value = 16
    widget.planes.value = 5
    return widget


def test_simulate_measure_and_click_in_a_real_viewer(
    viewer, paused_canvas, open_widget, run_job, qtbot
):
    simulator = small(open_widget("Simulate"))
    simulator.keep_illuminations.value = True
    assert "Added 5 frames" in run_job(simulator)
    speckle, truth, frames = viewer.layers
    optics = Optics(na=1.49, emission_nm=520)
    expected = simulate(
        optics=optics, pixel_nm=79, shape=(16, 16), frames=5, microscope=Microscope()
    )
    np.testing.assert_array_equal(frames.data, expected.frames)
    np.testing.assert_array_equal(truth.data, expected.truth)
    assert speckle.data.shape == (5, 32, 32)
    viewer.window.remove_dock_widget(simulator)

    widget = open_widget("Moments")
    widget.cumulants[3].value = True
    run_job(widget)
    variance = viewer.layers["Simulated filaments variance"]
    np.testing.assert_allclose(variance.data, frames.data.var(axis=0), rtol=1e-5)
    assert viewer.layers[-1].data.shape == (48, 48)

    widget.clicking.value = True
    canvas = paused_canvas
    for pixel in ((4, 11), (9, 2)):
        camera_of(viewer).center = frames.data_to_world((0, *pixel))
        qtbot.mouseClick(
            canvas, Qt.MouseButton.LeftButton, pos=canvas.rect().center() + QPoint(1, 1)
        )
        name = f"Simulated filaments covariance at y {pixel[0]}, x {pixel[1]}"
        qtbot.waitUntil(lambda name=name: name in viewer.layers)
        assert viewer.layers[name].data[pixel] == pytest.approx(variance.data[pixel])
    assert sum("covariance" in layer.name for layer in viewer.layers) == 1
    for layer in viewer.layers:
        np.testing.assert_allclose(field(layer), field(frames), atol=1e-9)
        assert layer.units[-2:] == frames.units[-2:]
    callbacks = len(viewer.mouse_drag_callbacks)
    viewer.window.remove_dock_widget(widget)
    assert len(viewer.mouse_drag_callbacks) == callbacks - 1


def test_widgets_are_explained_and_fit_a_small_screen(viewer, paused_canvas, open_widget, qtbot):
    for name in ("Simulate", "Moments", "Plan"):
        widget = open_widget(name)
        for fold in widget.findChildren(Fold):
            fold.expand()
        qtbot.wait(30)
        for kind in (QLineEdit, QCheckBox, QComboBox):
            assert all(map(is_explained, widget.findChildren(kind)))
        assert widget.job.run_button.isEnabled() or widget.job.reason.isVisible()
        area = widget.findChild(QScrollArea)
        assert area.widget().width() <= area.viewport().width()
        assert widget.minimumSizeHint().height() < 300 and widget.minimumWidth() < 400
        viewer.window.remove_dock_widget(widget)


def test_the_plan_follows_the_typing(viewer_model, qtbot, run_job, monkeypatch):
    monkeypatch.setattr(forecast, "FIELD_RANGE_PX", (24, 24))
    monkeypatch.setattr(
        forecast, "Settings", partial(Settings, method="variance", prior="plain", refine_psf=False)
    )
    widget = PlanWidget(viewer_model)
    for name, text in {"na": "1.3", "emission_nm": "520", "pixel_nm": "130"}.items():
        widget.optics.fields[name].text = text
    qtbot.waitUntil(lambda: "100 nm, against 200 nm" in widget.summary.text())
    assert "coarser" in widget.summary.text() and len(widget.canvas.figure.axes) == 2
    widget.optics.fields["excitation_nm"].text = "488"  # as for GFP
    widget._draw()
    assert "theory" not in widget.summary.text()
    widget.optics.fields["excitation_nm"].text = ""
    widget.frames.value = 20
    widget.unbound_fraction.text = "75"
    assert "from 0 to 1" in widget.job.reason.text()
    widget.unbound_fraction.text = "0.75"
    sparse_nm, dense_nm = map(int, re.findall(r"(\d+) nm", said := run_job(widget)))
    assert "unbound dye that gives 75% of the light" in said
    assert 100 <= sparse_nm < min(200, dense_nm)
    assert not widget.trial.isHidden()
    widget.optics.fields["na"].text = "13"
    assert widget.trial.isHidden()
    assert "impossible" in widget.job.reason.text()
    qtbot.waitUntil(widget.canvas.isHidden)


@pytest.mark.parametrize(
    ("key", "modality", "axes"),
    [
        ("filaments", "fluorescence", "TYX"),
        ("star", "fluorescence", "TYX"),
        ("cell", "fluorescence", "TYX"),
        ("chart", "fluorescence", "TYX"),
        ("moving_cell", "fluorescence", "TYX"),
        ("living_cell", "fluorescence", "TYX"),
        ("z_stack", "fluorescence", "TZYX"),
        ("volumes", "fluorescence", "TZYX"),
        ("coherent", "coherent", "TYX"),
        ("holograms", "coherent", "TYX"),
        ("photoacoustic", "photoacoustic", "TYX"),
    ],
)
def test_sample_data_carry_their_optics(viewer_model, monkeypatch, key, modality, axes):
    from npe2 import PluginManager

    monkeypatch.setattr(sample_data, "simulate", few_frames)
    if "napari-speckle" not in PluginManager.instance():
        PluginManager.instance().register("napari-speckle")
    widget = MomentsWidget(viewer_model)
    *others, frames = viewer_model.open_sample("napari-speckle", key)
    assert widget.source.layers.layer() is frames
    stack, _ = widget.source.frames()
    assert stack.axes == axes
    assert bool(stack.record["simulation"]["microscope"]) == (modality == "fluorescence")
    assert np.iscomplexobj(stack.data[:2]) == (modality == "coherent")
    panel = Panel(viewer_model, "Run")
    form = OpticsForm(panel)
    form.fill_from(stack)
    assert form.optics().modality == modality
    assert form.pixel_nm() == pytest.approx(1000 * frames.scale[-1])
    assert (form.z_step_nm() is not None) == (key in ("z_stack", "volumes", "holograms"))
    assert units_of(viewer_model) is not None
    np.testing.assert_allclose(field(others[-1], len(axes) - 1), field(frames, len(axes) - 1))


@pytest.mark.parametrize("placing", [{}, {"scale": (0.04, 0.04), "units": "um", "rotate": 20}])
@pytest.mark.parametrize("shape", [(32, 40), (32, 40, 3), (2, 32, 40)])
def test_any_layer_can_be_the_sample(viewer_model, run_job, shape, placing):
    widget = small(SimulateWidget(viewer_model))
    widget.sample.set_value("layer")
    assert "Open an image" in widget.job.reason.text()
    image = np.random.default_rng(0).integers(1, 255, shape, "uint8")
    source = viewer_model.add_image(image, translate=(5, 7), rgb=shape[-1] == 3, **placing)
    run_job(widget)
    _, truth, frames = viewer_model.layers
    plane = image.mean(axis=-1) if source.rgb else image.reshape(-1, 32, 40)[0]
    np.testing.assert_allclose(truth.data, plane / plane.mean() * 100, rtol=1e-5)
    np.testing.assert_allclose(field(frames), field(source))
    assert frames.units[-2:] == source.units[-2:]
    assert stack_from_layer(frames).pixel_nm == pytest.approx(80 if placing else 79)


@pytest.mark.parametrize("modality", ["fluorescence", "coherent", "photoacoustic"])
def test_every_modality_goes_from_simulate_to_moments(viewer_model, run_job, modality):
    simulator = small(SimulateWidget(viewer_model))
    simulator.optics.modality.set_value(modality)
    simulator.optics.modality.native.activated.emit(0)
    simulator.optics.fields["z_step_nm"].text = "30000" if modality == "photoacoustic" else "200"
    run_job(simulator)
    frames = viewer_model.layers[-1]
    widget = MomentsWidget(viewer_model)
    assert widget.source.layers.layer() is frames
    widget.volumes.value = True
    widget.finer.value = True
    assert "Measured 5 frames" in run_job(widget)
    assert viewer_model.layers[-1].data.shape == (10, 32, 32)
    later = MomentsWidget(viewer_model)
    assert later.source.layers.layer() is frames
    np.testing.assert_allclose(field(viewer_model.layers[-1], 3), field(frames, 3))


def test_the_widget_offers_the_whole_microscope_and_camera(viewer_model, run_job):
    widget = small(SimulateWidget(viewer_model))
    fold = widget.microscope
    assert set(fold.fields) == {field.name for field in fields(Microscope)}
    assert set(widget.camera) == {field.name for field in fields(Camera)}
    widget.optics.fields["sample_index"].text = "1.34"
    widget.camera["gain_spread"].text = "0.02"
    fold.fields["tirf_inner_na"].text = "1.6"
    assert "TIRF ring" in widget.job.reason.text()
    fold.fields["tirf_inner_na"].text = "1.38"
    fold.fields["binary_modulator"].value = True
    assert fold.text().endswith("2 set")
    options = {"pixel_nm": 79, "shape": (16, 16), "frames": 5, "camera": Camera(gain_spread=0.02)}
    optics = Optics(na=1.49, emission_nm=520, sample_index=1.34)
    ring = Microscope(tirf_inner_na=1.38, binary_modulator=True)
    for light, microscope in (("vectorial", ring), ("scalar", None)):
        fold.light.set_value(light)
        run_job(widget)
        expected = simulate(optics=optics, microscope=microscope, **options)
        np.testing.assert_array_equal(viewer_model.layers[-1].data, expected.frames)


def test_a_layer_can_be_the_transducers_psf(viewer_model, run_job):
    sound = {"optics": Optics(modality="photoacoustic"), "pixel_nm": 30_000}
    psf = simulate(frames=1, **sound | {"shape": (32, 32)}).psf
    widget = small(SimulateWidget(viewer_model))
    widget.optics.modality.set_value("photoacoustic")
    widget.optics.modality.native.activated.emit(0)
    widget.psf.set_layer(viewer_model.add_image(-psf, scale=(10, 10), units="um"))
    assert "10000 nm" in run_job(widget)
    widget.psf.layer().scale = (30, 30)
    run_job(widget)
    expected = simulate(shape=(16, 16), frames=5, psf=-psf, **sound)
    np.testing.assert_array_equal(viewer_model.layers[-1].data, expected.frames)


def test_a_doubtful_frame_axis_is_asked_for(viewer_model, run_job):
    widget = MomentsWidget(viewer_model)
    source = viewer_model.add_image(NOISE, name="raw")
    assert "Choose the axis" in widget.job.reason.text()
    widget.source.axis.native.setCurrentIndex(2)
    run_job(widget)
    mean = viewer_model.layers["raw mean"]
    index = round(mean.world_to_data(source.data_to_world((0, 2, 0, 0)))[1])
    np.testing.assert_allclose(mean.data[:, index], NOISE.mean(axis=1), rtol=1e-5)
    np.testing.assert_allclose(field(mean, 4), field(source, 4))


@pytest.mark.parametrize("axes", ["TCYX", "CTYX"])
def test_each_channel_has_moments_of_its_own_colour(viewer_model, run_job, axes):
    frames = NOISE[:, :2] * np.float32([1, 50])[:, None, None]
    stack = Stack(
        data=np.moveaxis(frames, 0, axes.index("T")), axes=axes, pixel_nm=80, emission_nm=(610, 520)
    )
    source = viewer_model.add_image(stack.data, name="cell", **layer_options(stack))
    run_job(MomentsWidget(viewer_model))
    shown = [layer for layer in viewer_model.layers[1:] if layer.visible]
    assert [(layer.name, layer.colormap.name) for layer in shown] == [
        ("cell standard deviation 610 nm", "red"),
        ("cell standard deviation 520 nm", "green"),
    ]
    assert shown[1].blending == "additive"
    for layer, expected in zip(shown, frames.std(axis=0), strict=True):
        np.testing.assert_allclose(layer.data, np.broadcast_to(expected, layer.data.shape), 1e-5)
        assert layer.contrast_limits[1] == pytest.approx(expected.max(), rel=0.05)
        np.testing.assert_allclose(field(layer), field(source))


def test_frames_that_are_labelled_as_channels_give_one_layer(viewer_model, run_job):
    viewer_model.add_image(NOISE.reshape(2, 9, 12, 10), name="raw", axis_labels=tuple("RCYX"))
    run_job(MomentsWidget(viewer_model))
    assert [layer.name for layer in viewer_model.layers if "mean" in layer.name] == ["raw mean"]


def test_the_source_may_be_renamed_and_removed_in_mid_run(viewer_model, qtbot):
    source = viewer_model.add_image(NOISE[:, 0], scale=(1, 2, 2))
    widget = MomentsWidget(viewer_model)
    with qtbot.waitSignal(widget.job.ended):
        widget.job.run_button.click()
        source.name = "new"
        viewer_model.layers.remove(source)
    np.testing.assert_allclose(field(viewer_model.layers["new mean"]), field(source))
    assert "Open a stack" in widget.job.reason.text()


def test_bad_frames_leave_the_widget_usable(viewer_model, run_job):
    layer = viewer_model.add_image(np.ones((5, 8, 8)))
    widget = MomentsWidget(viewer_model)
    assert "identical" in run_job(widget)
    layer.data = NOISE[:, 0]
    assert "Measured 6 frames" in run_job(widget)


def test_moments_of_a_range_of_frames_name_a_spoilt_one(viewer_model, qtbot, run_job):
    frames = np.random.default_rng(0).random((12, 12, 10))
    frames[5] = 9
    viewer_model.add_image(frames, name="run")
    qtbot.addWidget(widget := MomentsWidget(viewer_model))
    widget.frame_choices["first_frame"].set_value(2)
    assert "frame 5 is white" in run_job(widget)
    expected = np.delete(frames, [0, 1, 5], 0).var(axis=0)
    np.testing.assert_allclose(viewer_model.layers["run variance"].data, expected, rtol=1e-5)
