"""A finished reconstruction, how it is saved, and the progress of one that is under way."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base import SpeckleError
from .._io import Description, save_image
from .._io.atomic import PathLike
from .._io.metadata import per_channel
from .._solvers import REPORTED_ESTIMATORS, Estimator
from .notebook.labelled import NAMES, Dimension, as_xarray, length_axis
from .notebook.picture import result_html
from .report.text import brightness_unit
from .request.settings import Settings
from .request.settings_file import settings_to_record


@dataclass(frozen=True, kw_only=True, eq=False)
class Reconstruction:
    """The estimated sample, with the evidence for it.

    Attributes
    ----------
    image
        float32, in camera counts above the offset for each camera pixel and frame, haze removed.
        In photoacoustics it is the square of the sample, in arbitrary units. Its pixel i is
        centred at camera coordinate (i + ½)/upsample − ½ from the region's corner.
    axes
        A letter for each axis of `image`: those of the series, then "YX" or "ZYX".
    widefield
        The mean frame on the camera's grid (the mean intensity of coherent frames).
    uncertainty
        The standard deviation of the noise in `image`, if it was asked for.
    psf
        The point spread function that was used in the middle of the field, with the pixels of
        `image` and a peak of 1. None unless the frames are 2D fluorescence.
    misfit
        On the camera's grid, how far the result is from the wide field, or the frames'
        covariance from the model's, over what is allowed. Above 1, `image` holds no more than the
        wide field does. None if not tested.
    resolution_map_nm
        On the camera's grid, the finest period that the frames support and `image` shows around
        each place. NaN where they support none, as in an empty pool of dye or in the dark. None
        unless a resolution was measured on single planes of fluorescence under speckle.
    pixel_nm, z_step_nm
        The sampling of `image`.
    time_step_s
        From one image along T to the next. None if there is no T, or its step is unknown.
    channel_names
        One for each channel, as the stack names them, or empty.
    origin_nm
        The (y, x) of the region's corner, from the corner of the frames.
    settings
        As they were used, with the values that came from the file filled in.
    report
        Calibration, convergence, resolution and warnings, as plain JSON values.
    """

    image: np.ndarray = field(repr=False)
    axes: str
    widefield: np.ndarray = field(repr=False)
    uncertainty: np.ndarray | None = field(repr=False)
    psf: np.ndarray | None = field(default=None, repr=False)
    misfit: np.ndarray | None = field(default=None, repr=False)
    resolution_map_nm: np.ndarray | None = field(default=None, repr=False)
    pixel_nm: float
    z_step_nm: float | None
    time_step_s: float | None = None
    channel_names: tuple[str, ...] = ()
    origin_nm: tuple[float, float]
    settings: Settings = field(repr=False)
    report: dict[str, Any] = field(repr=False)
    _dimensions: Mapping[str, Dimension] = field(default_factory=dict, repr=False)  # of an xarray

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write an OME-TIFF whose first series is `image`. An input is never overwritten."""
        save_result(self, path, overwrite=overwrite)

    def to_xarray(self, name: str = "image") -> Any:
        """The `image`, or the `widefield`, `uncertainty`, `misfit` or `resolution_map_nm`.

        It is an ``xarray.DataArray`` with coordinates, and the attributes `units`, `warnings` and
        `methods`. If the frames were an xarray, it has their names and lies on their coordinates.
        Otherwise lengths are in µm from the centre of the frames' first pixel.
        """
        light = brightness_unit(self.report)
        units = dict.fromkeys(("image", "widefield", "uncertainty"), light)
        units |= {"misfit": "1", "resolution_map_nm": "nm"}
        if name not in (names := [each for each in units if getattr(self, each) is not None]):
            raise SpeckleError(f"This result has no {name!r}. Choose from {', '.join(names)}.")
        data = getattr(self, name)
        attrs = {
            "units": units[name],
            "warnings": "\n".join(self.report["warnings"]),
            "methods": self.report["methods_paragraph"],
        }
        pairs = zip(self.axes[: data.ndim - 2] + "YX", data.shape, strict=True)
        return as_xarray(data, [_dimension(self, *pair) for pair in pairs], name, attrs)

    def _repr_html_(self) -> str | None:
        if not self.report:
            return None
        pictures = {
            "wide field": (self.widefield, widefield_axes(self)),
            result_title(self): (self.image, self.axes),
        }
        width_nm = self.image.shape[-1] * self.pixel_nm
        return result_html(pictures, width_nm, self.channel_names, self.report)


def _dimension(result: Reconstruction, letter: str, size: int) -> Dimension:
    """The name and the coordinates along one axis of one of the result's arrays."""
    settings, own = result.settings, result._dimensions.get(letter)
    like, centres = own or Dimension(NAMES.get(letter, letter.lower())), np.arange(size) + 0.5
    if letter in "YX":
        axis = "YX".index(letter) - 2
        pixel_nm = result.pixel_nm * settings.upsample
        zoom = size / result.widefield.shape[axis]
        return length_axis(like, result.origin_nm[axis] / pixel_nm + centres / zoom - 0.5, pixel_nm)
    if like.values is not None and len(like.values) == size:
        return like
    if letter == "Z":
        is_fine = size == result.image.shape[result.axes.index("Z")] and result.z_step_nm
        zoom = (settings.z_step_nm or 1) / (result.z_step_nm or 1) if is_fine else 1
        return length_axis(like, centres / zoom - 0.5, settings.z_step_nm)
    if letter == "C" and result.channel_names:
        return Dimension(like.name, np.array(result.channel_names))
    if letter == "T" and result.time_step_s:
        times_s = result.report["images"][0]["time_s"] + result.time_step_s * np.arange(size)
        return Dimension(like.name, times_s, {"units": "s"})
    return Dimension(like.name)


@dataclass(frozen=True, eq=False)
class Progress:
    """How far a run is, from 0 to 1, and in which stage.

    `preview` is the result being filled in. It is given when a block has just arrived. Once two
    or more images of a film are complete, `finished` makes a result of those.
    """

    fraction: float
    stage: str
    preview: Reconstruction | None = None
    finished: Callable[[], Reconstruction] | None = None


def result_record(result: Reconstruction) -> dict[str, Any]:
    """What a layer and a file carry beside the pixels."""
    return {"settings": settings_to_record(result.settings), "report": result.report}


def result_title(result: Reconstruction) -> str:
    """The name of the image's series and layer, which says what quantity it shows."""
    if result.report.get("quantity") == "sample squared":
        return "ρ²"
    titles = {
        REPORTED_ESTIMATORS[image["method"]].title for image in result.report.get("images", [])
    }
    return titles.pop() if len(titles) == 1 else Estimator.title


def result_optics(result: Reconstruction) -> dict[str, Any]:
    """The NA and each channel's wavelengths and name, as far as they were stated."""
    optics = result.settings.optics
    channels = optics if isinstance(optics, tuple) else (optics,)
    return {
        "na": channels[0].na if len({each.na for each in channels}) == 1 else None,
        "emission_nm": per_channel(each.emission_nm for each in channels),
        "excitation_nm": per_channel(each.excitation_nm for each in channels),
        "channel_names": result.channel_names,
    }


def widefield_axes(result: Reconstruction) -> str:
    return result.axes[: result.widefield.ndim - 2] + "YX"


def save_result(
    result: Reconstruction, path: PathLike, *, overwrite: bool, view: Mapping | None = None
) -> None:
    """Write the image, and then its companions as further series. `view` is the viewer's."""
    settings = result.settings
    extras: dict[str, Any] = {"wide field": (result.widefield, widefield_axes(result))}
    if result.uncertainty is not None:
        extras["uncertainty"] = result.uncertainty
    if result.misfit is not None:
        extras["misfit"] = result.misfit
    if result.psf is not None:
        extras["PSF"] = (result.psf, result.axes, result.pixel_nm)
    if result.resolution_map_nm is not None:  # last, so that the others keep their numbers
        extras["resolution"] = result.resolution_map_nm
    description = Description(
        axes=result.axes,
        name=result_title(result),
        pixel_nm=result.pixel_nm,
        z_step_nm=result.z_step_nm,
        time_step_s=result.time_step_s,
        origin_nm=result.origin_nm,
        source_pixel_nm=settings.pixel_nm,
        source_z_step_nm=result.z_step_nm and settings.z_step_nm,
        record=result_record(result),
        extras=extras,
        **result_optics(result),
        view=view,
    )
    inputs = [file["path"] for file in result.report["inputs"]]
    save_image(path, result.image, description, overwrite=overwrite, inputs=inputs)
