"""Falling back on the deconvolved wide field where the model does not fit the frames."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._optics.model import ImagingModel
from .._solvers.blind.parameters import WIDEST_APERTURE
from .._solvers.observation import HAZE_SIGMA_NYQUIST_PX

# If the model fails on more of the signal than this, its passing elsewhere may be luck.
MOST_FAILING_SHARE = 0.3
# With more of it failing for any reason, too little is left to measure a resolution on.
MOST_MOVING_SHARE = 0.6
# Frames that call for this many times the stated NA cannot fit the widest that is allowed.
HOPELESS_APERTURE = 1 + 2 * (WIDEST_APERTURE - 1)


@dataclass(frozen=True)
class Fallback:
    """The share of the image's light on which the model fails, and whether all is withheld."""

    failing_share: float = 0.0
    is_withheld: bool = False

    @classmethod
    def of(cls, misfit: np.ndarray, image: np.ndarray, moved: np.ndarray) -> "Fallback":
        """From the map of `misfit` on the camera's grid, in which the model fails above 1.

        `moved` is the misfit that fast movement accounts for, which says nothing of the rest.
        """
        failing, is_still = _failing(misfit, image), ~_failing(moved, image)
        share = float(image[failing].sum() / max(image.sum(), 1e-30))
        unexplained = image[failing & is_still].sum() / max(image[is_still].sum(), 1e-30)
        return cls(share, bool(unexplained > MOST_FAILING_SHARE or share > MOST_MOVING_SHARE))


def blend_in_fallback(
    image: np.ndarray, plain: np.ndarray, misfit: np.ndarray, model: ImagingModel
) -> None:
    """Put the deconvolved wide field, `plain`, into `image` wherever `misfit` is above 1.

    Both are on the result's grid, and the join is blurred over a Nyquist pixel.
    """
    points = image.shape[-1] // misfit.shape[-1] * model.nyquist_px[-1]
    failing = _failing(misfit, image).astype(np.float32)
    weight = ndimage.gaussian_filter(failing, points, axes=(-2, -1))
    # The image has no haze, so the patch must have none either.
    haze = ndimage.gaussian_filter(plain - image, HAZE_SIGMA_NYQUIST_PX * points, axes=(-2, -1))
    image += weight * ((plain - haze).clip(0) - image)


def _failing(misfit: np.ndarray, image: np.ndarray) -> np.ndarray:
    zoom = image.shape[-1] // misfit.shape[-1]
    return (misfit > 1).repeat(zoom, -2).repeat(zoom, -1)
