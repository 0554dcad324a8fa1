"""Form rows, and the fields that go in them."""

from collections.abc import Callable, Mapping
from html import escape
from typing import Any, TypeVar

from qtpy.QtCore import Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QPushButton,
    QSpinBox,
    QWidget,
)

from ..._declaration import Declaration
from ..._errors import SpeckleError

W = TypeVar("W", bound=QWidget)
MOST_LISTED = 10  # whole numbers in a drop-down list


def as_tooltip(text: str) -> str:
    """Text that Qt shows as it is, wrapped: a bare tooltip is read as HTML if it looks like it."""
    return f"<qt>{escape(text)}</qt>" if text else ""


class Form(QFormLayout):
    """Labelled rows, each with its explanation."""

    def __init__(self, parent: QWidget | None = None) -> None:
        super().__init__(parent)
        self.setContentsMargins(0, 0, 0, 0)
        self.setVerticalSpacing(4)
        self.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)

    def add(self, label: str, field: W, tooltip: str) -> W:
        """Add a row and return its field. A check box carries its own label."""
        field.setAccessibleName(label)
        if isinstance(field, QCheckBox):
            field.setText(label)
            self.addRow(field)
        else:
            self.addRow(label, field)
        self.explain(field, tooltip)
        return field

    def add_setting(self, declared: Declaration, field: QWidget | None = None) -> Any:
        """Add a setting's row, with the usual field for its kind unless one is given."""
        return self.add(declared.title, field or field_for(declared), declared.help)

    def explain(self, field: QWidget, tooltip: str) -> None:
        for widget in (field, self.labelForField(field)):
            if widget is not None:
                widget.setToolTip(as_tooltip(tooltip))

    def relabel(self, field: QWidget, text: str) -> None:
        field.setAccessibleName(text)
        if isinstance(label := self.labelForField(field), QLabel):
            label.setText(text)


def button(label: str, tooltip: str, action: Callable[[], None]) -> QPushButton:
    made = QPushButton(label)
    made.setToolTip(as_tooltip(tooltip))
    made.clicked.connect(action)
    return made


def button_row(*widgets: QWidget) -> QWidget:
    row = QWidget()
    layout = QHBoxLayout(row)
    layout.setContentsMargins(0, 0, 0, 0)
    for widget in widgets:
        layout.addWidget(widget)
    return row


class Note(QLabel):
    """Wrapped plain text that takes no room while it is empty."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        self.setMinimumWidth(1)  # a long file name must not widen the dock
        self.hide()

    def say(self, text: str) -> None:
        self.setText(text)
        self.setVisible(bool(text))


class NumberField(QLineEdit):
    """A number that may be left empty, which a spin box cannot be."""

    def __init__(self, value: float | None = None, *, placeholder: str = "") -> None:
        super().__init__()
        self.setPlaceholderText(placeholder)
        self.set_value(value)

    def value(self) -> float | None:
        text = self.text().strip()
        try:
            return float(text.replace(",", ".")) if text else None
        except ValueError:
            raise SpeckleError(f"{self.accessibleName()}: {text!r} is not a number.") from None

    def required(self) -> float:
        if (value := self.value()) is None:
            raise SpeckleError(f"Fill in {self.accessibleName()}.")
        return value

    def set_value(self, value: float | None) -> None:
        self.setText("" if value is None else f"{value:.7g}")


class CountField(QSpinBox):
    def __init__(self, value: int, low: int, high: int) -> None:
        super().__init__()
        self.setRange(low, high)
        self.setValue(value)

    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()  # the wheel scrolls the panel, and must not change a setting on its way


class Choice(QComboBox):
    """A list of labels that stand for values. It stays narrow however long they are."""

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setMinimumContentsLength(8)
        self.set_choices(values or {})

    def set_choices(self, values: Mapping[str, Any]) -> None:
        """Replace the list without a signal, keeping the chosen value if it is still there."""
        chosen = self.currentData()
        self.blockSignals(True)
        self.clear()
        for label, value in values.items():
            self.addItem(label, value)
        self.set_value(chosen)
        self.blockSignals(False)

    def value(self) -> Any:
        return self.currentData()

    def set_value(self, value: Any) -> None:
        self.setCurrentIndex(max(self.findData(value), 0))

    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()  # as in `CountField`


def field_for(declared: Declaration) -> Any:
    """A field that holds the setting's default."""
    low, high = declared.bounds
    if declared.kind is bool:
        box = QCheckBox()
        box.setChecked(declared.default)
        return box
    if declared.choices is not None:
        labels = {each.label: name for name, each in declared.choices.items()}
        return Choice(({declared.empty: None} if declared.empty else {}) | labels)
    if declared.kind is int and high - low < MOST_LISTED:
        choice = Choice({f"{n}×": n for n in range(int(low), int(high) + 1)})
        choice.set_value(declared.default)
        return choice
    return NumberField(
        placeholder=declared.empty if declared.default is None else f"{declared.default:g}"
    )


def add_exposure(form: Form) -> tuple[CountField, NumberField]:
    """Add the frames and the photons of a simulated acquisition."""
    frames = form.add(
        "Frames",
        CountField(200, 2, 100_000),
        "How many pictures are taken, each under a new speckle. More give a cleaner result.",
    )
    photons = form.add(
        "Photons per pixel",
        NumberField(100),
        "The mean brightness of one frame: 10 is dim, 100 is typical, 1000 is bright.",
    )
    return frames, photons
