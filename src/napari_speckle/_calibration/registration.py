"""The whole field's position in each frame.

Speckle pulls each part of the field its own way, and movement pulls all of them alike. So a
movement counts only as far as the parts agree on it, whatever the light does.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from math import ceil

import numpy as np
from scipy import fft, ndimage, special

from .._optics.spectra import hann
from .._steps import Steps, part_of
from .correction import Correction
from .frames import Frames, chunk_slices, project
from .gauge import Gauge
from .movement import Area, Movement
from .tally import Totals

# A root mean square. It blurs the finest detail, at twice the cutoff, by under 1 %.
SMALLEST_NYQUIST_PX = 0.03
FALSE_ALARM = 1e-6  # of each test; a stack takes about 20
LIKELY = 0.01  # the same, once the sample is known to move
PARTS_PER_SIDE = 6  # enough to judge their agreement, and still many grains wide
EXAMPLES = 16  # frames, from which the speckle's spectrum and local variance are taken
DRIFT_DEGREE = 3  # a stage that settles is a cubic, near enough
MOST_ROUNDS = 8  # twice what a jitter of several pixels takes
# The best of 65 000 chance matches stands 4.3 standard deviations out.
CLEAR_MATCH = 6.0
# Undoing a long drift must leave the runs this well correlated, or better by this much.
GOOD_AGREEMENT, CLEAR_IMPROVEMENT = 0.25, 0.1


def find_path(
    frames: Frames,
    correction: Correction,
    totals: Totals,
    window: Area,
    cutoff_per_px: float,
    *,
    may_be_scan: bool,
) -> Steps[Movement]:
    """Drift and jitter, from the `window`. Both are exactly 0 unless movement is certain."""
    count, still = frames.shape[0], correction.movement
    nyquist_px = max(0.5 / cutoff_per_px, 1)
    if count < 3:
        return still
    mean = project(totals.mean)[window]
    path = _coarse_path(totals.run_means[:, *window], totals.run_of_frame, nyquist_px)
    if may_be_scan:
        path[:] = 0  # its runs show the pattern moving, but the mean holds only the sample
    movement, is_certain = replace(still, drift_px=path), bool(path.any())
    for turn in range(MOST_ROUNDS):
        seen = _seen_throughout(window, movement.path_px, frames.shape[-2:])
        if min(span.stop - span.start for span in seen) < PARTS_PER_SIDE:
            return still
        view = _View(frames, replace(correction, movement=movement), seen)
        progress = 1 - 0.5**turn, 1 - 0.5 ** (turn + 0.5), 1 - 0.5 ** (turn + 1)
        if is_certain:
            mean = yield from part_of(view.mean(), *progress[:2])
        pulls, stiffness, leaps = yield from part_of(
            view.measure(mean, cutoff_per_px, searches=is_certain), *progress[1:]
        )
        drift, jitter, chance = _agreed(movement.path_px + leaps, pulls, stiffness)
        if not is_certain and chance > FALSE_ALARM:
            return still
        before, movement = movement, replace(still, drift_px=drift, jitter_px=jitter)
        if (
            is_certain
            and _rms(movement.path_px - before.path_px) < SMALLEST_NYQUIST_PX * nyquist_px
        ):
            break
        is_certain = True
    return movement if _rms(movement.path_px) > SMALLEST_NYQUIST_PX * nyquist_px else still


class _View:
    """The corrected frames of an area, with volumes projected."""

    def __init__(self, frames: Frames, correction: Correction, area: Area) -> None:
        self._frames, self._correction = frames, correction
        self._region = (slice(None),) * (len(frames.shape) - 3) + area
        self._shape = (*frames.shape[:-2], *(span.stop - span.start for span in area))

    def mean(self) -> Steps[np.ndarray]:
        total, count = np.zeros(self._shape[-2:]), self._shape[0]
        for number, image in enumerate(self._images()):
            total += image
            yield number / count
        return (total / count).astype(np.float32)

    def measure(
        self, mean: np.ndarray, cutoff_per_px: float, searches: bool
    ) -> Steps[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Pulls (frame, 2, part), stiffness (2, 2, part), and each frame's leap in whole pixels."""
        count = self._shape[0]
        numbers = np.unique(np.linspace(0, count - 1, EXAMPLES).astype(int)).tolist()
        examples = np.concatenate([self._read(slice(n, n + 1)) for n in numbers])
        gauge = Gauge(mean, examples, cutoff_per_px, ceil(np.sqrt(mean.size) / PARTS_PER_SIDE))
        pulls, leaps = [], np.zeros((count, 2), int)
        for number, image in enumerate(self._images()):
            if searches:
                leaps[number] = _clear_peak(gauge.match(image), np.zeros(2, int))
            pulls.append(gauge.pulls(_rolled_back(image, leaps[number], mean)).reshape(2, -1))
            yield number / count
        return np.array(pulls), gauge.stiffness.reshape(2, 2, -1), leaps

    def _images(self) -> Iterator[np.ndarray]:
        # Cut as for whole frames, which is what a file may have to decode.
        for part in chunk_slices(self._frames.shape):
            yield from self._read(part)

    def _read(self, part: slice) -> np.ndarray:
        return project(self._correction.read(self._frames, part, self._region), 3)


def _agreed(
    path: np.ndarray, pulls: np.ndarray, stiffness: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The drift and jitter that the parts agree on, and the chance that speckle alone does so.

    Each octave of frequency in time is tested by itself, and kept by its share of signal.
    """
    count = len(path)
    kept, chance = np.zeros((2, count, 2)), 1.0
    degree = min(DRIFT_DEGREE, count - 2)
    slow = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree))[0]
    octaves = [2**n for n in range(2, count.bit_length() - 1)]
    bands = list(pairwise([*range(1, degree + 1), *(degree + 1 + n for n in [0, *octaves]), None]))
    # Along the principal axes, since stripes show movement across them and none along them.
    totals, axes = np.linalg.eigh(stiffness.sum(axis=2))
    for total, axis in zip(totals, axes.T, strict=True):
        if total <= 1e-9 * totals[-1] or total <= 0:
            continue
        shares = np.einsum("i,ijp,j->p", axis, stiffness, axis) / total
        steps = pulls.sum(axis=2) @ np.linalg.pinv(stiffness.sum(axis=2), 1e-9)
        dissent = np.einsum("i,mip->mp", axis, pulls - np.einsum("ijp,mj->mip", stiffness, steps))
        dissent /= total * np.sqrt((1 - shares).clip(1e-9))
        series = np.column_stack([(path + steps) @ axis, dissent])
        trend = slow.T @ series
        terms = np.vstack([trend, fft.dct(series - slow @ trend, axis=0, norm="ortho")])
        gains, faster = np.zeros(len(terms)), 0.0
        for start, stop in reversed(bands):
            energy, noise, by_chance = _test(terms[start:stop], shares)
            chance = min(chance, by_chance)
            # Whatever moves fast moves at least as much slowly.
            signal = max(faster, energy - noise if by_chance < LIKELY else 0)
            faster = signal if start > degree else faster
            gains[start:stop] = signal / (signal + noise) if signal else 0
        trend, rest = np.split(gains * terms[:, 0], [degree + 1])
        # Jitter has a trend too, by chance: drift lies three standard errors beyond it.
        drift = slow @ (trend * (trend**2 > 3**2 * faster))
        rest = fft.idct(rest, norm="ortho") + slow @ trend - drift
        kept += np.multiply.outer([drift, rest - rest.mean()], axis)
    return kept[0], kept[1], chance


def _test(terms: np.ndarray, shares: np.ndarray) -> tuple[float, float, float]:
    """An F test of the first column, which the parts share, against their dissent in the rest."""
    energy, dissent = float(np.mean(terms[:, 0] ** 2)), terms[:, 1:]
    gram = dissent.T @ dissent / len(terms)
    if (noise := float(np.trace(gram))) <= 0:
        return energy, 0.0, 1.0
    # Fringes, scans and slow diffusers have fewer independent patterns than terms.
    patterns = noise**2 / np.sum(gram**2)
    parts = max(1 / (shares @ shares) - 1, 1e-3)
    return energy, noise, float(special.fdtrc(patterns, patterns * parts, energy / noise))


def _coarse_path(runs: np.ndarray, run_of_frame: np.ndarray, nyquist_px: float) -> np.ndarray:
    """A drift too long for the gauge, in whole pixels; else 0."""
    frames = np.arange(len(run_of_frame))
    images = ndimage.gaussian_filter(
        runs / (np.abs(runs).max() or 1), 0.7 * nyquist_px, axes=(1, 2)
    )
    images -= ndimage.uniform_filter(images, 2 * round(3 * nyquist_px) + 1, axes=(1, 2))
    for axis in (1, 2):
        images -= images.mean(axis=axis, keepdims=True)  # the camera's rows and columns
    # Compressing the contrast keeps one bright spot's speckle from deciding.
    flattened = np.sign(images) * np.sqrt(np.abs(images) * hann(images.shape[1:]))
    positions, reference = np.zeros((len(runs), 2), int), flattened[0].copy()
    for index, image in enumerate(flattened[1:], start=1):
        match = fft.irfft2(fft.rfft2(image) * fft.rfft2(reference).conj(), image.shape)
        positions[index] = _clear_peak(match, positions[index - 1])
        reference += np.roll(image, -positions[index], axis=(0, 1))
    if len(runs) < 3 or np.ptp(positions, axis=0).max() <= 2 * nyquist_px:
        return np.zeros((len(frames), 2))
    # Runs that light different parts of a sparse sample can match by chance, far apart.
    # Such matches hop about, where a stage goes out and at most comes back.
    travel, extent = np.hypot(*np.diff(positions.T)).sum(), np.hypot(*np.ptp(positions, axis=0))
    aligned = np.stack([np.roll(a, -b, (0, 1)) for a, b in zip(images, positions, strict=True)])
    needed = min(GOOD_AGREEMENT, _agreement(images) + CLEAR_IMPROVEMENT)
    if travel > 2 * extent or _agreement(aligned) < needed:
        return np.zeros((len(frames), 2))
    times = np.bincount(run_of_frame, frames) / np.bincount(run_of_frame)
    path = np.stack([np.interp(frames, times, along) for along in positions.T], axis=1)
    return path - path.mean(axis=0)


def _clear_peak(match: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """The best displacement, if it beats chance, and beats `otherwise` by a fifth."""
    shape = np.array(match.shape)
    peak = np.array(np.unravel_index(match.argmax(), match.shape))
    is_clear = match.max() > max(CLEAR_MATCH * match.std(), 1.2 * match[tuple(otherwise)])
    return (peak + shape // 2) % shape - shape // 2 if is_clear else otherwise


def _rolled_back(image: np.ndarray, leap: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The image less a whole displacement, with the mean where it has nothing."""
    if not leap.any():
        return image
    moved = ndimage.shift(image, -leap, order=0, cval=np.nan)
    return np.where(np.isnan(moved), mean, moved)


def _agreement(images: np.ndarray) -> float:
    """The mean correlation between two of the images."""
    shared = np.mean(images.mean(axis=0) ** 2) / np.mean(images**2)
    return float((len(images) * shared - 1) / (len(images) - 1))


def _seen_throughout(window: Area, path_px: np.ndarray, shape: tuple[int, ...]) -> Area:
    """The part of the window that hardly ever leaves the field."""
    low, high = np.rint(np.quantile(path_px, [0.02, 0.98], axis=0)).astype(int).tolist()
    return tuple(
        slice(max(span.start, -before), min(span.stop, side - after))
        for span, before, after, side in zip(window, low, high, shape, strict=True)
    )


def _rms(path_px: np.ndarray) -> float:
    return float(np.sqrt(2 * np.mean(path_px**2)))
