"""The non-iterative estimator: a matrix square root of the frames' covariance."""

import numpy as np
from scipy import fft, linalg

from .._base import CodedWarning, SpeckleError, Steps, part_of
from .._optics.model import ImagingModel
from .estimator import Estimate, Tuning
from .field import REACH_NYQUIST_PX, Field, outer_product
from .observation import Observation
from .variance.estimator import VarianceMatching
from .variance.misfit import speckle_level

# The eigendecomposition takes the cube of this count.
MOST_FREQUENCIES = 3000
# Fainter frequencies than this share of the strongest hold mostly the error that the taper makes.
LEAST_POWER = 3e-4
# The taper is wider than the PSF's reach, or it would not commute with the blur.
TAPER_OVER_MARGIN = 1.5


class SquareRoot(VarianceMatching):
    """The closed form of Idier et al. Tuning the variance gives it the speckle's contrast."""

    name, label = "square-root", "Square root"
    phrase = "taking the matrix square root of the covariance of the frames"
    caveat = CodedWarning(
        "square-root-method",
        "The square-root method fades at the edges, does not measure its resolution, and "
        "is noisier than the default. Use the default method for an image to publish.",
    )
    needs_whole_field, for_z_stacks = True, None

    def check(self, model: ImagingModel, nyquist_sizes: np.ndarray, frame_count: int) -> None:
        super().check(model, nyquist_sizes, frame_count)
        if not model.illumination.is_correlated:
            raise SpeckleError(
                "The square root needs speckle no finer than the PSF, which photoacoustic speckle "
                "is. Leave out `method`."
            )
        frequencies = np.pi / 4 * np.prod(nyquist_sizes + 3 * REACH_NYQUIST_PX[2])
        if frequencies > MOST_FREQUENCIES:
            raise SpeckleError(
                f"This field has about {frequencies:,.0f} frequencies, and the square root takes "
                f"{MOST_FREQUENCIES:,} at most. Choose a smaller `region`, or another method."
            )

    def fit(
        self, observation: Observation, tuning: Tuning, start: np.ndarray | None
    ) -> Steps[Estimate]:
        return Estimate((yield from part_of(square_root_estimate(observation), 0, 0.5)))


def sample_from_covariance(
    field: Field, kept: np.ndarray, covariance: np.ndarray, damping: float = 0.0
) -> np.ndarray:
    r"""The sample on a periodic field, from the covariance of ρ·E at some frequencies.

    Parameters
    ----------
    kept
        Indices on the field's grid, with axes (frequency, axis).
    covariance
        H⁺(Γ − Γ_ε)H⁺ between those frequencies, in the orthonormal Fourier basis.
    damping
        Shrinks the frequencies that few pairs inform, relative to the best informed.

    Notes
    -----
    Idier et al. show that S = Γ_E^½·R·Γ_E^½ is the positive square root of
    F = Γ_E^½·H⁺(Γ − Γ_ε)H⁺·Γ_E^½, if `kept` holds all the speckle's frequencies. With q = √γ̃,
    S(u, u′) = q(u)·q(u′)·ρ̃(u − u′). A measured F has negative eigenvalues, which are clipped.
    Each ρ̃(k) is the least-squares fit to its diagonal.
    """
    amplitude = np.sqrt(field.speckle_spectrum[tuple(kept.T)].astype(float))
    gains = np.outer(amplitude, amplitude)
    values, vectors = linalg.eigh(gains * covariance, driver="evd")
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.conj().T
    differences = [column[:, None] - column for column in kept.T]
    diagonal = np.ravel_multi_index(differences, field.shape, mode="wrap").ravel()

    def along_diagonals(values: np.ndarray) -> np.ndarray:
        return np.bincount(diagonal, values.ravel(), np.prod(field.shape)).reshape(field.shape)

    weight = along_diagonals(gains**2)
    total = along_diagonals(gains * root.real) + 1j * along_diagonals(gains * root.imag)
    spectrum = total * (1 + damping) / np.where(weight > 0, weight + damping * weight.max(), 1)
    return fft.ifftn(spectrum, norm="forward").real


def square_root_estimate(observation: Observation) -> Steps[np.ndarray]:
    """The estimate from frames. A taper makes them periodic, so it fades at the edges."""
    field = observation.field
    level = yield from speckle_level(observation)
    noise = np.broadcast_to(observation.noise_power(), field.shape)
    speckle = level**2 * field.passed * field.speckle_spectrum
    # H⁺ would lift the noise above the speckle at the other frequencies.
    usable = speckle > np.maximum(0.5 * noise, LEAST_POWER * speckle.max())
    usable.flat[np.argmax(speckle)] = True
    kept = np.argwhere(usable)
    where = tuple(kept.T)
    inverse = np.sqrt(field.points_per_pixel) / (field.transfer * field.centred)[where]

    ramps = []
    for size, margins in zip(field.camera_shape, field.margins_px, strict=True):
        edge = np.minimum(np.arange(size), np.arange(size)[::-1]) + 1
        ramp = np.sin(np.pi / 2 * np.minimum(1, edge / (TAPER_OVER_MARGIN * margins[0]))) ** 2
        ramps.append(np.pad(ramp, margins))
    taper = outer_product(ramps)
    aliases = kept % taper.shape
    covariance = np.zeros((len(kept), len(kept)), complex)
    for chunk in observation.fluctuations():
        spectra = fft.fftn(field.mirrored(chunk) * taper, axes=range(1, chunk.ndim), norm="ortho")
        parts = spectra[(slice(None), *aliases.T)]
        covariance += parts.T @ parts.conj() / observation.degrees_of_freedom
        yield 1.0

    variance = fft.fftn(field.mirrored(observation.noise_variance) * taper**2, norm="forward")
    colour = np.sqrt(noise[where] / field.points_per_pixel / observation.typical_noise_variance())
    covariance -= np.outer(colour, colour) * variance[tuple(a[:, None] - a for a in aliases.T)]
    covariance *= np.outer(inverse, inverse.conj())
    damping = 1 / observation.degrees_of_freedom
    return sample_from_covariance(field, kept, covariance, damping).astype(field.dtype)
