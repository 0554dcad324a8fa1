"""Imputation of spoilt pixels, so that no statistic or filter is upset by them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .frame_statistics import NEARBY, FrameStatistics

# An empty area mirrors the image for longer than a PSF reaches, and then fades to a flat level.
MIRRORED_PX, FADED_PX = 4, 16
# A mended pixel follows its neighbours within about a pixel, and else its donor.
SEAM_WEIGHTS = np.exp(-(NEARBY**2).sum(axis=1) / (2 * 0.7**2))
DONOR_WEIGHT = 0.05


@dataclass(frozen=True, eq=False)
class Mirror:
    """The empty pixels near the image, each with the pixel that it copies and that copy's share."""

    pixels: np.ndarray  # (2, pixel)
    origins: np.ndarray
    shares: np.ndarray

    @classmethod
    def into(cls, empty: np.ndarray) -> "Mirror":
        """Reflect the image in the rim of an `empty` (y, x) mask, with a cos² fade."""
        if empty.all() or not empty.any():
            return cls(np.zeros((2, 0), int), np.zeros((2, 0), int), np.zeros(0, np.float32))
        distances, nearest = ndimage.distance_transform_edt(empty, return_indices=True)
        is_near = empty & (distances < FADED_PX)
        pixels, edge, distance = np.argwhere(is_near).T, nearest[:, is_near], distances[is_near]
        origins = edge + np.rint((edge - pixels) * (1 - 1 / distance)).astype(int)
        origins = origins.clip(0, np.array(empty.shape)[:, None] - 1)
        origins = np.where(empty[tuple(origins)], edge, origins)
        fading = ((distance - MIRRORED_PX) / (FADED_PX - MIRRORED_PX)).clip(0)
        shares = np.cos(np.pi / 2 * fading) ** 2
        return cls(pixels.astype(np.int32), origins.astype(np.int32), shares.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Mend:
    """New values for some pixels of one frame."""

    pixels: np.ndarray  # (2, pixel)
    values: np.ndarray


def mend(
    frame: np.ndarray, holes: np.ndarray, stats: FrameStatistics, donors: Iterable[np.ndarray]
) -> Mend:
    """Fill holes from other frames, which keeps each pixel's mean and variance, and hide the seam.

    `donors` are NaN where they have no value, and are read only while they are needed. A pixel
    that has none takes the mean of its neighbours.
    """
    pixels = np.argwhere(holes)
    around = (pixels[:, None] + NEARBY).clip(0, np.subtract(frame.shape, 1))
    near = tuple(around.transpose(2, 0, 1))
    is_sound = ~holes[near] & ~stats.empty[near]
    own = np.where(is_sound, frame[near], 0).astype(np.result_type(frame.dtype, np.float32))
    weights = SEAM_WEIGHTS * is_sound
    values = (weights * own).sum(axis=1) / weights.sum(axis=1).clip(1e-30)
    deviation = stats.usual[1]
    # A dark pixel follows only a little of a bright neighbour's change.
    scales = (deviation[holes][:, None] / deviation[near].clip(1e-30)).clip(0, 1)
    is_open = stats.gaps[holes] < stats.count / 2
    for donor in donors if is_open.any() else ():
        seam = scales * (own - donor[near])
        shared = weights * np.isfinite(seam)
        offset = (shared * np.nan_to_num(seam)).sum(axis=1) / (shared.sum(axis=1) + DONOR_WEIGHT)
        given = donor[holes] + offset
        if given.dtype.kind == "f":  # a value above the camera's highest would hide its clipping
            given = given.clip(stats.low[holes], stats.second[holes])
        is_filled = is_open & np.isfinite(given)
        values[is_filled] = given[is_filled]
        if not (is_open := is_open & ~is_filled).any():
            break
    return Mend(pixels.T.astype(np.int32), values.astype(own.dtype))
