"""What the widgets keep from one start of napari to the next: last values, and named set-ups."""

import json
from collections.abc import Callable, Mapping

from qtpy.QtCore import QObject, QSettings
from qtpy.QtWidgets import QInputDialog

from ..._base import SpeckleError
from .fields import Button, Choice
from .panel import Panel

_SET_UPS = "set_ups"

SAVE_TIP = "Keep these optics under a name."
HELP = (
    "A microscope that you saved: its objective, wavelengths and pixel size. Choose one to fill "
    "them in. A stack that states its own pixel size keeps it."
)


def _store() -> QSettings:
    return QSettings(
        QSettings.Format.IniFormat, QSettings.Scope.UserScope, "napari-speckle", "optics"
    )


def recall_text(key: str) -> str:
    return str(_store().value(key, ""))


def remember_text(key: str, text: str) -> None:
    _store().setValue(key, text)


def saved_set_ups() -> dict[str, dict[str, str]]:
    """Each set-up's fields as they were typed, by its name. Damaged ones are left out."""
    try:
        saved = json.loads(recall_text(_SET_UPS))
    except ValueError:
        return {}
    return {
        name: {key: str(text) for key, text in typed.items()}
        for name, typed in (saved.items() if isinstance(saved, dict) else ())
        if isinstance(typed, dict)
    }


def save_set_ups(set_ups: Mapping[str, Mapping[str, str]]) -> None:
    # Under one key: QSettings reads a slash in a key, as in "100×/1.49", as a folder.
    remember_text(_SET_UPS, json.dumps(set_ups))


class SetUpRow(QObject):
    """The choice of a saved set-up, added to `panel`. It shows none once a field is edited.

    `read` gives the fields' texts, or raises `SpeckleError` if they are impossible. `fill` takes
    such texts, and returns a sentence on any that it did not use.
    """

    def __init__(
        self,
        panel: Panel,
        read: Callable[[], dict[str, str]],
        fill: Callable[[Mapping[str, str]], str],
    ) -> None:
        super().__init__(panel)
        self._panel, self._read, self._fill = panel, read, fill
        self._filled: dict[str, str] | None = None
        self.choice = Choice(empty="none")
        self.save_button = Button("Save…", SAVE_TIP, self._ask_name, is_small=True)
        self.forget_button = Button("Forget", "Delete this set-up.", self._forget, is_small=True)
        panel.form.add("Set-up", self.choice, HELP, self.save_button, self.forget_button)
        self.choice.changed.connect(self._choose)
        panel.appeared.connect(self._list)  # another widget may have saved one
        panel.refreshed.connect(self._follow_fields)
        self._list()

    def save(self, name: str) -> None:
        """Keep the fields under a name, in place of any set-up that has it."""
        with self._panel.job.message.showing_errors():
            if not (name := name.strip()):
                raise SpeckleError("The set-up was not saved: give it a name.")
            self._filled, saved = self._read(), saved_set_ups()
            save_set_ups(saved | {name: self._filled})
            self._list(name)
            self._panel.job.message.say(f"{'Replaced' if name in saved else 'Saved'} “{name}”.")

    def _forget(self) -> None:
        name = self.choice.value
        save_set_ups({other: typed for other, typed in saved_set_ups().items() if other != name})
        self._list()
        self._panel.job.message.say(f"Forgot “{name}”. To undo that, save these optics again.")

    def _ask_name(self) -> None:
        question = "A name for these optics, such as “TIRF 100×, GFP”:"
        name, is_given = QInputDialog.getText(self._panel, "Save the set-up", question)
        if is_given:
            self.save(name)

    def _list(self, chosen: str | None = None) -> None:
        self.choice.offer({name: name for name in sorted(saved_set_ups(), key=str.casefold)})
        self._show(chosen or self.choice.value)

    def _show(self, name: str | None) -> None:
        with self.choice.changed.blocked():
            self.choice.set_value(name)
        self.forget_button.setVisible(name is not None)
        self.save_button.setVisible(name is None)

    def _choose(self, name: str) -> None:
        self._filled = None
        if (typed := saved_set_ups().get(name)) is None:
            self._list()
            return
        self._panel.job.message.say(self._fill(typed), "advice")
        self._filled = self._typed()
        self._show(name)

    def _typed(self) -> dict[str, str]:
        try:
            return self._read()
        except SpeckleError:
            return {}

    def _follow_fields(self) -> None:
        if self._filled is not None and self._typed() != self._filled:
            self._filled = None
            self._show(None)
