"""A reconstruction as layers over its frames: a preview during the run, and then the result.

Each channel gets its own layers, for the result, its wide field and its maps.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any
from uuid import uuid4

import numpy as np
from napari.layers import Image

from ..._io import Stack
from ..._pipeline.result import (
    Progress,
    Reconstruction,
    result_optics,
    result_record,
    result_title,
    save_result,
    widefield_axes,
)
from ..._workflows.changes import changes_text
from ..versions import show_colorbar, show_scale_bar
from . import overlay, records
from .records import CHANNEL_KEY, FIELD_KEY, METADATA_KEY, ROLE_KEY, Role, facts_of, record_of
from .sliders import go_to_image, time_axis
from .stacks import layer_options
from .world import bring_into_view, nearest_in_view, put_depth_third, rescale

# Wide fields look the same if, but for an offset, they differ by less than one grey in 256.
SAME_PICTURE = 1 / 256
# The same optics give the same colours: from the finest that speckle allows to no gain at all.
RESOLUTION_SCALE_OVER_LIMIT = (0.5, 1.25)
# Redrawing takes no more than about this share of the viewer's time.
REDRAW_SHARE = 0.1
# Without a graphics card, the painting that follows takes a quarter of a second from the solvers.
LEAST_PAUSE_S = 1.5
# These are kept in the result's metadata, and become layers only when asked for.
ON_REQUEST = (Role.PSF, Role.MISFIT, Role.RESOLUTION)
LOOKS: dict[str | None, dict[str, Any]] = {
    Role.UNCERTAINTY: {"colormap": "viridis"},
    # Clear where the model fits, and fully red where it fails.
    Role.MISFIT: {"colormap": "red", "blending": "additive", "contrast_limits": (0.5, 1.0)},
    # The result shows through it, and is bare where it is NaN.
    Role.RESOLUTION: {"colormap": "viridis", "blending": "translucent_no_depth", "opacity": 0.6},
    Role.PSF: {"colormap": "inferno", "contrast_limits": (0.0, 1.0), "gamma": 0.5},
}
# In layers' names, where a role's own word would mean little to the user.
PLAIN_ROLES = {Role.MISFIT: "doubtful areas"}
# The layers of each channel, by role.
Parts = dict[str | None, list[overlay.Placed]]


class Preview:
    """Shows the very array that the pipeline is filling. If the user deletes it, it stays away.

    In a film, the slider goes to each new image until the user moves it.
    """

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._layers: list[Any] = []
        self._waiting: Reconstruction | None = None
        self._next_s = 0.0
        self._shown_image: int | None = None  # where the slider was left

    def update(self, source: overlay.SourceLayer, progress: Progress) -> None:
        """Show the newest blocks, unless the last redraw was too recent."""
        self._waiting = progress.preview or self._waiting
        if self._waiting is None or (start_s := time.monotonic()) < self._next_s:
            return
        result, self._waiting = self._waiting, None
        if not self._layers:
            self._add(source, result)
            return
        for layer in (x for x in self._viewer.layers if x in self._layers):
            layer.contrast_limits = _limits_so_far(layer.data)
            layer.refresh()
        self._show_newest(self._layers[0])
        self._next_s = start_s + max((time.monotonic() - start_s) / REDRAW_SHARE, LEAST_PAUSE_S)

    def remove(self) -> None:
        """Take the layers away, ready for another run."""
        shown = [layer for layer in self._viewer.layers if layer in self._layers]
        self._layers, self._waiting, self._next_s = [], None, 0.0
        for layer in shown:
            self._viewer.layers.remove(layer)

    def _add(self, source: overlay.SourceLayer, result: Reconstruction) -> None:
        for data, options in _laid_out(source, result, result.image, None):
            options["metadata"][METADATA_KEY]["record"] = {"preview": True}
            options["contrast_limits"] = _limits_so_far(data)
            name = overlay.with_channel(f"{source.layer.name} preview", options)
            self._layers.append(
                overlay.add_layer(self._viewer, name, data, options, is_final=False)
            )
        bring_into_view(self._viewer, self._layers[0])
        axis = time_axis(self._layers[0])
        self._shown_image = axis and nearest_in_view(self._viewer, self._layers[0])[axis]

    def _show_newest(self, layer: Any) -> None:
        axis = time_axis(layer)
        if axis is None or nearest_in_view(self._viewer, layer)[axis] != self._shown_image:
            self._shown_image = None
            return
        images = np.moveaxis(layer.data, axis, 0)
        # Not the last that holds anything: the quick look fills the one that was in view.
        filled = next((n for n, image in enumerate(images) if not image.any()), len(images))
        if filled and layer in list(self._viewer.layers):
            self._shown_image = filled - 1
            go_to_image(self._viewer, layer, filled - 1)


def deliver(
    viewer: Any,
    stack: Stack,
    source: overlay.SourceLayer,
    result: Reconstruction,
    region: Any = None,
) -> list[str]:
    """`add_result`, at the pixel size that was used and in view. Returns sentences for the user.

    `region` is a Shapes layer that is known to be drawn on the frames.
    """
    if source.layer.ndim != len(source.axes):  # its data were replaced during the run
        blank = np.broadcast_to(np.uint8(0), source.shape)
        stand_in = Image(blank, name=source.layer.name, **layer_options(stack))
        source = replace(source, layer=stand_in)
    said = []
    if rescale(viewer, source, result.settings, region):
        said.append(f"The frames' layer now has pixels of {result.settings.pixel_nm:.4g} nm.")
    layer = add_result(viewer, source, result)
    bring_into_view(viewer, layer)
    if said:
        viewer.fit_to_view()
    if not show_scale_bar(viewer):
        said.append("For a scale bar, close the layers that have no pixel size.")
    if count := len(result.report["warnings"]):
        said.insert(0, f"Read the report's {'warning' if count == 1 else f'{count} warnings'}.")
    return said


def add_result(viewer: Any, source: overlay.SourceLayer, result: Reconstruction) -> Any:
    """Add the wide field, any uncertainty, and on top the result, whose top layer is returned."""
    images = {
        Role.WIDE_FIELD: result.widefield,
        Role.UNCERTAINTY: result.uncertainty,
        None: result.image,
        Role.PSF: result.psf,
        Role.MISFIT: result.misfit,
        Role.RESOLUTION: result.resolution_map_nm,
    }
    parts = linked(
        {role: _laid_out(source, result, x, role) for role, x in images.items() if x is not None},
        lambda path, view: save_result(result, path, overwrite=True, view=view),
    )
    source_id = str(source.layer.unique_id)
    earlier = [x for x in viewer.layers if facts_of(x).get(records.SOURCE_KEY) == source_id]
    earlier = list(filter(records.has_report, earlier))
    note = ""
    if others := [record_of(x)["settings"] for x in records.with_role(earlier, None)]:
        note = f" ({changes_text(result_record(result)['settings'], others) or 'repeat'})"
    # Colours add up and volumes are see-through, so anything under them would pass for the result.
    stands_alone = len(parts[None]) > 1 or "Z" in result.axes
    for layer in (source.layer, *earlier) if stands_alone else ():
        layer.visible = False
    fields = {}
    for role, channels in parts.items():
        for channel, (data, options) in enumerate(channels):
            facts = options["metadata"][METADATA_KEY]
            if role == Role.WIDE_FIELD and (same := _same_wide_field(earlier, data, options)):
                fields[channel] = same
                continue
            facts[FIELD_KEY] = fields.get(channel, facts[FIELD_KEY])
            options["visible"] = role is None or (role == Role.WIDE_FIELD and not stands_alone)
            name = f"{source.layer.name} {role or result_title(result)}{note}"
            layer = overlay.add_layer(viewer, overlay.with_channel(name, options), data, options)
    put_depth_third(viewer, layer, at_middle=not earlier)
    if not earlier:
        go_to_image(viewer, layer, 0)
    return layer


def linked(parts: Parts, saver: Callable[[Any, Mapping[str, Any]], None] | None) -> Parts:
    """Mark layers as one run's, and return those to show: all but the roles `ON_REQUEST`.

    `saver(path, view)` writes the whole result. Layers that were saved singly have none, and keep
    their own looks.
    """
    run, shown = uuid4().hex, {}
    held = [role for role in ON_REQUEST if role in parts and None in parts]
    for role, channels in parts.items():
        for channel, (data, options) in enumerate(channels):
            metadata = options["metadata"]
            metadata[METADATA_KEY] |= {records.RUN_KEY: run, FIELD_KEY: f"{run} {channel}"}
            metadata[records.DESCRIBED_KEY] = data
            metadata |= {records.SAVER_KEY: saver} if saver else {}
            if role is None:
                metadata[records.EVIDENCE_KEY] = {each: parts[each][channel][0] for each in held}
            options |= LOOKS.get(role, {}) if saver else {}
        if role not in held:
            shown[role] = channels
    return shown


def add_companion(viewer: Any, result: Any, role: str) -> Any:
    """Add the square root of a result's layer, or the PSF or a map that it holds, over it."""
    if role == Role.SQUARE_ROOT:
        data = np.sqrt(np.asarray(result.data).clip(0))
        look = {"colormap": result.colormap, "blending": result.blending}
    else:
        data, look = np.asarray(result.metadata[records.EVIDENCE_KEY][role]), LOOKS[role]
    facts, name = dict(facts_of(result)), f"{result.name} {PLAIN_ROLES.get(role, role)}"
    zoom = 1 if role == Role.PSF else data.shape[-1] / result.data.shape[-1]
    facts |= {"record": {**record_of(result), ROLE_KEY: role}, "pixel_nm": facts["pixel_nm"] / zoom}
    options = overlay.overlay_options(result, [1] * (result.ndim - 2) + [zoom] * 2) | look
    options["metadata"] = {METADATA_KEY: facts}
    if role != Role.RESOLUTION:
        return overlay.add_layer(viewer, name, data, options)
    limit_nm = record_of(result)["report"]["images"][0]["diffraction_limit_nm"]
    options["contrast_limits"] = tuple(limit_nm * end for end in RESOLUTION_SCALE_OVER_LIMIT)
    layer = overlay.add_layer(viewer, f"{name} (nm)", data, options)
    show_colorbar(layer)
    return layer


def _laid_out(
    source: overlay.SourceLayer, result: Reconstruction, image: np.ndarray, role: str | None
) -> list[overlay.Placed]:
    """One of a result's images over the frames, channel by channel."""
    settings, record = result.settings, result_record(result)
    is_wide = role == Role.WIDE_FIELD
    facts = {
        "axes": widefield_axes(result) if is_wide else result.axes,
        "pixel_nm": result.pixel_nm * (settings.upsample if is_wide else 1),
        "z_step_nm": settings.z_step_nm if is_wide else result.z_step_nm,
        "time_step_s": result.time_step_s,
        "record": record | ({ROLE_KEY: role} if role else {}),
        "sources": tuple(file["path"] for file in result.report.get("inputs", ())),
        records.SOURCE_KEY: str(source.layer.unique_id),
        **result_optics(result),
    }
    zoom = 1 if is_wide else settings.upsample
    return overlay.by_channel(*overlay.placed(source, record["settings"], image, facts, zoom))


def _limits_so_far(image: np.ndarray) -> tuple[float, float]:
    return 0, overlay.contrast_limits(image, skip_zeros=True)[1]


def _same_wide_field(layers: list[Any], data: np.ndarray, options: dict[str, Any]) -> str | None:
    """The `FIELD_KEY` of an open wide field that shows the same in the same place."""
    label = options["metadata"][METADATA_KEY].get(CHANNEL_KEY)
    for layer in layers:
        if (
            records.role_of(layer) == Role.WIDE_FIELD
            and facts_of(layer).get(CHANNEL_KEY) == label
            and layer.data.shape == data.shape
            and all(np.allclose(getattr(layer, x), options[x]) for x in ("scale", "translate"))
            and np.ptp(layer.data - data) <= SAME_PICTURE * np.ptp(data)
        ):
            return str(facts_of(layer)[FIELD_KEY])
    return None
