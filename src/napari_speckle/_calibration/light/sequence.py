"""How the patterns follow one another, from the corrected frames' structure function over time.

Under a slow diffuser the difference between frames grows with their lag to a plateau. Under a scan
it falls again, whenever the next row passes beside an earlier one.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from ..._base import Steps
from ..._base.regions import Region
from ..._screening.bad_frames import SAME_SHARE, structure_function, weighted_changes
from ..._screening.frames import Frames, chunk_slices
from ..._screening.validity import validity_of
from ..correction import Correction

TRACED_VALUES = 1_000_000  # gives a correlation to a few thousandths, in 4 MB
FEWEST_TRACED_PIXELS = 256  # gives that of a single pair of frames to 1/16
# Patterns have come back if they differ by less than this share of what they did before.
RETURN_SHARE = 0.8
SIGNIFICANT = 4.0  # standard errors: chance passes at one lag in 30 000
# An exponential decay that is cut off here loses the same share of its sum.
NEGLIGIBLE_CORRELATION = 0.05
# A diffuser's correlation dies away exponentially or faster. This many times slower is the sample.
OUTLASTING_RATIO = 3.0


@dataclass(frozen=True)
class PatternSequence:
    """How the illumination changes from frame to frame."""

    correlation: float  # between one frame and the next
    independent_frames: float  # random patterns that would light the field as evenly
    is_scan: bool = False
    outlasts_patterns: bool = False  # something changes far more slowly than the speckle does


def independent_patterns(count: float, correlation: float) -> float:
    """What `count` frames are worth if their correlation falls as c^lag: count·(1 − c)/(1 + c)."""
    return count * (1 - correlation) / (1 + correlation)


def measure_sequence(
    frames: Frames, window: Region, noise_variance: np.ndarray, correction: Correction
) -> Steps[PatternSequence]:
    """Follow a lattice of a (y, x) window's pixels through every corrected frame.

    `noise_variance` is that of the window's pixels, in counts².
    """
    count, *shape = frames.shape
    region = (slice(None),) * (len(shape) - 2) + window
    wanted = max(TRACED_VALUES // count, FEWEST_TRACED_PIXELS)
    imaged = validity_of(frames).imaged[window]
    stride = ceil((noise_variance.size * imaged.mean() / wanted) ** 0.5)
    y, x = np.nonzero(imaged)
    on_lattice = ((y - y[0]) % stride == 0) & ((x - x[0]) % stride == 0)
    lattice = (..., y[on_lattice], x[on_lattice])
    traces = []
    for part in chunk_slices(frames.shape):
        chunk = correction.read(frames, part, region)[lattice]
        traces.append(chunk.reshape(len(chunk), -1))
        yield part.stop / count
    noise = noise_variance[lattice].ravel()
    return _interpret(*weighted_changes(np.concatenate(traces), noise, has_offset=False))


def _interpret(changes: np.ndarray, noise: float) -> PatternSequence:
    count = len(changes)
    difference, lag_energy, _ = structure_function(changes, np.arange(count))
    difference = (difference - noise).clip(0)
    difference[0] = 0
    energy = np.sum(np.abs(changes) ** 2, axis=1, dtype=float)
    apart = count // 3 + 1
    products = np.einsum("mp,mp->m", changes[apart:], changes[:-apart].conj()).real
    # A frame's own energy cancels between lags, except for the frames that a lag leaves out.
    left_out = np.minimum(np.arange(count) / np.arange(count, 0, -1), 1)
    scatter = np.sqrt(products.var() + left_out * energy.var() / 2)
    surplus = lag_energy - energy.mean()
    # The frames before and after a bright vesicle differ little, yet no pattern has come back.
    is_return = _comes_back(difference, scatter) & _comes_back(difference - surplus, scatter)
    cycle = _cycle_frames(is_return & (difference < SAME_SHARE * difference[1]))
    # A loop comes back at its end whatever it holds, so only its first half tells.
    telling = difference if cycle == count else difference[: cycle // 2 + 1]
    pairs = cycle - np.arange(len(telling))
    if is_return[: len(telling)].any():
        spread = np.average(telling, weights=pairs)
        return PatternSequence(float(np.clip(1 - difference[1] / spread, 0, 1)), cycle, True)

    reach = len(telling) // 2
    for _ in range(4):
        if (plateau := np.average(telling[reach:], weights=pairs[reach:])) <= 0:
            return PatternSequence(0.0, count)
        correlation = 1 - telling / plateau
        # Once it has died away the correlation is chance, which would only add scatter.
        reach = min(int(np.argmax(correlation < NEGLIGIBLE_CORRELATION)), len(telling) // 2)
    frames_per_pattern = 1 + 2 * correlation[1:reach] @ pairs[1:reach] / cycle
    step = max(float(correlation[1]), 0)
    slowness = independent_patterns(frames_per_pattern, step)  # 1 under an exponential decay
    outlasts = step > NEGLIGIBLE_CORRELATION and slowness > OUTLASTING_RATIO
    return PatternSequence(step, float(cycle / frames_per_pattern), False, bool(outlasts))


def _comes_back(difference: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Whether the patterns at each lag are clearly more alike than at a shorter one."""
    greatest = np.maximum.accumulate(difference)
    fresh_share = difference[1] / max(greatest[-1], 1e-300)
    independent_pairs = (fresh_share * np.arange(len(difference), 0, -1)).clip(1)
    by_chance = SIGNIFICANT * scatter / np.sqrt(independent_pairs)
    return np.asarray(difference < np.minimum(RETURN_SHARE * greatest, greatest - by_chance))


def _cycle_frames(is_same: np.ndarray) -> int:
    """After how many frames the same patterns recur, as from a wheel; all of them if never."""
    for lag in np.flatnonzero(is_same).tolist():
        second_cycle = is_same[2 * lag - 1 : 2 * lag + 2]
        if len(second_cycle) < 3 or second_cycle.any():
            return int(lag)
    return len(is_same)
