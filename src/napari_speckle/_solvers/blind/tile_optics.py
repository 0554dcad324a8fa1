"""A tile's projector as a function of the optics. Patches share it, and what it has worked out."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import fft

from ..._optics.haze import Haze
from ..._optics.measured.illumination import Fringes
from ..._optics.model import Blur, Illumination, ImagingModel
from ..._optics.projectors import PatternProjector, SeparableProjector
from ..._optics.theory.objective import Objective
from ..._optics.theory.speckle import SHAPE_PARAMETERS
from ..field import Field
from ..kld.tiles import Tiling
from .parameters import COUNT, HAZE, OBJECTIVE, SPECKLE, with_departures

# Of the strongest wave's power. Fainter waves get no row until the next `light_up`.
FAINTEST_WAVE = 1e-3
# The lit waves reach this much further than the speckle, which leaves it room to grow.
ROOM = 1.1

Differentiable = SeparableProjector | PatternProjector


class TileOptics:
    """For one shape of tile. `values` are departures from the `start`."""

    def __init__(self, field: Field, tiling: Tiling) -> None:
        self._tiling, self._window = tiling, field.grid_of(tiling.window_shape)
        self._grid, self.start = field.grid_of(tiling.roomy), field.model
        detector = self.start.pixel_transfer(self._grid) * field.centring(tiling.roomy)
        self._detector = detector.astype(np.result_type(field.dtype, np.complex64))
        self._lags = np.ravel_multi_index(tiling.lags, tiling.roomy).reshape(len(tiling.basis), -1)
        spectra = Haze(self.start.blur.cutoff_per_nm[-1], ()).slab_spectra(self._grid)
        self.slabs = np.array([tiling.stationary_covariance(field, each) for each in spectra])
        light = self.start.illumination
        self._fringes = light if isinstance(light, Fringes) else None
        if self._fringes is not None:
            self._patterns, slopes = self._fringes.patterns(self._window), self._fringes.peak_slopes
            self._peak_slopes = np.pad(slopes, [(0, 0), (0, len(self._patterns) - slopes.shape[1])])
        # Patches ask for the same things in turn: the same light, and a secant for each parameter.
        self._through = lru_cache(COUNT)(self._projector_through)
        self._lit_by, self._slopes_of = lru_cache(2)(self._waves), lru_cache(2)(self._power_slopes)
        self.light_up(np.zeros(COUNT))

    def light_up(self, values: np.ndarray) -> None:
        """Choose the waves that carry speckle like that of `values`."""
        if self._fringes is not None:
            return
        speckle = self._model(values).illumination
        self._period = speckle.period(self._window, self._tiling.seen)
        finer = replace(self._period, spacing_nm=tuple(ROOM * d for d in self._period.spacing_nm))
        spectrum = speckle.spectrum(finer)
        self._lit = spectrum > FAINTEST_WAVE * np.sort(spectrum, axis=None)[-2]
        for kept in (self._through, self._lit_by, self._slopes_of):
            kept.cache_clear()

    def projector(self, values: np.ndarray) -> Differentiable:
        model = self._model(values)
        if self._fringes is None:
            return self._through(model.blur, model.illumination)
        gains = np.exp(values[SPECKLE] @ self._peak_slopes / 2)
        return PatternProjector(self._analysis(model.blur), gains[:, None, None] * self._patterns)

    def haze(self, values: np.ndarray) -> np.ndarray:
        """Its covariance between components, under a mean frame of 1."""
        return np.tensordot(values[HAZE] ** 2, self.slabs, 1)

    def by_objective(self, values: np.ndarray, by_analysis: np.ndarray) -> np.ndarray:
        """A gradient in the objective's parameters, from that in the analysis functions."""
        if not isinstance(blur := self._model(values).blur, Objective):
            return np.zeros(COUNT)[OBJECTIVE]
        basis = self._tiling.basis
        by_responses = basis @ by_analysis.reshape(-1, basis.shape[1]).T
        by_psf = np.bincount(self._lags.ravel(), by_responses.ravel(), self._detector.size)
        by_transfer = fft.fft2(by_psf.reshape(self._grid.shape).astype(basis.dtype), norm="forward")
        return blur.pull_back(self._grid, by_transfer * self._detector.conj())

    def log_power_slopes(self, values: np.ndarray, step: float) -> np.ndarray:
        """The derivative of each lit wave's log power in each of the speckle's parameters."""
        if self._fringes is not None:
            return self._peak_slopes
        return self._slopes_of(self._model(values).illumination, step)

    def _model(self, values: np.ndarray) -> ImagingModel:
        return _departed(self.start, tuple(values.tolist()))

    def _analysis(self, blur: Blur) -> np.ndarray:
        transfer = blur.transfer(self._grid).astype(self._detector.dtype) * self._detector
        analysis = fft.ifft2(transfer).real.take(self._lags).T @ self._tiling.basis
        return np.moveaxis(analysis.reshape(*self._window.shape, -1), -1, 0)

    def _projector_through(self, blur: Blur, speckle: Illumination) -> SeparableProjector:
        return self._lit_by(speckle).seeing(self._analysis(blur))

    def _waves(self, speckle: Illumination) -> SeparableProjector:
        blind = np.zeros((1, *self._window.shape), self._tiling.basis.dtype)
        return SeparableProjector(blind, speckle.spectrum(self._period), self._lit)

    def _power_slopes(self, speckle: Illumination, step: float) -> np.ndarray:
        """By differences, which stay finite where the spectrum ends."""
        others = [speckle.departed(each) for each in step * np.eye(SHAPE_PARAMETERS)]
        spectra = np.array([each.spectrum(self._period).ravel() for each in (speckle, *others)])
        here, there = np.split(spectra[:, self._lit_by(speckle).waves], [1])
        return 2 * (there - here) / (step * np.maximum(there + here, 1e-300))


@lru_cache(maxsize=COUNT)
def _departed(start: ImagingModel, values: tuple[float, ...]) -> ImagingModel:
    """The same object each time, whose objective keeps its fields for the gradient."""
    return with_departures(start, np.array(values))
