"""NPY and PNG, which hold numbers and nothing about the microscope."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import imagecodecs
import numpy as np

from ..._base.errors import SpeckleError
from .adapter import Contents, StoredArray, only, unlabelled


@contextmanager
def open_npy(path: Path) -> Iterator[Contents]:
    try:
        values = np.lib.format.open_memmap(path, "r")  # which never unpickles
    except ValueError as error:
        if "Python objects" not in str(error):
            raise
        raise SpeckleError(
            f"'{path}' holds pickled objects, which could run any program and are never opened. "
            "Save the frames as one array of numbers."
        ) from None
    is_in_order = values.flags.c_contiguous
    array = StoredArray(
        unlabelled(values.shape),
        values.shape,
        values.dtype,
        lambda key: np.array(values[key]),
        chunks=None if is_in_order else values.shape,
        reads_regions=is_in_order,
    )
    yield only(array)


@contextmanager
def open_png(path: Path) -> Iterator[Contents]:
    values = imagecodecs.png_decode(path.read_bytes())
    if values.ndim == 3 and values.shape[-1] == 2:  # grey, and its opacity
        values = values[..., 0]
    yield only(StoredArray("YXS"[: values.ndim], values.shape, values.dtype, values.__getitem__))
