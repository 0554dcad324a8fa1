"""Keeping the patches that speak for a whole stack off its empty pixels."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .validity import Box

# A smaller patch would say less than one with a few empty pixels in it.
SMALLEST_PATCH_PX = 16


def busiest(
    activity: np.ndarray,
    sides: Sequence[int],
    area: Sequence[slice],
    shape: Sequence[int],
    step: int = 1,
) -> list[slice]:
    """The rectangle with the most activity. `activity` has each `step`-th pixel of the area."""
    score = ndimage.uniform_filter(activity, [max(1, n // step) for n in sides], mode="constant")
    # Rounded, so that rounding error cannot choose between equals.
    centre = np.unravel_index(np.argmax(np.round(score / max(score.max(), 1e-30), 3)), score.shape)
    spans = []
    for middle, side, span, size in zip(centre, sides, area, shape, strict=True):
        length, start = min(side, size), span.start + step * middle - side // 2
        start = np.clip(start, *sorted((span.start, span.stop - length)))
        start = int(np.clip(start, 0, size - length))
        spans.append(slice(start, start + length))
    return spans


def clear_patch(empty: np.ndarray, patch: Box) -> Box:
    """The most of a patch that has no empty pixel; if that is little, the nearest such square."""
    if not empty[patch].any():
        return patch
    side = min(empty[patch].shape)
    rows, columns = (
        slice(outer.start + inner.start, outer.start + inner.stop)
        for outer, inner in zip(patch, _largest_rectangle(~empty[patch]), strict=True)
    )
    if (shortest := min(empty[rows, columns].shape)) >= side / 2:
        return rows, columns
    reach = ndimage.distance_transform_cdt(np.pad(~empty, 1), "chessboard")[1:-1, 1:-1]
    half = min(int(reach.max()) - 1, side // 2)
    if max(shortest, 2 * half + 1) < SMALLEST_PATCH_PX:
        return patch
    if 2 * half + 1 <= shortest:
        return rows, columns
    centres = np.argwhere(reach > half)
    middle = [(span.start + span.stop) / 2 for span in patch]
    y, x = centres[np.argmin(((centres - middle) ** 2).sum(axis=1))].tolist()
    return slice(y - half, y + half + 1), slice(x - half, x + half + 1)


def _largest_rectangle(clear: np.ndarray) -> Box:
    """Row by row, each pixel's column of clear pixels above it is widened as far as it can be."""
    width = clear.shape[1]
    x = np.arange(width)
    height, left, right = np.zeros(width, int), np.zeros(width, int), np.full(width, width)
    most, best = 0, (slice(0, 0), slice(0, 0))
    for y, row in enumerate(clear):
        height = row * (height + 1)
        left = row * np.maximum(left, np.maximum.accumulate(np.where(row, 0, x + 1)))
        ends = np.minimum.accumulate(np.where(row, width, x)[::-1])[::-1]
        right = np.where(row, np.minimum(right, ends), width)
        areas = height * (right - left)
        if areas[at := areas.argmax()] > most:
            most = areas[at]
            best = slice(y + 1 - int(height[at]), y + 1), slice(int(left[at]), int(right[at]))
    return best
