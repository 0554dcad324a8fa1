"""OME-Zarr, and plain Zarr arrays, through zarr."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.errors import SpeckleError
from ..metadata import Metadata, length_nm, parse_metadata
from .adapter import Contents, StoredArray, library, unlabelled

METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")
LETTERS = {"time": "T", "channel": "C", **{name: name.upper() for name in "tczyx"}}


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
