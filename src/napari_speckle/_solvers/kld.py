"""The best estimator: minimise the divergence between the frames' moments and the model's."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._errors import SpeckleError
from .._optics.model import ImagingModel
from .._steps import Steps, part_of
from .divergence import measure_divergence
from .estimator import Estimate, Estimator, HalfFit, Tuning, Wish
from .fit import BLOCK_EVALUATIONS, Problem
from .learning.fit_check import misfit_map
from .newton import NewtonProblem, NewtonRefit
from .observation import Observation
from .tiles import staggered_tiling
from .tuning import KLD_LADDER, PLANE_KLD_LADDER, VARIANCE_LADDER, Ladder, walk_ladder
from .variance import VarianceMatching
from .variance_misfit import speckle_level

# The largest samples that are solved within some minutes, in Nyquist voxels.
MOST_VOLUME_VOXELS, MOST_HOLOGRAM_VOXELS = 20_000, 60_000
# Most stacks settle in a quarter of these, and thousands of photons a pixel take half.
MOST_NEWTON_EVALUATIONS = 25


@dataclass(frozen=True)
class _DivergenceRecipe:
    kind: type[Problem]
    refit_kind: type[Problem]
    ladder: Ladder
    block_evaluations: int
    judges_plainly: bool  # on one grid of small tiles
    # The share of a change of weight that a refit makes by a filter. Newton's steps go most of it.
    filtered: float

    @classmethod
    def of(cls, observation: Observation) -> "_DivergenceRecipe":
        if observation.field.model.is_speckled_plane:
            return cls(
                NewtonProblem, NewtonRefit, PLANE_KLD_LADDER, MOST_NEWTON_EVALUATIONS, True, 1 / 3
            )
        return cls(Problem, Problem, KLD_LADDER, BLOCK_EVALUATIONS, False, 1)


class DivergenceFit(Estimator):
    name, label = "kld", "Sharpest (KLD)"
    phrase = (
        "minimising the Kullback-Leibler divergence between the measured and the "
        "modelled mean and covariance of the frames"
    )
    costs = (20.0, 7.0)

    def is_default_for(self, model: ImagingModel) -> bool:
        # Under uncorrelated speckle, the variance holds all that the covariance does.
        return model.frame_dimensions == 2 and model.illumination.is_correlated

    def check(self, model: ImagingModel, nyquist_sizes: np.ndarray, frame_count: int) -> None:
        sizes = np.append(model.hidden_shape, nyquist_sizes)
        super().check(model, sizes, frame_count)
        most = MOST_VOLUME_VOXELS if model.frame_dimensions == 3 else MOST_HOLOGRAM_VOXELS
        if len(sizes) == 3 and sizes.prod() > most:
            raise SpeckleError(
                f"This sample spans {sizes.prod():,.0f} resolved voxels, and the kld method takes "
                f"{most:,} at most. Choose fewer planes or a smaller --region, or for volumes "
                "--method variance."
            )

    def forerunner(self, model: ImagingModel, wish: Wish) -> tuple[Estimator, Wish] | None:
        if model.hologram_planes:  # their variance holds no depth
            return None
        # A volume takes over the variance's tuning. A plane takes only its start.
        sharpening = wish.sharpening if model.frame_dimensions == 3 else 1
        return VarianceMatching(), replace(
            wish, regularisation=None, sharpening=sharpening, is_start=True
        )

    def tune(
        self, own: Observation, other: Observation, wish: Wish, earlier: HalfFit | None
    ) -> Steps[HalfFit]:
        field = own.field
        if earlier and field.model.frame_dimensions == 3:  # a patch costs as much as the volume
            weight = KLD_LADDER.typical / VARIANCE_LADDER.typical * earlier.tuning.regularisation
            weight = wish.regularisation / wish.sharpening if wish.regularisation else weight
            return replace(earlier, tuning=replace(earlier.tuning, regularisation=weight))
        start = earlier.sample if earlier else (yield from part_of(_flat_sample(own), 0, 0))
        misfit = yield from part_of(measure_divergence(own, start), 0, 0)
        recipe = _DivergenceRecipe.of(own)
        tiling = staggered_tiling(other.field, is_plain=recipe.judges_plainly)
        held_out = yield from part_of(measure_divergence(other, start, tiling), 0, 0)
        if earlier is None:
            tuning = Tuning(KLD_LADDER.typical, level=float(start.mean()))
            # At a flat sample the gradient is the frames' intensity, refocused on each plane.
            refocused, evaluations = -misfit(start, None)[1], 2 * KLD_LADDER.evaluations
            steps = tuning.problem(own, misfit).solve(start, tuning.regularisation, evaluations)
            sample = (yield from part_of(steps, 0, 0)).point
            inner = (slice(None), *field.inner[1:])
            earlier = HalfFit(tuning, sample, refocused, inner, field.grid.spacing_nm, 0.0)
        fitted = earlier.tuning.problem(own, misfit, recipe.kind)
        scored = earlier.tuning.problem(other, held_out)
        return (yield from walk_ladder(earlier, fitted, scored, wish, recipe.ladder))

    def reweighted(
        self, observation: Observation, tuning: Tuning, sample: np.ndarray, old_weight: float
    ) -> np.ndarray | None:
        change = (tuning.regularisation / old_weight) ** _DivergenceRecipe.of(observation).filtered
        tuning = replace(tuning, regularisation=old_weight * change)
        return super().reweighted(observation, tuning, sample, old_weight)

    def fit(
        self, observation: Observation, tuning: Tuning, start: np.ndarray | None
    ) -> Steps[Estimate]:
        recipe = _DivergenceRecipe.of(observation)
        kind = recipe.refit_kind if tuning.is_refit else recipe.kind
        most = tuning.evaluations or recipe.block_evaluations
        if start is None:
            start, most = (yield from part_of(_flat_sample(observation), 0, 0)), 3 * most
        misfit = yield from part_of(measure_divergence(observation, start), 0, 0.05)
        steps = tuning.problem(observation, misfit, kind).solve(start, tuning.regularisation, most)
        found = yield from part_of(steps, 0.05, 1)
        return Estimate(
            found.point,
            found.evaluations,
            found.last_change,
            partial(misfit_map, observation, found.point),
        )


def _flat_sample(observation: Observation) -> Steps[np.ndarray]:
    level = yield from speckle_level(observation)
    return np.full(observation.field.shape, level, observation.field.dtype)
