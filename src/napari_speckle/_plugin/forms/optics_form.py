"""The optics and the sampling, as rows of a panel."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from qtpy.QtCore import QObject

from ..._base import SpeckleError
from ..._base.declaration import declarations
from ..._io import Stack
from ..._optics.optics import ESSENTIAL, LIGHT, MODALITIES, Optics, modality_of
from ..._pipeline.request.references import ROUNDING
from ..._pipeline.request.settings import DECLARED
from ..._simulation.acquisition import simulated_settings
from ..layers.records import WAVELENGTHS
from .calculators import DyeChoice, PixelCalculator
from .fields import Choice, Note, NumberField, field_for
from .panel import Panel
from .set_ups import SetUpRow, recall_text, remember_text

LENGTHS = ("pixel_nm", "z_step_nm")
_LENS = tuple(name for name, each in declarations(Optics).items() if each.kind is float)
_EXAMPLES = {
    "na": "e.g. 1.49",
    "emission_nm": "e.g. 520",
    "pixel_nm": "e.g. 65",
    "z_step_nm": "for 3D only",
}


class OpticsForm(QObject):
    """The rows for the objective, the wavelengths and the sampling, which it adds to `panel`.

    The objective and the wavelengths are remembered between sessions, under the name `memory`.
    The sampling is remembered only in a named set-up, which has to be chosen: a wrong pixel size
    would spoil a result silently. The settings named in `in_view` are not put under Advanced.
    """

    def __init__(
        self,
        panel: Panel,
        *,
        memory: str = "microscope",
        modalities: Sequence[str] = (),
        in_view: Sequence[str] = (),
    ) -> None:
        super().__init__(panel)
        self._memory = memory
        # Those of `LENGTHS` that the stack states, which nothing that is loaded can overrule.
        self.stated_nm: dict[str, float | None] = {}
        # Names the panel's other folded settings that are not at their defaults.
        self.also_in_force: Callable[[], list[str]] = list
        choices = Choice({MODALITIES[name].label: name for name in modalities or MODALITIES})
        self.modality = panel.advanced.add_setting(DECLARED["modality"], choices)
        self.set_ups = SetUpRow(panel, self._as_set_up, self._take_set_up)
        self.fields: dict[str, NumberField] = {
            name: field_for(replace(each, empty=_EXAMPLES.get(name, each.empty)))
            for name, each in DECLARED.items()
            if each.kind is float and each.group in (ESSENTIAL, LIGHT)
        }
        self.dye = DyeChoice(self.fields["emission_nm"], self.fields["excitation_nm"])
        self.calculator = PixelCalculator(panel.form, self.fields["pixel_nm"])
        beside: dict[str, Any] = {"emission_nm": [self.dye], "pixel_nm": [self.calculator.opener]}
        self._hidden = [x for x in self.fields if DECLARED[x].group == LIGHT and x not in in_view]
        for name, field in self.fields.items():
            form = panel.advanced if name in self._hidden else panel.form
            form.add_setting(DECLARED[name], field, *beside.get(name, ()))
        self._folded = Note()
        panel.body.addWidget(self._folded)
        self._fold = panel.fold
        self._fold.toggled.connect(self._show_state)
        panel.refreshed.connect(self._show_state)
        self.recall()

    def optics(self) -> Optics:
        """The optics as typed. Raises `SpeckleError` if they are impossible."""
        modality = self.modality.value
        names = _LENS if MODALITIES[modality].has_lens else ()
        return Optics(modality=modality, **{name: self.fields[name].value for name in names})

    def pixel_nm(self) -> float | None:
        return self.fields["pixel_nm"].value

    def z_step_nm(self) -> float | None:
        return self.fields["z_step_nm"].value

    def set_optics(self, optics: Optics) -> None:
        """Show these optics. A modality without a lens leaves the typed lens alone."""
        self.modality.set_value(optics.modality)
        if modality_of(optics).has_lens:
            for name in _LENS:
                self.fields[name].set_value(getattr(optics, name))

    def fill_from(self, stack: Stack) -> None:
        """Fill in what a stack states. Optics that it lacks stay as typed; lengths are cleared."""
        self.fields["pixel_nm"].set_value(stack.pixel_nm)
        self.fields["z_step_nm"].set_value(stack.z_step_nm)
        if optics := _simulated_optics(stack):
            self.set_optics(optics)
            return
        self.modality.set_value("coherent" if stack.dtype.kind == "c" else "fluorescence")
        if stack.na:
            self.fields["na"].set_value(stack.na)
        emission, excitation = (stated_wavelength_nm(stack, name, 0) for name in WAVELENGTHS)
        if emission:
            self.fields["emission_nm"].set_value(emission)
        if emission or excitation:  # the laser of another dye must not linger
            self.fields["excitation_nm"].set_value(excitation)

    def restore_stated(self, name: str, whose: str) -> list[str]:
        """Put the stack's own length in place of a loaded one, with a sentence if they differ."""
        field, own_nm = self.fields[name], self.stated_nm.get(name)
        if not own_nm:
            return []
        loaded, field.value = field.text.replace(",", "."), own_nm
        if _is_near(loaded, own_nm):
            return []
        theirs = f"{whose} {DECLARED[name].label.lower()} is {loaded} nm"
        return [f"{theirs}, but the stack says {own_nm:.4g} nm, which was kept."]

    def remember(self) -> None:
        """Keep the lens and the light for the next time that napari starts."""
        for key, field in self.kept_fields().items():
            remember_text(f"{self._memory}/{key}", field.text)

    def recall(self) -> None:
        """Go back to the lens and the light that were remembered."""
        for name in _LENS:
            self.fields[name].text = self.remembered(name)

    def remembered(self, key: str) -> str:
        return recall_text(f"{self._memory}/{key}")

    def kept_fields(self) -> dict[str, NumberField]:
        """The fields that are remembered, by their key."""
        return {name: self.fields[name] for name in _LENS}

    def _show_state(self, *_: Any) -> None:
        """Disable what does not apply, and list what is set out of sight."""
        modality = self.modality.value
        for name in _LENS:
            self.fields[name].enabled = MODALITIES[modality].has_lens
        self.dye.enabled = bool(MODALITIES[modality].stokes_ratio)
        folded = [] if modality == "fluorescence" else [self.modality.current_choice]
        for name, field in self.fields.items():
            if name in self._hidden and field.text and field.enabled:
                folded.append(f"{DECLARED[name].title} {field.text}")
        folded += self.also_in_force()
        is_hidden = folded and not self._fold.isExpanded()
        self._folded.say(f"Set under Advanced: {', '.join(folded)}." if is_hidden else "")

    def _as_set_up(self) -> dict[str, str]:
        self.optics(), self.pixel_nm()  # refuse what is impossible
        fields = self.kept_fields() | {"pixel_nm": self.fields["pixel_nm"]}
        return {"modality": self.modality.value} | {key: x.text for key, x in fields.items()}

    def _take_set_up(self, typed: Mapping[str, str]) -> str:
        self.modality.set_value(typed.get("modality"))
        for key, field in self.kept_fields().items():
            field.text = typed.get(key, "")
        pixel = self.fields["pixel_nm"]
        pixel.text = typed.get("pixel_nm") or pixel.text
        return "".join(self.restore_stated("pixel_nm", "The set-up's"))


def stated_wavelength_nm(stack: Stack | None, name: str, channel: int) -> float | None:
    """A channel's "emission_nm" or "excitation_nm", if the stack has it."""
    known = getattr(stack, name, ())
    return known[channel] if channel < len(known) else None


def _is_near(text: str, value: float) -> bool:
    try:
        return math.isclose(float(text), value, rel_tol=ROUNDING)
    except ValueError:
        return True  # nothing to tell


def _simulated_optics(stack: Stack) -> Optics | None:
    try:
        return Optics(**simulated_settings(stack.record)["optics"])
    except (KeyError, TypeError, SpeckleError):  # not simulated, or edited since
        return None
