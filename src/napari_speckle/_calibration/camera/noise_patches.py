"""Noise power and brightness in small patches.

A patch is expanded in an orthonormal basis, ordered by how little band-limited light reaches
each pattern. The first patterns lie beyond the cutoff, and hold only noise.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .kriging import image_covariance

# Small patches follow the speckle's brightness better; large ones reject more of its light.
PATCH_SIDES_PX = (8, 12, 16)
ENOUGH_PATTERNS = 6
IN_BAND_PATTERNS = 16
# The leak is predicted for a sample of points; a smooth one leaks less.
USUAL_LEAK = 0.6
MOST_LEAK = 0.5  # of the power
TOLERATED_LEAK = 0.03  # of the noise, in the worst pattern and among the most variable patches


@dataclass(frozen=True, eq=False)
class NoisePatches:
    """Averages over the frames, one for each patch, in the excerpt's unit."""

    level: np.ndarray  # brightness
    power: np.ndarray  # of the noise
    leak: np.ndarray  # the light that was taken off it, judged from patterns inside the band
    # Covariances of the first two with the brightness, from frame to frame.
    level_variance: np.ndarray
    power_covariance: np.ndarray
    frames: int
    freedom: float  # independent noise samples behind one average
    overlap: float  # share of a pixel's noise variance that stays in `level`


def measure_patches(
    values: np.ndarray, usable: np.ndarray, known_variance: np.ndarray, cutoff_per_px: float
) -> NoisePatches:
    """Measure the noise in overlapping square patches of `values` (frame, tile, y, x).

    `usable` and `known_variance` have axes (tile, y, x). The latter is taken off the power.
    """
    count = len(values)
    mean = values.mean(axis=0)  # removing it removes the camera's fixed pattern
    probes = values[:: max(1, count // 8)] - mean
    for side in PATCH_SIDES_PX:
        if side == PATCH_SIDES_PX[0] or 2 * side <= min(values.shape[2:]):
            noise_only, in_band, leak_ratio = _choose_patterns(probes, side, cutoff_per_px)
            if noise_only.shape[1] >= ENOUGH_PATTERNS:
                break
    side = round(len(noise_only) ** 0.5)
    keep = _unfold(usable, side).all(axis=1)
    keep |= keep.sum() < 4
    weights = (noise_only**2).mean(axis=1)

    def measure(frame: np.ndarray) -> list[np.ndarray]:
        patches = _unfold(frame - mean, side)
        parts = (patches.real @ weights, _energy(patches, noise_only), _energy(patches, in_band))
        return [each[keep] for each in parts]

    level, power, inside = np.array([*map(measure, values)], float).swapaxes(0, 1)
    power, inside = (each * count / (count - 1) for each in (power, inside))
    leak = USUAL_LEAK * leak_ratio * (inside - power)
    # Where the light swamps the noise, it is safer to overrate the noise than to miss it.
    leak *= np.minimum(1, MOST_LEAK * power.mean(axis=0) / leak.mean(axis=0).clip(1e-30))
    power -= leak
    # A frame is part of the mean that was removed, which hides some of its own noise.
    visible = (count - 2) / (count - 1)
    return NoisePatches(
        level=(_unfold(mean.real, side)[keep] @ weights).astype(float),
        power=power.mean(axis=0) - _unfold(known_variance, side)[keep] @ weights,
        leak=leak.mean(axis=0).clip(0),
        level_variance=(level**2).sum(axis=0) / (count - 1) * visible,
        power_covariance=(power * level).sum(axis=0) / (count - 1),
        frames=count,
        freedom=(count - 1) * noise_only.shape[1],
        overlap=float(weights @ weights) * visible,
    )


def _choose_patterns(
    probes: np.ndarray, side: int, cutoff_per_px: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The noise-only patterns, some inside the band, and the ratio of their light."""
    y, x = np.indices((side, side)).reshape(2, -1)
    lags = (y[:, None] - y, x[:, None] - x)
    # Ordered as if at Nyquist sampling at best, in case the stated optics are too modest.
    patterns = np.linalg.eigh(image_covariance(max(cutoff_per_px, 0.5))[lags])[1]
    light = np.einsum("ij,ij->j", patterns, image_covariance(cutoff_per_px)[lags] @ patterns)
    light = np.maximum.accumulate(light.clip(1e-12))
    first_in_band = min(int(np.searchsorted(light, 0.05)), side**2 - IN_BAND_PATTERNS)
    inside = slice(max(first_in_band, side**2 // 2), None)
    in_band = patterns[:, inside][:, :IN_BAND_PATTERNS].astype(np.float32)
    light /= light[inside][:IN_BAND_PATTERNS].mean()

    patches = np.stack([_unfold(probe, side) for probe in probes])
    noise = _energy(patches, patterns[:, :3].astype(np.float32)).mean(axis=0)
    ratios = _energy(patches, in_band).mean(axis=0) / np.maximum(noise, 1e-30)
    allowed = max(TOLERATED_LEAK / max(np.quantile(ratios, 0.9), 1), 2 * light[0])
    count = int(np.clip(np.searchsorted(light, allowed), 1, side**2 // 2))
    return patterns[:, :count].astype(np.float32), in_band, float(light[:count].mean())


def _energy(patches: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    amounts = patches @ patterns
    return np.einsum("...p,...p->...", amounts, amounts.conj()).real / patterns.shape[1]


def _unfold(tiles: np.ndarray, side: int) -> np.ndarray:
    """(tile, y, x) to (patch, pixel), with patches that overlap by half or more."""
    windows = sliding_window_view(tiles, (side, side), axis=(1, 2))
    stride = 4 if side <= 12 else 6
    return windows[:, ::stride, ::stride].reshape(-1, side**2)
