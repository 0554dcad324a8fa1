"""Cosine spectra of camera images, which have no step at the edges, and their power by ring."""

import numpy as np
from scipy import fft

from ..._optics.model import Grid, ImagingModel

# Of the cutoff. A ring of a small field is as wide as its frequencies are apart.
RING_OVER_CUTOFF = 0.05


def cosine_spectra(images: np.ndarray) -> np.ndarray:
    """The orthonormal DCT of (..., y, x)."""
    return fft.dctn(images, axes=(-2, -1), norm="ortho")


def cosine_images(spectra: np.ndarray) -> np.ndarray:
    """Its inverse, and its adjoint."""
    return fft.idctn(spectra, axes=(-2, -1), norm="ortho")


class CosineRings:
    """The frequencies of the `cosine_spectra` of images of one shape, at the model's pixel size."""

    def __init__(self, model: ImagingModel, shape: tuple[int, ...]) -> None:
        # A cosine series has the frequencies of a mirrored image, which is twice as large.
        self._model, self._grid = model, Grid(tuple(2 * side for side in shape), model.voxel_nm)
        self._own = tuple(map(slice, shape))
        radius = self._grid.lateral_frequency_per_nm()[self._own] / model.blur.cutoff_per_nm[-1]
        self.over_cutoff = radius.astype(np.float32)
        self._places = radius / max(RING_OVER_CUTOFF, 2 * radius[0, 1], 2 * radius[1, 0])
        self._rings = np.rint(self._places).astype(int).ravel()

    def transfer(self) -> np.ndarray:
        """The modulus of the model's transfer function."""
        return np.abs(self._model.transfer(self._grid))[self._own].astype(np.float32)

    def power(self, spectra: np.ndarray) -> np.ndarray:
        """Each of (image, y, x) squared and averaged by ring, with smooth steps between rings."""
        sizes = np.bincount(self._rings).clip(1)
        means = (np.bincount(self._rings, each.ravel() ** 2.0) / sizes for each in spectra)
        logs = [np.interp(self._places, np.arange(len(sizes)), np.log(x + 1e-20)) for x in means]
        return np.exp(logs).astype(np.float32)
