"""Optical flow: the velocity of each structure, from images of it at several times."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage

from ..._base import Steps
from ..._base.filters import blurred

# What is smoother than this, such as haze or a pool of dye, is left out of the match.
BACKGROUND_SIGMA_NYQUIST_PX = 4.0
# No two images match to better than this share of their structures' power.
LEAST_MISMATCH = 0.01
# Each step is shortened by this share of the trace, so that a fibre does not slide along itself.
DAMPING = 0.01
# The precision of the prior that nothing moves, for a velocity in Nyquist pixels.
STILLNESS = 0.2


def displaced(image: np.ndarray, displacement_px: np.ndarray, order: int = 3) -> np.ndarray:
    """image(x + d(x)) for a (y, x) image and d of shape (2, y, x), by a spline of that order."""
    places = np.indices(image.shape, np.float32) + displacement_px
    return ndimage.map_coordinates(image, places, order=order, mode="mirror")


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
