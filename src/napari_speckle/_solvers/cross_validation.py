"""Hold-out cross-validation: fit half of the frames, and score each choice on the other half."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base import Steps, part_of
from .estimator import HalfFit, TuningOptions
from .mean_term import MeanTerm
from .priors.roughness import ALONG
from .problem import Misfit, Problem, reweighted

# Smoothing weights are tried at whole powers of this ratio, over which the score is still a
# parabola. At the highest power, nothing beyond the cutoff is left.
WEIGHT_RATIO, HIGHEST_POWER = 4.0, 4

# Predicting frames is not quite recovering the sample: it oversmooths dim samples and
# undersmooths bright ones. So the log weight moves only this share of the way from a typical one.
SHRINKAGE = 0.6


@dataclass(frozen=True)
class WeightGrid:
    """The smoothing weights to try for one misfit: `typical` times powers of `WEIGHT_RATIO`."""

    typical: float
    lowest_power: int
    evaluations: int  # of the misfit, for each weight
    starts_afresh: bool = False  # each weight's fit sets out from the start, not from the best fit

    def weight(self, power: float) -> float:
        """The weight at a place on the grid, which need not be whole."""
        return self.typical * WEIGHT_RATIO**power


# Where each fit goes on from the last, more steps alone improve the score. The KLD, which is
# given few, would therefore always end at the lowest weight of a long grid.
VARIANCE_WEIGHTS = WeightGrid(typical=1.5, lowest_power=-2, evaluations=8)
KLD_WEIGHTS = WeightGrid(typical=3.0, lowest_power=-1, evaluations=7)
# For a recipe that `starts_near`.
NEAR_VARIANCE_WEIGHTS = WeightGrid(typical=2.0, lowest_power=-1, evaluations=5, starts_afresh=True)
NEAR_KLD_WEIGHTS = WeightGrid(typical=2.5, lowest_power=-1, evaluations=3, starts_afresh=True)


class BestWeight(NamedTuple):
    """A tuned weight, with the sample at the nearest that was tried."""

    weight: float
    sample: np.ndarray


def best_regularisation(
    problem: Problem, score: Callable[[np.ndarray], float], start: np.ndarray, weights: WeightGrid
) -> Steps[BestWeight]:
    """Search the grid downhill from the typical weight, for the lowest held-out `score`.

    A parabola through the best three scores refines the result between the weights of the grid.
    """
    samples: dict[int, np.ndarray] = {}
    scores: dict[int, float] = {}
    best, allowed = 0, range(weights.lowest_power, HIGHEST_POWER + 1)

    def visit(power: int) -> Steps[None]:
        origin = start if weights.starts_afresh else samples.get(best, start)
        steps = problem.solve(origin, weights.weight(power), weights.evaluations)
        done, then = (1 - 0.5 ** (len(scores) + n) for n in (0, 1))  # their number is not known
        samples[power] = (yield from part_of(steps, done, then)).point
        scores[power] = score(samples[power])

    yield from visit(best)
    for direction in (-1, 1):
        while (power := best + direction) in allowed and power not in scores:
            yield from visit(power)
            if scores[power] < scores[best]:
                best = power
    position = float(best)
    if best - 1 in scores and best + 1 in scores:
        below, here, above = (scores[best + step] for step in (-1, 0, 1))
        position += 0.5 * (below - above) / max(below - 2 * here + above, 1e-30)
    if problem.observation.field.recipe.has_sampling_error:  # no weight is typical of fringes
        position *= SHRINKAGE
    return BestWeight(weights.weight(position), samples[best])


def cross_validate(
    fit: HalfFit, own: Problem, other: Problem, options: TuningOptions, weights: WeightGrid
) -> Steps[HalfFit]:
    """Tune the smoothing on `own`, from `fit.sample`, by the misfit of the `other` half.

    The result has the tuned fit, and as `delivered` the one at the weight that the user asked for.
    """

    def score(sample: np.ndarray) -> float:
        return other.misfit(sample, other.mean)[0]

    def solve(start: np.ndarray, weight: float, times: int) -> Steps[np.ndarray]:
        return (yield from own.solve(start, weight, times * weights.evaluations)).point

    is_directed = own.observation.field.recipe.directs_roughness and not options.is_plain
    own = replace(own, misfit=_remembering_start(own.misfit), along=ALONG * is_directed)
    if options.regularisation is None:
        best = yield from part_of(best_regularisation(own, score, fit.sample, weights), 0, 0.9)
    else:  # a typical weight stands in, to show what a heavier one takes away
        usual = min(options.regularisation / options.sharpening, weights.typical)
        solving = solve(fit.sample, usual, 1 if weights.starts_afresh else 2)
        best = BestWeight(usual, (yield from part_of(solving, 0, 0.9)))
    weight, delivered = (options.regularisation or best.weight) / options.sharpening, None
    if weight != best.weight:
        start = best.sample
        if weights.starts_afresh:  # so few steps would leave much of the tuned fit's fine detail
            start = reweighted(own.observation, start, own.level, (best.weight, weight))
        delivered = yield from part_of(solve(start, weight, 2), 0.9, 1)
    tuning = replace(fit.tuning, regularisation=weight, along=own.along)
    return replace(fit, tuning=tuning, sample=best.sample, delivered=delivered)


def _remembering_start(misfit: Misfit) -> Misfit:
    """Cache the first evaluation, with which all the fits that start afresh begin."""
    first: list[tuple[np.ndarray, tuple[float, np.ndarray]]] = []

    def recall(sample: np.ndarray, mean: MeanTerm | None) -> tuple[float, np.ndarray]:
        if not first:
            first.append((sample, misfit(sample, mean)))
        return first[0][1] if np.array_equal(sample, first[0][0]) else misfit(sample, mean)

    return recall
