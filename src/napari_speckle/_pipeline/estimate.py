"""The tasks that run a solver: on half the frames of a patch to tune it, then on each block."""

from dataclasses import dataclass, replace

import numpy as np

from .._solvers.blocks import Region
from .._solvers.deconvolution import deconvolve
from .._solvers.fit import Misfit, Problem
from .._solvers.kld import measure_divergence
from .._solvers.mean_term import MeanTerm, haze_rejection
from .._solvers.observation import Observation
from .._solvers.square_root import square_root_estimate
from .._solvers.tuning import FIRST_REGULARISATION, best_regularisation, estimate_contrast
from .._solvers.variance import VarianceMisfit, measure_variance, speckle_level
from .._steps import Steps, part_of
from .settings import Method
from .source import Source

# Evaluations of the misfit, for a block and for each weight that is tried on a patch.
EVALUATIONS = {"variance": 16, "kld": 16}
TUNING_EVALUATIONS = {"variance": 8, "kld": 6}
# The variance misfit is a flatter likelihood than the KLD, so it suits a weaker penalty.
KLD_OVER_VARIANCE = 2.5


@dataclass(frozen=True)
class Tuning:
    """What the blocks of a stack share."""

    regularisation: float
    contrast: float
    uses_mean: bool
    level: float

    def problem(self, observation: Observation, misfit: Misfit) -> Problem:
        field = observation.field
        mean = MeanTerm(field, observation.mean, self.contrast, haze_rejection(field))
        return Problem(observation, misfit, mean if self.uses_mean else None, self.level)


@dataclass(frozen=True, eq=False)
class HalfFit:
    """A patch as half the frames show it. Images are on the solver's grid."""

    tuning: Tuning
    sample: np.ndarray
    variance: np.ndarray  # as measured, before any fit
    inner: Region
    spacing_nm: tuple[float, ...]
    light: float  # the mean frame's mean


@dataclass(frozen=True, eq=False)
class BlockFit:
    sample: np.ndarray | None  # on the solver's grid, if it is to start another fit
    image: np.ndarray  # on the result's grid
    evaluations: int
    last_change: float


def tune_variance(
    source: Source, patch: Region, half: int, regularisation: float | None
) -> Steps[HalfFit]:
    """Fit one half from scratch, so that it shares nothing with the other."""
    own = yield from part_of(source.observe(patch, half), 0, 0.05)
    other = yield from part_of(source.observe(patch, 1 - half), 0.05, 0.1)
    misfit = yield from part_of(_variance_misfit(own), 0.1, 0.2)
    held_out = yield from part_of(_variance_misfit(other), 0.2, 0.3)
    field, evaluations = own.field, TUNING_EVALUATIONS["variance"]
    start = misfit.rough_sample()
    tuning = Tuning(FIRST_REGULARISATION, 1.0, False, float(start[field.inner].mean()))

    def solve(tuning: Tuning, start: np.ndarray, evaluations: int) -> Steps[np.ndarray]:
        steps = tuning.problem(own, misfit).solve(start, FIRST_REGULARISATION, evaluations)
        return (yield from steps).point

    sample = yield from part_of(solve(tuning, start, 3 * evaluations // 2), 0.3, 0.5)
    if source.calibration.model.pixel_blur:  # fluorescence
        tuning = replace(tuning, contrast=_contrast(source, own, other, sample))
        with_mean = replace(tuning, uses_mean=True)
        candidate = yield from part_of(solve(with_mean, sample, evaluations), 0.5, 0.6)
        # Light that the speckle does not modulate can reach well above the frequencies of haze.
        if held_out(candidate, None)[0] < held_out(sample, None)[0]:
            tuning, sample = with_mean, candidate
    fit = HalfFit(
        tuning,
        sample,
        misfit.measured,
        field.inner,
        field.grid.spacing_nm,
        float(own.mean.real.mean()),
    )
    steps = _walk(
        fit,
        tuning.problem(own, misfit),
        tuning.problem(other, held_out),
        regularisation,
        evaluations,
    )
    return (yield from part_of(steps, 0.6, 1))


def tune_kld(
    source: Source, patch: Region, half: int, regularisation: float | None, fit: HalfFit
) -> Steps[HalfFit]:
    """Go on from the same half's variance fit."""
    problems = []
    for which in (half, 1 - half):
        observation = yield from part_of(source.observe(patch, which), 0, 0)
        divergence = yield from part_of(measure_divergence(observation, fit.sample), 0, 0)
        problems.append(fit.tuning.problem(observation, divergence))
    first = replace(fit.tuning, regularisation=KLD_OVER_VARIANCE * fit.tuning.regularisation)
    own, other = problems
    return (
        yield from _walk(
            replace(fit, tuning=first), own, other, regularisation, TUNING_EVALUATIONS["kld"]
        )
    )


def fit_block(
    source: Source,
    region: Region,
    half: int | None,
    method: Method,
    tuning: Tuning,
    start: np.ndarray | None,
    upsample: int,
    keep_sample: bool,
) -> Steps[BlockFit]:
    """Estimate the sample in one block. The KLD needs a `start`."""
    observation = yield from part_of(source.observe(region, half), 0, 0.05)
    evaluations, change = 0, 0.0
    if method == "deconvolution":
        sample = deconvolve(observation)
    elif method == "square-root":
        sample = yield from part_of(square_root_estimate(observation), 0.05, 0.5)
    else:
        misfit: Misfit
        if start is None:
            misfit = variance = yield from part_of(_variance_misfit(observation), 0.05, 0.3)
            start = variance.rough_sample()
        else:
            misfit = yield from part_of(measure_divergence(observation, start), 0.05, 0.1)
        steps = tuning.problem(observation, misfit).solve(
            start, tuning.regularisation, EVALUATIONS[method]
        )
        found = yield from part_of(steps, 0.3 if method == "variance" else 0.1, 1)
        sample, evaluations, change = found.point, found.evaluations, found.last_change
    image = source.to_result(observation.field, sample, region, upsample)
    return BlockFit(sample if keep_sample else None, image, evaluations, change)


def _variance_misfit(observation: Observation) -> Steps[VarianceMisfit]:
    level = yield from part_of(speckle_level(observation), 0, 0.1)
    return (yield from part_of(measure_variance(observation, level), 0.1, 1))


def _contrast(source: Source, own: Observation, other: Observation, sample: np.ndarray) -> float:
    """The speckle's contrast relative to the model's."""
    known = source.calibration.known
    if known.speckle_contrast is not None:
        return known.speckle_contrast / float(np.sqrt(own.field.speckle_spectrum.mean()))
    if known.haze_fraction is not None and own.mean.mean() > 0:
        return float(sample[own.field.inner].mean() / (own.mean.mean() * (1 - known.haze_fraction)))
    return estimate_contrast(own, other, sample)


def _walk(
    fit: HalfFit, own: Problem, other: Problem, regularisation: float | None, evaluations: int
) -> Steps[HalfFit]:
    if regularisation is not None:
        sample = (yield from own.solve(fit.sample, regularisation, 2 * evaluations)).point
    else:
        regularisation, sample = yield from best_regularisation(
            own,
            lambda sample: other.misfit(sample, other.mean)[0],
            fit.sample,
            fit.tuning.regularisation,
            evaluations,
        )
    return replace(fit, tuning=replace(fit.tuning, regularisation=regularisation), sample=sample)
