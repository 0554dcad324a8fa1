"""Minimise a z-stack's misfit and prior, in rounds, until the volume has settled."""

from dataclasses import dataclass, replace

import numpy as np

from .._steps import Steps, part_of
from .fit import Problem
from .minimise import Minimum, minimise
from .stack_misfit import StackMisfit
from .stack_prior import SPARSITY, StackPrior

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
BRIGHTEST = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class StackProblem(Problem):
    r"""Minimise J(φ²) + prior(φ), by L-BFGS with the preconditioner S·C⁻¹·S.

    Notes
    -----
    C is the curvature of each frequency of a flat sample. That of J in φ is about 4ρ/v at each
    point, where v is the frames' variance. The light of other planes keeps v from following ρ, so
    S = v^0.3·√(1/(ρ/level + 1) + 1/20) takes shorter steps on bright structures, not longer ones.
    """

    curvature: np.ndarray  # of J in φ, as a filter
    variance: np.ndarray  # v over its geometric mean, on the whole grid
    sparsity: float = SPARSITY

    @classmethod
    def of(cls, misfit: StackMisfit, level: float) -> "StackProblem":
        """`level` is the sample's mean."""
        observation, field = misfit.observation, misfit.field
        curvature = field.as_filter(4 * level * observation.frame_count * misfit.information(level))
        curvature += DAMPING * curvature[field.as_filter(field.frequency_over_cutoff) < 0.4].mean()
        margins = [field.margins_px[0], (0, 0), (0, 0)]
        variance = field.smoothed(np.pad(observation.measured, margins, "edge"), 1)
        variance /= np.exp(np.log(variance).mean())
        return cls(observation, misfit, None, level, curvature=curvature, variance=variance)

    def solve(self, start: np.ndarray, regularisation: float, evaluations: int) -> Steps[Minimum]:
        """One round."""
        return self._descend(start, self._prior(start, regularisation), evaluations)

    def settle(self, sample: np.ndarray, regularisation: float) -> Steps[Minimum]:
        """As many rounds as it takes. The `last_change` is that of ρ in the whole last round."""
        inner, evaluations = self.observation.field.inner, 0
        # A block with next to no sample would chase its noise.
        least_norm = self.level * sample[inner].size ** 0.5
        for number in range(MOST_ROUNDS):
            if number < REWEIGHTED_ROUNDS:
                prior = self._prior(sample, regularisation)
            done = (1 - 0.6**number, 1 - 0.6 ** (number + 1))  # their number is not known
            found = yield from part_of(self._descend(sample, prior, ROUND_EVALUATIONS), *done)
            norm = max(float(np.linalg.norm(found.point[inner])), least_norm)
            change = float(np.linalg.norm(found.point[inner] - sample[inner])) / norm
            sample, evaluations = found.point, evaluations + found.evaluations
            if number + 1 >= REWEIGHTED_ROUNDS and change < SETTLED_ROUND_CHANGE:
                break
        return replace(found, evaluations=evaluations, last_change=change)

    def _prior(self, estimate: np.ndarray, regularisation: float) -> StackPrior:
        field = self.observation.field
        return StackPrior(field, estimate, self.level, regularisation, self.sparsity)

    def _descend(self, start: np.ndarray, prior: StackPrior, evaluations: int) -> Steps[Minimum]:
        field, inverse = self.observation.field, 1 / (self.curvature + prior.curvature)
        brightness = field.smoothed(start, 0.5) / self.level
        scale = self.variance**VARIANCE_POWER * np.sqrt(1 / (brightness + 1) + 1 / BRIGHTEST)

        def cost(root: np.ndarray) -> tuple[float, np.ndarray]:
            misfit, by_sample = self.misfit(root * root, None)
            penalty, by_root = prior(root)
            return misfit + penalty, 2 * root * by_sample + by_root

        found = yield from minimise(
            cost,
            np.sqrt(start + 1e-3 * self.level),  # the gradient vanishes where φ is zero
            lambda gradient: scale * field.filtered(scale * gradient, inverse),
            most_evaluations=evaluations,
            tolerance=0,
        )
        return replace(found, point=found.point**2)
