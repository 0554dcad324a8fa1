"""What a solver is told of one region: its frames, their mean and their noise."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from .field import Field, signed_indices

# The two halves of the frames alternate in this many runs, so that they share slow changes but
# not one speckle pattern.
RUNS = 8
# Light that is well out of focus spreads at least this far.
HAZE_SIGMA_NYQUIST_PX = 4


@dataclass(frozen=True, eq=False)
class Observation:
    """The frames of one region, in photons if the camera is calibrated, and what is known of them.

    Images have `field.camera_shape`. Frames are read in chunks of shape (frame, *camera_shape), so
    memory does not grow with their number.
    """

    field: Field
    # The frames less their mean, unless they have none. The chunks are not to be changed.
    fluctuations: Callable[[], Iterable[np.ndarray]]
    frame_count: int
    mean: np.ndarray
    noise_variance: np.ndarray  # of photon and read noise, in one frame
    # The variance that faults such as saturation add. Pixels that have any lose their weight.
    fault_variance: np.ndarray | None = None
    # The pixels that hold no image. Their values mirror it, as those beyond the edges do.
    empty: np.ndarray | None = None
    # Correlation of the noise between pixels, by lag in FFT order; None for white noise.
    noise_correlation: np.ndarray | None = None
    # In a refit, the earlier `Estimate.measurement`. Only the estimator that made it may read it.
    measurement: np.ndarray | None = None
    # Under known patterns half 0 or 1 has every frame, and the estimator parts their errors.
    half: int | None = None

    @property
    def degrees_of_freedom(self) -> int:
        """What sums of squared fluctuations are divided by: M − 1, or M if there is no mean."""
        return max(1, self.frame_count - self.field.model.has_mean)

    def halves(self, most_runs: int) -> np.ndarray:
        """The half, 0 or 1, of each frame."""
        return np.arange(self.frame_count) * min(RUNS, most_runs) // self.frame_count % 2

    @cached_property
    def surrounding_light(self) -> np.ndarray:
        """The mean frame, as blurred as haze is."""
        sigma_px = HAZE_SIGMA_NYQUIST_PX * self.field.model.nyquist_px[-1]
        return ndimage.gaussian_filter(self.mean, sigma_px, truncate=3).clip(0)

    def correlation_at(self, lags: Sequence[np.ndarray]) -> np.ndarray:
        """The noise's correlation at integer lags, one array an axis; zero where unknown."""
        table = self.noise_correlation
        assert table is not None
        known = np.ones((), bool)
        for lag, size in zip(lags, table.shape, strict=True):
            known = known & (2 * np.abs(lag) <= size)
        return known * table[tuple(lag % n for lag, n in zip(lags, table.shape, strict=True))]

    def noise_power(self) -> np.ndarray:
        """The typical noise spectrum of a frame that is interpolated onto the fine grid."""
        field = self.field
        level = np.array(field.points_per_pixel * self.typical_noise_variance(), field.dtype)
        if self.noise_correlation is None:
            return level
        sizes = [n // f for n, f in zip(field.shape, field.factors, strict=True)]
        colour = fft.fftn(self.correlation_at(np.ix_(*map(signed_indices, sizes)))).real
        return level * np.tile(colour.clip(1e-4 * colour.max()), field.factors)

    def typical_noise_variance(self) -> float:
        """Its mean over the region."""
        return float(self.noise_variance.mean())
