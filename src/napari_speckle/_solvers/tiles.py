"""Tiles of camera pixels, and the few components of each that carry speckle."""

from dataclasses import dataclass
from itertools import product
from math import ceil, prod

import numpy as np
from scipy import fft

from .._optics.projectors import FourierProjector, Projector
from .field import Field, reach_px

# Tile edges in Nyquist pixels, by dimension. Cost a pixel grows with the square of a tile's area.
TILE_NYQUIST_PX = {2: (12, 12), 3: (8, 7, 7)}
# Fringes stay correlated over any distance, so they gain more from large tiles.
FRINGE_TILE_NYQUIST_PX = (20, 20)
# Enough to judge the optics by, at a fifth of the cost.
SMALL_TILE_NYQUIST_PX = 8


@dataclass(frozen=True, eq=False)
class Tiling:
    """Equal tiles, each modelled exactly from a window of the sample around it."""

    shape: tuple[int, ...]
    window_shape: tuple[int, ...]
    origins: np.ndarray  # (tile, axis), in camera pixels
    window_origin: tuple[int, ...]  # of the tile at the camera's corner, in points of the grid
    basis: np.ndarray  # (pixel, component), orthonormal, strongest speckle first
    strength: np.ndarray  # each component's variance for a flat sample of 1
    projector: Projector
    weight: float  # undoes the overlap of the tiles
    stray_share: float  # of a pixel's variance, which comes from beyond the window
    lags: tuple[np.ndarray, ...] = ()  # from each point of the window to each pixel, on `roomy`
    roomy: tuple[int, ...] = ()  # a grid that holds the PSF
    seen: tuple[int, ...] = ()  # the points of a tile, and of the PSF's core on either side of it

    def cut(self, images: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """The tiles of one image or of a stack, with their pixels along the last axis."""
        axes = tuple(range(-len(self.shape), 0))
        views = np.lib.stride_tricks.sliding_window_view(images, self.shape, axes)
        leading = (slice(None),) * (images.ndim - len(axes))
        tiles = views[(*leading, *origins.T)]
        return tiles.reshape(*tiles.shape[: -len(axes)], -1)

    def stationary_covariance(self, field: Field, spectrum: np.ndarray) -> np.ndarray:
        """Between components, of light that has this spectrum on `roomy` before the pixels."""
        blurred = spectrum * field.model.pixel_transfer(field.grid_of(self.roomy)) ** 2
        pixels = np.indices(self.shape).reshape(len(self.shape), -1)
        lags = (
            f * (along[:, None] - along) for along, f in zip(pixels, field.factors, strict=True)
        )
        covariance = fft.ifftn(blurred).real[tuple(lags)].astype(self.basis.dtype)
        return self.basis.T @ covariance @ self.basis


def _tile_shape(field: Field, is_small: bool) -> tuple[int, ...]:
    sizes = field.model.nyquist_px
    edges = TILE_NYQUIST_PX[field.model.frame_dimensions]
    if not field.model.illumination.is_random:
        edges = FRINGE_TILE_NYQUIST_PX
    if is_small:
        edges = (SMALL_TILE_NYQUIST_PX,) * 2
    edges = (1,) * (len(sizes) - len(edges)) + edges
    layout = zip(field.camera_shape, edges, sizes, strict=True)
    return tuple(min(length, max(4, round(edge * size))) for length, edge, size in layout)


def staggered_tiling(field: Field, *, is_small: bool = False) -> Tiling:
    """Two grids of tiles, one on the other's corners, so that no place is only ever an edge.

    Small tiles come in one grid.
    """
    shape = _tile_shape(field, is_small)
    first = [
        np.linspace(0, length - size, ceil(length / size))
        for length, size in zip(field.camera_shape, shape, strict=True)
    ]
    second = [(starts[1:] + starts[:-1]) / 2 if len(starts) > 1 else starts for starts in first]
    is_volume = field.model.frame_dimensions == 3
    is_staggered = not (is_volume or is_small) and max(map(len, first)) > 1
    grids = [first, second] if is_staggered else [first]
    origins = np.rint([origin for grid in grids for origin in product(*grid)]).astype(int)
    coverage = len(grids) * prod(map(len, first)) * prod(shape) / prod(field.camera_shape)

    # The window is most of a volume's cost. It holds all the planes that a frame hides.
    reaches = [(ceil(reach / (1 + is_volume)),) * 2 for reach in reach_px(field.model)]
    hidden = len(field.model.hidden_shape)
    reaches[:hidden] = field.margins_px[:hidden]
    layout = list(zip(field.factors, shape, reaches, field.margins_px, strict=True))
    window = tuple(f * (size + sum(reach)) for f, size, reach, _ in layout)
    corner = tuple(f * (margin[0] - reach[0]) for f, _, reach, margin in layout)
    roomy = tuple(fft.next_fast_len((3 if len(shape) == 2 else 2) * size) for size in window)
    lags = _lags(field, shape, window, [reach[0] for reach in reaches], roomy)
    responses, stray_share = _pixel_responses(field, lags, roomy)
    illumination, grid = field.model.illumination, field.grid_of(window)
    ones = np.ones((1, *window), field.dtype)
    flat = FourierProjector(responses, illumination.ranking_spectrum(grid))
    factor = flat.forward(ones, len(responses))[0]
    strength, basis = np.linalg.eigh(factor.T @ factor.conj())
    strength, basis = strength[::-1].clip(0), np.ascontiguousarray(basis[:, ::-1])
    analysis = np.tensordot(basis.conj().T, responses, 1)
    spans = zip(field.factors, shape, field.points_per_nyquist_px, strict=True)
    seen = tuple(f * size + round(2 * points) for f, size, points in spans)
    projector = illumination.projector(analysis, grid, seen)
    return Tiling(
        shape,
        window,
        origins,
        corner,
        basis,
        strength,
        projector,
        1 / coverage,
        stray_share,
        lags,
        roomy,
        seen,
    )


def _lags(
    field: Field,
    shape: tuple[int, ...],
    window: tuple[int, ...],
    reaches_px: list[int],
    roomy: tuple[int, ...],
) -> tuple[np.ndarray, ...]:
    lags = []
    for axis, before in enumerate(reaches_px):
        pixels = field.factors[axis] * (before + np.indices(shape)[axis].ravel())
        points = np.indices(window, sparse=True)[axis]
        lags.append((pixels.reshape(-1, *[1] * len(shape)) - points) % roomy[axis])
    return tuple(lags)


def _pixel_responses(
    field: Field, lags: tuple[np.ndarray, ...], roomy: tuple[int, ...]
) -> tuple[np.ndarray, float]:
    """h(pixel − point) for a tile's pixels and window, and the share of h² left out."""
    psf = field.as_data(fft.ifftn(field.transfer_on(roomy) * field.centring(roomy)))
    responses = psf[lags]
    # Of the planes that a frame hides, only the sample's own scatter.
    psf = psf[tuple(np.unique(along) for along in lags[: len(field.model.hidden_shape)])]
    inside = (np.abs(responses) ** 2).sum(dtype=float) / len(responses)
    return responses, 1 - inside / (np.abs(psf) ** 2).sum(dtype=float)
