"""A goodness-of-fit test: whether the fitted model gives the frames' covariance, tile by tile."""

import numpy as np
from scipy import ndimage

from ..._base import Steps
from ..._kernels.cholesky import inverse_cholesky
from ..._statistics.resolution import SIGNIFICANCE
from ..cross_validation import KLD_WEIGHTS
from ..field import Field
from ..kld.divergence import Divergence, haze_covariance, measure_divergence
from ..kld.tiles import staggered_tiling
from ..observation import Observation
from ..problem import BLOCK_EVALUATIONS, Problem

# No model of a real microscope is exact, so errors of this share of each component's variance pass:
# in most tiles of a neighbourhood, and in a single one.
TOLERATED_ERROR, TOLERATED_LONE_ERROR = 0.35, 1.5
# Components weaker than this share of the strongest nearby shape the image too little to judge by.
LEAST_SHARE = 0.003
# A dark tile is allowed the error of this many bright components.
FEWEST_COMPONENTS = 8


def misfit_map(observation: Observation, sample: np.ndarray) -> Steps[np.ndarray]:
    r"""Each camera pixel's misfit over what is allowed, so that above 1 the model fails.

    Notes
    -----
    With Γ = L·Lᵀ the model's covariance, half h of the frames leaves W_h = L⁻¹(Γ̂_h − Γ)L⁻ᵀ.
    Whatever W_0 shows is tested on the frames that it leaves out, by tr(W_0·W_1). Chance gives
    that a mean of zero however heavy the speckle's tails are, and a spread that follows from
    W_0 − W_1. An error of the model is in both halves, and adds its squared norm.
    """
    field = observation.field
    tiling = staggered_tiling(field, is_plain=True)
    divergence = yield from measure_divergence(observation, sample, tiling, True, LEAST_SHARE)
    ratios = _ratios(field, divergence, sample)
    if ratios.max() > 1:
        # Smoothing, or the variance method, may have left a sample that is less than the best.
        problem = Problem(observation, divergence, None, float(sample[field.inner].mean()))
        refit = yield from problem.solve(sample, KLD_WEIGHTS.typical, BLOCK_EVALUATIONS // 2)
        ratios = np.minimum(ratios, _ratios(field, divergence, refit.point))
    return ratios


def _ratios(field: Field, divergence: Divergence, sample: np.ndarray) -> np.ndarray:
    tiling = divergence.tiling
    haze = haze_covariance(field, tiling)
    starts = [np.unique(along) for along in tiling.origins.T]
    errors = np.zeros([len(along) for along in starts])  # squared, for each component
    power = tiling.cut(field.smoothed(sample, 1)[field.camera_points] ** 2, tiling.origins)
    strongest = tiling.strength[0] * power.mean(axis=1).reshape(errors.shape)
    floors = LEAST_SHARE * ndimage.maximum_filter(strongest, 3)
    for batch in divergence.batches:
        assert batch.chance is not None
        size = batch.noise.shape[-1]
        factor = batch.projector.forward(sample.take(batch.points), size)
        speckle = factor.swapaxes(1, 2) @ factor
        places = tuple(map(np.searchsorted, starts, batch.origins.T))
        floor = floors[places][:, None, None]
        whitening = inverse_cholesky(speckle + batch.noise + floor * np.eye(size, dtype="f4"))
        excess = batch.measured - speckle - batch.noise
        transposed = whitening.swapaxes(1, 2).copy()
        signal, residual, scatter = (
            whitening @ each @ transposed for each in (speckle, excess, batch.chance)
        )
        # How much noise or haze a tile has says nothing of the optics.
        span: list[np.ndarray] = []
        for shape in [batch.noise] + ([] if haze is None else [haze[:size, :size]]):
            shape = _without(span, whitening @ shape @ transposed)
            span.append(shape / np.sqrt(_squared_norm(shape) + 1e-30)[:, None, None])
        residual, scatter = _without(span, residual), _without(span, scatter)
        misfit = _squared_norm(residual) - _squared_norm(scatter)
        # Heavy tails gather the scatter in few directions, which its fourth power counts.
        spread = np.sqrt(2) * _squared_norm(scatter @ scatter) / _squared_norm(scatter)
        components = np.maximum(_squared_norm(signal), FEWEST_COMPONENTS)
        errors[places] = (misfit - SIGNIFICANCE * spread).clip(0) / components
    around = ndimage.median_filter(errors, 3, mode="mirror")
    ratios = np.sqrt(np.maximum(around / TOLERATED_ERROR**2, errors / TOLERATED_LONE_ERROR**2))
    nearest = (
        np.abs(np.arange(length)[:, None] - along - (size - 1) / 2).argmin(axis=1)
        for length, along, size in zip(field.camera_shape, starts, tiling.shape, strict=True)
    )
    return ratios[np.ix_(*nearest)].astype(np.float32)


def _without(span: list[np.ndarray], matrices: np.ndarray) -> np.ndarray:
    """Less their parts along each tile's orthonormal matrices."""
    for unit in span:
        matrices = matrices - np.einsum("tij,tij->t", unit, matrices)[:, None, None] * unit
    return matrices


def _squared_norm(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("tij,tij->t", matrices, matrices)
