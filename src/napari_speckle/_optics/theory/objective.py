"""A real objective, in and through focus: vectorial, aberrated, and differentiable in its pupil."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..model import Blur, Grid, plane_offsets_nm
from ..pupil import ZERNIKE, Pupil, ray_cosine, ray_fields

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
# The bins that the pupil spans. Only they are kept of it.
_ACROSS = np.flatnonzero(OPEN_SHARE[0])
_BOX = np.ix_(_ACROSS, _ACROSS)
_SQUARED_RADIUS = RADIUS[_BOX].ravel() ** 2
_FIELD_COUNTS = (6, 1)  # vectorial and scalar

# The PSF is modelled this far from focus. Light from further away is a smooth haze.
# It is about 1 µm at NA 1.4.
DEPTH_NYQUIST_PX = 3.5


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
        """A perfect objective with this pupil."""
        return cls(pupil.collected_na, pupil.wavelength_nm, pupil.rim_sine)

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return (2 * self.na / self.wavelength_nm,) * 2

    @property
    def defocus_nm_per_wave(self) -> float:
        """The distance from the focus that adds one wave RMS of defocus."""
        rms = _pupil_rms(ray_cosine(RADIUS, self.rim_sine))
        return self.wavelength_nm * self.rim_sine / (self.na * rms)

    def departed(self, departures: np.ndarray) -> "Objective":
        """A copy with `departures` added to (log NA, vectorial share, attenuation, *waves)."""
        if not departures.any():
            return self
        own = (np.log(self.na), self.vectorial_share, self.attenuation, *self.waves)
        log_na, share, attenuation, *waves = (own + departures).tolist()
        na = float(np.exp(log_na))
        return Objective(na, self.wavelength_nm, self.rim_sine, share, attenuation, tuple(waves))

    def transfer(self, grid: Grid) -> np.ndarray:
        band, transfer = _band(self.cutoff_per_nm[-1], grid), np.zeros(grid.shape, complex)
        down, across = band.waves
        transfer[band.bins] = down.T @ _with_tails(self._light.psf) @ across * band.passed
        return transfer

    def gradient(self, grid: Grid, by_transfer: np.ndarray) -> np.ndarray:
        """The gradient in the departures of Re Σ conj(by_transfer)·transfer(grid).

        This is the adjoint of the transfer function's Jacobian, by the chain rule through the PSF,
        the fields and the pupil.
        """
        light, band = self._light, _band(self.cutoff_per_nm[-1], grid)
        by_values = (by_transfer[band.bins] * band.passed).conj()
        (down, across), (down_slope, across_slope) = band.waves, band.slopes
        by_rows = by_values @ across.T
        by_psf = (1 - _TAIL_SHARE) * (down @ by_rows).real
        # A wider aperture shrinks the same PSF towards its centre.
        by_shrinking = down_slope @ by_rows + down @ (by_values @ across_slope.T)
        by_log_na = np.vdot(_with_tails(light.psf), by_shrinking.real)

        by_psf -= np.vdot(by_psf, light.psf)  # the sum stays 1
        energies = light.intensities.sum(axis=(1, 2))
        by_kind = light.intensities.reshape(2, -1) @ by_psf.ravel() / energies
        rows = fft.fft(by_psf * light.fields, norm="forward", overwrite_x=True)[..., _ACROSS]
        back = fft.fft(rows, axis=1, norm="forward", overwrite_x=True)[:, _ACROSS]
        weights = (light.shares / energies).repeat(_FIELD_COUNTS)
        by_log_pupil = 2 * weights @ (back.conj() * light.pupils).reshape(len(back), -1)
        # Attenuation also moves light between the scalar and the vectorial part, and back.
        powers = _by_kind(light.pupils.real**2 + light.pupils.imag**2).reshape(2, -1)
        fading = powers @ _SQUARED_RADIUS / (SIDE**2 * energies)
        by_attenuation = 2 * (light.shares * by_kind) @ fading - by_log_pupil.real @ _SQUARED_RADIUS
        by_waves = -2 * np.pi * _modes(self.rim_sine) @ by_log_pupil.imag
        return np.array([by_log_na, by_kind[0] - by_kind[1], by_attenuation, *by_waves])

    def defocused(self, waves: float) -> "Objective":
        """A copy whose defocus is this many waves RMS."""
        return replace(self, waves=(waves, *self.waves[1:]))

    @cached_property
    def _light(self) -> "_Light":
        phase = 2 * np.pi * np.dot(self.waves, _modes(self.rim_sine))
        scalar = np.exp(1j * phase - self.attenuation * _SQUARED_RADIUS)
        pupils = _rays(self.rim_sine) * scalar.reshape(len(_ACROSS), -1)
        columns = np.zeros((len(pupils), SIDE, len(_ACROSS)), complex)
        fields = np.zeros((len(pupils), SIDE, SIDE), complex)
        columns[:, _ACROSS] = pupils
        fields[..., _ACROSS] = fft.ifft(columns, axis=1, overwrite_x=True)
        fields = fft.ifft(fields, overwrite_x=True)
        intensities = _by_kind(fields.real**2 + fields.imag**2)
        shares = np.array([self.vectorial_share, 1 - self.vectorial_share])
        psf = np.tensordot(shares / intensities.sum(axis=(1, 2)), intensities, 1)
        return _Light(psf, pupils, fields, intensities, shares)


class _Light(NamedTuple):
    psf: np.ndarray
    pupils: np.ndarray
    fields: np.ndarray
    intensities: np.ndarray  # of each kind: the vectorial fields together, and the scalar one
    shares: np.ndarray  # of each kind in the PSF


class _Band(NamedTuple):
    bins: tuple[np.ndarray, ...]  # the rows and columns of a grid that the band touches
    passed: np.ndarray
    waves: list[np.ndarray]  # exp(−2πi·position·frequency), along y and x
    slopes: list[np.ndarray]  # their derivatives in the logarithm of the NA


# A fit asks for the same band for each of its patches in turn.
@lru_cache(maxsize=4)
def _band(cutoff_per_nm: float, grid: Grid) -> _Band:
    axes = [axis.ravel() / cutoff_per_nm for axis in grid.frequencies_per_nm()]
    near = [np.flatnonzero(np.abs(axis) < 1) for axis in axes]
    down, across = (axis[bins] for axis, bins in zip(axes, near, strict=True))
    positions = _BINS * 2 * PUPIL_RADIUS_BINS / SIDE
    exponents = [2j * np.pi * np.outer(positions, axis) for axis in (down, across)]
    waves = [np.exp(-each) for each in exponents]
    slopes = [each * wave for each, wave in zip(exponents, waves, strict=True)]
    return _Band(np.ix_(*near), np.hypot(down[:, None], across) < 1, waves, slopes)


def _by_kind(powers: np.ndarray) -> np.ndarray:
    return np.array([powers[:-1].sum(axis=0), powers[-1]])


def _with_tails(psf: np.ndarray) -> np.ndarray:
    return (1 - _TAIL_SHARE) * psf + _TAIL_SHARE / psf.size


@lru_cache(maxsize=8)
def _rays(rim_sine: float) -> np.ndarray:
    """The six vectorial pupils, then the scalar one."""
    fields = ray_fields(RADIUS, ANGLE, rim_sine).reshape(-1, SIDE, SIDE)
    return (np.concatenate([fields, np.ones((1, SIDE, SIDE))]) * OPEN_SHARE)[:, *_BOX]


@lru_cache(maxsize=8)
def _modes(rim_sine: float) -> np.ndarray:
    """The phase of one wave RMS of each mode. Defocus is exact, rather than a parabola."""
    cosine = ray_cosine(RADIUS, rim_sine)
    inside = np.minimum(RADIUS, 1)
    modes = [cosine / _pupil_rms(cosine), *(mode(inside, ANGLE) for mode in ZERNIKE.values())]
    return np.array([mode[_BOX].ravel() for mode in modes])


def _pupil_rms(values: np.ndarray) -> float:
    mean = np.average(values, weights=OPEN_SHARE)
    return float(np.sqrt(np.average((values - mean) ** 2, weights=OPEN_SHARE)))


@dataclass(frozen=True)
class FocalSeries(Blur):
    """A 3D PSF in which each plane is the objective's 2D PSF at that defocus."""

    objective: Objective
    axial_cutoff_per_nm: float
    nm_per_wave: float  # of the objective's travel. A mismatch of the indices changes it.
    can_be_fitted = True

    @classmethod
    def of(cls, objective: Objective, axial_cutoff_per_nm: float) -> "FocalSeries":
        """With the defocus that the objective's own rays give for each nm of travel."""
        return cls(objective, axial_cutoff_per_nm, objective.defocus_nm_per_wave)

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return (self.axial_cutoff_per_nm, *self.objective.cutoff_per_nm)

    def departed(self, departures: np.ndarray) -> "FocalSeries":
        return replace(self, objective=self.objective.departed(departures))

    def stretched(self, log_factor: float) -> "FocalSeries":
        return replace(self, nm_per_wave=self.nm_per_wave * float(np.exp(log_factor)))

    def transfer(self, grid: Grid) -> np.ndarray:
        step_nm, plane = grid.spacing_nm[0], Grid(grid.shape[1:], grid.spacing_nm[1:])
        farthest = planes_in_reach(self, step_nm)
        planes = np.zeros(grid.shape, np.complex64)
        for transfer, offset_nm in zip(planes, plane_offsets_nm(grid).ravel(), strict=True):
            if round(abs(offset_nm) / step_nm) <= farthest:
                # A plane beyond a point sees it short of the focus.
                waves = -offset_nm / self.nm_per_wave
                transfer[:] = self.objective.defocused(waves).transfer(plane)
        return fft.fft(planes, axis=0) / planes[:, 0, 0].real.sum()


def planes_in_reach(blur: Blur, z_step_nm: float) -> int:
    """How many planes on either side of the focus are modelled."""
    return round(DEPTH_NYQUIST_PX * 0.5 / (blur.cutoff_per_nm[0] * z_step_nm))
