"""The penalty that keeps noise out of the sample."""

from functools import cached_property
from math import prod

import numpy as np

from ..._base.filters import highest_within
from ..field import Field
from ..observation import Observation
from .slopes import Orientation, SlopePenalty

# The penalty grows as frequency to this power: between the gradient's 2 and the Laplacian's 4.
ROUGHNESS_ORDER = 3
# Roughness is judged against the brightness within this distance, so dim cells are not blurred.
BRIGHTNESS_SIGMA_NYQUIST_PX = 5
# Places darker than this share of the structures' level are smoothed like empty background.
DARK = 0.05
# A lone point's brightness is known from few numbers, and the full penalty would halve it. So the
# penalty relents where the sample stands this many times above its surroundings.
LONE_PEAK = 14.0
# Across a line or an edge, a slope is what is expected, and costs this share.
ACROSS = 0.3
# Fibres and edges hardly change within a resolved length, so along them it costs this multiple.
ALONG = 40.0
# Speckle leaves a fibre with slopes along it whose relative square is about 1/M, for M frames.
# Where they are this many times that, within the distance that follows, the beads are real.
REAL_RIPPLE, RIPPLE_SIGMA_NYQUIST_PX = 2.2, 2


def roughness_of(
    observation: Observation,
    regularisation: float,
    estimate: np.ndarray,
    level: float,
    along: float,
) -> "Roughness | DirectedRoughness":
    if observation.field.model.is_speckled_plane:
        return DirectedRoughness(observation, regularisation, estimate, level, along)
    return Roughness(observation.field, regularisation, estimate, level)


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
        self.brightness, self._weight = _local_weight(field, regularisation, estimate, level)
        self._derivative = field.as_filter(field.fineness ** (ROUGHNESS_ORDER / 2))
        # At a brightness of 1.
        self.curvature = _strength(field, regularisation) * self._derivative**2

    def __call__(self, root: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient in φ."""
        rough = self._field.filtered(root, self._derivative)
        weighted = self._weight * rough
        value = 0.5 * float((rough * weighted).sum(dtype=float))
        return value, self._field.filtered(weighted, self._derivative)


class DirectedRoughness(SlopePenalty):
    r"""(β/2)·Σ ∇φᵀ·T·∇φ / (local brightness of a first estimate), in a plane.

    Notes
    -----
    What is left of the speckle strings a fibre with beads, which a weight `along` times as heavy
    removes. T has the axes of the estimate's structure tensor, whose coherence is c. Its values
    are along^(c²) along the structure and ACROSS^(c²) across it. Both become ACROSS where a
    fibre is more beaded than speckle can make it. With `along` at 0, T is the identity.
    """

    def __init__(
        self,
        observation: Observation,
        regularisation: float,
        estimate: np.ndarray,
        level: float,
        along: float,
    ) -> None:
        field, tangent = observation.field, []
        self.brightness, weight = _local_weight(field, regularisation, estimate, level)
        self._strength = _strength(field, regularisation) * max(along, 1) ** 0.5
        if along:
            root, least = np.sqrt(estimate), 1e-9 * self.brightness
            orientation = Orientation.of(field, root, least)
            share = orientation.coherence
            power, light = (
                field.smoothed(share**4 * each, RIPPLE_SIGMA_NYQUIST_PX)
                for each in (orientation.squared_slope_along(root), estimate)
            )
            ripple = observation.frame_count * power / (light + least)
            doubt = 1 / (1 + (ripple / REAL_RIPPLE).clip(0, 10) ** 6)
            weight = weight * ACROSS ** (1 - doubt * (1 - share))
            tangent = orientation.tangent(
                weight * ((1 + doubt * (along / ACROSS - 1)) ** share - 1)
            )
        super().__init__(field, weight, tangent)

    @cached_property
    def curvature(self) -> np.ndarray:
        """At a brightness of 1, midway between that along a structure and that of none."""
        return self._strength * self._field.as_filter(self._field.fineness**2)


def local_brightness(field: Field, estimate: np.ndarray, level: float) -> np.ndarray:
    """What roughness is judged against. `level` is the typical value of the structures."""
    return field.smoothed(estimate, BRIGHTNESS_SIGMA_NYQUIST_PX) + DARK * level


def _strength(field: Field, regularisation: float) -> float:
    return 2 * regularisation * prod(2 / points for points in field.points_per_nyquist_px)


def _local_weight(
    field: Field, regularisation: float, estimate: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The local brightness, and the weight of each point's roughness."""
    brightness = local_brightness(field, estimate, level)
    reaches = [round(points) for points in field.points_per_nyquist_px]
    peak = highest_within(field.smoothed(estimate, 0.5), reaches) / brightness
    relenting = 1 + np.square(np.square(peak / LONE_PEAK))
    return brightness, _strength(field, regularisation) / (brightness * relenting)
