"""The interface to a format's reader: the arrays in a file, and what the file says of them."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._base import CodedWarning, SpeckleError
from ..axes import MOST_CHANNELS, distinct, is_colour
from ..metadata import Metadata
from ..names import LETTERS, PART
from ..scan import UnreadableFile

T = TypeVar("T")

AXIS_LETTERS = {name: letter for name, letter in LETTERS.items() if letter != PART} | {
    "y": "Y", "row": "Y", "height": "Y", "x": "X", "col": "X", "column": "X", "width": "X",
    "frame": "T", "depth": "Z",
}  # fmt: skip


class Presence(NamedTuple):
    """What a file really stores of an array."""

    planes: np.ndarray | bool = True  # whether each is whole, along the leading axes
    damage: tuple[str, ...] = ()  # faults that `planes` does not show
    warnings: tuple[CodedWarning, ...] = ()


@dataclass(frozen=True)
class StoredArray:
    """An array in a file. `read` takes a number or a forward slice for each axis.

    Along axes other than those of the plane, a slice stays within one of the `chunks`.
    """

    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple], Any]
    stated: Metadata = field(default_factory=Metadata)
    warnings: tuple[CodedWarning, ...] = ()
    chunks: tuple[int, ...] | None = None  # what is read together, however little is asked for
    # It is given the array itself, whose axes may have been named since.
    presence: Callable[["StoredArray"], Presence] = lambda _: Presence()
    reads_regions: bool = False
    blank: float = 0  # what a chunk that is not stored reads as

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


class Entry(NamedTuple):
    """An array's shape, and a way to get it, which may be costly."""

    shape: tuple[int, ...]
    load: Callable[[], StoredArray]
    is_listed: bool = True  # a piece of another entry is not, but can still be named
    # A cheaper way, where it is known to have the axes and the type of another.
    load_like: Callable[[StoredArray], StoredArray] | None = None

    def like(self, other: StoredArray) -> StoredArray:
        """The array, for its pixels alone, given another piece of the same stack."""
        return self.load_like(other) if self.load_like else self.load()


Contents = Mapping[str, Entry]


class Handles(ExitStack):
    """The open files and maps of a reader.

    Windows can neither replace nor delete an open file. So they are closed after each read, and
    opened again when they are needed, while all that is known of the file is kept.
    """

    def lazily(self, opener: Callable[[], AbstractContextManager[T]]) -> Callable[[], T]:
        """A function that returns what `opener` gives, and opens it if it is closed."""
        held: list[T] = []

        def get() -> T:
            if not held:
                held.append(self.enter_context(opener()))
                self.callback(held.clear)
            return held[0]

        return get


@dataclass(frozen=True)
class Format:
    """A file format. `open` gives a file's arrays by their names."""

    name: str
    suffixes: tuple[str, ...]
    open: Callable[[Path, Handles], Contents]
    # Its arrays are acquisitions in their own right, and not the variables of one analysis.
    is_from_microscope: bool = False


def entry_of(array: StoredArray) -> Entry:
    return Entry(array.shape, lambda: array)


def only(array: StoredArray) -> Contents:
    """The contents of a file that holds one array."""
    return {"": entry_of(array)}


def long_axes(shape: Iterable[int]) -> int:
    """How many axes are longer than 1: two in an image, and more in a stack."""
    return sum(size > 1 for size in shape)


def free_name(name: str, taken: Container[str]) -> str:
    """The name, with a number after it if it is taken."""
    found, number = name, 1
    while found in taken:
        found = f"{name} ({(number := number + 1)})"
    return found


def unlabelled(shape: tuple[int, ...]) -> str:
    """The axes of a bare array.

    No frame is only a few pixels wide. So a last axis of 3 or 4 holds colours, another short one
    holds channels, and one of length 1 is never Y or X.
    """
    long = [axis for axis, size in enumerate(shape) if size > 1]
    long = long if len(long) > 1 else list(range(len(shape)))
    plane = "YX"
    if len(long) > 2 and long[-1] == len(shape) - 1 and shape[-1] in (3, 4):
        plane = "YXS"
    elif len(long) > 2 and shape[long[-1]] <= MOST_CHANNELS < min(shape[n] for n in long[-3:-1]):
        plane = "YXC"
    letters = dict(zip(reversed(long), reversed(plane), strict=False))
    others = iter(distinct("Q" * (len(shape) - len(letters))))
    return "".join(letters.get(axis) or next(others) for axis in range(len(shape)))


def labelled(names: Iterable[object], ndim: int) -> str | None:
    """The axes that names such as "time", "y" and "x" stand for, if they include Y and X."""
    words = [str(name).strip().lower() for name in names]
    axes = "".join(AXIS_LETTERS.get(w) or AXIS_LETTERS.get(w.removesuffix("s"), "Q") for w in words)
    if words[-1:] == ["s"] and axes.endswith("YXR"):  # tifffile's letter for colour
        return None
    return axes if len(axes) == ndim and axes.count("Y") == axes.count("X") == 1 else None


def pickle_refusal(path: Path) -> SpeckleError:
    """The error for a file of Python objects."""
    return SpeckleError(
        f"'{path}' holds pickled objects, which could run any program and are never opened. "
        "Save the frames as one array of numbers."
    )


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
    except (PermissionError, BlockingIOError) as error:
        raise UnreadableFile(
            f"Cannot read '{path}': {error.strerror or error}. If another program has it open, "
            "close it there."
        ) from error
    except Exception as error:  # each library has errors of its own
        raise UnreadableFile(
            f"'{path}' cannot be read as {kind.name} ({str(error) or type(error).__name__}). It "
            "may be damaged or cut short: copy it again, or export the frames as OME-TIFF."
        ) from error
