"""A run that goes on from the last one, which differed only in its sharpness, or covered more."""

from dataclasses import dataclass, replace
from math import ceil, prod

import numpy as np

from .._base import Steps, part_of
from .._base.limits import memory_limit
from .._base.regions import Region, common, edges_px, grown, within
from .._solvers import Estimator
from .._solvers.blocks import blend
from .._solvers.estimator import Estimate, HalfFit, Tuning
from .._solvers.observation import Observation
from .execution.tasks import Task
from .job import BlockFit, BlockPass, Job, Refits, Work
from .report.findings import Findings
from .request.identity import frames_checksum, glance_checksum, settings_checksum
from .request.plan import Plan
from .request.settings import SHARPNESS_STEP
from .source import Source
from .stages import Run, Stages

# Of the memory limit. The viewer holds the frames and the results beside it.
MOST_KEPT_SHARE = 0.15
# For each point of a result, and each pixel of a calibrated frame. A fit and a refit are kept.
KEPT_BYTES_PER_POINT, KEPT_BYTES_PER_PIXEL = 28, 24

# A refit has these, and one more for each unit by which the sharpness changes.
FEWEST_EVALUATIONS = 1


@dataclass(frozen=True, eq=False)
class KeptRun:
    """A full run, by the checksums of its `settings`, of a `glance` at its frames, and of all.

    `work` backs a `WorkStore`.
    """

    settings: str
    glance: str
    frames: str
    wanted: Region
    sharpness: float
    size_bytes: float
    work: dict[str, bytes]


class LastRun:
    """Goes by the value of every pixel and setting, so no edit can pass unseen. It holds no frames.

    A run that was cancelled may still be in its last step when the next begins, so each run works
    on a `KeptRun` of its own, which becomes `kept` when it ends.
    """

    kept: KeptRun | None = None

    def may_serve(self, plan: Plan) -> bool:
        """Whether the plan can go on from `kept`, as far as can be told from a few frames."""
        kept, wanted = self.kept, plan.wanted
        if kept is None or len(wanted) != len(kept.wanted):
            return False
        if common(wanted, kept.wanted) != wanted or kept.settings != settings_checksum(plan):
            return False
        return kept.glance == glance_checksum(plan)

    def start(self, plan: Plan, cores: int) -> Steps[KeptRun | None]:
        """A copy of `kept` if that serves, or else an empty one. None if memory is too short."""
        self.kept = earlier = self.kept if self.may_serve(plan) else None
        size_bytes = earlier.size_bytes if earlier else _kept_bytes(plan)
        is_small = size_bytes <= MOST_KEPT_SHARE * memory_limit()
        if not is_small or plan.workers_beside(size_bytes, cores) < cores:
            self.kept = None
            return None
        frames = yield from frames_checksum(plan)
        if earlier and earlier.frames == frames:
            return replace(earlier, work=dict(earlier.work))
        self.kept = None
        checksums = settings_checksum(plan), glance_checksum(plan), frames
        return KeptRun(*checksums, plan.wanted, plan.settings.sharpness, _kept_bytes(plan), work={})


def _kept_bytes(plan: Plan) -> float:
    # The solver's grid has two points a pixel, however few the result has.
    points = max(prod(plan.image_shape), 4 * prod(plan.field_shape))
    fits = KEPT_BYTES_PER_POINT * points * (3 if plan.settings.uncertainty else 1)
    calibration = KEPT_BYTES_PER_PIXEL * prod(plan.series.first.shape[1:])
    return len(plan.series.stacks) * (fits + calibration)


class Refit(Estimator):
    """An estimator that goes on briefly from its own estimate, after a `change` of sharpness."""

    def __init__(self, estimator: Estimator, change: float) -> None:
        self._estimator, self._change, self.costs = estimator, change, estimator.costs

    def fit(
        self, observation: Observation, tuning: Tuning, start: np.ndarray | None
    ) -> Steps[Estimate]:
        assert start is not None
        old_weight = tuning.regularisation * SHARPNESS_STEP**self._change
        start = self._estimator.reweighted(observation, tuning, start, old_weight)
        if start is not None:
            evaluations = FEWEST_EVALUATIONS + ceil(abs(self._change))
            tuning = replace(tuning, evaluations=evaluations, is_refit=True)
        return self._estimator.fit(observation, tuning, start)


class Rerun(Run):
    """A run that takes the calibration, the optics, the tuning and the fits from `earlier`.

    It always goes on from the full fit, so a slider that is moved to and fro leaves no trace.
    """

    def __init__(self, job: Job, earlier: Work) -> None:
        super().__init__(job)
        reach = grown(job.wanted, ceil(earlier.blocks[0].blend_px), job.frame_shape)
        self._numbers = [n for n, block in enumerate(earlier.blocks) if common(block.core, reach)]
        self._blocks = [earlier.blocks[number] for number in self._numbers]
        self._change = job.settings.sharpness - earlier.sharpness if earlier.halves else 0.0
        is_new = self._change not in (0, earlier.refits.change)
        self.work = replace(earlier, refits=Refits(self._change)) if is_new else earlier
        self._progress.start_again(self._blocks, earlier.passes[-1].estimator)

    def stages(self) -> Stages[Findings]:
        findings, work, job = (yield from super().stages()), self.work, self._job
        if (work.sharpness, work.wanted) != (job.settings.sharpness, job.wanted):
            for entry in findings.entries:
                entry["continued_from"] = {
                    "sharpness": work.sharpness,
                    "region": edges_px(work.wanted),
                }
        return findings

    def _solve(self) -> Stages[tuple[Work, list[BlockFit]]]:
        job, work = self._job, self.work
        job.widefield[...] = work.widefield[within(job.wanted[-2:], work.wanted[-2:], (1, 1))]
        *first, last = work.passes
        passes = [*first, replace(last, tuning=self._reweighted(last.tuning))]
        fits, halves = (yield from self._fit_through("Refitting", passes)), work.halves
        if self._change and last.estimator.caveat is None:
            halves = work.refits.halves or (yield from self._refit_halves(last.estimator))
            self.work = replace(self.work, refits=replace(self.work.refits, halves=halves))
        return replace(work, passes=passes, halves=halves), fits

    def _fit_through(self, label: str, passes: list[BlockPass]) -> Stages[list[BlockFit]]:
        how, refits = passes[-1], self.work.refits
        if (starts := self.work.fits.get(how.key)) is None:
            return (yield from super()._fit_through(label, passes))
        is_refitted = self._change and how.estimator.preset is None
        fits = dict(refits.fits.get(how.key, {}) if is_refitted else starts)
        missing = [number for number in self._numbers if number not in fits]
        refit = Refit(how.estimator, self._change)
        found = yield self._block_stage(
            label,
            replace(how, estimator=refit, is_tested=False, is_kept=False),
            [self.work.blocks[number] for number in missing],
            [starts[number] for number in missing],
            is_shown=how.half is None,
        )
        for number, fit in zip(missing, found, strict=True):
            first = starts[number]  # its test was of the optics, and those are the same
            fits[number] = replace(fit, misfit=first.misfit, finest_per_nm=first.finest_per_nm)
        if is_refitted:
            refits = replace(refits, fits={**refits.fits, how.key: fits})
            self.work = replace(self.work, refits=refits)
        return [fits[number] for number in self._numbers]

    def _keep(self, how: BlockPass, fits: list[BlockFit]) -> None:
        """Fits of some of the blocks are no start for a later run."""

    def _refit_halves(self, estimator: Estimator) -> Stages[list[HalfFit]]:
        """They go the way of the blocks, so that their resolution is that of the image."""
        refit, work = Refit(estimator, self._change), self.work
        if self._set_up:  # the film's first image has refitted them
            return self._set_up.halves_with([half.variance for half in work.halves])
        tasks = [
            Task(refit_half, work.source, (refit, work.patch, half, fit, tuning))
            for half, fit in enumerate(work.halves)
            for tuning in [self._reweighted(fit.tuning)]
        ]
        return (yield self._progress.stage("Measuring", tasks, self._progress.refitting_halves))

    def _reweighted(self, tuning: Tuning) -> Tuning:
        return replace(tuning, regularisation=tuning.regularisation / SHARPNESS_STEP**self._change)

    def _blend(self, pieces: list[np.ndarray], zoom: tuple[int, ...], out: np.ndarray) -> None:
        """Over whole cores, so that the region is exactly a part of the earlier image."""
        first, last = self._blocks[0].core, self._blocks[-1].core
        cores = tuple(slice(a.start, b.stop) for a, b in zip(first, last, strict=True))
        sides = [(span.stop - span.start) * z for span, z in zip(cores, zoom, strict=True)]
        whole = np.empty((*out.shape[: -len(sides)], *sides), out.dtype)
        blend(zip(self._blocks, pieces, strict=True), cores, zoom, whole)
        out[...] = whole[within(self._job.wanted, cores, zoom)]


def refit_half(
    source: Source, estimator: Estimator, patch: Region, half: int, fit: HalfFit, tuning: Tuning
) -> Steps[HalfFit]:
    """The `fit` of half 0 or 1 of the frames, with the sample that a new `tuning` delivers."""
    observation = yield from part_of(source.observe(patch, half), 0, 0.1)
    start = fit.sample if fit.delivered is None else fit.delivered
    found = yield from part_of(estimator.fit(observation, tuning, start), 0.1, 1)
    return replace(fit, tuning=tuning, delivered=found.sample)
