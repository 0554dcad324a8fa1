"""The operator H: from light on a fine grid to the values that the detector samples."""

from dataclasses import replace

import numpy as np
from scipy import fft

from ..._optics.grid import Grid
from ..._optics.model import ImagingModel
from ..._optics.pupil import axial_frequency_per_nm
from ..._optics.theory.coherent import CoherentBlur
from .vector_blur import VectorBlur


def sampled_transfer(model: ImagingModel, grid: Grid) -> np.ndarray:
    """The transfer after which every f-th point of a grid f times finer is a camera pixel.

    A camera pixel's centre lies (f − 1)/2 fine pixels past its first fine pixel.
    """
    transfer = model.transfer(grid)
    frequencies = grid.frequencies_per_nm()
    for axis, (voxel_nm, fine_nm) in enumerate(zip(model.voxel_nm, grid.spacing_nm, strict=True)):
        phase_ramp = 2j * np.pi * (voxel_nm - fine_nm) / 2
        if axis == 0 and isinstance(model.blur, CoherentBlur) and len(grid.shape) == 3:
            # A cap lies between the grid's axial frequencies: propagate each wave exactly.
            axial = axial_frequency_per_nm(model.blur.pupil, grid.lateral_frequency_per_nm())
            transfer = transfer * np.exp(phase_ramp * axial)
        else:
            transfer = transfer * np.exp(phase_ramp * frequencies[axis])
    return transfer


class Detector:
    """Blurs and samples batches of images on `grid`, in single precision.

    With `isolated`, a volume has nothing above or below it, where otherwise it would repeat.
    """

    def __init__(self, model: ImagingModel, grid: Grid, *, isolated: bool) -> None:
        self._model, self._depth = model, grid.shape[0]
        self._steps = [round(a / b) for a, b in zip(model.voxel_nm, grid.spacing_nm, strict=True)]
        gain = 1.0
        if isolated and len(grid.shape) == 3:
            padded = replace(grid, shape=(2 * grid.shape[0], *grid.shape[1:]))
            # A transfer's peak is 1 on any grid; the PSF's height must not change with padding.
            gain = 2.0  # where every plane holds the same light
            if not isinstance(model.blur, VectorBlur):
                in_focus = [np.linalg.norm(model.transfer(g).mean(axis=0)) for g in (grid, padded)]
                gain = float(in_focus[0] / in_focus[1])
            grid = padded
        self._grid = grid
        transfer = gain * sampled_transfer(model, grid)
        if model.signal.parts == 1:
            # Real light needs half of the frequencies along x, and only those that pass.
            passed = int(model.blur.cutoff_per_nm[-1] * grid.spacing_nm[-1] * grid.shape[-1]) + 2
            transfer = transfer[..., : min(passed, grid.shape[-1] // 2 + 1)]
        self._transfer = transfer.astype(np.complex64)

    def __call__(self, light: np.ndarray, displacement_px: np.ndarray) -> np.ndarray:
        """The frames of `light`, each displaced by its own (y, x) in camera pixels."""
        model, width = self._model, self._transfer.shape[-1]
        spectrum = fft.fft(light) if model.signal.parts == 2 else fft.rfft(light)[..., :width]
        spectrum = fft.fft(spectrum, axis=-2, overwrite_x=True)
        if light.ndim == 4:
            spectrum = fft.fft(spectrum, self._grid.shape[0], axis=1) * self._transfer
            spectrum = fft.ifft(spectrum, axis=1, overwrite_x=True)
            spectrum = spectrum[:, : self._depth : self._steps[0]]
            if model.hologram_planes:
                spectrum = spectrum[:, spectrum.shape[1] // 2]
        else:
            spectrum *= self._transfer
        if displacement_px.any():
            along_y, along_x = (fft.fftfreq(n, 1 / self._steps[-1]) for n in light.shape[-2:])
            for frame, (y, x) in zip(spectrum, displacement_px, strict=True):
                frame *= np.exp(-2j * np.pi * y * along_y)[:, None]
                frame *= np.exp(-2j * np.pi * x * along_x[:width])
        rows = fft.ifft(spectrum, axis=-2, overwrite_x=True)[..., :: self._steps[-2], :]
        image = fft.ifft(rows) if model.signal.parts == 2 else fft.irfft(rows, light.shape[-1])
        return image[..., :: self._steps[-1]]
