"""Noticing that the frames have begun to repeat themselves, without keeping them."""

from collections import deque

import numpy as np

# The first steps from frame to frame are kept, and the latest are compared with them.
KEPT_STEPS = 8
# Each of them must correlate by this much, and by so many standard errors.
LEAST_CORRELATION, SIGNIFICANT = 0.1, 2.0


class ReplayWatch:
    """`period_frames` is None until frames with this `mean` (y, x) repeat the first ones.

    A step from one frame to the next holds two patterns, and next to nothing of the sample. So
    steps correlate only if they lie a period apart.
    """

    def __init__(self, mean: np.ndarray, nyquist_px: float) -> None:
        self.period_frames: int | None = None
        self._bin_px = int(np.clip(round(2 * nyquist_px), 1, min(mean.shape)))
        binned = self._binned(mean)
        self._lit = binned >= np.median(binned) / 2 + binned.mean() / 2
        self._steps: deque[np.ndarray] = deque(maxlen=KEPT_STEPS)
        self._first: list[np.ndarray] = []
        self._last: np.ndarray | None = None
        self._lag, self._has_changed = -KEPT_STEPS, False

    def add(self, image: np.ndarray) -> None:
        """Take the next (y, x) image."""
        before, self._last = self._last, self._binned(image)[self._lit]
        if before is None or self.period_frames or not before.size:
            return
        # Signs, so that no bright place decides. Flicker is taken off first.
        step = np.sign(self._last * abs(before.sum()) - before * abs(self._last.sum()))
        step -= step.mean()
        self._steps.append(step / (np.linalg.norm(step) or 1))
        self._lag += 1
        if self._lag <= 0:
            self._first = list(self._steps)
            return
        least = max(LEAST_CORRELATION, SIGNIFICANT / step.size**0.5)
        if np.vecdot(self._first, np.array(self._steps)).min() < least:
            self._has_changed = True  # a slow diffuser's steps are alike for a while
        elif self._has_changed:
            self.period_frames = self._lag

    def _binned(self, image: np.ndarray) -> np.ndarray:
        size = self._bin_px
        height, width = (side // size for side in image.shape)
        squares = image[: height * size, : width * size].reshape(height, size, width, size)
        return squares.mean(axis=(1, 3))
