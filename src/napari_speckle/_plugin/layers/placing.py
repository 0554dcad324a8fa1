"""Laying a result's images exactly over its frames, whatever the order of their axes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..._io.axes import distinct
from ..._screening.frames import frame_range
from .facts import METADATA_KEY
from .overlay import Placed, overlay_options, with_first_axis


@dataclass(frozen=True, eq=False)
class SourceLayer:
    """The layer that a run started from, with its axes' letters and lengths at that time."""

    layer: Any
    axes: str
    shape: tuple[int, ...]
    frame_axis: int


@dataclass(frozen=True)
class _Axis:
    """One axis of a new layer. `taken` is the axis of the image that it shows, if any.

    `zoom` of its pixels span one of the source's, starting at the source's pixel `corner_px`.
    """

    letter: str
    taken: int | None = None
    zoom: float = 1
    corner_px: float = 0


def placed(
    source: SourceLayer, settings: Mapping[str, Any], image: Any, facts: dict[str, Any], zoom: int
) -> Placed:
    """A view of one of a result's images with the source's axes, and its layer's keywords.

    `settings` are those of the result's record. `facts` describe the image, and `zoom` of its
    pixels span one of the frames'.
    """
    layout = _layout(source, settings, facts["axes"], zoom)
    data = image.transpose([axis.taken for axis in layout if axis.taken is not None])
    data = data[tuple(None if axis.taken is None else slice(None) for axis in layout)]
    shared = layout[-len(source.axes) :]
    options = overlay_options(
        source.layer, [axis.zoom for axis in shared], [axis.corner_px for axis in shared]
    )
    if len(layout) > len(shared):
        options = with_first_axis(options, "Z", facts["z_step_nm"])
    facts = facts | {"axes": "".join(axis.letter for axis in layout)}
    return data, options | {"rgb": False, "metadata": {METADATA_KEY: facts}}


def _layout(source: SourceLayer, settings: Mapping[str, Any], axes: str, zoom: int) -> list[_Axis]:
    """napari lines layers up by their last axes, so a gap among them gets an axis of length 1.

    A depth that the frames lack goes in front: a slider cannot count both frames and lengths.
    """
    top, _, left, _ = settings.get("region") or (0, 0, 0, 0)
    frames = source.shape[source.frame_axis]
    chosen = frame_range(frames, settings.get("first_frame"), settings.get("last_frame"))
    length = settings.get("window_frames") or len(chosen)
    step = settings.get("window_step") or length
    has_windows = len(chosen) - length >= step
    own_planes = sum(
        letter == "Z" and size > 1 and place != source.frame_axis
        for place, (letter, size) in enumerate(zip(source.axes, source.shape, strict=True))
    )
    depth = axes.rindex("Z") if axes.count("Z") > own_planes else None
    series = (axis for axis in range(len(axes)) if axis != depth)  # in the source's order
    layout = [] if depth is None else [_Axis("Z", depth)]
    for place, (letter, size) in enumerate(zip(source.axes[:-2], source.shape, strict=False)):
        if place == source.frame_axis and has_windows:
            taken = next(series)  # each image lies at the middle of its window
            layout.append(_Axis(axes[taken], taken, 1 / step, chosen.start + (length - step) / 2))
        elif place == source.frame_axis:
            layout.append(_Axis(letter, zoom=1 / frames))
        elif letter == "Z" and settings.get("volumes"):
            layout.append(_Axis(letter, len(axes) - 3, zoom))
        else:
            layout.append(_Axis(letter, next(series) if size > 1 else None))
    layout += [_Axis("Y", len(axes) - 2, zoom, top), _Axis("X", len(axes) - 1, zoom, left)]
    while layout[0].taken is None:
        del layout[0]
    return _with_distinct_letters(layout, axes)


def _with_distinct_letters(layout: list[_Axis], axes: str) -> list[_Axis]:
    """Reletter the added axes of length 1: the report names images by the result's letters."""
    filling = "".join(axis.letter for axis in layout if axis.taken is None)
    free = iter(distinct(f"{axes[:-2]}ZC{filling}")[len(axes) :])
    return [a if a.taken is not None else replace(a, letter=next(free)) for a in layout]
