"""The mismatch between the mean frame and the blurred sample."""

from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy import fft

from .field import Field

# Out-of-focus light lies below about this fraction of the cutoff. There the covariance says far
# more than the mean does, so leaving the mean out costs nothing when there is no haze.
HAZE_OVER_CUTOFF = 0.25
# Speckle's heavy tails make its covariance noisier than a Gaussian's, but not its mean: four times
# within one grain, and somewhat less where the PSF averages several.
MEAN_WEIGHT = 3.0


def cosine_frequency_over_cutoff(field: Field) -> np.ndarray:
    """The lateral frequency of each DCT coefficient of a camera image."""
    layout = zip(field.camera_shape[-2:], field.model.nyquist_px[-2:], strict=True)
    along_y, along_x = (np.arange(count) / count * size for count, size in layout)
    return np.hypot(along_y[:, None], along_x)


def at_cosine_frequencies(field: Field, spectrum: np.ndarray) -> np.ndarray:
    """A spectrum on the fine grid, at the frequency of each DCT coefficient of a camera image."""
    layout = zip(field.camera_shape, field.shape, field.factors, strict=True)
    nearest = (np.rint(np.arange(n) / n * size / (2 * f)).astype(int) for n, size, f in layout)
    return spectrum[np.ix_(*nearest)]


def haze_rejection(field: Field) -> np.ndarray:
    """The gain on each DCT coefficient of the mean: none on haze or on the camera's offset."""
    passed = -np.expm1(-((cosine_frequency_over_cutoff(field) / HAZE_OVER_CUTOFF) ** 2))
    return (sqrt(MEAN_WEIGHT) * passed**2).astype(field.dtype)


def cosine_filtered(image: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """A symmetric filter that treats the edges as mirrors."""
    return fft.idctn(fft.dctn(image, norm="ortho") * gain, norm="ortho")


@dataclass(frozen=True, eq=False)
class MeanTerm:
    """δ = G·(μ̂ − H·ρ/contrast). The sample is scaled to explain the covariance as it stands."""

    field: Field
    mean: np.ndarray
    contrast: float
    gain: np.ndarray | None = None

    def residual(self, sample: np.ndarray) -> np.ndarray:
        return self._weighted(self.mean - self.field.blur(sample) / self.contrast)

    def gradient(self, by_residual: np.ndarray) -> np.ndarray:
        """A cost's gradient in the sample, from its gradient in δ."""
        return self.field.blur_adjoint(self._weighted(by_residual)) / -self.contrast

    def _weighted(self, image: np.ndarray) -> np.ndarray:
        return image if self.gain is None else cosine_filtered(image, self.gain)
