"""The first readings of the frames: one pass over all, and an excerpt that stays in memory."""

from dataclasses import dataclass
from math import prod

import numpy as np
from scipy import ndimage

from .._base import Steps
from .._base.regions import Region
from .._screening.frames import Frames, chunk_slices, finite_chunk, project
from .._screening.patches import Tile, best_patch, box_round, ranked_tiles
from .._screening.validity import validity_of
from .correction import Correction, PixelMoments, RunningMoments, Sensor
from .known import KnownCalibration

# Enough that most pairs of blocks share no speckle, and few enough to compare every pair.
BLOCKS_PER_SIDE = 12
# Places a frame to about 0.02 pixels, under the smallest movement that is corrected.
WINDOW_PX = 256
# The size of an excerpt: values in all, frames in a run, and runs.
SAMPLE_PIXELS, RUN_FRAMES, FEWEST_RUNS = 3_300_000, 4, 12


@dataclass(frozen=True, eq=False)
class FirstPass:
    """What one pass gathers besides the moments: for flicker, registration and saturation."""

    block_means: np.ndarray  # (frame, block row, block column)
    block_areas_px: np.ndarray  # of the pixels that hold an image
    block_side_px: float  # the shorter
    window: Region  # (y, x): where each frame is registered
    saturation: float | None
    saturated_share: np.ndarray  # of the frames, for each pixel


@dataclass(frozen=True, eq=False)
class Excerpt:
    """A sample of the stack that fits in memory: some tiles, over runs of consecutive frames."""

    values: np.ndarray  # (frame, tile, y, x), divided by `unit`
    unit: float  # counts; dividing by it makes every later threshold free of the stack's scale
    frame_numbers: np.ndarray
    regions: list[Tile]

    def cut(self, image: np.ndarray) -> np.ndarray:
        """The same tiles of a frame-shaped array or of a (y, x) map."""
        return np.stack([image[region[-image.ndim :]] for region in self.regions])


def pass_over(frames: Frames, known: KnownCalibration) -> Steps[tuple[FirstPass, PixelMoments]]:
    """Read every frame once, corrected only by the offset and the gain map that were given."""
    (count, *shape), sensor = frames.shape, Sensor.of(known)
    is_real = np.dtype(frames.dtype).kind != "c"
    running, clipping = RunningMoments(frames.shape), _Clipping(tuple(shape), known.saturation)
    in_frame = validity_of(frames).imaged
    box = box_round(in_frame)
    imaged = in_frame[box]
    rows, columns = (_block_members(side) for side in imaged.shape)
    areas_px, is_whole = rows @ imaged @ columns.T, imaged.all()
    spans = ndimage.find_objects(rows.argmax(axis=0) + 1)  # a whole product is mostly zeros
    block_means = np.empty((count, len(rows), len(columns)), np.float32)

    for part in chunk_slices(frames.shape):
        chunk = finite_chunk(frames, part)
        if is_real:
            clipping.add(chunk)
        images = project(sensor.flatten(chunk).real, 3)[:, *box]
        images = images if is_whole else images * imaged
        bands = [row[span] @ images[:, *span] for row, span in zip(rows, spans, strict=True)]
        block_means[part] = np.stack(bands, axis=1) @ columns.T / areas_px.clip(1)
        running.add(chunk)
        yield part.stop / count

    moments = running.moments()
    level = clipping.level() if is_real else None
    side_px = min(np.divide(imaged.shape, areas_px.shape))
    window = _registration_window(project(moments.mean.real), in_frame, box)
    clipped = clipping.hits * (level is not None) / np.float32(count)
    return FirstPass(block_means, areas_px, side_px, window, level, clipped), moments


def take_excerpt(
    frames: Frames, reader: Sensor | Correction, moments: PixelMoments, blocked: np.ndarray | None
) -> Steps[Excerpt]:
    """Half of the tiles vary most, for the speckle. Half are of all levels, for the noise.

    They keep off the `blocked` pixels of a frame, if they can.
    """
    count, *shape = frames.shape
    runs = max(FEWEST_RUNS, SAMPLE_PIXELS // prod(shape) // RUN_FRAMES)
    starts = np.linspace(0, max(count - RUN_FRAMES, 0), min(runs, count)).round().astype(int)
    numbers = np.unique((starts[:, None] + np.arange(RUN_FRAMES)).clip(0, count - 1))
    regions = ranked_tiles(np.sqrt(moments.variance), blocked)
    tile = moments.mean[regions[0]]
    if (wanted := max(2, SAMPLE_PIXELS // len(numbers) // tile.size)) < len(regions):
        others = np.linspace(len(regions) - 1, wanted // 2, wanted - wanted // 2).astype(int)
        regions = regions[: wanted // 2] + [regions[index] for index in others]
    unit = float(np.sqrt(moments.variance.mean(dtype=float)))
    values = np.empty((len(numbers), len(regions), *tile.shape), tile.dtype)
    tiles = Excerpt(values, unit, numbers, regions)
    for index, number in enumerate(numbers.tolist()):
        values[index] = tiles.cut(reader.read(frames, slice(number, number + 1), ())[0]) / unit
        yield (index + 1) / len(numbers)
    return tiles


class _Clipping:
    """Counts each pixel's visits to the given level, or else to the highest value so far."""

    def __init__(self, shape: tuple[int, ...], given: float | None) -> None:
        self.given = given
        self.top = -np.inf if given is None else given
        self.peaks = np.full(shape, -np.inf, np.float32)
        self.hits = np.zeros(shape, np.float32)

    def add(self, chunk: np.ndarray) -> None:
        peaks = chunk.max(axis=0)
        np.maximum(self.peaks, peaks, out=self.peaks)
        highest = float(peaks.max())
        if self.given is None and highest > self.top:
            self.top = highest
            self.hits[:] = 0
        if highest >= self.top:
            reached = peaks >= self.top
            self.hits[reached] += (chunk[:, reached] >= self.top).sum(axis=0)

    def level(self) -> float | None:
        """A histogram's tail thins out, unless clipping piles it up on the last value."""
        if self.given is not None:
            return self.given
        lower = self.peaks[self.peaks < self.top]
        at_next_value = np.count_nonzero(lower == lower.max()) if lower.size else 0
        return self.top if self.hits.sum() >= 5 + 3 * at_next_value else None


def _block_members(side: int) -> np.ndarray:
    blocks = int(np.clip(side // 4, 1, BLOCKS_PER_SIDE))
    member = np.arange(side) * blocks // side == np.arange(blocks)[:, None]
    return member.astype(np.float32)


def _registration_window(mean: np.ndarray, imaged: np.ndarray, box: Region) -> Region:
    """The window in `box` with the most structure, since an empty one shows no movement."""
    step, sides = 4, [min(side, WINDOW_PX) for side in mean[box].shape]
    coarse = ndimage.uniform_filter(mean[box], step)[::step, ::step]
    detail = np.abs(ndimage.laplace(coarse)) * imaged[box][::step, ::step]
    window = best_patch(detail, sides, box, mean.shape, step, exact=True)
    if imaged[window].any():
        return window
    return best_patch(imaged[box].astype(np.float32), sides, box, mean.shape)  # the lattice missed
