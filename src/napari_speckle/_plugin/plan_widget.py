"""The Plan widget."""

from functools import partial
from typing import Any

from qtpy.QtCore import QTimer

from .._physics.domain_plot import draw_plan
from .._physics.domains import plan
from .ui.canvas import ThemedCanvas
from .ui.fields import Note
from .ui.optics_form import OpticsForm
from .ui.panel import Panel

TYPING_PAUSE_MS = 250


class PlanWidget(Panel):
    """Says what a set-up can resolve, as its optics are typed."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Keep these optics")
        self.optics = OpticsForm(self, modalities=("fluorescence", "coherent"))
        self.canvas, self.summary = ThemedCanvas(napari_viewer), Note()
        self.canvas.setToolTip(
            "Detail gets finer away from the centre. Blue detail can be recovered, grey detail\n"
            "never reaches the camera, and for orange the theory has no answer."
        )
        self.body.addWidget(self.canvas)
        self.body.addWidget(self.summary)
        self._pause = QTimer(self)
        self._pause.setSingleShot(True)
        self._pause.setInterval(TYPING_PAUSE_MS)
        self._pause.timeout.connect(self._draw)
        self.watch()

    def check(self) -> None:
        self._pause.start()
        self._plan = None
        self._plan = plan(self.optics.optics(), self.optics.pixel_nm(), self.optics.z_step_nm())

    def run(self) -> None:
        self.optics.remember()
        self.job.message.say("Kept: widgets opened from now on start with these optics.")

    def _draw(self) -> None:
        self.canvas.plot(partial(draw_plan, plan=self._plan) if self._plan else None)
        self.summary.say("\n\n".join(self._plan.summary()) if self._plan else "")
