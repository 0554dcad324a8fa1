"""The criterion of Idier et al.: one periodic field, white noise and a ‖ρ‖² penalty."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from napari_speckle._base.steps import Steps
from napari_speckle._optics.model import ImagingModel
from napari_speckle._optics.projectors import stationary_projector
from napari_speckle._solvers.field import Field
from napari_speckle._solvers.kld.divergence import Divergence, TileBatch
from napari_speckle._solvers.kld.tiles import Tiling
from napari_speckle._solvers.lbfgs import minimise
from napari_speckle._solvers.mean_term import MeanTerm
from napari_speckle._solvers.problem import flat_information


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
        mean = (
            np.zeros_like(sample) if self.field.model.signal.parts == 2 else self.field.blur(sample)
        )
        return mean, factor.T @ factor.conj() + self.noise

    def criterion(self, mean: np.ndarray, covariance: np.ndarray, beta: float) -> "Criterion":
        tiling, origins = self.tiling, self.tiling.origins
        places = (
            tiling.points_of(origins, self.field),
            tiling.pixels_of(origins, self.field.camera_shape),
        )
        batch = TileBatch(origins, tiling.projector, *places, self.noise[None], covariance[None])
        divergence = Divergence(tiling, [batch], frame_count=1)
        mean_term = None if self.field.model.signal.parts == 2 else MeanTerm(self.field, mean, 1.0)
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


def periodic_tiling(field: Field) -> Tiling:
    """One periodic tile, reduced exactly to the frequencies that the blur passes."""
    passed = np.argwhere(np.abs(field.transfer) > 1e-12)
    pixels = np.indices(field.shape).reshape(len(field.shape), -1)
    waves = np.exp(2j * np.pi * (passed / field.shape) @ pixels) / np.sqrt(pixels.shape[1])
    if field.model.signal.parts == 1:
        waves = waves.real + waves.imag
    axes = tuple(range(1, len(field.shape) + 1))
    spectra = fft.ifftn(waves.conj().reshape(-1, *field.shape), axes=axes)
    analysis = field.as_data(fft.fftn(spectra * field.transfer, axes=axes))
    spectrum = field.model.illumination.spectrum(field.grid)
    return Tiling(
        shape=field.shape,
        window_shape=field.shape,
        origins=np.zeros((1, len(field.shape)), int),
        window_origin=(0,) * len(field.shape),
        basis=waves.T.astype(field.data_dtype),
        strength=(np.abs(field.transfer) ** 2 * spectrum)[tuple(passed.T)],
        projector=stationary_projector(analysis, spectrum),
        weight=1.0,
        stray_share=0.0,
    )
