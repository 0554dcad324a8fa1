"""One patch's divergence as a function of the optics as well as the sample."""

from typing import NamedTuple

import numpy as np

from ..divergence import Divergence, add_at, gaussian_misfit, haze_factor, haze_power
from ..observation import Observation
from ..triangular import inverse_cholesky
from .parameters import COUNT, HAZE, OBJECTIVE, SPECKLE
from .tile_optics import TileOptics

# The information is a guide to steps, so a few tiles stand for the rest.
INFORMATION_TILES = 3


class Gradients(NamedTuple):
    cost: float
    by_sample: np.ndarray
    by_optics: np.ndarray
    by_analysis: np.ndarray  # from which `TileOptics.by_objective` follows


class PatchMisfit:
    r"""The tiled divergence without the mean's term, and its gradient in θ.

    Notes
    -----
    The factor A of Γ = A·Aᵀ + Γ_ε is linear in the sample, in the analysis functions and in each
    wave's amplitude. So with B = ∂J/∂A, the projector's adjoints give ∂J/∂ρ and ∂J/∂h, and
    Σ A∘B over a wave's rows is the derivative in the logarithm of its amplitude.
    """

    def __init__(
        self, observation: Observation, divergence: Divergence, optics: TileOptics | None = None
    ) -> None:
        """`optics` are another patch's, whose tiles are the same."""
        tiling = divergence.tiling
        self.whole, self.optics = divergence, optics or TileOptics(observation.field, tiling)
        self.see(0)
        self._slabs = self.optics.slabs
        self._haze_powers = [haze_power(observation, tiling, b.origins) for b in divergence.batches]

    def spread_haze(self, sample: np.ndarray, values: np.ndarray) -> None:
        """Let each tile have the haze that it shows: layers out of focus have structure too."""
        projector = self.optics.projector(values)
        haze = np.tensordot(values[HAZE] ** 2, self._slabs, 1).astype(sample.dtype)
        for batch, power in zip(self._divergence.batches, self._haze_powers, strict=True):
            count = batch.noise.shape[-1]
            windows = sample.take(batch.points)
            factor, own = projector.forward(windows, count), power * haze[:count, :count]
            covariance = factor.swapaxes(1, 2) @ factor + batch.noise + own
            power *= haze_factor(covariance, own, batch.measured, self._divergence.frame_count)

    def __call__(self, sample: np.ndarray, values: np.ndarray, free: np.ndarray) -> Gradients:
        """`free` marks the parameters whose gradient is wanted."""
        projector = self.optics.projector(values)
        haze = np.tensordot(values[HAZE] ** 2, self._slabs, 1).astype(sample.dtype)
        cost, by_sample, by_optics = 0.0, np.zeros_like(sample), np.zeros(COUNT)
        tiling = self._divergence.tiling
        by_analysis = np.zeros((*tiling.window_shape, len(tiling.strength)), sample.dtype)
        by_log_amplitude = np.zeros(())
        for batch, power in zip(self._divergence.batches, self._haze_powers, strict=True):
            count, windows = batch.noise.shape[-1], sample.take(batch.points)
            factor = projector.forward(windows, count)
            covariance = factor.swapaxes(1, 2) @ factor + batch.noise + power * haze[:count, :count]
            value, _, mismatch = gaussian_misfit(covariance, batch.measured)
            by_factor = factor @ mismatch
            by_windows, by_some = projector.gradients(windows, by_factor)
            add_at(by_sample, batch.points, by_windows)
            cost += value
            by_analysis[..., :count] += by_some
            by_log_amplitude = by_log_amplitude + np.einsum("tkc,tkc->k", factor, by_factor)
            by_haze = np.tensordot(self._slabs[:, :count, :count], (power * mismatch).sum(0), 2)
            by_optics[HAZE] += values[HAZE] * by_haze

        weight = self._divergence.frame_count * tiling.weight
        if free[OBJECTIVE].any():
            by_optics[OBJECTIVE] = self.optics.by_objective(values, by_analysis)
        if free[SPECKLE].any():
            by_optics[SPECKLE] = self.optics.log_power_slopes(values, 1e-7) @ by_log_amplitude / 2
        by_analysis *= weight
        return Gradients(weight * cost, weight * by_sample, weight * by_optics, by_analysis)

    def information(self, sample: np.ndarray, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        r"""½·M·Σ tr(Γ⁻¹·Γ_i·Γ⁻¹·Γ_j), for the parameters and, last, for the log brightness.

        Each Γ_i is a secant over its own step, or zero without one: an aberration that only
        blurs has no slope where it is absent.
        """
        tiles = [
            (batch, power[n], window, n)
            for batch, power in zip(self._divergence.batches, self._haze_powers, strict=True)
            for n, window in enumerate(sample.take(batch.points))
        ]
        # From the middle of equal strata of brightness.
        tiles.sort(key=lambda tile: float((tile[2] ** 2).sum()))
        strata = np.array_split(np.arange(len(tiles)), min(INFORMATION_TILES, len(tiles)))
        chosen = [tiles[stratum[len(stratum) // 2]] for stratum in strata]
        count = max(tile[0].noise.shape[-1] for tile in chosen)
        windows = np.stack([tile[2] for tile in chosen])
        powers = np.stack([tile[1] for tile in chosen])

        projector = self.optics.projector(values)
        factor = projector.forward(windows, count)
        speckle = factor.swapaxes(1, 2) @ factor
        slopes = np.zeros((COUNT + 1, *speckle.shape), speckle.dtype)
        for index in np.flatnonzero(steps[OBJECTIVE]):
            moved = values + steps * (np.arange(COUNT) == index)
            other = self.optics.projector(moved).forward(windows, count)
            slopes[index] = (other.swapaxes(1, 2) @ other - speckle) / steps[index]
        if steps[SPECKLE].any():
            rates = self.optics.log_power_slopes(values, 0.02)
            rates = rates.astype(factor.dtype)[:, None, :, None]
            slopes[SPECKLE] = (rates * factor).swapaxes(2, 3) @ factor
        slabs = powers * self._slabs[:, None, :count, :count]
        slopes[HAZE] = (2 * values + steps)[HAZE, None, None, None] * slabs
        slopes[-1] = 2 * speckle

        haze = np.tensordot(values[HAZE] ** 2, slabs, 1)
        information = np.zeros((len(slopes),) * 2)
        for place, (batch, *_, n) in enumerate(chosen):
            kept = np.s_[..., place, : batch.noise.shape[-1], : batch.noise.shape[-1]]
            whitening = inverse_cholesky(speckle[kept] + haze[kept] + batch.noise[n])
            whitening = whitening.astype(slopes.dtype)
            flat = (whitening @ slopes[kept] @ whitening.T).reshape(len(slopes), -1).astype(float)
            information += len(strata[place]) * flat @ flat.T
        return self._divergence.frame_count * self._divergence.tiling.weight / 2 * information

    def see(self, half: int) -> None:
        """Use only the first half of the frames for 1, the second for −1, and all for 0."""
        self.half, self._divergence = half, self.whole.of_half(half) if half else self.whole
