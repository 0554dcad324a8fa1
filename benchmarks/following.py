"""Whether the live image keeps up with a camera, which is another process.

    python benchmarks/following.py [--frames 2000] [--side 512] [--frames-per-s 20]
                                   [--folder] [--window N] [--viewer]

The camera writes simulated frames, drawn at random from a pool, so the times hold and the
resolution does not. The recording needs 1 GB of temporary space. It exits 1 if a limit is missed.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

import napari_speckle as speckle
from napari_speckle._io import Description
from napari_speckle._io.growing.writing import record
from napari_speckle._workflows.following.follower import Follower, News

OPTICS, PIXEL_NM, POOL_FRAMES = speckle.Optics(na=1.49, emission_nm=520), 65, 48
MOST_GAP_S, MOST_LAG_S, MOST_GROWTH = 2.0, 2.0, 0.1


class Drawn:
    """Many frames, each of which is one of a `pool`."""

    def __init__(self, pool: np.ndarray, count: int) -> None:
        self.pool, self.shape, self.dtype = pool, (count, *pool.shape[1:]), pool.dtype
        self.order = np.random.default_rng(0).integers(len(pool), size=count)

    def __getitem__(self, number: int) -> np.ndarray:
        return self.pool[self.order[number]]


def camera(path: Path, asked: argparse.Namespace, written, is_ready, may_start) -> None:
    shape = (asked.side, asked.side)
    pool = speckle.simulate(optics=OPTICS, pixel_nm=PIXEL_NM, shape=shape, frames=POOL_FRAMES)
    about = Description(name="simulated frames", axes="TYX", pixel_nm=PIXEL_NM)
    is_ready.set()
    may_start.wait()
    for _ in record(Drawn(pool.frames, asked.frames), path, asked.frames_per_s, about):
        written.value += 1


def without_viewer(path: Path, window: int | None, begin: Callable, note: Callable) -> None:
    begin()
    for news in Follower(path, speckle.Settings(optics=OPTICS), window, idle_s=3).steps():
        note(news)


def in_viewer(path: Path, window: int | None, begin: Callable, note: Callable) -> None:
    from waiting import time_following

    time_following(path, OPTICS, window, begin, note)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--frames", type=int, default=2000)
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--frames-per-s", type=float, default=20)
    parser.add_argument("--window", type=int)
    parser.add_argument("--folder", action="store_true", help="a file for each frame")
    parser.add_argument("--viewer", action="store_true", help="follow it in the real viewer")
    asked, context = parser.parse_args(), multiprocessing.get_context("spawn")
    written, is_ready, may_start = context.Value("i", 0), context.Event(), context.Event()
    rows, process = [], psutil.Process()

    def note(news: News) -> None:
        if news.is_refreshed and (live := news.live):
            lag, memory = written.value - live.frames_added, process.memory_info().rss / 1e6
            cpu_s = time.process_time()
            rows.append((time.monotonic(), cpu_s, lag, memory, live.frames_added, live.frames_used))
        if news.has_ended:
            print(news.message)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "frames" if asked.folder else "frames.ome.tif")
        shared = written, is_ready, may_start
        writer = context.Process(target=camera, args=(path, asked, *shared), daemon=True)
        writer.start()
        is_ready.wait()
        (in_viewer if asked.viewer else without_viewer)(path, asked.window, may_start.set, note)
        writer.join()

    at_s, cpu_s, lag, memory, added, used = np.array(rows).T
    gaps_s, lag_s = np.diff(at_s), lag / asked.frames_per_s
    # The sums reach their full size within the first quarter.
    _, second, _, last = np.array_split(np.arange(len(rows)), 4)
    early, late = memory[second].max(), memory[last].max()
    left_out = 0 if asked.window else int(added[-1] - used[-1])
    print(f"Refreshes: {len(rows)}, median {np.median(gaps_s):.2f} s apart")
    print(f"Longest time between refreshes: {gaps_s.max():.2f} s")
    print(f"Largest lag: {lag.max():.0f} frames ({lag_s.max():.2f} s)")
    print(f"Frames left out to keep up: {left_out} of {added[-1]:.0f}")
    print(f"Memory in the second quarter and in the last: {early:.0f} MB, {late:.0f} MB")
    print(f"Processor time: {np.ptp(cpu_s) / np.ptp(at_s):.0%} of one core")
    is_prompt = gaps_s.max() <= MOST_GAP_S and lag_s.max() <= MOST_LAG_S
    is_whole = added[-1] == asked.frames and not left_out
    return not (is_prompt and is_whole and late <= (1 + MOST_GROWTH) * early)


if __name__ == "__main__":
    sys.exit(main())
