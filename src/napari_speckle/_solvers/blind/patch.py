"""A patch of the field: its divergence as a function of sample and optics, and its information."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from ..._base import Steps
from ..._base.spare_cores import in_parallel
from ..._kernels.cholesky import inverse_cholesky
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
# With fewer frames it falls in proportion. It would else widen dots, which pass for a coarse grain.
FULLY_REGULARISED_FRAMES = 60
# Fainter components add fine detail to an image, but say little of the optics.
LEAST_SPECKLE_OVER_NOISE = 0.5
# Enough to amortise Python, and few enough for the processor's cache.
BATCH_TILES = 16

# The information is a guide to steps, so a few tiles stand for the rest.
INFORMATION_TILES = 3
# Of the spread: long enough to feel a blur, which has no slope at zero, and still nearly linear.
SECANT_SHARE = 0.3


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
    divergence = yield from measure_divergence(
        observation, sample, tiling, has_halves, least_over_noise=LEAST_SPECKLE_OVER_NOISE
    )
    tuned = KLD_WEIGHTS.weight(KLD_WEIGHTS.lowest_power)
    if has_halves and not first:
        own, other = divergence.of_half(1), divergence.of_half(-1)
        problem = replace(problem, misfit=own)
        tuning = best_regularisation(problem, lambda x: other(x, None)[0], sample, KLD_WEIGHTS)
        share = min(1, observation.frame_count / FULLY_REGULARISED_FRAMES)
        tuned = share * (yield from tuning).weight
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

        def gradients(batch: Tiles) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            count, windows = batch.noise.shape[-1], sample.take(batch.points)
            factor = projector.forward(windows, count)
            covariance = factor.swapaxes(1, 2) @ factor
            covariance += batch.noise + batch.haze_power * haze[:count, :count]
            value, _, mismatch = gaussian_misfit(covariance, batch.measured)
            by_factor = factor @ mismatch
            by_waves = np.einsum("tkc,tkc->k", factor, by_factor)
            by_haze = batch.haze_power.ravel() @ mismatch.reshape(len(mismatch), -1)
            slabs = optics.tile.slabs[:, :count, :count].reshape(len(HAZE), -1)
            return value, *projector.gradients(windows, by_factor), by_waves, slabs @ by_haze

        for batch, found in zip(self._batches, in_parallel(gradients, self._batches), strict=True):
            value, by_windows, by_some, by_waves, by_slabs = found
            add_at(by_sample, batch.points, by_windows)
            cost += value
            by_analysis[..., : by_some.shape[-1]] += by_some
            by_log_amplitude = by_log_amplitude + by_waves
            by_optics[HAZE] += values[HAZE] * by_slabs

        if free is not None and free[OBJECTIVE].any():
            by_optics[OBJECTIVE] = optics.objective_gradient(values, by_analysis)
        if free is not None and free[SPECKLE].any():
            by_optics[SPECKLE] = optics.log_power_slopes(values, 1e-7) @ by_log_amplitude / 2
        by_samples = np.split(self._weight * by_sample, self._starts[1:])
        return Gradients(self._weight * cost, by_samples, self._weight * by_optics)


class Curvature(NamedTuple):
    """A patch's information on its optics, with the sample's brightness profiled out.

    Of the information I on the departures θ and the log brightness b, this is the Schur
    complement I_θθ − I_θb·I_bθ/I_bb.
    """

    information: np.ndarray  # (parameter, parameter)
    brightness_slopes: np.ndarray  # −I_bθ/I_bb: the change of b that makes up for each parameter
    on_brightness: float  # I_bb

    def through_brightness(self, sample: np.ndarray, by_sample: np.ndarray) -> np.ndarray:
        """What the gradient in the departures gains if the sample's brightness follows them."""
        return np.vdot(sample, by_sample) * self.brightness_slopes

    def gradient(self, patch: Patch, values: np.ndarray, free: np.ndarray) -> np.ndarray:
        """That of the patch's divergence in the `free` departures, as its brightness follows."""
        found = patch.misfit(values, free)
        return found.by_optics + self.through_brightness(patch.sample, found.by_samples[0])


def curvatures_of(
    patches: list[Patch], coefficients: np.ndarray, spread: np.ndarray, towards_zero: bool = False
) -> list[Curvature]:
    """From secants that lead away from zero, to guide steps, or to zero, to judge what is lost."""
    sizes = SECANT_SHARE * spread.max(axis=1)
    common = coefficients @ np.mean([patch.terms for patch in patches], axis=0)
    # Rounded to this, patches whose optics are nearly the same can share their secants.
    rounding = np.where(sizes > 0, sizes / 2, 1e-9)
    alike: dict[tuple[TileOptics, tuple[float, ...]], list[Patch]] = {}
    for patch in patches:
        own = common + rounding * np.rint((coefficients @ patch.terms - common) / rounding)
        alike.setdefault((patch.optics, tuple(own)), []).append(patch)
    curvatures: dict[Patch, Curvature] = {}
    for (_, values), members in alike.items():
        own, steps = np.array(values), np.copysign(sizes, values)
        if towards_zero:
            steps = -np.copysign(np.maximum(np.abs(own), sizes / 10), own) * (sizes > 0)
        for patch, whole in zip(members, informations(members, own, steps), strict=True):
            last, shared = whole[-1, -1] + 1, whole[-1, :-1]
            profiled = whole[:-1, :-1] - np.outer(shared, shared) / last
            curvatures[patch] = Curvature(profiled, -shared / last, last)
    return [curvatures[patch] for patch in patches]


class _Stratum(NamedTuple):
    window: np.ndarray
    haze_power: np.ndarray
    noise: np.ndarray
    weight: float  # of all the tiles that it stands for


def _strata(patch: Patch) -> list[_Stratum]:
    """A few tiles from the middle of equal strata of brightness."""
    tiles = [
        _Stratum(window, batch.haze_power[n], batch.noise[n], 0.0)
        for batch in patch.batches
        for n, window in enumerate(patch.sample.take(batch.points))
    ]
    tiles.sort(key=lambda tile: float(np.vdot(tile.window, tile.window)))
    strata = np.array_split(np.arange(len(tiles)), min(INFORMATION_TILES, len(tiles)))
    return [
        tiles[each[len(each) // 2]]._replace(weight=patch.weight * len(each)) for each in strata
    ]


def informations(patches: list[Patch], values: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
    r"""Each patch's ½·M·Σ tr(Γ⁻¹·Γ_i·Γ⁻¹·Γ_j), in the parameters and, last, the log brightness.

    The patches have the same optics, at the departures `values`. Each Γ_i is a secant over its
    own step, or zero without one: an aberration that only blurs has no slope where it is absent.
    """
    optics, strata = patches[0].optics, [_strata(patch) for patch in patches]
    tiles = [tile for each in strata for tile in each]
    count = max(len(tile.noise) for tile in tiles)
    windows = np.stack([tile.window for tile in tiles])
    powers = np.stack([tile.haze_power for tile in tiles])
    factor = optics.projector(values).forward(windows, count)
    speckle = factor.swapaxes(1, 2) @ factor
    slabs = powers * optics.tile.slabs[:, None, :count, :count]
    covariance = speckle + np.tensordot(values[HAZE] ** 2, slabs, 1).astype(speckle.dtype)
    # Components that a tile lacks are left out, by rows of zeros.
    whitening = np.zeros_like(covariance)
    for tile, own, into in zip(tiles, covariance, whitening, strict=True):
        size = len(tile.noise)
        into[:size, :size] = inverse_cholesky(own[:size, :size] + tile.noise)
    transposed = whitening.swapaxes(1, 2).copy()
    whitened = factor @ transposed
    whitened_speckle = whitened.swapaxes(1, 2) @ whitened

    def secant(index: int) -> np.ndarray:
        moved = values + steps * (np.arange(COUNT) == index)
        other = optics.projector(moved).forward(windows, count) @ transposed
        return (other.swapaxes(1, 2) @ other - whitened_speckle) / float(steps[index])

    moving = np.flatnonzero(steps[OBJECTIVE]).tolist()
    slopes = dict(zip(moving, in_parallel(secant, moving), strict=True))
    if steps[SPECKLE].any():
        rates = optics.log_power_slopes(values, 0.02).astype(factor.dtype)
        for index in np.flatnonzero(steps[SPECKLE]).tolist():
            slopes[SPECKLE.start + index] = (whitened.swapaxes(1, 2) * rates[index]) @ whitened
    for index, slab in zip(HAZE, slabs, strict=True):
        slopes[index] = float((2 * values + steps)[index]) * (whitening @ slab @ transposed)
    slopes[COUNT] = 2 * whitened_speckle

    flat = np.stack([*slopes.values()], axis=1, dtype=float).reshape(len(tiles), len(slopes), -1)
    by_tile = np.zeros((len(tiles), COUNT + 1, COUNT + 1))
    rows, columns = np.ix_([*slopes], [*slopes])
    by_tile[:, rows, columns] = flat @ flat.swapaxes(1, 2)
    by_tile *= np.array([tile.weight / 2 for tile in tiles])[:, None, None]
    return [each.sum(axis=0) for each in np.split(by_tile, np.cumsum([*map(len, strata)])[:-1])]
