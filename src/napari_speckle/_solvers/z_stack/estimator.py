"""The estimator of a z-stack: it fits the means and variances of all planes together, in rounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base import Steps, part_of
from ..._optics.model import ImagingModel
from ..blind.joint import NEGLIGIBLE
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
from ..lbfgs import Cost, Solution, minimise
from ..observation import Observation
from ..priors.choice import PriorLight
from ..priors.description import PriorReport, describe_stack_prior
from ..priors.roughness import penalty_of
from ..priors.volume import SPARSITY, StackPool, StackPrior
from ..problem import Problem
from .misfit import Slack, StackMisfit, StackObservation

# Of the misfit. The preconditioner is drawn anew from the estimate after so many.
ROUND_EVALUATIONS = 10
# So is the prior, in the first rounds. It is then held, so that there is one minimum to reach.
REWEIGHTED_ROUNDS, MOST_ROUNDS = 3, 8
# A whole round changes a settled volume by less than this share. About half as much is left to go,
# which gains 0.4 dB at most, and takes half as long again.
# One step says too little: it changes a volume by 1 % while depth is still being resolved.
SETTLED_ROUND_CHANGE = 0.12
# This share of the curvature at low frequencies is added to all: a sparse sample knows far more
# of high frequencies than a flat one does.
DAMPING = 0.5
# Steps grow as this power of the local variance: ½ would suit speckle alone, and 0 the prior.
VARIANCE_POWER = 0.25
# Steps shorten up to this multiple of the sample's mean, and no further. A lone bead is thousands
# of times as bright, and would hardly sharpen.
BRIGHTEST = 30

# From a sample, a draw of the noise in the misfit's gradient.
Chance = Callable[[np.ndarray], np.ndarray]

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


class PartPrior(NamedTuple):
    """The prior of one part of the sample: the pool, or the structures."""

    penalty: Cost  # on its root
    curvature: np.ndarray  # that penalty's, as a filter
    freedom: np.ndarray | float = 1.0  # from 0 to 1. Where it is 0, the part stays as it is.


@dataclass(frozen=True, eq=False)
class StackProblem(Problem):
    r"""Minimise J(φ²) + prior(φ), by L-BFGS with the preconditioner S·C⁻¹·S.

    Notes
    -----
    C is the curvature of each frequency of a flat sample. That of J in φ is about 4ρ/v at each
    point, where v is the frames' variance. The light of other planes keeps v from following ρ, so
    S = v^¼·√(1/(ρ/level + 1) + 1/30) takes shorter steps on bright structures, not longer ones.
    """

    curvature: np.ndarray  # of J in φ, as a filter
    variance: np.ndarray  # v over its geometric mean, on the whole grid
    sparsity: float  # as in `StackPrior`

    @classmethod
    def of(cls, misfit: StackMisfit, level: float, is_sparse: bool) -> "StackProblem":
        """The problem for a sample whose mean is about `level`."""
        observation, field = misfit.observation, misfit.field
        curvature = field.in_precision(
            4 * level * observation.frame_count * misfit.information(level)
        )
        curvature += DAMPING * curvature[field.as_filter(field.frequency_over_cutoff) < 0.4].mean()
        variance = field.smoothed(observation.extended(observation.measured), 1)
        variance /= np.exp(np.log(variance).mean())
        return cls(observation, misfit, None, level, curvature, variance, SPARSITY * is_sparse)

    def solve(self, start: np.ndarray, regularisation: float, evaluations: int) -> Steps[Solution]:
        """One round of L-BFGS from `start`, without a pool."""
        parts = start[None]
        found = yield from self._descend(parts, self._priors(parts, regularisation), evaluations)
        return replace(found, point=found.point[0])

    def settle(
        self, sample: np.ndarray, regularisation: float, chance: Chance | None = None
    ) -> Steps[tuple[Solution, StackPool | None]]:
        """Run rounds until the volume settles. With the gradient's `chance`, it looks for a pool.

        The point is (part, z, y, x): the pool if one was found, and the structures. The
        `last_change` is that of ρ in the whole last round.
        """
        field, parts, evaluations = self.observation.field, sample[None], 0
        inner, pool = field.inner, None
        # A block with next to no sample would chase its noise.
        least_norm = self.level * sample[inner].size ** 0.5
        for number in range(MOST_ROUNDS):
            if number == 1 and chance:
                pool = StackPool.tried(field, sample, chance(sample))
                parts = pool.split(sample) if pool.is_anywhere else parts
            elif number == 2 and pool:
                tried, pool = pool, pool.confirmed(sample, self.misfit(sample, None)[1])
                kept = parts[0] * pool.present / (tried.present + 1e-30)
                parts = np.stack([kept, (sample - kept).clip(0)])
            if pool and not pool.is_anywhere:
                pool, parts = None, sample[None]
            if number < REWEIGHTED_ROUNDS:
                drawn_from, priors = parts, self._priors(parts, regularisation, pool, number > 0)
            elif number == REWEIGHTED_ROUNDS and pool:  # it joined a round late
                drawn_from = drawn_from + pool.present * (parts - drawn_from)
                priors = self._priors(drawn_from, regularisation, pool, is_later=True)
            done = (1 - 0.6**number, 1 - 0.6 ** (number + 1))  # their number is not known
            found = yield from part_of(self._descend(parts, priors, ROUND_EVALUATIONS), *done)
            parts, before, sample = found.point, sample, found.point.sum(axis=0)
            norm = max(float(np.linalg.norm(sample[inner])), least_norm)
            change = float(np.linalg.norm(sample[inner] - before[inner])) / norm
            evaluations += found.evaluations
            if number + 1 >= REWEIGHTED_ROUNDS + bool(pool) and change < SETTLED_ROUND_CHANGE:
                break
        return Solution(parts, evaluations, change), pool

    def _priors(
        self,
        parts: np.ndarray,
        regularisation: float,
        pool: StackPool | None = None,
        is_later: bool = False,
    ) -> list[PartPrior]:
        field = self.observation.field
        prior = StackPrior(field, parts, self.level, regularisation, self.sparsity, pool, is_later)
        on_pool = [PartPrior(*pool.variation(parts[0]), pool.present)] if pool else []
        return [*on_pool, PartPrior(prior, prior.curvature)]

    def _descend(self, parts: np.ndarray, priors: list[PartPrior], most: int) -> Steps[Solution]:
        """One round, of at `most` so many evaluations."""
        field = self.observation.field
        inverses = [1 / (self.curvature + prior.curvature) for prior in priors]
        brightness = field.smoothed(parts.sum(axis=0), 0.5) / self.level
        scales = [np.sqrt(prior.freedom) for prior in priors[:-1]]
        scales.append(self.variance**VARIANCE_POWER * np.sqrt(1 / (brightness + 1) + 1 / BRIGHTEST))

        def cost(roots: np.ndarray) -> tuple[float, np.ndarray]:
            value, by_sample = self.misfit(np.square(roots).sum(axis=0), None)
            penalty, by_roots = penalty_of([prior.penalty for prior in priors], roots)
            return value + penalty, roots * (2 * by_sample) + by_roots

        def precondition(gradient: np.ndarray) -> np.ndarray:
            each = zip(gradient, scales, inverses, strict=True)
            return np.stack([s * field.filtered(s * part, inverse) for part, s, inverse in each])

        # The gradient vanishes where a root is zero.
        seeds = (1e-3 * self.level * prior.freedom for prior in priors)
        roots = np.sqrt([part + seed for part, seed in zip(parts, seeds, strict=True)])
        found = yield from minimise(
            cost, roots, precondition, most_evaluations=most, tolerance=0, ends_blind=True
        )
        return replace(found, point=found.point**2)


class StackFit(Estimator):
    """Variance matching for a z-stack: minimises `StackMisfit` plus the priors of a volume."""

    name, label = "variance", "Variance (fast)"
    phrase = "fitting one volume to the mean and the variance of the frames of all the planes"
    costs = (5.0, 1.0)
    last_step = f"round of {ROUND_EVALUATIONS} evaluations"
    settled_change = SETTLED_ROUND_CHANGE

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
        slopes.append((2 - 2 * observation.coarse.noise / np.exp(here[0]), 0 * here[1]))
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
        if departures.any():
            misfit = StackMisfit(observation, found, with_departures(stated, departures))
        else:
            misfit = misfit.at_contrast(found)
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
