"""Statistics of each frame and each pixel of a plane, from one pass, in which faults show."""

import zlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage

from .._kernels import library

BIN_PX, MOST_BINS_A_SIDE = 4, 32
CHECKERBOARD = (-1.0) ** np.indices((BIN_PX, BIN_PX)).sum(axis=0)
# The brightest and darkest bins are capped, so that a cosmic ray does not speak for its frame.
CAPPED_SHARE = 0.02
SCREENING_BYTES_PER_PIXEL = 100  # with the search of it
TRACED_FRAMES, SAMPLED_FRAMES = 512, 32
SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])
EDGE_ROWS = np.array([[0, 1, 2], [-1, -2, -3]])
FROM_EACH_END = (slice(None), slice(None, None, -1))
# Light that fades to zero leaves its last line with a lit pixel or two, and padding with many.
ABRUPT_LINE_PX = 10
# Registration blends the padding into this many pixels, if it interpolates with a cubic.
BLENDED_PX = 2
# Sums are taken over this many values at a time, whose double precision fits the processor's cache.
EXACT_VALUES = 65_000
LARGEST_SINGLE = float(np.finfo(np.float32).max)

PER_FRAME = np.dtype(
    [
        ("index", "i8"),
        ("checksum", "u8"),
        ("lowest", "f8"),
        ("lit_px", "i8"),  # above the lowest
        ("gap_px", "i8"),
        ("zero_px", "i8"),
        ("zero_outline_px", "i8"),
        ("zero_specks", "i8"),  # lone pixels that have just become zero, or ceased to be
        ("uniform_share", "f4"),  # of the bins
        ("level", "f8"),
        ("darkest_bin", "f8"),
        ("bin_variance", "f8"),
        ("bin_noise", "f8"),  # the part of that variance that white noise explains
    ]
)


def gaps_in(frame: np.ndarray, padded: np.ndarray | None) -> np.ndarray | None:
    """The pixels with no value, if there are any. Where it is `padded`, zero is no value."""
    gaps = None
    if frame.dtype.kind in "fc" and not np.abs(frame).max() <= LARGEST_SINGLE:
        gaps = ~(np.abs(frame) <= LARGEST_SINGLE)
    if padded is not None and (zeros := padded & (frame == 0)).any():
        zeros = ndimage.maximum_filter(zeros, 2 * BLENDED_PX + 1)
        gaps = zeros if gaps is None else gaps | zeros
    return gaps


def offsets_within(reach_px: int) -> np.ndarray:
    """The steps (y, x) to each pixel of the square that reaches so far, as (step, 2)."""
    return np.indices((2 * reach_px + 1,) * 2).reshape(2, -1).T - reach_px


NEARBY = offsets_within(2)


def neighbours(pixels: np.ndarray, steps: np.ndarray, shape: tuple[int, ...]) -> tuple:
    """An index, with axes (step, pixel), of the points `steps` from each (y, x) of `pixels`."""
    return tuple((pixels[:, None] + steps).clip(0, np.subtract(shape, 1)).T)


class FrameStatistics:
    """Running statistics of `count` frames, without the (y, x) that are known to be `empty`.

    Complex frames count by their modulus. A gap (see `gaps_in`) counts as the pixel's previous
    value.

    Attributes
    ----------
    per_frame
        One record of PER_FRAME for each frame.
    top, second, low
        Each pixel's highest, second highest and lowest value.
    top_frame, top_hits
        The place of the frame in which it first reached its top, and how often it did.
    gaps, zeros, changes
        In how many frames each pixel had no value, was zero, or differed from the one before.
    """

    def __init__(self, count: int, empty: np.ndarray, padded: np.ndarray | None) -> None:
        shape = empty.shape
        self.empty, self.padded, self.count = empty, padded, 0
        self.per_frame = np.zeros(count, PER_FRAME)
        self.gaps, self.zeros, self.changes, self.top_hits, self.top_frame = np.zeros(
            (5, *shape), np.promote_types(np.min_scalar_type(count), np.uint16)
        )
        self.zero_lines = [np.zeros(side, int) for side in shape]  # frames, by row and by column
        self.abrupt_ends = np.zeros((2, 2), int)  # of outer ones, by axis and end
        # Summed from frame to frame: each change's size, and whether the next row's has its sign.
        self.edge_steps = np.zeros((*EDGE_ROWS.shape, shape[1]))
        self.edge_agreement = np.zeros((len(EDGE_ROWS), shape[1]))
        self._sums = np.zeros((2, *shape))  # of all but each pixel's top value, and their squares
        self._valid = ~empty if empty.any() else None
        self._was_zero, self._previous = np.zeros(shape, bool), np.zeros(0)
        lattice = _as_bins(np.ravel_multi_index(np.ix_(*map(_lattice_px, shape)), shape))
        is_clear = ~empty.take(lattice).any(axis=1)
        # (pixel, bin), in a flattened frame: reductions are quicker with the long axis last.
        self._bins = lattice[is_clear | (not is_clear.any())].T.copy()
        bins = self._bins.shape[1]
        # Each bin's mean and its checkerboard, which holds only noise, in the first frames.
        self.traces, self.noise_traces = (
            np.zeros((min(count, most), bins), np.float32)
            for most in (TRACED_FRAMES, SAMPLED_FRAMES)
        )
        self.samples: list[np.ndarray] = []  # (bin, pixel), of frames from all over the run

    def add(self, indices: Sequence[int], chunk: np.ndarray) -> None:
        """Take the next frames (frame, y, x), which have these `indices` in the stack."""
        places = range(self.count, self.count + len(chunk))
        self.per_frame["index"][places] = indices
        previous = self._previous
        frames = [self._add_frame(*pair) for pair in zip(places, chunk, strict=True)]
        self._add_bins(np.array([frame.take(self._bins) for frame in frames]))
        self._add_pixels(frames, previous)
        self.count, self._previous = places.stop, frames[-1].copy()

    @cached_property
    def usual(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's mean and standard deviation, without its highest value."""
        mean, square = self._sums / max(self.count - 1, 1)
        return mean, np.sqrt((square - mean**2).clip(0))

    @cached_property
    def step(self) -> float:
        """The least by which any pixel's top exceeds its next value: a count, in whole numbers."""
        steps = np.concatenate([self.top.astype(float) - each for each in (self.second, self.low)])
        return float(steps[steps > 0].min(initial=steps.max()))

    @cached_property
    def is_clipped(self) -> np.ndarray:
        """Whether each pixel reaches the highest value of all, more than once."""
        return (self.top == self.top.max()) & (self.top_hits > 1)

    def below_top(self, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for the pixels of a mask, without any frame in which they are at their top."""
        top, hits = self.top[where].astype(float), self.top_hits[where].astype(float)
        total, squares = self._sums[:, where] - (hits - 1) * np.array([top, top**2])
        others = (self.count - hits).clip(1)
        return total / others, np.sqrt((squares / others - (total / others) ** 2).clip(0))

    @property
    def mean(self) -> np.ndarray:
        return (self._sums[0] + self.top) / self.count

    def _add_frame(self, place: int, stored: np.ndarray) -> np.ndarray:
        """Fill in the frame's record, and give the frame back real and without gaps."""
        per_frame = self.per_frame[place]
        own = stored if self._valid is None else np.where(self._valid, stored, 0)
        own = np.ascontiguousarray(own, own.dtype.newbyteorder("="))
        frame, present = np.abs(own) if own.dtype.kind == "c" else own, self._valid
        if (gaps := gaps_in(stored, self.padded)) is not None:
            gaps &= ~self.empty
            self.gaps += gaps
            per_frame["gap_px"] = np.count_nonzero(gaps)
            frame = np.where(gaps, self._previous if place else _typical(frame, gaps), frame)
            present = ~(gaps | self.empty)
        self._previous = frame
        values = frame if present is None else frame[present]
        if values.size:
            per_frame["lowest"] = lowest = values.min()
            per_frame["lit_px"] = np.count_nonzero(values > lowest)
            if lowest <= 0:
                self._add_zeros(place, frame == 0 if present is None else present & (frame == 0))
        # The second checksum makes a chance match impossible in practice.
        per_frame["checksum"] = zlib.crc32(own.data) << 32 | zlib.crc32(values[::7].tobytes())
        return frame

    def _add_pixels(self, frames: list[np.ndarray], previous: np.ndarray) -> None:
        first = self.count
        if not first:
            (previous, *frames), first = frames, 1
            self.top: np.ndarray = previous.copy()
            self.low: np.ndarray = previous.copy()
            self.second: np.ndarray = np.zeros_like(self.top)
            self.top_hits += 1
        if not frames:
            return
        edges = np.diff(np.array([each[EDGE_ROWS] for each in (previous, *frames)], float), axis=0)
        self.edge_steps += np.abs(edges).sum(axis=0)
        self.edge_agreement += np.sign(edges[:, :, 0] * edges[:, :, 1]).sum(axis=0)
        kinds = {(each.dtype, each.shape) for each in (self.top, self.changes, previous, *frames)}
        if library.compiled and kinds == {(np.dtype(np.uint16), previous.shape)}:
            extremes = self.top, self.second, self.low, self.top_hits, self.top_frame, self.changes
            images, into = library.Struct(previous, *frames), library.Struct(*extremes, *self._sums)
            library.call("add_extremes", 1 + len(frames), previous.size, images, first, into)
            return
        lowers = np.empty((len(frames), *previous.shape), previous.dtype)
        for place, (frame, lower) in enumerate(zip(frames, lowers, strict=True), start=first):
            self.changes += frame != previous
            is_higher, previous = frame > self.top, frame
            self.top_hits *= ~is_higher
            self.top_hits += frame >= self.top
            stamp = self.top_frame.dtype.type(place)
            np.maximum(self.top_frame, is_higher * stamp, out=self.top_frame)
            np.minimum(frame, self.top, out=lower)
            np.maximum(self.top, frame, out=self.top)
            np.minimum(self.low, frame, out=self.low)
        second = lowers.max(axis=0)
        self.second = np.maximum(self.second, second) if first > 1 else second
        step = max(1, EXACT_VALUES // lowers[:, 0].size)
        for top in range(0, len(previous), step):
            exact = lowers[:, top : top + step].astype(float)
            self._sums[0, top : top + step] += exact.sum(axis=0)
            self._sums[1, top : top + step] += np.einsum("myx,myx->yx", exact, exact)

    def _add_zeros(self, place: int, zeros: np.ndarray) -> None:
        per_frame = self.per_frame[place]
        self.zeros += zeros
        dark = zeros | self.empty
        for axis, lines in enumerate(self.zero_lines):
            lit_px = dark.shape[1 - axis] - np.count_nonzero(dark, axis=1 - axis)
            lines += lit_px == 0
            for end, order in enumerate(FROM_EACH_END):
                depth = np.argmax(lit_px[order] > 0)
                self.abrupt_ends[axis, end] += depth > 0 and lit_px[order][depth] >= ABRUPT_LINE_PX
        down, across = zeros[1:] != zeros[:-1], zeros[:, 1:] != zeros[:, :-1]
        lone = down[1:, 1:-1] & down[:-1, 1:-1] & across[1:-1, 1:] & across[1:-1, :-1]
        per_frame["zero_px"] = np.count_nonzero(zeros)
        per_frame["zero_outline_px"] = np.count_nonzero(down) + np.count_nonzero(across)
        if place:  # a dead pixel is no speck
            per_frame["zero_specks"] = np.count_nonzero(
                lone & (zeros != self._was_zero)[1:-1, 1:-1]
            )
        self._was_zero = zeros

    def _add_bins(self, pixels: np.ndarray) -> None:
        """With axes (frame, pixel, bin)."""
        places = slice(self.count, self.count + len(pixels))
        per_frame, apart = self.per_frame[places], -(-len(self.per_frame) // SAMPLED_FRAMES)
        parts = np.array([np.ones(BIN_PX**2), CHECKERBOARD.ravel()]) @ pixels / BIN_PX**2
        for kind, traces in enumerate((self.traces, self.noise_traces)):
            traces[places] = parts[: len(traces[places]), kind]
        self.samples += [each.T.copy() for each in pixels[-self.count % apart :: apart]]
        per_frame["uniform_share"] = (pixels == pixels[:, :1]).all(axis=1).mean(axis=1)
        parts.sort()
        capped = int(CAPPED_SHARE * pixels.shape[-1])
        parts = parts.clip(parts[..., [capped]], parts[..., [-1 - capped]])
        per_frame["level"], per_frame["darkest_bin"] = parts[:, 0].mean(axis=1), parts[:, 0, 0]
        per_frame["bin_variance"], per_frame["bin_noise"] = parts.var(axis=2).T


def _typical(frame: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """A stand-in for the gaps of the first frame: low, so that it is no pixel's peak."""
    values = frame[~gaps & (frame != 0)]
    return np.asarray(np.quantile(values, 0.01) if values.size else 0).astype(frame.dtype)


def _lattice_px(side: int) -> np.ndarray:
    """The rows of bins that are spread unevenly, so that no grid of spots falls in step."""
    bins = min(side // BIN_PX, MOST_BINS_A_SIDE)
    pitch = side // bins
    starts = np.arange(bins) * side // bins
    starts += np.random.default_rng(0).integers(0, pitch - BIN_PX + 1, bins)
    return (starts[:, None] + np.arange(BIN_PX)).ravel()


def _as_bins(lattice: np.ndarray) -> np.ndarray:
    rows = lattice.reshape(len(lattice) // BIN_PX, BIN_PX, -1, BIN_PX)
    return rows.swapaxes(1, 2).reshape(-1, BIN_PX**2)
