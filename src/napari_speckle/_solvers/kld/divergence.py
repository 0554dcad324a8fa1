"""The Kullback-Leibler divergence between the frames' moments and the model's."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._base import Steps
from ..._base.spare_cores import in_parallel
from ..._kernels.cholesky import adjoint, inverse_cholesky
from ..._kernels.tile_components import FrameGroup
from ..._optics.projectors import Projector
from ..field import Field
from ..lbfgs import add_times
from ..mean_term import MeanTerm
from ..observation import Observation
from .tiles import Tiling, staggered_tiling

# A component is dropped when its speckle is below this share of its noise at the brightest pixel.
LEAST_SPECKLE_OVER_NOISE = 0.1
# Component counts are rounded up to a multiple of this, so that tiles can be solved in batches.
COUNT_STEP = 8
# Window points times components in a batch: enough to amortise Python, few enough for the cache.
BATCH_ELEMENTS = 1_500_000
# The second grid lacks the edges. With this many tiles it still covers 80 % of what the first does.
FEWEST_TILES_APART = 80
# Frames are gathered in groups of this many values, since each group touches every covariance.
GROUP_VALUES = 2_000_000
# Light from beyond a tile's window, relative to the tile's own variance, is treated as noise.
# This least share also stands for the PSF's own error, and keeps float32 well conditioned.
LEAST_STRAY_SHARE = 1e-4
# A faulty pixel is given this many times the variance of its fault, as further noise.
FAULT_MARGIN = 30.0
# A bright point just outside a window would be drawn again inside it. So a tile gets the widest
# window if the variance that spills into all its pixels is this many times the noise of one.
MOST_SPILL = 6.0
# A tile's haze departs from its surroundings' only on the evidence of this many frames.
HAZE_PRIOR_FRAMES = 20.0


@dataclass(eq=False)
class TileBatch:
    """Tiles that keep the same number of components, and their covariances in that basis."""

    origins: np.ndarray  # (tile, axis), in camera pixels
    projector: Projector
    points: np.ndarray  # of each window, in the flat sample
    pixels: np.ndarray  # of each tile, in a flat frame
    noise: np.ndarray  # Γ_ε, (tile, component, component)
    measured: np.ndarray  # Γ̂, likewise
    # Half the difference between the covariances of two halves of the frames, if asked for.
    chance: np.ndarray | None = None
    grid: int = 0  # 1 for the second grid of a staggered tiling, if that is kept apart


@dataclass(frozen=True, eq=False)
class Divergence:
    r"""The KLD between Gaussians with the measured and the modelled moments, summed over tiles.

    It is multiplied by the number of frames, which makes it a negative log-likelihood.

    Notes
    -----
    H is the blur, E₀ and Γ_E the mean and covariance of the light, Γ_ε that of the noise, and μ̂ and
    Γ̂ those of the frames. With R = diag(ρ), Idier et al. ("On the super-resolution capacity of
    imagers using unknown speckle illuminations") have μ = E₀·H·ρ and Γ = H·R·Γ_E·R·H† + Γ_ε, and
    with δ = μ̂ − μ and Ω = Γ⁻¹H, the criterion and its gradient

        J = ½·tr(Γ⁻¹Γ̂) + ½·δᵀΓ⁻¹δ + ½·log det Γ
        ∇J = −([Ωᵀ(Γ̂ − Γ + δδᵀ)Ω] ∘ Γ_E)·ρ − E₀·Ωᵀδ

    or twice those for complex data. Here Γ = A·A† + Γ_ε, where A = H·R·Γ_E^½ is linear in ρ, so the
    first term of ∇J is the projector's adjoint of (Γ⁻¹ − Γ⁻¹(Γ̂ + δδᵀ)Γ⁻¹)·A. The second is
    `MeanTerm.gradient`, and `Roughness` takes the place of their (β/2)·‖ρ‖².

    Each tile's pixels are modelled exactly, edges and all, from the one sample
    that the tiles share. Only correlations between tiles go unused, which adds noise but no bias.
    """

    tiling: Tiling
    batches: list[TileBatch]
    frame_count: int
    # Half the difference between the means of the halves, if the batches have their `chance`.
    mean_chance: np.ndarray | None = None
    # Γ only weighs δ, as in quasi-likelihood, and the gradient lacks δδᵀ. With it, a bright point
    # that is too dim for the mean is taken for speckle, and gets false rings.
    is_quasi: bool = False

    def __call__(self, sample: np.ndarray, mean: MeanTerm | None) -> tuple[float, np.ndarray]:
        """The cost and its gradient in the sample."""
        cost, gradients = self._evaluate(sample, mean, with_chance=False)
        return cost, gradients[0]

    def gradient_and_chance(self, sample: np.ndarray, mean: MeanTerm | None) -> np.ndarray:
        """∇J and n, stacked, where ∇J ± n is twice the gradient of each half of the frames.

        So n holds nothing of the sample, and is a draw of the noise in ∇J.
        """
        return self._evaluate(sample, mean, with_chance=True)[1]

    def _evaluate(
        self, sample: np.ndarray, mean: MeanTerm | None, with_chance: bool
    ) -> tuple[float, np.ndarray]:
        tiling = self.tiling
        cost, gradients = 0.0, np.zeros((1 + with_chance, *sample.shape), sample.dtype)
        residuals = [] if mean is None else [mean.residual(sample)]
        if mean is not None and with_chance:
            assert self.mean_chance is not None
            residuals.append(mean.weighted(self.mean_chance))
        by_residuals = [np.zeros(each.shape, each.dtype) for each in residuals]
        each_batch = partial(self._of_batch, sample, residuals, with_chance)
        for batch, found in zip(self.batches, in_parallel(each_batch, self.batches), strict=True):
            value, by_windows, by_tiles = found
            cost += value
            for gradient, each in zip(gradients, by_windows, strict=True):
                add_at(gradient, batch.points, each)
            for by_residual, each in zip(by_residuals, by_tiles, strict=True):
                add_at(by_residual, batch.pixels, each)
        if mean is not None:
            gradients += [mean.gradient(each) for each in by_residuals]
        scale = self.frame_count * tiling.weight * (2 if np.iscomplexobj(tiling.basis) else 1)
        return scale * float(cost), scale * gradients

    def _of_batch(
        self, sample: np.ndarray, residuals: list[np.ndarray], with_chance: bool, batch: TileBatch
    ) -> tuple[float, list[np.ndarray], list[np.ndarray]]:
        """Its cost, and the gradients in its windows of the sample and in its tiles of each δ."""
        count = batch.noise.shape[-1]
        factor = batch.projector.forward(sample.take(batch.points), count)  # Aᵀ
        covariance = factor.swapaxes(1, 2) @ factor.conj()
        covariance += batch.noise  # Γ
        cost, precision, mismatch = gaussian_misfit(covariance, batch.measured)
        mismatches, basis, by_tiles = [mismatch], self.tiling.basis[:, :count], []
        if with_chance:
            mismatches.append(-precision @ batch.chance @ precision)
        for residual in residuals:
            offsets = (residual.take(batch.pixels) @ basis)[..., None]
            weighted = precision @ offsets  # Γ⁻¹δ
            by_tiles.append(weighted[..., 0] @ basis.T)
            if residual is residuals[0]:
                cost += 0.5 * (offsets * weighted).sum(dtype=float)
                if not self.is_quasi:
                    mismatch -= weighted * adjoint(weighted)
        by_windows = [batch.projector.adjoint(factor @ each.conj()) for each in mismatches]
        return cost, by_windows, by_tiles

    def of_half(self, sign: int) -> "Divergence":
        """That of the first half of the frames for 1, and of the second for −1."""
        batches = [
            replace(batch, measured=batch.measured + sign * batch.chance, chance=None)
            for batch in self.batches
            if batch.chance is not None
        ]
        return replace(self, batches=batches, frame_count=self.frame_count // 2)


def add_at(image: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    """Add at flat indices, which may repeat."""
    np.add.at(image.reshape(-1), places.ravel(), values.ravel().astype(image.dtype, copy=False))


def gaussian_misfit(
    covariance: np.ndarray, measured: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Σ ½·tr(Γ⁻¹Γ̂) + ½·log det Γ; each Γ⁻¹; and twice the gradient in each Γ."""
    whitening = inverse_cholesky(covariance)
    precision = adjoint(whitening) @ whitening
    explained = precision @ measured
    cost = 0.5 * np.einsum("tii->ti", explained).real.sum(dtype=float)
    cost -= np.log(np.einsum("tii->ti", whitening).real).sum(dtype=float)
    mismatch = explained @ precision
    return float(cost), precision, np.subtract(precision, mismatch, out=mismatch)


def haze_covariance(field: Field, tiling: Tiling) -> np.ndarray | None:
    """That of out-of-focus speckle between a tile's components, under a mean frame of 1."""
    if field.model.haze is None:
        return None
    spectrum = field.model.haze.spectrum(field.grid_of(tiling.roomy))
    return tiling.stationary_covariance(field, spectrum)


def haze_power(observation: Observation, tiling: Tiling, origins: np.ndarray) -> np.ndarray:
    """What each tile's haze is proportional to, shaped to multiply its covariance."""
    return (tiling.cut(observation.surrounding_light, origins) ** 2).mean(axis=1)[:, None, None]


def haze_factor(
    covariance: np.ndarray, haze: np.ndarray, measured: np.ndarray, frame_count: int
) -> np.ndarray:
    """By how much to multiply each tile's `haze`: one step of Fisher scoring."""
    _, precision, mismatch = gaussian_misfit(covariance, measured)
    relative = precision @ haze
    information = np.einsum("tij,tji->t", relative, relative)
    score = -np.einsum("tij,tij->t", mismatch, haze)
    step = score / (information + HAZE_PRIOR_FRAMES / frame_count)
    return (1 + step).clip(0.2, 5)[:, None, None]


def measure_divergence(
    observation: Observation,
    sample: np.ndarray,
    tiling: Tiling | None = None,
    in_halves: bool = False,
    least_share: float = 0.0,
    least_over_noise: float = LEAST_SPECKLE_OVER_NOISE,
) -> Steps[Divergence]:
    """Gather each tile's covariance in one pass. A rough `sample` says which are bright.

    `in_halves` asks for the `chance` of each tile too. Components that are weaker than
    `least_share` of the strongest, or than `least_over_noise` times their noise, are left out.
    """
    field, done, total = observation.field, 0, observation.frame_count
    tiling = tiling or staggered_tiling(field)
    batches = _empty_batches(observation, sample, tiling, in_halves, least_share, least_over_noise)
    halves = observation.halves(total) * in_halves
    # A mean with these weights is half the difference of the halves' means.
    second_share = float(halves.mean())
    weights = 0.5 / (1 - second_share), -0.5 / max(second_share, 1 / total)
    mean_chance = np.zeros(observation.mean.shape, field.data_dtype) if in_halves else None
    for half, group in _groups(observation, halves):
        if mean_chance is not None:
            sums = sum(run.sum(axis=0) for run in group.runs)
            mean_chance += weights[half] / total * np.reshape(sums, mean_chance.shape)
        for batch in batches:
            basis = tiling.basis[:, : batch.noise.shape[-1]] / observation.degrees_of_freedom**0.5
            parts = group.components(batch.pixels, basis)
            batch.measured += (covariance := parts @ adjoint(parts))
            if batch.chance is not None:
                batch.chance = add_times(batch.chance, weights[half], covariance)
        done += group.count
        yield done / total
    return Divergence(tiling, batches, total, mean_chance)


def _groups(observation: Observation, halves: np.ndarray) -> Iterator[tuple[int, FrameGroup]]:
    """Fluctuations in groups that belong to one half, with its number."""
    pixels, done = observation.mean.size, 0
    waiting: list[list[np.ndarray]] = [[], []]

    def taken(half: int) -> tuple[int, FrameGroup]:
        runs, waiting[half] = waiting[half], []
        return half, FrameGroup(runs)

    for chunk in observation.fluctuations():
        own, done = halves[done : done + len(chunk)], done + len(chunk)
        starts = np.flatnonzero(np.diff(own)) + 1
        for run, half in zip(np.split(chunk, starts), own[[0, *starts]].tolist(), strict=True):
            waiting[half].append(run.reshape(len(run), pixels))
            if sum(each.size for each in waiting[half]) >= GROUP_VALUES:
                yield taken(half)
    yield from (taken(half) for half in (0, 1) if waiting[half])


def _empty_batches(
    observation: Observation,
    sample: np.ndarray,
    tiling: Tiling,
    in_halves: bool,
    least_share: float,
    least_over_noise: float,
) -> list[TileBatch]:
    """Group the tiles by the components and the window that they need, and model their noise."""
    field = observation.field
    power = tiling.cut(field.smoothed(sample, 1)[field.camera_points] ** 2, tiling.origins)
    if len(field.shape) > 2:  # light from other planes reaches every plane
        power = power + (sample**2).mean()
    speckle, share = tiling.strength.mean() * power, max(LEAST_STRAY_SHARE, tiling.stray_share)
    stray = share * (speckle.mean(axis=1) + speckle.max(axis=1)) / 2
    variances = tiling.cut(observation.noise_variance, tiling.origins) + stray[:, None]
    faults = np.zeros_like(variances)
    if observation.fault_variance is not None:
        faults = FAULT_MARGIN * tiling.cut(observation.fault_variance, tiling.origins)
        faults = np.minimum(faults, variances / LEAST_STRAY_SHARE)
    if observation.empty is not None:
        faults += tiling.cut(observation.empty, tiling.origins) * variances / LEAST_STRAY_SHARE

    strength, correlation = tiling.strength, _tile_correlation(observation, tiling)
    if correlation is not None:
        strength = strength / (tiling.basis.conj() * (correlation @ tiling.basis)).sum(axis=0).real
    brightest = (power / variances).max(axis=1)
    useful = np.outer(brightest, np.maximum.accumulate(strength[::-1])) > least_over_noise
    useful &= tiling.strength[::-1] >= least_share * tiling.strength[0]
    counts = np.minimum(-(-useful.sum(axis=1).clip(1) // COUNT_STEP) * COUNT_STEP, len(strength))

    haze, batches = haze_covariance(field, tiling), []
    is_wide = tiling.spill(sample, field) > MOST_SPILL * variances.mean(axis=1)
    apart = tiling.second_grid * (tiling.second_grid >= FEWEST_TILES_APART)
    kinds = np.stack([counts, is_wide, np.arange(len(counts), 0, -1) <= apart], axis=1)
    for count, wide, grid in np.unique(kinds, axis=0):
        members = np.flatnonzero((kinds == (count, wide, grid)).all(axis=1))
        own = tiling.wider if wide and tiling.wider else tiling
        size = np.clip(BATCH_ELEMENTS // (count * np.prod(own.window_shape)), 1, 48)
        for chosen in np.array_split(members, -(-len(members) // size)):
            origins, basis = tiling.origins[chosen], tiling.basis[:, :count]
            scaled = np.sqrt(variances[chosen], dtype=field.dtype)[..., None] * basis
            noise = adjoint(scaled) @ (scaled if correlation is None else correlation @ scaled)
            if haze is not None:
                noise += haze_power(observation, tiling, origins) * haze[:count, :count]
            # Added to the model and the data alike, it takes a pixel's weight and adds no bias.
            added = np.zeros(noise.shape, field.data_dtype)
            if faults[chosen].any():
                added += adjoint(basis) @ (faults[chosen][..., None] * basis)
            noise = np.add(noise, added, dtype=added.dtype)
            chance = np.zeros_like(added) if in_halves else None
            places = own.points_of(origins, field), own.pixels_of(origins, field.camera_shape)
            batches.append(TileBatch(origins, own.projector, *places, noise, added, chance, grid))
    return batches


def _tile_correlation(observation: Observation, tiling: Tiling) -> np.ndarray | None:
    if observation.noise_correlation is None:
        return None
    pixels = np.indices(tiling.shape).reshape(len(tiling.shape), -1)
    values, vectors = np.linalg.eigh(observation.correlation_at([p[:, None] - p for p in pixels]))
    # A spectrum with zeros would make the covariance singular.
    return (vectors * values.clip(1e-4 * values.max())) @ adjoint(vectors)
