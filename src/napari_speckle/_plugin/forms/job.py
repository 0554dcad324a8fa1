"""A job off the viewer's thread, with its Run button, Cancel, progress and message."""

import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from threading import Event
from typing import Any

from napari.qt.threading import create_worker
from napari.utils import cancelable_progress
from napari.utils.notifications import show_error, show_info
from qtpy.compat import isalive
from qtpy.QtCore import QObject, QThreadPool, QTimer, Signal
from qtpy.QtWidgets import QHBoxLayout, QProgressBar, QWidget
from superqt.utils import create_worker as create_quiet_worker

from ..._base.blas import one_blas_thread
from ..._pipeline.result import Progress
from ..wording import explain, refusal
from .collector import collector
from .fields import Button, Note
from .form import fill_column

_BAR_STEPS = 1000
_SETTLING_S = 1.0  # an estimate of the time left is wild before this
# Without a graphics card each change repaints the whole window, so small ones wait this long.
_BAR_PAUSE_S, _BAR_LEAP = 0.5, 0.1
CANCEL_TIP = "Stop now. What is unfinished is dropped."
ACTIVITY_MS = 1000  # between updates of napari's activity dock, each of which redraws the viewer


@dataclass(eq=False)
class _Job:
    on_result: Callable[[Any], None]
    on_error: Callable[[Exception], None]
    on_step: Callable[[Any], None]
    cancelled: Event = field(default_factory=Event)


def _messages(owner: QObject, job: _Job, steps: Generator[Any, None, Any]) -> Generator:
    """Yields (job, callback, value), for an error too: a worker drops a RuntimeError silently."""
    try:
        # Jobs may run side by side, so none may spread over the cores of another.
        with one_blas_thread(), closing(steps):
            # Asked here: a slot on `destroyed` crashes PyQt6 during garbage collection.
            while isalive(owner) and not job.cancelled.is_set():
                yield job, job.on_step, next(steps)
    except StopIteration as end:
        yield job, job.on_result, end.value
    except Exception as error:
        yield job, job.on_error, error


class Background(QObject):
    """Runs one generator at a time, and no longer than its parent lives.

    napari asks before it quits during a job, unless that `is_quiet`. It then emits `aborted`.
    """

    aborted = Signal()

    def __init__(self, parent: QObject, *, is_quiet: bool = False) -> None:
        super().__init__(parent)
        self._create = create_quiet_worker if is_quiet else create_worker
        self._job: _Job | None = None

    def start(
        self,
        steps: Generator[Any, None, Any],
        on_result: Callable[[Any], None],
        on_error: Callable[[Exception], None],
        on_step: Callable[[Any], None] = lambda _: None,
    ) -> None:
        """The callbacks run in the viewer's thread, and their errors go to `on_error` too."""
        self.cancel()
        self._job = job = _Job(on_result, on_error, on_step)
        messages = _messages(self, job, steps)

        def speckle_job() -> Generator[Any, None, None]:
            yield from messages

        def abort() -> None:
            job.cancelled.set()
            messages.close()

        worker: Any = self._create(speckle_job, _ignore_errors=True)
        worker.yielded.connect(self._receive)
        worker.aborted.connect(abort)
        worker.finished.connect(self._notice_abort)
        # Qt converts images in this pool too, and waits for that with Python's lock held: keep
        # a thread free, or the viewer freezes.
        if (pool := QThreadPool.globalInstance()) is not None:
            pool.setMaxThreadCount(max(pool.maxThreadCount(), pool.activeThreadCount() + 2))
        collector().hold()
        worker.finished.connect(collector().release)
        worker.start()

    def cancel(self) -> None:
        """The thread stops at its next yield, and is not heard again."""
        job, self._job = self._job, None
        if job is not None:
            job.cancelled.set()

    def _receive(self, message: tuple[_Job, Callable[[Any], None], Any]) -> None:
        job, callback, value = message
        if job is not self._job:
            return
        if callback is not job.on_step:
            self.cancel()
        try:
            callback(value)
        except Exception as error:
            self.cancel()
            job.on_error(error)

    def _notice_abort(self) -> None:
        if self._job is not None and self._job.cancelled.is_set():
            self.cancel()
            self.aborted.emit()


def time_left(elapsed_s: float, fraction: float) -> str:
    """Such as "40 s left", or nothing while it is too early to say."""
    if elapsed_s < _SETTLING_S or fraction <= 0:
        return ""
    seconds = elapsed_s * (1 - fraction) / fraction
    return f"{seconds:.0f} s left" if seconds < 90 else f"{seconds / 60:.0f} min left"


class JobRunner(QWidget):
    """A Run button, Cancel, a progress bar and a line of plain text.

    `check` raises `SpeckleError` if the job cannot start, which disables the button with that
    reason. `run` is called on a press, and should call `start`.

    The job also appears in napari's activity dock, and a notification tells of its end if this
    widget is out of sight. `ended` is emitted once for each job, whether it succeeded, failed or
    was cancelled. `delivering` is emitted just before its result is handed over.
    """

    started = Signal()
    delivering = Signal()
    ended = Signal()

    def __init__(
        self, label: str, check: Callable[[], object], run: Callable[[], None], tooltip: str = ""
    ) -> None:
        super().__init__()
        self._check, self._run = check, run
        self.is_running, self._obstacle = False, ""
        self._stage, self._started_s, self._shown_s = "", 0.0, 0.0
        self._on_stop: Callable[[], str] | None = None
        self._background = Background(self)
        self._background.aborted.connect(self.cancel)
        self.activity: Any = None
        self._ticker = QTimer(self)
        self._ticker.timeout.connect(self._show_activity)
        self.run_button = Button(label, tooltip, self._press)
        self.cancel_button = Button("Cancel", CANCEL_TIP, self.stop)
        self.bar, self.reason, self.message = QProgressBar(), Note(), Note()
        self.bar.setRange(0, _BAR_STEPS)
        self.buttons = QHBoxLayout()
        self.buttons.addWidget(self.run_button, 1)
        self.buttons.addWidget(self.cancel_button)
        self.column = fill_column(self, self.bar, self.reason, self.message)
        self.column.insertLayout(0, self.buttons)
        self._show_state()

    def refresh(self) -> None:
        """Enable Run, or say why not."""
        self._obstacle = refusal(self._check)
        self._show_state()

    def start(
        self,
        steps: Generator[Any, None, Any],
        on_result: Callable[[Any], str | None],
        on_yield: Callable[[Any], None] | None = None,
        on_stop: Callable[[], str] | None = None,
    ) -> None:
        """Run `steps` in a thread, in place of any job that is running.

        A `Progress` or a fraction that is yielded moves the bar. The callbacks run in the viewer's
        thread: `on_yield` gets whatever is yielded, and `on_result` may return the text to show.
        If the user stops the job or it fails, `on_stop` may keep a part of it, and says what.
        """
        self.cancel()
        self._on_stop = on_stop

        def advance(value: Any) -> None:
            progress = Progress(float(value), "") if isinstance(value, Real) else value
            if isinstance(progress, Progress):
                self._show_progress(min(progress.fraction, 1), progress.stage)
            if on_yield:
                on_yield(value)

        self.is_running, self._started_s, self._shown_s = True, time.monotonic(), 0.0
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

    def stop(self) -> None:
        """`cancel` at the user's wish, which lets the job keep what it has finished."""
        if self.is_running:
            self._background.cancel()
            self._end(f"Cancelled. {self._keep_finished()}".strip())

    def _keep_finished(self) -> str:
        on_stop, self._on_stop = self._on_stop, None
        try:
            return on_stop() if on_stop else ""
        except Exception as error:
            return f"What was finished could not be kept. {explain(error)}"

    def _press(self) -> None:
        with self.message.showing_errors():
            self._check()
            self._run()

    def _show_progress(self, done: float, stage: str) -> None:
        now_s = time.monotonic()
        if not done:  # what comes before any progress says nothing of the pace
            self._started_s = now_s
        has_leapt = done > self.bar.value() / _BAR_STEPS + _BAR_LEAP
        if stage != self._stage or has_leapt or now_s > self._shown_s + _BAR_PAUSE_S:
            self._stage, self._shown_s = stage, now_s
            self.bar.setValue(round(_BAR_STEPS * done))
            left = time_left(now_s - self._started_s, done)
            self.message.say(" · ".join(filter(None, (stage, left))))

    def _deliver(self, on_result: Callable[[Any], str | None], result: Any) -> None:
        self._on_stop = None
        self.delivering.emit()
        self._end(on_result(result) or "Done.")
        self._notify(show_info, "has finished")

    def _fail(self, error: Exception) -> None:
        self._end(f"{explain(error)} {self._keep_finished()}".strip(), "problem")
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
            self.stop()
        else:
            self.activity.update(100 * self.bar.value() // _BAR_STEPS - self.activity.n)

    def _end(self, text: str, level: str = "") -> None:
        was_running, self.is_running, self._on_stop = self.is_running, False, None
        self._background.cancel()
        self._ticker.stop()
        activity, self.activity = self.activity, None
        if activity is not None:
            activity.close()
        self.message.say(text, level)
        self._show_state()
        if was_running:
            self.ended.emit()

    def _show_state(self) -> None:
        self.run_button.disable_for("Already running." if self.is_running else self._obstacle)
        self.reason.say("" if self.is_running else self._obstacle)
        self.cancel_button.setVisible(self.is_running)
        self.bar.setVisible(self.is_running)
