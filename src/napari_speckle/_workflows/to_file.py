"""A run from files to a file, which neither a kill nor a failed save can lose."""

from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from .._base import SpeckleError
from .._base.user_cache import cache_folder, make_private
from .._io import check_output
from .._io.atomic import KeptElsewhere, PathLike, unused_name
from .._pipeline.execution.store import Checkpoints
from .._pipeline.execution.working_copy import DiskArray
from .._pipeline.request.identity import files_checksum
from .._pipeline.request.inputs import reference_files
from .._pipeline.request.plan import Plan, StackLike
from .._pipeline.request.settings import Settings
from .._pipeline.result import Progress, Reconstruction
from .._pipeline.run import planning_steps, result_bytes, solving_steps, wanted_cores

RESUMING = "Finished work is kept: the same run will go on from there."
# Of a larger result, the finished images wait beside the output, until all can be scaled alike.
MOST_HELD_BYTES = 100e6


def file_steps(
    stack: StackLike,
    settings: Settings,
    output: PathLike,
    *,
    overwrite: bool,
    scheduler: str | None,
    workers: int | None,
) -> Generator[Progress, None, Reconstruction]:
    """Reconstruct a stack that is exactly what its files hold, and save the result."""
    plan = yield from planning_steps(stack, settings)
    return (yield from saving_steps(plan, Path(output), scheduler, workers, overwrite=overwrite))


def saving_steps(
    plan: Plan,
    output: Path,
    scheduler: str | None,
    workers: int | None,
    *,
    overwrite: bool,
    protected: Iterable[PathLike] = (),
    make_way: Callable[[], None] | None = None,
) -> Generator[Progress, None, Reconstruction]:
    """Run a plan with checkpoints, and save the result, but never over a `protected` file.

    `make_way` moves a file that has the output's name, once the result is ready.
    Of a large series, the result that is returned has only its report and settings to give.
    """
    protected = [*protected, *plan.stack.sources, *reference_files(plan.settings)]
    size_bytes = result_bytes(plan)
    plan = _within_memory(plan, size_bytes, wanted_cores(workers))
    plan.affordable_workers(1)  # a lack of memory is named before a lack of disk
    size_bytes *= 2 if plan.held_images else 1
    check_output(output, overwrite or make_way is not None, protected, size_bytes)
    checkpoints, files = Checkpoints(files_checksum(plan), size_bytes), ExitStack()
    on_disk = partial(DiskArray, folder=output.resolve().parent, resources=files)
    zeros = on_disk if plan.held_images else None
    try:
        result = yield from solving_steps(plan, scheduler, workers, store=checkpoints, zeros=zeros)
        try:
            if make_way:
                make_way()
            result.save(output, overwrite=overwrite)
        except KeptElsewhere:
            raise
        except SpeckleError as error:
            raise _rescue(result, output, error) from error
    except KeptElsewhere:
        checkpoints.discard()
        raise
    except SpeckleError as error:
        if checkpoints.hold_work:
            raise SpeckleError(f"{error} {RESUMING}") from error
        raise
    except KeyboardInterrupt as stop:
        if checkpoints.hold_work:
            stop.add_note(RESUMING)
        raise
    finally:
        files.close()
    checkpoints.discard()
    return result


def _within_memory(plan: Plan, size_bytes: int, cores: int) -> Plan:
    """The plan with a large series on disk, and as many images in memory as cost no worker."""
    count = len(plan.indices)
    most_workers = replace(plan, held_images=1).workers_beside(0, cores)
    if count == 1 or (
        size_bytes <= MOST_HELD_BYTES and plan.workers_beside(0, cores) == most_workers
    ):
        return plan
    held = max(1, int(count * MOST_HELD_BYTES / size_bytes))
    while replace(plan, held_images=held).workers_beside(0, cores) < most_workers:
        held //= 2
    return replace(plan, held_images=held)


def _rescue(result: Reconstruction, output: Path, error: SpeckleError) -> SpeckleError:
    """Save under another name, or else on another disk."""
    for folder in (output.parent, own := cache_folder("rescued")):
        with suppress(OSError, SpeckleError):
            if folder == own:
                make_private(own)
            kept = unused_name(folder / output.name, "rescued")
            result.save(kept)
            return KeptElsewhere(f"{error} The finished file is kept as '{kept}'.")
    return error
