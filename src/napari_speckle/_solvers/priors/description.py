"""Each prior of a fit and its strength, as the report's `prior` entry."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict

import numpy as np

from . import volume
from .choice import PriorLight
from .pool import POOL_ALONG, TEXTURE_EVENNESS, THRESHOLD, evenness, pool_weight
from .roughness import ACROSS


class RoughnessReport(TypedDict):
    """The smoothing weight β, and its multiples along and across fibres and edges."""

    weight: float
    along_factor: float
    across_factor: float


class PoolReport(TypedDict):
    """The prior in a pool of free dye, and the shares of the light to which it applied."""

    light_fraction: float
    total_variation: float
    threshold_standard_deviations: float
    roughness: RoughnessReport
    texture_light_fraction: float
    texture_total_variation: float


class PriorReport(TypedDict):
    """The report's `prior` entry. A plain prior has only its roughness."""

    roughness: RoughnessReport
    unsmoothed_along_fraction: NotRequired[float]  # planes only
    sparsity: NotRequired[float]  # z-stacks only
    pool: NotRequired[PoolReport]


def describe_prior(weight: float, along: float, lights: Sequence[PriorLight]) -> PriorReport:
    """The prior of a plane, with β = `weight` and `along` as in `DirectedRoughness`.

    `lights` has an item for each block that chose its prior.
    """
    entry: PriorReport = {"roughness": _roughness(weight, along)}
    if lights:
        shares, roughness = _shares(lights), _roughness(pool_weight(weight), POOL_ALONG)
        entry["unsmoothed_along_fraction"] = shares.dots
        entry["pool"] = _pool(shares, evenness(weight), TEXTURE_EVENNESS, THRESHOLD, roughness)
    return entry


def describe_stack_prior(
    weight: float, is_adaptive: bool, lights: Sequence[PriorLight]
) -> PriorReport:
    """The prior of a z-stack, in which nothing is smoothed along its length."""
    entry: PriorReport = {"roughness": _roughness(weight, 0)}
    if is_adaptive:
        constants = volume.EVENNESS, volume.TEXTURE_EVENNESS, volume.THRESHOLD
        entry["sparsity"] = volume.SPARSITY
        entry["pool"] = _pool(_shares(lights), *constants, _roughness(volume.APART * weight, 0))
    return entry


def _shares(lights: Sequence[PriorLight]) -> PriorLight:
    sums = np.sum(lights, axis=0)
    return PriorLight(*(sums / max(sums[0], 1e-300)).tolist())


def _pool(
    shares: PriorLight, kappa: float, in_texture: float, threshold: float, rough: RoughnessReport
) -> PoolReport:
    return {
        "light_fraction": shares.pool,
        "total_variation": kappa,
        "threshold_standard_deviations": threshold,
        "roughness": rough,
        "texture_light_fraction": shares.texture,
        "texture_total_variation": kappa * in_texture,
    }


def _roughness(weight: float, along: float) -> RoughnessReport:
    across = ACROSS if along else 1.0
    return {"weight": weight, "along_factor": along or 1.0, "across_factor": across}
