"""Tiles of camera pixels, and the few components of each that carry speckle."""

from dataclasses import dataclass
from itertools import product
from math import ceil, prod

import numpy as np
from scipy import fft

from .field import Field, nyquist_px, reach_px
from .projectors import FourierProjector, Projector, projector_for

# Tile edges in Nyquist pixels, by dimension. Cost a pixel grows with the square of a tile's area.
TILE_NYQUIST_PX = {2: (12, 12), 3: (8, 7, 7)}


@dataclass(frozen=True, eq=False)
class Tiling:
    """Equal tiles, each modelled exactly from a window of the sample around it."""

    shape: tuple[int, ...]
    window_shape: tuple[int, ...]
    origins: np.ndarray  # (tile, axis), in camera pixels; times the factors for a window
    basis: np.ndarray  # (pixel, component), orthonormal, strongest speckle first
    strength: np.ndarray  # each component's variance for a flat sample of 1
    projector: Projector
    weight: float  # undoes the overlap of the tiles

    def cut(self, images: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """The tiles of one image or of a stack, with their pixels along the last axis."""
        axes = tuple(range(-len(self.shape), 0))
        views = np.lib.stride_tricks.sliding_window_view(images, self.shape, axes)  # type: ignore[call-overload]
        leading = (slice(None),) * (images.ndim - len(axes))
        tiles = views[(*leading, *origins.T)]
        return tiles.reshape(*tiles.shape[: -len(axes)], -1)


def tile_shape(field: Field) -> tuple[int, ...]:
    sizes = nyquist_px(field.model)
    edges = TILE_NYQUIST_PX[2 if 1 in field.camera_shape[:-2] else len(sizes)]
    edges = (1,) * (len(sizes) - len(edges)) + edges
    layout = zip(field.camera_shape, edges, sizes, strict=True)
    return tuple(min(length, max(4, round(edge * size))) for length, edge, size in layout)


def staggered_tiling(field: Field) -> Tiling:
    """Two grids of tiles, one on the other's corners, so that no place is only ever an edge."""
    shape = tile_shape(field)
    first = [
        np.linspace(0, length - size, ceil(length / size))
        for length, size in zip(field.camera_shape, shape, strict=True)
    ]
    second = [(starts[1:] + starts[:-1]) / 2 if len(starts) > 1 else starts for starts in first]
    grids = [first, second] if any(len(starts) > 1 for starts in first) else [first]
    origins = np.rint([origin for grid in grids for origin in product(*grid)]).astype(int)
    coverage = len(grids) * prod(map(len, first)) * prod(shape) / prod(field.camera_shape)

    margins = zip(field.margins_px, reach_px(field.model), field.camera_shape, strict=True)
    around = [sum(margin) if length == 1 else 2 * reach for margin, reach, length in margins]
    window = tuple(
        f * (n + extra) for f, n, extra in zip(field.factors, shape, around, strict=True)
    )
    responses = _pixel_responses(field, shape, window)
    spectrum = field.model.illumination.spectrum(field.grid_of(window))
    flat = FourierProjector(responses, spectrum).forward(
        np.ones((1, *window), field.dtype), len(responses)
    )[0]
    strength, basis = np.linalg.eigh(flat.T @ flat.conj())
    strength, basis = strength[::-1].clip(0), np.ascontiguousarray(basis[:, ::-1])
    projector = projector_for(np.tensordot(basis.conj().T, responses, 1), spectrum)
    return Tiling(shape, window, origins, basis, strength, projector, 1 / coverage)


def periodic_tiling(field: Field) -> Tiling:
    """One periodic tile, reduced exactly to the frequencies that the blur passes."""
    passed = np.argwhere(np.abs(field.transfer) > 1e-12)
    pixels = np.indices(field.shape).reshape(len(field.shape), -1)
    waves = np.exp(2j * np.pi * (passed / field.shape) @ pixels) / np.sqrt(pixels.shape[1])
    if not field.model.is_complex:
        waves = waves.real + waves.imag
    axes = tuple(range(1, len(field.shape) + 1))
    spectra = fft.ifftn(waves.conj().reshape(-1, *field.shape), axes=axes)
    analysis = _as_data(field, fft.fftn(spectra * field.transfer, axes=axes))
    spectrum = field.model.illumination.spectrum(field.grid)
    return Tiling(
        shape=field.shape,
        window_shape=field.shape,
        origins=np.zeros((1, len(field.shape)), int),
        basis=waves.T.astype(field.data_dtype),
        strength=(np.abs(field.transfer) ** 2 * spectrum)[tuple(passed.T)],
        projector=projector_for(analysis, spectrum),
        weight=1.0,
    )


def _pixel_responses(field: Field, shape: tuple[int, ...], window: tuple[int, ...]) -> np.ndarray:
    """h(pixel − point) for each pixel of a tile and each point of its window."""
    roomy = tuple(fft.next_fast_len((3 if len(shape) == 2 else 2) * size) for size in window)
    transfer = field.model.transfer(field.grid_of(roomy)) * field.centring(roomy)
    psf = _as_data(field, fft.ifftn(transfer))
    lags = []
    for axis, (before, _) in enumerate(field.margins_px):
        pixels = field.factors[axis] * (before + np.indices(shape)[axis].ravel())
        points = np.indices(window, sparse=True)[axis]
        lags.append((pixels.reshape(-1, *[1] * len(shape)) - points) % roomy[axis])
    return psf[tuple(lags)]


def _as_data(field: Field, values: np.ndarray) -> np.ndarray:
    return (values if field.model.is_complex else values.real).astype(field.data_dtype)
