"""The Reconstruct widget, and its verdict on the chosen stack, which is found in the background."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QObject
from qtpy.QtWidgets import QFileDialog

from ..._base import SpeckleError
from ..._io import Stack
from ..._pipeline.request.inputs import input_files, located_settings
from ..._pipeline.request.settings_file import load_record, save_settings
from ..._pipeline.rerun import LastRun
from ..._pipeline.result import Progress, Reconstruction
from ..._pipeline.run import reconstruction_steps
from ..._workflows.check import Check, check_steps
from ..._workflows.verdicts import Finding
from ..forms.fields import Button, Note, single_shot
from ..forms.form import Fold, side_by_side
from ..forms.job import Background, JobRunner
from ..forms.origins import Origin
from ..forms.panel import Panel
from ..layers.overlay import SourceLayer
from ..layers.records import facts_of, record_of
from ..layers.results import Preview, deliver
from ..layers.sliders import follow_time
from ..layers.world import view_of
from ..wording import explain, in_widget_words
from .batch_panel import BatchPanel
from .film_panel import FilmPanel
from .form import SettingsForm
from .report_panel import ReportPanel

TYPING_PAUSE_MS = 600
CHECKING = "Checking the frames… You need not wait."
# Worst first. Signs repeat the colours, which not everybody can tell apart.
SIGNS = {"problem": "✗", "advice": "⚠", "good": "✓"}

LOAD_TIP = "Take the settings of a settings file or a saved result."
REUSE_TIP = "Fill in the settings of the result whose report is shown, to run them again."


class CheckRows(QObject):
    """The rows that say whether the picked frames look usable, which it adds to `panel`.

    A check starts only while the panel is shown, and gives way to any of `jobs`.
    """

    def __init__(self, panel: Panel, inputs: SettingsForm, jobs: list[JobRunner]) -> None:
        super().__init__(panel)
        self._panel, self._inputs, self._jobs = panel, inputs, jobs
        self._subject: Any = None  # what was, or is being, checked
        self._is_pending = False
        self._background = Background(self, is_quiet=True)
        self._pause = single_shot(self, self._start)
        self.verdict = panel.form.add("", Note())
        self.fold = panel.form.add("", Fold("All that was checked"))
        self.findings = self.fold.form.add("", Note())
        self._say("")
        panel.refreshed.connect(self._follow)
        panel.appeared.connect(self._follow)
        panel.closed.connect(self._drop)

    def _follow(self) -> None:
        is_free = self._panel.isVisible() and not any(job.is_running for job in self._jobs)
        subject = self._inputs.acquisition()
        if subject != self._subject or (self._is_pending and not is_free):
            self._drop()
        if is_free and subject is not None and self._subject is None:
            self._subject, self._is_pending = subject, True
            self._say(CHECKING)
            self._pause.start(TYPING_PAUSE_MS)

    def _drop(self) -> None:
        self._pause.stop()
        self._background.cancel()
        self._subject, self._is_pending = None, False
        self._say("")

    def _start(self) -> None:
        try:
            steps = check_steps(self._inputs.source.usable_stack(), self._inputs.settings())
        except SpeckleError:  # the text under Run says why
            self._drop()
        else:
            self._background.start(steps, self._show, self._fail)

    def _show(self, check: Check) -> None:
        self._is_pending = False
        ranked = sorted(check.findings, key=lambda finding: list(SIGNS).index(finding.level))
        level = ranked[0].level if ranked else "good"
        remedy = [ranked[0].text] if level != "good" else []
        verdict = "\n".join([f"{SIGNS[level]} {check.headline}", *remedy])
        self._say(in_widget_words(verdict), level, "\n".join(map(_line, ranked)))

    def _fail(self, error: Exception) -> None:
        self._is_pending = False
        self._say(f"The frames could not be checked. {explain(error)}", "problem")

    def _say(self, verdict: str, level: str = "", findings: str = "") -> None:
        self.verdict.say(verdict, level)
        self.findings.say(findings)
        self._panel.form.show_row(self.fold, bool(findings))


def _line(finding: Finding) -> str:
    sign = "" if finding.topic == "scope" else f"{SIGNS[finding.level]} "
    return sign + in_widget_words(finding.text)


class ReconstructWidget(Panel):
    """Makes a super-resolved layer from speckle frames, and says how far to trust it."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Reconstruct")
        self._preview = Preview(napari_viewer)
        self._last_run = LastRun()
        self._finished: Callable[[], Reconstruction] | None = None  # of the film that is under way
        self.inputs = SettingsForm(self)
        save = Button("Save…", "Keep all these settings in a file.", self._ask_save)
        load = Button("Load…", LOAD_TIP, self._ask_load)
        self.reuse_button = Button("From result", REUSE_TIP, self._reuse)
        self.advanced.add("Settings", side_by_side(save, load, self.reuse_button))
        self.batch, self.report = BatchPanel(self, self.inputs), ReportPanel(napari_viewer)
        self.closed.connect(self._release)  # first, for the end of a batch starts a check
        self.checked = CheckRows(self, self.inputs, [self.job, self.batch.job])
        self.body.addWidget(self.batch)
        self.film = FilmPanel(napari_viewer, self.report)
        self.body.addWidget(self.film)
        self.body.addWidget(self.report)
        self.batch.opening.connect(self.report.comparison.stop)
        self.report.changed.connect(self._follow_report)
        self.film.plotted.connect(partial(self.reveal, self.film))
        self.report.comparison.changed.connect(self._reveal_comparison)
        self.job.ended.connect(self._forget_run)
        for job in (self.job, self.batch.job):
            job.started.connect(self.refresh)
            job.ended.connect(self.refresh)
        follow_time(napari_viewer)
        self._follow_report()
        self.watch()

    def check(self) -> None:
        if self.batch.job.is_running:
            raise SpeckleError("A batch is running. Wait for it, or cancel it.")
        self.inputs.request()

    def run(self) -> None:
        self.inputs.source.look_for_frames_last()
        stack, settings, source = self.inputs.request()
        self.report.comparison.stop()
        self.inputs.optics.remember()
        view, scheduler = view_of(self.viewer, source.layer), self.inputs.rows.scheduler.value
        steps = reconstruction_steps(
            stack, settings, scheduler=scheduler, view=view, last_run=self._last_run
        )
        add, keep = (partial(each, stack, source) for each in (self._add_result, self._keep))
        self.job.start(steps, add, partial(self._follow_run, source), keep)

    def save_settings(self, path: str) -> None:
        """Write the settings to a JSON file. The dialog has asked before replacing one."""
        with self.job.message.showing_errors():
            settings, stack = self.inputs.settings(), self.inputs.source.stack
            inputs = [file["path"] for file in input_files(stack, settings)] if stack else []
            save_settings(settings, path, overwrite=True, inputs=inputs)
            self.job.message.say(f"Saved the settings in {path}.")

    def load_settings(self, path: str) -> None:
        """Fill the form from a settings file or a saved result."""
        with self.job.message.showing_errors():
            is_settings_file = Path(path).suffix.lower() == ".json"
            self._load(load_record(path), Origin.LOADED if is_settings_file else Origin.RESULT)

    def _release(self) -> None:
        self.batch.job.cancel()
        self.film.job.cancel()
        self._last_run = LastRun()
        self.report.comparison.stop()

    def _follow_run(self, source: SourceLayer, progress: Progress) -> None:
        self._finished = progress.finished or self._finished
        self._preview.update(source, progress)

    def _forget_run(self) -> None:
        self._finished = None
        self._preview.remove()

    def _keep(self, stack: Stack, source: SourceLayer) -> str:
        """Add the images that a film's run had finished when it was stopped."""
        if self._finished is None:
            return ""
        result = self._finished()
        kept = f"Kept the film's first {result.image.shape[result.axes.index('T')]} images."
        return self._add_result(stack, source, result, kept)

    def _add_result(
        self, stack: Stack, source: SourceLayer, result: Reconstruction, outcome: str = "Done."
    ) -> str:
        self._preview.remove()
        self.report.comparison.stop()
        said = deliver(self.viewer, stack, source, result, self.inputs.region.layer())
        self.reveal(self.report if self.film.isHidden() else self.film)
        return " ".join([outcome, *said])

    def _follow_report(self) -> None:
        self.inputs.rows.show_found(self.report.image)
        self.reuse_button.disable_for("" if self.report.image else "No result is open.")

    def _reveal_comparison(self) -> None:
        if self.report.comparison.is_on:
            self.reveal(self.report.comparison)

    def _load(self, record: Mapping[str, Any], origin: Origin) -> None:
        self.job.message.say(" ".join(["Loaded the settings.", *self.inputs.load(record, origin)]))

    def _reuse(self) -> None:
        layer, stack = self.report.layer, self.inputs.source.stack
        near = [*facts_of(layer).get("sources", ())[:1], *(stack.sources[:1] if stack else ())]
        with self.job.message.showing_errors():
            self._load(located_settings(record_of(layer), near), Origin.RESULT)

    def _ask_save(self) -> None:
        dialog = ("Save settings", "speckle-settings.json", "Settings (*.json)")
        if path := QFileDialog.getSaveFileName(self, *dialog)[0]:
            self.save_settings(path)

    def _ask_load(self) -> None:
        dialog = ("Load settings", "", "Settings or results (*.json *.tif *.tiff);;All files (*)")
        if path := QFileDialog.getOpenFileName(self, *dialog)[0]:
            self.load_settings(path)
