"""What differs between the releases of napari, from 0.6.2 on. No other module asks for the release.

napari's plugin manager never upgrades napari, so the plugin has to work with the one it finds.
"""

import re
from functools import partial
from typing import Any
from weakref import WeakSet

import napari
import numpy as np
from napari.layers import Image

from .._io.metadata import unit_nm

RELEASE = tuple(map(int, re.findall(r"\d+", napari.__version__)[:3]))
HAS_COLORBAR = RELEASE >= (0, 6, 5)
HAS_CAPTIONS = RELEASE >= (0, 7)
# Before, layers had units but were drawn by their bare scales, and new layers inherited none.
CONVERTS_UNITS = RELEASE >= (0, 7)
SCALE_BAR_READS_UNITS = RELEASE >= (0, 7, 1)
HAS_SCENE = RELEASE >= (0, 9)

_followed: WeakSet[Any] = WeakSet()


def camera_of(viewer: Any) -> Any:
    """The viewer's camera, with its `center` and `zoom`."""
    return (viewer.scene if HAS_SCENE else viewer).camera


def grid_of(viewer: Any) -> Any:
    """The grid that puts layers side by side."""
    return (viewer.canvas if HAS_SCENE else viewer).grid


def scale_bar_of(viewer: Any) -> Any:
    """The scale bar's overlay. Use `show_scale_bar` to turn it on."""
    return (viewer.canvas.overlays if HAS_SCENE else viewer).scale_bar


def viewbox_size(viewer: Any) -> np.ndarray:
    """The (height, width) of the canvas, or of one cell of its grid, in the screen's pixels."""
    if HAS_SCENE:
        return np.array(viewer.canvas.viewbox_size(viewer.layers))
    return np.array(unwrapped(viewer)._get_viewbox_size())


def world_units(viewer: Any) -> tuple[Any, ...] | None:
    """The units that napari converts all layers to, or None if it ignores their units."""
    return viewer.layers.units if CONVERTS_UNITS else None


def show_scale_bar(viewer: Any) -> bool:
    """Show the scale bar if one unit holds for all layers, or else hide it. Returns which."""
    viewer = unwrapped(viewer)
    bar = scale_bar_of(viewer)
    bar.visible = _scale_bar_unit(viewer) is not None
    if not SCALE_BAR_READS_UNITS:
        _label_scale_bar(viewer)
        if viewer not in _followed:  # or it would measure the next, uncalibrated image in µm
            _followed.add(viewer)
            for emitter in (viewer.layers.events.inserted, viewer.layers.events.removed):
                emitter.connect(partial(_label_scale_bar, viewer))
    return bool(bar.visible)


def show_colorbar(layer: Any) -> None:
    """Show an image's colour bar, if napari has one."""
    if HAS_COLORBAR:
        layer.colorbar.visible = True


def show_caption(layer: Any) -> None:
    """Write a layer's name on the canvas, if napari `HAS_CAPTIONS`."""
    if HAS_CAPTIONS:
        layer.name_overlay.visible = True


def _scale_bar_unit(viewer: Any) -> Any:
    if CONVERTS_UNITS:
        return (viewer.layers.units or [None])[-1]
    units = {layer.units[-1] for layer in viewer.layers if isinstance(layer, Image)}
    return units.pop() if len(units) == 1 else None


def _label_scale_bar(viewer: Any, event: Any = None) -> None:
    unit = _scale_bar_unit(viewer)
    viewer.scale_bar.unit = str(unit) if unit is not None and unit_nm(unit) else None


def unwrapped(viewer: Any) -> Any:
    """The viewer itself. A widget is given a proxy, which warns of any private name."""
    return getattr(viewer, "__wrapped__", viewer)
