"""A batch's stacks with their resolution and warnings. A click opens a result."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from magicgui.widgets import Table
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHeaderView, QStyledItemDelegate, QWidget

from ..._workflows.batch import Outcome
from ..._workflows.batch_table import resolution_text, stack_name
from ..forms.fields import Note, as_tooltip
from ..forms.form import fill_column
from ..layers.world import bring_into_view, fit_to, put_depth_third
from ..reader import read_layers
from ..wording import in_widget_words

COLUMNS = ("Stack", "Resolution", "⚠")
HEIGHT_PX = 150


class OutcomeTable(QWidget):
    """A row for each stack. `before_opening` is called before a click changes the layers."""

    def __init__(self, viewer: Any, before_opening: Callable[[], None]) -> None:
        super().__init__()
        self._viewer, self._before_opening = viewer, before_opening
        self.outcomes: list[Outcome] = []
        self._opened: dict[Path, list[str]] = {}  # the ids of each result's visible layers
        self._shown: list[str] = []
        self.cells, self.messages = Table({title: [] for title in COLUMNS}), Note()
        self.cells.read_only = True
        view = self.cells.native
        view.setItemDelegate(QStyledItemDelegate(view))  # magicgui's shows the name 007 as 7
        view.setFixedHeight(HEIGHT_PX)
        view.setWordWrap(False)
        view.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        view.setSelectionBehavior(view.SelectionBehavior.SelectRows)
        view.setSelectionMode(view.SelectionMode.SingleSelection)
        view.verticalHeader().hide()
        view.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        view.horizontalHeader().setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        view.horizontalHeaderItem(2).setToolTip("The number of warnings")
        view.cellClicked.connect(self._open)
        view.cellActivated.connect(self._open)
        fill_column(self, view, self.messages)
        self.hide()

    def clear(self) -> None:
        """Empty and hide the table, for a new batch."""
        self.outcomes, self._opened = [], {}
        self.cells.native.setRowCount(0)
        self.messages.say("Click a row to open its result and read its warnings.")
        self.hide()

    def add(self, outcome: Outcome) -> None:
        """Add a stack's row."""
        row, view = len(self.outcomes), self.cells.native
        self.outcomes.append(outcome)
        view.setRowCount(row + 1)
        count = str(len(outcome.messages) or "")
        self.cells.data[row] = [stack_name(outcome), resolution_text(outcome), count]
        for column in range(len(COLUMNS)):
            view.item(row, column).setToolTip(as_tooltip(_described(outcome)))
        self.show()

    def _open(self, row: int, column: int) -> None:
        outcome = self.outcomes[row]
        self.messages.say(_described(outcome))
        if outcome.status != "failed":
            with self.messages.showing_errors():
                self._before_opening()
                self._show(outcome.output)

    def _show(self, path: Path) -> None:
        """In place of the last one that was clicked, and without opening any twice."""
        viewer = self._viewer
        layers = self._layers(self._opened.get(path, []))
        if not layers:
            added = [viewer.add_image(data, **options) for data, options, _ in read_layers(path)]
            layers = [layer for layer in added if layer.visible]
            self._opened[path] = [str(layer.unique_id) for layer in layers]
        for layer in self._layers(self._shown):
            layer.visible = False
        for layer in layers:
            layer.visible = True
            viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))
        self._shown = self._opened[path]
        viewer.layers.selection.active = layers[0]
        put_depth_third(viewer, layers[0], at_middle=True)
        bring_into_view(viewer, layers[0])
        fit_to(viewer, layers[0])

    def _layers(self, ids: list[str]) -> list[Any]:
        return [layer for layer in self._viewer.layers if str(layer.unique_id) in ids]


def _described(outcome: Outcome) -> str:
    where = "" if outcome.status == "failed" else f", in {outcome.output.name}"
    first = f"{stack_name(outcome)}: {outcome.status}{where}."
    return "\n".join([first, *(f"⚠ {in_widget_words(text)}" for text in outcome.messages)])
