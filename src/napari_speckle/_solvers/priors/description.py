"""Each prior of a fit and its strength, as the report's `prior` entry."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import volume_pool as stack_pool
from .choice import PriorLight
from .pool import POOL_ALONG, TEXTURE_EVENNESS, THRESHOLD, evenness, pool_weight
from .roughness import ACROSS
from .volume import SPARSITY


def describe_prior(
    regularisation: float, along: float, lights: Sequence[PriorLight]
) -> dict[str, Any]:
    """`along` is as in `DirectedRoughness`. `lights` has each block's, if it chose its prior."""
    entry: dict[str, Any] = {"roughness": _roughness(regularisation, along)}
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
) -> dict[str, Any]:
    """The same for a z-stack, in which nothing is smoothed along its length."""
    entry: dict[str, Any] = {"roughness": _roughness(regularisation, 0)}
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


def _roughness(weight: float, along: float) -> dict[str, float]:
    return {
        "weight": weight,
        "along_factor": along or 1.0,
        "across_factor": ACROSS if along else 1.0,
    }
