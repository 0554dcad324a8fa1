"""Giving the frames the pixel size that was typed, so that the scale bar is right for all."""

from typing import Any

import numpy as np
from napari.layers import Image

from ..._io.metadata import UNIT_NM, unit_nm
from ..._pipeline.request.settings import Settings
from ..._simulation.acquisition import simulated_settings
from .overlay import SourceLayer
from .records import SOURCE_KEY, facts_of, record_of
from .stacks import scale_nm
from .world import to_index, to_world

SAME_SIZE = 1e-5  # relative; a field shows seven digits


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
        unrelated = (x for x in images if x not in own and _has_length(x) == _has_length(layer))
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
