"""The minimum of a quadratic model of the misfit, plus the penalties."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from ..field import Field
from ..lbfgs import dot
from ..priors.slopes import SlopePenalty, StepPenalty
from .curvature import ModelCurvature

Penalties = Sequence[SlopePenalty | StepPenalty]

# Steps on the model, which together cost half as much as the KLD.
MODEL_STEPS = 12
# A pool is so stiff that only changes as wide as this move it.
POOL_SIGMA_NYQUIST_PX = 1.5


def sample_of(roots: np.ndarray) -> np.ndarray:
    """ρ = Σ φ², over the first axis."""
    return np.einsum("k...,k...->...", roots, roots)


def penalty_of(penalties: Penalties, roots: np.ndarray) -> tuple[float, np.ndarray]:
    """Their sum, each on its own root, and its gradient."""
    values, gradients = zip(
        *(p(root) for p, root in zip(penalties, roots, strict=True)), strict=True
    )
    return sum(values), np.stack(gradients)


def model_minimum(
    field: Field,
    roots: np.ndarray,
    gradient: np.ndarray,
    curvature: ModelCurvature,
    penalties: Penalties,
) -> tuple[np.ndarray, float]:
    """Minimise ∇Jᵀ·d + ½·dᵀ·B·d + penalties, where d is the change of `sample_of` the roots.

    Returns the roots, (part, y, x), and how much the misfit should rise there. It takes conjugate
    gradients, and along any line the model is a quartic, so each search is exact.
    """
    start, first_gradient = sample_of(roots), gradient
    rising = (2 * gradient).clip(0)
    diagonals = [
        curvature.in_root(root * root) + penalty.diagonal + rising
        for root, penalty in zip(roots, penalties, strict=True)
    ]
    inverse, wide = 1 / np.stack(diagonals), None
    if isinstance(pool := penalties[0], StepPenalty):
        stiffness = 0.01 * field.smoothed(pool.diagonal, 1)
        wide = 1 / np.sqrt(curvature.in_smooth_root(roots[0] ** 2) + stiffness)
    by_penalty, direction = penalty_of(penalties, roots)[1], np.zeros_like(roots)
    last_descent, last_size, roots = direction, np.inf, roots.copy()
    for _ in range(MODEL_STEPS):
        slope = roots * (2 * gradient)
        slope += by_penalty
        descent = inverse * slope
        if wide is not None:
            descent[0] += wide * field.smoothed(wide * slope[0], POOL_SIGMA_NYQUIST_PX)
        size = dot(slope, descent)
        if not size > 0:
            break
        direction = max(0, (size - dot(slope, last_descent)) / last_size) * direction
        direction -= descent
        last_descent, last_size = descent, size
        linear, square = 2 * np.einsum("k...,k...->...", roots, direction), sample_of(direction)
        by_linear, by_square = curvature(linear), curvature(square)
        rough, by_direction = penalty_of(penalties, direction)
        derivative = [
            2 * dot(square, by_square),
            3 * dot(linear, by_square),
            2 * dot(gradient, square) + dot(linear, by_linear) + 2 * rough,
            dot(slope, direction),
        ]
        length = _first_root(*derivative)
        if length == np.inf:  # rounding error now hides any further gain
            break
        roots += length * direction
        gradient = gradient + length * by_linear + length**2 * by_square
        by_penalty += length * by_direction
    return roots, dot(first_gradient + gradient, sample_of(roots) - start) / 2


def _first_root(cubic: float, square: float, linear: float, constant: float) -> float:
    """The least positive root, or infinity."""
    if not cubic > 0:
        return np.inf
    companion = [[-square / cubic, -linear / cubic, -constant / cubic], [1, 0, 0], [0, 1, 0]]
    real, imaginary, *_ = lapack.dgeev(companion, compute_vl=0, compute_vr=0)
    return float(real[(imaginary == 0) & (real > 0)].min(initial=np.inf))
