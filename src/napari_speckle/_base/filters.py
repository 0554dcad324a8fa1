"""Short filters along each axis, which `scipy.ndimage` or an FFT does several times as slowly."""

from collections.abc import Sequence
from functools import lru_cache
from math import log

import numpy as np
from scipy import ndimage

from .._kernels.banded import Banded


@lru_cache(maxsize=64)
def gaussian(size: int, sigma: float, dtype: np.dtype) -> Banded:
    """A Gaussian filter of `sigma` points on a line of `size`, with mirrors at the ends."""
    matrix = ndimage.gaussian_filter1d(np.eye(size, dtype=dtype), sigma, axis=0, truncate=3)
    return Banded.of(matrix)


def blurred(images: np.ndarray, sigma_px: float) -> np.ndarray:
    """A Gaussian blur of (..., y, x) images, with mirrors at their edges."""
    for axis in (images.ndim - 2, images.ndim - 1):
        images = gaussian(images.shape[axis], sigma_px, images.dtype).along(axis, images)
    return images


@lru_cache(maxsize=32)
def correlation(size: int, taps: tuple[float, ...], dtype: np.dtype) -> tuple[Banded, Banded]:
    """The correlation with `taps` on a line of `size`, mirrored at the ends; and its adjoint."""
    matrix = ndimage.correlate1d(np.eye(size, dtype=dtype), taps, axis=0)
    return Banded.of(matrix), Banded.of(matrix.T)


def to_the(base: np.ndarray | float, exponent: np.ndarray | float) -> np.ndarray:
    """A positive `base` to the power `exponent`. NumPy's own is far slower without AVX-512."""
    return np.exp(exponent * (np.log(base) if isinstance(base, np.ndarray) else log(base)))


def highest_within(image: np.ndarray, reaches: Sequence[int]) -> np.ndarray:
    """A maximum filter that reaches so many points along each axis."""
    for axis, reach in enumerate(reaches):
        done = 0
        while (lag := min(done + 1, reach - done)) > 0:
            lines, image = image.swapaxes(0, axis), image.copy()
            highest, done = image.swapaxes(0, axis), done + lag
            np.maximum(highest[lag:], lines[:-lag], out=highest[lag:])
            np.maximum(highest[:-lag], lines[lag:], out=highest[:-lag])
    return image
