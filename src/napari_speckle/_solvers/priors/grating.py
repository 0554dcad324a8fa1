"""Find fine gratings that a fit has taken for an even pool.

No one line of such a grating passes the pool's threshold. Together they are a narrow peak in the
local spectrum of what the fit leaves unexplained.
"""

from math import log

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..field import Field
from .choice import soft_step

# Spectra are taken in Gaussian windows of this σ, one σ apart. Wider ones would miss curved lines.
WINDOW_SIGMA_NYQUIST_PX = 3
# In multiples of the cutoff. The fit draws coarser lines unaided, and finer ones are lost in noise.
BAND, RING_WIDTH = (0.6, 1.6), 0.2
# A grating's peak has this many times the power of the noise, on average within the second. That
# is about twice what chance gives the highest of a window's frequencies.
PEAK, PEAK_SIGMA_NYQUIST_PX = 14.0, 2.5
# A window on a grating's edge sees this share of the power within. The pool beyond must stay flat.
AT_EDGE = 0.25
# There is a grating where such peaks cover this share of a window.
PEAK_AREA = 0.4
# Of the noise's mean power. Where it has less, what leaks from other frequencies would be a peak.
LEAST_NOISE = 1e-3


def grating_weight(field: Field, gradient: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Where there is a grating, from 0 to 1 on the solver's grid.

    `gradient` is the misfit's at a fit, and `chance` a draw of its noise, both (y, x).
    """
    hop = round(WINDOW_SIGMA_NYQUIST_PX * field.points_per_nyquist_px[-1])
    peak = _highest_peaks(field, gradient, chance, hop).repeat(hop, 0).repeat(hop, 1)
    peak = field.smoothed(peak[: field.shape[0], : field.shape[1]], PEAK_SIGMA_NYQUIST_PX)
    least = np.maximum(PEAK, AT_EDGE * field.dilated(peak, 2 * WINDOW_SIGMA_NYQUIST_PX))
    is_peak = soft_step(peak, least, 8)
    return soft_step(field.observed_mean(is_peak, WINDOW_SIGMA_NYQUIST_PX), PEAK_AREA, 8)


def _highest_peaks(field: Field, gradient: np.ndarray, chance: np.ndarray, hop: int) -> np.ndarray:
    """For each square of `hop` points, the power of the strongest frequency over its noise's."""
    # The margins are hardly known, so the gradient has stripes along the frame's edges.
    inside = np.zeros_like(gradient)
    inside[field.inner] = 1
    inside = (2 * field.smoothed(inside, WINDOW_SIGMA_NYQUIST_PX) - 1).clip(0) ** 2
    scale = inside / np.sqrt(field.smoothed(chance**2 + 1e-6 * gradient**2, 2) + 1e-30)
    (power, frequency), (noise, _) = (_spectra(field, scale * x, hop) for x in (gradient, chance))
    excess = np.median(power, axis=(0, 1)) / (np.median(noise, axis=(0, 1)) + 1e-6)
    expected = noise.sum(axis=(0, 1)) * hop**2 / (np.square(inside).sum() + 1e-6)
    power /= expected + LEAST_NOISE * expected.mean() + 1e-6
    # A camera's fixed pattern is in both halves too, but everywhere and in all directions.
    rings = np.rint(frequency / RING_WIDTH)
    for ring in np.unique(rings):
        power[..., rings == ring] /= max(1, np.median(excess[rings == ring]))
    # A misfit at a bright dot raises its whole spectrum. The median of noise alone is log 2.
    return power.max(axis=-1) / np.maximum(np.median(power, axis=-1) / log(2), 1)


def _spectra(field: Field, image: np.ndarray, hop: int) -> tuple[np.ndarray, np.ndarray]:
    """The power in `BAND` around each square of `hop` points, (y, x, k); and each k's frequency."""
    size = 5 * hop
    taper = np.exp(-0.5 * np.linspace(-2.5, 2.5, size, dtype=image.dtype) ** 2)
    windows = sliding_window_view(np.pad(image, (2 * hop, 3 * hop - 1)), (size, size))
    down, across = field.points_per_nyquist_px
    frequency = 2 * np.hypot(down * fft.fftfreq(size)[:, None], across * fft.rfftfreq(size))
    in_band = (frequency > BAND[0]) & (frequency < BAND[1])
    spectra = fft.rfft2(windows[::hop, ::hop] * np.outer(taper, taper))[..., in_band]
    return np.abs(spectra) ** 2, frequency[in_band]
