"""The Reconstruct widget's settings, and its batches."""

import re
from dataclasses import fields, replace

import numpy as np
import pytest
from plugin.reconstruct_tools import CALIBRATED, OPTICS, few_frames, fill, is_explained, simulation
from qtpy.QtWidgets import QAbstractButton, QComboBox, QLineEdit

from napari_speckle import KnownCalibration, Optics, Settings, load_settings
from napari_speckle._base.steps import finish
from napari_speckle._io import save_image
from napari_speckle._pipeline.request.plan import make_plan
from napari_speckle._pipeline.request.settings_file import save_settings, settings_to_record
from napari_speckle._plugin import sample_data
from napari_speckle._plugin.layers.simulation import simulation_layers
from napari_speckle._plugin.reader import read_layers
from napari_speckle._plugin.reconstruct.widget import ReconstructWidget

NOISE = np.random.default_rng(0).random((6, 2, 16, 16)).astype("float32")


def add(viewer, layers):
    return [viewer.add_image(data, **options) for data, options, _ in layers]


def test_every_setting_has_a_row_with_a_tooltip(widget):
    elsewhere = {"optics", "pixel_nm", "z_step_nm", "sharpness", "region", "frame_axis"}
    names = {field.name for kind in (Settings, KnownCalibration) for field in fields(kind)}
    assert set(widget.inputs.rows.fields) == names - elsewhere - {"calibration"}
    for kind in (QLineEdit, QComboBox, QAbstractButton):
        for field in widget.findChildren(kind):
            is_fold = kind is QAbstractButton and field.text().startswith("▸")
            is_qts_own = field.inherits("QTableCornerButton")
            assert is_explained(field) or is_fold or is_qts_own, field.accessibleName()


def test_the_button_asks_for_each_missing_thing_in_turn(widget, viewer_model):
    reason, typed = widget.job.reason.text, widget.inputs.optics.fields
    assert "Open a stack" in reason()
    viewer_model.add_image(NOISE)
    assert "Choose the axis" in reason()
    widget.inputs.source.axis.native.setCurrentIndex(1)
    for name, asked, text in (
        ("na", "Objective NA", "14.9"),
        ("na", "impossible", "1,49"),
        ("emission_nm", "Emission", "520"),
        ("pixel_nm", "Pixel size", "6500"),
        ("pixel_nm", "camera's own pixel pitch", "65"),
    ):
        assert asked in reason() and not re.search("--|`", reason())
        typed[name].text = text
    assert widget.job.run_button.isEnabled()
    widget.inputs.rows.fields["window_frames"].text = "4.5"
    assert "not a whole number" in reason()
    widget.inputs.rows.fields["window_frames"].text = "7"
    assert "does not fit" in reason()


def test_file_values_are_filled_in_for_each_channel(widget, viewer_model, tmp_path):
    facts = {"na": 1.2, "emission_nm": (520, 610), "excitation_nm": (488, 561)}
    save_image(tmp_path / "a.ome.tif", NOISE, axes="TCYX", pixel_nm=90, name="a", **facts)
    (layer,) = add(viewer_model, read_layers(tmp_path / "a.ome.tif"))
    settings = widget.inputs.request()[1]
    assert settings.pixel_nm == pytest.approx(90)
    assert settings.optics == (
        Optics(na=1.2, emission_nm=520, excitation_nm=488),
        Optics(na=1.2, emission_nm=610, excitation_nm=561),
    )
    widget.inputs.optics.fields["na"].text = "1.1"
    layer.scale = (1, 1, 0.1, 0.1)
    settings = widget.inputs.request()[1]
    assert (settings.optics[1].na, settings.pixel_nm) == (1.1, pytest.approx(100))
    widget.inputs.optics.channels[1]["emission_nm"].value = None
    assert "Emission, ch. 1" in widget.job.reason.text()
    viewer_model.layers.clear()
    viewer_model.add_image(NOISE[:, 0])
    assert len(widget.inputs.optics.channels) == 1
    assert (widget.inputs.optics.optics(), widget.inputs.optics.pixel_nm()) == (
        Optics(na=1.1),
        None,
    )


def test_every_sample_is_ready_for_one_click(widget, viewer_model, monkeypatch):
    monkeypatch.setattr(sample_data, "simulate", few_frames)
    for name, shape, is_squared in (
        ("photoacoustic", (128, 128), True),
        ("volumes", (24, 80, 80), False),
        ("z_stack", (80, 80), False),
        ("holograms", (12, 48, 48), False),
        ("coherent", (128, 128), False),
        ("moving_cell", (256, 256), False),
        ("living_cell", (128, 128), False),
        ("star", (256, 256), False),
    ):
        add(viewer_model, getattr(sample_data, name)())
        assert widget.job.run_button.isEnabled(), widget.job.reason.text()
        plan = finish(make_plan(*widget.inputs.request()[:2]))
        assert (plan.image_shape, plan.is_squared) == (shape, is_squared)
        assert (plan.estimator.name == "variance") == (
            name in ("photoacoustic", "volumes", "z_stack")
        )
        assert plan.settings.film == (name == "living_cell")
        assert plan.settings.volumes == (name == "volumes")
        assert bool(plan.models[0].each_plane) == (name == "z_stack")
        assert (plan.settings.psf is not None) == is_squared


def test_each_channel_is_remembered_but_a_simulation_is_not(widget, viewer_model):
    viewer_model.add_image(NOISE, axis_labels=tuple("TCYX"))
    fill(widget, na=1.2).inputs.optics.channels[1]["emission_nm"].text = "610"
    typed = widget.inputs.optics.by_channel()
    widget.inputs.optics.remember()
    add(viewer_model, simulation_layers(simulation(), "a", {"optics": OPTICS}))
    assert widget.inputs.optics.by_channel() == OPTICS
    widget.inputs.optics.remember()
    widget.inputs.source.layers.set_layer(viewer_model.layers[0])
    assert widget.inputs.optics.by_channel() == typed


def test_a_new_stack_is_taken_once_the_last_was_used(widget, viewer_model, run_job):
    first = viewer_model.add_image(simulation().frames[:20], **CALIBRATED)
    viewer_model.add_image(NOISE[:, 0], name="bead", **CALIBRATED)
    assert widget.inputs.source.layers.layer() is first
    run_job(fill(widget, "deconvolution"))
    second = viewer_model.add_image(NOISE[:, 1], **CALIBRATED)
    assert widget.inputs.source.layers.layer() is second


def test_settings_survive_the_form_and_a_file(widget, viewer_model, tmp_path):
    viewer_model.add_image(NOISE, axis_labels=tuple("TCYX"))
    settings = Settings(
        optics=(
            replace(OPTICS, illumination_na=1),
            Optics(na=1.49, illumination_na=1, emission_nm=600),
        ),
        pixel_nm=70,
        method="variance",
        upsample=5,
        sharpness=-0.3,
        regularisation=2e-4,
        uncertainty=True,
        region=(0, 16, 0, 16),
        window_frames=4,
        window_step=2,
        psf=tmp_path / "bead.tif",
        psf_pixel_nm=30,
        gain_map=tmp_path / "gain.tif",
        calibration=KnownCalibration(offset=0, haze_fraction=0.2, correct_drift=False),
    )
    save_settings(settings, tmp_path / "in.json")
    widget.load_settings(tmp_path / "in.json")
    widget.save_settings(tmp_path / "out.json")
    assert settings_to_record(load_settings(tmp_path / "out.json")) == settings_to_record(settings)
    assert "Correct drift off" in widget.inputs.rows.in_force()

    (tmp_path / "bad.json").write_text('{"sharpnes": 1}')
    widget.load_settings(tmp_path / "bad.json")
    assert "Did you mean 'sharpness'" in widget.job.message.text()
    assert widget.inputs.settings().upsample == 5


def test_a_result_gives_back_its_settings_and_its_layers(widget, viewer_model, run_job):
    viewer_model.add_image(simulation().frames, **CALIBRATED)
    dark = viewer_model.add_image(np.full((40, 40), 100.0))
    offsets = widget.inputs.rows.fields["offset_map"]
    offsets.set_layer(dark)
    assert not widget.reuse_button.isEnabled()
    run_job(fill(widget, "deconvolution", gain=2))
    assert widget.inputs.rows.found["offset"].value == "last 100"
    assert ReconstructWidget(viewer_model).inputs.optics.optics() == OPTICS  # remembered

    fill(widget, na=1, gain=None)
    offsets.value = None
    widget.reuse_button.click()
    settings = widget.inputs.settings()
    assert (settings.optics, settings.calibration.gain, offsets.layer()) == (OPTICS, 2, dark)
    viewer_model.layers.remove(dark)
    widget.reuse_button.click()
    assert "“Offset map” was a layer that is not open" in widget.job.message.text()
