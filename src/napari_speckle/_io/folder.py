"""A folder, or a selection of files, as one stack."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._base.errors import SpeckleError
from .axes import CHANNEL_AXES, MOST_CHANNELS, describe
from .header import read_record
from .layout import Layout, plain_layout, some
from .lazy import MISSING
from .metadata import SQUARE_TOLERANCE, Metadata, per_channel, with_z_positions
from .names import PART, Name, NameGrid, families, name_grid, parse_names
from .scan import Files, UnreadableFile, missing_planes
from .tiff import file_layout
from .tiff.ome import is_companion
from .tiff.parts import continued, first_part, later_parts

SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".stk", ".lsm")
NDTIFF_SUBFOLDER = "Full resolution"


def tiff_files(paths: Iterable[Path]) -> list[Path]:
    """Keep the TIFF files, without hidden ones (macOS's "._" twins) and MetaMorph's thumbnails."""
    found = [
        path
        for path in paths
        if path.suffix.lower() in SUFFIXES and not path.name.startswith(".") and not path.is_dir()
    ]
    return [path for path in found if "_thumb" not in path.name.lower()] or found


def folder_files(folder: Path) -> list[Path]:
    """List the TIFF files of a folder."""
    return tiff_files(entries_of(folder))


def entries_of(folder: Path) -> list[Path]:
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
        return _read(parse_names([first_part(paths[0])]), files, numbered=False)[0]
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
    starts = masters if len(masters) == 1 else list(dict.fromkeys(map(first_part, candidates)))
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
    left_out = [path.name for path in sorted(candidates) if path not in used]
    if not selected and numbered:
        require_one_series(paths[0], groups, used)
    if left_out:
        layout.warnings.append(f"{len(left_out)} other TIFF file(s) left out: {some(left_out)}.")
    if selected and (added := len(used - set(entries))):
        layout.warnings.append(f"The files belong to a set, which is read with {added} more.")
    return layout


def require_one_series(folder: Path, groups: list[list[Name]], used: set[Path]) -> None:
    """Refuse a folder whose second longest series of files is as long as the first."""
    first, *others = groups
    if others and len(others[0]) == len(first) and others[0][0].path not in used:
        raise SpeckleError(
            f"'{folder}' holds more than one series of files ('{first[0].path.name}', "
            f"'{others[0][0].path.name}'). Select the files of one, or give each its own folder."
        )


def _read(names: list[Name], files: Files, numbered: bool) -> tuple[Layout, set[Path]]:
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
        parts[name.path] = [] if is_set or layout.header else later_parts(name.path)
        if not layouts and (is_set or (len(names) == 1 and not parts[name.path])):
            return layout, {path for path, scan in files.scans.items() if scan.number in numbers}
        layouts[name.path] = continued(layout.squeezed(), parts[name.path], files)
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
    scans = [files.scans[path] for path in layouts]
    found = [int(layout.present.sum()) for layout in layouts.values()]
    promised = {layout.table.size for layout in layouts.values()}
    pages = [sum(entry.form.count for entry in scan.directories) for scan in scans]
    single = max(found) == 1 and all(scan.broken_at is None for scan in scans)
    # Bio-Formats leaves the chains of its pieces open, but then they add up to the whole.
    if pages != found or max(found) >= min(promised) or not (single or promised == {sum(found)}):
        return layouts
    note = "The files' headers describe the stack that they were cut from, and are ignored."
    return {
        path: replace(
            plain_layout(scan).squeezed(),
            stated=layout.stated,
            signed=layout.signed,
            warnings=[note],
            damage=[],
        )
        for scan, (path, layout) in zip(scans, layouts.items(), strict=True)
    }


def combine(names: list[Name], layouts: dict[Path, Layout]) -> Layout:
    """Lay files along the axes that their names give."""
    grid = name_grid(names)
    if "Z" in grid.axes:
        layouts = _as_planes(layouts, grid)
    first_path, first = next(iter(layouts.items()))
    if grid.axes == "I" and len(families(names)) == 1 and _are_cut_by_size([*layouts.values()]):
        note = (
            f"The {len(names)} files are read as one recording, since only the last is shorter. "
            "If they are separate stacks, open them one by one."
        )
        grid = replace(grid, axes=PART, warnings=[*grid.warnings, note])
    # Files continue one another if their names say so, or count along the files' own first axis.
    joined = next((axis for axis in (PART, first.axes[:1]) if axis and axis in grid.axes), "")
    if not first.axes or first.axes[0] in CHANNEL_AXES or joined == "I":
        joined = ""
    if joined:
        layouts = {path: _with_first_axis(layout, first) for path, layout in layouts.items()}
    for path, layout in layouts.items():
        _require_alike(first_path, first, path, layout, skip=1 if joined else 0)
    axes, warnings = grid.axes.replace(PART, "I"), list(grid.warnings)
    if not joined and "I" in axes and set(first.axes) & set("TIQ"):
        axes = axes.replace("I", "R")
        warnings.append(
            "Each file is a stack of its own, so the files are kept apart, along axis R. To join "
            "them as one recording, end their names in part1, part2 and so on."
        )
    placed = {
        place: layouts[name.path]
        for place, name in zip(grid.places, names, strict=True)
        if name.path in layouts
    }
    if joined:
        along = grid.axes.index(joined)
        table, axes = _join(grid, placed, along, first_path), axes[:along] + axes[along + 1 :]
    else:
        table = missing_planes([*grid.shape, *first.table.shape], first_path)
        for place, layout in placed.items():
            table[place] = layout.table
    stated, axes = _shared_metadata(grid, placed), axes + first.axes
    if "Z" in grid.axes:
        stated, uneven = with_z_positions(stated, _z_positions_nm(grid, names, layouts))
        warnings += uneven
        if "T" not in axes:  # single frames, counted within each plane
            axes = axes.replace("I", "T", 1)
    return Layout(
        table,
        axes,
        first.form,
        stated,
        warnings + [text for layout in layouts.values() for text in layout.warnings],
        [f"'{name.path.name}' is unreadable" for name in names if name.path not in layouts]
        + [fault for layout in layouts.values() for fault in layout.damage],
        signed=first.signed,
    )


def _as_planes(layouts: dict[Path, Layout], grid: NameGrid) -> dict[Path, Layout]:
    """Take each file as the frames of one plane, even if ImageJ called them slices or channels."""
    model = max(layouts.values(), key=lambda layout: layout.table.size)
    along = [axis for axis, own in enumerate(model.axes) if own not in CHANNEL_AXES]
    if model.axes == "C" and model.table.size > MOST_CHANNELS:
        along = [0]
    if len(along) != 1 or model.axes[along[0]] not in "TZIQC":
        return layouts
    axis, old = along[0], model.axes[along[0]]
    letter = "T" if "T" not in grid.axes else old if old in "TIQ" else "I"
    axes, shape = model.axes.replace(old, letter), model.table.shape
    planes = {}
    for path, layout in layouts.items():
        table = layout.table
        if layout.axes == model.axes.replace(old, ""):
            table = np.expand_dims(table, axis)
        if np.delete(shape, axis).tolist() != [n for a, n in enumerate(table.shape) if a != axis]:
            return layouts
        if not {PART, letter} & set(grid.axes):  # a plane that was stopped early lacks frames
            padded = missing_planes(shape, path)
            padded[tuple(map(slice, table.shape))] = table
            table = padded
        short = [f"'{path.name}' has fewer frames"] * (table.size > layout.table.size)
        stated = replace(layout.stated, z_step_nm=None) if old == "Z" else layout.stated
        planes[path] = replace(
            layout, table=table, axes=axes, stated=stated, damage=layout.damage + short
        )
    return planes


def _z_positions_nm(
    grid: NameGrid, names: list[Name], layouts: dict[Path, Layout]
) -> list[float | None]:
    """Return the position of each plane's first file, from its name or else its metadata."""
    along = grid.axes.index("Z")
    found: dict[int, float | None] = {}
    for place, name in zip(grid.places, names, strict=True):
        stated = layouts[name.path].stated if name.path in layouts else Metadata()
        named_nm = name.z_position_nm
        found.setdefault(place[along], stated.z_position_nm if named_nm is None else named_nm)
    return [found[plane] for plane in range(grid.shape[along])]


def _are_cut_by_size(layouts: list[Layout]) -> bool:
    """Say whether all files but a shorter last one are equally long, as a size limit makes them."""
    *full, last = (len(_with_first_axis(x, layouts[0]).table) if x.axes else 1 for x in layouts)
    is_sound = not any(layout.damage for layout in layouts)
    return is_sound and len(set(full)) == 1 and last < full[0]


def _with_first_axis(layout: Layout, like: Layout) -> Layout:
    """Give back its first axis to a last part that holds only one frame."""
    if layout.axes == like.axes[1:]:
        return replace(layout, table=layout.table[np.newaxis], axes=like.axes)
    return layout


def _join(
    grid: NameGrid, placed: dict[tuple[int, ...], Layout], along: int, path: Path
) -> np.ndarray:
    inner = next(iter(placed.values())).table.shape
    lengths = [0] * grid.shape[along]
    for place, layout in placed.items():
        lengths[place[along]] = max(lengths[place[along]], len(layout.table))
    starts = np.cumsum([0, *(length or inner[0] for length in lengths)]).tolist()
    outer = grid.shape[:along] + grid.shape[along + 1 :]
    table = missing_planes([*outer, starts[-1], *inner[1:]], path)
    for place, layout in placed.items():
        span = slice(starts[place[along]], starts[place[along]] + len(layout.table))
        table[place[:along] + place[along + 1 :]][span] = layout.table
    return table


def _require_alike(first_path: Path, first: Layout, path: Path, other: Layout, skip: int) -> None:
    def traits(layout: Layout) -> tuple:
        return layout.table.shape[skip:], layout.form.shape, layout.form.dtype, layout.signed

    def text(layout: Layout) -> str:
        axes = layout.axes + "YXS"[: len(layout.form.shape)]
        dtype = "int16" if layout.signed else layout.form.dtype
        return f"{describe(axes, layout.table.shape + layout.form.shape)} {dtype}"

    if traits(first) != traits(other):
        raise SpeckleError(
            f"The files differ in size or type: '{first_path}' is {text(first)}, and "
            f"'{path.name}' is {text(other)}. Select only the files of one stack."
        )


def _shared_metadata(grid: NameGrid, placed: dict[tuple[int, ...], Layout]) -> Metadata:
    """Return what the files agree on."""
    stated = [layout.stated for layout in placed.values()]
    pixels = sorted({each.pixel_yx_nm for each in stated if each.pixel_yx_nm})
    if pixels and not math.isclose(pixels[0][0], pixels[-1][0], rel_tol=SQUARE_TOLERANCE):
        raise SpeckleError(
            f"The files differ in pixel size ({pixels[0][0]:g} and {pixels[-1][0]:g} nm). "
            "Select only the files of one stack."
        )
    channels: dict[int, list[Metadata]] = {}
    for place, layout in sorted(placed.items()):
        channel = place[grid.axes.index("C")] if "C" in grid.axes else 0
        channels.setdefault(channel, []).append(layout.stated)

    def wavelengths_nm(name: str) -> tuple[float, ...]:
        found = [{getattr(each, name) for each in own} for own in channels.values()]
        agreed = [values.pop() if len(values) == 1 else () for values in found]
        return per_channel(value for values in agreed for value in values or (None,))

    return Metadata(
        pixel_yx_nm=pixels[0] if pixels else None,
        z_step_nm=stated[0].z_step_nm if len({each.z_step_nm for each in stated}) == 1 else None,
        na=stated[0].na if len({each.na for each in stated}) == 1 else None,
        emission_nm=wavelengths_nm("emission_nm"),
        excitation_nm=wavelengths_nm("excitation_nm"),
    )
