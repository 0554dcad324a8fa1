"""Opening a file, a folder or a selection of files as one lazy stack of camera frames."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._base import CodedWarning, SpeckleError
from .._base.limits import require_memory
from .atomic import PathLike
from .axes import (
    SMALLEST_PROBE_SIDE,
    describe,
    distinct,
    is_colour,
    probe_slices,
    speckle_changes_last,
)
from .folder import files_layout
from .layout import Layout, require_whole
from .lazy import LazyStack, PlaneForm
from .metadata import Metadata, without_placeholders
from .other.opening import open_foreign
from .scan import Files


@dataclass(frozen=True, kw_only=True, eq=False)
class Stack:
    """Images, with what is known of how they were taken.

    Attributes
    ----------
    data : array-like
        Indexed like a NumPy array. Pixels are read only when indexed.
    axes : str
        One of tifffile's letters for each axis, ending in "YX", or "YXS" for colour. T is
        time, Z depth, C channel and R position; I and Q are unlabelled.
    pixel_nm, z_step_nm, na : float or None
        None if unknown. `pixel_nm` is also None if the pixels are not square.
    time_step_s : float or None
        From one step along T to the next, or from frame to frame if there is no T.
    emission_nm, excitation_nm : tuple of float
        One wavelength for each channel, or empty.
    channel_names : tuple of str
        One for each channel, as the file names them, or empty.
    sources : tuple of Path
        Every file that was read.
    warnings : tuple of str
        What the user should know of how the files were read.
    record : dict or None
        The settings and the report, in a file that this package saved.
    """

    data: Any
    axes: str
    pixel_nm: float | None = None
    z_step_nm: float | None = None
    time_step_s: float | None = None
    na: float | None = None
    emission_nm: tuple[float, ...] = ()
    excitation_nm: tuple[float, ...] = ()
    channel_names: tuple[str, ...] = ()
    sources: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()
    record: dict[str, Any] | None = field(default=None, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(self.data.shape)

    @property
    def dtype(self) -> np.dtype:
        """The type of the pixels."""
        return np.dtype(self.data.dtype)


@dataclass(frozen=True)
class Image:
    """One series of a file: its stack, and what only a viewer needs.

    `header` is empty unless this package saved the file. It then has the `record`, the series'
    `name`, its `zoom` (z, y, x) over the source frames, `origin_nm`, and for the first its `view`.
    """

    stack: Stack
    stated: Metadata
    header: dict[str, Any]


def read_stack(path: PathLike | Sequence[PathLike], *, partial: bool = False) -> Stack:
    """Open images, without reading their pixels where the format allows.

    Parameters
    ----------
    path : path or sequence of paths
        A file, a folder, or several files, which are put in natural order. Any file of a
        multi-file set, or its companion file, opens the whole set. The formats are TIFF, ND2,
        CZI, LIF, DV, MRC, Imaris, Zarr, HDF5, MAT, NPY, NPZ and PNG. One of several images in a
        file is chosen by its name, as in "monday.lif/cell 3".
    partial : bool
        Keep the whole frames of a truncated or incomplete stack, with a warning, instead of
        refusing it.

    Returns
    -------
    Stack
        Axes of length 1 are dropped, except in files that this package saved.

    Raises
    ------
    SpeckleError
        If the format is unknown or its library missing, or the files are damaged or do not form
        one stack.
    """
    return read_images(path, partial=partial)[0].stack


def as_paths(path: PathLike | Sequence[PathLike]) -> list[Path]:
    """One path or several, as a list."""
    return [Path(item) for item in ([path] if isinstance(path, str | os.PathLike) else path)]


def read_images(path: PathLike | Sequence[PathLike], *, partial: bool = False) -> list[Image]:
    """Return the stack, followed by the extras that were saved with it."""
    paths = [item.expanduser().absolute() for item in as_paths(path)]
    if not paths:
        raise SpeckleError("No file was given. Name a stack's file, or a folder of frames.")
    name = paths[0] if len(paths) == 1 else paths[0].parent
    if foreign := open_foreign(paths, name, partial):
        return [_image(*foreign, sources=[])]
    files = Files()
    layout = files_layout(paths, files)
    stamps = [scan.stamp for scan in files.values()]
    series = [require_whole(each, name, partial) for each in (layout, *layout.extras)]
    return [_image(each, LazyStack(stamps, each.table, each.form), list(files)) for each in series]


def stack_of(frames: LazyStack, stated: Metadata, channel: int) -> Stack:
    """The (frame, y, x) `frames` of one `channel`, with what is `stated` of all the channels."""
    own = {
        name: values[channel : channel + 1] if len(values := getattr(stated, name)) > 1 else values
        for name in ("emission_nm", "excitation_nm", "channel_names")
    }
    form = PlaneForm(frames.shape[1:], frames.dtype)
    layout = Layout(np.empty(len(frames), bool), "T", form, replace(stated, **own))
    return _image(layout, frames, []).stack


def _image(layout: Layout, data: LazyStack, sources: list[Path]) -> Image:
    form, header = layout.form, layout.header or {}
    channels = dict(zip(layout.axes, layout.table.shape, strict=True)).get("C", 1)
    stated, implausible = (layout.stated, []) if header else without_placeholders(layout.stated)
    stated = replace(
        stated,
        emission_nm=_for_channels(layout.stated.emission_nm, channels),
        excitation_nm=_for_channels(layout.stated.excitation_nm, channels),
        channel_names=_for_channels(layout.stated.channel_names, channels),
    )
    stack = Stack(
        data=data,
        axes=distinct(layout.axes) + "YXS"[: len(form.shape)],
        pixel_nm=stated.pixel_nm,
        z_step_nm=stated.z_step_nm,
        time_step_s=stated.time_step_s,
        na=stated.na,
        emission_nm=stated.emission_nm,
        excitation_nm=stated.excitation_nm,
        channel_names=stated.channel_names,
        sources=tuple(dict.fromkeys([*sources, *layout.companions])),
        warnings=tuple(dict.fromkeys(layout.warnings + implausible + stated.warnings)),
        record=header.get("record"),
    )
    return Image(stack, stated, header)


def _for_channels(values: tuple[Any, ...], channels: int) -> tuple[Any, ...]:
    if len(values) == channels:
        return values
    return values[:1] if channels == 1 and len(set(values)) == 1 else ()


def camera_frames(stack: Stack, frame_axis: str | None = None, *, is_bare: bool = False) -> Stack:
    """Return grey frames with Y and X last, and warn of whatever had to be guessed.

    `is_bare` says that the axes' letters are themselves a guess. A `frame_axis` is believed.
    """
    if len(stack.axes) != len(stack.shape):
        return stack
    stack = as_grey(stack)
    axes = stack.axes
    if {"Y", "X"} <= set(axes) and set(axes[-2:]) != {"Y", "X"} and not is_colour(axes):
        order = np.argsort([letter in "YX" for letter in axes], kind="stable").tolist()
        leading = "".join(axes[axis] for axis in order[:-2])
        return replace(stack, data=transposed(stack.data, order), axes=leading + "YX")
    if frame_axis or not frames_lie_last(stack, is_bare=is_bare):
        return stack
    data = transposed(stack.data, [2, 0, 1])
    warning = CodedWarning(
        "axes-assumed",
        f"The speckle changes along the last axis, so the axes are read as (y, x, frame): "
        f"{describe('TYX', data.shape)}. If that is wrong, name the frame axis (`frame_axis`).",
    )
    return replace(stack, data=data, axes="TYX", warnings=(*stack.warnings, warning))


def as_grey(stack: Stack) -> Stack:
    """Take grey frames that were saved as RGB as what they are. Colour is left as it is."""
    if not is_colour(stack.axes) or math.prod(stack.shape[:-3]) < 2 or stack.shape[-1] < 3:
        return stack
    if not _is_grey(np.asarray(stack.data[tuple(size // 2 for size in stack.shape[:-3])])):
        return stack
    warning = CodedWarning(
        "altered-values",
        "The frames are grey, but were saved as RGB. Such exports are often rescaled for display: "
        "use the camera's raw frames if you have them.",
    )
    warnings = (*stack.warnings, warning)
    return replace(stack, data=_GreyFrames(stack.data), axes=stack.axes[:-1], warnings=warnings)


def frames_lie_last(stack: Stack, *, is_bare: bool = False) -> bool:
    """Say whether an array is (y, x, frame), as MATLAB keeps its stacks."""
    if stack.axes[1:] != "YX" or min(stack.shape) < SMALLEST_PROBE_SIDE:
        return False
    # Programs write Z or C when they know no better, but T only on purpose.
    if (stack.axes[0] == "T" and not is_bare) or stack.dtype.kind not in "uifc":
        return False
    return speckle_changes_last(np.asarray(stack.data[probe_slices(stack.shape)]))


def transposed(data: Any, order: list[int]) -> np.ndarray:
    """`data` with its axes in `order`.

    Lazy data are loaded, since each frame is then spread over all of their chunks.
    """
    if not isinstance(data, np.ndarray):
        size = math.prod(data.shape) * np.dtype(data.dtype).itemsize
        require_memory(size, "Putting the frames first")
        data = np.asarray(data[...])
    return data.transpose(order)


class _GreyFrames:
    """The red of RGB frames. Every read checks that green and blue add nothing."""

    def __init__(self, data: Any) -> None:
        self._data, self.shape, self.dtype = data, tuple(data.shape[:-1]), np.dtype(data.dtype)
        self.ndim = len(self.shape)
        self.reads_regions = getattr(data, "reads_regions", False)

    def __getitem__(self, key: Any) -> np.ndarray:
        items = key if isinstance(key, tuple) else (key,)
        if any(item is Ellipsis for item in items):
            items = (*items, slice(None))
        colours = np.asarray(self._data[items])
        if not _is_grey(colours):
            raise SpeckleError(
                "Some of these RGB frames are in colour. Use the camera's raw greyscale frames."
            )
        return colours[..., 0]


def _is_grey(colours: np.ndarray) -> bool:
    return all(np.array_equal(colours[..., 0], colours[..., n], equal_nan=True) for n in (1, 2))
