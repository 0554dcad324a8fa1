"""The one control over the look of the result."""

from qtpy.QtCore import Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import QHBoxLayout, QLabel, QSlider, QWidget

from ..._pipeline.settings import MOST_SHARPNESS

NOTCH = 0.25


class _Slider(QSlider):
    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()  # the wheel scrolls the panel


class SharpnessSlider(QWidget):
    """It moves in notches, but keeps a loaded value that lies between two."""

    def __init__(self) -> None:
        super().__init__()
        self.slider, self._reading = _Slider(Qt.Orientation.Horizontal), QLabel()
        notches = round(MOST_SHARPNESS / NOTCH)
        self.slider.setRange(-notches, notches)
        self.slider.setPageStep(2)
        self.slider.valueChanged.connect(self._follow)
        self._reading.setFixedWidth(self.fontMetrics().horizontalAdvance("−0.00 smoother"))
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.slider, 1)
        layout.addWidget(self._reading)
        self.set_value(0.0)

    def value(self) -> float:
        return self._value

    def set_value(self, value: float) -> None:
        self.slider.setValue(round(value / NOTCH))
        self._value = value
        word = "sharper" if value > 0 else "smoother"
        self._reading.setText(f"{value:+.3g} {word}".replace("-", "−") if value else "automatic")

    def _follow(self, notch: int) -> None:
        self.set_value(notch * NOTCH)
