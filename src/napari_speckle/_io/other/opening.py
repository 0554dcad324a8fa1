"""Stacks in formats other than TIFF: telling the format, opening one lazily, and finding them."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from ..._base import CodedWarning, SpeckleError
from ..combining import combine
from ..folder import entries_of, folder_files, require_one_series, tiff_files, warn_of_unused_files
from ..header import read_record
from ..layout import Layout, require_whole, some
from ..lazy import MISSING, FileStamp, LazyStack, PlaneForm
from ..names import families, parse_names
from ..scan import UnreadableFile, missing_planes, open_tiff
from .adapter import Contents, Format, Handles, StoredArray, free_name, long_axes, plain_errors
from .arrays import open_npy, open_npz, open_png
from .czi import open_czi
from .hdf5_layouts import open_hdf5
from .lif import open_lif
from .matlab import open_mat
from .microscopes import open_mrc, open_nd2
from .stack import Address, ForeignStack, LastFile
from .zarr_stores import StoreStamp, open_zarr, zarr_metadata, zipped_root

MOST_NAMED = 8
PNG = Format("PNG", (".png",), open_png)
NPY = Format("NPY", (".npy",), open_npy)
ZARR = Format("Zarr", (".zarr.zip", ".ozx"), open_zarr, is_from_microscope=True)
FORMATS = (
    Format("ND2", (".nd2",), open_nd2, is_from_microscope=True),
    Format("CZI", (".czi",), open_czi, is_from_microscope=True),
    Format("LIF", (".lif",), open_lif, is_from_microscope=True),
    Format("DV", (".dv", ".r3d"), open_mrc, is_from_microscope=True),
    Format("MRC", (".mrc", ".mrcs"), open_mrc, is_from_microscope=True),
    Format("Imaris", (".ims",), open_hdf5, is_from_microscope=True),
    ZARR,
    Format("HDF5", (".h5", ".hdf5", ".hdf", ".nwb", ".nxs"), open_hdf5),
    Format("MAT", (".mat",), open_mat),
    NPY,
    Format("NPZ", (".npz",), open_npz),
    PNG,
)

# More than any camera has. These formats can declare any size without storing a pixel.
MOST_FRAME_PIXELS = 2**28
# Fewer numbered pictures are figures: a run refuses them as frames.
FEWEST_FRAMES = 4
MOST_SAMPLED_FILES = 64


def format_of(path: Path) -> Format | None:
    """The format of a file by its suffix, or of a Zarr store. None for TIFF and the unknown."""
    if path.is_dir():
        return ZARR if zarr_metadata(path) else None
    name = path.name.lower()
    kind = next((kind for kind in FORMATS if name.endswith(kind.suffixes)), None)
    return ZARR if not kind and name.endswith(".zip") and zipped_root(path) is not None else kind


def bare_name(path: Path) -> str:
    """The name of a file or a store without the suffixes of its format, such as ".ome.zarr"."""
    if path.is_dir() and not is_store(path):
        return path.name
    return re.sub(
        r"(?i)(\.ome|\.companion)?(\.zarr)?$", "", path.name if path.is_dir() else path.stem
    )


def address_of(path: Path) -> Address | None:
    """Split a path, which may go on inside a file, as `monday.lif/cell 3` does."""
    file = next((each for each in (path, *path.parents) if each.exists()), path)
    if (kind := format_of(file)) is None or (file != path and file.is_dir()):
        return None
    return Address(file, kind, None if file == path else path.relative_to(file).as_posix())


def stack_paths(file: Path, kind: Format) -> list[Path] | None:
    """A path for each array with at least three axes longer than 1. None if it is unreadable."""
    with suppress(SpeckleError), plain_errors(file, kind), Handles() as handles:
        contents = kind.open(file, handles)
        listed = {
            typed: name for typed, name in _typed(contents).items() if contents[name].is_listed
        }
        return [
            file / typed if len(listed) > 1 else file
            for typed, name in listed.items()
            if long_axes(contents[name].shape) >= 3
        ]
    return None


def choose(contents: Contents, address: Address) -> tuple[str, list[CodedWarning]]:
    """The array that was named, or else the largest stack, with a warning."""
    every = _typed(contents)
    names = {typed: name for typed, name in every.items() if contents[name].is_listed}
    if not names:
        raise UnreadableFile(
            f"'{address.file}' holds no image. Save the frames in it as one array of numbers."
        )
    listed = some((f"'{name}'" for name in names), most=MOST_NAMED)
    if address.name is not None:
        if address.name not in every:
            choice = f"Choose from {listed}." if len(names) > 1 else "Name only the file."
            raise SpeckleError(f"'{address.file}' holds no image '{address.name}'. {choice}")
        return every[address.name], []
    shapes = {typed: contents[name].shape for typed, name in names.items()}
    largest = max(names, key=lambda typed: (long_axes(shapes[typed]) > 2, prod(shapes[typed])))
    other = next((name for name in names if name != largest), None)
    text = (
        f"'{address.file.name}' holds {len(names)} images ({listed}), and the largest, "
        f"'{largest}', is read. For another, add its name to the path, as in "
        f"'{address.file.name}/{other}'."
    )
    return names[largest], [CodedWarning("data-left-out", text)] if other else []


def _typed(names: Iterable[str]) -> dict[str, str]:
    """Each name by how it is typed after the file's, which cannot lead out of the file."""
    found: dict[str, str] = {}
    for name in names:
        parts = name.replace("\\", "/").replace(":", "_").split("/")
        found[free_name("/".join(part if part.strip(".") else "_" for part in parts), found)] = name
    return found


def open_foreign(paths: list[Path], name: Path, partial: bool) -> tuple[Layout, LazyStack] | None:
    """The stack's layout and pixels, or None if the paths are for the TIFF reader.

    They are wherever there are TIFF frames. `name` and `partial` are as in `require_whole`.
    """
    given, unused = _addresses(paths)
    if not given:
        return None
    layouts: dict[Path, Layout] = {}
    chosen: dict[FileStamp, Address] = {}
    sources, errors, last = [], [], LastFile()
    for address in given:
        try:
            layouts[address.file], array_name = _layout(address, len(chosen), last)
        except UnreadableFile as error:
            errors.append(error)
            continue
        watched = zarr_metadata(address.file) if address.file.is_dir() else None
        stamp = StoreStamp.of_store(watched) if watched else FileStamp.of(address.file)
        chosen[stamp] = address._replace(name=array_name)
        sources += [address.file / address.name, address.file] if address.name else [address.file]
    if not layouts:
        raise errors[0]
    names = parse_names([address.file for address in given])
    if len(families(names)[0]) == 1:  # with no numbering to say otherwise, it is a stray
        unused |= {each.path for each in names} - set(layouts)
        names = [each for each in names if each.path in layouts]
    layout = combine(names, layouts) if len(names) > 1 else layouts[names[0].path]
    warn_of_unused_files(layout, unused, "file(s)")
    layout = require_whole(replace(layout, companions=sources), name, partial)
    return layout, ForeignStack(chosen, layout, last)


def _addresses(paths: list[Path]) -> tuple[list[Address], set[Path]]:
    """The files of the stack in their natural order, and the other images that are left out."""
    if len(paths) == 1 and (address := address_of(paths[0])):
        return [address], set()
    is_folder = len(paths) == 1 and paths[0].is_dir()
    entries = entries_of(paths[0]) if is_folder else list(dict.fromkeys(paths))
    files = frame_files(entries)
    if not files or not all(path.exists() for path in paths):
        return [], set()
    names = parse_names(files)
    groups = families(names)
    # "Select all" sweeps up a dark frame or an overview: a few files, each with a name of its own.
    few_strays = len(groups) - 1 == len(names) - len(groups[0]) < len(groups[0])
    if len(groups[0]) > 1 and (is_folder or few_strays):
        require_one_series(paths[0], groups, set())
        names = groups[0]
    used = [name.path for name in names]
    snapshots = [path for path in tiff_files(entries) if not read_record(path)]
    return list(filter(None, map(address_of, used))), {*files, *snapshots} - set(used)


def frame_files(entries: list[Path]) -> list[Path]:
    """The entries of the other format that most likely holds the frames.

    There are none if a TIFF among the entries may hold them, being no result and no snapshot.
    """
    by_kind: dict[Format, list[Path]] = {}
    for path in entries:
        if not path.name.startswith(".") and (kind := format_of(path)):
            by_kind.setdefault(kind, []).append(path)

    def rank(kind: Format) -> tuple:
        count = len(by_kind[kind])
        return count * (count >= FEWEST_FRAMES), kind.is_from_microscope, kind is not PNG, count

    files, tiffs = by_kind[max(by_kind, key=rank)] if by_kind else [], tiff_files(entries)
    # A simulated stack has a record too, and a figure beside it does not take its place.
    if len(files) <= 2 * len(tiffs):
        return []
    others = [path for path in tiffs if not read_record(path)]
    if others and (len(files) < FEWEST_FRAMES or not all(map(_is_snapshot, others))):
        return []
    is_series = others and len(families(parse_names(others))[0]) > 1
    return [] if is_series else files


def _is_snapshot(tiff_path: Path) -> bool:
    """Whether a TIFF file holds a single plane."""
    with suppress(SpeckleError), open_tiff(tiff_path) as tiff:
        is_one_page = not tiff.pages.is_multipage
        return is_one_page and long_axes(tiff.series[0].shape) <= 2 + tiff.series[0].axes.endswith(
            "S"
        )
    return False


def _layout(address: Address, number: int, last: LastFile) -> tuple[Layout, str]:
    """The layout of file `number`, and the name of its array, which `last` then keeps."""
    path = address.file
    with plain_errors(path, address.kind), last.handles as handles:
        if path.is_file() and not path.stat().st_size:
            raise UnreadableFile(f"'{path}' is empty (0 bytes). Copy or save it again.")
        contents = address.kind.open(path, handles)
        name, warnings = choose(contents, address)
        array = contents[name].load()
        _require_frames(array, path)
        table = missing_planes(array.sizes(array.leading), path)
        found = array.presence(array)
    present = np.reshape(found.planes, table.shape) if np.ndim(found.planes) else found.planes
    table["file"], table["part"] = np.where(present, number, MISSING), 0
    table["offset"] = np.arange(table.size).reshape(table.shape)
    axes = "".join(array.axes[axis] for axis in array.leading)
    form = PlaneForm(array.sizes(array.plane), array.dtype.newbyteorder("="))
    warnings += [*array.warnings, *found.warnings]
    layout = Layout(table, axes, form, array.stated, warnings, list(found.damage)).squeezed()
    if not set(layout.axes) & set("ZQ"):
        layout.stated = replace(layout.stated, z_step_nm=None)
    last.remember(address._replace(name=name), array)
    return layout, name


def _require_frames(array: StoredArray, path: Path) -> None:
    is_image = {"Y", "X"} <= set(array.axes) and len(array.axes) == len(array.shape)
    if not is_image or min(array.shape) < 1 or array.dtype.kind not in "buifc":
        raise UnreadableFile(
            f"'{path}' holds an array of shape {array.shape} and type {array.dtype}, which is not "
            "images. Save the frames as numbers, with axes (frame, y, x)."
        )
    if prod(sides := array.sizes(array.plane[:2])) > MOST_FRAME_PIXELS:
        raise SpeckleError(
            f"'{path}' declares frames of {sides[0]} × {sides[1]} pixels, and the limit is "
            f"{MOST_FRAME_PIXELS} pixels a frame. Save a smaller region, or each tile by itself."
        )


def acquisitions(path: Path) -> list[Path]:
    """Each stack of a file that holds several, as Leica's do. Any other path is itself.

    So is an unreadable file, whose fault is reported when it is read.
    """
    kind = format_of(path)
    return (kind and kind.is_from_microscope and stack_paths(path, kind)) or [path]


def foreign_stacks(folder: Path, entries: list[Path]) -> list[Path]:
    """The stacks among a folder's entries, less those that were exported to TIFF beside them.

    Numbered files of one frame each make the folder itself a stack.
    """
    kinds = {path: format_of(path) for path in entries if not path.name.startswith(".")}
    files = frame_files(entries)
    series = [name.path for name in families(parse_names(files))[0]] if files else []
    is_series = len(series) >= FEWEST_FRAMES and not any(
        kind is not PNG and stack_paths(path, kind) for path in series if (kind := kinds[path])
    )
    stacks = [folder] if is_series else []
    tiffs = tiff_files(entries)
    names = {bare_name(path).casefold() for path, kind in kinds.items() if kind}
    twins = (path for path in tiffs if bare_name(path).casefold() in names)
    exported = {bare_name(path).casefold() for path in twins if not _is_snapshot(path)}
    taken = set(series if is_series else ())
    for path, kind in kinds.items():
        if kind is None or kind is PNG or path in taken or bare_name(path).casefold() in exported:
            continue
        found = stack_paths(path, kind)
        if kind.is_from_microscope:
            # A dark frame or an overview beside the series is no stack that has failed.
            stacks += found or ([] if is_series and found is not None else [path])
        # Files of MATLAB, NumPy and HDF5 are as often tables and notes.
        elif found or (found is None and not tiffs):
            stacks.append(path)
    return stacks


def is_store(folder: Path) -> bool:
    """Whether a folder is a Zarr store, which counts as one file."""
    return folder.is_dir() and format_of(folder) is ZARR


def split_at_file(path: Path) -> tuple[Path, tuple[str, ...]]:
    """The file or the store that a stack is in, and the stack's names inside it."""
    path = file = path.absolute()
    while file != file.parent and (is_store(file.parent) or any(map(Path.is_file, file.parents))):
        file = file.parent
    return file, path.relative_to(file).parts


def identifying_files(folder: Path) -> list[Path]:
    """The files whose contents tell the stack in a folder from any other."""
    if not is_store(folder):
        return sorted(frame_files(list(folder.iterdir())) or folder_files(folder))
    found = sorted(Path(inner, name) for inner, _, names in os.walk(folder) for name in names)
    found = [path for path in found if path.name != ".DS_Store"]
    return found[:: 1 + len(found) // MOST_SAMPLED_FILES]
