"""Saved files get published, and a folder's name gives away a user's or a project's."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import PurePath, PurePosixPath, PureWindowsPath
from typing import Any

# A path in a message. It ends at a quote that no letter follows, unlike that in O'Neill.
QUOTED_PATH = re.compile(r"(?<!\w)'((?:/|[A-Za-z]:[\\/]|\\\\)[^'].*?)'(?![\w/\\])")


def without_folders(record: Any) -> Any:
    """A copy of a record in which every full path, even within a message, is just a name."""
    paths = [path for text in _texts(record) if (path := _full_path(text))]
    # The longest first, so that a file's folder goes before a folder above it.
    folders = sorted(
        {path.parent for path in paths if path.parent.name}, key=lambda f: -len(str(f))
    )

    def cleaned(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: cleaned(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [cleaned(item) for item in value]
        if not isinstance(value, str | os.PathLike):
            return value
        text = os.fspath(value)
        if _full_path(text):
            return file_name(text)
        for folder in folders:
            text = text.replace(f"'{folder}'", f"'{folder.name}'")
            text = re.sub(rf"""(?<![^\s'"(]){re.escape(str(folder))}[/\\]""", "", text)
        return QUOTED_PATH.sub(lambda found: f"'{file_name(found[1])}'", text)

    return cleaned(record)


def file_name(text: str) -> str:
    """Of a path from any system."""
    return (_full_path(text) or PurePath(text)).name


def _full_path(text: str) -> PurePath | None:
    paths = (PurePosixPath(text), PureWindowsPath(text))
    return next((path for path in paths if path.is_absolute() and path.name), None)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str | os.PathLike):
        yield os.fspath(value)
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
