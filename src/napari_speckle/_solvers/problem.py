"""Fit a nonnegative, smooth sample to either estimator's misfit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._base.steps import Steps, part_of
from .field import Field
from .lbfgs import Cost, Minimum, minimise
from .mean_term import MeanTerm
from .observation import Observation
from .priors.roughness import roughness_of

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


class Guide(NamedTuple):
    """What a misfit tells a descent of its curvature."""

    information: Information
    # Steps grow as this power of the brightness within this distance.
    power: float
    sigma_nyquist_px: float

    @classmethod
    def to_divergence(cls, observation: Observation) -> "Guide":
        """Its steps lie midway between the limits of photon noise and of speckle."""
        noise_power = observation.noise_power()
        return cls(lambda level: flat_information(observation.field, level, noise_power), 0.25, 1)

    @classmethod
    def to_logarithm(cls, information: Information) -> "Guide":
        """Of the variance. Its steps grow as φ does, over the whole reach of the filtered PSF."""
        return cls(information, 0.5, 2.5)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise J(φ²) + roughness(φ), whose gradient is 2φ·∇J + ∇roughness. So ρ = φ² ≥ 0."""

    observation: Observation
    misfit: Misfit
    mean: MeanTerm | None
    level: float  # typical value of the sample where it has structure
    guide: Guide | None = None  # by default, that to the divergence
    along: float = 0.0  # as in `DirectedRoughness`
    ends_blind: bool = False  # as in `minimise`

    def solve(self, start: np.ndarray, regularisation: float, evaluations: int) -> Steps[Minimum]:
        return self.solve_in_turns(start, regularisation, [(self.along, evaluations)])

    def solve_in_turns(
        self, start: np.ndarray, regularisation: float, turns: list[tuple[float, int]]
    ) -> Steps[Minimum]:
        """Each turn has its `along` and its evaluations, and draws its penalty from the last."""
        root, done, total = None, 0, sum(count for _, count in turns)
        latest: tuple[np.ndarray, float, np.ndarray] | None = None

        def cost(penalty: Cost, root: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal latest
            if latest is None or latest[0] is not root:  # a turn begins where the last one ended
                latest = root, *self.misfit(root * root, self.mean)
            rough, by_root = penalty(root)
            return latest[1] + rough, 2 * root * latest[2] + by_root

        for number, (along, count) in enumerate(turns, start=1):
            descent = Descent(
                self.observation, start, regularisation, self.level, self.guide, along
            )
            steps = minimise(
                partial(cost, descent.penalty),
                descent.root if root is None else root,
                descent.precondition,
                most_evaluations=count + bool(done),
                # From a flat start the first steps are small, but say nothing of convergence.
                tolerance=TOLERANCE if np.ptp(start) else 0,
                ends_blind=self.ends_blind and number == len(turns),
            )
            found = yield from part_of(steps, min(done / total, 1), min((done + count) / total, 1))
            root, start, done = found.point, found.point**2, done + found.evaluations - bool(done)
        return replace(found, point=start, evaluations=done)


class Descent:
    """The starting φ, the penalty and the preconditioner that suit a first estimate of ρ."""

    def __init__(
        self,
        observation: Observation,
        start: np.ndarray,
        regularisation: float,
        level: float,
        guide: Guide | None = None,
        along: float = 0.0,
    ) -> None:
        self._field = field = observation.field
        self.penalty = roughness_of(observation, regularisation, start, level, along)
        brightness = self.penalty.brightness
        typical = float(brightness.mean())
        guide = guide or Guide.to_divergence(observation)
        known, local = guide.information(typical), field.smoothed(start, guide.sigma_nyquist_px)
        curvature = field.as_filter(4 * typical * observation.frame_count * known)
        curvature += DAMPING * curvature[field.as_filter(field.frequency_over_cutoff) < 0.4].mean()
        self._inverse = 1 / (curvature + self.penalty.curvature / typical)
        self._scale = ((local + 0.1 * brightness) / typical) ** guide.power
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
    weight, speckle = flat_weight(field, level, noise_power), field.speckle_spectrum
    lit = fft.ifftn(weight * speckle)
    pairs = (fft.ifftn(weight * speckle**2) * fft.ifftn(weight).conj()).real + np.abs(lit) ** 2
    information = level**2 * fft.fftn(pairs).real.clip(0)
    return field.model.signal.parts * information + field.model.illumination.mean**2 * weight


def flat_weight(field: Field, level: float, noise_power: np.ndarray) -> np.ndarray:
    """The w of `flat_information`."""
    speckle_power = level**2 * field.passed * field.speckle_spectrum
    return (field.passed / (speckle_power + noise_power)).astype(field.dtype)
