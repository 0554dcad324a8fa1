"""The factor A of a tile's covariance A·A†, as a linear function of the sample.

Component j of a tile's data is Σ φ_j(r)·ρ(r)·E(r) over a window. Its row of A is therefore the
spectrum of φ_j·ρ times the square root of the speckle's, which few frequencies carry.
Every projector returns the transpose, with axes (tile, speckle frequency, component).
"""

from copy import copy
from functools import reduce
from itertools import pairwise
from typing import Protocol

import numpy as np
from scipy import fft

from .._kernels.window_spectra import WindowSpectra

# The faintest waves, which hold this share of the speckle's variance together, get no row.
FAINT_SHARE = 4e-3


class Projector(Protocol):
    """A linear operator from windows of the sample, as (tile, *window), to each tile's Aᵀ."""

    def forward(self, windows: np.ndarray, count: int) -> np.ndarray:
        """Aᵀ for the first `count` components of each window of the sample."""

    def adjoint(self, factor: np.ndarray) -> np.ndarray:
        """The adjoint: real windows x with ⟨x, y⟩ = Re⟨factor, forward(y)⟩ for any windows y."""


def stationary_projector(analysis: np.ndarray, spectrum: np.ndarray) -> Projector:
    """The fastest projector for periodic speckle with a real, even `spectrum`.

    `analysis` holds the functions φ_j, with axes (component, *window).
    """
    if spectrum.ndim != 2:
        return FourierProjector(analysis, spectrum)
    powers = np.sort(spectrum, axis=None)
    faintest = powers[np.searchsorted(powers.cumsum(), FAINT_SHARE * powers.sum())]
    # Its equals are kept too, whatever the rounding.
    return plane_projector(analysis, spectrum, spectrum > 0.999 * faintest)


def plane_projector(
    analysis: np.ndarray, spectrum: np.ndarray, lit: np.ndarray
) -> "PlaneProjector":
    """The faster of the two that can take this `analysis`. `lit` says which waves get a row."""
    kind = CompiledProjector if WindowSpectra.suits(analysis) else SeparableProjector
    return kind(analysis, spectrum, lit)


class FourierProjector:
    """By FFT, for any number of dimensions, any spectrum, and real or complex data."""

    def __init__(self, analysis: np.ndarray, spectrum: np.ndarray) -> None:
        self._analysis = np.ascontiguousarray(np.moveaxis(analysis, 0, -1))
        self._axes = tuple(range(1, spectrum.ndim + 1))
        self._is_real = np.isrealobj(analysis)
        if self._is_real:
            # Each column of a real FFT stands for its mirror image too, unless it is its own.
            size = spectrum.shape[-1]
            spectrum = spectrum[..., : size // 2 + 1].copy()
            self._multiplicity = np.where(2 * np.arange(size // 2 + 1) % size == 0, 1, 2)
        else:
            self._multiplicity = np.ones(spectrum.shape[-1], int)
        self._spectrum_shape = spectrum.shape
        self._lit = np.flatnonzero(spectrum > 1e-9 * spectrum.max())
        self._gain, self._gain_back = (
            np.sqrt(power).ravel()[self._lit, None].astype(analysis.real.dtype)
            for power in (spectrum * self._multiplicity, spectrum / self._multiplicity)
        )

    def forward(self, windows: np.ndarray, count: int) -> np.ndarray:
        products = windows[..., None] * self._analysis[..., :count]
        transform = fft.rfftn if self._is_real else fft.ifftn
        spectra = transform(products, axes=self._axes, norm="ortho", overwrite_x=True)
        factor = spectra.reshape(len(windows), -1, count)[:, self._lit] * self._gain
        return np.concatenate([factor.real, factor.imag], axis=1) if self._is_real else factor

    def adjoint(self, factor: np.ndarray) -> np.ndarray:
        tiles, _, count = factor.shape
        if self._is_real:
            factor = factor[:, : self._lit.size] + 1j * factor[:, self._lit.size :]
        spectra = np.zeros((tiles, *self._spectrum_shape, count), factor.dtype)
        spectra.reshape(tiles, -1, count)[:, self._lit] = factor * self._gain_back
        transform = fft.irfftn if self._is_real else fft.fftn
        window = self._analysis.shape[:-1]
        products = transform(spectra, window, axes=self._axes, norm="ortho", overwrite_x=True)
        return np.vecdot(self._analysis[..., :count], products).real


class SeparableProjector:
    """2D data: the transform is two matrix products, which give each wave's cosine and sine.

    The sample and the spectrum are folded into the small transform matrices, so the large
    arrays are touched by BLAS alone. A complex component is treated as two real ones.
    `waves` is the flat index in the spectrum of each row of the factor.
    """

    def __init__(
        self, analysis: np.ndarray, spectrum: np.ndarray, lit: np.ndarray | None = None
    ) -> None:
        """`lit` says which frequencies get a row; by default all that have any power."""
        self._set_analysis(analysis)
        (height, width, _), real = self._analysis.shape, self._analysis.dtype
        lit = spectrum > 1e-9 * spectrum.max() if lit is None else lit
        lit, has_sine = _one_of_each_pair(lit)
        ky, kx = np.flatnonzero(lit.any(axis=1)), np.flatnonzero(lit.any(axis=0))
        box = np.ix_(ky, kx)
        gain = np.sqrt(spectrum * (1 + has_sine) / spectrum.size)[box].T
        cos_y, sin_y = _quadratures(ky, spectrum.shape[0], height)
        self._along_x = _quadratures(kx, spectrum.shape[1], width).astype(real)
        rotation = np.block([[cos_y, -sin_y], [sin_y, cos_y]])
        is_lit = np.hstack([lit[box].T, has_sine[box].T])
        self._along_y = (np.tile(gain, 2)[..., None] * rotation)[is_lit].astype(real)
        # The rows of the factor that share each frequency along x.
        self._spans = [slice(*ends) for ends in pairwise(np.r_[0, is_lit.sum(axis=1).cumsum()])]
        self.waves = np.tile(np.ravel_multi_index(box, spectrum.shape).T, 2)[is_lit]

    def with_analysis(self, analysis: np.ndarray) -> "SeparableProjector":
        """A copy with the same speckle, and other analysis functions on the same window."""
        other = copy(self)
        other._set_analysis(analysis)
        return other

    def _set_analysis(self, analysis: np.ndarray) -> None:
        self._dtype, self._parts = analysis.dtype, 1 + np.iscomplexobj(analysis)
        real = analysis.real.dtype
        self._analysis = np.ascontiguousarray(np.moveaxis(analysis, 0, -1)).view(real)
        # BLAS is slow on small matrices whose second is transposed.
        self._transposed = self._analysis.swapaxes(1, 2).copy()

    def forward(self, windows: np.ndarray, count: int) -> np.ndarray:
        tiles, height, _ = windows.shape
        count *= self._parts
        rows = self._weighted(windows) @ self._analysis[..., :count]
        rows = rows.reshape(2 * height, -1, tiles, count).transpose(1, 2, 0, 3)
        factor = np.empty((tiles, len(self.waves), count), rows.dtype)
        for span, some in zip(self._spans, rows, strict=True):
            np.matmul(self._along_y[span], some, out=factor[:, span])
        return factor.view(self._dtype)

    def adjoint(self, factor: np.ndarray) -> np.ndarray:
        return self._by_windows(self._by_rows(factor))

    def gradients(self, windows: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`adjoint`, and the gradient in real analysis functions, as (*window, component)."""
        rows = self._by_rows(factor)
        by_analysis = (self._weighted(windows).swapaxes(2, 3) @ rows).sum(axis=0)
        return self._by_windows(rows), by_analysis

    def _weighted(self, windows: np.ndarray) -> np.ndarray:
        """The windows times each wave along x, as (quadrature, y, frequency and tile, x)."""
        tiles, height, width = windows.shape
        # With the tiles side by side, NumPy's inner loop is long.
        rows = windows.swapaxes(0, 1).reshape(height, 1, -1)
        return (rows * np.tile(self._along_x, tiles)[:, None]).reshape(2, height, -1, width)

    def _by_rows(self, factor: np.ndarray) -> np.ndarray:
        factor = factor.view(self._analysis.dtype)
        (tiles, _, count), height = factor.shape, len(self._analysis)
        rows = np.empty((2 * height, len(self._spans), tiles, count), factor.dtype)
        for span, some in zip(self._spans, rows.transpose(1, 2, 0, 3), strict=True):
            np.matmul(self._along_y[span].T, factor[:, span], out=some)
        return rows.reshape(2, height, -1, count)

    def _by_windows(self, rows: np.ndarray) -> np.ndarray:
        height, width, _ = self._analysis.shape
        weighted = rows @ self._transposed[:, : rows.shape[-1]]
        weighted = weighted.reshape(2, height, len(self._spans), -1)
        waves = np.tile(self._along_x, weighted.shape[-1] // width)
        return np.einsum("qykx,qkx->yx", weighted, waves).reshape(height, -1, width).swapaxes(0, 1)


class CompiledProjector:
    """`SeparableProjector` for float32 data, by a kernel. Its rows are in another order."""

    def __init__(self, analysis: np.ndarray, spectrum: np.ndarray, lit: np.ndarray) -> None:
        lit, has_sine = _one_of_each_pair(lit)
        self.waves = np.concatenate([np.flatnonzero(lit), np.flatnonzero(has_sine)])
        gains = np.sqrt(spectrum * (1 + has_sine) / spectrum.size).take(self.waves)
        phases = np.repeat([1, -1j], [lit.sum(), has_sine.sum()])
        axes = zip(np.unravel_index(self.waves, lit.shape), lit.shape, strict=True)
        frequencies = np.stack([fft.fftfreq(size)[places] for places, size in axes], axis=1)
        self._spectra = WindowSpectra(analysis.shape[1:], frequencies, gains * phases)
        self._analysis = WindowSpectra.packed(analysis)

    def with_analysis(self, analysis: np.ndarray) -> "CompiledProjector":
        """A copy with the same speckle, and other analysis functions on the same window."""
        other = copy(self)
        other._analysis = WindowSpectra.packed(analysis)
        return other

    def forward(self, windows: np.ndarray, count: int) -> np.ndarray:
        return self._spectra.forward(self._analysis, windows, count)

    def adjoint(self, factor: np.ndarray) -> np.ndarray:
        return self._spectra.adjoint(self._analysis, factor)[0]

    def gradients(self, windows: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`adjoint`, and the gradient in the analysis functions, as (*window, component)."""
        by_windows, by_analysis = self._spectra.adjoint(self._analysis, factor, windows)
        assert by_analysis is not None
        return by_windows, by_analysis


PlaneProjector = SeparableProjector | CompiledProjector


class PropagatedProjector:
    """A coherent field in a volume: one 2D speckle, whose waves only change phase with depth."""

    def __init__(self, analysis: np.ndarray, amplitudes: np.ndarray) -> None:
        """`amplitudes` is each plane wave's complex amplitude, with axes (z, y, x)."""
        power = np.abs(amplitudes[0]) ** 2
        self._planes = [SeparableProjector(plane, power) for plane in analysis.swapaxes(0, 1)]
        phases = np.exp(1j * np.angle(amplitudes.reshape(len(amplitudes), -1)))
        phases = phases[:, self._planes[0].waves]
        self._phases = phases[..., None].astype(analysis.dtype)

    def forward(self, windows: np.ndarray, count: int) -> np.ndarray:
        planes = zip(self._planes, self._phases, windows.swapaxes(0, 1), strict=True)
        return reduce(np.add, (phase * plane.forward(part, count) for plane, phase, part in planes))

    def adjoint(self, factor: np.ndarray) -> np.ndarray:
        planes = zip(self._planes, self._phases, strict=True)
        return np.stack([plane.adjoint(factor * phase.conj()) for plane, phase in planes], axis=1)


class PatternProjector:
    """Real illumination given as the patterns whose outer products sum to its covariance.

    Fringes need this: their frequencies fall between those of any small window.
    """

    def __init__(self, analysis: np.ndarray, patterns: np.ndarray) -> None:
        self._window_shape = analysis.shape[1:]
        self._analysis = analysis.reshape(len(analysis), -1)
        self._patterns = patterns.reshape(len(patterns), -1).astype(analysis.dtype)

    def forward(self, windows: np.ndarray, count: int) -> np.ndarray:
        return (windows.reshape(len(windows), 1, -1) * self._patterns) @ self._analysis[:count].T

    def adjoint(self, factor: np.ndarray) -> np.ndarray:
        lit = factor @ self._analysis[: factor.shape[-1]]
        return (lit * self._patterns).sum(axis=1).reshape(-1, *self._window_shape)

    def gradients(self, windows: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`adjoint`, and the gradient in the analysis functions, as (*window, component)."""
        by_tile = windows.reshape(len(windows), -1, 1) * (self._patterns.T @ factor)
        return self.adjoint(factor), by_tile.sum(axis=0).reshape(*self._window_shape, -1)


def _one_of_each_pair(lit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One frequency stands for its opposite too. Masks of all those, and of those with a sine."""
    down, across = np.indices(lit.shape)
    own, opposite = (
        sign * across % lit.shape[1] * len(lit) + sign * down % len(lit) for sign in (1, -1)
    )
    return lit & (own <= opposite), lit & (own < opposite)


def _quadratures(frequencies: np.ndarray, period: int, length: int) -> np.ndarray:
    angle = 2 * np.pi * np.outer(frequencies, np.arange(length)) / period
    return np.array([np.cos(angle), np.sin(angle)])
