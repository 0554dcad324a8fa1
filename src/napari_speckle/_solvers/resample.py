"""From the solver's grid to the result's."""

import numpy as np
from scipy import fft

from .field import Field

# Past the highest frequency that the data can hold, the spectrum is faded out over this share.
FADE = 0.15


def resample(field: Field, sample: np.ndarray, zoom: tuple[int, ...]) -> np.ndarray:
    """The whole grid at `zoom` points a camera pixel, less what the data cannot hold.

    A cosine series keeps the edges of the field where they are, and so the pixel centres too.
    """
    model = field.model
    limits = np.add(
        model.blur.cutoff_per_nm,
        np.minimum(model.illumination.cutoff_per_nm, 1.2 * np.array(model.blur.cutoff_per_nm)),
    )
    layout = zip(field.shape, field.grid.spacing_nm, limits, strict=True)
    axes = np.meshgrid(
        *(np.arange(n) / (2 * n * d * top) for n, d, top in layout), indexing="ij", sparse=True
    )
    radius = np.hypot(axes[-2], axes[-1])
    if len(axes) == 3:
        radius = np.maximum(radius, axes[0])
    fade = np.cos(np.pi / 2 * np.clip((radius - 1) / FADE, 0, 1)) ** 2
    spectrum = fft.dctn(sample, norm="forward") * fade.astype(sample.dtype)
    shape = [n // f * z for n, f, z in zip(field.shape, field.factors, zoom, strict=True)]
    return fft.idctn(spectrum, s=shape, norm="forward")
