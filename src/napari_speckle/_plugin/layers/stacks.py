"""Converting a `Stack` to an image layer's data and keywords, and a layer back to a `Stack`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from uuid import uuid4
from weakref import WeakValueDictionary

import numpy as np

from ..._base import SpeckleError
from ..._io import Stack, read_stack
from ..._io.axes import distinct, leading_axes
from ..._io.lazy import LazyStack
from ..._io.metadata import UNIT_NM, Metadata, length_nm, pixel_pair
from ..._io.names import LETTERS
from .records import METADATA_KEY, current_facts

# A layer as a reader returns it: its data, its keywords and its type.
LayerData = tuple[Any, dict[str, Any], str]
METADATA_FIELDS = (
    "axes", "pixel_nm", "z_step_nm", "time_step_s", "na", "emission_nm", "excitation_nm",
    "channel_names", "sources", "warnings", "record",
)  # fmt: skip
AXIS_WORDS = {**LETTERS, "y": "Y", "x": "X", "r": "R", "frame": "T", "frames": "T", "depth": "Z"}

# The files or complex arrays behind the Dask arrays of layers, by name. Any edit changes the name.
_ORIGINALS: WeakValueDictionary[str, Any] = WeakValueDictionary()


def displayed(stack: Stack) -> Any:
    """Return the data for a layer: lazy if on disk, and the modulus if complex."""
    data = stack.data
    is_complex, is_lazy = data.dtype.kind == "c", isinstance(data, LazyStack)
    if not is_complex and not (is_lazy and data.ndim > 2):
        return np.asarray(data) if is_lazy else data
    import dask.array as da

    leading = len(leading_axes(stack.axes))
    array = da.from_array(
        data if is_lazy else _Computed(data),  # Dask would copy an array, and not keep it alive
        chunks=(1,) * leading + data.shape[leading:],
        name=f"speckle-{uuid4().hex}",
        fancy=False,
        meta=np.empty((0,) * data.ndim, data.dtype),
    )
    if is_complex:
        array = abs(array)
    _ORIGINALS[array.name] = data
    return array


def with_depth_third(stack: Stack) -> Stack:
    """A file's stack with Z just before Y and X.

    napari lines layers up by their last axes, so only then can a plain volume lie over it.
    """
    leading = leading_axes(stack.axes)
    order = sorted(range(len(leading)), key=lambda axis: leading[axis] == "Z")
    if order == sorted(order) or not isinstance(stack.data, LazyStack):
        return stack
    axes = "".join(leading[axis] for axis in order) + stack.axes[len(leading) :]
    return replace(stack, data=stack.data.with_leading_axes(order), axes=axes)


def layer_options(
    stack: Stack,
    *,
    zoom: float | Sequence[float] = 1,
    origin_nm: Sequence[float] = (0, 0),
    pixel_yx_nm: Sequence[float] | None = None,
) -> dict[str, Any]:
    """Return the keywords of a layer that lies exactly over its source frames.

    Parameters
    ----------
    zoom : float, (y, x) or (z, y, x)
        How many of the stack's pixels span one pixel of the source frames.
    origin_nm : (y, x)
        The offset of the stack's corner from the corner of the source frames.
    pixel_yx_nm : (y, x), optional
        The size of pixels that are not square.
    """
    leading = leading_axes(stack.axes)
    *depth, y_zoom, x_zoom = np.broadcast_to(zoom, max(2, np.size(zoom))).tolist()
    zooms = np.array([*(depth[0] if depth and x == "Z" else 1 for x in leading), y_zoom, x_zoom])
    pitch_nm = pixel_yx_nm or (stack.pixel_nm, stack.pixel_nm)
    steps_nm = [*(stack.z_step_nm if letter == "Z" else None for letter in leading), *pitch_nm]
    steps = np.array(steps_nm, float) / UNIT_NM["um"]
    scale = np.where(np.isnan(steps), 1 / zooms, steps)
    translate = scale * (1 - zooms) / 2
    if all(pitch_nm):
        translate[-2:] += np.divide(origin_nm, UNIT_NM["um"])
    return {
        "scale": tuple(scale.tolist()),
        "translate": tuple(translate.tolist()),
        "units": tuple("um" if size else "pixel" for size in steps_nm),
        "axis_labels": (*leading, "Y", "X"),
        "rgb": len(leading) + 2 < len(stack.axes),
        "metadata": {METADATA_KEY: {name: getattr(stack, name) for name in METADATA_FIELDS}},
    }


def stack_from_layer(layer: Any) -> Stack:
    """Describe any Image layer as a stack, without reading its pixels.

    The pixel size is the layer's scale if its units are lengths. What the layer does not say
    is taken from its metadata, and then from the file that it was opened from.
    """
    names = ("name", "scale", "units", "axis_labels", "rgb", "multiscale", "metadata")
    state = {name: getattr(layer, name) for name in names}
    return stack_from_state(layer.data, state, layer.source.path)


def stack_from_state(data: Any, state: Mapping[str, Any], source: str | None = None) -> Stack:
    """Do the work of `stack_from_layer`, on a layer as napari hands it to a writer."""
    if state.get("multiscale"):
        data = data[0]
    stored = current_facts(state.get("metadata") or {}, data, state.get("name") or "")
    name = getattr(data, "name", None)
    data = _ORIGINALS.get(name, data) if isinstance(name, str) else data
    if not isinstance(data, LazyStack | np.ndarray):
        data = _Computed(data)
    plane = "YXS" if state.get("rgb") else "YX"
    count = len(data.shape) - len(plane)
    known = {name: stored[name] for name in METADATA_FIELDS if stored.get(name) is not None}
    stack = Stack(data=data, **{"axes": "", **known})
    if source and not known:
        stack = _recover(stack, Path(source), count)
    leading = leading_axes(stack.axes)
    if len(stack.axes) != len(data.shape):
        leading = _labelled_axes(state, count)
    stack = replace(stack, axes=distinct(leading) + plane, sources=tuple(map(Path, stack.sources)))
    sizes_nm = scale_nm(state, count + 2)
    if "Z" in leading and (z_step_nm := sizes_nm[leading.index("Z")]):
        stack = replace(stack, z_step_nm=z_step_nm)
    if sizes_nm[-1] and sizes_nm[-2]:
        shown = Metadata(pixel_yx_nm=pixel_pair(*sizes_nm[-2:]))
        warnings = tuple(dict.fromkeys([*stack.warnings, *shown.warnings]))
        stack = replace(stack, pixel_nm=shown.pixel_nm, warnings=warnings)
    return stack


def scale_nm(state: Mapping[str, Any], ndim: int) -> list[float | None]:
    """Return a layer's step along each axis, or None where its unit is not a length."""
    scale, units = state.get("scale"), state.get("units")
    if scale is None or units is None:
        return [None] * ndim
    pairs = zip(
        np.broadcast_to(scale, ndim), np.broadcast_to(np.array(units, object), ndim), strict=True
    )
    return [length_nm(abs(step), unit) for step, unit in pairs]


class _Computed:
    """A Dask, Zarr or similar array whose slices come back as NumPy arrays."""

    reads_regions = False

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.ndim = array, tuple(array.shape), len(array.shape)
        self.dtype = np.dtype(getattr(array.dtype, "numpy_dtype", array.dtype)).newbyteorder("=")

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.asarray(self._array[key], self.dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


def label_letters(labels: Sequence[Any]) -> str:
    """Return the letter that each of a layer's axis labels stands for, or Q."""
    words = [re.sub(r"\W.*", "", str(label).lower()) for label in labels]
    return "".join(AXIS_WORDS.get(word, "Q") for word in words).replace("+", "Q")


def _labelled_axes(state: Mapping[str, Any], count: int) -> str:
    labels = list(state.get("axis_labels") or [""] * (count + 2))
    letters = label_letters(labels)
    if set(letters[:count]) & set("YX"):
        raise SpeckleError(
            f"The axes of layer {state.get('name')!r} are {', '.join(map(str, labels))}. "
            "Transpose its data so that Y and X come last."
        )
    return letters[:count]


def _recover(stack: Stack, source: Path, count: int) -> Stack:
    """Add what the source file says, as far as the layer still matches it."""
    if not source.exists():
        return stack
    try:
        file = read_stack(source, partial=True)
    except SpeckleError:
        return replace(stack, sources=(source,))
    letters = leading_axes(file.axes)
    stack = replace(stack, sources=file.sources, warnings=file.warnings)
    if file.shape[len(letters) :] != stack.shape[count:]:
        return stack  # binned or cropped: which, cannot be known
    stack = replace(stack, pixel_nm=file.pixel_nm, z_step_nm=file.z_step_nm, na=file.na)
    long = {letter: size for letter, size in zip(letters, file.shape, strict=False) if size > 1}
    sizes = [size for size in stack.shape[:count] if size > 1]
    if sizes == list(long.values()) and _same_order(stack, file, count):
        stack = replace(file, data=stack.data)
    elif "C" in long and sizes == [size for letter, size in long.items() if letter != "C"]:
        del long["C"]  # the other reader made a layer of each channel
    else:
        return stack
    remaining = iter(long)
    leading = "".join(next(remaining) if size > 1 else "Q" for size in stack.shape[:count])
    return replace(stack, axes=leading + file.axes[len(letters) :])


def _same_order(stack: Stack, file: Stack, count: int) -> bool:
    """Check that the other reader did not swap two axes of equal length."""
    sizes = [size for size in stack.shape[:count] if size > 1]

    def plane(of: Stack, leading: int, axis: int) -> np.ndarray:
        steps = iter(np.eye(len(sizes), dtype=int)[axis].tolist())
        index = tuple(next(steps) if size > 1 else 0 for size in of.shape[:leading])
        return np.asarray(of.data[index])

    theirs = len(leading_axes(file.axes))
    return all(
        np.array_equal(plane(stack, count, axis), plane(file, theirs, axis), equal_nan=True)
        for axis, size in enumerate(sizes)
        if sizes.count(size) > 1
    )
