"""A matplotlib figure in the viewer's colours."""

from collections.abc import Callable
from typing import Any

from napari.utils.theme import get_theme
from qtpy.QtWidgets import QSizePolicy, QWidget

from .form import fill_column


class ThemedCanvas(QWidget):
    """Shows what a function draws, and has it drawn again when the theme changes.

    Text is never read as mathtext. The canvas takes no room until there is a plot.
    """

    def __init__(self, viewer: Any, height_px: int = 220) -> None:
        super().__init__()
        self._viewer = viewer
        self._draw: Callable[[Any], None] | None = None
        self.figure: Any = None
        self._layout = fill_column(self)
        self.setFixedHeight(height_px)
        self.hide()
        viewer.events.theme.connect(self._redraw)

    def plot(self, draw: Callable[[Any], None] | None) -> None:
        """Replace the picture by what `draw(figure)` makes, or by nothing."""
        self._draw = draw
        self.setVisible(draw is not None)
        self._redraw()

    def _redraw(self, event: Any = None) -> None:
        if self._draw is None:
            return
        from matplotlib import rc_context
        from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
        from matplotlib.figure import Figure

        if self.figure is None:
            self.figure = Figure(layout="constrained")
            canvas = FigureCanvasQTAgg(self.figure)
            canvas.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
            self._layout.addWidget(canvas)
        theme = get_theme(self._viewer.theme)
        paper, ink = theme.background.as_hex(), theme.text.as_hex()
        inked = ("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color")
        style: Any = dict.fromkeys(inked, ink) | {
            "axes.facecolor": paper,
            "axes.titlesize": "medium",
            "font.size": 7.5,
            "text.parse_math": False,
        }
        with rc_context(style):
            self.figure.clear()
            self.figure.set_facecolor(paper)
            self._draw(self.figure)
            self.figure.canvas.draw()  # now, for ticks are made as they are drawn
