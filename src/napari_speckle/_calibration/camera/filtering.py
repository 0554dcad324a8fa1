"""Whether the frames have been through a filter, from what it left of their noise.

A camera's noise is new in each pixel and each frame, so beyond the cutoff its spectrum is flat. A
filter takes most of it from there, where it is measured, and leaves it where it passes for detail.
"""

from typing import Literal

import numpy as np
from scipy import fft, ndimage, special

from ..._optics.measured.spectra import hann
from ..first_pass import RUN_FRAMES, Excerpt

Filtering = Literal["median", "smoothed", "averaged", "missing"]

MOST_PAIRS, MOST_TILES, FEWEST_BINS = 48, 4, 8
WINDOW_LEAK = 1e-7  # the share of the light's power that the window may spread beyond the cutoff
# The noise and the uneven gain of the camera's rows and columns lie this close to the axes.
AXIS_PER_PX = 0.08
QUIET_PX, RING_LEAK = 3.0, 1e-6  # weights that change faster would spread more of the light
# A CCD's readout may correlate neighbours by a tenth, which gives a ratio of 1.16.
MOST_RATIO, FALSE_ALARM = 1.2, 1e-5
# Rounding alone has a variance of 1/12 step². A change of more steps than this is not rounding's.
ROUNDING_VARIANCE, CLEAR_STEPS = 0.1, 4
# Of the neighbours on a slope. A median hands one pixel's value to several.
LEAST_TIES, TIES_OVER_CHANCE, FEWEST_TIES = 0.05, 3.0, 50


def find_filtering(tiles: Excerpt, usable: np.ndarray, cutoff_per_px: float) -> Filtering | None:
    """What shows that real-valued `tiles` are not a camera's raw frames, if anything does.

    `usable` (tile, y, x) masks them. "median": neighbours are often equal. "smoothed": the noise
    falls with frequency. "averaged": it lasts from frame to frame. "missing": it is only rounding.
    """
    first_run, numbers = tiles.values[:RUN_FRAMES, :MOST_TILES], tiles.frame_numbers
    step = float(np.diff(np.unique(first_run)).min(initial=1e9))  # of whole numbers, one count
    if _has_ties(first_run, usable[:MOST_TILES], step):
        return "median"
    # Clipping, at either end, puts light beyond the cutoff.
    at_floor = (tiles.values[:RUN_FRAMES] == first_run.min()).mean(axis=(0, 2, 3))
    chosen = np.flatnonzero(usable.all(axis=(1, 2)) & (at_floor < 0.01))[:MOST_TILES]

    def changes(lag: int) -> np.ndarray:
        firsts = np.flatnonzero(numbers[lag:] - numbers[:-lag] == lag)
        firsts = firsts[:: len(firsts) // MOST_PAIRS + 1, None]
        return (tiles.values[firsts + lag, chosen] - tiles.values[firsts, chosen]) / 2**0.5

    near = changes(1)
    if not near.size or (power := _power_beyond(near, cutoff_per_px)).shape[1] < FEWEST_BINS:
        return None
    variance = np.mean(near**2, axis=0)
    if power.mean() < WINDOW_LEAK * variance.mean():
        return None  # a simulation without noise
    # Beside very bright points, the quiet places hold their diffraction rings.
    has_quiet = power.mean() > RING_LEAK * variance.max()
    if _falls(power) or (
        has_quiet and _falls(_power_beyond(near, cutoff_per_px, favours_quiet=True))
    ):
        return "smoothed"
    if len(far := changes(RUN_FRAMES - 1)):
        later = _power_beyond(far, cutoff_per_px).mean(axis=1)
        if _exceeds(later, power.mean(axis=1)):
            return "averaged"
    is_active = np.median(variance) > (CLEAR_STEPS * step) ** 2
    return "missing" if is_active and power.mean() < ROUNDING_VARIANCE * step**2 else None


def _power_beyond(
    changes: np.ndarray, cutoff_per_px: float, *, favours_quiet: bool = False
) -> np.ndarray:
    """Of (frame, tile, y, x), by (frame, bin) from the cutoff outwards, as a pixel's variance.

    A filter that spares edges shows only if one `favours_quiet` places, and then the unit is lost.
    """
    # Differences weaken the light, which the window would spread. Their gain is divided out again.
    fine = np.diff(np.diff(changes, 2, axis=-2), 2, axis=-1)
    if favours_quiet:
        energy = ndimage.gaussian_filter(fine**2, QUIET_PX, axes=(-2, -1))
        fine /= energy + np.quantile(energy[..., ::4, ::4], 0.25) + 1e-12
    shape = fine.shape[-2:]
    down, across = np.abs(fft.fftfreq(shape[0]))[:, None], fft.rfftfreq(shape[1])
    radius, lobe = np.hypot(down, across), 2 / min(shape)
    is_free = (radius > cutoff_per_px + lobe) & (np.minimum(down, across) > AXIS_PER_PX + lobe)
    gain = (4 * np.sin(np.pi * down) * np.sin(np.pi * across)) ** 4
    spectra = fft.rfft2(fine * hann(shape), norm="ortho")[..., is_free]
    power = np.mean(np.abs(spectra) ** 2, axis=1, dtype=float) / gain[is_free]
    return power[:, np.argsort(radius[is_free])]


def _falls(power: np.ndarray) -> bool:
    """Whether spectra (frame, bin) clearly fall: steadily, or into a dip as after a box filter."""
    for parts in (2, 4):
        nearest, *others = (band.mean(axis=1) for band in np.array_split(power, parts, axis=1))
        if _exceeds(nearest, min(others, key=np.mean)):
            return True
    return False


def _exceeds(power: np.ndarray, reference: np.ndarray) -> bool:
    """Whether some frames' powers are over MOST_RATIO times the others', by Student's test."""
    count = min(len(power), len(reference))
    if count < 4 or min(power.min(), reference.min()) <= 0:
        return False
    logs = np.log(power[:count] / reference[:count] / MOST_RATIO)
    # Consecutive changes share a frame, so each counts for two thirds.
    error = logs.std(ddof=1) * np.sqrt(1.5 / count)
    return bool(logs.mean() > -special.stdtrit(count - 1, FALSE_ALARM) * error)


def _has_ties(values: np.ndarray, usable: np.ndarray, step: float) -> bool:
    """Whether neighbours on a slope are equal far more often than they are a step apart."""
    steps = np.abs(np.diff(values)) / step
    is_slope = (steps[..., :-2] > CLEAR_STEPS) & (steps[..., 2:] > CLEAR_STEPS)
    is_slope &= usable[..., 1:-2] & (values[..., 1:-2] > values.min())  # not clipped
    between = steps[..., 1:-1][is_slope]
    ties, near_ties = np.count_nonzero(between == 0), np.count_nonzero(np.rint(between) == 1) / 2
    return bool(ties > max(FEWEST_TIES, LEAST_TIES * len(between), TIES_OVER_CHANCE * near_ties))
