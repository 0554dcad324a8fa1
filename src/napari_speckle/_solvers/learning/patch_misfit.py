"""One patch's divergence as a function of the optics as well as the sample."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._optics.grid import Grid
from ..._optics.haze import Haze
from ..._optics.measured_illumination import Fringes
from ..._optics.model import Blur, Illumination, ImagingModel
from ..._optics.objective import Objective
from ..._optics.projectors import PatternProjector, SeparableProjector
from ..._optics.real_speckle import SHAPE_PARAMETERS
from ..divergence import Divergence, add_at, gaussian_misfit, haze_factor, haze_power
from ..observation import Observation
from ..triangular import inverse_cholesky
from .parameters import COUNT, HAZE, OBJECTIVE, SPECKLE, with_departures

# Of the strongest wave's power. Fainter waves get no row until the next `light_up`.
FAINTEST_WAVE = 1e-3
# The lit waves reach this much further than the speckle, which leaves it room to grow.
ROOM = 1.1
# The information is a guide to steps, so a few tiles stand for the rest.
INFORMATION_TILES = 3

Differentiable = SeparableProjector | PatternProjector


class Gradients(NamedTuple):
    cost: float
    by_sample: np.ndarray
    by_optics: np.ndarray


class PatchMisfit:
    r"""The tiled divergence without the mean's term, and its gradient in θ.

    Notes
    -----
    The factor A of Γ = A·Aᵀ + Γ_ε is linear in the sample, in the analysis functions and in each
    wave's amplitude. So with B = ∂J/∂A, the projector's adjoints give ∂J/∂ρ and ∂J/∂h, and
    Σ A∘B over a wave's rows is the derivative in the logarithm of its amplitude.
    """

    def __init__(self, observation: Observation, divergence: Divergence) -> None:
        self._field = field = observation.field
        self.whole = divergence
        self.see(0)
        self.start = field.model  # from which the values depart
        stated = field.model
        tiling = divergence.tiling
        self._grid = field.grid_of(tiling.roomy)
        self._detector = stated.pixel_transfer(self._grid) * field.centring(tiling.roomy)
        self._lags = np.ravel_multi_index(tiling.lags, tiling.roomy).reshape(len(tiling.basis), -1)
        self._basis = tiling.basis[:, : max(b.noise.shape[-1] for b in divergence.batches)]
        self._complex = np.result_type(field.dtype, np.complex64)
        spectra = Haze(stated.blur.cutoff_per_nm[-1], ()).slab_spectra(self._grid)
        self._slabs = np.array([tiling.stationary_covariance(field, each) for each in spectra])
        self._haze_powers = [haze_power(observation, tiling, b.origins) for b in divergence.batches]
        self._fringes = stated.illumination if isinstance(stated.illumination, Fringes) else None
        if self._fringes is not None:
            self._patterns = self._fringes.patterns(field.grid_of(tiling.window_shape))
            slopes = self._fringes.peak_slopes
            self._peak_slopes = np.pad(slopes, [(0, 0), (0, len(self._patterns) - slopes.shape[1])])
        self.light_up(np.zeros(COUNT))

    def light_up(self, values: np.ndarray) -> None:
        """Choose the waves that carry speckle like that of `values`."""
        speckle, tiling = self._model(values).illumination, self._divergence.tiling
        if self._fringes is not None:
            return
        self._period = speckle.period(self._field.grid_of(tiling.window_shape), tiling.seen)
        finer = replace(self._period, spacing_nm=tuple(ROOM * d for d in self._period.spacing_nm))
        spectrum = speckle.spectrum(finer)
        self._lit = spectrum > FAINTEST_WAVE * np.sort(spectrum, axis=None)[-2]

    def spread_haze(self, sample: np.ndarray, values: np.ndarray) -> None:
        """Let each tile have the haze that it shows: layers out of focus have structure too."""
        model = self._model(values)
        projector = self._projector(model, values)
        haze = np.tensordot(values[HAZE] ** 2, self._slabs, 1).astype(self._basis.dtype)
        for batch, power in zip(self._divergence.batches, self._haze_powers, strict=True):
            count = batch.noise.shape[-1]
            windows = sample.take(batch.points)
            factor, own = projector.forward(windows, count), power * haze[:count, :count]
            covariance = factor.swapaxes(1, 2) @ factor + batch.noise + own
            power *= haze_factor(covariance, own, batch.measured, self._divergence.frame_count)

    def __call__(self, sample: np.ndarray, values: np.ndarray, free: np.ndarray) -> Gradients:
        """`free` marks the parameters whose gradient is wanted."""
        model = self._model(values)
        projector = self._projector(model, values)
        haze = np.tensordot(values[HAZE] ** 2, self._slabs, 1).astype(self._basis.dtype)
        cost, by_sample, by_optics = 0.0, np.zeros_like(sample), np.zeros(COUNT)
        window_shape = self._divergence.tiling.window_shape
        by_analysis = np.zeros((*window_shape, self._basis.shape[1]), sample.dtype)
        by_log_amplitude = np.zeros(())
        for batch, power in zip(self._divergence.batches, self._haze_powers, strict=True):
            count, windows = batch.noise.shape[-1], sample.take(batch.points)
            factor = projector.forward(windows, count)
            covariance = factor.swapaxes(1, 2) @ factor + batch.noise + power * haze[:count, :count]
            value, _, mismatch = gaussian_misfit(covariance, batch.measured)
            by_factor = factor @ mismatch
            by_windows, by_some = projector.gradients(windows, by_factor)
            add_at(by_sample, batch.points, by_windows)
            cost += value
            by_analysis[..., :count] += by_some
            by_log_amplitude = by_log_amplitude + np.einsum("tkc,tkc->k", factor, by_factor)
            by_haze = np.tensordot(self._slabs[:, :count, :count], (power * mismatch).sum(0), 2)
            by_optics[HAZE] += values[HAZE] * by_haze

        if free[OBJECTIVE].any() and isinstance(model.blur, Objective):
            by_responses = self._basis @ by_analysis.reshape(-1, self._basis.shape[1]).T
            by_psf = np.bincount(self._lags.ravel(), by_responses.ravel(), self._detector.size)
            by_transfer = fft.fft2(
                by_psf.reshape(self._grid.shape).astype(sample.dtype), norm="forward"
            )
            by_transfer *= self._detector.conj()
            by_optics[OBJECTIVE] = model.blur.pull_back(self._grid, by_transfer)
        if free[SPECKLE].any():
            by_optics[SPECKLE] = self._slopes(model, projector, 1e-7) @ by_log_amplitude / 2
        weight = self._divergence.frame_count * self._divergence.tiling.weight
        return Gradients(weight * cost, weight * by_sample, weight * by_optics)

    def information(self, sample: np.ndarray, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        r"""½·M·Σ tr(Γ⁻¹·Γ_i·Γ⁻¹·Γ_j), for the parameters and, last, for the log brightness.

        Each Γ_i is a secant over its own step, or zero without one: an aberration that only
        blurs has no slope where it is absent.
        """
        tiles = [
            (batch, power[n], window, n)
            for batch, power in zip(self._divergence.batches, self._haze_powers, strict=True)
            for n, window in enumerate(sample.take(batch.points))
        ]
        # From the middle of equal strata of brightness.
        tiles.sort(key=lambda tile: float((tile[2] ** 2).sum()))
        strata = np.array_split(np.arange(len(tiles)), min(INFORMATION_TILES, len(tiles)))
        chosen = [tiles[stratum[len(stratum) // 2]] for stratum in strata]
        count = self._basis.shape[1]
        windows = np.stack([tile[2] for tile in chosen])
        powers = np.stack([tile[1] for tile in chosen])

        model = self._model(values)
        projector = self._projector(model, values)
        factor = projector.forward(windows, count)
        speckle = factor.swapaxes(1, 2) @ factor
        slopes = np.zeros((COUNT + 1, *speckle.shape), speckle.dtype)
        for index in np.flatnonzero(steps[OBJECTIVE]):
            moved = self._model(values + steps * (np.arange(COUNT) == index))
            other = self._projector(moved, values).forward(windows, count)
            slopes[index] = (other.swapaxes(1, 2) @ other - speckle) / steps[index]
        if steps[SPECKLE].any():
            rates = self._slopes(model, projector, 0.02)
            rates = rates.astype(factor.dtype)[:, None, :, None]
            slopes[SPECKLE] = (rates * factor).swapaxes(2, 3) @ factor
        slabs = powers * self._slabs[:, None, :count, :count]
        slopes[HAZE] = (2 * values + steps)[HAZE, None, None, None] * slabs
        slopes[-1] = 2 * speckle

        haze = np.tensordot(values[HAZE] ** 2, slabs, 1)
        information = np.zeros((len(slopes),) * 2)
        for place, (batch, *_, n) in enumerate(chosen):
            kept = np.s_[..., place, : batch.noise.shape[-1], : batch.noise.shape[-1]]
            whitening = inverse_cholesky(speckle[kept] + haze[kept] + batch.noise[n])
            whitening = whitening.astype(slopes.dtype)
            flat = (whitening @ slopes[kept] @ whitening.T).reshape(len(slopes), -1).astype(float)
            information += len(strata[place]) * flat @ flat.T
        return self._divergence.frame_count * self._divergence.tiling.weight / 2 * information

    def see(self, half: int) -> None:
        """Use only the first half of the frames for 1, the second for −1, and all for 0."""
        self.half, self._divergence = half, self.whole.of_half(half) if half else self.whole

    def _model(self, values: np.ndarray) -> ImagingModel:
        return with_departures(self.start, values)

    def _projector(self, model: ImagingModel, values: np.ndarray) -> Differentiable:
        psf = fft.ifft2(
            (_transfer(model.blur, self._grid) * self._detector).astype(self._complex)
        ).real
        analysis = psf.take(self._lags).T @ self._basis
        analysis = np.moveaxis(analysis.reshape(*self._divergence.tiling.window_shape, -1), -1, 0)
        if self._fringes is not None:
            gains = np.exp(values[SPECKLE] @ self._peak_slopes / 2)
            return PatternProjector(analysis, gains[:, None, None] * self._patterns)
        return SeparableProjector(analysis, _spectrum(model.illumination, self._period), self._lit)

    def _slopes(self, model: ImagingModel, projector: Differentiable, step: float) -> np.ndarray:
        """The derivative of each lit wave's log power in each of the speckle's parameters."""
        if isinstance(projector, PatternProjector):
            return self._peak_slopes
        return _log_power_slopes(model.illumination, self._period, step)[:, projector.waves]


# Patches with the same optics ask for the same secants, one for each parameter.
@lru_cache(maxsize=COUNT)
def _transfer(blur: Blur, grid: Grid) -> np.ndarray:
    return blur.transfer(grid)


# The patches share their speckle, so they ask for the same values in turn.
@lru_cache(maxsize=4)
def _spectrum(speckle: Illumination, period: Grid) -> np.ndarray:
    return speckle.spectrum(period)


@lru_cache(maxsize=4)
def _log_power_slopes(speckle: Illumination, period: Grid, step: float) -> np.ndarray:
    """By differences, which stay finite where the spectrum ends."""
    here = _spectrum(speckle, period).ravel()
    steps = step * np.eye(SHAPE_PARAMETERS)
    there = np.array([speckle.departed(each).spectrum(period).ravel() for each in steps])
    return 2 * (there - here) / (step * np.maximum(there + here, 1e-300))
