"""Variance that no optics could have made: cosmic rays, clipping, a hot pixel that was missed.

A solver that trusted such a pixel would explain it with a bright, sharp structure.
"""

from functools import lru_cache
from math import prod

import numpy as np
from scipy import fft, ndimage

# Below this share of the spectrum beyond the cutoff, there is too little to judge from.
LEAST_FREE_SHARE = 0.05
CORNER_OVER_CUTOFF = 0.55
# An excess counts from this multiple of the noise, plus some standard errors.
LEAST_RATIO, STANDARD_ERRORS = 1.5, 8
# Mirroring an edge puts about this share of the speckle's variance beyond the cutoff.
EDGE_LEAK = 3e-3
# Faults and noise add up alike, so from this many frames on, they are summed in pairs first.
PAIRED_FROM = 200


class OutlierMeter:
    """Accumulates each pixel's variance, and the part of it that lies beyond the cutoff."""

    def __init__(self, shape: tuple[int, ...], cutoff_per_px: float) -> None:
        """`shape` is that of all the frames."""
        # Only the spectrum's corner is needed, which matrices give faster than a whole DCT.
        frequencies, self._waves = [], []
        for size in shape[-2:]:
            first = int(2 * size * CORNER_OVER_CUTOFF * cutoff_per_px)
            frequencies.append(np.arange(first, size) / (2 * size))
            self._waves.append(_cosine_waves(size, first))
        self._free = np.hypot(frequencies[0][:, None], frequencies[1]) > cutoff_per_px
        self._shape, self._transposed = shape[-2:], self._waves[1].T.copy()
        self._sums, self._is_paired = np.zeros((2, *shape[1:])), shape[0] >= PAIRED_FROM
        self._count = self._groups = 0

    def add(self, fluctuations: np.ndarray) -> None:
        """Take some frames less their mean, with axes (frame, [z,] y, x)."""
        down, across = self._waves
        sums = fluctuations
        if self._is_paired:
            sums = fluctuations[::2].copy()
            sums[: len(fluctuations) // 2] += fluctuations[1::2]
        corner = down @ sums @ self._transposed
        corner *= self._free
        beyond = down.T @ (corner @ across)
        for total, images in zip(self._sums, (fluctuations, beyond), strict=True):
            total += np.einsum("m...,m...->...", images, images)
        self._count += len(fluctuations)
        self._groups += len(sums)

    @property
    def variance(self) -> np.ndarray:
        """Each pixel's mean square fluctuation."""
        return self._sums[0] / self._count

    def excess(self, noise_variance: np.ndarray) -> np.ndarray:
        """Each pixel's variance from faults, which spreads to a faulty pixel's neighbours too."""
        share = self._free.sum() / prod(self._shape)
        if share < LEAST_FREE_SHARE:
            return np.zeros_like(noise_variance)
        around = {"size": 3, "axes": (-2, -1)}
        expected = share * ndimage.maximum_filter(noise_variance, **around)
        rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in self._shape)
        leak = EDGE_LEAK * ndimage.maximum_filter(self.variance, **around)
        leak /= (1 + np.minimum(rows[:, None], columns)) ** 2
        beyond = self._sums[1] / self._count
        allowed = (LEAST_RATIO + STANDARD_ERRORS * np.sqrt(2 / self._groups)) * expected + leak
        return np.where(beyond > allowed, (beyond - expected) / share, 0)


@lru_cache(maxsize=4)
def _cosine_waves(size: int, first: int) -> np.ndarray:
    """The rows of the DCT's matrix, from the `first` on."""
    return fft.dct(np.eye(size, dtype=np.float32), axis=0, norm="ortho")[first:].copy()
