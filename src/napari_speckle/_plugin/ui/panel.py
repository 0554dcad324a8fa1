"""The frame of every widget: a short form, the rest under Advanced, and Run always in view."""

from typing import Any

from qtpy.QtCore import QEvent, QPoint, QSize, Qt, QTimer
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFrame,
    QLineEdit,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from ..._errors import SpeckleError
from .fields import Form
from .fold import Fold
from .job import JobRunner, explain

WIDTH_PX = 330
MARGIN_PX = 6
LAYOUT_DELAY_MS = 50


class Panel(QWidget):
    """A subclass fills `form`, `advanced` and `body`, calls `watch`, and defines two methods.

    `check` raises `SpeckleError` if the job cannot start, which disables the button with that
    reason. `run` starts it through `job`.
    """

    def __init__(self, viewer: Any, run_label: str) -> None:
        super().__init__()
        self.viewer = viewer
        self.job = JobRunner(run_label)
        self.job.run_button.clicked.connect(self._run_safely)

        content, self.form, self.fold = QWidget(), Form(), Fold("Advanced")
        self.advanced = self.fold.form
        self.body = QVBoxLayout()
        column = QVBoxLayout(content)
        column.setContentsMargins(0, 0, 4, 0)
        column.addLayout(self.form)
        column.addWidget(self.fold)
        column.addLayout(self.body)
        column.addStretch()

        self._scroll = scroll = QScrollArea()
        scroll.setWidget(content)
        scroll.setWidgetResizable(True)
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(MARGIN_PX, 4, MARGIN_PX, MARGIN_PX)
        layout.addWidget(scroll, 1)
        layout.addWidget(self.job)
        self._content = self._revealed = content
        self._settled = QTimer(self)
        self._settled.setSingleShot(True)
        self._settled.timeout.connect(self._scroll_to_revealed)
        self.setMinimumWidth(WIDTH_PX)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

    def check(self) -> None:
        raise NotImplementedError

    def run(self) -> None:
        raise NotImplementedError

    def watch(self) -> None:
        """Call `check` now, and whenever a field changes."""
        for edit in self.findChildren(QLineEdit):  # spin boxes hold one too
            edit.textChanged.connect(self.refresh)
        for choice in self.findChildren(QComboBox):
            choice.currentIndexChanged.connect(self.refresh)
        for box in self.findChildren(QCheckBox):
            box.toggled.connect(self.refresh)
        self.refresh()

    def refresh(self, *_: Any) -> None:
        try:
            self.check()
        except SpeckleError as error:
            self.job.set_obstacle(explain(error))
        else:
            self.job.set_obstacle("")

    def reveal(self, part: QWidget) -> None:
        """Scroll just enough to show a part of `body`, once it has its new size."""
        self._revealed = part
        self._settled.start(LAYOUT_DELAY_MS)

    def sizeHint(self) -> QSize:
        return QSize(WIDTH_PX, super().sizeHint().height())

    def is_closing(self, event: QEvent) -> bool:
        # napari closes a dock by taking its widget out.
        is_undocked = event.type() == QEvent.Type.ParentChange and self.parent() is None
        return is_undocked or event.type() == QEvent.Type.Close

    def event(self, event: QEvent) -> bool:
        if self.is_closing(event):
            self.job.cancel()
        elif event.type() == QEvent.Type.Show:  # the theme's fonts are known by now
            bar_px = self._scroll.verticalScrollBar().sizeHint().width()
            needed_px = self._content.minimumSizeHint().width() + bar_px + 2 * MARGIN_PX
            self.setMinimumWidth(max(WIDTH_PX, needed_px))
        return super().event(event)

    def _scroll_to_revealed(self) -> None:
        top = self._revealed.mapTo(self._content, QPoint()).y()
        for y in (top + self._revealed.height(), top):  # the top matters most
            self._scroll.ensureVisible(0, y, 0, 0)

    def _run_safely(self) -> None:
        try:
            self.check()
            self.run()
        except Exception as error:
            self.job.message.say(explain(error))
