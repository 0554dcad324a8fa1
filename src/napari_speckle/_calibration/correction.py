"""Reading frames with the camera's and the light's faults, and the sample's movement undone."""

from dataclasses import dataclass

import numpy as np

from .._base.steps import Steps
from .._screening.frames import Frames, PerPixel, chunk_slices, finite_chunk, map_within
from .camera.kriging import REACH_PX, Repair
from .motion.movement import Movement
from .running_moments import RunningMoments, Totals


@dataclass(frozen=True, eq=False)
class Sensor:
    offset: PerPixel
    relative_gain: PerPixel

    def flatten(self, chunk: np.ndarray, region: tuple[slice, ...] = ()) -> np.ndarray:
        """Correct raw frames in place."""
        if np.ndim(self.offset) or self.offset:
            chunk -= map_within(self.offset, region)
        if np.ndim(self.relative_gain):
            chunk /= map_within(self.relative_gain, region)
        return chunk

    def read(
        self, frames: Frames, frame_slice: slice, region: tuple[slice, ...] = ()
    ) -> np.ndarray:
        return self.flatten(finite_chunk(frames, frame_slice, region), region)


@dataclass(frozen=True, eq=False)
class Correction:
    sensor: Sensor
    repair: Repair
    frame_power: np.ndarray
    movement: Movement

    def read(self, frames: Frames, frame_slice: slice, region: tuple[slice, ...]) -> np.ndarray:
        shape = frames.shape[1:]
        region = explicit(region, shape)
        if not self.movement.is_still:
            margin = self.movement.margin_px(frame_slice)
            wide = _widened(region, margin, shape)
            padding = [(0, 0)] * (len(shape) - 2) + [
                (margin - (part.start - outer.start), margin - (outer.stop - part.stop))
                for part, outer in zip(region[-2:], wide[-2:], strict=True)
            ]
            source = self._repaired(frames, frame_slice, wide)
            chunk = np.empty(source[_relative(region, wide)].shape, source.dtype)
            for index, number in enumerate(range(frames.shape[0])[frame_slice]):
                padded = np.pad(source[index], padding, mode="symmetric")
                chunk[index] = self.movement.undo(number, padded, region[-2:], margin)
        else:
            chunk = self._repaired(frames, frame_slice, region)
        if (self.frame_power != 1).any():
            chunk /= self.frame_power[frame_slice].astype(np.float32).reshape(-1, *[1] * len(shape))
        return chunk

    def totals(self, frames: Frames) -> Steps[Totals]:
        """Of the corrected frames."""
        tally = RunningMoments(frames.shape)
        for part in chunk_slices(frames.shape):
            tally.add(self.read(frames, part, ()))
            yield part.stop / frames.shape[0]
        return tally.totals()

    def _repaired(
        self, frames: Frames, frame_slice: slice, region: tuple[slice, ...]
    ) -> np.ndarray:
        repair = self.repair.inside(region)
        if not len(repair.pixels):
            return self.sensor.read(frames, frame_slice, region)
        wide = _widened(region, REACH_PX, frames.shape[1:])
        chunk = self.sensor.read(frames, frame_slice, wide)
        repair.apply(chunk, (wide[-2].start, wide[-1].start))
        return np.ascontiguousarray(chunk[_relative(region, wide)])


def explicit(region: tuple[slice, ...], shape: tuple[int, ...]) -> tuple[slice, ...]:
    """One slice an axis, each with a start and a stop."""
    parts = region + (slice(None),) * (len(shape) - len(region))
    bounds = [part.indices(side) for part, side in zip(parts, shape, strict=True)]
    if any(step != 1 for *_, step in bounds):
        raise ValueError(f"A region cannot skip pixels: {region}")
    return tuple(slice(start, stop) for start, stop, _ in bounds)


def _widened(region: tuple[slice, ...], margin: int, shape: tuple[int, ...]) -> tuple[slice, ...]:
    return region[:-2] + tuple(
        slice(max(part.start - margin, 0), min(part.stop + margin, side))
        for part, side in zip(region[-2:], shape[-2:], strict=True)
    )


def _relative(region: tuple[slice, ...], wide: tuple[slice, ...]) -> tuple[slice, ...]:
    """Indexes a chunk read over `wide` down to `region`."""
    pairs = zip(region, wide, strict=True)
    return slice(None), *(slice(part.start - by.start, part.stop - by.start) for part, by in pairs)
