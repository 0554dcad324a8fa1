"""Running tasks on a dask.distributed cluster."""

import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import prod
from typing import Any

import cloudpickle
import numpy as np

from ..._base import SpeckleError, Steps, notify
from ..._base.software import BUILD
from ..._screening.frames import FrameView
from .tasks import POLL_S, Executor, Task, Update, pack, run_packed, unpack

CONNECT_TIMEOUT_S = 10
# A scheduler that says nothing for this long is taken to be lost.
ANSWER_TIMEOUT_S = 60
# How often to ask for the workers, while no task ends.
WORKER_CHECK_S = 2.0
NO_WORKERS = "Waiting for the cluster's workers"

# Each view by its id, with the future of its pixels.
_SentFrames = dict[int, tuple[FrameView, Any]]


@contextmanager
def cluster_executor(scheduler: str) -> Iterator[Executor]:
    """An executor on the workers of the scheduler at that address."""
    try:
        from distributed import Client
    except ImportError:
        raise SpeckleError(
            "A scheduler needs dask.distributed. Install it with: pip install 'dask[distributed]'"
        ) from None
    try:
        client = Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpeckleError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). Check the address, such as "
            "tcp://127.0.0.1:8786, or leave it out to run on this computer."
        ) from None
    try:
        yield _Cluster(client, scheduler).run
    finally:
        with suppress(OSError):
            client.close()


class _Cluster:
    """Frames that workers cannot read for themselves are sent once, each image's on their own."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._sent: _SentFrames = {}
        self._must_send: dict[int, bool] = {}  # by the data's id
        self._status: str | None = None

    def run(self, tasks: Sequence[Task]) -> Generator[Update, None, None]:
        from distributed import KilledWorker

        try:
            yield from self._run(tasks)
        except KilledWorker as error:
            raise SpeckleError(
                f"One block killed several workers in turn ({error}). Give each worker more memory."
            ) from None
        except Exception as error:
            # The scheduler wraps its own failure to import this package.
            if isinstance(error, ImportError) or "deserialization" in str(error):
                raise SpeckleError(
                    "The cluster cannot load the work. Install the same version of napari-speckle "
                    "for its scheduler and its workers."
                ) from error
            if isinstance(error, CancelledError) or self._client.status != "running":
                raise SpeckleError(
                    f"The Dask scheduler at {self._address!r} was lost, or dropped the work. "
                    "Start it again, or leave it out to run on this computer."
                ) from None
            raise

    def _run(self, tasks: Sequence[Task]) -> Generator[Update, None, None]:
        earlier, self._sent = self._sent, {}  # those that this stage does not use are let go
        shared: dict[int, tuple[Any, dict[int, Any]]] = {}
        waiting: dict[int, Any] = {}
        try:
            for index, task in enumerate(tasks):
                if id(task.shared) not in shared:
                    packed, frames = yield from self._pack(task.shared, earlier)
                    shared[id(task.shared)] = self._send(packed), frames
                    yield Update(0.0, status=self._status)
                common, common_frames = shared[id(task.shared)]
                packed, frames = yield from self._pack(replace(task, shared=None), earlier)
                arguments = BUILD, packed, common, frames | common_frames
                waiting[index] = self._client.submit(run_packed, *arguments, pure=False)
            earlier.clear()
            yield from self._gather(waiting)
        finally:
            for future in (*waiting.values(), *(future for future, _ in shared.values())):
                future.release()  # unlike cancelling, it needs no answer from the scheduler

    def _gather(self, waiting: dict[int, Any]) -> Generator[Update, None, None]:
        """Raises CancelledError if the scheduler is lost, as Dask does if it drops a task."""
        count, heard_s = len(waiting), time.monotonic()
        while waiting:
            index = next((index for index, future in waiting.items() if future.done()), None)
            if index is not None:
                result = unpack(waiting.pop(index).result(), lambda name: self._sent[name][0])
                self._status, heard_s = None, time.monotonic()
                yield Update(1 - len(waiting) / count, index, result)
                continue
            if self._client.status != "running":
                raise CancelledError
            if time.monotonic() - heard_s > WORKER_CHECK_S:
                self._check_workers()
                heard_s = time.monotonic()
            time.sleep(POLL_S)
            yield Update(1 - len(waiting) / count, status=self._status)

    def _check_workers(self) -> None:
        """There is no limit to the wait, since workers may be hours in a queue."""
        try:
            workers = self._client.nthreads(callback_timeout=ANSWER_TIMEOUT_S)
        except OSError as error:
            raise CancelledError from error
        if not workers and not self._status:
            notify(
                f"The scheduler at {self._address!r} has no workers. The run waits for one. "
                "Start some, or stop and leave the scheduler out."
            )
        self._status = None if workers else NO_WORKERS

    def _pack(
        self, value: Any, earlier: _SentFrames
    ) -> Generator[Update, None, tuple[bytes, dict[int, Any]]]:
        """The pickled value, and the futures of the frames that were sent apart from it."""
        futures, unknown = {}, {}

        def name_of(part: Any) -> int | None:
            if not isinstance(part, FrameView):
                return None
            if id(part.data) not in self._must_send:
                unknown[id(part.data)] = part
                return 0
            if not self._must_send[id(part.data)]:
                return None
            if (name := id(part)) not in self._sent:
                self._sent[name] = earlier.get(name) or (part, self._send(part[:]))
            futures[name] = self._sent[name][1]
            return name

        packed = pack(value, name_of)
        for key, view in unknown.items():
            holds_pixels = _pickles_larger(view.data, prod(view.shape) * view.dtype.itemsize)
            self._must_send[key] = holds_pixels or not (yield from self._workers_read(view))
        return pack(value, name_of) if unknown else packed, futures

    def _workers_read(self, view: FrameView) -> Generator[Update, None, bool]:
        """They cannot if the files are on this computer's own disk, or under another path."""
        trial = pack(Task(_try_reading, None, ())), pack(view)
        future = self._client.submit(run_packed, BUILD, *trial, {}, pure=False)
        try:
            for update in self._gather({0: future}):
                yield Update(0.0, status=update.status)
        finally:
            future.release()
        if not update.result:
            notify(
                "The cluster's workers cannot read the stack's files, so its frames are sent to "
                "them. It is quicker if they have the files under the same path."
            )
        return update.result

    def _send(self, value: Any) -> Any:
        from dask.core import literal  # slow to import, and seldom needed

        # Submitted, not scattered: the scheduler can then make it again if a worker dies.
        # As a literal, the value is not searched for collections.
        return self._client.submit(literal(value), pure=False)


def _try_reading(view: FrameView) -> Steps[bool]:
    yield 0.0
    try:
        view[(slice(0, 1),) * len(view.shape)]
    except Exception:  # another plugin's lazy array has errors of its own
        return False
    return True


class _LimitedSink:
    """A file that refuses more than so many bytes."""

    def __init__(self, most_bytes: int) -> None:
        self._left = most_bytes

    def write(self, data: Any) -> None:
        self._left -= memoryview(data).nbytes
        if self._left < 0:
            raise OverflowError


def _pickles_larger(data: Any, size_bytes: int) -> bool:
    """Tells an array that holds its pixels from one that says where they are."""
    if isinstance(data, np.ndarray):
        return True
    try:
        cloudpickle.dump(data, _LimitedSink(size_bytes))
    except Exception:  # one that holds an open file cannot be sent at all
        return True
    return False
