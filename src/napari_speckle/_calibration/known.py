"""The calibration values that a user may give instead of having them found."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from .._errors import SpeckleError
from .frames import PerPixel


@dataclass(frozen=True, kw_only=True, eq=False)
class KnownCalibration:
    """Overrides of the calibration. A value left at None is found from the stack.

    Attributes
    ----------
    gain
        Counts per photon: a number, or a map with the frames' (y, x) shape.
    offset
        Counts in the dark: a number or a map.
    read_noise
        Standard deviation in the dark, in counts: a number or a map. Take the square root of
        a variance map.
    saturation
        The counts at which the camera clips.
    correct_power, correct_drift, correct_hot_pixels
        Whether flicker and bleaching, drift, and hot pixels are corrected where they are found.
    correct_na
        Whether the PSF is fitted to 2D fluorescence frames; if false, the stated objective is kept.
    speckle_grain_nm
        The speckle's finest period: wavelength / (2 × illumination NA).
    speckle_contrast
        Standard deviation of the illumination over its mean; 1 for fully developed speckle.
    haze_fraction
        The share of the detected light that is out of focus, from 0 up to but excluding 1.
    noise_spectrum
        Stationary noise, in place of white noise: a 2D array of any size in FFT order, in
        counts², whose mean is the noise variance of a pixel.
    """

    gain: PerPixel | None = None
    offset: PerPixel | None = None
    read_noise: PerPixel | None = None
    saturation: float | None = None
    correct_power: bool = True
    correct_drift: bool = True
    correct_hot_pixels: bool = True
    correct_na: bool = True
    speckle_grain_nm: float | None = None
    speckle_contrast: float | None = None
    haze_fraction: float | None = None
    noise_spectrum: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in ("gain", "offset", "read_noise", "noise_spectrum"):
            self._normalise(name, allow_map=True)
        for name in ("saturation", "speckle_grain_nm", "speckle_contrast", "haze_fraction"):
            self._normalise(name, allow_map=False)
        for name in ("correct_power", "correct_drift", "correct_hot_pixels", "correct_na"):
            if not isinstance(value := getattr(self, name), bool):
                raise SpeckleError(f"{name} must be true or false, not {value!r}.")
        for name in ("gain", "speckle_grain_nm", "speckle_contrast"):
            if (value := getattr(self, name)) is not None and np.min(value) <= 0:
                raise SpeckleError(f"{name} must be above 0, but holds {np.min(value):g}.")
        for name in ("read_noise", "haze_fraction", "noise_spectrum"):
            if (value := getattr(self, name)) is not None and np.min(value) < 0:
                raise SpeckleError(f"{name} cannot be negative, but holds {np.min(value):g}.")
        if self.haze_fraction is not None and self.haze_fraction >= 1:
            raise SpeckleError(
                f"haze_fraction is {self.haze_fraction:g}, but it is the share of the light that "
                "is out of focus, so it must be below 1."
            )
        if self.noise_spectrum is not None:
            if np.ndim(self.noise_spectrum) != 2 or not np.any(self.noise_spectrum):
                raise SpeckleError(
                    "noise_spectrum must be a 2D array of noise power, not all zero. "
                    "For white noise, give read_noise instead."
                )
            if self.read_noise is not None:
                raise SpeckleError("noise_spectrum replaces read_noise: give only one of them.")

    def _normalise(self, name: str, *, allow_map: bool) -> None:
        """Store a field as a float or a float32 map of its own."""
        value = getattr(self, name)
        if value is None:
            return
        wanted = "a number or a 2D map" if allow_map else "a number"
        array = np.squeeze(np.asarray(float(value) if isinstance(value, Real) else value))
        if array.dtype.kind not in "uif" or array.ndim not in ((0, 2) if allow_map else (0,)):
            given = f"an array of {array.dtype}, shape {array.shape}" if array.ndim else repr(value)
            raise SpeckleError(f"{name} must be {wanted}, not {given}.")
        if not np.isfinite(array).all():
            raise SpeckleError(f"{name} holds NaN or infinity. Give finite values, or none.")
        object.__setattr__(self, name, array.astype(np.float32) if array.ndim else float(array))


def check_map_shapes(known: KnownCalibration, field_shape: tuple[int, ...]) -> None:
    """Refuse camera maps that do not cover the frames pixel for pixel."""
    for name in ("gain", "offset", "read_noise"):
        shape = np.shape(getattr(known, name))
        if shape and shape != field_shape:
            raise SpeckleError(
                f"The {name} map has {shape[0]} × {shape[1]} pixels, but the frames have "
                f"{field_shape[0]} × {field_shape[1]}. Crop the map to the same region of the "
                "camera, with the same binning and orientation."
            )
