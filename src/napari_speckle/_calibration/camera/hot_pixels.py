"""Hot, flickering and dead pixels: they differ from their neighbours as no light can."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ..._base import Steps
from ..._base.filters import highest_within
from ..._screening.frames import Frames, PerPixel, evenly_spaced, project
from ..correction import PixelMoments, Sensor
from .kriging import NEIGHBOUR_STEPS, REACH_PX, Repair, plan_repair
from .noise_map import NOTABLE_SHARE

FALSE_ALARM = 1e-9  # chance for each pixel
PROBED_FRAMES = 32
MOST_CANDIDATES = 50_000
ROUNDS = 4
NOISE_SHARE = 1e-3
# Relative to the contrast nearby; less may be the camera's uneven gain.
SMALLEST_FAULT = 0.1
# A steady fault stands out of a frame's noise or, since it does not average away as that does, out
# of the scatter between the pixels' means. Both are in standard deviations.
FRAME_DEVIATIONS, MEAN_DEVIATIONS = 3.0, 4.0


class _Maps(NamedTuple):
    """What is known of each (y, x), in counts or their square."""

    mean: np.ndarray
    variance: np.ndarray
    usual_mean: np.ndarray  # the median of the four nearest pixels
    usual_variance: np.ndarray
    rings: np.ndarray  # the most that diffraction rings could add to the mean
    ring_variance: np.ndarray
    noise: np.ndarray  # a variance
    saturated_share: np.ndarray
    least_bias: np.ndarray  # of a steady fault


def find_hot_pixels(
    frames: Frames,
    sensor: Sensor,
    moments: PixelMoments,
    photon_noise: np.ndarray,
    read_variance: PerPixel,
    saturated_share: np.ndarray,
    cutoff_per_px: float,
) -> Steps[np.ndarray]:
    """Return a (y, x) mask of hot, flickering and dead pixels.

    A pixel is faulty if it departs both from its neighbours' median and from their band-limited
    prediction, by more than noise does and more than a bead nearby could. `photon_noise` and
    `read_variance` are variances in counts², for each (y, x). Volumes are averaged over z.
    """
    count, mean, variance = frames.shape[0], project(moments.mean), project(moments.variance)
    # A bead is at most about twice as bright as its neighbours; a hot pixel must not excuse itself.
    noise = np.minimum(photon_noise, 2.5 * _neighbour_median(photon_noise)) + read_variance
    usual = _neighbour_median(mean), _neighbour_median(variance)
    rings = _ring_height(mean - np.median(mean[::4, ::4]), cutoff_per_px)
    ring_variance = _ring_height(np.sqrt(variance), cutoff_per_px) ** 2
    least_bias = _least_bias(mean - usual[0], noise, count)
    maps = _Maps(mean, variance, *usual, rings, ring_variance, noise, saturated_share, least_bias)
    candidates, numbers = _candidates(maps), evenly_spaced(count, PROBED_FRAMES)
    faulty = np.zeros(mean.shape, bool)
    for attempt in range(ROUNDS):
        if not len(candidates):
            break
        repair = plan_repair(candidates, faulty, cutoff_per_px, NOISE_SHARE)
        at = tuple(candidates.T)
        errors = np.empty((len(numbers), len(candidates)))
        neighbours = repair.around(np.arange(mean.size).reshape(mean.shape))
        for index, number in enumerate(numbers):
            frame = project(sensor.read(frames, slice(number, number + 1))[0])
            predicted = np.einsum("pn,pn->p", frame.take(neighbours), repair.weights)
            errors[index] = frame[at] - predicted
            yield (attempt + index / len(numbers)) / ROUNDS
        fails = _fails_prediction(maps, repair, errors, count, cutoff_per_px)
        # A faulty pixel spoils its neighbours' predictions: take the worst, and try them again.
        severity = np.zeros(mean.shape, np.float32)
        severity[at] = fails * (np.abs(mean[at] - maps.usual_mean[at]) + np.sqrt(variance[at]))
        worst_nearby = repair.around(severity, own=True).max(axis=1)
        worst = fails & (severity[at] == worst_nearby)
        faulty[tuple(candidates[worst].T)] = True
        candidates = candidates[(worst_nearby > 0) & ~worst]
    return faulty


def _least_bias(departures: np.ndarray, noise: np.ndarray, frame_count: int) -> np.ndarray:
    """In counts, from each mean's departure from its neighbours', and the noise variance."""
    deviation = np.sqrt(noise)
    scatter = 1.4826 * np.median(np.abs(departures[::3, ::3]) / deviation[::3, ::3])
    return min(FRAME_DEVIATIONS, MEAN_DEVIATIONS * max(scatter, frame_count**-0.5)) * deviation


def _candidates(maps: _Maps) -> np.ndarray:
    """The (y, x) of the pixels that stand out from their neighbours' median, the worst first."""
    least_departure = maps.least_bias / 1.5 + SMALLEST_FAULT * _relief(maps.mean) + maps.rings
    least_variance = np.maximum(2 * maps.usual_variance + maps.ring_variance, maps.noise)
    score = np.abs(maps.mean - maps.usual_mean) / least_departure
    score = np.maximum(score, maps.variance / least_variance)
    # A clipped spot is not band-limited, so the pixels that touch it cannot be judged.
    clipped = (maps.saturated_share > NOTABLE_SHARE) & (maps.saturated_share < 1)  # and not stuck
    if clipped.any():
        score[9 * ndimage.uniform_filter(clipped.astype(np.float32), 3) - clipped > 0.5] = 0
    found = np.argwhere(score > 1)
    return found[np.argsort(-score[tuple(found.T)], kind="stable")[:MOST_CANDIDATES]]


def _fails_prediction(
    maps: _Maps, repair: Repair, errors: np.ndarray, frame_count: int, cutoff_per_px: float
) -> np.ndarray:
    """Whether each pixel of `repair` is faulty, given its prediction's `errors` (frame, pixel)."""
    own = _Maps(*(image[*repair.pixels.T] for image in maps))
    by_chance, by_chance_overall = (
        special.chdtri(count - 1, FALSE_ALARM) / (count - 1) for count in (len(errors), frame_count)
    )
    bias = own.mean - repair.predict(maps.mean)
    share = SMALLEST_FAULT + 1.3 * _bead_departure(repair, cutoff_per_px)
    error_noise = own.noise + np.einsum("pn,pn->p", repair.around(maps.noise), repair.weights**2)
    contrast = np.ptp(repair.around(maps.mean, own=True), axis=1)
    most_variance = repair.around(maps.variance, own=True).max(axis=1)

    least_bias = np.maximum(own.least_bias, 7 * np.sqrt(error_noise / frame_count))
    departure = _agreed(bias, own.mean - own.usual_mean)
    steady = departure > least_bias + own.rings + share * contrast
    unexplained = errors.var(axis=0, ddof=1) - max(by_chance, 4) * error_noise
    excess_variance = np.minimum(unexplained, 2 * (own.variance - 2 * own.usual_variance))
    flickering = excess_variance > share**2 * most_variance + own.ring_variance
    # Rare spikes miss the probed frames, but not the variance of all.
    spiking = own.variance > 15 * by_chance_overall * own.usual_variance + own.noise
    spiking &= (own.variance == most_variance) & (cutoff_per_px < 0.6)
    spiking &= ((repair.pixels > 0) & (repair.pixels < np.subtract(maps.mean.shape, 1))).all(axis=1)
    stuck = (own.saturated_share == 1) & (departure > least_bias)
    is_clipped = (own.saturated_share > 0) & (own.saturated_share < 1) & (bias < 0)
    return (steady | flickering | spiking | stuck) & ~is_clipped


def _agreed(from_prediction: np.ndarray, from_median: np.ndarray) -> np.ndarray:
    """The departure that both measures show; that from the median counts half as much again."""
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
            contrast = np.ptp(spots[:, (weights != 0) | (steps == 0)], axis=1)
            worst[index] = np.max(departure / contrast)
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
