"""The Moments widget."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox

from .._base.errors import SpeckleError
from .._io import Stack
from .._io.axes import distinct
from .._pipeline.request.settings import DECLARED
from .._statistics.cumulants import ORDERS
from .._statistics.moment_images import FRAME_CHOICES, MomentImages, moment_image_steps
from .forms.frame_picker import FramePicker
from .forms.job import errors_in
from .forms.panel import Panel
from .layers.colours import by_channel, with_channel
from .layers.facts import METADATA_KEY
from .layers.overlay import Placed, contrast_limits, over_frames

CLICK_SLACK_PX = 4  # on the screen; a longer move is a pan


class MomentsWidget(Panel):
    """Shows how the frames vary: mean, variance, cumulants, and one pixel's covariance."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Measure")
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
        self.frame_choices = {
            name: self.advanced.add_setting(DECLARED[name]) for name in FRAME_CHOICES
        }
        self._map: Any = None
        self.clicking.changed.connect(self._listen)
        self.closed.connect(self._stop_clicking)
        self.watch()

    def check(self) -> None:
        self.advanced.setRowVisible(self.volumes, self._has_planes())
        self.source.frames()
        self._chosen_frames()

    def run(self) -> None:
        self.source.question_pixels()
        stack, axis = self.source.frames()
        steps = moment_image_steps(
            stack.data,
            stack.axes,
            axis,
            volumes=self._is_3d(),
            upsample=2 if self.finer.value else 1,
            cumulants=[order for order, box in self.cumulants.items() if box.value],
            **self._chosen_frames(),
        )
        self.job.start(steps, partial(self._add_moments, self.source.layers.layer(), stack, axis))

    def show_covariance(self, position: tuple[float, ...]) -> None:
        """Measure the covariance map of the pixel at a position in the viewer's world."""
        stack, axis = self.source.frames()
        layer, is_3d = self.source.layers.layer(), self._is_3d()
        index = np.rint(layer.world_to_data(position)).astype(int).tolist()
        inner = [stack.axes.index(letter) for letter in ("ZYX" if is_3d else "YX")]
        if not all(0 <= index[a] < stack.shape[a] for a in inner):
            raise SpeckleError(f"That point is outside {layer.name}. Click on the frames.")
        pixel = tuple(index[a] for a in inner)
        steps = moment_image_steps(
            stack.data, stack.axes, axis, volumes=is_3d, pixel=pixel, **self._chosen_frames()
        )
        self.job.start(steps, partial(self._add_map, layer, stack, axis, pixel))

    def _chosen_frames(self) -> dict[str, Any]:
        return {name: field.value for name, field in self.frame_choices.items()}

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
        with errors_in(self.job.message):
            if viewer.dims.ndisplay == 3:
                raise SpeckleError("A click in the 3D view has no depth. Switch to the 2D view.")
            self.show_covariance(position)

    def _add_moments(self, source: Any, stack: Stack, axis: int, found: MomentImages) -> str:
        channel_axis = stack.axes.replace(stack.axes[axis], "").find("C")
        for name, image in found.images.items():
            # It has the units of the frames, so it is the one to compare with them.
            is_shown = name == "standard deviation"
            name, image = _real(name, image)
            layers = by_channel(*_placed(source, stack, axis, image))
            channels = np.moveaxis(image, channel_axis, 0) if channel_axis >= 0 else [image]
            for (data, options), values in zip(layers, channels, strict=True):
                options |= {"visible": is_shown, "contrast_limits": contrast_limits(values)}
                self._add(source, found, with_channel(name, options), data, options)
        added = f"Measured {found.frames} frames. Added: {', '.join(found.images)}."
        return "\n".join([added, *found.warnings])

    def _add_map(
        self, source: Any, stack: Stack, axis: int, pixel: tuple[int, ...], found: MomentImages
    ) -> str:
        """One layer, which follows the channels' slider: in their colours it would not show."""
        if self._map in list(self.viewer.layers):
            self.viewer.layers.remove(self._map)
        where = ", ".join(f"{a} {i}" for a, i in zip("zyx"[-len(pixel) :], pixel, strict=True))
        name, image = _real(f"covariance at {where}", found.images["covariance"])
        data, options = _placed(source, stack, axis, image)
        limits = (0, float(np.abs(image).max()) or 1)
        options |= {"colormap": "inferno", "blending": "additive", "contrast_limits": limits}
        self._map = self._add(source, found, name, data, options)
        return "\n".join([f"Showing the covariance with the pixel at {where}.", *found.warnings])

    def _add(
        self, source: Any, found: MomentImages, name: str, data: Any, options: dict[str, Any]
    ) -> Any:
        moments = {"frames": found.frames, "image": name, "warnings": found.warnings}
        options["metadata"][METADATA_KEY]["record"] = {"moments": moments}
        return self.viewer.add_image(data, name=f"{source.name} {name}", rgb=False, **options)


def _real(name: str, image: np.ndarray) -> tuple[str, np.ndarray]:
    return (f"{name} (modulus)", np.abs(image)) if np.iscomplexobj(image) else (name, image)


def _placed(source: Any, stack: Stack, axis: int, image: np.ndarray) -> Placed:
    data, options = over_frames(source, image, axis)
    axes = stack.axes
    if axes[axis] == "C":  # frames under the wrong label are no channels
        axes = axes.replace("C", distinct(axes[:-2] + "C")[-1])
    facts = {
        "axes": axes[-data.ndim :],
        "pixel_nm": stack.pixel_nm and stack.pixel_nm * stack.shape[-1] / image.shape[-1],
        "emission_nm": stack.emission_nm if "C" in axes else (),
    }
    return data, options | {"metadata": {METADATA_KEY: facts}}
