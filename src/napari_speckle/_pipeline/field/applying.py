"""Flattening and aligning a run's finished images, plane by plane or volume by volume.

The result is divided and moved, and never the frames. Their noise then stays that of the camera,
as the solvers assume, and each image is interpolated once.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._base import Steps
from ..._base.regions import sizes, within
from ..._calibration.field.similarity import (
    Similarity,
    is_inside,
    pixel_centres,
    resampled,
    resampled_to,
)
from ..request.plan import Plan
from ..result import Reconstruction


class _Kind(NamedTuple):
    order: int  # of the spline
    is_light: bool
    unseen: float = 0  # where a channel saw nothing


# A PSF belongs to no place.
KINDS = {
    "image": _Kind(5, is_light=True),
    "widefield": _Kind(5, is_light=True),
    "uncertainty": _Kind(1, is_light=True),
    "misfit": _Kind(1, is_light=False),
    "resolution_map_nm": _Kind(0, is_light=False, unseen=np.nan),
}


def corrected(
    plan: Plan, result: Reconstruction, zeros: Callable[[tuple[int, ...]], Any] | None
) -> Steps[Reconstruction]:
    """The result over the region that was asked for. Without a margin, its arrays are reused."""
    corrections, solved = plan.corrections, plan.wanted[-2:]
    if corrections is None or not (corrections.profiles or corrections.places):
        return result
    region, arrays = corrections.region, {}
    for name, kind in KINDS.items():
        if (source := getattr(result, name)) is None:
            continue
        zoom, target = source.shape[-1] // sizes(solved)[-1], source
        if region != solved:
            shape = (*source.shape[:-2], *(zoom * side for side in sizes(region)))
            target = zeros(shape) if zeros else np.zeros(shape, np.float32)
        step_nm = result.z_step_nm if name in ("image", "uncertainty") else plan.settings.z_step_nm
        letters = result.axes[: source.ndim - 2]
        for channel, place in _parts(letters, source.shape, any(corrections.depths_nm)):
            part = _corrected_part(plan, source[place], channel, kind, step_nm)
            target[place] = part[within(region, solved, (zoom, zoom))]
            yield 1.0
        arrays[name] = target
    origin_nm = tuple(span.start * plan.models[0].pixel_nm for span in region)
    return replace(result, **arrays, origin_nm=origin_nm, settings=plan.settings)


def _parts(
    letters: str, shape: tuple[int, ...], are_volumes: bool
) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """The channel and the index of each plane, or volume, in an array with these leading axes."""
    choices: list[Any] = [
        [slice(None)] if letter == "Z" and are_volumes else range(size)
        for letter, size in zip(letters, shape, strict=False)
    ]
    for place in product(*choices):
        yield place[letters.index("C")] if "C" in letters else 0, place


def _corrected_part(
    plan: Plan, part: np.ndarray, channel: int, kind: _Kind, step_nm: float | None
) -> np.ndarray:
    corrections, (rows, columns) = plan.corrections, plan.wanted[-2:]
    assert corrections is not None
    step, corner = (rows.stop - rows.start) / part.shape[-2], complex(columns.start, rows.start)
    to_frames = pixel_centres(1).inverse @ pixel_centres(step, corner)
    if kind.is_light and corrections.profiles:
        part = part / resampled_to(part.shape[-2:], corrections.profiles[channel], to_frames)
    if not corrections.places or not channel:
        return part
    where = corrections.places[channel].on_grid(to_frames)
    z_px = corrections.depths_nm[channel] / step_nm if step_nm and part.ndim == 3 else 0
    moved = _moved(part, where, z_px, kind)
    y, x = np.ogrid[: part.shape[-2], : part.shape[-1]]
    moved[..., ~is_inside(where(x + 1j * y), part.shape)] = kind.unseen
    if z_px:
        z = np.arange(len(part)) + z_px
        moved[(z < -0.5) | (z > len(part) - 0.5)] = kind.unseen
    return moved


def _moved(part: np.ndarray, where: Similarity, z_px: float, kind: _Kind) -> np.ndarray:
    moved = resampled(part, where, kind.order, z_px)
    if kind.is_light:  # a spot keeps its sum
        moved *= abs(where.factor) ** 2
    return moved.clip(0) if part.min() >= 0 else moved
