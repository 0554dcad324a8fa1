"""Processing that spoils a whole stack for good: integer wrap-around, or a subtracted mean."""

import numpy as np
from scipy import ndimage

from .frame_statistics import BIN_PX, FrameStatistics

WORD_BITS = (8, 16, 32)
FEWEST_WRAPPED_PLACES = 20
# A mean that chance left near zero has a median of 0.67 standard errors.
SUBTRACTED_ERRORS = 0.25
VARIABLE_SHARE = 0.05


def has_wrapped(stats: FrameStatistics) -> bool:
    """Whether neighbours lie at opposite ends of an integer's range, and seldom half as far."""
    values = np.array(stats.samples, float).reshape(len(stats.samples), -1, BIN_PX)
    span = np.ptp(values)
    if not any(0.98 * 2**bits <= span < 2**bits for bits in WORD_BITS):
        return False
    steps = np.abs(np.diff(values)) / span
    # White text and clipped light sit at the very top.
    is_jump = (steps > 0.875) & (np.maximum(values[..., 1:], values[..., :-1]) < values.max())
    halfway = np.count_nonzero((steps > 0.375) & (steps < 0.625))
    places = np.count_nonzero(is_jump.any(axis=0))
    return bool(places >= FEWEST_WRAPPED_PLACES and np.count_nonzero(is_jump) > 10 * halfway)


def lacks_mean(stats: FrameStatistics) -> bool:
    """Whether frames of light have had their mean, or their median, taken off each pixel."""
    step = max(1, min(stats.empty.shape) // 256)
    mean, deviation, low, is_live = (
        image[::step, ::step]
        for image in (stats.mean, stats.usual[1], stats.low, ~stats.empty & (stats.gaps == 0))
    )
    is_live = is_live & (deviation > 0)
    if np.count_nonzero(is_live) < 2 / VARIABLE_SHARE:
        return False
    errors = np.abs(mean[is_live]) * np.sqrt(stats.count) / deviation[is_live]
    if np.median(errors) < SUBTRACTED_ERRORS:
        return True
    # Where light varies more it is brighter, and it never falls below the dark.
    order = np.argsort(ndimage.uniform_filter(deviation, 3)[is_live])
    some = int(VARIABLE_SHARE * len(order))
    (dark, least_spread, floor), (bright, most_spread, lowest) = (
        [np.median(image[is_live][part]) for image in (mean, deviation, low)]
        for part in (order[: 4 * some], order[-some:])
    )
    is_flat = most_spread > 2 * least_spread and abs(bright - dark) < 0.5 * (
        most_spread - least_spread
    )
    return bool(is_flat and dark - lowest > max(2 * (dark - floor), 0.5 * most_spread))
