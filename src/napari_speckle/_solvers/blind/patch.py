"""A patch of the field, and its divergence as a function of both the sample and the optics."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from ..._base import Steps
from ..cross_validation import KLD_WEIGHTS, VARIANCE_WEIGHTS, best_regularisation
from ..kld.divergence import (
    Divergence,
    add_at,
    gaussian_misfit,
    haze_factor,
    haze_power,
    measure_divergence,
)
from ..kld.tiles import staggered_tiling
from ..observation import Observation
from ..problem import Problem
from ..variance.misfit import measure_variance
from .parameters import COUNT, HAZE, OBJECTIVE, SPECKLE
from .tile_optics import Tile, TileOptics

# Of the regularisation that suits an image. A smoothed sample calls for too sharp a PSF, and a
# noisy one for aberrations to hide its noise.
REGULARISATION_SHARE = 0.2
# Enough to amortise Python, and few enough for the processor's cache.
BATCH_TILES = 16


class Tiles(NamedTuple):
    """Tiles with the same number of components, which lie along each array's first axis."""

    points: np.ndarray  # of each window, in the flat sample
    noise: np.ndarray  # covariance between components
    measured: np.ndarray  # the same
    haze_power: np.ndarray  # what the haze's covariance is proportional to


class Gradients(NamedTuple):
    """A cost, and its gradients in each patch's flat sample and in the vector of departures."""

    cost: float
    by_samples: list[np.ndarray]
    by_optics: np.ndarray


@dataclass(frozen=True, eq=False)
class Patch:
    """The measured covariances of a few tiles, and the estimate so far of the sample there."""

    observation: Observation
    whole: Divergence  # of all the frames
    optics: TileOptics
    haze_powers: list[np.ndarray]  # for each of the divergence's batches
    sample: np.ndarray
    terms: np.ndarray  # `field_terms` at its centre
    regularisation: float = 0.0
    has_halves: bool = False  # whether half of the frames are a fair sample, to be held out
    half: int = 0  # the frames in use: 1 for the first half, −1 for the second, 0 for all

    @classmethod
    def of(
        cls,
        observation: Observation,
        whole: Divergence,
        sample: np.ndarray,
        terms: np.ndarray,
        like: "Patch | None" = None,
    ) -> "Patch":
        """Under the stated optics, with the caches of the patch `like` if their tiles match."""
        field, tiling = observation.field, whole.tiling
        if like and like.whole.tiling.shape == tiling.shape:
            optics = like.optics
        else:
            optics = TileOptics(Tile(field, tiling), field.model, field.model.illumination)
        powers = [haze_power(observation, tiling, batch.origins) for batch in whole.batches]
        return cls(observation, whole, optics, powers, sample, terms)

    @cached_property
    def divergence(self) -> Divergence:
        """That of the frames in use."""
        return self.whole.of_half(self.half) if self.half else self.whole

    @property
    def batches(self) -> list[Tiles]:
        """The tiles, as the frames in use show them."""
        pairs = zip(self.divergence.batches, self.haze_powers, strict=True)
        return [Tiles(batch.points, batch.noise, batch.measured, power) for batch, power in pairs]

    @property
    def weight(self) -> float:
        """The factor on each tile's divergence: the frames, less what overlapping tiles share."""
        return self.divergence.frame_count * self.whole.tiling.weight

    def misfit(self, values: np.ndarray, free: np.ndarray | None = None) -> Gradients:
        """`JointMisfit` of this patch alone, at its own sample."""
        return JointMisfit([self])([self.sample], values, free)

    def with_local_haze(self, values: np.ndarray) -> "Patch":
        """With each tile's haze scaled to what it shows: layers out of focus have structure too."""
        projector, powers = self.optics.projector(values), []
        haze = self.optics.haze(values).astype(self.sample.dtype)
        for points, noise, measured, power in self.batches:
            count = noise.shape[-1]
            factor = projector.forward(self.sample.take(points), count)
            own = power * haze[:count, :count]
            covariance = factor.swapaxes(1, 2) @ factor + noise + own
            scale = haze_factor(covariance, own, measured, self.divergence.frame_count)
            powers.append((power * scale).astype(power.dtype))
        return replace(self, haze_powers=powers)


def prepare_patch(observation: Observation, terms: np.ndarray, first: Patch | None) -> Steps[Patch]:
    """Measure a patch, and start its sample by variance matching, which trusts its model less.

    The `first` patch chooses the regularisation on held-out frames, and the others take it over.
    """
    variance = yield from measure_variance(observation)
    sample = variance.rough_sample(observation)
    problem = Problem(observation, variance, None, float(sample.mean()))
    found = yield from problem.solve(sample, VARIANCE_WEIGHTS.typical, VARIANCE_WEIGHTS.evaluations)
    sample = variance.unbiased(found.point)
    tiling = staggered_tiling(observation.field, is_plain=True, is_wide=True)
    has_halves = observation.field.model.illumination.is_random
    divergence = yield from measure_divergence(observation, sample, tiling, has_halves)
    tuned = KLD_WEIGHTS.weight(KLD_WEIGHTS.lowest_power)
    if has_halves and not first:
        own, other = divergence.of_half(1), divergence.of_half(-1)
        problem = replace(problem, misfit=own)
        tuning = best_regularisation(problem, lambda x: other(x, None)[0], sample, KLD_WEIGHTS)
        tuned = (yield from tuning).weight
    weight = first.regularisation if first else REGULARISATION_SHARE * tuned
    patch = Patch.of(observation, divergence, sample, terms, first)
    return replace(patch, regularisation=weight, has_halves=has_halves, half=int(has_halves))


class JointMisfit:
    r"""The summed divergence J, without the mean's term, of patches with one weight and optics.

    Notes
    -----
    The factor A of Γ = A·Aᵀ + Γ_ε is linear in the sample, in the analysis functions and in each
    wave's amplitude. So with B = ∂J/∂A, the projector's adjoints give ∂J/∂ρ and ∂J/∂h, and
    Σ A∘B over a wave's rows is the derivative in the logarithm of its amplitude.
    """

    def __init__(self, patches: list[Patch]) -> None:
        self._optics, self._weight = patches[0].optics, patches[0].weight
        # The samples are laid end to end, so that a batch can hold tiles of several patches.
        self._starts = np.cumsum([0, *(patch.sample.size for patch in patches[:-1])]).tolist()
        by_count: dict[int, list[Tiles]] = {}
        for patch, start in zip(patches, self._starts, strict=True):
            for batch in patch.batches:
                tiles = batch._replace(points=batch.points + start)
                by_count.setdefault(batch.noise.shape[-1], []).append(tiles)
        self._batches: list[Tiles] = []
        for batches in by_count.values():
            arrays = [np.concatenate(each) for each in zip(*batches, strict=True)]
            parts = (np.array_split(each, ceil(len(each) / BATCH_TILES)) for each in arrays)
            self._batches += [Tiles(*each) for each in zip(*parts, strict=True)]

    def __call__(
        self, samples: list[np.ndarray], values: np.ndarray, free: np.ndarray | None
    ) -> Gradients:
        """At the departures `values`. `free` marks those whose gradient is wanted, if any."""
        optics, sample = self._optics, np.concatenate(samples, axis=None)
        projector, haze = optics.projector(values), optics.haze(values).astype(sample.dtype)
        cost, by_sample, by_optics = 0.0, np.zeros_like(sample), np.zeros(COUNT)
        by_analysis = np.zeros((*self._batches[0].points.shape[1:], len(haze)), sample.dtype)
        by_log_amplitude = np.zeros(())
        for batch in self._batches:
            count, windows = batch.noise.shape[-1], sample.take(batch.points)
            factor = projector.forward(windows, count)
            covariance = factor.swapaxes(1, 2) @ factor
            covariance += batch.noise + batch.haze_power * haze[:count, :count]
            value, _, mismatch = gaussian_misfit(covariance, batch.measured)
            by_factor = factor @ mismatch
            by_windows, by_some = projector.gradients(windows, by_factor)
            add_at(by_sample, batch.points, by_windows)
            cost += value
            by_analysis[..., :count] += by_some
            by_log_amplitude = by_log_amplitude + np.einsum("tkc,tkc->k", factor, by_factor)
            by_haze = batch.haze_power.ravel() @ mismatch.reshape(len(mismatch), -1)
            slabs = optics.tile.slabs[:, :count, :count].reshape(len(HAZE), -1)
            by_optics[HAZE] += values[HAZE] * (slabs @ by_haze)

        if free is not None and free[OBJECTIVE].any():
            by_optics[OBJECTIVE] = optics.objective_gradient(values, by_analysis)
        if free is not None and free[SPECKLE].any():
            by_optics[SPECKLE] = optics.log_power_slopes(values, 1e-7) @ by_log_amplitude / 2
        by_samples = np.split(self._weight * by_sample, self._starts[1:])
        return Gradients(self._weight * cost, by_samples, self._weight * by_optics)
