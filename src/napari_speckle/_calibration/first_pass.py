"""One pass over every frame, gathering what the other steps need."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._base.steps import Steps
from .._screening.frames import Frames, chunk_slices, finite_chunk, project
from .._screening.validity import box_round, imaged_pixels
from .correction import Sensor
from .running_moments import RunningMoments, Totals

# Enough that most pairs of blocks share no speckle, and few enough to compare every pair.
BLOCKS_PER_SIDE = 12
# Places a frame to about 0.02 pixels, under the smallest movement that is corrected.
WINDOW_PX = 256


@dataclass(frozen=True, eq=False)
class FirstPass(Totals):
    block_means: np.ndarray  # (frame, block row, block column)
    block_areas_px: np.ndarray  # of the pixels that hold an image
    block_side_px: float  # the shorter
    window: tuple[slice, slice]  # where each frame is placed
    saturation: float | None
    saturated_share: np.ndarray | None  # of the frames, for each pixel


def pass_over(frames: Frames, sensor: Sensor, saturation: float | None) -> Steps[FirstPass]:
    count, *shape = frames.shape
    is_real = np.dtype(frames.dtype).kind != "c"
    tally, clipping = RunningMoments(frames.shape), _Clipping(tuple(shape), saturation)
    imaged = imaged_pixels(frames)
    box = box_round(imaged)
    imaged = imaged[box]
    rows, columns = (_block_members(side) for side in imaged.shape)
    areas_px, is_whole = rows @ imaged @ columns.T, imaged.all()
    block_means = np.empty((count, len(rows), len(columns)), np.float32)

    for part in chunk_slices(frames.shape):
        chunk = finite_chunk(frames, part)
        if is_real:
            clipping.add(chunk)
        images = project(sensor.flatten(chunk).real, 3)[:, *box]
        images = images if is_whole else images * imaged
        block_means[part] = rows @ images @ columns.T / areas_px.clip(1)
        tally.add(chunk)
        yield part.stop / count

    totals = tally.totals()
    level = clipping.level() if is_real else None
    window = _busiest_window(project(totals.mean.real)[box], imaged)
    down, across = (
        slice(outer.start + inner.start, outer.start + inner.stop)
        for outer, inner in zip(box, window, strict=True)
    )
    return FirstPass(
        **vars(totals),
        block_means=block_means,
        block_areas_px=areas_px,
        block_side_px=min(np.divide(imaged.shape, areas_px.shape)),
        window=(down, across),
        saturation=level,
        saturated_share=None if level is None else clipping.hits / np.float32(count),
    )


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


def _busiest_window(image: np.ndarray, imaged: np.ndarray) -> tuple[slice, slice]:
    """The window with the most structure, since an empty one shows no movement."""
    step = 4
    height, width = (min(side, WINDOW_PX) for side in image.shape)
    coarse = ndimage.uniform_filter(image, step)[::step, ::step]
    detail = np.abs(ndimage.laplace(coarse)) * imaged[::step, ::step]
    score = ndimage.uniform_filter(detail, (height // step, width // step), mode="constant")
    y, x = np.unravel_index(score.argmax(), score.shape)
    top = int(np.clip(step * y - height // 2, 0, image.shape[0] - height))
    left = int(np.clip(step * x - width // 2, 0, image.shape[1] - width))
    if not imaged[top : top + height, left : left + width].any():  # the score's lattice missed it
        top, left = np.minimum(
            np.argwhere(imaged)[0], np.subtract(image.shape, (height, width))
        ).tolist()
    return slice(top, top + height), slice(left, left + width)
