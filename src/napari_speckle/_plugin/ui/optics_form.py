"""The optics and the sampling, as rows of a panel."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from qtpy.QtCore import QObject, QSettings

from ..._declaration import declarations
from ..._errors import SpeckleError
from ..._io import Stack
from ..._optics.modalities import MODALITIES
from ..._optics.optics import ESSENTIAL, LIGHT, Optics, modality_of
from ..._pipeline.settings import DECLARED
from ..._simulation.provenance import simulated_settings
from .fields import Choice, Note, NumberField
from .panel import Panel

_LENS = tuple(name for name, each in declarations(Optics).items() if each.kind is float)
_EXAMPLES = {
    "na": "e.g. 1.49",
    "emission_nm": "e.g. 520",
    "pixel_nm": "e.g. 65",
    "z_step_nm": "for 3D only",
}


class OpticsForm(QObject):
    """Adds its rows to `panel`, and remembers the lens and the light under the name `memory`.

    The sampling is never remembered: a wrong pixel size would spoil a result silently.
    """

    def __init__(
        self,
        panel: Panel,
        *,
        memory: str = "microscope",
        modalities: Sequence[str] = (),
    ) -> None:
        super().__init__(panel)
        self._memory = memory
        # Names the panel's other folded settings that are not at their defaults.
        self.also_in_force: Callable[[], list[str]] = list
        choices = Choice({MODALITIES[name].label: name for name in modalities or MODALITIES})
        self.modality = panel.advanced.add_setting(DECLARED["modality"], choices)
        self.fields: dict[str, NumberField] = {}
        for name, each in DECLARED.items():
            if each.kind is float and each.group in (ESSENTIAL, LIGHT):
                form = panel.form if each.group == ESSENTIAL else panel.advanced
                self.fields[name] = form.add_setting(
                    each, NumberField(placeholder=_EXAMPLES.get(name, each.empty))
                )
                self.fields[name].textChanged.connect(self.show_state)
        self._folded = Note()
        panel.body.addWidget(self._folded)
        self._fold = panel.fold
        self._fold.toggled.connect(self.show_state)
        self.modality.currentIndexChanged.connect(self.show_state)
        self.recall()

    def optics(self) -> Optics:
        """The optics as typed. Raises `SpeckleError` if they are impossible."""
        modality = self.modality.value()
        names = _LENS if MODALITIES[modality].has_lens else ()
        return Optics(modality=modality, **{name: self.fields[name].value() for name in names})

    def pixel_nm(self) -> float | None:
        return self.fields["pixel_nm"].value()

    def z_step_nm(self) -> float | None:
        return self.fields["z_step_nm"].value()

    def set_optics(self, optics: Optics) -> None:
        self.modality.set_value(optics.modality)
        if modality_of(optics).has_lens:
            for name in _LENS:
                self.fields[name].set_value(asdict(optics)[name])

    def fill_from(self, stack: Stack) -> None:
        """Take what a stack says. Optics that it lacks stay as typed; sampling does not."""
        simulated = simulated_settings(stack.record)
        self.fields["pixel_nm"].set_value(stack.pixel_nm)
        # A file's z-step does not say that its planes share one speckle; a simulation's does.
        self.fields["z_step_nm"].set_value(stack.z_step_nm if simulated else None)
        if optics := _recorded_optics(simulated):
            self.set_optics(optics)
            return
        self.modality.set_value("coherent" if stack.dtype.kind == "c" else "fluorescence")
        if stack.na:
            self.fields["na"].set_value(stack.na)
        emission, excitation = (
            values[0] if values else None for values in (stack.emission_nm, stack.excitation_nm)
        )
        if emission:
            self.fields["emission_nm"].set_value(emission)
        if emission or excitation:  # the laser of another dye must not linger
            self.fields["excitation_nm"].set_value(excitation)

    def remember(self) -> None:
        """Keep the lens and the light for the next time that napari starts."""
        settings = _settings()
        for key, field in self.kept_fields().items():
            settings.setValue(f"{self._memory}/{key}", field.text())

    def recall(self) -> None:
        """Go back to the lens and the light that were remembered."""
        for name in _LENS:
            self.fields[name].setText(self.remembered(name))

    def remembered(self, key: str) -> str:
        return str(_settings().value(f"{self._memory}/{key}", ""))

    def kept_fields(self) -> dict[str, NumberField]:
        return {name: self.fields[name] for name in _LENS}

    def show_state(self, *_: Any) -> None:
        """Disable what does not apply, and list what is set out of sight."""
        modality = self.modality.value()
        for name in _LENS:
            self.fields[name].setEnabled(MODALITIES[modality].has_lens)
        folded = [] if modality == "fluorescence" else [self.modality.currentText()]
        for name, field in self.fields.items():
            if DECLARED[name].group == LIGHT and field.text() and field.isEnabled():
                folded.append(f"{DECLARED[name].title} {field.text()}")
        folded += self.also_in_force()
        is_hidden = folded and not self._fold.isExpanded()
        self._folded.say(f"Set under Advanced: {', '.join(folded)}." if is_hidden else "")


def _settings() -> QSettings:
    return QSettings(
        QSettings.Format.IniFormat, QSettings.Scope.UserScope, "napari-speckle", "optics"
    )


def _recorded_optics(simulated: Mapping[str, Any]) -> Optics | None:
    try:
        return Optics(**simulated["optics"])
    except (KeyError, TypeError, SpeckleError):  # not simulated, or edited since
        return None
