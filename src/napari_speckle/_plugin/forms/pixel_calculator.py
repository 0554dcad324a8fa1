"""The pixel size in the sample, from the camera and the magnification."""

from typing import Any

from magicgui.widgets import SpinBox

from ..._base.checks import check_positive
from ..._base.errors import SpeckleError
from .fields import Form, NumberField, as_tooltip, button, small_button
from .job import explain
from .remembered import recall_text, remember_text

MOST_BINNING = 16


class PixelCalculator:
    """`opener` shows its rows under `pixel`. Nothing is filled in until `use_button` is pressed."""

    def __init__(self, form: Form, pixel: NumberField) -> None:
        self._form, self._pixel, self._is_open = form, pixel, False
        self._rows: Form | None = None
        self.opener = small_button(
            "Calculate…", "Work it out from the camera and the magnification.", self._toggle
        )

    def pixel_nm(self) -> float:
        pitch_um = check_positive("camera's pixel pitch", self.pitch_um.required())
        magnification = check_positive("magnification", self.magnification.required())
        return 1000 * pitch_um * self.binning.value / magnification

    def _build(self) -> Form:
        rows = Form()
        rows.margins = (16, 0, 0, 6)
        self.pitch_um = rows.add(
            "Camera pitch (µm)",
            NumberField(placeholder="e.g. 6.5"),
            "The size of a pixel on the sensor, from the camera's data sheet.",
        )
        self.binning = rows.add(
            "Binning",
            SpinBox(value=1, min=1, max=MOST_BINNING),
            "2 if the camera joined 2 × 2 pixels into one.",
        )
        self.magnification = rows.add(
            "Magnification",
            NumberField(placeholder="e.g. 100"),
            "The objective's, times that of any other lens before the camera: 150 for a 100× "
            "objective with a 1.5× changer.",
        )
        self.use_button = button("", "", self._use)
        rows.addRow(self.use_button)
        self._kept = {
            "camera/pitch_um": self.pitch_um,
            "camera/magnification": self.magnification,
        }
        for key, field in self._kept.items():
            field.text = recall_text(key)
        rows.changed.connect(self._calculate)
        self._calculate()
        return self._form.add("", rows, "", after=self._pixel)

    def _toggle(self) -> None:
        if self._rows is None:
            self._rows = self._build()
        self._is_open = not self._is_open
        self._form.setRowVisible(self._rows, self._is_open)

    def _calculate(self, *_: Any) -> None:
        try:
            label, problem = f"Use {self.pixel_nm():.4g} nm", ""
        except SpeckleError as error:
            label, problem = "Use", explain(error)
        self.use_button.setText(label)
        self.use_button.setEnabled(not problem)
        self.use_button.setToolTip(as_tooltip(problem or "Fill this in as the pixel size."))

    def _use(self) -> None:
        for key, field in self._kept.items():
            remember_text(key, field.text)
        self._pixel.value = self.pixel_nm()
        self._toggle()
