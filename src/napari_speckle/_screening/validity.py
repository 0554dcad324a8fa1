"""Which pixels of which frames are valid, and the frames with the others filled in."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy import ndimage

from .._base.regions import Region, is_within, relative
from .frame_statistics import NEARBY, FrameStatistics
from .frames import Frames, chunk_slices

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


@dataclass(eq=False)
class PlaneValidity:
    """What screening found in one plane. Frames go by their index in the stack as it was given."""

    count: int
    empty: np.ndarray  # (y, x): no frame has an image there
    dropped: dict[int, str] = field(default_factory=dict)  # with the reason
    stamps: list[Region] = field(default_factory=list)  # the empty parts that are text or counters
    mends: dict[int, Mend] = field(default_factory=dict)
    rays: dict[int, np.ndarray] = field(default_factory=dict)  # (2, ray): the middle of each
    gaps: dict[int, np.ndarray] = field(default_factory=dict)  # (2, pixel): had no value
    loop_frames: int | None = None
    has_wrapped: bool = False
    lacks_mean: bool = False
    levels: np.ndarray | None = None  # each frame's, for its empty pixels
    mirror: Mirror | None = None

    @property
    def kept(self) -> np.ndarray:
        """The indices of the frames that were not dropped."""
        return np.setdiff1d(np.arange(self.count), list(self.dropped))

    def fill(self, images: np.ndarray, indices: np.ndarray, box: Region) -> None:
        """In place, replace what is not valid in a box of some frames. `reach` gives the box."""
        corner = np.array([[span.start] for span in box])
        for image, index in zip(images, indices.tolist(), strict=True):
            if (mend := self.mends.get(index)) is not None:
                chosen = is_within(mend.pixels, box)
                image[tuple(mend.pixels[:, chosen] - corner)] = mend.values[chosen]
        if (mirror := self.mirror) is not None and self.levels is not None:
            levels = self.levels[indices, None].astype(images.dtype)
            images[:, self.empty[box]] = levels
            chosen = is_within(mirror.pixels, box) & is_within(mirror.origins, box)
            copies, shares = images[:, *mirror.origins[:, chosen] - corner], mirror.shares[chosen]
            images[:, *mirror.pixels[:, chosen] - corner] = shares * copies + (1 - shares) * levels

    def reach(self, box: Region) -> Region:
        """What must be read to fill a box."""
        if self.mirror is None:
            return box
        origins = self.mirror.origins[:, is_within(self.mirror.pixels, box)]
        return tuple(
            slice(int(along.min(initial=span.start)), int(along.max(initial=span.stop - 1)) + 1)
            for along, span in zip(origins, box, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Validity:
    """A stack's planes, and for each the indices of the frames that are used, equally many."""

    planes: list[PlaneValidity]
    used: np.ndarray  # (plane, frame)
    frame_shape: tuple[int, ...]
    first_number: int  # of the stack's first frame, in its file
    is_screened: bool = True

    @classmethod
    def assumed(cls, frames: Frames) -> "Validity":
        """Everything valid: for frames that are taken as they are."""
        count, *shape = frames.shape
        planes = [PlaneValidity(count, np.zeros(shape[-2:], bool))] * prod(shape[:-2])
        used = np.tile(np.arange(count), (len(planes), 1))
        return cls(planes, used, tuple(shape), 0, is_screened=False)

    @cached_property
    def empty(self) -> np.ndarray | None:
        """The pixels with no image, with the axes of a frame; None if there are none."""
        masks = np.array([plane.empty for plane in self.planes]).reshape(self.frame_shape)
        return masks if masks.any() else None

    @property
    def imaged(self) -> np.ndarray:
        """Whether each (y, x) holds an image in every plane that has one, or else in any."""
        if self.empty is None:
            return np.ones(self.frame_shape[-2:], bool)
        empty = np.array([plane.empty for plane in self.planes if not plane.empty.all()])
        in_all = ~empty.max(axis=0)
        return in_all if in_all.any() else ~empty.min(axis=0)

    @property
    def times(self) -> np.ndarray:
        """Of the used frames, from −1 to 1. A sample goes on changing through those left out."""
        return np.interp(self.used[0], self.used[0, [0, -1]], [-1, 1])

    def applied_to(self, frames: Frames) -> Frames:
        """The valid frames. A sound stack is returned as it is."""
        is_changed = any(p.dropped or p.mends or p.mirror is not None for p in self.planes)
        return ScreenedFrames(frames, self) if is_changed else frames

    def empty_within(self, region: Region) -> np.ndarray | None:
        """The same within a region."""
        return self.empty[region] if self.empty is not None and self.empty[region].any() else None

    def erase(self, image: np.ndarray, region: Region = ()) -> np.ndarray:
        """Zero the empty pixels, in place, in an image of a region on a grid of any fineness."""
        if (empty := self.empty_within(region)) is not None:
            for axis in range(-empty.ndim, 0):
                size = image.shape[axis]
                empty = empty.take(np.arange(size) * empty.shape[axis] // size, axis)
            image[..., empty] = 0
        return image


@dataclass(frozen=True, eq=False)
class ScreenedFrames:
    """A stack without its spoilt frames, and with harmless values in its spoilt pixels."""

    stored: Frames
    validity: Validity

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.validity.used.shape[1], *self.validity.frame_shape)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.stored.dtype, np.float32)

    def __getitem__(self, key: Any) -> np.ndarray:
        """Takes a slice for each of the first few axes."""
        parts = key if isinstance(key, tuple) else (key,)
        parts += (slice(None),) * (len(self.shape) - len(parts))
        places, *depth, rows, columns = (
            range(n)[p] for n, p in zip(self.shape, parts, strict=True)
        )
        planes = depth[0] if depth else range(1)
        out = np.empty((len(places), len(planes), len(rows), len(columns)), self.dtype)
        box = (slice(rows.start, rows.stop), slice(columns.start, columns.stop))
        for place, z in enumerate(planes if out.size else ()):
            plane, indices = self.validity.planes[z], self.validity.used[z, places]
            wide = plane.reach(box)
            for part in chunk_slices((len(indices), *plane.empty[wide].shape)):
                with np.errstate(over="ignore"):
                    images = read_plane(self.stored, z, indices[part], wide).astype(self.dtype)
                plane.fill(images, indices[part], wide)
                out[part, place] = images[:, *relative(box, wide)][:, :: rows.step, :: columns.step]
        return out if depth else out[:, 0]


def validity_of(frames: Frames) -> Validity:
    """What screening found in these frames. All is valid in those that it left as they were."""
    return frames.validity if isinstance(frames, ScreenedFrames) else Validity.assumed(frames)


def read_plane(
    frames: Frames, z: int, indices: np.ndarray, box: Region = (slice(None), slice(None))
) -> np.ndarray:
    """Some frames of one plane, read in runs, with axes (frame, y, x)."""
    depth = (slice(z, z + 1),) * (len(frames.shape) - 3)
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    parts = [np.asarray(frames[(slice(int(r[0]), int(r[-1]) + 1), *depth, *box)]) for r in runs]
    images = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return images[:, 0] if depth else images
