"""Finding which pixels of which frames are valid, before any other statistic is taken.

One kind of fault can hide another, so whatever is found is left out and the frames are read again.
A sound stack is read once.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from .._base import SpeckleError, Steps, part_of
from . import bad_frames, bad_pixels
from .cosmic_rays import SpikeSearch
from .frame_statistics import FrameStatistics, gaps_in
from .frames import SMALLEST_SIDE_PX, Frames, chunk_slices
from .report import dropped_phrase
from .validity import Mirror, PlaneValidity, Validity, mend, read_plane

MOST_PASSES = 10
# Two halves must each have a variance.
FEWEST_KEPT = 4
# Copies of fewer patterns than are advised were not meant as a stack of that many.
FEW_PATTERNS = 30
# More than a few long tracks cover. It is rather a part of the frame that was lost to white.
LARGEST_RAYS_PX = 300


class Screen:
    """Takes every frame of a stack in order, and then finds its `validity`."""

    def __init__(self, frames: Frames) -> None:
        self._frames = frames
        count, *shape = frames.shape
        self._statistics = [
            FrameStatistics(count, np.zeros(shape[-2:], bool), None)
            for _ in np.ndindex(*shape[:-2])
        ]

    def add(self, chunk: np.ndarray) -> None:
        """Take the next frames, with axes (frame, [z,] y, x)."""
        planes = chunk.reshape(len(chunk), -1, *chunk.shape[-2:]).swapaxes(0, 1)
        for stats, images in zip(self._statistics, planes, strict=True):
            stats.add(range(stats.count, stats.count + len(chunk)), images)

    def validity(
        self, *, is_light: bool, planes_are_apart: bool = False, first_number: int = 0
    ) -> Steps[Validity]:
        """Search the statistics for faults, reading the frames again wherever there is one.

        `is_light` is for intensities, and `planes_are_apart` if each plane has its own exposures.
        Messages number the frames from `first_number`.
        """
        planes: list[PlaneValidity] = []
        total = len(self._statistics)
        for z in range(total):
            steps = _screen_plane(self._frames, z, self._statistics.pop(0), is_light)
            planes.append((yield from part_of(steps, z / total, (z + 1) / total)))
        used = _used_frames(planes, planes_are_apart, first_number)
        return Validity(planes, used, tuple(self._frames.shape[1:]), first_number)


def screen(
    frames: Frames, *, is_light: bool, planes_are_apart: bool = False, first_number: int = 0
) -> Steps[Validity]:
    """Read a stack and find its spoilt frames and pixels. See `Screen.validity` for the options."""
    screening = Screen(frames)
    for part in chunk_slices(frames.shape):
        screening.add(np.asarray(frames[part]))
        yield 0.7 * part.stop / frames.shape[0]
    finding = screening.validity(
        is_light=is_light, planes_are_apart=planes_are_apart, first_number=first_number
    )
    return (yield from part_of(finding, 0.7, 1))


def _screen_plane(
    frames: Frames, z: int, stats: FrameStatistics, is_light: bool
) -> Steps[PlaneValidity]:
    plane, padded = PlaneValidity(stats.count, stats.empty.copy()), None
    for _ in range(MOST_PASSES):
        if void := bad_frames.void_frames(stats):
            plane.dropped |= void
            if "repeated" in void.values() and (loop := bad_frames.copied_loop_frames(stats)):
                plane.loop_frames = loop if loop < FEW_PATTERNS else None
        elif padded is None and (zone := bad_pixels.padded_zone(stats)) is not None:
            padded = zone
        elif not _mark_pixels(plane, stats):
            if plane.has_wrapped or not (washed_out := bad_frames.washed_out_frames(stats)):
                break
            plane.dropped |= washed_out
        kept = plane.kept
        if len(kept) < 2 or plane.empty.all():
            break
        stats = FrameStatistics(len(kept), plane.empty.copy(), padded)
        for part in chunk_slices((len(kept), *plane.empty.shape)):
            stats.add(kept[part].tolist(), read_plane(frames, z, kept[part]))
            yield 0.0

    is_still = not stats.changes.any() and len(frames.shape) > 3  # as a missing file reads
    too_few = len(plane.kept) < min(FEWEST_KEPT, plane.count)
    if too_few or is_still or np.count_nonzero(~plane.empty) < SMALLEST_SIDE_PX**2:
        plane.empty[...] = True
    else:
        yield from _mend_frames(frames, z, plane, stats)
        plane.loop_frames = plane.loop_frames or bad_frames.loop_frames(stats)
        plane.lacks_mean = is_light and not plane.has_wrapped and bad_frames.lacks_mean(stats)
    if plane.empty.any():
        plane.mirror, plane.levels = Mirror.into(plane.empty), np.zeros(plane.count)
        if np.dtype(frames.dtype).kind != "c":
            plane.levels[stats.per_frame["index"]] = stats.per_frame["level"]
    return plane


def _mark_pixels(plane: PlaneValidity, stats: FrameStatistics) -> bool:
    """Add the first kind of spoilt pixels that there is to the empty ones, if there is any."""
    if (missing := bad_pixels.missing_pixels(stats)).any():
        plane.empty |= missing
        return True
    masked, ink = bad_pixels.frozen_pixels(stats)
    masked |= bad_pixels.padded_lines(stats)
    counters = bad_pixels.counter_pixels(stats)
    # Digits that stand still are part of their counter, but a whole row that does is a border.
    if (masked & ~counters).any() or masked.all(axis=1).any():
        plane.empty |= masked
        return True
    plane.has_wrapped = bad_frames.has_wrapped(stats)
    if plane.has_wrapped:  # its dark pixels jump as ink and counters do
        counters &= masked
    else:
        ink |= bad_pixels.inked_pixels(stats)
    stamped = (bad_pixels.lettering(ink & ~counters, stats) | counters) & ~plane.empty
    if stamped.any():
        plane.stamps += ndimage.find_objects(ndimage.label(stamped)[0])
        plane.empty |= stamped
    return bool(stamped.any())


def _mend_frames(
    frames: Frames, z: int, plane: PlaneValidity, stats: FrameStatistics
) -> Steps[None]:
    """Replace cosmic rays, and the gaps in pixels that have a value in nearly all frames."""
    indices = stats.per_frame["index"]
    search = SpikeSearch(stats)
    with_candidates = set() if plane.has_wrapped else set(search.places.tolist())
    places = sorted(with_candidates.union(np.flatnonzero(stats.per_frame["gap_px"]).tolist()))

    def read(place: int) -> tuple[np.ndarray, np.ndarray]:
        frame = read_plane(frames, z, indices[[place]])[0]
        gaps = gaps_in(frame, stats.padded)
        return frame, np.zeros_like(plane.empty) if gaps is None else gaps & ~plane.empty

    def donors(place: int) -> Iterator[np.ndarray]:
        """The nearest frames first: they have the same power and position."""
        for distance in (2**n for n in range(len(indices).bit_length())):
            for other in (place - distance, place + distance):
                if 0 <= other < len(indices):
                    frame, gaps = read(other)
                    # A pixel's highest value may be a ray too.
                    yield np.where(gaps | plane.empty | (stats.top_frame == other), np.nan, frame)

    for done, place in enumerate(places):
        index, (frame, holes) = int(indices[place]), read(place)
        if holes.any():
            plane.gaps[index] = np.argwhere(holes).T.astype(np.int32)
            frame = np.where(holes, stats.second, frame)
        if place in with_candidates and (struck := search.struck(place, frame)) is not None:
            if struck.mean() > bad_frames.INCOMPLETE_SHARE and struck.sum() > LARGEST_RAYS_PX:
                plane.dropped[index] = "incomplete"
                continue
            boxes = ndimage.find_objects(ndimage.label(struck)[0])
            plane.rays[index] = np.array([[(s.start + s.stop) // 2 for s in b] for b in boxes]).T
            holes = holes | struck
        if holes.any():
            plane.mends[index] = mend(frame, holes, stats, donors(place))
        yield done / len(places)


def _used_frames(planes: list[PlaneValidity], are_apart: bool, first_number: int) -> np.ndarray:
    """Planes that share their speckle lose a frame together; others keep as many as the poorest."""
    count = planes[0].count
    lists = [plane.kept for plane in planes if not plane.empty.all()]
    if lists and not are_apart:
        lists = [np.flatnonzero(np.bincount(np.concatenate(lists)) == len(lists))] * len(lists)
    used = min(map(len, lists), default=0)
    if used < min(FEWEST_KEPT, count):
        dropped = {index: why for plane in planes for index, why in plane.dropped.items()}
        if dropped and count - len(dropped) < FEWEST_KEPT:
            raise SpeckleError(
                f"Too few of the {count} frames are left: {dropped_phrase(dropped, first_number)}. "
                "Check the camera and the shutter, and record 100 or more frames, each under a "
                "different speckle pattern."
            )
        raise SpeckleError(
            "Hardly any pixel holds an image in all the frames: the rest are NaN (not a number), "
            "masked, padding or text. Use the camera's raw frames, or a range of these."
        )
    remaining = iter(lists)
    return np.array([(lists[0] if p.empty.all() else next(remaining))[:used] for p in planes])
