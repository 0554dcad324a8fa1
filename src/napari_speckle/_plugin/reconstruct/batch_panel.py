"""Many files, with the widget's settings, into one folder; and the table of their results."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, FileEdit
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QFileDialog, QHeaderView, QWidget

from ..._base import SpeckleError
from ..._calibration.field.flat_field import FEWEST_FIELDS
from ..._io.folder import SUFFIXES
from ..._io.other.opening import FORMATS, PNG
from ..._pipeline.request.settings import Settings
from ..._pipeline.result import Progress
from ..._workflows import batch
from ..forms.fields import Button, Note, TextTable
from ..forms.form import Fold, fill_column, side_by_side
from ..forms.job import JobRunner
from ..forms.panel import Panel
from ..layers.world import bring_into_view, fit_to, put_depth_third
from ..reader import read_layers
from ..wording import in_widget_words
from .form import SettingsForm

COLUMNS = ("Stack", "Resolution", "⚠")
HEIGHT_PX = 150

_ENDINGS = (*SUFFIXES, *(end for kind in FORMATS if kind is not PNG for end in kind.suffixes))
STACK_FILTER = f"Stacks ({' '.join(f'*{end}' for end in sorted(_ENDINGS))});;All files (*)"
FOLDER_TIP = "Take every stack in a folder and in its subfolders."
OUTPUT_TIP = (
    f"The folder for the results, which are named after their stacks: NAME{batch.RESULT_SUFFIX}."
)


class OutcomeTable(QWidget):
    """A row for each stack. `before_opening` is called before a click changes the layers."""

    def __init__(self, viewer: Any, before_opening: Callable[[], None]) -> None:
        super().__init__()
        self._viewer, self._before_opening = viewer, before_opening
        self.outcomes: list[batch.Outcome] = []
        self._opened: dict[Path, list[str]] = {}  # the ids of each result's visible layers
        self._shown: list[str] = []
        self.cells, self.messages = TextTable(height_px=HEIGHT_PX, titles=COLUMNS), Note()
        view = self.cells.native
        view.setSelectionBehavior(view.SelectionBehavior.SelectRows)
        view.setSelectionMode(view.SelectionMode.SingleSelection)
        view.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        view.horizontalHeader().setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        view.horizontalHeaderItem(2).setToolTip("The number of warnings")
        view.cellClicked.connect(self._open)
        view.cellActivated.connect(self._open)
        fill_column(self, view, self.messages)
        self.hide()

    def clear(self) -> None:
        """Empty and hide the table, for a new batch."""
        self.outcomes, self._opened = [], {}
        self.cells.native.setRowCount(0)
        self.messages.say("Click a row to open its result and read its warnings.")
        self.hide()

    def add(self, outcome: batch.Outcome) -> None:
        """Add a stack's row."""
        row, view = len(self.outcomes), self.cells.native
        self.outcomes.append(outcome)
        view.setRowCount(row + 1)
        count = str(len(outcome.messages) or "")
        self.cells.data[row] = [batch.stack_name(outcome), batch.resolution_text(outcome), count]
        self.cells.explain_row(row, _described(outcome))
        self.show()

    def _open(self, row: int, column: int) -> None:
        outcome = self.outcomes[row]
        self.messages.say(_described(outcome))
        if outcome.status != "failed":
            with self.messages.showing_errors():
                self._before_opening()
                self._show(outcome.output)

    def _show(self, path: Path) -> None:
        """In place of the last one that was clicked, and without opening any twice."""
        viewer = self._viewer
        layers = self._layers(self._opened.get(path, []))
        if not layers:
            added = [viewer.add_image(data, **options) for data, options, _ in read_layers(path)]
            layers = [layer for layer in added if layer.visible]
            self._opened[path] = [str(layer.unique_id) for layer in layers]
        for layer in self._layers(self._shown):
            layer.visible = False
        for layer in layers:
            layer.visible = True
            viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))
        self._shown = self._opened[path]
        viewer.layers.selection.active = layers[0]
        put_depth_third(viewer, layers[0], at_middle=True)
        bring_into_view(viewer, layers[0])
        fit_to(viewer, layers[0])

    def _layers(self, ids: list[str]) -> list[Any]:
        return [layer for layer in self._viewer.layers if str(layer.unique_id) in ids]


def _described(outcome: batch.Outcome) -> str:
    where = "" if outcome.status == "failed" else f", in {outcome.output.name}"
    first = f"{batch.stack_name(outcome)}: {outcome.status}{where}."
    return "\n".join([first, *(f"⚠ {in_widget_words(text)}" for text in outcome.messages)])


class BatchPanel(Fold):
    """The fold that runs a batch, and lists each file's outcome as soon as it is known."""

    opening = Signal()  # a result is about to be shown

    def __init__(self, panel: Panel, settings: SettingsForm) -> None:
        super().__init__("Batch: many files")
        self._settings, self._single_job = settings, panel.job
        self._inputs: list[Path] = []
        self._saved_in = Path()
        files = Button("Files…", "Choose stacks. Each file is one stack.", self._ask_files)
        folder = Button("Folder…", FOLDER_TIP, self._ask_folder)
        self.form.add("Stacks", side_by_side(files, folder), "The stacks to reconstruct.")
        self.chosen = self.form.add("", Note())
        where = self.form.add(
            "Save in", FileEdit(mode=FileDialogMode.EXISTING_DIRECTORY), OUTPUT_TIP
        )
        where.choose_btn.text, where.choose_btn.max_width = "…", 30
        where.choose_btn.tooltip = "Choose the folder."
        self.output = where.line_edit
        self.output.tooltip, self.output.min_width = where.tooltip, 60
        self.output.native.setAccessibleName("Save in")
        self.output.native.setPlaceholderText("a folder")
        self.own_pixels = self.form.add(
            "Take the pixel size from each file",
            CheckBox(),
            "Untick this to give all the stacks the pixel size and z-step typed above. The other "
            "settings above apply to all, but an NA or a wavelength that is empty, or that came "
            "with the open stack, is read from each file.",
        )
        self.crop = self.form.add(
            "Crop every stack to the region",
            CheckBox(),
            "Stacks are reconstructed whole unless this is ticked: a region is usually a trial.",
        )
        self.own_flat_field = self.form.add(
            "Estimate the flat field from the stacks",
            CheckBox(),
            "If you have no slide: evens out the light over the field, by comparing all these "
            f"stacks. It needs {FEWEST_FIELDS} different fields, and 20 or more are better. It is "
            f"saved with the results, as {batch.FLAT_FIELD_NAME}.",
        )
        self.overwrite = self.form.add(
            "Replace results",
            CheckBox(),
            "Redo and replace results that were made with other settings, from other frames, or by "
            "another version of this plugin. Unticked, no file is lost: results of an older method "
            "are still redone, and the old file is kept as “outdated”. A result of the same "
            "frames, settings and version is never redone, so a batch can be resumed.",
        )
        self.job = self.form.add("", JobRunner("Reconstruct all", self._request, self._run))
        self.table = self.form.add("", OutcomeTable(panel.viewer, self.opening.emit))
        self.saved = self.form.add("", Note())
        self.job.ended.connect(self._save_table)
        self.job.cancel_button.setToolTip("Stop now. Finished results are kept.")
        panel.refreshed.connect(self.job.refresh)
        settings.optics.fields["pixel_nm"].changed.connect(self._follow_pixel)
        self._follow_pixel()
        settings.region.changed.connect(self._follow_region)
        self._follow_region()

    def set_inputs(self, paths: list[Path]) -> None:
        """Choose the files, or the one folder, to reconstruct."""
        self._inputs = paths
        self.chosen.say(paths[0].name if len(paths) == 1 else f"{len(paths)} files")
        self.job.refresh()

    def _request(self) -> tuple[Path, Settings]:
        if self._single_job.is_running:
            raise SpeckleError("Wait for the reconstruction to end.")
        if not self._inputs:
            raise SpeckleError("Choose files or a folder.")
        folder = Path(self.output.value.strip()).expanduser()
        if not folder.is_absolute():
            raise SpeckleError("Choose the folder to save in, or type its full path.")
        settings = self._settings.settings(with_region=self.crop.value)
        settings = replace(settings, optics=self._settings.optics.for_other_stacks())
        if self.own_pixels.value:
            settings = replace(settings, pixel_nm=None, z_step_nm=self._settings.typed_z_step_nm())
        return folder, settings

    def _run(self) -> None:
        self._saved_in, settings = self._request()
        self._settings.optics.remember()
        self.table.clear()
        self.saved.say("")
        how = {"overwrite": self.overwrite.value, "scheduler": self._settings.rows.scheduler.value}
        how["own_flat_field"] = self.own_flat_field.value
        steps = batch.batch_steps(list(self._inputs), self._saved_in, settings, **how)
        self.job.start(steps, lambda outcomes: f"{batch.outcome_counts(outcomes)}.", self._list)
        self.job.message.say("Looking for stacks")

    def _list(self, step: Progress | batch.Outcome) -> None:
        if isinstance(step, batch.Outcome):
            self.table.add(step)

    def _save_table(self) -> None:
        """Also after Cancel, for the stacks that were finished."""
        if self.table.outcomes:
            with self.saved.showing_errors():
                path = batch.save_table(self.table.outcomes, self._saved_in)
                self.saved.say(f"The table is saved with the results, as {path.name}.")

    def _follow_pixel(self, *_: Any) -> None:
        # One file's pixel size says nothing of another's; a typed one is meant for all.
        self.own_pixels.value = not self._settings.is_typed("pixel_nm")

    def _follow_region(self, *_: Any) -> None:
        self.crop.value = False
        self.form.show_row(self.crop, self._settings.region.value is not None)

    def _ask_files(self) -> None:
        if names := QFileDialog.getOpenFileNames(self, "Stacks", "", STACK_FILTER)[0]:
            self.set_inputs([Path(name) for name in names])

    def _ask_folder(self) -> None:
        if name := QFileDialog.getExistingDirectory(self, "Folder of stacks"):
            self.set_inputs([Path(name)])
