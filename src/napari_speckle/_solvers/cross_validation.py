"""Choose what a user would have to tune, by fitting half the frames and scoring the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np

from .._base.steps import Steps, part_of
from .estimator import HalfFit, TuningOptions
from .mean_term import MeanTerm, without_haze
from .observation import Observation
from .priors.roughness import ALONG
from .problem import Misfit, Problem
from .reweighting import reweighted

# The ladder of weights: the ratio between its rungs, over which the score is still a parabola,
# and the highest of them, at which nothing beyond the cutoff is left.
RUNG, HIGHEST_RUNG = 4.0, 4
# Predicting frames is not quite recovering the sample: it oversmooths dim samples and
# undersmooths bright ones. So the weight moves only this share of the way from a typical one.
BELIEF = 0.6
# A penalty that is alike in all directions smooths as much at this many times the weight.
EVEN_WEIGHT = 2.0
# Two-photon speckle reaches 2.2, and sparse spots more.
CONTRAST_RANGE = (0.03, 10)


@dataclass(frozen=True)
class WeightGrid:
    """The weights to try for one misfit, and the evaluations that each is given."""

    typical: float
    lowest_rung: int
    evaluations: int
    starts_afresh: bool = False  # at each rung, and not from the last
    along: float = 0.0  # the penalty may be this many times as heavy along fibres and edges


# Where a rung goes on from the last, more steps alone improve the score. The KLD, which is
# given few, would therefore always walk to the bottom of a long ladder.
VARIANCE_WEIGHTS = WeightGrid(typical=1.5, lowest_rung=-2, evaluations=8)
KLD_WEIGHTS = WeightGrid(typical=3.0, lowest_rung=-1, evaluations=7)
# For a speckled plane, whose start is near enough for every rung to set out from.
_plane_weights = partial(WeightGrid, lowest_rung=-1, starts_afresh=True, along=ALONG)
PLANE_VARIANCE_WEIGHTS = _plane_weights(typical=2.0, evaluations=5)
PLANE_KLD_WEIGHTS = _plane_weights(typical=2.5, evaluations=3)


def estimate_contrast(
    fitted: Observation, held_out: Observation, sample: np.ndarray, trust: np.ndarray
) -> float:
    """The speckle's contrast: a sample fitted to the covariance alone, over that in the mean.

    Both are compared above the frequencies of haze. Correlating each with the other half's mean
    keeps their noise out of the ratio: c = ⟨G·H·ρ, G·μ̂₂⟩/⟨G·μ̂₁, G·μ̂₂⟩. `trust` says where the
    sample was really fitted.
    """
    field = fitted.field
    predicted, own, other = (
        (trust[field.camera_points] * without_haze(field, image)).ravel().astype(float)
        for image in (field.blur(sample), fitted.mean, held_out.mean)
    )
    if own @ other > 0.3 * np.linalg.norm(own) * np.linalg.norm(other):
        contrast = (predicted @ other) / (own @ other)
    else:  # no structure to compare, so take all the light to be in focus
        light = float(fitted.mean.mean())
        contrast = sample[field.inner].mean() / light if light > 0 else 1.0
    return float(np.clip(contrast, *CONTRAST_RANGE))


class Rung(NamedTuple):
    """The best weight of a ladder, and the sample and the score at the rung nearest to it."""

    weight: float
    sample: np.ndarray
    score: float


def best_regularisation(
    problem: Problem, score: Callable[[np.ndarray], float], start: np.ndarray, weights: WeightGrid
) -> Steps[Rung]:
    """Walk from the typical weight to the lowest held-out `score`."""
    samples: dict[int, np.ndarray] = {}
    scores: dict[int, float] = {}
    best = 0

    def visit(rung: int) -> Steps[None]:
        origin = start if weights.starts_afresh else samples.get(best, start)
        steps = problem.solve(origin, weights.typical * RUNG**rung, weights.evaluations)
        done, then = (1 - 0.5 ** (len(scores) + n) for n in (0, 1))  # their number is not known
        samples[rung] = (yield from part_of(steps, done, then)).point
        scores[rung] = score(samples[rung])

    yield from visit(best)
    for direction in (-1, 1):
        while (
            weights.lowest_rung <= (rung := best + direction) <= HIGHEST_RUNG and rung not in scores
        ):
            yield from visit(rung)
            if scores[rung] < scores[best]:
                best = rung
    position = float(best)
    if best - 1 in scores and best + 1 in scores:
        below, here, above = (scores[best + step] for step in (-1, 0, 1))
        position += 0.5 * (below - above) / max(below - 2 * here + above, 1e-30)
    # What is typical of speckle says nothing of fringes.
    belief = BELIEF if problem.observation.field.model.illumination.is_random else 1
    return Rung(weights.typical * RUNG ** (belief * position), samples[best], scores[best])


def cross_validate(
    fit: HalfFit, own: Problem, other: Problem, options: TuningOptions, weights: WeightGrid
) -> Steps[HalfFit]:
    """The tuned fit, and beside it the one that the user asked for.

    Smoothing along structures harms a texture, so it is kept only if it predicts better.
    """

    def score(sample: np.ndarray) -> float:
        return other.misfit(sample, other.mean)[0]

    def solve(problem: Problem, start: np.ndarray, weight: float, turns: int) -> Steps[np.ndarray]:
        return (yield from problem.solve(start, weight, turns * weights.evaluations)).point

    def tune(problem: Problem) -> Steps[Rung]:
        if options.regularisation is None:
            return (yield from best_regularisation(problem, score, fit.sample, weights))
        # A typical weight stands in, to show what a heavier one takes away.
        weight = min(options.regularisation / options.sharpening, weights.typical)
        sample = yield from solve(problem, fit.sample, weight, 1 if weights.starts_afresh else 2)
        return Rung(weight, sample, score(sample) if problem.along else inf)

    is_directed = weights.along > 0 and not (options.is_start or options.is_plain)
    own = replace(own, misfit=_remembering_start(own.misfit), along=weights.along * is_directed)
    best = yield from part_of(tune(own), 0, 0.7 if is_directed else 0.9)
    if is_directed:
        even = replace(own, along=0.0)
        rival = yield from part_of(solve(even, fit.sample, EVEN_WEIGHT * best.weight, 1), 0.7, 0.9)
        if score(rival) < best.score:
            own, best = even, (yield from part_of(tune(even), 0.9, 0.9))
    weight, delivered = (options.regularisation or best.weight) / options.sharpening, None
    if weight != best.weight:
        start = best.sample
        if weights.starts_afresh:  # so few steps would leave much of the tuned fit's fine detail
            start = reweighted(own.observation, start, own.level, (best.weight, weight))
        delivered = yield from part_of(solve(own, start, weight, 2), 0.9, 1)
    tuning = replace(fit.tuning, regularisation=weight, along=own.along)
    return replace(fit, tuning=tuning, sample=best.sample, delivered=delivered)


def _remembering_start(misfit: Misfit) -> Misfit:
    """Rungs that start afresh all begin by asking the same."""
    first: list[tuple[np.ndarray, tuple[float, np.ndarray]]] = []

    def recall(sample: np.ndarray, mean: MeanTerm | None) -> tuple[float, np.ndarray]:
        if not first:
            first.append((sample, misfit(sample, mean)))
        return first[0][1] if np.array_equal(sample, first[0][0]) else misfit(sample, mean)

    return recall
