"""The factor A of a tile's covariance A·A†, as a linear function of the sample.

Component j of a tile's data is Σ φ_j(r)·ρ(r)·E(r) over a window. Its row of A is therefore the
spectrum of φ_j·ρ times the square root of the speckle's, which few frequencies carry.
Every projector returns the transpose, with axes (tile, speckle frequency, component).
"""

from functools import reduce
from typing import Protocol

import numpy as np
from scipy import fft

from .._physics.coherent import FieldSpeckle
from .._physics.grid import Grid
from .._physics.measured_illumination import as_fringes
from .._physics.model import Illumination


class Projector(Protocol):
    def forward(self, windows: np.ndarray, count: int) -> np.ndarray:
        """Aᵀ for the first `count` components of each window of the sample."""

    def adjoint(self, factor: np.ndarray) -> np.ndarray:
        """The real windows whose product with any others equals Re⟨factor, forward(others)⟩."""


def projector_for(analysis: np.ndarray, illumination: Illumination, window: Grid) -> Projector:
    """The fastest projector for analysis functions φ, with axes (component, *window)."""
    if (fringes := as_fringes(illumination)) is not None:
        return PatternProjector(analysis, fringes.patterns(window))
    if isinstance(illumination, FieldSpeckle) and len(window.shape) == 3:
        return PropagatedProjector(analysis, illumination.propagation(window))
    return stationary_projector(analysis, illumination.spectrum(window))


def stationary_projector(analysis: np.ndarray, spectrum: np.ndarray) -> Projector:
    """For speckle that has this spectrum on the window, taken as periodic."""
    mirrors = (np.roll(np.flip(spectrum, axis), 1, axis) for axis in (0, 1))
    if spectrum.ndim == 2 and all(np.allclose(spectrum, m, rtol=1e-9, atol=0) for m in mirrors):
        return SeparableProjector(analysis, spectrum)
    return FourierProjector(analysis, spectrum)


class FourierProjector:
    """Any number of dimensions, any spectrum, real or complex data."""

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
    """2D data with a mirror-symmetric spectrum: Hartley transforms as matrix products.

    The sample and the spectrum are folded into the small transform matrices, so the large
    arrays are touched by BLAS alone. A complex component is treated as two real ones.
    """

    def __init__(self, analysis: np.ndarray, spectrum: np.ndarray) -> None:
        self._dtype, self._parts = analysis.dtype, 1 + np.iscomplexobj(analysis)
        analysis = np.ascontiguousarray(np.moveaxis(analysis, 0, -1)).view(analysis.real.dtype)
        self._analysis = analysis
        lit_y, lit_x = np.flatnonzero(spectrum.any(axis=1)), np.flatnonzero(spectrum.any(axis=0))
        gain = np.sqrt(spectrum[np.ix_(lit_y, lit_x)]).T
        self._along_x = _hartley(lit_x, spectrum.shape[1]).astype(analysis.dtype)
        along_y = gain[..., None] * _hartley(lit_y, spectrum.shape[0])
        self._along_y = along_y.astype(analysis.dtype)
        self._lit = np.flatnonzero(gain)

    def forward(self, windows: np.ndarray, count: int) -> np.ndarray:
        tiles, height, width = windows.shape
        count *= self._parts
        weighted = np.multiply(windows.swapaxes(0, 1)[:, :, None], self._along_x, order="C")
        rows = weighted.reshape(height, -1, width) @ self._analysis[..., :count]
        factor = self._along_y @ rows.reshape(height, tiles, -1, count).transpose(1, 2, 0, 3)
        return factor.reshape(tiles, -1, count).take(self._lit, axis=1).view(self._dtype)

    def adjoint(self, factor: np.ndarray) -> np.ndarray:
        factor = factor.view(self._analysis.dtype)
        tiles, _, count = factor.shape
        across, down, height = self._along_y.shape
        spectra = np.zeros((tiles, across, down, count), factor.dtype)
        spectra.reshape(tiles, -1, count)[:, self._lit] = factor
        rows = np.empty((height, tiles, across, count), factor.dtype)
        np.matmul(self._along_y.swapaxes(1, 2), spectra, out=rows.transpose(1, 2, 0, 3))
        weighted = rows.reshape(height, -1, count) @ self._analysis[..., :count].swapaxes(1, 2)
        return np.einsum("ytkx,kx->tyx", weighted.reshape(height, tiles, across, -1), self._along_x)


class PropagatedProjector:
    """A coherent field in a volume: one 2D speckle, whose waves only change phase with depth."""

    def __init__(self, analysis: np.ndarray, amplitudes: np.ndarray) -> None:
        """`amplitudes` is each plane wave's complex amplitude, with axes (z, y, x)."""
        power = np.abs(amplitudes[0]) ** 2
        self._planes = [SeparableProjector(plane, power) for plane in analysis.swapaxes(0, 1)]
        phases = np.exp(1j * np.angle(amplitudes.swapaxes(1, 2)[:, power.T > 0]))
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


def _hartley(frequencies: np.ndarray, size: int) -> np.ndarray:
    angle = 2 * np.pi * np.outer(frequencies, np.arange(size)) / size
    return (np.cos(angle) + np.sin(angle)) / np.sqrt(size)
