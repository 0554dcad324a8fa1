"""The illumination's statistics, from frames of a thin uniform fluorescent slide."""

from dataclasses import replace
from math import prod

import numpy as np

from ..._base import SpeckleError, Steps, part_of
from ..._optics.measured.illumination import (
    MeasuredIllumination,
    illumination_from_power,
    relative_power,
)
from ..._optics.model import Grid, ImagingModel
from ..._screening.frames import Frames
from ..calibrating import calibrate
from ..known import KnownCalibration

# The most of a slide that is used, for one frame and for all: more would add only time and memory.
WIDEST_PX, MOST_PIXELS = 512, 2**25


def slide_illumination(
    frames: Frames, model: ImagingModel, known: KnownCalibration
) -> Steps[MeasuredIllumination]:
    """Measure the illumination's spectrum through the detection blur and the camera's noise.

    Parameters
    ----------
    frames
        Of the slide, with axes (frame, y, x).
    model
        Gives the blur and the slide frames' pixel size.
    known
        The camera's calibration. The offset sets the contrast, so it matters on a dim slide.
    """
    known = replace(known, correct_drift=False)  # all that could be followed is the pattern
    calibration = yield from part_of(calibrate(frames, model, known), 0, 0.8)
    if not calibration.has_speckle:
        raise SpeckleError(
            "The slide's frames show no changing pattern. Record them as you would a sample, "
            "with the diffuser moving between frames."
        )
    count, *shape = frames.shape
    region = tuple(slice(max(0, (n - WIDEST_PX) // 2), (n + WIDEST_PX) // 2) for n in shape)
    count = min(count, MOST_PIXELS // prod(calibration.mean[region].shape))
    images = calibration.read(frames, slice(0, count), region)
    yield 0.9
    # The slide's own blemishes stay put, and go with the mean.
    mean = images.mean(axis=0)
    images -= mean
    blur = np.abs(model.transfer(Grid(mean.shape, model.voxel_nm))) ** 2
    return illumination_from_power(
        relative_power(images, mean), count, model.pixel_nm, blur_power=blur, centred=True
    )
