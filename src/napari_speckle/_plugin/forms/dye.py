"""The list of dyes beside an emission's row, which also keeps a laser with its own dye."""

from typing import Any

from ..._optics.optics import EMISSION_PEAKS_NM
from ..._optics.wavelengths import is_laser_of_another_dye
from .fields import Choice, as_tooltip
from .origins import Entry, Origin, TracedField

DYE_TIP = (
    "Fills in the wavelength at which a dye emits most. If you know the middle of your emission "
    "filter, type that instead."
)


class DyeChoice(Choice):
    """Fills `emission`, and names the dye until another wavelength is typed.

    An `excitation` that was filled in is withheld while an emission of another colour is typed.
    """

    def __init__(self, emission: TracedField, excitation: TracedField) -> None:
        super().__init__({name: name for name in EMISSION_PEAKS_NM}, empty="dye…")
        self._emission, self._excitation = emission, excitation
        self._filled_nm: float | None = None  # the last emission that was not typed
        self._withheld: Entry | None = None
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
        laser_nm, emission_nm = self._excitation.entry.number, self._emission.entry.number
        if is_laser_of_another_dye(laser_nm, emission_nm, EMISSION_PEAKS_NM[name]):
            self._excitation.value = None
        self._emission.value = EMISSION_PEAKS_NM[name]

    def _follow(self, *_: Any) -> None:
        emission, excitation = self._emission.entry, self._excitation.entry
        if emission.text != str(EMISSION_PEAKS_NM.get(self.value)):
            self.value = None
        if emission.origin is not Origin.TYPED:
            self._filled_nm, self._withheld = emission.number, None
        elif excitation.origin is not Origin.TYPED:
            laser = excitation if excitation.text else self._withheld or excitation
            is_stale = is_laser_of_another_dye(laser.number, self._filled_nm, emission.number)
            self._withheld = laser if is_stale else None
            self._excitation.take(laser._replace(text="") if is_stale else laser)
