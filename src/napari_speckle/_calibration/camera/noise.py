"""The camera's noise: the line variance = gain × (counts − offset) + read noise², from patches.

A patch is expanded in an orthonormal basis, ordered by how little band-limited light reaches
each pattern. The first patterns lie beyond the cutoff, and hold only noise.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._base.spare_cores import in_parallel
from ..first_pass import Excerpt
from ..known import KnownCalibration
from .filtering import Filtering, find_filtering
from .kriging import image_covariance

# Small patches follow the speckle's brightness better; large ones reject more of its light.
PATCH_SIDES_PX = (8, 12, 16)
ENOUGH_PATTERNS = 6
IN_BAND_PATTERNS = 16
# The leak is predicted for a sample of points; a smooth one leaks less.
USUAL_LEAK = 0.6
MOST_LEAK = 0.5  # of the power
TOLERATED_LEAK = 0.03  # of the noise, in the worst pattern and among the most variable patches

# In photons². A usual camera is assumed, unless a fit that allows any camera clearly differs.
USUAL_READ_VARIANCE, USUAL_SPREAD, ANY_SPREAD = 2.0, 0.5, 30.0
# In photons, and likewise. Bright frames of little contrast hardly fix the line's slope without it.
USUAL_OFFSET, OFFSET_SPREAD = 50.0, 50.0
# No camera pixel holds more photons; a line that says so was fitted to a noise-free stack.
MOST_PHOTONS = 1e6
SIGNIFICANT = 4.0  # standard errors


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

    level, power, inside = np.array(in_parallel(measure, values), float).swapaxes(0, 1)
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


@dataclass(frozen=True)
class NoiseLine:
    """In counts. A gain of 0 means that the noise does not grow with the light."""

    gain: float
    offset: float
    read_variance: float
    filtering: Filtering | None = None  # what shows that the noise is not a camera's own


def fit_noise(
    tiles: Excerpt,
    usable: np.ndarray,
    cutoff_per_px: float,
    known: KnownCalibration,
    has_photons: bool,
) -> NoiseLine:
    """Fit what is not `known` of the line, by iteratively reweighted least squares.

    The variance is the power beyond `cutoff_per_px`, where there is no light. `usable` (tile, y, x)
    masks the tiles. A known offset is already removed from them, so the line's is then 0.
    """
    gain = None if known.gain is None else float(np.mean(known.gain, dtype=float))
    if known.noise_spectrum is not None:
        return NoiseLine(gain or 0.0, 0.0, float(known.noise_spectrum.mean(dtype=float)))
    offset_is_known = known.offset is not None
    read_variance = None if known.read_noise is None else known.read_noise**2
    unit = tiles.unit
    known_read = None if read_variance is None else float(np.mean(read_variance)) / unit**2
    uneven_read = np.zeros(usable.shape)
    if isinstance(read_variance, np.ndarray):
        uneven_read = tiles.cut(read_variance - read_variance.mean()) / unit**2
    patches = measure_patches(tiles.values, usable, uneven_read, cutoff_per_px)

    filtering = None
    if has_photons:
        filtering = find_filtering(tiles, usable, cutoff_per_px)
        known_gain = None if gain is None else gain / unit
        fit = partial(_fit_line, patches, known_gain, offset_is_known, known_read)
        (slope, intercept, read), errors = fit(spread := ANY_SPREAD)
        if abs(read - USUAL_READ_VARIANCE * slope**2) < 3 * errors[2] or read < 0:
            (slope, intercept, read), errors = fit(spread := USUAL_SPREAD)
        least_slope = max(SIGNIFICANT * errors[0], float(np.ptp(patches.level)) / MOST_PHOTONS)
        if gain or slope > least_slope:
            if not (gain or offset_is_known):
                surprise = read - intercept - USUAL_OFFSET * slope**2
                if abs(surprise) < 3 * np.hypot(errors[3], OFFSET_SPREAD * slope**2):
                    (slope, intercept, read), _ = fit(spread, slope)
            slope = known_gain or slope
            read = max(read, 0) if known_read is None else known_read
            offset = 0 if offset_is_known else (read - intercept) / slope
            if known_read is None:
                # No light is negative, and neither is a camera's offset.
                darkest = float(np.quantile(patches.level, 0.002))
                lowest = 0 if darkest > 0 else -np.inf
                offset = 0 if offset_is_known else min(max(offset, lowest), darkest)
                read = max(intercept + slope * offset, 0)
            return NoiseLine(slope * unit, offset * unit, read * unit**2, filtering)
    if known_read is None:
        (_, known_read, _), _ = _fit_line(patches, 0.0, False, 0.0, USUAL_SPREAD)
    return NoiseLine(0.0, 0.0, max(known_read, 0) * unit**2, filtering)


def _fit_line(
    patches: NoisePatches,
    gain: float | None,
    offset_is_known: bool,
    read_variance: float | None,
    read_spread: float,
    photon_for_offset: float | None = None,
) -> tuple[list[float], list[float]]:
    """Return the gain, the intercept and the read variance, and their standard errors.

    A fourth error is that of gain × offset. Given a `photon_for_offset`, which is a rough gain, the
    offset is drawn to the usual one.

    Two kinds of equation hold at each place. The mean power lies on the line. And from frame
    to frame the power follows the brightness with the same slope, except for the part of the
    brightness that is read noise: this is what works on a flat sample, and what tells read
    noise from offset.
    """
    power, level, spread = patches.power, patches.level, patches.level_variance
    least = max(float(np.quantile(power, 0.02)) / 2, 1e-6 * float(np.median(power)), 1e-14)
    centre = float(np.median(level))
    to_offset = [centre, -1, 1]  # from the unknowns to gain × offset
    zero, one = np.zeros_like(power), np.ones_like(power)
    # Start from the running median against brightness, which hot pixels do not move.
    order = np.array_split(np.argsort(level), min(16, max(1, len(level) // 8)))
    levels, powers = ([np.median(values[part]) for part in order] for values in (level, power))
    expected = np.interp(level, levels, powers)
    # Only a faulty pixel lifts a mean square this far above its expectation.
    outlier_ratio = 0.3 + (1 + 4 * np.sqrt(2 / (9 * patches.freedom))) ** 3
    slope, read = gain or 0.0, 0.0
    for _ in range(8):
        expected = np.maximum(expected, least)
        ordinary = power <= expected * outlier_ratio + 2 * patches.leak
        # Patches overlap, so each counts for half.
        precision = ordinary / np.hypot(expected * np.sqrt(4 / patches.freedom), patches.leak / 2)
        # Read noise scatters the mean brightness too, which would flatten the line.
        blurred = read * patches.overlap / patches.frames / max(float(level.var()), 1e-30)
        brightness = (level - centre) * (1 - min(blurred, 0.9))
        on_line = np.stack([brightness, one, zero], axis=1)
        in_time = [spread, zero, -slope * patches.overlap * one]
        weighted = np.stack([*in_time, patches.power_covariance], axis=1)
        weighted *= (precision / np.sqrt(np.maximum(spread, 1e-14)))[:, None]
        # Pooled, since the chance differences between places say nothing of the slope.
        pooled = np.array([weighted[part].sum(axis=0) / np.sqrt(len(part)) for part in order])
        rows = [on_line * precision[:, None], pooled[:, :3]]
        targets = [power * precision, pooled[:, 3]]

        firm = 1e4 * np.sqrt(precision @ precision)
        priors: list[tuple[list[float], float, float]] = []
        if read_variance is None:
            photon = max(slope**2, 1e-9 * least)
            priors.append(([0, 0, 1], USUAL_READ_VARIANCE * photon, 1 / (read_spread * photon)))
        else:
            priors.append(([0, 0, 1], read_variance, firm))
        if gain is not None:
            priors.append(([1, 0, 0], gain, firm))
        if offset_is_known:
            priors.append((to_offset, 0, firm))
        elif photon_for_offset:
            photon = photon_for_offset**2
            priors.append((to_offset, USUAL_OFFSET * photon, 1 / (OFFSET_SPREAD * photon)))
        design = np.vstack(rows + [np.multiply(row, weight) for row, _, weight in priors])
        target = np.hstack(targets + [value * weight for _, value, weight in priors])
        norms = np.linalg.norm(design, axis=0).clip(1e-30)
        inverse = np.linalg.pinv(design / norms) / norms[:, None]
        solution = inverse @ target
        expected, slope, read = on_line @ solution, max(solution[0], 0.0), max(solution[2], 0.0)
    slope, at_centre, read = solution.tolist()
    errors = np.linalg.norm([*inverse, to_offset @ inverse], axis=1)
    return [slope, at_centre - slope * centre, read], errors.tolist()
