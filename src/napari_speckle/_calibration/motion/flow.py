"""Optical flow: the velocity of each structure, from images of it at several times."""

from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from operator import iadd

import numpy as np
from scipy import ndimage

from ..._base import Steps
from ..._base.filters import blurred
from ..._kernels.banded import Banded

# What is smoother than this, such as haze or a pool of dye, is left out of the match.
BACKGROUND_SIGMA_NYQUIST_PX = 4.0
# No two images match to better than this share of their structures' power.
LEAST_MISMATCH = 0.01
# Each step is shortened by this share of the trace, so that a fibre does not slide along itself.
DAMPING = 0.01
# The precision of the prior that nothing moves, for a velocity in Nyquist pixels.
STILLNESS = 0.2
# So many pixels are interpolated at a time, which stay in the processor's cache.
STRIP_PX = 16_000


def displaced(image: np.ndarray, displacement_px: np.ndarray) -> np.ndarray:
    """image(x + d(x)) for a (y, x) image and d of shape (2, y, x), by a mirrored cubic spline.

    It is `ndimage.map_coordinates` in single precision, in a third of the time.
    """
    if not displacement_px.any():
        return image
    knots = image.astype(np.float32, copy=False)
    for axis, size in enumerate(image.shape):
        knots = _spline_filter(size).along(axis, knots)
    knots, (height, width) = np.pad(knots, (1, 2), "reflect").ravel(), image.shape
    result, step = np.zeros(image.shape, np.float32), max(1, STRIP_PX // width)
    for rows in (slice(top, top + step) for top in range(0, height, step)):
        y, down = _spline_weights(np.arange(height)[rows, None], displacement_px[0, rows], height)
        x, across = _spline_weights(np.arange(width), displacement_px[1, rows], width)
        first = y * (width + 3) + x
        for row, weight in enumerate(down):
            line = knots[row * (width + 3) :]
            parts = (line[n:].take(first, mode="clip") * each for n, each in enumerate(across))
            result[rows] += weight * reduce(iadd, parts)
    return result


@lru_cache(maxsize=4)
def _spline_filter(size: int) -> Banded:
    """From a line's values to its B-spline's coefficients."""
    matrix = ndimage.spline_filter1d(np.eye(size, dtype=np.float32), 3, 0, np.float32)
    return Banded.of(matrix * (np.abs(matrix) > 1e-7))


def _spline_weights(
    pixels: np.ndarray, shift_px: np.ndarray, size: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The pixel before each shifted place, and the weights of the four around that place."""
    places = np.abs(np.add(pixels, shift_px, dtype=np.float32))
    places = np.abs(size - 1 - np.abs(size - 1 - places)).clip(0, size - 1)
    before = np.floor(places)
    past = places - before
    short = 1 - past
    first, last = short * short * short / 6, past * past * past / 6
    second = 2 / 3 - past * past + 3 * last
    return before.astype(np.intp), [first, second, 1 - first - second - last, last]


def structure_of(image: np.ndarray, nyquist_px: float) -> np.ndarray:
    """What is matched: the root of the light, so that dim structures count, less its background."""
    root = np.sqrt(image.clip(0), dtype=np.float32)
    return root - blurred(root, BACKGROUND_SIGMA_NYQUIST_PX * nyquist_px)


def refine_flow(
    images: Mapping[float, np.ndarray],
    velocity_px: np.ndarray,
    nyquist_px: float,
    blurs_nyquist_px: Sequence[float],
    window_nyquist_px: float,
) -> Steps[np.ndarray]:
    r"""Iterated Lucas-Kanade (1981) on (y, x) `images` by their time, each from `structure_of`.

    The velocity has the shape (2, y, x), and is in pixels for each unit of time, at the place
    that a structure has at time 0. There is one step for each blur, which widens its reach.

    Notes
    -----
    With Iₜ(x) = imageₜ(x + t·v), the reference r is the mean of those within ±½ of time 0. In a
    Gaussian window ⟨·⟩ of that σ, each step minimises

        Σₜ wₜ·⟨(Iₜ + t·∇r·δv − r)²⟩ + STILLNESS·|v + δv|²,      wₜ = 1/(⟨(Iₜ − r)²⟩ + floor)

    An image that does not match, as where a dot is not yet born, thus has no say.
    """
    window = window_nyquist_px * nyquist_px
    for blur in blurs_nyquist_px:
        moved = {}
        for time, image in images.items():
            image = blurred(image, blur * nyquist_px)
            moved[time] = displaced(image, time * velocity_px) if time else image
            yield 0.0
        near = np.array([image for time, image in moved.items() if abs(time) < 0.5])
        reference = near.mean(axis=0)
        floor = blurred(near.var(axis=0) + LEAST_MISMATCH * reference**2, window)
        floor += 1e-3 * floor.mean() + 1e-30
        down, across = slopes = np.array(np.gradient(reference))
        tensor = blurred(np.stack([down * down, down * across, across * across]), window)
        along, weight, pull = (slopes * velocity_px).sum(axis=0), 0.0, np.zeros_like(slopes)
        for time, image in moved.items():
            if time:
                error = reference - image
                trust = 1 / (blurred(error**2, window) + floor)
                weight = weight + time**2 * trust
                pull += time * trust * blurred(slopes * (error + time * along), window)
        yy, yx, xx = weight * tensor
        damping = DAMPING * (yy + xx) + np.float32(STILLNESS / nyquist_px**2)
        yy, xx = yy + damping, xx + damping
        solved = [xx * pull[0] - yx * pull[1], yy * pull[1] - yx * pull[0]]
        velocity_px = np.array(solved) / (yy * xx - yx * yx)
    return velocity_px
