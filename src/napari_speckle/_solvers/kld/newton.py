"""Quasi-Newton steps, under one prior or under the one that the halves choose."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ..._base import Steps
from ..lbfgs import Solution, dot, guarded
from ..priors.choice import PriorChoice
from ..priors.grating import grating_weight
from ..priors.pool import PoolPrior, noise_of, split_start, unpacked, without_pool
from ..priors.roughness import DirectedRoughness, local_brightness, penalty_of
from ..problem import Problem
from .curvature import ModelCurvature
from .defect_correction import CorrectedGradient
from .divergence import Divergence
from .model_minimum import Penalties, model_minimum, sample_of

# Until so many steps, the curvature is too little known to say what is left to gain.
FEWEST_STEPS = 4
# After so many evaluations, the sample shows the penalty its structures better than the start did.
REDRAWN_AFTER = 3
# Each half of the frames is fitted for so many steps, before the prior is chosen, if two
# evaluations are then left.
HALF_STEPS = 2
# Near a minimum, what is left to gain lies where B is lowest, and a full step overshoots.
REFIT_GAIN = 2.0
# After a step that should lower the cost by about this much for each Nyquist pixel, the rest gain
# a few hundredths of a decibel. They are faded out between the two, so that rounding cannot add
# or drop a whole step.
FALL_TOLERANCES = (0.15, 0.3)


@dataclass(frozen=True, eq=False)
class NewtonProblem(Problem):
    r"""A `Problem` for the KLD of a plane, solved by proximal quasi-Newton steps from a near start.

    Notes
    -----
    The misfit is costly, and nearly quadratic in ρ. What makes a descent slow is cheap: the bound
    ρ ≥ 0 and the penalty. So each step is the minimum over φ of

        ∇Jᵀ·d + ½·dᵀ·B·d + roughness(φ),  d = φ² − ρ

    where B starts as the Fisher information, scaled to the local brightness, and learns the rest
    from each change of the gradient: by BFGS, and place by place in its scale.
    """

    is_refit: bool = False  # its start is its own estimate, at a weight nearby

    def solve(self, start: np.ndarray, regularisation: float, evaluations: int) -> Steps[Solution]:
        observation, level = self.observation, self.level

        def prior(roots: np.ndarray) -> Penalties:
            sample = sample_of(roots)
            return [DirectedRoughness(observation, regularisation, sample, level, self.along)]

        # The gradient vanishes where φ is zero.
        root = np.sqrt(start + 1e-3 * local_brightness(observation.field, start, level))
        found = yield from self.descend(root[None], prior, evaluations)
        return replace(found, point=sample_of(found.point))

    def solve_in_pool(
        self, start: np.ndarray, regularisation: float, evaluations: int, packed: np.ndarray | None
    ) -> Steps[tuple[Solution, PoolPrior]]:
        """Fit both halves of the frames, let them choose the prior, and go on with all the frames.

        The solution's point is the roots of the pool and of the structures, stacked. A refit gives
        the earlier fit's `PoolPrior.packed`, and keeps that choice.
        """
        field = self.observation.field
        if packed is not None:
            roots, noise, choice = unpacked(packed, start)
            prior = PoolPrior(field, regularisation, self.level, self.along, noise, choice)
            return (yield from self.descend(roots, prior, evaluations)), prior
        roots, choice = split_start(field, start, self.level)
        assert isinstance(self.misfit, Divergence)
        has_two_grids = any(batch.grid for batch in self.misfit.batches)
        misfit = CorrectedGradient(self.misfit) if has_two_grids else self.misfit
        gradient, chance = misfit.gradient_and_chance(sample := sample_of(roots), self.mean)
        noise = noise_of(field, chance)
        prior = PoolPrior(field, regularisation, self.level, self.along, noise, choice)
        curvature = ModelCurvature(self.observation, start, self.level)
        halves = np.stack([roots] * 2)
        for step in range(half_steps := min(HALF_STEPS, evaluations - 2)):
            yield (step + 1) / evaluations
            penalties = prior(roots)
            for half, own in zip(halves, (gradient + chance, gradient - chance), strict=True):
                own += curvature(sample_of(half) - sample)
                half[...] = abs(model_minimum(half, own, curvature, penalties)[0])
            roots, before = np.sqrt(sample_of(halves) / 2), (sample, gradient)
            gradient = misfit(sample := sample_of(roots), self.mean)[1]
            curvature.learn(sample - before[0], gradient - before[1])
        grating = grating_weight(field, gradient, chance)
        choice = PriorChoice.from_halves(field, halves, (gradient, chance), noise, grating)
        roots, prior = without_pool(roots, grating), replace(prior, choice=choice)
        earlier = gradient, curvature, half_steps
        steps = replace(self, misfit=misfit).descend(roots, prior, evaluations, earlier)
        return (yield from steps), prior

    def descend(
        self,
        roots: np.ndarray,
        prior: Callable[[np.ndarray], Penalties],
        evaluations: int,
        earlier: tuple[np.ndarray, ModelCurvature, int] | None = None,
    ) -> Steps[Solution]:
        """Iterate from `roots`, (part, y, x). The `prior` gives a penalty for each, at an estimate.

        `earlier` has the gradient there, the curvature, and the evaluations that led there.
        """
        field, sample = self.observation.field, sample_of(roots)
        if earlier is None:
            gain, gradient = REFIT_GAIN if self.is_refit else 1, self.misfit(sample, self.mean)[1]
            earlier = gradient, ModelCurvature(self.observation, sample, self.level, gain), 0
        gradient, curvature, spent = earlier
        nyquist_pixels = prod(field.camera_shape) / prod(field.model.nyquist_px)
        done, change, is_moved = spent + 1, 0.0, False
        result, share, shortfall = roots, 1.0, 1.0
        # A step that fails still updates the curvature, and gets another try.
        while is_moved or done <= 2 * evaluations:
            yield min(1.0, done / evaluations)
            # A pool's penalties stand in for total variation, which they only touch where drawn.
            if len(roots) > 1 or done == 1 or REDRAWN_AFTER == done < evaluations:
                penalties = prior(roots)
            trial, model_rise = model_minimum(roots, gradient, curvature, penalties)
            smoothing = penalty_of(penalties, roots)[0] - penalty_of(penalties, trial)[0]
            left = 1.0
            if done >= spent + FEWEST_STEPS:
                fall = shortfall * (smoothing - model_rise) / nyquist_pixels
                left = float(np.interp(fall, FALL_TOLERANCES, (0, 1)))
            # By the last step the curvature is known, so nothing needs to check it.
            if not (is_last := is_moved and (share * left < 0.1 or done >= evaluations)):
                step = sample_of(trial) - sample
                value, trial_gradient = guarded(lambda x: self.misfit(x, self.mean), sample + step)
                done += 1
                if value < np.inf:
                    # While the curvature proves too high, a step promises less than is left.
                    before = curvature.gain
                    curvature.learn(step, trial_gradient - gradient)
                    shortfall = (before / curvature.gain) ** 2
                # A quasi-likelihood has no value, so its rise is the integral of its gradient.
                if value == np.inf or dot(gradient + trial_gradient, step) / 2 >= smoothing:
                    curvature.double()
                    continue
            # The margins are free to wander.
            old, new = (np.sqrt(sample_of(each)[field.inner]) for each in (roots, trial))
            change = float(np.linalg.norm(new - old) / np.linalg.norm(old))
            result, share, is_moved = result + share * (trial - roots), share * left, True
            if is_last:
                break
            roots, sample, gradient = trial, sample_of(trial), trial_gradient
        return Solution(result, done, change)
