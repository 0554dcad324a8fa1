"""A quick calibration from a recording's first frames."""

from dataclasses import replace

import numpy as np

from ..._base import finish
from ..._base.regions import Region, whole
from ..._calibration import Calibration, KnownCalibration, calibrate
from ..._calibration.camera.hot_pixels import find_hot_pixels
from ..._calibration.camera.kriging import plan_repair
from ..._calibration.camera.noise_map import NoiseMap
from ..._calibration.correction import Sensor
from ..._calibration.first_pass import pass_over
from ..._calibration.known import within_box
from ..._optics.model import ImagingModel
from ..._pipeline.quick_look import most_active_box
from ..._screening.frames import FrameView

CALIBRATED_SIDE_PX = 128
# Of the noise, over the image's variance. It only sets how smoothly a hot pixel is filled in.
REPAIR_NOISE_SHARE = 0.01


def active_box(frames: np.ndarray, side_px: int) -> Region:
    """The square that changes most in `frames` (frame, y, x)."""
    view = FrameView(frames, (0, 0, 0), (0, 1, 2), len(frames))
    return most_active_box(view, len(frames), whole(frames.shape[1:]), side_px)


def quick_calibration(
    frames: np.ndarray, model: ImagingModel, known: KnownCalibration
) -> Calibration:
    """The noise, the power and the path from one box, and hot pixels from the whole field."""
    box = active_box(frames, CALIBRATED_SIDE_PX)
    found = finish(calibrate(frames[:, *box], model, within_box(known, box)))
    sensor, gain, shifter = Sensor.of(known), found.gain or 0.0, found.correction.movement.shifter
    offset = found.offset if known.offset is None else 0.0
    read_variance = (found.read_noise if known.read_noise is None else known.read_noise) ** 2
    faulty = np.zeros(frames.shape[1:], bool)
    if known.correct_hot_pixels:
        first, moments = finish(pass_over(frames, known))
        noises = gain * (moments.mean - offset).clip(0), read_variance + found.noise.floor
        clipped, cutoff = first.saturated_share, shifter.cutoff_per_px
        faulty = finish(find_hot_pixels(frames, sensor, moments, *noises, clipped, cutoff))
    correction = replace(
        found.correction,
        sensor=replace(sensor, offset=sensor.offset + offset * sensor.relative_gain),
        repair=plan_repair(np.argwhere(faulty), faulty, shifter.cutoff_per_px, REPAIR_NOISE_SHARE),
        movement=replace(found.correction.movement, deformation=None),
    )
    relative = sensor.relative_gain
    noise = NoiseMap(gain / relative, read_variance / relative**2, found.noise.floor, faulty)
    mean = np.mean([correction.read(frames, slice(n, n + 1), ())[0] for n in range(len(frames))], 0)
    return replace(found, known=known, correction=correction, noise=noise, mean=mean)
