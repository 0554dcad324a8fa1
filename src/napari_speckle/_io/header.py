"""What this package adds to the OME-XML of the files it saves: one JSON text in an annotation."""

import json
import os
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from .._base.errors import SpeckleError
from .atomic import PathLike
from .scan import open_tiff

FORMAT_VERSION = 1
NAMESPACE = "napari-speckle"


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
