"""The residual between the mean frame and the blurred sample, and the filters that weigh it."""

from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy import fft

from .._base.filters import blurred
from .field import Field, Shape
from .observation import Observation

# Out-of-focus light lies below about this fraction of the cutoff. There the covariance says far
# more than the mean does, so leaving the mean out costs nothing when there is no haze.
HAZE_OVER_CUTOFF = 0.25
# Speckle's heavy tails make its covariance noisier than a Gaussian's, but not its mean: four times
# within one grain, and somewhat less where the PSF averages several.
MEAN_WEIGHT = 3.0
# A fixed pattern is measured above this multiple of the cutoff, on at least so many frequencies.
BEYOND_CUTOFF, FEWEST_BEYOND = 1.05, 50
# What is less than this many times the noise there may be chance.
NOISE_MARGIN = 1.5


def cosine_frequency_over_cutoff(field: Field) -> np.ndarray:
    """The lateral frequency of each DCT coefficient of a camera image, of shape (y, x)."""
    layout = zip(field.camera_shape[-2:], field.model.nyquist_px[-2:], strict=True)
    along_y, along_x = (np.arange(count) / count * size for count, size in layout)
    return np.hypot(along_y[:, None], along_x)


def at_cosine_frequencies(field: Field, spectrum: np.ndarray) -> np.ndarray:
    """A spectrum on the fine grid, at the frequency of each DCT coefficient of a camera image."""
    layout = zip(field.camera_shape, field.shape, field.factors, strict=True)
    nearest = (np.rint(np.arange(n) / n * size / (2 * f)).astype(int) for n, size, f in layout)
    return spectrum[np.ix_(*nearest)]


def without_haze(field: Field, image: np.ndarray) -> np.ndarray:
    """G: a symmetric high-pass filter on a camera image, which removes haze and any offset."""
    sigma_nyquist_px = sqrt(2) / (np.pi * HAZE_OVER_CUTOFF)
    for _ in range(2):
        image = image - blurred(image, sigma_nyquist_px * field.model.nyquist_px[-1])
    return sqrt(MEAN_WEIGHT) * image


def gain_without_haze(frequency_over_cutoff: np.ndarray) -> np.ndarray:
    """The frequency response of G."""
    return sqrt(MEAN_WEIGHT) * np.expm1(-((frequency_over_cutoff / HAZE_OVER_CUTOFF) ** 2)) ** 2


def cosine_filtered(image: np.ndarray, gain: np.ndarray, axes: Shape | None = None) -> np.ndarray:
    """Multiply each DCT coefficient by its `gain`: a symmetric filter with mirrors at the edges."""
    return fft.idctn(fft.dctn(image, axes=axes, norm="ortho") * gain, axes=axes, norm="ortho")


def fixed_pattern_damping(observation: Observation, contrast: float) -> np.ndarray | None:
    r"""The gain on each DCT coefficient that allows for the camera's fixed pattern, if any.

    Notes
    -----
    No number of frames averages that pattern away, and near the cutoff a fit would sharpen it into
    a texture. Beyond the cutoff the mean holds only its power P and the noise's, N/M. With the
    speckle's power S, the gain is √((S + N)/(S + N + M·P)).
    """
    field, mean = observation.field, observation.mean
    if not field.recipe.damps_fixed_pattern or observation.noise_correlation is not None:
        return None
    is_beyond = cosine_frequency_over_cutoff(field) > BEYOND_CUTOFF
    if is_beyond.sum() < FEWEST_BEYOND:
        return None
    window = np.outer(*(np.hanning(size + 2)[1:-1] ** 0.5 for size in mean.shape))
    window /= np.sqrt(np.mean(window**2))
    power = np.mean(fft.dctn(window * (mean - mean.mean()), norm="ortho")[is_beyond] ** 2)
    noise, light = (np.mean(window**2 * each) for each in (observation.noise_variance, mean**2))
    if (excess := observation.frame_count * power - NOISE_MARGIN * noise) <= 0:
        return None
    speckle = at_cosine_frequencies(field, field.passed * field.speckle_spectrum)
    usual = contrast**2 * light * speckle / field.points_per_pixel + noise
    return np.sqrt(usual / (usual + excess)).astype(field.dtype)


@dataclass(frozen=True, eq=False)
class MeanTerm:
    """The residual of the mean frame μ̂, δ = G·(μ̂ − H·ρ/contrast).

    ρ is scaled to explain the covariance under the model's speckle. Real speckle has `contrast`
    times the model's, so ρ is that many times as bright as the mean shows it.
    """

    field: Field
    mean: np.ndarray
    contrast: float
    rejects_haze: bool = False  # G includes `without_haze`
    damping: np.ndarray | None = None  # a further factor in G, from `fixed_pattern_damping`

    def residual(self, sample: np.ndarray) -> np.ndarray:
        """δ as a camera image, for a sample on the grid."""
        return self.weighted(self.mean - self.field.blur(sample) / self.contrast)

    def gradient(self, by_residual: np.ndarray) -> np.ndarray:
        """A cost's gradient in the sample, from its gradient in δ."""
        return self.field.blur_adjoint(self.weighted(by_residual)) / -self.contrast

    def weighted(self, image: np.ndarray) -> np.ndarray:
        """G times a camera image."""
        if self.damping is not None:
            image = cosine_filtered(image, self.damping)
        return without_haze(self.field, image) if self.rejects_haze else image
