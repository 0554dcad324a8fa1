"""The writer: any image layers become an OME-TIFF that reopens as they were."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.utils.colormaps import ALL_COLORMAPS

from .._base import SpeckleError
from .._io import Description, Stack, save_image
from .._io.axes import leading_axes
from .._io.header import without_folders
from .._io.metadata import UNIT_NM, pixel_pair
from .layers.records import (
    BY_CHANNEL,
    CHANNEL_KEY,
    FIELD_KEY,
    METADATA_KEY,
    ROLE_KEY,
    RUN_KEY,
    is_result,
)
from .layers.stacks import scale_nm, stack_from_state

LOOK_KEYS = ("contrast_limits", "gamma", "colormap")
VIEW_KEYS = ("scale", "translate", "rotate", "shear", "affine", "units", *LOOK_KEYS)
# A file of several layers has an entry for each in its view's `LAYERS_KEY`, with these too.
LAYERS_KEY = "layers"
MIXING_KEYS = ("visible", "blending", "opacity")
# A file states these once, so they are left to each layer's entry if the layers differ.
SHARED_FACTS = ("time_step_s", "na", *BY_CHANNEL)
OWN_FACTS = ("pixel_nm", "z_step_nm", *SHARED_FACTS, "record")
LINK_KEYS = (RUN_KEY, FIELD_KEY, CHANNEL_KEY)


def write_for_napari(
    path: str, layer_data: Sequence[tuple[Any, Mapping[str, Any], str]]
) -> list[str]:
    """`write_images`, failing with OSError: napari takes a ValueError to mean "no such writer"."""
    try:
        return write_images(path, layer_data)
    except ValueError as error:
        raise OSError(str(error)) from error


def write_images(path: str, layer_data: Sequence[tuple[Any, Mapping[str, Any], str]]) -> list[str]:
    """Save each layer as a series, with its calibration, its place in the viewer and its record.

    napari's dialog has already asked before replacing a file. Even so, a file that any of these
    or any open layer was read from is never replaced.
    """
    viewer = napari.current_viewer()
    layers = list(viewer.layers) if viewer else []
    saved = [_SavedLayer(data, state, layers, n) for n, (data, state, _) in enumerate(layer_data)]
    saved.sort(key=lambda each: not each.is_result)  # other programs open the first series
    first, *rest = saved
    if len({each.pixel_nm is None for each in saved}) > 1:
        bare = next(each.name for each in saved if each.pixel_nm is None)
        raise SpeckleError(
            f"The layer {bare!r} has no pixel size, and the others have. Save it on its own."
        )
    shared = {
        name: getattr(first.stack, name)
        for name in SHARED_FACTS
        if all(getattr(each.stack, name) == getattr(first.stack, name) for each in rest)
    }
    has_one_depth = all(each.depth_nm == first.depth_nm for each in rest if "Z" in each.stack.axes)
    description = Description(
        axes=first.stack.axes,
        pixel_nm=first.pixel_nm,
        z_step_nm=first.stack.z_step_nm if has_one_depth else None,
        name=first.name or Path(path).stem,
        record=first.stack.record,
        extras={each.name: (each.stack.data, each.stack.axes, each.pixel_nm) for each in rest},
        **shared,
        view=first.view | ({LAYERS_KEY: [each.entry() for each in saved]} if rest else {}),
    )
    inputs = [*(file for each in saved for file in each.stack.sources), *open_files(layers)]
    save_image(path, first.stack.data, description, overwrite=True, inputs=inputs)
    return [str(path)]


def open_files(layers: Iterable[Any]) -> list[Path]:
    """The files that layers were read or made from, which nothing may replace."""
    return [
        Path(file)
        for layer in layers
        for file in (layer.source.path, *layer.metadata.get(METADATA_KEY, {}).get("sources", ()))
        if file
    ]


def view_of(state: Mapping[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    """Some of a layer's attributes, as JSON can hold them."""
    view = {key: state[key] for key in keys if state.get(key) is not None}
    if "units" in view and not isinstance(view["units"], str):
        view["units"] = [str(unit) for unit in view["units"]]
    colormap = view.pop("colormap", None)
    name = colormap.get("name") if isinstance(colormap, dict) else colormap
    if isinstance(name, str) and name in ALL_COLORMAPS:  # a custom one would not be found again
        view["colormap"] = name
    return view


def _in_micrometres(view: Mapping[str, Any], pixel_nm: float) -> dict[str, Any]:
    """The view of a layer in bare pixels, for the same one with the scale that its file gives."""
    kept = {key: view[key] for key in ("rotate", "shear", *LOOK_KEYS) if key in view}
    if {"scale", "translate", "affine"} <= view.keys():
        factors = np.zeros(len(view["scale"]))
        factors[-2:] = pixel_nm / UNIT_NM["um"] / np.abs(view["scale"][-2:])
        affine = np.array(view["affine"])
        affine[:-1, -1] *= factors
        kept |= {"translate": factors * view["translate"], "affine": affine}
    return kept


class _SavedLayer:
    """A layer as it is saved. `place` is its position among the saved layers."""

    def __init__(self, data: Any, state: Mapping[str, Any], layers: list[Any], place: int) -> None:
        source = next((layer.source.path for layer in layers if layer.data is data), None)
        self.stack: Stack = stack_from_state(data, state, source)
        self.name, self._state, self._place = state.get("name") or "", state, place
        stack = self.stack
        shown_nm = pixel_pair(*scale_nm(state, len(leading_axes(stack.axes)) + 2)[-2:])
        self.pixel_nm = stack.pixel_nm or shown_nm
        # If the size came from the source file, pixel units would hide it on reopening.
        self.view = view_of(state, VIEW_KEYS)
        if stack.pixel_nm and not shown_nm:
            self.view = _in_micrometres(self.view, stack.pixel_nm)
        self.is_result = is_result(stack.record) and ROLE_KEY not in (stack.record or {})
        planes = dict(zip(stack.axes, stack.shape, strict=True)).get("Z", 0)
        self.depth_nm = round(planes * (stack.z_step_nm or 0), 3)

    def entry(self) -> dict[str, Any]:
        """What a file of several layers keeps of this one, under `LAYERS_KEY`."""
        facts = (self._state.get("metadata") or {}).get(METADATA_KEY) or {}
        return {
            "place": self._place,
            "view": self.view | view_of(self._state, MIXING_KEYS),
            "facts": without_folders({name: getattr(self.stack, name) for name in OWN_FACTS}),
            "links": {key: facts[key] for key in LINK_KEYS if key in facts},
        }
