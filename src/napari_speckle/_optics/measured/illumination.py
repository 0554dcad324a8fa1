"""An illumination known by examples, of which only the mean and the power spectrum are used."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product

import numpy as np
from scipy import ndimage

from ..._base import SpeckleError, check_positive
from ..model import Grid, Illumination
from ..projectors import PatternProjector, Projector
from ..theory.speckle import KNOTS, SHAPE_PARAMETERS
from .spectra import Rings, checked_planes, mean_power

SMALLEST_SIDE_PX = 16
PEAK_OVER_SURROUNDINGS, HARMONIC_OVER_SURROUNDINGS = 30, 1.5
PEAK_REACH_BINS = 2  # the window's main lobe
NEGLIGIBLE_SHARE = 0.002  # of the variance
STRAY_SHARE = 0.01  # of the fringes' variance
SIGNIFICANT = 5.0  # standard errors
# Under this share of its peak, the blur's power is too uncertain to divide by.
FAINTEST_BLUR = 1e-4


@dataclass(frozen=True, eq=False)
class MeasuredIllumination(Illumination):
    """A power spectrum of sharp peaks, as fringes make, and a continuum, as speckle makes."""

    peak_frequencies_per_nm: np.ndarray  # (peak, 2), each with its opposite
    peak_variances: np.ndarray
    continuum: np.ndarray  # the variance in each bin of the patterns' FFT
    pixel_nm: float
    highest_per_nm: float

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return (self.highest_per_nm,) * 2

    def spectrum(self, grid: Grid) -> np.ndarray:
        variances = self._continuum_on(grid)
        # Sharing a peak among the four bins around it keeps its power and its mean position.
        position = self.peak_frequencies_per_nm * np.multiply(grid.shape, grid.spacing_nm)
        for corner in product((0, 1), repeat=2):
            index = np.floor(position).astype(int) + corner
            share = (1 - np.abs(position - index)).prod(axis=1)
            np.add.at(variances, tuple((index % grid.shape).T), share * self.peak_variances)
        return variances * variances.size

    def _continuum_on(self, grid: Grid) -> np.ndarray:
        if not self.continuum.any():
            return np.zeros(grid.shape)
        own_extent_nm = np.multiply(self.continuum.shape, self.pixel_nm)
        # Averaged over a bin of the grid, where that is wider than one of the patterns'.
        sigma_bins = own_extent_nm / np.multiply(grid.shape, grid.spacing_nm) / 3.5
        smooth = ndimage.gaussian_filter(self.continuum, sigma_bins, mode="wrap")
        at = [axis * nm for axis, nm in zip(grid.frequencies_per_nm(), own_extent_nm, strict=True)]
        bins = np.broadcast_arrays(*at)
        values = ndimage.map_coordinates(smooth, bins, order=1, mode="grid-wrap")
        values *= grid.lateral_frequency_per_nm() < self.cutoff_per_nm[-1]
        return values * self.continuum.sum() / (values.sum() or 1)


class Fringes(MeasuredIllumination):
    """An illumination with most of its variance in sharp peaks: fringes, or a grid of spots."""

    is_random = False

    @cached_property
    def peak_slopes(self) -> np.ndarray:
        """∂(log power)/∂θ as (parameter of `RealSpeckle.shape`, peak). Only radial ones act."""
        radius = np.hypot(*self.peak_frequencies_per_nm.T) / self.cutoff_per_nm[-1]
        slopes = np.zeros((SHAPE_PARAMETERS, len(radius)))
        slopes[3:-2] = [np.interp(radius, rise, (0, 1)) for rise in pairwise(KNOTS)]
        return slopes - np.average(slopes, 1, self.peak_variances, keepdims=True)

    def departed(self, departures: np.ndarray) -> "Fringes":
        gains = np.exp(departures @ self.peak_slopes)
        return replace(self, peak_variances=self.peak_variances * gains)

    def ranking_spectrum(self, grid: Grid) -> np.ndarray:
        # They light few components of a flat sample, but any other spreads them over the rest.
        return np.full(grid.shape, self.spectrum(grid).mean())

    def projector(self, analysis: np.ndarray, window: Grid, seen: tuple[int, ...]) -> Projector:
        return PatternProjector(analysis, self.patterns(window))

    def patterns(self, grid: Grid) -> np.ndarray:
        """Real waves on the grid, not periodic, whose outer products sum to the covariance.

        A little coarse variance is added. Without it, a sample that moves or bleaches unevenly
        could only be explained by one with beads at the fringes' period.
        """
        rest = self._continuum_on(grid)
        coarse = grid.lateral_frequency_per_nm() <= self.cutoff_per_nm[-1] / 2
        rest += STRAY_SHARE * self.peak_variances.sum() * coarse / coarse.sum()
        lit = rest > 0
        on_grid = np.stack(np.broadcast_arrays(*grid.frequencies_per_nm()), axis=-1)[lit]
        frequencies = np.concatenate([self.peak_frequencies_per_nm, on_grid])
        positions_nm = np.indices(grid.shape) * np.reshape(grid.spacing_nm, (-1, 1, 1))
        phase = 2 * np.pi * np.tensordot(frequencies, positions_nm, 1)
        # With each frequency's opposite there too, cos + sin does for both quadratures.
        amplitude = np.sqrt(np.concatenate([self.peak_variances, rest[lit]]))
        return amplitude[:, None, None] * (np.cos(phase) + np.sin(phase))


def measured_illumination(patterns: np.ndarray, pixel_nm: float) -> MeasuredIllumination:
    """Take the statistics of example patterns, scaled to a mean of 1.

    Parameters
    ----------
    patterns
        Intensities with axes (pattern, y, x) and no offset. They need not be those that lit
        the sample, nor cover the same field.
    pixel_nm
        The patterns' own pixel size.
    """
    pixel_nm = check_positive("illumination's pixel size in nm", pixel_nm)
    stack = checked_planes(patterns, "illumination", "uif", SMALLEST_SIDE_PX).astype(np.float32)
    levels = stack.mean(axis=(1, 2), keepdims=True)
    if (dark := levels.ravel() <= 0.05 * stack.std(axis=(1, 2))).any():
        raise SpeckleError(
            f"Illumination pattern {dark.argmax()} (counting from 0) has a mean of "
            f"{levels.flat[dark.argmax()]:.3g}. Give intensities, with their mean left in."
        )
    stack /= levels
    # The beam's profile is not part of the pattern.
    mean, beam = stack.mean(axis=0), np.zeros(stack.shape[1:], np.float32)
    for _ in range(3):  # one smoothing alone would flatten the profile's peak
        beam += ndimage.gaussian_filter(mean - beam, np.divide(mean.shape, 8))
    stack -= beam
    return illumination_from_power(relative_power(stack, beam), len(stack), pixel_nm)


def relative_power(departures: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The variance in each FFT bin of (image, y, x), as if their `mean` were 1 everywhere."""
    return mean_power(departures) / mean_power(mean[None]).sum()


def illumination_from_power(
    power: np.ndarray,
    count: int,
    pixel_nm: float,
    *,
    blur_power: np.ndarray | None = None,
    centred: bool = False,
) -> MeasuredIllumination:
    """Remove the noise and any blur from the `relative_power` of `count` patterns.

    `centred` says that the patterns' own mean was subtracted, which takes away one part in
    `count` of random speckle, and nothing of evenly stepped fringes.
    """
    rings = Rings(power.shape)
    floor = float(power[rings.corners].mean())
    blur = np.ones(power.shape) if blur_power is None else blur_power
    unblur = (blur > FAINTEST_BLUR) / np.maximum(blur, FAINTEST_BLUR)
    excess = power - floor
    frequencies, variances = _take_peaks(excess, power, unblur)

    # The window leaves about a quarter of the bins independent.
    error = floor * np.sqrt(4 / count * (1 / rings.sizes + 1 / rings.corners.sum()))
    profile = rings.average(excess * unblur)
    clear = (rings.average(excess) > SIGNIFICANT * error) & (profile > 1e-3 * profile.max())
    continuum = np.zeros(power.shape)
    cutoff = float(np.hypot(*frequencies.T).max(initial=0))
    if clear.any():
        last = np.flatnonzero(clear)[-1]
        inside = (rings.index <= last) & (rings.radius_per_px < 0.5)
        restored = excess * unblur * inside * (count / (count - 1) if centred else 1)
        if restored.sum() > 10 * NEGLIGIBLE_SHARE * variances.sum():
            continuum = ndimage.gaussian_filter(restored, 1, mode="wrap").clip(0) * inside
            continuum *= restored.sum() / continuum.sum()
            cutoff = max(cutoff, min((last + 0.5) * rings.width_per_px, 0.5))
    if continuum.sum() + variances.sum() < 1e-6 or cutoff < 2 * rings.width_per_px:
        raise SpeckleError(
            "The illumination shows no pattern: it is uniform, only noise, or finer than its "
            "pixels. Give images of the speckle or fringes, with two pixels or more to a grain."
        )
    kind = Fringes if variances.sum() > continuum.sum() else MeasuredIllumination
    return kind(frequencies / pixel_nm, variances, continuum, pixel_nm, float(cutoff / pixel_nm))


def _take_peaks(
    excess: np.ndarray, power: np.ndarray, unblur: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move sharp peaks out of `excess`; return their frequencies per pixel and variances."""
    shape = np.array(power.shape)
    steps = np.indices((4 * PEAK_REACH_BINS + 1,) * 2).reshape(2, -1).T - 2 * PEAK_REACH_BINS
    in_lobe = np.abs(steps).max(axis=1) <= PEAK_REACH_BINS
    is_top = power == ndimage.maximum_filter(power, 3, mode="wrap")
    is_top &= excess * unblur > NEGLIGIBLE_SHARE / 4 * (excess * unblur).sum()
    positions: list[np.ndarray] = []  # in bins
    variances = []

    def take(index: np.ndarray, least_ratio: float) -> None:
        index = index % shape
        centre = (index + shape // 2) % shape - shape // 2
        lobe, around = (tuple(((index + steps[part]) % shape).T) for part in (in_lobe, ~in_lobe))
        is_sharp = excess[tuple(index)] > least_ratio * np.median(power[around])
        if is_sharp and np.abs(centre).max() > PEAK_REACH_BINS and unblur[tuple(index)]:
            base = max(float(np.median(excess[around])), 0)
            weights = (excess[lobe] - base).clip(0)
            positions.append(centre + weights @ steps[in_lobe] / weights.sum())
            variances.append(weights @ unblur[lobe])
            excess[lobe] = base

    for index in sorted(np.argwhere(is_top), key=lambda index: -power[tuple(index)]):
        take(index, PEAK_OVER_SURROUNDINGS)
    # A harmonic's place is known, so it need not stand out as much.
    sums = [first + second for first, second in product(positions, repeat=2)]
    for index in np.unique(np.rint(np.reshape(sums, (-1, 2))).astype(int), axis=0):
        if (np.abs(index) < shape / 2).all():
            take(index, HARMONIC_OVER_SURROUNDINGS)
    return np.reshape(positions, (-1, 2)) / shape, np.array(variances)
