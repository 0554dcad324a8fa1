"""The slider for the setting `sharpness`."""

from magicgui.widgets import FloatSlider
from qtpy.QtWidgets import QDoubleSpinBox, QSlider

from ..._pipeline.request.settings import DECLARED
from ..forms.fields import as_tooltip

NOTCH = 0.25
DECIMALS = 5  # magicgui's slider is exact to one more


class SharpnessSlider(FloatSlider):
    """The mouse moves it in notches, so that it finds 0 again."""

    def __init__(self) -> None:
        declared = DECLARED["sharpness"]
        low, high = declared.bounds
        super().__init__(value=declared.default, min=low, max=high, step=NOTCH)
        self.slider = self.native.findChild(QSlider)
        self.slider.setPageStep(2 * self.slider.singleStep())
        self.slider.actionTriggered.connect(self._snap)
        self.reading = self.native.findChild(QDoubleSpinBox)
        self.reading.setToolTip(as_tooltip(declared.help))
        self.reading.setFixedWidth(self.reading.fontMetrics().horizontalAdvance("−0.00 smoother m"))
        self._describe(declared.default)
        self.changed.connect(self._describe)

    def get_value(self) -> float:
        return round(super().get_value(), DECIMALS)

    def _snap(self, *_: int) -> None:
        notch = self.slider.singleStep()
        self.slider.setSliderPosition(round(self.slider.sliderPosition() / notch) * notch)

    def _describe(self, value: float) -> None:
        self.reading.setSuffix(" sharper" if value > 0 else " smoother" if value < 0 else " auto")
