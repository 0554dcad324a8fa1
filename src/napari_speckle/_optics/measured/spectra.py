"""Windowed power spectra and their radial averages, and the check of the images behind them."""

import numpy as np
from scipy import fft

from ..._base import SpeckleError
from ..model import Grid


def checked_planes(images: np.ndarray, name: str, kinds: str, smallest_side_px: int) -> np.ndarray:
    """A user's image or stack as (plane, y, x), if its dtype is of one of these `kinds`."""
    stack = np.squeeze(np.asarray(images))
    is_stack = stack.ndim in (2, 3) and min(stack.shape[-2:]) >= smallest_side_px
    if not is_stack or stack.dtype.kind not in kinds:
        raise SpeckleError(
            f"The {name} has shape {stack.shape} and type {stack.dtype}, but must be one or more "
            f"2D greyscale images at least {smallest_side_px} pixels wide. Select one channel."
        )
    if not np.isfinite(stack).all():
        raise SpeckleError(f"The {name} holds NaN or infinite values. Use the raw images.")
    return stack.reshape(-1, *stack.shape[-2:])


def hann(shape: tuple[int, ...]) -> np.ndarray:
    """The Hann window of a (y, x) image, scaled to a mean square of 1."""
    window = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in shape))
    return (window / np.sqrt(np.mean(window**2))).astype(np.float32)


def mean_power(images: np.ndarray) -> np.ndarray:
    """The mean periodogram of (image, y, x) under `hann`. Its own mean is the variance."""
    window = hann(images.shape[1:])
    total = np.zeros(window.shape)
    for image in images:
        total += np.abs(fft.fft2(image * window, norm="ortho")) ** 2
    return total / len(images)


class Rings:
    """The bins of a (y, x) spectrum in FFT order, grouped by their distance from zero."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.radius_per_px = Grid(shape, (1, 1)).lateral_frequency_per_nm()
        self.width_per_px = 1 / min(shape)
        self.index = np.rint(self.radius_per_px / self.width_per_px).astype(int)
        self.sizes = np.bincount(self.index.ravel()).clip(1)
        # Beyond the reach of any optics that are sampled at all well.
        self.corners = self.radius_per_px >= np.quantile(self.radius_per_px, 0.93)

    def average(self, values: np.ndarray) -> np.ndarray:
        """The mean of a (y, x) spectrum over each ring, from the centre outwards."""
        return np.bincount(self.index.ravel(), values.ravel()) / self.sizes
