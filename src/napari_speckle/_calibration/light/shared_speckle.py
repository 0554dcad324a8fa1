"""Whether the planes of a volume were lit by one speckle."""

import numpy as np
from scipy import ndimage

from ..._base.coded_warnings import CodedWarning

# Coarse fluctuations pass nearly unchanged from one plane to the next, or not at all.
LEAST_SHARED = 0.3
NOT_SHARED = CodedWarning(
    "speckle-not-shared",
    "The planes share no speckle: it changed between them. Leave out `volumes`, so that they are "
    "solved as a z-stack.",
)


def shared_between_planes(fluctuations: np.ndarray, sigma_px: float) -> float:
    """A pixel's covariance with its surroundings in the next plane, over that in its own.

    `fluctuations` has axes (frame, z, y, x). The pixel itself is left out, with its noise.
    """
    centred = fluctuations - fluctuations.mean(axis=(-2, -1), keepdims=True)  # flicker is shared
    point = ndimage.gaussian_filter1d(np.ones(1), sigma_px, mode="constant")[0] ** 2
    around = (
        ndimage.gaussian_filter(centred, sigma_px, axes=(-2, -1), mode="constant") - point * centred
    )
    within = np.vdot(centred[:, 1:], around[:, 1:]).real
    return float(np.vdot(centred[:, :-1], around[:, 1:]).real / within) if within > 0 else 1.0
