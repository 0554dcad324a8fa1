"""Many files, with the widget's settings, into one folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import FileEdit
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QFileDialog

from ..._base.errors import SpeckleError
from ..._io.folder import SUFFIXES
from ..._io.other.catalogue import FORMATS, PNG
from ..._pipeline.request.settings import Settings
from ..._pipeline.result import Progress
from ..._workflows.batch import RESULT_SUFFIX, Outcome, batch_steps, outcome_counts
from ..._workflows.batch_table import save_table
from ..forms.fields import Note, button, button_row
from ..forms.fold import Fold
from ..forms.job import JobRunner, errors_in, explain
from .form import SettingsForm
from .outcome_table import OutcomeTable

_ENDINGS = (*SUFFIXES, *(end for kind in FORMATS if kind is not PNG for end in kind.suffixes))
STACK_FILTER = f"Stacks ({' '.join(f'*{end}' for end in sorted(_ENDINGS))});;All files (*)"


class BatchPanel(Fold):
    """Lists each file's outcome as soon as it is known."""

    opening = Signal()  # a result is about to be shown

    def __init__(self, viewer: Any, settings: SettingsForm) -> None:
        super().__init__("Batch: many files")
        self._settings = settings
        self._inputs: list[Path] = []
        self._news = Progress(0.0, "")
        self.chosen, self.job = Note(), JobRunner("Reconstruct all")
        files = button("Files…", "Choose stacks. Each file is one stack.", self._ask_files)
        folder = button(
            "Folder…", "Take every stack in a folder and in its subfolders.", self._ask_folder
        )
        self.form.add("Stacks", button_row(files, folder), "The stacks to reconstruct.")
        self.form.addRow(self.chosen)
        self._folder = FileEdit(mode=FileDialogMode.EXISTING_DIRECTORY)
        self._folder.choose_btn.text = "…"
        self._folder.choose_btn.tooltip = "Choose the folder."
        self._folder.choose_btn.max_width = 30
        self._folder.line_edit.min_width = 60
        self.output = self._folder.line_edit.native
        self.output.setAccessibleName("Save in")
        self.output.setPlaceholderText("a folder")
        where = self.form.add(
            "Save in",
            self._folder.native,
            f"The folder for the results, which are named after their stacks: NAME{RESULT_SUFFIX}.",
        )
        self.output.setToolTip(where.toolTip())
        self.own_pixels = self.form.add(
            "Take the pixel size from each file",
            QCheckBox(),
            "Untick this to give all the stacks the pixel size and z-step typed above. The other "
            "settings above always apply to all; an empty NA or wavelength is read from each file.",
        )
        self.crop = self.form.add(
            "Crop every stack to the region",
            QCheckBox(),
            "Stacks are reconstructed whole unless this is ticked: a region is usually a trial.",
        )
        self.overwrite = self.form.add(
            "Replace results",
            QCheckBox(),
            "Redo and replace results that were made with other settings, from other frames, or by "
            "another version of this plugin. Unticked, no file is lost: results of an older method "
            "are still redone, and the old file is kept as “outdated”. A result of the same "
            "frames, settings and version is never redone, so a batch can be resumed.",
        )
        self.table, self.saved = OutcomeTable(viewer, self.opening.emit), Note()
        self._saved_in = Path()
        for widget in (self.job, self.table, self.saved):
            self.form.addRow(widget)
        self.job.ended.connect(self._save_table)
        self.job.cancel_button.setToolTip("Stop now. Finished results are kept.")
        self.job.run_button.clicked.connect(self._run)
        settings.optics.fields["pixel_nm"].changed.connect(self._follow_pixel)
        self._follow_pixel()
        settings.region.changed.connect(self._follow_region)
        self._follow_region()

    def set_inputs(self, paths: list[Path]) -> None:
        self._inputs = paths
        self.chosen.say(paths[0].name if len(paths) == 1 else f"{len(paths)} files")
        self.refresh()

    def refresh(self, obstacle: str = "") -> None:
        try:
            self._request()
        except SpeckleError as error:
            obstacle = obstacle or explain(error)
        self.job.set_obstacle(obstacle)

    def _request(self) -> tuple[Path, Settings]:
        if not self._inputs:
            raise SpeckleError("Choose files or a folder.")
        folder = Path(self.output.text().strip()).expanduser()
        if not folder.is_absolute():
            raise SpeckleError("Choose the folder to save in, or type its full path.")
        settings = self._settings.settings(with_region=self.crop.isChecked())
        if self.own_pixels.isChecked():
            settings = replace(settings, pixel_nm=None, z_step_nm=self._settings.typed_z_step_nm())
        return folder, settings

    def _run(self) -> None:
        try:
            folder, settings = self._request()
        except SpeckleError as error:
            self.job.message.say(explain(error))
            return
        self._settings.remember()
        self._news = Progress(0.0, "Looking for stacks")
        self._saved_in = folder
        self.table.clear()
        self.saved.say("")
        steps = batch_steps(
            list(self._inputs),
            folder,
            settings,
            overwrite=self.overwrite.isChecked(),
            scheduler=self._settings.scheduler(),
        )
        self.job.start(
            steps,
            lambda outcomes: f"{outcome_counts(outcomes)}.",
            on_yield=self._list,
            fraction=lambda news: self._latest(news).fraction,
            stage=lambda news: self._latest(news).stage,
        )

    def _latest(self, news: Progress | Outcome) -> Progress:
        if isinstance(news, Progress):
            self._news = news
        return self._news

    def _list(self, news: Progress | Outcome) -> None:
        if isinstance(news, Outcome):
            self.table.add(news)

    def _save_table(self) -> None:
        """Also after Cancel, for the stacks that were finished."""
        if self.table.outcomes:
            with errors_in(self.saved):
                path = save_table(self.table.outcomes, self._saved_in)
                self.saved.say(f"The table is saved with the results, as {path.name}.")

    def _follow_pixel(self, *_: Any) -> None:
        # One file's pixel size says nothing of another's; a typed one is meant for all.
        text, own_nm = self._settings.optics.fields["pixel_nm"].text, self._settings.file_pixel_nm
        self.own_pixels.setChecked(text in ("", own_nm and f"{own_nm:.7g}"))

    def _follow_region(self, *_: Any) -> None:
        self.crop.setChecked(False)
        self.form.setRowVisible(self.crop, self._settings.region.value is not None)

    def _ask_files(self) -> None:
        if names := QFileDialog.getOpenFileNames(self, "Stacks", "", STACK_FILTER)[0]:
            self.set_inputs([Path(name) for name in names])

    def _ask_folder(self) -> None:
        if name := QFileDialog.getExistingDirectory(self, "Folder of stacks"):
            self.set_inputs([Path(name)])
