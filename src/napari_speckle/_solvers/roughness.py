"""The penalty that keeps noise out of the sample."""

from math import prod

import numpy as np
from scipy import ndimage

from .field import Field

# The penalty grows as frequency to this power: between the gradient's 2 and the Laplacian's 4.
ROUGHNESS_ORDER = 3
# Roughness is judged against the brightness within this distance, so dim cells are not blurred.
BRIGHTNESS_SIGMA_NYQUIST_PX = 5
# Places darker than this share of the structures' level are smoothed like empty background.
DARK = 0.05
# A lone point's brightness is known from few numbers, and the full penalty would halve it. So the
# penalty relents where the sample stands this many times above its surroundings.
LONE_PEAK = 14.0


class Roughness:
    r"""(β/2)·Σ |∇^1.5 φ|² / (local brightness of a first estimate).

    It has no unit and does not depend on the number of frames, so one β serves bright and dim
    places alike, and carries over from half the frames to all.
    """

    def __init__(
        self, field: Field, regularisation: float, estimate: np.ndarray, level: float
    ) -> None:
        """`level` is the typical value of the sample where it has structure."""
        self._field = field
        self.brightness = field.smoothed(estimate, BRIGHTNESS_SIGMA_NYQUIST_PX) + DARK * level
        size = [2 * round(points) + 1 for points in field.points_per_nyquist_px]
        peak = ndimage.maximum_filter(field.smoothed(estimate, 0.5), size) / self.brightness
        strength = 2 * regularisation * prod(2 / points for points in field.points_per_nyquist_px)
        self._weight = strength / (self.brightness * (1 + (peak / LONE_PEAK) ** 4))
        self._derivative = field.as_filter(field.fineness ** (ROUGHNESS_ORDER / 2))
        self.curvature = strength * self._derivative**2  # at a brightness of 1

    def __call__(self, root: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient in φ."""
        rough = self._field.filtered(root, self._derivative)
        weighted = self._weight * rough
        value = 0.5 * float((rough * weighted).sum(dtype=float))
        return value, self._field.filtered(weighted, self._derivative)
