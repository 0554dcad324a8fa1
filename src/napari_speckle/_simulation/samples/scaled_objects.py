"""Test objects, drawn to the scale of the optics so that each has detail beyond their limit."""

from itertools import product

import numpy as np
from scipy import ndimage

from .drawing import Canvas, Dye


def star(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """A Siemens star whose rim is at half the cutoff. In 3D it lies in the middle planes."""
    *heights, y, x = np.ix_(*(np.arange(n) - (n - 1) / 2 for n in canvas.field))
    radius, rim = np.hypot(y, x), 0.47 * min(canvas.field[-2:])
    spokes = 2 * max(2, round(np.pi * rim / canvas.resolution_px[-1] / 2))
    # Spokes fade to grey toward the centre, before the pixels would alias them.
    period_px = 2 * np.pi * radius / spokes
    image = 1 + np.clip(2 * (period_px - 2), 0, 1) * np.cos(spokes * np.arctan2(y, x))
    image *= np.clip((rim - radius) / 2 + 0.5, 0, 1)
    for z in heights:
        image = image * (np.abs(z) < 1)
    return Dye(np.pad(image, canvas.margins))


def filaments(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """Thin, gently curved fibres of unequal brightness that cross each other."""
    count, steps = max(3, round(canvas.resolved_spots / 60)), 600
    angle = rng.uniform(0, 2 * np.pi, (count, 1)) + rng.normal(0, 0.02, (count, steps)).cumsum(1)
    heading = np.stack([np.sin(angle), np.cos(angle)])
    length_px = min(40 * canvas.resolution_px[-1], 1.5 * max(canvas.shape[-2:]))
    points = np.repeat(_positions(canvas, count, rng)[..., None], steps, axis=-1)
    points[-2:] += heading.cumsum(-1) * length_px / steps
    if len(canvas.field) == 3:
        rise = _positions(canvas, count, rng)[0, :, None] - points[0]
        points[0] += rise * np.linspace(0, 1, steps)
    return _paint(canvas, points, np.repeat(rng.uniform(0.3, 1, count), steps))


def beads(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """Point-like beads, many of them closer together than the optics resolve."""
    count = max(4, round(canvas.resolved_spots / 5))
    return _paint(canvas, _positions(canvas, count, rng), rng.uniform(0.5, 1, count))


def _positions(canvas: Canvas, count: int, rng: np.random.Generator) -> np.ndarray:
    fraction = rng.random((len(canvas.shape), count))
    fraction[-2:, 0] = 0.5  # the field of view is never empty
    fraction[:-2] = 0.15 + 0.7 * fraction[:-2]  # clear of the first and last planes
    return fraction * (np.array(canvas.shape)[:, None] - 1)


def _paint(canvas: Canvas, points: np.ndarray, brightness: np.ndarray) -> Dye:
    """Share each point between its neighbouring pixels, and give it a small width."""
    points = points.reshape(len(canvas.shape), -1)
    below = np.floor(points).astype(int)
    image = np.zeros(canvas.shape)
    for corner in product((0, 1), repeat=len(canvas.shape)):
        pixels = below + np.array(corner)[:, None]
        share = np.prod(1 - np.abs(points - pixels), axis=0)
        np.add.at(image, tuple(pixels % np.array(canvas.shape)[:, None]), brightness * share)
    width_px = np.minimum(canvas.resolution_px, canvas.shape) / 10
    return Dye(ndimage.gaussian_filter(image, width_px, mode="wrap"))
