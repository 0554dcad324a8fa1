"""The camera's noise, from the part of each small patch that no optics can fill.

A patch is expanded in an orthonormal basis, ordered by how little band-limited light reaches
each pattern. The first patterns hold only noise, and their power follows the patch's
brightness along the line `variance = gain × (counts − offset) + read noise²`.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..._physics.airy import disk_overlap
from .tiles import Tiles

PATCH_PX = 8
STRIDE_PX = 4
# Where the data cannot tell read noise from offset: a usual camera, give or take, in photons².
USUAL_READ_VARIANCE, READ_VARIANCE_SPREAD = 2.0, 10.0
# No camera pixel holds more photons; a line that says so was fitted to a noise-free stack.
MOST_PHOTONS = 1e6
# Above this cutoff, in cycles per pixel, light reaches even the first patterns.
ALIASED_CUTOFF = 0.6


@dataclass(frozen=True)
class NoiseLine:
    """In counts. A gain of 0 means that the noise does not grow with the light."""

    gain: float
    offset: float
    read_variance: float


@dataclass(frozen=True, eq=False)
class _Patches:
    """Averages over the frames, one for each place."""

    power: np.ndarray  # in the noise-only patterns
    level: np.ndarray  # brightness
    level_variance: np.ndarray
    covariance: np.ndarray  # of power and brightness
    signal: np.ndarray  # power in the other patterns
    freedom: float  # independent noise samples behind one average
    overlap: float  # share of a pixel's noise variance that stays in `level`


def fit_noise(
    tiles: Tiles,
    usable: np.ndarray,
    *,
    cutoff_per_px: float,
    gain: float | None,
    offset_is_known: bool,
    read_variance: float | np.ndarray | None,
) -> NoiseLine:
    """Fit what is not given. `usable` masks the tiles; a known offset is already removed."""
    unit = tiles.unit
    known_read = None if read_variance is None else float(np.mean(read_variance)) / unit**2
    excess_read = np.zeros(usable.shape)
    if isinstance(read_variance, np.ndarray):
        excess_read = tiles.cut(read_variance - read_variance.mean()) / unit**2
    patches = _measure(tiles.values, usable, excess_read)
    darkest = float(np.quantile(patches.level, 0.002))
    slope = None if gain is None else gain / unit
    aliased = cutoff_per_px > ALIASED_CUTOFF

    if slope != 0:
        line, error = _fit_line(patches, slope, offset_is_known, known_read, aliased)
        found, intercept, read = line
        if slope is not None or found > max(4 * error, np.ptp(patches.level) / MOST_PHOTONS):
            found = slope or found
            read = max(read, 0) if known_read is None else known_read
            offset = 0 if offset_is_known else (read - intercept) / found
            if known_read is None:
                offset = 0 if offset_is_known else min(offset, darkest)
                read = max(intercept + found * offset, 0)
            return NoiseLine(float(found * unit), float(offset * unit), float(read * unit**2))
    if known_read is None:
        ordinary = patches.power <= np.median(patches.power) * _outlier_ratio(patches.freedom)
        known_read = float(patches.power[ordinary].mean())
    return NoiseLine(0.0, 0.0, known_read * unit**2)


@cache
def _patterns() -> np.ndarray:
    """Eigenvectors of a Nyquist-sampled image's covariance, the least filled first."""
    axis = fft.fftfreq(256)
    covariance = fft.ifft2(disk_overlap(np.hypot(axis[:, None], axis), 0.5) ** 2).real
    y, x = np.indices((PATCH_PX, PATCH_PX)).reshape(2, -1)
    return np.linalg.eigh(covariance[y[:, None] - y, x[:, None] - x])[1].astype(np.float32)


def _unfold(tiles: np.ndarray) -> np.ndarray:
    """(tile, y, x) to (patch, pixel)."""
    windows = sliding_window_view(tiles, (PATCH_PX, PATCH_PX), axis=(1, 2))
    return windows[:, ::STRIDE_PX, ::STRIDE_PX].reshape(-1, PATCH_PX**2)


def _measure(values: np.ndarray, usable: np.ndarray, excess_read: np.ndarray) -> _Patches:
    count = len(values)
    keep = _unfold(usable).all(axis=1)
    keep |= keep.sum() < 4
    mean = values.mean(axis=0)  # removing it removes the camera's fixed pattern
    energy = np.zeros((keep.sum(), PATCH_PX**2))
    probes = values[:: max(1, count // 64)]
    for frame in probes:
        energy += np.abs(_unfold(frame - mean)[keep] @ _patterns()) ** 2 / len(probes)
    quiet = _patterns()[:, : _count_quiet(energy, len(probes))]
    weights = (quiet**2).mean(axis=1)

    power, level = np.empty((2, count, keep.sum()))
    for index, frame in enumerate(values):
        patches = _unfold(frame - mean)[keep]
        power[index] = (np.abs(patches @ quiet) ** 2).mean(axis=1) * count / (count - 1)
        level[index] = patches.real @ weights
    return _Patches(
        power=power.mean(axis=0) - _unfold(excess_read)[keep] @ weights,
        level=(_unfold(mean.real)[keep] @ weights).astype(float),
        # A frame is part of the mean that was removed, which hides some of its own noise.
        level_variance=(level**2).sum(axis=0) / (count - 1) * (count - 2) / (count - 1),
        covariance=(power * level).sum(axis=0) / (count - 1),
        signal=energy[:, PATCH_PX**2 // 2 :].mean(axis=1),
        freedom=(count - 1) * quiet.shape[1],
        overlap=float(weights @ weights) * (count - 2) / (count - 1),
    )


def _count_quiet(energy: np.ndarray, frames: int) -> int:
    """How many patterns lie on the noise plateau, judged where the light is strongest."""
    signal = energy.sum(axis=1)
    lively = energy[signal >= np.quantile(signal, 0.75)]
    scale = lively[:, : PATCH_PX**2 // 2].mean(axis=1, keepdims=True)
    profile = (lively / np.maximum(scale, np.finfo(float).tiny)).mean(axis=0)
    tolerance = 1.03 + 4 * np.sqrt(2 / (len(lively) * frames))
    count = 1
    while count < PATCH_PX**2 // 2 and profile[count] <= tolerance * profile[:count].mean():
        count += 1
    return count


def _outlier_ratio(freedom: float) -> float:
    """A mean square exceeds its expectation by this much only at a faulty pixel."""
    return 0.2 + (1 + 4 * np.sqrt(2 / (9 * freedom))) ** 3


def _fit_line(
    patches: _Patches,
    gain: float | None,
    offset_is_known: bool,
    read_variance: float | None,
    aliased: bool,
) -> tuple[np.ndarray, float]:
    """Return (gain, intercept, read variance) and the gain's standard error.

    Two kinds of equation hold at each place. The mean power lies on the line. And from frame
    to frame the power follows the brightness with the same slope, except for the part of the
    brightness that is read noise: this is what works on a flat sample, and what tells read
    noise from offset. A fourth unknown takes up light that coarse pixels fold into the patterns.
    """
    power, level, spread = patches.power, patches.level, patches.level_variance
    typical = max(float(np.median(power)), 1e-12)
    centre = float(np.median(level))
    zero, one = np.zeros_like(power), np.ones_like(power)
    leak = patches.signal if aliased else zero
    on_line = np.stack([level - centre, one, zero, leak], axis=1)
    # Start from the running median against brightness, which hot pixels do not move.
    order = np.array_split(np.argsort(level), min(16, max(1, len(level) // 8)))
    expected = np.interp(level, *([np.median(v[i]) for i in order] for v in (level, power)))
    slope = gain or 0.0
    for _ in range(5):
        expected = np.maximum(expected, max(np.quantile(power, 0.02) / 2, 1e-6 * typical))
        ordinary = power <= expected * _outlier_ratio(patches.freedom) * (2 if aliased else 1)
        # Patches overlap, so each counts for half.
        precision = ordinary * np.sqrt(patches.freedom / 4) / expected
        in_time = np.stack([spread, zero, -slope * patches.overlap * one, zero], axis=1)
        time_precision = precision / np.sqrt(np.maximum(spread, 1e-12)) * (not aliased)
        rows = [on_line * precision[:, None], in_time * time_precision[:, None]]
        targets = [power * precision, patches.covariance * time_precision]

        firm = 1e4 * np.sqrt(precision @ precision)
        photon = max(slope, 1e-6 * np.sqrt(typical)) ** 2
        priors = [([0, 0, 1, 0], USUAL_READ_VARIANCE * photon, 1 / (READ_VARIANCE_SPREAD * photon))]
        if read_variance is not None:
            priors = [([0, 0, 1, 0], read_variance, firm)]
        if gain is not None:
            priors.append(([1, 0, 0, 0], gain, firm))
        if offset_is_known:
            priors.append(([-centre, 1, -1, 0], 0, firm))  # type: ignore[list-item]
        design = np.vstack(rows + [np.multiply(row, weight) for row, _, weight in priors])
        target = np.hstack(targets + [value * weight for _, value, weight in priors])
        norms = np.maximum(np.linalg.norm(design, axis=0), 1e-30)
        inverse = np.linalg.pinv(design / norms) / norms[:, None]
        solution = inverse @ target
        expected, slope = on_line @ solution, max(solution[0], 0.0)
    line = np.array([solution[0], solution[1] - solution[0] * centre, solution[2]])
    return line, float(np.linalg.norm(inverse[0]))
