"""The Plan widget."""

from functools import partial
from typing import Any

from .._optics.domains import plan
from .._workflows.forecast import POOL, Forecast, draw_forecast, draw_plan, forecast_steps
from .forms.canvas import ThemedCanvas
from .forms.fields import Note, single_shot
from .forms.form import add_exposure
from .forms.optics_form import OpticsForm
from .forms.panel import Panel
from .wording import in_widget_words

TYPING_PAUSE_MS = 250


class PlanWidget(Panel):
    """Says what a set-up can resolve, as it is typed, and tries it on a simulation."""

    manual_page = "acquiring.md"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Try on a small simulation")
        self.optics = OpticsForm(self, modalities=("fluorescence", "coherent"))
        self.frames, self.photons = add_exposure(self.form)
        self.unbound_fraction = self.form.add_setting(POOL)
        self.trial = ThemedCanvas(napari_viewer, height_px=100)
        self.canvas, self.summary = ThemedCanvas(napari_viewer, height_px=250), Note()
        self.canvas.setToolTip(
            "Detail gets finer away from the centre. Blue detail can be recovered, grey detail\n"
            "never reaches the camera, and orange detail does, but may not be recoverable."
        )
        for widget in (self.trial, self.summary, self.canvas):
            self.body.addWidget(widget)
        self._pause = single_shot(self, self._draw)
        self.watch()

    def check(self) -> None:
        # A trial of other settings must not stay beside these.
        self.job.cancel()
        self.job.message.say("")
        self.trial.plot(None)
        self._pause.start(TYPING_PAUSE_MS)
        self._plan = None
        self._plan = plan(self.optics.optics(), self.optics.pixel_nm(), self.optics.z_step_nm())
        self.photons.required()
        POOL.checked(self.unbound_fraction.value)

    def run(self) -> None:
        self.optics.remember()
        steps = forecast_steps(
            self.optics.optics(),
            self.optics.pixel_nm(),
            frames=self.frames.value,
            photons=self.photons.required(),
            unbound_fraction=self.unbound_fraction.value,
        )
        self.job.start(steps, self._show_trial)

    def _show_trial(self, forecast: Forecast) -> str:
        self.trial.plot(partial(draw_forecast, forecast=forecast))
        return in_widget_words(forecast.summary())

    def _draw(self) -> None:
        self.canvas.plot(partial(draw_plan, plan=self._plan) if self._plan else None)
        self.summary.say(in_widget_words("\n\n".join(self._plan.summary())) if self._plan else "")
