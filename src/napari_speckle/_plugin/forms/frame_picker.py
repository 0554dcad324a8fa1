"""The choice of a stack, and of its frame axis where that is ambiguous."""

from typing import Any

from qtpy.QtCore import QObject, Signal

from ..._base import SpeckleError
from ..._io import AmbiguousAxis, Stack, choose_frame_axis
from ..._io.axes import UNLABELLED_AXES
from ..._io.read import as_grey, frames_lie_last, transposed
from ..._pipeline.request.series import evident_frame_axis
from ..._simulation.acquisition import simulated_settings
from ..layers.records import DESCRIBED_KEY, ROLE_KEY, record_of
from ..layers.stacks import label_letters, stack_from_layer
from .fields import Button, Choice
from .layer_picker import LayerPicker, is_image
from .panel import Panel

TRANSPOSE = "Put Y and X last"
TRANSPOSE_TIP = "Transpose this layer, so that its last two axes are the image."
UNCHOSEN = "choose…"
NO_STACK = (
    "Open a stack of frames: one image, grey or colour, is not enough. To try the plugin, see "
    "File > Open Sample."
)


def _could_be_frames(layer: Any) -> bool:
    # Of the layers that this plugin made, only simulations are frames; the rest are results.
    record = record_of(layer)
    is_raw = not record or (bool(simulated_settings(record)) and ROLE_KEY not in record)
    return is_image(layer) and layer.ndim > 2 and is_raw


class FramePicker(QObject):
    """The rows for the layer of frames and its frame axis, which it adds to `panel`.

    `stack` describes the picked layer, or is None. `changed` is emitted when that changes.
    """

    changed = Signal()

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self._panel, self._viewer = panel, panel.viewer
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
        self.transpose_button = panel.form.add(
            "", Button(TRANSPOSE, TRANSPOSE_TIP, self._transpose)
        )
        self._order: list[int] | None = None  # of the layer's axes, if it needs transposing
        self.stack: Stack | None = None
        self._problem = ""
        self.layers.changed.connect(self._describe)
        self._used: Any = None
        panel.job.started.connect(self._note_use)
        panel.viewer.layers.events.inserted.connect(self._follow_new_layer)
        panel.viewer.dims.events.order.connect(self._follow_display)
        self.changed.connect(panel.refresh)
        self._describe()

    def usable_stack(self) -> Stack:
        """The stack. Raises `SpeckleError` if there is none, or its image may not come last."""
        if self._order is not None:
            names = (self.layers.layer().axis_labels[axis] for axis in self._order[-2:])
            raise SpeckleError(
                f"The image seems to lie along axes {' and '.join(names)} of this layer, and not "
                f"along its last two. Press “{TRANSPOSE}”"
                + (", or roll the display back if that is wrong." if self._is_rolled() else ".")
            )
        if self.stack is None:
            raise SpeckleError(self._problem or NO_STACK)
        return self.stack

    def frames(self) -> tuple[Stack, int]:
        """`usable_stack`, and the index of its frame axis. May raise `AmbiguousAxis`."""
        stack = self.usable_stack()
        letter = self.axis.value or evident_frame_axis(stack)
        return stack, choose_frame_axis(stack.axes, stack.shape, letter)

    def look_for_frames_last(self) -> None:
        """Look for frames along the last axis. This reads the stack, so it waits for a run."""
        if self.stack is not None and frames_lie_last(self.stack, is_bare=self._is_rolled()):
            self._propose_order([2, 0, 1])
            self._panel.refresh()

    def _is_rolled(self) -> bool:
        return bool(min(self._viewer.dims.order[-2:]) != self._viewer.dims.ndim - 2)

    def _propose_order(self, order: list[int] | None) -> None:
        self._order = order
        self._panel.form.show_row(self.transpose_button, order is not None)

    def _check_order(self) -> None:
        layer, axes = self.layers.layer(), self.stack.axes if self.stack else None
        self._propose_order(
            None if layer is None else _order_with_image_last(self._viewer, layer, axes)
        )

    def _follow_display(self, event: Any) -> None:
        self._check_order()
        self._panel.refresh()

    def _transpose(self) -> None:
        with self._panel.job.message.showing_errors():
            _transpose_layer(self._viewer, self.layers.layer(), self._order or [])
            self._panel.job.message.say("")

    def _note_use(self) -> None:
        self._used = self.layers.layer_id()

    def _follow_new_layer(self, event: Any) -> None:
        """Pick a new stack, unless the picked one is yet to be run: the new one may be its PSF."""
        layer = event.value
        is_simulated = simulated_settings(record_of(layer))
        if _could_be_frames(layer) and (is_simulated or self._used == self.layers.layer_id()):
            self.layers.set_layer(layer)

    def _describe(self, *_: Any) -> None:
        self.stack, self._problem, choices = None, "", {}
        if (layer := self.layers.layer()) is not None:
            try:
                self.stack = stack = as_grey(stack_from_layer(layer))
                evident = evident_frame_axis(stack)
                is_known = simulated_settings(stack.record)  # what is only evident can be overruled
                choose_frame_axis(stack.axes, stack.shape, evident if is_known else None)
            except AmbiguousAxis as ambiguity:
                for letter in ambiguity.candidates:
                    axis = stack.axes.index(letter)
                    choices[f"{layer.axis_labels[axis]} ({stack.shape[axis]} long)"] = letter
                self.axis.null_string = f"automatic: {evident}" if evident else UNCHOSEN
            except SpeckleError as error:
                self.stack, self._problem = None, str(error)
        self._check_order()
        self.axis.offer(choices)
        self._panel.form.show_row(self.axis, bool(choices))
        self.changed.emit()


def _order_with_image_last(viewer: Any, layer: Any, axes: str | None) -> list[int] | None:
    """The order that puts the image last, if the labels or the display say that it is not.

    `axes` are the letters that the layer's stack was given, if it could be described at all.
    """
    letters = label_letters(layer.axis_labels)
    image = [letters.find(letter) for letter in "YX"]
    if axes is not None:
        if not set(axes) & set(UNLABELLED_AXES):
            return None  # a known stack, which is only being looked at from the side
        image = sorted(axis - viewer.dims.ndim + layer.ndim for axis in viewer.dims.order[-2:])
    if min(image) < 0 or min(image) == layer.ndim - 2:
        return None
    return [axis for axis in range(layer.ndim) if axis not in image] + image


def _transpose_layer(viewer: Any, layer: Any, order: list[int]) -> None:
    """Transpose a layer in place, and show its last two axes."""
    whole = [*order, layer.ndim] if layer.rgb else order
    levels = [
        transposed(level, whole) for level in (layer.data if layer.multiscale else [layer.data])
    ]
    # A reader that took the last two axes for Y and X also gave them the pixel size.
    if not label_letters(layer.axis_labels).endswith("YX"):
        for name in ("scale", "translate", "units", "axis_labels"):
            setattr(layer, name, tuple(getattr(layer, name)[axis] for axis in order))
    layer.metadata.pop(DESCRIBED_KEY, None)
    layer.data = levels if layer.multiscale else levels[0]
    viewer.dims.order = tuple(range(viewer.dims.ndim))
    viewer.fit_to_view()
