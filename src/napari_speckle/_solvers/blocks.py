"""Overlapping blocks of the frame, which are solved apart and blended."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import ceil, inf, sqrt
from typing import Any

import numpy as np

from .._optics.model import ImagingModel
from .field import REACH_NYQUIST_PX, Field, Shape, outer_product
from .recipe import Recipe

Region = tuple[slice, ...]

# Lateral sizes in Nyquist pixels, by dimension. A block's arrays should fit the processor's cache.
BLOCK_NYQUIST_PX = {2: 132, 3: 48}
# Each block reads this far past its core: one reach of the PSF to blend over, and one to discard.
OVERLAP_NYQUIST_PX = 2 * REACH_NYQUIST_PX[2]
# A z-stack's block takes about 250 bytes for each point of its grid.
STACK_BLOCK_POINTS = 2_500_000


@dataclass(frozen=True)
class Block:
    """Regions in camera pixels: the one that is read, and the core that it is solved for."""

    region: Region
    core: Region
    blend_px: float  # it fades into its neighbours over this distance on either side of a seam


def lay_out_blocks(
    model: ImagingModel, shape: Shape, wanted: Region, longest_px: Sequence[float] = (inf, inf)
) -> list[Block]:
    """Blocks whose cores tile `wanted`. They depend on the data alone, never on the machine.

    Where the PSF changes over the field, `longest_px` along y and x keeps each block to one.
    """
    size_px = model.nyquist_px[-1]
    overlap = round(OVERLAP_NYQUIST_PX * size_px)
    most = BLOCK_NYQUIST_PX[len(shape)] * size_px
    if Recipe.of(model).fills_missing_cone:  # margins would be most of a narrow block
        field = Field.around(model, shape)
        widest = sqrt(STACK_BLOCK_POINTS / field.shape[0]) / field.factors[-1]
        most = max(widest - 3.5 * overlap, 4 * overlap)
    cores = [[span] for span in wanted[:-2]]
    for span, size, longest in zip(wanted[-2:], shape[-2:], longest_px, strict=True):
        count = ceil((span.stop - span.start) / np.clip(longest, 2.5 * overlap, most))
        first, last = span.start, span.stop
        if longest >= most:  # a longer core at the frame's edge makes all regions alike
            first, last = max(first, overlap), min(last, size - overlap)
        seams = np.rint(np.linspace(first, last, count + 1)[1:-1]).astype(int).tolist()
        cores.append([slice(*pair) for pair in pairwise([span.start, *seams, span.stop])])
    return [Block(grown(core, overlap, shape), core, overlap / 2) for core in product(*cores)]


def grown(region: Region, margin_px: int, shape: Shape) -> Region:
    """The region with a margin on every side, cut to a frame of this shape."""
    spans = zip(region, shape, strict=True)
    return tuple(slice(max(0, s.start - margin_px), min(n, s.stop + margin_px)) for s, n in spans)


def common(first: Region, second: Region) -> Region:
    """The intersection of two regions. It is empty, with no spans, if they do not meet."""
    pairs = zip(first, second, strict=True)
    spans = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
    return spans if all(span.start < span.stop for span in spans) else ()


def within(inner: Region, outer: Region, zoom: Shape) -> tuple[Any, ...]:
    """Where `inner` lies in an image of `outer` that has `zoom` points a camera pixel."""
    spans = zip(inner, outer, zoom, strict=True)
    # A hologram's image has a depth that its region lacks.
    return (..., *(slice((a.start - b.start) * z, (a.stop - b.start) * z) for a, b, z in spans))


def blend(
    pieces: Iterable[tuple[Block, np.ndarray]], wanted: Region, zoom: Shape, out: np.ndarray
) -> None:
    """Fill `out` from images of the blocks' regions, with weights that sum to 1 everywhere."""
    out[...] = 0
    for block, image in pieces:
        shared, weights = common(block.region, wanted), []
        for span, core, whole, points in zip(shared, block.core, wanted, zoom, strict=True):
            position = (np.arange(span.start * points, span.stop * points) + 0.5) / points
            rise = 1 if core.start == whole.start else _step(position - core.start, block.blend_px)
            fall = 0 if core.stop == whole.stop else _step(position - core.stop, block.blend_px)
            weights.append(np.broadcast_to(rise - fall, position.shape).astype(np.float32))
        part = image[within(shared, block.region, zoom)]
        out[within(shared, wanted, zoom)] += outer_product(weights) * part


def _step(distance: np.ndarray, half_width: float) -> np.ndarray:
    return 0.5 + 0.5 * np.sin(np.pi / 2 * np.clip(distance / half_width, -1, 1))
