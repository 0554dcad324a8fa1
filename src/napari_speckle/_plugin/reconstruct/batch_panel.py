"""Many files, with the widget's settings, into one folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QCheckBox, QFileDialog, QLineEdit, QPlainTextEdit

from ..._errors import SpeckleError
from ..._io.folder import SUFFIXES
from ..._pipeline.batch import RESULT_SUFFIX, Outcome, batch_steps, tally
from ..._pipeline.result import Progress
from ..._pipeline.settings import Settings
from ..ui.fields import Note, button, button_row
from ..ui.fold import Fold
from ..ui.job import JobRunner, explain, without_flags
from .form import SettingsForm

TIFF_FILTER = (
    f"TIFF stacks ({' '.join(f'*{suffix}' for suffix in sorted(SUFFIXES))});;All files (*)"
)


class BatchPanel(Fold):
    """Lists each file's outcome as soon as it is known."""

    def __init__(self, settings: SettingsForm) -> None:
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
        self.output = QLineEdit()
        self.output.setAccessibleName("Save in")
        self.output.setPlaceholderText("a folder")
        browse = button("…", "Choose the folder.", self._ask_output)
        browse.setFixedWidth(30)
        where = self.form.add(
            "Save in",
            button_row(self.output, browse),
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
            "Replace results made with other settings",
            QCheckBox(),
            "A result from the same file and settings is always kept, so a batch can be resumed. "
            "Any other file of that name is replaced only if this is ticked.",
        )
        self.outcomes = QPlainTextEdit()
        self.outcomes.setReadOnly(True)
        self.outcomes.setFixedHeight(130)
        self.form.addRow(self.job)
        self.form.addRow(self.outcomes)
        self.outcomes.hide()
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
        self.outcomes.clear()
        self.outcomes.show()
        steps = batch_steps(
            list(self._inputs),
            folder,
            settings,
            overwrite=self.overwrite.isChecked(),
            scheduler=self._settings.scheduler(),
        )
        self.job.start(
            steps,
            lambda outcomes: f"{tally(outcomes)}.",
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
            mark = "✗" if news.status == "failed" else "⚠" if news.messages else "✓"
            where = "" if news.status == "failed" else f", in {news.output.name}"
            lines = [f"{mark} {news.source.name}: {news.status}{where}", *news.messages]
            self.outcomes.appendPlainText("\n    ".join([lines[0], *map(without_flags, lines[1:])]))

    def _follow_pixel(self, *_: Any) -> None:
        # One file's pixel size says nothing of another's; a typed one is meant for all.
        text, own_nm = self._settings.optics.fields["pixel_nm"].text, self._settings.file_pixel_nm
        self.own_pixels.setChecked(text in ("", own_nm and f"{own_nm:.7g}"))

    def _follow_region(self, *_: Any) -> None:
        self.crop.setChecked(False)
        self.form.setRowVisible(self.crop, self._settings.region.value is not None)

    def _ask_files(self) -> None:
        if names := QFileDialog.getOpenFileNames(self, "Stacks", "", TIFF_FILTER)[0]:
            self.set_inputs([Path(name) for name in names])

    def _ask_folder(self) -> None:
        if name := QFileDialog.getExistingDirectory(self, "Folder of stacks"):
            self.set_inputs([Path(name)])

    def _ask_output(self) -> None:
        if name := QFileDialog.getExistingDirectory(self, "Folder for the results"):
            self.output.setText(name)
