"""An xarray's names and coordinates, on their way into a run and out of it.

xarray is optional, and is imported only to make one.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base import CodedWarning, SpeckleError
from ..._io import Stack
from ..._io.axes import distinct
from ..._io.metadata import UNIT_NM, duration_s, even_step_s, length_nm
from ..._io.other.adapter import AXIS_LETTERS

FRAME_WORDS = ("frame", "speckle", "pattern")
NAMES = {"T": "time", "C": "channel", "R": "position"}
EVEN = 0.01  # of a step


class Dimension(NamedTuple):
    """One of an xarray's. `values` are its coordinates, if it has any."""

    name: Hashable
    values: np.ndarray | None = None
    attrs: Mapping[Hashable, Any] = {}

    @property
    def step(self) -> float | None:
        """From one coordinate to the next, if they are evenly spaced numbers."""
        if self.values is None or self.values.dtype.kind not in "uif" or len(self.values) < 2:
            return None
        steps = np.diff(self.values.astype(float))
        return float(steps.mean()) if np.ptp(steps) < EVEN * abs(steps.mean()) else None

    @property
    def unit(self) -> Any:
        return self.attrs.get("units", self.attrs.get("unit"))


def is_labelled(array: Any) -> bool:
    """Whether it is an xarray. A Dataset of them is refused."""
    if hasattr(array, "data_vars"):
        raise SpeckleError("This is a Dataset. Give the array of frames in it, as dataset[name].")
    return hasattr(array, "dims") and hasattr(array, "coords")


def dimensions_of(array: Any) -> dict[str, Dimension]:
    """An xarray's dimensions by their axis letters, with Y and X last."""
    words = {name: _word(name) for name in array.dims}
    letters = {name: AXIS_LETTERS.get(word, "Q") for name, word in words.items()}
    if "T" not in letters.values():
        letters |= {name: "T" for name in words if words[name] in FRAME_WORDS}
    plane = [name for letter in "YX" for name in letters if letters[name] == letter]
    if sorted(letters[name] for name in plane) != ["X", "Y"]:
        plane = list(array.dims[-2:])
        if len(plane) < 2 or any(letters[name] not in "QYX" for name in plane):
            raise SpeckleError(
                f"The dimensions ({', '.join(map(str, array.dims))}) do not say which two are "
                "the image. Rename those to y and x."
            )
    # Beside time points, the frames give up the letter T.
    leading = sorted(
        (name for name in array.dims if name not in plane), key=lambda x: words[x] in FRAME_WORDS
    )
    axes = distinct("".join(letters[name] for name in leading)) + "YX"
    letter_of = dict(zip([*leading, *plane], axes, strict=True))
    return {
        letter_of[name]: Dimension(name, array[name].values, dict(array[name].attrs))
        if name in array.coords
        else Dimension(name)
        for name in [*(name for name in array.dims if name not in plane), *plane]
    }


def _word(name: Hashable) -> str:
    """Such as "frame" for "Frames", or "x" for "x_um"."""
    word = re.sub(r"[^a-z].*", "", str(name).lower())
    return word.removesuffix("s") if len(word) > 3 else word


def named_frame_axis(dimensions: Mapping[str, Dimension], asked: str | None) -> str | None:
    """The letter of the dimension that was `asked` for by name, or else is named as frames are."""
    for letter, each in dimensions.items():
        if each.name == asked or (asked is None and _word(each.name) in FRAME_WORDS):
            return letter
    return asked


def labelled_stack(array: Any, needs_pixel: bool) -> Stack:
    """An xarray as a `Stack`, whose pixels stay lazy. Its coordinates give the sampling.

    If it `needs_pixel`, fractions with no unit are taken for µm, as readers of images write them.
    """
    dimensions, warnings = dimensions_of(array), []
    y, x = dimensions["Y"], dimensions["X"]
    is_assumed = needs_pixel and x.unit is None and 0 < abs(x.step or 0) < 1

    def step_nm(each: Dimension | None) -> float | None:
        if each is None or each.values is None or each.step is None:
            return None
        assumed = "um" if is_assumed and each.values.dtype.kind == "f" else None
        step = float(f"{abs(each.step):.6g}")  # coordinates may be float32
        return length_nm(step, each.unit or assumed)

    y_nm, pixel_nm = step_nm(y), step_nm(x)
    if y_nm and pixel_nm and abs(y_nm / pixel_nm - 1) > EVEN:
        raise SpeckleError(
            f"The coordinates give pixels of {y_nm:g} × {pixel_nm:g} nm, but they must be square. "
            "Use the camera's raw frames."
        )
    if is_assumed and pixel_nm:
        text = (
            f"The coordinates have no unit, and were taken to be in µm: a pixel is "
            f"{pixel_nm:g} nm. To be sure, give them the attribute “units”."
        )
        warnings.append(CodedWarning("doubtful-metadata", text))
    names = dimensions["C"].values if "C" in dimensions else None
    return Stack(
        data=array.transpose(*(each.name for each in dimensions.values())).data,
        axes="".join(dimensions),
        pixel_nm=pixel_nm,
        z_step_nm=step_nm(dimensions.get("Z")),
        time_step_s=_time_step_s(dimensions.get("T")),
        channel_names=() if names is None or names.dtype.kind not in "UO" else (*map(str, names),),
        warnings=tuple(warnings),
    )


def _time_step_s(time: Dimension | None) -> float | None:
    if time is None or time.values is None:
        return None
    if time.values.dtype.kind in "mM":
        return even_step_s(dict(enumerate((time.values - time.values[0]) / np.timedelta64(1, "s"))))
    unit_s = duration_s(1, time.unit) if time.values.dtype.kind in "uif" else None
    return unit_s and even_step_s(dict(enumerate(unit_s * time.values)))


def length_axis(like: Dimension, places_px: np.ndarray, pixel_nm: float | None) -> Dimension:
    """Coordinates at these places on the camera's grid: in the frames' own, or else in µm."""
    if like.values is not None and like.step is not None:
        return like._replace(values=like.values[0] + like.step * places_px)
    if pixel_nm is None:
        return Dimension(like.name)
    return Dimension(like.name, places_px * pixel_nm / UNIT_NM["um"], {"units": "µm"})


def as_xarray(
    data: np.ndarray, dimensions: list[Dimension], name: str, attrs: Mapping[str, Any]
) -> Any:
    """A DataArray that shares its memory with `data`."""
    try:
        import xarray
    except ImportError:
        raise SpeckleError("This needs xarray. Install it, as with: pip install xarray") from None
    coords = {x.name: ((x.name,), x.values, x.attrs) for x in dimensions if x.values is not None}
    return xarray.DataArray(data, coords, [each.name for each in dimensions], name, attrs)
