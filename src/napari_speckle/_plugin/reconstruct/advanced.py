"""The rows under Advanced, other than the optics."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QCheckBox, QHBoxLayout, QLabel, QLineEdit, QWidget

from ..._calibration import KnownCalibration
from ..._declaration import Declaration
from ..._errors import SpeckleError
from ..._io import Stack
from ..._pipeline.settings import DECLARED, GROUPS, REFERENCES, RESULT, Settings
from ..ui.fields import Choice, Form, field_for
from ..ui.fold import Fold
from .pickers import ReferencePicker

# These have rows of their own, outside Advanced.
ELSEWHERE = ("sharpness", "region", "frame_axis")
SCHEDULER = (
    "The address of a Dask cluster, such as tcp://127.0.0.1:8786, whose computers can read the "
    "stack's file. Leave it empty to use this computer."
)


class AdvancedRows:
    """`fields` holds each row by the name of its setting, or of its calibration value."""

    def __init__(self, viewer: Any, form: Form) -> None:
        self.fields: dict[str, Any] = {}
        self._viewer = viewer
        self.found: dict[str, QLabel] = {}
        self._add_group(form, RESULT)
        self.folds: dict[str, Fold] = {}

    def add_groups(self, form: Form) -> None:
        """Add the folded groups, and the scheduler."""
        for title in GROUPS[GROUPS.index(RESULT) + 1 :]:
            self.folds[title] = fold = Fold(title)
            form.addRow(fold)
            self._add_group(fold.form, title)
        self.scheduler = form.add("Dask scheduler", QLineEdit(), SCHEDULER)
        self.scheduler.setPlaceholderText("none: this computer")
        self._defaults = {name: _state(field) for name, field in self.fields.items()}

    def values(self) -> dict[str, Any]:
        """Keywords for `Settings`."""
        values = {name: _value(field) for name, field in self.fields.items()}
        for name, count in values.items():
            if DECLARED[name].kind is int and isinstance(count, float):
                if not count.is_integer():
                    label = self.fields[name].accessibleName()
                    raise SpeckleError(f"{label}: {count:g} is not a whole number.")
                values[name] = int(count)
        # A layer's scale is not in its file, which is all that saved settings name.
        for name, size in (("psf", "psf"), ("illumination",) * 2, ("slide", "illumination")):
            if isinstance(values[name], Stack):
                values[f"{size}_pixel_nm"] = values[f"{size}_pixel_nm"] or values[name].pixel_nm
        known = {name: values.pop(name) for name in self.fields if _is_calibration(name)}
        return values | {"calibration": KnownCalibration(**known)}

    def set_settings(self, settings: Settings) -> None:
        for name, field in self.fields.items():
            value = getattr(settings.calibration if _is_calibration(name) else settings, name)
            if isinstance(field, ReferencePicker):
                field.set_file(value and Path(value))
            elif isinstance(field, QCheckBox):
                field.setChecked(value)
            else:
                field.set_value(value)

    def show_found(self, image: Mapping[str, Any] | None) -> None:
        """Put the values of one image's report beside the overrides."""
        calibration = image["calibration"] if image else {}
        for name, label in self.found.items():
            value = {**calibration, **(image or {})}.get(DECLARED[name].found_as)
            label.setText("" if value is None else f"last {value:.{3 if value < 1000 else 5}g}")

    def in_force(self) -> list[str]:
        """The labels of the rows that are not at their defaults."""
        changed = [f for name, f in self.fields.items() if _state(f) != self._defaults[name]]
        return [
            f"{field.accessibleName()} {_words(field)}".strip()
            for field in changed + [self.scheduler] * bool(self.scheduler.text().strip())
        ]

    def _add_group(self, form: Form, group: str) -> None:
        for name, each in DECLARED.items():
            if each.group == group and name not in ELSEWHERE:
                is_image = name in REFERENCES
                field = ReferencePicker(self._viewer, each.empty) if is_image else field_for(each)
                self.fields[name] = field
                if each.found_as:
                    self._add_override(form, each, field)
                else:
                    form.add_setting(each, field)

    def _add_override(self, form: Form, declared: Declaration, field: QWidget) -> None:
        pair = form.add_setting(declared, QWidget())
        field.setToolTip(pair.toolTip())
        field.setAccessibleName(declared.title)
        field.setStyleSheet("QLineEdit { min-width: 40px; }")  # the theme's leaves no room
        self.found[declared.name] = found = QLabel()
        found.setFixedWidth(found.fontMetrics().horizontalAdvance("last 0.000123"))
        found.setToolTip("The value behind the result whose report is shown.")
        layout = QHBoxLayout(pair)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(field, 1)
        layout.addWidget(found)


def _is_calibration(name: str) -> bool:
    return name not in Settings.__dataclass_fields__


def _value(field: Any) -> Any:
    if isinstance(field, ReferencePicker):
        return field.reference()
    return field.isChecked() if isinstance(field, QCheckBox) else field.value()


def _state(field: Any) -> Any:
    return field.text().strip() if isinstance(field, QLineEdit) else _words(field)


def _words(field: Any) -> str:
    if isinstance(field, QCheckBox):
        return "" if field.isChecked() else "off"
    return f"“{field.currentText()}”" if isinstance(field, Choice) else field.text()
