"""A titled group of rows that folds away."""

from qtpy.QtCore import QSize
from superqt import QCollapsible

from .fields import Form


class Fold(QCollapsible):
    """Rows go in `form`."""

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
        self._title = title
        self._follow(self.isExpanded())

    def _follow(self, is_open: bool) -> None:
        self.setText(f"{'▾' if is_open else '▸'} {self._title}")
        # The fold fixes its height on opening, but rows come and go with the choices made.
        if is_open:
            self.content().setMaximumHeight(self.maximumHeight())
