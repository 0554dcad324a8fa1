"""Taking several images of a series through their stages in step, so that they share the cores."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from .execution.store import Checkpoints, WorkStore
from .execution.tasks import Executor
from .film.joining import SolvedWindow, WindowBuffer, with_joined_frames
from .film.order import film_part, waves
from .job import Job
from .quick_look import View
from .report.findings import Findings
from .request.plan import Plan
from .request.series import Index
from .rerun import Rerun
from .result import Progress, Reconstruction
from .stages import Run, Stage

# A group has up to this many camera pixels, and this many stacks for each core, or on a cluster.
GROUP_PIXELS = 2**22
MOST_FOR_CORE, MOST_ON_CLUSTER = 4, 256
ARRAYS = ("image", "widefield", "uncertainty", "psf", "misfit", "resolution_map_nm")


def group_size(plan: Plan, cores: int, is_cluster: bool) -> int:
    """How many images of a series are worked on at a time."""
    pixels = prod(plan.series.first.shape[1:]) * len(plan.members(plan.indices[0]))
    local = min(max(1, GROUP_PIXELS // pixels), MOST_FOR_CORE * cores)
    return min(MOST_ON_CLUSTER if is_cluster else local, plan.held_images or len(plan.indices))


def arrays_of(holder: Job | Reconstruction) -> dict[str, np.ndarray]:
    """The result's arrays by name, but for those that the run does not make."""
    return {name: array for name in ARRAYS if (array := getattr(holder, name)) is not None}


@dataclass(frozen=True, eq=False)
class GroupRunner:
    """Fills in the arrays of `result`, with the part in `view` first.

    If the `store` is on disk, it keeps each task's result and each finished image. If it is in
    memory, it keeps what a `Rerun` needs of each image.
    """

    plan: Plan
    result: Reconstruction
    executor: Executor
    store: WorkStore | None
    view: View | None
    shows_blocks: bool
    # Of the images that are complete in `result`. The others are in `_solved` once they are fitted.
    findings: dict[Index, Findings] = field(default_factory=dict)
    _solved: dict[Index, Findings] = field(default_factory=dict)

    def steps(self, size: int) -> Generator[Progress, None, None]:
        """Solve all the images, `size` at a time."""
        plan, buffer = self.plan, WindowBuffer(self.plan)
        for indices in waves(plan) if plan.joins_windows else self._independent_waves():
            for start in range(0, len(indices), size):
                group = indices[start : start + size]
                yield from self._solve_group(group, self._solved)
                if plan.joins_windows:
                    yield from self._join(group, buffer)
                else:
                    self.findings.update({index: self._solved[index] for index in group})

    def _independent_waves(self) -> list[list[Index]]:
        """Each channel's first image goes before the rest, which may share its optics."""
        plan, axis = self.plan, self.plan.series.time_axis
        firsts = sorted(set(map(plan.series.first_of_channel, plan.indices))) * plan.fits_optics
        rest = sorted((index for index in plan.indices if index not in firsts), key=self._steps_to)
        # A film that is cancelled keeps its start.
        return [firsts, rest if axis is None else sorted(rest, key=lambda index: index[axis])]

    def _join(self, group: list[Index], buffer: WindowBuffer) -> Generator[Progress, None, None]:
        """Complete the images of a film whose neighbours are all fitted, now that these are."""
        plan, result, solved = self.plan, self.result, self._solved
        for index in group:
            buffer.add(index, SolvedWindow.of(result, index, solved[index]))
            solved[index] = replace(solved[index], velocity_px=None)  # it would fill the memory
        ready, fraction = dict(buffer.ready()), len(solved) / len(plan.indices)
        tasks = {index: task for index, task in ready.items() if task}
        owners, period = list(tasks), plan.film.period_frames
        with closing(self.executor(list(tasks.values()))) as updates:
            for update in updates:
                if update.index is not None:
                    index, joined = owners[update.index], update.result
                    result.image[index] = joined.image
                    # Under replayed patterns, the windows share much of their error.
                    if result.uncertainty is not None and not period:
                        result.uncertainty[index] = result.uncertainty[index] * joined.noise_share
                    entry = with_joined_frames(solved[index].entries[0], joined, period)
                    solved[index] = replace(solved[index], entries=[entry])
                preview = None if update.index is None else result
                yield Progress(fraction, update.status or "Joining", preview)
        self.findings.update({index: solved[index] for index in ready})

    def _solve_group(
        self, group: list[Index], findings: dict[Index, Findings]
    ) -> Generator[Progress, None, None]:
        store = self.store
        jobs: dict[Index, Job] = {}
        runs: dict[Index, Run] = {}
        for index in group:
            kept = store.get(index) if store else None
            if kept and isinstance(store, Checkpoints):
                arrays, findings[index] = kept
                self._fill_in(index, arrays)
                yield Progress(len(findings) / len(self.plan.indices), "Resuming", self.result)
            else:
                jobs[index] = self._job(index, findings)
                runs[index] = Rerun(jobs[index], kept) if kept else Run(jobs[index])
        generators = {index: run.stages() for index, run in runs.items()}
        stages = {index: next(generator) for index, generator in generators.items()}
        while stages:
            results = yield from self._run_stages(stages, len(findings))
            for index, values in results.items():
                try:
                    stages[index] = generators[index].send(values)
                except StopIteration as end:
                    arrays, findings[index] = arrays_of(jobs.pop(index)), end.value
                    self._fill_in(index, arrays)
                    if isinstance(store, Checkpoints):
                        store.put(index, (arrays, end.value))
                    elif store:
                        store.put(index, runs[index].work)
                    del stages[index], runs[index]

    def _run_stages(
        self, stages: dict[Index, Stage], finished_images: int
    ) -> Generator[Progress, None, dict[Index, list[Any]]]:
        """Run one stage of each image, and return the results of its tasks."""
        owners = [
            (index, number)
            for index in sorted(stages, key=self._steps_to)
            for number in self._nearest_first(stages[index])
        ]
        tasks = [stages[index].tasks[number] for index, number in owners]
        results = {index: [None] * len(stage.tasks) for index, stage in stages.items()}
        start = finished_images + sum(stage.start for stage in stages.values())
        end = finished_images + sum(stage.end for stage in stages.values())
        label = next(iter(stages.values())).label
        if isinstance(self.store, Checkpoints):
            updates = self.store.run(self.executor, tasks, owners)
        else:
            updates = self.executor(tasks)
        with closing(updates):
            for update in updates:
                preview = None
                if update.index is not None:
                    index, number = owners[update.index]
                    results[index][number] = update.result
                    if (show := stages[index].show) and self.shows_blocks:
                        show(number, update.result)
                        preview = self.result
                fraction = (start + update.fraction * (end - start)) / len(self.plan.indices)
                yield Progress(fraction, update.status or label, preview)
        return results

    def _nearest_first(self, stage: Stage) -> list[int]:
        view, regions, numbers = self.view, stage.regions, range(len(stage.tasks))
        if view is None or regions is None:
            return list(numbers)
        return sorted(numbers, key=lambda number: view.distance_px(regions[number]))

    def _steps_to(self, index: Index) -> float:
        return self.view.steps_to(self.plan.series.stacks[index]) if self.view else 0

    def _job(self, index: Index, findings: dict[Index, Findings]) -> Job:
        plan, channel = self.plan, self.plan.series.channel(index)
        first = findings.get(plan.series.first_of_channel(index))
        arrays: dict[str, Any] = dict.fromkeys(ARRAYS)
        arrays |= {name: whole[plan.place(index)] for name, whole in arrays_of(self.result).items()}
        return Job(
            recordings=[plan.series.stacks[member] for member in plan.members(index)],
            optics=plan.optics[channel],
            model=plan.models[channel],
            first_optics=first.optics if first else None,
            known=plan.known,
            settings=plan.settings,
            estimator=plan.estimator,
            wanted=plan.wanted,
            keeps_work=self.store is not None and not isinstance(self.store, Checkpoints),
            film=film_part(plan, index, findings) if plan.joins_windows else None,
            **arrays,
        )

    def _fill_in(self, index: Index, arrays: dict[str, np.ndarray]) -> None:
        for name, array in arrays.items():  # a job has copies, if the result is on disk
            getattr(self.result, name)[self.plan.place(index)] = array
