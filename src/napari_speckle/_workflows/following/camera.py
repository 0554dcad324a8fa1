"""The camera's part in a live image: a quick calibration, and cosmic rays."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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
# A point's image is up to 4 times as bright as the median of its 3 × 3 pixels, unless those are
# coarser than the second figure.
SPIKE_RATIO, COARSEST_NYQUIST_PX = 10, 0.8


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
    pairs = zip(frames, np.roll(frames, 1, axis=0), strict=True)
    cleaned = np.array([without_spikes(*pair, found) for pair in pairs])
    mean = correction.read(cleaned, slice(None), ()).mean(axis=0)
    return replace(found, known=known, correction=correction, noise=noise, mean=mean)


def without_spikes(frame: np.ndarray, before: np.ndarray, found: Calibration) -> np.ndarray:
    """A raw frame, less the pixels that far outshine both their neighbours and the frame `before`.

    One cosmic ray would otherwise outweigh the speckle of hundreds of frames.
    """
    if not found.known.correct_spoilt or found.model.nyquist_px[-1] < COARSEST_NYQUIST_PX:
        return frame
    noise = 2 * (found.read_noise + (found.gain or 0))

    def highest(counts: np.ndarray) -> np.ndarray:
        return found.offset + SPIKE_RATIO * ((counts - found.offset).clip(0) + noise)

    y, x = np.nonzero(frame > highest(before))
    if not len(y):
        return frame
    around = sliding_window_view(np.pad(frame, 1, "reflect"), (3, 3))[y, x]
    medians, frame = np.median(around, axis=(1, 2)), frame.copy()
    frame[y, x] = np.where(frame[y, x] > highest(medians), medians, frame[y, x])
    return frame
