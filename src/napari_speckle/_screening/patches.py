"""Choosing the patches that stand for a whole stack, and the arithmetic of boxes.

There is one rule: a caller scores each pixel, and the patch with the highest mean score wins,
clear of the pixels that are blocked. `best_patch` finds one, and `ranked_tiles` many.
"""

from collections.abc import Sequence
from itertools import product
from math import ceil

import numpy as np
from scipy import ndimage

from .._base.regions import Region, absolute, whole
from .frames import SMALLEST_SIDE_PX

# A smaller patch would say less than one with a few empty pixels in it.
SMALLEST_PATCH_PX = 16
# The largest that fits between any empty pixels is used.
TILE_SIDES_PX = (64, 48, 32, 24, 16)

Tile = tuple[int | slice, ...]  # of a volume, one plane


def best_patch(
    score: np.ndarray,
    sides: Sequence[int],
    area: Region,
    shape: Sequence[int],
    step: int = 1,
    *,
    exact: bool = False,
) -> Region:
    """The (y, x) rectangle of these `sides` with the highest mean score.

    `score` has each `step`-th pixel of `area`. The rectangle stays inside the area, or covers an
    area that is smaller than it, and never leaves a frame of this `shape`. Unless it is to be
    `exact`, means are compared to three digits, so that rounding error cannot decide a tie.
    """
    mean = ndimage.uniform_filter(score, [max(1, n // step) for n in sides], mode="constant")
    mean = mean if exact else np.round(mean / max(mean.max(), 1e-30), 3)
    centre = np.unravel_index(mean.argmax(), mean.shape)
    spans = []
    for middle, side, span, size in zip(centre, sides, area, shape, strict=True):
        length, start = min(side, size), span.start + step * middle - side // 2
        start = np.clip(start, *sorted((span.start, span.stop - length)))
        start = int(np.clip(start, 0, size - length))
        spans.append(slice(start, start + length))
    return tuple(spans)


def clear_patch(blocked: np.ndarray, patch: Region) -> Region:
    """The most of a patch that has no blocked pixel; if that is little, the nearest such square."""
    if not blocked[patch].any():
        return patch
    side, cut = min(blocked[patch].shape), absolute(_largest_rectangle(~blocked[patch]), patch)
    if (shortest := min(blocked[cut].shape)) >= side / 2:
        return cut
    half, centres = clear_squares(blocked, side // 2)
    if max(shortest, 2 * half + 1) < SMALLEST_PATCH_PX:
        return patch
    if 2 * half + 1 <= shortest:
        return cut
    middle = [(span.start + span.stop) / 2 for span in patch]
    nearest = centres[np.argmin(((centres - middle) ** 2).sum(axis=1))].tolist()
    return tuple(slice(at - half, at + half + 1) for at in nearest)


def clear_squares(blocked: np.ndarray, most_half_px: int) -> tuple[int, np.ndarray]:
    """The largest squares, of side 2·half + 1, with no blocked pixel: half, and each (y, x)."""
    reach = ndimage.distance_transform_cdt(np.pad(~blocked, 1), "chessboard")[1:-1, 1:-1]
    half = min(int(reach.max()) - 1, most_half_px)
    return half, np.argwhere(reach > half)


def ranked_tiles(score: np.ndarray, blocked: np.ndarray | None) -> list[Tile]:
    """Equal tiles that cover a frame-shaped `score`, from the highest mean score to the lowest.

    If it is possible, they have no blocked pixel, and yet hold half of the others.
    """
    tiles = everywhere = _tiles(whole(score.shape), TILE_SIDES_PX[0])
    if blocked is not None:
        for side_px in TILE_SIDES_PX:
            tiles = [t for t in _tiles(box_round(~blocked), side_px) if not blocked[t].any()]
            if sum(blocked[tile].size for tile in tiles) >= np.count_nonzero(~blocked) / 2:
                break
    return sorted(tiles or everywhere, key=lambda tile: -score[tile].mean())


def box_round(mask: np.ndarray) -> Region:
    """The least box that holds a mask's pixels, and is no narrower than the smallest frame."""
    spans = list(ndimage.find_objects(mask.view("u1"))[0])
    for axis in (-2, -1):
        start = min(spans[axis].start, mask.shape[axis] - SMALLEST_SIDE_PX)
        spans[axis] = slice(start, max(spans[axis].stop, start + SMALLEST_SIDE_PX))
    return tuple(spans)


def _tiles(box: Region, side_px: int) -> list[Tile]:
    along_axes: list[list] = [list(range(planes.start, planes.stop)) for planes in box[:-2]]
    for span in box[-2:]:
        side = span.stop - span.start
        size = min(side, side_px)
        starts = span.start + np.linspace(0, side - size, ceil(side / size - 0.25)).round()
        along_axes.append([slice(start, start + size) for start in starts.astype(int).tolist()])
    return list(product(*along_axes))


def _largest_rectangle(clear: np.ndarray) -> Region:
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
