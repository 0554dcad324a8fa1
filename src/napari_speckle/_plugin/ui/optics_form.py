"""The optics and the sampling, as rows of a panel."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from qtpy.QtCore import QObject, QSettings

from ..._errors import SpeckleError
from ..._io import Stack
from ..._optics.optics import MODALITIES, Modality, Optics
from ..._simulation.provenance import simulated_settings
from .fields import Choice, Note, NumberField
from .panel import Panel

# name: (label, text while empty, tooltip)
_MAIN = {
    "na": (
        "Objective NA",
        "e.g. 1.49",
        "The numerical aperture: the number after the slash on the objective, as in 100×/1.49.",
    ),
    "emission_nm": (
        "Emission (nm)",
        "e.g. 520",
        "The colour that reaches the camera: about 520 for GFP, 610 for mCherry, 670 for Cy5.",
    ),
    "pixel_nm": (
        "Pixel size (nm)",
        "e.g. 65",
        "The size of one camera pixel in the sample: the camera's pixel pitch times the binning, "
        "divided by the magnification. 6.5 µm at 100× is 65 nm.",
    ),
}
_ADVANCED = {
    "excitation_nm": (
        "Excitation (nm)",
        "from the emission",
        "The laser's wavelength. Left empty, it is taken as 6 % below the emission, as for most "
        "dyes. Longer than the emission, it means two-photon excitation.",
    ),
    "illumination_na": (
        "Illumination NA",
        "same as objective",
        "How wide a cone the laser fills. Lower it if the speckle does not fill the back of the "
        "objective, which makes its grains coarser.",
    ),
    "immersion_index": (
        "Immersion index",
        "from the NA",
        "The refractive index between objective and sample: air 1.0, water 1.33, silicone 1.41, "
        "oil 1.52. It sets how steep the rays are.",
    ),
    "sample_index": (
        "Sample index",
        "same as immersion",
        "The refractive index around a fluorescent sample: about 1.34 for cells in water, 1.47 "
        "in glycerol. Away from the coverslip, no ray of a higher NA is collected.",
    ),
    "z_step_nm": (
        "Z-step (nm)",
        "none: 2D",
        "The distance between planes, if each frame is a whole volume under one speckle. "
        "Leave it empty for single planes.",
    ),
}
_LENS = ("na", "emission_nm", "excitation_nm", "illumination_na", "immersion_index", "sample_index")


class OpticsForm(QObject):
    """Adds its rows to `panel`, and remembers the lens and the light under the name `memory`.

    The sampling is never remembered: a wrong pixel size would spoil a result silently.
    """

    def __init__(
        self,
        panel: Panel,
        *,
        memory: str = "microscope",
        modalities: Sequence[Modality] = MODALITIES,
    ) -> None:
        super().__init__(panel)
        self._memory = memory
        # Names the panel's other folded settings that are not at their defaults.
        self.also_in_force: Callable[[], list[str]] = list
        self.modality = panel.advanced.add(
            "Imaging",
            Choice({name.capitalize(): name for name in modalities}),
            "Fluorescence is the usual case. Coherent frames hold the light's amplitude and "
            "phase. Photoacoustic frames are ultrasound images, which have a PSF but no NA.",
        )
        self.fields: dict[str, NumberField] = {}
        for form, rows in ((panel.form, _MAIN), (panel.advanced, _ADVANCED)):
            for name, (label, placeholder, tooltip) in rows.items():
                self.fields[name] = form.add(label, NumberField(placeholder=placeholder), tooltip)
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
        names = () if modality == "photoacoustic" else _LENS
        return Optics(modality=modality, **{name: self.fields[name].value() for name in names})

    def pixel_nm(self) -> float | None:
        return self.fields["pixel_nm"].value()

    def z_step_nm(self) -> float | None:
        return self.fields["z_step_nm"].value()

    def set_optics(self, optics: Optics) -> None:
        self.modality.set_value(optics.modality)
        if optics.modality != "photoacoustic":
            for name in _LENS:
                self.fields[name].set_value(asdict(optics)[name])

    def fill_from(self, stack: Stack, channel: int = 0) -> None:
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
            values[min(channel, len(values) - 1)] if values else None
            for values in (stack.emission_nm, stack.excitation_nm)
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
            self.fields[name].setEnabled(modality != "photoacoustic")
        folded = [] if modality == "fluorescence" else [self.modality.currentText()]
        for name, (label, *_texts) in _ADVANCED.items():
            if (field := self.fields[name]).text() and field.isEnabled():
                folded.append(f"{label} {field.text()}")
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
