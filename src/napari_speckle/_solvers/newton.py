"""Fit a sample with few evaluations of the misfit, by solving a cheap model of it between them."""

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import ClassVar

import numpy as np
from scipy.linalg import lapack

from .._steps import Steps
from .fit import Problem, flat_information
from .minimise import Minimum, dot, guarded
from .roughness import DirectedRoughness

# Steps on the model, which together cost half as much as the KLD.
MODEL_STEPS = 10
# After so many evaluations, the sample shows the penalty its structures better than the start did.
REDRAWN_AFTER = 3
# Until then the curvature is too little known to say what is left to gain.
FEWEST_EVALUATIONS = 4
# Only so many of the latest steps correct the curvature. Older ones add nothing but time.
LESSONS = 4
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
# After a step that should lower the cost by about this much for each Nyquist pixel, the rest gain
# a few hundredths of a decibel. They are faded out between the two, so that rounding cannot add
# or drop a whole step.
FALL_TOLERANCES = (0.15, 0.3)
# The curvature falls to this many times what a step met, but by no more than the second at once.
SAFETY, STEEPEST_FALL = 1.5, 2
# It rises wherever a step met more of it within this distance, by no more than the second at once.
LOCAL_SIGMA_NYQUIST_PX, STEEPEST_RISE = 2.5, 4
# A place with under this share of the average step, in energy, says little of its curvature.
AT_REST = 0.3


@dataclass(frozen=True, eq=False)
class NewtonProblem(Problem):
    r"""A `Problem` for the KLD of a speckled plane, with a start that is roughly right.

    Notes
    -----
    The misfit is costly, and nearly quadratic in ρ. What makes a descent slow is cheap: the bound
    ρ ≥ 0 and the penalty. So each step is the minimum over φ of

        ∇Jᵀ·d + ½·dᵀ·B·d + roughness(φ),  d = φ² − ρ

    where B starts as the Fisher information, scaled to the local brightness, and learns the rest
    from each change of the gradient: by BFGS, and place by place in its scale.
    """

    first_gain: ClassVar[float] = 1.0

    def solve(self, start: np.ndarray, regularisation: float, evaluations: int) -> Steps[Minimum]:
        drawn_from = partial(DirectedRoughness, self.observation, regularisation)
        penalty = drawn_from(start, self.level, self.along)
        root = np.sqrt(start + 1e-3 * penalty.brightness)  # the gradient vanishes where φ is zero
        curvature = _Curvature(self, start, penalty.brightness)
        field = self.observation.field
        inner, nyquist_pixels = field.inner, prod(field.camera_shape) / prod(field.model.nyquist_px)
        value, gradient = self.misfit(root * root, self.mean)
        rough, done, change, is_moved = penalty(root)[0], 1, 0.0, False
        result, share, timidity = root, 1.0, 1.0
        # A step that fails has taught the curvature something, and gets another try.
        while is_moved or done <= 2 * evaluations:
            yield min(1.0, done / evaluations)
            if done == REDRAWN_AFTER and evaluations > done:
                penalty = drawn_from(root * root, self.level, self.along)
                rough = penalty(root)[0]
            trial, model_rise = _model_minimum(root, gradient, curvature, penalty)
            trial_rough, left = penalty(trial)[0], 1.0
            if done >= FEWEST_EVALUATIONS:
                fall = timidity * (rough - trial_rough - model_rise) / nyquist_pixels
                left = float(np.interp(fall, FALL_TOLERANCES, (0, 1)))
            # By the last step the curvature is known, so nothing needs to check it.
            if not (is_last := is_moved and (share * left < 0.1 or done >= evaluations)):
                trial_value, trial_gradient = guarded(
                    lambda x: self.misfit(x * x, self.mean), trial
                )
                done += 1
                if trial_value < np.inf:
                    # While the curvature proves too high, a step promises less than is left.
                    before = curvature.gain
                    curvature.learn(trial * trial - root * root, trial_gradient - gradient)
                    timidity = (before / curvature.gain) ** 2
                if trial_value + trial_rough >= value + rough:
                    curvature.stiffen()
                    continue
            # The margins are free to wander.
            change = float(np.linalg.norm((trial - root)[inner]) / np.linalg.norm(root[inner]))
            result, share, is_moved = result + share * (trial - root), share * left, True
            if is_last:
                break
            root, value, gradient, rough = trial, trial_value, trial_gradient, trial_rough
        return Minimum(result * result, value + rough, done, change)


class NewtonRefit(NewtonProblem):
    """Near a minimum, what is left to gain lies where B is lowest, and a full step overshoots."""

    first_gain = 2.0


class _Curvature:
    """B: a filter between two scalings, and BFGS's corrections to it."""

    def __init__(self, problem: NewtonProblem, sample: np.ndarray, brightness: np.ndarray) -> None:
        observation = problem.observation
        self._field = field = observation.field
        local = field.smoothed(sample, 1)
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
        self._filter = field.as_filter(information)
        self._lessons: list[tuple[np.ndarray, np.ndarray]] = []
        self._through: list[np.ndarray] = []  # their steps, through the filter
        self.gain, self._least_gain = problem.first_gain, 0.0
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
            self._lessons = [*self._lessons, (step, change)][-LESSONS:]
            self._through = [self._filtered(each) for each, _ in self._lessons]
            self._set_gain(gain)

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
        self._vectors = np.empty((2 * len(self._lessons), self._scale.size), self._vectors.dtype)
        for (step, change), filtered in zip(self._lessons, self._through, strict=True):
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
        """ρ times its diagonal."""
        level = self.gain * float(self._filter.mean())
        return level * self._scale**2 * self._field.smoothed(sample, 0.5)


def _first_root(cubic: float, square: float, linear: float, constant: float) -> float:
    """The least positive root, or infinity."""
    if not cubic > 0:
        return np.inf
    companion = [[-square / cubic, -linear / cubic, -constant / cubic], [1, 0, 0], [0, 1, 0]]
    real, imaginary, *_ = lapack.dgeev(companion, compute_vl=0, compute_vr=0)
    return float(real[(imaginary == 0) & (real > 0)].min(initial=np.inf))


def _model_minimum(
    root: np.ndarray, gradient: np.ndarray, curvature: _Curvature, penalty: DirectedRoughness
) -> tuple[np.ndarray, float]:
    """The model's minimum, by conjugate gradients, and how much the misfit should rise there.

    Along any line the model is a quartic, so each search is exact.
    """
    start, first_gradient = root * root, gradient
    # The Hessian's diagonal, for a sample that may yet move by half a pixel.
    inverse = 1 / (4 * curvature.in_root(start) + penalty.diagonal)
    by_penalty, direction = penalty(root)[1], np.zeros_like(root)
    last_descent, last_size = direction, np.inf
    for _ in range(MODEL_STEPS):
        slope = 2 * root * gradient + by_penalty
        descent = inverse * slope
        size = dot(slope, descent)
        if not size > 0:
            break
        direction = max(0, (size - dot(slope, last_descent)) / last_size) * direction - descent
        last_descent, last_size = descent, size
        linear, square = 2 * root * direction, direction * direction
        by_linear, by_square = curvature(linear), curvature(square)
        rough, by_direction = penalty(direction)
        derivative = [
            2 * dot(square, by_square),
            3 * dot(linear, by_square),
            2 * dot(gradient, square) + dot(linear, by_linear) + 2 * rough,
            dot(slope, direction),
        ]
        length = _first_root(*derivative)
        if length == np.inf:  # rounding error now hides any further gain
            break
        root = root + length * direction
        gradient = gradient + length * by_linear + length**2 * by_square
        by_penalty += length * by_direction
    return root, dot(first_gradient + gradient, root * root - start) / 2
