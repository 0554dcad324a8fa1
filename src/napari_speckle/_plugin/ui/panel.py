"""The frame of every widget: a short form, the rest under Advanced, and Run always in view."""

from typing import Any

from qtpy.QtCore import QEvent, QSize, Qt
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
from superqt import QCollapsible

from ..._errors import SpeckleError
from .fields import Form
from .job import JobRunner, explain

WIDTH_PX = 330
FOLD_LABELS = {False: "▸ Advanced", True: "▾ Advanced"}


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

        content, folded = QWidget(), QWidget()
        self.form, self.advanced = Form(), Form(folded)
        # Its own arrows are black in every theme; text follows the theme.
        self.fold = QCollapsible(FOLD_LABELS[False], expandedIcon=" ", collapsedIcon=" ")
        self.fold.setDuration(0)
        self.fold.toggleButton().setIconSize(QSize(0, 0))
        if (fold_layout := self.fold.layout()) is not None:
            fold_layout.setContentsMargins(0, 0, 0, 0)
        self.fold.addWidget(folded)
        self.fold.toggled.connect(self._follow_fold)
        self.body = QVBoxLayout()
        column = QVBoxLayout(content)
        column.setContentsMargins(0, 0, 4, 0)
        column.addLayout(self.form)
        column.addWidget(self.fold)
        column.addLayout(self.body)
        column.addStretch()

        scroll = QScrollArea()
        scroll.setWidget(content)
        scroll.setWidgetResizable(True)
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 4, 6, 6)
        layout.addWidget(scroll, 1)
        layout.addWidget(self.job)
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

    def sizeHint(self) -> QSize:
        return QSize(WIDTH_PX, super().sizeHint().height())

    def is_closing(self, event: QEvent) -> bool:
        # napari closes a dock by taking its widget out.
        is_undocked = event.type() == QEvent.Type.ParentChange and self.parent() is None
        return is_undocked or event.type() == QEvent.Type.Close

    def event(self, event: QEvent) -> bool:
        if self.is_closing(event):
            self.job.cancel()
        return super().event(event)

    def _run_safely(self) -> None:
        try:
            self.check()
            self.run()
        except Exception as error:
            self.job.message.say(explain(error))

    def _follow_fold(self, is_open: bool) -> None:
        self.fold.setText(FOLD_LABELS[is_open])
        # The fold fixes its height on opening, but rows come and go with the choices made.
        if is_open:
            self.fold.content().setMaximumHeight(self.maximumHeight())
