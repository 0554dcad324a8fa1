"""Combining the layouts of several files into one, along the axes that their names give."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._base import CodedWarning, SpeckleError
from .axes import CHANNEL_AXES, MOST_CHANNELS, describe
from .layout import Layout
from .metadata import SQUARE_TOLERANCE, Metadata, agreed_metadata, channel_names, per_channel
from .names import PART, Name, NameGrid, families, name_grid
from .scan import missing_planes

# The layout of each readable file, by its place along the axes of a `NameGrid`.
Placed = dict[tuple[int, ...], Layout]


def combine(names: list[Name], layouts: dict[Path, Layout]) -> Layout:
    """Lay files along the axes that their names give. One that has no layout is unreadable."""
    grid = name_grid(names)
    if "Z" in grid.axes:
        layouts = _as_planes(layouts, grid)
    first_path, first = next(iter(layouts.items()))
    if grid.axes == "I" and len(families(names)) == 1 and _are_cut_by_size([*layouts.values()]):
        warning = CodedWarning(
            "axes-assumed",
            f"The {len(names)} files are read as one recording, since only the last is shorter. "
            "If they are separate stacks, open them one by one.",
        )
        grid = replace(grid, axes=PART, warnings=[*grid.warnings, warning])
    # Files continue one another if their names say so, or count along the files' own first axis.
    joined = next((axis for axis in (PART, first.axes[:1]) if axis and axis in grid.axes), "")
    if not first.axes or first.axes[0] in CHANNEL_AXES or joined == "I":
        joined = ""
    if joined:
        layouts = {path: _with_first_axis(layout, first) for path, layout in layouts.items()}
    for path, layout in layouts.items():
        _require_alike(first_path, first, path, layout, skip=1 if joined else 0)
    axes = grid.axes.replace(PART, "I")
    are_apart = not joined and "I" in axes and set(first.axes) & set("TIQ")
    files = zip(grid.places, names, strict=True)
    placed = {place: layouts[name.path] for place, name in files if name.path in layouts}
    if joined:
        along = grid.axes.index(joined)
        table, axes = _join(grid, placed, along, first_path), axes[:along] + axes[along + 1 :]
    else:
        table = missing_planes([*grid.shape, *first.table.shape], first_path)
        for place, layout in placed.items():
            table[place] = layout.table
    axes = (axes.replace("I", "R") if are_apart else axes) + first.axes
    if "Z" in grid.axes and "T" not in axes:  # single frames, counted within each plane
        axes = axes.replace("I", "T", 1)
    whole = Layout(table, axes, first.form, _shared_metadata(grid, placed), list(grid.warnings))
    if "T" in grid.axes and joined != "T":  # a file's own step is not that from file to file
        whole.stated = replace(whole.stated, time_step_s=None)
    if are_apart:
        whole.warn(
            "axes-assumed",
            "Each file is a stack of its own, so the files are kept apart, along axis R. To join "
            "them as one recording, end their names in part1, part2 and so on.",
        )
    if "Z" in grid.axes:
        whole.fit_z_step(_z_positions_nm(grid, names, placed))
    whole.damage += [f"'{x.path.name}' is unreadable" for x in names if x.path not in layouts]
    for layout in layouts.values():
        whole.warnings += layout.warnings
        whole.damage += layout.damage
    return whole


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
        is_short = table.size > layout.table.size
        damage = layout.damage + [f"'{path.name}' has fewer frames"] * is_short
        stated = replace(layout.stated, z_step_nm=None) if old == "Z" else layout.stated
        planes[path] = replace(layout, table=table, axes=axes, stated=stated, damage=damage)
    return planes


def _z_positions_nm(grid: NameGrid, names: list[Name], placed: Placed) -> list[float | None]:
    """Return the position of each plane's first file, from its name or else its metadata."""
    along = grid.axes.index("Z")
    found: dict[int, float | None] = {}
    for place, name in zip(grid.places, names, strict=True):
        stated = placed[place].stated if place in placed else Metadata()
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


def _join(grid: NameGrid, placed: Placed, along: int, path: Path) -> np.ndarray:
    """The table of files whose first axis continues along axis `along` of the grid."""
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
        return layout.table.shape[skip:], replace(layout.form, parts=())

    def text(layout: Layout) -> str:
        axes = layout.axes + "YXS"[: len(layout.form.shape)]
        dtype = "int16" if layout.form.signed else layout.form.dtype
        return f"{describe(axes, layout.table.shape + layout.form.shape)} {dtype}"

    if traits(first) != traits(other):
        raise SpeckleError(
            f"The files differ in size or type: '{first_path}' is {text(first)}, and "
            f"'{path.name}' is {text(other)}. Select only the files of one stack."
        )


def _shared_metadata(grid: NameGrid, placed: Placed) -> Metadata:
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
    by_channel = [agreed_metadata(own) for own in channels.values()]
    return replace(
        agreed_metadata(stated),
        pixel_yx_nm=pixels[0] if pixels else None,
        emission_nm=per_channel(x for own in by_channel for x in own.emission_nm or [None]),
        excitation_nm=per_channel(x for own in by_channel for x in own.excitation_nm or [None]),
        channel_names=channel_names(x for own in by_channel for x in own.channel_names or [None]),
    )
