"""The part of a stack that a quick check can afford: its liveliest square, frame after frame."""

from dataclasses import dataclass
from math import isqrt, prod

import numpy as np

from .._base.steps import Steps
from .._pipeline.quick_look import reads_regions
from .._screening.frames import FrameView
from .._screening.patches import busiest

# Screening and calibration take a second or two for this many values.
MOST_VALUES = 2_500_000
# The calibration's own tile, below which movement and noise are poorly measured; and three.
SIDES_PX = (64, 192)
MOST_FRAMES = 1000
# Where frames can only be decoded whole, this many pixels take a few seconds.
MOST_DECODED_PIXELS = 200_000_000
FEWEST_FRAMES = 32  # enough to tell whether consecutive frames are alike
SCOUTED_FRAMES = 5
SCOUTED_SIDE_PX = 512

Box = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class CheckCrop:
    values: np.ndarray  # the first frames, as (frame, y, x)
    box: Box
    frame_count: int  # of the whole stack


def read_check_crop(frames: FrameView, wanted: Box, share: float) -> Steps[CheckCrop]:
    """Of volumes, the middle plane. `share` is this stack's part of the time."""
    count = min(frames.shape[0], max(FEWEST_FRAMES, round(share * MOST_FRAMES)))
    if not reads_regions(frames):
        affordable = round(share * MOST_DECODED_PIXELS / prod(frames.shape[-2:]))
        count = min(count, max(FEWEST_FRAMES, affordable))
    depth = [slice(planes // 2, planes // 2 + 1) for planes in frames.shape[1:-2]]

    def read(number: int, box: Box) -> np.ndarray:
        image = frames[(slice(number, number + 1), *depth, *box)]
        return image.reshape(image.shape[-2:])

    sizes = [span.stop - span.start for span in wanted]
    side = int(np.clip(isqrt(round(share * MOST_VALUES / count)), *SIDES_PX))
    box = wanted
    if max(sizes) > side:
        step = 1 + max(sizes) // SCOUTED_SIDE_PX
        numbers = np.linspace(0, count - 1, min(count, SCOUTED_FRAMES)).astype(int).tolist()
        scouted = np.array([read(number, wanted)[::step, ::step] for number in numbers])
        sides = [min(side, size) for size in sizes]
        rows, columns = busiest(_activity(scouted), sides, wanted, frames.shape[-2:], step)
        box = rows, columns
    values = np.empty((count, *(span.stop - span.start for span in box)), frames.dtype)
    for number in range(count):
        values[number] = read(number, box)
        yield (number + 1) / count
    return CheckCrop(values, box, frames.shape[0])


def _activity(scouted: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        changes = np.abs(np.diff(scouted.astype(np.result_type(scouted, np.float32)), axis=0))
    # A spoilt frame or a cosmic ray is in two of the four differences, so the lesser half counts.
    return np.quantile(np.nan_to_num(changes, posinf=0), 0.4, axis=0, method="lower")
