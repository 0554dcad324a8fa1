"""The tasks that run an estimator: on half the frames of a patch to tune it, then on each block."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.steps import Steps, part_of
from .._solvers import Estimator
from .._solvers.blocks import Block, Region
from .._solvers.estimator import HalfFit, Tuning, TuningOptions
from .._solvers.local_resolution import SplitVariance
from .._solvers.priors.choice import PriorLight
from .source import Source


@dataclass(frozen=True, eq=False)
class BlockFit:
    sample: np.ndarray | None  # on the solver's grid, if it is to start another fit
    image: np.ndarray  # on the result's grid
    evaluations: int
    last_change: float
    misfit: np.ndarray | None  # on the camera's grid
    measurement: np.ndarray | None = None  # if it is kept for a refit
    doubt: np.ndarray | None = None  # beside the `sample`, so that the frames are metered once
    variance: SplitVariance | None = None  # beside it too, for the last fit to be judged by
    finest_per_nm: np.ndarray | None = None  # the local resolution, on the camera's grid
    prior_light: PriorLight | None = None


@dataclass(frozen=True, eq=False)
class Round:
    """One estimator's turn at the blocks, on all the frames or on half 0 or 1."""

    estimator: Estimator
    tuning: Tuning
    upsample: int
    half: int | None = None
    starts_another: bool = False
    is_tested: bool = False
    is_kept: bool = False  # for a refit at another sharpness


def tune_half(
    source: Source,
    estimator: Estimator,
    patch: Region,
    half: int,
    options: TuningOptions,
    earlier: HalfFit | None,
) -> Steps[HalfFit]:
    """Fit one half on its own, so that it shares nothing with the other."""
    own = yield from part_of(source.observe(patch, half), 0, 0.03)
    other = yield from part_of(source.observe(patch, 1 - half), 0.03, 0.06)
    return (yield from part_of(estimator.tune(own, other, options, earlier), 0.06, 1))


def fit_block(
    source: Source,
    turn: Round,
    block: Block,
    start: np.ndarray | None,
    doubt: np.ndarray | None,
    variance: SplitVariance | None = None,
) -> Steps[BlockFit]:
    """Estimate the sample in one block, test that it explains the frames, and map its detail."""
    region, tuning, misfit = block.region, turn.tuning, None
    observation = yield from part_of(source.observe(region, turn.half, block.core, doubt), 0, 0.05)
    found = yield from part_of(turn.estimator.fit(observation, tuning, start), 0.05, 1)
    if turn.is_tested and found.test:
        ratios = yield from part_of(found.test(), 1, 1)
        misfit = source.to_camera(ratios, region)
    field, finest_per_nm = observation.field, None
    is_handed_on = turn.starts_another and turn.half is None
    if found.variance and field.model.is_speckled_plane and (turn.is_tested or is_handed_on):
        variance = SplitVariance.of(found.variance)
    if turn.is_tested and variance:
        finest_per_nm = source.unbinned(variance.finest_per_nm(field, found.sample), region)
    image = source.to_result(
        field, found.sample, region, turn.upsample, tuning.band_per_nm, found.pool
    )
    sample = found.sample if turn.starts_another or turn.is_kept else None
    measurement = found.measurement if turn.is_kept else None
    if sample is not None:
        doubt = np.zeros(()) if observation.doubt_variance is None else observation.doubt_variance
    fit = BlockFit(sample, image, found.evaluations, found.last_change, misfit, measurement, doubt)
    return replace(
        fit,
        variance=variance if is_handed_on else None,
        finest_per_nm=finest_per_nm,
        prior_light=found.prior_light,
    )
