"""The Fisher information that patches hold on the optics: the curvature of their divergence."""

from typing import NamedTuple

import numpy as np

from ..kld.divergence import inverse_cholesky
from .parameters import COUNT, HAZE, OBJECTIVE, SPECKLE
from .patch import Patch
from .tile_optics import TileOptics

# The information is a guide to steps, so a few tiles stand for the rest.
INFORMATION_TILES = 3
# Of the spread: long enough to feel a blur, which has no slope at zero, and still nearly linear.
SECANT_SHARE = 0.3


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

    slopes = {index: secant(index) for index in np.flatnonzero(steps[OBJECTIVE]).tolist()}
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
