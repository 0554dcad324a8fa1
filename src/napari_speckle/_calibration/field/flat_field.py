"""How the light falls off over the field, from an even slide or from many fields of samples.

The profile is exp(P(y, x)) for a polynomial P, so a Gaussian beam is of degree 2. It is smooth on
purpose: a slide's dust and the speckle that is left in its mean are not the sample's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, comb

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage

from ..._base import SpeckleError
from .registration import without_hot_pixels

CELLS = 32  # along a side of a slide
INDEPENDENT_PX = 8  # smaller cells share the speckle that is left in a mean
SLIDE_DEGREES, SAMPLE_DEGREES = (2, 4, 6, 8), (2, 4)
# Of the peak. Dividing by less would show mostly noise.
DIMMEST = 0.1
# Nine in ten of a slide's cells depart from its profile by less, and this share of them is lit.
MOST_UNEVEN, LEAST_LIT = 0.2, 0.5
FEWEST_FIELDS, MOST_PEAKS = 8, 500
# Of a field's bright structures. Fainter maxima may be noise, or the rings around a spot.
FAINTEST_PEAK = 0.3


@dataclass(frozen=True, eq=False)
class Levels:
    """The logarithm of the brightness at some (y, x) `places`, which run from −1 to 1."""

    places: np.ndarray
    logs: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Levels":
        return Levels(self.places[chosen], self.logs[chosen])


@dataclass(frozen=True, eq=False)
class FieldLight:
    """What one mean image says of the light: its `cells` if it is a slide, and its `peaks`."""

    cells: Levels | None
    peaks: Levels

    @classmethod
    def of(cls, light: np.ndarray) -> "FieldLight":
        """`light` is (y, x), in counts above the offset."""
        light = without_hot_pixels(light)
        return cls(_cells(light), _peaks(light))


@dataclass(frozen=True, eq=False)
class Profile:
    """The light on each pixel, as an `image` with a peak of 1.

    `error_fraction` is how far a slide's cells scatter about it. Of samples, it is the profile's
    standard error where that is largest.
    """

    image: np.ndarray
    is_slide: bool
    error_fraction: float


def fit_profile(fields: Sequence[FieldLight], shape: tuple[int, ...]) -> Profile:
    """From fields of this (y, x) shape: one or more of an even slide, or many of samples."""
    slides = [each.cells for each in fields if each.cells is not None]
    if is_slide := len(slides) == len(fields):
        coefficients, error = _of_slides(slides, shape)
    else:
        coefficients, error = _of_samples([each.peaks for each in fields if len(each.peaks.logs)])
    logs = _on_grid(coefficients, shape)
    if is_slide:  # beyond a field stop, the polynomial is free to rise
        places = np.concatenate([each.places for each in slides])
        logs = logs.clip(max=legendre.legval2d(places[:, 0], places[:, 1], coefficients).max())
    return Profile(np.exp(logs - logs.max()).clip(DIMMEST).astype(np.float32), is_slide, error)


def _scaled(index: np.ndarray, side: int) -> np.ndarray:
    return (2 * index + 1) / side - 1


def _on_grid(coefficients: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    y, x = (_scaled(np.arange(side), side) for side in shape)
    return legendre.leggrid2d(y, x, coefficients)


def _cells(light: np.ndarray) -> Levels | None:
    """The mean of each lit cell, or None if the image is no even slide."""
    size = max(4, ceil(max(light.shape) / CELLS))
    edges = [np.linspace(0, side, max(side // size, 4) + 1).astype(int) for side in light.shape]
    sums = np.add.reduceat(np.add.reduceat(light, edges[0][:-1], 0, float), edges[1][:-1], 1)
    means = sums / np.outer(*map(np.diff, edges))
    is_lit = means > max(DIMMEST * np.quantile(means, 0.95), 0)
    if is_lit.mean() < LEAST_LIT:
        return None
    middles = (_scaled((each[1:] + each[:-1] - 1) / 2, each[-1]) for each in edges)
    places = np.stack(np.meshgrid(*middles, indexing="ij"), axis=-1)
    cells = Levels(places[is_lit], np.log(means[is_lit]))
    left = _fit([cells], 4 if _can_tell(4, len(cells.logs)) else 2)[1]
    return cells if np.quantile(np.abs(left), 0.9) < MOST_UNEVEN else None


def _peaks(light: np.ndarray) -> Levels:
    """The local maxima. Unlike the mean, their height does not depend on how crowded a place is."""
    smooth = ndimage.gaussian_filter(light, 1.0)
    is_peak = (smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > 0)
    is_peak[[0, -1]] = is_peak[:, [0, -1]] = False
    indices, logs = np.argwhere(is_peak), np.log(smooth[is_peak], dtype=float)
    peaks = Levels(_scaled(indices, np.array(light.shape)), logs)  # type: ignore[arg-type]
    if len(logs):
        peaks = peaks[logs > _bright(logs) + np.log(DIMMEST * FAINTEST_PEAK)]
    return peaks


def _bright(logs: np.ndarray) -> float:
    """The height of a field's structures: the median one, by their share of the squared light."""
    squares = np.exp(2 * (logs - logs.max()))
    # However bright, a few specks of dirt are not the structures.
    squares = squares.clip(max=np.sort(squares)[-min(5, len(logs))])
    return float(np.quantile(logs, 0.5, weights=squares, method="inverted_cdf"))


def _fit(fields: Sequence[Levels], degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Legendre coefficients and the residuals, by Huber's least squares.

    Each field has a brightness of its own, so only its contrasts count.
    """
    orders = np.add.outer(*[np.arange(degree + 1)] * 2).ravel()
    is_used = (orders > 0) & (orders <= degree)
    places, logs = (
        np.concatenate(x) for x in zip(*((f.places, f.logs) for f in fields), strict=True)
    )
    owner = np.repeat(np.arange(len(fields)), [len(each.logs) for each in fields])
    terms = legendre.legvander2d(places[:, 0], places[:, 1], [degree] * 2)
    table = np.column_stack([terms[:, is_used], logs])
    weights, starts = np.ones(len(logs)), np.flatnonzero(np.diff(owner, prepend=-1))
    for _ in range(6):
        means = np.add.reduceat(table * weights[:, None], starts)
        centred = table - (means / np.add.reduceat(weights, starts)[:, None])[owner]
        gram = centred.T @ (centred * weights[:, None])
        fitted = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0]
        left = centred[:, -1] - centred[:, :-1] @ fitted
        weights = 1 / np.maximum(np.abs(left) / (2 * np.median(np.abs(left)) + 1e-6), 1)
    coefficients = np.zeros(len(orders))
    coefficients[is_used] = fitted
    return coefficients.reshape(degree + 1, -1), left


def _can_tell(degree: int, cells: float) -> bool:
    """Whether there are many more cells than a polynomial of this degree has terms."""
    return cells > 8 * comb(degree + 2, 2)


def _of_slides(slides: Sequence[Levels], shape: tuple[int, ...]) -> tuple[np.ndarray, float]:
    """The degree is chosen by the Bayesian information criterion."""
    most = shape[0] * shape[1] / INDEPENDENT_PX**2
    count, best = sum(min(len(each.logs), most) for each in slides), None
    for degree in SLIDE_DEGREES:
        coefficients, left = _fit(slides, degree)
        error = 1.25 * float(np.abs(left).mean())  # the standard deviation, but for dust
        score = 2 * count * np.log(error + 1e-4) + comb(degree + 2, 2) * np.log(count)
        if best is None or (score < best[0] and _can_tell(degree, count)):
            best = score, coefficients, error
    assert best is not None
    return best[1:]


def _of_samples(fields: Sequence[Levels]) -> tuple[np.ndarray, float]:
    """Structures are taken to be as bright in one part of the field as in another, on average.

    The error is the jackknife's over groups of fields, which also choose the degree.
    """
    if len(fields) < FEWEST_FIELDS:
        raise SpeckleError(
            "This is no even slide, so the light can be told from the sample only by comparing "
            f"many fields. Give a bright, evenly fluorescent slide, or at least {FEWEST_FIELDS} "
            f"fields in place of {max(len(fields), 1)}: 20 or more are better."
        )
    coefficients = np.zeros((1, 1))
    for _ in range(4):  # which peaks are bright can be told only once the profile is divided out
        chosen = [_brightest(each, coefficients) for each in fields]
        coefficients = _fit(chosen, SAMPLE_DEGREES[0])[0]
    groups, best = np.arange(len(chosen)) % FEWEST_FIELDS, None
    for degree in SAMPLE_DEGREES:
        maps, misses = [], []
        for group in range(FEWEST_FIELDS):
            part = _fit([f for f, g in zip(chosen, groups, strict=True) if g != group], degree)[0]
            maps.append((logs := _on_grid(part, (CELLS, CELLS))) - logs.mean())
            others = (_divided(chosen[number], part) for number in np.flatnonzero(groups == group))
            misses.append(np.mean([np.abs(each - np.median(each)).mean() for each in others]))
        error = float(np.sqrt((FEWEST_FIELDS - 1) * np.var(maps, axis=0).max()))
        gains = None if best is None else best[0] - misses
        if gains is None or gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(FEWEST_FIELDS):
            best = np.array(misses), degree, error
    assert best is not None
    return _fit(chosen, best[1])[0], best[2]


def _divided(levels: Levels, coefficients: np.ndarray) -> np.ndarray:
    return levels.logs - legendre.legval2d(levels.places[:, 0], levels.places[:, 1], coefficients)


def _brightest(peaks: Levels, coefficients: np.ndarray) -> Levels:
    logs = _divided(peaks, coefficients)
    chosen = np.flatnonzero(logs > _bright(logs) + np.log(FAINTEST_PEAK))
    return peaks[np.random.default_rng(0).permutation(chosen)[:MOST_PEAKS]]
