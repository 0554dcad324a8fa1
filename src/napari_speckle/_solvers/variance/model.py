"""The forward model of variance matching: the variance that a sample gives to filtered frames."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import fft

from ..field import Field, signed_indices

# Modes are kept until they hold this share of a point's variance; the rest are lumped together.
KEPT_VARIANCE = 0.94
# The box in which they are found holds the PSF's first rings, twice over.
MODE_EXTENT_NYQUIST_PX = {2: 18, 3: 12}


class VarianceModel:
    r"""The variance v = Σ |u_k ⊗ ρ|² + d ⊗ (s ⊗ ρ)², by a truncated eigendecomposition.

    Notes
    -----
    With g the filtered PSF, u_k are the scaled leading eigenvectors of g(x)·γ(x − x′)·g*(x′).
    The last term stands for all the others. The kernel d is their diagonal, with a sum of 1, and
    s̃² is the variance that they give to each frequency of ρ: the transform of γ times the
    autocorrelation of g, less Σ |ũ_k|². So the total variance is exact for any sample.
    Uncorrelated speckle has no leading eigenvectors, and v = γ(0)·|g|² ⊗ ρ² is then exact.
    """

    def __init__(self, field: Field, transfer: np.ndarray) -> None:
        """`transfer` is that of the filtered PSF, on the field's grid."""
        self._field = field
        spectrum = field.speckle_spectrum
        psf = field.as_data(fft.ifftn(transfer))
        is_real = np.isrealobj(psf)
        self._forward = partial(fft.rfftn if is_real else fft.fftn, axes=range(-psf.ndim, 0))
        self._inverse = field.image_of if is_real else partial(fft.ifftn, overwrite_x=True)
        modes = _leading_modes(field, psf)
        self.flat_variance = float((np.abs(transfer) ** 2 * spectrum).mean())
        rest = (spectrum.mean() * np.abs(psf) ** 2 - (np.abs(modes) ** 2).sum(axis=0)).clip(0)
        self._spread = fft.rfftn(rest / max(float(rest.sum()), 1e-30))
        lags = fft.ifftn(np.abs(transfer) ** 2) * fft.ifftn(spectrum).conj()
        modes = self._forward(modes)
        left = self._forward(field.as_data(lags)).real - (np.abs(modes) ** 2).sum(axis=0)
        self._modes = [*modes, np.sqrt(left.clip(0))]

    @cached_property
    def flat_response(self) -> np.ndarray:
        """The derivative of v in each frequency of a real sample that is 1 everywhere."""
        *leading, rest = (2 * mode * mode.flat[0].conj() for mode in self._modes)
        return sum(leading, rest * self._spread)

    def __call__(self, sample: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """v on the grid, and its pullback: from a gradient in v to one in the sample."""
        spectrum = self._forward(sample)
        blurred = [self._inverse(mode * spectrum) for mode in self._modes]
        variance = self._field.filtered(_squared(blurred[-1]), self._spread)
        np.maximum(variance, 0, out=variance)
        for image in blurred[:-1]:
            variance += _squared(image)

        def pull_back(by_variance: np.ndarray) -> np.ndarray:
            weights = [by_variance] * (len(blurred) - 1)
            weights.append(self._field.filtered(by_variance, self._spread.conj()))
            total = np.zeros_like(spectrum)
            for mode, image, weight in zip(self._modes, blurred, weights, strict=True):
                part = self._forward(image * weight)
                part *= mode.conj()
                total += part
            return 2 * self._inverse(total).real

        return variance, pull_back


def _squared(image: np.ndarray) -> np.ndarray:
    return np.square(image) if np.isrealobj(image) else (image * image.conj()).real


def _leading_modes(field: Field, psf: np.ndarray) -> np.ndarray:
    """The modes u_k on the field's grid, by subspace iteration on a small box around the PSF."""
    dimensions = len(field.shape)
    if not field.model.illumination.is_correlated:
        return np.zeros((0, *field.shape), psf.dtype)
    extent = MODE_EXTENT_NYQUIST_PX[dimensions]
    layout = zip(field.shape, field.points_per_nyquist_px, strict=True)
    box = [min(n, fft.next_fast_len(round(extent * points))) for n, points in layout]
    near = np.ix_(*map(signed_indices, box))
    core = psf[near]
    # The PSF's core is half the box wide, so the covariance hardly wraps round within it.
    covariance = fft.ifftn(field.speckle_spectrum)[near]
    spectrum = fft.fftn(covariance.conj()).real
    axes = tuple(range(1, dimensions + 1))

    def apply(vectors: np.ndarray) -> np.ndarray:
        images = fft.fftn(vectors.T.reshape(-1, *box) * core.conj(), axes=axes)
        images = core * fft.ifftn(images * spectrum, axes=axes)
        return field.model.signal.cast(images).reshape(len(images), -1).T

    most = field.recipe.most_modes
    vectors = np.random.default_rng(0).normal(size=(core.size, 2 * most)).astype(psf.dtype)
    for _ in range(3):
        vectors = np.linalg.qr(apply(vectors))[0]
    values, rotation = np.linalg.eigh(vectors.conj().T @ apply(vectors))
    values, vectors = values[::-1].clip(0), vectors @ rotation[:, ::-1]
    total = covariance.flat[0].real * (np.abs(core) ** 2).sum()
    enough = int(np.searchsorted(np.cumsum(values), KEPT_VARIANCE * total)) + 1
    count = min(most, len(values), enough)
    modes = np.zeros((count, *field.shape), psf.dtype)
    for mode, vector in zip(modes, (vectors * np.sqrt(values)).T, strict=False):
        mode[near] = vector.reshape(box)
    return modes
