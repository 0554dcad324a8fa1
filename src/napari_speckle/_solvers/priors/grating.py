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
    usual, by_chance = (_median(each.reshape(-1, len(frequency)).T) for each in (power, noise))
    excess = usual / (by_chance + 1e-6)
    expected = noise.sum(axis=(0, 1)) * hop**2 / (np.square(inside).sum() + 1e-6)
    power /= expected + LEAST_NOISE * expected.mean() + 1e-6
    # A camera's fixed pattern is in both halves too, but everywhere and in all directions.
    rings = np.rint(frequency / RING_WIDTH)
    for ring in np.unique(rings):
        power[..., rings == ring] /= max(1, np.median(excess[rings == ring]))
    # A misfit at a bright dot raises its whole spectrum. The median of noise alone is log 2.
    return power.max(axis=-1) / np.maximum(_median(power) / log(2), 1)


def _median(values: np.ndarray) -> np.ndarray:
    """Along the last axis. NumPy sorts several times as quickly as it finds a median."""
    ranked, count = np.sort(np.ascontiguousarray(values)), values.shape[-1]
    return (ranked[..., count // 2] + ranked[..., (count - 1) // 2]) / 2


def _spectra(field: Field, image: np.ndarray, hop: int) -> tuple[np.ndarray, np.ndarray]:
    """The power in `BAND` around each square of `hop` points, (y, x, k); and each k's frequency."""
    size = 5 * hop
    taper = np.exp(-0.5 * np.linspace(-2.5, 2.5, size, dtype=image.dtype) ** 2)
    padded = np.pad(image, (2 * hop, 3 * hop - 1))
    down, across = field.points_per_nyquist_px
    frequency = 2 * np.hypot(down * fft.fftfreq(size)[:, None], across * fft.rfftfreq(size))
    in_band = (frequency > BAND[0]) & (frequency < BAND[1])
    # One axis after the other: windows side by side share the transforms of their rows.
    columns = np.flatnonzero(in_band.any(axis=0))
    rows = np.flatnonzero(in_band.any(axis=1))
    waves = fft.fft(np.diag(taper), axis=0)
    lines = sliding_window_view(padded, size, axis=1)[:, ::hop].reshape(-1, size)
    along_x = lines @ np.ascontiguousarray(waves[columns].T).view(image.dtype)
    along_x = along_x.view(waves.dtype).reshape(len(padded), -1)
    spectra = waves[rows] @ sliding_window_view(along_x, size, axis=0)[::hop].swapaxes(1, 2)
    power = spectra.real**2 + spectra.imag**2
    power = power.reshape(len(power), len(rows), -1, len(columns)).swapaxes(1, 2)
    return power[..., in_band[np.ix_(rows, columns)]], frequency[in_band]
