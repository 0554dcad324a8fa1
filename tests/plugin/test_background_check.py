"""The check of the chosen stack follows the choice, and is never in the way."""

import re
from threading import Event

import numpy as np
import pytest
from plugin.reconstruct_tools import CALIBRATED, fill, mean_frames, simulation

from napari_speckle import SpeckleError
from napari_speckle._plugin.reconstruct import widget as widget_module
from napari_speckle._workflows.check import Check
from napari_speckle._workflows.verdicts import Finding


@pytest.fixture
def widget(widget, monkeypatch):
    monkeypatch.setattr(widget_module, "TYPING_PAUSE_MS", 0)
    widget.show()
    return widget


class HeldChecks:
    """Stands in for the check: each waits for `release`, and then states its pixel size."""

    def __init__(self, monkeypatch):
        self.release, self.started, self.ended, self.error = Event(), [], [], None
        monkeypatch.setattr(widget_module, "check_steps", self._steps)

    def _steps(self, stack, settings):
        self.started.append(settings.pixel_nm)
        try:
            while not self.release.wait(0.005):
                yield 0.5
            if self.error:
                raise self.error
            return Check((Finding("sampling", "advice", f"<b>{settings.pixel_nm:g}</b>"),))
        finally:
            self.ended.append(settings.pixel_nm)


def test_saturation_is_named_before_any_optics_are_typed(widget, viewer_model, qtbot):
    frames, checked = simulation().frames, widget.checked
    layer = viewer_model.add_image(frames.clip(0, int(np.percentile(frames, 90))))
    qtbot.waitUntil(lambda: bool(checked.findings.text()), timeout=30_000)
    assert checked.verdict.level == "problem" and "Lower the laser" in checked.verdict.text()
    assert not re.search("--|`", checked.findings.text()) and checked.fold.isVisible()
    layer.data = frames
    assert not checked.findings.text()
    qtbot.waitUntil(lambda: checked.verdict.level == "good", timeout=30_000)
    viewer_model.layers.clear()
    assert not checked.verdict.isVisible() and not checked.fold.isVisible()


def test_a_check_gives_way_to_a_new_choice_to_a_run_and_to_closing(
    widget, viewer_model, qtbot, run_job, monkeypatch
):
    held, verdict = HeldChecks(monkeypatch), widget.checked.verdict
    monkeypatch.setattr(widget_module, "reconstruction_steps", mean_frames)
    viewer_model.add_image(simulation().frames, **CALIBRATED)
    fill(widget)
    qtbot.waitUntil(lambda: held.started == [80])
    fill(widget, pixel_nm=70)
    qtbot.waitUntil(lambda: (held.started, held.ended) == ([80, 70], [80]))
    assert run_job(widget).startswith("Done.")
    qtbot.waitUntil(lambda: (held.started, held.ended) == ([80, 70, 70], [80, 70]))
    held.release.set()
    qtbot.waitUntil(lambda: verdict.text().endswith("<b>70</b>"))

    widget.inputs.sharpness.set_value(1)  # which says nothing of the frames
    run_job(fill(widget, "variance", pixel_nm=70))
    assert verdict.level == "advice" and len(held.started) == 3

    held.error = SpeckleError("Unreadable (`partial=True`).")
    fill(widget, first_frame=3)
    qtbot.waitUntil(lambda: verdict.text() == "The frames could not be checked. Unreadable.")
    assert verdict.level == "problem" and widget.job.run_button.isEnabled()

    held.release.clear()
    fill(widget, first_frame=4)
    qtbot.waitUntil(lambda: len(held.started) == 5)
    widget.close()
    qtbot.waitUntil(lambda: len(held.ended) == 5)
