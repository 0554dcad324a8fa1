"""The record that this package adds to the OME-XML of its files, which must name no folder."""

import json
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path, PurePath, PurePosixPath, PureWindowsPath
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from .._base import SpeckleError
from .atomic import PathLike
from .scan import open_tiff

# A path in a message. It ends at a quote that no letter follows, unlike that in O'Neill.
QUOTED_PATH = re.compile(r"(?<!\w)'((?:/|[A-Za-z]:[\\/]|\\\\)[^'].*?)'(?![\w/\\])")

FORMAT_VERSION = 1
NAMESPACE = "napari-speckle"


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


class NewerFormat(SpeckleError):
    """A file that a later version saved."""


def parse_ome(text: str | bytes) -> Element:
    """Parse OME-XML, without the control characters that some programs let in."""
    if isinstance(raw := text, bytes):
        declared = re.match(rb"<\?xml[^>]*encoding=.([\w-]+)", raw)
        try:
            text = raw.decode(declared[1].decode() if declared else json.detect_encoding(raw))
        except (LookupError, UnicodeError):
            text = raw.decode("latin-1")  # which keeps the numbers and the markup
    return ElementTree.fromstring(re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", "", str(text)))


def read_record(path: PathLike) -> dict[str, Any] | None:
    """Return the record of a file that this package saved, and None for anything else.

    Only the metadata are read. They are written last, so a file that was cut short has none.
    """
    path = Path(path)
    try:
        with open_tiff(path) as tiff:
            header = tiff.is_ome and find_header(parse_ome(tiff.pages.first.description), path)
    except NewerFormat:
        raise
    except SpeckleError:
        return None
    return header["record"] if header else None


def annotation(header: dict[str, Any]) -> dict[str, str]:
    """Return the MapAnnotation that stores a header, as tifffile takes it."""
    text = json.dumps(header, default=_plain)
    return {"Namespace": NAMESPACE, "format_version": str(FORMAT_VERSION), "header": text}


def find_header(root: Element, path: Path) -> dict[str, Any] | None:
    """Return the header in parsed OME-XML, or None if the file is not ours."""
    found = root.iterfind(f".//{{*}}MapAnnotation[@Namespace='{NAMESPACE}']//{{*}}M")
    values = {entry.get("K"): entry.text or "" for entry in found}
    if not values:
        return None
    if int(values["format_version"]) > FORMAT_VERSION:
        raise NewerFormat(
            f"'{path}' has format version {values['format_version']}, and this napari-speckle "
            f"reads up to {FORMAT_VERSION}. Upgrade to the version that saved it."
        )
    return json.loads(values["header"])


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be stored in a record.")
