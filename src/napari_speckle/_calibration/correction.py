"""Frames with the faults of the camera, the light and the stage undone, and their moments."""

from dataclasses import dataclass, replace

import numpy as np

from .._base import Steps
from .._base.regions import Region, explicit, grown, relative
from .._kernels import library
from .._screening.frames import Frames, PerPixel, chunk_slices, finite_chunk, map_within, project
from .camera.kriging import REACH_PX, Repair
from .known import KnownCalibration
from .motion.movement import Movement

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
        self._sums = np.zeros((5, *sides), np.float32)
        self._squares, self._steps, self._lowest, self._highest = self._sums[:4]

    def add(self, chunk: np.ndarray) -> None:
        """Take the next frames, which may be overwritten."""
        if not self._done:
            self._first, self._total = chunk[0].copy(), np.zeros(chunk.shape[1:], chunk.dtype)
            self._last = self._sums[4] if library.accepts(chunk) else self._total.copy()
        runs = self._run_of_frame[self._done : self._done + len(chunk)]
        for run in np.unique(runs):
            total = self._add_run(chunk[slice(*np.searchsorted(runs, [run, run + 1]))])
            self._total += total
            self._runs[run] += project(total.real)
        self._done += len(chunk)

    def _add_run(self, frames: np.ndarray) -> np.ndarray:
        """Gives their sum. All are of the frames less the first, or float32 would lose much."""
        if library.accepts(frames):
            assert frames.shape[1:] == self._sums.shape[1:]
            total = np.zeros_like(self._total)
            library.call(
                "add_moments", len(frames), total.size, frames, self._first, self._sums, total
            )
            return total
        frames -= self._first
        np.minimum(self._lowest, frames.real.min(axis=0), out=self._lowest)
        np.maximum(self._highest, frames.real.max(axis=0), out=self._highest)
        self._squares += _products(frames, frames)
        self._steps += _products(frames[:1], self._last[None]) + _products(frames[1:], frames[:-1])
        self._last[...] = frames[-1]
        return frames.sum(axis=0)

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


@dataclass(frozen=True, eq=False)
class Sensor:
    """The flat-field correction, (raw − offset) / relative gain, by numbers or (y, x) maps."""

    offset: PerPixel
    relative_gain: PerPixel

    @classmethod
    def of(cls, known: KnownCalibration) -> "Sensor":
        """From the offset and the gain map, as far as they were given."""
        gain = known.gain
        relative_gain = gain / gain.mean() if isinstance(gain, np.ndarray) else 1.0
        return cls(0.0 if known.offset is None else known.offset, relative_gain)

    def flatten(self, chunk: np.ndarray, region: Region = ()) -> np.ndarray:
        """Correct raw frames in place."""
        if np.ndim(self.offset) or self.offset:
            chunk -= map_within(self.offset, region)
        if np.ndim(self.relative_gain):
            chunk /= map_within(self.relative_gain, region)
        return chunk

    def read(self, frames: Frames, frame_slice: slice, region: Region = ()) -> np.ndarray:
        """Some frames of a region, flattened, as float32 or complex64."""
        return self.flatten(finite_chunk(frames, frame_slice, region), region)


@dataclass(frozen=True, eq=False)
class Correction:
    """Flat field, hot pixels, movement and power, which are undone in that order."""

    sensor: Sensor
    repair: Repair
    frame_power: np.ndarray
    movement: Movement

    @property
    def is_steady(self) -> bool:
        """Whether every frame gets the same correction."""
        return bool((self.frame_power == 1).all()) and self.movement.is_still

    def as_allowed(self, known: KnownCalibration) -> "Correction":
        """Without the corrections of power and movement, where those are turned off."""
        count = len(self.frame_power)
        power = self.frame_power if known.correct_power else np.ones(count)
        still = Movement.still(count, self.movement.shifter)
        return replace(
            self, frame_power=power, movement=self.movement if known.correct_drift else still
        )

    def read(self, frames: Frames, frame_slice: slice, region: Region) -> np.ndarray:
        """Corrected frames in counts above the offset. A region is exactly a crop of the whole."""
        shape = frames.shape[1:]
        region = explicit(region, shape)
        if not self.movement.is_still:
            margin = self.movement.margin_px(frame_slice)
            wide = region[:-2] + grown(region[-2:], margin, shape[-2:])
            padding = [(0, 0)] * (len(shape) - 2) + [
                (margin - (part.start - outer.start), margin - (outer.stop - part.stop))
                for part, outer in zip(region[-2:], wide[-2:], strict=True)
            ]
            source, is_cut = self._repaired(frames, frame_slice, wide), np.any(padding)
            chunk = np.empty(source[:, *relative(region, wide)].shape, source.dtype)
            for index, number in enumerate(range(frames.shape[0])[frame_slice]):
                padded = np.pad(source[index], padding, "symmetric") if is_cut else source[index]
                chunk[index] = self.movement.undo(number, padded, region[-2:], margin)
        else:
            chunk = self._repaired(frames, frame_slice, region)
        if (self.frame_power != 1).any():
            chunk /= self.frame_power[frame_slice].astype(np.float32).reshape(-1, *[1] * len(shape))
        return chunk

    def moments(self, frames: Frames) -> Steps[PixelMoments]:
        """Read all the corrected frames, for their moments."""
        running = RunningMoments(frames.shape)
        for part in chunk_slices(frames.shape):
            running.add(self.read(frames, part, ()))
            yield part.stop / frames.shape[0]
        return running.moments()

    def _repaired(self, frames: Frames, frame_slice: slice, region: Region) -> np.ndarray:
        repair = self.repair.inside(region)
        if not len(repair.pixels):
            return self.sensor.read(frames, frame_slice, region)
        wide = region[:-2] + grown(region[-2:], REACH_PX, frames.shape[-2:])
        chunk = self.sensor.read(frames, frame_slice, wide)
        repair.apply(chunk, (wide[-2].start, wide[-1].start))
        return np.ascontiguousarray(chunk[:, *relative(region, wide)])
