"""Roughness penalties on φ = √ρ, as in Good's roughness, which keep noise out of the sample."""

from functools import cached_property
from math import prod

import numpy as np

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
# penalty is relaxed where the sample stands this many times above its surroundings.
LONE_PEAK = 14.0
# Across a line or an edge, a slope is what is expected, and costs this share.
ACROSS = 0.3
# Fibres and edges hardly change within a resolved length, so along them it costs this multiple.
ALONG = 40.0
# Speckle leaves a fibre with slopes along it whose relative square is about 1/M, for M frames.
# Where they are this many times that, within the distance that follows, the beads are real.
REAL_RIPPLE, RIPPLE_SIGMA_NYQUIST_PX = 2.2, 2


class Roughness:
    r"""The isotropic penalty (β/2)·Σ |∇^1.5 φ|² / (local `brightness` of a first estimate).

    It has no unit and does not depend on the number of frames, so one β serves bright and dim
    places alike, and carries over from half the frames to all. `curvature` is its Hessian as a
    filter, at a brightness of 1.
    """

    def __init__(self, field: Field, beta: float, sample: np.ndarray, level: float) -> None:
        """`sample` is the first estimate, and `level` its typical value where it has structure."""
        self._field = field
        self.brightness, self._weight = _local_weight(field, beta, sample, level)
        self._derivative = field.as_filter(field.fineness ** (ROUGHNESS_ORDER / 2))
        self.curvature = strength_of(field, beta) * self._derivative**2

    def __call__(self, root: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient in φ."""
        rough = self._field.filtered(root, self._derivative)
        weighted = self._weight * rough
        value = 0.5 * float((rough * weighted).sum(dtype=float))
        return value, self._field.filtered(weighted, self._derivative)


class DirectedRoughness(SlopePenalty):
    r"""The penalty (β/2)·Σ ∇φᵀ·T·∇φ / (local `brightness` of a first estimate), in a plane.

    It smooths along fibres and edges, as coherence-enhancing diffusion does (Weickert, 1999).

    Notes
    -----
    What is left of the speckle strings a fibre with beads, which a weight `along` times as heavy
    removes. T has the axes of the estimate's structure tensor, whose coherence is c. Its values
    are along^(c²) along the structure and ACROSS^(c²) across it. Both become ACROSS where a
    fibre is more beaded than speckle can make it. With `along` at 0, T is the identity.
    """

    def __init__(
        self, observation: Observation, beta: float, sample: np.ndarray, level: float, along: float
    ) -> None:
        field, tangent = observation.field, []
        self.brightness, weight = _local_weight(field, beta, sample, level)
        self._strength = strength_of(field, beta) * max(along, 1) ** 0.5
        if along:
            root, least = np.sqrt(sample), 1e-9 * self.brightness
            orientation = Orientation.of(field, root, least)
            share = orientation.coherence
            power, light = (
                field.smoothed(share**4 * each, RIPPLE_SIGMA_NYQUIST_PX)
                for each in (orientation.squared_slope_along(root), sample)
            )
            ripple = observation.frame_count * power / (light + least)
            is_smooth = 1 / (1 + (ripple / REAL_RIPPLE).clip(0, 10) ** 6)
            weight = weight * ACROSS ** (1 - is_smooth * (1 - share))
            excess = (1 + is_smooth * (along / ACROSS - 1)) ** share - 1
            tangent = orientation.tangent(weight * excess)
        super().__init__(field, weight, tangent)

    @cached_property
    def curvature(self) -> np.ndarray:
        """Its Hessian as a filter, at a brightness of 1, midway between even and directed."""
        return self._strength * self._field.as_filter(self._field.fineness**2)


def local_brightness(field: Field, sample: np.ndarray, level: float) -> np.ndarray:
    """What roughness is judged against. `level` is the typical value of the structures."""
    return field.smoothed(sample, BRIGHTNESS_SIGMA_NYQUIST_PX) + DARK * level


def strength_of(field: Field, beta: float) -> float:
    """2β for each point of the grid. Sums are over cells of half a Nyquist pixel, on any grid."""
    return 2 * beta * prod(2 / points for points in field.points_per_nyquist_px)


def relaxation(field: Field, sample: np.ndarray, around: np.ndarray, ratio: float) -> np.ndarray:
    """The divisor of roughness at lone peaks: 2 where they are `ratio` times what is `around`."""
    peak = field.dilated(field.smoothed(sample, 0.5), 1) / around
    return 1 + np.square(np.square(peak / ratio))


def _local_weight(
    field: Field, beta: float, sample: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The local brightness, and the weight of each point's roughness."""
    brightness = local_brightness(field, sample, level)
    relaxed = relaxation(field, sample, brightness, LONE_PEAK)
    return brightness, strength_of(field, beta) / (brightness * relaxed)
