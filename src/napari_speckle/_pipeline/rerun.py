"""A stack's stages when an earlier run of it differed only in its sharpness, or covered more."""

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from .._base.steps import Steps, part_of
from .._solvers import Estimator
from .._solvers.blocks import Block, Region, blend, common, grown, within
from .._solvers.estimator import Estimate, HalfFit, Tuning
from .._solvers.observation import Observation
from .execution.tasks import Task
from .report.findings import Findings
from .request.settings import SHARPNESS_STEP
from .solver_tasks import BlockFit, Round, fit_block
from .source import Source
from .stages import Job, Run, Stages, Work

# A refit has these, and one more for each unit by which the sharpness changes.
FEWEST_EVALUATIONS = 1


class Refit(Estimator):
    """An estimator that goes on briefly from its own estimate at another sharpness."""

    def __init__(self, estimator: Estimator, change: float, measured: np.ndarray | None) -> None:
        self._estimator, self._change, self._measured = estimator, change, measured

    def fit(
        self, observation: Observation, tuning: Tuning, start: np.ndarray | None
    ) -> Steps[Estimate]:
        assert start is not None
        observation = replace(observation, measurement=self._measured)
        old_weight = tuning.regularisation * SHARPNESS_STEP**self._change
        start = self._estimator.reweighted(observation, tuning, start, old_weight)
        if start is not None:
            evaluations = FEWEST_EVALUATIONS + ceil(abs(self._change))
            tuning = replace(tuning, evaluations=evaluations, is_refit=True)
        return self._estimator.fit(observation, tuning, start)


class Rerun(Run):
    """It always goes on from the full fit, so a slider that is moved to and fro leaves no trace."""

    def __init__(self, job: Job, earlier: Work) -> None:
        super().__init__(job)
        self._earlier, self._source, self._patch = earlier, earlier.source, earlier.patch
        self._learnt = earlier.learnt
        reach = grown(job.wanted, ceil(earlier.blocks[0].blend_px), job.frame_shape)
        self._numbers = [n for n, block in enumerate(earlier.blocks) if common(block.core, reach)]
        self._blocks = [earlier.blocks[number] for number in self._numbers]
        self._change = job.settings.sharpness - earlier.sharpness if earlier.halves else 0.0
        if self._change and self._change != earlier.refit_change:
            self._earlier = replace(earlier, refit_change=self._change, refits={}, refit_halves=[])
        self._progress.start_again(self._blocks, earlier.rounds[-1].estimator)

    @property
    def work(self) -> Work:
        return self._earlier

    def stages(self) -> Stages[Findings]:
        findings = yield from super().stages()
        earlier, job = self._earlier, self._job
        edges = [edge for span in earlier.wanted[-2:] for edge in (span.start, span.stop)]
        if (earlier.sharpness, earlier.wanted) == (job.settings.sharpness, job.wanted):
            return findings
        origin = {"continued_from": {"sharpness": earlier.sharpness, "region": edges}}
        return replace(findings, entries=[entry | origin for entry in findings.entries])

    def _solve(self) -> Stages[list[BlockFit]]:
        job, earlier = self._job, self._earlier
        job.widefield[...] = earlier.widefield[within(job.wanted[-2:], earlier.wanted[-2:], (1, 1))]
        *first, last = earlier.rounds
        self._rounds = [*first, replace(last, tuning=self._reweighted(last.tuning))]
        fits = yield from self._fit_through("Refitting", self._rounds)
        self._halves = earlier.halves
        if self._change and last.estimator.caveat is None:
            if not earlier.refit_halves:
                earlier.refit_halves[:] = yield from self._refit_halves(last.estimator)
            self._halves = earlier.refit_halves
        return fits

    def _fit_through(self, label: str, rounds: list[Round]) -> Stages[list[BlockFit]]:
        earlier, turn = self._earlier, rounds[-1]
        key = (turn.estimator.name, turn.half)
        if key not in earlier.fits:
            return (yield from super()._fit_through(label, rounds))
        starts = earlier.fits[key]
        fits = dict(enumerate(starts))
        if self._change and turn.estimator.preset is None:
            fits = earlier.refits.setdefault(key, {})
        missing = [number for number in self._numbers if number not in fits]
        blocks = [earlier.blocks[number] for number in missing]
        tasks = [self._refitting(turn, earlier.blocks[n], starts[n]) for n in missing]
        stage = self._progress.stage(label, tasks, self._progress.fitting(turn.estimator))
        show = partial(self._show, turn.tuning, blocks) if turn.half is None else None
        found = yield replace(stage, regions=[block.core for block in blocks], show=show)
        for number, fit in zip(missing, found, strict=True):
            first = starts[number]
            fits[number] = replace(fit, misfit=first.misfit, finest_per_nm=first.finest_per_nm)
        return [fits[number] for number in self._numbers]

    def _refitting(self, turn: Round, block: Block, fit: BlockFit) -> Task:
        refit = Refit(turn.estimator, self._change, fit.measurement)
        # The test is of the optics, and those are the same.
        again = replace(turn, estimator=refit, is_tested=False, is_kept=False)
        return Task(fit_block, self._source, (again, block, fit.sample, fit.doubt))

    def _refit_halves(self, estimator: Estimator) -> Stages[list[HalfFit]]:
        """They go the way of the blocks, so that their resolution is that of the image."""
        refit = Refit(estimator, self._change, None)
        tasks = [
            Task(refit_half, self._source, (refit, self._patch, half, fit, tuning))
            for half, fit in enumerate(self._earlier.halves)
            for tuning in [self._reweighted(fit.tuning)]
        ]
        return (yield self._progress.stage("Measuring", tasks, self._progress.refitting_halves))

    def _reweighted(self, tuning: Tuning) -> Tuning:
        return replace(tuning, regularisation=tuning.regularisation / SHARPNESS_STEP**self._change)

    def _assemble(self, pieces: list[np.ndarray], zoom: tuple[int, ...], out: np.ndarray) -> None:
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
    observation = yield from part_of(source.observe(patch, half), 0, 0.1)
    start = fit.sample if fit.delivered is None else fit.delivered
    found = yield from part_of(estimator.fit(observation, tuning, start), 0.1, 1)
    return replace(fit, tuning=tuning, delivered=found.sample)
