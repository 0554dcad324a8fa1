"""What is wrong with a whole stack, and cannot be repaired."""

import numpy as np
from scipy import ndimage

from .frame_statistics import BIN_PX, FrameStatistics

# Patterns are the same if they differ by less than this share of what consecutive ones do.
SAME_SHARE = 0.3
SIGNIFICANT = 8.0  # standard errors
FEWEST_PAIRS = 8
WORD_BITS = (8, 16, 32)
FEWEST_WRAPPED_PLACES = 20
# A mean that chance left near zero has a median of 0.67 standard errors.
SUBTRACTED_ERRORS = 0.25
LIVELY_SHARE = 0.05


def loop_frames(census: FrameStatistics) -> int | None:
    """After how many frames the same patterns recur under fresh noise, if they do."""
    mean = census.traces.mean(axis=0, dtype=float)
    means = census.traces - mean
    count = len(means)
    variance = means.var(axis=0)
    if count < FEWEST_PAIRS + 2 or not variance.any():
        return None
    # Tempered, so that a few bright bins do not decide for the field.
    weights = 1 / np.sqrt(variance + variance.mean())
    noise = float(census.noise_traces.var(axis=0, ddof=1, dtype=float) @ weights**2)
    steady = np.stack([weights, weights * mean], axis=1)
    basis = np.linalg.qr(steady)[0]
    means *= weights
    means -= means @ basis @ basis.T  # flicker and bleaching
    energy = np.einsum("mb,mb->m", means, means)
    differences = (energy[:, None] + energy) / 2 - means @ means.T - noise
    indices = census.facts["index"][:count]
    lags = np.abs(indices[:, None] - indices).ravel()
    pairs = np.bincount(lags) / 2
    by_lag = np.bincount(lags, differences.ravel()) / (2 * pairs).clip(1)
    error = np.diagonal(differences, 1).std() / np.sqrt(pairs.clip(1))
    step = by_lag[1]
    is_same = (by_lag < SAME_SHARE * step) & (step - by_lag > SIGNIFICANT * error)
    is_same &= pairs >= max(FEWEST_PAIRS, count / 4)
    is_same[:2] = False
    return int(np.argmax(is_same)) if is_same.any() and step > SAME_SHARE * noise else None


def copied_loop_frames(census: FrameStatistics) -> int | None:
    """The same, if most of the frames are exact copies of those one turn before."""
    sums = census.facts["checksum"][census.facts["lit_px"] > 0]
    distinct = len(np.unique(sums))
    if not 1 < distinct <= len(sums) / 2:
        return None
    is_new = sums[1:] != sums[:-1]  # a stalled camera copies, but never goes back
    return distinct if np.count_nonzero(is_new) + 1 >= 1.5 * distinct else None


def has_wrapped(census: FrameStatistics) -> bool:
    """Whether neighbours lie at opposite ends of an integer's range, and seldom half as far."""
    values = np.array(census.samples, float).reshape(len(census.samples), -1, BIN_PX)
    span = np.ptp(values)
    if not any(0.98 * 2**bits <= span < 2**bits for bits in WORD_BITS):
        return False
    steps = np.abs(np.diff(values)) / span
    # White text and clipped light sit at the very top.
    is_jump = (steps > 0.875) & (np.maximum(values[..., 1:], values[..., :-1]) < values.max())
    halfway = np.count_nonzero((steps > 0.375) & (steps < 0.625))
    places = np.count_nonzero(is_jump.any(axis=0))
    return bool(places >= FEWEST_WRAPPED_PLACES and np.count_nonzero(is_jump) > 10 * halfway)


def lacks_mean(census: FrameStatistics) -> bool:
    """Whether frames of light have had their mean, or their median, taken off each pixel."""
    step = max(1, min(census.empty.shape) // 256)
    mean, deviation, low, is_live = (
        image[::step, ::step]
        for image in (census.mean, census.usual[1], census.low, ~census.empty & (census.gaps == 0))
    )
    is_live = is_live & (deviation > 0)
    if np.count_nonzero(is_live) < 2 / LIVELY_SHARE:
        return False
    errors = np.abs(mean[is_live]) * np.sqrt(census.count) / deviation[is_live]
    if np.median(errors) < SUBTRACTED_ERRORS:
        return True
    # Where light varies more it is brighter, and it never falls below the dark.
    order = np.argsort(ndimage.uniform_filter(deviation, 3)[is_live])
    some = int(LIVELY_SHARE * len(order))
    (dark, calm, floor), (bright, lively, lowest) = (
        [np.median(image[is_live][part]) for image in (mean, deviation, low)]
        for part in (order[: 4 * some], order[-some:])
    )
    is_flat = lively > 2 * calm and abs(bright - dark) < 0.5 * (lively - calm)
    return bool(is_flat and dark - lowest > max(2 * (dark - floor), 0.5 * lively))
