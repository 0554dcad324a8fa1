"""Number fields that know where their value came from, and say so beside it."""

from enum import Enum
from typing import Any, NamedTuple

from magicgui.widgets import Label
from qtpy.QtWidgets import QSizePolicy

from .fields import NumberField, as_tooltip

TAG_SCALE = 0.85  # of the font


class Origin(Enum):
    """Where a value came from: a word for its row, and the explanation."""

    TYPED = "typed", "You typed or chose this value."
    REMEMBERED = "last used", "Remembered from an earlier stack or session. Does it still hold?"
    SET_UP = "set-up", "From the set-up that you chose."
    LOADED = "loaded", "From the settings that you loaded. It is not remembered after a restart."
    RESULT = "result", "From a result's settings. It is not kept for the next stack."
    FILE = "file", "Read from this stack's file. It is not kept for the next stack."
    LAYER = "layer", "From the layer's scale or metadata. It is not kept for the next stack."
    SIMULATED = "simulated", "What this stack was simulated with. It is not kept for the next."
    EXAMPLE = "example", "A typical value, to start from."

    @property
    def word(self) -> str:
        return self.value[0]


# Only these are kept from one start of napari to the next.
USERS_OWN = (Origin.TYPED, Origin.REMEMBERED, Origin.SET_UP)
# These stay when another stack is picked.
LASTING = (*USERS_OWN, Origin.LOADED)
# These say nothing of any other stack, even in a batch.
STACKS_OWN = (Origin.FILE, Origin.LAYER, Origin.SIMULATED)


class Entry(NamedTuple):
    """A field's text, with its origin."""

    text: str
    origin: Origin

    @classmethod
    def of(cls, value: float | None, origin: Origin) -> "Entry":
        return cls("" if value is None else f"{value:.7g}", origin)

    @property
    def number(self) -> float | None:
        """None if the text is empty or no number."""
        try:
            return float(self.text.replace(",", "."))
        except ValueError:
            return None


class TracedField(NumberField):
    """A number whose origin is shown by `tag`. Whatever does not come through `take` is typed."""

    _taken = Entry("", Origin.TYPED)

    def __init__(self, placeholder: str) -> None:
        super().__init__(placeholder=placeholder)
        self.tag = Label()
        font = self.tag.native.font()
        size_pt = TAG_SCALE * font.pointSizeF()
        self.tag.native.setStyleSheet(
            f"QLabel {{ font-size: {size_pt:.0f}pt; font-style: italic; }}"
        )
        self.tag.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Preferred)
        self.native.textEdited.connect(self._note_typing)  # Qt sends it before the change
        self.changed.connect(self._show_origin)

    @property
    def entry(self) -> Entry:
        return self._taken if self._taken.text == self.text else Entry(self.text, Origin.TYPED)

    @property
    def origin(self) -> Origin:
        return self.entry.origin

    @property
    def text(self) -> str:
        return self.native.text().strip()

    @text.setter
    def text(self, text: str) -> None:
        self.take(Entry(text.strip(), Origin.TYPED))

    def take(self, entry: Entry) -> None:
        """Show an entry. A new origin alone counts as a change."""
        before, self._taken = self.entry, entry
        if entry.text != before.text:
            self.native.setText(entry.text)
        elif entry != before:
            self.changed.emit(entry.text)

    def fill(self, value: float | None, origin: Origin) -> None:
        self.take(Entry.of(value, origin))

    def _note_typing(self, text: str) -> None:
        self._taken = Entry(text.strip(), Origin.TYPED)

    def _show_origin(self, *_: Any) -> None:
        word, explanation = self.origin.value if self.text else ("", "")
        self.tag.native.setText(word)
        self.tag.native.setToolTip(as_tooltip(explanation))
