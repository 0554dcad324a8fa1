"""Optics that stand in for unknown ones, so that frames can be calibrated all the same."""

import numpy as np

from .._optics.model import ImagingModel, Signal
from .._optics.theory.airy import AiryBlur, PupilSpeckle
from .first_pass import Excerpt
from .light.fluctuations import measure_fluctuations

FEWEST_FRAMES = 32  # enough to tell whether consecutive frames are alike
# Noise hides the faint upper third of the band that an objective passes.
CUTOFF_OVER_EXTENT = 1.5
NYQUIST_PER_PX = 0.5
STAND_IN_PIXEL_NM = 100.0


def cutoff_seen_per_px(values: np.ndarray) -> float:
    """The highest frequency that (frame, y, x) values show, in cycles a pixel.

    Too high a guess would take a large grain's chance wanderings for the sample's.
    """
    start = max(len(values) - FEWEST_FRAMES, 0) // 2
    run = values[start : start + FEWEST_FRAMES, None]
    run = np.nan_to_num(run.astype(np.result_type(run, np.float32)), posinf=0, neginf=0)
    if not (unit := float(run.std(axis=0).mean())):
        return NYQUIST_PER_PX
    tiles = Excerpt(run / unit, unit, np.arange(len(run)), [])
    extent = measure_fluctuations(tiles, NYQUIST_PER_PX, None).extent_per_px
    return min(CUTOFF_OVER_EXTENT * extent, NYQUIST_PER_PX) or NYQUIST_PER_PX


def stand_in_model(cutoff_per_px: float, signal: Signal) -> ImagingModel:
    """Flat optics of this cutoff, which is all that a calibration asks of them."""
    lens = (1.0, 2 * STAND_IN_PIXEL_NM / cutoff_per_px)
    return ImagingModel(AiryBlur(*lens), PupilSpeckle(*lens), (STAND_IN_PIXEL_NM,) * 2, signal)
