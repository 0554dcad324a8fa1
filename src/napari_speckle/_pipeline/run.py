"""The one pipeline, which the command line, the widgets and `reconstruct` all step through."""

from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np
from loky import cpu_count

from .._base import SpeckleError, Steps, check_count, finish, relay
from .._base.limits import allowed_cores
from .._base.progress_bar import with_progress
from .._base.regions import edges_px
from .._base.steps import T
from .delivery import Delivery, Zeros
from .execution.cluster import cluster_executor
from .execution.local import local_executor
from .execution.store import WorkStore
from .execution.working_copy import FramesHandle, SharedFrames, working_copy
from .field.planning import with_corrections
from .film.window import as_film
from .groups import GroupRunner, arrays_of, group_size
from .notebook.labelled import dimensions_of, is_labelled, named_frame_axis
from .quick_look import View, quick_look
from .request.inputs import input_files, remember_references
from .request.plan import Plan, StackLike, as_stack, make_plan
from .request.series import split_series
from .request.settings import Settings
from .rerun import LastRun
from .result import Progress, Reconstruction

# A smaller job ends before worker processes would repay their start.
MOST_THREADED_PIXELS = 200**2
# In pixels of the variance method. So brief a refit leaves the last result in view, and no preview.
MOST_UNSHOWN_WORK = 1400**2
LOOKING = "Quick look"


def reconstruct(
    stack: StackLike,
    settings: Settings | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Callable[[float, str], object] | bool | None = None,
) -> Reconstruction:
    r"""Estimate a sample from frames that were lit by unknown speckle.

    Parameters
    ----------
    stack
        A `Stack`, anything that `read_stack` takes, or an array with axes (frame, y, x).
        An xarray's names and coordinates give its axes, sampling and channels.
        Every time point, channel, plane and position is reconstructed.
    settings
        The optics, and anything else that is not to be found from the file and the frames.
    scheduler
        The address of a ``dask.distributed`` scheduler whose workers can read the stack's files.
    workers
        How many cores to use, without a scheduler. By default one for each core.
    progress
        True draws a bar. A function is called several times a second with the fraction that is
        done, from 0 to 1, and the name of the stage. An exception from it stops the run.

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
    dimensions = dimensions_of(stack) if is_labelled(stack) else {}
    if dimensions and isinstance(given := settings or Settings(), Settings):
        settings = replace(given, frame_axis=named_frame_axis(dimensions, given.frame_axis))
    steps = reconstruction_steps(stack, settings, scheduler=scheduler, workers=workers)
    return replace(_watched(steps, progress), _dimensions=dimensions)


def _watched(
    steps: Generator[Progress, None, T], progress: Callable[[float, str], object] | bool | None
) -> T:
    if progress is True:
        return with_progress(steps, "Reconstructing", lambda news: news.fraction)
    if not progress:
        return finish(steps)
    if not callable(progress):
        raise SpeckleError(
            f"progress must be True, or a function of the fraction and the stage, not {progress!r}."
        )
    progress(0.0, "Checking")
    result = finish(relay(steps, lambda news: progress(min(news.fraction, 1.0), news.stage)))
    progress(1.0, "Done")
    return result


def reconstruction_steps(
    stack: StackLike,
    settings: Settings | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    view: View | None = None,
    last_run: LastRun | None = None,
) -> Generator[Progress, None, Reconstruction]:
    """`reconstruct`, yielding several times a second. Closing the generator stops the work.

    The part in `view` is previewed at once, and solved first. `last_run` lends its work, if that
    serves, and keeps this run's.
    """
    plan = yield from planning_steps(stack, settings)
    return (yield from solving_steps(plan, scheduler, workers, view=view, last_run=last_run))


def planning_steps(stack: StackLike, settings: Settings | None) -> Generator[Progress, None, Plan]:
    """The first part of a run: check the request, without reading all the frames."""
    settings = Settings() if settings is None else settings
    if not isinstance(settings, Settings):
        raise SpeckleError(
            f"The settings must be a Settings, such as Settings(optics=...), "
            f"not {type(settings).__name__}."
        )
    planning = make_plan(as_stack(stack, settings), settings)
    plan = yield from _waiting("Checking", planning)
    plan = yield from _waiting("Checking", as_film(plan))
    return (yield from _waiting("Checking", with_corrections(plan)))


def solving_steps(
    plan: Plan,
    scheduler: str | None,
    workers: int | None,
    *,
    view: View | None = None,
    last_run: LastRun | None = None,
    store: WorkStore | None = None,
    zeros: Zeros | None = None,
) -> Generator[Progress, None, Reconstruction]:
    """The rest of a run. Its work is kept in `last_run` or in `store`. `zeros` makes its arrays."""
    cores = plan.affordable_workers(wanted_cores(workers))
    result = _empty_result(plan, zeros)
    is_refit = last_run is not None and last_run.may_serve(plan)
    is_brief = is_refit and plan.pixels * plan.estimator.costs[1] <= MOST_UNSHOWN_WORK
    if view is not None and not is_brief:
        looks = quick_look(plan, view, result.image, with_fit=not is_refit)
        yield from relay(looks, lambda is_new: Progress(0.0, LOOKING, result if is_new else None))
    inputs = input_files(plan.stack, plan.settings)
    remember_references(inputs)
    data, processes, kept = plan.stack.data, 0, None
    with ExitStack() as resources:
        if not scheduler:
            processes = cores if plan.pixels > MOST_THREADED_PIXELS else 0
            data, processes = yield from _waiting(
                "Reading", working_copy(plan, cores, processes, resources)
            )
            plan = replace(plan, series=split_series(replace(plan.stack, data=data), plan.settings))
        if last_run is not None:
            kept = yield from _waiting("Reading", last_run.start(plan, cores))
            store = WorkStore(kept.work) if kept else None
        if store:
            store.frames = data
        earlier = kept if kept and kept.work else None
        if earlier and earlier.sharpness == plan.settings.sharpness:
            processes = 0  # a crop fits nothing
        if processes and len(plan.models[0].voxel_nm) == 2:
            processes -= 1  # a plane's block is small enough for this process, which is up already
        handle = FramesHandle(data) if isinstance(data, SharedFrames) else None
        executor = resources.enter_context(
            cluster_executor(scheduler) if scheduler else local_executor(cores, processes, handle)
        )
        shows_blocks = not (is_brief and earlier)  # a changed pixel makes it a whole run after all
        runner = GroupRunner(plan, result, executor, store, view, shows_blocks)
        delivery = Delivery(plan, result, runner.findings, inputs)
        with closing(runner.steps(group_size(plan, cores, bool(scheduler)))) as solving:
            for progress in solving:
                yield replace(progress, finished=delivery.start_of_film())
    if last_run is not None:
        last_run.kept = kept
    completing = delivery.whole(zeros)
    return (yield from relay(completing, lambda _: Progress(1.0, "Aligning and flattening")))


def _waiting(stage: str, steps: Steps[T]) -> Generator[Progress, None, T]:
    return relay(steps, lambda _: Progress(0.0, stage))


def wanted_cores(workers: int | None) -> int:
    """The number of `workers`, or else of the cores that this process may use."""
    if workers is None:
        return ceil(min(cpu_count(), allowed_cores()))
    return check_count("number of workers", workers)


def result_bytes(plan: Plan) -> int:
    """The size of all the result's arrays."""
    blank = _empty_result(plan, partial(np.broadcast_to, np.float32(0)))
    return sum(array.nbytes for array in arrays_of(blank).values())


def _empty_result(plan: Plan, zeros: Zeros | None = None) -> Reconstruction:
    zeros = zeros or partial(np.zeros, dtype=np.float32)
    settings, series = plan.settings, plan.series
    pixel_nm, is_volume = plan.models[0].pixel_nm, len(plan.image_shape) == 3
    axes = series.axes + ("ZYX" if is_volume else "YX")
    z_step_nm = settings.z_step_nm if "Z" in axes else None
    shape = series.shape + plan.image_shape
    return Reconstruction(
        image=zeros(shape),
        axes=axes,
        widefield=zeros(series.shape + plan.field_shape),
        uncertainty=zeros(shape) if settings.uncertainty else None,
        psf=zeros(series.shape + plan.psf_shape) if plan.fits_optics else None,
        misfit=zeros(series.shape + plan.field_shape) if plan.checks_fit else None,
        resolution_map_nm=zeros(series.shape + plan.field_shape) if plan.maps_resolution else None,
        pixel_nm=pixel_nm / settings.upsample,
        z_step_nm=z_step_nm and z_step_nm / (settings.upsample if is_volume else 1),
        time_step_s=series.timing.step_s if series.timing else None,
        channel_names=plan.stack.channel_names,
        origin_nm=(plan.wanted[-2].start * pixel_nm, plan.wanted[-1].start * pixel_nm),
        settings=replace(settings, region=settings.region and tuple(edges_px(plan.wanted))),  # type: ignore[arg-type]
        report={},
    )
