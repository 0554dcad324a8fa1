"""Runs that are stopped, or cannot be saved, lose nothing."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import tifffile
from run_tools import FLAGS, reconstruct_command, tiny_frames, tiny_settings, tiny_stack

from napari_speckle import KnownCalibration, read_stack, reconstruct
from napari_speckle._base.steps import finish
from napari_speckle._io import read_record
from napari_speckle._pipeline.execution import store
from napari_speckle._pipeline.execution.tasks import Task
from napari_speckle._pipeline.request import identity
from napari_speckle._solvers import blocks
from napari_speckle._workflows.batch import batch_steps
from napari_speckle._workflows.to_file import file_steps

pytestmark = pytest.mark.filterwarnings("ignore::napari_speckle._base.coded_warnings.Notice")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals or permissions")


@pytest.fixture
def stack(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "SHORT_RUN_S", 0)
    monkeypatch.setattr(store, "SPARE_BYTES", 0)
    return tiny_stack(tmp_path / "in" / "stack.tif")


@pytest.fixture
def started(monkeypatch):
    """Counts the tasks that are run, by their function's name."""
    counts, usual = Counter(), Task.start

    def start(task):
        counts[task.function.__name__] += 1
        return usual(task)

    monkeypatch.setattr(Task, "start", start)
    return counts


def steps_of(stack, settings=None, workers=1):
    output = stack.parents[1] / "out.ome.tif"
    settings = settings or tiny_settings()
    return file_steps(stack, settings, output, overwrite=True, scheduler=None, workers=workers)


def stop_after(steps, blocks=1):
    while blocks:
        blocks -= next(steps).preview is not None
    steps.close()


def kept(cache):
    return sorted(cache.glob("runs/*/*/*"))


def test_a_resumed_series_equals_an_uninterrupted_one(stack, started, own_cache, monkeypatch):
    monkeypatch.setitem(blocks.BLOCK_NYQUIST_PX, 2, 8)
    known = KnownCalibration(correct_na=False)  # the fit of the objective takes seconds
    settings = tiny_settings(
        method="variance", regularisation=1, window_frames=12, calibration=known
    )
    whole = reconstruct(stack, settings, workers=1)
    total, each = started.copy(), started["fit_block"] // 2
    assert each > 1
    stop_after(steps_of(stack, settings), each + 1)  # the first image, and a block of the second
    assert [path.parent.name for path in kept(own_cache) if path.name == "image"] == ["at-0"]
    assert not any(tiny_frames()[0].tobytes() in path.read_bytes() for path in kept(own_cache))
    time.sleep(0.05)
    started.clear()
    resumed = finish(steps_of(stack, settings, workers=2))
    assert started == {"fit_block": total["fit_block"] - each - 1, "join_image": 2}
    for name in ("image", "widefield", "psf", "misfit", "resolution_map_nm"):
        np.testing.assert_array_equal(getattr(resumed, name), getattr(whole, name))
    assert resumed.report == whole.report
    assert not any(own_cache.glob("runs/*"))


@pytest.mark.parametrize(
    "fault",
    [
        None,
        "settings",
        "software",
        "frames",
        "cut short",
        "swapped",
        pytest.param("open file", marks=posix),
        pytest.param("open folder", marks=posix),
    ],
)
def test_only_a_sound_checkpoint_of_the_same_run_is_used(
    stack, started, own_cache, monkeypatch, fault
):
    stop_after(steps_of(stack))
    calibration, block = kept(own_cache)
    settings = tiny_settings(sharpness=1 if fault == "settings" else 0)
    if fault == "software":
        monkeypatch.setattr(identity, "BUILD", "another")
    elif fault == "frames":  # of the same size and time
        before = stack.stat()
        os.utime(tiny_stack(stack, tiny_frames() + 1), ns=(before.st_atime_ns, before.st_mtime_ns))
    elif fault == "cut short":
        calibration.write_bytes(calibration.read_bytes()[:-1])
    elif fault == "swapped":
        shutil.copyfile(block, calibration)
    elif fault in ("open file", "open folder"):
        (calibration if fault == "open file" else calibration.parent).chmod(0o777)
    started.clear()
    finish(steps_of(stack, settings))
    assert started == ({"calibrate_stack": 1, "fit_block": 1} if fault else {})


def test_a_short_run_writes_nothing_and_an_abandoned_one_is_cleared(
    tmp_path, own_cache, monkeypatch
):
    monkeypatch.setattr(store, "SHORT_RUN_S", 1e9)
    for name in ("old", "new"):
        (own_cache / "runs" / name).mkdir(parents=True)
    os.utime(own_cache / "runs" / "old", (1e9, 1e9))
    stop_after(steps_of(tiny_stack(tmp_path / "in" / "stack.tif")))
    assert [path.name for path in own_cache.rglob("*")] == ["runs", "new"]


def test_a_cancelled_batch_goes_on_within_its_stack(stack, started, tmp_path):
    tiny_stack(stack.with_name("two.tif"))
    steps = batch_steps([stack.parent], tmp_path / "out", tiny_settings())
    while not getattr(next(steps), "stage", "").startswith("two.tif: First"):
        pass
    steps.close()
    outcomes = finish(batch_steps([stack.parent], tmp_path / "out", tiny_settings()))
    assert [outcome.status for outcome in outcomes] == ["skipped", "done"]
    assert started["calibrate_stack"] == 2


def test_a_full_disk_is_found_before_the_work(stack, started, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=4000))
    status, _, err = reconstruct_command(capsys, stack, "-o", tmp_path / "out.tif")
    assert status == 2 and "Free some space" in err and not started


@pytest.mark.parametrize("failures", [1, 2, 3])
def test_a_disk_that_fills_during_the_run_loses_nothing(
    stack, started, tmp_path, own_cache, monkeypatch, capsys, failures
):
    answers = iter([True] * failures)

    def fsync(_):
        if next(answers, False):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    status, _, err = reconstruct_command(capsys, stack, "-o", tmp_path / "out.tif")
    assert status == 2 and "No space" in err and not any(tmp_path.glob(".speckle*"))
    if failures < 3:
        saved = (tmp_path if failures == 1 else own_cache / "rescued") / "rescued_out.tif"
        assert f"kept as '{saved}'" in err and not kept(own_cache)
    else:
        assert "will go on from there" in err
        status, _, err = reconstruct_command(capsys, stack, "-o", saved := tmp_path / "other.tif")
        assert status == 0 and "Going on from" in err
    assert started == {"calibrate_stack": 1, "fit_block": 1}
    assert read_record(saved)["report"] and read_stack(saved).shape == (32, 32)


def test_a_full_cache_does_not_stop_the_run(stack, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(store, "SPARE_BYTES", 1e30)
    status, _, err = reconstruct_command(capsys, stack, "-o", tmp_path / "out.tif")
    assert status == 0 and err.count("cannot resume") == 1


# The command, with workers and a copy on disk though the stack is tiny. It stalls after a stage.
STALLING = """
import pathlib, sys, time
from napari_speckle._cli import main
from napari_speckle._base import user_cache
from napari_speckle._pipeline import run, stages
from napari_speckle._pipeline.execution import store, working_copy
store.SHORT_RUN_S = store.SPARE_BYTES = 0
run.MOST_THREADED_PIXELS = working_copy.MOST_LOADED_BYTES = 0
user_cache.user_cache_path = lambda *_, **__: pathlib.Path(sys.argv[1])
stages.Run._show = lambda *_: (print(flush=True), time.sleep(60))
sys.exit(main(sys.argv[2:]))
"""


def ends(process):
    for _ in range(300):
        try:
            if not process.is_running() or process.status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.1)
    return False


# Windows has no signal that can be handled but the console's, and SIGTERM kills outright.
ENDINGS = [("SIGTERM", 1)] if os.name == "nt" else [("SIGTERM", 143), ("SIGKILL", -9)]


@pytest.mark.parametrize(("name", "status"), ENDINGS)
def test_a_killed_command_leaves_no_worker_or_copy_and_resumes(
    tmp_path, own_cache, started, capsys, name, status
):
    stack = tiny_stack(tmp_path / "stack.tif", compression="zlib")
    words = [stack, "-o", tmp_path / "out.tif", "--window-frames", "12", "--workers", "2"]
    (scratch := tmp_path / "scratch").mkdir()
    with subprocess.Popen(
        [sys.executable, "-c", STALLING, own_cache, "reconstruct", *words, *FLAGS],
        env=os.environ | {"TMPDIR": str(scratch)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as command:
        command.stdout.readline()
        children = psutil.Process(command.pid).children()
        command.send_signal(getattr(signal, name))
        err = command.communicate(timeout=30)[1].decode(
            errors="replace"
        )  # until the workers close it too
    assert command.returncode == status and "Traceback" not in err
    assert len(children) >= 2 and all(map(ends, children)) and not any(scratch.iterdir())
    assert ("will go on from there" in err) == (status > 128)

    assert reconstruct_command(capsys, *words)[0] == 0
    assert started == {"fit_block": 1}
    whole = reconstruct(stack, tiny_settings(window_frames=12))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), whole.image)


@posix
@pytest.mark.parametrize(("handler", "status"), [(signal.SIG_DFL, 129), (signal.SIG_IGN, 0)])
def test_a_closed_terminal_stops_the_command_except_under_nohup(
    stack, tmp_path, monkeypatch, capsys, handler, status
):
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGHUP))
    usual = signal.signal(signal.SIGHUP, handler)
    try:
        assert reconstruct_command(capsys, stack, "-o", tmp_path / "out.tif")[0] == status
        assert signal.getsignal(signal.SIGHUP) == handler
    finally:
        signal.signal(signal.SIGHUP, usual)
    assert {path.name for path in tmp_path.iterdir()} == {"in", *["out.tif"] * (status == 0)}
