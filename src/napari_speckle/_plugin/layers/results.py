"""A reconstruction as layers: for each channel the result, its wide field and its evidence."""

from collections.abc import Callable, Mapping
from typing import Any
from uuid import uuid4

import numpy as np

from ..._pipeline.result import (
    Reconstruction,
    result_optics,
    result_record,
    result_title,
    save_result,
    widefield_axes,
)
from ..._workflows.changes import changes_text
from .colours import by_channel, with_channel
from .facts import (
    CHANNEL_KEY,
    DESCRIBED_KEY,
    EVIDENCE_KEY,
    FIELD_KEY,
    METADATA_KEY,
    RUN_KEY,
    SAVER_KEY,
)
from .overlay import Placed, contrast_limits, overlay_options
from .placing import SourceLayer, placed
from .records import (
    LOOKS,
    MISFIT,
    PSF,
    RESOLUTION,
    SOURCE_KEY,
    SQUARE_ROOT,
    UNCERTAINTY,
    WIDE_FIELD,
    facts_of,
    has_report,
    record_of,
    results_among,
    role_of,
)
from .stacks import ROLE_KEY
from .world import put_depth_third

# Wide fields look the same if, but for an offset, they differ by less than one grey in 256.
SAME_PICTURE = 1 / 256
# The same optics give the same colours: from the finest that speckle allows to no gain at all.
RESOLUTION_SCALE_OVER_LIMIT = (0.5, 1.25)
# The layers of each channel, by role.
Parts = dict[str | None, list[Placed]]


def add_result(viewer: Any, source: SourceLayer, result: Reconstruction) -> Any:
    """Add the wide field, any uncertainty, and on top the result, whose top layer is returned."""
    images = {
        WIDE_FIELD: result.widefield,
        UNCERTAINTY: result.uncertainty,
        None: result.image,
        PSF: result.psf,
        MISFIT: result.misfit,
        RESOLUTION: result.resolution_map_nm,
    }
    parts = linked(
        {role: laid_out(source, result, x, role) for role, x in images.items() if x is not None},
        lambda path, view: save_result(result, path, overwrite=True, view=view),
    )
    source_id = str(source.layer.unique_id)
    earlier = [x for x in viewer.layers if facts_of(x).get(SOURCE_KEY) == source_id]
    earlier = list(filter(has_report, earlier))
    note = ""
    if others := [record_of(x)["settings"] for x in results_among(earlier)]:
        note = f" ({changes_text(result_record(result)['settings'], others) or 'repeat'})"
    # Colours add up and volumes are see-through, so anything under them would pass for the result.
    stands_alone = len(parts[None]) > 1 or "Z" in result.axes
    for layer in (source.layer, *earlier) if stands_alone else ():
        layer.visible = False
    fields = {}
    for role, channels in parts.items():
        for channel, (data, options) in enumerate(channels):
            facts = options["metadata"][METADATA_KEY]
            if role == WIDE_FIELD and (same := _same_wide_field(earlier, data, options)):
                fields[channel] = same
                continue
            facts[FIELD_KEY] = fields.get(channel, facts[FIELD_KEY])
            options["visible"] = role is None or (role == WIDE_FIELD and not stands_alone)
            name = f"{source.layer.name} {role or result_title(result)}{note}"
            layer = _add(viewer, data, with_channel(name, options), options)
    put_depth_third(viewer, layer, at_middle=not earlier)
    return layer


def laid_out(
    source: SourceLayer, result: Reconstruction, image: np.ndarray, role: str | None
) -> list[Placed]:
    """One of a result's images over the frames, channel by channel."""
    settings, record = result.settings, result_record(result)
    is_wide = role == WIDE_FIELD
    facts = {
        "axes": widefield_axes(result) if is_wide else result.axes,
        "pixel_nm": result.pixel_nm * (settings.upsample if is_wide else 1),
        "z_step_nm": settings.z_step_nm if is_wide else result.z_step_nm,
        "record": record | ({ROLE_KEY: role} if role else {}),
        "sources": tuple(file["path"] for file in result.report.get("inputs", ())),
        SOURCE_KEY: str(source.layer.unique_id),
        **result_optics(result),
    }
    zoom = 1 if is_wide else settings.upsample
    return by_channel(*placed(source, record["settings"], image, facts, zoom))


def linked(parts: Parts, saver: Callable[[Any, Mapping[str, Any]], None] | None) -> Parts:
    """Mark layers as one run's. The PSF and the maps go into the result's until asked for."""
    run, shown = uuid4().hex, {}
    held = [role for role in (PSF, MISFIT, RESOLUTION) if role in parts and None in parts]
    for role, channels in parts.items():
        for channel, (data, options) in enumerate(channels):
            metadata = options["metadata"]
            metadata[METADATA_KEY] |= {RUN_KEY: run, FIELD_KEY: f"{run} {channel}"}
            metadata[DESCRIBED_KEY] = data
            metadata |= {SAVER_KEY: saver} if saver else {}
            if role is None:
                metadata[EVIDENCE_KEY] = {each: parts[each][channel][0] for each in held}
            options |= LOOKS.get(role, {}) if saver else {}
        if role not in held:
            shown[role] = channels
    return shown


def add_evidence(viewer: Any, result: Any, role: str) -> Any:
    """Add the PSF or a map that a result's layer holds, wherever that layer is now."""
    facts, data = dict(facts_of(result)), np.asarray(result.metadata[EVIDENCE_KEY][role])
    zoom = 1 if role == PSF else data.shape[-1] / result.data.shape[-1]
    facts |= {"record": {**record_of(result), ROLE_KEY: role}, "pixel_nm": facts["pixel_nm"] / zoom}
    options = overlay_options(result, [1] * (result.ndim - 2) + [zoom] * 2) | LOOKS[role]
    options["metadata"] = {METADATA_KEY: facts}
    if role != RESOLUTION:
        return _add(viewer, data, f"{result.name} {role}", options)
    limit_nm = record_of(result)["report"]["images"][0]["diffraction_limit_nm"]
    options["contrast_limits"] = tuple(limit_nm * end for end in RESOLUTION_SCALE_OVER_LIMIT)
    layer = _add(viewer, data, f"{result.name} {role} (nm)", options)
    layer.colorbar.visible = True
    return layer


def add_square_root(viewer: Any, squared: Any) -> Any:
    """Add the square root of a photoacoustic result."""
    facts = {**facts_of(squared), "record": {**record_of(squared), ROLE_KEY: SQUARE_ROOT}}
    options = overlay_options(squared, [1] * squared.ndim) | {"metadata": {METADATA_KEY: facts}}
    options |= {"colormap": squared.colormap, "blending": squared.blending}
    data = np.sqrt(np.asarray(squared.data).clip(0))
    return _add(viewer, data, f"{squared.name} {SQUARE_ROOT}", options)


def _same_wide_field(layers: list[Any], data: np.ndarray, options: dict[str, Any]) -> str | None:
    """The `FIELD_KEY` of an open wide field that shows the same in the same place."""
    label = options["metadata"][METADATA_KEY].get(CHANNEL_KEY)
    for layer in layers:
        if (
            role_of(layer) == WIDE_FIELD
            and facts_of(layer).get(CHANNEL_KEY) == label
            and layer.data.shape == data.shape
            and all(np.allclose(getattr(layer, x), options[x]) for x in ("scale", "translate"))
            and np.ptp(layer.data - data) <= SAME_PICTURE * np.ptp(data)
        ):
            return str(facts_of(layer)[FIELD_KEY])
    return None


def _add(viewer: Any, data: np.ndarray, name: str, options: dict[str, Any]) -> Any:
    low, high = options.pop("contrast_limits", None) or contrast_limits(data)
    options["metadata"][DESCRIBED_KEY] = data
    layer = viewer.add_image(
        data, name=name, contrast_limits=(low, high), **{"rgb": False} | options
    )
    lowest, highest = np.fmin.reduce(data, None), np.fmax.reduce(data, None)  # NaN is passed over
    layer.contrast_limits_range = (float(np.fmin(low, lowest)), float(np.fmax(high, highest)))
    return layer
