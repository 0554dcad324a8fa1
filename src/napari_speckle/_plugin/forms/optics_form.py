"""The optics and the sampling as rows of a panel, with the aids that fill them in."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from magicgui.widgets import SpinBox
from qtpy.QtCore import QObject

from ..._base import SpeckleError, check_positive
from ..._base.declaration import declarations
from ..._io import Stack
from ..._optics.optics import EMISSION_PEAKS_NM, ESSENTIAL, LIGHT, MODALITIES, Optics, modality_of
from ..._pipeline.request.references import ROUNDING, SAME_COLOUR
from ..._pipeline.request.settings import DECLARED
from ..._simulation.acquisition import simulated_settings
from ..layers.records import WAVELENGTHS
from ..wording import refusal
from .fields import Button, Choice, Note, NumberField, as_tooltip, field_for
from .form import Form
from .panel import Panel
from .set_ups import SetUpRow, recall_text, remember_text

MOST_BINNING = 16
CALCULATOR_TIP = "Work it out from the camera and the magnification."
DYE_TIP = (
    "Fills in the wavelength at which a dye emits most. If you know the middle of your emission "
    "filter, type that instead."
)

LENGTHS = ("pixel_nm", "z_step_nm")
_LENS = tuple(name for name, each in declarations(Optics).items() if each.kind is float)
_EXAMPLES = {
    "na": "e.g. 1.49",
    "emission_nm": "e.g. 520",
    "pixel_nm": "e.g. 65",
    "z_step_nm": "for 3D only",
}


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
