"""Aids that fill in a field: the emission from a dye's name, the pixel size from the camera."""

import math
from typing import Any

from magicgui.widgets import SpinBox

from ..._base import SpeckleError, check_positive
from ..._optics.optics import EMISSION_PEAKS_NM
from ..._pipeline.request.references import SAME_COLOUR
from ..wording import refusal
from .fields import Button, Choice, NumberField, as_tooltip
from .form import Form
from .set_ups import recall_text, remember_text

MOST_BINNING = 16
CALCULATOR_TIP = "Work it out from the camera and the magnification."
DYE_TIP = (
    "Fills in the wavelength at which a dye emits most. If you know the middle of your emission "
    "filter, type that instead."
)


class DyeChoice(Choice):
    """Fills `emission`, and names the dye until another wavelength is typed."""

    def __init__(self, emission: NumberField, excitation: NumberField) -> None:
        super().__init__({name: name for name in EMISSION_PEAKS_NM}, empty="dye…")
        self._emission, self._excitation = emission, excitation
        self.tooltip = as_tooltip(DYE_TIP)
        digits_px = emission.native.fontMetrics().horizontalAdvance("  e.g. 520  ")
        emission.native.setMaximumWidth(digits_px)  # the name needs the room
        view = self.native.view()
        view.setMinimumWidth(
            view.sizeHintForColumn(0) + 2 * view.verticalScrollBar().sizeHint().width()
        )
        self.changed.connect(self._fill)
        emission.changed.connect(self._follow)

    def _fill(self, name: str | None) -> None:
        if name is None:
            return
        try:
            emission_nm, laser_nm = self._emission.value, self._excitation.value
        except SpeckleError:
            emission_nm = laser_nm = None
        peak_nm = EMISSION_PEAKS_NM[name]
        # The laser of another dye must not linger. A two-photon laser excites many.
        if emission_nm and laser_nm and laser_nm < emission_nm:
            is_alike = math.isclose(emission_nm, peak_nm, rel_tol=SAME_COLOUR)
            self._excitation.value = laser_nm if is_alike and laser_nm < peak_nm else None
        self._emission.value = peak_nm

    def _follow(self, *_: Any) -> None:
        if self._emission.text != str(EMISSION_PEAKS_NM.get(self.value)):
            self.value = None


class PixelCalculator:
    """Rows that work out the pixel size. `opener` shows them, and `use_button` fills in `pixel`."""

    def __init__(self, form: Form, pixel: NumberField) -> None:
        self._form, self._pixel, self._is_open = form, pixel, False
        self._rows: Form | None = None
        self.opener = Button("Calculate…", CALCULATOR_TIP, self._toggle, is_small=True)

    def pixel_nm(self) -> float:
        """The camera's pitch × binning / magnification."""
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
        self.use_button = rows.add("", Button("", "Fill this in as the pixel size.", self._use))
        self._kept = {"camera/pitch_um": self.pitch_um, "camera/magnification": self.magnification}
        for key, field in self._kept.items():
            field.text = recall_text(key)
        rows.changed.connect(self._calculate)
        self._calculate()
        return self._form.add("", rows, after=self._pixel)

    def _toggle(self) -> None:
        if self._rows is None:
            self._rows = self._build()
        self._is_open = not self._is_open
        self._form.show_row(self._rows, self._is_open)

    def _calculate(self, *_: Any) -> None:
        problem = refusal(self.pixel_nm)
        self.use_button.setText("Use" if problem else f"Use {self.pixel_nm():.4g} nm")
        self.use_button.disable_for(problem)

    def _use(self) -> None:
        for key, field in self._kept.items():
            remember_text(key, field.text)
        self._pixel.value = self.pixel_nm()
        self._toggle()
