"""The choice of a stack, and of its frame axis where that is in doubt."""

from typing import Any

from qtpy.QtCore import QObject, Signal

from ..._errors import SpeckleError
from ..._io import AmbiguousAxis, Stack, choose_frame_axis
from ..._io.arranging import as_grey, frames_lie_last
from ..._pipeline.series import evident_frame_axis
from ..._simulation.provenance import simulated_settings
from ..layer_facts import METADATA_KEY
from ..layer_stack import ROLE_KEY, stack_from_layer
from .fields import Choice, button
from .job import explain
from .layer_picker import LayerPicker, is_image
from .panel import Panel
from .turning import order_in_doubt, turn

TURN = "Put Y and X last"
UNCHOSEN = "choose…"


def _could_be_frames(layer: Any) -> bool:
    # Of the layers that this plugin made, only simulations are frames; the rest are results.
    record = layer.metadata.get(METADATA_KEY, {}).get("record")
    is_raw = not record or (bool(simulated_settings(record)) and ROLE_KEY not in record)
    return is_image(layer) and layer.ndim > 2 and is_raw


class FramePicker(QObject):
    """Adds its rows to `panel`. `changed` is emitted once `stack` describes another layer."""

    changed = Signal()

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self._panel, self._form, self._viewer = panel, panel.form, panel.viewer
        self.layers = panel.form.add(
            "Frames",
            LayerPicker(panel.viewer, _could_be_frames),
            "The stack of raw camera frames, each taken under a different speckle.",
        )
        self.axis = panel.form.add(
            "Frame axis",
            Choice(empty=UNCHOSEN),
            "This stack has several sliders. Choose the one that changes the speckle.",
        )
        self.turn_button = button(
            TURN, "Transpose this layer, so that its last two axes are the image.", self._turn
        )
        panel.form.addRow(self.turn_button)
        self._order: list[int] | None = None  # that of the layer's axes, once turned
        self.stack: Stack | None = None
        self._problem = ""
        self.layers.changed.connect(self._describe)
        self.changed.connect(panel.refresh)
        self._used: Any = None
        panel.job.started.connect(self._note_use)
        panel.viewer.layers.events.inserted.connect(self._consider)
        panel.viewer.dims.events.order.connect(self._follow_display)
        self._describe(announce=False)

    def frames(self) -> tuple[Stack, int]:
        """The stack and the index of its frame axis. Raises `SpeckleError` if there is none."""
        self.require_upright()
        if self.stack is None:
            raise SpeckleError(
                self._problem
                or "Open a stack of frames: one image, grey or colour, is not enough. "
                "To try the plugin, see File > Open Sample."
            )
        try:
            letter = self.axis.value or evident_frame_axis(self.stack)
            axis = choose_frame_axis(self.stack.axes, self.stack.shape, letter)
        except AmbiguousAxis:
            raise SpeckleError("Choose the axis along which the speckle changes.") from None
        return self.stack, axis

    def require_upright(self) -> None:
        """Refuse a layer whose last two axes may not be the image."""
        if self._order is not None:
            names = (self.layers.layer().axis_labels[axis] for axis in self._order[-2:])
            raise SpeckleError(
                f"The image seems to lie along axes {' and '.join(names)} of this layer, and not "
                f"along its last two. Press “{TURN}”"
                + (", or roll the display back if that is wrong." if self._is_rolled() else ".")
            )

    def question_pixels(self) -> None:
        """Look for frames along the last axis. This reads the stack, so it waits for a run."""
        if self.stack is not None and frames_lie_last(self.stack, is_bare=self._is_rolled()):
            self._doubt([2, 0, 1])
            self._panel.refresh()

    def _is_rolled(self) -> bool:
        return bool(min(self._viewer.dims.order[-2:]) != self._viewer.dims.ndim - 2)

    def _doubt(self, order: list[int] | None) -> None:
        self._order = order
        self._form.setRowVisible(self.turn_button, order is not None)

    def _question_axes(self) -> None:
        layer, axes = self.layers.layer(), self.stack.axes if self.stack else None
        self._doubt(None if layer is None else order_in_doubt(self._viewer, layer, axes))

    def _follow_display(self, event: Any) -> None:
        self._question_axes()
        self._panel.refresh()

    def _turn(self) -> None:
        try:
            turn(self._viewer, self.layers.layer(), self._order or [])
            self._panel.job.message.say("")
        except SpeckleError as error:
            self._panel.job.message.say(explain(error))

    def _note_use(self) -> None:
        self._used = self.layers.layer_id()

    def _consider(self, event: Any) -> None:
        """Move on to a new stack, unless the last still waits: this may be its PSF."""
        layer = event.value
        is_simulated = simulated_settings(layer.metadata.get(METADATA_KEY, {}).get("record"))
        if _could_be_frames(layer) and (is_simulated or self._used == self.layers.layer_id()):
            self.layers.set_layer(layer)

    def _describe(self, *_: Any, announce: bool = True) -> None:
        self.stack, self._problem, choices = None, "", {}
        if (layer := self.layers.layer()) is not None:
            try:
                self.stack = stack = as_grey(stack_from_layer(layer))
                evident = evident_frame_axis(stack)
                is_known = simulated_settings(stack.record)  # what is only evident can be overruled
                choose_frame_axis(stack.axes, stack.shape, evident if is_known else None)
            except AmbiguousAxis as doubt:
                for letter in doubt.candidates:
                    axis = stack.axes.index(letter)
                    choices[f"{layer.axis_labels[axis]} ({stack.shape[axis]} long)"] = letter
                self.axis.null_string = f"automatic: {evident}" if evident else UNCHOSEN
            except SpeckleError as error:
                self.stack, self._problem = None, str(error)
        self._question_axes()
        self.axis.offer(choices)
        self._form.setRowVisible(self.axis, bool(choices))
        if announce:
            self.changed.emit()
