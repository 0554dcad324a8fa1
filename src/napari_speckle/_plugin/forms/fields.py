"""The parts of a form: buttons, notes, and the magicgui field that each kind of setting gets."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from html import escape
from math import inf
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, LineEdit, SpinBox, Table
from qtpy.compat import isalive
from qtpy.QtCore import QObject, Qt, QTimer, Signal
from qtpy.QtWidgets import QComboBox, QLabel, QPushButton, QSizePolicy, QStyledItemDelegate, QWidget

from ..._base import SpeckleError
from ..._base.declaration import Declaration
from ..wording import explain

# Tints, under the theme's own text, which is therefore legible in every theme.
TINTS = {"good": "60, 170, 90", "advice": "227, 182, 23", "problem": "230, 50, 50"}
_TINTED = "Note {{ background: rgba({rgb}, 60); border-left: 3px solid rgb({rgb}); padding: 3px; }}"
DISCARDING_MS = 500

_discarded: list[QWidget] = []


def as_tooltip(text: str) -> str:
    """Text that Qt shows as it is, wrapped: a bare tooltip is read as HTML if it looks like it."""
    return f"<qt>{escape(text)}</qt>" if text else ""


class Button(QPushButton):
    """Calls `action` when pressed. A small one leaves the row's width to the field beside it."""

    def __init__(
        self, label: str, tooltip: str, action: Callable[[], object], *, is_small: bool = False
    ) -> None:
        super().__init__(label)
        self._tooltip = tooltip
        self.clicked.connect(action)
        self.disable_for("")
        if is_small:
            self.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)

    def disable_for(self, reason: str) -> None:
        """Disable the button, with the reason as its tooltip. An empty reason enables it."""
        self.setEnabled(not reason)
        self.setToolTip(as_tooltip(reason or self._tooltip))


def single_shot(parent: QObject, action: Callable[[], None]) -> QTimer:
    """A timer that acts once, however often it is started again meanwhile."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.timeout.connect(action)
    return timer


def discard(widget: QWidget) -> None:
    """Have the event loop destroy a widget that has lost its parent.

    Python's collector would do so in whichever thread it next runs, and in a job's thread that
    crashes the viewer.
    """
    _discarded.append(widget)  # `deleteLater` alone does not keep the collector from its parts
    widget.deleteLater()
    QTimer.singleShot(DISCARDING_MS, _forget_destroyed)


def _forget_destroyed() -> None:
    _discarded[:] = filter(isalive, _discarded)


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
        """Show a text. `level` is a key of `TINTS`, or empty for no tint."""
        if level != self.level:
            self.level = level
            self.setStyleSheet(_TINTED.format(rgb=TINTS[level]) if level else "")
        self.setText(text)
        self.setVisible(bool(text))
        self.shown.emit(bool(text))

    @contextmanager
    def showing_errors(self) -> Iterator[None]:
        """End the block at any error, and explain that here."""
        try:
            yield
        except Exception as error:
            self.say(explain(error), "problem")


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
        """The number. Raises `SpeckleError` if the field is empty."""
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

    def offer(self, values: Mapping[str, Any], default: Any = None) -> None:
        """Replace the list without a signal. The choice stays if it can, or else is `default`."""
        chosen = self.value
        # magicgui knows entries by their labels, so it would lose a renamed or reordered one.
        with self.changed.blocked():
            self._offered = [
                (f"“{label}”" if label == self.null_string else label, value)
                for label, value in values.items()
            ]
            self.native.clear()
            self.reset_choices()
            self.set_value(chosen if chosen in values.values() else default)

    def set_value(self, value: Any) -> None:
        """Choose a value, or the first if it is not offered."""
        if choices := self.choices:
            super().set_value(value if value in choices else choices[0])


class TextTable(Table):
    """A read-only table of fixed height, whose cells are shown as they are, each on one line."""

    def __init__(self, *, height_px: int, titles: Iterable[str] = ()) -> None:
        super().__init__({title: [] for title in titles} or None)
        self.read_only = True
        view = self.native
        view.setItemDelegate(QStyledItemDelegate(view))  # magicgui's shows the name 007 as 7
        view.setFixedHeight(height_px)
        view.setWordWrap(False)
        view.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        view.verticalHeader().hide()

    def explain_row(self, row: int, text: str) -> None:
        """Give all the cells of a row a tooltip."""
        for column in range(self.native.columnCount()):
            self.native.item(row, column).setToolTip(as_tooltip(text))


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


def values_of(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: field.value for name, field in fields.items()}
