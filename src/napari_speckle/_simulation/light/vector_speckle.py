"""The random illuminations of a simulated microscope, in which light is a vector."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._optics.grid import Grid
from ..._optics.optics import Optics, illumination_pupil, is_two_photon
from ..._optics.pupil import axial_frequency_per_nm
from ..microscope import Microscope
from .beam import binned_rays, lit_pupil
from .speckle import sum_of_waves

_ALONG_AXIS = np.array([1, 1j, 0]) * 0.5**0.5  # the field of a circularly polarised plane wave


class VectorSpeckle:
    """Draws the excitation, of mean 1, on `grid` moved to each of `depths_nm`.

    A freely rotating dye absorbs the intensity of all three components alike. Each speckles
    differently, which lowers the contrast.
    """

    def __init__(
        self,
        optics: Optics,
        microscope: Microscope,
        grid: Grid,
        depths_nm: Sequence[float],
        rng: np.random.Generator,
    ) -> None:
        self._microscope, self._shape, self._rng = microscope, grid.shape, rng
        self._is_two_photon = is_two_photon(optics)
        pupil = illumination_pupil(optics)
        lit = lit_pupil(pupil, microscope)
        rim_per_nm = lit.na / lit.wavelength_nm
        bins = 1 / (rim_per_nm * np.multiply(grid.shape, grid.spacing_nm)[-2:])
        # From −n to n, so that reversing both axes gives each ray's opposite.
        self._rows, self._columns = (np.arange(-n, n + 1) for n in (1 / bins + 0.5).astype(int))
        y, x = self._rows[:, None] * bins[0], self._columns * bins[1]
        fields, radius = binned_rays(pupil, microscope, y, x, bins)
        self._fields = (np.sqrt(1 - microscope.zero_order) * fields).astype(np.complex64)
        self._axis = (len(self._rows) // 2, len(self._columns) // 2)
        self._unscattered = np.sqrt(microscope.zero_order) * _ALONG_AXIS

        planes_nm = np.zeros(1)
        if len(grid.shape) == 3:
            planes_nm = (np.arange(grid.shape[0]) - (grid.shape[0] - 1) / 2) * grid.spacing_nm[0]
        axial_per_nm = axial_frequency_per_nm(lit, radius * rim_per_nm)
        self._propagations = [
            np.exp(2j * np.pi * np.multiply.outer(depth + planes_nm, axial_per_nm)).astype(
                np.complex64
            )
            for depth in depths_nm
        ]

    def __call__(self, count: int) -> Iterator[np.ndarray]:
        """The next `count` illuminations, at one depth after another."""
        size = (count, 1, len(self._rows), 2 * len(self._columns))
        amplitudes = self._rng.standard_normal(size, np.float32).view(np.complex64) * 0.5**0.5
        if self._microscope.binary_modulator:  # a real field pairs each ray with its opposite
            amplitudes = (amplitudes + amplitudes[..., ::-1, ::-1].conj()) * 0.5**0.5
        for propagation in self._propagations:
            light = self._intensity(amplitudes * propagation)
            if self._is_two_photon:
                light *= light / self._mean_square(propagation)[:, None, None]
            yield light.reshape(count, *self._shape)

    def _intensity(self, amplitudes: np.ndarray) -> np.ndarray:
        intensity = np.zeros((*amplitudes.shape[:2], *self._shape[-2:]), np.float32)
        for component, unscattered in zip(self._fields, self._unscattered, strict=True):
            rays = amplitudes * component
            rays[..., *self._axis] += unscattered
            field = sum_of_waves(rays, self._rows, self._columns, self._shape)
            intensity += field.real**2 + field.imag**2
        return intensity

    def _mean_square(self, propagation: np.ndarray) -> np.ndarray:
        """The intensity's mean square in each plane, by Isserlis's theorem for Gaussian fields."""
        fields, steady = self._fields.reshape(3, -1), self._unscattered.conj()
        coherence = fields @ fields.conj().T
        variance = np.sum(np.abs(coherence) ** 2) + 2 * (steady @ coherence @ steady.conj()).real
        variance = np.full(len(propagation), variance)
        if self._microscope.binary_modulator:
            pairs = (fields[:, None] * fields[:, ::-1]).reshape(9, -1)
            pseudo = propagation.reshape(len(propagation), -1) ** 2 @ pairs.T
            variance += np.sum(np.abs(pseudo) ** 2, axis=1)
            variance += 2 * (pseudo @ np.outer(steady, steady).ravel()).real
        return (1 + variance).astype(np.float32)
