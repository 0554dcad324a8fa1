"""The mismatch between the mean frame and the blurred sample."""

from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy import fft

from .._filters import gaussian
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


def without_haze(field: Field, image: np.ndarray) -> np.ndarray:
    """G: a symmetric filter on a camera image, which passes neither haze nor an offset."""
    sigma_nyquist_px = sqrt(2) / (np.pi * HAZE_OVER_CUTOFF)
    for _ in range(2):
        haze = image
        for axis in (-2, -1):
            sigma_px = sigma_nyquist_px * field.model.nyquist_px[axis]
            haze = gaussian(image.shape[axis], sigma_px, image.dtype).along(axis, haze)
        image = image - haze
    return sqrt(MEAN_WEIGHT) * image


def gain_without_haze(frequency_over_cutoff: np.ndarray) -> np.ndarray:
    """The frequency response of G."""
    return sqrt(MEAN_WEIGHT) * np.expm1(-((frequency_over_cutoff / HAZE_OVER_CUTOFF) ** 2)) ** 2


def cosine_filtered(image: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """A symmetric filter that treats the edges as mirrors."""
    return fft.idctn(fft.dctn(image, norm="ortho") * gain, norm="ortho")


@dataclass(frozen=True, eq=False)
class MeanTerm:
    """δ = G·(μ̂ − H·ρ/contrast). The sample is scaled to explain the covariance as it stands."""

    field: Field
    mean: np.ndarray
    contrast: float
    rejects_haze: bool = False

    def residual(self, sample: np.ndarray) -> np.ndarray:
        return self._weighted(self.mean - self.field.blur(sample) / self.contrast)

    def gradient(self, by_residual: np.ndarray) -> np.ndarray:
        """A cost's gradient in the sample, from its gradient in δ."""
        return self.field.blur_adjoint(self._weighted(by_residual)) / -self.contrast

    def _weighted(self, image: np.ndarray) -> np.ndarray:
        return without_haze(self.field, image) if self.rejects_haze else image
