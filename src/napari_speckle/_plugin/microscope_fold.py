"""The objective and the beam of a simulation, as a folded section of the Simulate widget."""

from typing import Any

from .._base.declaration import declarations
from .._simulation.microscope import Microscope
from .forms.fields import Choice, shown_value
from .forms.fold import Fold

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
        self._defaults = {name: shown_value(field) for name, field in self.fields.items()}
        self.form.changed.connect(self._show_state)
        self._show_state()

    def chosen(self) -> Microscope | None:
        """None for scalar light. Raises `SpeckleError` if what is typed is impossible."""
        if self.light.value == "scalar":
            return None
        return Microscope(**{name: field.value for name, field in self.fields.items()})

    def _show_state(self, *_: Any) -> None:
        is_vectorial = self.light.value == "vectorial"
        for field in self.fields.values():
            self.form.setRowVisible(field, is_vectorial)
        count = sum(shown_value(x) != self._defaults[name] for name, x in self.fields.items())
        state = f"{count} set" if count else "perfect"
        self.set_title(f"{TITLE}: {state if is_vectorial else 'scalar'}")
