"""Following a recording on disk until it ends."""

import threading
import time
from collections.abc import Generator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf, prod
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..._base import CodedWarning, SpeckleError, check_count, check_positive
from ..._io import Stack, read_stack
from ..._io.atomic import PathLike
from ..._io.growing.recording import GrowingRecording
from ..._optics.optics import filled_in
from ..._pipeline.request.settings import Settings
from .accumulation import RECENT_FRAMES
from .live import LiveReconstruction, checked_window
from .state import LiveImage

Status = Literal["waiting", "recording", "complete", "idle", "stopped", "cut", "removed", "failed"]

IDLE_S = 10.0
LOOK_S = 0.1
# From one refresh to the next. They also take at most this share of the time, to leave the rest
# for the frames.
REFRESH_S, REFRESH_SHARE = 0.5, 0.4
# After its last frame, a program needs a moment to write its metadata and close the file.
CLOSING_S = 1.0
# Frames that have waited for this long while the recording goes on are left out of the live image.
MOST_LAG_S = 2.0


@dataclass(frozen=True, eq=False)
class News:
    """The state of a recording, with a `message` for the user.

    `stated` has its whole frames so far, and what its file says of them. `live` is the latest
    image, which `is_refreshed` if no earlier news had it.
    """

    status: Status
    message: str
    stated: Stack | None = None
    live: LiveImage | None = None
    is_refreshed: bool = False

    @property
    def frames(self) -> Any:
        """A lazy (frame, y, x) array, or None."""
        return self.stated.data if self.stated else None

    @property
    def frame_count(self) -> int:
        """Of the watched channel."""
        return self.stated.shape[0] if self.stated else 0

    @property
    def has_ended(self) -> bool:
        """Whether this is the last news."""
        return self.status not in ("waiting", "recording")

    @property
    def can_finish(self) -> bool:
        """Whether there are frames for `Follower.stack` to give."""
        return self.status in ("complete", "idle", "stopped", "cut") and self.frame_count > 1


class Follower:
    """Keeps the live image of the recording at `path`, which need not exist yet.

    It ends when its planned size is reached, when it has not grown for `idle_s`, or on `stop`.
    `watched` is as in `GrowingRecording`. `window_frames` may be set from any thread.
    """

    def __init__(
        self,
        path: PathLike,
        settings: Settings,
        window_frames: int | None = None,
        idle_s: float = IDLE_S,
        watched: Mapping[str, int] | None = None,
    ) -> None:
        self.path, self.settings = Path(path).expanduser().absolute(), settings
        self.window_frames = checked_window(window_frames)
        self._idle_s = check_positive("idle time", idle_s)
        self._watched = {x: check_count(f"{x} to watch", n, 0) for x, n in (watched or {}).items()}
        # A flat z-stack's planes follow each other along the frames.
        self._plane = self._watched.pop("Z", 0) if settings.frames_per_plane else 0
        self._recording = GrowingRecording(self.path, self._watched, settings.frame_axis)
        self._stopping = threading.Event()
        self._news = News("waiting", f"Waiting for frames in '{self.path}'.")
        self._live: LiveReconstruction | None = None
        self._taken = 0  # the number of the next frame for the live image
        self._added = self._shown = 0  # how many frames it has had, and had when it was refreshed
        self._unreadable_at = inf
        self._grown_at, self._longest_pause_s, self._refresh_at = inf, 0.0, 0.0
        self._counts: list[tuple[float, int]] = []  # of the last few looks, with their times
        self._closed: Stack | None = None

    def stop(self) -> None:
        """End `steps` soon, from any thread."""
        self._stopping.set()

    def steps(self) -> Generator[News, None, News]:
        """Yield after each look at the recording. The last news is also returned."""
        while True:
            try:
                self._news = self._advance()
            except SpeckleError as error:
                is_gone = self._news.stated is not None and self._is_gone()
                self._news = self._removed() if is_gone else self._ended("failed", str(error))
            yield self._news
            if self._news.has_ended:
                return self._news
            self._news = replace(self._news, is_refreshed=False)
            if self._taken >= self._wanted().stop or self._unreadable_at < inf:
                time.sleep(min(LOOK_S, self._idle_s / 2))

    def stack(self) -> Stack:
        """What to reconstruct, after the end: as `read_stack` gives it, if it is closed."""
        if self._closed:
            return self._closed
        if not (self._news.can_finish and (so_far := self._news.stated)):
            raise SpeckleError(f"{self._news.message} There is nothing to reconstruct.")
        shown = f" of {self._recording.shown}" * bool(self._recording.shown)
        text = f"The recording was not closed. Its first {so_far.shape[0]} frames{shown} are used."
        warnings = (CodedWarning("incomplete-file", text), *so_far.warnings)
        return replace(so_far, warnings=warnings, sources=tuple(self._recording.files))

    def _advance(self) -> News:
        recording, before = self._recording, self._recording.plane_count
        recording.look()
        now = time.monotonic()
        if recording.plane_count > before:
            self._longest_pause_s = max(self._longest_pause_s, now - self._grown_at)
            self._grown_at = now
        if recording.plane_count and self._is_gone():
            return self._removed()
        if stated := recording.stack():
            shown = f" The image is of {recording.shown}." * bool(recording.shown)
            message = f"Following '{self.path.name}'.{shown}"
            self._news = replace(self._news, status="recording", message=message, stated=stated)
            self._take_frames(stated, now)
        elif recording.plane_count:
            message = f"Waiting for {recording.shown} in '{self.path.name}'."
            self._news = replace(self._news, message=message)
        quiet_s, is_up_to_date = now - self._grown_at, self._taken >= self._wanted().stop
        is_complete = recording.plane_count == recording.planned
        if self._stopping.is_set():
            return self._stopped(is_complete)
        if is_up_to_date and quiet_s > min(self._idle_s, CLOSING_S if is_complete else inf):
            self._refresh()
            if ending := self._ending(is_complete, quiet_s):
                return ending
        if time.monotonic() >= self._refresh_at:
            self._refresh()
        return self._news

    def _wanted(self) -> range:
        """The frames so far that the settings give to the live image."""
        settings, length = self.settings, self.settings.frames_per_plane
        last = None if settings.last_frame is None else settings.last_frame + 1
        chosen = range(self._news.frame_count)[settings.first_frame : last]
        chosen = chosen[self._plane * length :][:length] if length else chosen
        return chosen or range(0)

    def _take_frames(self, stated: Stack, now: float) -> None:
        """Add new frames until the next refresh is due."""
        self._live = live = self._live or LiveReconstruction(self._settings_for(stated))
        live.window_frames, wanted = self.window_frames, self._wanted()
        start = max(self._taken, wanted.start, wanted.stop - (live.window_frames or wanted.stop))
        self._counts.append((now, wanted.stop))
        while now - self._counts[0][0] > MOST_LAG_S:
            _, overdue = self._counts.pop(0)
            # Unless this is a backlog that no camera adds to.
            if start < overdue < wanted.stop and start > wanted.start + RECENT_FRAMES:
                start = overdue
        deadline = max(self._refresh_at, now + REFRESH_S / 2)
        for number in range(start, wanted.stop):
            try:
                frame = stated.data[number]
            except SpeckleError:  # a virus scanner may hold its file for a moment
                self._unreadable_at = min(self._unreadable_at, now)
                if now - self._unreadable_at > self._idle_s:
                    raise
                break
            if np.isfinite(frame).all():  # the reconstruction will name any other
                live.add(frame)
                self._added += 1
            self._taken, self._unreadable_at = number + 1, inf
            if time.monotonic() > deadline:
                break

    def _refresh(self) -> None:
        if self._live is None or self._added == self._shown:
            return
        start = time.monotonic()
        live = self._live.refresh()
        self._refresh_at = start + max(REFRESH_S, (time.monotonic() - start) / REFRESH_SHARE)
        self._shown = self._added
        live = replace(live, frames_added=self._taken - self._wanted().start)
        self._news = replace(self._news, live=live, is_refreshed=True)

    def _settings_for(self, stated: Stack) -> Settings:
        """With the watched channel's optics, and the file's values for those that are left out."""
        optics, channel = self.settings.optics, self._watched.get("C", 0)
        if isinstance(optics, tuple):
            if channel >= len(optics) > 1:
                raise SpeckleError(f"No optics were given for channel {channel}, counting from 0.")
            optics = optics[channel % len(optics)]
        emission_nm, excitation_nm = (
            (*x, None)[0] for x in (stated.emission_nm, stated.excitation_nm)
        )
        optics = filled_in(optics, stated.na, emission_nm, excitation_nm)
        pixel_nm = self.settings.pixel_nm or stated.pixel_nm
        return replace(self.settings, optics=optics, pixel_nm=pixel_nm)

    def _ending(self, is_complete: bool, quiet_s: float) -> News | None:
        """Once the recording is quiet. None while a complete one may still be closing."""
        is_whole, count = self._open_closed(), self._news.frame_count
        if not is_whole and quiet_s <= self._idle_s:
            self._closed = None
            return None
        planned = self._recording.planned
        if not self._news.stated:
            return self._ended("failed", f"The recording has no {self._recording.shown}.")
        if not is_whole or (planned and self._recording.plane_count < planned):
            return self._ended("cut", f"The recording broke off after {count} whole frames.")
        if is_complete:
            return self._ended("complete", f"The recording is complete, with {count} frames.")
        quiet = f"No frame has come for {self._idle_s:g} s"
        return self._ended("idle", f"{quiet}, so the recording has ended with {count} frames.")

    def _stopped(self, is_complete: bool) -> News:
        """A recording that still grows cannot be opened as a closed one."""
        self._refresh()
        count = self._recording.plane_count
        quiet_s = min(max(CLOSING_S, 2 * self._longest_pause_s), self._idle_s)
        if count and self._taken:
            time.sleep(min(max(self._grown_at + quiet_s - time.monotonic(), 0), CLOSING_S))
            self._recording.look()
            is_quiet = is_complete or time.monotonic() >= self._grown_at + quiet_s
            if is_quiet and self._recording.plane_count == count:
                self._open_closed()
        return self._ended("stopped", f"Stopped after {self._news.frame_count} frames.")

    def _open_closed(self) -> bool:
        """Open the recording as a closed one, unless that loses frames. Returns if it is whole."""
        for partial in (False, True):
            with suppress(SpeckleError):
                stack = read_stack(self.path, partial=partial)
                if prod(stack.shape[:-2]) >= self._news.frame_count:
                    self._closed = stack
                    return not partial
        return False

    def _is_gone(self) -> bool:
        try:
            for path in (self.path, *self._recording.files[-1:]):
                path.stat()
        except OSError as error:
            return isinstance(error, FileNotFoundError | NotADirectoryError)
        return False

    def _removed(self) -> News:
        with suppress(SpeckleError):
            self._refresh()
        fate = f"was removed or renamed after {self._news.frame_count} frames"
        return self._ended("removed", f"'{self.path}' {fate}.")

    def _ended(self, status: Status, message: str) -> News:
        return replace(self._news, status=status, message=message)
