"""The Kullback-Leibler divergence between the frames' moments and the model's."""

from dataclasses import dataclass

import numpy as np

from .._steps import Steps
from .mean_term import MeanTerm
from .observation import Observation
from .tiles import Tiling, staggered_tiling
from .triangular import adjoint, inverse_cholesky

# A component is dropped when its speckle is below this share of its noise at the brightest pixel.
DROWNED = 0.1
# Component counts are rounded up to a multiple of this, so that tiles can be solved in batches.
COUNT_STEP = 16
# Window points times components in a batch: enough to amortise Python, few enough for the cache.
BATCH_ELEMENTS = 4_000_000
# Light from beyond a tile's window, relative to the tile's own variance, is treated as noise.
# This least share also stands for the PSF's own error, and keeps float32 well conditioned.
LEAST_STRAY_SHARE = 1e-4
# A doubted pixel is veiled by this many times the variance of its fault.
DOUBT_MARGIN = 30.0


@dataclass(eq=False)
class TileBatch:
    """Tiles that keep the same number of components, and their covariances in that basis."""

    origins: np.ndarray
    noise: np.ndarray
    measured: np.ndarray


@dataclass(frozen=True, eq=False)
class Divergence:
    r"""M times the divergence, summed over tiles, up to a constant.

    Notes
    -----
    A tile adds ½·tr(Γ⁻¹(Γ̂ + δδᵀ)) + ½·log det Γ, with Γ = A·Aᵀ + Γ_ε, or twice that for
    complex data. Each tile's pixels are modelled exactly, edges and all, from the one sample
    that the tiles share. Only correlations between tiles go unused, which adds noise but no bias.
    """

    tiling: Tiling
    batches: list[TileBatch]
    factors: tuple[int, ...]
    frame_count: int

    def __call__(self, sample: np.ndarray, mean: MeanTerm | None) -> tuple[float, np.ndarray]:
        """The cost and its gradient in the sample."""
        tiling = self.tiling
        cost, gradient = 0.0, np.zeros_like(sample)
        residual = None if mean is None else mean.residual(sample)
        by_residual = None if residual is None else np.zeros_like(residual)
        for batch in self.batches:
            count = batch.noise.shape[-1]
            places = [
                _box(o * self.factors + tiling.window_origin, tiling.window_shape)
                for o in batch.origins
            ]
            factor = tiling.projector.forward(np.stack([sample[p] for p in places]), count)
            whitening = inverse_cholesky(factor.swapaxes(1, 2) @ factor.conj() + batch.noise)
            precision = adjoint(whitening) @ whitening
            explained = precision @ batch.measured
            cost += 0.5 * np.einsum("tii->ti", explained).real.sum(dtype=float)
            cost -= np.log(np.einsum("tii->ti", whitening).real).sum(dtype=float)
            mismatch = precision - explained @ precision
            if residual is not None and by_residual is not None:
                basis = tiling.basis[:, :count]
                offsets = (tiling.cut(residual, batch.origins) @ basis)[..., None]
                weighted = precision @ offsets
                cost += 0.5 * (offsets * weighted).sum(dtype=float)
                mismatch -= weighted * adjoint(weighted)
                for origin, pixels in zip(batch.origins, weighted[..., 0] @ basis.T, strict=True):
                    by_residual[_box(origin, tiling.shape)] += pixels.reshape(tiling.shape)
            windows = tiling.projector.adjoint(factor @ mismatch.conj())
            for place, window in zip(places, windows, strict=True):
                gradient[place] += window
        if mean is not None and by_residual is not None:
            gradient += mean.gradient(by_residual)
        scale = self.frame_count * tiling.weight * (2 if np.iscomplexobj(tiling.basis) else 1)
        return scale * float(cost), scale * gradient


def measure_divergence(observation: Observation, sample: np.ndarray) -> Steps[Divergence]:
    """Gather each tile's covariance in one pass. A rough `sample` says which are bright."""
    field = observation.field
    tiling = staggered_tiling(field)
    power = tiling.cut(field.smoothed(sample, 1)[field.camera_points] ** 2, tiling.origins)
    if len(field.shape) > 2:  # light from other planes reaches every plane
        power = power + (sample**2).mean()
    speckle = tiling.strength.mean() * power
    stray = (
        max(LEAST_STRAY_SHARE, tiling.stray_share)
        * (speckle.mean(axis=1) + speckle.max(axis=1))
        / 2
    )
    variances = tiling.cut(observation.noise_variance, tiling.origins) + stray[:, None]
    doubt = np.zeros_like(variances)
    if observation.doubt_variance is not None:
        doubt = DOUBT_MARGIN * tiling.cut(observation.doubt_variance, tiling.origins)
        doubt = np.minimum(doubt, variances / LEAST_STRAY_SHARE)
    brightest = (power / variances).max(axis=1)
    correlation = _tile_correlation(observation, tiling)
    strength = tiling.strength
    if correlation is not None:
        strength = strength / (tiling.basis.conj() * (correlation @ tiling.basis)).sum(axis=0).real
    useful = np.outer(brightest, np.maximum.accumulate(strength[::-1])) > DROWNED
    counts = np.minimum(-(-useful.sum(axis=1).clip(1) // COUNT_STEP) * COUNT_STEP, len(strength))

    batches = []
    for count in np.unique(counts):
        members = np.flatnonzero(counts == count)
        size = np.clip(BATCH_ELEMENTS // (count * np.prod(tiling.window_shape)), 1, 32)
        for chosen in np.array_split(members, -(-len(members) // size)):
            basis = tiling.basis[:, :count]
            scaled = np.sqrt(variances[chosen])[..., None] * basis
            noise = adjoint(scaled) @ (scaled if correlation is None else correlation @ scaled)
            # Added to the model and the data alike, it takes a pixel's weight and adds no bias.
            veil = (adjoint(basis) @ (doubt[chosen][..., None] * basis)).astype(field.data_dtype)
            batches.append(
                TileBatch(tiling.origins[chosen], (noise + veil).astype(veil.dtype), veil)
            )

    done = 0
    for chunk in observation.fluctuations():
        for batch in batches:
            basis = tiling.basis[:, : batch.noise.shape[-1]]
            parts = tiling.cut(chunk, batch.origins).swapaxes(0, 1) @ basis.conj()
            batch.measured += parts.swapaxes(1, 2) @ parts.conj() / observation.degrees_of_freedom
        done += len(chunk)
        yield done / observation.frame_count
    return Divergence(tiling, batches, field.factors, observation.frame_count)


def _tile_correlation(observation: Observation, tiling: Tiling) -> np.ndarray | None:
    if observation.noise_correlation is None:
        return None
    pixels = np.indices(tiling.shape).reshape(len(tiling.shape), -1)
    values, vectors = np.linalg.eigh(observation.correlation_at([p[:, None] - p for p in pixels]))
    # A spectrum with zeros would make the covariance singular.
    return (vectors * values.clip(1e-4 * values.max())) @ adjoint(vectors)


def _box(origin: np.ndarray, shape: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(
        slice(start, start + size) for start, size in zip(origin.tolist(), shape, strict=True)
    )
