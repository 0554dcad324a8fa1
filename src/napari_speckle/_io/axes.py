"""Axis letters, and the choice of the axis along which the speckle changes."""

from collections.abc import Sequence

import numpy as np

from .._base import SpeckleError

POSITION_AXES = "RMJK"
CHANNEL_AXES = "CES"
UNLABELLED_AXES = "IQ"
# A longer "channel" axis is as likely to be frames that were saved under the wrong label.
MOST_CHANNELS = 8
SPARE_LETTERS = "QIABDFGNOUW"

# The part of an array that is examined for the frame axis:
# few pages, but wide enough to cross a sparse sample.
PROBE_SHAPE = (48, 1024, 32)
# In a cube of this side, chance correlations are about 0.03.
SMALLEST_PROBE_SIDE = 12
# Neighbouring pixels of lit speckle share at least this much, even in dim light.
LEAST_CORRELATION = 0.15
# Of the correlation along Y and X: how far the two may differ, and what frames may share.
CORRELATION_SLACK = 0.3


class AmbiguousAxis(SpeckleError):
    """Several axes could be the frames. `candidates` holds their letters."""

    def __init__(self, message: str, candidates: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.candidates = tuple(candidates)


def is_colour(axes: str) -> bool:
    """Say whether the last axis holds red, green and blue."""
    return axes.endswith("YXS")


def leading_axes(axes: str) -> str:
    """Return the letters before those of the image plane."""
    return axes[: -3 if is_colour(axes) else -2]


def distinct(leading: str) -> str:
    """Replace repeated letters, so that a letter names one axis."""
    spare = (letter for letter in SPARE_LETTERS if letter not in leading)
    result = ""
    for letter in leading:
        result += next(spare) if letter in result + "YX" else letter
    return result


def describe(axes: str, shape: Sequence[int]) -> str:
    """Return text such as "T 200 × Y 512 × X 512"."""
    return " × ".join(f"{letter} {size}" for letter, size in zip(axes, shape, strict=True))


def choose_frame_axis(axes: str, shape: Sequence[int], requested: str | None = None) -> int:
    """Return the index of the frame axis.

    A single axis longer than 1 is the frames, whatever its letter. Among several, channels
    and positions give way, and any ambiguity that remains raises `AmbiguousAxis`.
    """
    layout = describe(axes, shape)
    if is_colour(axes):
        raise SpeckleError(
            f"This is a colour picture ({layout}), not a stack of camera frames. "
            "Use the raw greyscale frames."
        )
    sizes = {letter: size for letter, size in zip(axes[:-2], shape, strict=False) if size > 1}
    if not sizes:
        raise SpeckleError(
            f"There is only one frame ({layout}). Use a stack of many frames, each under a "
            "different speckle, or the folder that holds them."
        )
    if requested:
        if requested.upper() in set(UNLABELLED_AXES + "C") - set(axes) and {"T", "Z"} <= set(sizes):
            requested = "T"  # files of planes open with T, whatever they call their frames
        if requested.upper() not in sizes:
            raise SpeckleError(
                f"Axis {requested!r} cannot be the frames of this stack ({layout}). "
                f"Use `frame_axis` with {' or '.join(sizes)}."
            )
        return axes.index(requested.upper())
    candidates = [
        letter
        for letter, size in sizes.items()
        if letter not in POSITION_AXES and (letter not in CHANNEL_AXES or size > MOST_CHANNELS)
    ] or list(sizes)
    if len(candidates) > 1:
        choices = " or ".join(f"`frame_axis='{letter}'`" for letter in candidates)
        raise AmbiguousAxis(
            f"The frames could lie along {' or '.join(candidates)} ({layout}). "
            f"Say along which the speckle changes, with {choices}.",
            candidates,
        )
    return axes.index(candidates[0])


def probe_slices(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The middle of an array with three axes, of at most `PROBE_SHAPE`."""
    starts = (np.subtract(shape, PROBE_SHAPE).clip(0) // 2).tolist()
    return tuple(map(slice, starts, np.add(starts, PROBE_SHAPE).tolist()))


def speckle_changes_last(cube: np.ndarray) -> bool:
    """Say whether a cube is (y, x, frame).

    Speckle is equally smooth along Y and X, and new in every frame. A slow diffuser makes the
    frames alike too, but nothing makes an image smooth along Y and rough along X.
    """
    if min(cube.shape) < SMALLEST_PROBE_SIDE or not np.isfinite(cube).all():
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
