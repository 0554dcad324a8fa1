"""Where tasks run, and what happens when that fails: processes, limits and clusters."""

import errno
import multiprocessing
import os
import pickle
import shutil
import tempfile
import time
from concurrent.futures import Future
from contextlib import ExitStack, closing
from math import inf
from pathlib import Path, PurePosixPath, PureWindowsPath
from types import SimpleNamespace

import dask.array
import numpy as np
import psutil
import pytest
from run_tools import tiny_frames, tiny_settings, tiny_stack

from napari_speckle import SpeckleError, Stack, reconstruct
from napari_speckle._base import limits
from napari_speckle._base.coded_warnings import Notice
from napari_speckle._base.steps import finish
from napari_speckle._pipeline import run
from napari_speckle._pipeline.execution import cluster, local, tasks, working_copy
from napari_speckle._pipeline.execution.store import WorkStore
from napari_speckle._pipeline.execution.tasks import Task

SERIES = tiny_settings(window_frames=8)


@pytest.fixture(scope="module")
def expected():
    return reconstruct(tiny_frames(), SERIES, workers=1)


def test_the_run_outlives_a_killed_worker(expected, monkeypatch):
    monkeypatch.setattr(run, "MOST_THREADED_PIXELS", 0)
    monkeypatch.delattr(os, "memfd_create", raising=False)  # as with conda, and on other systems
    before, pools, usual = set(psutil.Process().children()), [], local.ProcessPoolExecutor

    def start_pool(*arguments, **options):
        pools.append(usual(*arguments, **options))
        return pools[-1]

    monkeypatch.setattr(local, "ProcessPoolExecutor", start_pool)
    steps = run.reconstruction_steps(tiny_frames(), SERIES, workers=2)
    with pytest.warns(Notice, match="goes on with 1"), closing(steps):
        while next(steps).fraction == 0:
            pass
        pools[0].submit(int).result()  # it has started, however quick this process was
        started = set(psutil.Process().children()) - before
        workers = [child for child in started if "tracker" not in " ".join(child.cmdline())]
        workers[0].kill()
        while workers[0].is_running():  # until the pool has noticed
            time.sleep(0.01)
        result = finish(steps)
    np.testing.assert_array_equal(result.image, expected.image)


@pytest.mark.parametrize("obstacle", ["daemon", "no semaphores", "dies at once"])
def test_threads_stand_in_where_processes_cannot_start(expected, monkeypatch, obstacle):
    def refuse(*_, **__):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(run, "MOST_THREADED_PIXELS", 0)
    if obstacle == "daemon":  # as every process of a multiprocessing.Pool is
        monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    elif obstacle == "no semaphores":
        own = "loky.backend.synchronize._SemLock"
        monkeypatch.setattr("_multiprocessing.SemLock" if os.name == "nt" else own, refuse)
    else:
        usual = local.ProcessPoolExecutor
        dying = lambda count, **_: usual(count, initializer=os._exit, initargs=(1,))  # noqa: E731
        monkeypatch.setattr(local, "ProcessPoolExecutor", dying)
    with pytest.warns(Notice, match="Threads are used"):
        result = reconstruct(tiny_frames(), SERIES, workers=2)
    np.testing.assert_array_equal(result.image, expected.image)


def test_an_array_is_shared_only_within_the_memory_limit(monkeypatch):
    frames = tiny_frames()
    plan = finish(run.planning_steps(frames, SERIES))
    low, high = 1e8, 1e10  # the least memory for two workers
    while high - low > 100:
        monkeypatch.setenv(limits.LIMIT_VARIABLE, str((middle := (low + high) / 2) / 1e9))
        low, high = (low, middle) if plan.affordable_workers(2) == 2 else (middle, high)
    for copies, processes in ((1.9, 0), (2.1, 2)):
        monkeypatch.setenv(limits.LIMIT_VARIABLE, str((high + copies * frames.nbytes) / 1e9))
        with ExitStack() as resources:
            data, count = finish(working_copy.working_copy(plan, 2, 2, resources))
            assert (count, data is frames) == (processes, not processes)


def test_a_large_array_is_copied_to_disk_or_not_at_all(monkeypatch):
    monkeypatch.setattr(working_copy, "MOST_LOADED_BYTES", 0)
    monkeypatch.setattr(working_copy, "copy_to_shared_memory", None)
    plan = finish(run.planning_steps(frames := tiny_frames(), SERIES))
    for free, processes in ((10**9, 2), (10, 0)):
        usage = SimpleNamespace(total=10**9, free=free)
        monkeypatch.setattr(shutil, "disk_usage", lambda _, usage=usage: usage)
        with ExitStack() as resources:
            data, count = finish(working_copy.working_copy(plan, 2, 2, resources))
            assert (count, data is frames) == (processes, not processes)


def test_a_process_that_lacks_what_tasks_share_is_sent_it(monkeypatch):
    carried = []

    def submit(function, key, task):
        carried.append(pickle.loads(task).shared is not local._NotSent)
        if len(carried) == 5:  # as when a process is replaced
            local._last_shared.clear()
        (future := Future()).set_result(function(key, task))
        return future

    def add(shared, number):
        yield 0.0
        return shared + number

    monkeypatch.setattr(local, "_last_shared", {})
    pool = SimpleNamespace(submit=submit, shutdown=lambda **_: None)
    monkeypatch.setattr(local._Workers, "_start", lambda self: setattr(self, "_pool", pool))
    with local.local_executor(1, 1) as executor:
        updates = list(executor([Task(add, 100, (number,)) for number in range(5)]))
    assert {each.index: each.result for each in updates} == {n: 100 + n for n in range(5)}
    assert carried == [True, False, False, False, False, True]


def test_a_task_is_sent_though_a_thread_caches_something_in_it_meanwhile():
    class Trigger:
        def __reduce__(self):
            shared.cached = 1
            return int, (7,)

    shared = WorkStore({})  # as any object of this package
    vars(shared).update(first=Trigger(), second=2)
    arrived = pickle.loads(tasks.pack(Task(print, shared, ())))
    assert vars(arrived.shared) == {"_packed": {}, "first": 7, "second": 2} and shared.cached


@pytest.mark.parametrize("place", ["memory", "cached file", "disk"])
def test_a_copy_reads_as_the_array_does_and_has_no_file(tmp_path, monkeypatch, place):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    if place == "cached file":
        monkeypatch.delattr(os, "memfd_create", raising=False)
    data = np.arange(2 * 3 * 5 * 7, dtype=">u2").reshape(2, 3, 7, 5).swapaxes(2, 3)
    copying = working_copy.copy_to_disk if place == "disk" else working_copy.copy_to_shared_memory
    with ExitStack() as resources:
        copy = finish(copying(Stack(data=data, axes="TCYX"), resources))
        np.testing.assert_array_equal(copy[1, ::2, 1:4, 2:], data[1, ::2, 1:4, 2:])
        assert os.name == "nt" or not any(tmp_path.iterdir())
    assert not working_copy._held


@pytest.mark.parametrize("is_foreseen", [True, False])
def test_with_no_room_for_a_copy_threads_read_the_array(monkeypatch, is_foreseen):
    def fill(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.delattr(os, "memfd_create", raising=False)
    if is_foreseen:
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=10))
    else:
        monkeypatch.setattr(working_copy, "write_all", fill)
    plan = finish(run.planning_steps(frames := tiny_frames(), SERIES))
    with ExitStack() as resources:
        data, processes = finish(working_copy.working_copy(plan, 2, 2, resources))
    assert data is frames and not processes


def test_a_path_of_any_system_survives_the_trip_to_another():
    paths = [PureWindowsPath(r"C:\data\a.tif"), PurePosixPath("/data/a.tif"), Path("a.tif")]
    packed = tasks.pack(paths)
    assert b"pathlib" not in packed  # whose classes depend on the system and on Python's version
    arrived = pickle.loads(packed)
    assert arrived == paths
    assert [isinstance(path, Path) for path in arrived] == [os.name == "nt", os.name != "nt", True]


def test_a_full_temporary_folder_is_named(monkeypatch):
    monkeypatch.setattr(working_copy, "MOST_LOADED_BYTES", 0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=10))
    with pytest.raises(SpeckleError, match="set TMPDIR"):
        reconstruct(dask.array.from_array(tiny_frames()), SERIES)


@pytest.mark.parametrize(
    ("groups", "mount", "files", "most"),
    [
        (
            "0::/slurm/job/step",
            "/ {} rw shared:4 - cgroup2 cgroup2 rw",
            {
                "slurm/memory.max": "9000000",
                "slurm/job/memory.max": "2000000",
                "slurm/job/cpu.max": "150000 100000",
                "slurm/job/step/memory.max": "max",
                "slurm/job/step/cpu.max": "max 100000",
                "slurm/other/memory.max": "1",
            },
            (2e6, 1.5),
        ),
        (
            "4:cpu,memory:/docker/abc/job\n0::/",
            "/docker/abc {} rw - cgroup cgroup rw,cpu,memory",
            {
                "memory.limit_in_bytes": "9223372036854771712",
                "job/memory.limit_in_bytes": "3000000",
                "job/cpu.cfs_quota_us": "-1",
                "job/cpu.cfs_period_us": "100000",
            },
            (3e6, inf),
        ),
        ("0::/", "/ {} rw - cgroup2 cgroup2 rw", {"memory.max": "4000000"}, (4e6, inf)),
    ],
)
def test_the_tightest_of_nested_cgroups_binds(tmp_path, monkeypatch, groups, mount, files, most):
    mounts = f"1 0 8:1 / / rw - ext4 /dev/sda rw\n2 1 0:9 {mount.format(tmp_path)}\n"
    for name, text in (files | {"cgroup": groups, "mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "OWN_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "allowed_bytes", limits.allowed_bytes.__wrapped__)
    monkeypatch.delenv(limits.LIMIT_VARIABLE, raising=False)
    assert limits.memory_limit() == 0.8 * most[0]
    assert limits.allowed_cores.__wrapped__() == most[1]


@pytest.fixture
def empty_cluster(tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(cluster, "WORKER_CHECK_S", 0)
    monkeypatch.setattr(cluster, "POLL_S", 0.01)
    with LocalCluster(
        n_workers=0,
        processes=False,
        threads_per_worker=1,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    ) as made:
        yield made


def absent_path(text, _):
    return PureWindowsPath("Q:/elsewhere", PureWindowsPath(text).name)


def waiting_run(made):
    steps = run.reconstruction_steps(tiny_frames(), SERIES, scheduler=made.scheduler_address)
    with pytest.warns(Notice, match="has no workers"):
        while next(steps).stage != cluster.NO_WORKERS:
            pass
    return steps


@pytest.mark.filterwarnings("ignore:.*has no workers")
def test_a_cluster_is_waited_for_and_gets_each_frame_once(
    empty_cluster, expected, tmp_path, monkeypatch
):
    from distributed import Client

    sent, usual = [], Client.submit

    def submit(client, function, *values, **options):
        sent.extend([getattr(function, "data", None), *values])
        return usual(client, function, *values, **options)

    def copies_sent():
        packed = b"".join(x if isinstance(x, bytes) else x.tobytes() for x in sent if holds(x))
        sent.clear()
        return {packed.count(frame.tobytes()) for frame in tiny_frames()}

    def holds(value):
        return isinstance(value, bytes | np.ndarray)

    monkeypatch.setattr(Client, "submit", submit)
    steps, address = waiting_run(empty_cluster), empty_cluster.scheduler_address
    empty_cluster.scale(1)
    result = finish(steps)
    np.testing.assert_array_equal(result.image, expected.image)
    assert result.report == expected.report and copies_sent() == {1}
    for stack, copies in (
        (dask.array.from_array(tiny_frames()), 1),
        (tiny_stack(tmp_path / "stack.tif"), 0),
    ):
        result = reconstruct(stack, SERIES, scheduler=address)
        np.testing.assert_array_equal(result.image, expected.image)
        assert copies_sent() == {copies}

    # The workers have no such file, as when it is on the user's own disk.
    monkeypatch.setattr(tasks, "_path", absent_path)
    with pytest.warns(Notice, match="frames are sent"):
        result = reconstruct(tmp_path / "stack.tif", SERIES, scheduler=address)
    np.testing.assert_array_equal(result.image, expected.image)
    assert copies_sent() == {1}

    monkeypatch.setattr(tasks, "BUILD", "earlier")
    with pytest.raises(SpeckleError, match="another version"):
        reconstruct(tiny_frames(), SERIES, scheduler=address)


def test_a_lost_scheduler_is_named(empty_cluster, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 1)
    steps, address = waiting_run(empty_cluster), empty_cluster.scheduler_address
    empty_cluster.close()
    with pytest.raises(SpeckleError, match=f"{address}' was lost"):
        finish(steps)
