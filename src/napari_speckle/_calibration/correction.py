"""Reading frames with the camera's and the light's faults, and the sample's movement undone."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.steps import Steps
from .._screening.frames import Frames, PerPixel, chunk_slices, finite_chunk, map_within
from .._screening.patches import Box, relative
from .camera.kriging import REACH_PX, Repair
from .known import KnownCalibration
from .motion.movement import Movement
from .running_moments import PixelMoments, RunningMoments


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

    def flatten(self, chunk: np.ndarray, region: Box = ()) -> np.ndarray:
        """Correct raw frames in place."""
        if np.ndim(self.offset) or self.offset:
            chunk -= map_within(self.offset, region)
        if np.ndim(self.relative_gain):
            chunk /= map_within(self.relative_gain, region)
        return chunk

    def read(self, frames: Frames, frame_slice: slice, region: Box = ()) -> np.ndarray:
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

    def read(self, frames: Frames, frame_slice: slice, region: Box) -> np.ndarray:
        """Corrected frames in counts above the offset. A region is exactly a crop of the whole."""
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
            chunk = np.empty(source[:, *relative(region, wide)].shape, source.dtype)
            for index, number in enumerate(range(frames.shape[0])[frame_slice]):
                padded = np.pad(source[index], padding, mode="symmetric")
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

    def _repaired(self, frames: Frames, frame_slice: slice, region: Box) -> np.ndarray:
        repair = self.repair.inside(region)
        if not len(repair.pixels):
            return self.sensor.read(frames, frame_slice, region)
        wide = _widened(region, REACH_PX, frames.shape[1:])
        chunk = self.sensor.read(frames, frame_slice, wide)
        repair.apply(chunk, (wide[-2].start, wide[-1].start))
        return np.ascontiguousarray(chunk[:, *relative(region, wide)])


def explicit(region: Box, shape: tuple[int, ...]) -> Box:
    """One slice an axis, each with a start and a stop."""
    parts = region + (slice(None),) * (len(shape) - len(region))
    bounds = [part.indices(side) for part, side in zip(parts, shape, strict=True)]
    if any(step != 1 for *_, step in bounds):
        raise ValueError(f"A region cannot skip pixels: {region}")
    return tuple(slice(start, stop) for start, stop, _ in bounds)


def _widened(region: Box, margin: int, shape: tuple[int, ...]) -> Box:
    return region[:-2] + tuple(
        slice(max(part.start - margin, 0), min(part.stop + margin, side))
        for part, side in zip(region[-2:], shape[-2:], strict=True)
    )
