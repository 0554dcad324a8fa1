"""One patch's divergence as a function of the optics as well as the sample."""

from math import ceil
from typing import NamedTuple

import numpy as np

from ..kld.divergence import Divergence, TileBatch, add_at, gaussian_misfit, haze_factor, haze_power
from ..kld.triangular import inverse_cholesky
from ..observation import Observation
from .parameters import COUNT, HAZE, OBJECTIVE, SPECKLE
from .tile_optics import TileOptics

# The information is a guide to steps, so a few tiles stand for the rest.
INFORMATION_TILES = 3
# Enough to amortise Python, and few enough for the processor's cache.
BATCH_TILES = 16


class Gradients(NamedTuple):
    cost: float
    by_sample: np.ndarray
    by_optics: np.ndarray


class PatchMisfit:
    """The tiled divergence of one patch, without the mean's term."""

    def __init__(
        self, observation: Observation, divergence: Divergence, optics: TileOptics | None = None
    ) -> None:
        """`optics` are another patch's, whose tiles are the same."""
        tiling = divergence.tiling
        self.whole, self.optics = divergence, optics or TileOptics(observation.field, tiling)
        self.see(0)
        self._haze_powers = [haze_power(observation, tiling, b.origins) for b in divergence.batches]

    def spread_haze(self, sample: np.ndarray, values: np.ndarray) -> None:
        """Let each tile have the haze that it shows: layers out of focus have structure too."""
        projector = self.optics.projector(values)
        haze = self.optics.haze(values).astype(sample.dtype)
        for batch, power in self.batches:
            count = batch.noise.shape[-1]
            windows = sample.take(batch.points)
            factor, own = projector.forward(windows, count), power * haze[:count, :count]
            covariance = factor.swapaxes(1, 2) @ factor + batch.noise + own
            power *= haze_factor(covariance, own, batch.measured, self._divergence.frame_count)

    def __call__(self, sample: np.ndarray, values: np.ndarray, free: np.ndarray) -> Gradients:
        """`free` marks the parameters whose gradient is wanted."""
        return JoinedMisfit([self], [0])(sample, values, free)

    def strata(self, sample: np.ndarray) -> list["_Stratum"]:
        """A few tiles from the middle of equal strata of brightness."""
        tiles = [
            _Stratum(window, power[n], batch.noise[n], 0.0)
            for batch, power in self.batches
            for n, window in enumerate(sample.take(batch.points))
        ]
        tiles.sort(key=lambda tile: float(np.vdot(tile.window, tile.window)))
        strata = np.array_split(np.arange(len(tiles)), min(INFORMATION_TILES, len(tiles)))
        return [
            tiles[each[len(each) // 2]]._replace(weight=self.weight * len(each)) for each in strata
        ]

    @property
    def batches(self) -> list[tuple[TileBatch, np.ndarray]]:
        """Each with what its tiles' haze is proportional to."""
        return list(zip(self._divergence.batches, self._haze_powers, strict=True))

    @property
    def weight(self) -> float:
        return self._divergence.frame_count * self._divergence.tiling.weight

    def see(self, half: int) -> None:
        """Use only the first half of the frames for 1, the second for −1, and all for 0."""
        self.half, self._divergence = half, self.whole.of_half(half) if half else self.whole


class _Tiles(NamedTuple):
    points: np.ndarray
    noise: np.ndarray
    measured: np.ndarray
    haze_power: np.ndarray


class JoinedMisfit:
    r"""The sum over patches that have one `weight` and the same optics, and its gradient in θ.

    Notes
    -----
    The factor A of Γ = A·Aᵀ + Γ_ε is linear in the sample, in the analysis functions and in each
    wave's amplitude. So with B = ∂J/∂A, the projector's adjoints give ∂J/∂ρ and ∂J/∂h, and
    Σ A∘B over a wave's rows is the derivative in the logarithm of its amplitude.
    """

    def __init__(self, misfits: list[PatchMisfit], starts: list[int]) -> None:
        """Its sample is theirs, flat and end to end, each from one of the `starts`."""
        self._optics, self._weight = misfits[0].optics, misfits[0].weight
        self._components = len(misfits[0].whole.tiling.strength)
        by_count: dict[int, list[_Tiles]] = {}
        for misfit, start in zip(misfits, starts, strict=True):
            for batch, power in misfit.batches:
                tiles = _Tiles(batch.points + start, batch.noise, batch.measured, power)
                by_count.setdefault(batch.noise.shape[-1], []).append(tiles)
        self._batches: list[_Tiles] = []
        for batches in by_count.values():
            arrays = [np.concatenate(each) for each in zip(*batches, strict=True)]
            parts = (np.array_split(each, ceil(len(each) / BATCH_TILES)) for each in arrays)
            self._batches += [_Tiles(*each) for each in zip(*parts, strict=True)]

    def __call__(self, sample: np.ndarray, values: np.ndarray, free: np.ndarray) -> Gradients:
        optics = self._optics
        projector, haze = optics.projector(values), optics.haze(values).astype(sample.dtype)
        cost, by_sample, by_optics = 0.0, np.zeros_like(sample), np.zeros(COUNT)
        window_shape = self._batches[0].points.shape[1:]
        by_analysis = np.zeros((*window_shape, self._components), sample.dtype)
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
            slabs = optics.slabs[:, :count, :count].reshape(len(HAZE), -1)
            by_optics[HAZE] += values[HAZE] * (slabs @ by_haze)

        if free[OBJECTIVE].any():
            by_optics[OBJECTIVE] = optics.by_objective(values, by_analysis)
        if free[SPECKLE].any():
            by_optics[SPECKLE] = optics.log_power_slopes(values, 1e-7) @ by_log_amplitude / 2
        return Gradients(self._weight * cost, self._weight * by_sample, self._weight * by_optics)


class _Stratum(NamedTuple):
    window: np.ndarray
    haze_power: np.ndarray
    noise: np.ndarray
    weight: float  # of all the tiles that it stands for


def informations(
    optics: TileOptics, strata: list[list[_Stratum]], values: np.ndarray, steps: np.ndarray
) -> list[np.ndarray]:
    r"""Each patch's ½·M·Σ tr(Γ⁻¹·Γ_i·Γ⁻¹·Γ_j), in the parameters and, last, the log brightness.

    Each Γ_i is a secant over its own step, or zero without one: an aberration that only
    blurs has no slope where it is absent.
    """
    tiles = [tile for each in strata for tile in each]
    count = max(len(tile.noise) for tile in tiles)
    windows = np.stack([tile.window for tile in tiles])
    powers = np.stack([tile.haze_power for tile in tiles])
    factor = optics.projector(values).forward(windows, count)
    speckle = factor.swapaxes(1, 2) @ factor
    slabs = powers * optics.slabs[:, None, :count, :count]
    covariance = speckle + np.tensordot(values[HAZE] ** 2, slabs, 1).astype(speckle.dtype)
    # Components that a tile lacks are left out, by rows of zeros.
    whitening = np.zeros_like(covariance)
    for tile, own, into in zip(tiles, covariance, whitening, strict=True):
        size = len(tile.noise)
        into[:size, :size] = inverse_cholesky(own[:size, :size] + tile.noise)
    turned = whitening.swapaxes(1, 2).copy()
    whitened = factor @ turned
    whitened_speckle = whitened.swapaxes(1, 2) @ whitened

    def secant(index: int) -> np.ndarray:
        moved = values + steps * (np.arange(COUNT) == index)
        other = optics.projector(moved).forward(windows, count) @ turned
        return (other.swapaxes(1, 2) @ other - whitened_speckle) / float(steps[index])

    slopes = {index: secant(index) for index in np.flatnonzero(steps[OBJECTIVE]).tolist()}
    if steps[SPECKLE].any():
        rates = optics.log_power_slopes(values, 0.02).astype(factor.dtype)
        for index in np.flatnonzero(steps[SPECKLE]).tolist():
            slopes[SPECKLE.start + index] = (whitened.swapaxes(1, 2) * rates[index]) @ whitened
    for index, slab in zip(HAZE, slabs, strict=True):
        slopes[index] = float((2 * values + steps)[index]) * (whitening @ slab @ turned)
    slopes[COUNT] = 2 * whitened_speckle

    flat = np.stack([*slopes.values()], axis=1, dtype=float).reshape(len(tiles), len(slopes), -1)
    by_tile = np.zeros((len(tiles), COUNT + 1, COUNT + 1))
    rows, columns = np.ix_([*slopes], [*slopes])
    by_tile[:, rows, columns] = flat @ flat.swapaxes(1, 2)
    by_tile *= np.array([tile.weight / 2 for tile in tiles])[:, None, None]
    return [each.sum(axis=0) for each in np.split(by_tile, np.cumsum([*map(len, strata)])[:-1])]
