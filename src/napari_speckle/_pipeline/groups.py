"""Taking several stacks of a series through their stages in step, so that they share the cores."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from .execution.checkpoints import Checkpoints
from .execution.tasks import Executor
from .last_run import Shelf
from .report.findings import Findings
from .request.plan import Plan
from .rerun import Rerun
from .result import Progress, Reconstruction
from .stages import Job, Run, Stage
from .view import View

# A group has up to this many camera pixels, and this many stacks for each core, or on a cluster.
GROUP_PIXELS = 2**22
MOST_FOR_CORE, MOST_ON_CLUSTER = 4, 256
ARRAYS = ("image", "widefield", "uncertainty", "psf", "misfit", "resolution_map_nm")

Index = tuple[int, ...]


def group_size(plan: Plan, cores: int, is_cluster: bool) -> int:
    pixels = prod(plan.series.first.shape[1:]) * len(plan.members(plan.indices[0]))
    local = min(max(1, GROUP_PIXELS // pixels), MOST_FOR_CORE * cores)
    return min(MOST_ON_CLUSTER if is_cluster else local, plan.held_images or len(plan.indices))


def arrays_of(holder: Job | Reconstruction) -> dict[str, np.ndarray]:
    return {name: array for name in ARRAYS if (array := getattr(holder, name)) is not None}


@dataclass(frozen=True, eq=False)
class GroupRunner:
    """Fills in the `result`, and the `findings` of each of its images."""

    plan: Plan
    result: Reconstruction
    executor: Executor
    checkpoints: Checkpoints
    view: View | None
    shelf: Shelf | None
    findings: dict[Index, Findings] = field(default_factory=dict)

    def groups(self, size: int) -> list[list[Index]]:
        """Each channel's first image goes before the rest, which may share its optics."""
        plan, view = self.plan, self.view
        firsts = list(self._first_images.values()) if plan.learns_optics else []
        rest = [index for index in plan.indices if index not in firsts]
        if view is not None:
            rest.sort(key=self._steps_to)
        return [part[n : n + size] for part in (firsts, rest) for n in range(0, len(part), size)]

    def steps(self, group: list[Index]) -> Generator[Progress, None, None]:
        jobs = {index: self._job(index) for index in group}
        runs: dict[Index, Run] = {}
        for index, job in jobs.items():
            if (kept := self.checkpoints.finished_image(index, arrays_of(job))) is not None:
                self._finish(index, job, kept)
                done = sum(each in self.findings for each in group) / len(group)
                yield Progress(done, "Resuming", self.result)
            elif self.shelf and (work := self.shelf.take(index, self._data)):
                runs[index] = Rerun(job, work)
            else:
                runs[index] = Run(job)
        courses = {index: run.stages() for index, run in runs.items()}
        stages = {index: next(course) for index, course in courses.items()}
        while stages:
            results = yield from self._run_stages(stages, len(group))
            for index, values in results.items():
                try:
                    stages[index] = courses[index].send(values)
                except StopIteration as end:
                    self.checkpoints.keep_image(index, arrays_of(jobs[index]), end.value)
                    self._finish(index, jobs[index], end.value)
                    if self.shelf:
                        self.shelf.put(index, runs[index].work, self._data)
                    del stages[index], runs[index], jobs[index]

    def _run_stages(
        self, stages: dict[Index, Stage], group_size: int
    ) -> Generator[Progress, None, dict[Index, list[Any]]]:
        owners = [
            (index, number)
            for index in sorted(stages, key=self._steps_to)
            for number in self._nearest_first(stages[index])
        ]
        results: dict[Index, list[Any]] = {
            index: [None] * len(stage.tasks) for index, stage in stages.items()
        }
        finished = group_size - len(stages)
        start = (finished + sum(stage.start for stage in stages.values())) / group_size
        end = (finished + sum(stage.end for stage in stages.values())) / group_size
        label = next(iter(stages.values())).label
        tasks = [stages[index].tasks[n] for index, n in owners]
        with closing(self.checkpoints.run(self.executor, tasks, owners)) as updates:
            for update in updates:
                show = None
                if update.index is not None:
                    index, n = owners[update.index]
                    results[index][n] = update.result
                    if show := stages[index].show:
                        show(n, update.result)
                fraction = start + update.fraction * (end - start)
                yield Progress(fraction, update.hold_up or label, self.result if show else None)
        return results

    def _nearest_first(self, stage: Stage) -> list[int]:
        view, regions, numbers = self.view, stage.regions, range(len(stage.tasks))
        if view is None or regions is None:
            return list(numbers)
        return sorted(numbers, key=lambda number: view.distance_px(regions[number]))

    def _steps_to(self, index: Index) -> float:
        return self.view.steps_to(self.plan.series.stacks[index]) if self.view else 0

    @property
    def _data(self) -> Any:
        return self.plan.series.first.data

    @property
    def _first_images(self) -> dict[int, Index]:
        series = self.plan.series
        return {
            channel: tuple(channel * (letter == "C") for letter in series.axes)
            for channel in range(series.channel_count)
        }

    def _job(self, index: Index) -> Job:
        plan, result = self.plan, self.result
        channel, place = plan.series.channel(index), plan.place(index)
        first = self.findings.get(self._first_images[channel])
        local_nm = result.resolution_map_nm
        return Job(
            recordings=[plan.series.stacks[member] for member in plan.members(index)],
            optics=plan.optics[channel],
            model=plan.models[channel],
            first_optics=first.learnt if first else None,
            known=plan.known,
            settings=plan.settings,
            estimator=plan.estimator,
            wanted=plan.wanted,
            image=result.image[place],
            widefield=result.widefield[place],
            uncertainty=None if result.uncertainty is None else result.uncertainty[place],
            psf=None if result.psf is None else result.psf[place],
            misfit=None if result.misfit is None else result.misfit[place],
            resolution_map_nm=None if local_nm is None else local_nm[place],
            keeps_work=self.shelf is not None,
        )

    def _finish(self, index: Index, job: Job, findings: Findings) -> None:
        self.findings[index] = findings
        for name, array in arrays_of(job).items():  # copies, if the result is on disk
            getattr(self.result, name)[self.plan.place(index)] = array
