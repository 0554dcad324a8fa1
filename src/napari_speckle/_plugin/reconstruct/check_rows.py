"""The verdict on the chosen stack, which is found in the background."""

from typing import Any

from qtpy.QtCore import QObject

from ..._base import SpeckleError
from ..._workflows.check import Check, check_steps
from ..._workflows.verdicts import Finding
from ..forms.fields import Note, single_shot
from ..forms.form import Fold
from ..forms.job import Background, JobRunner
from ..forms.panel import Panel
from ..wording import explain, in_widget_words
from .form import SettingsForm

TYPING_PAUSE_MS = 600
CHECKING = "Checking the frames… You need not wait."
# Worst first. Signs repeat the colours, which not everybody can tell apart.
SIGNS = {"problem": "✗", "advice": "⚠", "good": "✓"}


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
