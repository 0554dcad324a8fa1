"""Following the sample's position from frame to frame."""

from math import ceil, sqrt

import numpy as np

from ..._calibration.motion.lucas_kanade import LucasKanade
from ..._calibration.motion.rigid import PARTS_PER_SIDE, correlation_peak

# The scatter of the measurements is averaged over about so many frames.
MEMORY_FRAMES = 16
# Of each measured step, at least this share is taken, so that a slow drift is kept up with.
LEAST_GAIN = 0.1
# Steps count as movement once their mean square is this many times what speckle explains.
BEYOND_CHANCE = 2.0


class Tracker:
    """An adaptive Kalman filter of the (y, x) `position_px`, from Lucas-Kanade steps.

    Speckle displaces each part of the field its own way, so the parts' disagreement gives a
    step's variance R. If the steps have the mean square S, the gain is 1 − R/S.
    """

    def __init__(self, nyquist_px: float) -> None:
        self.position_px, self._nyquist_px = np.zeros(2), nyquist_px
        self._squares, self._errors = np.zeros((2, 2))

    def refer_to(self, mean: np.ndarray, examples: np.ndarray) -> None:
        """Take the `mean` (y, x) of registered frames as the reference, with a few of those."""
        part_px = ceil(sqrt(mean.size) / PARTS_PER_SIDE)
        seen = np.ones(mean.shape, bool)
        self._steps = LucasKanade(mean, examples, seen, self._nyquist_px, part_px)
        self._reference = self._steps.for_matching(mean)

    def jump(self, image: np.ndarray) -> bool:
        """Move by whole pixels, if an `image` that is registered so far clearly lies elsewhere."""
        found = correlation_peak(self._steps.for_matching(image), self._reference, np.zeros(2, int))
        if is_far := bool(np.abs(found).max() > self._nyquist_px):
            self.position_px = self.position_px + found
        return is_far

    def step(self, image: np.ndarray) -> None:
        """Move by what is significant of that image's remaining displacement."""
        tensors = self._steps.tensor.reshape(2, 2, -1)
        sides = self._steps.right_hand_side(image).reshape(2, -1)
        inverse = np.linalg.pinv(tensors.sum(axis=2), 1e-3)
        step = inverse @ sides.sum(axis=1)
        residuals = inverse @ (sides - np.einsum("ijp,j->ip", tensors, step))
        shares = np.einsum("ij,jip->ip", inverse, tensors)
        error = np.sum(residuals**2 / (1 - shares).clip(0.01), axis=1)
        self._squares += (step**2 - self._squares) / MEMORY_FRAMES
        self._errors += (error - self._errors) / MEMORY_FRAMES
        gain = (1 - BEYOND_CHANCE * self._errors / (self._squares + 1e-30)).clip(LEAST_GAIN)
        self.position_px = self.position_px + gain * step.clip(-self._nyquist_px, self._nyquist_px)
