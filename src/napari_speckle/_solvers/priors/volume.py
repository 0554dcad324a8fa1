"""What is assumed of a z-stack's sample: it is smooth, and its light lies in its structures."""

from math import prod

import numpy as np

from ..._base.filters import highest_within
from ..field import Field
from .roughness import ROUGHNESS_ORDER
from .volume_pool import APART, StackPool

# Both terms relent as the estimate brightens within this distance.
LOCAL_SIGMA_NYQUIST_PX = 1
# Below these multiples of the sample's mean, roughness and light cost what they do in the dark.
DARK_FOR_ROUGHNESS, DARK_FOR_SPARSITY = 0.5, 3
# The weight of sparsity. Less leaves structures smeared along Z, and more breaks up textures.
SPARSITY = 2.0
# Roughness would widen a lone bead. It relents where the sample is this many times as bright as
# its surroundings, within this distance, which a fibre is not.
LONE_PEAK, SURROUNDINGS_SIGMA_NYQUIST_PX = 60.0, 5
# Sparsity moves light within this distance, and takes little away.
KEPT_LIGHT_SIGMA_NYQUIST_PX = 8


class StackPrior:
    r"""Σ β·|∇^1.5 φ|²/(b + ½·level) + κ·max(c − c̄, 0)·φ², with c = 1/(b + 3·level) and ρ = φ².

    Notes
    -----
    b is the local brightness of an earlier estimate. The frames say little of where along Z light
    lies, so roughness alone spreads it over the neighbouring planes. The second term is a
    reweighted ℓ1 norm, which gathers it. c̄ is the mean of c over the light nearby: without it, the
    term would also dim a pool of dye, which only the variance tells from haze. No price is
    negative, or light would grow without bound where the frames do not see it.

    In a `StackPool`, φ is the root of the structures alone, and its threshold is the second term.
    """

    def __init__(
        self,
        field: Field,
        parts: np.ndarray,
        level: float,
        regularisation: float,
        sparsity: float,
        pool: StackPool | None = None,
    ) -> None:
        """`level` is the sample's mean. β is the `regularisation`, and κ the `sparsity`.

        `parts` is (part, z, y, x): the earlier estimate, after its `pool` if it has one.
        """
        self._field, estimate = field, parts.sum(axis=0)
        # Sums are over cells of half a Nyquist pixel, whatever the grid.
        cells = prod(2 / points for points in field.points_per_nyquist_px)
        local = field.smoothed(estimate, LOCAL_SIGMA_NYQUIST_PX)
        self._weight = 2 * cells * regularisation / (local + DARK_FOR_ROUGHNESS * level)
        reaches = [round(points) for points in field.points_per_nyquist_px]
        around = (
            field.smoothed(estimate, SURROUNDINGS_SIGMA_NYQUIST_PX) + DARK_FOR_ROUGHNESS * level
        )
        peak = highest_within(field.smoothed(estimate, 0.5), reaches) / around
        self._weight /= 1 + np.square(np.square(peak / LONE_PEAK))
        self._derivative = field.as_filter(field.fineness ** (ROUGHNESS_ORDER / 2))
        price, light = 1 / (local + DARK_FOR_SPARSITY * level), estimate + 1e-6 * level
        paid, nearby = (
            field.smoothed(each, KEPT_LIGHT_SIGMA_NYQUIST_PX) for each in (price * light, light)
        )
        self._price = 2 * cells * sparsity * (price - paid / nearby).clip(0)
        # In φ, of each frequency, where the sample is about at its mean.
        self.curvature = 2 * cells * regularisation / level * self._derivative**2
        if pool is not None:
            share, threshold = APART**pool.even, pool.price(parts[1])
            self._weight *= share
            self._price = (1 - pool.present) * self._price + threshold
            self.curvature *= share[field.inner].mean()
            self.curvature += np.median(threshold[field.inner])

    def __call__(self, root: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient in φ."""
        rough = self._weight * self._field.filtered(root, self._derivative)
        gradient = self._field.filtered(rough, self._derivative) + self._price * root
        return 0.5 * float((root * gradient).sum(dtype=float)), gradient
