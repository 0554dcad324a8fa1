"""Predicting single pixels of a band-limited image from their neighbours (kriging)."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from ..._base.regions import is_within
from ..._optics.theory.airy import disk_overlap

# At Nyquist sampling, pixels further away add nothing to a prediction.
REACH_PX = 3
NEIGHBOUR_STEPS = np.indices((2 * REACH_PX + 1,) * 2).reshape(2, -1).T - REACH_PX


@dataclass(frozen=True, eq=False)
class Repair:
    """For each faulty pixel, the weights of the 7 × 7 pixels round it that predict its value."""

    pixels: np.ndarray  # (pixel, 2): y and x
    weights: np.ndarray  # (pixel, neighbour); 0 for a faulty neighbour or one off the field

    def around(
        self, images: np.ndarray, corner: tuple[int, int] = (0, 0), *, own: bool = False
    ) -> np.ndarray:
        """Each pixel's neighbours, in images (..., y, x) that start at `corner`.

        With `own`, the pixel's own value stands in for the neighbours that are not used.
        """
        steps = NEIGHBOUR_STEPS * (self.weights != 0)[..., None] if own else NEIGHBOUR_STEPS
        y, x = (self.pixels[:, None] + steps - corner).transpose(2, 0, 1)
        height, width = images.shape[-2:]
        return images[..., y.clip(0, height - 1), x.clip(0, width - 1)]

    def predict(self, images: np.ndarray, corner: tuple[int, int] = (0, 0)) -> np.ndarray:
        """The predictions (..., pixel), in images (..., y, x) that start at `corner`."""
        return np.einsum("...pn,pn->...p", self.around(images, corner), self.weights)

    def apply(self, images: np.ndarray, corner: tuple[int, int] = (0, 0)) -> None:
        """Replace the pixels by their predictions, in place."""
        y, x = (self.pixels - corner).T
        images[..., y, x] = self.predict(images, corner)

    def inside(self, region: tuple[slice, ...]) -> "Repair":
        """The repair of only those pixels that lie in a region."""
        chosen = is_within(self.pixels.T, region[-2:])
        return Repair(self.pixels[chosen], self.weights[chosen])


def point_power(frequency_per_px: np.ndarray, cutoff_per_px: float) -> np.ndarray:
    """The power spectrum of an Airy spot on square pixels, at these frequencies along y and x."""
    transfer = disk_overlap(np.hypot(frequency_per_px[:, None], frequency_per_px), cutoff_per_px)
    return (transfer * np.outer(np.sinc(frequency_per_px), np.sinc(frequency_per_px))) ** 2


@lru_cache(maxsize=4)
def image_covariance(cutoff_per_px: float) -> np.ndarray:
    """Between the pixels of an image of random points, by (y, x) lag, with a peak of 1."""
    axis = fft.fftfreq(512, 1 / 4)  # four samples a pixel, so that aliasing is included
    cutoff = float(np.clip(cutoff_per_px, 0.03, 2))
    axis = axis[np.abs(axis) <= cutoff]
    spectrum = point_power(axis, cutoff)
    waves = np.cos(2 * np.pi * np.outer(np.arange(128), axis))
    return waves @ spectrum @ waves.T / spectrum.sum()


def plan_repair(
    pixels: np.ndarray, faulty: np.ndarray, cutoff_per_px: float, noise_share: float
) -> Repair:
    """Kriging weights for `pixels` (pixel, y or x), which avoid the `faulty` (y, x) mask.

    They solve (C + noise_share·I)·w = c, where C is the neighbours' covariance and c theirs with
    the pixel, and are scaled to sum to 1. `noise_share` is the noise variance over the image's: the
    lower, the sharper the prediction.
    """
    covariance = image_covariance(cutoff_per_px) + 100  # any mean level
    between = covariance[tuple((NEIGHBOUR_STEPS[:, None] - NEIGHBOUR_STEPS).transpose(2, 0, 1))]
    between = between + noise_share * np.eye(len(NEIGHBOUR_STEPS))
    to_centre = covariance[tuple(NEIGHBOUR_STEPS.T)]

    sound = np.pad(~faulty, REACH_PX)
    available = sound[tuple((pixels[:, None] + NEIGHBOUR_STEPS + REACH_PX).transpose(2, 0, 1))]
    available[:, len(NEIGHBOUR_STEPS) // 2] = False
    codes = available @ (1 << np.arange(len(NEIGHBOUR_STEPS), dtype=np.int64))
    _, examples, layout_of_pixel = np.unique(codes, return_index=True, return_inverse=True)
    weights = np.zeros((len(examples), len(NEIGHBOUR_STEPS)), np.float32)
    for row, layout in zip(weights, available[examples], strict=True):
        solved = np.linalg.solve(between[np.ix_(layout, layout)], to_centre[layout])
        row[layout] = solved / solved.sum()
    return Repair(pixels, weights[layout_of_pixel])
