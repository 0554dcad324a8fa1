"""What calibration found, and the corrected frames that follow from it."""

from dataclasses import dataclass
from typing import NotRequired, TypedDict

import numpy as np

from .._base import CodedWarning
from .._base.declaration import declarations
from .._base.regions import explicit
from .._optics.model import ImagingModel
from .._screening.frames import Frames
from .camera.noise_map import NoiseMap
from .correction import Correction
from .known import MAY_BE_MAPS, KnownCalibration


class CalibrationReport(TypedDict):
    """A calibration as the report holds it, ready for JSON."""

    gain_counts_per_photon: float | None
    offset_counts: float
    read_noise_counts: float
    saturation_counts: float | None
    speckle_grain_nm: float | None
    photons_per_pixel: float | None
    saturated_fraction: float
    hot_pixels: int
    power_variation_fraction: float
    drift_range_nm: float
    jitter_rms_nm: float
    deformation_range_nm: float
    fast_movement_fraction: float
    has_speckle: bool
    frame_correlation: float
    independent_frames: int
    is_scan: bool
    given: list[str]  # the keys whose values were given, and not found
    per_pixel_maps: list[str]  # those of them that were given as maps
    corrections_off: list[str]
    note: NotRequired[str]


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """A stack's calibration. It holds no frames, and can be pickled and shared by threads.

    Attributes
    ----------
    model
        The model as it was given.
    known
        The overrides, which also carry the speckle contrast, haze and noise spectrum.
    gain, offset, read_noise
        In counts, averaged over any map. The gain is None if there is no photon noise.
    saturation
        The clipping level in raw counts, or None if none was given or reached.
    saturated_fraction
        The share of pixels that are clipped too often to be trusted.
    expects_speckle, has_speckle
        Whether the stated illumination is random; whether the frames show any changing pattern.
    excess_cutoff_per_px
        The highest frequency in the frames, if the model's blur cannot pass it; else None.
    frame_correlation
        Of the speckle, between one frame and the next.
    independent_frames
        How many independent patterns the frames are worth. A scan is worth each of its steps.
    is_scan
        Whether one pattern is stepped over the field. Movement is then not measured.
    mean
        The mean of the corrected frames.
    fast_motion
        Above 1 at each (y, x) that changes too fast to correct, and 0 elsewhere.
    keeps_changing
        Whether most of the sample changes in a way that could not be followed.
    """

    model: ImagingModel
    known: KnownCalibration
    gain: float | None
    offset: float
    read_noise: float
    saturation: float | None
    saturated_fraction: float
    expects_speckle: bool
    has_speckle: bool
    excess_cutoff_per_px: float | None
    frame_correlation: float
    independent_frames: float
    is_scan: bool
    mean: np.ndarray
    correction: Correction
    noise: NoiseMap
    fast_motion: np.ndarray
    keeps_changing: bool
    warnings: tuple[CodedWarning, ...] = ()

    @property
    def unreliable(self) -> np.ndarray:
        """Whether each pixel is often clipped or outside the field, or moves too fast."""
        return self.noise.unreliable | (self.fast_motion > 0)

    def read(self, frames: Frames, frame_slice: slice, region: tuple[slice, ...]) -> np.ndarray:
        """Corrected frames of a region, in counts above the offset."""
        return self.correction.read(frames, frame_slice, region)

    def noise_variance(self, mean_of_region: np.ndarray, region: tuple[slice, ...]) -> np.ndarray:
        """The noise variance in counts² of a region of corrected frames. It is always positive."""
        return self.noise.variance(mean_of_region, explicit(region, self.mean.shape))

    def summary(self) -> CalibrationReport:
        """The values for a report."""
        known, movement = self.known, self.correction.movement
        given = {
            declarations(KnownCalibration)[name].found_as: value
            for name in (*MAY_BE_MAPS, "saturation", "speckle_grain_nm")
            if (value := getattr(known, name)) is not None
        }
        light = float(self.mean.real.mean(dtype=float))
        summary: CalibrationReport = {
            "gain_counts_per_photon": self.gain,
            "offset_counts": self.offset,
            "read_noise_counts": self.read_noise,
            "saturation_counts": self.saturation,
            "speckle_grain_nm": known.speckle_grain_nm,
            "photons_per_pixel": light / self.gain if self.gain else None,
            "saturated_fraction": self.saturated_fraction,
            "hot_pixels": len(self.correction.repair.pixels),
            "power_variation_fraction": float(self.correction.frame_power.std()),
            "drift_range_nm": movement.drift_range_px * self.model.pixel_nm,
            "jitter_rms_nm": movement.jitter_rms_px * self.model.pixel_nm,
            "deformation_range_nm": movement.deformation_range_px * self.model.pixel_nm,
            "fast_movement_fraction": float(np.mean(self.fast_motion > 0)),
            "has_speckle": self.has_speckle,
            "frame_correlation": self.frame_correlation,
            "independent_frames": round(self.independent_frames),
            "is_scan": self.is_scan,
            "given": list(given) + ["noise_spectrum"] * (known.noise_spectrum is not None),
            "per_pixel_maps": [key for key, value in given.items() if np.ndim(value)],
            "corrections_off": [
                name
                for name in ("power", "drift", "hot_pixels", "na")
                if not getattr(known, f"correct_{name}")
            ],
        }
        if self.gain and known.offset is None and known.read_noise is None:
            summary["note"] = (
                "The stack fixes the total noise well, but its split into offset and read noise "
                "only roughly. Give either one, from dark frames, to fix the other."
            )
        return summary
