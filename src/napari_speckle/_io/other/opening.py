"""Stacks in formats other than TIFF: telling the format, opening one lazily, and finding them."""

import os
import threading
import weakref
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._base import CodedWarning, SpeckleError
from ..combining import combine
from ..folder import entries_of, folder_files, require_one_series, tiff_files, warn_of_unused_files
from ..header import read_record
from ..layout import Layout, require_whole, some
from ..lazy import MISSING, FileStamp, LazyStack, PlaneForm, Wanted, as_slice
from ..names import families, parse_names
from ..scan import missing_planes
from .adapter import Contents, Format, StoredArray, plain_errors
from .arrays import open_hdf5, open_mat, open_npy, open_png, open_zarr, zarr_metadata
from .microscopes import open_czi, open_dv, open_lif, open_nd2

MOST_NAMED = 8
PNG = Format("PNG", (".png",), open_png)
NPY = Format("NPY", (".npy",), open_npy)
ZARR = Format("Zarr", (), open_zarr, is_slow_to_open=True, is_from_microscope=True)
FORMATS = (
    Format("ND2", (".nd2",), open_nd2, is_slow_to_open=True, is_from_microscope=True),
    Format("CZI", (".czi",), open_czi, is_slow_to_open=True, is_from_microscope=True),
    Format("LIF", (".lif",), open_lif, is_slow_to_open=True, is_from_microscope=True),
    Format("DV", (".dv", ".r3d"), open_dv, is_from_microscope=True),
    ZARR,
    Format("HDF5", (".h5", ".hdf5", ".hdf"), open_hdf5),
    Format("MAT", (".mat",), open_mat, is_slow_to_open=True),
    NPY,
    PNG,
)

# Planes that share their chunks are decoded together as a slab, and kept up to this size.
KEPT_BYTES = 2**27

# Fewer numbered pictures are figures: a run refuses them as frames.
FEWEST_FRAMES = 4
MOST_SAMPLED_FILES = 64


class Address(NamedTuple):
    """A file, and the name of an array in it if one was chosen."""

    file: Path
    kind: Format
    name: str | None = None


def format_of(path: Path) -> Format | None:
    """The format of a file by its suffix, or of a Zarr folder. None for TIFF and the unknown."""
    if path.is_dir():
        return ZARR if zarr_metadata(path) else None
    return next((kind for kind in FORMATS if path.suffix.lower() in kind.suffixes), None)


def address_of(path: Path) -> Address | None:
    """Split a path, which may go on inside a file, as `monday.lif/cell 3` does."""
    file = next((each for each in (path, *path.parents) if each.exists()), path)
    if (kind := format_of(file)) is None or (file != path and file.is_dir()):
        return None
    return Address(file, kind, None if file == path else path.relative_to(file).as_posix())


def stack_paths(file: Path, kind: Format) -> list[Path] | None:
    """A path for each array with at least three axes longer than 1. None if it is unreadable."""
    with suppress(SpeckleError), plain_errors(file, kind), kind.open(file) as contents:
        return [
            file / _as_path(name) if len(contents) > 1 else file
            for name, (shape, _) in contents.items()
            if sum(size > 1 for size in shape) >= 3
        ]
    return None


def choose(contents: Contents, address: Address) -> tuple[str, list[CodedWarning]]:
    """The array that was named, or else the largest, with a warning."""
    names = {_as_path(name): name for name in contents}
    if not names:
        raise SpeckleError(
            f"'{address.file}' holds no image. Save the frames in it as one array of numbers."
        )
    listed = some((f"'{name}'" for name in names), most=MOST_NAMED)
    if address.name is not None:
        if address.name not in names:
            choice = f"Choose from {listed}." if len(names) > 1 else "Name only the file."
            raise SpeckleError(f"'{address.file}' holds no image '{address.name}'. {choice}")
        return names[address.name], []
    largest = max(names, key=lambda name: prod(contents[names[name]][0]))
    other = next((name for name in names if name != largest), None)
    text = (
        f"'{address.file.name}' holds {len(names)} images ({listed}), and the largest, "
        f"'{largest}', is read. For another, add its name to the path, as in "
        f"'{address.file.name}/{other}'."
    )
    return names[largest], [CodedWarning("data-left-out", text)] if other else []


def _as_path(name: str) -> str:
    """A name as it is typed after the file's, which cannot lead out of the file."""
    parts = name.replace("\\", "/").replace(":", "_").split("/")
    return "/".join(part if part.strip(".") else "_" for part in parts)


def open_foreign(paths: list[Path], name: Path, partial: bool) -> tuple[Layout, LazyStack] | None:
    """The stack's layout and pixels, or None if the paths are for the TIFF reader.

    They are wherever there are TIFF frames. `name` and `partial` are as in `require_whole`.
    """
    given, unused = _addresses(paths)
    if not given:
        return None
    layouts: dict[Path, Layout] = {}
    chosen, sources = {}, []
    for number, address in enumerate(given):
        if number and address.kind is PNG:  # it would be decoded whole, so is checked when read
            layout, array_name = layouts[given[0].file], ""
            layout = replace(layout, table=layout.table.copy(), warnings=[])
            layout.table["file"] = number
        else:
            layout, array_name, reads_regions = _layout(address, number)
        layouts[address.file] = layout
        watched = zarr_metadata(address.file) if address.kind is ZARR else None
        chosen[FileStamp.of(watched or address.file)] = address._replace(name=array_name)
        sources += [address.file / address.name, address.file] if address.name else [address.file]
    if len(given) > 1:
        layout = combine(parse_names(list(layouts)), layouts)
    warn_of_unused_files(layout, unused, "file(s)")
    layout = require_whole(replace(layout, companions=sources), name, partial)
    return layout, _ForeignStack(chosen, layout, reads_regions)


def _addresses(paths: list[Path]) -> tuple[list[Address], set[Path]]:
    """The files of the stack in their natural order, and the others of their format."""
    if len(paths) == 1 and (address := address_of(paths[0])):
        return [address], set()
    is_folder = len(paths) == 1 and paths[0].is_dir()
    files = frame_files(entries_of(paths[0]) if is_folder else list(dict.fromkeys(paths)))
    if not files or not all(path.exists() for path in paths):
        return [], set()
    names = parse_names(files)
    if is_folder and len((groups := families(names))[0]) > 1:
        require_one_series(paths[0], groups, set())
        names = groups[0]
    used = [name.path for name in names]
    return list(filter(None, map(address_of, used))), set(files) - set(used)


def frame_files(entries: list[Path]) -> list[Path]:
    """The entries of the commonest other format, if the only TIFF files among them are results."""
    if not all(map(read_record, tiff_files(entries))):
        return []
    kinds = {path: format_of(path) for path in entries if not path.name.startswith(".")}
    commonest = Counter(filter(None, kinds.values())).most_common(1)
    files = [path for path, kind in kinds.items() if commonest and kind is commonest[0][0]]
    # A simulated stack has a record too, and a figure beside it does not take its place.
    return files if len(files) > 2 * len(tiff_files(entries)) else []


def _layout(address: Address, number: int) -> tuple[Layout, str, bool]:
    """The layout of file `number`, the name of its array, and whether regions can be read."""
    path = address.file
    with plain_errors(path, address.kind):
        if path.is_file() and not path.stat().st_size:
            raise SpeckleError(f"'{path}' is empty (0 bytes). Copy or save it again.")
        with address.kind.open(path) as contents:
            name, warnings = choose(contents, address)
            array = contents[name][1]()
    is_image = {"Y", "X"} <= set(array.axes) and len(array.axes) == len(array.shape)
    if not is_image or 0 in array.shape or array.dtype.kind not in "buifc":
        raise SpeckleError(
            f"'{path}' holds an array of shape {array.shape} and type {array.dtype}, which is not "
            "images. Save the frames as numbers, with axes (frame, y, x)."
        )
    table = missing_planes(array.sizes(array.leading), path)
    present = True if array.present is None else array.present.reshape(table.shape)
    table["file"], table["part"] = np.where(present, number, MISSING), 0
    table["offset"] = np.arange(table.size).reshape(table.shape)
    axes = "".join(array.axes[axis] for axis in array.leading)
    form = PlaneForm(array.sizes(array.plane), array.dtype.newbyteorder("="))
    layout = Layout(table, axes, form, array.stated, [*warnings, *array.warnings]).squeezed()
    if not set(layout.axes) & set("ZQ"):
        layout.stated = replace(layout.stated, z_step_nm=None)
    return layout, name, array.reads_regions


class _OpenFile:
    """The file that was read last. A copy in another process opens it again."""

    def __init__(self) -> None:
        self.lock = threading.RLock()  # few of the libraries can be shared by threads
        self._resources = ExitStack()
        self._open: tuple[Address, StoredArray] | None = None
        self.slabs: dict[tuple, np.ndarray] = {}
        weakref.finalize(self, self._resources.close)

    def __reduce__(self) -> tuple:
        return _OpenFile, ()

    def array(self, address: Address) -> StoredArray:
        if self._open is None or self._open[0] != address:
            self.close()
            contents = self._resources.enter_context(address.kind.open(address.file))
            self._open = address, contents[address.name or ""][1]()
        return self._open[1]

    def close(self) -> None:
        self._open, self.slabs = None, {}
        self._resources.close()

    def plane(self, array: StoredArray, number: int, region: tuple[slice, ...]) -> np.ndarray:
        index = [int(n) for n in np.unravel_index(number, array.sizes(array.leading))]
        depths = _slab_depths(array)
        if prod(depths) == 1:
            return _read_planes(array, index, region)
        starts = tuple(n - n % depth for n, depth in zip(index, depths, strict=True))
        if starts not in self.slabs:
            while sum(slab.nbytes for slab in self.slabs.values()) > KEPT_BYTES:
                del self.slabs[next(iter(self.slabs))]
            spans = [slice(n, n + depth) for n, depth in zip(starts, depths, strict=True)]
            self.slabs[starts] = _read_planes(array, spans, (slice(None),) * len(region))
        return self.slabs[starts][(*np.subtract(index, starts), *region)]


def _slab_depths(array: StoredArray) -> list[int]:
    """How many planes a slab spans along each leading axis: a chunk, halved until it fits."""
    chunks = array.chunks
    depths = [min(chunks[axis], array.shape[axis]) if chunks else 1 for axis in array.leading]
    plane_bytes = prod(array.sizes(array.plane)) * array.dtype.itemsize
    while prod(depths) > max(1, KEPT_BYTES // plane_bytes):
        depths[depths.index(max(depths))] = (max(depths) + 1) // 2
    return depths


def _read_planes(array: StoredArray, leading: Sequence[int | slice], region: tuple) -> np.ndarray:
    """With Y and X last, wherever the file has them."""
    picks = dict(zip([*array.leading, *array.plane], [*leading, *region], strict=True))
    values = np.asarray(array.read(tuple(picks[axis] for axis in sorted(picks))))
    kept = [axis for axis, pick in picks.items() if isinstance(pick, slice)]
    return values.transpose(np.argsort(np.argsort(kept)))


class _ForeignStack(LazyStack):
    """In its table, a plane's `offset` is its number in the file's array."""

    def __init__(self, addresses: dict[FileStamp, Address], layout: Layout, regions: bool) -> None:
        super().__init__(list(addresses), layout.table, layout.form)
        self._addresses, self._file, self.reads_regions = addresses, _OpenFile(), regions

    def _read(self, stamp: FileStamp, planes: Wanted, picks: list[range]) -> None:
        address = self._addresses[stamp]
        # The libraries do not all step backwards.
        region = tuple(as_slice(pick if pick.step > 0 else pick[::-1]) for pick in picks)
        flips = tuple(slice(None, None, 1 if pick.step > 0 else -1) for pick in picks)
        with stamp.opened(), self._file.lock, plain_errors(address.file, address.kind):
            try:
                array = self._file.array(address)
                self._require_alike(array, address)
                for number, _, out in planes:
                    out[...] = self._file.plane(array, number, region)[flips]
            finally:
                # An open file cannot be replaced on Windows, so only a costly one is held.
                if not address.kind.is_slow_to_open and not self._file.slabs:
                    self._file.close()

    def _require_alike(self, array: StoredArray, address: Address) -> None:
        found = array.sizes(array.plane), array.dtype.newbyteorder("=")
        if found != (self._form.shape, self.dtype):
            raise SpeckleError(
                f"The files differ in size or type: '{address.file}' is {found[0]} {found[1]}, and "
                f"the first is {self._form.shape} {self.dtype}. Select the files of one stack."
            )


def acquisitions(path: Path) -> list[Path]:
    """Each stack of a file that holds several, as Leica's do. Any other path is itself.

    So is an unreadable file, whose fault is reported when it is read.
    """
    kind = format_of(path)
    return (kind and kind.is_from_microscope and stack_paths(path, kind)) or [path]


def foreign_stacks(folder: Path, entries: list[Path]) -> list[Path]:
    """The stacks among a folder's entries, less those that were exported to TIFF beside them."""
    frames = frame_files(entries)
    if frames and len(family := families(parse_names(frames))[0]) >= FEWEST_FRAMES:
        first = family[0].path
        if format_of(first) is PNG or (format_of(first) is NPY and not stack_paths(first, NPY)):
            return [folder]
    exported = {path.stem.removesuffix(".ome") for path in tiff_files(entries)}
    stacks = []
    for path in entries:
        kind = format_of(path)
        is_skipped = path.name.startswith(".") or path.stem.removesuffix(".ome") in exported
        if kind is None or kind is PNG or is_skipped:
            continue
        if kind.is_from_microscope:
            stacks += acquisitions(path)
        # Files of MATLAB, NumPy and HDF5 are as often tables and notes.
        elif (found := stack_paths(path, kind)) or (found is None and not exported):
            stacks.append(path)
    return stacks


def is_store(folder: Path) -> bool:
    """Whether a folder is a Zarr store, which counts as one file."""
    return format_of(folder) is ZARR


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
