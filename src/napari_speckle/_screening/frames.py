"""A stack of frames, possibly lazy and larger than memory, and the checks on it."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, Protocol

import numpy as np

from .._base import SpeckleError, check_count

SMALLEST_SIDE_PX = 8
CHUNK_PIXELS = 2**21

PerPixel = float | np.ndarray


class Frames(Protocol):
    """An array with axes (frame, y, x) or (frame, z, y, x), read only through slices."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, key: Any, /) -> Any: ...


def check_frames(frames: Frames) -> None:
    """Refuse what is not a stack of differing frames. A usable stack is barely read."""
    shape = tuple(frames.shape)
    if np.dtype(frames.dtype).kind not in "uifc":
        raise SpeckleError(
            f"The frames hold values of type {frames.dtype}, not intensities. "
            "Use the camera's raw frames."
        )
    if len(shape) >= 3 and shape[-1] in (3, 4):
        raise SpeckleError(
            f"This looks like a colour image: its shape {shape} ends in {shape[-1]} channels. "
            "Use the camera's raw greyscale frames, one for each speckle pattern."
        )
    if len(shape) == 2 or (len(shape) in (3, 4) and shape[0] == 1):
        raise SpeckleError(
            f"There is only one frame (shape {shape}). Record a stack of frames, "
            "100 or more, each under a different speckle pattern."
        )
    if len(shape) not in (3, 4) or 0 in shape:
        raise SpeckleError(
            f"The stack has shape {shape}, but its axes must be (frame, y, x) or "
            "(frame, z, y, x), none of them empty. Select one channel and one position."
        )
    if min(shape[-2:]) < SMALLEST_SIDE_PX:
        raise SpeckleError(
            f"Frames of {shape[-2]} × {shape[-1]} pixels are too small. Use a field of at least "
            f"{SMALLEST_SIDE_PX} × {SMALLEST_SIDE_PX} pixels, with the frames on the first axis."
        )
    first = np.asarray(frames[0:1])
    others = (np.asarray(frames[index : index + 1]) for index in range(1, shape[0]))
    if all(np.array_equal(first, other, equal_nan=True) for other in others):
        finite_chunk(frames, slice(0, 1))
        raise SpeckleError(
            f"All {shape[0]} frames are identical, so they hold no speckle. "
            "Use the raw frames, and move the diffuser between them."
        )


def finite_chunk(frames: Frames, frame_slice: slice, region: tuple[slice, ...] = ()) -> np.ndarray:
    """Read some frames into a new float32 or complex64 array, refusing NaN and infinity.

    Parameters
    ----------
    frames
        The stack.
    frame_slice
        The frames to read.
    region
        Slices of the axes after the first; the whole field by default.
    """
    stored = np.asarray(frames[(frame_slice, *region)])
    with np.errstate(over="ignore"):
        chunk = stored.astype(np.complex64 if stored.dtype.kind == "c" else np.float32, order="C")
    if stored.dtype.kind in "fc" and not np.isfinite(chunk).all():
        first_bad = int(np.argmin(np.isfinite(chunk).reshape(len(chunk), -1).all(axis=1)))
        number = range(frames.shape[0])[frame_slice][first_bad]
        cause = "NaN (not a number)" if np.isnan(chunk[first_bad]).any() else "infinite values"
        raise SpeckleError(
            f"Frame {number} (counting from 0) holds {cause}. "
            "Use the camera's raw frames, or remove that frame."
        )
    return chunk


def map_within(value: PerPixel, region: tuple[slice, ...]) -> PerPixel:
    """The part of a map that lies under a region; a number holds everywhere."""
    return value[region[-value.ndim :]] if isinstance(value, np.ndarray) else value


def project(array: np.ndarray, ndim: int = 2) -> np.ndarray:
    """Average over z if the array has that axis beyond its expected `ndim`."""
    return array.mean(axis=-3) if array.ndim > ndim else array


def chunk_slices(shape: tuple[int, ...]) -> Iterator[slice]:
    """Runs of frames of a stack of this shape, each of about CHUNK_PIXELS values."""
    step = max(1, CHUNK_PIXELS // prod(shape[1:]))
    return (slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step))


def evenly_spaced(count: int, most: int) -> list[int]:
    """At `most` so many of `count` frames' indices, from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).astype(int).tolist()


@dataclass(frozen=True, eq=False)
class Unmasked:
    """A masked array, whose slices have NaN in place of what is masked."""

    data: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.data.dtype, np.float32)

    def __getitem__(self, key: Any) -> np.ndarray:
        part = self.data[key]
        part = part.compute() if hasattr(part, "compute") else part
        return np.ma.filled(part.astype(self.dtype), np.nan)


def without_mask(data: Any) -> Any:
    """Turn masked values into NaN, since `np.asarray` would drop NumPy's or Dask's mask."""
    is_lazily_masked = isinstance(getattr(data, "_meta", None), np.ma.MaskedArray)
    is_masked = is_lazily_masked or (isinstance(data, np.ma.MaskedArray) and data.mask.any())
    return Unmasked(data) if is_masked and np.dtype(data.dtype).kind in "uifc" else data


def first_number(frames: Frames) -> int:
    """The number that a stack's first frame has in its file."""
    return frames.fixed[frames.kept[0]] if isinstance(frames, FrameView) else 0


def frame_range(count: int, first: int | None, last: int | None) -> range:
    """The numbers of the chosen frames, which include the `last`."""
    start = 0 if first is None else check_count("first frame", first, 0)
    stop = count if last is None else check_count("last frame", last, 0) + 1
    if (first, last) != (None, None) and not start + 2 <= stop <= count:
        raise SpeckleError(
            f"Frames {start} to {stop - 1} were chosen, but there are frames 0 to {count - 1}. "
            "Choose two or more of those, counting from 0."
        )
    return range(start, stop)


@dataclass(frozen=True, eq=False)
class FrameView:
    """One stack of a series as (frame, [z,] y, x). Nothing is read until it is sliced."""

    data: Any
    fixed: tuple[int, ...]  # the index on each axis of `data`; on the frame axis, the first frame
    kept: tuple[int, ...]  # the axes of `data` that the view has, in the view's order
    frame_count: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.frame_count, *(self.data.shape[axis] for axis in self.kept[1:]))

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.data.dtype)

    def plane(self, number: int, box: tuple[slice, ...]) -> np.ndarray:
        """A (y, x) box of one frame, or of a volume's middle plane."""
        depth = [slice(planes // 2, planes // 2 + 1) for planes in self.shape[1:-2]]
        image = self[(slice(number, number + 1), *depth, *box)]
        return image.reshape(image.shape[-2:])

    def at_frames(self, numbers: range) -> "FrameView":
        """The same stack, with another run of the file's frames."""
        fixed = (numbers.start if n == self.kept[0] else at for n, at in enumerate(self.fixed))
        return FrameView(self.data, tuple(fixed), self.kept, len(numbers))

    def __getitem__(self, key: slice | tuple[slice, ...]) -> np.ndarray:
        frames, *region = key if isinstance(key, tuple) else (key,)
        region += [slice(None)] * (len(self.kept) - 1 - len(region))
        first, (start, stop, step) = self.fixed[self.kept[0]], frames.indices(self.frame_count)
        index: list[int | slice] = list(self.fixed)
        for axis, span in zip(
            self.kept, [slice(first + start, first + stop, step), *region], strict=True
        ):
            index[axis] = span
        return np.asarray(self.data[tuple(index)]).transpose(np.argsort(np.argsort(self.kept)))
