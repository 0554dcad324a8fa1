"""The Hessian of a cheap quadratic model of the KLD in a plane."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ..._base.filters import to_the
from ..._kernels.library import Struct
from ..field import Field
from ..lbfgs import add_times, dot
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
    """The quasi-Newton Hessian B in ρ: gain·S·F·S, with a BFGS update for each of the last steps.

    The filter F is the Fisher information of a flat sample, and the image S adapts it to the local
    variance. A BFGS pair, of a step s and the change y of the gradient over it, adds
    y·yᵀ/(sᵀy) − B·s·sᵀ·B/(sᵀB·s). The pairs also correct the `gain`, and S place by place.
    """

    def __init__(
        self, observation: Observation, sample: np.ndarray, level: float, gain: float = 1.0
    ) -> None:
        """Near `sample`, whose structures have a typical value of `level`."""
        self.field = field = observation.field
        local, brightness = field.smoothed(sample, 1), local_brightness(field, sample, level)
        # Variances are in squares of the flat sample whose speckle would give them.
        noise = field.repeated(observation.noise_variance) / field.flat_variance
        typical, usual_noise = (
            float(np.average(each, weights=local + 1e-3 * brightness)) for each in (local, noise)
        )
        variance = local**2 + noise + (LEAST_LIGHT * brightness) ** 2
        self._scale = to_the((typical**2 + usual_noise) / variance, VARIANCE_POWER / 2)
        frequency = field.frequency_over_cutoff
        flat = flat_information(field, typical, observation.noise_power())
        information = observation.frame_count * _structure_excess(field) * flat
        information += LEAST_INFORMATION * information[frequency < 0.4].mean()
        self._at_low_frequency = float(information[frequency < 0.2].mean())
        self._filter = field.as_filter(information)
        self.bank = field.filter_of(self._filter)
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []
        self._least_gain = 0.0
        self._set_gain(gain)

    def __call__(self, step: np.ndarray) -> np.ndarray:
        """B times a `step` of ρ."""
        return self._corrected(self._filtered(step), self._vectors @ step.ravel())

    def in_span(self, steps: np.ndarray) -> tuple[np.ndarray, Callable[..., np.ndarray]]:
        """The matrix sᵢᵀ·B·sⱼ of two `steps` (2, y, x), and B·Σ aᵢ·sᵢ as a function of the aᵢ."""
        filtered = [self._filtered(step) for step in steps]
        products = self.gain * np.array([[dot(step, each) for each in filtered] for step in steps])
        along = np.array([self._vectors @ step.ravel() for step in steps])

        def times(first: float, second: float) -> np.ndarray:
            both = add_times(first * filtered[0], second, filtered[1])
            return self._corrected(both, first * along[0] + second * along[1])

        return products + (along * self._weights) @ along.T, times

    def struct(self) -> Struct:
        """Itself, as the kernel of `model_minimum` takes it."""
        bfgs = len(self._weights), self._vectors, self._weights
        return Struct(
            self.bank.struct, self._scale.astype("f4"), np.array([self.gain], float), *bfgs
        )

    def _corrected(self, filtered: np.ndarray, along: np.ndarray) -> np.ndarray:
        """B·s, from S·F·S·s and the products of s with the BFGS vectors."""
        result = ((self._weights * along) @ self._vectors).reshape(filtered.shape)
        return add_times(result, self.gain, filtered)

    def learn(self, step: np.ndarray, change: np.ndarray) -> None:
        """Update B from a `step` of ρ, and the `change` of the gradient over it."""
        filtered = self._filtered(step)
        if (ratio := np.vdot(step, change) / np.vdot(step, filtered)) > 0:
            # What holds for this step holds roughly for the directions that are still untried.
            least = max(self.gain / STEEPEST_FALL, self._least_gain)
            gain = float(np.clip(SAFETY * ratio, least, self.gain))
            self._raise_locally(step * change, gain * step * filtered)
            self._pairs = [*self._pairs, (step, change)][-BFGS_PAIRS:]
            self._set_gain(gain)

    def double(self) -> None:
        """Double B after a step that overshot, and for good: at that gain it would again."""
        self._set_gain(2 * self.gain)
        self._least_gain = self.gain

    def _raise_locally(self, met: np.ndarray, modelled: np.ndarray) -> None:
        """Where a step met more curvature than B has, the next would overshoot by more.

        The cost of a whole block hides that, and false spots grow beside a bright junction.
        """
        met, modelled = (self.field.smoothed(x, LOCAL_SIGMA_NYQUIST_PX) for x in (met, modelled))
        excess = met / (modelled.clip(0) + AT_REST * modelled.mean())
        self._scale = self._scale * np.sqrt(excess.clip(1, STEEPEST_RISE))

    def _set_gain(self, gain: float) -> None:
        # B less its filter is Σ weight·v·vᵀ, with the vectors as rows.
        room = np.empty((2 * len(self._pairs), self._scale.size), self.field.dtype)
        self.gain, self._weights, self._vectors = gain, np.zeros(0, room.dtype), room[:0]
        for step, change in self._pairs:
            expected, count = self(step), len(self._weights)
            if (modelled := dot(step, expected)) > 0:
                room[count], room[count + 1] = expected.ravel(), change.ravel()
                self._vectors = room[: count + 2]
                weights = np.array([-1 / modelled, 1 / dot(step, change)], self._weights.dtype)
                self._weights = np.append(self._weights, weights)

    def _filtered(self, step: np.ndarray) -> np.ndarray:
        return self.bank(step, before=self._scale, after=self._scale)[0]

    def in_root(self, sample: np.ndarray) -> np.ndarray:
        """Its diagonal in φ = √ρ, for a sample that may yet move by half a pixel."""
        level = 4 * self.gain * float(self._filter.mean())
        return level * self._scale**2 * self.field.smoothed(sample, 0.5)

    def in_smooth_root(self, sample: np.ndarray) -> np.ndarray:
        """The same for changes that are wider than the PSF."""
        level = 4 * self.gain * self._at_low_frequency
        return level * self._scale**2 * self.field.smoothed(sample, 1)


@lru_cache(maxsize=2)
def _structure_excess(field: Field) -> np.ndarray:
    below = np.exp(-((field.frequency_over_cutoff / 0.8) ** 4))
    return (ABOVE_CUTOFF + (BELOW_CUTOFF - ABOVE_CUTOFF) * below).astype(field.dtype)
