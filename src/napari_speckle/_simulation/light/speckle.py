"""Random illuminations."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from ..._optics.grid import Grid, plane_offsets_nm
from ..._optics.optics import Optics, illumination_pupil, is_two_photon
from ..._optics.pupil import axial_frequency_per_nm
from ..._optics.theory.coherent import FieldSpeckle, inside_pupil


def speckle_source(
    optics: Optics, grid: Grid, rng: np.random.Generator, *, periodic: bool
) -> Callable[[int], np.ndarray]:
    """Return a function that draws the next few illuminations, in scalar light, on `grid`.

    Each plane wave of the pupil gets a complex Gaussian amplitude, as behind a diffuser.
    Fluorescence sees the intensity of their sum, and coherent imaging the sum itself.
    Two photons see that intensity's square.
    """
    if optics.modality == "photoacoustic":
        return lambda count: rng.standard_exponential((count, *grid.shape), np.float32)

    def gaussian(*shape: int) -> np.ndarray:
        return rng.standard_normal((*shape[:-1], 2 * shape[-1]), np.float32).view(np.complex64)

    pupil, coherent = illumination_pupil(optics), optics.modality == "coherent"
    if coherent and periodic and len(grid.shape) == 3:
        # A propagating field never repeats along z; one drawn from the grid's own spectrum does.
        spectrum = FieldSpeckle(pupil, 3).spectrum(grid)
        amplitude = np.sqrt(spectrum / 2).astype(np.float32)
        return lambda count: fft.ifftn(
            amplitude * gaussian(count, *grid.shape), axes=(1, 2, 3), norm="ortho"
        )

    radius = pupil.na / pupil.wavelength_nm
    *_, along_y, along_x = (axis.ravel() for axis in grid.frequencies_per_nm())
    bin_y, bin_x = 1 / np.multiply(grid.shape, grid.spacing_nm)[-2:]
    rows = np.flatnonzero(np.abs(along_y) <= radius + bin_y)
    columns = np.flatnonzero(np.abs(along_x) <= radius + bin_x)
    heights_nm = plane_offsets_nm(grid).astype(np.float32) if len(grid.shape) == 3 else None

    def draw(count: int) -> np.ndarray:
        # An intensity stays periodic when all its waves are tilted alike. A random tilt of under
        # one bin lets them cover the whole pupil, so that even a small field has a disk's spectrum.
        tilt_y, tilt_x = (0 if coherent else 1) * rng.uniform(-0.5, 0.5, (2, count, 1, 1))
        lateral = np.hypot(along_y[rows, None] + tilt_y * bin_y, along_x[columns] + tilt_x * bin_x)
        lit = inside_pupil(pupil, lateral)
        lit[:, 0, 0] = True
        scale = lit / np.sqrt(2 * lit.sum(axis=(1, 2), keepdims=True), dtype=np.float32)
        waves = scale * gaussian(*lit.shape)
        if heights_nm is not None:
            axial = axial_frequency_per_nm(pupil, lateral).astype(np.float32)
            phase = 2 * np.pi * axial[:, None] * heights_nm
            waves = waves[:, None] * (np.cos(phase) + 1j * np.sin(phase))
        field = sum_of_waves(waves, rows, columns, grid.shape)
        if coherent:
            return field
        intensity = field.real**2 + field.imag**2
        return intensity**2 / 2 if is_two_photon(optics) else intensity

    return draw


def sum_of_waves(
    waves: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """The fields whose spectra are `waves` in these rows and columns, and elsewhere 0."""
    leading, (height, width) = waves.shape[:-2], shape[-2:]
    strips = np.zeros((*leading, height, len(columns)), np.complex64)
    strips[..., rows, :] = waves
    field = np.zeros((*leading, height, width), np.complex64)
    field[..., columns] = fft.ifft(strips, axis=-2, norm="forward", overwrite_x=True)
    return fft.ifft(field, norm="forward", overwrite_x=True)
