"""One image's share of a run: its inputs, its solver's tasks, and what it leaves for a rerun."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from .._base import Steps, part_of
from .._base.regions import Region
from .._calibration import KnownCalibration
from .._calibration.motion.film_flow import Surroundings
from .._optics.model import ImagingModel
from .._optics.optics import Optics
from .._screening.frames import Frames
from .._solvers import Estimator
from .._solvers.blocks import Block
from .._solvers.estimator import HalfFit, Tuning, TuningOptions
from .._solvers.local_resolution import SplitVariance
from .._solvers.observation import Observation
from .._solvers.priors.choice import PriorLight
from .blind_optics import EstimatedOptics
from .fallback import misfit_of
from .film.set_up import FilmSetUp
from .request.settings import Settings
from .source import Source


@dataclass(frozen=True, eq=False)
class BlockStart:
    """What a block's fit hands to the next one, so that nothing is measured twice."""

    sample: np.ndarray | None = None  # on the solver's grid
    fault_variance: np.ndarray | None = None  # as `Source.observe` takes it
    variance: SplitVariance | None = None  # for the last fit's map of the resolution
    measurement: np.ndarray | None = None  # that of `Estimate`, for a refit


@dataclass(frozen=True, eq=False)
class BlockFit:
    """One block after one pass. Its maps are None unless the pass `is_tested`."""

    image: np.ndarray  # on the result's grid
    evaluations: int
    last_change: float
    prior_light: PriorLight | None
    start: BlockStart  # for the next fit
    misfit: np.ndarray | None  # on the camera's grid
    finest_per_nm: np.ndarray | None  # the local resolution, on the camera's grid


@dataclass(frozen=True, eq=False)
class BlockPass:
    """One estimator's pass over the blocks, on all the frames or on half 0 or 1."""

    estimator: Estimator
    tuning: Tuning
    upsample: int
    half: int | None = None
    is_warm_start: bool = False  # of another estimator
    is_tested: bool = False
    is_kept: bool = False  # for a refit at another sharpness

    @property
    def key(self) -> tuple[str, int | None]:
        return self.estimator.name, self.half


def tune_half(
    source: Source,
    estimator: Estimator,
    patch: Region,
    half: int,
    options: TuningOptions,
    earlier: HalfFit | None,
) -> Steps[HalfFit]:
    """Fit half 0 or 1 of the frames and score it on the other, as in two-fold cross-validation.

    `earlier` is the warm start's fit to the same half, so that the two halves share nothing.
    """
    own = yield from part_of(source.observe(patch, half), 0, 0.03)
    other = yield from part_of(source.observe(patch, 1 - half), 0.03, 0.06)
    return (yield from part_of(estimator.tune(own, other, options, earlier), 0.06, 1))


def fit_block(
    source: Source,
    how: BlockPass,
    block: Block,
    start: BlockStart,
    warm_starts: Sequence[BlockPass] = (),
) -> Steps[BlockFit]:
    """Estimate the sample in one block, test that it explains the frames, and map its detail.

    Any `warm_starts` are fitted first, from the same reading of the frames.
    """
    region, passes = block.region, [*warm_starts, how]
    if how.estimator.uses_speckle or how.is_tested or how.half is not None:
        observing = source.observe(region, how.half, block.core, start.fault_variance)
        observation = yield from part_of(observing, 0, 0.05)
    else:
        observation = source.observe_mean(region, block.core)
    costs = np.cumsum([0, *(each.estimator.costs[1] for each in passes)])
    ends = (0.05 + 0.95 * costs / costs[-1]).tolist()
    for each, done in zip(passes, pairwise(ends), strict=True):
        fit = yield from part_of(_fit_observed(source, each, region, start, observation), *done)
        start = fit.start
    return fit


def _fit_observed(
    source: Source, how: BlockPass, region: Region, start: BlockStart, observation: Observation
) -> Steps[BlockFit]:
    variance, misfit, finest_per_nm = start.variance, None, None
    observation = replace(observation, measurement=start.measurement)
    found = yield from how.estimator.fit(observation, how.tuning, start.sample)
    if how.is_tested:
        testing = misfit_of(found, how.estimator, how.tuning, observation, source, region)
        misfit = yield from part_of(testing, 1, 1)
    field, is_handed_on = observation.field, how.is_warm_start and how.half is None
    if found.variance and field.model.is_speckled_plane and (how.is_tested or is_handed_on):
        variance = SplitVariance.of(found.variance)
    if how.is_tested and variance:
        finest_per_nm = source.unbinned(variance.finest_per_nm(field, found.sample), region)
    image = source.to_result(
        field, found.sample, region, how.upsample, how.tuning.band_per_nm, found.pool
    )
    start = BlockStart()
    if how.is_warm_start or how.is_kept:
        start = BlockStart(
            found.sample,
            np.zeros(()) if observation.fault_variance is None else observation.fault_variance,
            variance if is_handed_on else None,
            found.measurement if how.is_kept else None,
        )
    return BlockFit(
        image, found.evaluations, found.last_change, found.prior_light, start, misfit, finest_per_nm
    )


# The blocks' fits by their number, for an estimator's name and the half of the frames (None: all).
Fits = Mapping[tuple[str, int | None], Mapping[int, BlockFit]]


@dataclass(frozen=True, eq=False)
class FilmPart:
    """What a job needs as one image of a film."""

    set_up: FilmSetUp | None  # from an earlier image, unless it is to find its own
    checks_optics: bool  # it tests whether those of the `set_up` still hold
    surroundings: Surroundings | None  # as `calibrate` takes them

    @property
    def shared_optics(self) -> EstimatedOptics | None:
        """Those of the `set_up`, if they are taken over untested."""
        if self.set_up is None or self.checks_optics:
            return None
        return replace(self.set_up.optics, is_shared=True)


@dataclass(frozen=True, eq=False)
class Job:
    """The frames of one image or volume, and the arrays of `Reconstruction` that it fills in."""

    recordings: list[Frames]  # one for each plane of a z-stack, and else one
    optics: Optics
    model: ImagingModel
    first_optics: EstimatedOptics | None  # of the channel's first image, for the rest to share
    known: KnownCalibration
    settings: Settings
    estimator: Estimator
    wanted: Region
    image: np.ndarray
    widefield: np.ndarray
    uncertainty: np.ndarray | None
    psf: np.ndarray | None
    misfit: np.ndarray | None
    resolution_map_nm: np.ndarray | None
    keeps_work: bool = False
    film: FilmPart | None = None

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """The whole field in camera pixels: (y, x), or (z, y, x)."""
        return (*(span.stop for span in self.wanted[:-2]), *self.recordings[0].shape[-2:])


@dataclass(frozen=True, eq=False)
class Refits:
    """As much as has been refitted for one `change` of the sharpness."""

    change: float = 0.0
    halves: list[HalfFit] = field(default_factory=list)
    fits: Fits = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Work:
    """What a run has found of one image. A run that differs little can go on from it."""

    wanted: Region
    sharpness: float
    source: Source
    widefield: np.ndarray
    optics: EstimatedOptics | None
    patch: Region  # where the `halves` were fitted
    blocks: list[Block]
    halves: list[HalfFit] = field(default_factory=list)
    passes: list[BlockPass] = field(default_factory=list)
    fits: Fits = field(default_factory=dict)
    refits: Refits = field(default_factory=Refits)
    activity: float = 0.0  # as in `FilmSetUp`
