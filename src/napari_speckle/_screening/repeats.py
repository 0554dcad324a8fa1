"""Illumination patterns that recur, found from the frames' structure function over time.

The structure function is D(lag) = ½·⟨‖frame(t + lag) − frame(t)‖²⟩, less the noise's part. It falls
where patterns recur. Two tests read it. `loop_frames` must work on raw frames, before the camera
is known, and asks only for an exact loop. The calibration's (`light/sequence.py`) has corrected
frames and a noise model, and so can also tell a scan and a slow diffuser.
"""

import numpy as np
from scipy import fft

from .frame_statistics import FrameStatistics

# Patterns are the same if they differ by less than this share of what consecutive ones do.
SAME_SHARE = 0.3
SIGNIFICANT = 8.0  # standard errors
FEWEST_PAIRS = 8
TRANSFORMED_AT_ONCE = 256  # pixels, to bound the memory


def weighted_changes(
    traces: np.ndarray, noise_variance: np.ndarray, *, has_offset: bool
) -> tuple[np.ndarray, float]:
    """Traces (frame, pixel) less their mean and their flicker, and the noise's energy in a frame.

    Each pixel is weighted by 1/√(variance + mean variance), so that a few bright ones do not decide
    for the field. Flicker is a multiple of the mean, plus a constant if that `has_offset`.
    """
    mean = traces.mean(axis=0)
    changes = traces - mean
    variance = np.mean(np.abs(changes) ** 2, axis=0)
    weights = 1 / np.sqrt(variance + variance.mean())
    changes *= weights
    if not np.iscomplexobj(traces):
        flicker = weights * np.array([mean, np.ones_like(mean)] if has_offset else [mean])
        changes -= changes @ np.linalg.pinv(flicker) @ flicker
    return changes, float(noise_variance @ weights**2)


def structure_function(
    changes: np.ndarray, indices: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From lag 0 on: D with its noise, the mean energy of the frames compared, and their pairs.

    `changes` has axes (frame, pixel). `indices` are the frames' times, which may have gaps.
    """
    times = indices - indices[0]

    def spectrum(values: np.ndarray) -> np.ndarray:
        padded = np.zeros((2 * times[-1] + 2, *values.shape[1:]), values.dtype)
        padded[times] = values
        return fft.fft(padded, axis=0)

    power = sum(
        np.sum(np.abs(spectrum(changes[:, first : first + TRANSFORMED_AT_ONCE])) ** 2, 1, float)
        for first in range(0, changes.shape[1], TRANSFORMED_AT_ONCE)
    )
    present = spectrum(np.ones(len(times)))
    energy = spectrum(np.sum(np.abs(changes) ** 2, axis=1, dtype=float))
    cross_spectra = [power, (energy * present.conj()).real, np.abs(present) ** 2]
    products, energies, pairs = fft.ifft(cross_spectra).real[:, : times[-1] + 1]
    pairs = pairs.round()
    return (energies - products) / pairs.clip(1), energies / pairs.clip(1), pairs


def loop_frames(stats: FrameStatistics) -> int | None:
    """After how many frames the same patterns recur under fresh noise, if they do."""
    count = len(stats.traces)
    if count < FEWEST_PAIRS + 2 or not np.ptp(stats.traces, axis=0).any():
        return None
    noise_variance = stats.noise_traces.var(axis=0, ddof=1, dtype=float)
    changes, noise = weighted_changes(stats.traces.astype(float), noise_variance, has_offset=True)
    difference, _, pairs = structure_function(changes, stats.per_frame["index"][:count])
    difference -= noise
    error = np.std(np.sum(np.diff(changes, axis=0) ** 2, axis=1) / 2) / np.sqrt(pairs.clip(1))
    step = difference[1]
    is_same = (difference < SAME_SHARE * step) & (step - difference > SIGNIFICANT * error)
    is_same &= pairs >= max(FEWEST_PAIRS, count / 4)
    is_same[:2] = False
    return int(np.argmax(is_same)) if is_same.any() and step > SAME_SHARE * noise else None


def copied_loop_frames(stats: FrameStatistics) -> int | None:
    """The length of a loop, if most frames are exact copies of those one cycle before."""
    sums = stats.per_frame["checksum"][stats.per_frame["lit_px"] > 0]
    distinct = len(np.unique(sums))
    if not 1 < distinct <= len(sums) / 2:
        return None
    is_new = sums[1:] != sums[:-1]  # a stalled camera copies, but never goes back
    return distinct if np.count_nonzero(is_new) + 1 >= 1.5 * distinct else None
