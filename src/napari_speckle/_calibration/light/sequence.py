"""How the patterns follow one another, from how much frames differ at every lag.

Under a slow diffuser the difference grows to a plateau. Under a scan it falls again, whenever
the next row passes beside an earlier one.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import fft

from ..._base.steps import Steps
from ..._screening.frames import Frames, chunk_slices
from ..._screening.validity import imaged_pixels
from ..camera.noise import NoiseLine
from ..correction import Correction

TRACED_VALUES = 1_000_000  # gives a correlation to a few thousandths, in 4 MB
FEWEST_TRACED_PIXELS = 256  # gives that of a single pair of frames to 1/16
# Patterns have come back if they differ by less than this share of what they did before.
RETURN_SHARE = 0.8
# They are the same again if they differ by less than this share of one step.
REPEAT_SHARE = 0.3
SIGNIFICANT = 4.0  # standard errors: chance passes at one lag in 30 000
# An exponential decay that is cut off here loses the same share of its sum.
NEGLIGIBLE_CORRELATION = 0.05
# A diffuser's correlation dies away exponentially or faster. This many times slower is the sample.
OUTLASTING_RATIO = 3.0


@dataclass(frozen=True)
class PatternSequence:
    correlation: float  # between one frame and the next
    independent_frames: float  # random patterns that would light the field as evenly
    is_scan: bool = False
    outlasts_patterns: bool = False  # something changes far more slowly than the speckle does


def measure_sequence(
    frames: Frames,
    correction: Correction,
    window: tuple[slice, slice],
    light: np.ndarray,
    line: NoiseLine,
) -> Steps[PatternSequence]:
    """Follow a lattice of the window's pixels through every frame."""
    count, *shape = frames.shape
    region = (slice(None),) * (len(shape) - 2) + window
    wanted = max(TRACED_VALUES // count, FEWEST_TRACED_PIXELS)
    imaged = imaged_pixels(frames)[window]
    stride = ceil((light[region].size * imaged.mean() / wanted) ** 0.5)
    y, x = np.nonzero(imaged)
    on_lattice = ((y - y[0]) % stride == 0) & ((x - x[0]) % stride == 0)
    lattice = (..., y[on_lattice], x[on_lattice])
    noise = line.gain * light[region][lattice].real.clip(0).ravel() + line.read_variance
    traces = []
    for part in chunk_slices(frames.shape):
        chunk = correction.read(frames, part, region)[lattice]
        traces.append(chunk.reshape(len(chunk), -1))
        yield part.stop / count
    return _interpret(*_difference_by_lag(np.concatenate(traces), noise))


def _difference_by_lag(
    traces: np.ndarray, noise_variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Half the squared difference of the patterns from lag 0 on, and its scatter for one pair.

    Last comes how much of it is only that the frames at each lag have more energy than most.
    `traces` has axes (frame, pixel).
    """
    count = len(traces)
    mean = traces.mean(axis=0)
    changes = traces - mean
    # Tempered, so that a few bright pixels do not decide for the field.
    variance = np.mean(np.abs(changes) ** 2, axis=0)
    weights = 1 / np.sqrt(variance + variance.mean())
    changes, mean = changes * weights, mean * weights
    if not np.iscomplexobj(traces) and mean.any():
        changes -= np.outer(changes @ mean / (mean @ mean), mean)  # flicker and bleaching
    power = np.zeros(2 * count)
    for first in range(0, changes.shape[1], FEWEST_TRACED_PIXELS):
        spectra = fft.fft(changes[:, first : first + FEWEST_TRACED_PIXELS], 2 * count, axis=0)
        power += np.sum(np.abs(spectra) ** 2, axis=1, dtype=float)
    energy = np.sum(np.abs(changes) ** 2, axis=1, dtype=float)
    squares = (np.cumsum(energy) + np.cumsum(energy[::-1]))[::-1] / 2
    difference = (squares - fft.ifft(power).real[:count]) / np.arange(count, 0, -1)
    difference[1:] -= noise_variance @ weights**2
    apart = count // 3 + 1
    products = np.einsum("mp,mp->m", changes[apart:], changes[:-apart].conj()).real
    # A frame's own energy cancels between lags, except for the frames that a lag leaves out.
    left_out = np.minimum(np.arange(count) / np.arange(count, 0, -1), 1)
    scatter = np.sqrt(products.var() + left_out * energy.var() / 2)
    return difference.clip(0), scatter, squares / np.arange(count, 0, -1) - energy.mean()


def _interpret(difference: np.ndarray, scatter: np.ndarray, surplus: np.ndarray) -> PatternSequence:
    count = len(difference)
    # The frames before and after a bright vesicle differ little, yet no pattern has come back.
    is_return = _comes_back(difference, scatter) & _comes_back(difference - surplus, scatter)
    cycle = _cycle_frames(is_return & (difference < REPEAT_SHARE * difference[1]))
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
    outlasts = step > NEGLIGIBLE_CORRELATION and frames_per_pattern * (
        1 - step
    ) > OUTLASTING_RATIO * (1 + step)
    return PatternSequence(
        step, float(cycle / frames_per_pattern), outlasts_patterns=bool(outlasts)
    )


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
        second_turn = is_same[2 * lag - 1 : 2 * lag + 2]
        if len(second_turn) < 3 or second_turn.any():
            return int(lag)
    return len(is_same)
