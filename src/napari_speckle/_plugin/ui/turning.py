"""Layers whose last two axes are not the image, such as MATLAB's (y, x, frame)."""

from typing import Any

from ..._io.arranging import transposed
from ..._io.axes import UNLABELLED_AXES
from ..layer_facts import DESCRIBED_KEY
from ..layer_stack import label_letters


def order_in_doubt(viewer: Any, layer: Any, axes: str | None) -> list[int] | None:
    """The order that puts the image last, if the labels or the display say that it is not.

    `axes` are the letters that the layer's stack was given, if it could be described at all.
    """
    letters = label_letters(layer.axis_labels)
    image = [letters.find(letter) for letter in "YX"]
    if axes is not None:
        if not set(axes) & set(UNLABELLED_AXES):
            return None  # a known stack, which is only being looked at from the side
        image = sorted(axis - viewer.dims.ndim + layer.ndim for axis in viewer.dims.order[-2:])
    if min(image) < 0 or min(image) == layer.ndim - 2:
        return None
    return [axis for axis in range(layer.ndim) if axis not in image] + image


def turn(viewer: Any, layer: Any, order: list[int]) -> None:
    """Transpose a layer in place, and show its last two axes."""
    whole = [*order, layer.ndim] if layer.rgb else order
    levels = [
        transposed(level, whole) for level in (layer.data if layer.multiscale else [layer.data])
    ]
    # A reader that took the last two axes for Y and X also gave them the pixel size.
    if not label_letters(layer.axis_labels).endswith("YX"):
        for name in ("scale", "translate", "units", "axis_labels"):
            setattr(layer, name, tuple(getattr(layer, name)[axis] for axis in order))
    layer.metadata.pop(DESCRIBED_KEY, None)
    layer.data = levels if layer.multiscale else levels[0]
    viewer.dims.order = tuple(range(viewer.dims.ndim))
    viewer.fit_to_view()
