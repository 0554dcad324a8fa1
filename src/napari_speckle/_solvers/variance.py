"""The fast estimator: match the variance of the frames, as random illumination microscopy does."""

from dataclasses import replace

import numpy as np

from .._optics.model import ImagingModel
from .._steps import Steps, part_of
from .estimator import Estimate, Estimator, HalfFit, Tuning, Wish
from .fit import BLOCK_EVALUATIONS, Problem
from .learning.fit_check import misfit_map
from .observation import Observation
from .roughness import is_speckled_plane
from .stack_fit import StackFit
from .tuning import PLANE_VARIANCE_LADDER, VARIANCE_LADDER, estimate_contrast, walk_ladder
from .variance_misfit import VarianceMisfit, measure_variance

# For a block of a speckled plane, whose first estimate is good.
PLANE_EVALUATIONS = 7
# If it is smoothed along structures: first evenly, until real beads stand out, and then so.
EVEN_EVALUATIONS, DIRECTED_EVALUATIONS = 5, 4


class VarianceMatching(Estimator):
    name, label = "variance", "Variance (fast)"
    phrase = (
        "matching the variance of the filtered frames, as in random illumination "
        "microscopy (Mangeat et al., Cell Reports Methods, 2021)"
    )
    costs = (5.0, 1.0)
    for_z_stacks: Estimator | None = StackFit()

    def is_default_for(self, model: ImagingModel) -> bool:
        return True

    def tune(
        self, own: Observation, other: Observation, wish: Wish, earlier: HalfFit | None
    ) -> Steps[HalfFit]:
        misfit = yield from part_of(measure_variance(own), 0, 0.1)
        held_out = yield from part_of(measure_variance(other), 0.1, 0.2)
        field, start = own.field, misfit.rough_sample(own)
        ladder = PLANE_VARIANCE_LADDER if is_speckled_plane(field.model) else VARIANCE_LADDER
        evaluations = ladder.evaluations
        tuning = Tuning(ladder.typical, level=float(start[field.inner].mean()))

        def solve(tuning: Tuning, start: np.ndarray, evaluations: int) -> Steps[np.ndarray]:
            steps = _problem(tuning, own, misfit).solve(start, tuning.regularisation, evaluations)
            return (yield from steps).point

        sample = yield from part_of(solve(tuning, start, 3 * evaluations // 2), 0.2, 0.4)
        if field.model.signal.mean_shows_sample:
            tuning = replace(tuning, contrast=_contrast(wish, own, other, misfit, sample))
            # Under fringes the mean has no speckle noise to absorb the errors of the model.
            if field.model.illumination.is_random:
                fits = {}
                for each in (tuning, replace(tuning, uses_mean=True)):
                    fits[each] = yield from part_of(solve(each, sample, evaluations), 0.4, 0.6)
                # Light that the speckle does not modulate can reach well above haze's frequencies.
                tuning, sample = min(fits.items(), key=lambda pair: held_out(pair[1], None)[0])
        variance, light = misfit.measured - misfit.noise, float(own.mean.real.mean())
        fit = HalfFit(tuning, sample, variance, field.inner, field.grid.spacing_nm, light)
        problems = _problem(tuning, own, misfit), tuning.problem(other, held_out)
        return (yield from part_of(walk_ladder(fit, *problems, wish, ladder), 0.6, 1))

    def reweighted(
        self, observation: Observation, tuning: Tuning, sample: np.ndarray, old_weight: float
    ) -> np.ndarray | None:
        # With the variance at hand, a fresh fit is hardly longer.
        if is_speckled_plane(observation.field.model) and observation.measurement is not None:
            return None
        return super().reweighted(observation, tuning, sample, old_weight)

    def fit(
        self, observation: Observation, tuning: Tuning, start: np.ndarray | None
    ) -> Steps[Estimate]:
        misfit = yield from part_of(measure_variance(observation), 0, 0.3)
        most = (
            PLANE_EVALUATIONS if is_speckled_plane(observation.field.model) else BLOCK_EVALUATIONS
        )
        turns = [(tuning.along, tuning.evaluations or most)]
        if start is None:
            start = misfit.rough_sample(observation)
            if tuning.along:
                turns = [(0.0, EVEN_EVALUATIONS), (tuning.along, DIRECTED_EVALUATIONS)]
        steps = _problem(tuning, observation, misfit).solve_in_turns(
            start, tuning.regularisation, turns
        )
        found = yield from part_of(steps, 0.3, 1)
        return Estimate(
            found.point,
            found.evaluations,
            found.last_change,
            lambda: misfit_map(observation, misfit.unbiased(found.point)),
            misfit.raw,
        )


def _problem(tuning: Tuning, observation: Observation, misfit: VarianceMisfit) -> Problem:
    is_plane = is_speckled_plane(observation.field.model)
    return tuning.problem(observation, misfit, information=misfit.information if is_plane else None)


def _contrast(
    wish: Wish, own: Observation, other: Observation, misfit: VarianceMisfit, fitted: np.ndarray
) -> float:
    """The speckle's contrast relative to the model's."""
    sample = misfit.unbiased(fitted)
    if wish.speckle_contrast is not None:
        return wish.speckle_contrast / float(np.sqrt(own.field.speckle_spectrum.mean()))
    if wish.haze_fraction is not None and own.mean.mean() > 0:
        return float(sample[own.field.inner].mean() / (own.mean.mean() * (1 - wish.haze_fraction)))
    return estimate_contrast(own, other, sample, misfit.trust**2)
