"""The files that a result depends on: how they are recorded, and how they are found again."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from ..._base import SpeckleError, notify
from ..._base.file_system import changed_ns
from ..._base.user_cache import cache_folder, read_private, write_private
from ..._io import Stack
from ..._io.atomic import PathLike
from ..._io.header import file_name
from ..._io.other.opening import identifying_files
from .settings import REFERENCES, Settings

# Noise makes any part of a recording unique, so a fingerprint need read only this much of it.
SAMPLES, SAMPLE_BYTES = 16, 2**13
# A run asks several times, and a stack may be a folder of thousands of files on a slow share.
MOST_REMEMBERED_FILES = 2**15


def reference_files(settings: Settings) -> list[Path]:
    """The files of the images that the settings name, such as the PSF's."""
    return [path for _, path in _references(settings)]


def input_files(stack: Stack, settings: Settings) -> list[dict[str, Any]]:
    """Each file that a result depends on, with enough to tell whether it has changed since."""
    entries = []
    for setting, path in (*((None, path) for path in stack.sources), *_references(settings)):
        with suppress(OSError):  # a layer outlives its file
            status = path.stat()
            entry = {
                "path": str(path.absolute()),
                "bytes": status.st_size,
                "modified_ns": status.st_mtime_ns,
                "fingerprint": fingerprint(path),
            }
            entries.append(entry | ({"setting": setting} if setting else {}))
    return entries


def fingerprint(path: Path) -> str:
    """A checksum of a file's length and of evenly spaced samples, or of all of a small file."""
    if path.is_dir():
        each = "".join(fingerprint(file) for file in identifying_files(path))
        return hashlib.sha256(each.encode()).hexdigest()[:16]
    status = path.stat()
    return _sampled(path.absolute(), status.st_size, (status.st_mtime_ns, changed_ns(path)))


@lru_cache(MOST_REMEMBERED_FILES)
def _sampled(path: Path, size: int, _times_ns: tuple[int, int]) -> str:
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb", buffering=0) as file:
        for number in range(SAMPLES):
            file.seek(max(size - SAMPLE_BYTES, 0) * number // (SAMPLES - 1))
            digest.update(file.read(SAMPLE_BYTES))
    return digest.hexdigest()[:16]


def remember_references(inputs: Iterable[Mapping[str, Any]]) -> None:
    """Note on this computer where the settings' images are, which a saved result does not say."""
    for entry in inputs:
        if "setting" in entry:
            with suppress(OSError):
                write_private(_note(entry["fingerprint"]), os.fsencode(entry["path"]))


def located_settings(record: Mapping[str, Any], near: Iterable[PathLike]) -> dict[str, Any]:
    """The settings in a result's record, with the whole path of each reference.

    `near` are the result's file and any stacks. What is not found is named in a notice.
    """
    settings, inputs = dict(record["settings"]), (record.get("report") or {}).get("inputs", ())
    folders = [Path(path).absolute().parent for path in near] or [Path.cwd()]
    for setting in REFERENCES:
        if not isinstance(stated := settings.get(setting), str):
            continue
        wanted = next((e.get("fingerprint") for e in inputs if e.get("setting") == setting), None)
        name, other = file_name(stated), None
        for path in _places(stated, wanted, folders):
            with suppress(OSError, SpeckleError):
                if wanted in (fingerprint(path), None):
                    break
                other = other or path
        else:
            path = other or folders[0] / (stated if Path(stated).is_absolute() else name)
            fault = f"'{other}' is a different file" if other else "it is not here"
            notify(
                f"The {setting} of these settings was '{name}', and {fault}. "
                "Put the original beside the result or the stack, or choose a file again."
            )
        settings[setting] = str(path)
    return settings


def _places(stated: str, wanted: str | None, folders: list[Path]) -> Iterator[Path]:
    name = file_name(stated)
    if Path(stated).is_absolute():  # in a result that is not saved yet, or an early one
        yield Path(stated)
    yield from (folder / name for folder in folders)
    if wanted is None:
        return  # further afield, the name alone is too little to go by
    with suppress(OSError):
        yield Path(os.fsdecode(read_private(_note(wanted))))
    for folder in (*folders, *(folder.parent for folder in folders)):
        with suppress(OSError):
            yield from (inner / name for inner in (folder, *sorted(folder.iterdir())))


def _note(wanted: str) -> Path:
    # Hashed again, since a fingerprint in somebody else's result may be any text.
    return cache_folder("references") / hashlib.sha256(ascii(wanted).encode()).hexdigest()[:16]


def _references(settings: Settings) -> Iterator[tuple[str, Path]]:
    for name in REFERENCES:
        if isinstance(reference := getattr(settings, name), Stack | Path):
            paths = reference.sources if isinstance(reference, Stack) else [reference]
            yield from ((name, Path(path)) for path in paths)
