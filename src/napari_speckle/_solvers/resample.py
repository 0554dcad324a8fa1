"""Band-limited interpolation from the solver's grid to the result's."""

from functools import lru_cache
from math import ceil, inf

import numpy as np
from scipy import fft, ndimage

from .field import Field, Shape

# Past the highest frequency that the data can hold, the spectrum is faded out over this share.
FADE = 0.15
# A band that ends where the image still has much power needs a gentler slope, or it rings.
BAND_FADE = 0.7
# Speckle finer than this multiple of the cutoff adds nothing that is known to be recoverable.
FINEST_USEFUL_SPECKLE = 1.2
# A fibre in a pool can come out thinner than a pixel of the result, and would ring by a sixth of
# the pool when the image is shifted or turned. So each pixel shares its light over about this.
PIXEL_SIGMA_PX = 0.37


def resample(field: Field, image: np.ndarray, zoom: Shape) -> np.ndarray:
    """An image on the grid, margins included, at `zoom` points a camera pixel along each axis.

    A cosine series keeps the edges of the field where they are, and so the pixel centres too.
    """
    shape = [n // f * z for n, f, z in zip(field.shape, field.factors, zoom, strict=True)]
    return fft.idctn(fft.dctn(image, norm="forward"), s=shape, norm="forward")


def resample_nonnegative(
    field: Field, sample: np.ndarray, zoom: Shape, band_per_nm: float = inf
) -> np.ndarray:
    """`resample` a nonnegative sample, less what the data cannot hold or lies past the band.

    Its square root is filtered, since the sample itself would ring around a bright point.
    """
    fade = _plane_fade if sample.ndim == 2 else _fade
    root = fft.idctn(fft.dctn(np.sqrt(sample)) * fade(field, band_per_nm))
    before, after = (field.smoothed(image, 1.5) for image in (sample, root**2))
    tiny = np.finfo(sample.dtype).tiny
    root *= np.sqrt(before / (after + tiny))  # keep the local light
    bins = [ceil(f / z) for f, z in zip(field.factors, zoom, strict=True)]
    image = resample(field, root, tuple(z * b for z, b in zip(zoom, bins, strict=True))) ** 2
    split = [n for size, b in zip(image.shape, bins, strict=True) for n in (size // b, b)]
    return image.reshape(split).mean(axis=tuple(range(1, len(split), 2)))


def resample_in_pool(field: Field, sample: np.ndarray, pool: np.ndarray, zoom: Shape) -> np.ndarray:
    """`resample_nonnegative` for a sample of which a `pool` of free dye is a part.

    The two are filtered apart, or a bright fibre would ring into the pool.
    """
    structure = resample_nonnegative(field, (sample - pool).clip(0), zoom)
    structure = ndimage.gaussian_filter(structure, PIXEL_SIGMA_PX, axes=(-2, -1))
    return structure + resample_nonnegative(field, pool, zoom)


def _fade(field: Field, band_per_nm: float) -> np.ndarray:
    cutoffs = np.array(field.model.blur.cutoff_per_nm)
    speckle = np.minimum(field.model.illumination.cutoff_per_nm, FINEST_USEFUL_SPECKLE * cutoffs)
    layout = zip(field.shape, field.grid.spacing_nm, cutoffs + speckle, strict=True)
    axes = np.ix_(*(np.arange(n) / (2 * n * spacing * top) for n, spacing, top in layout))
    radius = np.hypot(axes[-2], axes[-1])
    if len(axes) == 3:
        radius = np.maximum(radius, axes[0])
    in_band = radius * (cutoffs + speckle)[-1] / band_per_nm
    past = np.maximum((radius - 1) / FADE, 0.5 + (in_band - 1) / BAND_FADE)
    return (np.cos(np.pi / 2 * np.clip(past, 0, 1)) ** 2).astype(field.dtype)


# Blocks share their field. A volume's is too large to keep.
_plane_fade = lru_cache(maxsize=2)(_fade)
