"""Containers of plain arrays: NPY, PNG, HDF5, MAT, Zarr and OME-Zarr."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from ..._base import CodedWarning, SpeckleError
from ..._base.limits import require_memory
from ..axes import distinct, probe_slices, speckle_changes_last
from ..metadata import Metadata, length_nm, parse_metadata
from ..names import LETTERS, families, parse_names
from .adapter import Contents, StoredArray, library, only, unlabelled

HDF5_LETTERS = LETTERS | {"y": "Y", "x": "X", "frame": "T", "frames": "T"}
MAT_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
MAT_NUMBERS = {"double", "single", *MAT_INTEGERS}
MAT_HDF5_VERSION = 2

METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")
LETTERS = {"time": "T", "channel": "C", **{name: name.upper() for name in "tczyx"}}


@contextmanager
def open_npy(path: Path) -> Iterator[Contents]:
    """NumPy's NPY, as a memory map."""
    try:
        values = np.lib.format.open_memmap(path, "r")  # which never unpickles
    except ValueError as error:
        if "Python objects" not in str(error):
            raise
        raise SpeckleError(
            f"'{path}' holds pickled objects, which could run any program and are never opened. "
            "Save the frames as one array of numbers."
        ) from None
    axes, shape = unlabelled(values.shape), values.shape
    array = StoredArray(axes, shape, values.dtype, lambda key: np.array(values[key]))
    is_in_order = values.flags.c_contiguous
    yield only(replace(array, chunks=None if is_in_order else shape, reads_regions=is_in_order))


@contextmanager
def open_png(path: Path) -> Iterator[Contents]:
    """One PNG picture, decoded whole."""
    values = imagecodecs.png_decode(path.read_bytes())
    if values.ndim == 3 and values.shape[-1] == 2:  # grey, and its opacity
        values = values[..., 0]
    yield only(StoredArray("YXS"[: values.ndim], values.shape, values.dtype, values.__getitem__))


@contextmanager
def open_hdf5(path: Path) -> Iterator[Contents]:
    """The datasets of an HDF5 file, or one stack if it has a numbered dataset for each frame."""
    with library("h5py", path).File(path, "r") as file:
        found = _image_datasets(file)
        contents = {name: (each.shape, partial(_hdf5_array, each)) for name, each in found.items()}
        if frames := _numbered_frames(found):
            contents = {"": ((len(frames), *frames[0].shape), partial(_sequence, frames))}
        yield contents


def _image_datasets(file: Any) -> dict[str, Any]:
    """The datasets that hold images of numbers. Links to other files are not followed."""
    found = {}

    def visit(name: str, node: Any) -> None:
        shape = getattr(node, "shape", None) or ()
        is_image = sum(size > 1 for size in shape) >= 2
        if is_image and (node.dtype.kind in "uifc" or node.dtype.names == ("real", "imag")):
            found[name] = node

    file.visititems(visit)
    return found


def _dataset_array(dataset: Any) -> StoredArray:
    is_paired = bool(dataset.dtype.names)  # as MATLAB keeps complex numbers

    def read(key: tuple) -> np.ndarray:
        values = dataset[key]
        return values["real"] + 1j * values["imag"] if is_paired else values

    dtype = np.result_type(dataset.dtype["real"], np.complex64) if is_paired else dataset.dtype
    axes, chunks = unlabelled(dataset.shape), dataset.chunks
    return StoredArray(axes, dataset.shape, dtype, read, chunks=chunks, reads_regions=not chunks)


def _hdf5_array(dataset: Any) -> StoredArray:
    array = _dataset_array(dataset)
    axes = _hdf5_axes(dataset) or array.axes
    # Fiji's and ilastik's (z, y, x) size of a voxel, which is all ones if it is not known.
    sizes_um = np.ravel(dataset.attrs.get("element_size_um", ())).tolist()
    sizes_um = [] if set(sizes_um) == {1} else [f"{size:.7g}" for size in sizes_um]
    if array.chunks is None and set(axes.removesuffix("S")[-2:]) != {"Y", "X"}:
        array = replace(array, chunks=array.shape, reads_regions=False)
    return replace(array, axes=axes, stated=parse_metadata(sizes_um, "um"))


def _hdf5_axes(dataset: Any) -> str | None:
    """From HDF5's own labels, an attribute such as "tyx", or ilastik's tags."""
    names = [dimension.label for dimension in dataset.dims]
    if isinstance(text := dataset.attrs.get("axes"), str | bytes):
        names = list(text if isinstance(text, str) else text.decode("latin-1"))
    elif "axistags" in dataset.attrs:
        names = [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
    axes = "".join(HDF5_LETTERS.get(name.lower(), "Q") for name in names).replace("+", "Q")
    return axes if len(axes) == dataset.ndim and axes.count("Y") == axes.count("X") == 1 else None


def _numbered_frames(found: dict[str, Any]) -> list[Any]:
    """The datasets of a file that has one for each frame."""
    if not found or any(each.ndim > 2 for each in found.values()):
        return []
    by_name = {Path(name.replace("/", "_") + ".h5"): each for name, each in found.items()}
    frames = [by_name[name.path] for name in families(parse_names([*by_name]))[0]]
    return frames if len(frames) > 1 and len({(f.shape, f.dtype) for f in frames}) == 1 else []


def _sequence(frames: list[Any]) -> StoredArray:
    def read(key: tuple) -> np.ndarray:
        return _dataset_array(frames[key[0]]).read(key[1:])

    first = _hdf5_array(frames[0])
    return StoredArray("IYX", (len(frames), *first.shape), first.dtype, read, first.stated)


@contextmanager
def open_mat(path: Path) -> Iterator[Contents]:
    """MATLAB's variables: from version 7.3 through h5py, and from earlier ones through SciPy."""
    from scipy import io

    if io.matlab.matfile_version(str(path))[0] != MAT_HDF5_VERSION:
        yield {
            name: (shape, partial(_mat_in_memory, path, name, shape, kind))
            for name, shape, kind in io.whosmat(str(path))
            if kind in MAT_NUMBERS and sum(size > 1 for size in shape) >= 2
        }
        return
    with library("h5py", path).File(path, "r") as file:
        yield {
            name: (dataset.shape, partial(_mat_on_disk, dataset))
            for name, dataset in _image_datasets(file).items()
            if not name.startswith("#")  # MATLAB's own bookkeeping
        }


def _mat_in_memory(path: Path, name: str, shape: tuple[int, ...], kind: str) -> StoredArray:
    from scipy import io

    require_memory(prod(shape) * np.dtype(kind).itemsize, f"Reading '{name}' from '{path.name}'")
    values = io.loadmat(str(path), variable_names=[name])[name]
    return _with_mat_axes(StoredArray("", values.shape, values.dtype, values.__getitem__))


def _mat_on_disk(dataset: Any) -> StoredArray:
    """HDF5 lists MATLAB's axes backwards."""
    stored = _dataset_array(dataset)
    shape, chunks = stored.shape[::-1], (stored.chunks or stored.shape)[::-1]
    flipped = StoredArray("", shape, stored.dtype, lambda key: stored.read(key[::-1]).T)
    array = _with_mat_axes(replace(flipped, chunks=chunks))
    is_plane_by_plane = stored.chunks is None and array.axes.startswith("YX")
    return replace(array, chunks=None) if is_plane_by_plane else array


def _with_mat_axes(array: StoredArray) -> StoredArray:
    """MATLAB's custom is (y, x, frame), but arrays that came from Python are (frame, y, x)."""
    shape = array.shape
    if len(shape) == 2:
        return replace(array, axes="YX")
    as_python, as_matlab = unlabelled(shape), "YX" + distinct("Q" * (len(shape) - 2))
    if len(shape) == 3:
        cube = np.asarray(array.read(probe_slices(shape)))
        for axes, frames_last in ((as_matlab, cube), (as_python, cube.T)):
            if speckle_changes_last(frames_last):
                return replace(array, axes=axes)
    # Frames are often square, and seldom narrower than every other axis is long.
    first, last = ((a == b, min(a, b)) for a, b in (shape[:2], shape[-2:]))
    axes, end = (as_matlab, "first") if first > last else (as_python, "last")
    text = (
        f"The file does not name the axes of its {' × '.join(map(str, shape))} array, and the "
        f"{end} two are taken as Y and X. If that is wrong, export the frames as TIFF."
    )
    return replace(array, axes=axes, warnings=(CodedWarning("axes-assumed", text),))


def zarr_metadata(folder: Path) -> Path | None:
    """The file that makes a folder a Zarr store, if it is one."""
    return next((folder / name for name in METADATA_FILES if (folder / name).is_file()), None)


@contextmanager
def open_zarr(path: Path) -> Iterator[Contents]:
    """Each image of a Zarr store, at the finest level of its pyramid."""
    zarr = library("zarr", path)
    root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    yield {
        name: (array.shape, partial(_array, array, pyramid, path))
        for name, array, pyramid in _images(root)
    }


def _images(node: Any) -> Iterator[tuple[str, Any, Mapping[str, Any]]]:
    """The finest level of each image, such as each field of a plate, and any other arrays."""
    if hasattr(node, "shape"):
        yield node.path, node, {}
    elif pyramids := node.attrs.get("ome", node.attrs).get("multiscales"):
        yield node.path, node[pyramids[0]["datasets"][0]["path"]], pyramids[0]
    else:
        for _, member in sorted(node.members()):
            yield from _images(member)


def _array(array: Any, pyramid: Mapping[str, Any], path: Path) -> StoredArray:
    described = array.metadata.to_dict()
    if "pickle" in str([described.get(key) for key in ("compressor", "filters", "codecs")]).lower():
        raise SpeckleError(
            f"'{path}' holds pickled data, which could run any program and are never opened. "
            "Save the frames as plain numbers."
        )
    # Before version 0.3 the axes were fixed, and in it they were bare names.
    listed = pyramid.get("axes") or described.get("dimension_names") or "tczyx" * bool(pyramid)
    named = [each if isinstance(each, dict) else {"name": each} for each in listed]
    axes = "".join(
        LETTERS.get(str(each["name"]).lower()) or LETTERS.get(each.get("type", ""), "Q")
        for each in named
    )
    stated = Metadata()
    if len(axes) != array.ndim or not {"Y", "X"} <= set(axes):
        axes = unlabelled(array.shape)
    elif pyramid:
        scale = np.ones(array.ndim)
        for level in (pyramid["datasets"][0], pyramid):
            for step in level.get("coordinateTransformations") or ():
                scale *= step.get("scale", 1)
        units = (each.get("unit") for each in named)
        sizes_nm = dict(zip(axes, map(length_nm, scale, units), strict=True))
        stated = parse_metadata(map(sizes_nm.get, "ZYX"), "nm")
    return StoredArray(
        axes, array.shape, array.dtype, array.__getitem__, stated, chunks=array.chunks
    )
