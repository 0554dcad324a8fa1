"""One pass over every frame, gathering what the other steps need."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._steps import Steps
from .correction import Sensor
from .frames import Frames, chunk_slices, finite_chunk, project

# Enough that most pairs of blocks share no speckle, and few enough to compare every pair.
BLOCKS_PER_SIDE = 12
DRIFT_WINDOW_PX = 256
MOST_GROUPS = 16
FEWEST_FRAMES_PER_GROUP = 4


@dataclass(frozen=True, eq=False)
class FirstPass:
    mean: np.ndarray
    variance: np.ndarray
    block_means: np.ndarray  # (frame, block row, block column)
    block_areas_px: np.ndarray
    window: tuple[slice, slice]  # where drift is measured
    group_of_frame: np.ndarray
    group_means: np.ndarray  # of consecutive frames, in the window
    saturation: float | None
    saturated_share: np.ndarray | None  # of the frames, for each pixel


def pass_over(frames: Frames, sensor: Sensor, saturation: float | None) -> Steps[FirstPass]:
    count, *shape = frames.shape
    first = sensor.read(frames, slice(0, 1))[0]
    is_real = not np.iscomplexobj(first)
    total = np.zeros(shape, np.result_type(first, float))
    squares = np.zeros(shape)
    clipping = _Clipping(first.shape, saturation)
    rows, columns = (_block_averager(side) for side in shape[-2:])
    block_means = np.empty((count, len(rows), len(columns)), np.float32)
    window = _busiest_window(project(first.real))
    groups = int(np.clip(count // FEWEST_FRAMES_PER_GROUP, 1, MOST_GROUPS))
    group_of_frame = np.arange(count) * groups // count
    group_sums = np.zeros((groups, *project(first)[window].shape))

    for part in chunk_slices(frames.shape):
        chunk = finite_chunk(frames, part)
        if is_real:
            clipping.add(chunk)
        flat = project(sensor.flatten(chunk).real, 3)
        block_means[part] = rows @ flat @ columns.T
        for group, frame in zip(group_of_frame[part], flat, strict=True):
            group_sums[group] += frame[window]
        chunk -= first  # so that float32 squares do not lose the fluctuations
        total += chunk.sum(axis=0)
        squares += np.einsum("m...,m...->...", chunk, chunk.conj()).real
        yield part.stop / count

    total /= count
    squares -= count * np.abs(total) ** 2
    level = clipping.level() if is_real else None
    return FirstPass(
        mean=(total + first).astype(first.dtype),
        variance=(squares.clip(0) / (count - 1)).astype(np.float32),
        block_means=block_means,
        block_areas_px=np.outer(*(np.count_nonzero(side, axis=1) for side in (rows, columns))),
        window=window,
        group_of_frame=group_of_frame,
        group_means=(group_sums / np.bincount(group_of_frame)[:, None, None]).astype(np.float32),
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


def _block_averager(side: int) -> np.ndarray:
    blocks = int(np.clip(side // 4, 1, BLOCKS_PER_SIDE))
    member = np.arange(side) * blocks // side == np.arange(blocks)[:, None]
    return (member / member.sum(axis=1, keepdims=True)).astype(np.float32)


def _busiest_window(image: np.ndarray) -> tuple[slice, slice]:
    """The window with the most structure, since an empty one shows no drift."""
    step = 4
    height, width = (min(side, DRIFT_WINDOW_PX) for side in image.shape)
    coarse = ndimage.uniform_filter(image, step)[::step, ::step]
    detail = np.abs(ndimage.laplace(coarse))
    score = ndimage.uniform_filter(detail, (height // step, width // step), mode="constant")
    y, x = np.unravel_index(score.argmax(), score.shape)
    top = int(np.clip(step * y - height // 2, 0, image.shape[0] - height))
    left = int(np.clip(step * x - width // 2, 0, image.shape[1] - width))
    return slice(top, top + height), slice(left, left + width)
