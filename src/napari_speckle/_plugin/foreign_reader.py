"""The reader of formats other than TIFF. NPY and PNG are left to napari, which opens them well."""

import os
from collections.abc import Callable
from pathlib import Path

from .._io.foreign.catalogue import NPY, PNG, format_of
from .._io.foreign.search import acquisitions
from .reader import LayerData, Paths, read_layers


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    """A missing library, like any fault of the file, is named on reading it."""
    kinds = {format_of(item) for item in _listed(path)}
    return read_acquisitions if kinds - {None, NPY, PNG} else None


def read_acquisitions(path: Paths) -> list[LayerData]:
    """A layer for each stack that the file holds, of which the first is shown."""
    paths = _listed(path)
    if len(paths) > 1:
        return read_layers(paths)
    first, *others = (layer for each in acquisitions(paths[0]) for layer in read_layers(each))
    return [first, *((data, options | {"visible": False}, kind) for data, options, kind in others)]


def _listed(path: Paths) -> list[Path]:
    return [Path(item) for item in ([path] if isinstance(path, str | os.PathLike) else path)]
