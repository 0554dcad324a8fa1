"""The canvas of a simulated sample, the shapes drawn on it, and test objects made of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy  # `sparse` and `spatial` are slow to import, and load on first use
from numpy.typing import ArrayLike
from scipy import fft, ndimage

# A narrower Gaussian would change its shape with its place between the pixels.
LEAST_SIGMA_PX = 0.5
_REACH_SIGMAS = 4
_BATCH_POINTS = 2**15


@dataclass(frozen=True)
class Canvas:
    """Where a sample is drawn: the field of view and the margins that shine into it.

    Places are in nm from the field's corner: its pixel i is centred at (i + ½)·spacing.
    """

    field: tuple[int, ...]
    margins: tuple[tuple[int, int], ...]
    resolution_px: tuple[float, ...]  # the finest period that the optics pass
    spacing_nm: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n + sum(pad) for n, pad in zip(self.field, self.margins, strict=True))

    @property
    def view(self) -> tuple[slice, ...]:
        return tuple(slice(a, a + n) for n, (a, _) in zip(self.field, self.margins, strict=True))

    @property
    def resolved_spots(self) -> float:
        return self.shape[-2] * self.shape[-1] / self.resolution_px[-1] ** 2

    @property
    def start_nm(self) -> np.ndarray:
        """The corner of the margins, along each axis."""
        return -np.array(self.margins)[:, 0] * self.spacing_nm

    @property
    def size_nm(self) -> np.ndarray:
        """With the margins, along each axis."""
        return np.multiply(self.shape, self.spacing_nm)

    @property
    def field_nm(self) -> np.ndarray:
        """Without the margins, along each axis."""
        return np.multiply(self.field, self.spacing_nm)

    def centres_nm(self) -> np.ndarray:
        """The place of every pixel, of shape (*shape, axes)."""
        return (np.moveaxis(np.indices(self.shape), 0, -1) + 0.5) * self.spacing_nm + self.start_nm

    def holds(self, places_nm: np.ndarray) -> np.ndarray:
        """Which of the places, of shape (count, 2 or 3), lie within the canvas along y and x."""
        from_start = places_nm[:, -2:] - self.start_nm[-2:]
        return ((from_start >= 0) & (from_start < self.size_nm[-2:])).all(axis=1)

    def in_middle(self, places_nm: np.ndarray) -> np.ndarray:
        """Places of shape (..., 2), with half the depth put before (y, x) if this is a volume."""
        depth_nm = self.field_nm[:-2]
        heights_nm = np.broadcast_to(depth_nm / 2, (*places_nm.shape[:-1], len(depth_nm)))
        return np.concatenate([heights_nm, places_nm], axis=-1)


@dataclass(frozen=True, eq=False)
class Dye:
    """A sample's two densities, each in any unit, and of a shape that broadcasts to the canvas."""

    bound: np.ndarray
    pool: np.ndarray | float = 1.0  # how unbound dye spreads: 0 where it is shut out
    bound_at: Callable[[float], np.ndarray] | None = None  # if it lives: by seconds from `bound`


def paint_spots(
    canvas: Canvas, places_nm: np.ndarray, light: ArrayLike, sigma_nm: float
) -> np.ndarray:
    """Gaussian spots at places of shape (count, axes). Each adds its `light` to the image's sum.

    They wrap around along y and x.
    """
    light = np.broadcast_to(light, len(places_nm))
    sigmas_px = np.hypot(sigma_nm / np.array(canvas.spacing_nm), LEAST_SIGMA_PX)
    image = np.zeros((math.prod(canvas.shape[:-1]), canvas.shape[-1]))
    for start in range(0, len(light), _BATCH_POINTS):
        these = slice(start, start + _BATCH_POINTS)
        centres_px = (places_nm[these] - canvas.start_nm) / canvas.spacing_nm - 0.5
        *depth, (rows, along_y), (columns, along_x) = map(_profiles, centres_px.T, sigmas_px)
        rows, columns = rows % canvas.shape[-2], columns % canvas.shape[-1]
        for planes, along_z in depth:
            planes = planes.clip(0, canvas.shape[0] - 1)
            rows = planes[:, :, None] * canvas.shape[1] + rows[:, None]
            along_y = along_z[:, :, None] * along_y[:, None]
        # A Gaussian is separable, so the sum over the spots is a product of two matrices.
        down = _row_per_spot(rows, along_y, len(image))
        across = _row_per_spot(columns, light[these, None] * along_x, image.shape[1])
        painted = (down.T @ across).tocoo()
        image[painted.row, painted.col] += painted.data
    return image.reshape(canvas.shape)


def paint_lines(
    canvas: Canvas, ends_nm: np.ndarray, light_per_nm: ArrayLike, sigma_nm: float, *, wrap: bool
) -> np.ndarray:
    """Straight lines of Gaussian section, between ends of shape (count, 2, axes).

    What leaves the canvas is lost, or with `wrap` comes in at the other side.
    """
    starts, spans = ends_nm[:, 0], ends_nm[:, 1] - ends_nm[:, 0]
    lengths_nm = np.linalg.norm(spans, axis=1)
    step_nm = math.hypot(sigma_nm, LEAST_SIGMA_PX * min(canvas.spacing_nm))
    counts = np.ceil(lengths_nm / step_nm).astype(int).clip(1)
    line = np.repeat(np.arange(len(counts)), counts)
    along = (np.arange(len(line)) - (counts.cumsum() - counts)[line] + 0.5) / counts[line]
    places_nm = starts[line] + along[:, None] * spans[line]
    light = (np.asarray(light_per_nm) * lengths_nm / counts)[line]
    kept = canvas.holds(places_nm) | wrap
    return paint_spots(canvas, places_nm[kept], light[kept], sigma_nm)


def outside_spheres(canvas: Canvas, centres_nm: np.ndarray, radii_nm: np.ndarray) -> np.ndarray:
    """0 within the spheres (discs, in 2D) and 1 outside, with an edge one pixel wide.

    `centres_nm` has shape (count, axes). A sphere shrinks where it would pass half-way to the next.
    """
    if not len(centres_nm):
        return np.ones(canvas.shape)
    tree = scipy.spatial.KDTree(centres_nm)
    radii_nm = np.minimum(radii_nm, tree.query(centres_nm, [2])[0][:, 0] / 2)
    distance_nm, nearest = tree.query(canvas.centres_nm())
    return np.clip((distance_nm - radii_nm[nearest]) / canvas.spacing_nm[-1] + 0.5, 0, 1)


def random_texture(
    canvas: Canvas, sigma_nm: float, rng: np.random.Generator, *, flat: bool = False
) -> np.ndarray:
    """White noise under a Gaussian, of variance 1 in a wide field. `flat` gives only (y, x)."""
    shape = canvas.shape[-2:] if flat else canvas.shape
    sigmas_px = sigma_nm / np.array(canvas.spacing_nm[-len(shape) :])
    transfer = ndimage.fourier_gaussian(np.ones(shape), sigmas_px)
    texture = fft.ifftn(fft.fftn(rng.normal(size=shape)) * transfer).real
    return texture / np.sqrt(np.mean(transfer**2))


def _profiles(centres_px: np.ndarray, sigma_px: float) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis: the pixels near each centre, and their shares of its light."""
    reach = math.ceil(_REACH_SIGMAS * sigma_px)
    pixels = np.rint(centres_px).astype(int)[:, None] + np.arange(-reach, reach + 1)
    shares = np.exp(-0.5 * ((pixels - centres_px[:, None]) / sigma_px) ** 2)
    return pixels, shares / shares.sum(axis=1, keepdims=True)


def _row_per_spot(pixels: np.ndarray, values: np.ndarray, width: int) -> "scipy.sparse.csr_array":
    starts = np.arange(len(pixels) + 1) * pixels[0].size
    return scipy.sparse.csr_array((values.ravel(), pixels.ravel(), starts), (len(pixels), width))


def star(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """A Siemens star whose rim is at half the cutoff. In 3D it lies in the middle planes."""
    *heights, y, x = np.ix_(*(np.arange(n) - (n - 1) / 2 for n in canvas.field))
    radius, rim = np.hypot(y, x), 0.47 * min(canvas.field[-2:])
    spokes = 2 * max(2, round(np.pi * rim / canvas.resolution_px[-1] / 2))
    # Spokes fade to grey toward the centre, before the pixels would alias them.
    period_px = 2 * np.pi * radius / spokes
    image = 1 + np.clip(2 * (period_px - 2), 0, 1) * np.cos(spokes * np.arctan2(y, x))
    image *= np.clip((rim - radius) / 2 + 0.5, 0, 1)
    for z in heights:
        image = image * (np.abs(z) < 1)
    return Dye(np.pad(image, canvas.margins))


def filaments(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """Thin, gently curved fibres of unequal brightness that cross each other."""
    count, steps = max(3, round(canvas.resolved_spots / 60)), 600
    angle = rng.uniform(0, 2 * np.pi, (count, 1)) + rng.normal(0, 0.02, (count, steps)).cumsum(1)
    heading = np.stack([np.sin(angle), np.cos(angle)])
    length_px = min(40 * canvas.resolution_px[-1], 1.5 * max(canvas.shape[-2:]))
    points = np.repeat(_positions(canvas, count, rng)[..., None], steps, axis=-1)
    points[-2:] += heading.cumsum(-1) * length_px / steps
    if len(canvas.field) == 3:
        rise = _positions(canvas, count, rng)[0, :, None] - points[0]
        points[0] += rise * np.linspace(0, 1, steps)
    return _paint(canvas, points, np.repeat(rng.uniform(0.3, 1, count), steps))


def beads(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """Point-like beads, many of them closer together than the optics resolve."""
    count = max(4, round(canvas.resolved_spots / 5))
    return _paint(canvas, _positions(canvas, count, rng), rng.uniform(0.5, 1, count))


def _positions(canvas: Canvas, count: int, rng: np.random.Generator) -> np.ndarray:
    fraction = rng.random((len(canvas.shape), count))
    fraction[-2:, 0] = 0.5  # the field of view is never empty
    fraction[:-2] = 0.15 + 0.7 * fraction[:-2]  # clear of the first and last planes
    return fraction * (np.array(canvas.shape)[:, None] - 1)


def _paint(canvas: Canvas, points: np.ndarray, brightness: np.ndarray) -> Dye:
    """Share each point between its neighbouring pixels, and give it a small width."""
    points = points.reshape(len(canvas.shape), -1)
    below = np.floor(points).astype(int)
    image = np.zeros(canvas.shape)
    for corner in product((0, 1), repeat=len(canvas.shape)):
        pixels = below + np.array(corner)[:, None]
        share = np.prod(1 - np.abs(points - pixels), axis=0)
        np.add.at(image, tuple(pixels % np.array(canvas.shape)[:, None]), brightness * share)
    width_px = np.minimum(canvas.resolution_px, canvas.shape) / 10
    return Dye(ndimage.gaussian_filter(image, width_px, mode="wrap"))
