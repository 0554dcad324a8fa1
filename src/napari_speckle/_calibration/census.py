"""One pass over a plane's frames, which gathers the evidence of anything that spoils them."""

import zlib
from functools import cached_property

import numpy as np
from scipy import ndimage

BIN_PX, MOST_BINS_A_SIDE = 4, 32
CHECKERBOARD = (-1.0) ** np.indices((BIN_PX, BIN_PX)).sum(axis=0)
# The brightest and darkest bins are capped, so that a cosmic ray does not speak for its frame.
CAPPED_SHARE = 0.02
CENSUS_BYTES_PER_PIXEL = 100  # with the search of it
TRACED_FRAMES, SAMPLED_FRAMES = 512, 32
SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])
NEARBY = np.indices((5, 5)).reshape(2, -1).T - 2
EDGE_ROWS = np.array([[0, 1, 2], [-1, -2, -3]])
# Registration blends the padding into this many pixels, if it interpolates with a cubic.
BLENDED_PX = 2
LARGEST_SINGLE = float(np.finfo(np.float32).max)

FRAME_FACTS = np.dtype(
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


class Census:
    """Facts about each frame and each pixel, leaving out the pixels that are known to be `empty`.

    Complex frames count by their modulus. A gap counts as the pixel's previous value.
    """

    def __init__(self, count: int, empty: np.ndarray, padded: np.ndarray | None) -> None:
        shape = empty.shape
        self.empty, self.padded, self.count = empty, padded, 0
        self.facts = np.zeros(count, FRAME_FACTS)
        self.gaps, self.zeros, self.changes, self.top_hits, self.top_frame = np.zeros(
            (5, *shape), np.min_scalar_type(count)
        )
        self.zero_lines = [np.zeros(side, int) for side in shape]  # frames, by row and by column
        # Summed from frame to frame: each change's size, and whether the next row's has its sign.
        self.edge_steps = np.zeros((*EDGE_ROWS.shape, shape[1]))
        self.edge_agreement = np.zeros((len(EDGE_ROWS), shape[1]))
        self._sums = np.zeros((2, *shape))  # of all but each pixel's top value, and their squares
        self._valid = ~empty if empty.any() else None
        self._was_zero = np.zeros(shape, bool)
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

    def add(self, index: int, stored: np.ndarray) -> None:
        facts = self.facts[self.count]
        frame = stored if self._valid is None else np.where(self._valid, stored, 0)
        frame = np.ascontiguousarray(frame, frame.dtype.newbyteorder("="))
        checksum = zlib.crc32(frame.data)
        gaps = gaps_in(stored, self.padded)
        frame = np.abs(frame) if frame.dtype.kind == "c" else frame
        present = self._valid
        if gaps is not None:
            gaps &= ~self.empty
            self.gaps += gaps
            facts["gap_px"] = np.count_nonzero(gaps)
            frame = np.where(gaps, self._previous if self.count else _typical(frame, gaps), frame)
            present = ~(gaps | self.empty)
        values = frame if present is None else frame[present]
        if values.size:
            facts["lowest"] = lowest = values.min()
            facts["lit_px"] = np.count_nonzero(values > lowest)
            if lowest <= 0:
                self._add_zeros(frame == 0 if present is None else present & (frame == 0), facts)
        # The second checksum makes a chance match impossible in practice.
        facts["checksum"] = checksum << 32 | zlib.crc32(values[::7].tobytes())
        facts["index"] = index
        self._add_bins(frame, facts)
        self._add_pixels(frame)
        self.count += 1

    @cached_property
    def usual(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's mean and standard deviation, without its highest value."""
        mean, square = self._sums / max(self.count - 1, 1)
        return mean, np.sqrt((square - mean**2).clip(0))

    def below_top(self, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for some pixels, without any of the frames in which they are at their top."""
        top, hits = self.top[where].astype(float), self.top_hits[where].astype(float)
        total, squares = self._sums[:, where] - (hits - 1) * np.array([top, top**2])
        others = (self.count - hits).clip(1)
        return total / others, np.sqrt((squares / others - (total / others) ** 2).clip(0))

    @property
    def mean(self) -> np.ndarray:
        return (self._sums[0] + self.top) / self.count

    def _add_pixels(self, frame: np.ndarray) -> None:
        if not self.count:
            self.top: np.ndarray = frame.copy()
            self.low: np.ndarray = frame.copy()
            self._previous: np.ndarray = frame.copy()
            self.top_hits += 1
            return
        self.changes += frame != self._previous
        steps = frame[EDGE_ROWS].astype(float) - self._previous[EDGE_ROWS]
        self.edge_steps += np.abs(steps)
        self.edge_agreement += np.sign(steps[:, 0] * steps[:, 1])
        is_higher = frame > self.top
        self.top_hits *= ~is_higher
        self.top_hits += frame >= self.top
        np.maximum(
            self.top_frame, is_higher * self.top_frame.dtype.type(self.count), out=self.top_frame
        )
        lower = np.minimum(frame, self.top)
        self.second: np.ndarray = np.maximum(self.second, lower) if self.count > 1 else lower
        np.maximum(self.top, frame, out=self.top)
        np.minimum(self.low, frame, out=self.low)
        exact = lower.astype(float)
        self._sums[0] += exact
        self._sums[1] += np.square(exact, out=exact)
        self._previous[...] = frame

    def _add_zeros(self, zeros: np.ndarray, facts: np.void) -> None:
        self.zeros += zeros
        dark = zeros | self.empty
        for axis, lines in enumerate(self.zero_lines):
            lines += dark.all(axis=1 - axis)
        down, across = zeros[1:] != zeros[:-1], zeros[:, 1:] != zeros[:, :-1]
        lone = down[1:, 1:-1] & down[:-1, 1:-1] & across[1:-1, 1:] & across[1:-1, :-1]
        facts["zero_px"] = np.count_nonzero(zeros)
        facts["zero_outline_px"] = np.count_nonzero(down) + np.count_nonzero(across)
        if self.count:  # a dead pixel is no speck
            facts["zero_specks"] = np.count_nonzero(lone & (zeros != self._was_zero)[1:-1, 1:-1])
        self._was_zero = zeros

    def _add_bins(self, frame: np.ndarray, facts: np.void) -> None:
        pixels = frame.take(self._bins)
        parts = np.array([np.ones(BIN_PX**2), CHECKERBOARD.ravel()]) @ pixels / BIN_PX**2
        for traces, part in zip((self.traces, self.noise_traces), parts, strict=True):
            traces[self.count : self.count + 1] = part
        if self.count % -(-len(self.facts) // SAMPLED_FRAMES) == 0:
            self.samples.append(pixels.T)
        facts["uniform_share"] = (pixels == pixels[0]).all(axis=0).mean()
        parts.sort()
        capped = int(CAPPED_SHARE * pixels.shape[1])
        parts = parts.clip(parts[:, [capped]], parts[:, [-1 - capped]])
        facts["level"], facts["darkest_bin"] = parts[0].mean(), parts[0, 0]
        facts["bin_variance"], facts["bin_noise"] = parts.var(axis=1)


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
