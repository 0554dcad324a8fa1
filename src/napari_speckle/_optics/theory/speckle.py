"""The spectrum of real speckle: in focus, with a device's shape, and as haze out of focus."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import accumulate
from math import cosh, exp, hypot, prod, sinh

import numpy as np
from scipy import fft

from ..model import Grid, Illumination
from ..pupil import STEEPEST_SINE, Pupil, ray_fields
from .objective import ANGLE, OPEN_SHARE, PUPIL_RADIUS_BINS, RADIUS, SIDE, Objective

# Over the cutoff. They crowd near zero, where an annulus or a zero order makes a narrow peak.
KNOTS = (0, 0.08, 0.2, 0.35, 0.5, 0.7, 1)
SHAPE_PARAMETERS = 3 + len(KNOTS) - 1 + 2
ENCLOSED_SHARE = 0.95
DIRECTIONS = np.radians(np.arange(0, 180, 5))
_RADII = (np.arange(200) + 0.5) / 200

# Depths in waves RMS of defocus, for a near and a far slab: at NA 1.4, 0.5 to 1 µm and 1 to 2 µm.
# Anything nearer is imaged too well to be told from the sample.
SLABS_WAVES = ((0.25, 0.5), (0.5, 1.0))
RIM_SINE = 0.9  # a PSF this far from focus hardly depends on it
_FREQUENCIES = np.linspace(0, 1, 65)


@dataclass(frozen=True)
class RealSpeckle(Illumination):
    r"""An intensity of mean 1, scaled to a variance of 1. Its contrast is measured apart.

    Notes
    -----
    Circularly polarised light that fills the pupil has a radial spectrum s₀. With k′ = exp(Σ)·k
    over the cutoff, and Σ symmetric, the spectrum is s₀(|k′|)·exp(g(|k′|) + q(k′)). So Σ makes the
    grain coarser, or draws it out into streaks in any direction. The broken line g takes up an
    annulus, a Gaussian beam or a zero order, and q is the fourfold pattern of a square aperture.
    """

    na: float
    wavelength_nm: float
    rim_sine: float
    is_two_photon: bool = False
    # Σ as its mean and its two shears, g's rise from knot to knot, and q's cosine and sine.
    shape: tuple[float, ...] = (0.0,) * SHAPE_PARAMETERS
    can_be_fitted = True

    @classmethod
    def of(cls, pupil: Pupil) -> "RealSpeckle":
        """The speckle of circularly polarised light that fills this pupil evenly."""
        return cls(pupil.collected_na, pupil.wavelength_nm, pupil.rim_sine, pupil.is_two_photon)

    def departed(self, departures: np.ndarray) -> "RealSpeckle":
        return replace(self, shape=tuple((self.shape + departures).tolist()))

    def with_grain(self, grain_nm: float) -> "RealSpeckle":
        na = self.wavelength_nm / (2 * grain_nm)
        return replace(self, na=na, rim_sine=min(self.rim_sine * na / self.na, STEEPEST_SINE))

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return (1 / float(np.linalg.eigvalsh(self._stretch_nm)[0]),) * 2

    def spectrum(self, grid: Grid) -> np.ndarray:
        along_y, along_x = grid.frequencies_per_nm()
        (yy, yx), (_, xx) = self._stretch_nm.tolist()
        y, x = yy * along_y + yx * along_x, yx * along_y + xx * along_x
        radius = np.sqrt(y * y + x * x)
        # Scaled by its integral, not its sum: a coarse grid must not change the covariance.
        density = self._radial(radius) / self._area
        if any(self.shape[-2:]):
            fourfold = np.exp(4j * np.arctan2(y, x)) * complex(*self.shape[-2:]).conjugate()
            density *= np.exp(np.minimum(radius, 1) ** 2 * fourfold.real)
        return density / prod(grid.spacing_nm)

    def mean_reach_per_nm(self) -> float:
        return float(self.reach_per_nm().mean())

    def reach_per_nm(self) -> np.ndarray:
        """The frequency within which nearly all the variance lies, along each of `DIRECTIONS`."""
        stretched = self._stretch_nm @ np.array([np.sin(DIRECTIONS), np.cos(DIRECTIONS)])
        return _enclosing_radius(self._radial(_RADII)) / np.linalg.norm(stretched, axis=0)

    def grain_nm(self) -> np.ndarray:
        """Along each of `DIRECTIONS`, λ/(2·NA) of the filled pupil with the same bandwidth."""
        reach = self.reach_per_nm()
        # A narrower pupil has shallower rays, whose speckle is more nearly scalar.
        even = _enclosing_radius(_profile(self.rim_sine, False)) * 2 * self.na / self.wavelength_nm
        rim_sine = self.rim_sine * min(1, round(float(reach.max()) / even, 2))
        return _enclosing_radius(_profile(rim_sine, False)) / reach

    @cached_property
    def _stretch_nm(self) -> np.ndarray:
        mean, plus, cross = self.shape[:3]
        shear = hypot(plus, cross)
        even, odd = cosh(shear), sinh(shear) / shear if shear else 1.0
        stretch = [[even - odd * plus, odd * cross], [odd * cross, even + odd * plus]]
        period_nm = self.wavelength_nm / (2 * self.na * (1 + self.is_two_photon))
        return np.array(stretch) * (exp(mean) * period_nm)

    @cached_property
    def _area(self) -> float:
        (yy, yx), (_, xx) = self._stretch_nm.tolist()
        return float(2 * np.pi * (self._radial(_RADII) @ _RADII) / len(_RADII) / (yy * xx - yx**2))

    def _radial(self, radius: np.ndarray) -> np.ndarray:
        plain = np.interp(radius, _RADII, _profile(self.rim_sine, self.is_two_photon), right=0)
        if not any(rises := self.shape[3:-2]):
            return plain
        return plain * np.exp(np.interp(radius, KNOTS, [0, *accumulate(rises)]))


def _enclosing_radius(profile: np.ndarray) -> float:
    held = np.cumsum(profile * _RADII)
    return float(np.interp(ENCLOSED_SHARE * held[-1], held, _RADII))


@lru_cache(maxsize=8)
def _profile(rim_sine: float, is_two_photon: bool) -> np.ndarray:
    """s₀ at `_RADII`. The covariance is Σ |⟨E_i·E_j*⟩|² over the field's components."""
    along_x, along_y = ray_fields(RADIUS, ANGLE, rim_sine)
    field = along_x + 1j * along_y
    products = field[:, None] * field.conj() * OPEN_SHARE
    padded = np.zeros((3, 3, 2 * SIDE, 2 * SIDE), complex)  # room for a squared intensity's band
    bins = fft.fftfreq(SIDE, 1 / SIDE).astype(int)
    padded[..., bins[:, None], bins] = products
    covariance = (np.abs(fft.ifft2(padded)) ** 2).sum(axis=(0, 1))
    covariance /= covariance[0, 0]
    if is_two_photon:  # exact for polarised light, and a start for any other
        covariance += covariance**2 / 4
    end = 2 * PUPIL_RADIUS_BINS * (1 + is_two_photon)
    row = fft.fft(covariance.sum(axis=0)).real[:end].clip(0)
    return np.interp(_RADII, np.arange(end + 1) / end, np.append(row / row[0], 0))


@dataclass(frozen=True)
class SlabHaze:
    """Haze from slabs out of focus: fluctuations in proportion to the mean frame around them.

    The spectrum is Σ strength²·s over the slabs, where s is the mean of |h̃|² through a slab.
    """

    cutoff_per_nm: float
    strengths: tuple[float, ...]  # each slab's standard deviation over the mean

    def slab_spectra(self, grid: Grid) -> np.ndarray:
        """Each slab's spectrum on a grid, for a variance of 1."""
        cutoff = self.cutoff_per_nm
        radius = grid.lateral_frequency_per_nm() / cutoff
        densities = _slab_densities() / cutoff**2
        spectra = [np.interp(radius, _FREQUENCIES, density, right=0) for density in densities]
        return np.array(spectra) / np.prod(grid.spacing_nm)

    def spectrum(self, grid: Grid) -> np.ndarray:
        """The spectrum under a mean frame of 1."""
        return np.tensordot(np.square(self.strengths), self.slab_spectra(grid), 1)


@cache
def _slab_densities() -> np.ndarray:
    """The mean of |h̃|² through each slab, with an integral of 1 over a cutoff of 1."""
    steps = len(_FREQUENCIES) - 1
    objective, line = Objective(0.5, 1, RIM_SINE), Grid((1, 4 * steps), (1, 0.25))
    powers = np.array(
        [
            sum(
                np.abs(objective.defocused(waves).transfer(line)[0, : steps + 1]) ** 2
                for waves in np.linspace(*slab, 9)
            )
            for slab in SLABS_WAVES
        ]
    )
    return powers / np.trapezoid(2 * np.pi * _FREQUENCIES * powers, _FREQUENCIES)[:, None]
