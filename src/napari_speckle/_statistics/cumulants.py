"""Running cumulants of each pixel, on the camera's grid or a finer one."""

import numpy as np
from scipy import fft

ORDERS = (2, 3, 4)


def interpolate(frames: np.ndarray, factor: int) -> np.ndarray:
    """Band-limited interpolation of every axis but the first, with mirrored edges.

    Fine pixel i is centred at (i + ½)/factor − ½, which is the cosine transform's own rule.
    """
    if factor == 1:
        return frames
    for axis in range(1, frames.ndim):
        cosines = fft.dct(frames, axis=axis, norm="forward")
        frames = fft.idct(cosines, n=factor * frames.shape[axis], axis=axis, norm="forward")
    return frames


class PowerSums:
    """Sums of the first few powers of the frames' deviations from one of them.

    That origin is a sample of the data, so it lies within √M standard deviations of the mean,
    and centring the sums loses a factor of M in precision at worst, whatever the offset.
    """

    def __init__(self, shape: tuple[int, ...], factor: int, order: int, is_complex: bool) -> None:
        fine = tuple(factor * n for n in shape)
        self._factor, self._count = factor, 0
        self._first = np.zeros(fine, complex if is_complex else float)
        self._higher = np.zeros((order - 1, *fine))

    def add(self, deviations: np.ndarray) -> None:
        """Take in frames less the origin, with axes (frame, *shape)."""
        fine = interpolate(deviations, self._factor)
        self._count += len(fine)
        self._first += fine.sum(axis=0)
        power = (fine * fine.conj()).real
        self._higher[0] += power.sum(axis=0)
        for total in self._higher[1:]:
            power *= fine
            total += power.sum(axis=0)

    def mean(self) -> np.ndarray:
        """The mean deviation from the origin, on the grid that is `factor` times finer."""
        return self._first / self._count

    def cumulant(self, order: int) -> np.ndarray:
        """The cumulant of the empirical distribution: sums are divided by the frame count."""
        mean, (second, *higher) = self.mean(), self._higher[: order - 1] / self._count
        variance = np.maximum(second - np.abs(mean) ** 2, 0)
        if order == 2:
            return variance
        third = higher[0] - mean * (3 * variance + mean**2)
        if order == 3:
            return third
        return higher[1] - mean * (4 * third + mean * (6 * variance + mean**2)) - 3 * variance**2
