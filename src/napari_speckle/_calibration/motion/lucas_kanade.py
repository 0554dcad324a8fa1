"""Lucas-Kanade estimation of small displacements, cell by cell, in speckled images."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from ..._base.spare_cores import in_parallel

# A local variance is averaged over about a grain and its blur.
SCATTER_SIGMA_NYQUIST_PX = 1.5
# The spectrum is averaged over this share of the cutoff, so that its filter reaches a few blurs.
SPECTRUM_SMOOTHING = 0.15
# No frequency or place counts as quieter than this share of the average, as if noise-free.
QUIETEST = 1e-3
BATCH_IMAGES = 40  # a product with fewer is no quicker than filtering each


class LucasKanade:
    """Displacements of (y, x) images against their `mean` (Lucas and Kanade, 1981).

    In each square cell of `cell_px`, the displacement d solves (JᵀWJ)·d = −JᵀW·(image − mean),
    where J is the mean's gradient. `tensor` is the matrix, and `right_hand_side` the rest. W
    whitens the speckle, which would otherwise pass for movement: first in frequency and then in
    space, as `examples` (image, y, x) show it.

    Only the pixels that are `seen` count: an empty one mirrors the image, and so moves against it.
    """

    def __init__(
        self,
        mean: np.ndarray,
        examples: np.ndarray,
        seen: np.ndarray,
        nyquist_px: float,
        cell_px: int,
    ) -> None:
        self.mean, self.nyquist_px, self._seen, self._cell_px = mean, nyquist_px, seen, cell_px
        self._contrast = seen * (mean - mean[seen].mean())
        self._contrast /= np.sum(self._contrast**2, dtype=float) or 1
        along_y, along_x = (np.arange(n, dtype=np.float32) / (2 * n) for n in mean.shape)
        power = _mean_square(self._spectrum, examples)
        sizes = [max(3, round(SPECTRUM_SMOOTHING * n / nyquist_px)) for n in mean.shape]
        for _ in range(2):
            power = ndimage.uniform_filter(power, sizes)
        # Beyond the cutoff the mean holds only the camera's pattern, which never moves.
        band = (1 - (np.hypot(along_y[:, None], along_x) * 2 * nyquist_px) ** 4).clip(0)
        self._filter = band * _inverse_root(power)
        scatter = _mean_square(self._whitened, examples)
        weight = seen * _inverse_root(
            ndimage.gaussian_filter(scatter, SCATTER_SIGMA_NYQUIST_PX * nyquist_px, truncate=3)
        )
        spectrum = fft.dctn(mean - mean.mean(), norm="ortho") * self._filter
        slopes = weight * np.stack([_slope(spectrum, along_y), _slope(spectrum.T, along_x).T])
        # (2, 2, cell row, cell column): each cell's structure tensor, JᵀWJ.
        self.tensor = np.array([[self._in_cells(a * b) for a in slopes] for b in slopes])
        self._slopes, self._weight = slopes, weight
        # A drifting focus widens every filament, which would pass for a stretch across each.
        blur = weight * fft.idctn(spectrum * (along_y[:, None] ** 2 + along_x**2), norm="ortho")
        self._blur = blur / (np.linalg.norm(blur) or 1)

    def right_hand_side(self, image: np.ndarray) -> np.ndarray:
        """−JᵀW·(image − mean), with axes (y or x, cell row, cell column)."""
        change = self._weight * self._whitened(image)
        change -= np.vdot(change, self._blur) * self._blur
        return -self._in_cells(self._slopes * change)

    def right_hand_sides(self, images: Iterable[np.ndarray], count: int) -> Iterator[np.ndarray]:
        """The `right_hand_side` of each of `count` images, with axes (y or x, cell)."""
        if count <= self.tensor[0].size:  # an adjoint costs as much as filtering an image
            yield from (self.right_hand_side(image).reshape(2, -1) for image in images)
            return
        images, room = iter(images), np.empty((BATCH_IMAGES, self.mean.size), np.float32)
        for first in range(0, count, BATCH_IMAGES):
            changes = room[: count - first]
            for change in changes:
                np.subtract(next(images), self.mean, out=change.reshape(self.mean.shape))
            yield from (changes @ self._adjoints.T).reshape(len(changes), 2, -1).astype(float)

    @cached_property
    def _adjoints(self) -> np.ndarray:
        """For each right-hand side, the image whose dot product with (image − mean) gives it."""
        by_blur, side = self._in_cells(self._slopes * self._blur), self._cell_px
        adjoints = np.empty((*by_blur.shape, *self.mean.shape), np.float32)

        def fill_in(place: tuple[int, ...]) -> None:
            axis, row, column = place
            cell = np.s_[row * side : (row + 1) * side, column * side : (column + 1) * side]
            adjoint = float(by_blur[axis, row, column]) * self._blur
            adjoint[cell] -= self._slopes[axis][cell]
            spectrum = fft.dctn(adjoint * self._weight, norm="ortho", overwrite_x=True)
            spectrum *= self._filter
            spectrum[0, 0] = 0
            adjoint = fft.idctn(spectrum, norm="ortho", overwrite_x=True)
            adjoints[axis, row, column] = adjoint - np.vdot(adjoint, self.mean) * self._contrast

        in_parallel(fill_in, np.ndindex(by_blur.shape))
        return adjoints.reshape(-1, self.mean.size)

    def for_matching(self, image: np.ndarray) -> np.ndarray:
        """The image's structure, compressed so that one bright grain cannot decide a match."""
        whitened = fft.idctn(fft.dctn(image - image.mean()) * self._filter)
        return self._seen * np.sign(whitened) * np.sqrt(np.abs(whitened))

    def _spectrum(self, image: np.ndarray) -> np.ndarray:
        change = image - self.mean
        # A change of brightness, which may be uncorrected, is no movement.
        change -= np.vdot(change, self._contrast) * self.mean
        return fft.dctn(change - change.mean(), norm="ortho", overwrite_x=True)

    def _whitened(self, image: np.ndarray) -> np.ndarray:
        return fft.idctn(self._spectrum(image) * self._filter, norm="ortho", overwrite_x=True)

    def _in_cells(self, images: np.ndarray) -> np.ndarray:
        *leading, height, width = images.shape
        whole, cell_px = height - height % self._cell_px, self._cell_px
        # Adding whole rows is quick, which `reduceat` does not do.
        rows = images[..., :whole, :].reshape(*leading, whole // cell_px, cell_px, width)
        rows = rows.sum(axis=-2)
        if whole < height:
            rest = images[..., whole:, :].sum(axis=-2, keepdims=True)
            rows = np.concatenate([rows, rest], axis=-2)
        return np.add.reduceat(rows, np.arange(0, width, cell_px), -1).astype(float)


def _mean_square(function: Callable[[np.ndarray], np.ndarray], images: np.ndarray) -> np.ndarray:
    """In two halves, which hold one image each at a time."""
    halves = np.array_split(images, 2)
    sums = in_parallel(lambda half: sum(function(image) ** 2 for image in half), halves)
    return np.divide(sum(sums), len(images))


def _inverse_root(power: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(power.clip(0) + (QUIETEST * power.mean() or np.float32(1)))


def _slope(spectrum: np.ndarray, frequency_per_px: np.ndarray) -> np.ndarray:
    """The derivative along the first axis, from a cosine transform."""
    sines = np.roll(-2 * np.pi * frequency_per_px[:, None] * spectrum, -1, axis=0)
    return fft.idct(fft.idst(sines, axis=0, norm="ortho"), axis=1, norm="ortho")
