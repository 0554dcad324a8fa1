"""The noise of corrected frames, pixel by pixel."""

from dataclasses import dataclass

import numpy as np

from .correction import Correction
from .frames import PerPixel, map_within

# A pixel is not trusted if it is clipped, or outside the field, in more of the frames.
NOTABLE_SHARE = 0.02
LEAST_NOISE = float(np.finfo(np.float32).eps)  # of the frames' variance: less is lost in rounding


@dataclass(frozen=True, eq=False)
class NoiseMap:
    slope: PerPixel
    intercept: PerPixel
    floor: float
    doubtful: np.ndarray

    def variance(self, mean: np.ndarray, region: tuple[slice, ...]) -> np.ndarray:
        variance = map_within(self.slope, region) * mean.real.clip(0) + map_within(
            self.intercept, region
        )
        return np.maximum(variance, self.floor).astype(np.float32)


def least_noise(gain: float, frame_variance: float) -> float:
    """Even a pixel that saw no photon might have seen a fraction of one."""
    return max(0.02 * gain**2, LEAST_NOISE * frame_variance)


def map_noise(
    correction: Correction,
    gain: float,
    read_variance: PerPixel,
    frame_variance: np.ndarray,
    saturated_share: np.ndarray | None,
) -> NoiseMap:
    power, drift, repair = correction.frame_power, correction.drift_px, correction.repair
    relative_gain = correction.sensor.relative_gain
    hot = tuple(repair.pixels.T)
    slope: PerPixel = gain * float(np.mean(1 / power))
    intercept: PerPixel = read_variance * float(np.mean(1 / power**2)) / relative_gain**2
    if len(repair.pixels):
        # A repaired pixel carries its neighbours' noise, and tells nothing new.
        factor: np.ndarray = np.ones(frame_variance.shape[-2:], np.float32)
        factor[hot] = 1 + repair.noise_gain()
        slope, intercept = slope * factor, intercept * factor

    unusable: np.ndarray = np.zeros(frame_variance.shape, np.float32)
    if saturated_share is not None:
        unusable += saturated_share
        unusable[(..., *hot)] = 0
    if drift.any():
        slope, intercept = (_along_path(value, drift) for value in (slope, intercept))
        unusable = np.asarray(_along_path(unusable, drift)) if unusable.any() else unusable
        for axis in (-2, -1):
            side: int = frame_variance.shape[axis]
            distances = np.sort(drift[:, axis])
            first = np.searchsorted(distances, -0.5 - np.arange(side))
            last = np.searchsorted(distances, side - 0.5 - np.arange(side), side="right")
            outside = 1 - (last - first) / len(drift)
            unusable += outside[:, None] if axis == -2 else outside
    return NoiseMap(
        slope=slope,
        intercept=intercept,
        floor=least_noise(gain, float(frame_variance.mean(dtype=float))),
        doubtful=unusable > NOTABLE_SHARE,
    )


def _along_path(value: PerPixel, drift_px: np.ndarray) -> PerPixel:
    """Average a map of the camera over the pixels that each point of the sample visits."""
    if not isinstance(value, np.ndarray):
        return value
    spread = drift_px[np.linspace(0, len(drift_px) - 1, 32).astype(int)]
    steps, visits = np.unique(np.rint(spread).astype(int), axis=0, return_counts=True)
    reach = np.abs(steps).max(axis=0)
    height, width = value.shape[-2:]
    padding = [(0, 0)] * (value.ndim - 2) + [(extent, extent) for extent in reach]
    padded, total = np.pad(value, padding, mode="edge"), np.zeros_like(value)
    for (y, x), share in zip(steps + reach, (visits / visits.sum()).tolist(), strict=True):
        total += share * padded[..., y : y + height, x : x + width]
    return total
