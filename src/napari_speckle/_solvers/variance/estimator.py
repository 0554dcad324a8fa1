"""The fast estimator: variance matching, as in random illumination microscopy (RIM)."""

from dataclasses import replace

import numpy as np

from ..._base import Steps, part_of
from ..._optics.model import ImagingModel
from ..blind.fit_check import misfit_map
from ..cross_validation import NEAR_VARIANCE_WEIGHTS, VARIANCE_WEIGHTS, cross_validate
from ..estimator import CONTRAST_RANGE, Estimate, Estimator, HalfFit, Tuning, TuningOptions
from ..lbfgs import dot
from ..mean_term import without_haze
from ..observation import Observation
from ..problem import BLOCK_EVALUATIONS, Problem
from ..z_stack.estimator import StackFit
from .misfit import VarianceMisfit, measure_variance

# A block that is smoothed along structures: first evenly, until real beads stand out, and then so.
EVEN_EVALUATIONS, DIRECTED_EVALUATIONS = 5, 3
# A block that starts near, and is smoothed evenly.
NEAR_EVALUATIONS = 6
# The halves' means share structure if they correlate by this much.
LEAST_SHARED = 0.3
# An image with this many times the wide field's light was compared on detail that is no sample's,
# such as a camera's fixed pattern in an even pool.
MOST_EXCESS_LIGHT = 1.3


class VarianceMatching(Estimator):
    """Minimises `VarianceMisfit` plus a roughness penalty, by L-BFGS."""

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
        weights = NEAR_VARIANCE_WEIGHTS if field.recipe.starts_near else VARIANCE_WEIGHTS
        tuning = Tuning(weights.typical, level=float(start[field.inner].mean()))
        evaluations = (3 * weights.evaluations + 1) // 2
        steps = _problem(tuning, own, misfit).solve(start, weights.typical, evaluations)
        sample = (yield from part_of(steps, 0.2, 0.4)).point
        if field.model.signal.mean_shows_sample:
            if (contrast := options.contrast(field)) is None:
                contrast = _contrast(misfit, sample, own.mean, other.mean, options.haze_fraction)
            tuning = replace(tuning, contrast=contrast)
            # Under fringes the mean has no speckle noise to absorb the errors of the model.
            if field.recipe.has_sampling_error:
                fits = {}
                for each in (tuning, replace(tuning, uses_mean=True)):
                    problem = _problem(each, own, misfit)
                    steps = problem.solve(sample, weights.typical, weights.evaluations)
                    fits[each] = (yield from part_of(steps, 0.4, 0.6)).point
                # Light that the speckle does not modulate can reach well above haze's frequencies.
                tuning, sample = min(fits.items(), key=lambda pair: held_out(pair[1], None)[0])
        variance, light = misfit.measured - misfit.noise, float(own.mean.real.mean())
        fit = HalfFit(tuning, sample, variance, field.inner, field.grid.spacing_nm, light)
        if options.is_start and field.recipe.starts_near:  # the next estimator tunes its own weight
            return fit
        problems = _problem(tuning, own, misfit), tuning.problem(other, held_out)
        return (yield from part_of(cross_validate(fit, *problems, options, weights), 0.6, 1))

    def fit(
        self, observation: Observation, tuning: Tuning, start: np.ndarray | None
    ) -> Steps[Estimate]:
        measuring = measure_variance(observation, observation.measurement, is_block=True)
        misfit = yield from part_of(measuring, 0, 0.3)
        usual = NEAR_EVALUATIONS if observation.field.recipe.starts_near else BLOCK_EVALUATIONS
        phases = [(tuning.along, tuning.evaluations or usual)]
        if start is None:
            start = misfit.rough_sample(observation)
            if tuning.along:
                phases = [(0.0, EVEN_EVALUATIONS), (tuning.along, DIRECTED_EVALUATIONS)]
        problem = _problem(tuning, observation, misfit)
        steps = problem.solve_in_phases(start, tuning.regularisation, phases)
        found = yield from part_of(steps, 0.3, 1)

        def test() -> Steps[np.ndarray]:
            return misfit_map(observation, misfit.unbiased(found.point))

        return Estimate(found.point, found.evaluations, found.last_change, test, misfit.raw, misfit)


def _problem(tuning: Tuning, observation: Observation, misfit: VarianceMisfit) -> Problem:
    information = misfit.information if observation.field.recipe.starts_near else None
    return replace(tuning.problem(observation, misfit), information=information)


def _contrast(
    misfit: VarianceMisfit, fit: np.ndarray, own: np.ndarray, other: np.ndarray, haze: float | None
) -> float:
    """The speckle's contrast over the model's: a `fit` to the variance, over the mean's.

    `own` and `other` are the halves' mean frames μ̂₁ and μ̂₂. Unless the share of `haze` is given,
    they are compared above its frequencies. Correlating with the other half's mean keeps noise out
    of the ratio, as an instrumental variable does: c = ⟨G·H·ρ, G·μ̂₂⟩/⟨G·μ̂₁, G·μ̂₂⟩.
    """
    field, light = misfit.field, own.mean()
    if haze is not None and light > 0:
        return float(misfit.unbiased(fit)[field.inner].mean() / (light * (1 - haze)))
    if field.recipe.starts_near:
        fit = _unsmoothed(misfit, fit, other)
    sample, weight = misfit.unbiased(fit), misfit.trust[field.camera_points] ** 2
    blurred = field.blur(sample).astype(float)
    # If all of a plane's light is in focus, as judged where it is bright, far above any offset.
    seen = np.vdot(weight * blurred, own)
    least = np.vdot(weight * blurred, blurred) / seen if seen > 0 and blurred.ndim == 2 else 0.0
    predicted, own, other = (
        (weight * without_haze(field, image)).ravel().astype(float)
        for image in (blurred, own, other)
    )
    if own @ other > LEAST_SHARED * np.linalg.norm(own) * np.linalg.norm(other):
        contrast = (predicted @ other) / (own @ other)
        contrast = least if MOST_EXCESS_LIGHT * contrast < least else contrast
    else:  # no structure to compare, so take all the light to be in focus
        contrast = sample[field.inner].mean() / float(light) if light > 0 else 1.0
    return float(np.clip(contrast, *CONTRAST_RANGE))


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
