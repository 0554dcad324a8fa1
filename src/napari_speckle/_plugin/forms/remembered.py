"""What the widgets keep from one session of napari to the next."""

import json
from collections.abc import Mapping

from qtpy.QtCore import QSettings

_SET_UPS = "set_ups"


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
