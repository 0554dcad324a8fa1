"""A tile's projector as a function of the optics, and its derivatives in their parameters."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from weakref import proxy

import numpy as np
from scipy import fft

from ..._optics.measured.illumination import Fringes
from ..._optics.model import Blur, Grid, Illumination, ImagingModel
from ..._optics.projectors import PatternProjector, PlaneProjector, plane_projector
from ..._optics.theory.objective import Objective
from ..._optics.theory.speckle import SHAPE_PARAMETERS, SlabHaze
from ..field import Field
from ..kld.tiles import Tiling
from .parameters import COUNT, HAZE, SPECKLE, with_departures

# Of the strongest wave's power. Fainter waves get no row in the projector.
FAINTEST_WAVE = 1e-3
# The waves that get a row reach this much further than the speckle, which leaves it room to grow.
BAND_MARGIN = 1.1


class Tile:
    """The geometry of one shape of tile, with caches that all the patches of that shape share.

    `slabs` is the covariance between the tile's components of each slab of haze, for a variance
    of 1, with axes (slab, component, component).
    """

    def __init__(self, field: Field, tiling: Tiling) -> None:
        self._tiling, self._window = tiling, field.grid_of(tiling.window_shape)
        self._grid, model = field.grid_of(tiling.roomy), field.model
        detector = model.pixel_transfer(self._grid) * field.centring(tiling.roomy)
        self._detector = detector.astype(np.result_type(field.dtype, np.complex64))
        self._lags = np.ravel_multi_index(tiling.lags, tiling.roomy).reshape(len(tiling.basis), -1)
        spectra = SlabHaze(model.blur.cutoff_per_nm[-1], ()).slab_spectra(self._grid)
        self.slabs = np.array([tiling.stationary_covariance(field, each) for each in spectra])
        self.patterns = None
        if isinstance(light := model.illumination, Fringes):
            self.patterns, slopes = light.patterns(self._window), light.peak_slopes
            self.pattern_slopes = np.pad(slopes, [(0, 0), (0, len(self.patterns) - len(slopes.T))])
        # Patch after patch asks for the same light, and for a secant in each parameter.
        # The caches refer to the tile weakly, so that they are freed as soon as the fit ends.
        self.projector = lru_cache(COUNT)(partial(Tile._projector, proxy(self)))
        self.power_slopes = lru_cache(2)(partial(Tile._power_slopes, proxy(self)))
        self._waves = lru_cache(2)(partial(Tile._make_waves, proxy(self)))
        self._band = lru_cache(1)(partial(Tile._find_band, proxy(self)))

    def analysis(self, blur: Blur) -> np.ndarray:
        """Each component's response to each point of the window, as (component, y, x)."""
        transfer = blur.transfer(self._grid).astype(self._detector.dtype) * self._detector
        analysis = fft.ifft2(transfer).real.take(self._lags).T @ self._tiling.basis
        return np.moveaxis(analysis.reshape(*self._window.shape, -1), -1, 0)

    def objective_gradient(self, blur: Objective, by_analysis: np.ndarray) -> np.ndarray:
        """The chain rule through `analysis`, from a gradient with axes (y, x, component)."""
        basis = self._tiling.basis
        by_responses = basis @ by_analysis.reshape(-1, basis.shape[1]).T
        by_psf = np.bincount(self._lags.ravel(), by_responses.ravel(), self._detector.size)
        by_transfer = fft.fft2(by_psf.reshape(self._grid.shape).astype(basis.dtype), norm="forward")
        return blur.gradient(self._grid, by_transfer * self._detector.conj())

    def _projector(self, blur: Blur, light: Illumination, band: Illumination) -> PlaneProjector:
        return self._waves(light, band).with_analysis(self.analysis(blur))

    def _find_band(self, band: Illumination) -> tuple[Grid, np.ndarray]:
        """The grid on which this speckle repeats, and a mask of the waves that carry it."""
        period = band.period(self._window, self._tiling.seen)
        finer = replace(period, spacing_nm=tuple(BAND_MARGIN * d for d in period.spacing_nm))
        spectrum = band.spectrum(finer)
        return period, spectrum > FAINTEST_WAVE * np.sort(spectrum, axis=None)[-2]

    def _make_waves(self, speckle: Illumination, band: Illumination) -> PlaneProjector:
        period, lit = self._band(band)
        no_analysis = np.zeros((1, *self._window.shape), self._tiling.basis.dtype)
        return plane_projector(no_analysis, speckle.spectrum(period), lit)

    def _power_slopes(self, speckle: Illumination, band: Illumination, step: float) -> np.ndarray:
        """By differences, which stay finite where the spectrum ends."""
        period, _ = self._band(band)
        others = [speckle.departed(each) for each in step * np.eye(SHAPE_PARAMETERS)]
        spectra = np.array([each.spectrum(period).ravel() for each in (speckle, *others)])
        here, there = np.split(spectra[:, self._waves(speckle, band).waves], [1])
        return 2 * (there - here) / (step * np.maximum(there + here, 1e-300))


@dataclass(frozen=True)
class TileOptics:
    """A tile under the optics that `values`, a vector of departures from the `start`, describe.

    The speckle in `band` decides which waves get a row in the projector. It stays the same
    throughout a descent, which keeps the cost smooth.
    """

    tile: Tile
    start: ImagingModel
    band: Illumination

    def projector(self, values: np.ndarray) -> PlaneProjector | PatternProjector:
        """The linear map from the sample to the factor A of the tile's covariance A·Aᵀ."""
        tile, model = self.tile, self._model(values)
        if tile.patterns is None:
            return tile.projector(model.blur, model.illumination, self.band)
        gains = np.exp(values[SPECKLE] @ tile.pattern_slopes / 2)
        return PatternProjector(tile.analysis(model.blur), gains[:, None, None] * tile.patterns)

    def haze(self, values: np.ndarray) -> np.ndarray:
        """The haze's covariance between components, under a mean frame of 1."""
        return np.tensordot(values[HAZE] ** 2, self.tile.slabs, 1)

    def objective_gradient(self, values: np.ndarray, by_analysis: np.ndarray) -> np.ndarray | float:
        """A gradient in the objective's parameters, from that in the analysis functions."""
        blur = self._model(values).blur
        return self.tile.objective_gradient(blur, by_analysis) if isinstance(blur, Objective) else 0

    def log_power_slopes(self, values: np.ndarray, step: float) -> np.ndarray:
        """∂(log power)/∂θ with axes (parameter of the speckle, row of the projector)."""
        if self.tile.patterns is not None:
            return self.tile.pattern_slopes
        return self.tile.power_slopes(self._model(values).illumination, self.band, step)

    def _model(self, values: np.ndarray) -> ImagingModel:
        return _departed(self.start, tuple(values.tolist()))


@lru_cache(maxsize=COUNT)
def _departed(start: ImagingModel, values: tuple[float, ...]) -> ImagingModel:
    """The same object each time, whose objective keeps its fields for the gradient."""
    return with_departures(start, np.array(values))
