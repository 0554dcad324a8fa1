"""The period with which a modulator replays its patterns, in a sample that may move."""

import numpy as np

from ..._screening.bad_frames import FEWEST_PAIRS, SIGNIFICANT

# Fresh noise and a moving sample leave less than all of a step the same, but more than this.
LEAST_CORRELATION = 0.1
# A lag that comes within this share of the best is the period, and the best a multiple of it.
NEAR_BEST = 0.7
SHORTEST_PERIOD = 3


def replay_period(values: np.ndarray) -> int | None:
    """After how many of the raw frames (frame, y, x) the same patterns recur, if they do.

    The step from one frame to the next holds two patterns, and next to nothing of the sample's
    slow changes. So steps correlate only if they lie a period apart.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.diff(values.reshape(len(values), -1).astype(np.float32), axis=0)
    steps = np.nan_to_num(steps, posinf=0, neginf=0)
    lags = range(SHORTEST_PERIOD, len(steps) - FEWEST_PAIRS)
    if len(lags) < FEWEST_PAIRS:
        return None
    # So that neither a bright place nor a spoilt frame decides, nor flicker that has a period.
    steps /= np.abs(steps).mean(axis=0) + 1e-30
    steps -= steps.mean(axis=1, keepdims=True)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True) + 1e-30
    products = steps @ steps.T
    correlation = np.array([np.median(products.diagonal(lag)) for lag in lags])
    chance = 1.5 * np.median(np.abs(correlation))  # a standard deviation
    if (best := correlation.max()) < max(LEAST_CORRELATION, SIGNIFICANT * chance):
        return None
    return lags[int(np.argmax(correlation > NEAR_BEST * best))]
