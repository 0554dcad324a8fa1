"""The whole field's position in each frame.

Speckle pulls each part of the field its own way, and movement pulls all of them alike. So a
movement counts only as far as the parts agree on it, whatever the light does.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from math import ceil

import numpy as np
from scipy import fft, ndimage, special

from ..._base.steps import Steps, part_of
from ..._optics.measured.spectra import hann
from ..._screening.frames import Frames, chunk_slices, project
from ..._screening.validity import frame_times, imaged_pixels
from ..camera.noise_map import NOTABLE_SHARE, seldom_hidden
from ..correction import Correction
from ..running_moments import Totals
from .lucas_kanade import LucasKanade
from .movement import Area, Movement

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
# A match this far away counts half, so that of a repeating structure the nearest copy wins.
FAR_PX = 32
# Joining two equal copies of the sample doubles the mean's energy; false matches add little.
CLEARLY_SHARPER = 1.3
# To count as movement by itself it must do more, since lining up a moving pattern adds a little.
FAR_SHARPER = 1.5
# A grid of spots or a set of fringes matches itself this well, at least so far away.
REPEAT_MATCH, REPEAT_NYQUIST_PX = 0.5, 4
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
    mean, times, imaged = project(totals.mean)[window], frame_times(frames), imaged_pixels(frames)
    runs = totals.run_means[:, *window]
    path = _coarse_path(runs, imaged[window], totals.run_of_frame, times, nyquist_px)
    if may_be_scan:
        path[:] = 0  # its runs show the pattern moving, but the mean holds only the sample
    view = _View(frames, correction, window, imaged[window], cutoff_per_px)
    if not path.any():
        lucas_kanade = view.lucas_kanade(mean)
        measured = yield from part_of(view.measure(lucas_kanade, searches=False), 0, 0.2)
        if _agreed(times, path, *measured[:2])[2] > FALSE_ALARM and (
            may_be_scan or not view.is_scattered(lucas_kanade)
        ):
            return still
    # A sample that dwells in two places is twice in the mean, and each frame would keep to its own.
    movement = replace(still, drift_px=path)
    leaps = yield from part_of(view.after(movement).leaps_in_turn(), 0.2, 0.4)
    movement = replace(movement, jitter_px=leaps - leaps.mean(axis=0))
    smallest, searches = SMALLEST_NYQUIST_PX * nyquist_px, True
    for turn in range(MOST_ROUNDS):
        start, middle, stop = 1 - 0.6 * 0.5 ** (turn + np.arange(3) / 2)
        aligned = view.after(movement)
        mean = yield from part_of(aligned.mean(), start, middle)
        measuring = aligned.measure(aligned.lucas_kanade(mean), searches)
        pulls, stiffness, leaps = yield from part_of(measuring, middle, stop)
        drift, jitter, _ = _agreed(times, movement.path_px + leaps, pulls, stiffness)
        before, movement = movement, replace(still, drift_px=drift, jitter_px=jitter)
        change_px = movement.path_px - before.path_px
        if _rms(change_px) < smallest:
            break
        searches = bool(np.abs(change_px).max() > nyquist_px)  # else all are in the gauge's reach
    return movement if _rms(movement.path_px) > smallest else still


@dataclass(frozen=True, eq=False)
class _View:
    """The corrected frames of an area, with volumes projected."""

    frames: Frames
    correction: Correction
    area: Area
    seen: np.ndarray  # the pixels of the area that show the sample
    cutoff_per_px: float

    def after(self, movement: Movement) -> "_View":
        """With `movement` undone, and without what often leaves the field if much else stays."""
        low, high = np.quantile(movement.path_px, [NOTABLE_SHARE, 1 - NOTABLE_SHARE], axis=0)
        area = []
        for span, least, most, side in zip(
            self.area, low, high, self.frames.shape[-2:], strict=True
        ):
            start, stop = max(span.start, -round(least)), min(span.stop, side - round(most))
            area.append(slice(start, stop) if stop - start >= PARTS_PER_SIDE else span)
        inner = [
            slice(span.start - outer.start, span.stop - outer.start)
            for span, outer in zip(area, self.area, strict=True)
        ]
        seen = seldom_hidden(self.seen, movement)[*inner]
        if not seen.any():
            area, seen = list(self.area), self.seen
        correction = replace(self.correction, movement=movement)
        return replace(self, correction=correction, area=tuple(area), seen=seen)

    def mean(self) -> Steps[np.ndarray]:
        total, count = np.zeros(()), self.frames.shape[0]
        for number, image in enumerate(self._images()):
            total = total + image
            yield number / count
        return (total / count).astype(np.float32)

    def leaps_in_turn(self) -> Steps[np.ndarray]:
        """Each frame's whole displacement from the aligned sum of those before it, if needed."""
        lucas_kanade, leaps = self.lucas_kanade(), np.zeros((self.frames.shape[0], 2), int)
        for number, outline in enumerate(map(lucas_kanade.outline, self._images())):
            if number == 0:
                reference, unaligned = outline, outline.copy()
            else:
                leaps[number] = _clear_peak(outline, reference, np.zeros(2, int))
                reference += np.roll(outline, -leaps[number], axis=(0, 1))
                unaligned += outline
            yield number / len(leaps)
        return leaps * (np.sum(reference**2) > CLEARLY_SHARPER * np.sum(unaligned**2))

    def is_scattered(self, lucas_kanade: LucasKanade) -> bool:
        """Whether a few frames show one sample at places too far apart for the gauge."""
        unaligned, *others = map(lucas_kanade.outline, self._examples())
        joined = unaligned.copy()
        for outline in others:
            joined += np.roll(outline, -_clear_peak(outline, joined, np.zeros(2, int)), (0, 1))
            unaligned += outline
        if np.sum(joined**2) <= FAR_SHARPER * np.sum(unaligned**2):
            return False
        match = fft.irfft2(np.abs(fft.rfft2(joined)) ** 2, joined.shape)
        y, x = (fft.fftfreq(side, 1 / side) for side in match.shape)
        is_far = np.hypot(y[:, None], x) > REPEAT_NYQUIST_PX * max(0.5 / self.cutoff_per_px, 1)
        return bool(match[is_far].max(initial=0) < REPEAT_MATCH * match[0, 0])

    def measure(
        self, lucas_kanade: LucasKanade, searches: bool
    ) -> Steps[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Pulls (frame, 2, part), stiffness (2, 2, part), and each frame's leap in whole pixels."""
        leaps, pulls = np.zeros((self.frames.shape[0], 2), int), []

        def found() -> Iterator[np.ndarray]:
            reference = lucas_kanade.outline(lucas_kanade.mean)
            for leap, image in zip(leaps, self._images(), strict=True):
                leap[:] = _clear_peak(lucas_kanade.outline(image), reference, np.zeros(2, int))
                yield _rolled_back(image, leap, lucas_kanade.mean)

        for each in lucas_kanade.pulls_of_each(found() if searches else self._images(), len(leaps)):
            pulls.append(each)
            yield len(pulls) / len(leaps)
        return np.array(pulls), lucas_kanade.stiffness.reshape(2, 2, -1), leaps

    def _examples(self) -> np.ndarray:
        numbers = np.unique(np.linspace(0, self.frames.shape[0] - 1, EXAMPLES).astype(int))
        return np.concatenate([self._read(slice(n, n + 1)) for n in numbers.tolist()])

    def lucas_kanade(self, mean: np.ndarray | None = None) -> LucasKanade:
        examples = self._examples()
        mean = examples.mean(axis=0) if mean is None else mean
        part_px = ceil(np.sqrt(self.seen.sum()) / PARTS_PER_SIDE)
        return LucasKanade(mean, examples, self.seen, self.cutoff_per_px, part_px)

    def _images(self) -> Iterator[np.ndarray]:
        # Cut as for whole frames, which is what a file may have to decode.
        for part in chunk_slices(self.frames.shape):
            yield from self._read(part)

    def _read(self, part: slice) -> np.ndarray:
        region = (slice(None),) * (len(self.frames.shape) - 3) + self.area
        return project(self.correction.read(self.frames, part, region), 3)


def _agreed(
    times: np.ndarray, path: np.ndarray, pulls: np.ndarray, stiffness: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The drift and jitter that the parts agree on, and the chance that speckle alone does so.

    Each octave of frequency in time is tested by itself, and kept by its share of signal.
    """
    count = len(path)
    kept, chance = np.zeros((2, count, 2)), 1.0
    degree = min(DRIFT_DEGREE, count - 2)
    slow = np.linalg.qr(np.polynomial.legendre.legvander(times, degree))[0]
    octaves = [2**n for n in range(2, count.bit_length() - 1)]
    bands = list(pairwise([*range(1, degree + 1), *(degree + 1 + n for n in [0, *octaves]), None]))
    steps = pulls.sum(axis=2) @ np.linalg.pinv(stiffness.sum(axis=2), 1e-9)
    unexplained = pulls - np.einsum("ijp,mj->mip", stiffness, steps)
    # Along the principal axes, since stripes show movement across them and none along them.
    totals, axes = np.linalg.eigh(stiffness.sum(axis=2))
    for total, axis in zip(totals, axes.T, strict=True):
        if total <= 1e-9 * totals[-1] or total <= 0:
            continue
        shares = np.einsum("i,ijp,j->p", axis, stiffness, axis) / total
        dissent = axis @ unexplained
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


def _coarse_path(
    runs: np.ndarray,
    seen: np.ndarray,
    run_of_frame: np.ndarray,
    times: np.ndarray,
    nyquist_px: float,
) -> np.ndarray:
    """A drift too long for the gauge, in whole pixels; else 0."""
    images = ndimage.gaussian_filter(
        runs / (np.abs(runs).max() or 1), 0.7 * nyquist_px, axes=(1, 2)
    )
    images -= ndimage.uniform_filter(images, 2 * round(3 * nyquist_px) + 1, axes=(1, 2))
    images *= seen
    for axis in (-2, -1):  # the camera's rows and columns
        images -= seen * images.sum(axis, keepdims=True) / seen.sum(axis, keepdims=True).clip(1)
    # Compressing the contrast keeps one bright spot's speckle from deciding.
    flattened = np.sign(images) * np.sqrt(np.abs(images) * hann(images.shape[1:]))
    positions, reference = np.zeros((len(runs), 2), int), flattened[0].copy()
    for index, image in enumerate(flattened[1:], start=1):
        positions[index] = _clear_peak(image, reference, positions[index - 1])
        reference += np.roll(image, -positions[index], axis=(0, 1))
    if len(runs) < 3 or np.ptp(positions, axis=0).max() <= 2 * nyquist_px:
        return np.zeros((len(times), 2))
    # Runs that light different parts of a sparse sample can match by chance, far apart.
    # Such matches hop about, where a stage goes out and at most comes back.
    travel, extent = np.hypot(*np.diff(positions.T)).sum(), np.hypot(*np.ptp(positions, axis=0))
    aligned = np.stack([np.roll(a, -b, (0, 1)) for a, b in zip(images, positions, strict=True)])
    needed = min(GOOD_AGREEMENT, _agreement(images) + CLEAR_IMPROVEMENT)
    # Following one bright vesicle makes the runs agree too, but not over most of the field.
    is_widely_better = _agreement(np.sign(aligned)) > _agreement(np.sign(images))
    if travel > 2 * extent or _agreement(aligned) < needed or not is_widely_better:
        return np.zeros((len(times), 2))
    run_times = np.bincount(run_of_frame, times) / np.bincount(run_of_frame)
    path = np.stack([np.interp(times, run_times, along) for along in positions.T], axis=1)
    return path - path.mean(axis=0)


def _clear_peak(image: np.ndarray, reference: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """The best displacement, if it beats chance, and beats `otherwise` by a fifth."""
    match = fft.irfft2(fft.rfft2(image) * fft.rfft2(reference).conj(), image.shape)
    match = np.roll(match, -otherwise, axis=(0, 1))
    y, x = (np.rint(fft.fftfreq(side, 1 / side)).astype(np.float32) for side in match.shape)
    score = match / (1 + np.sqrt(y[:, None] ** 2 + x**2) / FAR_PX)
    row, column = np.unravel_index(score.argmax(), score.shape)
    is_clear = match[row, column] > CLEAR_MATCH * match.std() and score.max() > 1.2 * score[0, 0]
    return otherwise + is_clear * np.array([y[row], x[column]], int)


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


def _rms(path_px: np.ndarray) -> float:
    return float(np.sqrt(2 * np.mean(path_px**2)))
