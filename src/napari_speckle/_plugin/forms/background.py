"""Running a generator off the viewer's thread."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field
from threading import Event
from typing import Any

from napari.qt.threading import create_worker
from qtpy.compat import isalive
from qtpy.QtCore import QObject, Signal
from superqt.utils import create_worker as create_quiet_worker


@dataclass(eq=False)
class _Job:
    on_result: Callable[[Any], None]
    on_error: Callable[[Exception], None]
    on_step: Callable[[Any], None]
    cancelled: Event = field(default_factory=Event)


def _messages(owner: QObject, job: _Job, steps: Generator[Any, None, Any]) -> Generator:
    """Yields (job, callback, value), for an error too: a worker drops a RuntimeError silently."""
    try:
        with closing(steps):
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
