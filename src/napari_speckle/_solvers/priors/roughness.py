"""Roughness penalties on φ = √ρ, as in Good's roughness, and the slopes that they are made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod

import numpy as np

from ..._base.filters import correlation, to_the
from ..._kernels.banded import Banded
from ..._kernels.library import Member, Struct
from ..field import Field
from ..lbfgs import Cost
from ..observation import Observation

# A structure's direction is that of the slopes within the first, after a blur by the second.
DIRECTION_SIGMA_NYQUIST_PX, NOISE_SIGMA_NYQUIST_PX = 1.1, 0.3
# Slopes are taken over this distance, through a Kaiser window of this shape. They are then true
# to a hundredth up to 1.5 times the cutoff, beyond which the frames say next to nothing.
SLOPE_REACH_NYQUIST_PX, SLOPE_WINDOW = 4, 4
# The slope midway between a point and the next, to the fourth order.
BETWEEN_POINTS = (0, 1 / 24, -9 / 8, 9 / 8, -1 / 24)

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


@dataclass(frozen=True, eq=False)
class Orientation:
    """The structure tensor of a plane, ⟨∇φ·∇φᵀ⟩, as its coherence and angle at each point."""

    field: Field
    coherence: np.ndarray  # c²: 1 on a straight line or edge, and 0 where no direction stands out
    # Of twice the angle in which the image is steepest.
    cosine: np.ndarray
    sine: np.ndarray

    @classmethod
    def of(cls, field: Field, root: np.ndarray, least: np.ndarray) -> "Orientation":
        """That of φ = `root`. Squared slopes as small as `least` are rounding error."""
        down, across = _slopes(field, field.smoothed(root, NOISE_SIGMA_NYQUIST_PX))
        total, cosine, sine = (
            field.smoothed(each, DIRECTION_SIGMA_NYQUIST_PX)
            for each in (down**2 + across**2, down**2 - across**2, 2 * down * across)
        )
        directed = np.sqrt(cosine**2 + sine**2)
        coherence = (directed / (total + least)) ** 2
        return cls(field, coherence, *(each / (directed + least) for each in (cosine, sine)))

    def squared_slope_along(self, root: np.ndarray) -> np.ndarray:
        """(t·∇φ)² for the unit tangent t, where a ripple of 1 at the cutoff has a slope of 1."""
        down, across = _slopes(self.field, root)
        twice = (1 - self.cosine) * down**2 + (1 + self.cosine) * across**2
        return twice / 2 - self.sine * down * across

    def tangent(self, weight: np.ndarray) -> list[np.ndarray]:
        """√weight·t for the unit tangent t, as its components along y and x."""
        half = weight.clip(0) / 2
        down, across = (np.sqrt(half * (1 + sign * self.cosine).clip(0)) for sign in (-1, 1))
        return [down, np.copysign(across, -self.sine)]


class SlopePenalty:
    r"""The anisotropic quadratic penalty ½·Σ [weight·|∇φ|² + (tangent·∇φ)² + threshold·φ²].

    It is for planes. `diagonal` is that of its Hessian.

    Notes
    -----
    Slopes are in the units of `Orientation.squared_slope_along`. What all directions share is
    taken between neighbouring points, which also holds the grid's highest frequencies. Only the
    excess along the tangent needs true slopes.
    """

    def __init__(
        self,
        field: Field,
        weight: np.ndarray,
        tangent: list[np.ndarray],
        threshold: np.ndarray | float = 0.0,
    ) -> None:
        self._field, self._tangent, self._threshold = field, tangent, threshold
        # Of the slope between each point and the next, down and across.
        gains = [(points / np.pi) ** 2 for points in field.points_per_nyquist_px]
        self._weights = [
            gain / 2 * (weight + np.roll(weight, -1, axis)) for axis, gain in enumerate(gains)
        ]
        self._between = [correlation(size, BETWEEN_POINTS, weight.dtype) for size in field.shape]
        self._true = [_derivative(field, axis, weight.dtype) for axis in range(len(tangent))]
        self.diagonal = sum(gains) * sum(tap**2 for tap in BETWEEN_POINTS) * weight + threshold
        for axis, each in enumerate(tangent):
            taps = _sinc_slope(field.points_per_nyquist_px[axis])
            self.diagonal += each**2 * sum(tap**2 for tap in taps)

    def __call__(self, root: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient in φ."""
        gradient = self._threshold * root
        for axis, (forward, back) in enumerate(self._between):
            slope = forward.along(axis, root, weight=self._weights[axis])
            gradient = back.along(axis, slope, addend=gradient)
        if self._tangent:
            along = None
            for axis, each in enumerate(self._tangent):
                along = self._true[axis][0].along(axis, root, weight=each, addend=along)
            for axis, each in enumerate(self._tangent):
                gradient = self._true[axis][1].along(axis, along * each, addend=gradient)
        return 0.5 * float(np.vdot(root, gradient)), gradient

    def struct(self) -> Struct:
        """Itself in float32, as the kernel of `model_minimum` takes it."""
        threshold = np.broadcast_to(self._threshold, self._field.shape)
        images = [each.astype("f4", copy=False) for each in (threshold, *self._weights)]
        tangent = [each.astype("f4", copy=False) for each in self._tangent]
        between = [matrix.struct for pair in self._between for matrix in pair]
        true = [matrix.struct for pair in self._true for matrix in pair]
        directed: list[Member] = [*tangent, *true] if tangent else [None] * 6
        return Struct(*images, *between, *directed)


class StepPenalty:
    """½·Σ weight·|∇φ|² by first differences, with slopes per Nyquist pixel, in any dimension.

    `diagonal` is that of its Hessian.
    """

    def __init__(self, field: Field, weight: np.ndarray) -> None:
        self.links = []  # by axis: the lag in a flattened image, and the weights
        self.diagonal = 2 * sum(points**2 for points in field.points_per_nyquist_px) * weight
        for axis, points in enumerate(field.points_per_nyquist_px):
            # A flattened image is quickest. The last point of a line has no link to the next.
            links = points**2 / 2 * (weight + np.roll(weight, -1, axis))
            links.swapaxes(0, axis)[-1] = 0
            lag = prod(weight.shape[axis + 1 :])
            self.links.append((lag, links.ravel()[:-lag]))

    def __call__(self, root: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient in φ."""
        values, gradient = root.ravel(), np.zeros(root.size, root.dtype)
        for lag, weight in self.links:
            difference = values[lag:] - values[:-lag]
            difference *= weight
            gradient[lag:] += difference
            gradient[:-lag] -= difference
        return 0.5 * float(values @ gradient), gradient.reshape(root.shape)


def penalty_of(penalties: Sequence[Cost], roots: np.ndarray) -> tuple[float, np.ndarray]:
    """The sum of the penalties, each on its own root, and its gradient in the stacked `roots`."""
    each = [penalty(root) for penalty, root in zip(penalties, roots, strict=True)]
    return sum(value for value, _ in each), np.stack([gradient for _, gradient in each])


def squared_slope(field: Field, image: np.ndarray, sigma_nyquist_px: float) -> np.ndarray:
    """The mean of |∇image|² within that distance, with slopes per Nyquist pixel."""
    total = np.zeros_like(image)
    for axis, points in enumerate(field.points_per_nyquist_px):
        central, _ = correlation(image.shape[axis], (-points / 2, 0, points / 2), image.dtype)
        total += central.along(axis, image) ** 2
    return field.smoothed(total, sigma_nyquist_px)


def _slopes(field: Field, root: np.ndarray) -> list[np.ndarray]:
    return [_derivative(field, axis, root.dtype)[0].along(axis, root) for axis in (0, 1)]


def _derivative(field: Field, axis: int, dtype: np.dtype) -> tuple[Banded, Banded]:
    return correlation(field.shape[axis], _sinc_slope(field.points_per_nyquist_px[axis]), dtype)


@lru_cache(maxsize=4)
def _sinc_slope(points: float) -> tuple[float, ...]:
    """The derivative of a sinc of twice the cutoff, in its units, at `points` a Nyquist pixel."""
    reach = round(SLOPE_REACH_NYQUIST_PX * points)
    lags, band = np.arange(1, reach + 1), min(1, 2 / points)
    taps = (np.sinc(band * lags) - np.cos(np.pi * band * lags)) * band / lags
    taps = np.r_[-taps[::-1], 0, taps] * np.kaiser(2 * reach + 1, SLOPE_WINDOW) * points / np.pi
    return tuple(taps.tolist())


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
                field.smoothed(np.square(share**2) * each, RIPPLE_SIGMA_NYQUIST_PX)
                for each in (orientation.squared_slope_along(root), sample)
            )
            ripple = observation.frame_count * power / (light + least)
            squared = (ripple / REAL_RIPPLE).clip(0, 10) ** 2
            is_smooth = 1 / (1 + squared**2 * squared)
            weight = weight * to_the(ACROSS, 1 - is_smooth * (1 - share))
            excess = to_the(1 + is_smooth * (along / ACROSS - 1), share) - 1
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


def _local_weight(
    field: Field, beta: float, sample: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The local brightness, and the weight of each point's roughness."""
    brightness = local_brightness(field, sample, level)
    peak = field.dilated(field.smoothed(sample, 0.5), 1) / brightness
    relaxed = 1 + np.square(np.square(peak / LONE_PEAK))
    return brightness, strength_of(field, beta) / (brightness * relaxed)
