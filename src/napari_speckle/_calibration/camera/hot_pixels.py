"""Pixels that disagree with their neighbours in a way that no light through the optics can."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, special

from ..._base.filters import highest_within
from ..._base.steps import Steps
from ..._screening.frames import PerPixel
from .kriging import NEIGHBOUR_STEPS, REACH_PX, Repair, plan_repair
from .noise_map import NOTABLE_SHARE

FALSE_ALARM = 1e-9  # chance for each pixel
PROBED_FRAMES = 32
MOST_SUSPECTS = 50_000
ROUNDS = 4
NOISE_SHARE = 1e-3
# Relative to the contrast nearby; less may be the camera's uneven gain.
SMALLEST_FAULT = 0.1


def find_hot_pixels(
    read_frame: Callable[[int], np.ndarray],
    frame_count: int,
    *,
    mean: np.ndarray,
    variance: np.ndarray,
    photon_noise: np.ndarray,
    read_variance: PerPixel,
    saturated_share: np.ndarray,
    cutoff_per_px: float,
) -> Steps[np.ndarray]:
    """Return a (y, x) mask of hot, flickering and dead pixels.

    `mean`, `variance` and the two noise variances describe the 2D frames of `read_frame`.
    A pixel is faulty if it departs both from its neighbours' median and from their band-limited
    prediction, by more than noise does and more than a bead nearby could.
    """
    # A bead is at most about twice as bright as its neighbours; a hot pixel must not excuse itself.
    noise = np.minimum(photon_noise, 2.5 * _neighbour_median(photon_noise)) + read_variance
    usual_mean, usual_variance = _neighbour_median(mean), _neighbour_median(variance)
    rings = _ring_height(mean - np.median(mean[::4, ::4]), cutoff_per_px)
    ring_variance = _ring_height(np.sqrt(variance), cutoff_per_px) ** 2
    least_departure = 2 * np.sqrt(noise) + SMALLEST_FAULT * _relief(mean) + rings
    oddness = np.maximum(
        np.abs(mean - usual_mean) / least_departure,
        variance / np.maximum(2 * usual_variance + ring_variance, noise),
    )
    saturated = (saturated_share > 0) & (saturated_share < 1)  # not those that are stuck
    if saturated.any():
        # A clipped spot is not band-limited, so the pixels that touch it cannot be judged.
        often = saturated & (saturated_share > NOTABLE_SHARE)
        oddness[9 * ndimage.uniform_filter(often.astype(np.float32), 3) - often > 0.5] = 0
    suspects = np.argwhere(oddness > 1)
    suspects = suspects[np.argsort(-oddness[tuple(suspects.T)], kind="stable")[:MOST_SUSPECTS]]
    numbers = np.linspace(0, frame_count - 1, min(frame_count, PROBED_FRAMES)).astype(int)
    by_chance, by_chance_overall = (
        special.chdtri(count - 1, FALSE_ALARM) / (count - 1)
        for count in (len(numbers), frame_count)
    )

    faulty = np.zeros(mean.shape, bool)
    for attempt in range(ROUNDS):
        if not len(suspects):
            break
        at = tuple(suspects.T)
        repair = plan_repair(suspects, faulty, cutoff_per_px, NOISE_SHARE)
        errors = np.empty((len(numbers), len(suspects)))
        neighbours = repair.around(np.arange(mean.size).reshape(mean.shape))
        for index, number in enumerate(numbers.tolist()):
            frame = read_frame(number)
            errors[index] = frame[at] - np.einsum(
                "pn,pn->p", frame.take(neighbours), repair.weights
            )
            yield (attempt + index / len(numbers)) / ROUNDS
        bias, scatter = mean[at] - repair.predict(mean), errors.var(axis=0, ddof=1)
        share = SMALLEST_FAULT + 1.3 * _bead_departure(repair, cutoff_per_px)
        error_noise = noise[at] + repair.predict_variance(noise)
        means, variances = repair.around(mean, own=True), repair.around(variance, own=True)

        least_bias = np.maximum(3 * np.sqrt(noise[at]), 7 * np.sqrt(error_noise / frame_count))
        departure = _agreed(bias, mean[at] - usual_mean[at])
        steady = departure > least_bias + rings[at] + share * np.ptp(means, axis=1)
        unexplained = scatter - max(by_chance, 4) * error_noise
        unrest = np.minimum(unexplained, 2 * (variance[at] - 2 * usual_variance[at]))
        liveliest = variances.max(axis=1)
        flickering = unrest > share**2 * liveliest + ring_variance[at]
        # Rare spikes miss the probed frames, but not the variance of all.
        spiking = variance[at] > 15 * by_chance_overall * usual_variance[at] + noise[at]
        spiking &= (variance[at] == liveliest) & (cutoff_per_px < 0.6)
        spiking &= ((suspects > 0) & (suspects < np.subtract(mean.shape, 1))).all(axis=1)
        stuck = (saturated_share[at] == 1) & (departure > least_bias)
        guilty = (steady | flickering | spiking | stuck) & ~(saturated[at] & (bias < 0))

        # A faulty pixel spoils its neighbours' predictions: take the worst, and try them again.
        severity = np.zeros(mean.shape, np.float32)
        severity[at] = guilty * (np.abs(mean[at] - usual_mean[at]) + np.sqrt(variance[at]))
        worst_nearby = repair.around(severity, own=True).max(axis=1)
        worst = guilty & (severity[at] == worst_nearby)
        faulty[tuple(suspects[worst].T)] = True
        suspects = suspects[(worst_nearby > 0) & ~worst]
    return faulty


def _agreed(from_prediction: np.ndarray, from_median: np.ndarray) -> np.ndarray:
    """The departure that both measures support; the median is given the benefit of the doubt."""
    return np.minimum(np.abs(from_prediction), 1.5 * from_median * np.sign(from_prediction))


def _bead_departure(repair: Repair, cutoff_per_px: float) -> np.ndarray:
    """The most that one point source can mimic a fault, relative to its contrast in the window."""
    # As bytes, since NumPy is slow to sort rows.
    rows = np.ascontiguousarray(repair.weights).view(f"V{repair.weights[0].nbytes}").ravel()
    _, firsts, layout_of_pixel = np.unique(rows, return_index=True, return_inverse=True)
    layouts = repair.weights[firsts]
    sources = np.mgrid[-4:4.1:0.5, -4:4.1:0.5].reshape(2, -1).T
    distance = np.linalg.norm(sources[:, None] - NEIGHBOUR_STEPS, axis=2)
    phase = np.pi * cutoff_per_px * distance + 1e-9
    spots = (2 * special.j1(phase) / phase) ** 2
    steps = np.abs(NEIGHBOUR_STEPS).sum(axis=1)
    own = spots[:, steps == 0][:, 0]
    worst = np.ones(len(layouts))
    for index, weights in enumerate(layouts):
        if (nearest := (steps == 1) & (weights != 0)).any():
            departure = _agreed(own - spots @ weights, own - np.median(spots[:, nearest], axis=1))
            worst[index] = np.max(
                departure / np.ptp(spots[:, (weights != 0) | (steps == 0)], axis=1)
            )
    return worst[layout_of_pixel.ravel()]


def _ring_height(image: np.ndarray, cutoff_per_px: float) -> np.ndarray:
    """A bound on the diffraction rings of bright points outside the window."""
    height, brightest = np.zeros_like(image), highest_within(image.clip(0), (8, 8))
    for distance in (4, 8, 12, 16):  # the brightest lies within twice as far
        envelope = min(8 / np.pi / (np.pi * cutoff_per_px * distance) ** 3, 0.02)
        height += 2 * envelope * brightest
        brightest = highest_within(brightest, (8, 8))
    return height


def _relief(image: np.ndarray) -> np.ndarray:
    return highest_within(image, (1, 1)) + highest_within(-image, (REACH_PX, REACH_PX))


def _neighbour_median(image: np.ndarray) -> np.ndarray:
    """The median of the four nearest pixels."""
    padded = np.pad(image, 1, mode="reflect")
    up, down, left, right = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    lower = np.maximum(np.minimum(up, down), np.minimum(left, right))
    upper = np.minimum(np.maximum(up, down), np.maximum(left, right))
    return (lower + upper) / 2
