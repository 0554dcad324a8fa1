"""How much two stains overlap: the coefficients of Pearson and of Manders."""

from math import hypot

import numpy as np
from skimage.filters import threshold_otsu

from .plane import Area, Estimate, Plane

# Pixels within this share of a threshold's height above the median may cross it on repeating.
NEAR_THRESHOLD = 0.25


def pearson(first: Plane, second: Plane, area: Area) -> Estimate | None:
    """The correlation r = Σ a·b of the centred, normalised pixels. None if either is even."""
    a, b = (area.values(plane.image).astype(float) for plane in (first, second))
    if not (np.ptp(a) and np.ptp(b)):
        return None
    a_norm, b_norm = (np.linalg.norm(each - each.mean()) for each in (a, b))
    a, b = (a - a.mean()) / a_norm, (b - b.mean()) / b_norm
    r = float(a @ b)
    sds = first.sd(area, (b - r * a) / a_norm), second.sd(area, (a - r * b) / b_norm)
    return Estimate(r, hypot(*sds))


def threshold(plane: Plane, area: Area) -> float:
    """Otsu's level between a stain and its background."""
    return float(threshold_otsu(area.values(plane.image)))


def manders(
    first: Plane, second: Plane, area: Area, levels: tuple[float, float]
) -> Estimate | None:
    """The share of the first stain's light that lies on the second. None if it has no light.

    That is Σ a·[a > tₐ]·[b > t_b] / Σ a·[a > tₐ], for the thresholds t in `levels`.
    """
    a, b = (area.values(plane.image).astype(float) for plane in (first, second))
    (in_a, a_slope), (in_b, b_slope) = _step(a, levels[0]), _step(b, levels[1])
    if (light := a @ in_a) <= 0:
        return None
    share = float((a * in_a) @ in_b / light)
    by_a, by_b = (in_a + a * a_slope) * (in_b - share) / light, a * in_a * b_slope / light
    return Estimate(share, hypot(first.sd(area, by_a), second.sd(area, by_b)))


def _step(values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Which values are above a level, and that step's slope once it is smoothed."""
    half = NEAR_THRESHOLD * abs(level - np.median(values))
    return values > level, (np.abs(values - level) < half) / (2 * half or 1)
