"""Placing an image or a result exactly over the layer that it came from, in its light's colour."""

from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.utils.transforms import CompositeAffine

from ..._io.axes import distinct
from ..._io.metadata import UNIT_NM
from ..._screening.frames import frame_range
from .records import CHANNEL_KEY, DESCRIBED_KEY, METADATA_KEY, facts_of_slice

# An image, and the keywords of its layer.
Placed = tuple[Any, dict[str, Any]]
_CONTRAST_PERCENTILES = (0.1, 99.9)
_CONTRAST_SAMPLE = 2**20

# napari's colormaps, and the emission at which each gives way to the next. Far red cannot be
# seen, and is magenta by custom.
HUES = ("blue", "cyan", "green", "yellow", "red", "magenta")
HUE_EDGES_NM = (470, 500, 550, 590, 650)
# For channels whose colour is taken or unknown. The first two suit colour-blind eyes.
SPARE_HUES = ("green", "magenta", "cyan", "yellow", "red", "blue")


def overlay_options(
    source: Any, zoom: Sequence[float], corner_px: Sequence[float] | None = None
) -> dict[str, Any]:
    """The keywords of a layer whose axes are the last ``len(zoom)`` axes of `source`.

    Along each, `zoom` new pixels span one source pixel, and the field starts at the source
    pixel `corner_px`. New pixel i is centred at source coordinate corner + (i + ½)/zoom − ½.
    """
    axes = list(range(source.ndim - len(zoom), source.ndim))
    zooms = np.asarray(zoom, float)
    placed = CompositeAffine(
        source.scale, source.translate, rotate=source.rotate, shear=source.shear
    ).set_slice(axes)
    first_centre = 0.5 / zooms - 0.5 + (0 if corner_px is None else np.asarray(corner_px))
    return {
        "scale": placed.scale / zooms,
        "translate": placed(first_centre),
        "rotate": placed.rotate,
        "shear": placed.shear,
        "affine": source.affine.set_slice(axes).affine_matrix,
        "units": tuple(str(source.units[axis]) for axis in axes),
        "axis_labels": tuple(source.axis_labels[axis] for axis in axes),
    }


def with_first_axis(
    options: dict[str, Any], label: str, step_nm: float | None = None
) -> dict[str, Any]:
    """`overlay_options` with one more axis in front. napari itself extends the matrices to it."""
    step, unit = (step_nm / UNIT_NM["um"], "um") if step_nm else (1.0, "pixel")
    first = {"scale": step, "translate": 0.0, "units": unit, "axis_labels": label}
    return options | {key: (value, *options[key]) for key, value in first.items()}


def with_axes(data: Any, options: dict[str, Any], kept: list[int]) -> Placed:
    """Keep some axes, in a new order. The others must have length 1."""
    lost = [axis for axis in range(data.ndim) if axis not in kept]
    facts = options["metadata"][METADATA_KEY]
    facts = facts | {"axes": "".join(facts["axes"][axis] for axis in kept)}
    new = {"metadata": options["metadata"] | {METADATA_KEY: facts}}
    for key in ("scale", "translate", "units", "axis_labels"):
        new[key] = tuple(options[key][axis] for axis in kept)
    if "rotate" in options:
        sliced = CompositeAffine(
            options["scale"], rotate=options["rotate"], shear=options.get("shear")
        ).set_slice(kept)
        new |= {"rotate": sliced.rotate, "shear": sliced.shear}
    if "affine" in options:
        given, matrix = np.asarray(options["affine"]), np.eye(data.ndim + 1)
        matrix[-len(given) :, -len(given) :] = given
        new["affine"] = matrix[np.ix_([*kept, -1], [*kept, -1])]
    return data.transpose(lost + kept)[(0,) * len(lost)], options | new


def add_layer(
    viewer: Any, name: str, data: np.ndarray, options: dict[str, Any], *, is_final: bool = True
) -> Any:
    """Add an image that the plugin made, with `contrast_limits` unless its keywords have some.

    The contrast slider of a final image spans all its values. That takes a pass over them.
    """
    low, high = options.get("contrast_limits") or contrast_limits(data)
    options["metadata"][DESCRIBED_KEY] = data
    own = {"name": name, "rgb": False, "contrast_limits": (low, high)}
    layer = viewer.add_image(data, **options | own)
    if is_final:  # fmin and fmax pass over NaN
        ends = np.fmin.reduce(data, None, initial=low), np.fmax.reduce(data, None, initial=high)
        layer.contrast_limits_range = tuple(map(float, ends))
    return layer


def contrast_limits(image: np.ndarray, *, skip_zeros: bool = False) -> tuple[float, float]:
    """Limits that a few hot pixels do not set, nor with `skip_zeros` the part not yet filled."""
    # An odd stride does not keep to a few columns of a camera's frame.
    values = image.flat[:: (image.size // _CONTRAST_SAMPLE) | 1]
    if skip_zeros and values.any():
        values = values[values != 0]
    low, high = np.percentile(values, _CONTRAST_PERCENTILES).tolist()
    if high <= low:
        high = float(image.max())
    return (low, high) if high > low else (low, low + max(1, abs(low)))


def channel_colours(emission_nm: Sequence[float], count: int) -> list[str]:
    """A colormap for each channel, none twice while another is free."""
    wanted = [HUES[bisect(HUE_EDGES_NM, nm)] for nm in emission_nm if len(emission_nm) == count]
    spare = (hue for hue in SPARE_HUES if hue not in wanted)
    return [
        wanted[n] if wanted and wanted[n] not in wanted[:n] else next(spare, "gray")
        for n in range(count)
    ]


def by_channel(data: Any, options: dict[str, Any], *, keeps_place: bool = True) -> list[Placed]:
    """Split an image along C, without copying it. One with no such axis is returned as it is.

    With `keeps_place`, axes before C stay on their sliders, and each channel shows all along C.
    """
    facts = options["metadata"][METADATA_KEY]
    axis = facts["axes"].find("C")
    if axis < 0 or (count := data.shape[axis]) == 1:
        return [(data, options)]
    emission_nm = facts.get("emission_nm") or ()
    choices = facts.get("channel_names") or (), [f"{nm:g} nm" for nm in emission_nm]
    labels = next((x for x in choices if len(set(x)) == count), [f"C {n}" for n in range(count)])
    scale, translate = np.array(options["scale"], float), np.array(options["translate"], float)
    translate[axis] += scale[axis] * (count - 1) / 2
    scale[axis] *= count
    axes = facts["axes"].replace("C", distinct(facts["axes"][:-2] + "C")[-1])
    layers = []
    for n, colour in enumerate(channel_colours(emission_nm, count)):
        own = facts_of_slice(facts, (axis,), {"C": n}) | {"axes": axes, CHANNEL_KEY: labels[n]}
        part = data[(slice(None),) * axis + (slice(n, n + 1),)]
        first = next((a for a, size in enumerate(part.shape[:-2]) if size > 1), part.ndim - 2)
        kept = [a for a in range(first, part.ndim) if keeps_place or a != axis]
        look = {
            "scale": scale,
            "translate": translate,
            "colormap": colour,
            # The first hides what lies under the result, which must not add to it.
            "blending": "additive" if n else "translucent_no_depth",
            "metadata": options["metadata"] | {METADATA_KEY: own},
        }
        shared = {key: value for key, value in options.items() if key != "contrast_limits"}
        layers.append(with_axes(part, shared | look, kept))
    return layers


def with_channel(name: str, options: dict[str, Any]) -> str:
    """A layer's name, ending in its channel's if it has one."""
    label = options["metadata"][METADATA_KEY].get(CHANNEL_KEY)
    return f"{name} {label}" if label else name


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
    # By letter, since the layer may show the file's axes in another order.
    sizes = enumerate(zip(source.axes[:-2], source.shape, strict=False))
    own = {at: axes.find(letter) for at, (letter, n) in sizes if n > 1 and at != source.frame_axis}
    layout = [] if depth is None else [_Axis("Z", depth)]
    for place, letter in enumerate(source.axes[:-2]):
        if place == source.frame_axis and has_windows:
            # Each image lies at the middle of its window.
            taken = min(set(range(len(axes))) - {depth, *own.values()})
            layout.append(_Axis(axes[taken], taken, 1 / step, chosen.start + (length - step) / 2))
        elif place == source.frame_axis:
            layout.append(_Axis(letter, zoom=1 / frames))
        elif letter == "Z" and settings.get("volumes"):
            layout.append(_Axis(letter, len(axes) - 3, zoom))
        else:
            layout.append(_Axis(letter, own.get(place)))
    layout += [_Axis("Y", len(axes) - 2, zoom, top), _Axis("X", len(axes) - 1, zoom, left)]
    while layout[0].taken is None:
        del layout[0]
    return _with_distinct_letters(layout, axes)


def _with_distinct_letters(layout: list[_Axis], axes: str) -> list[_Axis]:
    """Reletter the added axes of length 1: the report names images by the result's letters."""
    filling = "".join(axis.letter for axis in layout if axis.taken is None)
    free = iter(distinct(f"{axes[:-2]}ZC{filling}")[len(axes) :])
    return [a if a.taken is not None else replace(a, letter=next(free)) for a in layout]
