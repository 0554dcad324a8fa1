"""A shift, a rotation and a magnification, and the resampling of an image by them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage


@dataclass(frozen=True)
class Similarity:
    """The map p ↦ factor·p + shift, of points p = x + i·y.

    |factor| is the magnification, and its angle the rotation from x towards y.
    """

    factor: complex = 1
    shift: complex = 0

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.factor * points + self.shift

    def __matmul__(self, first: "Similarity") -> "Similarity":
        return Similarity(self.factor * first.factor, self.factor * first.shift + self.shift)

    @property
    def inverse(self) -> "Similarity":
        return Similarity(1 / self.factor, -self.shift / self.factor)

    def on_grid(self, pixels: "Similarity") -> "Similarity":
        """The same map between pixel numbers, which `pixels` turns into its points."""
        return pixels.inverse @ self @ pixels


def pixel_centres(step: float, corner: complex = 0) -> Similarity:
    """From a pixel's number, column + i·row, to its centre. `corner` is that of the first."""
    return Similarity(step, corner + step * (0.5 + 0.5j))


def corners(shape: tuple[int, ...]) -> np.ndarray:
    """The numbers of the four pixels in the corners of a (y, x) image."""
    return np.add.outer([0, 1j * (shape[-2] - 1)], [0, shape[-1] - 1]).ravel()


def is_inside(points: np.ndarray, shape: tuple[int, ...], margin_px: float = -0.5) -> np.ndarray:
    """Whether each point is at least `margin_px` within the centres of the outermost pixels."""
    pairs = zip((points.imag, points.real), shape[-2:], strict=True)
    rows, columns = ((at >= margin_px) & (at <= side - 1 - margin_px) for at, side in pairs)
    return rows & columns


def resampled(image: np.ndarray, where: Similarity, order: int, z_px: float = 0) -> np.ndarray:
    """The ([z,] y, x) image's values at `where`(p) and z + `z_px`, by a spline of that order.

    Beyond its edges the image is mirrored.
    """
    k, offset = complex(where.factor), (where.shift.imag, where.shift.real)
    if z_px:  # a spline is separable, so each axis is still interpolated only once
        planes = np.eye(len(image))
        weights = [ndimage.shift(each, -z_px, order=order, mode="reflect") for each in planes]
        if order:
            image = np.tensordot(np.array(weights, image.dtype), image, (0, 0))
        else:  # no NaN may spread
            image = image[np.argmax(weights, axis=0)]
    matrix, out = [[k.real, k.imag], [-k.imag, k.real]], np.empty_like(image)
    for at in np.ndindex(image.shape[:-2]):
        ndimage.affine_transform(image[at], matrix, offset, None, out[at], order, "reflect")
    return out


def resampled_to(shape: tuple[int, ...], smooth: np.ndarray, where: Similarity) -> np.ndarray:
    """A smooth (y, x) image on a grid of another shape, which `where` does not turn."""
    scale, offset = [where.factor.real] * 2, (where.shift.imag, where.shift.real)
    return ndimage.affine_transform(smooth, np.diag(scale), offset, shape, order=1, mode="nearest")
