"""Putting a stack into the form of camera frames: grey RGB to grey, and Y and X last."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import CodedWarning, SpeckleError
from .._base.limits import require_memory
from .axes import SMALLEST_PROBE_SIDE, describe, is_colour, probe_slices, speckle_changes_last
from .read import Stack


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
    data = transposed(stack.data, [2, 0, 1])
    warning = CodedWarning(
        "axes-assumed",
        f"The speckle changes along the last axis, so the axes are read as (y, x, frame): "
        f"{describe('TYX', data.shape)}. If that is wrong, name the frame axis (`frame_axis`).",
    )
    return replace(stack, data=data, axes="TYX", warnings=(*stack.warnings, warning))


def as_grey(stack: Stack) -> Stack:
    """Take grey frames that were saved as RGB as what they are. Colour is left as it is."""
    if not is_colour(stack.axes) or math.prod(stack.shape[:-3]) < 2 or stack.shape[-1] < 3:
        return stack
    if not _is_grey(np.asarray(stack.data[tuple(size // 2 for size in stack.shape[:-3])])):
        return stack
    warning = CodedWarning(
        "altered-values",
        "The frames are grey, but were saved as RGB. Such exports are often rescaled for display: "
        "use the camera's raw frames if you have them.",
    )
    warnings = (*stack.warnings, warning)
    return replace(stack, data=_GreyFrames(stack.data), axes=stack.axes[:-1], warnings=warnings)


def frames_lie_last(stack: Stack, *, is_bare: bool = False) -> bool:
    """Say whether an array is (y, x, frame), as MATLAB keeps its stacks."""
    if stack.axes[1:] != "YX" or min(stack.shape) < SMALLEST_PROBE_SIDE:
        return False
    # Programs write Z or C when they know no better, but T only on purpose.
    if (stack.axes[0] == "T" and not is_bare) or stack.dtype.kind not in "uifc":
        return False
    return speckle_changes_last(np.asarray(stack.data[probe_slices(stack.shape)]))


def transposed(data: Any, order: list[int]) -> np.ndarray:
    """`data` with its axes in `order`.

    Lazy data are loaded, since each frame is then spread over all of their chunks.
    """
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
