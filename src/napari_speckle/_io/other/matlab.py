"""MATLAB's MAT: version 7.3 through h5py, and the earlier ones through SciPy."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.memory import require_memory
from ..axes import distinct
from ..frame_order import probe_slices, speckle_changes_last
from .adapter import Contents, StoredArray, library, unlabelled
from .hdf5 import bare_array, datasets

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
NUMBERS = {"double", "single", *INTEGERS}
HDF5_VERSION = 2


@contextmanager
def open_mat(path: Path) -> Iterator[Contents]:
    from scipy import io

    if io.matlab.matfile_version(str(path))[0] != HDF5_VERSION:
        yield {
            name: (shape, partial(_loaded, path, name, shape, kind))
            for name, shape, kind in io.whosmat(str(path))
            if kind in NUMBERS and sum(size > 1 for size in shape) >= 2
        }
        return
    with library("h5py", path).File(path, "r") as file:
        yield {
            name: (dataset.shape, partial(_on_disk, dataset))
            for name, dataset in datasets(file).items()
            if not name.startswith("#")  # MATLAB's own bookkeeping
        }


def _loaded(path: Path, name: str, shape: tuple[int, ...], kind: str) -> StoredArray:
    from scipy import io

    require_memory(prod(shape) * np.dtype(kind).itemsize, f"Reading '{name}' from '{path.name}'")
    values = io.loadmat(str(path), variable_names=[name])[name]
    return _labelled(StoredArray("", values.shape, values.dtype, values.__getitem__))


def _on_disk(dataset: Any) -> StoredArray:
    """HDF5 lists MATLAB's axes backwards."""
    stored = bare_array(dataset)
    array = _labelled(
        replace(
            stored,
            shape=stored.shape[::-1],
            read=lambda key: stored.read(key[::-1]).T,
            chunks=(stored.chunks or stored.shape)[::-1],
            reads_regions=False,
        )
    )
    is_plane_by_plane = stored.chunks is None and array.axes.startswith("YX")
    return replace(array, chunks=None) if is_plane_by_plane else array


def _labelled(array: StoredArray) -> StoredArray:
    """MATLAB's custom is (y, x, frame), but arrays that came from Python are (frame, y, x)."""
    shape, warnings = array.shape, []
    as_python, as_matlab = unlabelled(shape), "YX" + distinct("Q" * (len(shape) - 2))
    if len(shape) == 2:
        return replace(array, axes="YX")
    cube = np.asarray(array.read(probe_slices(shape))) if len(shape) == 3 else None
    if cube is not None and speckle_changes_last(cube):
        axes = as_matlab
    elif cube is not None and speckle_changes_last(cube.T):
        axes = as_python
    else:  # frames are often square, and seldom narrower than every other axis is long
        first, last = ((a == b, min(a, b)) for a, b in (shape[:2], shape[-2:]))
        axes = as_matlab if first > last else as_python
        sizes = " × ".join(map(str, shape))
        warnings.append(
            f"The file does not name the axes of its {sizes} array, and the "
            f"{'first' if axes == as_matlab else 'last'} two are taken as Y and X. If that is "
            "wrong, export the frames as TIFF."
        )
    return replace(array, axes=axes, warnings=tuple(warnings))
