"""The widget that shows the image while the camera records, and reconstructs it at the end."""

import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, SpinBox
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QFileDialog, QWidget

from ..._base import SpeckleError, check_positive
from ..._io import Stack
from ..._optics.imaging import question_typed_pixel
from ..._pipeline.request.series import split_series
from ..._pipeline.request.settings import Settings
from ..._pipeline.result import Reconstruction
from ..._pipeline.run import reconstruction_steps
from ..._workflows.following.follower import IDLE_S, Follower
from ..._workflows.following.live import checked_window
from ..forms.fields import Button, Note, NumberField, TextField, single_shot
from ..forms.form import Form, fill_column, side_by_side
from ..forms.job import Background
from ..forms.optics_form import LENGTHS, OpticsForm
from ..forms.origins import Origin
from ..forms.panel import Panel
from ..layers.overlay import SourceLayer
from ..layers.records import WAVELENGTHS
from ..layers.results import deliver
from ..layers.sliders import follow_time
from ..layers.stacks import with_depth_third
from ..reconstruct.report_panel import ReportPanel
from ..wording import explain, in_widget_words, refusal
from .layers import RecordingLayers, recording_of
from .readings import Readings
from .steps import Beginning, Update, following_steps, trial_steps, waiting_steps

# Between redraws. Without a graphics card, each takes a good part of a second from the frames.
LEAST_PAUSE_S = 0.75
LEVELS = {"cut": "advice", "removed": "problem", "failed": "problem"}
BY_HAND = "The frames stay open, for the Reconstruct widget."

PATH_TIP = (
    "The TIFF, NDTiff or Zarr that the camera writes, or its folder of frames. It need not exist "
    "yet, and it is never changed or locked."
)
TRIAL_TIP = "No microscope is needed: follow a simulated camera, which writes a temporary file."
WINDOW_TIP = (
    "Make the live image from only the latest frames, as while you focus. Leave it empty to use "
    "all. You may change it while the camera records."
)
FINISH_TIP = "When the recording ends or you press Stop, run the default method on all its frames."
CHANNEL_TIP = "Of a recording with several channels, the one to show, counting from 0."
IDLE_TIP = "The recording has ended when no frame has come for this long."
STOP_TIP = "Stop following. The camera is not stopped."


class FollowWidget(Panel):
    """Waits for a recording, follows it, and then reconstructs it as its `job`.

    `shown` is emitted with each `News` that has been put on the screen. Others are skipped.
    """

    manual_page = "following.md"
    shown = Signal(object)

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Start")
        self.is_following = False
        self.layers: RecordingLayers | None = None
        self._follower: Follower | None = None
        self._trial_path: Path | None = None
        self._waiting: Update | None = None  # the newest that is not shown yet
        self._next_s = 0.0
        self._background, self._camera = Background(self), Background(self, is_quiet=True)
        self._pause = single_shot(self, self._show_waiting)

        self.path = self.form.add("Recording", TextField(placeholder="a file or folder"), PATH_TIP)
        self.layer_button = Button("Layer", "Take the selected layer's file.", self._take_layer)
        self.trial_button = Button("Simulated", TRIAL_TIP, self._try)
        file = Button("File…", "Choose the file that is being written.", self._ask_file)
        folder = Button("Folder…", "Choose the folder that is being filled.", self._ask_folder)
        self.form.add("", side_by_side(file, folder, self.layer_button, self.trial_button))
        self.optics = OpticsForm(self, modalities=("fluorescence",))
        self.advanced.show_row(self.optics.modality, False)
        self.channel = self.advanced.add("Channel shown", SpinBox(min=0, max=99), CHANNEL_TIP)
        idle = NumberField(placeholder=f"{IDLE_S:g}", default=IDLE_S)
        self.idle_s = self.advanced.add("Ends after a pause of (s)", idle, IDLE_TIP)

        # These stay enabled while the camera records.
        self._choices = choices = Form()
        window = NumberField(placeholder="all frames so far", is_whole=True)
        self.window_frames = choices.add("Sliding window (frames)", window, WINDOW_TIP)
        self.finishes = choices.add("Reconstruct at the end", CheckBox(value=True), FINISH_TIP)
        choices.changed.connect(self.refresh)
        self.readings, self.report = Readings(), ReportPanel(napari_viewer)
        self._outcome = QWidget()  # hides the report of an earlier recording
        fill_column(self._outcome, self.report)
        self._outcome.hide()
        for part in (choices.native, self.readings, self._outcome):
            self.body.addWidget(part)
        self.status, self.stop_button = Note(), Button("Stop", STOP_TIP, self.stop)
        self.job.buttons.insertWidget(0, self.stop_button, 1)
        self.job.column.insertWidget(1, self.status)

        self._background.aborted.connect(self._abandon)
        self.closed.connect(self._abandon)
        self.closed.connect(self.report.comparison.stop)
        for signal in (self.job.started, self.job.ended):
            signal.connect(self._show_state)
        napari_viewer.layers.events.removed.connect(self._notice_deletion)
        napari_viewer.layers.selection.events.active.connect(self._offer_layer)
        follow_time(napari_viewer)
        self._offer_layer()
        self._show_state()
        self.watch()

    def check(self) -> None:
        window_frames = checked_window(self.window_frames.value)
        if self._follower:
            self._follower.window_frames = window_frames
        if not self.is_following:
            self._recording()
            self._settings()
            check_positive("pause", self.idle_s.value)

    def run(self) -> None:
        path = self._recording()
        whose = f" of channel {self.channel.value}" * bool(self.channel.value)
        self._begin(f"Waiting for frames{whose} in '{path}'.")
        steps = waiting_steps(path, self._watched())
        self._background.start(steps, partial(self._follow, path), self._fail)

    def stop(self) -> None:
        """End the following, and go on as at the end of the recording."""
        self._camera.cancel()
        if self._follower:
            self._follower.stop()
            self.stop_button.disable_for("Stopping.")
        else:
            self._end("Stopped before the first frame.")

    def _recording(self) -> Path:
        # Windows' “Copy as path” adds the quotes. Path's own expanduser raises at "~x".
        path = Path(os.path.expanduser(self.path.text.strip('"')))  # noqa: PTH111
        if not path.is_absolute():
            raise SpeckleError(
                "Choose the file or the folder that the camera writes, or type its full path. "
                "To try it without a microscope, press Simulated."
            )
        return path

    def _watched(self) -> dict[str, int]:
        return {"C": self.channel.value}

    def _settings(self) -> Settings:
        optics = self.optics
        return Settings(
            optics=optics.optics(), pixel_nm=optics.pixel_nm(), z_step_nm=optics.z_step_nm()
        )

    def _begin(self, text: str) -> None:
        self.is_following, self.layers, self._next_s = True, None, 0.0
        self.report.comparison.stop()
        self.readings.hide()
        self._outcome.hide()
        self.job.message.say("")
        self.status.say(text)
        self._show_state()

    def _follow(self, path: Path, beginning: Beginning) -> None:
        self._fill_optics(beginning.stack, path)
        for name in ("na", "emission_nm", "pixel_nm"):
            if not (field := self.optics.fields[name]).text:
                raise SpeckleError(
                    f"Fill in {field.label}, which the recording does not say, and start again. "
                    "No frame is lost meanwhile."
                )
        settings = self._settings()
        question_typed_pixel(settings.pixel_nm, beginning.stack.pixel_nm, self.optics.optics())
        self.optics.remember()
        self._follower = Follower(path, settings, None, self.idle_s.value, self._watched())
        self.refresh()  # which passes on the window
        self.layers = RecordingLayers(self.viewer, path, beginning, settings)
        steps = following_steps(self._follower)
        self._background.start(steps, self._finish, self._fail, self._receive)

    def _fill_optics(self, stack: Stack, path: Path) -> None:
        """What the file states overrules what was only remembered, but not what was typed."""
        fields, keeps_own = self.optics.fields, path != self._trial_path
        own = {name: x.entry for name, x in fields.items() if keeps_own and x.text}
        self.optics.leave_stack()
        self.optics.fill_from(replace(stack, sources=(path,)))
        for name, entry in own.items():
            is_stated = name == "pixel_nm" and stack.pixel_nm  # no set-up overrules that
            if entry.origin is Origin.TYPED or (entry.origin is Origin.SET_UP and not is_stated):
                fields[name].take(entry)

    def _receive(self, update: Update) -> None:
        """Only the newest is drawn, so a slow screen never falls behind."""
        if update.news.live and not (update.news.is_refreshed or self._waiting):
            return  # new frames wait for their image, so that the window is painted once for both
        self._waiting = update
        if not self._pause.isActive():
            self._pause.start(round(1000 * max(0, self._next_s - time.monotonic())))

    def _show_waiting(self) -> None:
        if self._waiting is not None:
            try:
                self._show(self._waiting)
            except Exception as error:
                self._fail(error)

    def _show(self, update: Update) -> None:
        assert self.layers is not None
        self._waiting, news = None, update.news
        is_refreshed = self.layers.show(update)
        is_first = self.readings.isHidden()
        self.readings.describe(news)
        self.status.say(in_widget_words(news.message))
        if is_first:
            self.reveal(self.readings)
        self._next_s = time.monotonic() + LEAST_PAUSE_S
        self.shown.emit(replace(news, is_refreshed=is_refreshed))

    def _finish(self, update: Update) -> None:
        news, follower, layers = update.news, self._follower, self.layers
        assert follower is not None and layers is not None
        self._show(update)
        self._end(in_widget_words(news.message), LEVELS.get(news.status, ""))
        if news.status == "removed":
            layers.drop_frames()
        if not (news.can_finish and news.stated):
            return
        stack = with_depth_third(follower.stack())
        layers.close(stack)
        self._fill_optics(_with_later_facts(news.stated, stack, self.channel.value), follower.path)
        if self.finishes.value:
            self._reconstruct(stack, self._settings(), layers)

    def _reconstruct(self, stack: Stack, settings: Settings, layers: RecordingLayers) -> None:
        def add(result: Reconstruction) -> str:
            self.report.comparison.stop()
            said = deliver(self.viewer, stack, source, result)
            if layers.live is not None:
                layers.live.visible = False
            self.readings.hide()
            self._outcome.show()
            self.reveal(self.report)
            return " ".join(["Done.", *said])

        if problem := refusal(partial(split_series, stack, settings)):
            self.job.message.say(f"{BY_HAND} {problem}", "advice")
            return
        series = split_series(stack, settings)
        if series.channel_count > 1:  # the form's wavelengths are those of one
            own = self.optics.optics()
            each = [replace(own, emission_nm=None, excitation_nm=None)] * series.channel_count
            each[self.channel.value] = own
            settings = replace(settings, optics=tuple(each))
        source = SourceLayer(layers.frames, stack.axes, stack.shape, series.first.kept[0])
        self.job.start(reconstruction_steps(stack, settings), add, on_stop=lambda: BY_HAND)

    def _end(self, text: str, level: str = "") -> None:
        was_following, self.is_following = self.is_following, False
        self._follower = self._waiting = None
        self._background.cancel()
        self._camera.cancel()
        if was_following and self.layers is not None:
            self.layers.release()
        self.readings.enough.say("")
        self.status.say(text, level)
        self._show_state()

    def _fail(self, error: Exception) -> None:
        self._end(explain(error), "problem")

    def _abandon(self) -> None:
        if self.is_following:
            self._end("Stopped following.")

    def _notice_deletion(self, event: Any) -> None:
        if self.is_following and self.layers is not None and event.value in self.layers:
            self._end("Stopped following, since its layer was deleted. The recording is untouched.")

    def _show_state(self) -> None:
        for part in (self.form.native, self.fold):
            part.setEnabled(not self.is_following and not self.job.is_running)
        self.job.run_button.setVisible(not self.is_following)
        self.stop_button.setVisible(self.is_following)
        self.stop_button.disable_for("")
        self.refresh()

    def _try(self) -> None:
        def follow(step: float | Path) -> None:
            if isinstance(step, Path):
                self._trial_path, self.path.text, self.channel.value = step, str(step), 0
                self.run()

        self._begin("Simulating frames…")
        self._camera.start(trial_steps(), lambda _: None, self._fail, follow)

    def _selected_recording(self) -> Path | None:
        layer = self.viewer.layers.selection.active
        return None if layer is None else recording_of(layer)

    def _offer_layer(self, event: Any = None) -> None:
        problem = "Select a layer that was opened from a file or a folder."
        self.layer_button.disable_for("" if self._selected_recording() else problem)

    def _take_layer(self) -> None:
        self.path.text = str(self._selected_recording())

    def _ask_file(self) -> None:
        if name := QFileDialog.getOpenFileName(self, "Recording", self.path.text)[0]:
            self.path.text = name

    def _ask_folder(self) -> None:
        if name := QFileDialog.getExistingDirectory(self, "Recording", self.path.text):
            self.path.text = name


def _with_later_facts(early: Stack, closed: Stack, channel: int) -> Stack:
    """The frames of one channel, with the optics that many programs write only at the end."""
    later = {name: getattr(closed, name) for name in ("na", *LENGTHS)}
    later |= {name: getattr(closed, name)[channel : channel + 1] for name in WAVELENGTHS}
    return replace(early, **{name: value for name, value in later.items() if value})
