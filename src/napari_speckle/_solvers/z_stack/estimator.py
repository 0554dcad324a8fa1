"""The estimator of a z-stack: fit the mean and the variance of all its planes together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._base.steps import Steps, part_of
from ..._optics.model import ImagingModel
from ..blind.evidence import NEGLIGIBLE
from ..blind.optics_fit import Freedom
from ..blind.parameters import (
    APERTURE,
    ASTIGMATISM,
    AXIAL_STRETCH,
    COMA,
    COUNT,
    SPHERICAL,
    TREFOIL,
    with_departures,
)
from ..cross_validation import WeightGrid, cross_validate
from ..estimator import CONTRAST_RANGE, Estimate, Estimator, HalfFit, Tuning, TuningOptions
from ..observation import Observation
from ..priors.choice import PriorLight
from ..priors.description import PriorReport, describe_stack_prior
from ..problem import Problem
from .descent import ROUND_EVALUATIONS, StackProblem
from .misfit import Slack, StackMisfit
from .moments import StackObservation

STACK_WEIGHTS = WeightGrid(1.2, lowest_power=-1, evaluations=ROUND_EVALUATIONS, starts_afresh=True)
# The weight while the optics are fitted. Less favours too short a PSF, and more false aberrations.
JOINT_REGULARISATION = 0.5
# A slope is taken over this share of a parameter's spread, and a round moves it by at most one.
SECANT = 0.1
# The log contrast is within this of the model's: from a moving diffuser to two photons.
CONTRAST_SPREAD = 1.0
# In logarithm. A few noisy planes can feign less, and water under a high-NA oil lens gives more.
LEAST_AXIAL_STRETCH = 0.15
# A pool of dye feigns a PSF that is shorter by 0.2. Water under an air objective gives 0.29.
LEAST_AXIAL_SHORTENING = 0.25


class StackFit(Estimator):
    """Variance matching for a z-stack: minimises `StackMisfit` plus the priors of a volume."""

    name, label = "variance", "Variance (fast)"
    phrase = "fitting one volume to the mean and the variance of the frames of all the planes"
    costs = (5.0, 1.0)
    last_step = f"round of {ROUND_EVALUATIONS} evaluations"

    def describe_prior(self, tuning: Tuning, lights: Sequence[PriorLight]) -> PriorReport:
        return describe_stack_prior(tuning.regularisation, tuning.chooses_prior, lights)

    def tune(
        self, own: Observation, other: Observation, options: TuningOptions, earlier: HalfFit | None
    ) -> Steps[HalfFit]:
        assert isinstance(own, StackObservation) and isinstance(other, StackObservation)
        field, is_adaptive = own.field, not options.is_plain
        fitting = fit_jointly(own, np.zeros(COUNT), 3, options.contrast(field))
        misfit, sample, _ = yield from part_of(fitting, 0, 0.5)
        level, contrast = float(sample[field.inner].mean()), misfit.contrast
        tuning = Tuning(STACK_WEIGHTS.typical, contrast, True, level, chooses_prior=is_adaptive)
        variance = own.extended(own.measured - own.noise)
        light = float(own.mean.mean()) / (2 * field.margins_px[0][0] + 1)  # from each plane
        fit = HalfFit(tuning, sample, variance, field.inner, field.grid.spacing_nm, light)
        problem = StackProblem.of(misfit, level, is_adaptive)
        held_out = Problem(other, StackMisfit(other, contrast), None, level)
        steps = cross_validate(fit, problem, held_out, options, STACK_WEIGHTS)
        return (yield from part_of(steps, 0.5, 1))

    def reweighted(
        self, observation: Observation, tuning: Tuning, sample: np.ndarray, old_weight: float
    ) -> None:
        """The prior is drawn from a fit's first rounds, so going on would give another image."""

    def fit(
        self, observation: Observation, tuning: Tuning, start: np.ndarray | None
    ) -> Steps[Estimate]:
        assert isinstance(observation, StackObservation)
        misfit = StackMisfit(observation, tuning.contrast)
        problem = StackProblem.of(misfit, tuning.level, tuning.chooses_prior)
        chance = misfit.chance if tuning.chooses_prior else None
        start = misfit.rough_sample()
        found, pool = yield from problem.settle(start, tuning.regularisation, chance)
        sample = found.point.sum(axis=0)
        on_black = PriorLight(float(sample[misfit.field.inner].sum(dtype=float)), 0.0, 0.0, 0.0)
        return Estimate(
            sample,
            found.evaluations,
            found.last_change,
            partial(misfit.misfit_map, sample),
            pool=found.point[0] if pool else None,
            prior_light=pool.light(sample) if pool else on_black,
        )


def fit_jointly(
    observation: StackObservation, spread: np.ndarray, rounds: int, contrast: float | None = None
) -> Steps[tuple[StackMisfit, np.ndarray, np.ndarray]]:
    """Fit the sample, the contrast unless it is given, and the optics that have a `spread`.

    Each round linearises the moments in the optics, which then follow every step of the sample.
    Returns the last misfit, the sample and the departures.
    """
    stated, free = observation.field.model, np.flatnonzero(spread)
    spread = np.append(spread[free], 1e-6 if contrast else CONTRAST_SPREAD)
    # No objective exceeds its stated aperture. Left free, it would, and shorten the PSF to match.
    aperture = free.tolist().index(APERTURE) if APERTURE in free else None
    values, departures = np.zeros(len(spread)), np.zeros(COUNT)
    misfit = StackMisfit(observation, contrast or 1.0)
    sample = misfit.rough_sample()
    level = float(sample[observation.field.inner].mean())
    for number in range(rounds):
        done = (number / rounds, (number + 1) / rounds)
        here = misfit.moments(sample)
        slopes = []
        # A rough sample is blurred, and would call for a sharper PSF.
        for index, step in zip(free, SECANT * spread, strict=False):
            yield done[0]
            there = here
            if number:
                moved = with_departures(stated, departures + step * (np.arange(COUNT) == index))
                there = StackMisfit(observation, misfit.contrast, moved).moments(sample)
            slopes.append(((there[0] - here[0]) / float(step), (there[1] - here[1]) / float(step)))
        # The contrast acts on the variance, or the penalty would choose one that dims the sample.
        slopes.append((2 - 2 * observation.noise / np.exp(here[0]), 0 * here[1]))
        slack = Slack(misfit, slopes, values, spread, aperture)
        # Sparsity would choose the contrast and the PSF under which the sample looks sparsest.
        problem = StackProblem.of(misfit, level, is_sparse=False)
        problem = replace(problem, misfit=partial(misfit, slack=slack))
        steps = problem.solve(sample, JOINT_REGULARISATION, ROUND_EVALUATIONS)
        sample = (yield from part_of(steps, *done)).point
        values = values + slack.step.clip(-spread, spread)
        departures[free] = values[:-1]
        found = contrast or float(np.clip(np.exp(values[-1]), *CONTRAST_RANGE))
        sample *= found / misfit.contrast
        misfit = StackMisfit(observation, found, with_departures(stated, departures))
    return misfit, sample, departures


def optics_spread(model: ImagingModel, freedom: Freedom) -> np.ndarray:
    """How far from the stated optics each parameter may plausibly be; 0 keeps it."""
    spread = np.zeros(COUNT)
    spread[[APERTURE, AXIAL_STRETCH, SPHERICAL, *ASTIGMATISM, *COMA, *TREFOIL]] = 0.1 * freedom.psf
    spread[AXIAL_STRETCH] *= model.nyquist_px[0] >= 1  # coarser planes do not show the PSF's length
    return spread


def agreed_departures(first: np.ndarray, second: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The mean of two halves' fits, without what is negligible or may be chance."""
    mean = (first + second) / 2
    least = np.maximum(np.abs(first - second), NEGLIGIBLE * spread)
    # The sample can make up for much of these, so the fit knows them less well.
    least[[APERTURE, AXIAL_STRETCH]] += 3 * NEGLIGIBLE * spread[[APERTURE, AXIAL_STRETCH]]
    feigned = LEAST_AXIAL_STRETCH if mean[AXIAL_STRETCH] > 0 else LEAST_AXIAL_SHORTENING
    least[AXIAL_STRETCH] = max(least[AXIAL_STRETCH], feigned)
    mean[np.abs(mean) <= least] = 0
    return mean
