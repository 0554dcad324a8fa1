"""The penalty that keeps noise out of the sample."""

from math import prod

import numpy as np
from scipy import fft, ndimage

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
DIRECTION_SIGMA_NYQUIST_PX, NOISE_SIGMA_NYQUIST_PX = 1.1, 0.4
# Across a line or an edge, a slope is what is expected, and costs this share.
ACROSS = 0.3
# Speckle leaves a fibre with slopes along it whose relative square is about 1/M, for M frames.
# Where they are this many times that, within the distance that follows, the beads are real.
REAL_RIPPLE, RIPPLE_SIGMA_NYQUIST_PX = 2.2, 2
# Beyond this multiple of the cutoff the frames say next to nothing. A penalty that went on
# growing would leave out no more, and would slow the fit down.
STEEPEST_OVER_CUTOFF = 1.6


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
    are along^(c²) along the structure and ACROSS^(c²) across it. The first falls back to 1 where
    a fibre is more beaded than speckle can make it. With `along` at 0, T is the identity.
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
        self._filters = _slope_filters(field)
        self._tensor = weight, weight, np.zeros_like(weight)
        if along:
            share, cosine, sine = self._direction(estimate)
            ripple = observation.frame_count * self._ripple(estimate, share, cosine, sine)
            doubt = 1 / (1 + (ripple / REAL_RIPPLE).clip(0, 10) ** 6)
            weight = weight * ACROSS ** (1 - doubt * (1 - share))
            steep, flat = weight, weight * (1 + doubt * (along / ACROSS - 1)) ** share
            weight, half = (steep + flat) / 2, (steep - flat) / 2
            self._tensor = weight + half * cosine, weight - half * cosine, half * sine
        # Of its Hessian.
        self.diagonal = weight * float((np.abs(self._filters) ** 2).sum(axis=0).mean())

    def __call__(self, root: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient in φ."""
        (down, across), (yy, xx, yx) = self._slopes(root), self._tensor
        spectrum = self._filters[0] * fft.rfft2(yy * down + yx * across)
        spectrum += self._filters[1] * fft.rfft2(yx * down + xx * across)
        gradient = -fft.irfft2(spectrum, root.shape, overwrite_x=True)
        return 0.5 * float((root * gradient).sum(dtype=float)), gradient

    def _slopes(self, root: np.ndarray) -> list[np.ndarray]:
        spectrum = fft.rfft2(root)
        return [fft.irfft2(spectrum * each, root.shape, overwrite_x=True) for each in self._filters]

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
    size = [2 * round(points) + 1 for points in field.points_per_nyquist_px]
    peak = ndimage.maximum_filter(field.smoothed(estimate, 0.5), size) / brightness
    relenting = 1 + (peak / LONE_PEAK) ** 4
    return brightness, _strength(field, regularisation) / (brightness * relenting)


def _slope_filters(field: Field) -> np.ndarray:
    """Along y and x, in units of the cutoff."""
    cutoff = field.model.blur.cutoff_per_nm[-1]
    gain = 1 / (cutoff * np.maximum(field.fineness / STEEPEST_OVER_CUTOFF, 1))
    filters = []
    for frequency in field.grid.frequencies_per_nm():
        # The highest frequency of an even grid is its own opposite, and has no slope.
        slope = np.where(frequency < -frequency.max(), 0, frequency)
        filters.append(field.as_filter(1j * slope * gain))
    return np.array(filters)
