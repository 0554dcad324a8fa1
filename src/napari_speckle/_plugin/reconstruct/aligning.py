"""The button that measures the channels' alignment on the chosen frames, and saves it."""

from collections.abc import Callable
from pathlib import Path

from qtpy.QtCore import QObject
from qtpy.QtWidgets import QFileDialog

from ..._base import SpeckleError
from ..._pipeline.field.measuring import channel_count
from ..._pipeline.request.alignment import Alignment, is_alignment_file
from ..._pipeline.request.settings import FIELD, Settings
from ..._workflows.slides import bead_slide_steps
from ..forms.fields import Button, Note
from ..forms.frame_picker import FramePicker
from ..forms.panel import Panel
from ..wording import in_widget_words, refusal
from .advanced import AdvancedRows

TIP = (
    "Choose a bead slide as the Frames, and press this. The alignment is saved in a file, and "
    "is used for the stacks that you reconstruct next."
)


class AlignmentButton(QObject):
    """Its rows follow the one for the alignment's file, which it fills in."""

    def __init__(
        self, panel: Panel, source: FramePicker, rows: AdvancedRows, read: Callable[..., Settings]
    ) -> None:
        super().__init__(panel)
        self._panel, self._source, self._fields, self._read = panel, source, rows.fields, read
        form, picker = rows.folds[FIELD].form, rows.fields["alignment"]
        self.button = form.add("", Button("Measure alignment…", TIP, self._ask), after=picker)
        self.found = form.add("", Note(), after=self.button)
        picker.changed.connect(self._forget)
        for signal in (panel.refreshed, panel.job.started, panel.job.ended):
            signal.connect(self._follow)

    def _measure(self, path: Path, overwrite: bool) -> None:
        def use(alignment: Alignment) -> str:
            self._fields["align_on_sample"].value = False
            self._fields["alignment"].set_file(path)
            lines = [str(alignment), *(f"⚠ {in_widget_words(x)}" for x in alignment.warnings)]
            self.found.say("\n".join(lines), "advice" if alignment.warnings else "good")
            return f"Saved the alignment in {path.name}. Now choose your sample as the Frames."

        with self._panel.job.message.showing_errors():
            stack, settings = self._source.usable_stack(), self._read(with_region=False)
            steps = bead_slide_steps(stack, settings, path, overwrite=overwrite)
            self._panel.job.start(steps, use)

    def _check(self) -> None:
        if self._panel.job.is_running:
            raise SpeckleError("Wait for the running job to end.")
        if channel_count(self._source.usable_stack(), self._source.axis.value) < 2:
            raise SpeckleError("Choose a bead slide with several channels as the Frames.")

    def _follow(self) -> None:
        self.button.disable_for(refusal(self._check))

    def _forget(self) -> None:
        self.found.say("")

    def _ask(self) -> None:
        dialog = ("Save the alignment", "alignment.json", "Alignment (*.json)")
        if name := QFileDialog.getSaveFileName(self._panel, *dialog)[0]:
            # The dialog has asked before replacing a file, but only one of the very name.
            is_whole = is_alignment_file(name)
            self._measure(Path(name if is_whole else f"{name}.json"), overwrite=is_whole)
