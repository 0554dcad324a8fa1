"""However a recording ends, following it ends in a clear state, with the last image."""

import pickle
import shutil
import signal
import subprocess
import sys
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

from napari_speckle import Optics, Settings, SpeckleError, read_stack, simulate
from napari_speckle._base import finish
from napari_speckle._cli import follow_command, main
from napari_speckle._io import Description, save_image
from napari_speckle._io.growing.planes import FramesSoFar
from napari_speckle._io.growing.writing import record
from napari_speckle._workflows.batch import Outcome
from napari_speckle._workflows.following import follower as following
from napari_speckle._workflows.following import unattended
from napari_speckle._workflows.following.follower import Follower
from napari_speckle._workflows.following.unattended import FolderWatch

OPTICS = Optics(na=1.49, emission_nm=520)
SETTINGS = Settings(optics=OPTICS, pixel_nm=65, method="deconvolution")
ABOUT = Description(name="frames", axes="TYX", pixel_nm=65, na=1.49, emission_nm=520)


@cache
def frames():
    return simulate(optics=OPTICS, pixel_nm=65, shape=(24, 24), frames=24).frames


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Time passes only in sleep, and at once. `on_sleep` may write a frame meanwhile."""

    def sleep(seconds):
        clock.now += seconds
        clock.on_sleep()

    clock = SimpleNamespace(now=0.0, sleep=sleep, on_sleep=lambda: None)
    clock.monotonic = lambda: clock.now
    for module in (following, unattended):
        monkeypatch.setattr(module, "time", clock)
    return clock


def followed_until(count, follower):
    steps = follower.steps()
    while not ((news := next(steps)).live and news.live.frames_added == count):
        assert not news.has_ended, news.message
    return steps


def written(count, path):
    steps = record(frames(), path, about=ABOUT)
    for _ in range(count):
        next(steps)
    return steps


@pytest.mark.parametrize(("name", "status"), [("run.ome.tif", "complete"), ("run", "idle")])
def test_a_recording_is_awaited_and_followed_to_its_end(name, status, tmp_path, clock):
    follower = Follower(tmp_path / name, Settings(), idle_s=3)
    writing = record(frames(), follower.path, about=ABOUT)
    clock.on_sleep = lambda: clock.now > 5 and next(writing, None)
    every = list(follower.steps())
    assert [*dict.fromkeys(news.status for news in every)] == ["waiting", "recording", status]
    counts = [news.live.frames_added for news in every if news.is_refreshed]
    assert counts[-1] == 24 and max(np.diff(counts)) <= 6
    np.testing.assert_array_equal(every[-1].frames, frames())
    assert follower.stack().warnings == () and follower.stack().shape == (24, 24, 24)


def test_a_writer_that_stops_in_mid_frame(tmp_path):
    path = tmp_path / "run.ome.tif"
    written(21, path).close()
    path.write_bytes(path.read_bytes()[:-500])
    last = finish((follower := Follower(path, Settings())).steps())
    assert (last.status, last.message) == ("cut", "The recording broke off after 20 whole frames.")
    assert last.live.frames_used == 20
    np.testing.assert_array_equal(follower.stack().data, frames()[:20])
    assert follower.stack().warnings[0].code == "incomplete-file"


WRITER = """
import sys, numpy, tifffile
writer = tifffile.TiffWriter(sys.argv[1])
for frame in numpy.load(sys.argv[2]):
    writer.write(frame, contiguous=True)
writer.filehandle.write(frame.tobytes()[:300])
writer.filehandle.flush()
print(flush=True)
input()
"""


def test_a_writer_that_is_killed_loses_no_whole_frame(tmp_path):
    """Its file has no directory but the first, so that a closed file's reader finds one frame."""
    np.save(tmp_path / "frames.npy", frames()[:20])
    follower = Follower(tmp_path / "run.tif", SETTINGS)
    words = [sys.executable, "-c", WRITER, follower.path, tmp_path / "frames.npy"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        try:
            writer.stdout.readline()
            steps = followed_until(20, follower)
        finally:
            writer.kill()
    last = finish(steps)
    assert (last.status, last.can_finish, last.live.frames_used) == ("cut", True, 20)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(follower.stack().data)), frames()[:20])


def test_a_folder_that_is_removed_leaves_the_last_image_on_disk(tmp_path, clock, capsys):
    written(20, folder := tmp_path / "run").close()
    clock.on_sleep = lambda: shutil.rmtree(folder)
    assert main(["follow", str(folder), "-o", str(tmp_path / "cell.ome.tif")]) == 2
    said = capsys.readouterr().err
    assert "20 frames, contrast" in said and "was removed or renamed after 20 frames" in said
    assert [path.name for path in tmp_path.iterdir()] == ["cell_live.ome.tif"]
    kept = read_stack(tmp_path / "cell_live.ome.tif")
    assert (kept.shape, kept.pixel_nm) == ((48, 48), 32.5) and np.ptp(kept.data) > 0


def test_stopping_while_the_camera_goes_on_gives_the_frames_so_far(tmp_path, clock):
    writing = written(8, path := tmp_path / "run.ome.tif")
    steps = followed_until(8, follower := Follower(path, Settings()))
    clock.on_sleep = lambda: next(writing)
    follower.stop()
    last = finish(steps)
    assert last.status == "stopped" and last.frame_count < 12
    finish(writing)
    np.testing.assert_array_equal(follower.stack().data, frames()[: last.frame_count])


def test_one_channel_or_plane_is_shown_with_its_own_optics(tmp_path):
    about = {"name": "two", "axes": "TCYX", "pixel_nm": 65, "na": 1.4, "emission_nm": (520, 700)}
    save_image(path := tmp_path / "two.ome.tif", frames().reshape(12, 2, 24, 24), **about)
    first = next(Follower(path, Settings(), watched={"C": 1}).steps())
    assert "C 1 of 2" in first.message and first.live.diffraction_limit_nm == pytest.approx(250)
    assert np.ptp(first.live.widefield - frames()[1::2].mean(axis=0)) < 0.01
    assert "has no C 2 of 2" in finish(Follower(path, Settings(), watched={"C": 2}).steps()).message
    finish(record(frames(), flat := tmp_path / "flat.tif", about=ABOUT))
    plane = finish(Follower(flat, Settings(frames_per_plane=8), watched={"Z": 1}).steps()).live
    assert np.ptp(plane.widefield - frames()[8:16].mean(axis=0)) < 0.01


def test_frames_that_come_too_fast_are_left_out_of_the_live_image(tmp_path, clock, monkeypatch):
    many, add = np.tile(frames(), (8, 1, 1)), following.LiveReconstruction.add
    writing = record(many, path := tmp_path / "run.ome.tif", about=ABOUT)
    next(writing)

    def slowly(live, frame):
        clock.now += 0.2
        add(live, frame)
        for _ in range(4):
            next(writing, None)

    monkeypatch.setattr(following.LiveReconstruction, "add", slowly)
    monkeypatch.setattr(following, "REFRESH_S", 2)
    last = finish(Follower(path, Settings()).steps())
    assert last.status == "complete" and last.live.frames_used < 120 < last.live.frames_added


def test_a_frame_that_is_held_is_waited_for_and_one_of_nan_is_passed_over(tmp_path, monkeypatch):
    def read_or_refuse(self, stamp, planes, picks, refusals=iter("123")):  # noqa: B008
        if planes[0][0] == 3 and next(refusals, None):
            raise SpeckleError("Cannot read it: another program has it open.")
        read(self, stamp, planes, picks)

    read, values = FramesSoFar._read, frames()[:8].astype(np.float32)
    values[5, 3, 3] = np.nan
    monkeypatch.setattr(FramesSoFar, "_read", read_or_refuse)
    finish(record(values, path := tmp_path / "run.tif", about=ABOUT))
    last = finish(Follower(path, Settings()).steps())
    assert (last.status, last.live.frames_added, last.live.frames_used) == ("complete", 8, 7)


def test_a_file_that_is_overwritten_is_not_mixed_with_the_new_one(tmp_path):
    written(8, path := tmp_path / "run.tif").close()
    steps = followed_until(8, Follower(path, Settings()))
    finish(record(frames()[:2], path, overwrite=True))
    last = finish(steps)
    assert last.status == "failed" and "overwritten" in last.message and last.live.frames_used == 8


def test_unknown_optics_end_it_with_the_remedy(tmp_path):
    tifffile.imwrite(path := tmp_path / "run.tif", frames())
    last = finish((follower := Follower(path, Settings())).steps())
    assert last.status == "failed" and "`na`" in last.message
    with pytest.raises(SpeckleError, match="nothing to reconstruct"):
        follower.stack()


def test_the_command_ends_with_the_result_of_the_closed_file(tmp_path, clock, small_tuning_patch):
    path, followed, closed = (str(tmp_path / f"{x}.ome.tif") for x in ("run", "followed", "closed"))
    writing = record(frames(), path, about=ABOUT)
    clock.on_sleep = lambda: next(writing, None)
    assert main(["follow", path, "-o", followed, "--no-correct-na"]) == 0
    assert main(["reconstruct", path, "-o", closed, "--no-correct-na"]) == 0
    assert read_stack(followed).record["settings"]["method"] == "kld"
    np.testing.assert_array_equal(read_stack(followed).data, read_stack(closed).data)
    assert len(list(tmp_path.iterdir())) == 3


def test_ctrl_c_finishes_with_the_frames_so_far(tmp_path, clock, monkeypatch):
    stacks, words = [], ["follow", str(tmp_path / "run"), "-o", str(tmp_path / "cell.ome.tif")]
    monkeypatch.setattr(follow_command, "reconstruct_to_file", lambda x, *_, **__: stacks.append(x))
    pace = ["--shape", "16", "16", "--frames", "6", "--frames-per-s", "1000"]
    assert main(["simulate", "-o", words[1], *pace]) == 0
    usual = signal.getsignal(signal.SIGINT)
    clock.on_sleep = lambda: clock.now < 0.15 and signal.raise_signal(signal.SIGINT)
    assert main(words) == 0 and clock.now < 2
    assert stacks[0].shape == (6, 16, 16) and signal.getsignal(signal.SIGINT) is usual


def outcomes(steps, looks=5):
    found = []
    while looks:
        looks -= (news := next(steps)) is None
        found += [(news.output.name, news.status)] if isinstance(news, Outcome) else []
    return found


def test_each_new_stack_of_a_folder_is_reconstructed_once(tmp_path, clock):
    folder = tmp_path / "day"
    steps = FolderWatch(folder, folder, SETTINGS, idle_s=2).steps()
    (folder / "a_bad.tif").write_bytes(b"not a stack")
    writing = written(1, folder / "cell.ome.tif")
    clock.on_sleep = lambda: next(writing, None)
    assert outcomes(steps, 20) == [("a_bad_speckle.ome.tif", "failed")]
    assert outcomes(steps, 10) == [("cell_speckle.ome.tif", "done")]
    (folder / "dish").mkdir()
    for name, part in (("cell.tif", frames()[:12]), ("cell@0001.tif", frames()[12:])):
        tifffile.imwrite(folder / "dish" / name, part)
        assert outcomes(steps, 2) == []
    shutil.copy(folder / "cell_speckle.ome.tif", folder / "a renamed result.ome.tif")
    assert outcomes(steps) == [("dish_cell_speckle.ome.tif", "done")]
    report = read_stack(folder / "dish_cell_speckle.ome.tif").record["report"]
    assert len(report["inputs"]) == 2
    again = outcomes(FolderWatch(folder, folder, SETTINGS, idle_s=2).steps())
    assert [status for _, status in again] == ["failed", "skipped", "skipped"]
