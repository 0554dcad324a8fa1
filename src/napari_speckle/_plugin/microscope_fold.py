"""The objective and the beam of a simulation, as a folded section of the Simulate widget."""

from typing import Any

from .._declaration import declarations
from .._simulation.microscope import Microscope
from .ui.fields import Choice
from .ui.fold import Fold

TITLE = "Objective and beam"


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
            name: self.form.add_setting(each) for name, each in declarations(Microscope).items()
        }
        self.binary_modulator = self.fields.pop("binary_modulator")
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
