"""A reconstruction as layers that lie exactly over its frames."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._io.axes import distinct
from ..._pipeline.result import (
    Reconstruction,
    result_optics,
    result_record,
    result_title,
    widefield_axes,
)
from ..layer_facts import DESCRIBED_KEY, EVIDENCE_KEY, METADATA_KEY
from ..layer_stack import ROLE_KEY
from ..ui.overlay import contrast_limits, overlay_options
from .records import (
    LOOKS,
    MISFIT,
    PSF,
    SOURCE_KEY,
    SQUARE_ROOT,
    UNCERTAINTY,
    WIDE_FIELD,
    facts_of,
    record_of,
)


@dataclass(frozen=True, eq=False)
class SourceLayer:
    """The layer that a run started from, with its axes' letters and lengths at that time."""

    layer: Any
    axes: str
    shape: tuple[int, ...]
    frame_axis: int


@dataclass(frozen=True)
class _Axis:
    """One axis of a new layer. `taken` is the axis of the image that it shows, if any."""

    letter: str
    taken: int | None = None
    zoom: float = 1
    corner_px: float = 0
    is_depth: bool = False  # of holograms, whose frames have none


def add_result(viewer: Any, source: SourceLayer, result: Reconstruction) -> Any:
    """Add the wide field, any uncertainty, and on top the result, which is returned."""
    record = result_record(result)
    sources = tuple(file["path"] for file in result.report["inputs"])
    for role, image, axes, zoom in (
        (WIDE_FIELD, result.widefield, widefield_axes(result), 1),
        (UNCERTAINTY, result.uncertainty, result.axes, result.settings.upsample),
        (None, result.image, result.axes, result.settings.upsample),
    ):
        if image is None:
            continue
        data, options = placed(source, result, image, axes, zoom)
        options["metadata"][METADATA_KEY] |= {
            "record": record | ({ROLE_KEY: role} if role else {}),
            "sources": sources,
            SOURCE_KEY: str(source.layer.unique_id),
            **result_optics(result),
        }
        if role is None:  # these become layers only when asked for
            options["metadata"][EVIDENCE_KEY] = {
                name: placed(source, result, each, axes, zoom)[0]
                for name, each in ((PSF, result.psf), (MISFIT, result.misfit))
                if each is not None
            }
        if role in LOOKS:
            options |= LOOKS[role] | {"visible": False}
        layer = _add(viewer, data, f"{source.layer.name} {role or result_title(result)}", options)
    return layer


def add_evidence(viewer: Any, result: Any, role: str) -> Any:
    """Add the PSF or the misfit that a new result's layer holds, wherever that layer is now."""
    facts, data = dict(facts_of(result)), result.metadata[EVIDENCE_KEY][role]
    zoom = 1 if role == PSF else data.shape[-1] / result.data.shape[-1]
    facts |= {"record": {**record_of(result), ROLE_KEY: role}, "pixel_nm": facts["pixel_nm"] / zoom}
    options = overlay_options(result, [1] * (result.ndim - 2) + [zoom] * 2) | LOOKS[role]
    options["metadata"] = {METADATA_KEY: facts}
    return _add(viewer, data, f"{result.name} {role}", options)


def add_square_root(viewer: Any, squared: Any) -> Any:
    """Add the square root of a photoacoustic result."""
    facts = {**facts_of(squared), "record": {**record_of(squared), ROLE_KEY: SQUARE_ROOT}}
    options = overlay_options(squared, [1] * squared.ndim) | {"metadata": {METADATA_KEY: facts}}
    data = np.sqrt(np.asarray(squared.data).clip(0))
    return _add(viewer, data, f"{squared.name} {SQUARE_ROOT}", options)


def placed(
    source: SourceLayer, result: Reconstruction, image: np.ndarray, axes: str, zoom: int
) -> tuple[np.ndarray, dict[str, Any]]:
    """A view of one of a result's images with the source's axes, and its layer's keywords."""
    layout = _layout(source, result, axes, zoom)
    data = np.expand_dims(
        image.transpose([axis.taken for axis in layout if axis.taken is not None]),
        [place for place, axis in enumerate(layout) if axis.taken is None],
    )
    shared = layout[-len(source.axes) :]
    options = overlay_options(
        source.layer, [axis.zoom for axis in shared], [axis.corner_px for axis in shared]
    )
    for place, axis in enumerate(layout):
        if axis.is_depth:
            is_new = len(layout) > len(shared)
            # napari wants one kind of unit along a slider, so the planes are counted.
            unit = "pixel" if is_new else options["units"][place]
            own = {"scale": 1.0, "translate": 0.0, "units": unit, "axis_labels": "Z"}
            for key, value in own.items():
                options[key] = (*options[key][:place], value, *options[key][place + 1 - is_new :])
    settings, letters = result.settings, "".join(axis.letter for axis in layout)
    facts = {
        "axes": letters,
        "pixel_nm": result.pixel_nm * settings.upsample / zoom,
        "z_step_nm": result.z_step_nm if zoom == settings.upsample else settings.z_step_nm,
    }
    return data, options | {"rgb": False, "metadata": {METADATA_KEY: facts}}


def _layout(source: SourceLayer, result: Reconstruction, axes: str, zoom: int) -> list[_Axis]:
    """napari lines layers up by their last axes, so a gap among them gets an axis of length 1."""
    settings = result.settings
    top, _, left, _ = settings.region or (0, 0, 0, 0)
    frames = source.shape[source.frame_axis]
    length = settings.window_frames or frames
    step = settings.window_step or length
    has_windows = frames - length >= step
    has_depth = bool(settings.hologram_planes) and axes == result.axes
    depth = _Axis("Z", len(axes) - 3, is_depth=True)
    series = iter(range(len(axes)))  # these come first, in the source's order
    layout = []
    for place, (letter, size) in enumerate(zip(source.axes[:-2], source.shape, strict=False)):
        if place == source.frame_axis and has_windows:
            taken = next(series)  # each image lies at the middle of its window
            layout.append(_Axis(axes[taken], taken, 1 / step, (length - step) / 2))
        elif place == source.frame_axis:
            layout.append(depth if has_depth else _Axis(letter, zoom=1 / frames))
        elif letter == "Z" and settings.volumes:
            layout.append(_Axis(letter, len(axes) - 3, zoom))
        else:
            layout.append(_Axis(letter, next(series) if size > 1 else None))
    layout += [_Axis("Y", len(axes) - 2, zoom, top), _Axis("X", len(axes) - 1, zoom, left)]
    if has_depth and has_windows:
        layout.insert(0, depth)
    while layout[0].taken is None:
        del layout[0]
    return _with_distinct_letters(layout, axes)


def _with_distinct_letters(layout: list[_Axis], axes: str) -> list[_Axis]:
    """The report names images by the result's letters, so the filling axes give way."""
    filling = "".join(axis.letter for axis in layout if axis.taken is None)
    free = iter(distinct(axes[:-2] + filling)[len(axes) - 2 :])
    return [a if a.taken is not None else replace(a, letter=next(free)) for a in layout]


def _add(viewer: Any, data: np.ndarray, name: str, options: dict[str, Any]) -> Any:
    low, high = options.pop("contrast_limits", None) or contrast_limits(data)
    options["metadata"][DESCRIBED_KEY] = data
    layer = viewer.add_image(
        data, name=name, contrast_limits=(low, high), **{"rgb": False} | options
    )
    layer.contrast_limits_range = (min(low, float(data.min())), max(high, float(data.max())))
    return layer
