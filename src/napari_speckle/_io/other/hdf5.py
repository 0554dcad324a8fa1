"""HDF5, through h5py."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..metadata import Metadata, length_nm, pixel_pair
from ..names import LETTERS, families, parse_names
from .adapter import Contents, StoredArray, library, unlabelled

WORDS = LETTERS | {"y": "Y", "x": "X", "frame": "T", "frames": "T"}


@contextmanager
def open_hdf5(path: Path) -> Iterator[Contents]:
    with library("h5py", path).File(path, "r") as file:
        found = datasets(file)
        contents = {name: (each.shape, partial(_array, each)) for name, each in found.items()}
        if frames := _numbered_frames(found):
            contents = {"": ((len(frames), *frames[0].shape), partial(_sequence, frames))}
        yield contents


def datasets(file: Any) -> dict[str, Any]:
    """Those that hold images of numbers. Links to other files are not followed."""
    found = {}

    def visit(name: str, node: Any) -> None:
        shape = getattr(node, "shape", None) or ()
        is_image = sum(size > 1 for size in shape) >= 2
        if is_image and (node.dtype.kind in "uifc" or node.dtype.names == ("real", "imag")):
            found[name] = node

    file.visititems(visit)
    return found


def bare_array(dataset: Any) -> StoredArray:
    is_paired = bool(dataset.dtype.names)  # as MATLAB keeps complex numbers

    def read(key: tuple) -> np.ndarray:
        values = dataset[key]
        return values["real"] + 1j * values["imag"] if is_paired else values

    dtype = np.result_type(dataset.dtype["real"], np.complex64) if is_paired else dataset.dtype
    shape, chunks = dataset.shape, dataset.chunks
    return StoredArray(
        unlabelled(shape), shape, dtype, read, chunks=chunks, reads_regions=chunks is None
    )


def _array(dataset: Any) -> StoredArray:
    array = bare_array(dataset)
    axes = _axes(dataset) or array.axes
    # Fiji's and ilastik's (z, y, x) size of a voxel, which is all ones if it is not known.
    sizes_um = np.ravel(dataset.attrs.get("element_size_um", ())).tolist()
    sizes_um = [] if set(sizes_um) == {1} else sizes_um
    z_nm, y_nm, x_nm = (length_nm(f"{size:.7g}", "um") for size in [0, 0, 0, *sizes_um][-3:])
    stated = Metadata(pixel_yx_nm=pixel_pair(y_nm, x_nm), z_step_nm=z_nm)
    if array.chunks is None and set(axes.removesuffix("S")[-2:]) != {"Y", "X"}:
        array = replace(array, chunks=array.shape, reads_regions=False)
    return replace(array, axes=axes, stated=stated)


def _axes(dataset: Any) -> str | None:
    """From HDF5's own labels, an attribute such as "tyx", or ilastik's tags."""
    names = [dimension.label for dimension in dataset.dims]
    if isinstance(text := dataset.attrs.get("axes"), str | bytes):
        names = list(text if isinstance(text, str) else text.decode("latin-1"))
    elif "axistags" in dataset.attrs:
        names = [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
    axes = "".join(WORDS.get(name.lower(), "Q") for name in names).replace("+", "Q")
    return axes if len(axes) == dataset.ndim and axes.count("Y") == axes.count("X") == 1 else None


def _numbered_frames(found: dict[str, Any]) -> list[Any]:
    """The datasets of a file that has one for each frame."""
    if not found or any(each.ndim > 2 for each in found.values()):
        return []
    by_name = {Path(name.replace("/", "_") + ".h5"): each for name, each in found.items()}
    frames = [by_name[name.path] for name in families(parse_names([*by_name]))[0]]
    return frames if len(frames) > 1 and len({(f.shape, f.dtype) for f in frames}) == 1 else []


def _sequence(frames: list[Any]) -> StoredArray:
    return replace(
        _array(frames[0]),
        axes="IYX",
        shape=(len(frames), *frames[0].shape),
        read=lambda key: bare_array(frames[key[0]]).read(key[1:]),
        chunks=None,
        reads_regions=False,
    )
