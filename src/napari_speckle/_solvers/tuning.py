"""Choose what a user would have to tune, by fitting half the frames and scoring the rest."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._optics.measured_illumination import as_fringes
from .._steps import Steps, part_of
from .fit import Problem
from .mean_term import cosine_filtered, haze_rejection
from .observation import Observation

# The ladder of weights: the ratio between its rungs, and the highest of them.
RUNG = 4.0
HIGHEST_RUNG = 4
USUAL_VISITS = 4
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


# Each rung goes on from the last, and more steps alone improve the score. The KLD, which is
# given few, would therefore always walk to the bottom of a long ladder.
VARIANCE_LADDER = Ladder(typical=1.5, lowest_rung=-2, evaluations=8)
KLD_LADDER = Ladder(typical=3.0, lowest_rung=-1, evaluations=7)


def estimate_contrast(
    fitted: Observation, held_out: Observation, sample: np.ndarray, trust: np.ndarray
) -> float:
    """The speckle's contrast: a sample fitted to the covariance alone, over that in the mean.

    Both are compared above the frequencies of haze. Correlating each with the other half's mean
    keeps their noise out of the ratio. `trust` says where the sample was really fitted.
    """
    field = fitted.field
    gain = haze_rejection(field)
    predicted, own, other = (
        (trust[field.camera_points] * cosine_filtered(image, gain)).ravel().astype(float)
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
) -> Steps[tuple[float, np.ndarray]]:
    """Walk from the typical weight to the lowest held-out `score`, with its sample."""
    samples: dict[int, np.ndarray] = {}
    scores: dict[int, float] = {}

    def visit(rung: int, origin: np.ndarray) -> Steps[None]:
        steps = problem.solve(origin, ladder.typical * RUNG**rung, ladder.evaluations)
        done, then = (min(1, (len(scores) + n) / USUAL_VISITS) for n in (0, 1))
        samples[rung] = (yield from part_of(steps, done, then)).point
        scores[rung] = score(samples[rung])

    best = 0
    yield from visit(best, start)
    for direction in (-1, 1):
        while (
            ladder.lowest_rung <= (rung := best + direction) <= HIGHEST_RUNG and rung not in scores
        ):
            yield from visit(rung, samples[best])
            if scores[rung] < scores[best]:
                best = rung
    position = float(best)
    if best - 1 in scores and best + 1 in scores:
        below, here, above = (scores[best + step] for step in (-1, 0, 1))
        position += 0.5 * (below - above) / max(below - 2 * here + above, 1e-30)
    is_speckle = as_fringes(problem.observation.field.model.illumination) is None
    belief = BELIEF if is_speckle else 1  # what is typical of speckle says nothing of fringes
    return ladder.typical * RUNG ** (belief * position), samples[best]
