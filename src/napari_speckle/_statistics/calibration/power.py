"""Each frame's relative power: bleaching is slow, and flicker is shared by distant places."""

import numpy as np
from scipy import ndimage

SIGNIFICANT = 4.5  # standard errors
SMALLEST_CHANGE = 0.002  # root mean square; anything less is left alone
DIMMEST = 0.05


def find_power(block_means: np.ndarray, gap_blocks: int, frame_correlation: float) -> np.ndarray:
    """Return powers with a mean of 1, and all exactly 1 for a steady stack.

    Parameters
    ----------
    block_means
        Counts above the offset, with axes (frame, block row, block column).
    gap_blocks
        Blocks further apart than this see independent speckle.
    frame_correlation
        Of the speckle between consecutive frames; it mimics a trend.
    """
    count = len(block_means)
    steady = np.ones(count)
    blocks = block_means.reshape(count, -1).astype(float)
    level = blocks.mean(axis=0)
    if count < 3 or level.mean() <= 0:
        return steady
    changes, level = (blocks - level) / level.mean(), level.clip(0) / level.mean()
    # Lively blocks count less, and so do dark ones, which hold mostly their neighbours' blur.
    own = changes - np.outer(changes.sum(axis=1) / level.sum(), level)
    liveliness = ndimage.maximum_filter(own.var(axis=0).reshape(block_means.shape[1:]), 3)
    weights = level / (liveliness.ravel() + 0.5**2)
    weights /= weights @ level
    measured = changes @ weights

    time = np.linspace(-1, 1, count)
    slow = np.linalg.qr(np.polynomial.legendre.legvander(time, min(4, count // 10)))[0][:, 1:]
    trend = slow.T @ measured
    fast = (changes - slow @ (slow.T @ changes)) * weights
    freedom = count - 1 - len(trend)
    covariance = fast.T @ fast / freedom
    total = covariance.sum()
    inflation = (1 + frame_correlation) / (1 - frame_correlation)

    places = np.indices(block_means.shape[1:]).reshape(2, -1, 1)
    far = np.abs(places - places.transpose(0, 2, 1)).max(axis=0) > gap_blocks
    shared = (weights * level) @ far @ (weights * level)
    if shared > 0.3:
        flicker = covariance[far].sum() / shared
        # Its scatter if only neighbouring blocks were correlated.
        product = far @ (covariance * ~far)
        error = np.sqrt(2 * abs(np.sum(product * product.T)) * inflation / freedom) / shared
        if flicker > max(SIGNIFICANT * error, total / 3, SMALLEST_CHANGE**2):
            smooth = slow @ trend
            return _normalised(smooth + min(flicker / total, 1) * (measured - smooth))

    # Student's t has long tails when the frames are few.
    threshold = SIGNIFICANT**2 * (1 + 12 / freedom) * total * inflation
    if not (trend**2 > threshold).any() or trend @ trend < count * SMALLEST_CHANGE**2:
        return steady
    # Bleaching is mostly a slope, so each higher degree needs one more standard error.
    degrees = np.arange(1, len(trend) + 1)
    return _normalised(slow @ (trend * (trend**2 > degrees**2 * total * inflation)))


def _normalised(change: np.ndarray) -> np.ndarray:
    power = np.maximum(1 + change, DIMMEST)
    return power / power.mean()
