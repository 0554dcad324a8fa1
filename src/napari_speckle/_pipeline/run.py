"""The one pipeline, which the command line, the widgets and `reconstruct` all step through."""

from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain
from math import ceil, prod
from typing import Any

import numpy as np
from loky import cpu_count

from .._cgroups import allowed_cores
from .._checks import check_count
from .._errors import SpeckleError
from .._steps import finish, relay
from .checkpoints import Checkpoints
from .cluster import cluster_executor
from .findings import Findings
from .inputs import input_files, remember_references
from .local import local_executor
from .plan import Plan, StackLike, as_stack, make_plan
from .report import build_report
from .result import Progress, Reconstruction
from .series import split_series
from .settings import Settings
from .software import BUILD, METHOD_REVISION
from .spool import Spooled
from .stages import Job, Run, Stage
from .tasks import Executor
from .working_copy import working_copy

# Stacks of a series go through the stages together, up to this many camera pixels.
GROUP_PIXELS = 2**22
MOST_IN_GROUP = {"local": 4, "cluster": 256}
# A smaller job ends before worker processes would repay their start.
MOST_THREADED_PIXELS = 200**2

Index = tuple[int, ...]


def reconstruct(
    stack: StackLike,
    settings: Settings | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Reconstruction:
    r"""Estimate a sample from frames that were lit by unknown speckle.

    Parameters
    ----------
    stack
        A `Stack`, anything that `read_stack` takes, or an array with axes (frame, y, x).
        Every time point, channel, plane and position is reconstructed.
    settings
        The optics, and anything else that is not to be found from the file and the frames.
    scheduler
        The address of a ``dask.distributed`` scheduler whose workers can read the stack's files.
    workers
        How many cores to use, without a scheduler. By default one for each core.

    Returns
    -------
    Reconstruction
        Read ``report["warnings"]`` before trusting the image.

    Raises
    ------
    SpeckleError
        If the stack or the settings cannot be used. The message says why, and what to do.

    Notes
    -----
    Frames are z = h ⊗ (ρ·E) + ε, so their covariance Γ = H·R·Γ_E·R·H† + Γ_ε, with R = diag(ρ),
    holds ρ up to twice the cutoff of h. The default method minimises the Kullback-Leibler
    divergence between the measured moments and those, over ρ ≥ 0, with a roughness penalty
    whose weight is chosen on held-out frames.
    """
    return finish(reconstruction_steps(stack, settings, scheduler=scheduler, workers=workers))


def reconstruction_steps(
    stack: StackLike,
    settings: Settings | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Generator[Progress, None, Reconstruction]:
    """`reconstruct`, yielding several times a second. Closing the generator stops the work."""
    plan = yield from planning_steps(stack, settings)
    return (yield from solving_steps(plan, Checkpoints(), scheduler=scheduler, workers=workers))


def planning_steps(stack: StackLike, settings: Settings | None) -> Generator[Progress, None, Plan]:
    settings = Settings() if settings is None else settings
    if not isinstance(settings, Settings):
        raise SpeckleError(
            f"The settings must be a Settings, such as Settings(optics=...), "
            f"not {type(settings).__name__}."
        )
    planning = make_plan(as_stack(stack, settings), settings)
    return (yield from relay(planning, lambda _: Progress(0.0, "Checking")))


def solving_steps(
    plan: Plan, checkpoints: Checkpoints, *, scheduler: str | None, workers: int | None
) -> Generator[Progress, None, Reconstruction]:
    if workers is None:
        workers = ceil(min(cpu_count(), allowed_cores()))
    cores = plan.affordable_workers(check_count("number of workers", workers))
    inputs = input_files(plan.stack, plan.settings)
    remember_references(inputs)
    result = _empty_result(plan)
    indices = plan.indices
    size = max(
        1, GROUP_PIXELS // prod(plan.series.first.shape[1:]) // len(plan.members(indices[0]))
    )
    size = min(size, MOST_IN_GROUP["local"] * cores) if not scheduler else MOST_IN_GROUP["cluster"]

    findings: dict[Index, Findings] = {}
    with ExitStack() as resources:
        data = plan.stack.data
        if scheduler:
            executor = resources.enter_context(cluster_executor(scheduler))
        else:
            is_large = len(plan.series.stacks) * prod(plan.field_shape) > MOST_THREADED_PIXELS
            copying = working_copy(plan, cores, cores if is_large else 0, resources)
            data, processes = yield from relay(copying, lambda _: Progress(0.0, "Reading"))
            if data is not plan.stack.data:
                series = split_series(replace(plan.stack, data=data), plan.settings)
                plan = replace(plan, series=series)
            inherited = data.inheritance if isinstance(data, Spooled) else None
            executor = resources.enter_context(local_executor(cores, processes, inherited))
        checkpoints.read_frames_from(data)
        for group in _groups(plan, size):
            first = len(findings)
            with closing(_run_group(plan, result, group, executor, checkpoints, findings)) as steps:
                for news in steps:
                    yield replace(
                        news, fraction=(first + news.fraction * len(group)) / len(indices)
                    )
    _scale_brightness(plan, result, findings)
    pairs = (zip(plan.members(index), findings[index].entries, strict=True) for index in indices)
    entries = dict(sorted(chain(*pairs)))
    made_by = {"method_revision": METHOD_REVISION, "build": BUILD}
    return replace(result, report=build_report(plan, entries, inputs) | made_by)


def result_bytes(plan: Plan) -> int:
    """Of all the result's images. Refuses a job that does not fit in memory."""
    plan.affordable_workers(1)
    return sum(array.nbytes for array in _arrays_of(_empty_result(plan)).values())


def _arrays_of(holder: Job | Reconstruction) -> dict[str, np.ndarray]:
    return {name: value for name, value in vars(holder).items() if isinstance(value, np.ndarray)}


def _groups(plan: Plan, size: int) -> list[list[Index]]:
    """Each channel's first image goes before the rest, which may share its optics."""
    firsts = list(_first_images(plan).values()) if plan.learns_optics else []
    parts = (firsts, [index for index in plan.indices if index not in firsts])
    return [part[n : n + size] for part in parts for n in range(0, len(part), size)]


def _first_images(plan: Plan) -> dict[int, Index]:
    series = plan.series
    return {
        channel: tuple(channel * (letter == "C") for letter in series.axes)
        for channel in range(series.channel_count)
    }


def _empty_result(plan: Plan) -> Reconstruction:
    settings, series = plan.settings, plan.series
    pixel_nm, is_volume = plan.models[0].pixel_nm, len(plan.image_shape) == 3
    axes = series.axes + ("ZYX" if is_volume else "YX")
    z_step_nm = settings.z_step_nm if "Z" in axes else None
    shape = series.shape + plan.image_shape
    return Reconstruction(
        image=np.zeros(shape, np.float32),
        axes=axes,
        widefield=np.zeros(series.shape + plan.field_shape, np.float32),
        uncertainty=np.zeros(shape, np.float32) if settings.uncertainty else None,
        psf=np.zeros(series.shape + plan.psf_shape, np.float32) if plan.learns_optics else None,
        misfit=np.zeros(series.shape + plan.field_shape, np.float32) if plan.checks_fit else None,
        pixel_nm=pixel_nm / settings.upsample,
        z_step_nm=z_step_nm and z_step_nm / (settings.upsample if is_volume else 1),
        origin_nm=(plan.wanted[-2].start * pixel_nm, plan.wanted[-1].start * pixel_nm),
        settings=settings,
        report={},
    )


def _run_group(
    plan: Plan,
    result: Reconstruction,
    group: list[Index],
    executor: Executor,
    checkpoints: Checkpoints,
    findings: dict[Index, Findings],
) -> Generator[Progress, None, None]:
    """Take several stacks through their stages in step, so that all their tasks share the cores."""
    jobs = {index: _job(plan, result, index, findings) for index in group}
    for index, job in jobs.items():
        if (kept := checkpoints.finished_image(index, _arrays_of(job))) is not None:
            findings[index] = kept
            yield Progress(sum(i in findings for i in group) / len(group), "Resuming", result)
    runs = {index: Run(job).stages() for index, job in jobs.items() if index not in findings}
    stages: dict[Index, Stage] = {index: next(run) for index, run in runs.items()}
    while stages:
        owners = [(index, n) for index, stage in stages.items() for n in range(len(stage.tasks))]
        results: dict[Index, list[Any]] = {
            index: [None] * len(stage.tasks) for index, stage in stages.items()
        }
        finished = len(group) - len(stages)
        start = (finished + sum(stage.start for stage in stages.values())) / len(group)
        end = (finished + sum(stage.end for stage in stages.values())) / len(group)
        label = next(iter(stages.values())).label
        tasks = [stages[index].tasks[n] for index, n in owners]
        with closing(checkpoints.run(executor, tasks, owners)) as updates:
            for update in updates:
                show = None
                if update.index is not None:
                    index, n = owners[update.index]
                    results[index][n] = update.result
                    if show := stages[index].show:
                        show(n, update.result)
                fraction = start + update.fraction * (end - start)
                yield Progress(fraction, update.hold_up or label, result if show else None)
        for index, values in results.items():
            try:
                stages[index] = runs[index].send(values)
            except StopIteration as done:
                findings[index] = done.value
                checkpoints.keep_image(index, _arrays_of(jobs[index]), done.value)
                del stages[index]


def _job(plan: Plan, result: Reconstruction, index: Index, findings: dict[Index, Findings]) -> Job:
    channel = plan.series.channel(index)
    first, place = findings.get(_first_images(plan)[channel]), plan.place(index)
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
    )


def _scale_brightness(plan: Plan, result: Reconstruction, findings: dict[Index, Findings]) -> None:
    """Divide by one contrast a channel: its error then cannot make a series flicker."""
    contrasts: dict[int, list[float]] = {}
    for index, found in findings.items():
        if found.contrast is not None:
            contrasts.setdefault(plan.series.channel(index), []).append(found.contrast)
    for index, found in findings.items():
        images = [
            array[plan.place(index)]
            for array in (result.image, result.uncertainty)
            if array is not None
        ]
        if found.contrast is not None:
            for image in images:
                image /= np.median(contrasts[plan.series.channel(index)])
        if plan.is_squared:
            for noise in images[1:]:
                noise *= 2 * images[0]
            images[0] **= 2
