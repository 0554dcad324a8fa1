"""A real objective in two dimensions: vectorial, aberrated, and differentiable in its pupil."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from .grid import Grid
from .model import Blur
from .pupil import ZERNIKE, Pupil, ray_cosine, ray_fields
from .spectra import fourier_sum

MODES = ("defocus", *ZERNIKE)
# The PSF is computed on one grid, which scales with λ/NA. It spans 64 Nyquist pixels, and is
# fine enough for the intensity's band.
PUPIL_RADIUS_BINS, SIDE = 16, 72
_BINS = fft.fftfreq(SIDE, 1 / SIDE)
RADIUS = np.hypot(_BINS[:, None], _BINS) / PUPIL_RADIUS_BINS
ANGLE = np.arctan2(_BINS[:, None], _BINS)
# The share of each bin that lies within the rim.
OPEN_SHARE = np.clip((1 - RADIUS) * PUPIL_RADIUS_BINS + 0.5, 0, 1)
# Softening the rim loses the light of the PSF's far tails, which is put back as a pedestal.
_TAIL_SHARE = 1 - (OPEN_SHARE**2).sum() / OPEN_SHARE.sum()


@dataclass(frozen=True)
class Objective(Blur):
    r"""The PSF of freely rotating dyes.

    Notes
    -----
    With V_c the six fields of `ray_fields`, the pupil u = exp(−attenuation·r² + 2πi·Σ a_j·Z_j)
    gives h = Σ_c |F⁻¹(V_c·u)|², scaled to a sum of 1. Below 1, `vectorial_share` mixes in the
    scalar PSF |F⁻¹u|², for light whose polarisation is not that of free dyes.
    """

    na: float
    wavelength_nm: float
    rim_sine: float
    vectorial_share: float = 1.0
    attenuation: float = 0.0
    waves: tuple[float, ...] = (0.0,) * len(MODES)  # root mean square, by `MODES`
    can_be_fitted = True

    @classmethod
    def of(cls, pupil: Pupil) -> "Objective":
        return cls(pupil.collected_na, pupil.wavelength_nm, pupil.rim_sine)

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return (2 * self.na / self.wavelength_nm,) * 2

    @property
    def defocus_nm_per_wave(self) -> float:
        spread = _spread(ray_cosine(RADIUS, self.rim_sine))
        return self.wavelength_nm * self.rim_sine / (self.na * spread)

    def departed(self, departures: np.ndarray) -> "Objective":
        """The parameters are log NA, the vectorial share, the attenuation and the waves."""
        if not departures.any():
            return self
        own = (np.log(self.na), self.vectorial_share, self.attenuation, *self.waves)
        log_na, share, attenuation, *waves = (own + departures).tolist()
        na = float(np.exp(log_na))
        return Objective(na, self.wavelength_nm, self.rim_sine, share, attenuation, tuple(waves))

    def transfer(self, grid: Grid) -> np.ndarray:
        return self._transform(_with_tails(self._light[0]), grid)

    def pull_back(self, grid: Grid, by_transfer: np.ndarray) -> np.ndarray:
        """The gradient in the departures of Re Σ conj(by_transfer)·transfer(grid)."""
        psf, fields, pupils, weights = self._light
        bins, frequencies, passed = self._band(grid)
        by_values = by_transfer[bins] * passed
        opposite = [-axis for axis in frequencies]
        by_psf = (1 - _TAIL_SHARE) * fourier_sum(by_values, opposite, self._positions_nm).real
        # A wider aperture shrinks the same PSF towards its centre.
        by_log_na = 0.0
        for position, frequency in zip(
            np.ix_(*self._positions_nm), np.ix_(*frequencies), strict=True
        ):
            slope = fourier_sum(_with_tails(psf) * position, self._positions_nm, frequencies)
            by_log_na += np.vdot(by_values, 2j * np.pi * frequency * slope).real

        energies = (np.abs(fields) ** 2).sum(axis=(1, 2))
        by_psf -= (by_psf * psf).sum()  # the sum stays 1
        by_field = (by_psf * np.abs(fields) ** 2).sum(axis=(1, 2))
        by_share = by_field[:-1].sum() / energies[:-1].sum() - by_field[-1] / energies[-1]
        back = fft.fft2(by_psf * fields, norm="forward").conj()
        by_log_pupil = 2 * np.tensordot(weights, back * pupils, 1)
        # Attenuation also moves light between the scalar and the vectorial part, and back.
        fading = (RADIUS**2 * np.abs(pupils) ** 2).sum(axis=(1, 2)) / SIDE**2
        kinds = (slice(-1), slice(-1, None))
        by_attenuation = -(by_log_pupil.real * RADIUS**2).sum() + sum(
            2 * (weights * by_field)[kind].sum() * fading[kind].sum() / energies[kind].sum()
            for kind in kinds
        )
        by_waves = -2 * np.pi * np.tensordot(_modes(self.rim_sine), by_log_pupil.imag, 2)
        return np.array([by_log_na, by_share, by_attenuation, *by_waves])

    def defocused(self, waves: float) -> "Objective":
        return replace(self, waves=(waves, *self.waves[1:]))

    @cached_property
    def _light(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The PSF, the fields and pupils behind it, and the weight of each field's intensity."""
        phase = np.tensordot(self.waves, _modes(self.rim_sine), 1)
        pupils = _rays(self.rim_sine) * np.exp(
            2j * np.pi * phase - self.attenuation * np.minimum(RADIUS, 2) ** 2
        )
        fields = fft.ifft2(pupils)
        intensities = fields.real**2 + fields.imag**2
        weights = np.full(len(fields), self.vectorial_share / intensities[:-1].sum())
        weights[-1] = (1 - self.vectorial_share) / intensities[-1].sum()
        return np.tensordot(weights, intensities, 1), fields, pupils, weights

    @cached_property
    def _positions_nm(self) -> list[np.ndarray]:
        return [_BINS * PUPIL_RADIUS_BINS / SIDE * self.wavelength_nm / self.na] * 2

    def _band(self, grid: Grid) -> tuple[tuple[np.ndarray, ...], list[np.ndarray], np.ndarray]:
        """The rows and columns of a grid that the band touches, and which of their bins pass."""
        cutoff = self.cutoff_per_nm[-1]
        axes = [axis.ravel() for axis in grid.frequencies_per_nm()]
        near = [np.flatnonzero(np.abs(axis) < cutoff) for axis in axes]
        along_y, along_x = (axis[bins] for axis, bins in zip(axes, near, strict=True))
        return np.ix_(*near), [along_y, along_x], np.hypot(along_y[:, None], along_x) < cutoff

    def _transform(self, psf: np.ndarray, grid: Grid) -> np.ndarray:
        bins, frequencies, passed = self._band(grid)
        transfer = np.zeros(grid.shape, complex)
        transfer[bins] = fourier_sum(psf, self._positions_nm, frequencies) * passed
        return transfer


def _with_tails(psf: np.ndarray) -> np.ndarray:
    return (1 - _TAIL_SHARE) * psf + _TAIL_SHARE / psf.size


@lru_cache(maxsize=8)
def _rays(rim_sine: float) -> np.ndarray:
    """The six vectorial pupils, then the scalar one."""
    fields = ray_fields(RADIUS, ANGLE, rim_sine).reshape(-1, SIDE, SIDE)
    return np.concatenate([fields, np.ones((1, SIDE, SIDE))]) * OPEN_SHARE


@lru_cache(maxsize=8)
def _modes(rim_sine: float) -> np.ndarray:
    """The phase of one wave RMS of each mode. Defocus is exact, rather than a parabola."""
    cosine = ray_cosine(RADIUS, rim_sine)
    inside = np.minimum(RADIUS, 1)
    return np.array([cosine / _spread(cosine), *(mode(inside, ANGLE) for mode in ZERNIKE.values())])


def _spread(values: np.ndarray) -> float:
    mean = np.average(values, weights=OPEN_SHARE)
    return float(np.sqrt(np.average((values - mean) ** 2, weights=OPEN_SHARE)))
