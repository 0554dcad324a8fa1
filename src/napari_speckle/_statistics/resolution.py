"""Resolution, by Fourier ring correlation (FRC) between independent halves of the frames.

Over each ring of frequencies, FRC = Re Σ a·b* / √(Σ|a|²·Σ|b|²) for the two spectra a and b.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from .._optics.model import Grid

# Halves that correlate at 1/7 make a whole that correlates at ½ with the truth.
THRESHOLD = 1 / 7
# In a small field, chance alone reaches 1/7; a ring must also pass this many standard errors.
SIGNIFICANCE = 2.0
# Rings this wide hold about a hundred frequencies of a tuning patch.
RING_OVER_CUTOFF = 0.1
# Of a patch. A gentler window would leak less, but leave fewer independent frequencies.
TAPERED_SHARE = 0.5
# Within this distance of a multiple of the camera's frequency, the wide field's copy dominates.
COPY_OVER_CUTOFF = 0.8
# The last ring below twice the cutoff holds too few pairs of frequencies to be measured.
MOST_REACH = 2 - RING_OVER_CUTOFF
# Points and lines in the dark are continued rightly past the data, so no more than this is error.
MOST_OWN_AGREEMENT = 0.6


@dataclass(frozen=True, eq=False)
class RingCorrelation:
    """A curve over lateral frequency, which is in multiples of the diffraction cutoff."""

    frequency: np.ndarray
    correlation: np.ndarray
    threshold: np.ndarray
    shared_power: np.ndarray  # of what the two images have in common

    def reach(self) -> float:
        """The frequency at which the curve falls below its threshold; 0 if it is never above.

        Gaps below the cutoff are passed over: a sample need not have coarse structure.
        """
        margin = self.correlation - self.threshold
        passed = np.flatnonzero((margin >= 0) & (self.frequency <= 1))
        if not passed.size:
            return 0.0
        failed = passed[-1] + np.flatnonzero(margin[passed[-1] :] < 0)
        if not failed.size:
            return float(self.frequency[-1])
        pair = [failed[0], failed[0] - 1]
        return float(np.interp(0, margin[pair], self.frequency[pair]))

    def less_own_agreement(self) -> "RingCorrelation":
        """The curve less its floor past twice the cutoff, where only the prior makes fits agree."""
        own = self.correlation[self.frequency > MOST_REACH]
        shared = float(np.clip(own.mean(), 0, MOST_OWN_AGREEMENT)) if own.size else 0.0
        return replace(self, correlation=(self.correlation - shared) / (1 - shared))


def ring_correlation(
    images: Sequence[np.ndarray],
    inner: tuple[slice, ...],
    spacing_nm: tuple[float, ...],
    cutoff_per_nm: float,
    pixel_nm: float,
) -> RingCorrelation:
    """Correlate the `inner` parts of two periodic images. A volume's planes pool their rings.

    `pixel_nm` is the camera's. Its grid copies coarse structure to multiples of its own
    frequency, alike in both images, so those neighbourhoods are left out.
    """
    whitened, power_at = _whitened(images, spacing_nm)
    first, second = (image[inner] for image in whitened)
    window = np.outer(*map(_tukey, first.shape[-2:]))
    a, b = fft.fft2(window * first), fft.fft2(window * second)
    grid = Grid(first.shape[-2:], spacing_nm[-2:])
    radius = grid.lateral_frequency_per_nm() / cutoff_per_nm
    along_y, along_x = (f * pixel_nm - np.rint(f * pixel_nm) for f in grid.frequencies_per_nm())
    from_copy = np.hypot(along_y, along_x) / (pixel_nm * cutoff_per_nm)
    is_own = (from_copy > COPY_OVER_CUTOFF) | np.isclose(from_copy, radius)
    # A small field has frequencies too far apart for thin rings.
    width = max(RING_OVER_CUTOFF, radius[0, 1], radius[1, 0])
    highest = min(2.05, 0.5 / (spacing_nm[-1] * cutoff_per_nm) + width / 2)
    frequency = np.arange(0, highest, width)
    rings = np.broadcast_to(np.rint(radius / width).astype(int), a.shape).ravel()

    def by_ring(values: np.ndarray) -> np.ndarray:
        return np.bincount(rings, (values * is_own).ravel(), len(frequency))[: len(frequency)]

    norms = np.sqrt(by_ring(np.abs(a) ** 2) * by_ring(np.abs(b) ** 2))
    correlation = by_ring((a * b.conj()).real) / np.where(norms > 0, norms, 1)
    # The window makes neighbouring frequencies alike, and so do neighbouring planes.
    independent = by_ring(np.ones(a.shape)) * (window**2).mean() ** 2 / (window**4).mean()
    independent /= a.size / window.size
    threshold = np.maximum(THRESHOLD, SIGNIFICANCE / np.sqrt(independent.clip(1)))
    shared = correlation.clip(0) * norms * power_at(frequency * cutoff_per_nm)
    return RingCorrelation(frequency, correlation, threshold, shared)


def axial_correlation(
    images: Sequence[np.ndarray],
    inner: tuple[slice, ...],
    spacing_nm: tuple[float, ...],
    cutoff_per_nm: tuple[float, ...],
) -> RingCorrelation:
    """As `ring_correlation`, over axial frequency in multiples of the axial cutoff.

    Each plane of the spectrum pools the lateral frequencies at which the wide field sees depth.
    """
    # Differences even out the spectrum, or the window would leak coarse detail into the fine.
    first, second = (np.diff(image[inner], axis=0) for image in images)
    depth = len(first)
    window = np.outer(*map(_tukey, first.shape[1:]))
    along_z = np.sin(np.pi * (np.arange(depth) + 1) / (depth + 1))[:, None, None] ** 2
    radius = Grid(first.shape[1:], spacing_nm[1:]).lateral_frequency_per_nm() / cutoff_per_nm[-1]
    band = np.abs(radius - 0.5) < 0.3
    a, b = (
        fft.fft(fft.fft2(along_z * window * each)[:, band], 2 * depth, axis=0)[: depth + 1]
        for each in (first, second)
    )
    shared = np.vecdot(a, b).real
    correlation = shared / np.maximum(np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1), 1e-300)
    independent = max(band.sum() * (window**2).mean() ** 2 / (window**4).mean(), 1)
    threshold = np.full(depth + 1, max(THRESHOLD, SIGNIFICANCE / independent**0.5))
    frequency = np.linspace(0, 0.5 / (spacing_nm[0] * cutoff_per_nm[0]), depth + 1)
    return RingCorrelation(frequency, correlation, threshold, shared.clip(0))


def _whitened(
    images: Sequence[np.ndarray], spacing_nm: tuple[float, ...]
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Both images under one filter that evens out their rings, and the power that it divides by.

    A window leaks strong rings into weak ones, which would then seem to agree.
    """
    spectra = fft.fft2(np.array(images, float))
    radius = Grid(spectra.shape[-2:], spacing_nm[-2:]).lateral_frequency_per_nm()
    width = max(radius[0, 1], radius[1, 0])
    rings = np.rint(radius / width).astype(int).ravel()
    power = (np.abs(spectra) ** 2).reshape(-1, rings.size).mean(axis=0)
    by_ring = np.bincount(rings, power) / np.bincount(rings).clip(1)
    level = np.log(by_ring + 1e-14 * by_ring.max() + 1e-300)

    def power_at(frequency_per_nm: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(frequency_per_nm / width, np.arange(len(level)), level))

    return fft.ifft2(spectra / np.sqrt(power_at(radius))).real, power_at


def _tukey(size: int) -> np.ndarray:
    edge = np.minimum(np.arange(size) + 0.5, size - 0.5 - np.arange(size))
    return np.sin(np.pi / 2 * np.minimum(1, edge / (TAPERED_SHARE * size / 2))) ** 2
