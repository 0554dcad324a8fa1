"""The two sides of a comparison or a figure, and their profiles along a line.

One side is a result, and the other its wide field or another result.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from ..._pipeline.report.plots import BLUE, GREEN, GREY, ORANGE
from ..._pipeline.report.text import brightness_unit
from ..._pipeline.request.settings import PRIORS
from ..._workflows.changes import changes_text
from ..._workflows.line_profiles import LineProfile
from . import records
from .records import CHANNEL_KEY, FIELD_KEY, SOURCE_KEY, Role, channel_of, channels_of, facts_of
from .stacks import stack_from_layer
from .world import to_index

SAMPLES_PER_PIXEL = 4
SHARED_LOOK = ("contrast_limits", "gamma", "colormap")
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


def shared_unit(sides: Sequence[Side]) -> str:
    """The unit of both sides' brightness. Empty if their values cannot be compared."""
    layers = [layer for side in sides for layer in side.layers]
    reports = [records.record_of(layer)["report"] for layer in layers]
    kinds = {
        (brightness_unit(report), report["quantity"], records.role_of(layer) == Role.SQUARE_ROOT)
        for layer, report in zip(layers, reports, strict=True)
    }
    return kinds.pop()[0] if len(sides) == 2 and len(kinds) == 1 else ""


class CommonScale:
    """Shows each channel of both sides alike, from 0 to the higher white level, until `release`.

    Half the value then looks half as bright. A change to either layer's look is made to both.
    """

    def __init__(self, sides: Sequence[Side]) -> None:
        self._pairs = list(zip(*(side.layers for side in sides), strict=True))
        self._before = [
            (
                layer,
                {name: getattr(layer, name) for name in ("contrast_limits_range", *SHARED_LOOK)},
            )
            for pair in self._pairs
            for layer in pair
        ]
        for pair in self._pairs:
            white = max(layer.contrast_limits[1] for layer in pair)
            ends = [0, *(end for layer in pair for end in layer.contrast_limits_range)]
            for layer in pair:
                layer.contrast_limits_range = min(ends), max(ends)
                layer.contrast_limits = (0, white) if white > 0 else (min(ends), max(ends))
                layer.gamma, layer.colormap = pair[-1].gamma, pair[-1].colormap
        for emitter in self._emitters():
            emitter.connect(self._follow)

    def release(self) -> None:
        """Give each layer the look that it had."""
        for emitter in self._emitters():
            emitter.disconnect(self._follow)
        for layer, look in self._before:
            for name, value in look.items():
                setattr(layer, name, value)

    def _emitters(self) -> list[Any]:
        return [getattr(layer.events, name) for layer, _ in self._before for name in SHARED_LOOK]

    def _follow(self, event: Any) -> None:
        value = getattr(event.source, event.type)
        for layer in next(pair for pair in self._pairs if event.source in pair):
            if layer != event.source:
                with getattr(layer.events, event.type).blocker(self._follow):
                    setattr(layer, event.type, value)


def differ_in_prior(first: Any, second: Any) -> bool:
    """Whether these are the adaptive and the plain result of the same frames and settings."""
    return {title.lower() for title in _titles(first, second)} == {f"prior {x}" for x in PRIORS}


def short_name(result: Any) -> str:
    """A result's name for a caption or a table, without the word that all results have."""
    return records.result_name(result).replace(" reconstruction", "")


def pixel_nm_of(layer: Any) -> float:
    """A layer's pixel size, as the viewer's scale bar has it."""
    return float(stack_from_layer(layer).pixel_nm or facts_of(layer)["pixel_nm"])


def steps_in_view_nm(viewer: Any, layer: Any) -> np.ndarray | None:
    """A layer's step along the two axes on the canvas. None unless both are lengths."""
    axes, pixel_nm = facts_of(layer)["axes"], pixel_nm_of(layer)
    steps_nm = {-1: pixel_nm, -2: pixel_nm}
    if "Z" in axes and (z_step_nm := stack_from_layer(layer).z_step_nm):
        steps_nm[axes.rindex("Z") - len(axes)] = z_step_nm
    shown = _shown_axes(viewer)
    is_flat = len(shown) == 2 and all(axis in steps_nm for axis in shown)
    return np.array([steps_nm[axis] for axis in shown]) if is_flat else None


def line_profiles(viewer: Any, sides: Sequence[Side], ends: np.ndarray) -> list[LineProfile]:
    """Each layer's values along a line in the plane in view, by bilinear interpolation.

    `ends` is (2, axes): the world's last axes at both ends. Any others are at the sliders. Every
    layer must have `steps_in_view_nm`. Values outside a layer are NaN.
    """
    shown, points = _shown_axes(viewer), np.tile(np.array(viewer.dims.point, float), (2, 1))
    points[:, -ends.shape[1] :] = ends

    def pixels(layer: Any) -> np.ndarray:
        return np.array([to_index(viewer, layer, point) for point in points])

    def section(layer: Any) -> np.ndarray:
        at = np.rint(pixels(layer)[0]).clip(0, np.subtract(layer.data.shape, 1)).astype(int)
        index = (slice(None) if axis in shown else int(at[axis]) for axis in range(-len(at), 0))
        return np.asarray(layer.data[tuple(index)])

    finest = min((side.layers[0] for side in reversed(sides)), key=pixel_nm_of)
    span_px = np.diff(pixels(finest)[:, shown], axis=0)
    most = SAMPLES_PER_PIXEL * sum(finest.data.shape[axis] for axis in shown)
    along = np.linspace(0, 1, min(round(SAMPLES_PER_PIXEL * np.linalg.norm(span_px)), most) + 2)
    distance_nm = along * np.linalg.norm(span_px * steps_in_view_nm(viewer, finest))
    profiles = []
    for side, colour, style in zip(sides, (ORANGE, BLUE), ("--", "-"), strict=True):
        for layer in side.layers:
            plane, (start, stop) = section(layer), pixels(layer)[:, shown]
            path = start + np.outer(along, stop - start)
            values = map_coordinates(plane, path.T, float, order=1, mode="nearest")
            is_inside = np.all((path >= -0.5) & (path <= np.subtract(plane.shape, 0.5)), axis=1)
            values[~is_inside] = np.nan
            ink = colour if len(side.layers) == 1 else INKS.get(layer.colormap.name, GREY)
            profiles.append(LineProfile(side.label(layer), distance_nm, values, ink, style))
    return profiles


def _shown_axes(viewer: Any) -> list[int]:
    """Counted from the end, as napari lines layers up."""
    return sorted(axis - viewer.dims.ndim for axis in viewer.dims.displayed)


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
    return [short_name(layer) for layer in (first, second)]
