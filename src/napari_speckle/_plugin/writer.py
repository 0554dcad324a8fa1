"""The writer: any image layer becomes an OME-TIFF that reopens as it was."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import napari
from napari.utils.colormaps import ALL_COLORMAPS

from .._io import save_image
from .._io.axes import leading_axes
from .._io.metadata import pixel_pair
from .layer_facts import METADATA_KEY
from .layer_stack import scale_nm, stack_from_state

VIEW_KEYS = (
    "scale", "translate", "rotate", "shear", "affine", "units",
    "contrast_limits", "gamma", "colormap",
)  # fmt: skip


def write_image(path: str, data: Any, attributes: Mapping[str, Any]) -> list[str]:
    """Save a layer with its calibration, its place in the viewer and its record.

    napari's dialog has already asked before replacing a file. Even so, a file that this or any
    open layer was read from is never replaced.
    """
    viewer = napari.current_viewer()
    layers = list(viewer.layers) if viewer else []
    source = next((layer.source.path for layer in layers if layer.data is data), None)
    stack = stack_from_state(data, attributes, source)
    inputs = list(stack.sources)
    for layer in layers:
        inputs += [Path(layer.source.path)] if layer.source.path else []
        inputs += layer.metadata.get(METADATA_KEY, {}).get("sources", ())
    view = _view(attributes)
    shown_nm = pixel_pair(*scale_nm(attributes, len(leading_axes(stack.axes)) + 2)[-2:])
    if stack.pixel_nm and not shown_nm:
        # The size came from the source file, and pixel units would hide it on reopening.
        view = {key: view[key] for key in ("contrast_limits", "gamma", "colormap") if key in view}
    save_image(
        path,
        stack.data,
        axes=stack.axes,
        pixel_nm=stack.pixel_nm or shown_nm,
        z_step_nm=stack.z_step_nm,
        name=attributes.get("name") or Path(path).stem,
        record=stack.record,
        na=stack.na,
        emission_nm=stack.emission_nm,
        excitation_nm=stack.excitation_nm,
        view=view,
        overwrite=True,
        inputs=inputs,
    )
    return [str(path)]


def _view(attributes: Mapping[str, Any]) -> dict[str, Any]:
    view = {key: attributes[key] for key in VIEW_KEYS if attributes.get(key) is not None}
    if "units" in view and not isinstance(view["units"], str):
        view["units"] = [str(unit) for unit in view["units"]]
    colormap = view.pop("colormap", None)
    name = colormap.get("name") if isinstance(colormap, dict) else colormap
    if isinstance(name, str) and name in ALL_COLORMAPS:  # a custom one would not be found again
        view["colormap"] = name
    return view
