"""A sample of the stack that fits in memory: some tiles, over runs of consecutive frames."""

from dataclasses import dataclass
from itertools import product
from math import ceil, prod

import numpy as np

from .._steps import Steps
from .correction import Sensor
from .first_pass import FirstPass
from .frames import Frames

TILE_PX = 64
SAMPLE_PIXELS = 3_300_000
RUN_FRAMES = 4
FEWEST_RUNS = 12


@dataclass(frozen=True, eq=False)
class Excerpt:
    values: np.ndarray  # (frame, tile, y, x), divided by `unit`
    unit: float  # counts; dividing by it makes every later threshold free of the stack's scale
    frame_numbers: np.ndarray
    regions: list[tuple[int | slice, ...]]

    def cut(self, image: np.ndarray) -> np.ndarray:
        """The same tiles of a frame-shaped array or of a (y, x) map."""
        return np.stack([image[region[-image.ndim :]] for region in self.regions])


def take_excerpt(frames: Frames, sensor: Sensor, totals: FirstPass) -> Steps[Excerpt]:
    count, *shape = frames.shape
    runs = max(FEWEST_RUNS, SAMPLE_PIXELS // prod(shape) // RUN_FRAMES)
    starts = np.linspace(0, max(count - RUN_FRAMES, 0), min(runs, count)).round().astype(int)
    numbers = np.unique((starts[:, None] + np.arange(RUN_FRAMES)).clip(0, count - 1))
    regions = _choose_regions(totals.variance, SAMPLE_PIXELS // len(numbers))
    unit = float(np.sqrt(totals.variance.mean(dtype=float)))
    tile_shape = totals.mean[regions[0]].shape
    values = np.empty((len(numbers), len(regions), *tile_shape), totals.mean.dtype)
    tiles = Excerpt(values, unit, numbers, regions)
    for index, number in enumerate(numbers.tolist()):
        values[index] = tiles.cut(sensor.read(frames, slice(number, number + 1))[0]) / unit
        yield (index + 1) / len(numbers)
    return tiles


def _choose_regions(variance: np.ndarray, pixels: int) -> list[tuple[int | slice, ...]]:
    """Half from the liveliest tiles, for the speckle; half from all levels, for the noise."""
    along_axes: list[list] = [list(range(planes)) for planes in variance.shape[:-2]]
    for side in variance.shape[-2:]:
        size = min(side, TILE_PX)
        starts = np.linspace(0, side - size, ceil(side / size - 0.25)).round().astype(int)
        along_axes.append([slice(start, start + size) for start in starts.tolist()])
    regions = sorted(product(*along_axes), key=lambda region: -np.sqrt(variance[region]).mean())
    wanted = max(2, pixels // variance[regions[0]].size)
    if wanted >= len(regions):
        return regions
    others = np.linspace(len(regions) - 1, wanted // 2, wanted - wanted // 2).astype(int)
    return regions[: wanted // 2] + [regions[index] for index in others]
