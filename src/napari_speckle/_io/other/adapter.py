"""The interface to a format's library: the arrays in a file, and what the file says of them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..._base import CodedWarning, SpeckleError
from ..axes import distinct, is_colour
from ..metadata import Metadata


@dataclass(frozen=True)
class StoredArray:
    """An array of an open file. `read` takes a number or a slice for each axis.

    Only arrays that have `chunks` are given slices along axes other than those of the plane.
    """

    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple], Any]
    stated: Metadata = field(default_factory=Metadata)
    warnings: tuple[CodedWarning, ...] = ()
    chunks: tuple[int, ...] | None = None  # what is read together, however little is asked for
    present: np.ndarray | None = None  # whether each plane is in the file, if any may not be
    reads_regions: bool = False

    @property
    def plane(self) -> list[int]:
        """Where Y, X and any colours are among the axes."""
        letters = "YXS" if is_colour(self.axes) else "YX"
        return [self.axes.index(letter) for letter in letters]

    @property
    def leading(self) -> list[int]:
        """Where the other axes are."""
        return [axis for axis in range(len(self.axes)) if axis not in self.plane]

    def sizes(self, axes: list[int]) -> tuple[int, ...]:
        """The lengths of the axes at these places."""
        return tuple(self.shape[axis] for axis in axes)


# By name, each array's shape and a way to get it, since some formats must then load it.
Contents = Mapping[str, tuple[tuple[int, ...], Callable[[], StoredArray]]]


@dataclass(frozen=True)
class Format:
    """A file format. `open` gives a file's arrays, which can be read while it stays open."""

    name: str
    suffixes: tuple[str, ...]
    open: Callable[[Path], AbstractContextManager[Contents]]
    is_slow_to_open: bool = False
    # Its arrays are acquisitions in their own right, and not the variables of one analysis.
    is_from_microscope: bool = False


def only(array: StoredArray) -> Contents:
    """The contents of a file that holds one array."""
    return {"": (array.shape, lambda: array)}


def unlabelled(shape: tuple[int, ...]) -> str:
    """The axes of a bare array. No frame is 3 or 4 pixels wide, so those are colours."""
    plane = "YXS" if len(shape) > 2 and shape[-1] in (3, 4) else "YX"
    return distinct("Q" * (len(shape) - len(plane))) + plane


def library(name: str, path: Path) -> Any:
    """Import a package that is published under the name that it is imported by."""
    try:
        return import_module(name)
    except ImportError as error:
        raise SpeckleError(
            f"Opening '{path.name}' needs the package {name} ({error}). Install it with "
            f"'pip install {name}', or export the frames as OME-TIFF."
        ) from error


@contextmanager
def plain_errors(path: Path, kind: Format) -> Iterator[None]:
    """Turn whatever a format's library raises into a `SpeckleError` that names the file."""
    try:
        yield
    except (SpeckleError, MemoryError):
        raise
    except PermissionError as error:
        raise SpeckleError(f"Cannot read '{path}': {error.strerror or error}.") from error
    except Exception as error:  # each library has errors of its own
        raise SpeckleError(
            f"'{path}' cannot be read as {kind.name} ({str(error) or type(error).__name__}). It "
            "may be damaged or cut short: copy it again, or export the frames as OME-TIFF."
        ) from error
