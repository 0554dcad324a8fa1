"""Fit a nonnegative, smooth sample to either estimator's misfit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy import fft

from .._steps import Steps
from .field import Field
from .mean_term import MeanTerm
from .minimise import Minimum, minimise
from .observation import Observation

Misfit = Callable[[np.ndarray, MeanTerm | None], tuple[float, np.ndarray]]

# The penalty grows as frequency to this power: between the gradient's 2 and the Laplacian's 4.
ROUGHNESS_ORDER = 3
# Roughness is judged against the brightness within this distance, so dim cells are not blurred.
BRIGHTNESS_SIGMA_NYQUIST_PX = 5
# Places darker than this share of the structures' level are smoothed like empty background.
DARK = 0.05
TOLERANCE = 0.004
# The preconditioner is that of a flat sample. Real ones know more of high frequencies and less of
# low ones, so its range is narrowed by adding this share of the curvature at low frequencies.
DAMPING = 0.5


@dataclass(frozen=True, eq=False)
class Problem:
    r"""misfit(ρ) + (β/2)·Σ |∇^1.5 φ|² / (local brightness), over ρ = φ².

    The penalty has no unit and does not depend on the number of frames, so one β serves bright
    and dim places alike, and carries over from half the frames to all.
    """

    observation: Observation
    misfit: Misfit
    mean: MeanTerm | None
    level: float  # typical value of the sample where it has structure

    def solve(self, start: np.ndarray, regularisation: float, evaluations: int) -> Steps[Minimum]:
        field = self.observation.field
        brightness = field.smoothed(start, BRIGHTNESS_SIGMA_NYQUIST_PX) + DARK * self.level
        cell = prod(2 / points for points in field.points_per_nyquist_px)
        weight = 2 * regularisation * cell / brightness
        roughness = field.as_filter(field.frequency_over_cutoff ** (ROUGHNESS_ORDER / 2))

        def cost(root: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.misfit(root * root, self.mean)
            rough = field.filtered(root, roughness)
            weighted = weight * rough
            value += 0.5 * float((rough * weighted).sum(dtype=float))
            return value, 2 * root * gradient + field.filtered(weighted, roughness)

        typical = float(brightness.mean())
        information = flat_information(field, typical, self.observation.noise_power())
        curvature = 4 * typical * self.observation.frame_count * information
        curvature += DAMPING * curvature[field.frequency_over_cutoff < 0.4].mean()
        inverse = 1 / (
            field.as_filter(curvature) + 2 * regularisation * cell / typical * roughness**2
        )
        # Steps grow with brightness, midway between the limits of photon noise and of speckle.
        scale = ((field.smoothed(start, 1) + 0.1 * brightness) / typical) ** 0.25
        found = yield from minimise(
            cost,
            np.sqrt(start + 1e-3 * brightness),  # the gradient vanishes where φ is zero
            lambda gradient: scale * field.filtered(scale * gradient, inverse),
            most_evaluations=evaluations,
            # From a flat start the first steps are small, but say nothing of convergence.
            tolerance=TOLERANCE if np.ptp(start) else 0,
        )
        return replace(found, point=found.point**2)


def flat_information(field: Field, level: float, noise_power: np.ndarray) -> np.ndarray:
    """One frame's Fisher information on each frequency of a nearly flat sample."""
    passed, speckle = np.abs(field.transfer) ** 2, field.speckle_spectrum
    weight = (passed / (level**2 * passed * speckle + noise_power)).astype(field.dtype)
    lit = fft.ifftn(weight * speckle)
    pairs = (fft.ifftn(weight * speckle**2) * fft.ifftn(weight).conj()).real + np.abs(lit) ** 2
    information = level**2 * fft.fftn(pairs).real.clip(0)
    if field.model.is_complex:
        information *= 2
    return information + field.model.illumination.mean**2 * weight
