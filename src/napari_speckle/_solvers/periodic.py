"""The criterion of Idier et al.: one periodic field, white noise and a ‖ρ‖² penalty."""

from dataclasses import dataclass

import numpy as np

from .._optics.model import ImagingModel
from .._steps import Steps
from .field import Field
from .fit import flat_information
from .kld import Divergence, TileBatch
from .mean_term import MeanTerm
from .minimise import minimise
from .tiles import Tiling, periodic_tiling


@dataclass(frozen=True, eq=False)
class PeriodicField:
    """A sample on the camera's own grid, whose data reduce exactly to the passed frequencies."""

    field: Field
    tiling: Tiling
    noise_variance: float | np.ndarray

    @classmethod
    def of(
        cls, model: ImagingModel, shape: tuple[int, ...], noise_variance: float | np.ndarray
    ) -> "PeriodicField":
        field = Field(model, shape, (1,) * len(shape), ((0, 0),) * len(shape), np.float64)
        return cls(field, periodic_tiling(field), noise_variance)

    @property
    def noise(self) -> np.ndarray:
        basis = self.tiling.basis
        return basis.conj().T @ (np.reshape(self.noise_variance, (-1, 1)) * basis)

    def measured_moments(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean frame and the reduced covariance, both normalised by 1/M."""
        mean = frames.mean(axis=0) * self.field.model.illumination.mean
        parts = (frames - mean).reshape(len(frames), -1) @ self.tiling.basis.conj()
        return mean, parts.T @ parts.conj() / len(frames)

    def exact_moments(self, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What `measured_moments` tends to with endless frames."""
        factor = self.tiling.projector.forward(sample[None], self.tiling.basis.shape[1])[0]
        mean = np.zeros_like(sample) if self.field.model.is_complex else self.field.blur(sample)
        return mean, factor.T @ factor.conj() + self.noise

    def criterion(self, mean: np.ndarray, covariance: np.ndarray, beta: float) -> "Criterion":
        batch = TileBatch(self.tiling.origins, self.noise[None], covariance[None])
        divergence = Divergence(self.tiling, [batch], self.field.factors, frame_count=1)
        mean_term = None if self.field.model.is_complex else MeanTerm(self.field, mean, 1.0)
        return Criterion(self, divergence, mean_term, beta)


@dataclass(frozen=True, eq=False)
class Criterion:
    """J(ρ) = KLD + (β/2)·‖ρ‖², up to a constant."""

    periodic: PeriodicField
    divergence: Divergence
    mean: MeanTerm | None
    beta: float

    def __call__(self, sample: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = self.divergence(sample, self.mean)
        return cost + 0.5 * self.beta * float((sample**2).sum()), gradient + self.beta * sample

    def solve(self, start: np.ndarray, evaluations: int) -> Steps[np.ndarray]:
        """Minimise without a constraint, so that no detail owes anything to positivity."""
        field = self.periodic.field
        noise_power = np.array(np.mean(self.periodic.noise_variance))
        curvature = flat_information(field, float(np.sqrt((start**2).mean())), noise_power)
        inverse = field.as_filter(1 / (curvature + self.beta + 3e-4 * curvature.max()))
        found = yield from minimise(
            self,
            start,
            lambda gradient: field.filtered(gradient, inverse),
            most_evaluations=evaluations,
            tolerance=1e-5,
        )
        return found.point
