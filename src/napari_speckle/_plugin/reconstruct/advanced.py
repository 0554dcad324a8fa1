"""The Sharpness slider, and the rows under Advanced other than the optics."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from magicgui.widgets import FloatSlider, Label
from qtpy.QtWidgets import QDoubleSpinBox, QSlider

from ..._calibration import KnownCalibration
from ..._io import Stack
from ..._pipeline.request.settings import DECLARED, GROUPS, REFERENCES, RESULT, Settings
from ..forms.fields import TextField, as_tooltip, shown_value, values_of
from ..forms.form import Fold, Form
from .pickers import ReferencePicker

# These have rows of their own, outside Advanced.
ELSEWHERE = ("sharpness", "region", "frame_axis")
SCHEDULER = (
    "The address of a Dask cluster, such as tcp://127.0.0.1:8786, whose computers can read the "
    "stack's file. Leave it empty to use this computer."
)

NOTCH = 0.25
DECIMALS = 5  # magicgui's slider is exact to one more


class AdvancedRows:
    """A row for each declared setting or calibration value. `fields` holds them by name."""

    def __init__(self, viewer: Any, form: Form) -> None:
        self.fields: dict[str, Any] = {}
        self._viewer = viewer
        self.found: dict[str, Label] = {}
        self._add_group(form, RESULT)

    def add_groups(self, form: Form) -> None:
        """Add the folded groups, and the scheduler."""
        for title in GROUPS[GROUPS.index(RESULT) + 1 :]:
            self._add_group(form.add("", Fold(title)).form, title)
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
        changed = [field for name, field in self.fields.items() if self.is_set(name)]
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
