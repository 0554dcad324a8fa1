"""The noise of corrected frames, pixel by pixel."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._screening.frames import PerPixel, map_within
from ..correction import Correction, PixelMoments
from ..motion.movement import Movement

# A pixel is not trusted if it is clipped, or outside the field, in more of the frames.
NOTABLE_SHARE = 0.02
PATH_SAMPLES = 32  # frames that stand for a path: each is about a notable share of it
LEAST_NOISE = float(np.finfo(np.float32).eps)  # of the frames' variance: less is lost in rounding


@dataclass(frozen=True, eq=False)
class NoiseMap:
    """A corrected pixel's noise variance in counts²: max(slope × mean + intercept, floor).

    A pixel is `unreliable` if it is often clipped, hidden or outside the field.
    """

    slope: PerPixel
    intercept: PerPixel
    floor: float
    unreliable: np.ndarray

    def variance(self, mean: np.ndarray, region: tuple[slice, ...]) -> np.ndarray:
        """In a region that has one slice for each axis, or none, given its `mean` in counts."""
        slope, intercept = map_within(self.slope, region), map_within(self.intercept, region)
        return np.maximum(slope * mean.real.clip(0) + intercept, self.floor).astype(np.float32)


def least_noise(gain: float, frame_variance: float) -> float:
    """A floor in counts²: even a pixel that saw no photon might have seen a fraction of one."""
    return max(0.02 * gain**2, LEAST_NOISE * frame_variance)


def map_noise(
    correction: Correction,
    gain: float,
    read_variance: PerPixel,
    corrected: PixelMoments,
    saturated_share: np.ndarray,
    imaged: np.ndarray,
) -> NoiseMap:
    """Carry the camera's noise through the corrections of power, hot pixels and movement.

    `read_variance` is in counts². `saturated_share` is frame-shaped, and `imaged` has axes (y, x).
    """
    power, movement, repair = correction.frame_power, correction.movement, correction.repair
    relative_gain, frame_variance = correction.sensor.relative_gain, corrected.variance
    slope: PerPixel = gain * float(np.mean(1 / power))
    intercept: PerPixel = read_variance * float(np.mean(1 / power**2)) / relative_gain**2
    if len(repair.pixels):
        # A repaired pixel carries its neighbours' noise, and tells nothing new.
        factor: np.ndarray = np.ones(frame_variance.shape[-2:], np.float32)
        factor[*repair.pixels.T] = 1 + (repair.weights**2).sum(axis=1)
        slope, intercept = slope * factor, intercept * factor

    unusable = saturated_share
    if not movement.is_still:
        slope, intercept = (_along_path(value, movement) for value in (slope, intercept))
        unusable = np.asarray(_along_path(unusable, movement)) if unusable.any() else unusable
        photon_noise = slope * corrected.mean.clip(0)
        intercept = intercept + _from_resampling(photon_noise, corrected, movement)
        unusable = unusable + _often_outside(movement, frame_variance.shape[-2:])
        unusable += imaged & ~seldom_hidden(imaged, movement)
    floor = least_noise(gain, float(frame_variance.mean(dtype=float)))
    return NoiseMap(slope, intercept, floor, unusable > NOTABLE_SHARE)


def seldom_hidden(imaged: np.ndarray, movement: Movement) -> np.ndarray:
    """Those of the `imaged` pixels whose part of the sample seldom moves under a border or text."""
    if movement.is_still or imaged.all():
        return imaged
    return imaged & (_along_path((~imaged).astype(np.float32), movement) <= NOTABLE_SHARE)


def _from_resampling(
    photon_noise: np.ndarray, corrected: PixelMoments, movement: Movement
) -> np.ndarray:
    """What resampling adds to a pixel's noise, although it keeps even noise as it is.

    A dark pixel gets some of a bright neighbour's. And what the pixels are too coarse to hold
    lands in the wrong place, which differs from frame to frame.
    """
    shifter, shape = movement.shifter, photon_noise.shape[-2:]
    places = [np.linspace(0, side - 1, 8) for side in shape]
    spread, misplaced = photon_noise, np.zeros_like(photon_noise)
    for axis in (0, 1):
        shifts = np.ravel(
            [movement.displacement_px(n, axis, *places) for n in _path_samples(movement)]
        )
        misplaced += shifter.misplaced_share(shifts) * corrected.variance
        spread, misplaced = (
            ndimage.correlate1d(each, shifter.spread(shifts), axis - 2)
            for each in (spread, misplaced)
        )
    return (spread - photon_noise).clip(0) + misplaced


def _path_samples(movement: Movement) -> list[int]:
    return np.linspace(0, len(movement.path_px) - 1, PATH_SAMPLES).astype(int).tolist()


def _along_path(value: PerPixel, movement: Movement) -> PerPixel:
    """Average a map of the camera over the pixels that each point of the sample visits."""
    if not isinstance(value, np.ndarray):
        return value
    rows, columns = (np.arange(side) for side in value.shape[-2:])
    total = np.zeros_like(value)
    for number in _path_samples(movement):
        y, x = (
            np.rint(movement.displacement_px(number, axis, rows, columns)).astype(np.int32)
            for axis in (0, 1)
        )
        y, x = (rows[:, None] + y).clip(0, rows[-1]), (columns + x).clip(0, columns[-1])
        total += value[..., y, x]
    return total / PATH_SAMPLES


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
