"""The fast estimator: match the variance of the frames, as random illumination microscopy does."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.steps import Steps, part_of
from ..._optics.model import ImagingModel
from ..blind.fit_check import misfit_map
from ..cross_validation import (
    PLANE_VARIANCE_WEIGHTS,
    VARIANCE_WEIGHTS,
    WeightGrid,
    cross_validate,
    estimate_contrast,
)
from ..estimator import Estimate, Estimator, HalfFit, Tuning, TuningOptions
from ..lbfgs import dot
from ..mean_term import without_haze
from ..observation import Observation
from ..problem import BLOCK_EVALUATIONS, Guide, Problem
from ..z_stack.estimator import StackFit
from .misfit import VarianceMisfit, measure_variance

# A block that is smoothed along structures: first evenly, until real beads stand out, and then so.
EVEN_EVALUATIONS, DIRECTED_EVALUATIONS = 5, 3


@dataclass(frozen=True)
class _VarianceRecipe:
    weights: WeightGrid
    block_evaluations: int
    # Its first estimate is good, so that the misfit's own curvature holds from the first step.
    starts_near: bool

    @classmethod
    def of(cls, observation: Observation) -> "_VarianceRecipe":
        if observation.field.model.is_speckled_plane:
            return cls(PLANE_VARIANCE_WEIGHTS, 6, starts_near=True)
        return cls(VARIANCE_WEIGHTS, BLOCK_EVALUATIONS, starts_near=False)

    def problem(self, tuning: Tuning, observation: Observation, misfit: VarianceMisfit) -> Problem:
        guide = Guide.to_logarithm(misfit.information) if self.starts_near else None
        problem = tuning.problem(observation, misfit)
        return replace(problem, guide=guide, ends_blind=self.starts_near)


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
        self, own: Observation, other: Observation, options: TuningOptions, earlier: HalfFit | None
    ) -> Steps[HalfFit]:
        misfit = yield from part_of(measure_variance(own), 0, 0.1)
        held_out = yield from part_of(measure_variance(other), 0.1, 0.2)
        field, start = own.field, misfit.rough_sample(own)
        recipe = _VarianceRecipe.of(own)
        weights, evaluations = recipe.weights, recipe.weights.evaluations
        tuning = Tuning(weights.typical, level=float(start[field.inner].mean()))

        def solve(tuning: Tuning, start: np.ndarray, evaluations: int) -> Steps[np.ndarray]:
            steps = recipe.problem(tuning, own, misfit).solve(
                start, tuning.regularisation, evaluations
            )
            return (yield from steps).point

        sample = yield from part_of(solve(tuning, start, (3 * evaluations + 1) // 2), 0.2, 0.4)
        if field.model.signal.mean_shows_sample:
            tuning = replace(tuning, contrast=_contrast(options, own, other, misfit, sample))
            # Under fringes the mean has no speckle noise to absorb the errors of the model.
            if field.model.illumination.is_random:
                fits = {}
                for each in (tuning, replace(tuning, uses_mean=True)):
                    fits[each] = yield from part_of(solve(each, sample, evaluations), 0.4, 0.6)
                # Light that the speckle does not modulate can reach well above haze's frequencies.
                tuning, sample = min(fits.items(), key=lambda pair: held_out(pair[1], None)[0])
        variance, light = misfit.measured - misfit.noise, float(own.mean.real.mean())
        fit = HalfFit(tuning, sample, variance, field.inner, field.grid.spacing_nm, light)
        problems = recipe.problem(tuning, own, misfit), tuning.problem(other, held_out)
        return (yield from part_of(cross_validate(fit, *problems, options, weights), 0.6, 1))

    def fit(
        self, observation: Observation, tuning: Tuning, start: np.ndarray | None
    ) -> Steps[Estimate]:
        misfit = yield from part_of(measure_variance(observation), 0, 0.3)
        recipe = _VarianceRecipe.of(observation)
        turns = [(tuning.along, tuning.evaluations or recipe.block_evaluations)]
        if start is None:
            start = misfit.rough_sample(observation)
            if tuning.along:
                turns = [(0.0, EVEN_EVALUATIONS), (tuning.along, DIRECTED_EVALUATIONS)]
        steps = recipe.problem(tuning, observation, misfit).solve_in_turns(
            start, tuning.regularisation, turns
        )
        found = yield from part_of(steps, 0.3, 1)
        return Estimate(
            found.point,
            found.evaluations,
            found.last_change,
            lambda: misfit_map(observation, misfit.unbiased(found.point)),
            misfit.raw,
            misfit,
        )


def _contrast(
    options: TuningOptions,
    own: Observation,
    other: Observation,
    misfit: VarianceMisfit,
    fitted: np.ndarray,
) -> float:
    """The speckle's contrast relative to the model's."""
    sample = misfit.unbiased(fitted)
    if options.speckle_contrast is not None:
        return options.speckle_contrast / float(np.sqrt(own.field.speckle_spectrum.mean()))
    if options.haze_fraction is not None and own.mean.mean() > 0:
        return float(
            sample[own.field.inner].mean() / (own.mean.mean() * (1 - options.haze_fraction))
        )
    if own.field.model.is_speckled_plane:
        sample = misfit.unbiased(_unsmoothed(misfit, fitted, other.mean))
    return estimate_contrast(own, other, sample, misfit.trust**2)


def _unsmoothed(misfit: VarianceMisfit, sample: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The sample, with the detail that `mean` shows as strong as the variance has it.

    The penalty weakens faint structure in a pool by a tenth, which would pass for a lower contrast.
    One secant step on the misfit alone undoes that.
    """
    field = misfit.field
    detail = misfit.trust[field.camera_points] ** 4 * without_haze(field, mean)
    detail = field.blur_adjoint(without_haze(field, detail))
    size = float(np.sqrt(np.average(detail**2, weights=sample + 1e-30)))
    step = sample * (0.1 * detail / (size + 1e-30)).clip(-0.5)
    here, there = (dot(misfit(each, None)[1], step) for each in (sample, sample + step))
    if not there > here:
        return sample
    return (sample + float(np.clip(here / (here - there), -2, 2)) * step).clip(0)
