"""What is assumed of a z-stack's sample: it is smooth, and its light lies in its structures."""

from math import prod

import numpy as np

from .field import Field
from .roughness import ROUGHNESS_ORDER

# Both terms relent as the estimate brightens within this distance.
LOCAL_SIGMA_NYQUIST_PX = 1
# Below these multiples of the sample's mean, roughness and light cost what they do in the dark.
DARK_FOR_ROUGHNESS, DARK_FOR_SPARSITY = 0.5, 3
# The weight of sparsity. Less leaves structures smeared along Z, and more breaks up textures.
SPARSITY = 2.0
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
    """

    def __init__(
        self,
        field: Field,
        estimate: np.ndarray,
        level: float,
        regularisation: float,
        sparsity: float,
    ) -> None:
        """`level` is the sample's mean. β is the `regularisation`, and κ the `sparsity`."""
        self._field = field
        # Sums are over cells of half a Nyquist pixel, whatever the grid.
        cells = prod(2 / points for points in field.points_per_nyquist_px)
        local = field.smoothed(estimate, LOCAL_SIGMA_NYQUIST_PX)
        self._weight = 2 * cells * regularisation / (local + DARK_FOR_ROUGHNESS * level)
        self._derivative = field.as_filter(field.fineness ** (ROUGHNESS_ORDER / 2))
        price, light = 1 / (local + DARK_FOR_SPARSITY * level), estimate + 1e-6 * level
        paid, nearby = (
            field.smoothed(each, KEPT_LIGHT_SIGMA_NYQUIST_PX) for each in (price * light, light)
        )
        self._price = 2 * cells * sparsity * (price - paid / nearby).clip(0)
        # In φ, of each frequency, where the sample is about at its mean.
        self.curvature = 2 * cells * regularisation / level * self._derivative**2

    def __call__(self, root: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient in φ."""
        rough = self._weight * self._field.filtered(root, self._derivative)
        gradient = self._field.filtered(rough, self._derivative) + self._price * root
        return 0.5 * float((root * gradient).sum(dtype=float)), gradient
