"""The first task for a stack: calibrate it, and find where its structure is."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy import ndimage

from .._calibration import KnownCalibration, calibrate
from .._calibration.frames import Frames
from .._optics.model import ImagingModel
from .._solvers.blocks import Region
from .._steps import Steps
from .source import CHUNK_VALUES, Source, frame_spans

# Tuning and the resolution use one patch of this side in Nyquist pixels, by dimension.
PATCH_NYQUIST_PX = {2: 84, 3: 32}
ACTIVITY_FRAMES = 12


@dataclass(frozen=True, eq=False)
class Survey:
    source: Source
    widefield: np.ndarray
    wanted: Region
    activity: np.ndarray  # how much each (y, x) of the wanted region fluctuates

    def tuning_patch(self, model: ImagingModel, longest_px: Sequence[float]) -> Region:
        """The liveliest place, no longer along y and x than one PSF serves."""
        side = PATCH_NYQUIST_PX[len(self.wanted)] * model.nyquist_px[-1]
        sides = [round(np.clip(longest, side / 2, side)) for longest in longest_px]
        return liveliest(self.activity, sides, self.wanted, self.source.frames.shape[1:])


def survey(
    frames: Frames, model: ImagingModel, known: KnownCalibration, wanted: Region
) -> Steps[Survey]:
    """Calibrate on the whole frames, and find the lively parts of the `wanted` region."""
    calibration = yield from calibrate(frames, model, known)
    mean = calibration.mean[wanted]
    noise = calibration.noise_variance(mean, wanted)
    source = Source(frames, calibration, float(np.sqrt(np.median(noise))))

    # A coherent field has no mean, so its wide-field image is the mean intensity.
    has_mean = model.illumination.mean != 0
    count = min(ACTIVITY_FRAMES, frames.shape[0]) if has_mean else frames.shape[0]
    power = np.zeros(mean.shape, np.float32)
    for span in frame_spans(count, max(1, CHUNK_VALUES // prod(mean.shape))):
        power += (np.abs(calibration.read(frames, span, wanted) - mean) ** 2).sum(axis=0) / count
        yield 1.0
    activity = np.sqrt(power) * ~calibration.doubtful[wanted]
    widefield = mean if has_mean else power + np.abs(mean) ** 2
    return Survey(source, widefield, wanted, activity.reshape(-1, *mean.shape[-2:]).sum(axis=0))


def liveliest(
    activity: np.ndarray, sides: Sequence[int], wanted: Region, shape: tuple[int, ...]
) -> Region:
    """The rectangle with the most activity. It reaches out of a region that is smaller than it."""
    score = ndimage.uniform_filter(activity, sides, mode="constant")
    # Rounded, so that rounding error cannot choose between equals.
    centre = np.unravel_index(np.argmax(np.round(score / max(score.max(), 1e-30), 3)), score.shape)
    spans = []
    for middle, side, span, size in zip(centre, sides, wanted[-2:], shape[-2:], strict=True):
        length = min(side, size)
        start = np.clip(span.start + middle - side // 2, *sorted((span.start, span.stop - length)))
        start = int(np.clip(start, 0, size - length))
        spans.append(slice(start, start + length))
    return (*wanted[:-2], *spans)
