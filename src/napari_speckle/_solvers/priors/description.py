"""Each prior of a fit and its strength, as the report's `prior` entry."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict

import numpy as np

from . import volume_pool as stack_pool
from .choice import PriorLight
from .pool import POOL_ALONG, TEXTURE_EVENNESS, THRESHOLD, evenness, pool_weight
from .roughness import ACROSS
from .volume import SPARSITY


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


def describe_prior(
    regularisation: float, along: float, lights: Sequence[PriorLight]
) -> PriorReport:
    """`along` is as in `DirectedRoughness`. `lights` has each block's, if it chose its prior."""
    entry: PriorReport = {"roughness": _roughness(regularisation, along)}
    if lights:
        total, pool, texture, dots = np.sum(lights, axis=0).tolist()
        total = max(total, 1e-300)
        entry["unsmoothed_along_fraction"] = dots / total
        entry["pool"] = {
            "light_fraction": pool / total,
            "total_variation": evenness(regularisation),
            "threshold_standard_deviations": THRESHOLD,
            "roughness": _roughness(pool_weight(regularisation), POOL_ALONG),
            "texture_light_fraction": texture / total,
            "texture_total_variation": evenness(regularisation) * TEXTURE_EVENNESS,
        }
    return entry


def describe_stack_prior(
    regularisation: float, is_adaptive: bool, lights: Sequence[PriorLight]
) -> PriorReport:
    """The same for a z-stack, in which nothing is smoothed along its length."""
    entry: PriorReport = {"roughness": _roughness(regularisation, 0)}
    if is_adaptive:
        total, pool, texture, _ = np.sum(lights, axis=0).tolist()
        total = max(total, 1e-300)
        entry["sparsity"] = SPARSITY
        entry["pool"] = {
            "light_fraction": pool / total,
            "total_variation": stack_pool.EVENNESS,
            "threshold_standard_deviations": stack_pool.THRESHOLD,
            "roughness": _roughness(stack_pool.APART * regularisation, 0),
            "texture_light_fraction": texture / total,
            "texture_total_variation": stack_pool.EVENNESS * stack_pool.TEXTURE_EVENNESS,
        }
    return entry


def _roughness(weight: float, along: float) -> RoughnessReport:
    return {
        "weight": weight,
        "along_factor": along or 1.0,
        "across_factor": ACROSS if along else 1.0,
    }
