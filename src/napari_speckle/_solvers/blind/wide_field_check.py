"""The test that every result must pass: blurred by the PSF, it gives the wide field.

Haze makes the wide field brighter than the result, and smoothly so. Hence there are two parts: the
result must have the wide field's structure, and nowhere much more than its light.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.filters import blurred
from ..field import Field
from ..lbfgs import dot
from ..observation import Observation
from ..variance.misfit import edge_trust, trust_beside

# The band of the structure, between two Gaussian blurs. Above it lies what a prior may smooth away
# and what the PSF's errors change, and below it haze.
FINE_NYQUIST_PX, COARSE_NYQUIST_PX = 0.5, 3
WINDOW_NYQUIST_PX = 4  # a Gaussian's sigma: it holds some tens of independent values
# Of the structure's amplitude, so that the two correlate by 0.94; and of the light.
TOLERATED_ERROR, TOLERATED_EXCESS = 0.35, 0.5
# The speckle's contrast may be this many times higher or lower in one place than in the field.
CONTRAST_RATIO = 2
# What is fainter is not judged. Below this share of the light lie a camera's own pattern and an
# uneven beam, and below this share of what is nearby, the wings of the PSF.
FAINTEST_OF_LIGHT, FAINTEST_OF_NEARBY = 0.03, 0.1
STANDARD_ERRORS = 3
# The camera's offset is known only roughly. An excess over all but this share of a block is that.
OFFSET_QUANTILE = 0.1
# Structures that correlate by this much over a block are the same, and so give its scale.
SAME_STRUCTURE = 0.7


class Speckle(NamedTuple):
    """The light whose fluctuations a sample was estimated from."""

    contrast: float  # as in `Tuning`: the sample is that many times as bright as the mean shows it
    patterns: float  # how many independent ones the frames are worth


def wide_field_misfit(
    observation: Observation, sample: np.ndarray, ignored: np.ndarray, speckle: Speckle | None
) -> np.ndarray:
    r"""Each camera pixel's departure from the mean frame over what is allowed: above 1 it fails.

    `sample` is ρ on the grid, and `ignored` marks the camera pixels that are not to be judged.
    `speckle` is None if ρ comes from the mean frame μ̂ alone.

    Notes
    -----
    With B a band-pass filter and ⟨·⟩ a local mean, m = B·μ̂ is compared with p = B·H·ρ, by
    √(⟨(m − g·p)²⟩/(t²·⟨m²⟩ + z²·σ² + floor)). Here g is the best local gain within
    `CONTRAST_RATIO` of 1, t the tolerated error, and σ² the variance that noise and speckle leave
    in m. The light is judged likewise by ⟨H·ρ − μ̂⟩, where that is positive.
    """
    field, mean = observation.field, observation.mean
    trust = edge_trust(field)
    if (ignored := ignored if observation.empty is None else ignored | observation.empty).any():
        trust = trust * trust_beside(field, ignored)
    trust = trust[field.camera_points]
    modelled, unevenness = field.blur(sample), 0.0
    if speckle:
        modelled /= _scale(field, mean, modelled, trust, speckle.contrast)
        unevenness = speckle.contrast**2 / speckle.patterns
    # Where it is not trusted, the difference goes on smoothly: a step in it would be structure.
    excess = trust * (modelled - mean)
    total, weight = (_smoothed(field, image, COARSE_NYQUIST_PX) for image in (excess, trust))
    excess += (1 - trust) * total / (weight + 1e-6)
    test = _Comparison(observation, mean, excess, unevenness)
    return np.maximum(test.structure(), test.light()).astype(np.float32)


def _scale(
    field: Field, mean: np.ndarray, modelled: np.ndarray, trust: np.ndarray, contrast: float
) -> float:
    """The block's own `contrast`: an error of that scales the image, and shows no false detail."""
    coarse = (_smoothed(field, image, COARSE_NYQUIST_PX / 2) for image in (mean, modelled))
    seen, shown = (trust * _band(field, image) for image in coarse)
    shared, power = dot(seen, shown), dot(seen, seen)
    if shared > SAME_STRUCTURE * np.sqrt(power * dot(shown, shown)):
        return shared / power
    # An even sample has only its light to go by. That may hold haze, so it gives a lower bound.
    by_light = dot(trust, modelled) / max(dot(trust, mean), 1e-30)
    return max(contrast, min(by_light, 1))


@dataclass(frozen=True, eq=False)
class _Comparison:
    observation: Observation
    mean: np.ndarray
    excess: np.ndarray  # of the result's camera image over the mean
    unevenness: float  # the variance of the mean illumination, over that of one model pattern

    @property
    def field(self) -> Field:
        return self.observation.field

    def structure(self) -> np.ndarray:
        seen = _band(self.field, self.mean)
        shown = seen + _band(self.field, self.excess)
        power, shared, own = (self._local(x) for x in (seen**2, seen * shown, shown**2))
        gain = np.clip(shared / (own + 1e-30), 1 / CONTRAST_RATIO, CONTRAST_RATIO)
        error = (power - 2 * gain * shared + gain**2 * own).clip(0)
        light = self._local(self.mean**2)
        response = self._response(FINE_NYQUIST_PX) * (1 - self._response(COARSE_NYQUIST_PX)) ** 2
        allowed = self._allowed(power, light, response)
        allowed += TOLERATED_ERROR**2 * power + FAINTEST_OF_LIGHT**2 * light
        return np.sqrt(error / allowed)

    def light(self) -> np.ndarray:
        excess, light = (
            _smoothed(self.field, x, COARSE_NYQUIST_PX) for x in (self.excess, self.mean)
        )
        offset = max(float(np.quantile(excess, OFFSET_QUANTILE)), 0)
        power = (light + offset).clip(0) ** 2
        allowed = self._allowed(power, power, self._response(COARSE_NYQUIST_PX))
        allowed += TOLERATED_EXCESS**2 * power
        return (excess - offset).clip(0) / np.sqrt(allowed)

    def _allowed(self, power: np.ndarray, light: np.ndarray, response: np.ndarray) -> np.ndarray:
        """The squared error that a filtered mean of this `power` has under this squared `light`."""
        observation, field = self.observation, self.field
        noise = self._local(observation.noise_variance) / observation.frame_count
        noise *= np.mean(response**2) * field.factors[-1] ** 2
        speckle = np.mean(response**2 * field.passed * field.speckle_spectrum)
        chance = noise + self.unevenness * speckle / field.passed.flat[0] * light
        nearby = _smoothed(self.field, power, 2 * WINDOW_NYQUIST_PX)
        return FAINTEST_OF_NEARBY**2 * nearby + STANDARD_ERRORS**2 * chance + 1e-30

    def _local(self, image: np.ndarray) -> np.ndarray:
        return _smoothed(self.field, image, WINDOW_NYQUIST_PX)

    def _response(self, sigma_nyquist_px: float) -> np.ndarray:
        """That of `_smoothed`, on the grid."""
        field = self.field
        sigma_nm = sigma_nyquist_px * _unit_px(field) * field.model.pixel_nm
        *_, along_y, along_x = field.grid.frequencies_per_nm()
        down, across = (np.exp(-2 * (np.pi * sigma_nm * each) ** 2) for each in (along_y, along_x))
        return (down * across).astype(field.dtype)


def _band(field: Field, image: np.ndarray) -> np.ndarray:
    image = _smoothed(field, image, FINE_NYQUIST_PX)
    for _ in range(2):
        image = image - _smoothed(field, image, COARSE_NYQUIST_PX)
    return image


def _smoothed(field: Field, image: np.ndarray, sigma_nyquist_px: float) -> np.ndarray:
    """Within each plane of a camera image."""
    return blurred(image, sigma_nyquist_px * _unit_px(field))


def _unit_px(field: Field) -> float:
    """A Nyquist pixel, or the camera's if that is larger."""
    return max(field.model.nyquist_px[-1], 1)
