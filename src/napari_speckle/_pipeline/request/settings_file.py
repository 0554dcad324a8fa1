"""Settings as JSON: in a file of their own, and in the record of a result."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from ..._base import SpeckleError, check_count
from ..._calibration import KnownCalibration
from ..._io import Stack, atomic_write, read_record
from ..._io.atomic import PathLike
from ..._optics.optics import Optics
from .alignment import Alignment
from .inputs import located_settings
from .settings import REFERENCES, Settings

FORMAT_VERSION = 1
VERSION_KEY = "format_version"
# Stands for pixels that came from no file. Its value is their checksum.
NOT_SAVED = "not_saved"
TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
MOST_BYTES = 1_000_000


def settings_to_record(settings: Settings) -> dict[str, Any]:
    """Plain JSON values. Whatever is left to be found is left out."""
    return _plain(settings)


def settings_from_record(record: Any) -> Settings:
    """The inverse of `settings_to_record`."""
    values = _fields_of(Settings, record, "settings")
    if "optics" in values:
        optics = values["optics"]
        each = [
            Optics(**_fields_of(Optics, one, "optics"))
            for one in (optics if isinstance(optics, list) else [optics])
        ]
        values["optics"] = tuple(each) if isinstance(optics, list) else each[0]
    if "calibration" in values:
        values["calibration"] = KnownCalibration(
            **_fields_of(KnownCalibration, values["calibration"], "calibration")
        )
    return Settings(**values)


def save_settings(
    settings: Settings, path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> None:
    """Write the settings to a JSON file, which is never one of the `inputs`."""
    record = settings_to_record(settings)
    settings_from_record(record)  # refuse now what could not be loaded
    with atomic_write(path, overwrite=overwrite, inputs=inputs) as file:
        text = json.dumps({VERSION_KEY: FORMAT_VERSION} | record, indent=2, ensure_ascii=False)
        file.write(f"{text}\n".encode())


def load_record(path: PathLike, near: Iterable[PathLike] = ()) -> dict[str, Any]:
    """The settings in a JSON file or in a saved result, with file names made absolute.

    A result's references are looked for beside it, and beside the stacks in `near`.
    """
    path = Path(path)
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES)
    except OSError as error:
        raise SpeckleError(
            f"Cannot read the settings in {path}: {error.strerror}. Check the name."
        ) from None
    if content.startswith(TIFF_STARTS):
        saved = read_record(path) or {}
        if saved.get("settings") is None:
            raise SpeckleError(f"{path} holds no settings. Give a saved result or a settings file.")
        record = located_settings(saved, [path, *near])
    else:
        record = _parsed(content, path)
    for name in REFERENCES:
        if isinstance(record.get(name), str):
            file = record[name].strip()
            record[name] = str(path.absolute().parent / file) if file else None
    return record


def load_settings(path: PathLike) -> Settings:
    """Read the settings of a saved result, or of a settings file, to run them again."""
    return settings_from_record(load_record(path))


def _parsed(content: bytes, path: Path) -> dict[str, Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        names = [name for name, _ in pairs]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise SpeckleError(f"{path} sets {min(repeated)!r} twice. Keep one of the two.")
        return dict(pairs)

    try:
        # Given bytes, json tells UTF-8 from UTF-16, and skips a byte-order mark.
        record = json.loads(content, object_pairs_hook=without_repeats, parse_float=_number)
    except UnicodeDecodeError:
        raise SpeckleError(f"{path} is not Unicode text. Save it as UTF-8.") from None
    except json.JSONDecodeError as error:
        raise SpeckleError(
            f"{path} is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. "
            "Use straight double quotes and decimal points, no comments, no comma after the last "
            "item, and / in file names."
        ) from None
    if not isinstance(record, dict):
        raise SpeckleError(f"{path} must hold one JSON object, in braces.")
    version = check_count(VERSION_KEY, record.pop(VERSION_KEY, FORMAT_VERSION))
    if version != FORMAT_VERSION:
        raise SpeckleError(
            f"{path} has settings format {version!r}, and this release reads format "
            f"{FORMAT_VERSION}. Upgrade napari-speckle."
        )
    return record


def _number(text: str) -> float:
    """Some programs write every number with a point, even a count."""
    value = float(text)
    return int(value) if value.is_integer() else value


def _fields_of(kind: type, record: Any, what: str) -> dict[str, Any]:
    if not isinstance(record, Mapping):
        raise SpeckleError(f"The {what} must be an object in braces, not {record!r:.60}.")
    names = [field.name for field in fields(kind)]
    for name, value in record.items():
        if name not in names:
            close = get_close_matches(str(name).lower(), names, 1)
            advice = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(names)}."
            raise SpeckleError(f"The {what} have no entry {name!r}. {advice}")
        if isinstance(value, Mapping) and NOT_SAVED in value:
            raise SpeckleError(
                f"The {name} in these settings came from no file, so it cannot be stored with "
                "them. Save it, and give that file."
            )
    return {name: value for name, value in record.items() if value is not None}


def _plain(value: Any) -> Any:
    if isinstance(value, Settings | Optics | KnownCalibration):
        items = ((field.name, getattr(value, field.name)) for field in fields(value))
        return {name: _plain(item) for name, item in items if item is not None}
    if isinstance(value, Stack):
        if len(value.sources) == 1:
            return _plain(value.sources[0])
        value = np.asarray(value.data)
    if isinstance(value, np.ndarray):
        return {NOT_SAVED: hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()}
    if isinstance(value, Alignment):
        return {NOT_SAVED: hashlib.sha256(repr(value).encode()).hexdigest()}
    if isinstance(value, os.PathLike):
        return str(Path(value).absolute())
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value
