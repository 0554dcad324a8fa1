"""Reading frames with the camera's, the light's and the stage's faults undone."""

from dataclasses import dataclass

import numpy as np

from .._steps import Steps
from .frames import Frames, PerPixel, chunk_slices, finite_chunk, map_within
from .repair import REACH_PX, Repair
from .shift import margin_px, sample_shifted, shifted

# For the mean image, frames this close to one another are shifted together.
SAME_PLACE_PX = 0.25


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
    drift_px: np.ndarray

    def read(self, frames: Frames, frame_slice: slice, region: tuple[slice, ...]) -> np.ndarray:
        shape = frames.shape[1:]
        region = explicit(region, shape)
        if self.drift_px.any():
            shifts = self.drift_px[frame_slice]
            margin = margin_px(shifts)
            wide = _widened(region, margin, shape)
            padding = [(0, 0)] * (len(shape) - 2) + [
                (margin - (part.start - outer.start), margin - (outer.stop - part.stop))
                for part, outer in zip(region[-2:], wide[-2:], strict=True)
            ]
            source = self._repaired(frames, frame_slice, wide)
            chunk = np.empty(source[_relative(region, wide)].shape, source.dtype)
            for index, shift in enumerate(shifts):
                padded = np.pad(source[index], padding, mode="symmetric")
                chunk[index] = sample_shifted(padded, shift, margin)
        else:
            chunk = self._repaired(frames, frame_slice, region)
        if (self.frame_power != 1).any():
            chunk /= self.frame_power[frame_slice].astype(np.float32).reshape(-1, *[1] * len(shape))
        return chunk

    def mean(self, frames: Frames) -> Steps[np.ndarray]:
        """The mean of the corrected frames, shifting sums of frames rather than each."""
        count, *shape = frames.shape
        total, pending = np.zeros(shape), np.zeros(shape, np.float32)
        first = 0
        for part in chunk_slices(frames.shape):
            for number, frame in enumerate(self.sensor.read(frames, part), start=part.start):
                frame /= np.float32(self.frame_power[number])
                pending += frame
                following = self.drift_px[min(number + 1, count - 1)]
                moved = np.abs(following - self.drift_px[first]).max() > SAME_PLACE_PX
                if moved or number + 1 in (count, first + 256):
                    self.repair.apply(pending)
                    shift = self.drift_px[first : number + 1].mean(axis=0)
                    total += shifted(pending, shift) if shift.any() else pending
                    pending[:], first = 0, number + 1
            yield part.stop / count
        return (total / count).astype(np.float32)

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
