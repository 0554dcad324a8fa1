"""A cheap model of the KLD's curvature in a speckled plane."""

from copy import copy

import numpy as np

from ..lbfgs import dot
from ..observation import Observation
from ..priors.roughness import local_brightness
from ..problem import flat_information

# Only so many of the latest steps correct the curvature. Older ones add nothing but time.
BFGS_PAIRS = 4
# The curvature falls as this power of the frames' local variance. It would be 1 for a flat sample,
# but beside a structure the light is known from the same fluctuations as within it.
VARIANCE_POWER = 0.7
# A structured sample tells this many times what a flat one does: below the cutoff, and above it.
# The first is on the high side, so that the first step falls short rather than overshoots.
BELOW_CUTOFF, ABOVE_CUTOFF = 12.0, 1.0
# Of the information at low frequencies. Sharp structure mixes some of that into all the others.
LEAST_INFORMATION = 0.01
# However dark a place is, the PSF's tails bring it this share of the light around it.
LEAST_LIGHT = 0.03
# The curvature falls to this many times what a step met, but by no more than the second at once.
SAFETY, STEEPEST_FALL = 1.5, 2
# It rises wherever a step met more of it within this distance, by no more than the second at once.
LOCAL_SIGMA_NYQUIST_PX, STEEPEST_RISE = 2.5, 4
# A place with under this share of the average step, in energy, says little of its curvature.
AT_REST = 0.3


class ModelCurvature:
    """B: a filter between two scalings, and BFGS's corrections to it."""

    def __init__(
        self, observation: Observation, sample: np.ndarray, level: float, gain: float = 1.0
    ) -> None:
        """Near `sample`, whose structures have a typical value of `level`."""
        self._field = field = observation.field
        local, brightness = field.smoothed(sample, 1), local_brightness(field, sample, level)
        # Variances are in squares of the flat sample whose speckle would give them.
        noise = field.repeated(observation.noise_variance) / field.flat_variance
        typical, usual_noise = (
            float(np.average(each, weights=local + 1e-3 * brightness)) for each in (local, noise)
        )
        variance = local**2 + noise + (LEAST_LIGHT * brightness) ** 2
        self._scale = ((typical**2 + usual_noise) / variance) ** (VARIANCE_POWER / 2)
        frequency = field.frequency_over_cutoff
        excess = ABOVE_CUTOFF + (BELOW_CUTOFF - ABOVE_CUTOFF) * np.exp(-((frequency / 0.8) ** 4))
        flat = flat_information(field, typical, observation.noise_power())
        information = observation.frame_count * excess * flat
        information += LEAST_INFORMATION * information[frequency < 0.4].mean()
        self._at_low_frequency = float(information[frequency < 0.2].mean())
        self._filter = field.as_filter(information)
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []
        self._through: list[np.ndarray] = []  # their steps, through the filter
        self.gain, self._least_gain = gain, 0.0
        # B less its filter is Σ weight·v·vᵀ, with the vectors as rows.
        self._vectors, self._weights = np.zeros((0, sample.size), sample.dtype), np.zeros(0)

    def __call__(self, step: np.ndarray) -> np.ndarray:
        return self._corrected(step, self._filtered(step))

    def learn(self, step: np.ndarray, change: np.ndarray) -> None:
        """From a `step` of ρ, and the `change` of the gradient over it."""
        filtered = self._filtered(step)
        if (ratio := np.vdot(step, change) / np.vdot(step, filtered)) > 0:
            # What holds for this step holds roughly for the directions that are still untried.
            least = max(self.gain / STEEPEST_FALL, self._least_gain)
            gain = float(np.clip(SAFETY * ratio, least, self.gain))
            self._stiffen_locally(step * change, gain * step * filtered)
            self._pairs = [*self._pairs, (step, change)][-BFGS_PAIRS:]
            self._through = [self._filtered(each) for each, _ in self._pairs]
            self._set_gain(gain)

    def times(self, factor: np.ndarray) -> "ModelCurvature":
        """A copy that is stiffer by a smooth factor, before anything has been learnt."""
        stiffer = copy(self)
        stiffer._scale = self._scale * np.sqrt(factor)
        return stiffer

    def stiffen(self) -> None:
        """For good: at a gain that has overshot once, it would again."""
        self._set_gain(2 * self.gain)
        self._least_gain = self.gain

    def _stiffen_locally(self, met: np.ndarray, modelled: np.ndarray) -> None:
        """Where a step met more curvature than B has, the next would overshoot by more.

        The cost of a whole block hides that, and false spots grow beside a bright junction.
        """
        met, modelled = (self._field.smoothed(x, LOCAL_SIGMA_NYQUIST_PX) for x in (met, modelled))
        excess = met / (modelled.clip(0) + AT_REST * modelled.mean())
        self._scale = self._scale * np.sqrt(excess.clip(1, STEEPEST_RISE))

    def _set_gain(self, gain: float) -> None:
        self.gain, self._weights = gain, np.zeros(0, self._vectors.dtype)
        self._vectors = np.empty((2 * len(self._pairs), self._scale.size), self._vectors.dtype)
        for (step, change), filtered in zip(self._pairs, self._through, strict=True):
            expected, count = self._corrected(step, filtered.copy()), len(self._weights)
            if (modelled := dot(step, expected)) > 0:
                self._vectors[count : count + 2] = expected.ravel(), change.ravel()
                weights = np.array([-1 / modelled, 1 / dot(step, change)], self._weights.dtype)
                self._weights = np.append(self._weights, weights)

    def _filtered(self, step: np.ndarray) -> np.ndarray:
        return self._scale * self._field.filtered(self._scale * step, self._filter)

    def _corrected(self, step: np.ndarray, filtered: np.ndarray) -> np.ndarray:
        """In place of `filtered`."""
        filtered *= self.gain
        if len(vectors := self._vectors[: len(self._weights)]):
            filtered += (self._weights * (vectors @ step.ravel()) @ vectors).reshape(step.shape)
        return filtered

    def in_root(self, sample: np.ndarray) -> np.ndarray:
        """Its diagonal in φ = √ρ, for a sample that may yet move by half a pixel."""
        level = 4 * self.gain * float(self._filter.mean())
        return level * self._scale**2 * self._field.smoothed(sample, 0.5)

    def in_smooth_root(self, sample: np.ndarray) -> np.ndarray:
        """The same for changes that are wider than the PSF."""
        return (
            4
            * self.gain
            * self._at_low_frequency
            * self._scale**2
            * self._field.smoothed(sample, 1)
        )
