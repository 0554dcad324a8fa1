"""Sub-pixel shifts that keep noise white, and do not depend on how the field is cut up.

A shift by f is exp(f·D), with D the derivative. D is antisymmetric, so this is orthogonal even
when D is cut short: frequencies too near Nyquist's for it are moved wrongly, but never weakened.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
from scipy import fft

from ..._base.filters import Banded
from ..camera.kriging import point_power

# With this window, a derivative that reaches n pixels is right to 0.2 % up to ½ − 0.8/n cycles.
KAISER_BETA, TRANSITION = 5.0, 0.8
# The Airy transfer function is under 4 % beyond this share of its cutoff.
USEFUL_BAND = 0.9
# Of the fraction of a pixel. Its error is at most 2·(π/4)⁵/5!, which is 0.5 %.
DEGREE = 4


@dataclass(frozen=True)
class Shifter:
    """Resamples frames whose light ends at `cutoff_per_px`. Finer pixels need fewer taps."""

    cutoff_per_px: float

    @property
    def nyquist_px(self) -> float:
        """Half the finest period in the frames, and at least a pixel."""
        return max(0.5 / self.cutoff_per_px, 1)

    @property
    def reach_px(self) -> int:
        """The exponential spreads half as far again as the derivative."""
        return 3 * self._derivative_px // 2

    def taps(self, fraction: float | np.ndarray) -> np.ndarray:
        """The weights (..., lag) that give the value `fraction` past a pixel, within ±½."""
        powers = np.vander(np.ravel(fraction), DEGREE + 1)
        return powers.reshape(*np.shape(fraction), -1) @ self._polynomial

    def spread(self, shifts_px: np.ndarray) -> np.ndarray:
        """The share of a pixel's noise variance that each lag gives, averaged over the shifts."""
        return np.mean(self.taps(shifts_px - np.rint(shifts_px)) ** 2, axis=0)

    def misplaced_share(self, shifts_px: np.ndarray) -> float:
        """The error of these shifts along one axis, over the power of a point's image.

        Light beyond Nyquist's frequency is taken for its alias, and so is moved wrongly.
        """
        frequency = self.cutoff_per_px * (np.arange(-64, 64) + 0.5) / 64
        power = point_power(frequency, self.cutoff_per_px).sum(axis=0)
        fractions = shifts_px - np.rint(shifts_px)
        lags = np.arange(-self.reach_px, self.reach_px + 1)
        response = self.taps(fractions) @ np.exp(2j * np.pi * np.outer(lags, frequency))
        error = np.abs(response - np.exp(2j * np.pi * np.outer(fractions, frequency))) ** 2
        return float(error.mean(axis=0) @ power / power.sum())

    def along(self, axis: int, padded: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The values of an image or a volume at `places`, counted along axis −1 or −2.

        `places` is a run of pixels, 1 apart, or has one place for each (y, x) of the result.
        """
        nearest = np.rint(places)
        whole = nearest.astype(np.intp)
        if places.ndim == 1:
            taps = self.taps(places[0] - whole[0])
            return Banded.of_taps(taps, whole[0], len(places)).along(axis, padded)
        first, fraction = int(whole.min()), (places - nearest).astype(np.float32, copy=False)
        length = int(whole.max()) + 1 - first
        rows, columns = np.arange(len(places))[:, None], np.arange(places.shape[1])
        rows, columns = (rows, whole - first) if axis == -1 else (whole - first, columns)
        index = rows * (length if axis == -1 else padded.shape[-1]) + columns
        result = np.zeros((*padded.shape[:-2], *places.shape), padded.dtype)
        for taps in self._polynomial:
            term = Banded.of_taps(taps, first, length).along(axis, padded)
            result *= fraction
            result += term.reshape(*term.shape[:-2], -1).take(index, axis=-1, mode="clip")
        return result

    @property
    def _derivative_px(self) -> int:
        return ceil(TRANSITION / (0.5 - USEFUL_BAND * np.clip(self.cutoff_per_px, 0.4, 0.5)) - 1e-9)

    @cached_property
    def _polynomial(self) -> np.ndarray:
        """Each tap as a polynomial in the fraction, with the highest power first."""
        lags = np.arange(1, self._derivative_px + 1)
        window = np.kaiser(2 * len(lags) + 1, KAISER_BETA)[-len(lags) :]
        angles = 2 * np.pi * fft.rfftfreq(16 * len(lags))
        phase = 2 * np.sin(np.outer(angles, lags)) @ (window * (-1.0) ** (lags + 1) / lags)
        nodes = np.polynomial.chebyshev.chebpts1(DEGREE + 1) / 2
        exact = fft.irfft(np.exp(-1j * np.outer(nodes, phase)))
        exact = exact[:, np.arange(-self.reach_px, self.reach_px + 1)]
        return np.polyfit(nodes, exact / exact.sum(axis=1, keepdims=True), DEGREE)
