"""A magicgui form of labelled rows, and a titled one that folds away."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, TypeVar

from magicgui.widgets import CheckBox, Container, SpinBox, Widget
from qtpy.QtCore import QEvent, QObject, QSize, Qt
from qtpy.QtWidgets import QAbstractSlider, QAbstractSpinBox, QComboBox, QVBoxLayout, QWidget
from superqt import QCollapsible

from ..._base.declaration import Declaration
from .fields import Note, NumberField, as_tooltip, discard, field_for

W = TypeVar("W")
SPACING_PX = 4


class Form(Container):
    """Labelled rows, each with its explanation. A row may also hold a plain Qt widget."""

    def __init__(self) -> None:
        super().__init__()
        self._rows: dict[int, Widget] = {}  # by the id of their field
        _tighten(self)
        self.native.installEventFilter(_LabelColumn(self.native))

    def add(self, label: str, field: W, tooltip: str = "", *beside: Any, after: Any = None) -> W:
        """Add a row, last or `after` a field's, and return its field.

        A row without a label takes the whole width.
        """
        if is_box := isinstance(field, CheckBox):  # it carries its own label
            _native(field).setText(label)
        is_alone = isinstance(field, Widget) and not beside
        row: Any = field if is_alone else side_by_side(field, *beside)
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

    def add_settings(self, declared: Iterable[Declaration]) -> dict[str, Any]:
        """Add the usual row of each setting, and return their fields by name."""
        return {each.name: self.add_setting(each) for each in declared}

    def show_row(self, field: Any, is_visible: bool) -> None:
        self._rows[id(field)].visible = is_visible

    def remove_row(self, field: Any) -> None:
        """Remove a field's row, and `discard` it."""
        row = self._rows.pop(id(field))
        labelled = row.native if isinstance(row, CheckBox) else row.native.parentWidget()
        self.remove(row)
        discard(labelled)

    def relabel(self, field: Any, text: str) -> None:
        """Name a row, for the eye, for screen readers and for its field's errors."""
        _native(field).setAccessibleName(text)
        for labelled in (field, self._rows[id(field)]):
            if isinstance(labelled, Widget):
                labelled.label = text

    def _unify_label_widths(self, *_: Any) -> None:
        """`_LabelColumn` does this once. magicgui would measure every label for each new row."""


class Fold(QCollapsible):
    """A titled group of rows, closed at first. Rows go in `form`."""

    def __init__(self, title: str) -> None:
        # Its own arrows are black in every theme; text follows the theme.
        super().__init__(title, expandedIcon=" ", collapsedIcon=" ")
        self._title = title
        self.setDuration(0)
        self.toggleButton().setIconSize(QSize(0, 0))
        self.form = Form()
        self.form.margins = (0, 4, 0, 4)
        self.addWidget(self.form.native)
        for layout in (self.layout(), self.content().layout()):
            if layout is not None:
                layout.setContentsMargins(0, 0, 0, 0)
                layout.setSpacing(0)
        self.toggled.connect(self._follow)
        self._follow(False)

    def set_title(self, title: str) -> None:
        """Change the title, which follows the arrow."""
        self._title = title
        self._follow(self.isExpanded())

    def _follow(self, is_open: bool) -> None:
        self.setText(f"{'▾' if is_open else '▸'} {self._title}")
        # The fold fixes its height on opening, but rows come and go with the choices made.
        if is_open:
            self.content().setMaximumHeight(self.maximumHeight())


def side_by_side(*parts: Any) -> Container:
    """A row of magicgui widgets, whose changes it reports, followed by Qt widgets."""
    row: Container = Container(layout="horizontal", labels=False)
    _tighten(row)
    for part in parts:
        (row.append if isinstance(part, Widget) else row.native.layout().addWidget)(part)
    return row


def fill_column(owner: QWidget, *parts: Any, top_px: int = 0) -> QVBoxLayout:
    """Stack Qt or magicgui widgets in `owner`, right to its edges."""
    layout = QVBoxLayout(owner)
    layout.setContentsMargins(0, top_px, 0, 0)
    for part in parts:
        layout.addWidget(_native(part))
    return layout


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
            # The "m" stands for a label's padding.
            widths_px = [x.fontMetrics().horizontalAdvance(f"{x.text()}m") for x in labels]
            for label in labels:
                label.setFixedWidth(max(widths_px))
        return False


def _native(part: Any) -> Any:
    return part.native if isinstance(part, Widget) else part


def _label_of(labelled: Any) -> Any:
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
