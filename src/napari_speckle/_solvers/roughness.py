"""The penalty that keeps noise out of the sample."""

from functools import cached_property, lru_cache
from math import prod

import numpy as np

from .._filters import Banded, correlation, highest_within
from .field import Field
from .observation import Observation

# The penalty grows as frequency to this power: between the gradient's 2 and the Laplacian's 4.
ROUGHNESS_ORDER = 3
# Roughness is judged against the brightness within this distance, so dim cells are not blurred.
BRIGHTNESS_SIGMA_NYQUIST_PX = 5
# Places darker than this share of the structures' level are smoothed like empty background.
DARK = 0.05
# A lone point's brightness is known from few numbers, and the full penalty would halve it. So the
# penalty relents where the sample stands this many times above its surroundings.
LONE_PEAK = 14.0
# A structure's direction is that of the slopes within the first, after a blur by the second.
DIRECTION_SIGMA_NYQUIST_PX, NOISE_SIGMA_NYQUIST_PX = 1.1, 0.3
# Across a line or an edge, a slope is what is expected, and costs this share.
ACROSS = 0.3
# Speckle leaves a fibre with slopes along it whose relative square is about 1/M, for M frames.
# Where they are this many times that, within the distance that follows, the beads are real.
REAL_RIPPLE, RIPPLE_SIGMA_NYQUIST_PX = 2.2, 2
# Slopes are taken over this distance, through a Kaiser window of this shape. They are then true
# to a hundredth up to 1.5 times the cutoff, beyond which the frames say next to nothing.
SLOPE_REACH_NYQUIST_PX, SLOPE_WINDOW = 4, 4
# The slope midway between a point and the next, to the fourth order.
BETWEEN_POINTS = (0, 1 / 24, -9 / 8, 9 / 8, -1 / 24)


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


class DirectedRoughness:
    r"""(β/2)·Σ ∇φᵀ·T·∇φ / (local brightness of a first estimate), in a plane.

    Notes
    -----
    What is left of the speckle strings a fibre with beads, which a weight `along` times as heavy
    removes. T has the axes of the estimate's structure tensor, whose coherence is c. Its values
    are along^(c²) along the structure and ACROSS^(c²) across it. Both become ACROSS where a
    fibre is more beaded than speckle can make it. With `along` at 0, T is the identity.

    What all directions share is taken between neighbouring points, which also holds the grid's
    highest frequencies. Only the excess along the tangent needs true slopes.
    """

    def __init__(
        self,
        observation: Observation,
        regularisation: float,
        estimate: np.ndarray,
        level: float,
        along: float,
    ) -> None:
        self._field = field = observation.field
        self.brightness, weight = _local_weight(field, regularisation, estimate, level)
        self._strength = _strength(field, regularisation) * max(along, 1) ** 0.5
        self._tangent: list[np.ndarray] = []
        self.diagonal = np.zeros_like(weight)  # of its Hessian
        if along:
            self._derivatives = [_derivative(field, axis, estimate.dtype) for axis in (0, 1)]
            share, cosine, sine = self._direction(estimate)
            ripple = observation.frame_count * self._ripple(estimate, share, cosine, sine)
            doubt = 1 / (1 + (ripple / REAL_RIPPLE).clip(0, 10) ** 6)
            weight = weight * ACROSS ** (1 - doubt * (1 - share))
            half = weight * ((1 + doubt * (along / ACROSS - 1)) ** share - 1).clip(0) / 2
            down, across = (np.sqrt(half * (1 + sign * cosine).clip(0)) for sign in (-1, 1))
            self._tangent = [down, np.copysign(across, -sine)]
            for axis, each in enumerate(self._tangent):
                self.diagonal += each**2 * sum(tap**2 for tap in _slope_taps(field, axis))
        # Of the slope between each point and the next, down and across.
        gains = [(points / np.pi) ** 2 for points in field.points_per_nyquist_px]
        self._stiffness = [
            gain / 2 * (weight + np.roll(weight, -1, axis)) for axis, gain in enumerate(gains)
        ]
        self._between = [correlation(size, BETWEEN_POINTS, estimate.dtype) for size in field.shape]
        self.diagonal += sum(gains) * sum(tap**2 for tap in BETWEEN_POINTS) * weight

    def __call__(self, root: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient in φ."""
        gradient = np.zeros_like(root)
        for axis, (forward, back) in enumerate(self._between):
            gradient += back.along(axis, self._stiffness[axis] * forward.along(axis, root))
        if self._tangent:
            down, across = self._slopes(root)
            slope = down * self._tangent[0] + across * self._tangent[1]
            for axis, (_, back) in enumerate(self._derivatives):
                gradient += back.along(axis, slope * self._tangent[axis])
        return 0.5 * float(np.vdot(root, gradient)), gradient

    @cached_property
    def curvature(self) -> np.ndarray:
        """At a brightness of 1, midway between that along a structure and that of none."""
        return self._strength * self._field.as_filter(self._field.fineness**2)

    def _slopes(self, root: np.ndarray) -> list[np.ndarray]:
        return [each.along(axis, root) for axis, (each, _) in enumerate(self._derivatives)]

    def _direction(self, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """c², and the cosine and sine of twice the angle in which the estimate is steepest."""
        smoothed, least = self._field.smoothed, 1e-9 * self.brightness
        down, across = self._slopes(smoothed(np.sqrt(estimate), NOISE_SIGMA_NYQUIST_PX))
        total, cosine, sine = (
            smoothed(each, DIRECTION_SIGMA_NYQUIST_PX)
            for each in (down**2 + across**2, down**2 - across**2, 2 * down * across)
        )
        directed = np.sqrt(cosine**2 + sine**2)
        return (directed / (total + least)) ** 2, *(x / (directed + least) for x in (cosine, sine))

    def _ripple(
        self, estimate: np.ndarray, share: np.ndarray, cosine: np.ndarray, sine: np.ndarray
    ) -> np.ndarray:
        """The local mean square of φ's slope along clear structures, over that of φ."""
        down, across = self._slopes(np.sqrt(estimate))
        twice = (1 - cosine) * down**2 + (1 + cosine) * across**2 - 2 * sine * down * across
        power, light = (
            self._field.smoothed(share**4 * each, RIPPLE_SIGMA_NYQUIST_PX)
            for each in (twice / 2, estimate)
        )
        return power / (light + 1e-9 * self.brightness)


def _strength(field: Field, regularisation: float) -> float:
    return 2 * regularisation * prod(2 / points for points in field.points_per_nyquist_px)


def _local_weight(
    field: Field, regularisation: float, estimate: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The local brightness, and the weight of each point's roughness."""
    brightness = field.smoothed(estimate, BRIGHTNESS_SIGMA_NYQUIST_PX) + DARK * level
    reaches = [round(points) for points in field.points_per_nyquist_px]
    peak = highest_within(field.smoothed(estimate, 0.5), reaches) / brightness
    relenting = 1 + np.square(np.square(peak / LONE_PEAK))
    return brightness, _strength(field, regularisation) / (brightness * relenting)


def _derivative(field: Field, axis: int, dtype: np.dtype) -> tuple[Banded, Banded]:
    return correlation(field.shape[axis], _slope_taps(field, axis), dtype)


def _slope_taps(field: Field, axis: int) -> tuple[float, ...]:
    return _sinc_slope(field.points_per_nyquist_px[axis])


@lru_cache(maxsize=4)
def _sinc_slope(points: float) -> tuple[float, ...]:
    """The derivative of a sinc of twice the cutoff, in its units, at `points` a Nyquist pixel."""
    reach = round(SLOPE_REACH_NYQUIST_PX * points)
    lags, band = np.arange(1, reach + 1), min(1, 2 / points)
    taps = (np.sinc(band * lags) - np.cos(np.pi * band * lags)) * band / lags
    taps = np.r_[-taps[::-1], 0, taps] * np.kaiser(2 * reach + 1, SLOPE_WINDOW) * points / np.pi
    return tuple(taps.tolist())
