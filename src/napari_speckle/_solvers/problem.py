"""The penalised fit of a nonnegative sample to a misfit, by L-BFGS on its square root."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
from scipy import fft

from .._base import Steps, part_of
from .field import Field
from .lbfgs import Cost, Solution, minimise
from .mean_term import MeanTerm
from .observation import Observation
from .priors.roughness import DirectedRoughness, Roughness

# From a sample on the grid to J and its gradient. With a `MeanTerm`, J includes the mean frame.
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
# Steps grow as a power of the brightness within a distance in Nyquist pixels. For the KLD, that
# power is midway between the limits of photon noise and of speckle. For the log variance, steps
# grow as φ does, over the whole reach of the filtered PSF.
KLD_SCALING, LOG_VARIANCE_SCALING = (0.25, 1.0), (0.5, 2.5)
# Positivity holds even the frequencies that the frames do not, by this share of the lowest ones.
LEAST_CURVATURE = 0.07


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise J(φ²) + roughness(φ), whose gradient is 2φ·∇J + ∇roughness. So ρ = φ² ≥ 0."""

    observation: Observation
    misfit: Misfit
    mean: MeanTerm | None
    level: float  # typical value of the sample where it has structure
    _: KW_ONLY
    along: float = 0.0  # as in `DirectedRoughness`
    # That of the log variance, for a start so near that it holds from the first step. It then
    # takes the KLD's place in the preconditioner, and the last step needs no check.
    information: Information | None = None

    def solve(self, start: np.ndarray, regularisation: float, evaluations: int) -> Steps[Solution]:
        """ρ on the grid, from `start`, within about so many evaluations of the misfit."""
        return self.solve_in_phases(start, regularisation, [(self.along, evaluations)])

    def solve_in_phases(
        self, start: np.ndarray, regularisation: float, phases: list[tuple[float, int]]
    ) -> Steps[Solution]:
        """Each phase has its `along` and its evaluations, and adapts its penalty to its start."""
        root, done, total = None, 0, sum(count for _, count in phases)
        latest: tuple[np.ndarray, float, np.ndarray] | None = None

        def cost(penalty: Cost, root: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal latest
            if latest is None or latest[0] is not root:  # a phase begins where the last one ended
                latest = root, *self.misfit(root * root, self.mean)
            rough, by_root = penalty(root)
            return latest[1] + rough, 2 * root * latest[2] + by_root

        for number, (along, count) in enumerate(phases, start=1):
            descent = Descent(
                self.observation, start, regularisation, self.level, self.information, along
            )
            steps = minimise(
                partial(cost, descent.penalty),
                descent.root if root is None else root,
                descent.precondition,
                most_evaluations=count + bool(done),
                # From a flat start the first steps are small, but say nothing of convergence.
                tolerance=TOLERANCE if np.ptp(start) else 0,
                ends_blind=self.information is not None and number == len(phases),
            )
            found = yield from part_of(steps, min(done / total, 1), min((done + count) / total, 1))
            root, start, done = found.point, found.point**2, done + found.evaluations - bool(done)
        return Solution(start, done, found.last_change)


class Descent:
    """The starting `root` φ, the `penalty` and the preconditioner that suit a first estimate of ρ.

    The preconditioner is S·C⁻¹·S. The filter C is the curvature in φ of the misfit and the penalty
    for a flat sample, and the image S follows the local brightness.
    """

    def __init__(
        self,
        observation: Observation,
        start: np.ndarray,
        regularisation: float,
        level: float,
        information: Information | None = None,
        along: float = 0.0,
    ) -> None:
        field = observation.field
        self.penalty: Roughness | DirectedRoughness
        if field.recipe.directs_roughness:
            self.penalty = DirectedRoughness(observation, regularisation, start, level, along)
        else:
            self.penalty = Roughness(field, regularisation, start, level)
        brightness = self.penalty.brightness
        typical = float(brightness.mean())
        power, sigma = LOG_VARIANCE_SCALING if information else KLD_SCALING
        information = information or partial(
            flat_information, field, noise_power=observation.noise_power()
        )
        curvature = field.as_filter(4 * typical * observation.frame_count * information(typical))
        curvature += DAMPING * curvature[field.as_filter(field.frequency_over_cutoff) < 0.4].mean()
        self._inverse = field.filter_of(1 / (curvature + self.penalty.curvature / typical))
        self._scale = ((field.smoothed(start, sigma) + 0.1 * brightness) / typical) ** power
        self.root = np.sqrt(start + 1e-3 * brightness)  # the gradient vanishes where φ is zero

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        """S·C⁻¹·S times a gradient in φ."""
        return self._inverse(gradient, before=self._scale, after=self._scale)[0]


def reweighted(
    observation: Observation, sample: np.ndarray, level: float, weights: tuple[float, float]
) -> np.ndarray:
    r"""From a `sample` fitted at the first of the smoothing `weights`, predict that at the second.

    A descent is slowest at the very frequencies that the weight decides, so a few steps of it
    would leave the image as it was.

    Notes
    -----
    If the misfit has the curvature C and the penalty β·R, each frequency of φ = √ρ is kept by the
    share C/(C + β·R). So it changes by (C + β·R)/(C + β′·R).
    """
    field, sample = observation.field, sample.clip(0)
    penalty = Roughness(field, 1.0, sample, level)
    typical = float(penalty.brightness.mean())
    information = flat_information(field, typical, observation.noise_power())
    curvature = 4 * typical**2 * observation.frame_count * information
    curvature += LEAST_CURVATURE * curvature[field.frequency_over_cutoff < 0.4].mean()
    before, after = (field.as_filter(curvature) + weight * penalty.curvature for weight in weights)
    return field.filtered(np.sqrt(sample), before / after).astype(field.dtype) ** 2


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
