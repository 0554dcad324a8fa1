"""Fit a nonnegative, smooth sample to either estimator's misfit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import fft

from .._steps import Steps
from .field import Field
from .mean_term import MeanTerm
from .minimise import Minimum, minimise
from .observation import Observation
from .roughness import roughness_of

Misfit = Callable[[np.ndarray, MeanTerm | None], tuple[float, np.ndarray]]
# One frame's Fisher information on each frequency of a flat sample, given its level.
Information = Callable[[float], np.ndarray]

# Steps smaller than this share of φ are lost in the noise of even a bright stack.
TOLERANCE = 0.004
# The preconditioner is that of a flat sample. Real ones know more of high frequencies and less of
# low ones, so its range is narrowed by adding this share of the curvature at low frequencies.
DAMPING = 0.5
# Of the misfit, for a block. The penalty's weight was tuned on fits that went about as far.
BLOCK_EVALUATIONS = 16


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise J(φ²) + roughness(φ), whose gradient is 2φ·∇J + ∇roughness. So ρ = φ² ≥ 0."""

    observation: Observation
    misfit: Misfit
    mean: MeanTerm | None
    level: float  # typical value of the sample where it has structure
    information: Information | None = None  # if the misfit knows it better than `flat_information`
    along: float = 0.0  # as in `DirectedRoughness`

    def solve(self, start: np.ndarray, regularisation: float, evaluations: int) -> Steps[Minimum]:
        descent = Descent(
            self.observation, start, regularisation, self.level, self.information, self.along
        )

        def cost(root: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.misfit(root * root, self.mean)
            rough, by_root = descent.penalty(root)
            return value + rough, 2 * root * gradient + by_root

        found = yield from minimise(
            cost,
            descent.root,
            descent.precondition,
            most_evaluations=evaluations,
            # From a flat start the first steps are small, but say nothing of convergence.
            tolerance=TOLERANCE if np.ptp(start) else 0,
        )
        return replace(found, point=found.point**2)


class Descent:
    """The starting φ, the penalty and the preconditioner that suit a first estimate of ρ."""

    def __init__(
        self,
        observation: Observation,
        start: np.ndarray,
        regularisation: float,
        level: float,
        information: Information | None = None,
        along: float = 0.0,
    ) -> None:
        self._field = field = observation.field
        self.penalty = roughness_of(observation, regularisation, start, level, along)
        brightness = self.penalty.brightness
        typical = float(brightness.mean())
        information = information or partial(
            flat_information, field, noise_power=observation.noise_power()
        )
        curvature = 4 * typical * observation.frame_count * information(typical)
        curvature += DAMPING * curvature[field.frequency_over_cutoff < 0.4].mean()
        self._inverse = 1 / (field.as_filter(curvature) + self.penalty.curvature / typical)
        # Steps grow with brightness, midway between the limits of photon noise and of speckle.
        self._scale = ((field.smoothed(start, 1) + 0.1 * brightness) / typical) ** 0.25
        self.root = np.sqrt(start + 1e-3 * brightness)  # the gradient vanishes where φ is zero

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        return self._scale * self._field.filtered(self._scale * gradient, self._inverse)


def flat_information(field: Field, level: float, noise_power: np.ndarray) -> np.ndarray:
    r"""One frame's Fisher information on each frequency of a nearly flat sample.

    Notes
    -----
    At a level ρ₀ the frames' frequencies are independent. Let w = |h̃|²/(ρ₀²·|h̃|²·γ̃ + noise).
    A ripple of frequency k couples u to u + k, so that ½·tr(Γ⁻¹Γ′Γ⁻¹Γ′) + μ′ᵀΓ⁻¹μ′ becomes

        I(k) = (ρ₀²/2)·mean over u of w(u)·w(u + k)·(γ̃(u) + γ̃(u + k))² + E₀²·w(k)
    """
    passed, speckle = np.abs(field.transfer) ** 2, field.speckle_spectrum
    weight = (passed / (level**2 * passed * speckle + noise_power)).astype(field.dtype)
    lit = fft.ifftn(weight * speckle)
    pairs = (fft.ifftn(weight * speckle**2) * fft.ifftn(weight).conj()).real + np.abs(lit) ** 2
    information = level**2 * fft.fftn(pairs).real.clip(0)
    return field.model.signal.parts * information + field.model.illumination.mean**2 * weight
