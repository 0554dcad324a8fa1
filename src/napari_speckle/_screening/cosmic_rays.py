"""Cosmic rays: far above anything else that a pixel sees, and sharper than light.

Two-photon speckle, a scanned spot and an EMCCD's single photons each have one of those marks.
"""

import numpy as np
from scipy import ndimage

from .frame_statistics import NEARBY, SIDES, FrameStatistics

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
CROWD = 3  # events just under the bar, which show that the camera's tail goes on


class SpikeSearch:
    """Picks suspects from a census, and judges them in the frames where they peak."""

    def __init__(self, census: FrameStatistics) -> None:
        self._census = census
        self._suspects = np.zeros((0, 2), int)
        self._liveliest = 0.0  # how far the light rises anywhere, more than once
        if census.count >= FEWEST_FRAMES:
            self._suspects = np.argwhere(self._outliers())
            # Most are bright grains, which the census alone can clear.
            self._suspects = self._suspects[np.logical_or(*self._marks(self._suspects))]
        # A suspect's frame, by its place in the census.
        self._places = census.top_frame[tuple(self._suspects.T)]

    @property
    def places(self) -> list[int]:
        return np.unique(self._places).tolist()

    def struck(self, place: int, frame: np.ndarray) -> np.ndarray | None:
        """The pixels of a frame that rays have hit or touched, if any."""
        census, (mean, deviation) = self._census, self._census.usual
        suspects = self._suspects[self._places == place]
        at = tuple(suspects.T)
        beside = _around(suspects, SIDES, frame.shape)
        frame = np.abs(frame) if frame.dtype.kind == "c" else frame
        height = frame[at] - mean[at]
        ceiling = frame[beside] - mean[beside] + 2 * deviation[beside]
        is_spared = (ceiling < SHARP_SHARE * height) & (frame[beside] <= census.second[beside])
        towers, is_impossible = self._marks(suspects)
        is_ray = towers & (is_spared & ~census.empty[beside]).any(axis=0) | is_impossible
        if not is_ray.any():
            return None
        excess = frame - mean
        is_high = (excess > TRACK_DEVIATIONS * deviation) & ~census.empty
        labels, count = ndimage.label(is_high, np.ones((3, 3)))
        peaks = np.zeros(count + 1)
        np.maximum.at(peaks, labels[is_high], excess[is_high])
        # The flanks and the rings of a real flash are steep too.
        is_ray &= height >= NEAR_PEAK * peaks[labels[at]]
        tracks = np.isin(labels, labels[at][is_ray]) & is_high
        return ndimage.binary_dilation(tracks) & ~census.empty if tracks.any() else None

    def _marks(self, suspects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each peak towers over all else nearby, and whether no light could make it."""
        census, mean, at = self._census, self._census.usual[0], tuple(suspects.T)
        height, near = census.top[at] - mean[at], _around(suspects, NEARBY, mean.shape)
        towers = height > LEAST_RATIO * (census.second[near] - mean[near]).max(axis=0)
        bar = np.maximum(IMPOSSIBLE_RATIO * (census.second[at] - mean[at]), self._liveliest)
        return towers, (height > bar) & (census.count >= IMPOSSIBLE_FROM_FRAMES)

    def _outliers(self) -> np.ndarray:
        census, (mean, deviation) = self._census, self._census.usual
        height, next_height = census.top - mean, census.second - mean
        deviations = LEAST_DEVIATIONS * (1 + UNSURE_FRAMES / census.count)
        is_sound = ~census.empty & (census.gaps < census.count / 2)
        is_single = is_sound & (height > LEAST_RATIO * next_height)
        found = is_single & (height > deviations * deviation)
        if not found.any():
            return found
        lead, self._liveliest = height - next_height, np.quantile(next_height, 0.999)
        # The camera's tail shows where there is least light, in peaks that no neighbour shares.
        frames = np.pad(census.top_frame.astype(np.int32), 1, constant_values=-1)
        is_lone = is_sound.copy()
        for y, x in SIDES + 1:
            is_lone &= frames[y : y + len(lead), x : x + lead.shape[1]] != census.top_frame
        is_tail = is_lone & (next_height <= np.median(next_height[is_sound]))
        tail = np.quantile(lead[is_tail], TAIL_QUANTILE) if is_tail.any() else 0
        bar = TAIL_MARGIN * max(tail, lead[lead > 0].min())
        # Rare single photons stand far above read noise, but crowd every height up to their last.
        leads = lead[is_single & is_lone]
        while np.count_nonzero((leads > bar / 4) & (leads <= bar)) >= CROWD:
            bar *= 1.25
        return found & (lead > bar)


def _around(
    pixels: np.ndarray, steps: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, ...]:
    """Indices with axes (step, pixel)."""
    return tuple((pixels[:, None] + steps).clip(0, np.subtract(shape, 1)).T)
