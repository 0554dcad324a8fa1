"""Giving the frames the pixel size that was typed, so that the scale bar is right for all."""

from typing import Any

import numpy as np

from ..._io.metadata import UNIT_NM
from ..._pipeline.settings import Settings
from ..._simulation.provenance import simulated_settings
from ..layer_stack import scale_nm
from ..ui.layer_picker import is_image
from .records import record_of
from .result_layers import SourceLayer
from .world import to_index, to_world

SAME_SIZE = 1e-5  # relative; a field shows seven digits


def rescale(viewer: Any, source: SourceLayer, settings: Settings) -> bool:
    """Scale the source, and all that was drawn on it or made from it. Say if there was need."""
    layer = source.layer
    wanted_nm = {-2: settings.pixel_nm, -1: settings.pixel_nm}
    if settings.volumes:
        wanted_nm[source.axes.index("Z") - layer.ndim] = settings.z_step_nm
    shown_nm = scale_nm({"scale": layer.scale, "units": layer.units}, layer.ndim)
    changes = {}
    for axis, size_nm in wanted_nm.items():
        if size_nm and abs((shown_nm[axis] or 0) / size_nm - 1) > SAME_SIZE:
            # A step with no length is read as µm from now on.
            step_nm = shown_nm[axis] or abs(layer.scale[axis]) * UNIT_NM["um"]
            changes[axis] = (size_nm / step_nm, None if shown_nm[axis] else "um")
    if changes:
        attached = [other for other in viewer.layers if _is_attached(viewer, other, layer)]
        for each in (layer, *attached):
            _stretch(each, changes)
    return bool(changes)


def _is_attached(viewer: Any, layer: Any, source: Any) -> bool:
    """Another stack must not be given a pixel size that nobody stated for it."""
    if layer == source or source not in list(viewer.layers):
        return False
    if is_image(layer) and not _is_related(layer, source):
        return False
    corners = np.asarray(layer.extent.data)
    if not np.isfinite(corners).all():  # nothing is drawn yet
        return True
    centre = to_index(viewer, source, to_world(viewer, layer, corners.mean(axis=0))[-2:])[-2:]
    return bool(np.all((centre >= 0) & (centre <= source.extent.data[1, -2:])))


def _is_related(image: Any, source: Any) -> bool:
    """Whether an image is the sample of simulated frames, shares their file, or is a result."""
    record, simulated = record_of(image), simulated_settings(record_of(source))
    if image.name == simulated.get("sample"):
        return True
    if image.source.path:
        return bool(image.source.path == source.source.path)
    return bool(record) and simulated_settings(record) in ({}, simulated)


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
