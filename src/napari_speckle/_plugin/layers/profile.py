"""Reading layers along a line of the viewer's world."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from ..._pipeline.report.plots import BLUE, GREEN, GREY, ORANGE
from ..._workflows.line_profiles import LineProfile
from .sides import Side, pixel_nm_of
from .world import plane_in_view, to_index

SAMPLES_PER_PIXEL = 4
# The channels' colours, toned to read on a dark and on a light background.
INKS = {
    "blue": BLUE, "cyan": "#17b5c9", "green": GREEN,
    "yellow": "#c2a500", "red": "#e5484d", "magenta": "#d651d6",
}  # fmt: skip


def line_profiles(viewer: Any, sides: Sequence[Side], ends: np.ndarray) -> list[LineProfile]:
    """Each layer's values in the plane in view. `ends` holds the world's (y, x) at both ends."""

    def pixels(layer: Any) -> np.ndarray:
        return np.array([to_index(viewer, layer, end)[-2:] for end in ends])

    finest = min((side.layers[0] for side in reversed(sides)), key=pixel_nm_of)
    length_px = float(np.linalg.norm(np.diff(pixels(finest), axis=0)))
    most = SAMPLES_PER_PIXEL * sum(finest.data.shape[-2:])
    along = np.linspace(0, 1, min(round(SAMPLES_PER_PIXEL * length_px), most) + 2)
    distance_nm = along * length_px * pixel_nm_of(finest)
    profiles = []
    for side, colour, style in zip(sides, (ORANGE, BLUE), ("--", "-"), strict=True):
        for layer in side.layers:
            plane, (start, stop) = plane_in_view(viewer, layer), pixels(layer)
            path = start + np.outer(along, stop - start)
            values = map_coordinates(plane, path.T, float, order=1, mode="nearest")
            is_inside = np.all((path >= -0.5) & (path <= np.subtract(plane.shape, 0.5)), axis=1)
            values[~is_inside] = np.nan
            ink = colour if len(side.layers) == 1 else INKS.get(layer.colormap.name, GREY)
            profiles.append(LineProfile(side.label(layer), distance_nm, values, ink, style))
    return profiles
