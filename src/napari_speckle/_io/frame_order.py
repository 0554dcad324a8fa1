"""Telling the axis of the frames from those of the image, by the speckle."""

import numpy as np

# The slab that is examined: few pages, but wide enough to cross a sparse sample.
PROBE_SHAPE = (48, 1024, 32)
# In a cube of this side, chance correlations are about 0.03.
SMALLEST_PROBE_SIDE = 12
# Neighbouring pixels of lit speckle share at least this much, even in dim light.
LEAST_CORRELATION = 0.15
# Of the correlation along Y and X: how far the two may differ, and what frames may share.
CORRELATION_SLACK = 0.3


def probe_slices(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The middle of an array with three axes."""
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
