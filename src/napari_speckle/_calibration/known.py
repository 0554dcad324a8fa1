"""The calibration values that a user may give instead of having them found."""

from dataclasses import dataclass, replace
from math import inf
from numbers import Real
from typing import Any

import numpy as np

from .._base import SpeckleError
from .._base.declaration import check_declared, declarations, documented, setting
from .._base.regions import Region
from .._screening.frames import PerPixel, map_within

CALIBRATION = "Calibration"  # the group of these settings
MAY_BE_MAPS = ("gain", "offset", "read_noise")
MOST_COUNTS = 1e12  # far beyond a sum of 32-bit frames


def _override(label: str, help: str, found_as: str, **details: Any) -> Any:
    return setting(
        float, label, help, group=CALIBRATION, empty="auto", found_as=found_as, **details
    )


def _correction(label: str, help: str) -> Any:
    return setting(bool, label, help, True, group=CALIBRATION)


@documented
@dataclass(frozen=True, kw_only=True, eq=False)
class KnownCalibration:
    """Overrides of the calibration. A value left at None is found from the stack.

    `gain`, `offset` and `read_noise` may also be maps with the frames' (y, x) shape.
    `noise_spectrum` is stationary noise, in place of white noise: a 2D array of any size in FFT
    order, in counts², whose mean is the noise variance of a pixel.
    """

    gain: PerPixel | None = _override(
        "Gain",
        "How many counts the camera gives for one photon.",
        "gain_counts_per_photon",
        unit="counts/photon",
        is_positive=True,
        plausible=(1e-20, MOST_COUNTS),
    )
    offset: PerPixel | None = _override(
        "Offset",
        "What the camera reads in the dark, often about 100.",
        "offset_counts",
        unit="counts",
        plausible=(0, MOST_COUNTS),
    )
    read_noise: PerPixel | None = _override(
        "Read noise",
        "How much a pixel varies in the dark: its standard deviation.",
        "read_noise_counts",
        unit="counts",
        plausible=(0, MOST_COUNTS),
        bounds=(0, inf),
    )
    saturation: float | None = _override(
        "Saturation",
        "The highest value that the camera can give. Pixels that reach it are not trusted.",
        "saturation_counts",
        unit="counts",
        plausible=(0, MOST_COUNTS),
    )
    speckle_grain_nm: float | None = _override(
        "Speckle grain",
        "The finest period in the speckle: the laser's wavelength over twice the illumination NA.",
        "speckle_grain_nm",
        unit="nm",
        is_positive=True,
        plausible=(10, 1e6),
    )
    speckle_contrast: float | None = _override(
        "Contrast",
        "The speckle's standard deviation over its mean: about 0.8 through an oil objective.",
        "speckle_contrast",
        is_positive=True,
        plausible=(1e-3, 100),
    )
    haze_fraction: float | None = _override(
        "Haze",
        "The share of the light that comes from out of focus, and is removed from the result.",
        "haze_fraction",
        unit="0–1",
        bounds=(0, inf),
    )
    correct_spoilt: bool = _correction(
        "Leave out spoilt parts",
        "Find blank, white and repeated frames, borders, burnt-in text and cosmic rays, and use "
        "none of them.",
    )
    correct_power: bool = _correction(
        "Correct flicker and bleaching",
        "Even out the brightness of the frames, if it changes more than speckle explains.",
    )
    correct_drift: bool = _correction(
        "Correct drift",
        "Move the frames back, if the sample drifted, shook or changed shape. It is shown at "
        "its mean position.",
    )
    correct_hot_pixels: bool = _correction(
        "Repair hot pixels", "Replace faulty camera pixels from their neighbours."
    )
    correct_na: bool = _correction(
        "Learn the PSF",
        "Fit the focus, the aberrations and the effective NA to the frames. Without it, the "
        "objective is taken to be perfect, with the NA that was given.",
    )
    noise_spectrum: np.ndarray | None = None

    def __post_init__(self) -> None:
        check_declared(self, skip=MAY_BE_MAPS)
        for name in MAY_BE_MAPS:
            if (value := self._as_number_or_map(name)) is not None:
                for end in (np.min(value), np.max(value)):
                    declarations(KnownCalibration)[name].checked(end)
        if self.haze_fraction is not None and self.haze_fraction >= 1:
            raise SpeckleError(
                f"haze_fraction is {self.haze_fraction:g}, but it is the share of the light that "
                "is out of focus, so it must be below 1."
            )
        if (spectrum := self._as_number_or_map("noise_spectrum")) is not None:
            if np.ndim(spectrum) != 2 or not np.any(spectrum) or np.min(spectrum) < 0:
                raise SpeckleError(
                    "noise_spectrum must be a 2D array of noise power, never negative and not all "
                    "zero. For white noise, give read_noise instead."
                )
            if self.read_noise is not None:
                raise SpeckleError("noise_spectrum replaces read_noise: give only one of them.")

    def _as_number_or_map(self, name: str) -> PerPixel | None:
        """Store a field as a float or a float32 map of its own."""
        if (value := getattr(self, name)) is None:
            return None
        array = np.squeeze(np.asarray(float(value) if isinstance(value, Real) else value))
        if array.dtype.kind not in "uif" or array.ndim not in (0, 2):
            given = f"an array of {array.dtype}, shape {array.shape}" if array.ndim else repr(value)
            raise SpeckleError(f"{name} must be a number or a 2D map, not {given}.")
        if not np.isfinite(array).all():
            raise SpeckleError(f"{name} holds NaN or infinity. Give finite values, or none.")
        object.__setattr__(self, name, array.astype(np.float32) if array.ndim else float(array))
        return getattr(self, name)


def within_box(known: KnownCalibration, box: Region) -> KnownCalibration:
    """For a (y, x) box of the frames: with the camera's maps cropped to it."""
    maps = {name: map_within(getattr(known, name), box) for name in MAY_BE_MAPS}
    return replace(known, **maps)  # type: ignore[arg-type]


def check_map_shapes(known: KnownCalibration, field_shape: tuple[int, ...]) -> None:
    """Refuse camera maps that do not cover the frames pixel for pixel."""
    for name in MAY_BE_MAPS:
        shape = np.shape(getattr(known, name))
        if shape and shape != field_shape:
            raise SpeckleError(
                f"The {name} map has {shape[0]} × {shape[1]} pixels, but the frames have "
                f"{field_shape[0]} × {field_shape[1]}. Crop the map to the same region of the "
                "camera, with the same binning and orientation."
            )
