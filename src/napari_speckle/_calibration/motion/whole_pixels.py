"""Registration to the nearest pixel by cross-correlation, for what is too far for Lucas-Kanade."""

from collections.abc import Iterable

import numpy as np
from scipy import fft, ndimage

from ..._base.steps import Steps, finish
from ..._optics.measured.spectra import hann

# The best of 65 000 chance matches stands 4.3 standard deviations out.
CLEAR_MATCH = 6.0
# A match this far away counts half, so that of a repeating structure the nearest copy wins.
FAR_PX = 32
# Undoing a long drift must leave the runs this well correlated, or better by this much.
GOOD_AGREEMENT, CLEAR_IMPROVEMENT = 0.25, 0.1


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
