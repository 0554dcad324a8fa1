"""A sample of the stack that fits in memory: some tiles, over runs of consecutive frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import ceil, prod

import numpy as np

from .._base.steps import Steps
from .._screening.frames import Frames
from .._screening.validity import box_round, empty_pixels
from .correction import Sensor
from .first_pass import FirstPass

# The largest that fits between any empty pixels is used.
TILE_SIDES_PX = (64, 48, 32, 24, 16)
SAMPLE_PIXELS = 3_300_000
RUN_FRAMES = 4
FEWEST_RUNS = 12

Tile = tuple[int | slice, ...]


@dataclass(frozen=True, eq=False)
class Excerpt:
    values: np.ndarray  # (frame, tile, y, x), divided by `unit`
    unit: float  # counts; dividing by it makes every later threshold free of the stack's scale
    frame_numbers: np.ndarray
    regions: list[Tile]

    def cut(self, image: np.ndarray) -> np.ndarray:
        """The same tiles of a frame-shaped array or of a (y, x) map."""
        return np.stack([image[region[-image.ndim :]] for region in self.regions])


def take_excerpt(frames: Frames, sensor: Sensor, totals: FirstPass) -> Steps[Excerpt]:
    count, *shape = frames.shape
    runs = max(FEWEST_RUNS, SAMPLE_PIXELS // prod(shape) // RUN_FRAMES)
    starts = np.linspace(0, max(count - RUN_FRAMES, 0), min(runs, count)).round().astype(int)
    numbers = np.unique((starts[:, None] + np.arange(RUN_FRAMES)).clip(0, count - 1))
    regions = _choose_regions(totals.variance, empty_pixels(frames), SAMPLE_PIXELS // len(numbers))
    unit = float(np.sqrt(totals.variance.mean(dtype=float)))
    tile_shape = totals.mean[regions[0]].shape
    values = np.empty((len(numbers), len(regions), *tile_shape), totals.mean.dtype)
    tiles = Excerpt(values, unit, numbers, regions)
    for index, number in enumerate(numbers.tolist()):
        values[index] = tiles.cut(sensor.read(frames, slice(number, number + 1))[0]) / unit
        yield (index + 1) / len(numbers)
    return tiles


def _choose_regions(variance: np.ndarray, empty: np.ndarray | None, pixels: int) -> list[Tile]:
    """Half from the liveliest tiles, for the speckle; half from all levels, for the noise."""
    regions = _tiles([slice(0, side) for side in variance.shape], TILE_SIDES_PX[0])
    if empty is not None:
        regions = _clear_tiles(empty) or regions
    regions.sort(key=lambda region: -np.sqrt(variance[region]).mean())
    wanted = max(2, pixels // variance[regions[0]].size)
    if wanted >= len(regions):
        return regions
    others = np.linspace(len(regions) - 1, wanted // 2, wanted - wanted // 2).astype(int)
    return regions[: wanted // 2] + [regions[index] for index in others]


def _clear_tiles(empty: np.ndarray) -> list[Tile]:
    """Tiles with no empty pixel, which hold half of the others if that is possible."""
    box = box_round(~empty)
    for side_px in TILE_SIDES_PX:
        tiles = [tile for tile in _tiles(box, side_px) if not empty[tile].any()]
        if sum(empty[tile].size for tile in tiles) >= np.count_nonzero(~empty) / 2:
            break
    return tiles


def _tiles(box: Sequence[slice], side_px: int) -> list[Tile]:
    along_axes: list[list] = [list(range(planes.start, planes.stop)) for planes in box[:-2]]
    for span in box[-2:]:
        side = span.stop - span.start
        size = min(side, side_px)
        starts = span.start + np.linspace(0, side - size, ceil(side / size - 0.25)).round()
        along_axes.append([slice(start, start + size) for start in starts.astype(int).tolist()])
    return list(product(*along_axes))
