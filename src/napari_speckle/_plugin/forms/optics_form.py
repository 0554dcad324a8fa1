"""The optics and the sampling as rows of a panel, with the aids that fill them in."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from magicgui.widgets import SpinBox
from qtpy.QtCore import QObject

from ..._base import SpeckleError, check_positive
from ..._base.declaration import declarations
from ..._io import Stack
from ..._optics.optics import ESSENTIAL, LIGHT, MODALITIES, Optics, modality_of
from ..._optics.wavelengths import wavelength_remark, wavelength_warnings
from ..._pipeline.request.references import ROUNDING
from ..._pipeline.request.settings import DECLARED
from ..._simulation.acquisition import simulated_settings
from ..layers.records import WAVELENGTHS
from ..wording import in_widget_words, refusal
from .dye import DyeChoice
from .fields import Button, Choice, Note, NumberField
from .form import Form
from .origins import LASTING, USERS_OWN, Entry, Origin, TracedField
from .panel import Panel
from .set_ups import SetUpRow, recall_text, remember_text

MOST_BINNING = 16
CALCULATOR_TIP = "Work it out from the camera and the magnification."

LENGTHS = ("pixel_nm", "z_step_nm")
_LENS = tuple(name for name, each in declarations(Optics).items() if each.kind is float)
_EXAMPLES = {
    "na": "e.g. 1.49",
    "emission_nm": "e.g. 520",
    "pixel_nm": "e.g. 65",
    "z_step_nm": "for 3D only",
}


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

    Each row shows where its value came from. Of the objective and the wavelengths, what the user
    gave is remembered between sessions, under the name `memory`; what a stack states goes with
    that stack. The sampling is remembered only in a named set-up, which has to be chosen: a wrong
    pixel size would spoil a result silently. The settings in `in_view` are not put under Advanced.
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
        # What each of `kept_fields` goes back to when a stack is left, and after a restart.
        self._lasting: dict[str, Entry] = {}
        self._own: dict[str, str] = {}
        # Those of `LENGTHS` that the stack states, which nothing that is loaded can overrule.
        self.stated: dict[str, Entry] = {}
        # Names the panel's other folded settings that are not at their defaults.
        self.also_in_force: Callable[[], list[str]] = list
        choices = Choice({MODALITIES[name].label: name for name in modalities or MODALITIES})
        self.modality = panel.advanced.add_setting(DECLARED["modality"], choices)
        self.set_ups = SetUpRow(panel, self._as_set_up, self._take_set_up)
        self.fields = {
            name: TracedField(_EXAMPLES.get(name, each.empty))
            for name, each in DECLARED.items()
            if each.kind is float and each.group in (ESSENTIAL, LIGHT)
        }
        self.dye = DyeChoice(self.fields["emission_nm"], self.fields["excitation_nm"])
        self.calculator = PixelCalculator(panel.form, self.fields["pixel_nm"])
        beside: dict[str, Any] = {"emission_nm": [self.dye], "pixel_nm": [self.calculator.opener]}
        self._hidden = [x for x in self.fields if DECLARED[x].group == LIGHT and x not in in_view]
        for name, field in self.fields.items():
            form = panel.advanced if name in self._hidden else panel.form
            form.add_setting(DECLARED[name], field, *beside.get(name, ()), field.tag)
        self._folded, self.doubt = Note(), Note()
        panel.body.addWidget(self._folded)
        panel.body.addWidget(self.doubt)
        self._fold = panel.fold
        self._fold.toggled.connect(self._show_state)
        panel.refreshed.connect(self._show_state)
        self._go_back()

    def optics(self) -> Optics:
        """The optics as typed. Raises `SpeckleError` if they are impossible."""
        modality = self.modality.value
        names = _LENS if MODALITIES[modality].has_lens else ()
        return Optics(modality=modality, **{name: self.fields[name].value for name in names})

    def each_channel(self) -> tuple[Optics, ...]:
        """The optics of each channel that has rows."""
        return (self.optics(),)

    def pixel_nm(self) -> float | None:
        return DECLARED["pixel_nm"].checked(self.fields["pixel_nm"].value)

    def z_step_nm(self) -> float | None:
        return DECLARED["z_step_nm"].checked(self.fields["z_step_nm"].value)

    def set_optics(self, optics: Optics, origin: Origin = Origin.TYPED) -> None:
        """Show these optics. A modality without a lens leaves the typed lens alone."""
        self._keep()
        self.modality.set_value(optics.modality)
        if modality_of(optics).has_lens:
            for name in _LENS:
                self.fields[name].fill(getattr(optics, name), origin)

    def fill_from(self, stack: Stack) -> None:
        """Fill in what a stack states. Optics that it lacks stay; lengths are cleared."""
        self._keep()
        origin = origin_of(stack)
        for name in LENGTHS:
            self.fields[name].fill(getattr(stack, name), origin)
        if optics := _simulated_optics(stack):
            self.set_optics(optics, origin)
            return
        self.modality.set_value("coherent" if stack.dtype.kind == "c" else "fluorescence")
        if stack.na:
            self.fields["na"].fill(stack.na, origin)
        fill_wavelengths(self.fields, stack, 0)

    def leave_stack(self) -> None:
        """Take back all that came with the stack, or with a result."""
        self._keep()
        for key, entry in self._lasting.items():
            if entry.origin is Origin.TYPED:
                self._lasting[key] = entry._replace(origin=Origin.REMEMBERED)
        self._go_back()
        self.stated = {}
        for name in LENGTHS:
            if self.fields[name].origin not in LASTING:
                self.fields[name].value = None

    def restore_stated(self, name: str, whose: str) -> list[str]:
        """Put the stack's own length in place of a loaded one, with a sentence if they differ."""
        if (own := self.stated.get(name)) is None or not own.number:
            return []
        loaded_nm = self.fields[name].entry.number
        self.fields[name].take(own)
        if not loaded_nm or math.isclose(loaded_nm, own.number, rel_tol=ROUNDING):
            return []
        theirs = f"{whose} {DECLARED[name].label.lower()} is {loaded_nm:.7g} nm"
        return [f"{theirs}, but the stack says {own.number:.4g} nm, which was kept."]

    def remember(self) -> None:
        """Keep the user's own lens and light for the next time that napari starts."""
        self._keep()
        for key, text in self._own.items():
            remember_text(f"{self._memory}/{key}", text)

    def kept_fields(self) -> dict[str, TracedField]:
        """The fields that are remembered, by their key."""
        return {name: self.fields[name] for name in _LENS}

    def _keep(self) -> None:
        """Note what is to outlast the stack, before anything else is shown in its place."""
        fields = self.kept_fields()
        for key, field in fields.items():
            # A laser is kept only together with its dye, or it would come back beside another.
            leader = fields[key.replace("excitation", "emission")]
            if leader.origin in LASTING:
                is_lasting = field.origin in LASTING
                self._lasting[key] = field.entry if is_lasting else Entry("", leader.origin)
            if leader.origin in USERS_OWN:
                self._own[key] = field.text if field.origin in USERS_OWN else ""

    def _lasting_entry(self, key: str) -> Entry:
        remembered = Entry(recall_text(f"{self._memory}/{key}"), Origin.REMEMBERED)
        return self._lasting.get(key, remembered)

    def _go_back(self) -> None:
        for key, field in self.kept_fields().items():
            field.take(self._lasting_entry(key))

    def _show_state(self, *_: Any) -> None:
        """Disable what does not apply, and list what is set out of sight."""
        modality = self.modality.value
        for name in _LENS:
            self.fields[name].enabled = MODALITIES[modality].has_lens
        self.dye.enabled = bool(MODALITIES[modality].stokes_ratio)
        folded = [] if modality == "fluorescence" else [self.modality.current_choice]
        for key, field in (self.fields | self.kept_fields()).items():
            if key.rstrip("_0123456789") in self._hidden and field.text and field.enabled:
                folded.append(f"{field.label} {field.text} ({field.origin.word})")
        folded += self.also_in_force()
        is_hidden = folded and not self._fold.isExpanded()
        self._folded.say(f"Set under Advanced: {', '.join(folded)}." if is_hidden else "")
        self._question_wavelengths()

    def _question_wavelengths(self) -> None:
        channels: tuple[Optics, ...] = ()
        with suppress(SpeckleError):  # the text under Run says why
            channels = self.each_channel()
        warnings = [text for optics in channels for text in wavelength_warnings(optics)]
        said = " ".join(dict.fromkeys(warnings or filter(None, map(wavelength_remark, channels))))
        self.doubt.say(in_widget_words(said), "advice" if warnings else "")

    def _as_set_up(self) -> dict[str, str]:
        self.optics(), self.pixel_nm()  # refuse what is impossible
        fields = self.kept_fields() | {"pixel_nm": self.fields["pixel_nm"]}
        return {"modality": self.modality.value} | {key: x.text for key, x in fields.items()}

    def _take_set_up(self, typed: Mapping[str, str]) -> str:
        self.modality.set_value(typed.get("modality"))
        for key, field in self.kept_fields().items():
            field.take(Entry(typed.get(key, ""), Origin.SET_UP))
        if pixel_text := typed.get("pixel_nm"):
            self.fields["pixel_nm"].take(Entry(pixel_text, Origin.SET_UP))
        return "".join(self.restore_stated("pixel_nm", "The set-up's"))


def stated_wavelength_nm(stack: Stack | None, name: str, channel: int) -> float | None:
    """A channel's "emission_nm" or "excitation_nm", if the stack has it."""
    known = getattr(stack, name, ())
    return known[channel] if channel < len(known) else None


def origin_of(stack: Stack) -> Origin:
    """That of the values which a stack states."""
    if simulated_settings(stack.record):
        return Origin.SIMULATED
    return Origin.FILE if stack.sources else Origin.LAYER


def fill_wavelengths(fields: Mapping[str, TracedField], stack: Stack, channel: int) -> None:
    """Fill in those that a stack states for a channel."""
    emission, excitation = (stated_wavelength_nm(stack, name, channel) for name in WAVELENGTHS)
    if emission:
        fields["emission_nm"].fill(emission, origin_of(stack))
    if emission or excitation:  # the laser of another dye must not linger
        fields["excitation_nm"].fill(excitation, origin_of(stack))


def _simulated_optics(stack: Stack) -> Optics | None:
    try:
        return Optics(**simulated_settings(stack.record)["optics"])
    except (KeyError, TypeError, SpeckleError):  # not simulated, or edited since
        return None
