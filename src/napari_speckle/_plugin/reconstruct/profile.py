"""Reading layers along a line of the viewer's world."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..layer_stack import stack_from_layer
from .records import facts_of
from .world import to_index

SAMPLES_PER_PIXEL = 4


def line_profiles(
    viewer: Any, layers: Sequence[Any], ends: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Distances in nm, and each layer's values in the plane in view: NaN outside its field.

    `ends` holds the world's (y, x) at both ends. The last layer, the finest, sets the sampling.
    """
    from scipy.ndimage import map_coordinates

    points = [(*viewer.dims.point[:-2], *end) for end in ends]
    indices = [np.array([to_index(viewer, layer, point) for point in points]) for layer in layers]
    length_px = float(np.linalg.norm(indices[-1][1, -2:] - indices[-1][0, -2:]))
    pixel_nm = stack_from_layer(layers[-1]).pixel_nm or facts_of(layers[-1])["pixel_nm"]
    most = SAMPLES_PER_PIXEL * sum(layers[-1].data.shape[-2:])
    along = np.linspace(0, 1, min(round(SAMPLES_PER_PIXEL * length_px), most) + 2)
    profiles = []
    for layer, (start, stop) in zip(layers, indices, strict=True):
        sizes = np.array(layer.data.shape)
        plane = np.asarray(layer.data[tuple(np.rint(start).clip(0, sizes - 1).astype(int)[:-2])])
        path = start[-2:] + np.outer(along, (stop - start)[-2:])
        values = map_coordinates(plane, path.T, float, order=1, mode="nearest")
        is_inside = np.all((path >= -0.5) & (path <= sizes[-2:] - 0.5), axis=1)
        profiles.append(np.where(is_inside, values, np.nan))
    return along * length_px * pixel_nm, profiles
