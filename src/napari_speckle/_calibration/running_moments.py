"""Running sums over frames: their moments, and how they change with time."""

from dataclasses import dataclass

import numpy as np

from .._screening.frames import project
from .camera.kriging import Repair

# Enough runs to follow four courses in time, with as many to spare that show only chance.
MOST_RUNS = 12
FEWEST_FRAMES_PER_RUN = 4  # their mean has half the speckle's contrast


@dataclass(eq=False)
class PixelMoments:
    """Each pixel's statistics over the frames, in counts or their square. Most are frame-shaped."""

    mean: np.ndarray
    variance: np.ndarray
    step_variance: np.ndarray  # half the mean square of a change from one frame to the next
    depth: np.ndarray  # how far the lowest frame lies below the mean, whatever the offset
    height: np.ndarray  # and the highest above it
    run_of_frame: np.ndarray
    run_means: np.ndarray  # (run, y, x), of consecutive frames

    def run_times(self, frame_times: np.ndarray) -> np.ndarray:
        """The mean time of each run's frames."""
        return np.bincount(self.run_of_frame, frame_times) / np.bincount(self.run_of_frame)

    def remove_camera_faults(self, offset: float, repair: Repair) -> None:
        """Take off an offset and repair the hot pixels: in place, since a copy would be large."""
        for images in (self.mean, self.run_means):
            images -= np.float32(offset)
            repair.apply(images)
        hot = (..., *repair.pixels.T)
        self.step_variance[hot] = self.variance[hot]  # nothing in them lasts
        self.depth[hot] = self.height[hot] = np.sqrt(self.variance[hot])  # nor flashes


class RunningMoments:
    """Takes a stack's frames in order. Its memory does not grow with their number."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        count, *sides = shape
        runs = int(np.clip(count // FEWEST_FRAMES_PER_RUN, 1, MOST_RUNS))
        self._run_of_frame, self._done = np.arange(count) * runs // count, 0
        self._runs = np.zeros((runs, *sides[-2:]), np.float32)
        self._squares, self._steps, self._lowest, self._highest = np.zeros((4, *sides), np.float32)

    def add(self, chunk: np.ndarray) -> None:
        """Take the next frames. `chunk` is overwritten, and kept until the next comes."""
        if not self._done:
            self._first, self._last = chunk[0].copy(), np.zeros_like(chunk[0])
            self._total = np.zeros_like(chunk[0])
        chunk -= self._first  # so that float32 sums do not lose the fluctuations
        runs = self._run_of_frame[self._done : self._done + len(chunk)]
        for run in np.unique(runs):
            first, last = np.searchsorted(runs, [run, run + 1])
            total = chunk[first:last].sum(axis=0) if last > first + 1 else chunk[first]
            self._total += total
            self._runs[run] += project(total.real)
        np.minimum(self._lowest, chunk.real.min(axis=0), out=self._lowest)
        np.maximum(self._highest, chunk.real.max(axis=0), out=self._highest)
        self._squares += _products(chunk, chunk)
        self._steps += _products(chunk[:1], self._last[None])
        if len(chunk) > 1:
            self._steps += _products(chunk[1:], chunk[:-1])
        self._last, self._done = chunk[-1], self._done + len(chunk)

    def moments(self) -> PixelMoments:
        """Of all the frames. Call it once, after the last `add`."""
        count = self._done
        mean = self._total / count
        steps = self._squares - self._steps - np.abs(self._last) ** 2 / 2
        self._runs /= np.bincount(self._run_of_frame)[:, None, None].astype(np.float32)
        self._runs += project(self._first.real)
        variance, steps = (
            (squares.clip(0) / (count - 1)).astype(np.float32)
            for squares in (self._squares - count * np.abs(mean) ** 2, steps)
        )
        depth, height = (
            np.abs(mean.real - end, dtype=np.float32) for end in (self._lowest, self._highest)
        )
        mean = (mean + self._first).astype(self._first.dtype)
        return PixelMoments(mean, variance, steps, depth, height, self._run_of_frame, self._runs)


def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("m...,m...->...", a, b.conj() if np.iscomplexobj(b) else b).real
