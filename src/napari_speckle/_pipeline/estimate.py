"""The tasks that run a solver: on half the frames of a patch to tune it, then on each block."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from .._optics.measured_illumination import as_fringes
from .._optics.model import ImagingModel
from .._solvers.blocks import Block, Region
from .._solvers.deconvolution import deconvolve
from .._solvers.fit import Misfit, Problem
from .._solvers.kld import measure_divergence
from .._solvers.learning.fit_check import misfit_map
from .._solvers.mean_term import MeanTerm, haze_rejection
from .._solvers.observation import Observation
from .._solvers.square_root import square_root_estimate
from .._solvers.tuning import (
    KLD_LADDER,
    VARIANCE_LADDER,
    Ladder,
    best_regularisation,
    estimate_contrast,
)
from .._solvers.variance import VarianceMisfit, measure_variance, speckle_level
from .._statistics.resolution import RingCorrelation, ring_correlation
from .._steps import Steps, part_of
from .settings import Method
from .source import Source

# Evaluations of the misfit, for a block.
EVALUATIONS = 16


@dataclass(frozen=True)
class Tuning:
    """What the blocks of a stack share."""

    regularisation: float
    contrast: float
    uses_mean: bool
    level: float
    band_per_nm: float = inf  # finer detail is left out of the result

    def problem(self, observation: Observation, misfit: Misfit) -> Problem:
        field = observation.field
        mean = MeanTerm(field, observation.mean, self.contrast, haze_rejection(field))
        return Problem(observation, misfit, mean if self.uses_mean else None, self.level)


@dataclass(frozen=True)
class Wish:
    """What the user asked of the penalty's weight."""

    regularisation: float | None = None
    sharpening: float = 1.0  # divides it


@dataclass(frozen=True, eq=False)
class HalfFit:
    """A patch as half the frames show it. Images are on the solver's grid."""

    tuning: Tuning
    sample: np.ndarray
    variance: np.ndarray  # the speckle's, as measured before any fit
    inner: Region
    spacing_nm: tuple[float, ...]
    light: float  # the mean frame's mean
    # The fit at the weight that the user asked for, if that is not the tuned one.
    delivered: np.ndarray | None = None


def curve_of(images: list[np.ndarray], half: HalfFit, model: ImagingModel) -> RingCorrelation:
    """The ring correlation between two images on the grid of a `half`."""
    cutoff = model.blur.cutoff_per_nm[-1]
    return ring_correlation(images, half.inner, half.spacing_nm, cutoff, model.pixel_nm)


@dataclass(frozen=True, eq=False)
class BlockFit:
    sample: np.ndarray | None  # on the solver's grid, if it is to start another fit
    image: np.ndarray  # on the result's grid
    evaluations: int
    last_change: float
    misfit: np.ndarray | None = None  # on the camera's grid


def tune_variance(source: Source, patch: Region, half: int, wish: Wish) -> Steps[HalfFit]:
    """Fit one half from scratch, so that it shares nothing with the other."""
    own = yield from part_of(source.observe(patch, half), 0, 0.05)
    other = yield from part_of(source.observe(patch, 1 - half), 0.05, 0.1)
    misfit = yield from part_of(_variance_misfit(own), 0.1, 0.2)
    held_out = yield from part_of(_variance_misfit(other), 0.2, 0.3)
    field, evaluations = own.field, VARIANCE_LADDER.evaluations
    start = misfit.rough_sample()
    tuning = Tuning(VARIANCE_LADDER.typical, 1.0, False, float(start[field.inner].mean()))

    def solve(tuning: Tuning, start: np.ndarray, evaluations: int) -> Steps[np.ndarray]:
        steps = tuning.problem(own, misfit).solve(start, tuning.regularisation, evaluations)
        return (yield from steps).point

    sample = yield from part_of(solve(tuning, start, 3 * evaluations // 2), 0.3, 0.5)
    model = source.calibration.model
    if model.pixel_blur:  # only in fluorescence is the mean another view of the same sample
        tuning = replace(tuning, contrast=_contrast(source, own, other, misfit, sample))
    # Under fringes the mean has no speckle noise to absorb the errors of the optics' model.
    if model.pixel_blur and as_fringes(model.illumination) is None:
        fits = {}
        for candidate in (tuning, replace(tuning, uses_mean=True)):
            fits[candidate] = yield from part_of(solve(candidate, sample, evaluations), 0.5, 0.6)
        # Light that the speckle does not modulate can reach well above the frequencies of haze.
        tuning, sample = min(fits.items(), key=lambda pair: held_out(pair[1], None)[0])
    fit = HalfFit(
        tuning,
        sample,
        misfit.measured - misfit.noise,
        field.inner,
        field.grid.spacing_nm,
        float(own.mean.real.mean()),
    )
    steps = _walk(
        fit,
        tuning.problem(own, misfit),
        tuning.problem(other, held_out),
        wish,
        VARIANCE_LADDER,
    )
    return (yield from part_of(steps, 0.6, 1))


def tune_kld(
    source: Source, patch: Region, half: int, wish: Wish, fit: HalfFit | None
) -> Steps[HalfFit]:
    """Go on from the same half's variance fit. Holograms have none, and start flat."""
    own = yield from part_of(source.observe(patch, half), 0, 0)
    other = yield from part_of(source.observe(patch, 1 - half), 0, 0)
    start = (yield from part_of(_flat_sample(own), 0, 0)) if fit is None else fit.sample
    misfit = yield from part_of(measure_divergence(own, start), 0, 0)
    held_out = yield from part_of(measure_divergence(other, start), 0, 0)
    evaluations = KLD_LADDER.evaluations
    if fit is None:
        tuning = Tuning(KLD_LADDER.typical, 1.0, False, float(start.mean()))
        # At a flat sample the gradient is the frames' intensity, refocused on each plane.
        refocused, field = -misfit(start, None)[1], own.field
        steps = tuning.problem(own, misfit).solve(start, tuning.regularisation, 2 * evaluations)
        sample = (yield from part_of(steps, 0, 0)).point
        inner = (slice(None), *field.inner[1:])
        fit = HalfFit(tuning, sample, refocused, inner, field.grid.spacing_nm, 0.0)
    problems = fit.tuning.problem(own, misfit), fit.tuning.problem(other, held_out)
    return (yield from _walk(fit, *problems, wish, KLD_LADDER))


def fit_block(
    source: Source,
    block: Block,
    half: int | None,
    method: Method,
    tuning: Tuning,
    start: np.ndarray | None,
    upsample: int,
    keep_sample: bool,
    check: bool,
) -> Steps[BlockFit]:
    """Estimate the sample in one block, and `check` that it explains the frames."""
    region = block.region
    observation = yield from part_of(source.observe(region, half, block.core), 0, 0.05)
    evaluations, change, failure = 0, 0.0, None
    if method == "deconvolution":
        sample = deconvolve(observation, tuning.regularisation)
    elif method == "square-root":
        sample = yield from part_of(square_root_estimate(observation), 0.05, 0.5)
    else:
        misfit: Misfit
        most = EVALUATIONS
        if start is None and method == "kld":
            start = yield from part_of(_flat_sample(observation), 0.05, 0.05)
            most *= 3
        if start is None:
            misfit = variance = yield from part_of(_variance_misfit(observation), 0.05, 0.3)
            start = variance.rough_sample()
        else:
            misfit = yield from part_of(measure_divergence(observation, start), 0.05, 0.1)
        steps = tuning.problem(observation, misfit).solve(start, tuning.regularisation, most)
        found = yield from part_of(steps, 0.3 if method == "variance" else 0.1, 1)
        sample, evaluations, change = found.point, found.evaluations, found.last_change
        if check:
            whole = misfit.unbiased(sample) if isinstance(misfit, VarianceMisfit) else sample
            failure = yield from part_of(misfit_map(observation, whole), 1, 1)
            failure = source.to_camera(failure, region)
    image = source.to_result(observation.field, sample, region, upsample, tuning.band_per_nm)
    return BlockFit(sample if keep_sample else None, image, evaluations, change, failure)


def _flat_sample(observation: Observation) -> Steps[np.ndarray]:
    level = yield from speckle_level(observation)
    return np.full(observation.field.shape, level, observation.field.dtype)


def _variance_misfit(observation: Observation) -> Steps[VarianceMisfit]:
    level = yield from part_of(speckle_level(observation), 0, 0.1)
    return (yield from part_of(measure_variance(observation, level), 0.1, 1))


def _contrast(
    source: Source, own: Observation, other: Observation, misfit: VarianceMisfit, fitted: np.ndarray
) -> float:
    """The speckle's contrast relative to the model's."""
    known, sample = source.calibration.known, misfit.unbiased(fitted)
    if known.speckle_contrast is not None:
        return known.speckle_contrast / float(np.sqrt(own.field.speckle_spectrum.mean()))
    if known.haze_fraction is not None and own.mean.mean() > 0:
        return float(sample[own.field.inner].mean() / (own.mean.mean() * (1 - known.haze_fraction)))
    return estimate_contrast(own, other, sample, misfit.trust**2)


def _walk(fit: HalfFit, own: Problem, other: Problem, wish: Wish, ladder: Ladder) -> Steps[HalfFit]:
    """The tuned fit, and beside it the one that the user asked for."""

    def solve(start: np.ndarray, regularisation: float) -> Steps[np.ndarray]:
        return (yield from own.solve(start, regularisation, 2 * ladder.evaluations)).point

    if wish.regularisation is None:
        tuning = best_regularisation(
            own, lambda sample: other.misfit(sample, other.mean)[0], fit.sample, ladder
        )
        tuned, sample = yield from part_of(tuning, 0, 0.9)
    else:  # a typical weight stands in, to show what a heavier one takes away
        tuned = min(wish.regularisation / wish.sharpening, ladder.typical)
        sample = yield from part_of(solve(fit.sample, tuned), 0, 0.9)
    weight = (wish.regularisation or tuned) / wish.sharpening
    delivered = None if weight == tuned else (yield from part_of(solve(sample, weight), 0.9, 1))
    tuning_used = replace(fit.tuning, regularisation=weight)
    return replace(fit, tuning=tuning_used, sample=sample, delivered=delivered)
