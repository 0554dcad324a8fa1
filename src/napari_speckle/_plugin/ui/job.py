"""Running a generator off the viewer's thread, with progress and Cancel."""

import logging
import re
import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field
from threading import Event
from typing import Any

from napari.qt.threading import thread_worker
from qtpy.compat import isalive
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QHBoxLayout, QProgressBar, QPushButton, QVBoxLayout, QWidget

from ..._errors import SpeckleError
from .fields import Note, as_tooltip

# The command line's flags that a message may name, as the widgets call them.
_FLAG_WORDS = {
    "Leave out --method": "Set the method to Automatic",
    "--method": "the method",
    "Leave out --volumes": "Untick “Planes share one speckle”",
    "use --volumes": "tick “Planes share one speckle”",
    "pass --overwrite": "tick “Replace results”",
    "pass --partial to use": "open it in the viewer to use",
    "--frame-axis": "axis",
    "--region": "region",
}
_BAR_STEPS = 1000
_SETTLING_S = 1.0  # an estimate of the time left is wild before this


@dataclass(eq=False)
class _Job:
    owner: QWidget
    on_result: Callable[[Any], str | None]
    on_yield: Callable[[Any], None] | None
    fraction: Callable[[Any], float]
    stage: Callable[[Any], str] | None
    started_s: float = field(default_factory=time.monotonic)
    cancelled: Event = field(default_factory=Event)


def without_flags(message: str) -> str:
    """A message of the library, for somebody who has no command line."""
    message = re.sub(r" \(--[a-z-]+( [a-z]+)?\)", "", message)
    for flag, words in _FLAG_WORDS.items():
        message = re.sub(rf"(?<= ){flag}\b", words, message)
    return message


def explain(error: Exception) -> str:
    """An error as a widget words it: without the command line's flags, or a traceback."""
    if isinstance(error, SpeckleError):
        return without_flags(str(error))
    if isinstance(error, MemoryError):
        return "The computer ran out of memory. Try a smaller region, or close other programs."
    logging.getLogger("napari_speckle").error("Unexpected error", exc_info=error)
    return f"Unexpected error ({type(error).__name__}): {error}"


def time_left(elapsed_s: float, fraction: float) -> str:
    """Such as "40 s left", or nothing while it is too early to say."""
    if elapsed_s < _SETTLING_S or fraction <= 0:
        return ""
    seconds = elapsed_s * (1 - fraction) / fraction
    return f"{seconds:.0f} s left" if seconds < 90 else f"{seconds / 60:.0f} min left"


def _messages(job: _Job, steps: Generator[Any, None, Any]) -> Generator[Any, None, None]:
    """Send the end and any error as yields: a worker drops a RuntimeError without a signal."""
    try:
        with closing(steps):
            # Asked here: a slot on `destroyed` crashes PyQt6 during garbage collection.
            while isalive(job.owner) and not job.cancelled.is_set():
                yield job, "step", next(steps)
    except StopIteration as end:
        yield job, "result", end.value
    except Exception as error:
        yield job, "error", error


class JobRunner(QWidget):
    """A Run button, Cancel, a progress bar and a line of plain text.

    `ended` is emitted once for each job, whether it succeeded, failed or was cancelled.
    """

    started = Signal()
    ended = Signal()

    def __init__(self, run_label: str) -> None:
        super().__init__()
        self._job: _Job | None = None
        self._obstacle = ""
        self.run_button, self.cancel_button = QPushButton(run_label), QPushButton("Cancel")
        self.cancel_button.setToolTip("Stop now. Nothing is added to the viewer.")
        self.cancel_button.clicked.connect(self.cancel)
        self.bar, self.reason, self.message = QProgressBar(), Note(), Note()
        self.bar.setRange(0, _BAR_STEPS)
        buttons, layout = QHBoxLayout(), QVBoxLayout(self)
        buttons.addWidget(self.run_button, 1)
        buttons.addWidget(self.cancel_button)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addLayout(buttons)
        for widget in (self.bar, self.reason, self.message):
            layout.addWidget(widget)
        self._show_state()

    @property
    def is_running(self) -> bool:
        return self._job is not None

    def set_obstacle(self, reason: str) -> None:
        """Disable Run and say why. An empty reason enables it."""
        self._obstacle = reason
        self._show_state()

    def start(
        self,
        steps: Generator[Any, None, Any],
        on_result: Callable[[Any], str | None],
        *,
        on_yield: Callable[[Any], None] | None = None,
        fraction: Callable[[Any], float] = float,
        stage: Callable[[Any], str] | None = None,
    ) -> None:
        """Run `steps` in a thread, in place of any job that is running.

        The callbacks run in the viewer's thread. `on_yield` gets whatever is yielded, and
        `fraction` and `stage` read from it the part done and the name of the present step.
        `on_result` may return the text to show.
        """
        self.cancel()
        self._job = job = _Job(self, on_result, on_yield, fraction, stage)
        self.bar.setValue(0)
        self.message.say("")
        self._show_state()
        messages = _messages(job, steps)

        def speckle_job() -> Generator[Any, None, None]:
            yield from messages

        def abort() -> None:
            job.cancelled.set()
            messages.close()

        worker = thread_worker(speckle_job, ignore_errors=True)()
        worker.yielded.connect(self._receive)
        worker.aborted.connect(abort)  # napari itself stops workers, when it quits
        worker.finished.connect(self._notice_abort)
        worker.start()
        self.started.emit()

    def cancel(self) -> None:
        """Free the widget at once. The thread stops at its next yield, and is not heard again."""
        if self._job is not None:
            self._end("Cancelled.")

    def _receive(self, message: tuple[_Job, str, Any]) -> None:
        job, kind, value = message
        if job is not self._job:
            return
        try:
            if kind == "step":
                self._advance(job, value)
            else:
                self._end(explain(value) if kind == "error" else job.on_result(value) or "Done.")
        except Exception as error:
            self._end(explain(error))

    def _notice_abort(self) -> None:
        if self._job is not None and self._job.cancelled.is_set():
            self.cancel()

    def _advance(self, job: _Job, value: Any) -> None:
        done = min(job.fraction(value), 1)
        self.bar.setValue(round(_BAR_STEPS * done))
        left = time_left(time.monotonic() - job.started_s, done)
        self.message.say(" · ".join(filter(None, (job.stage and job.stage(value), left))))
        if job.on_yield:
            job.on_yield(value)

    def _end(self, text: str) -> None:
        job, self._job = self._job, None
        self.message.say(text)
        self._show_state()
        if job is not None:
            job.cancelled.set()
            self.ended.emit()

    def _show_state(self) -> None:
        running = self.is_running
        self.run_button.setEnabled(not running and not self._obstacle)
        self.run_button.setToolTip(as_tooltip("Already running." if running else self._obstacle))
        self.reason.say("" if running else self._obstacle)
        self.cancel_button.setVisible(running)
        self.bar.setVisible(running)
