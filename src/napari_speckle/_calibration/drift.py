"""The sample's lateral drift, from means of consecutive frames, in which speckle averages out."""

import numpy as np
from scipy import fft, ndimage

from .._optics.spectra import hann
from .shift import shifted

SMALLEST_DRIFT_PX = 0.03  # root mean square at Nyquist sampling; anything less is left alone
SIGNIFICANT_CHI_SQUARED = 30.0
ERROR_BLOCKS = 6  # along each side
# Undoing a long drift must leave the groups this well correlated, or better by this much.
GOOD_AGREEMENT, CLEAR_IMPROVEMENT = 0.25, 0.1


def find_drift(
    group_means: np.ndarray, group_of_frame: np.ndarray, cutoff_per_px: float, correlation: float
) -> np.ndarray:
    """Each frame's (y, x) position about the mean, in pixels; exactly 0 for a steady stack."""
    steady = np.zeros((len(group_of_frame), 2))
    if len(group_means) < 3:
        return steady
    blur_px = max(0.5 / cutoff_per_px, 1)
    images = group_means / (np.abs(group_means).max() or 1)
    images = ndimage.gaussian_filter(images, 0.7 * blur_px, axes=(1, 2))
    images -= ndimage.uniform_filter(images, 2 * round(3 * blur_px) + 1, axes=(1, 2))
    frames = np.arange(len(group_of_frame))
    sizes = np.bincount(group_of_frame)
    times = np.bincount(group_of_frame, frames) / sizes
    # Slow speckle makes neighbouring groups err alike.
    inflation = 1 + 2 * correlation / (1 - correlation) / sizes.mean()

    positions = _whole_pixel_positions(images)
    for _ in range(8):
        refined = _refine(images, positions, round(2 * blur_px))
        if refined is None:
            return steady
        steps, error = refined
        positions = positions + steps
        path = _smooth_path(times, positions, error * np.sqrt(inflation), frames)
        if np.abs(steps).max() < 0.02 or (not path.any() and np.abs(steps).max() < 0.3):
            break
    path -= path.mean(axis=0)
    # Groups that light different parts of a sparse sample can match by chance, far apart.
    if np.ptp(path, axis=0).max() > 2 * blur_px:
        aligned = np.stack([shifted(*pair, 4) for pair in zip(images, positions, strict=True)])
        if _agreement(aligned) < min(GOOD_AGREEMENT, _agreement(images) + CLEAR_IMPROVEMENT):
            return steady
    return path if np.sqrt((path**2).sum(axis=1).mean()) > SMALLEST_DRIFT_PX * blur_px else steady


def _agreement(images: np.ndarray) -> float:
    """The mean correlation between two of the images."""
    shared = np.mean(images.mean(axis=0) ** 2) / np.mean(images**2)
    return float((len(images) * shared - 1) / (len(images) - 1))


def _whole_pixel_positions(images: np.ndarray) -> np.ndarray:
    """Correlate each group with the aligned sum of the earlier ones."""
    shape = np.array(images.shape[1:])
    # Compressing the contrast keeps one bright spot's speckle from deciding.
    flattened = np.sign(images) * np.sqrt(np.abs(images)) * np.sqrt(hann(images.shape[1:]))
    positions = np.zeros((len(images), 2), int)
    reference = flattened[0].copy()
    for index, image in enumerate(flattened[1:], start=1):
        match = fft.irfft2(fft.rfft2(image) * fft.rfft2(reference).conj(), image.shape)
        peak = np.array(np.unravel_index(match.argmax(), match.shape))
        previous = positions[index - 1]
        is_clear = match.max() > max(6 * match.std(), 1.2 * match[tuple(previous)])
        positions[index] = (peak + shape // 2) % shape - shape // 2 if is_clear else previous
        reference += np.roll(image, -positions[index], axis=(0, 1))
    return positions - np.rint(positions.mean(axis=0))


def _refine(
    images: np.ndarray, positions: np.ndarray, border: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """One Gauss-Newton step and its standard error, or None if nothing holds still."""
    count = len(images)
    edge = border + int(np.ceil(np.abs(positions).max()))
    if min(images.shape[1:]) < 2 * edge + ERROR_BLOCKS:
        return None
    if positions.any():
        images = np.stack([shifted(*pair, 4) for pair in zip(images, positions, strict=True)])
    images = images[:, edge:-edge, edge:-edge]
    mean = images.mean(axis=0)
    residuals = images - mean
    scatter = ndimage.uniform_filter((residuals**2).mean(axis=0), 9)
    weights = 1 / (scatter + 0.1 * scatter.mean() + 1e-12)
    slopes = np.stack(np.gradient(images, axis=(1, 2)), axis=1)
    # Each group is compared with the others alone, or its own speckle would hold it in place.
    others = (slopes.sum(axis=0) - slopes) * (weights / (count - 1))
    flat_others, flat_slopes = (array.reshape(count, 2, -1) for array in (others, slopes))
    curvature = (flat_others @ flat_slopes.transpose(0, 2, 1)).mean(axis=0, dtype=float)
    energy = np.sum(slopes**2 * weights, dtype=float) / count
    if np.trace(curvature) <= 0.05 * energy:
        return None
    # Central differences read slopes about a fifth too low. Along stripes nothing can be said.
    inverse = -0.8 * np.linalg.pinv(curvature, rcond=0.03)
    pulls = others * residuals[:, None]
    for axis in (2, 3):
        starts = np.arange(ERROR_BLOCKS) * pulls.shape[axis] // ERROR_BLOCKS
        pulls = np.add.reduceat(pulls, starts, axis=axis)
    votes = inverse @ pulls.reshape(count, 2, -1)
    steps = votes.sum(axis=2)
    # Speckle pulls each block its own way; movement pulls all of them alike.
    squares = (votes**2).sum(axis=(0, 1))
    blocks = max(squares.sum() ** 2 / max(squares @ squares, 1e-300), 1.5)
    disagreement = (votes**2).sum(axis=2) - steps**2 / max(blocks, 4)
    return steps, np.sqrt(disagreement.mean(axis=0).clip(1e-6) * blocks / (blocks - 1))


def _smooth_path(
    times: np.ndarray, positions: np.ndarray, error: np.ndarray, frames: np.ndarray
) -> np.ndarray:
    """The simplest path that explains the positions: none, a polynomial, or a broken line."""
    legendre = np.polynomial.Legendre
    centred = positions - positions.mean(axis=0)
    best_cost, best = np.sum((centred / error) ** 2), np.zeros((len(frames), 2))
    for degree in range(1, min(5, len(times) - 1)):
        curves = [legendre.fit(times, along, degree) for along in centred.T]
        fitted = np.stack([curve(times) for curve in curves], axis=1)
        cost = np.sum(((centred - fitted) / error) ** 2) + SIGNIFICANT_CHI_SQUARED + 8 * degree
        if cost < best_cost:
            best_cost, best = cost, np.stack([curve(frames) for curve in curves], axis=1)
    if SIGNIFICANT_CHI_SQUARED + 8 * len(times) < best_cost:
        return np.stack([np.interp(frames, times, along) for along in centred.T], axis=1)
    return best
