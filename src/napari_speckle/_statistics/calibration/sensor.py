"""Reading frames with the camera's offset removed and its gain made even."""

from dataclasses import dataclass

import numpy as np

from ..frames import Frames, finite_chunk
from .known import PerPixel


def within(value: PerPixel, region: tuple[slice, ...]) -> PerPixel:
    """The part of a (y, x) map under a region; a number holds everywhere."""
    return value[region[-2:]] if isinstance(value, np.ndarray) else value


def project(array: np.ndarray, ndim: int = 2) -> np.ndarray:
    """Average over z if the array has that axis beyond its expected `ndim`."""
    return array.mean(axis=-3) if array.ndim > ndim else array


@dataclass(frozen=True, eq=False)
class Sensor:
    offset: PerPixel
    relative_gain: PerPixel

    def flatten(self, chunk: np.ndarray, region: tuple[slice, ...] = ()) -> np.ndarray:
        """Correct raw frames in place."""
        if np.ndim(self.offset) or self.offset:
            chunk -= within(self.offset, region)
        if np.ndim(self.relative_gain):
            chunk /= within(self.relative_gain, region)
        return chunk

    def read(
        self, frames: Frames, frame_slice: slice, region: tuple[slice, ...] = ()
    ) -> np.ndarray:
        return self.flatten(finite_chunk(frames, frame_slice, region), region)
