"""Minimise a z-stack's misfit and prior, in rounds, until the volume has settled."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._base.steps import Steps, part_of
from ..lbfgs import Cost, Solution, minimise
from ..priors.slopes import penalty_of
from ..priors.volume import SPARSITY, StackPool, StackPrior
from ..problem import Problem
from .misfit import StackMisfit

# Of the misfit. The preconditioner is drawn anew from the estimate after so many.
ROUND_EVALUATIONS = 10
# So is the prior, in the first rounds. It is then held, so that there is one minimum to reach.
REWEIGHTED_ROUNDS, MOST_ROUNDS = 3, 8
# A whole round changes a settled volume by less than this share, and about as much is left to go.
# One step says too little: it changes a volume by 1 % while depth is still being resolved.
SETTLED_ROUND_CHANGE = 0.05
# This share of the curvature at low frequencies is added to all: a sparse sample knows far more
# of high frequencies than a flat one does.
DAMPING = 1.5
# Steps grow as this power of the local variance: ½ would suit speckle alone, and 0 the prior.
VARIANCE_POWER = 0.3
# Steps shorten up to this multiple of the sample's mean, and no further. A lone bead is thousands
# of times as bright, and would hardly sharpen.
BRIGHTEST = 30

# From a sample, a draw of the noise in the misfit's gradient.
Chance = Callable[[np.ndarray], np.ndarray]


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
    S = v^0.3·√(1/(ρ/level + 1) + 1/30) takes shorter steps on bright structures, not longer ones.
    """

    curvature: np.ndarray  # of J in φ, as a filter
    variance: np.ndarray  # v over its geometric mean, on the whole grid
    sparsity: float  # as in `StackPrior`

    @classmethod
    def of(cls, misfit: StackMisfit, level: float, is_sparse: bool) -> "StackProblem":
        """The problem for a sample whose mean is about `level`."""
        observation, field = misfit.observation, misfit.field
        curvature = field.as_filter(4 * level * observation.frame_count * misfit.information(level))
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
                parts = pool.split(sample)
            elif number == 2 and pool:
                tried, pool = pool, pool.confirmed(sample, self.misfit(sample, None)[1])
                kept = parts[0] * pool.present / (tried.present + 1e-30)
                parts = np.stack([kept, (sample - kept).clip(0)])
            if pool and not pool.is_anywhere:
                pool, parts = None, sample[None]
            if number < REWEIGHTED_ROUNDS:
                drawn_from, priors = parts, self._priors(parts, regularisation, pool)
            elif number == REWEIGHTED_ROUNDS and pool:  # it joined a round late
                drawn_from = drawn_from + pool.present * (parts - drawn_from)
                priors = self._priors(drawn_from, regularisation, pool)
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
        self, parts: np.ndarray, regularisation: float, pool: StackPool | None = None
    ) -> list[PartPrior]:
        field = self.observation.field
        prior = StackPrior(field, parts, self.level, regularisation, self.sparsity, pool)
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
        found = yield from minimise(cost, roots, precondition, most_evaluations=most, tolerance=0)
        return replace(found, point=found.point**2)
