"""Stacks that hold camera frames in another guise: as grey RGB, or with the frames last."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import SpeckleError
from .._memory import require_memory
from .axes import describe, is_colour
from .read import Stack

# The slab that is examined: few pages, but wide enough to cross a sparse sample.
PROBE_SHAPE = (48, 1024, 32)
# In a cube of this side, chance correlations are about 0.03.
SMALLEST_PROBE_SIDE = 12
# Neighbouring pixels of lit speckle share at least this much, even in dim light.
LEAST_CORRELATION = 0.15
# Of the correlation along Y and X: how far the two may differ, and what frames may share.
CORRELATION_SLACK = 0.3


def camera_frames(stack: Stack, frame_axis: str | None = None, *, is_bare: bool = False) -> Stack:
    """Return grey frames with Y and X last, and warn of whatever had to be guessed.

    `is_bare` says that the axes' letters are themselves a guess. A `frame_axis` is believed.
    """
    if len(stack.axes) != len(stack.shape):
        return stack
    stack = as_grey(stack)
    axes = stack.axes
    if {"Y", "X"} <= set(axes) and set(axes[-2:]) != {"Y", "X"} and not is_colour(axes):
        order = np.argsort([letter in "YX" for letter in axes], kind="stable").tolist()
        leading = "".join(axes[axis] for axis in order[:-2])
        return replace(stack, data=transposed(stack.data, order), axes=leading + "YX")
    if frame_axis or not frames_lie_last(stack, is_bare=is_bare):
        return stack
    turned = replace(stack, data=transposed(stack.data, [2, 0, 1]), axes="TYX")
    note = (
        f"The speckle changes along the last axis, so the axes are read as (y, x, frame): "
        f"{describe(turned.axes, turned.shape)}. If that is wrong, name the frame axis "
        "(--frame-axis)."
    )
    return replace(turned, warnings=(*stack.warnings, note))


def as_grey(stack: Stack) -> Stack:
    """Take grey frames that were saved as RGB as what they are. Colour is left as it is."""
    if not is_colour(stack.axes) or math.prod(stack.shape[:-3]) < 2 or stack.shape[-1] < 3:
        return stack
    if not _is_grey(np.asarray(stack.data[tuple(size // 2 for size in stack.shape[:-3])])):
        return stack
    note = (
        "The frames are grey, but were saved as RGB. Such exports are often rescaled for display: "
        "use the camera's raw frames if you have them."
    )
    warnings = (*stack.warnings, note)
    return replace(stack, data=_GreyFrames(stack.data), axes=stack.axes[:-1], warnings=warnings)


def frames_lie_last(stack: Stack, *, is_bare: bool = False) -> bool:
    """Say whether an array is (y, x, frame), as MATLAB keeps its stacks.

    Speckle is equally smooth along Y and X, and new in every frame. A slow diffuser makes the
    frames alike too, but nothing makes an image smooth along Y and rough along X.
    """
    if stack.axes[1:] != "YX" or min(stack.shape) < SMALLEST_PROBE_SIDE:
        return False
    # Programs write Z or C when they know no better, but T only on purpose.
    if (stack.axes[0] == "T" and not is_bare) or stack.dtype.kind not in "uifc":
        return False
    starts = (np.subtract(stack.shape, PROBE_SHAPE).clip(0) // 2).tolist()
    cube = np.asarray(stack.data[tuple(map(slice, starts, np.add(starts, PROBE_SHAPE).tolist()))])
    if not np.isfinite(cube).all():
        return False
    cube = cube.astype(np.result_type(cube.dtype, float))
    # This removes the sample, flicker, and the camera's stripes, whichever way they lie.
    for axis in range(3):
        cube -= cube.mean(axis=axis, keepdims=True)
    if not (power := np.mean(np.abs(cube) ** 2)):
        return False

    def correlation(axis: int, lag: int) -> float:
        along = np.moveaxis(cube, axis, 0)
        return float(np.mean(along[lag:] * along[:-lag].conj()).real / power)

    low, high = sorted((correlation(0, 1), correlation(1, 1)))
    # Fringes can cancel at one lag, but not at two.
    last = max(abs(correlation(2, lag)) for lag in (1, 2))
    return low > LEAST_CORRELATION and max(last, high - low) < CORRELATION_SLACK * high


def transposed(data: Any, order: list[int]) -> np.ndarray:
    """Lazy data are loaded, since each frame is then spread over all of their chunks."""
    if not isinstance(data, np.ndarray):
        size = math.prod(data.shape) * np.dtype(data.dtype).itemsize
        require_memory(size, "Putting the frames first")
        data = np.asarray(data[...])
    return data.transpose(order)


class _GreyFrames:
    """The red of RGB frames. Every read checks that green and blue add nothing."""

    def __init__(self, data: Any) -> None:
        self._data, self.shape, self.dtype = data, tuple(data.shape[:-1]), np.dtype(data.dtype)
        self.ndim = len(self.shape)
        self.reads_regions = getattr(data, "reads_regions", False)

    def __getitem__(self, key: Any) -> np.ndarray:
        items = key if isinstance(key, tuple) else (key,)
        if any(item is Ellipsis for item in items):
            items = (*items, slice(None))
        colours = np.asarray(self._data[items])
        if not _is_grey(colours):
            raise SpeckleError(
                "Some of these RGB frames are in colour. Use the camera's raw greyscale frames."
            )
        return colours[..., 0]


def _is_grey(colours: np.ndarray) -> bool:
    return all(np.array_equal(colours[..., 0], colours[..., n], equal_nan=True) for n in (1, 2))
