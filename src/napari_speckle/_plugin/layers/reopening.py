"""Reopening a saved result as the layers that a run gives, over its frames if those are open."""

from collections.abc import Mapping
from functools import partial
from math import isclose, prod
from typing import Any

import napari
import numpy as np
from napari.layers import Image as ImageLayer

from ..._base import SpeckleError
from ..._io import Description, choose_frame_axis, save_image
from ..._io.header import file_name
from ..._io.metadata import unit_nm
from ..._io.read import Image
from ..._pipeline.request.series import evident_frame_axis
from ..writer import LOOK_KEYS, OWN_FACTS
from . import overlay
from .records import METADATA_KEY, ROLE_KEY, facts_of
from .results import Parts, linked
from .stacks import scale_nm, stack_from_layer
from .world import SAME_SIZE

# In the view of a whole result: the look and the place of its layers, by role and channel.
LOOKS_KEY, PLACE_KEY = "looks", "place"
KEPT_LOOKS = (*LOOK_KEYS, "blending", "opacity")
CONTRAST_PLANES = 8  # that are read to set the contrast of a series


def result_layer_data(
    images: list[Image], layers: list[overlay.Placed], name: str
) -> list[overlay.Placed]:
    """A result's layers, one for each role and channel, named, placed and linked as after a run.

    `layers` has one for each of the file's `images`, as for any other file.
    """
    view = images[0].header.get("view", {})
    is_whole = not view.keys() - {LOOKS_KEY}  # or else one layer, which was saved with its place
    frames = _open_frames(images[0]) if is_whole else None
    parts: Parts = {}
    for image, (data, options) in zip(images, layers, strict=True):
        facts = options["metadata"][METADATA_KEY]
        if is_whole:  # the images of every such file have the same names
            options["name"] = f"{name} {options['name']}"
        if frames is not None:
            zoom = round(image.header["zoom"][-1])
            data, over = overlay.placed(frames, facts["record"]["settings"], data, facts, zoom)
            options |= over
        elif is_whole and "Z" in facts["axes"]:
            # napari's 3D view shows the last three axes.
            leading = sorted(range(data.ndim - 2), key=lambda axis: facts["axes"][axis] == "Z")
            data, options = overlay.with_axes(
                data, options, [*leading, data.ndim - 2, data.ndim - 1]
            )
        channels = overlay.by_channel(data, options, keeps_place=frames is not None or not is_whole)
        parts[facts["record"].get(ROLE_KEY)] = [
            (np.asarray(part) if part.ndim == 2 else part, own) for part, own in channels
        ]
    parts = linked(parts, partial(_save_again, images) if is_whole else None)
    looks = {(x["role"], x["channel"]): x for x in view.get(LOOKS_KEY, ())}
    for role, channels in parts.items():
        for channel, (data, options) in enumerate(channels):
            look = looks.get((role, channel), {})
            options |= {key: look[key] for key in KEPT_LOOKS if key in look}
            if PLACE_KEY in look:
                options |= _put_back(look[PLACE_KEY], options)
            options["name"] = overlay.with_channel(options["name"], options)
            if "contrast_limits" not in options:
                options["contrast_limits"] = _contrast(data)
    return [layer for channels in parts.values() for layer in channels]


def place_of(layer: Any) -> dict[str, Any]:
    """A layer's transform and units in Y and X, and the Z of its first plane if it has one."""
    place = overlay.overlay_options(layer, (1, 1))
    del place["axis_labels"]
    if (z := _depth_axis(facts_of(layer)["axes"], layer.units)) is not None:
        place["depth_nm"] = layer.data_to_world(np.zeros(layer.ndim))[z] * unit_nm(layer.units[z])
    return {key: np.asarray(value).tolist() for key, value in place.items()}


def _depth_axis(axes: str, units: Any) -> int | None:
    return axes.rindex("Z") if "Z" in axes and unit_nm(units[axes.rindex("Z")]) else None


def _put_back(place: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that give a layer the `place_of` the one that was saved."""
    moved = {key: place[key] for key in ("rotate", "shear", "affine")}
    moved |= {key: [*options[key][:-2], *place[key]] for key in ("scale", "translate", "units")}
    z = _depth_axis(options["metadata"][METADATA_KEY]["axes"], options["units"])
    if z is not None and "depth_nm" in place:
        moved["translate"][z] = place["depth_nm"] / unit_nm(options["units"][z])
    return moved


def _contrast(data: Any) -> tuple[float, float]:
    count = prod(data.shape[:-2])
    numbers = np.linspace(0, count - 1, min(count, CONTRAST_PLANES)).round().astype(int)
    planes = [np.asarray(data[np.unravel_index(n, data.shape[:-2])]) for n in numbers]
    return overlay.contrast_limits(np.nan_to_num(planes))


def _open_frames(result: Image) -> overlay.SourceLayer | None:
    """The layer of a series' own frames, whose sliders it should share, if it has their scale."""
    viewer, record = napari.current_viewer(), result.stack.record or {}
    if viewer is None or not result.stack.axes[:-2].replace("C", ""):
        return None
    settings = record["settings"]
    inputs = {(x["path"], x["bytes"]) for x in record["report"]["inputs"] if "setting" not in x}
    for layer in (x for x in viewer.layers if isinstance(x, ImageLayer)):
        facts = layer.metadata.get(METADATA_KEY, {})
        axes, shape = facts.get("axes", ""), layer.data.shape
        if len(axes) != len(shape) or "report" in (facts.get("record") or {}):
            continue
        joined = "Z" if settings.get("volumes") else None  # the planes of a volume are no frames
        looped = [1 if x == joined else n for x, n in zip(axes, shape, strict=True)]
        try:
            files = {(file_name(str(x)), x.stat().st_size) for x in facts.get("sources", ())}
            letter = settings.get("frame_axis") or evident_frame_axis(stack_from_layer(layer))
            frame_axis = choose_frame_axis(axes, looped, letter)
        except (OSError, SpeckleError):
            continue
        shown_nm = scale_nm({"scale": layer.scale, "units": layer.units}, layer.ndim)
        wanted_nm = {"X": settings["pixel_nm"], "Z": settings.get("z_step_nm")}
        has_scale = all(
            isclose(shown_nm[axis] or 0, wanted_nm[letter] or 0, rel_tol=SAME_SIZE)
            for axis, letter in enumerate(axes)
            if letter in wanted_nm and axis != frame_axis
        )
        if files and files == inputs and has_scale:
            return overlay.SourceLayer(layer, axes, shape, frame_axis)
    return None


def _save_again(images: list[Image], path: Any, view: Mapping[str, Any]) -> None:
    (main, *extras), stack = images, images[0].stack
    z_zoom, _, x_zoom = main.header["zoom"]
    description = Description(
        name=main.header["name"],
        axes=stack.axes,
        origin_nm=main.header["origin_nm"],
        source_pixel_nm=stack.pixel_nm and stack.pixel_nm * x_zoom,
        source_z_step_nm=stack.z_step_nm and stack.z_step_nm * z_zoom,
        extras={x.header["name"]: (x.stack.data, x.stack.axes, x.stack.pixel_nm) for x in extras},
        view=view,
        **{name: getattr(stack, name) for name in OWN_FACTS},
    )
    save_image(path, stack.data, description, overwrite=True, inputs=stack.sources)
