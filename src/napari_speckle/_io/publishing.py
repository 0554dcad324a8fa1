"""Removing folders from the paths in a record, since they give away users' and projects' names."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import PurePath, PurePosixPath, PureWindowsPath
from typing import Any

# A path in a message. It ends at a quote that no letter follows, unlike that in O'Neill.
QUOTED_PATH = re.compile(r"(?<!\w)'((?:/|[A-Za-z]:[\\/]|\\\\)[^'].*?)'(?![\w/\\])")


def without_folders(record: Any) -> Any:
    """A copy of a record in which every full path, even within a message, is just a name."""
    texts: list[str] = []
    _map_texts(texts.append, record)
    folders = {path.parent for path in map(_full_path, texts) if path and path.parent.name}

    def cleaned(text: str) -> str:
        if _full_path(text):
            return file_name(text)
        # The longest first, so that a file's folder goes before a folder above it.
        for folder in sorted(folders, key=lambda folder: -len(str(folder))):
            text = text.replace(f"'{folder}'", f"'{folder.name}'")
            text = re.sub(rf"""(?<![^\s'"(]){re.escape(str(folder))}[/\\]""", "", text)
        return QUOTED_PATH.sub(lambda found: f"'{file_name(found[1])}'", text)

    return _map_texts(cleaned, record)


def file_name(text: str) -> str:
    """The last part of a path, which may be a full one from another operating system."""
    return (_full_path(text) or PurePath(text)).name


def _full_path(text: str) -> PurePath | None:
    paths = (PurePosixPath(text), PureWindowsPath(text))
    return next((path for path in paths if path.is_absolute() and path.name), None)


def _map_texts(change: Callable[[str], Any], value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _map_texts(change, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_map_texts(change, item) for item in value]
    return change(os.fspath(value)) if isinstance(value, str | os.PathLike) else value
