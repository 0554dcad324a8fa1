"""Asking where to save, so that no file is replaced unasked."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path

from napari.utils.history import get_save_history, update_save_history
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QFileDialog, QMessageBox, QWidget

from ..forms.fields import Note
from ..forms.job import explain

NOT_IN_FILE_NAMES = re.compile(r'[\x00-\x1f<>:"/\\|?*]')


def save_as(
    note: Note, name: str, kinds: Mapping[str, tuple[str, ...]], write: Callable[[Path], None]
) -> None:
    """Ask for a file, `write` it, and say in `note` how that went.

    `kinds` has the endings of each kind of file, by its name. The first of each is the usual one.
    """
    path = _ask(note.window(), NOT_IN_FILE_NAMES.sub("_", name), kinds)
    if path is None:
        return
    QApplication.setOverrideCursor(Qt.CursorShape.WaitCursor)
    try:
        write(path)
        update_save_history(str(path))
        note.say(f"Saved {path.name}.")
    except Exception as error:
        note.say(explain(error))
    finally:
        QApplication.restoreOverrideCursor()


def _ask(parent: QWidget | None, name: str, kinds: Mapping[str, tuple[str, ...]]) -> Path | None:
    filters = {f"{kind} (*{' *'.join(ends)})": ends for kind, ends in kinds.items()}
    usual = next(iter(kinds.values()))[0]
    # With several kinds, an ending in the suggested name would overrule the kind that is chosen.
    start = Path(get_save_history()[0]) / (name + usual * (len(kinds) == 1))
    text, chosen = QFileDialog.getSaveFileName(parent, "Save", str(start), ";;".join(filters))
    if not text:
        return None
    if text.lower().endswith(tuple(end for ends in kinds.values() for end in ends)):
        return Path(text)  # the dialog has asked about this very name
    path = Path(text + filters.get(chosen, [usual])[0])
    return path if not path.exists() or may_replace(parent, path) else None


def may_replace(parent: QWidget | None, path: Path) -> bool:
    buttons = QMessageBox.StandardButton
    text = f"{path.name} already exists. Replace it?"
    box = QMessageBox(QMessageBox.Icon.Warning, "Save", text, buttons.Yes | buttons.No, parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setDefaultButton(buttons.No)
    return bool(box.exec() == buttons.Yes)
