"""Resolution, by Fourier ring correlation between independent halves of the frames."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from .._physics.grid import Grid

# Halves that correlate at 1/7 make a whole that correlates at ½ with the truth.
THRESHOLD = 1 / 7
# In a small field, chance alone reaches 1/7; a ring must also pass this many standard errors.
SIGNIFICANCE = 2.0
RING_OVER_CUTOFF = 0.1
# Lower rings hold few frequencies, and nothing at all if the blur is band-pass.
FIRST_RING_OVER_CUTOFF = 0.3
TAPERED_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class RingCorrelation:
    """A curve over lateral frequency, which is in multiples of the diffraction cutoff."""

    frequency: np.ndarray
    correlation: np.ndarray
    threshold: np.ndarray

    def reach(self) -> float:
        """The frequency at which the curve first falls below its threshold; 0 if it starts so."""
        margin = self.correlation - self.threshold
        first = int(np.searchsorted(self.frequency, FIRST_RING_OVER_CUTOFF))
        failed = first + np.flatnonzero(margin[first:] < 0)
        if not failed.size:
            return float(self.frequency[-1])
        if failed[0] == first:
            return 0.0
        pair = [failed[0], failed[0] - 1]
        return float(np.interp(0, margin[pair], self.frequency[pair]))


def ring_correlation(
    first: np.ndarray, second: np.ndarray, spacing_nm: tuple[float, ...], cutoff_per_nm: float
) -> RingCorrelation:
    """Correlate two images ring by ring. The planes of a volume pool their rings."""
    window = np.outer(*(_tukey(size) for size in first.shape[-2:]))
    a, b = (
        fft.fft2(window * (image - (image * window).mean((-2, -1), keepdims=True) / window.mean()))
        for image in (first.astype(float), second.astype(float))
    )
    radius = Grid(first.shape[-2:], spacing_nm[-2:]).lateral_frequency_per_nm() / cutoff_per_nm
    # A small field has frequencies too far apart for thin rings.
    width = max(RING_OVER_CUTOFF, radius[0, 1], radius[1, 0])
    highest = min(2.05, 0.5 / (spacing_nm[-1] * cutoff_per_nm) + width / 2)
    frequency = np.arange(0, highest, width)
    rings = np.broadcast_to(np.rint(radius / width).astype(int), a.shape).ravel()

    def by_ring(values: np.ndarray) -> np.ndarray:
        return np.bincount(rings, values.ravel(), len(frequency))[: len(frequency)]

    norms = np.sqrt(by_ring(np.abs(a) ** 2) * by_ring(np.abs(b) ** 2))
    correlation = by_ring((a * b.conj()).real) / np.where(norms > 0, norms, 1)
    # The window makes neighbouring frequencies alike, and so do neighbouring planes.
    independent = by_ring(np.ones(a.shape)) * (window**2).mean() ** 2 / (window**4).mean()
    independent /= a.size / window.size
    threshold = np.maximum(THRESHOLD, SIGNIFICANCE / np.sqrt(independent.clip(1)))
    return RingCorrelation(frequency, correlation, threshold)


def _tukey(size: int) -> np.ndarray:
    edge = np.minimum(np.arange(size) + 0.5, size - 0.5 - np.arange(size))
    return np.sin(np.pi / 2 * np.minimum(1, edge / (TAPERED_SHARE * size / 2))) ** 2
