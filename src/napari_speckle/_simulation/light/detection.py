"""The operator H: from light on a fine grid, through the objective, to the detector's values."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ..._optics.model import Blur, Grid, ImagingModel, plane_offsets_nm
from ..._optics.pupil import (
    ZERNIKE,
    Pupil,
    axial_frequency_per_nm,
    in_sample,
    ray_cosine,
    ray_fields,
)
from ..._optics.theory.coherent import CoherentBlur
from ..._optics.theory.defocus import intensity_cutoff_per_nm
from ..microscope import Microscope

# Rays along the pupil's radius: enough for a round rim, and more for a wide, defocused spot.
RAYS_IN_RADIUS = (32, 64)


@dataclass(frozen=True)
class VectorBlur(Blur):
    """The image of a freely rotating dye, `depth_nm` beyond where `microscope` puts the sample.

    Notes
    -----
    It is the sum of six intensities: from three dipoles, in two polarisations. Each is
    ``|Σ f(k)·exp(2πi·(k·r + W(k) + z·n·cos θ/λ))|²``, with W the aberrations in waves.
    """

    pupil: Pupil
    microscope: Microscope
    dimensions: int
    depth_nm: float = 0.0

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return intensity_cutoff_per_nm(in_sample(self.pupil))[-self.dimensions :]

    def transfer(self, grid: Grid) -> np.ndarray:
        planes_nm = plane_offsets_nm(grid).ravel() if self.dimensions == 3 else np.zeros(1)
        defocus_nm = self.microscope.defocus_nm + self.depth_nm - planes_nm
        rim_per_nm = self.cutoff_per_nm[-1] / 2
        slope = self.pupil.rim_sine / ray_cosine(np.ones(1), self.pupil.rim_sine)[0]
        wanted = np.clip(2 * np.abs(defocus_nm).max() * slope * rim_per_nm, *RAYS_IN_RADIUS)
        along_y, along_x = (
            _RayAxis.of(points, rim_per_nm * points * spacing_nm, wanted)
            for points, spacing_nm in zip(grid.shape[-2:], grid.spacing_nm[-2:], strict=True)
        )
        y, x = np.meshgrid(along_y.position, along_x.position, indexing="ij")
        inside = np.hypot(y, x) <= 1
        radius, angle = np.hypot(y[inside], x[inside]), np.arctan2(y[inside], x[inside])
        fields = ray_fields(radius, angle, self.pupil.rim_sine).reshape(6, -1)
        fields /= np.linalg.norm(fields)
        waves = sum(
            getattr(self.microscope, f"{name}_waves") * shape(radius, angle)
            for name, shape in ZERNIKE.items()
        )
        axial_per_nm = axial_frequency_per_nm(in_sample(self.pupil), radius * rim_per_nm)

        transfer = np.zeros((len(defocus_nm), *grid.shape[-2:]), np.complex64)
        rays = np.zeros(inside.shape, np.complex64)
        for plane, distance_nm in zip(transfer, defocus_nm, strict=True):
            psf = np.zeros(inside.shape, np.float32)
            for field in fields * np.exp(2j * np.pi * (waves + distance_nm * axial_per_nm)):
                rays[inside] = field
                amplitude = fft.ifft2(rays, norm="ortho")
                psf += amplitude.real**2 + amplitude.imag**2
            passed = fft.fft2(psf)[np.ix_(along_y.among_rays, along_x.among_rays)]
            plane[np.ix_(along_y.on_grid, along_x.on_grid)] = passed
        return fft.fft(transfer, axis=0, norm="forward") if self.dimensions == 3 else transfer[0]


@dataclass(frozen=True)
class _RayAxis:
    """Rays a whole number of times denser than a grid's frequencies, which they thus include."""

    position: np.ndarray  # 1 at the rim, in FFT order, with room for the autocorrelation
    on_grid: np.ndarray  # the indices of the frequencies that pass
    among_rays: np.ndarray  # and of the same frequencies in `position`

    @classmethod
    def of(cls, points: int, rim_in_bins: float, wanted_rays: float) -> "_RayAxis":
        density = max(1, round(wanted_rays / rim_in_bins))
        count = fft.next_fast_len(math.ceil(4 * density * rim_in_bins) + 2)
        bins = np.rint(fft.fftfreq(points) * points).astype(int)
        passed = bins[np.abs(bins) < 2 * rim_in_bins]
        return cls(fft.fftfreq(count) * count / (density * rim_in_bins), passed, density * passed)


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
