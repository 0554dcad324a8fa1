"""Rigid registration: the whole field's position in each frame.

Speckle displaces each part of the field its own way, and movement displaces all of them alike. So a
movement counts only as far as the parts agree on it, whatever the light does.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from math import ceil

import numpy as np
from scipy import fft, ndimage, special

from ..._base import Steps, finish, part_of
from ..._base.regions import Region, relative
from ..._optics.measured.spectra import hann
from ..._screening.frames import Frames, chunk_slices, evenly_spaced, project
from ..._screening.validity import validity_of
from ..camera.noise_map import NOTABLE_SHARE, seldom_hidden
from ..correction import Correction, PixelMoments
from .lucas_kanade import LucasKanade
from .movement import Movement, rms_px

# The best of 65 000 chance matches stands 4.3 standard deviations out.
CLEAR_MATCH = 6.0
# A match this far away counts half, so that of a repeating structure the nearest copy wins.
FAR_PX = 32
# Undoing a long drift must leave the runs this well correlated, or better by this much.
GOOD_AGREEMENT, CLEAR_IMPROVEMENT = 0.25, 0.1

# A root mean square. It blurs the finest detail, at twice the cutoff, by under 1 %.
SMALLEST_NYQUIST_PX = 0.03
FALSE_ALARM = 1e-6  # of each test; a stack takes about 20
LIKELY = 0.01  # the same, once the sample is known to move
PARTS_PER_SIDE = 6  # enough to judge their agreement, and still many grains wide
EXAMPLES = 16  # frames, from which the speckle's spectrum and local variance are taken
DRIFT_DEGREE = 3  # a stage that settles is a cubic, near enough
MOST_ROUNDS = 8  # twice what a jitter of several pixels takes
# Joining two equal copies of the sample doubles the mean's energy; false matches add little.
CLEARLY_SHARPER = 1.3
# To count as movement by itself it must do more, since lining up a moving pattern adds a little.
FAR_SHARPER = 1.5
# A grid of spots or a set of fringes matches itself this well, at least so far away.
REPEAT_MATCH, REPEAT_NYQUIST_PX = 0.5, 4


def correlation_peak(
    image: np.ndarray, reference: np.ndarray, expected_px: np.ndarray
) -> np.ndarray:
    """The image's (y, x) displacement from the reference, in whole pixels.

    It is the one that was expected, unless another beats both chance and, by a fifth, that one.
    """
    match = fft.irfft2(fft.rfft2(image) * fft.rfft2(reference).conj(), image.shape)
    match = np.roll(match, -expected_px, axis=(0, 1))
    y, x = (np.rint(fft.fftfreq(side, 1 / side)).astype(np.float32) for side in match.shape)
    score = match / (1 + np.sqrt(y[:, None] ** 2 + x**2) / FAR_PX)
    row, column = np.unravel_index(score.argmax(), score.shape)
    is_clear = match[row, column] > CLEAR_MATCH * match.std() and score.max() > 1.2 * score[0, 0]
    return expected_px + is_clear * np.array([y[row], x[column]], int)


def align_to_sum(
    images: Iterable[np.ndarray], count: int, *, is_drift: bool = False
) -> Steps[tuple[np.ndarray, np.ndarray, float]]:
    """Align each of `count` images to the sum of those before it.

    Returns the displacements (image, y or x), the aligned sum, and its energy over that of the
    plain sum. Under a drift each image is expected where the last was, and otherwise at 0.
    """
    images, shifts_px = iter(images), np.zeros((count, 2), int)
    aligned = next(images).copy()
    plain = aligned.copy()
    for index, image in enumerate(images, start=1):
        shifts_px[index] = correlation_peak(image, aligned, is_drift * shifts_px[index - 1])
        aligned += np.roll(image, -shifts_px[index], axis=(0, 1))
        plain += image
        yield index / count
    return shifts_px, aligned, float(np.sum(aligned**2) / (np.sum(plain**2) or 1))


def long_drift(runs: np.ndarray, seen: np.ndarray, nyquist_px: float) -> np.ndarray | None:
    """The (y, x) position of each mean of `runs` (run, y, x), if they clearly drift far."""
    sigma_px = 0.7 * nyquist_px
    images = ndimage.gaussian_filter(runs / (np.abs(runs).max() or 1), sigma_px, axes=(1, 2))
    images -= ndimage.uniform_filter(images, 2 * round(3 * nyquist_px) + 1, axes=(1, 2))
    images *= seen
    for axis in (-2, -1):  # the camera's rows and columns
        images -= seen * images.sum(axis, keepdims=True) / seen.sum(axis, keepdims=True).clip(1)
    # Compressing the contrast keeps one bright spot's speckle from deciding.
    flattened = np.sign(images) * np.sqrt(np.abs(images) * hann(images.shape[1:]))
    positions, *_ = finish(align_to_sum(flattened, len(runs), is_drift=True))
    if len(runs) < 3 or np.ptp(positions, axis=0).max() <= 2 * nyquist_px:
        return None
    # Runs that light different parts of a sparse sample can match by chance, far apart.
    # Such matches hop about, where a stage goes out and at most comes back.
    travel, extent = np.hypot(*np.diff(positions.T)).sum(), np.hypot(*np.ptp(positions, axis=0))
    aligned = np.stack([np.roll(a, -b, (0, 1)) for a, b in zip(images, positions, strict=True)])
    needed = min(GOOD_AGREEMENT, _agreement(images) + CLEAR_IMPROVEMENT)
    # Following one bright vesicle makes the runs agree too, but not over most of the field.
    is_widely_better = _agreement(np.sign(aligned)) > _agreement(np.sign(images))
    is_chance = travel > 2 * extent or _agreement(aligned) < needed or not is_widely_better
    return None if is_chance else positions


def _agreement(images: np.ndarray) -> float:
    """The mean correlation between two of the images."""
    shared = np.mean(images.mean(axis=0) ** 2) / np.mean(images**2)
    return float((len(images) * shared - 1) / (len(images) - 1))


def find_path(
    frames: Frames,
    correction: Correction,
    moments: PixelMoments,
    window: Region,
    *,
    may_be_scan: bool,
) -> Steps[Movement]:
    """Drift and jitter by iterated Lucas-Kanade registration of a (y, x) `window` to its mean.

    Both are exactly 0 unless movement is certain. `correction` must not yet move the frames.
    """
    still, validity = correction.movement, validity_of(frames)
    if frames.shape[0] < 3:
        return still
    times, nyquist_px = validity.times, still.shifter.nyquist_px
    view, path = _Window(frames, correction, window, validity.imaged[window]), still.path_px
    # A scan's runs show the pattern moving, but their mean holds only the sample.
    runs = moments.run_means[:, *window]
    if not may_be_scan and (positions := long_drift(runs, view.seen, nyquist_px)) is not None:
        path = np.stack([np.interp(times, moments.run_times(times), at) for at in positions.T], 1)
        path -= path.mean(axis=0)
    if not path.any():
        lucas_kanade = view.lucas_kanade(project(moments.mean)[window])
        rhs, tensor, _ = yield from part_of(view.measure(lucas_kanade, searches=False), 0, 0.2)
        *_, chance = _significant_motion(times, path, rhs, tensor)
        if chance > FALSE_ALARM and (may_be_scan or not view.is_scattered(lucas_kanade)):
            return still
    # A sample that dwells in two places is twice in the mean, and each frame would keep to its own.
    movement = replace(still, drift_px=path)
    shifts_px = yield from part_of(view.after(movement).whole_shifts(), 0.2, 0.4)
    movement = replace(movement, jitter_px=shifts_px - shifts_px.mean(axis=0))
    smallest, searches = SMALLEST_NYQUIST_PX * nyquist_px, True
    for iteration in range(MOST_ROUNDS):
        start, middle, stop = 1 - 0.6 * 0.5 ** (iteration + np.arange(3) / 2)
        aligned = view.after(movement)
        mean = yield from part_of(aligned.mean(), start, middle)
        measuring = aligned.measure(aligned.lucas_kanade(mean), searches)
        rhs, tensor, shifts_px = yield from part_of(measuring, middle, stop)
        drift, jitter, _ = _significant_motion(times, movement.path_px + shifts_px, rhs, tensor)
        before, movement = movement, replace(still, drift_px=drift, jitter_px=jitter)
        change_px = movement.path_px - before.path_px
        if rms_px(change_px) < smallest:
            break
        searches = bool(np.abs(change_px).max() > nyquist_px)  # else Lucas-Kanade reaches all
    return movement if rms_px(movement.path_px) > smallest else still


@dataclass(frozen=True, eq=False)
class _Window:
    """The corrected frames of an area, with volumes projected."""

    frames: Frames
    correction: Correction
    area: Region
    seen: np.ndarray  # the pixels of the area that show the sample

    def after(self, movement: Movement) -> "_Window":
        """With `movement` undone, and without what often leaves the field if much else stays."""
        low, high = np.quantile(movement.path_px, [NOTABLE_SHARE, 1 - NOTABLE_SHARE], axis=0)
        area = []
        for axis, span in enumerate(self.area):
            start = max(span.start, -round(low[axis]))
            stop = min(span.stop, self.frames.shape[axis - 2] - round(high[axis]))
            area.append(slice(start, stop) if stop - start >= PARTS_PER_SIDE else span)
        seen = seldom_hidden(self.seen, movement)[relative(tuple(area), self.area)]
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

    def whole_shifts(self) -> Steps[np.ndarray]:
        """Each frame's whole displacement from the aligned sum of those before it, if needed."""
        images = map(self.lucas_kanade().for_matching, self._images())
        shifts_px, _, sharpening = yield from align_to_sum(images, self.frames.shape[0])
        return shifts_px * (sharpening > CLEARLY_SHARPER)

    def is_scattered(self, lucas_kanade: LucasKanade) -> bool:
        """Whether a few frames show one sample at places too far apart for Lucas-Kanade."""
        images = [lucas_kanade.for_matching(image) for image in self._examples()]
        _, joined, sharpening = finish(align_to_sum(images, len(images)))
        if sharpening <= FAR_SHARPER:
            return False
        match = fft.irfft2(np.abs(fft.rfft2(joined)) ** 2, joined.shape)
        y, x = (fft.fftfreq(side, 1 / side) for side in match.shape)
        is_far = np.hypot(y[:, None], x) > REPEAT_NYQUIST_PX * lucas_kanade.nyquist_px
        return bool(match[is_far].max(initial=0) < REPEAT_MATCH * match[0, 0])

    def measure(
        self, lucas_kanade: LucasKanade, searches: bool
    ) -> Steps[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Right-hand sides (frame, 2, part), tensors (2, 2, part), and whole shifts (frame, 2).

        If it `searches`, each frame is first moved by whole pixels to where it matches best.
        """
        shifts_px, rhs = np.zeros((self.frames.shape[0], 2), int), []

        def matched() -> Iterator[np.ndarray]:
            reference = lucas_kanade.for_matching(lucas_kanade.mean)
            for shift_px, image in zip(shifts_px, self._images(), strict=True):
                shift_px += correlation_peak(lucas_kanade.for_matching(image), reference, shift_px)
                yield _rolled_back(image, shift_px, lucas_kanade.mean)

        images = matched() if searches else self._images()
        for each in lucas_kanade.right_hand_sides(images, len(shifts_px)):
            rhs.append(each)
            yield len(rhs) / len(shifts_px)
        return np.array(rhs), lucas_kanade.tensor.reshape(2, 2, -1), shifts_px

    def _examples(self) -> np.ndarray:
        numbers = evenly_spaced(self.frames.shape[0], EXAMPLES)
        return np.concatenate([self._read(slice(n, n + 1)) for n in numbers])

    def lucas_kanade(self, mean: np.ndarray | None = None) -> LucasKanade:
        examples = self._examples()
        mean = examples.mean(axis=0) if mean is None else mean
        part_px = ceil(np.sqrt(self.seen.sum()) / PARTS_PER_SIDE)
        nyquist_px = self.correction.movement.shifter.nyquist_px
        return LucasKanade(mean, examples, self.seen, nyquist_px, part_px)

    def _images(self) -> Iterator[np.ndarray]:
        # Cut as for whole frames, which is what a file may have to decode.
        for part in chunk_slices(self.frames.shape):
            yield from self._read(part)

    def _read(self, part: slice) -> np.ndarray:
        region = (slice(None),) * (len(self.frames.shape) - 3) + self.area
        return project(self.correction.read(self.frames, part, region), 3)


def _significant_motion(
    times: np.ndarray, path: np.ndarray, rhs: np.ndarray, tensor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The drift and jitter that the parts agree on, and the chance that speckle alone does so.

    `rhs` (frame, 2, part) and `tensor` (2, 2, part) were measured with `path` (frame, 2) undone.
    Each octave of frequency in time gets an F test, and then a Wiener gain, signal / (signal +
    noise).
    """
    count = len(path)
    kept, chance = np.zeros((2, count, 2)), 1.0
    degree = min(DRIFT_DEGREE, count - 2)
    slow = np.linalg.qr(np.polynomial.legendre.legvander(times, degree))[0]
    octaves = [2**n for n in range(2, count.bit_length() - 1)]
    bands = list(pairwise([*range(1, degree + 1), *(degree + 1 + n for n in [0, *octaves]), None]))
    steps = rhs.sum(axis=2) @ np.linalg.pinv(tensor.sum(axis=2), 1e-9)
    unexplained = rhs - np.einsum("ijp,mj->mip", tensor, steps)
    # Along the principal axes, since stripes show movement across them and none along them.
    eigenvalues, axes = np.linalg.eigh(tensor.sum(axis=2))
    for total, axis in zip(eigenvalues, axes.T, strict=True):
        if total <= 1e-9 * eigenvalues[-1] or total <= 0:
            continue
        shares = np.einsum("i,ijp,j->p", axis, tensor, axis) / total
        residuals = axis @ unexplained
        residuals /= total * np.sqrt((1 - shares).clip(1e-9))
        series = np.column_stack([(path + steps) @ axis, residuals])
        trend = slow.T @ series
        terms = np.vstack([trend, fft.dct(series - slow @ trend, axis=0, norm="ortho")])
        gains, faster = np.zeros(len(terms)), 0.0
        for start, stop in reversed(bands):
            energy, noise, by_chance = _f_test(terms[start:stop], shares)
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


def _f_test(terms: np.ndarray, shares: np.ndarray) -> tuple[float, float, float]:
    """An F test of the first column, which the parts share, against their residuals in the rest."""
    energy, residuals = float(np.mean(terms[:, 0] ** 2)), terms[:, 1:]
    gram = residuals.T @ residuals / len(terms)
    if (noise := float(np.trace(gram))) <= 0:
        return energy, 0.0, 1.0
    # Fringes, scans and slow diffusers have fewer independent patterns than terms.
    patterns = noise**2 / np.sum(gram**2)
    parts = max(1 / (shares @ shares) - 1, 1e-3)
    return energy, noise, float(special.fdtrc(patterns, patterns * parts, energy / noise))


def _rolled_back(image: np.ndarray, shift_px: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The image less a whole displacement, with the mean where it has nothing."""
    if not shift_px.any():
        return image
    moved = ndimage.shift(image, -shift_px, order=0, cval=np.nan)
    return np.where(np.isnan(moved), mean, moved)
