"""The Sharpness slider and the rows under Advanced, with their pickers of images and regions."""

from collections.abc import Mapping
from dataclasses import replace
from math import ceil, floor, prod
from pathlib import Path
from typing import Any

import numpy as np
from magicgui import use_app
from magicgui.types import FileDialogMode
from magicgui.widgets import FloatSlider, Label
from napari.layers import Shapes
from qtpy.QtWidgets import QDoubleSpinBox, QSlider

from ..._base import SpeckleError
from ..._calibration import KnownCalibration
from ..._io import Stack, read_stack
from ..._pipeline.request.settings import DECLARED, GROUPS, REFERENCES, RESULT, Reference, Settings
from ..._screening.frames import SMALLEST_SIDE_PX
from ..forms.fields import Button, TextField, as_tooltip, shown_value, values_of
from ..forms.form import Fold, Form
from ..forms.layer_picker import LayerPicker, is_image
from ..layers.overlay import overlay_options
from ..layers.records import has_report, record_of
from ..layers.stacks import stack_from_layer
from ..layers.world import to_index, to_world

Region = tuple[int, int, int, int]
_LOADED = "loaded"
BROWSE_TIP = "Choose a file instead of a layer."
OUTLINE_SHARE = 1 / 300  # of the frame: about two pixels of a screen

# These have rows of their own, outside Advanced.
ELSEWHERE = ("sharpness", "region", "frame_axis", "film")
SCHEDULER = (
    "The address of a Dask cluster, such as tcp://127.0.0.1:8786, whose computers can read the "
    "stack's file. Leave it empty to use this computer."
)

NOTCH = 0.25
DECIMALS = 5  # magicgui's slider is exact to one more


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


class AdvancedRows:
    """A row for each declared setting or calibration value. `fields` holds them by name."""

    def __init__(self, viewer: Any, form: Form) -> None:
        self.fields: dict[str, Any] = {}
        self.folds: dict[str, Fold] = {}
        self._viewer = viewer
        self.found: dict[str, Label] = {}
        self._add_group(form, RESULT)

    def add_outside(self, form: Form, name: str) -> None:
        """Add the row of a setting that is needed too often to be folded away."""
        self.fields[name] = form.add_setting(DECLARED[name])
        self._defaults[name] = shown_value(self.fields[name])

    def add_groups(self, form: Form) -> None:
        """Add the folded groups, and the scheduler."""
        for title in GROUPS[GROUPS.index(RESULT) + 1 :]:
            self.folds[title] = form.add("", Fold(title))
            self._add_group(self.folds[title].form, title)
        self.scheduler = form.add(
            "Dask scheduler", TextField(placeholder="none: this computer"), SCHEDULER
        )
        self._defaults = {name: shown_value(field) for name, field in self.fields.items()}

    def values(self) -> dict[str, Any]:
        """Keywords for `Settings`."""
        values = values_of(self.fields)
        values |= {name: self.fields[name].reference() for name in REFERENCES}
        # A layer's scale is not in its file, which is all that saved settings name.
        for name, size in (("psf", "psf"), ("illumination",) * 2, ("slide", "illumination")):
            if isinstance(values[name], Stack):
                values[f"{size}_pixel_nm"] = values[f"{size}_pixel_nm"] or values[name].pixel_nm
        known = {name: values.pop(name) for name in self.fields if _is_calibration(name)}
        return values | {"calibration": KnownCalibration(**known)}

    def set_settings(self, settings: Settings) -> None:
        """Show the values of loaded settings."""
        for name, field in self.fields.items():
            value = getattr(settings.calibration if _is_calibration(name) else settings, name)
            if isinstance(field, ReferencePicker):
                field.set_file(value and Path(value))
            else:
                field.set_value(value)

    def show_found(self, image: Mapping[str, Any] | None) -> None:
        """Put the values of one image's report beside the overrides."""
        calibration = image["calibration"] if image else {}
        for name, label in self.found.items():
            value = {**calibration, **(image or {})}.get(DECLARED[name].found_as)
            label.value = "" if value is None else f"last {value:.{3 if value < 1000 else 5}g}"

    def is_set(self, name: str) -> bool:
        return name in self.fields and shown_value(self.fields[name]) != self._defaults[name]

    def in_force(self) -> list[str]:
        """The labels of the rows that are not at their defaults."""
        changed = [
            x for name, x in self.fields.items() if self.is_set(name) and name not in ELSEWHERE
        ]
        return [
            f"{field.label} {shown_value(field)}".strip()
            for field in changed + [self.scheduler] * bool(self.scheduler.text)
        ]

    def _add_group(self, form: Form, group: str) -> None:
        for name, each in DECLARED.items():
            if each.group != group or name in ELSEWHERE:
                continue
            if name in REFERENCES:
                picker = ReferencePicker(self._viewer, each.empty)
                self.fields[name] = form.add_setting(each, picker, picker.browse_button)
            else:
                beside = [self._found_label(name)] if each.found_as else []
                self.fields[name] = form.add_setting(each, None, *beside)

    def _found_label(self, name: str) -> Label:
        self.found[name] = found = Label(
            tooltip="The value behind the result whose report is shown."
        )
        found.native.setFixedWidth(found.native.fontMetrics().horizontalAdvance("last 0.000123"))
        return found


def _is_calibration(name: str) -> bool:
    return name not in Settings.__dataclass_fields__


class SharpnessSlider(FloatSlider):
    """The mouse moves it in notches, so that it finds 0 again."""

    def __init__(self) -> None:
        declared = DECLARED["sharpness"]
        low, high = declared.bounds
        super().__init__(value=declared.default, min=low, max=high, step=NOTCH)
        self.slider = self.native.findChild(QSlider)
        self.slider.setPageStep(2 * self.slider.singleStep())
        self.slider.actionTriggered.connect(self._snap)
        self.reading = self.native.findChild(QDoubleSpinBox)
        self.reading.setToolTip(as_tooltip(declared.help))
        self.reading.setFixedWidth(self.reading.fontMetrics().horizontalAdvance("−0.00 smoother m"))
        self._describe(declared.default)
        self.changed.connect(self._describe)

    def get_value(self) -> float:
        return round(super().get_value(), DECIMALS)

    def _snap(self, *_: int) -> None:
        notch = self.slider.singleStep()
        self.slider.setSliderPosition(round(self.slider.sliderPosition() / notch) * notch)

    def _describe(self, value: float) -> None:
        self.reading.setSuffix(" sharper" if value > 0 else " smoother" if value < 0 else " auto")
