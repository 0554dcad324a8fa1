"""Layers as the canvas shows them: the plane in view, in its place, with its colours."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from ..._base import SpeckleError
from ..._base.limits import require_memory
from .records import facts_of
from .sides import pixel_nm_of
from .sliders import time_axis
from .stacks import scale_nm
from .world import nearest_in_view, to_world

GREYS = 256
# A layer whose pixels do not lie on the picture's is drawn this much finer, up to this side.
FINER, LARGEST_SIDE_PX = 4, 2048
SAME_PLACE_PX = 1e-3
_BYTES_A_PIXEL = 24


def is_projected(viewer: Any, layer: Any) -> bool:
    """Whether the canvas shows a layer as a volume, whose picture is its maximum along Z."""
    return bool(viewer.dims.ndisplay == 3 and "Z" in facts_of(layer)["axes"])


def shown_axes(viewer: Any) -> list[int]:
    """The world's axes that run down and across the picture, counted from the end."""
    dims = viewer.dims
    return [-2, -1] if dims.ndisplay == 3 else [axis - dims.ndim for axis in dims.displayed]


def has_plane_in_view(viewer: Any, layer: Any) -> bool:
    """Whether both of the `shown_axes` are lengths of a layer, as time and channels are not."""
    steps_nm = scale_nm({"scale": layer.scale, "units": layer.units}, layer.ndim)
    return all(
        axis >= -2 or (axis >= -layer.ndim and steps_nm[axis] and layer.data.shape[axis] > 1)
        for axis in shown_axes(viewer)
    )


class Section:
    """What a layer shows now. It keeps nothing of the viewer, so any thread may use it.

    The world's (down, across) of its pixel p is ``origin + matrix @ p``.
    """

    def __init__(self, viewer: Any, layer: Any) -> None:
        if not has_plane_in_view(viewer, layer):
            raise SpeckleError(
                "The view is along an axis that has no length, so it can have no scale bar. Roll "
                "the axes to Y and X, or to Z and one of them if the z-step is known."
            )
        shown, index = shown_axes(viewer), nearest_in_view(viewer, layer)
        self._data, self._index, self._time_axis = layer.data, index, time_axis(layer)
        self._is_projected = is_projected(viewer, layer)
        self.shape = np.array([layer.data.shape[axis] for axis in sorted(shown)])
        corner, steps = np.array(index), np.eye(layer.ndim)
        corner[shown] = 0
        start = to_world(viewer, layer, corner)
        moves = np.array([to_world(viewer, layer, corner + step) - start for step in steps])
        self.origin, self.matrix = start[shown], moves[sorted(shown)][:, shown].T
        self.unit_nm = pixel_nm_of(layer) / float(np.linalg.norm(moves[-1]))  # the world's
        for axis in [*shown, *[facts_of(layer)["axes"].rfind("Z")] * self._is_projected]:
            index[axis] = slice(None)
        self._limits, self._gamma = tuple(layer.contrast_limits), layer.gamma
        table = np.rint(255 * layer.colormap.map(np.linspace(0, 1, GREYS))[:, :3])
        self._colours = table.astype(np.uint16)

    @property
    def box(self) -> np.ndarray:
        """The world's least and greatest (down, across) that it covers, of shape (2, 2)."""
        corners = self.origin + (self.shape * list(product((0, 1), repeat=2)) - 0.5) @ self.matrix.T
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def plane(self, time: int | None = None) -> np.ndarray:
        """Its values, or those of another image of its film."""
        index = list(self._index)
        if time is not None and self._time_axis is not None:
            index[self._time_axis] = time
        image = np.asarray(self._data[tuple(index)])
        return image.max(axis=0) if self._is_projected else image

    def pixels_at(self, points: np.ndarray) -> np.ndarray:
        """The fractional index into `plane` of the world's points, of shape (..., 2)."""
        return (points - self.origin) @ np.linalg.inv(self.matrix).T

    def coloured(self, values: np.ndarray) -> np.ndarray:
        """RGB from 0 to 255, along a new last axis. NaN is black."""
        low, high = self._limits
        shares = np.nan_to_num((values - low) / (high - low)).clip(0, 1) ** self._gamma
        colours = self._colours[np.rint(shares * (GREYS - 1)).astype(np.uint8)]
        return colours * ~np.isnan(values)[..., None]


def added_colours(colours: Sequence[np.ndarray]) -> np.ndarray:
    """The channels' RGB as one image of uint8."""
    return np.minimum(np.sum(colours, axis=0), 255).astype(np.uint8)


@dataclass(frozen=True, eq=False)
class Composite:
    """Channels in one picture with square pixels, which covers the world's `box`."""

    sections: Sequence[Section]
    box: np.ndarray

    @property
    def step(self) -> float:
        """The side of a pixel in the world: the layers' own, if theirs all lie on one grid."""
        step = min(np.linalg.norm(each.matrix, axis=0).min() for each in self.sections)
        edges = [(x.matrix / step, (x.box - self.box[0]) / step) for x in self.sections]
        if np.allclose(edges, np.rint(edges), rtol=0, atol=SAME_PLACE_PX):
            return float(step)
        return float(step / np.clip(LARGEST_SIDE_PX * step // np.ptp(self.box, 0).max(), 1, FINER))

    @property
    def pixel_nm(self) -> float:
        return self.step * self.sections[0].unit_nm

    @property
    def are_channels_apart(self) -> bool:
        """Whether the user has moved a channel against another."""
        boxes = np.array([each.box for each in self.sections])
        return bool(np.ptp(boxes, axis=0).max() > SAME_PLACE_PX * self.step)

    def picture(self, time: int | None = None) -> np.ndarray:
        """(down, across, RGB) as uint8. Each pixel shows the nearest of every layer's."""
        step, colours = self.step, []
        shape = np.rint(np.ptp(self.box, axis=0) / step).astype(int).tolist()
        size_bytes = _BYTES_A_PIXEL * shape[0] * shape[1] * len(self.sections)
        require_memory(size_bytes, "A picture that holds all these layers")
        for each in self.sections:
            values = ndimage.affine_transform(
                each.plane(time),
                np.linalg.inv(each.matrix) * step,
                each.pixels_at(self.box[0] + step / 2),
                tuple(shape),
                np.float32,
                order=0,
                mode="grid-constant",
                cval=np.nan,
            )
            colours.append(each.coloured(values))
        return added_colours(colours)


def composites(viewer: Any, groups: Sequence[Sequence[Any]]) -> list[Composite]:
    """One for each group of layers. Overlapping fields of one size share the box around both."""
    sections = [[Section(viewer, layer) for layer in layers] for layers in groups]
    firsts = np.array([own[0].box for own in sections])
    sizes = np.ptp(firsts, axis=1)
    is_one_field = np.allclose(sizes, sizes[0]) and (np.ptp(firsts[:, 0], 0) < sizes[0]).all()
    everything = [each for own in sections for each in own]
    return [Composite(own, _box_around(everything if is_one_field else own)) for own in sections]


def _box_around(sections: Sequence[Section]) -> np.ndarray:
    corners = np.concatenate([each.box for each in sections])
    return np.array([corners.min(axis=0), corners.max(axis=0)])
