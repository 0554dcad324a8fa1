"""Choosing the TIFF files of a folder or a selection that make one stack, and reading them."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from .._base import CodedWarning, SpeckleError
from .combining import combine
from .header import read_record
from .layout import Layout, plain_layout, some
from .lazy import MISSING
from .names import Name, families, parse_names
from .scan import Files, UnreadableFile, open_tiff
from .tiff import file_layout
from .tiff.ome import is_companion

SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".stk", ".lsm")
NDTIFF_SUBFOLDER = "Full resolution"
# Camera software cuts a long recording into parts. These are what follows the first file's name,
# and the number of the second file: PCO's, then Andor's.
PART_ENDINGS = (("@{:04}", 1), ("_X{}", 2))
PART_ENDING = re.compile(r"(@\d{4}|_X\d+)$")


def tiff_files(paths: Iterable[Path]) -> list[Path]:
    """Keep the TIFF files, without hidden ones (macOS's "._" twins) and MetaMorph's thumbnails."""
    named = (path for path in paths if path.suffix.lower() in SUFFIXES)
    found = [path for path in named if not path.name.startswith(".") and not path.is_dir()]
    return [path for path in found if "_thumb" not in path.name.lower()] or found


def folder_files(folder: Path) -> list[Path]:
    """List the TIFF files of a folder."""
    return tiff_files(entries_of(folder))


def entries_of(folder: Path) -> list[Path]:
    """List a folder, or the subfolder in which an NDTiff data set keeps its frames."""
    if (folder / NDTIFF_SUBFOLDER).is_dir():
        folder = folder / NDTIFF_SUBFOLDER
    try:
        return list(folder.iterdir())
    except OSError as error:
        raise SpeckleError(f"Cannot read '{folder}': {error.strerror}.") from error


def files_layout(paths: list[Path], files: Files) -> Layout:
    """Return the stack that a file, a folder or a selection holds."""
    for path in paths:
        if not path.exists():
            raise SpeckleError(f"There is no file or folder '{path}'. Check the path.")
        if len(paths) > 1 and path.is_dir() and folder_files(path):
            raise SpeckleError(f"'{path}' is a folder. Open one folder at a time, or only files.")
    selected = len(paths) > 1
    if not selected and not paths[0].is_dir():
        return _read(parse_names([_first_part(paths[0])]), files, numbered=False)[0]
    entries = list(dict.fromkeys(paths)) if selected else entries_of(paths[0])
    candidates = tiff_files(entries)
    if not candidates:
        where = "the selection" if selected else f"'{paths[0]}' (subfolders are not searched)"
        raise SpeckleError(
            f"There is no TIFF file in {where}, nor any other kind that can be read. "
            "Choose the frames or their folder."
        )
    # A companion file is the master of its set, and knows more than the files' names do.
    masters = [path for path in entries if is_companion(path) and not path.name.startswith(".")]
    starts = masters if len(masters) == 1 else list(dict.fromkeys(map(_first_part, candidates)))
    names = parse_names(starts)
    groups = families(names)
    numbered = len(groups[0]) > 1
    # "Select all" sweeps up a dark frame or an overview: a few files, each with a name of its own.
    few_strays = len(groups) - 1 == len(names) - len(groups[0]) < len(groups[0])
    if numbered and (few_strays or not selected):
        names = groups[0]
    elif not selected:  # results are often saved beside the frames
        names = [name for name in names if not read_record(name.path)] or names
    layout, used = _read(names, files, numbered)
    if not selected and numbered:
        require_one_series(paths[0], groups, used)
    warn_of_unused_files(layout, set(candidates) - used, "TIFF file(s)")
    if selected and (added := len(used - set(entries))):
        layout.warn("axes-assumed", f"The files belong to a set, which is read with {added} more.")
    return layout


def warn_of_unused_files(layout: Layout, unused: set[Path], noun: str) -> None:
    """Name the files of a folder or a selection that are not part of its stack, if any."""
    if names := [path.name for path in sorted(unused)]:
        layout.warn("data-left-out", f"{len(names)} other {noun} left out: {some(names)}.")


def require_one_series(folder: Path, groups: list[list[Name]], used: set[Path]) -> None:
    """Refuse a folder whose second longest series of files is as long as the first."""
    first, *others = groups
    if others and len(others[0]) == len(first) and others[0][0].path not in used:
        raise SpeckleError(
            f"'{folder}' holds more than one series of files ('{first[0].path.name}', "
            f"'{others[0][0].path.name}'). Select the files of one, or give each its own folder."
        )


def _read(names: list[Name], files: Files, numbered: bool) -> tuple[Layout, set[Path]]:
    """The named files as one stack, and all the files that it takes in."""
    layouts: dict[Path, Layout] = {}
    errors, parts = [], {}
    for name in names:
        try:
            layout = file_layout(name.path, files)
        except UnreadableFile as error:
            errors.append(error)
            continue
        numbers = set(np.unique(layout.table["file"]).tolist())
        is_set = len(numbers - {MISSING}) > 1  # the file's own metadata name the rest
        parts[name.path] = [] if is_set or layout.header else _later_parts(name.path)
        if not layouts and (is_set or (len(names) == 1 and not parts[name.path])):
            return layout, {path for path, scan in files.items() if scan.number in numbers}
        layouts[name.path] = _continued(layout.squeezed(), parts[name.path], files)
    if not layouts:
        raise errors[0]
    if not numbered:  # with no numbering to say otherwise, an unreadable file is a stray
        names = [name for name in names if name.path in layouts]
    used = {path for name in names for path in (name.path, *parts.get(name.path, ()))}
    if len(names) == 1:
        return layouts[names[0].path], used
    return combine(names, _without_stale_headers(layouts, files)), used


def _without_stale_headers(layouts: dict[Path, Layout], files: Files) -> dict[Path, Layout]:
    """Ignore a header that describes the whole stack and was copied to each of its pieces."""
    scans = [files[path] for path in layouts]
    found = [int(layout.present.sum()) for layout in layouts.values()]
    promised = {layout.table.size for layout in layouts.values()}
    pages = [sum(entry.form.count for entry in scan.directories) for scan in scans]
    single = max(found) == 1 and all(scan.broken_at is None for scan in scans)
    # Bio-Formats leaves the chains of its pieces open, but then they add up to the whole.
    if pages != found or max(found) >= min(promised) or not (single or promised == {sum(found)}):
        return layouts
    text = "The files' headers describe the stack that they were cut from, and are ignored."
    warnings, mended = [CodedWarning("doubtful-metadata", text)], {}
    for path, layout in layouts.items():
        plain = plain_layout(files[path]).squeezed()
        form = replace(plain.form, signed=layout.form.signed)
        mended[path] = Layout(plain.table, plain.axes, form, layout.stated, warnings)
    return mended


def _first_part(path: Path) -> Path:
    """Return the file with which a recording starts. Most files are their own."""
    stem = PART_ENDING.sub("", path.stem)
    first = path.with_stem(stem or path.stem)
    return first if first != path and path in _later_parts(first) else path


def _later_parts(first: Path) -> list[Path]:
    """Return the files that continue this one, with any single one that is missing among them."""
    for ending, start in PART_ENDINGS:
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


def _continued(layout: Layout, parts: list[Path], files: Files) -> Layout:
    """Append the frames of the later parts to those of the first."""
    if not parts:
        return layout
    axes, inner = layout.axes or "I", layout.table.shape[1:]
    tables = [layout.table.reshape(-1, *inner)]
    for path in parts:
        try:
            part = file_layout(path, files)
        except UnreadableFile:
            layout.damage.append(f"'{path.name}' is missing or unreadable")
            continue
        if inner not in (part.table.shape, part.table.shape[1:]) or part.form != layout.form:
            raise SpeckleError(
                f"'{path}' is named as a part of a recording, but its axes differ from those of "
                "the first part. Rename it, or move it to another folder."
            )
        tables.append(part.table.reshape(-1, *inner))
        layout.warnings += part.warnings
        layout.damage += part.damage
    return replace(layout, table=np.concatenate(tables), axes=axes)


def _frame_kind(path: Path) -> tuple | None:
    try:
        with open_tiff(path) as tiff:
            return tiff.pages.first.shape, tiff.pages.first.dtype
    except UnreadableFile:
        return None
