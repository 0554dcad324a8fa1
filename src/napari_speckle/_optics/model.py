"""The imaging model z = h ⊗ (ρ·E) + ε, and its grids: all that a solver may ask of a microscope.

A frame z is the sample ρ under an unknown illumination E, blurred by the PSF h, plus noise ε (Idier
et al.). Axes are (y, x) or (z, y, x), and spectra are in FFT order on a `Grid`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from math import isfinite
from typing import Protocol

import numpy as np
from scipy import fft

from .._base import SpeckleError
from .projectors import Projector, stationary_projector

# Speckle counts as uncorrelated beyond the last lag at which its correlation reaches this.
NOTABLE_CORRELATION = 0.02


@dataclass(frozen=True)
class Grid:
    """A periodic grid with axes (y, x) or (z, y, x)."""

    shape: tuple[int, ...]
    spacing_nm: tuple[float, ...]

    def frequencies_per_nm(self) -> list[np.ndarray]:
        """One array an axis, in FFT order, shaped to broadcast."""
        axes = (fft.fftfreq(n, d) for n, d in zip(self.shape, self.spacing_nm, strict=True))
        return list(np.meshgrid(*axes, indexing="ij", sparse=True))

    def lateral_frequency_per_nm(self) -> np.ndarray:
        """Each frequency's distance from the optical axis, as (y, x) or (1, y, x)."""
        *_, along_y, along_x = self.frequencies_per_nm()
        return np.sqrt(along_y**2 + along_x**2)  # `hypot` is slow


def plane_offsets_nm(grid: Grid) -> np.ndarray:
    """Signed distance of each plane from the first, the short way round, shaped to broadcast."""
    depth = grid.shape[0]
    return (fft.fftfreq(depth) * depth * grid.spacing_nm[0])[:, None, None]


class Blur(ABC):
    """The point spread function h."""

    can_be_fitted = False

    @property
    @abstractmethod
    def cutoff_per_nm(self) -> tuple[float, ...]:
        """The highest frequency passed along each axis."""

    @abstractmethod
    def transfer(self, grid: Grid) -> np.ndarray:
        """The DFT of h centred on the grid's first point, with a peak modulus of 1."""

    def departed(self, departures: np.ndarray) -> "Blur":
        """A copy with `departures` added to the parameters that a fit may change, if it has any."""
        return self

    def stretched(self, log_factor: float) -> "Blur":
        """A copy that is exp(`log_factor`) times as long along z, if a fit may change that."""
        return self


class Illumination(ABC):
    """The first two moments of the stationary illumination E. The defaults suit speckle."""

    mean = 1.0  # E₀: 1 for an intensity, 0 for a coherent field
    # Each frame is a fresh draw, so half of them are a fair sample. Half a set of fringes is not.
    is_random = True
    can_be_fitted = False

    @property
    @abstractmethod
    def cutoff_per_nm(self) -> tuple[float, ...]:
        """The highest frequency present along each axis; infinite if uncorrelated."""

    @abstractmethod
    def spectrum(self, grid: Grid) -> np.ndarray:
        """The DFT of the covariance of E: nonnegative, and its mean is the variance."""

    @property
    def is_correlated(self) -> bool:
        """Whether its grains have a size. If not, the frames identify ρ², and not ρ."""
        return isfinite(self.cutoff_per_nm[-1])

    def departed(self, departures: np.ndarray) -> "Illumination":
        """A copy with `departures` added to the parameters that a fit may change, if it has any."""
        return self

    def with_grain(self, grain_nm: float) -> "Illumination":
        """A copy whose finest period is `grain_nm`, if it is speckle from a pupil."""
        raise SpeckleError(
            f"A speckle grain of {grain_nm:g} nm was given, but it applies only to "
            "fluorescence without a measured illumination. Leave it out."
        )

    def mean_reach_per_nm(self) -> float:
        """Its bandwidth, by which it shifts the sample's frequencies, averaged over directions."""
        return self.cutoff_per_nm[-1]

    def ranking_spectrum(self, grid: Grid) -> np.ndarray:
        """The spectrum of ρ·E for a typical sample, by which a tile's components are ranked."""
        return self.spectrum(grid)

    def projector(self, analysis: np.ndarray, window: Grid, seen: tuple[int, ...]) -> Projector:
        """The map from the sample to the factor A of a tile's covariance A·A†.

        `analysis`, with axes (component, *window), is each component's response to each point of
        the window. The tile itself spans `seen` of those points along each axis.
        """
        return stationary_projector(analysis, self.spectrum(self.period(window, seen)))

    def period(self, window: Grid, seen: tuple[int, ...]) -> Grid:
        """A periodic grid so wide that the light's covariance on it is right across a tile.

        On the window itself, streaks would wrap round and tie the tile's opposite edges together.
        """
        if len(seen) == 3:  # a volume's window is most of its cost already
            return window
        wide = replace(window, shape=tuple(4 * size for size in window.shape))
        correlation = np.abs(fft.ifft2(self.spectrum(wide)))
        notable = np.nonzero(correlation > NOTABLE_CORRELATION * correlation[0, 0])
        longest = [
            np.minimum(lags, n - lags).max() for lags, n in zip(notable, wide.shape, strict=True)
        ]
        period = np.clip(np.add(seen, longest), window.shape, np.multiply(seen, 2))
        return replace(window, shape=tuple(period.tolist()))


class Haze(Protocol):
    """Speckle on the parts of a thick sample that are out of focus, which acts as noise."""

    def spectrum(self, grid: Grid) -> np.ndarray:
        """The DFT of its covariance, under a mean frame of 1."""


@dataclass(frozen=True)
class Signal:
    """The physical quantity in a frame: an intensity, a pressure or a complex field."""

    dtype: np.dtype
    # A camera's pixel sums photons over its area. A field or a pressure is sampled at points.
    counts_photons: bool
    mean_shows_sample: bool
    # How far into a frame the PSF carries its edge: further, if the band ends abruptly.
    edge_nyquist_px: float

    @property
    def parts(self) -> int:
        """How many real numbers each value has: 2 if it is complex."""
        return 2 if self.dtype.kind == "c" else 1

    def cast(self, values: np.ndarray) -> np.ndarray:
        """What an FFT gave, without the imaginary part that a real signal cannot have."""
        return values if self.parts == 2 else values.real

    def check(self, dtype: np.dtype) -> None:
        """Refuse complex frames for a real signal, and real frames for a complex one."""
        if (dtype.kind == "c") > (self.parts == 2):
            raise SpeckleError(
                "The frames are complex, which only coherent frames are. "
                "Choose coherent imaging (`modality='coherent'`)."
            )
        if (dtype.kind == "c") < (self.parts == 2):
            raise SpeckleError(
                f"Coherent imaging needs the complex field, but these frames are {dtype}. "
                "Retrieve the field first, or choose fluorescence (`modality`)."
            )


INTENSITY = Signal(np.dtype("f4"), counts_photons=True, mean_shows_sample=True, edge_nyquist_px=2.5)
PRESSURE = Signal(np.dtype("f4"), counts_photons=False, mean_shows_sample=False, edge_nyquist_px=6)
FIELD = replace(PRESSURE, dtype=np.dtype("c8"))


@dataclass(frozen=True)
class ImagingModel:
    """The blur, the illumination, and the detector's spacing along each of the sample's axes."""

    blur: Blur
    illumination: Illumination
    voxel_nm: tuple[float, ...]
    signal: Signal = INTENSITY
    # If not 0, the sample has this many planes, and a frame is the field in the middle one.
    hologram_planes: int = 0
    haze: Haze | None = None
    # In a z-stack the speckle moves with the focus, and each plane is a recording with this model.
    each_plane: "ImagingModel | None" = None

    @property
    def pixel_nm(self) -> float:
        """The side of a camera pixel, in the sample."""
        return self.voxel_nm[-1]

    @property
    def frame_dimensions(self) -> int:
        """3 if a frame is a volume, and 2 if it is a plane or a hologram."""
        return 2 if self.hologram_planes else len(self.voxel_nm)

    @property
    def hidden_shape(self) -> tuple[int, ...]:
        """The sizes of the sample's leading axes that a frame lacks."""
        return (self.hologram_planes,) * (len(self.voxel_nm) - self.frame_dimensions)

    @property
    def nyquist_px(self) -> tuple[float, ...]:
        """The size of a Nyquist pixel, in camera pixels, along each axis."""
        cutoffs = self.blur.cutoff_per_nm
        return tuple(0.5 / (c * d) for c, d in zip(cutoffs, self.voxel_nm, strict=True))

    @property
    def has_mean(self) -> bool:
        """Whether the frames have a mean to estimate. A coherent field has none."""
        return self.illumination.mean != 0

    @property
    def is_speckled_plane(self) -> bool:
        """Whether the sample is one fluorescent plane under random speckle: the usual case."""
        is_plane = len(self.voxel_nm) == 2
        return is_plane and self.illumination.is_random and self.signal.counts_photons

    @property
    def can_be_fitted(self) -> bool:
        """Whether the optics can be estimated from the frames, and their fit be tested."""
        return self.signal.counts_photons and len((self.each_plane or self).voxel_nm) == 2

    def zoom(self, upsample: int) -> tuple[int, ...]:
        """The result's points for each pixel, along each axis. A z-stack keeps its planes."""
        return (
            *[1 if self.each_plane else upsample] * (len(self.voxel_nm) - 2),
            upsample,
            upsample,
        )

    def transfer(self, grid: Grid) -> np.ndarray:
        """The transfer function of the blur and the camera's pixel together."""
        return self.blur.transfer(grid) * self.pixel_transfer(grid)

    def pixel_transfer(self, grid: Grid) -> np.ndarray | float:
        """The transfer function of a square pixel, a sinc on each axis; 1 for point sampling."""
        if not self.signal.counts_photons:
            return 1.0
        *_, along_y, along_x = grid.frequencies_per_nm()
        return np.sinc(along_y * self.voxel_nm[-2]) * np.sinc(along_x * self.voxel_nm[-1])

    def binned(self, bin_px: int) -> "ImagingModel":
        """The model of frames whose pixels are the means of `bin_px` × `bin_px` of these."""
        voxel_nm = (*self.voxel_nm[:-2], *(bin_px * size for size in self.voxel_nm[-2:]))
        is_plain = self.signal.counts_photons or bin_px == 1
        blur = self.blur if is_plain else _BinnedBlur(self.blur, self.pixel_nm, bin_px)
        return replace(self, blur=blur, voxel_nm=voxel_nm)


@dataclass(frozen=True)
class _BinnedBlur(Blur):
    """A blur that is sampled at points, followed by the mean of bin × bin of them."""

    blur: Blur
    pixel_nm: float
    bin_px: int

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return self.blur.cutoff_per_nm

    def transfer(self, grid: Grid) -> np.ndarray:
        transfer = self.blur.transfer(grid)
        for frequency in grid.frequencies_per_nm()[-2:]:
            cycles = frequency * self.pixel_nm
            transfer = transfer * np.sinc(self.bin_px * cycles) / np.sinc(cycles)
        return transfer
