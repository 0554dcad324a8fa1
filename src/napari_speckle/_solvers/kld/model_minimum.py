"""The minimum of the KLD's quadratic model under a prior, by conjugate gradients."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from ..._base.filters import gaussian
from ..._kernels import library
from ..._kernels.banded import KERNEL_LINES
from ..lbfgs import add_times, dot
from ..priors.roughness import SlopePenalty, StepPenalty, penalty_of
from .curvature import ModelCurvature

# That of the structures, after that of the pool if there is one.
Penalties = Sequence[SlopePenalty | StepPenalty]

# Steps on the model, which together cost half as much as the KLD.
MODEL_STEPS = 12
# A pool is so strongly smoothed that only changes as wide as this move it.
POOL_SIGMA_NYQUIST_PX = 1.5


def sample_of(roots: np.ndarray) -> np.ndarray:
    """ρ = Σ φ², over the first axis."""
    return np.einsum("k...,k...->...", roots, roots)


def model_minimum(
    roots: np.ndarray, gradient: np.ndarray, curvature: ModelCurvature, penalties: Penalties
) -> tuple[np.ndarray, float]:
    """Minimise ∇Jᵀ·d + ½·dᵀ·B·d + penalties, where d is the change of `sample_of` the roots.

    Returns the roots, (part, y, x), and how much the misfit should rise there. The method is
    preconditioned Polak-Ribière conjugate gradients. Along any line the model is a quartic, so each
    line search is exact.
    """
    field, start, rising = curvature.field, sample_of(roots), (2 * gradient).clip(0)
    diagonals = [
        curvature.in_root(root * root) + penalty.diagonal + rising
        for root, penalty in zip(roots, penalties, strict=True)
    ]
    inverse, wide = 1 / np.stack(diagonals), None
    if isinstance(pool := penalties[0], StepPenalty):
        of_prior = 0.01 * field.smoothed(pool.diagonal, 1)
        wide = 1 / np.sqrt(curvature.in_smooth_root(roots[0] ** 2) + of_prior)
    roots, twice = roots.copy(), (2 * gradient).copy()
    suits_kernel = curvature.bank.struct and min(field.shape) >= KERNEL_LINES
    is_compiled = suits_kernel and library.accepts(roots, twice, inverse, wide)
    (_compiled_steps if is_compiled else _steps)(roots, twice, curvature, penalties, inverse, wide)
    return roots, dot(gradient + twice / 2, sample_of(roots) - start) / 2


def _steps(
    roots: np.ndarray,
    twice: np.ndarray,
    curvature: ModelCurvature,
    penalties: Penalties,
    inverse: np.ndarray,
    wide: np.ndarray | None,
) -> None:
    """Move the `roots`, and with them `twice` the model's gradient in ρ.

    The preconditioner is the diagonal `inverse`, and for a pool also `wide`·blur·`wide`.
    """
    by_penalty, direction = penalty_of(penalties, roots)[1], np.zeros_like(roots)
    field, last_descent, last_size = curvature.field, direction, np.inf
    # Along a direction e, ρ changes by 2·t·φ·e + t²·e².
    terms = np.empty((2, *field.shape), roots.dtype)
    for _ in range(MODEL_STEPS):
        slope = roots * twice
        slope += by_penalty
        descent = inverse * slope
        if wide is not None:
            descent[0] += wide * field.smoothed(wide * slope[0], POOL_SIGMA_NYQUIST_PX)
        size = dot(slope, descent)
        if not size > 0:
            break
        direction *= max(0, (size - dot(slope, last_descent)) / last_size)
        direction -= descent
        last_descent, last_size = descent, size
        for term, factor in zip(terms, (roots, direction), strict=True):
            np.einsum("k...,k...->...", factor, direction, out=term)
        ((linear, mixed), (_, square)), times_curvature = curvature.in_span(terms)
        by_direction = [penalty(own) for penalty, own in zip(penalties, direction, strict=True)]
        bend = dot(twice, terms[1]) + 4 * linear + 2 * sum(rough for rough, _ in by_direction)
        length = _first_root(2 * square, 6 * mixed, bend, dot(slope, direction))
        if length == np.inf:  # rounding error now hides any further gain
            break
        add_times(roots, length, direction)
        twice += times_curvature(4 * length, 2 * length**2)
        for own, (_, change) in zip(by_penalty, by_direction, strict=True):
            add_times(own, length, change)


def _compiled_steps(
    roots: np.ndarray,
    twice: np.ndarray,
    curvature: ModelCurvature,
    penalties: Penalties,
    inverse: np.ndarray,
    wide: np.ndarray | None,
) -> None:
    """The same as `_steps`, by `model_minimum.c`."""
    field, pool, first, last = curvature.field, None, penalties[0], penalties[-1]
    if isinstance(first, StepPenalty):
        axes = zip(field.shape, field.points_per_nyquist_px, strict=True)
        blurs = (gaussian(n, POOL_SIGMA_NYQUIST_PX * step, roots.dtype).struct for n, step in axes)
        pool = library.Struct(*(links.astype("f4") for _, links in first.links), wide, *blurs)
    assert isinstance(last, SlopePenalty) and roots.shape == (2 if pool else 1, *field.shape)
    room = library.room(max(curvature.bank.room_floats, 2 * KERNEL_LINES * field.shape[1]))
    model = library.Struct(*field.shape, curvature.struct(), last.struct(), pool, inverse, room)
    work = library.aligned_zeros(4 * roots.size + 5 * twice.size)
    library.call("model_steps", model, MODEL_STEPS, roots, twice, work)


def _first_root(cubic: float, square: float, linear: float, constant: float) -> float:
    """The least positive root of the polynomial with these coefficients, or infinity."""
    if not cubic > 0:
        return np.inf
    companion = [[-square / cubic, -linear / cubic, -constant / cubic], [1, 0, 0], [0, 1, 0]]
    real, imaginary, *_ = lapack.dgeev(companion, compute_vl=0, compute_vr=0)
    return float(real[(imaginary == 0) & (real > 0)].min(initial=np.inf))
