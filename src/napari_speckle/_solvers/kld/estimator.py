"""The default estimator: the Kullback-Leibler divergence (KLD) of the frames' moments."""

from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from ..._base import SpeckleError, Steps, part_of
from ..._optics.model import ImagingModel
from ..blind.fit_check import misfit_map
from ..cross_validation import KLD_WEIGHTS, NEAR_KLD_WEIGHTS, VARIANCE_WEIGHTS, cross_validate
from ..estimator import Estimate, Estimator, HalfFit, Tuning, TuningOptions
from ..observation import Observation
from ..priors.pool import unpacked
from ..problem import BLOCK_EVALUATIONS
from ..variance.estimator import VarianceMatching
from ..variance.misfit import speckle_level
from .divergence import Divergence, measure_divergence
from .newton import NewtonProblem
from .tiles import staggered_tiling

# The largest samples that are solved within some minutes, in Nyquist voxels.
MOST_VOLUME_VOXELS, MOST_HOLOGRAM_VOXELS = 20_000, 60_000
# Most stacks settle in a quarter of these, and thousands of photons a pixel take half.
MOST_NEWTON_EVALUATIONS = 25
# The share of a change of weight that a refit makes by a filter. Newton's steps go the rest.
NEWTON_FILTERED = 1 / 3
# In held-out cost for each Nyquist pixel. A sound mean gains 0.3, or loses 0.1 on bright dots.
MOST_MEAN_LOSS = 0.5


class DivergenceFit(Estimator):
    """Minimises the `Divergence` plus a prior, from the result of variance matching."""

    name, label = "kld", "Sharpest"
    phrase = (
        "minimising the Kullback-Leibler divergence between the measured and the "
        "modelled mean and covariance of the frames"
    )
    costs = (20.0, 7.0)
    film_evaluations = 3  # more change a joined image by under 0.1 dB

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
                f"{most:,} at most. Choose fewer planes or a smaller `region`, or for volumes "
                "`method='variance'`."
            )

    def warm_start(
        self, model: ImagingModel, options: TuningOptions
    ) -> tuple[Estimator, TuningOptions] | None:
        if model.hidden_shape:  # the variance says nothing of planes that a frame hides
            return None
        # A volume takes over the variance's tuning. A plane takes only its start.
        sharpening = options.sharpening if model.frame_dimensions == 3 else 1
        options = replace(options, regularisation=None, sharpening=sharpening, is_start=True)
        return VarianceMatching(), options

    def tune(
        self, own: Observation, other: Observation, options: TuningOptions, earlier: HalfFit | None
    ) -> Steps[HalfFit]:
        field = own.field
        if earlier and field.model.frame_dimensions == 3:  # a patch costs as much as the volume
            weight = KLD_WEIGHTS.typical / VARIANCE_WEIGHTS.typical * earlier.tuning.regularisation
            if options.regularisation:
                weight = options.regularisation / options.sharpening
            return replace(earlier, tuning=replace(earlier.tuning, regularisation=weight))
        start = earlier.sample if earlier else (yield from part_of(_flat_sample(own), 0, 0))
        misfit = yield from part_of(measure_divergence(own, start), 0, 0)
        tiling = staggered_tiling(other.field, is_plain=field.recipe.starts_near)
        held_out = yield from part_of(measure_divergence(other, start, tiling), 0, 0)
        if earlier is None:
            tuning = Tuning(KLD_WEIGHTS.typical, level=float(start.mean()))
            # At a flat sample the gradient is the frames' intensity, refocused on each plane.
            refocused, evaluations = -misfit(start, None)[1], 2 * KLD_WEIGHTS.evaluations
            steps = tuning.problem(own, misfit).solve(start, tuning.regularisation, evaluations)
            sample = (yield from part_of(steps, 0, 0)).point
            inner = (slice(None), *field.inner[1:])
            earlier = HalfFit(tuning, sample, refocused, inner, field.grid.spacing_nm, 0.0)
        if not field.recipe.starts_near:
            problems = earlier.tuning.problem(own, misfit), earlier.tuning.problem(other, held_out)
            return (yield from cross_validate(earlier, *problems, options, KLD_WEIGHTS))
        tuning = replace(earlier.tuning, chooses_prior=not options.is_plain)
        if not tuning.uses_mean:
            uses_mean = yield from part_of(_mean_helps(own, misfit, held_out, earlier), 0, 0)
            tuning = replace(tuning, uses_mean=uses_mean)
        problems = _newton_problem(tuning, own, misfit), tuning.problem(other, held_out)
        earlier = replace(earlier, tuning=tuning)
        return (yield from cross_validate(earlier, *problems, options, NEAR_KLD_WEIGHTS))

    def reweighted(
        self, observation: Observation, tuning: Tuning, sample: np.ndarray, old_weight: float
    ) -> np.ndarray | None:
        if observation.field.recipe.starts_near:
            change = (tuning.regularisation / old_weight) ** NEWTON_FILTERED
            tuning = replace(tuning, regularisation=old_weight * change)
        pool = np.zeros_like(sample)
        if observation.measurement is not None:  # the filter would ring into the pool
            pool = unpacked(observation.measurement, sample)[0][0] ** 2
        structure = super().reweighted(observation, tuning, sample - pool, old_weight)
        return None if structure is None else pool + structure

    def fit(
        self, observation: Observation, tuning: Tuning, start: np.ndarray | None
    ) -> Steps[Estimate]:
        is_near = start is not None and observation.field.recipe.starts_near
        most = tuning.evaluations or (MOST_NEWTON_EVALUATIONS if is_near else BLOCK_EVALUATIONS)
        if start is None:
            start, most = (yield from part_of(_flat_sample(observation), 0, 0)), 3 * most
        chooses = is_near and tuning.chooses_prior and not tuning.is_refit
        measuring = measure_divergence(observation, start, in_halves=chooses)
        misfit = yield from part_of(measuring, 0, 0.05)
        if chooses or observation.measurement is not None:
            problem = _newton_problem(tuning, observation, misfit)
            return (yield from part_of(_fit_in_pool(problem, tuning, start, most), 0.05, 1))
        make = _newton_problem if is_near else Tuning.problem
        steps = make(tuning, observation, misfit).solve(start, tuning.regularisation, most)
        found = yield from part_of(steps, 0.05, 1)
        test = partial(misfit_map, observation, found.point)
        return Estimate(found.point, found.evaluations, found.last_change, test)


def _newton_problem(tuning: Tuning, observation: Observation, misfit: Divergence) -> NewtonProblem:
    quasi, mean = replace(misfit, is_quasi=True), tuning.mean_term(observation)
    level, along = tuning.level, tuning.along
    return NewtonProblem(observation, quasi, mean, level, along=along, is_refit=tuning.is_refit)


def _mean_helps(
    own: Observation, misfit: Divergence, held_out: Divergence, earlier: HalfFit
) -> Steps[bool]:
    """Whether a fit with the mean frame predicts the other half's covariance nearly as well.

    Only the mean tells a dot's light to a few per cent, so it is not given up for a trifle.
    """
    weights, scores = NEAR_KLD_WEIGHTS, []
    for uses_mean in (False, True):
        problem = _newton_problem(replace(earlier.tuning, uses_mean=uses_mean), own, misfit)
        found = yield from problem.solve(earlier.sample, weights.typical, weights.evaluations)
        scores.append(held_out(found.point, None)[0])
    nyquist_pixels = own.mean.size / prod(own.field.model.nyquist_px)
    return scores[1] - scores[0] < MOST_MEAN_LOSS * nyquist_pixels


def _fit_in_pool(
    problem: NewtonProblem, tuning: Tuning, start: np.ndarray, evaluations: int
) -> Steps[Estimate]:
    """Fit the sample as a pool of dye and the structures above it."""
    observation, packed = problem.observation, problem.observation.measurement
    steps = problem.solve_in_pool(start, tuning.regularisation, evaluations, packed)
    found, prior = yield from steps
    parts = np.square(found.point)
    sample = parts.sum(axis=0)
    return Estimate(
        sample,
        found.evaluations,
        found.last_change,
        partial(misfit_map, observation, sample),
        measurement=prior.packed(parts[0]),
        pool=parts[0],
        prior_light=prior.choice.light(observation.field, parts),
    )


def _flat_sample(observation: Observation) -> Steps[np.ndarray]:
    level = yield from speckle_level(observation)
    return np.full(observation.field.shape, level, observation.field.dtype)
