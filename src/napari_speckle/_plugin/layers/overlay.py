"""Adding an image as a layer that lies exactly over the one that it came from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.utils.transforms import CompositeAffine

from ..._io.metadata import UNIT_NM
from .facts import DESCRIBED_KEY, METADATA_KEY

# An image, and the keywords of its layer.
Placed = tuple[Any, dict[str, Any]]
_CONTRAST_PERCENTILES = (0.1, 99.9)
_CONTRAST_SAMPLE = 2**20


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
