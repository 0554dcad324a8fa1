"""The objective and the beam of a simulation, as a folded section of the Simulate widget."""

from typing import Any

from qtpy.QtWidgets import QCheckBox

from .._optics.pupil import ZERNIKE
from .._simulation.microscope import Microscope
from .ui.fields import Choice, NumberField
from .ui.fold import Fold

TITLE = "Objective and beam"
_SHORT_NAMES = {"oblique_astigmatism": "Astig. 45°", "oblique_trefoil": "Trefoil 30°"}
# name: (label, text while empty, tooltip)
_ROWS = {
    "defocus_nm": ("Defocus (nm)", "0", "How far the sample lies beyond the focus."),
    "tilt_nm": ("Tilt (nm)", "0", "The defocus added from the field's centre to its right edge."),
    "out_of_focus_light": (
        "Out-of-focus light",
        "0: a thin sample",
        "Speckled light from other depths of a thick sample. At 1, it equals the light in focus.",
    ),
    **{
        f"{name}_waves": (
            f"{_SHORT_NAMES.get(name, name.replace('_', ' ').capitalize())} (waves)",
            "0",
            f"An aberration of the objective ({name.replace('_', ' ')}), in waves RMS. "
            "Up to 0.07 in all counts as well corrected.",
        )
        for name in ZERNIKE
    },
    "beam_fill": (
        "Beam fill",
        "an even beam",
        "The 1/e² radius of a Gaussian beam over that of the pupil. Below 1, grains get coarse.",
    ),
    "streak_ratio": ("Streak ratio", "1: round grains", "The grains' length over their width."),
    "streak_angle_deg": ("Streak angle (°)", "0", "The streaks' direction: 0 is x, and 90 is y."),
    "tirf_inner_na": (
        "TIRF inner NA",
        "no TIRF",
        "Light only the ring of the pupil beyond this NA, such as 1.38 for a sample index of 1.34.",
    ),
    "zero_order": ("Zero order", "0", "The share of the laser's power that is not scattered."),
}


class MicroscopeFold(Fold):
    """Its title says whether anything in it is set, since it is usually closed."""

    def __init__(self) -> None:
        super().__init__(TITLE)
        self.light = self.form.add(
            "Light",
            Choice({"Vectorial": "vectorial", "Scalar": "scalar"}),
            "Vectorial light is that of a real objective. Scalar light gives the textbook's Airy "
            "disk, which is sharper, and speckle of full contrast.",
        )
        self.fields = {
            name: self.form.add(label, NumberField(placeholder=placeholder), tooltip)
            for name, (label, placeholder, tooltip) in _ROWS.items()
        }
        self.binary_modulator = self.form.add(
            "Binary modulator (0 and π)",
            QCheckBox(),
            "Make the speckle with two phases in place of a diffuser. Its contrast is higher.",
        )
        self.light.currentIndexChanged.connect(self._show_state)
        self.binary_modulator.toggled.connect(self._show_state)
        for field in self.fields.values():
            field.textChanged.connect(self._show_state)
        self._show_state()

    def value(self) -> Microscope | None:
        """None for scalar light. Raises `SpeckleError` if what is typed is impossible."""
        if self.light.value() == "scalar":
            return None
        typed: dict[str, Any] = {name: field.value() for name, field in self.fields.items()}
        return Microscope(
            binary_modulator=self.binary_modulator.isChecked(),
            **{name: value for name, value in typed.items() if value is not None},
        )

    def _show_state(self, *_: Any) -> None:
        is_vectorial = self.light.value() == "vectorial"
        for field in (*self.fields.values(), self.binary_modulator):
            self.form.setRowVisible(field, is_vectorial)
        count = sum(bool(field.text().strip()) for field in self.fields.values())
        count += self.binary_modulator.isChecked()
        state = f"{count} set" if count else "perfect"
        self.set_title(f"{TITLE}: {state if is_vectorial else 'scalar'}")
