"""The one pipeline, which the command line, the widgets and `reconstruct` all step through."""

from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from loky import cpu_count

from .._checks import check_count
from .._errors import SpeckleError
from .._steps import finish, relay
from .cluster import cluster_executor
from .findings import Findings
from .local import local_executor
from .plan import Plan, StackLike, as_stack, make_plan
from .report import build_report, input_files
from .result import Progress, Reconstruction
from .series import split_series
from .settings import Settings
from .spool import spool
from .stages import Job, Run, Stage
from .tasks import Executor

# Stacks of a series go through the stages together, up to this many camera pixels.
GROUP_PIXELS = 2**22
MOST_IN_GROUP = {"local": 4, "cluster": 256}
# Data that can only be read in whole planes are loaded if smaller, and else copied to disk.
MOST_LOADED_BYTES = 300e6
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
    settings = Settings() if settings is None else settings
    if not isinstance(settings, Settings):
        raise SpeckleError(
            f"The settings must be a Settings, such as Settings(optics=...), "
            f"not {type(settings).__name__}."
        )
    cores = cpu_count() if workers is None else check_count("number of workers", workers)
    opened = as_stack(stack, settings)
    plan = yield from relay(make_plan(opened, settings), lambda _: Progress(0.0, "Checking"))
    cores = plan.affordable_workers(cores)
    inputs = input_files(opened, settings)
    result = _empty_result(plan)
    indices = list(plan.series.stacks)
    size = max(1, GROUP_PIXELS // prod(plan.series.first.shape[1:]))
    size = min(size, MOST_IN_GROUP["local"] * cores) if not scheduler else MOST_IN_GROUP["cluster"]

    findings: dict[Index, Findings] = {}
    in_processes = cores > 1 and len(indices) * prod(plan.field_shape) > MOST_THREADED_PIXELS
    runner = cluster_executor(scheduler) if scheduler else local_executor(cores, in_processes)
    with _scratch_folder() as folder, runner as executor:
        if not scheduler:
            copying = _with_quick_regions(plan, folder, in_processes)
            plan = yield from relay(copying, lambda _: Progress(0.0, "Reading"))
        for group in _groups(plan, size):
            first = len(findings)
            with closing(_run_group(plan, result, group, executor, findings)) as steps:
                for news in steps:
                    yield replace(
                        news, fraction=(first + news.fraction * len(group)) / len(indices)
                    )
    _scale_brightness(plan, result, findings)
    entries = {index: findings[index].entry for index in indices}
    return replace(result, report=build_report(plan, entries, inputs))


def _groups(plan: Plan, size: int) -> list[list[Index]]:
    """Each channel's first image goes before the rest, which may share its optics."""
    firsts = list(_first_images(plan).values()) if plan.learns_optics else []
    parts = (firsts, [index for index in plan.series.stacks if index not in firsts])
    return [part[n : n + size] for part in parts for n in range(0, len(part), size)]


def _first_images(plan: Plan) -> dict[int, Index]:
    series = plan.series
    return {
        channel: tuple(channel * (letter == "C") for letter in series.axes)
        for channel in range(series.channel_count)
    }


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    # After a cancel, a thread may still hold a file, which Windows then cannot delete.
    with TemporaryDirectory(prefix="napari-speckle-", ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def _with_quick_regions(plan: Plan, folder: Path, is_shared: bool) -> Generator[float, None, Plan]:
    """Decode compressed or chunked data once, rather than once for every block.

    Data that are shared with other processes must lie in a file.
    """
    data = plan.stack.data
    if (isinstance(data, np.ndarray) and not is_shared) or getattr(data, "reads_regions", False):
        return plan
    shape, dtype = plan.stack.shape, plan.stack.dtype
    planes = (np.asarray(data[index]) for index in np.ndindex(*shape[:-2]))
    if not is_shared and prod(shape) * dtype.itemsize <= MOST_LOADED_BYTES:
        copy: Any = np.empty(shape, dtype)
        for index, plane in zip(np.ndindex(*shape[:-2]), planes, strict=True):
            copy[index] = plane
            yield 0.0
    else:
        copy = yield from spool(planes, shape, dtype, folder / "frames.raw")
    stack = replace(plan.stack, data=copy)
    return replace(plan, series=split_series(stack, plan.settings))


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
    findings: dict[Index, Findings],
) -> Generator[Progress, None, None]:
    """Take several stacks through their stages in step, so that all their tasks share the cores."""
    runs = {index: Run(_job(plan, result, index, findings)).stages() for index in group}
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
        with closing(executor([stages[index].tasks[n] for index, n in owners])) as updates:
            for update in updates:
                show = None
                if update.index is not None:
                    index, n = owners[update.index]
                    results[index][n] = update.result
                    if show := stages[index].show:
                        show(n, update.result)
                yield Progress(
                    start + update.fraction * (end - start), label, result if show else None
                )
        for index, values in results.items():
            try:
                stages[index] = runs[index].send(values)
            except StopIteration as done:
                findings[index] = done.value
                del stages[index]


def _job(plan: Plan, result: Reconstruction, index: Index, findings: dict[Index, Findings]) -> Job:
    channel = plan.series.channel(index)
    first = findings.get(_first_images(plan)[channel])
    return Job(
        frames=plan.series.stacks[index],
        optics=plan.optics[channel],
        model=plan.models[channel],
        first_optics=first.learnt if first else None,
        known=plan.known,
        settings=plan.settings,
        estimator=plan.estimator,
        wanted=plan.wanted,
        image=result.image[index],
        widefield=result.widefield[index],
        uncertainty=None if result.uncertainty is None else result.uncertainty[index],
        psf=None if result.psf is None else result.psf[index],
        misfit=None if result.misfit is None else result.misfit[index],
    )


def _scale_brightness(plan: Plan, result: Reconstruction, findings: dict[Index, Findings]) -> None:
    """Divide by one contrast a channel: its error then cannot make a series flicker."""
    contrasts: dict[int, list[float]] = {}
    for index, found in findings.items():
        if found.contrast is not None:
            contrasts.setdefault(plan.series.channel(index), []).append(found.contrast)
    for index, found in findings.items():
        images = [array[index] for array in (result.image, result.uncertainty) if array is not None]
        if found.contrast is not None:
            for image in images:
                image /= np.median(contrasts[plan.series.channel(index)])
        if plan.is_squared:
            for noise in images[1:]:
                noise *= 2 * images[0]
            images[0] **= 2
