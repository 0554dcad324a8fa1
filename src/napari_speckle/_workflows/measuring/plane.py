"""One image of a result, and how much a number that is measured on it would vary on repeating."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import hypot, isfinite, nan, sqrt
from typing import Any

import numpy as np
from scipy import fft, ndimage

from ..._base.regions import Region, grown, relative, sizes
from ..._optics.theory.airy import disk_overlap

# The whole image is divided by the speckle's contrast, whose estimate varies by up to this share.
SCALE_SD = 0.025
# The priors keep a reconstruction from raising the camera's noise more than about this many times.
MOST_NOISE_GAIN = 5
# The halves share their prior, and so agree on fine detail better than two recordings do.
DETAIL_NOISE_OVER_HALVES = 1.5
MARGIN_OVER_LIMIT = 2  # the noise is correlated over no more than this


@dataclass(frozen=True)
class Estimate:
    """A value and its standard deviation, which is NaN if unknown."""

    value: float
    sd: float = nan

    def __str__(self) -> str:
        """With the digits that the uncertainty supports, such as "0.503 ± 0.018"."""
        if not (isfinite(self.sd) and self.sd > 0):
            return np.format_float_positional(self.value, 3, fractional=False, trim="-")
        decimals = -int(np.floor(np.log10(self.sd / 3)))  # from 3 to 29 in the last digits
        return " ± ".join(
            f"{round(x, decimals):.{max(decimals, 0)}f}" for x in (self.value, self.sd)
        )

    def times(self, factor: float) -> "Estimate":
        return Estimate(factor * self.value, factor * self.sd)

    def over(self, other: "Estimate") -> "Estimate":
        """The ratio to an independent estimate that is not 0."""
        ratio = self.value / other.value
        return Estimate(ratio, hypot(self.sd, ratio * other.sd) / abs(other.value))

    def with_scale_error(self) -> "Estimate":
        """For a brightness, which shares the error of the whole image's scale."""
        return Estimate(self.value, hypot(self.sd, SCALE_SD * self.value))


@dataclass(frozen=True, eq=False)
class Area:
    """Some of an image's pixels: those in a `box` where `mask`, of the box's shape, is true."""

    box: Region
    mask: np.ndarray

    @classmethod
    def of(cls, mask: np.ndarray) -> "Area | None":
        """From a mask of the whole image. None if that is empty."""
        boxes = ndimage.find_objects(mask.astype(np.uint8))
        return cls(boxes[0], mask[boxes[0]]) if boxes else None

    @cached_property
    def pixels(self) -> np.ndarray:
        """Their (y, x) in the image, of shape (2, pixels), in the order of `values`."""
        return np.array(np.nonzero(self.mask)) + [[span.start] for span in self.box]

    def holds(self, pixel: np.ndarray) -> bool:
        at = pixel - [span.start for span in self.box]
        return bool(np.all((at >= 0) & (at < self.mask.shape)) and self.mask[*at])

    def values(self, image: np.ndarray) -> np.ndarray:
        return image[self.box][self.mask]


@dataclass(frozen=True, eq=False)
class Plane:
    """A (y, x) `image` with its `entry` in the report. `upsample` of its pixels span a camera's."""

    image: np.ndarray = field(repr=False)
    pixel_nm: float
    upsample: int
    entry: Mapping[str, Any] = field(repr=False)

    @property
    def resolution_nm(self) -> float:
        """As reported, or else the diffraction limit."""
        key = "resolution_nm" if self.entry["super_resolved"] else "diffraction_limit_nm"
        return float(self.entry[key])

    @property
    def knows_noise(self) -> bool:
        """Whether `sd` holds: for fluorescence under speckle, recorded plane by plane."""
        entry = self.entry
        is_speckle = entry.get("optics", {}).get("speckle") != "periodic"
        is_planar = "axial_limit_nm" not in entry or "joined_planes" in entry
        has_camera = entry["calibration"].get("gain_counts_per_photon")
        is_measured = entry.get("speckle_contrast") and "ring_correlation" in entry
        return bool(is_measured and has_camera and is_speckle and is_planar)

    def sd(self, area: Area, gradient: np.ndarray | float) -> float:
        """The standard deviation of Σ g·ρ over an area, for a `gradient` g at each of its pixels.

        Notes
        -----
        The variances of three noises add up. They overlap a little, which errs towards caution.

        - M frames of contrast C light the sample unevenly: C²/M·Σ S·|F(ρ·g)|², where S is the
          spectrum of the speckle, with a mean of 1.
        - The camera's noise, of variance v in a frame, is raised by the filter w that undoes the
          blur up to the resolution: upsample²/M·Σ v·(w ⊗ g)².
        - Fine detail is as noisy as the halves of the frames showed: Σ e·(q ⊗ g)², with the q and
          e of `_detail_noise`.
        """
        if not self.knows_noise:
            return nan
        entry, calibration = self.entry, self.entry["calibration"]
        limit_nm = entry["diffraction_limit_nm"]
        box = grown(area.box, round(MARGIN_OVER_LIMIT * limit_nm / self.pixel_nm), self.image.shape)
        weights = np.zeros(sizes(box), np.float32)
        weights[relative(area.box, box)][area.mask] = gradient
        frequency, transformed = self._frequency_per_nm(weights), fft.dctn(weights, norm="ortho")

        def spread(gain: np.ndarray, variance: np.ndarray) -> float:
            filtered = fft.idctn(gain * transformed, norm="ortho")
            return float(np.sum(variance[box] * filtered**2, dtype=float))

        grain_nm = calibration.get("speckle_grain_nm") or limit_nm
        spectrum = (
            disk_overlap(frequency, 1 / grain_nm) * 4 / np.pi * (grain_nm / self.pixel_nm) ** 2
        )
        lit = fft.dctn(weights * self.image[box], norm="ortho")
        speckle = entry["speckle_contrast"] ** 2 * np.sum(spectrum * lit**2, dtype=float)
        speckle /= calibration.get("independent_frames") or entry["frames"]

        undoing = 1 / disk_overlap(frequency, 1 / limit_nm).clip(1 / MOST_NOISE_GAIN)
        camera = spread(undoing * (frequency <= 1 / self.resolution_nm), self._camera_variance)
        camera *= self.upsample**2 / entry["frames"]

        rings_per_nm, amplitude, energy = self._detail_noise
        detail = spread(np.interp(frequency, rings_per_nm, amplitude), energy)
        return sqrt(speckle + camera + detail)

    def _frequency_per_nm(self, image: np.ndarray) -> np.ndarray:
        """Of each term of a cosine transform, which mirrors an image where Fourier's would wrap."""
        along_y, along_x = (np.arange(n, dtype=np.float32) / (2 * n) for n in image.shape)
        return np.hypot(along_y[:, None], along_x) / self.pixel_nm

    @cached_property
    def _detail_noise(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The frequencies of some rings, the noise's amplitude q in each, and where it lies, e.

        If the halves' images correlate at c in a ring, noise is (1 − c)/(1 + c) of the whole
        image's power there. It lies where the fine detail does, and e has a mean of 1.
        """
        curves = self.entry["ring_correlation"]
        measured_per_nm = np.divide(curves["frequency_per_um"], 1000)
        step_per_nm = measured_per_nm[1] - measured_per_nm[0]
        ring = np.rint(self._frequency_per_nm(self.image) / step_per_nm).astype(int).ravel()
        power = fft.dctn(self.image - self.image.mean(), norm="ortho").ravel() ** 2
        power = np.bincount(ring, power) / np.bincount(ring).clip(1)
        rings_per_nm = step_per_nm * np.arange(len(power))
        agreement = np.interp(rings_per_nm, measured_per_nm, curves["images"]).clip(0, 1)
        sigma_px = self.resolution_nm / self.pixel_nm / 2
        fine = self.image - ndimage.gaussian_filter(self.image, sigma_px)
        energy = ndimage.gaussian_filter(fine**2, sigma_px)
        amplitude = DETAIL_NOISE_OVER_HALVES * np.sqrt(power * (1 - agreement) / (1 + agreement))
        return rings_per_nm, amplitude, energy / (energy.mean() or 1)

    @cached_property
    def _camera_variance(self) -> np.ndarray:
        """Of one frame, in counts², from the blurred image and the haze that was removed."""
        calibration, haze = self.entry["calibration"], self.entry.get("haze_fraction") or 0
        gain = calibration["gain_counts_per_photon"]
        sigma_px = 0.45 * self.entry["diffraction_limit_nm"] / self.pixel_nm  # of the PSF
        light = ndimage.gaussian_filter(self.image.clip(0), sigma_px)
        light += haze * gain * (calibration.get("photons_per_pixel") or 0)
        return gain * light + (calibration.get("read_noise_counts") or 0) ** 2
