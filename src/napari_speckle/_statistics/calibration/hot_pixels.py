"""Pixels that disagree with their neighbours in a way that no light through the optics can."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, special

from ..._steps import Steps
from .repair import REACH_PX, plan_repair

FALSE_ALARM = 1e-9  # chance for each pixel
PROBED_FRAMES = 32
MOST_SUSPECTS = 50_000
NOISE_SHARE = 1e-3


def find_hot_pixels(
    read_frame: Callable[[int], np.ndarray],
    frame_count: int,
    *,
    mean: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
    saturated: np.ndarray,
    cutoff_per_px: float,
) -> Steps[np.ndarray]:
    """Return a (y, x) mask of hot, flickering and dead pixels.

    `mean`, `variance` and `noise` (a variance) describe the 2D frames of `read_frame`.
    """
    usual_mean, usual_variance = _neighbour_median(mean), _neighbour_median(variance)
    noise = _neighbour_median(noise)
    relief = ndimage.maximum_filter(mean, 3) - ndimage.minimum_filter(mean, 5)
    # A blurred point also departs from the prediction, by under this share of its height.
    allowance = float(np.interp(cutoff_per_px, [0.5, 0.6, 0.8, 1.0], [0.15, 0.3, 0.8, 1.2]))
    # A clipped spot is not band-limited, so its surroundings cannot be judged.
    clipped_around = ndimage.uniform_filter(saturated.astype(np.float32), 5) * 25 - saturated > 0.5
    oddness = np.maximum(
        np.abs(mean - usual_mean) / (np.sqrt(noise) + allowance * relief),
        variance / np.maximum(2 * usual_variance, noise),
    )
    oddness[clipped_around] = 0
    suspects = np.argwhere(oddness > 1)
    suspects = suspects[np.argsort(-oddness[tuple(suspects.T)], kind="stable")[:MOST_SUSPECTS]]
    numbers = np.linspace(0, frame_count - 1, min(frame_count, PROBED_FRAMES)).astype(int)
    by_chance, by_chance_overall = (
        special.chdtri(count - 1, FALSE_ALARM) / (count - 1)
        for count in (len(numbers), frame_count)
    )

    faulty = np.zeros(mean.shape, bool)
    for attempt in range(4):
        if not len(suspects):
            break
        at = tuple(suspects.T)
        repair = plan_repair(suspects, faulty, cutoff_per_px, NOISE_SHARE)
        errors = np.empty((len(numbers), len(suspects)))
        for index, number in enumerate(numbers.tolist()):
            frame = read_frame(number)
            errors[index] = frame[at] - repair.predict(frame)
            yield (attempt + index / len(numbers)) / 4
        # At the field's edge the prediction is one-sided, and so less sure.
        from_edge = np.minimum(suspects, np.subtract(mean.shape, 1) - suspects).min(axis=1)
        share = allowance * np.where(from_edge == 0, 3, np.where(from_edge == 1, 1.5, 1))
        error_noise = noise[at] * (1 + repair.noise_gain())
        bias = mean[at] - repair.predict(mean)
        least_bias = np.maximum(3 * np.sqrt(noise[at]), 7 * np.sqrt(error_noise / frame_count))
        steady = np.abs(bias) > least_bias + share * relief[at]
        steady &= bias * (mean[at] - usual_mean[at]) > 0
        scatter = errors.var(axis=0, ddof=1)
        flickering = scatter > max(by_chance, 4) * error_noise + share**2 * variance[at]
        flickering &= variance[at] > 2 * usual_variance[at]
        # Rare spikes miss the probed frames, but not the variance of all.
        if allowance < 0.5:
            flickering |= variance[at] > 15 * by_chance_overall * usual_variance[at] + noise[at]
        guilty = (steady | flickering) & ~(saturated[at] & (bias < 0))
        # A faulty pixel spoils its neighbours' predictions: take the worst, and try them again.
        severity = np.zeros(mean.shape, np.float32)
        departure = np.abs(mean[at] - usual_mean[at]) + np.sqrt(variance[at])
        severity[at] = guilty * (np.sqrt(bias**2 + scatter) + departure)
        worst = guilty & (severity[at] == ndimage.maximum_filter(severity, 2 * REACH_PX + 1)[at])
        faulty[tuple(suspects[worst].T)] = True
        near_fault = ndimage.maximum_filter(severity > 0, 2 * REACH_PX + 1)[at]
        suspects = suspects[near_fault & ~worst]
    return faulty


def _neighbour_median(image: np.ndarray) -> np.ndarray:
    """The median of the four nearest pixels."""
    padded = np.pad(image, 1, mode="reflect")
    up, down, left, right = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    lower = np.maximum(np.minimum(up, down), np.minimum(left, right))
    upper = np.minimum(np.maximum(up, down), np.maximum(left, right))
    return (lower + upper) / 2
