"""Overlapping blocks of a frame: their layout, their resampling to the result, and their blend."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, product
from math import ceil, inf, sqrt

import numpy as np
from scipy import fft, ndimage

from .._base.regions import Region, common, grown, within
from .._optics.model import ImagingModel
from .field import REACH_NYQUIST_PX, Field, Shape, outer_product
from .recipe import Recipe

# Lateral sizes in Nyquist pixels, by dimension. A block's arrays should fit the processor's cache.
BLOCK_NYQUIST_PX = {2: 132, 3: 48}
# Each block reads this far past its core: one reach of the PSF to blend over, and one to discard.
OVERLAP_NYQUIST_PX = 2 * REACH_NYQUIST_PX[2]
# Of a z-stack's grid: 1 GB, and more with a pool. Smaller blocks spend more on their overlap.
STACK_BLOCK_POINTS = 3_600_000

# Past the highest frequency that the data can hold, the spectrum is faded out over this share.
FADE = 0.15
# A band that ends where the image still has much power needs a gentler slope, or it rings.
BAND_FADE = 0.7
# Speckle finer than this multiple of the cutoff adds nothing that is known to be recoverable.
FINEST_USEFUL_SPECKLE = 1.2
# A fibre in a pool can come out thinner than a pixel of the result, and would ring by a sixth of
# the pool when the image is shifted or turned. So each pixel shares its light over about this.
PIXEL_SIGMA_PX = 0.37


@dataclass(frozen=True)
class Block:
    """Regions in camera pixels: the one that is read, and the core that it is solved for."""

    region: Region
    core: Region
    blend_px: float  # it fades into its neighbours over this distance on either side of a seam


def lay_out_blocks(
    model: ImagingModel, shape: Shape, wanted: Region, longest_px: Sequence[float] = (inf, inf)
) -> list[Block]:
    """Blocks whose cores tile `wanted`. They depend on the data alone, never on the machine.

    Where the PSF changes over the field, `longest_px` along y and x keeps each block to one.
    """
    size_px = model.nyquist_px[-1]
    overlap = round(OVERLAP_NYQUIST_PX * size_px)
    most = BLOCK_NYQUIST_PX[len(shape)] * size_px
    if Recipe.of(model).fills_missing_cone:  # margins would be most of a narrow block
        field = Field.around(model, shape)
        widest = sqrt(STACK_BLOCK_POINTS / field.shape[0]) / field.factors[-1]
        most = max(widest - 3.5 * overlap, 4 * overlap)
    cores = [[span] for span in wanted[:-2]]
    for span, size, longest in zip(wanted[-2:], shape[-2:], longest_px, strict=True):
        count = ceil((span.stop - span.start) / np.clip(longest, 2.5 * overlap, most))
        first, last = span.start, span.stop
        if longest >= most:  # a longer core at the frame's edge makes all regions alike
            first, last = max(first, overlap), min(last, size - overlap)
        seams = np.rint(np.linspace(first, last, count + 1)[1:-1]).astype(int).tolist()
        cores.append([slice(*pair) for pair in pairwise([span.start, *seams, span.stop])])
    return [Block(grown(core, overlap, shape), core, overlap / 2) for core in product(*cores)]


def blend(
    pieces: Iterable[tuple[Block, np.ndarray]], wanted: Region, zoom: Shape, out: np.ndarray
) -> None:
    """Fill `out` from images of the blocks' regions, with weights that sum to 1 everywhere."""
    out[...] = 0
    for block, image in pieces:
        shared, weights = common(block.region, wanted), []
        for span, core, whole, points in zip(shared, block.core, wanted, zoom, strict=True):
            position = (np.arange(span.start * points, span.stop * points) + 0.5) / points
            rise = 1 if core.start == whole.start else _step(position - core.start, block.blend_px)
            fall = 0 if core.stop == whole.stop else _step(position - core.stop, block.blend_px)
            weights.append(np.broadcast_to(rise - fall, position.shape).astype(np.float32))
        part = image[within(shared, block.region, zoom)]
        out[within(shared, wanted, zoom)] += outer_product(weights) * part


def _step(distance: np.ndarray, half_width: float) -> np.ndarray:
    return 0.5 + 0.5 * np.sin(np.pi / 2 * np.clip(distance / half_width, -1, 1))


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
