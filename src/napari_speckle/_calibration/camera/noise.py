"""The camera's noise by photon transfer: `variance = gain × (counts − offset) + read noise²`."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..first_pass import Excerpt
from ..known import KnownCalibration
from .noise_patches import NoisePatches, measure_patches

# In photons². A usual camera is assumed, unless a fit that allows any camera clearly differs.
USUAL_READ_VARIANCE, USUAL_SPREAD, ANY_SPREAD = 2.0, 0.5, 30.0
# No camera pixel holds more photons; a line that says so was fitted to a noise-free stack.
MOST_PHOTONS = 1e6
SIGNIFICANT = 4.0  # standard errors


@dataclass(frozen=True)
class NoiseLine:
    """In counts. A gain of 0 means that the noise does not grow with the light."""

    gain: float
    offset: float
    read_variance: float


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

    if has_photons:
        known_gain = None if gain is None else gain / unit
        fit = partial(_fit_line, patches, known_gain, offset_is_known, known_read)
        (slope, intercept, read), errors = fit(ANY_SPREAD)
        if abs(read - USUAL_READ_VARIANCE * slope**2) < 3 * errors[2] or read < 0:
            (slope, intercept, read), errors = fit(USUAL_SPREAD)
        least_slope = max(SIGNIFICANT * errors[0], float(np.ptp(patches.level)) / MOST_PHOTONS)
        if gain or slope > least_slope:
            slope = known_gain or slope
            read = max(read, 0) if known_read is None else known_read
            offset = 0 if offset_is_known else (read - intercept) / slope
            if known_read is None:
                # No light is negative, and neither is a camera's offset.
                darkest = float(np.quantile(patches.level, 0.002))
                lowest = 0 if darkest > 0 else -np.inf
                offset = 0 if offset_is_known else min(max(offset, lowest), darkest)
                read = max(intercept + slope * offset, 0)
            return NoiseLine(slope * unit, offset * unit, read * unit**2)
    if known_read is None:
        (_, known_read, _), _ = _fit_line(patches, 0.0, False, 0.0, USUAL_SPREAD)
    return NoiseLine(0.0, 0.0, max(known_read, 0) * unit**2)


def _fit_line(
    patches: NoisePatches,
    gain: float | None,
    offset_is_known: bool,
    read_variance: float | None,
    read_spread: float,
) -> tuple[list[float], list[float]]:
    """Return the gain, the intercept and the read variance, and their standard errors.

    Two kinds of equation hold at each place. The mean power lies on the line. And from frame
    to frame the power follows the brightness with the same slope, except for the part of the
    brightness that is read noise: this is what works on a flat sample, and what tells read
    noise from offset.
    """
    power, level, spread = patches.power, patches.level, patches.level_variance
    least = max(float(np.quantile(power, 0.02)) / 2, 1e-6 * float(np.median(power)), 1e-14)
    centre = float(np.median(level))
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
            priors.append(([-centre, 1, -1], 0, firm))
        design = np.vstack(rows + [np.multiply(row, weight) for row, _, weight in priors])
        target = np.hstack(targets + [value * weight for _, value, weight in priors])
        norms = np.linalg.norm(design, axis=0).clip(1e-30)
        inverse = np.linalg.pinv(design / norms) / norms[:, None]
        solution = inverse @ target
        expected, slope, read = on_line @ solution, max(solution[0], 0.0), max(solution[2], 0.0)
    slope, at_centre, read = solution.tolist()
    return [slope, at_centre - slope * centre, read], np.linalg.norm(inverse, axis=1).tolist()
