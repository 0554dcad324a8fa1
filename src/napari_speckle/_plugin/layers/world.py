"""A layer's place in the viewer's world: its coordinates, and the pixel size that was typed.

napari's own `data_to_world` answers in the layer's unit, though the world may use another layer's.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from napari.layers import Image

from ..._io.metadata import UNIT_NM, unit_nm
from ..._pipeline.quick_look import View
from ..._pipeline.request.settings import Settings
from ..._simulation.acquisition import simulated_settings
from ..versions import CONVERTS_UNITS, camera_of, viewbox_size, world_units
from .overlay import SourceLayer
from .records import SOURCE_KEY, facts_of, image_at, record_of
from .stacks import scale_nm

SAME_SIZE = 1e-5  # relative; a field shows seven digits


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
    dims, camera = viewer.dims, camera_of(viewer)
    sliders = tuple(index_in_view(viewer, layer)[:-2].tolist())
    if not shows_yx(viewer):
        return View(tuple(slice(0, int(side)) for side in layer.level_shapes[0][-2:]), sliders)
    half, corners = viewbox_size(viewer) / camera.zoom / 2, []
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
        camera_of(viewer).center = (middle, *camera_of(viewer).center[1:])


def plane_in_view(viewer: Any, layer: Any) -> np.ndarray:
    """A layer's (y, x) image at the sliders."""
    return np.asarray(layer.data[tuple(nearest_in_view(viewer, layer)[:-2])])


def fit_to(viewer: Any, layer: Any) -> None:
    """Fill the canvas with a layer. napari can do so only if it has all the viewer's axes."""
    viewer.fit_to_view()
    if list(viewer.dims.displayed) == [viewer.dims.ndim - 2, viewer.dims.ndim - 1]:
        own = (layer.extent.world * _unit_ratios(viewer, layer))[:, -2:]
        whole = viewer.layers.extent.world[:, -2:]
        camera_of(viewer).center = tuple(own.mean(axis=0))
        camera_of(viewer).zoom *= float(np.min(np.ptp(whole, axis=0) / np.ptp(own, axis=0)))


def _unit_ratios(viewer: Any, layer: Any) -> np.ndarray:
    shared = world_units(viewer)
    if shared is None:  # napari then ignores units
        return np.ones(layer.ndim)
    pairs = zip(layer.units, shared[-layer.ndim :], strict=True)
    return np.array([1.0 if own == unit else (1.0 * own).m_as(unit) for own, unit in pairs])


def rescale(viewer: Any, source: SourceLayer, settings: Settings, region: Any = None) -> bool:
    """Scale the source, and all that was drawn on it or made from it. Returns whether it did.

    `region` is a Shapes layer that is known to be drawn on it.
    """
    layer = source.layer
    wanted_nm = {-2: settings.pixel_nm, -1: settings.pixel_nm}
    if "Z" in source.axes and source.axes[source.frame_axis] != "Z":
        wanted_nm[source.axes.index("Z") - layer.ndim] = settings.z_step_nm
    shown_nm = scale_nm({"scale": layer.scale, "units": layer.units}, layer.ndim)
    changes = {}
    for axis, size_nm in wanted_nm.items():
        if size_nm and abs((shown_nm[axis] or 0) / size_nm - 1) > SAME_SIZE:
            # A step with no length is read as µm from now on.
            step_nm = shown_nm[axis] or abs(layer.scale[axis]) * UNIT_NM["um"]
            changes[axis] = (size_nm / step_nm, None if shown_nm[axis] else "um")
    if changes:
        for each in (layer, *_attached(viewer, layer, region)):
            _stretch(each, changes)
    return bool(changes)


def _attached(viewer: Any, source: Any, region: Any) -> list[Any]:
    """The layers to rescale with the source. Those of another stack must keep their size."""
    if source not in list(viewer.layers):
        return []
    # A layer that has a length was not placed by the source's bare pixels.
    others = [
        layer
        for layer in viewer.layers
        if layer != source and (_has_length(source) or not _has_length(layer))
    ]
    images = [layer for layer in others if isinstance(layer, Image)]
    own = [x for x in images if _is_related(x, source) and _lies_over(viewer, x, source)]

    def is_drawn_on_source(layer: Any) -> bool:
        alike = (x for x in images if not CONVERTS_UNITS or _has_length(x) == _has_length(layer))
        unrelated = (x for x in alike if x not in own)
        return _lies_over(viewer, layer, source) and (
            layer == region or not any(_lies_over(viewer, layer, image) for image in unrelated)
        )

    return own + [x for x in others if x not in images and is_drawn_on_source(x)]


def _has_length(layer: Any) -> bool:
    return unit_nm(layer.units[-1]) is not None


def _lies_over(viewer: Any, layer: Any, image: Any) -> bool:
    corners = np.asarray(layer.extent.data)
    if not np.isfinite(corners).all():  # nothing is drawn yet
        return True
    centre = to_index(viewer, image, to_world(viewer, layer, corners.mean(axis=0))[-2:])[-2:]
    return bool(np.all((centre >= 0) & (centre <= image.extent.data[1, -2:])))


def _is_related(image: Any, source: Any) -> bool:
    """Whether an image was made from the frames, simulated with them, or read with them."""
    facts, record = facts_of(image), record_of(image)
    if SOURCE_KEY in facts:
        return bool(facts[SOURCE_KEY] == str(source.unique_id))
    if "moments" in record:
        return bool(image.name == f"{source.name} {record['moments'].get('image')}")
    if simulated := simulated_settings(record_of(source)):
        return image.name == simulated.get("sample") or simulated_settings(record) is simulated
    is_alike = np.allclose(image.scale[-2:], source.scale[-2:])
    return is_alike and not record and _origin(image) == _origin(source) != ()


def _origin(layer: Any) -> tuple:
    """The files of a layer. Split Stack keeps those in the facts, but not napari's own."""
    return tuple(facts_of(layer).get("sources") or filter(None, [layer.source.path]))


def _stretch(layer: Any, changes: dict[int, tuple[float, str | None]]) -> None:
    """Multiply the world's axes by factors, and rename their units."""
    factors, units = np.ones(layer.ndim), [str(unit) for unit in layer.units]
    for axis, (factor, unit) in changes.items():
        if axis >= -layer.ndim:
            factors[axis], units[axis] = factor, unit or units[axis]
    affine = np.array(layer.affine.affine_matrix)
    affine[:-1, -1] *= factors
    layer.affine = affine
    layer.translate = layer.translate * factors
    layer.scale = layer.scale * factors
    layer.units = units
