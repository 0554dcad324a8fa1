"""Cosmic rays: far above anything else that a pixel sees, and sharper than light.

Two-photon speckle, a scanned spot and an EMCCD's single photons each have one of those marks.
"""

import numpy as np
from scipy import ndimage

from .frame_statistics import NEARBY, SIDES, FrameStatistics, neighbours, offsets_within

FEWEST_FRAMES = 6
# Over a pixel's mean: this multiple of the next highest value nearby, and this many
# standard deviations.
LEAST_RATIO, LEAST_DEVIATIONS = 2.5, 8.0
# The deviation of few frames may be far too low. At this count the bar is doubled.
UNSURE_FRAMES = 20
# The highest of 30 two-photon speckles is this multiple of the next with a chance of 1e-6.
IMPOSSIBLE_RATIO, IMPOSSIBLE_FROM_FRAMES = 30.0, 30
# The camera's own tail is exponential at worst, and 98 % of it lies within 4 of its scale.
TAIL_QUANTILE, TAIL_MARGIN = 0.98, 6.0
# At Nyquist sampling, a pixel near a spot's peak has no neighbour under 0.24 of its own light.
NEAR_PEAK, SHARP_SHARE = 0.8, 0.15
TRACK_DEVIATIONS = 5.0
# A shaking stage takes a bright point this far, to pixels that it visits only once. Between
# them it is split differently, and so its peak varies by this factor.
SHAKE_PX, SHAKE_RATIO = 5, 1.5
WITHIN_SHAKE = offsets_within(SHAKE_PX)
FEWEST_NEAR_MISSES = 3  # events just under the bar, which show that the camera's tail goes on


class SpikeSearch:
    """Picks candidates from each pixel's highest value, and judges each in its own frame."""

    def __init__(self, stats: FrameStatistics) -> None:
        self._stats = stats
        self._candidates = np.zeros((0, 2), int)
        self._highest_repeated = 0.0  # how far the light rises anywhere, more than once
        if stats.count >= FEWEST_FRAMES:
            self._candidates = np.argwhere(self._outliers())
            # Most are bright grains, which the statistics alone can clear.
            self._candidates = self._candidates[np.logical_or(*self._criteria(self._candidates))]
        # Each candidate's frame, by its place among those that were counted.
        self.places = stats.top_frame[tuple(self._candidates.T)]

    def struck(self, place: int, frame: np.ndarray) -> np.ndarray | None:
        """A (y, x) mask of what rays have hit or touched in the frame at `place`, if anything."""
        stats, (mean, deviation) = self._stats, self._stats.usual
        candidates = self._candidates[self.places == place]
        at = tuple(candidates.T)
        beside = neighbours(candidates, SIDES, frame.shape)
        frame = np.abs(frame) if frame.dtype.kind == "c" else frame
        height = frame[at] - mean[at]
        ceiling = frame[beside] - mean[beside] + 2 * deviation[beside]
        is_spared = (ceiling < SHARP_SHARE * height) & (frame[beside] <= stats.second[beside])
        stands_out, is_impossible = self._criteria(candidates)
        is_ray = stands_out & (is_spared & ~stats.empty[beside]).any(axis=0) | is_impossible
        is_ray &= height > SHAKE_RATIO * (self._highest_in_others(candidates, place) - mean[at])
        if not is_ray.any():
            return None
        excess = frame - mean
        is_high = (excess > TRACK_DEVIATIONS * deviation) & ~stats.empty
        labels, count = ndimage.label(is_high, np.ones((3, 3)))
        peaks = np.zeros(count + 1)
        np.maximum.at(peaks, labels[is_high], excess[is_high])
        # The flanks and the rings of a real flash are steep too.
        is_ray &= height >= NEAR_PEAK * peaks[labels[at]]
        tracks = np.isin(labels, labels[at][is_ray]) & is_high
        return ndimage.binary_dilation(tracks) & ~stats.empty if tracks.any() else None

    def _highest_in_others(self, candidates: np.ndarray, place: int) -> np.ndarray:
        """The highest value within `SHAKE_PX` of each, in any frame but the one at `place`."""
        stats = self._stats
        near = neighbours(candidates, WITHIN_SHAKE, stats.top.shape)
        highest = np.where(stats.top_frame[near] == place, stats.second[near], stats.top[near])
        return np.where(stats.empty[near], -np.inf, highest).max(axis=0)

    def _criteria(self, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each peak stands out over all else nearby, and whether no light could make it."""
        stats, mean, at = self._stats, self._stats.usual[0], tuple(candidates.T)
        height, near = stats.top[at] - mean[at], neighbours(candidates, NEARBY, mean.shape)
        stands_out = height > LEAST_RATIO * (stats.second[near] - mean[near]).max(axis=0)
        bar = np.maximum(IMPOSSIBLE_RATIO * (stats.second[at] - mean[at]), self._highest_repeated)
        return stands_out, (height > bar) & (stats.count >= IMPOSSIBLE_FROM_FRAMES)

    def _outliers(self) -> np.ndarray:
        stats, (mean, deviation) = self._stats, self._stats.usual
        height, next_height = stats.top - mean, stats.second - mean
        deviations = LEAST_DEVIATIONS * (1 + UNSURE_FRAMES / stats.count)
        is_sound = ~stats.empty & (stats.gaps < stats.count / 2)
        is_single = is_sound & (height > LEAST_RATIO * next_height)
        found = is_single & (height > deviations * deviation)
        if not found.any():
            return found
        lead, self._highest_repeated = height - next_height, np.quantile(next_height, 0.999)
        # The camera's tail shows where there is least light, in peaks that no neighbour shares.
        frames = np.pad(stats.top_frame.astype(np.int32), 1, constant_values=-1)
        is_lone = is_sound.copy()
        for y, x in SIDES + 1:
            is_lone &= frames[y : y + len(lead), x : x + lead.shape[1]] != stats.top_frame
        is_tail = is_lone & (next_height <= np.median(next_height[is_sound]))
        tail = np.quantile(lead[is_tail], TAIL_QUANTILE) if is_tail.any() else 0
        bar = TAIL_MARGIN * max(tail, lead[lead > 0].min())
        # Rare single photons stand far above read noise, but crowd every height up to their last.
        leads = lead[is_single & is_lone]
        while np.count_nonzero((leads > bar / 4) & (leads <= bar)) >= FEWEST_NEAR_MISSES:
            bar *= 1.25
        return found & (lead > bar)
