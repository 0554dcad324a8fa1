"""The Moments widget."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox

from .._base import SpeckleError
from .._io import Stack
from .._pipeline.request.settings import DECLARED
from .._statistics.moments import FRAME_CHOICES, ORDERS, MomentImages, moment_image_steps
from .forms.fields import values_of
from .forms.frame_picker import FramePicker
from .forms.panel import Panel
from .layers.overlay import Placed, add_layer, by_channel, overlay_options, with_channel
from .layers.records import METADATA_KEY
from .wording import in_widget_words

CLICK_SLACK_PX = 4  # on the screen; a longer move is a pan
# `_placed`, for the frames that a job started from.
_Placer = Callable[[MomentImages, str, np.ndarray], Placed]


class MomentsWidget(Panel):
    """Shows how the frames vary: mean, variance, cumulants, and one pixel's covariance."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Show moments")
        self.source = FramePicker(self)
        self.finer = self.form.add(
            "Twice finer pixels",
            CheckBox(),
            "The variance holds finer detail than the frames do. Halving the pixels shows it "
            "without false patterns (aliasing).",
        )
        self.clicking = self.form.add(
            "Click a pixel for its covariance map",
            CheckBox(),
            "While this is ticked, a click on the image shows which pixels brighten and dim "
            "together with that one, in counts².",
        )
        self.cumulants = {
            order: self.advanced.add(
                f"Cumulant of order {order}",
                CheckBox(),
                f"A measure of flicker that is sharper the higher its order, on pixels {order} "
                "times finer. Higher orders need many more frames and exaggerate bright spots.",
            )
            for order in ORDERS
        }
        self.volumes = self.advanced.add(
            "Planes share one speckle (3D)",
            CheckBox(),
            "Tick this if the speckle stood still during each z-stack. "
            "Otherwise every plane is measured on its own.",
        )
        self.frame_choices = self.advanced.add_settings(DECLARED[name] for name in FRAME_CHOICES)
        self._map: Any = None
        self.clicking.changed.connect(self._listen)
        self.closed.connect(self._stop_clicking)
        self.watch()

    def check(self) -> None:
        self.advanced.show_row(self.volumes, self._has_planes())
        self.source.frames()
        values_of(self.frame_choices)

    def run(self) -> None:
        self.source.look_for_frames_last()
        orders = [order for order, box in self.cumulants.items() if box.value]
        self._measure(self._add_moments, upsample=2 if self.finer.value else 1, cumulants=orders)

    def show_covariance(self, position: tuple[float, ...]) -> None:
        """Measure the covariance map of the pixel at a position in the viewer's world."""
        stack, layer = self.source.frames()[0], self.source.layers.layer()
        index = np.rint(layer.world_to_data(position)).astype(int).tolist()
        inner = [stack.axes.index(letter) for letter in ("ZYX" if self._is_3d() else "YX")]
        if not all(0 <= index[a] < stack.shape[a] for a in inner):
            raise SpeckleError(f"That point is outside {layer.name}. Click on the frames.")
        pixel = tuple(index[a] for a in inner)
        self._measure(partial(self._add_map, pixel), pixel=pixel)

    def _measure(self, add: Callable[[MomentImages, _Placer], str], **wanted: Any) -> None:
        """Start the job. `add` makes layers of its images, and says what it has added."""
        stack, axis = self.source.frames()
        place = partial(_placed, self.source.layers.layer(), stack, axis)

        def deliver(found: MomentImages) -> str:
            return "\n".join([add(found, place), *map(in_widget_words, found.warnings)])

        wanted |= values_of(self.frame_choices) | {"volumes": self._is_3d()}
        self.job.start(moment_image_steps(stack.data, stack.axes, axis, **wanted), deliver)

    def _has_planes(self) -> bool:
        try:
            stack, axis = self.source.frames()
        except SpeckleError:
            return False
        return "Z" in stack.axes and stack.axes[axis] != "Z"

    def _is_3d(self) -> bool:
        return self._has_planes() and self.volumes.value

    def _stop_clicking(self) -> None:
        self.clicking.value = False

    def _listen(self, is_on: bool) -> None:
        callbacks = self.viewer.mouse_drag_callbacks
        (callbacks.append if is_on else callbacks.remove)(self._on_press)

    def _on_press(self, viewer: Any, event: Any) -> Iterator[None]:
        start, position, button = np.array(event.pos), tuple(event.position), event.button
        yield
        while event.type == "mouse_move":
            if np.abs(event.pos - start).max() > CLICK_SLACK_PX:
                return
            yield
        if button != 1 or not self.isVisible():
            return
        with self.job.message.showing_errors():
            if viewer.dims.ndisplay == 3:
                raise SpeckleError("A click in the 3D view has no depth. Switch to the 2D view.")
            self.show_covariance(position)

    def _add_moments(self, found: MomentImages, place: _Placer) -> str:
        for name, image in found.images.items():
            for data, options in by_channel(*place(found, name, image)):
                # It has the units of the frames, so it is the one to compare with them.
                options["visible"] = name == "standard deviation"
                add_layer(self.viewer, with_channel(options["name"], options), data, options)
        return f"Measured {found.frames} frames. Added: {', '.join(found.images)}."

    def _add_map(self, pixel: tuple[int, ...], found: MomentImages, place: _Placer) -> str:
        """One layer, which follows the channels' slider: in their colours it would not show."""
        if self._map in list(self.viewer.layers):
            self.viewer.layers.remove(self._map)
        where = ", ".join(f"{a} {i}" for a, i in zip("zyx"[-len(pixel) :], pixel, strict=True))
        data, options = place(found, f"covariance at {where}", found.images["covariance"])
        limits = (0, float(np.abs(data).max()) or 1)
        options |= {"colormap": "inferno", "blending": "additive", "contrast_limits": limits}
        self._map = add_layer(self.viewer, options["name"], data, options)
        return f"Showing the covariance with the pixel at {where}."


def _placed(
    source: Any, stack: Stack, frame_axis: int, found: MomentImages, name: str, image: np.ndarray
) -> Placed:
    """One of the images, which has all axes but the frames', over the layer `source`."""
    if np.iscomplexobj(image):
        name, image = f"{name} (modulus)", np.abs(image)
    if frame_axis > 0:
        # napari lines layers up by their last axes, so one long pixel spans the frames.
        image = np.expand_dims(image, frame_axis)
    zoom = np.divide(image.shape, stack.shape[-image.ndim :]).tolist()
    moments = {"frames": found.frames, "image": name, "warnings": found.warnings}
    has_channels = stack.axes.find("C") not in (-1, frame_axis)
    facts = {
        "axes": stack.axes[-image.ndim :],
        "pixel_nm": stack.pixel_nm and stack.pixel_nm / zoom[-1],
        "emission_nm": stack.emission_nm if has_channels else (),
        "record": {"moments": moments},
    }
    named = {"name": f"{source.name} {name}", "metadata": {METADATA_KEY: facts}}
    return image, overlay_options(source, zoom) | named
