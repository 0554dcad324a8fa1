"""The two sides of a comparison or a figure, and their profiles along a line.

One side is a result, and the other its wide field or another result.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from ..._pipeline.report.plots import BLUE, GREEN, GREY, ORANGE
from ..._pipeline.request.settings import PRIORS
from ..._workflows.changes import changes_text
from ..._workflows.line_profiles import LineProfile
from . import records
from .records import CHANNEL_KEY, FIELD_KEY, SOURCE_KEY, Role, channel_of, channels_of, facts_of
from .stacks import stack_from_layer
from .world import plane_in_view, to_index

SAMPLES_PER_PIXEL = 4
# The channels' colours, toned to read on a dark and on a light background.
INKS = {
    "blue": BLUE, "cyan": "#17b5c9", "green": GREEN,
    "yellow": "#c2a500", "red": "#e5484d", "magenta": "#d651d6",
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Side:
    """One half of a comparison, with a layer for each channel that is shown."""

    title: str
    layers: list[Any]

    def label(self, layer: Any) -> str:
        return " ".join(filter(None, (self.title, facts_of(layer).get(CHANNEL_KEY))))


def sides_of(layers: list[Any], result: Any, other: Any = None) -> list[Side]:
    """`other`, or else the wide field, and then the result. Empty if they share no channel.

    Channels that the user has hidden are left out.
    """
    own = channels_of(layers, result)
    if other is None:
        titles = ["Wide field", "Result"]
        partners = [records.companion(layers, layer, Role.WIDE_FIELD) for layer in own]
    else:
        titles = _titles(other, result)
        theirs = {channel_of(layer): layer for layer in channels_of(layers, other)}
        partners = [theirs.get(channel_of(layer)) for layer in own]
    pairs = [pair for pair in zip(partners, own, strict=True) if pair[0] is not None]
    pairs = [pair for pair in pairs if pair[1].visible] or pairs
    return [Side(title, [pair[n] for pair in pairs]) for n, title in enumerate(titles) if pairs]


def differ_in_prior(first: Any, second: Any) -> bool:
    """Whether these are the adaptive and the plain result of the same frames and settings."""
    return {title.lower() for title in _titles(first, second)} == {f"prior {x}" for x in PRIORS}


def pixel_nm_of(layer: Any) -> float:
    """A layer's pixel size, as the viewer's scale bar has it."""
    return float(stack_from_layer(layer).pixel_nm or facts_of(layer)["pixel_nm"])


def line_profiles(viewer: Any, sides: Sequence[Side], ends: np.ndarray) -> list[LineProfile]:
    """Each layer's values along a line in the plane in view, by bilinear interpolation.

    `ends` is (2, 2): the world's (y, x) at both ends. Values outside a layer are NaN.
    """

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


def _titles(first: Any, second: Any) -> list[str]:
    """What tells two results apart: their settings if the frames are the same, or their names."""
    made = [records.record_of(layer) for layer in (first, second)]
    inputs = [[x.get("fingerprint") for x in each["report"]["inputs"]] for each in made]
    is_linked = any(records.shares(first, second, key) for key in (SOURCE_KEY, FIELD_KEY))
    if is_linked or inputs[0] == inputs[1] != []:
        settings = [each["settings"] for each in made]
        texts = [changes_text(each, settings) for each in settings]
        if texts[0] != texts[1]:
            return [text[0].upper() + text[1:] for text in texts]
    return [records.result_name(layer) for layer in (first, second)]
