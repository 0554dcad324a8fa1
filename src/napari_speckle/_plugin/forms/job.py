"""A job's Run button, Cancel, progress and message."""

import logging
import re
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from napari.utils import cancelable_progress
from napari.utils.notifications import show_error, show_info
from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QHBoxLayout, QProgressBar, QPushButton, QWidget

from ..._base.errors import NAMED_SETTING, SpeckleError
from ..._pipeline.request.settings import DECLARED
from .background import Background
from .fields import ErrorText, Note, as_tooltip, fill_column

# Phrases about a setting that its row's label alone would not put right.
_WIDGET_WORDS = {
    "Leave out `method`": "Set the method to Automatic",
    "Leave out `volumes`": "Untick “Planes share one speckle”",
    "use `volumes`": "tick “Planes share one speckle”",
    "pass `overwrite=True`": "tick “Replace results”",
    "pass `partial=True` to use": "open it in the viewer to use",
}
_BAR_STEPS = 1000
_SETTLING_S = 1.0  # an estimate of the time left is wild before this
# Without a graphics card each change repaints the whole window, so small ones wait this long.
_BAR_PAUSE_S, _BAR_LEAP = 0.5, 0.1
ACTIVITY_MS = 1000  # between updates of napari's activity dock, each of which redraws the viewer


def in_widget_words(message: str) -> str:
    """A message of the library, with each setting that it names called by its row's label."""
    # The words before such a bracket have said it. Saved reports may have a flag in it.
    message = re.sub(r" \((`[a-z_]+(='?\w+'?)?`|--[a-z-]+( [a-z0-9]+)?)\)", "", message)
    for phrase, words in _WIDGET_WORDS.items():
        message = message.replace(f" {phrase}", f" {words}")
    return NAMED_SETTING.sub(_row_label, message)


def _row_label(named: re.Match[str]) -> str:
    if (declared := DECLARED.get(named[1])) is None:
        return named[0]
    return f"“{declared.label}” {named[2] or ''}".rstrip()


def explain(error: Exception) -> ErrorText:
    """An error as a widget words it: with its rows' labels, and no traceback."""
    if isinstance(error, SpeckleError):
        return ErrorText(in_widget_words(str(error)))
    if isinstance(error, MemoryError):
        return ErrorText(
            "The computer ran out of memory. Try a smaller region, or close other programs."
        )
    logging.getLogger("napari_speckle").error("Unexpected error", exc_info=error)
    return ErrorText(f"Unexpected error ({type(error).__name__}): {error}")


@contextmanager
def errors_in(note: Note) -> Iterator[None]:
    """End the block at an error, and explain that in `note`."""
    try:
        yield
    except Exception as error:
        note.say(explain(error))


def time_left(elapsed_s: float, fraction: float) -> str:
    """Such as "40 s left", or nothing while it is too early to say."""
    if elapsed_s < _SETTLING_S or fraction <= 0:
        return ""
    seconds = elapsed_s * (1 - fraction) / fraction
    return f"{seconds:.0f} s left" if seconds < 90 else f"{seconds / 60:.0f} min left"


class JobRunner(QWidget):
    """A Run button, Cancel, a progress bar and a line of plain text.

    The job also appears in napari's activity dock, and a notification tells of its end if this
    widget is out of sight. `ended` is emitted once for each job, whether it succeeded, failed or
    was cancelled. `delivering` is emitted just before its result is handed over.
    """

    started = Signal()
    delivering = Signal()
    ended = Signal()

    def __init__(self, run_label: str) -> None:
        super().__init__()
        self.is_running, self._obstacle, self._started_s = False, "", 0.0
        self._background = Background(self)
        self._background.aborted.connect(self.cancel)
        self.activity: Any = None
        self._ticker = QTimer(self)
        self._ticker.timeout.connect(self._show_activity)
        self.run_button, self.cancel_button = QPushButton(run_label), QPushButton("Cancel")
        self.cancel_button.setToolTip("Stop now. Nothing is added to the viewer.")
        self.cancel_button.clicked.connect(self.cancel)
        self.bar, self.reason, self.message = QProgressBar(), Note(), Note()
        self.bar.setRange(0, _BAR_STEPS)
        self.buttons = QHBoxLayout()
        self.buttons.addWidget(self.run_button, 1)
        self.buttons.addWidget(self.cancel_button)
        fill_column(self, self.bar, self.reason, self.message).insertLayout(0, self.buttons)
        self._show_state()

    def set_obstacle(self, reason: str) -> None:
        """Disable Run and say why. An empty reason enables it."""
        self._obstacle = str(reason)  # what is still to be filled in is no error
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

        shown_stage, shown_s = None, 0.0

        def advance(value: Any) -> None:
            nonlocal shown_stage, shown_s
            done, now_s, name = min(fraction(value), 1), time.monotonic(), stage and stage(value)
            if not done:  # what comes before any progress says nothing of the pace
                self._started_s = now_s
            has_leapt = done > self.bar.value() / _BAR_STEPS + _BAR_LEAP
            if name != shown_stage or has_leapt or now_s > shown_s + _BAR_PAUSE_S:
                shown_stage, shown_s = name, now_s
                self.bar.setValue(round(_BAR_STEPS * done))
                left = time_left(now_s - self._started_s, done)
                self.message.say(" · ".join(filter(None, (name, left))))
            if on_yield:
                on_yield(value)

        self.is_running, self._started_s = True, time.monotonic()
        self.bar.setValue(0)
        self.message.say("")
        self._show_state()
        self._background.start(steps, partial(self._deliver, on_result), self._fail, advance)
        self._ticker.start(ACTIVITY_MS)
        self.started.emit()

    def cancel(self) -> None:
        """Free the widget at once. The thread stops at its next yield, and is not heard again."""
        if self.is_running:
            self._end("Cancelled.")

    def _deliver(self, on_result: Callable[[Any], str | None], result: Any) -> None:
        self.delivering.emit()
        self._end(on_result(result) or "Done.")
        self._notify(show_info, "has finished")

    def _fail(self, error: Exception) -> None:
        self._end(explain(error))
        self._notify(show_error, "has failed")

    def _notify(self, show: Callable[[str], None], outcome: str) -> None:
        # Not the message itself: a notification would read a layer's name as HTML.
        if self.window().isVisible() and self.visibleRegion().isEmpty():
            show(f"“{self.run_button.text()}” {outcome}. Its widget says more.")

    def _show_activity(self) -> None:
        # napari handles events while it makes or moves a bar, so the job may end in any line.
        if self.activity is None:
            self._ticker.stop()
            made = cancelable_progress(desc=self.run_button.text(), total=100, gui=True)
            if not self.is_running or self.activity is not None:
                made.close()
                return
            self.activity = made
            self._ticker.start()
        if self.activity.is_canceled:
            self.cancel()
        else:
            self.activity.update(100 * self.bar.value() // _BAR_STEPS - self.activity.n)

    def _end(self, text: str) -> None:
        was_running, self.is_running = self.is_running, False
        self._background.cancel()
        self._ticker.stop()
        activity, self.activity = self.activity, None
        if activity is not None:
            activity.close()
        self.message.say(text)
        self._show_state()
        if was_running:
            self.ended.emit()

    def _show_state(self) -> None:
        running = self.is_running
        self.run_button.setEnabled(not running and not self._obstacle)
        self.run_button.setToolTip(as_tooltip("Already running." if running else self._obstacle))
        self.reason.say("" if running else self._obstacle)
        self.cancel_button.setVisible(running)
        self.bar.setVisible(running)
