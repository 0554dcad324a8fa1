"""Where each value of the optics came from, and which of them outlast a stack or a session."""

import numpy as np
import pytest
from plugin.reconstruct_tools import OPTICS, fill, opened
from qtpy.QtTest import QTest

from napari_speckle import Optics, Settings
from napari_speckle._io import save_image
from napari_speckle._pipeline.request.settings_file import settings_to_record
from napari_speckle._plugin.forms.origins import Origin
from napari_speckle._plugin.forms.set_ups import recall_text, remember_text
from napari_speckle._plugin.reconstruct.widget import ReconstructWidget

NOISE = np.random.default_rng(0).random((6, 2, 16, 16)).astype("float32")
KEYS = ("na", "emission_nm", "excitation_nm", "emission_nm_1", "excitation_nm_1")


@pytest.fixture
def file(tmp_path):
    facts = {"na": 1.2, "emission_nm": (450, 610), "excitation_nm": (405, 561)}
    save_image(tmp_path / "a.ome.tif", NOISE, axes="TCYX", pixel_nm=90, name="a", **facts)
    return tmp_path / "a.ome.tif"


def shown(form):
    rows = (form.fields | form.kept_fields()).items()
    return {key: f"{row.text} {row.tag.native.text()}" for key, row in rows if row.text}


def remembered(form):
    form.remember()
    return [recall_text(f"microscope/{key}") for key in KEYS]


def test_what_a_file_states_goes_with_it(widget, viewer_model, file):
    form = fill(widget, excitation_nm=488).inputs.optics
    opened(viewer_model, file)
    assert {text.split()[1] for text in shown(form).values()} == {"file"}
    assert remembered(form) == ["1.49", "520", "488", "", ""]

    form.fields["na"].native.selectAll()
    QTest.keyClicks(form.fields["na"].native, "1.2")
    widget.batch.set_inputs([file])
    widget.batch.output.value = str(file.parent)
    for_batch = widget.batch._request()[1]
    assert (for_batch.optics, for_batch.pixel_nm) == (Optics(na=1.2), None)

    form.dye.value = "Cy5"
    viewer_model.layers.clear()
    assert shown(form) == {"na": "1.2 last used", "emission_nm": "670 last used"}
    assert remembered(form) == ["1.2", "670", "", "", ""]


def test_an_earlier_releases_memory_loads_and_a_laser_stays_with_its_dye(viewer_model, qtbot):
    for key, text in zip(KEYS, ("1,49", "670", "488"), strict=False):
        remember_text(f"microscope/{key}", text)
    qtbot.addWidget(widget := ReconstructWidget(viewer_model))
    form = widget.inputs.optics
    assert form.optics() == Optics(na=1.49, emission_nm=670, excitation_nm=488)
    assert "long Stokes shift" in form.doubt.text() and not form.doubt.level
    for typed, laser in (("610", None), ("680", "488 last used"), ("488", None)):
        form.fields["emission_nm"].native.selectAll()
        QTest.keyClicks(form.fields["emission_nm"].native, typed)
        assert shown(form).get("excitation_nm") == laser
    form.fields["excitation_nm"].text = "488"
    assert "no dye" in form.doubt.text() and form.doubt.level == "advice"


def test_loaded_values_are_not_remembered_and_a_results_go_with_the_stack(widget, viewer_model):
    form, record = widget.inputs.optics, settings_to_record(Settings(optics=OPTICS, pixel_nm=79))
    fill(widget, na=1.1, emission_nm=None)
    for origin, left in ((Origin.RESULT, "1.1 last used"), (Origin.LOADED, "1.49 loaded")):
        viewer_model.add_image(NOISE[:, 0])
        widget.inputs.load(record, origin)
        assert shown(form)["pixel_nm"] == f"79 {origin.word}"
        assert remembered(form)[:2] == ["1.1", ""]
        viewer_model.layers.clear()
        assert shown(form)["na"] == left
