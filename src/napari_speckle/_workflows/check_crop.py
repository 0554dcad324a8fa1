"""The part of a stack that a quick check can afford: the first frames of its most active square."""

from dataclasses import dataclass
from math import isqrt, prod

import numpy as np

from .._base.steps import Steps
from .._pipeline.quick_look import reads_regions
from .._screening.frames import FrameView, evenly_spaced
from .._screening.patches import Box, best_patch

# Screening and calibration take a second or two for this many values.
MOST_VALUES = 2_500_000
# The calibration's own tile, below which movement and noise are poorly measured; and three.
SIDES_PX = (64, 192)
MOST_FRAMES = 1000
# Where frames can only be decoded whole, this many pixels take a few seconds.
MOST_DECODED_PIXELS = 200_000_000
FEWEST_FRAMES = 32  # enough to tell whether consecutive frames are alike
SAMPLED_FRAMES = 5
SAMPLED_SIDE_PX = 512


@dataclass(frozen=True, eq=False)
class CheckCrop:
    """The frames that are checked, and the (y, x) box that they were cut from."""

    values: np.ndarray  # the first frames, as (frame, y, x)
    box: Box
    frame_count: int  # of the whole stack


def read_check_crop(frames: FrameView, wanted: Box, share: float) -> Steps[CheckCrop]:
    """Read it from `wanted`; of volumes, the middle plane. `share` is this stack's of the time."""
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
        step = 1 + max(sizes) // SAMPLED_SIDE_PX
        numbers = evenly_spaced(count, SAMPLED_FRAMES)
        sampled = np.array([read(number, wanted)[::step, ::step] for number in numbers])
        sides = [min(side, size) for size in sizes]
        box = best_patch(_activity(sampled), sides, wanted, frames.shape[-2:], step)
    values = np.empty((count, *(span.stop - span.start for span in box)), frames.dtype)
    for number in range(count):
        values[number] = read(number, box)
        yield (number + 1) / count
    return CheckCrop(values, box, frames.shape[0])


def _activity(sampled: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        changes = np.abs(np.diff(sampled.astype(np.result_type(sampled, np.float32)), axis=0))
    # A spoilt frame or a cosmic ray is in two of the four differences, so the lesser half counts.
    return np.quantile(np.nan_to_num(changes, posinf=0), 0.4, axis=0, method="lower")
