"""The frame of every widget: a short form, the rest under Advanced, and Run always in view."""

import time
from typing import Any

from qtpy.QtCore import QEvent, QObject, QPoint, QSize, Qt, Signal
from qtpy.QtWidgets import QDockWidget, QMainWindow, QScrollArea, QSizePolicy, QVBoxLayout, QWidget

from ..versions import grid_of, unwrapped
from .fields import Button, discard, single_shot
from .form import Fold, Form, fill_column
from .job import JobRunner
from .layer_picker import LayerPicker
from .manual import Manual

WIDTH_PX = 330
LEAST_FORM_PX = 180  # the height of the essential rows
MARGIN_PX = 6
LAYOUT_DELAY_MS = 50
GROWING_S = 1.0  # a part with plots and wrapped text reaches its height in several passes


class Panel(QWidget):
    """A scrolling form over a `JobRunner`, as a dock widget of napari.

    A subclass fills `form`, `advanced` and `body`, defines `check` and `run`, and calls `watch`.
    Closing its dock destroys it.
    """

    appeared = Signal()
    refreshed = Signal()
    closed = Signal()
    manual_page = "tutorial.md"

    def __init__(self, viewer: Any, run_label: str) -> None:
        super().__init__()
        self.viewer = viewer
        self.job = JobRunner(run_label, self.check, self.run)
        self._is_watching = self._is_docked = False
        self.manual: Manual | None = None
        self.manual_button = Button("Manual", "Open the manual.", self._open_manual, is_small=True)
        self.job.buttons.addWidget(self.manual_button)

        content, self.form, self.fold = QWidget(), Form(), Fold("Advanced")
        self.advanced = self.fold.form
        self.body = QVBoxLayout()
        column = fill_column(content, self.form, self.fold)
        column.setContentsMargins(0, 0, 4, 0)
        column.addLayout(self.body)
        column.addStretch(1)

        self._scroll = scroll = QScrollArea()
        scroll.setWidget(content)
        scroll.setWidgetResizable(True)
        scroll.setFrameShape(QScrollArea.Shape.NoFrame)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(MARGIN_PX, 4, MARGIN_PX, MARGIN_PX)
        layout.addWidget(scroll, 1)
        layout.addWidget(self.job)
        self._content = self._revealed = content
        content.installEventFilter(self)
        self._settled = single_shot(self, self._start_revealing)
        self._docked = single_shot(self, self._join_tabs)
        self._reveals_until_s = 0.0
        scroll.verticalScrollBar().rangeChanged.connect(self._scroll_to_revealed)
        self.setMinimumWidth(WIDTH_PX)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

        # The ids of the layers that the message is about, and of those from before a result.
        self._subjects: set[Any] = set()
        self._earlier: set[Any] | None = None
        self.job.delivering.connect(self._note_earlier)
        self.job.message.shown.connect(self._note_subjects)
        viewer.layers.events.removed.connect(self._drop_stale_message)

    def check(self) -> None:
        """Raise `SpeckleError` if the job cannot start, which disables Run with that reason."""

    def run(self) -> None:
        """Start the job, through `job.start`."""
        raise NotImplementedError

    def watch(self) -> None:
        """Call `check` now, and whenever a field changes."""
        for form in (self.form, *(fold.form for fold in self.findChildren(Fold))):
            form.changed.connect(self.refresh)
        self._is_watching = True
        self.refresh()

    def refresh(self, *_: Any) -> None:
        """Call `check` and emit `refreshed`, unless the rows are still being built."""
        if self._is_watching:
            self.job.refresh()
            self.refreshed.emit()

    def reveal(self, part: QWidget) -> None:
        """Scroll just enough to show a part of `body`, once it has its new size."""
        self._revealed = part
        self._settled.start(LAYOUT_DELAY_MS)

    def sizeHint(self) -> QSize:
        return QSize(WIDTH_PX, super().sizeHint().height())

    def event(self, event: QEvent) -> bool:
        # napari closes a dock by taking its widget out.
        is_undocked = event.type() == QEvent.Type.ParentChange and self.parent() is None
        if is_undocked or event.type() == QEvent.Type.Close:
            self.job.cancel()
            self.closed.emit()
            if is_undocked and self._is_docked:
                self._stop_listening()
                discard(self)
        elif event.type() == QEvent.Type.ParentChange:
            self._is_docked = isinstance(self.parent(), QDockWidget)
            self._docked.start(0)  # napari has yet to place the dock
        elif event.type() == QEvent.Type.Show:  # the theme's fonts are known by now
            self._fit_width()
            self.appeared.emit()
        return super().event(event)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.LayoutRequest and self.isVisible():
            self._fit_width()
        return False

    def _stop_listening(self) -> None:
        """napari would go on calling the parts of this widget after Qt has destroyed them."""
        viewer, parts = unwrapped(self.viewer), {id(x): x for x in self.findChildren(QObject)}
        models = viewer, viewer.dims, grid_of(viewer), viewer.layers, viewer.layers.selection
        for group in (model.events for model in (*models, *viewer.layers)):
            for emitter in (group, *group.emitters.values()):
                for owner in [x[0]() for x in emitter.callbacks if isinstance(x, tuple)]:
                    if owner is self or id(owner) in parts:
                        emitter.disconnect(owner)

    def _fit_width(self) -> None:
        bar_px = self._scroll.verticalScrollBar().sizeHint().width()
        edges_px = 2 * (MARGIN_PX + self._scroll.frameWidth())
        needed_px = self._content.minimumSizeHint().width() + bar_px + edges_px
        self.setMinimumWidth(max(WIDTH_PX, needed_px))

    def _join_tabs(self) -> None:
        """Share a place with this plugin's other widgets: stacked, none has room."""
        dock, window = self.parentWidget(), self.window()
        if not isinstance(dock, QDockWidget) or not isinstance(window, QMainWindow):
            return
        for other in window.findChildren(QDockWidget):
            is_beside = window.dockWidgetArea(other) == window.dockWidgetArea(dock)
            is_ours = other is not dock and other.findChild(Panel) is not None
            if is_ours and is_beside and not other.isFloating():
                window.tabifyDockWidget(other, dock)
                dock.show()
                dock.raise_()
                break
        # Another plugin's widget must not squeeze it either. Sooner, this would grow the window.
        self._scroll.setMinimumHeight(LEAST_FORM_PX)

    def _layer_ids(self) -> set[Any]:
        return {layer.unique_id for layer in self.viewer.layers}

    def _note_earlier(self) -> None:
        self._earlier = self._layer_ids()

    def _note_subjects(self) -> None:
        """A message is about the layers that its job added, or else about those picked."""
        earlier, self._earlier = self._earlier, None
        added = set() if earlier is None else self._layer_ids() - earlier
        pickers = (row for row in self.form if isinstance(row, LayerPicker))
        self._subjects = added or {picker.layer_id() for picker in pickers}

    def _drop_stale_message(self, event: Any) -> None:
        if event.value.unique_id in self._subjects and not self.job.is_running:
            self.job.message.say("")

    def _start_revealing(self) -> None:
        self._reveals_until_s = time.monotonic() + GROWING_S
        self._scroll_to_revealed()

    def _scroll_to_revealed(self, *_: Any) -> None:
        if time.monotonic() > self._reveals_until_s:
            return
        top = self._revealed.mapTo(self._content, QPoint()).y()
        for y in (top + self._revealed.height(), top):  # the top matters most
            self._scroll.ensureVisible(0, y, 0, 0)

    def _open_manual(self) -> None:
        with self.job.message.showing_errors():
            self.manual = self.manual or Manual(self)
            self.manual.open_page(self.manual_page)
