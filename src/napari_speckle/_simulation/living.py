"""A sample that changes during the recording: it creeps, and a vesicle passes through it."""

import numpy as np
from scipy import fft, ndimage

from .faults import DRIFT_DIRECTION, Faults
from .samples import Canvas

# The Gaussian σ over which the creep is smooth: about a micrometre under an oil objective.
CREEP_SIGMA_RESOLUTIONS = 5
VESICLE_SIGMA_RESOLUTIONS = 0.5
VESICLE_BRIGHTNESS = 30  # at its centre, over the sample's mean: it outshines a filament


class LivingSample:
    """The density on the canvas in each frame. At the middle it is as given, but for the vesicle.

    Every plane of a volume creeps alike, and the vesicle stays in the middle one.
    """

    def __init__(
        self,
        density: np.ndarray,
        canvas: Canvas,
        upsample: int,
        faults: Faults,
        frames: int,
        rng: np.random.Generator,
    ) -> None:
        self._density, self._canvas, self._frames = density, canvas, frames
        self._step = upsample * faults.vesicle_speed_px * np.array(DRIFT_DIRECTION)
        self._peak = VESICLE_BRIGHTNESS * density[canvas.view].mean()
        sigma = CREEP_SIGMA_RESOLUTIONS * canvas.resolution_px[-1]
        noise = fft.fft2(rng.normal(size=(2, *density.shape[-2:])))
        creep = fft.ifft2(ndimage.fourier_gaussian(noise, (0, sigma, sigma))).real
        size = np.sqrt(2 * np.mean(creep[:, *canvas.view[-2:]] ** 2))
        self.creep = creep * upsample * faults.deformation_px / size  # in the truth's pixels

    def at(self, frame: int) -> np.ndarray:
        density, since_middle = self._density, frame - (self._frames - 1) / 2
        if self.creep.any():
            shape = density.shape[-2:]
            origins = np.indices(shape) - self.creep * since_middle / max(self._frames - 1, 1)
            planes = [
                ndimage.map_coordinates(plane, origins, mode="grid-wrap")
                for plane in density.reshape(-1, *shape)
            ]
            density = np.reshape(planes, density.shape).clip(0)
        if self._step.any():
            places = np.array([(span.start + span.stop - 1) / 2 for span in self._canvas.view])
            places[-2:] += since_middle * self._step
            sigmas = VESICLE_SIGMA_RESOLUTIONS * np.array(self._canvas.resolution_px)
            offsets = np.moveaxis(np.indices(density.shape), 0, -1) - places
            squares = offsets**2 @ sigmas**-2
            density = density + self._peak * np.exp(-squares / 2)
        return density
