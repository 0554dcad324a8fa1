"""Choosing a reference image or a region: from the layers, or as loaded settings gave it."""

from collections.abc import Mapping
from dataclasses import replace
from math import ceil, floor, prod
from pathlib import Path
from typing import Any

import numpy as np
from magicgui import use_app
from magicgui.types import FileDialogMode
from napari.layers import Shapes

from ..._base.errors import SpeckleError
from ..._io import Stack, read_stack
from ..._pipeline.request.settings import Reference
from ..._screening.frames import SMALLEST_SIDE_PX
from ..forms.fields import Button
from ..forms.layer_picker import LayerPicker, is_image
from ..layers.overlay import overlay_options
from ..layers.records import has_report, record_of
from ..layers.stacks import stack_from_layer
from ..layers.world import to_index, to_world

Region = tuple[int, int, int, int]
_LOADED = "loaded"
BROWSE_TIP = "Choose a file instead of a layer."
OUTLINE_SHARE = 1 / 300  # of the frame: about two pixels of a screen


class _Picker(LayerPicker):
    """Also offers one value that is not a layer."""

    _loaded: tuple[str, Any] | None = None

    def offer(self, values: Mapping[str, Any], default: Any = None) -> None:
        super().offer({**values, **({self._loaded[0]: _LOADED} if self._loaded else {})}, default)

    def _offer_loaded(self, label: str, value: Any) -> None:
        self._loaded = None if value is None else (label, value)
        self._update()
        with self.changed.blocked():
            self.set_value(None if value is None else _LOADED)
        self.changed.emit(self.value)

    def _loaded_value(self) -> Any:
        return self._loaded[1] if self._loaded and self.value == _LOADED else None


class ReferencePicker(_Picker):
    """A layer or a file that goes with the frames, such as a PSF or a gain map."""

    def __init__(self, viewer: Any, none_label: str) -> None:
        super().__init__(viewer, _could_be_reference, none_label=none_label)
        self._stack: Stack | None = None
        self.changed.connect(self._forget)
        self.browse_button = Button("…", BROWSE_TIP, self._ask_file, is_small=True)

    def reference(self) -> Reference | None:
        """The picked layer's stack, the file's path, or None."""
        if (layer := self.layer()) is None:
            return self._loaded_value()
        self._stack = self._stack or reference_stack(layer)
        return self._stack

    def set_file(self, path: Path | None) -> None:
        self._offer_loaded(f"file: {path and path.name}", path)

    def _ask_file(self) -> None:
        ask = use_app().get_obj("show_file_dialog")
        if name := ask(FileDialogMode.EXISTING_FILE, caption=self.label, parent=self.native):
            self.set_file(Path(name))

    def _forget(self) -> None:
        self._stack = None


class RegionPicker(_Picker):
    """The rectangle of a Shapes layer: the selected one, or else the newest."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer, _could_be_region, none_label="whole frame")
        self._viewer = viewer

    def draw_on(self, frames: Any) -> None:
        """Give the mouse the rectangle tool, in the picked Shapes layer or a new one."""
        if (shapes := self.layer()) is None:
            shapes = self._viewer.add_shapes(
                name="region",
                ndim=2,
                edge_color="yellow",
                face_color="transparent",
                edge_width=max(frames.level_shapes[0][-2:]) * OUTLINE_SHARE,
                **overlay_options(frames, (1, 1)),
            )
            self.set_layer(shapes)
        self._viewer.dims.ndisplay = 2  # shapes cannot be drawn in the 3D view
        self._viewer.layers.selection.active = shapes
        shapes.visible, shapes.selected_data, shapes.mode = True, set(), "add_rectangle"

    def region(self, frames: Any) -> Region | None:
        """The pixels of the layer `frames` whose centres are in the rectangle's bounding box."""
        if (shapes := self.layer()) is None:
            return self._loaded_value()
        if frames is None:
            raise SpeckleError("A rectangle needs the stack that it was drawn on. Open that.")
        rectangles = [n for n, kind in enumerate(shapes.shape_type) if kind == "rectangle"]
        if not rectangles:
            raise SpeckleError(f"Draw a rectangle in {shapes.name}, or choose the whole frame.")
        chosen = max(set(rectangles) & set(shapes.selected_data) or rectangles)
        corners = [
            to_index(self._viewer, frames, to_world(self._viewer, shapes, corner)[-2:])[-2:]
            for corner in shapes.data[chosen]
        ]
        low, high = np.min(corners, axis=0).round(3), np.max(corners, axis=0).round(3)
        top, left = (max(0, ceil(edge)) for edge in low)
        bottom, right = (
            min(int(size), floor(edge) + 1)
            for edge, size in zip(high, frames.level_shapes[0][-2:], strict=True)
        )
        if min(bottom - top, right - left) < SMALLEST_SIDE_PX:
            raise SpeckleError(
                f"The rectangle covers {max(0, bottom - top)} × {max(0, right - left)} pixels of "
                f"{frames.name}. Draw one of at least {SMALLEST_SIDE_PX} each way, on the frames."
            )
        return top, bottom, left, right

    def set_region(self, region: Region | None) -> None:
        self._offer_loaded("y {}–{}, x {}–{}".format(*region) if region else "", region)

    def forget_region(self) -> None:
        """Drop loaded pixel numbers, but keep to a Shapes layer."""
        if self.layer() is None:
            self.set_region(None)


def reference_stack(layer: Any) -> Stack:
    """A layer as a reference. It names a file only if that file can stand for it later."""
    stack = stack_from_layer(layer)
    try:
        is_whole = len(stack.sources) != 1 or (
            prod(read_stack(stack.sources[0]).shape) == prod(stack.shape)
        )
    except SpeckleError:
        is_whole = False
    return stack if is_whole else replace(stack, sources=())


def _could_be_reference(layer: Any) -> bool:
    return is_image(layer) and not has_report(layer) and "preview" not in record_of(layer)


def _could_be_region(layer: Any) -> bool:
    return isinstance(layer, Shapes) and "profile" not in record_of(layer)
