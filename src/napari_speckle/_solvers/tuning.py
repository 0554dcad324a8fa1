"""Choose what a user would have to tune, by fitting half the frames and scoring the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._steps import Steps, part_of
from .estimator import HalfFit, Wish
from .fit import Problem
from .mean_term import without_haze
from .observation import Observation

# The ladder of weights: the ratio between its rungs, over which the score is still a parabola,
# and the highest of them, at which nothing beyond the cutoff is left.
RUNG, HIGHEST_RUNG = 4.0, 4
# Predicting frames is not quite recovering the sample: it oversmooths dim samples and
# undersmooths bright ones. So the weight moves only this share of the way from a typical one.
BELIEF = 0.6
# Two-photon speckle reaches 2.2, and sparse spots more.
CONTRAST_RANGE = (0.03, 10)


@dataclass(frozen=True)
class Ladder:
    """The weights to try for one misfit, and the evaluations that each is given."""

    typical: float
    lowest_rung: int
    evaluations: int
    # How many times as heavy the penalty may be along fibres and edges, which hardly change
    # within a resolved length. A plain descent cannot bear as stiff a one as Newton's steps do.
    along: float = 0.0


# Where a rung goes on from the last, more steps alone improve the score. The KLD, which is
# given few, would therefore always walk to the bottom of a long ladder.
VARIANCE_LADDER = Ladder(typical=1.5, lowest_rung=-2, evaluations=8)
KLD_LADDER = Ladder(typical=3.0, lowest_rung=-1, evaluations=7)
# For a speckled plane.
PLANE_VARIANCE_LADDER = Ladder(typical=2.0, lowest_rung=-1, evaluations=6, along=30.0)
PLANE_KLD_LADDER = Ladder(typical=2.0, lowest_rung=-1, evaluations=4, along=80.0)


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


def best_regularisation(
    problem: Problem,
    score: Callable[[np.ndarray], float],
    start: np.ndarray,
    ladder: Ladder,
    typical_fit: np.ndarray | None = None,
) -> Steps[tuple[float, np.ndarray]]:
    """Walk from the typical weight to the lowest held-out `score`, with its sample.

    Each rung goes on from the last, unless the `typical_fit` is given. The `start` is then near
    enough for all to set out from, as that did, so that none gains by having had more steps.
    """
    samples: dict[int, np.ndarray] = {}
    scores: dict[int, float] = {}

    def visit(rung: int, origin: np.ndarray) -> Steps[None]:
        steps = problem.solve(origin, ladder.typical * RUNG**rung, ladder.evaluations)
        done, then = (1 - 0.5 ** (len(scores) + n) for n in (0, 1))  # their number is not known
        samples[rung] = (yield from part_of(steps, done, then)).point
        scores[rung] = score(samples[rung])

    best = 0
    if typical_fit is None:
        yield from visit(best, start)
    else:
        samples[best], scores[best] = typical_fit, score(typical_fit)
    for direction in (-1, 1):
        while (
            ladder.lowest_rung <= (rung := best + direction) <= HIGHEST_RUNG and rung not in scores
        ):
            yield from visit(rung, samples[best] if typical_fit is None else start)
            if scores[rung] < scores[best]:
                best = rung
    position = float(best)
    if best - 1 in scores and best + 1 in scores:
        below, here, above = (scores[best + step] for step in (-1, 0, 1))
        position += 0.5 * (below - above) / max(below - 2 * here + above, 1e-30)
    # What is typical of speckle says nothing of fringes.
    belief = BELIEF if problem.observation.field.model.illumination.is_random else 1
    return ladder.typical * RUNG ** (belief * position), samples[best]


def refine(
    fit: HalfFit, own: Problem, other: Problem, wish: Wish, ladder: Ladder
) -> Steps[HalfFit]:
    """Choose whether to smooth along structures, which harms a texture, and then the weight."""
    if not ladder.along:
        return (yield from walk_ladder(fit, own, other, wish, ladder))
    trials = {}
    for number, along in enumerate((0.0, ladder.along)):
        steps = replace(own, along=along).solve(fit.sample, ladder.typical, ladder.evaluations)
        trials[along] = (yield from part_of(steps, number / 4, (number + 1) / 4)).point
    along = min(trials, key=lambda each: other.misfit(trials[each], other.mean)[0])
    fit, own = replace(fit, tuning=replace(fit.tuning, along=along)), replace(own, along=along)
    return (yield from part_of(walk_ladder(fit, own, other, wish, ladder, trials[along]), 0.5, 1))


def walk_ladder(
    fit: HalfFit,
    own: Problem,
    other: Problem,
    wish: Wish,
    ladder: Ladder,
    typical_fit: np.ndarray | None = None,
) -> Steps[HalfFit]:
    """The tuned fit, and beside it the one that the user asked for."""

    def solve(start: np.ndarray, regularisation: float) -> Steps[np.ndarray]:
        return (yield from own.solve(start, regularisation, 2 * ladder.evaluations)).point

    if wish.regularisation is None:
        tuning = best_regularisation(
            own, lambda sample: other.misfit(sample, other.mean)[0], fit.sample, ladder, typical_fit
        )
        tuned, sample = yield from part_of(tuning, 0, 0.9)
    else:  # a typical weight stands in, to show what a heavier one takes away
        tuned = min(wish.regularisation / wish.sharpening, ladder.typical)
        sample = yield from part_of(solve(fit.sample, tuned), 0, 0.9)
    weight = (wish.regularisation or tuned) / wish.sharpening
    delivered = None if weight == tuned else (yield from part_of(solve(sample, weight), 0.9, 1))
    tuning_used = replace(fit.tuning, regularisation=weight)
    return replace(fit, tuning=tuning_used, sample=sample, delivered=delivered)
