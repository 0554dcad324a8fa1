"""Converting between a layer's pixels and the viewer's world, and pointing the viewer at a layer.

napari's own `data_to_world` answers in the layer's unit, though the world may use another layer's.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from ..._pipeline.quick_look import View
from .records import facts_of, image_at


def to_world(viewer: Any, layer: Any, index: Any) -> np.ndarray:
    """The world's coordinates of an index of a layer, in the viewer's shared units."""
    return np.asarray(layer.data_to_world(index)) * _unit_ratios(viewer, layer)


def to_index(viewer: Any, layer: Any, point: Sequence[float] | np.ndarray) -> np.ndarray:
    """A layer's fractional index at a point of the world.

    `point` gives the world's last axes. Any others are taken at the layer's start.
    """
    world = to_world(viewer, layer, np.zeros(layer.ndim))
    count = min(len(point), layer.ndim)
    world[-count:] = np.asarray(point)[-count:]
    return np.asarray(layer.world_to_data(world / _unit_ratios(viewer, layer)))


def index_in_view(viewer: Any, layer: Any) -> np.ndarray:
    """A layer's fractional index at the sliders, which may lie outside it."""
    return to_index(viewer, layer, viewer.dims.point)


def nearest_in_view(viewer: Any, layer: Any) -> list[Any]:
    """The index of a layer's pixel that is nearest to the sliders."""
    last = layer.level_shapes[0][: layer.ndim] - 1
    return np.rint(index_in_view(viewer, layer)).clip(0, last).astype(int).tolist()


def image_in_view(viewer: Any, layer: Any) -> dict[str, Any]:
    """The report's entry for the image of a result's layer that is at the sliders."""
    return image_at(layer, index_in_view(viewer, layer))


def shows_yx(viewer: Any) -> bool:
    """Whether the canvas is the 2D view of the last two axes."""
    return sorted(viewer.dims.displayed) == [viewer.dims.ndim - 2, viewer.dims.ndim - 1]


def view_of(viewer: Any, layer: Any) -> View:
    """The pixels of a layer that the canvas shows. All, unless it looks straight down on them."""
    dims, camera = viewer.dims, viewer.scene.camera
    sliders = tuple(index_in_view(viewer, layer)[:-2].tolist())
    if not shows_yx(viewer):
        return View(tuple(slice(0, int(side)) for side in layer.level_shapes[0][-2:]), sliders)
    half, corners = np.array(viewer.canvas.viewbox_size(viewer.layers)) / camera.zoom / 2, []
    for signs in product((-1, 1), repeat=2):
        point = np.array(dims.point)
        point[list(dims.displayed)] = camera.center[-2:] + half * signs
        corners.append(to_index(viewer, layer, point)[-2:])
    spans = zip(np.min(corners, axis=0), np.max(corners, axis=0), strict=True)
    return View(tuple(slice(round(low), round(high) + 1) for low, high in spans), sliders)


def bring_into_view(viewer: Any, layer: Any) -> None:
    """Move each slider that is outside a layer to the layer's middle."""
    index, sizes = index_in_view(viewer, layer), np.array(layer.data.shape)
    middle = to_world(viewer, layer, sizes // 2)
    for axis in np.flatnonzero((np.abs(index - (sizes - 1) / 2) >= sizes / 2)[:-2]):
        viewer.dims.set_point(int(axis) + viewer.dims.ndim - layer.ndim, middle[axis])


def put_depth_third(viewer: Any, layer: Any, *, at_middle: bool = False) -> None:
    """Make a layer's Z the axis that the 3D view adds, unless the user has rolled Y or X away.

    The 3D view then turns about the layer's middle plane. `at_middle` moves the slider there too.
    """
    axes, dims = facts_of(layer).get("axes", ""), viewer.dims
    if "Z" not in axes or len(axes) != layer.ndim or min(dims.order[-2:]) != dims.ndim - 2:
        return
    depth = dims.ndim - layer.ndim + axes.rindex("Z")
    dims.order = (*(x for x in dims.order[:-2] if x != depth), depth, *dims.order[-2:])
    middle = to_world(viewer, layer, np.array(layer.data.shape) // 2)[axes.rindex("Z")]
    if at_middle:
        dims.set_point(depth, middle)
    if dims.ndisplay == 3:
        viewer.scene.camera.center = (middle, *viewer.scene.camera.center[1:])


def plane_in_view(viewer: Any, layer: Any, *, project: bool = False) -> np.ndarray:
    """A layer's (y, x) image at the sliders, or with `project` its maximum along Z."""
    at = nearest_in_view(viewer, layer)[:-2]
    if project:
        at[facts_of(layer)["axes"].rindex("Z")] = slice(None)
    image = np.asarray(layer.data[tuple(at)])
    return image.max(axis=0) if project else image


def fit_to(viewer: Any, layer: Any) -> None:
    """Fill the canvas with a layer. napari can do so only if it has all the viewer's axes."""
    viewer.fit_to_view()
    if list(viewer.dims.displayed) == [viewer.dims.ndim - 2, viewer.dims.ndim - 1]:
        own = (layer.extent.world * _unit_ratios(viewer, layer))[:, -2:]
        whole = viewer.layers.extent.world[:, -2:]
        viewer.scene.camera.center = tuple(own.mean(axis=0))
        viewer.scene.camera.zoom *= float(np.min(np.ptp(whole, axis=0) / np.ptp(own, axis=0)))


def _unit_ratios(viewer: Any, layer: Any) -> np.ndarray:
    shared = viewer.layers.units
    if shared is None:  # napari then ignores units
        return np.ones(layer.ndim)
    pairs = zip(layer.units, shared[-layer.ndim :], strict=True)
    return np.array([1.0 if own == unit else (1.0 * own).m_as(unit) for own, unit in pairs])
