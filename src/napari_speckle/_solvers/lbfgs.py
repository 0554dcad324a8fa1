"""Preconditioned L-BFGS that reports its progress (Nocedal and Wright, Numerical Optimization).

SciPy's takes no preconditioner, works in double precision and cannot be paused.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs

from .._base import Steps

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]
Preconditioner = Callable[[np.ndarray], np.ndarray]

# Pairs of steps and gradients. A fit takes hardly more steps than this.
MEMORY = 10
# Each at least halves the step, and what so short a one gains is lost in single precision.
MOST_BACKTRACKS = 6
# A step may change the point by this share at most: a longer one can jump to another valley.
LONGEST_STEP = 0.3
# A step that nothing checks may be this many times as long as the one before it.
BLIND_GROWTH = 3


@dataclass(frozen=True, eq=False)
class Solution:
    """Where an iteration ended, and how many evaluations of the cost it took."""

    point: np.ndarray
    evaluations: int
    last_change: float  # of the point in the last step, relative to its norm
    cost: float = np.nan  # the last that was evaluated, if the iteration has one cost


class _BfgsPair(NamedTuple):
    step: np.ndarray
    change: np.ndarray  # of the gradient
    preconditioned: np.ndarray  # the same change
    curvature: float


def _relative_norm(step: np.ndarray, point: np.ndarray) -> float:
    return float(np.linalg.norm(step) / np.linalg.norm(point))


def minimise(
    cost: Cost,
    start: np.ndarray,
    precondition: Preconditioner,
    *,
    most_evaluations: int,
    tolerance: float,
    step_size: Callable[[np.ndarray, np.ndarray], float] = _relative_norm,
    ends_blind: bool = False,
) -> Steps[Solution]:
    """Descend until two steps in a row change the point by less than `tolerance`.

    `cost` gives a value and its gradient. `precondition` is a symmetric linear map that
    approximates the inverse Hessian. The line search backtracks along a parabola until the cost
    falls. `step_size` measures a step from a point; by default it is the ratio of their norms.
    `ends_blind` takes one more step on the last gradient, and does not evaluate where it leads.
    """
    point = start
    value, gradient = cost(point)
    descent, history = precondition(gradient), deque[_BfgsPair](maxlen=MEMORY)
    evaluations, changes, scale = 1, [np.inf, np.inf], 1.0
    while evaluations < most_evaluations and max(changes[-2:]) > tolerance:
        direction = -_inverse_hessian(gradient, descent, history, scale)
        slope = dot(gradient, direction)
        if not slope < 0:
            changes.append(0.0)
            break
        relative = step_size(direction, point)
        length = min(1.0, LONGEST_STEP / relative)
        for _ in range(MOST_BACKTRACKS):
            yield min(1.0, evaluations / most_evaluations)
            trial = point + length * direction
            trial_value, trial_gradient = guarded(cost, trial)
            evaluations += 1
            if trial_value < value:
                break
            parabola = -slope * length / (2 * (trial_value - value - slope * length))
            length *= min(0.5, max(0.1, parabola))
        else:  # rounding error now hides any further gain
            changes.append(length * relative)
            break
        step, change = trial - point, trial_gradient - gradient
        trial_descent = precondition(trial_gradient)
        if (curvature := dot(step, change)) > 0:
            history.append(_BfgsPair(step, change, trial_descent - descent, curvature))
            scale = curvature / dot(change, history[-1].preconditioned)
        point, value, gradient, descent = trial, trial_value, trial_gradient, trial_descent
        changes.append(length * relative)
    if ends_blind and history and max(changes[-2:]) > tolerance:
        direction = -_inverse_hessian(gradient, descent, history, scale)
        if dot(gradient, direction) < 0:
            relative = step_size(direction, point)
            changes.append(min(relative, BLIND_GROWTH * changes[-1], LONGEST_STEP))
            point = point + changes[-1] / relative * direction
    return Solution(point, evaluations, changes[-1], value)


def guarded(cost: Cost, point: np.ndarray) -> tuple[float, np.ndarray]:
    """The cost and its gradient; or infinity, where a covariance is not positive definite."""
    try:
        value, gradient = cost(point)
    except np.linalg.LinAlgError:
        return np.inf, point
    return (value if np.isfinite(value) else np.inf), gradient


def _inverse_hessian(
    gradient: np.ndarray, preconditioned: np.ndarray, history: deque[_BfgsPair], scale: float
) -> np.ndarray:
    """The two-loop recursion. The preconditioner is linear, so its earlier outputs serve again."""
    rest, vector, weights = gradient.copy(), preconditioned.copy(), []
    for pair in reversed(history):
        weights.append(dot(pair.step, rest) / pair.curvature)
        rest = add_times(rest, -weights[-1], pair.change)
        vector = add_times(vector, -weights[-1], pair.preconditioned)
    vector *= scale
    for pair, weight in zip(history, reversed(weights), strict=True):
        vector = add_times(vector, weight - dot(pair.change, vector) / pair.curvature, pair.step)
    return vector


def add_times(total: np.ndarray, factor: float, term: np.ndarray) -> np.ndarray:
    """`total` + `factor`·`term`, in one pass. It is `total` itself, if that is contiguous."""
    axpy = get_blas_funcs("axpy", dtype=total.dtype)
    return axpy(term.ravel(), total.ravel(), a=factor).reshape(total.shape)


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """The inner product of two real arrays of one size."""
    return float(np.vdot(first, second))
