"""One recording that the camera's software cut into several files."""

import re
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from ..._base.errors import SpeckleError
from ..layout import Layout
from ..scan import Files, UnreadableFile, open_tiff
from . import file_layout

# What follows the first file's name, and the number of the second file: PCO's, then Andor's.
ENDINGS = (("@{:04}", 1), ("_X{}", 2))
ENDING = re.compile(r"(@\d{4}|_X\d+)$")


def first_part(path: Path) -> Path:
    """Return the file with which a recording starts. Most files are their own."""
    stem = ENDING.sub("", path.stem)
    if stem and stem != path.stem and path in later_parts(first := path.with_stem(stem)):
        return first
    return path


def later_parts(first: Path) -> list[Path]:
    """Return the files that continue this one, with any single one that is missing among them."""
    for ending, start in ENDINGS:
        parts: list[Path] = []
        for number in count(start):
            parts.append(first.with_stem(first.stem + ending.format(number)))
            if len(parts) > 1 and not any(part.is_file() for part in parts[-2:]):
                break
        parts = parts[:-2]
        # "_X2" might also be a copy that was enlarged twice.
        if parts and first.is_file() and len({*map(_frame_kind, [first, *parts])} - {None}) == 1:
            return parts
    return []


def continued(layout: Layout, parts: list[Path], files: Files) -> Layout:
    """Append the frames of the later parts to those of the first."""
    if not parts:
        return layout
    axes, inner = layout.axes or "I", layout.table.shape[1:]
    tables = [layout.table.reshape(-1, *inner)]
    warnings, damage = list(layout.warnings), list(layout.damage)
    for path in parts:
        try:
            part = file_layout(path, files)
        except UnreadableFile:
            damage.append(f"'{path.name}' is missing or unreadable")
            continue
        if inner not in (part.table.shape, part.table.shape[1:]) or part.form != layout.form:
            raise SpeckleError(
                f"'{path}' is named as a part of a recording, but its axes differ from those of "
                "the first part. Rename it, or move it to another folder."
            )
        tables.append(part.table.reshape(-1, *inner))
        warnings += part.warnings
        damage += part.damage
    return replace(
        layout, table=np.concatenate(tables), axes=axes, warnings=warnings, damage=damage
    )


def _frame_kind(path: Path) -> tuple | None:
    try:
        with open_tiff(path) as tiff:
            return tiff.pages.first.shape, tiff.pages.first.dtype
    except UnreadableFile:
        return None
