"""Choose what a user would have to tune, by fitting half the frames and scoring the rest."""

from collections.abc import Callable

import numpy as np

from .._steps import Steps
from .fit import Problem
from .mean_term import cosine_filtered, haze_rejection
from .observation import Observation

FIRST_REGULARISATION = 1.5
REGULARISATION_RANGE = (0.05, 150.0)
RUNG = 3.0
CONTRAST_RANGE = (0.03, 1.25)


def estimate_contrast(fitted: Observation, held_out: Observation, sample: np.ndarray) -> float:
    """The speckle's contrast: a sample fitted to the covariance alone, over that in the mean.

    Both are compared above the frequencies of haze. Correlating each with the other half's mean
    keeps their noise out of the ratio.
    """
    field = fitted.field
    gain = haze_rejection(field)
    predicted, own, other = (
        cosine_filtered(image, gain).ravel().astype(float)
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
    first: float,
    evaluations: int,
) -> Steps[tuple[float, np.ndarray]]:
    """Walk a ladder of weights from `first` to the lowest held-out `score`, with its sample."""
    samples, scores = {}, {}
    rung, direction = 0, -1
    while REGULARISATION_RANGE[0] <= first * RUNG**rung <= REGULARISATION_RANGE[1] or not scores:
        best = min(scores, key=scores.__getitem__, default=None)
        origin = start if best is None else samples[best]
        samples[rung] = (yield from problem.solve(origin, first * RUNG**rung, evaluations)).point
        scores[rung] = score(samples[rung])
        if best is not None and scores[rung] >= scores[best]:
            if rung != -1:
                break
            rung, direction = 0, 1
        rung += direction
    best = min(scores, key=scores.__getitem__)
    shift = 0.0
    if best - 1 in scores and best + 1 in scores:
        below, here, above = (scores[best + step] for step in (-1, 0, 1))
        shift = 0.5 * (below - above) / max(below - 2 * here + above, 1e-30)
    return first * RUNG ** (best + shift), samples[best]
