"""Rectangular regions of a frame, as slices in camera pixels, and their arithmetic."""

from collections.abc import Sequence
from typing import Any

import numpy as np

Region = tuple[slice, ...]  # a start and a stop for each axis


def whole(shape: Sequence[int]) -> Region:
    return tuple(slice(0, side) for side in shape)


def sizes(region: Region) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in region)


def edges_px(region: Region) -> list[int]:
    """As settings and reports give a region: top, bottom, left, right."""
    return [edge for span in region[-2:] for edge in (span.start, span.stop)]


def explicit(region: Region, shape: tuple[int, ...]) -> Region:
    """One slice an axis, each with a start and a stop."""
    parts = region + (slice(None),) * (len(shape) - len(region))
    bounds = [part.indices(side) for part, side in zip(parts, shape, strict=True)]
    if any(step != 1 for *_, step in bounds):
        raise ValueError(f"A region cannot skip pixels: {region}")
    return tuple(slice(start, stop) for start, stop, _ in bounds)


def grown(region: Region, margin_px: int, shape: Sequence[int]) -> Region:
    """The region with a margin on every side, cut to a frame of this shape."""
    spans = zip(region, shape, strict=True)
    return tuple(slice(max(0, s.start - margin_px), min(n, s.stop + margin_px)) for s, n in spans)


def common(first: Region, second: Region) -> Region:
    """The intersection of two regions. It is empty, with no spans, if they do not meet."""
    pairs = zip(first, second, strict=True)
    spans = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
    return spans if all(span.start < span.stop for span in spans) else ()


def within(inner: Region, outer: Region, zoom: Sequence[int]) -> tuple[Any, ...]:
    """Where `inner` lies in an image of `outer` that has `zoom` points a camera pixel."""
    spans = zip(inner, outer, zoom, strict=True)
    # A hologram's image has a depth that its region lacks.
    return (..., *(slice((a.start - b.start) * z, (a.stop - b.start) * z) for a, b, z in spans))


def relative(box: Region, outer: Region) -> Region:
    """A box as counted from the corner of an `outer` one."""
    pairs = zip(box, outer, strict=True)
    return tuple(slice(span.start - by.start, span.stop - by.start) for span, by in pairs)


def absolute(box: Region, outer: Region) -> Region:
    """The inverse of `relative`."""
    pairs = zip(box, outer, strict=True)
    return tuple(slice(span.start + by.start, span.stop + by.start) for span, by in pairs)


def is_within(pixels: np.ndarray, box: Region) -> np.ndarray:
    """Whether each of `pixels`, with axes (y or x, pixel), lies in a (y, x) box."""
    (y, x), (rows, columns) = pixels, box
    return (y >= rows.start) & (y < rows.stop) & (x >= columns.start) & (x < columns.stop)
