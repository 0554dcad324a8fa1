"""Choosing an emission wavelength by the dye's name."""

import math
from typing import Any

from ..._base.errors import SpeckleError
from ..._optics.dyes import EMISSION_PEAKS_NM
from ..._pipeline.request.overrides import SAME_COLOUR
from .fields import Choice, NumberField, as_tooltip

HELP = (
    "Fills in the wavelength at which a dye emits most. If you know the middle of your emission "
    "filter, type that instead."
)


class DyeChoice(Choice):
    """Fills `emission`, and names the dye until another wavelength is typed."""

    def __init__(self, emission: NumberField, excitation: NumberField) -> None:
        super().__init__({name: name for name in EMISSION_PEAKS_NM}, empty="dye…")
        self._emission, self._excitation = emission, excitation
        self.tooltip = as_tooltip(HELP)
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
