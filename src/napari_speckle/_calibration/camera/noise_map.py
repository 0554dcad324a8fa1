"""The noise of corrected frames, pixel by pixel."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._screening.frames import PerPixel
from ..correction import Correction
from ..motion.movement import Movement
from ..running_moments import Totals

# A pixel is not trusted if it is clipped, or outside the field, in more of the frames.
NOTABLE_SHARE = 0.02
VISITS = 32  # frames that stand for a path: each is about a notable share of it
LEAST_NOISE = float(np.finfo(np.float32).eps)  # of the frames' variance: less is lost in rounding


@dataclass(frozen=True, eq=False)
class NoiseMap:
    slope: PerPixel
    intercept: PerPixel
    floor: float
    doubtful: np.ndarray

    def variance(self, mean: np.ndarray, region: tuple[slice, ...]) -> np.ndarray:
        slope, intercept = (
            value[region[-value.ndim :]] if isinstance(value, np.ndarray) else value
            for value in (self.slope, self.intercept)
        )
        variance = slope * mean.real.clip(0) + intercept
        return np.maximum(variance, self.floor).astype(np.float32)


def least_noise(gain: float, frame_variance: float) -> float:
    """Even a pixel that saw no photon might have seen a fraction of one."""
    return max(0.02 * gain**2, LEAST_NOISE * frame_variance)


def map_noise(
    correction: Correction,
    gain: float,
    read_variance: PerPixel,
    corrected: Totals,
    saturated_share: np.ndarray | None,
    imaged: np.ndarray,
) -> NoiseMap:
    power, movement, repair = correction.frame_power, correction.movement, correction.repair
    relative_gain, frame_variance = correction.sensor.relative_gain, corrected.variance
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
    if not movement.is_still:
        slope, intercept = (_along_path(value, movement) for value in (slope, intercept))
        unusable = np.asarray(_along_path(unusable, movement)) if unusable.any() else unusable
        intercept = intercept + _from_resampling(
            slope * corrected.mean.clip(0), corrected, movement
        )
        unusable += _often_outside(movement, frame_variance.shape[-2:])
        unusable += imaged & ~seldom_hidden(imaged, movement)
    return NoiseMap(
        slope=slope,
        intercept=intercept,
        floor=least_noise(gain, float(frame_variance.mean(dtype=float))),
        doubtful=unusable > NOTABLE_SHARE,
    )


def seldom_hidden(imaged: np.ndarray, movement: Movement) -> np.ndarray:
    """Those of the `imaged` pixels whose part of the sample seldom moves under a border or text."""
    if movement.is_still or imaged.all():
        return imaged
    return imaged & (_along_path((~imaged).astype(np.float32), movement) <= NOTABLE_SHARE)


def _from_resampling(photon_noise: np.ndarray, corrected: Totals, movement: Movement) -> np.ndarray:
    """What resampling adds to a pixel's noise, although it keeps even noise as it is.

    A dark pixel gets some of a bright neighbour's. And what the pixels are too coarse to hold
    lands in the wrong place, which differs from frame to frame.
    """
    shifter, shape = movement.shifter, photon_noise.shape[-2:]
    places = [np.linspace(0, side - 1, 8) for side in shape]
    spread, misplaced = photon_noise, np.zeros_like(photon_noise)
    for axis in (0, 1):
        shifts = np.ravel([movement.displacement_px(n, axis, *places) for n in _visits(movement)])
        misplaced += shifter.misplaced_share(shifts) * corrected.variance
        spread, misplaced = (
            ndimage.correlate1d(each, shifter.spread(shifts), axis - 2)
            for each in (spread, misplaced)
        )
    return (spread - photon_noise).clip(0) + misplaced


def _visits(movement: Movement) -> list[int]:
    return np.linspace(0, len(movement.path_px) - 1, VISITS).astype(int).tolist()


def _along_path(value: PerPixel, movement: Movement) -> PerPixel:
    """Average a map of the camera over the pixels that each point of the sample visits."""
    if not isinstance(value, np.ndarray):
        return value
    rows, columns = (np.arange(side) for side in value.shape[-2:])
    total = np.zeros_like(value)
    for number in _visits(movement):
        y, x = (
            np.rint(movement.displacement_px(number, axis, rows, columns)).astype(np.int32)
            for axis in (0, 1)
        )
        total += value[
            ..., (rows[:, None] + y).clip(0, rows[-1]), (columns + x).clip(0, columns[-1])
        ]
    return total / VISITS


def _often_outside(movement: Movement, shape: tuple[int, ...]) -> np.ndarray:
    """Whether each (y, x) of the sample is off the camera in a notable share of frames."""
    outside = np.zeros(shape, bool)
    for axis, view in enumerate((outside, outside.T)):
        grid = [np.arange(side) for side in shape]
        places, grid[axis] = grid[axis][:, None], grid[axis][[0, -1]]
        edges = np.array(
            [movement.displacement_px(n, axis, *grid) for n in range(len(movement.path_px))]
        ).swapaxes(1, 1 + axis)
        view |= places + np.quantile(edges[:, 0], NOTABLE_SHARE, axis=0) < -0.5
        view |= places + np.quantile(edges[:, -1], 1 - NOTABLE_SHARE, axis=0) > len(places) - 0.5
    return outside
