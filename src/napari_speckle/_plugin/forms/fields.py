"""magicgui forms, and the field that each declared setting gets."""

from collections.abc import Callable, Mapping
from html import escape
from itertools import pairwise
from math import inf
from typing import Any, TypeVar

from magicgui.widgets import CheckBox, ComboBox, Container, LineEdit, PushButton, SpinBox, Widget
from qtpy.QtCore import QEvent, QObject, Qt, QTimer, Signal
from qtpy.QtWidgets import (
    QAbstractSlider,
    QAbstractSpinBox,
    QCheckBox,
    QComboBox,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from ..._base.declaration import Declaration
from ..._base.errors import SpeckleError

W = TypeVar("W")
SPACING_PX = 4
# Tints, under the theme's own text, which is therefore legible in every theme.
TINTS = {"good": "60, 170, 90", "advice": "227, 182, 23", "problem": "230, 50, 50"}


def as_tooltip(text: str) -> str:
    """Text that Qt shows as it is, wrapped: a bare tooltip is read as HTML if it looks like it."""
    return f"<qt>{escape(text)}</qt>" if text else ""


class _WheelGuard(QObject):
    """The wheel scrolls the panel, and must not change a setting on its way."""

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if is_wheel := event.type() == QEvent.Type.Wheel:
            event.ignore()
        return is_wheel


class _LabelColumn(QObject):
    """Gives a form's labels one width. magicgui's is too small: it knows nothing of the theme."""

    def eventFilter(self, form: Any, event: QEvent) -> bool:
        if event.type() in (QEvent.Type.LayoutRequest, QEvent.Type.Show) and form.isVisible():
            rows = form.findChildren(QWidget, options=Qt.FindChildOption.FindDirectChildrenOnly)
            labels = [_label_of(row) for row in rows if row.layout() and not row.isHidden()]
            widths_px = [
                label.fontMetrics().horizontalAdvance(f"{label.text()}m")  # with its padding
                for label in labels
            ]
            for label in labels:
                label.setFixedWidth(max(widths_px))
        return False


class Form(Container):
    """Labelled rows, each with its explanation. A row may also hold a plain Qt widget."""

    def __init__(self) -> None:
        super().__init__()
        self._rows: dict[int, Widget] = {}  # by the id of their field
        _tighten(self)
        self.native.installEventFilter(_LabelColumn(self.native))

    def add(self, label: str, field: W, tooltip: str, *beside: Any, after: Any = None) -> W:
        """Add a row, last or `after` a field's, and return its field."""
        is_box = isinstance(field, CheckBox | QCheckBox)
        if is_box:  # it carries its own label
            _native(field).setText(label)
        is_alone = isinstance(field, Widget) and not beside
        row: Any = field if is_alone else _side_by_side((field, *beside), bool(label))
        self._rows[id(field)] = row
        self.relabel(field, label)
        if tooltip:
            row.tooltip = as_tooltip(tooltip)
            _native(field).setToolTip(as_tooltip(tooltip))
        self.insert(len(self) if after is None else self.index(self._rows[id(after)]) + 1, row)
        if not isinstance(row, CheckBox) and (is_box or not label):
            _label_of(row.native.parentWidget()).hide()
            row.label = ""
        if label:
            _guard_wheel(row.native)
        if after is not None:
            _follow_in_tabs(self._rows[id(after)].native, row.native)
        if isinstance(field, Note):  # an empty one leaves no gap
            row.visible = bool(field.text())
            field.shown.connect(lambda is_shown: setattr(row, "visible", is_shown))
        return field

    def add_setting(self, declared: Declaration, field: Any = None, *beside: Any) -> Any:
        """Add a setting's row, with the usual field for its kind unless one is given."""
        field = field_for(declared) if field is None else field
        return self.add(declared.title, field, declared.help, *beside)

    def addRow(self, *label_and_part: Any) -> None:
        """As in Qt's form layout: a part alone takes the whole width."""
        *label, part = label_and_part
        self.add("".join(label), part, "")

    def setRowVisible(self, field: Any, is_visible: bool) -> None:
        self._rows[id(field)].visible = is_visible

    def remove_row(self, field: Any) -> None:
        self.remove(self._rows.pop(id(field)))

    def relabel(self, field: Any, text: str) -> None:
        _native(field).setAccessibleName(text)
        for labelled in (field, self._rows[id(field)]):
            if isinstance(labelled, Widget):
                labelled.label = text


def _native(part: Any) -> Any:
    return part.native if isinstance(part, Widget) else part


def _label_of(labelled: Any) -> QLabel:
    """magicgui puts each field, after its label, in a widget of their own."""
    return labelled.layout().itemAt(0).widget()


def _tighten(container: Container) -> None:
    container.margins = (0, 0, 0, 0)
    container.native.layout().setSpacing(SPACING_PX)


def _guard_wheel(row: QWidget) -> None:
    for part in (row, *row.findChildren(QWidget)):
        if isinstance(part, QComboBox | QAbstractSpinBox | QAbstractSlider):
            is_in_list = part.window().windowType() == Qt.WindowType.Popup
            if not is_in_list:
                part.installEventFilter(_WheelGuard(part))


def _follow_in_tabs(above: QWidget, row: QWidget) -> None:
    """The Tab key goes through widgets in the order of their making, unless told otherwise."""
    stops = [
        part
        for whole in (above, row)
        for part in (whole, *whole.findChildren(QWidget))
        if part.focusPolicy() != Qt.FocusPolicy.NoFocus and part.window() is row.window()
    ]
    for first, second in pairwise(stops):
        QWidget.setTabOrder(first, second)


def _side_by_side(parts: tuple[Any, ...], is_labelled: bool) -> Container:
    """One row, which reports a change in any of its parts."""
    row: Container = Container(layout="horizontal", labels=False)
    _tighten(row)
    for part in parts:
        if isinstance(part, Widget):
            row.append(part)
            continue
        row.native.layout().addWidget(part)
        for edit in (part, *part.findChildren(QWidget)) if is_labelled else ():
            if isinstance(edit, QLineEdit | QCheckBox):
                changed = edit.toggled if isinstance(edit, QCheckBox) else edit.textChanged
                changed.connect(lambda *_: row.changed.emit(row))
    return row


def button(label: str, tooltip: str, action: Callable[[], None]) -> QPushButton:
    made = PushButton(text=label, tooltip=as_tooltip(tooltip)).native
    made.clicked.connect(action)
    return made


def small_button(label: str, tooltip: str, action: Callable[[], None]) -> QPushButton:
    """A button that leaves the row's width to the field beside it."""
    made = button(label, tooltip, action)
    made.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
    return made


def button_row(*widgets: Any) -> QWidget:
    row = QWidget()
    layout = QHBoxLayout(row)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(SPACING_PX)
    for widget in widgets:
        layout.addWidget(_native(widget))
    return row


def fill_column(owner: QWidget, *widgets: QWidget, top_px: int = 0) -> QVBoxLayout:
    """Stack widgets in `owner`, right to its edges."""
    layout = QVBoxLayout(owner)
    layout.setContentsMargins(0, top_px, 0, 0)
    for widget in widgets:
        layout.addWidget(widget)
    return layout


def single_shot(parent: QObject, action: Callable[[], None]) -> QTimer:
    """A timer that acts once, however often it is started again meanwhile."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.timeout.connect(action)
    return timer


class ErrorText(str):
    """Words that a `Note` shows as an error."""


class Note(QLabel):
    """Wrapped plain text that takes no room while it is empty."""

    shown = Signal(bool)  # emitted whenever it is given a text

    def __init__(self) -> None:
        super().__init__()
        self.level = ""
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        self.setMinimumWidth(1)  # a long file name must not widen the dock
        self.hide()

    def say(self, text: str, level: str = "") -> None:
        """`level` is a key of `TINTS`, or empty for no tint."""
        level = "problem" if isinstance(text, ErrorText) else level
        if level != self.level:
            self.level, tint = level, TINTS.get(level)
            self.setStyleSheet(
                f"Note {{ background: rgba({tint}, 60); border-left: 3px solid rgb({tint}); "
                "padding: 3px; }"
                if tint
                else ""
            )
        self.setText(text)
        self.setVisible(bool(text))
        self.shown.emit(bool(text))


class TextField(LineEdit):
    """Text whose value is `default` while it is empty."""

    value: Any

    def __init__(self, value: Any = None, *, placeholder: str = "", default: Any = None) -> None:
        self._default = default
        super().__init__(value=value)
        self.native.setPlaceholderText(placeholder)
        self.native.setStyleSheet("QLineEdit { min-width: 36px; }")  # the theme's leaves no room

    @property
    def text(self) -> str:
        return self.native.text().strip()

    @text.setter
    def text(self, text: str) -> None:
        self.native.setText(text)

    def get_value(self) -> Any:
        return self.text or self._default

    def set_value(self, value: Any) -> None:
        self.text = value or ""


class NumberField(TextField):
    """A number that may be left empty, which a spin box cannot be."""

    def __init__(self, value: float | None = None, *, is_whole: bool = False, **more: Any) -> None:
        self._is_whole = is_whole
        super().__init__(value, **more)

    def get_value(self) -> Any:
        if not (text := self.text):
            return self._default
        try:
            number = float(text.replace(",", "."))
        except ValueError:
            raise SpeckleError(f"{self.label}: {text!r} is not a number.") from None
        if self._is_whole and not number.is_integer():
            raise SpeckleError(f"{self.label}: {number:g} is not a whole number.")
        return int(number) if self._is_whole else number

    def set_value(self, value: float | None) -> None:
        self.text = "" if value in (None, self._default) else f"{value:.7g}"

    def required(self) -> float:
        if (value := self.value) is None:
            raise SpeckleError(f"Fill in {self.label}.")
        return value


class Choice(ComboBox):
    """Labels that stand for values, after `empty`, if given, which stands for None."""

    def __init__(self, values: Mapping[str, Any] | None = None, *, empty: str = "") -> None:
        self._offered, self.null_string = list((values or {}).items()), empty
        super().__init__(choices=lambda _: self._offered, nullable=bool(empty))
        # It stays narrow however long its labels are.
        policy = QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        self.native.setSizeAdjustPolicy(policy)
        self.native.setMinimumContentsLength(4)
        self.native.setStyleSheet("QComboBox { min-width: 50px; }")

    def offer(self, values: Mapping[str, Any]) -> None:
        """Replace the list without a signal, keeping the chosen value if it is still there."""
        chosen = self.value
        # magicgui knows entries by their labels, so it would lose a renamed or reordered one.
        with self.changed.blocked():
            self._offered = [
                (f"“{label}”" if label == self.null_string else label, value)
                for label, value in values.items()
            ]
            self.native.clear()
            self.reset_choices()
            self.set_value(chosen)

    def set_value(self, value: Any) -> None:
        """Choose a value, or the first if it is not offered."""
        if choices := self.choices:
            super().set_value(value if value in choices else choices[0])


def field_for(declared: Declaration) -> Any:
    """A field that holds the setting's default."""
    kind, default, (low, high) = declared.kind, declared.default, declared.bounds
    field: Any
    if kind is bool and default is not None:
        field = CheckBox(value=default)
    elif kind is bool or declared.choices is not None:
        labels: dict[str, Any] = {
            each.label: name for name, each in (declared.choices or {}).items()
        }
        empty = (declared.empty or "Automatic") if default is None else ""
        field = Choice(labels or {"Yes": True, "No": False}, empty=empty)
        field.value = default
    elif kind is int and default is not None and high - low < inf:
        field = SpinBox(value=default, min=int(low), max=int(high))
    elif kind in (int, float):
        placeholder = declared.empty if default is None else f"{default:g}"
        field = NumberField(placeholder=placeholder, default=default, is_whole=kind is int)
    else:
        field = TextField(placeholder=default or declared.empty, default=default)
    field.name = declared.name
    return field


def shown_value(field: Any) -> str:
    """A field's value as the user sees it, which never fails."""
    if isinstance(field, CheckBox):
        return "" if field.value else "off"
    if isinstance(field, Choice):
        return f"“{field.current_choice}”"
    return field.text if isinstance(field, TextField) else str(field.value)


def add_exposure(form: Form) -> tuple[SpinBox, NumberField]:
    """Add the frames and the photons of a simulated acquisition."""
    frames = form.add(
        "Frames",
        SpinBox(value=200, min=2, max=100_000),
        "How many pictures are taken, each under a new speckle. More give a cleaner result.",
    )
    photons = form.add(
        "Photons per pixel",
        NumberField(100),
        "The mean brightness of one frame: 10 is dim, 100 is typical, 1000 is bright.",
    )
    return frames, photons
