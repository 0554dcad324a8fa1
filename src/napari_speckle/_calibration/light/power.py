"""Each frame's relative power: bleaching is slow, and flicker is shared by distant places."""

import numpy as np
from scipy import ndimage

SIGNIFICANT = 4.5  # standard errors
SMALLEST_CHANGE = 0.002  # root mean square; anything less is left alone
# No frame is brightened by more than the inverse of this, or its noise would swamp the rest.
DIMMEST = 0.05
LINKED_CORRELATION = 0.05  # blocks that correlate by more see the same grains
# Each region of a scan must hold several of its spots.
REGIONS_PER_SIDE = 4


def find_power(
    block_means: np.ndarray,
    block_areas_px: np.ndarray,
    times: np.ndarray,
    gap_blocks: int,
    frame_correlation: float,
    is_scan: bool,
) -> np.ndarray:
    """Return powers with a mean of 1, and all exactly 1 for a steady stack.

    Parameters
    ----------
    block_means
        Counts above the offset, with axes (frame, block row, block column).
    block_areas_px
        Blocks count by their area, so that a regular pattern cancels over the field.
    times
        Of the frames, from −1 to 1.
    gap_blocks
        Blocks further apart than this see independent speckle, unless it is coarser than stated.
    frame_correlation
        Of the speckle between consecutive frames; it mimics a trend.
    is_scan
        A scanned grid links blocks at any distance, and its slow axis mimics a trend. Only
        what the field's regions agree on then counts.
    """
    count = len(block_means)
    steady = np.ones(count)
    blocks = (block_means * (block_areas_px > 0)).reshape(count, -1).astype(float)
    level = blocks.mean(axis=0)
    if count < 3 or level.mean() <= 0:
        return steady
    usual = level[block_areas_px.ravel() > 0].mean()
    changes, level = (blocks - level) / usual, level.clip(0) / usual
    # Variable blocks count less, and so do dark ones, which hold mostly their neighbours' blur.
    own = changes - np.outer(changes.sum(axis=1) / level.sum(), level)
    local_variance = ndimage.maximum_filter(own.var(axis=0).reshape(block_means.shape[1:]), 3)
    weights = block_areas_px.ravel() * level / (local_variance.ravel() + 0.5**2)
    weights /= weights @ level
    measured = changes @ weights

    slow = np.linalg.qr(np.polynomial.legendre.legvander(times, min(4, count // 10)))[0][:, 1:]
    trend = slow.T @ measured
    fast = (changes - slow @ (slow.T @ changes)) * weights
    freedom = count - 1 - len(trend)
    total = np.sum(fast.sum(axis=1) ** 2) / freedom
    inflation = (1 + frame_correlation) / (1 - frame_correlation)

    shape, shares = block_means.shape[1:], weights * level
    if is_scan:
        disagreement = _scatter_between_regions(fast, shares, shape).sum() / freedom
        flicker = total - disagreement if total > SIGNIFICANT * disagreement else 0.0
        chance = _scatter_between_regions(slow.T @ changes * weights, shares, shape).clip(total)
    else:
        flicker = _shared_far_apart(fast, shares, shape, gap_blocks, freedom, inflation)
        chance = np.full(len(trend), total * inflation)
    if flicker > max(total / 3, SMALLEST_CHANGE**2):
        smooth = slow @ trend
        return _normalised(smooth + min(flicker / total, 1) * (measured - smooth))

    # Student's t has long tails when the frames are few.
    threshold = SIGNIFICANT**2 * (1 + 12 / freedom) * chance
    if not (trend**2 > threshold).any() or trend @ trend < count * SMALLEST_CHANGE**2:
        return steady
    # Bleaching is mostly a slope, so each higher degree needs one more standard error.
    degrees = np.arange(1, len(trend) + 1)
    return _normalised(slow @ (trend * (trend**2 > degrees**2 * chance)))


def _shared_far_apart(
    changes: np.ndarray,
    shares: np.ndarray,
    shape: tuple[int, ...],
    gap_blocks: int,
    freedom: int,
    inflation: float,
) -> float:
    """The variance that blocks under different grains have in common; 0 if it may be chance."""
    places = np.indices(shape).reshape(2, -1, 1)
    far = np.abs(places - places.transpose(0, 2, 1)).max(axis=0) > gap_blocks
    far &= ~_share_speckle(changes, shape, freedom / inflation)
    if (far_share := shares @ far @ shares) <= 0.3:
        return 0.0
    covariance = changes.T @ changes / freedom
    # Its scatter if only neighbouring blocks were correlated.
    product = far @ (covariance * ~far)
    error = np.sqrt(2 * abs(np.sum(product * product.T)) * inflation / freedom)
    shared = covariance[far].sum()
    return float(shared / far_share) if shared > SIGNIFICANT * error else 0.0


def _share_speckle(changes: np.ndarray, shape: tuple[int, ...], freedom: float) -> np.ndarray:
    """Which pairs of blocks lie within one grain, streak or noisy row, as the frames show it."""
    common = changes.sum(axis=1)
    own = changes - np.outer(common, common @ changes / max(common @ common, 1e-300))
    covariance = own.T @ own
    scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    y, x = np.indices(shape).reshape(2, -1)
    lag = (y[:, None] - y) * 2 * shape[1] + x[:, None] - x
    lag = np.abs(lag)  # one number for each step between blocks, and for its reverse
    summed, norm, squares = (
        np.bincount(lag.ravel(), values.ravel()).clip(least)[lag]
        for values, least in ((covariance, -np.inf), (scale, 1e-150), (scale**2, 0))
    )
    correlation, error = summed / norm, np.sqrt(2 * squares / freedom) / norm
    # Taking off what is common lowered every correlation alike.
    return np.asarray(correlation - np.median(correlation) > LINKED_CORRELATION + 2 * error)


def _scatter_between_regions(
    contributions: np.ndarray, shares: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """The variance of each sum of `contributions` (term, block), from how far regions disagree."""
    y, x = (np.arange(side) * REGIONS_PER_SIDE // side for side in shape)
    member = (y[:, None] * REGIONS_PER_SIDE + x).reshape(-1, 1) == np.arange(REGIONS_PER_SIDE**2)
    shares = shares @ member
    departures = contributions @ member - np.outer(contributions.sum(axis=1), shares)
    return np.asarray(np.sum(departures**2 / (1 - shares).clip(1e-6) ** 2, axis=1))


def _normalised(change: np.ndarray) -> np.ndarray:
    power = np.maximum(1 + change, DIMMEST)
    return power / power.mean()
