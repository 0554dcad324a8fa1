"""Tiles of camera pixels, and the few components of each that carry speckle."""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import ceil, prod

import numpy as np
from scipy import fft

from ..._optics.projectors import FourierProjector, Projector
from ..field import Field, Shape, reach_px

# Tile edges in Nyquist pixels, by dimension. Cost a pixel grows with the square of a tile's area,
# and speckle is hardly correlated over more.
TILE_NYQUIST_PX = {2: (8, 8), 3: (8, 7, 7)}
# Fringes stay correlated over any distance, so they gain more from large tiles.
FRINGE_TILE_NYQUIST_PX = (20, 20)
# A window reaches no further than leaves this share of a pixel's variance outside it.
MOST_STRAY_SHARE = 0.002
# A grid may leave a few gaps of a pixel, and so spare a row of tiles that would mostly overlap.
COVERED_SHARE = 0.97
# Of the widest reach: room for a PSF that is out of focus by a depth of field.
WIDE_SHARE = 0.75


@dataclass(frozen=True, eq=False)
class Tiling:
    """Equal tiles, each modelled exactly from a window of the sample around it.

    A tile's pixels are reduced to components: the principal components of a flat sample's speckle.
    """

    shape: Shape  # in camera pixels
    window_shape: Shape  # in points of the grid
    origins: np.ndarray  # (tile, axis), in camera pixels
    window_origin: Shape  # of the tile at the camera's corner, in points of the grid
    basis: np.ndarray  # (pixel, component), orthonormal, strongest speckle first
    strength: np.ndarray  # each component's variance for a flat sample of 1
    projector: Projector  # from a window of ρ to a square root of the components' covariance
    weight: float  # undoes the overlap of the tiles
    stray_share: float  # of a pixel's variance, which comes from beyond the window
    lags: tuple[np.ndarray, ...] = ()  # from each point of the window to each pixel, on `roomy`
    roomy: Shape = ()  # a grid that holds the PSF
    seen: Shape = ()  # the points of a tile, and of the PSF's core on either side of it
    # If its windows were narrowed: the same tiles with the widest, and the share of a pixel's
    # variance that each point which only those hold adds to a tile's.
    wider: "Tiling | None" = None
    rim: np.ndarray | None = None
    second_grid: int = 0  # so many of the tiles, which come last, are staggered against the others

    def cut(self, image: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """The tiles of a camera image, with their pixels along the last axis."""
        return image.take(self.pixels_of(origins, image.shape))

    def points_of(self, origins: np.ndarray, field: Field) -> np.ndarray:
        """Each tile's window, as flat indices into the field's grid."""
        return _boxes(origins * field.factors + self.window_origin, self.window_shape, field.shape)

    def spill(self, sample: np.ndarray, field: Field) -> np.ndarray:
        """For each tile, the variance of all its pixels together that its window leaves out."""
        if self.wider is None or self.rim is None:
            return np.zeros(len(self.origins), sample.dtype)
        power = (sample**2).take(self.wider.points_of(self.origins, field))
        return np.tensordot(power, self.rim, self.rim.ndim) * self.strength.mean()

    def pixels_of(self, origins: np.ndarray, frame_shape: Shape) -> np.ndarray:
        """Each tile's pixels, as flat indices into a frame."""
        return _boxes(origins, self.shape, frame_shape).reshape(len(origins), -1)

    def stationary_covariance(self, field: Field, spectrum: np.ndarray) -> np.ndarray:
        """The components' covariance under light with this `spectrum` on `roomy` at the camera."""
        blurred = spectrum * field.model.pixel_transfer(field.grid_of(self.roomy)) ** 2
        pixels = np.indices(self.shape).reshape(len(self.shape), -1)
        layout = zip(pixels, field.factors, strict=True)
        lags = (f * (along[:, None] - along) for along, f in layout)
        covariance = fft.ifftn(blurred).real[tuple(lags)].astype(self.basis.dtype)
        return self.basis.T @ covariance @ self.basis


def _boxes(corners: np.ndarray, shape: Shape, whole: Shape) -> np.ndarray:
    starts = np.ravel_multi_index(tuple(corners.T), whole)
    return np.add.outer(starts, np.ravel_multi_index(tuple(np.indices(shape)), whole))


def _tile_shape(field: Field, is_plain: bool) -> Shape:
    sizes, edges = field.model.nyquist_px, TILE_NYQUIST_PX[field.model.frame_dimensions]
    if is_plain:
        edges = TILE_NYQUIST_PX[2]
    elif field.recipe.has_line_spectrum:
        edges = FRINGE_TILE_NYQUIST_PX
    edges = (1,) * (len(sizes) - len(edges)) + edges
    layout = zip(field.camera_shape, edges, sizes, strict=True)
    return tuple(min(length, max(4, round(edge * size))) for length, edge, size in layout)


def staggered_tiling(field: Field, *, is_plain: bool = False, is_wide: bool = False) -> Tiling:
    """Two grids of tiles, one on the other's corners, so that no place is only ever an edge.

    A plain tiling is one grid of small tiles: enough to judge a model by. A wide one has windows
    with room for a wider PSF than the model's.
    """
    make = _plane_tiling if len(field.shape) == 2 else _tiling
    return make(field, is_plain, is_wide)


def _tiling(field: Field, is_plain: bool, is_wide: bool) -> Tiling:
    shape = _tile_shape(field, is_plain)
    first = [
        np.linspace(0, length - size, ceil(max(length - size / 2, COVERED_SHARE * length) / size))
        for length, size in zip(field.camera_shape, shape, strict=True)
    ]
    second = [(starts[1:] + starts[:-1]) / 2 if len(starts) > 1 else starts for starts in first]
    is_volume = field.model.frame_dimensions == 3
    is_staggered = not (is_volume or is_plain) and max(map(len, first)) > 1
    grids = [first, second] if is_staggered else [first]
    origins = np.rint([origin for grid in grids for origin in product(*grid)]).astype(int)
    coverage = len(grids) * prod(map(len, first)) * prod(shape) / prod(field.camera_shape)

    # The window is most of the cost, above all of a volume's.
    share = 0.5 if is_volume else WIDE_SHARE if is_wide else 1
    tiling, responses = _through_windows(field, shape, origins, 1 / coverage, share, None)
    tiling = replace(tiling, second_grid=len(origins) - prod(map(len, first)))
    if is_volume or is_wide or field.model.hidden_shape:
        return tiling
    for share in (0.5, 0.75):
        narrow = _through_windows(field, shape, origins, 1 / coverage, share, tiling)[0]
        if narrow.stray_share < MOST_STRAY_SHARE:
            power = np.abs(responses) ** 2
            rim = power.sum(axis=0) * len(power) / power.sum()
            inside = zip(narrow.window_origin, narrow.window_shape, strict=True)
            rim[tuple(slice(start, start + size) for start, size in inside)] = 0
            return replace(narrow, wider=tiling, rim=rim, second_grid=tiling.second_grid)
    return tiling


_plane_tiling = lru_cache(maxsize=2)(_tiling)


def _through_windows(
    field: Field,
    shape: Shape,
    origins: np.ndarray,
    weight: float,
    share: float,
    like: Tiling | None,
) -> tuple[Tiling, np.ndarray]:
    """A tiling whose windows have this `share` of the widest reach, and each pixel's response.

    It takes the components of the tiling that it is `like`, if any.
    """
    reaches = [(ceil(share * reach),) * 2 for reach in reach_px(field.model)]
    hidden = len(field.model.hidden_shape)
    reaches[:hidden] = field.margins_px[:hidden]  # all the planes that a frame hides
    layout = list(zip(field.factors, shape, reaches, field.margins_px, strict=True))
    window = tuple(f * (size + sum(reach)) for f, size, reach, _ in layout)
    corner = tuple(f * (margin[0] - reach[0]) for f, _, reach, margin in layout)
    roomy = tuple(fft.next_fast_len((3 if len(shape) == 2 else 2) * size) for size in window)
    pixels = np.indices(shape).reshape(len(shape), -1, *[1] * len(shape))
    axes = zip(layout, pixels, np.indices(window, sparse=True), roomy, strict=True)
    lags = tuple((f * (reach[0] + pixel) - point) % n for (f, _, reach, _), pixel, point, n in axes)

    psf = field.as_data(fft.ifftn(field.transfer_on(roomy) * field.centring(roomy)))
    responses = psf[lags]  # h(pixel − point), for a tile's pixels and its window's points
    # Of the planes that a frame hides, only the sample's own scatter.
    psf = psf[tuple(np.unique(along) for along in lags[:hidden])]
    inside = (np.abs(responses) ** 2).sum(dtype=float) / len(responses)
    stray_share = 1 - inside / (np.abs(psf) ** 2).sum(dtype=float)

    illumination, grid = field.model.illumination, field.grid_of(window)
    if like is None:
        flat = FourierProjector(responses, illumination.ranking_spectrum(grid))
        factor = flat.forward(np.ones((1, *window), field.dtype), len(responses))[0]
        strength, basis = np.linalg.eigh(factor.T @ factor.conj())
        strength, basis = strength[::-1].clip(0), np.ascontiguousarray(basis[:, ::-1])
    else:
        strength, basis = like.strength, like.basis
    analysis = np.tensordot(basis.conj().T, responses, 1)
    spans = zip(field.factors, shape, field.points_per_nyquist_px, strict=True)
    seen = tuple(f * size + round(2 * points) for f, size, points in spans)
    projector = illumination.projector(analysis, grid, seen)
    parts = (basis, strength, projector, weight, stray_share, lags, roomy, seen)
    return Tiling(shape, window, origins, corner, *parts), responses
