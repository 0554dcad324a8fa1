"""The priors of a z-stack: smooth, sparse structures p², on black or in a pool of free dye u²."""

from dataclasses import dataclass, replace
from math import pi, prod, sin

import numpy as np

from ..field import Field
from .choice import PriorLight, soft_step
from .pool import FEATURE_SIGMA_NYQUIST_PX, noise_of, variation_weight
from .roughness import StepPenalty, strength_of

# Roughness and sparsity weaken as the estimate brightens within this distance.
LOCAL_SIGMA_NYQUIST_PX = 1
# Below these multiples of the sample's mean, roughness and light cost what they do in the dark.
DARK_FOR_ROUGHNESS, DARK_FOR_SPARSITY = 0.5, 3
# The second, once a pool has been looked for. Before that, it would tear gaps into one.
LATER_DARK_FOR_SPARSITY = 1
# Of the roughness at the cutoff, this share is the slope's, and the rest the Laplacian's.
SLOPE_SHARE = 0.4
# The weight of sparsity. Less leaves structures smeared along Z, and more breaks up textures.
SPARSITY = 2.0
# Sparsity moves light within this distance, and takes little away.
KEPT_LIGHT_SIGMA_NYQUIST_PX = 8

# A point holds dye above this share of the noise. On black, positivity leaves far less.
LEAST_DYE = 0.1
# A place is filled if this share of the points within this distance hold dye.
FILLED_SHARE, FILLED_SIGMA_NYQUIST_PX = 0.8, 3
# There is a pool where this share of the volume is filled, within this distance. A fit without
# the pool has dark moats in it, so the first share is enough to try one.
TRIED_VOLUME, POOL_VOLUME, CHOICE_SIGMA_NYQUIST_PX = 0.4, 0.65, 5
# A block in which no place has this weight is fitted without a pool, which is quicker.
LEAST_WEIGHT = 0.05
# The pool starts as this share of a smoothing over this distance, which passes under structures.
FLOOR_SHARE, FLOOR_SIGMA_NYQUIST_PX = 0.9, 3
# A structure must stand out of a pool by this many standard deviations of the noise. That
# threshold is halved for one that stands the second out, so that its light is not lessened.
THRESHOLD, CLEAR = 2.5, 4.0
# The weight of the pool's total variation, in standard deviations; and its share in a texture.
EVENNESS, TEXTURE_EVENNESS = 1.2, 0.2
# The threshold keeps noise out of structures in a pool, so they need this share of the smoothing.
APART = 0.25
# A pool is uneven where the gradient that an even one leaves has this many times the power of its
# noise. One round does not bring that down to 1 beside bright structures.
TEXTURE = 1.7


@dataclass(frozen=True, eq=False)
class StackPool:
    r"""Where a volume has a pool, and what the pool and the structures in it cost.

    Notes
    -----
    With the pool b = u², the structures s = p² and the `noise` σ, each Nyquist voxel costs

        κ·|∇b|/σ + λ·CLEAR·log(1 + s/(CLEAR·σ))

    beside the roughness of p. Both terms are replaced by quadratics that touch them at an estimate.
    """

    field: Field
    noise: np.ndarray  # as in `noise_of`, from the difference between the halves of the frames
    # Weights from 0 to 1 on the solver's grid.
    present: np.ndarray  # structures lie in a pool, and not on black
    texture: np.ndarray  # that pool is uneven

    @classmethod
    def tried(cls, field: Field, sample: np.ndarray, chance: np.ndarray) -> "StackPool":
        """Where to try a pool, from a fit without one.

        `chance` is a draw of the noise in the misfit's gradient.
        """
        noise = noise_of(field, chance)
        present = soft_step(_filled(field, sample, noise), TRIED_VOLUME, 8)
        return cls(field, noise, present, np.zeros_like(present))

    def confirmed(self, sample: np.ndarray, gradient: np.ndarray) -> "StackPool":
        """Where the pool stays, from a fit with an even one and the misfit's gradient there.

        The halves' gradients are gradient ± chance. Where their product is positive on average,
        both ask for the same detail that the fit lacks, so the pool has a texture.
        """
        field, points = self.field, self.field.points_per_nyquist_cell
        present = soft_step(_filled(field, sample, self.noise), POOL_VOLUME, 12)
        left = field.smoothed(gradient, FEATURE_SIGMA_NYQUIST_PX) * self.noise * points
        # A harmonic mean, in which the surroundings of bright structures hardly count.
        power = field.observed_mean(left**2, 1) + 1e-6
        least = 1 / field.smoothed(1 / power, CHOICE_SIGMA_NYQUIST_PX)
        texture = soft_step(least, TEXTURE, 8)
        return replace(self, present=np.minimum(self.present, present), texture=texture)

    @property
    def is_anywhere(self) -> bool:
        """Whether there is enough of a pool to fit one."""
        return bool(self.present[self.field.inner].max() > LEAST_WEIGHT)

    @property
    def even(self) -> np.ndarray:
        """The weight of a pool without a texture."""
        return self.present * (1 - self.texture)

    def split(self, sample: np.ndarray) -> np.ndarray:
        """A first pool and the structures above it, of shape (2, z, y, x)."""
        floor = self.field.smoothed(sample, FLOOR_SIGMA_NYQUIST_PX)
        for _ in range(4):
            floor = self.field.smoothed(np.minimum(sample, 1.1 * floor), FLOOR_SIGMA_NYQUIST_PX)
        floor *= FLOOR_SHARE * self.present
        return np.stack([floor, (sample - floor).clip(0)])

    def threshold_weight(self, structure: np.ndarray) -> np.ndarray:
        """The threshold, as the weight of ½·p²."""
        height, points = self.field.smoothed(structure, 1), self.field.points_per_nyquist_cell
        return 2 * THRESHOLD / points * self.even / (self.noise + height / CLEAR)

    def variation(self, pool: np.ndarray) -> tuple[StepPenalty, np.ndarray]:
        """The total variation as a penalty on u, and its typical curvature as a filter."""
        field, inner = self.field, self.field.inner
        kappa = EVENNESS * TEXTURE_EVENNESS**self.texture
        weight = variation_weight(field, pool, self.noise, kappa)
        typical = np.average(weight[inner], weights=pool[inner] + 1e-30)
        layout = zip(field.shape, field.points_per_nyquist_px, strict=True)
        steps = np.ix_(*(2 * points * np.sin(np.pi * np.arange(n) / n) for n, points in layout))
        return StepPenalty(field, weight), field.as_filter(typical * sum(s**2 for s in steps))

    def light(self, sample: np.ndarray) -> PriorLight:
        """The light under each prior. A volume has no directed smoothing, and so no `dots`."""
        shares, inner = (1, self.present, self.even), self.field.inner
        total, pool, even = (float((each * sample)[inner].sum(dtype=float)) for each in shares)
        return PriorLight(total, pool, pool - even, 0.0)


def _filled(field: Field, sample: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The share of the volume around each point in which dye leaves no gaps."""
    holds_dye = soft_step(sample, LEAST_DYE * noise, 4)
    share = field.observed_mean(holds_dye, FILLED_SIGMA_NYQUIST_PX)
    return field.smoothed(soft_step(share, FILLED_SHARE, 16), CHOICE_SIGMA_NYQUIST_PX)


class Laplacian:
    """−∇² by second differences. It is isotropic in nm, and has a gain of 1 at the lateral cutoff.

    Each line runs on into the next, which keeps the arithmetic contiguous and affects only margins.
    """

    def __init__(self, field: Field) -> None:
        self._field, self._gains = field, []
        for spacing_nm in field.grid.spacing_nm:
            # It is exact at the cutoff, or along a coarse axis at 0.7 of Nyquist's frequency.
            cutoff = spacing_nm * field.model.blur.cutoff_per_nm[-1]
            exact = min(cutoff, 0.35)
            self._gains.append((exact / cutoff / (2 * sin(pi * exact))) ** 2)

    @property
    def response(self) -> np.ndarray:
        """As a filter. It is about the squared frequency over the lateral cutoff."""
        field = self._field
        *sines, last = (2 * np.sin(np.pi * np.arange(n) / n) for n in field.shape)
        axes = np.ix_(*sines, last[: len(last) // 2 + 1])
        first, *rest = (
            field.in_precision(g * s**2) for g, s in zip(self._gains, axes, strict=True)
        )
        return sum(rest, first)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        line = image.ravel()
        result, pair = line * (2 * sum(self._gains)), np.empty_like(line)
        for axis, gain in enumerate(self._gains):
            lag = prod(image.shape[axis + 1 :])
            np.multiply(line, gain, out=pair)
            result[lag:] -= pair[:-lag]
            result[:lag] -= pair[-lag:]
            result[:-lag] -= pair[lag:]
            result[-lag:] -= pair[:lag]
        return result.reshape(image.shape)


class StackPrior:
    r"""Σ β·(⅖·|∇φ|² + ⅗·(∇²φ)²)/(b + ½·level) + κ·max(c − c̄, 0)·φ², with c = 1/(b + 3·level).

    Notes
    -----
    ρ = φ², and b is the local brightness of an earlier estimate. The roughness grows about as the
    third power of the frequency. With L = −∇², its slope's gradient −∇·(w·∇φ) is taken as
    ½·(L(w·φ) + w·Lφ − φ·Lw), so that it needs no differences beyond those of the Laplacian.

    The frames say little of where along Z light lies, so roughness alone spreads it over the
    neighbouring planes. The second term is a reweighted ℓ1 norm (Candès, Wakin and Boyd, 2008),
    which gathers it. c̄ is the mean of c over the light nearby: without it, the term would also dim
    a pool of dye, which only the variance tells from haze. No weight is negative, or light would
    grow without bound where no frame sees it.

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
        is_later: bool = False,
    ) -> None:
        """`level` is the sample's mean. β is the `regularisation`, and κ the `sparsity`.

        `parts` is (part, z, y, x): the earlier estimate, after its `pool` if it has one. The prior
        `is_later` once a pool has been looked for, and c is then 1/(b + level).
        """
        sample = parts.sum(axis=0)
        strength, dark = strength_of(field, regularisation), DARK_FOR_ROUGHNESS * level
        local = field.smoothed(sample, LOCAL_SIGMA_NYQUIST_PX)
        weight = strength / (local + dark)
        self._laplacian = Laplacian(field)
        dark = (LATER_DARK_FOR_SPARSITY if is_later else DARK_FOR_SPARSITY) * level
        cost, light = 1 / (local + dark), sample + 1e-6 * level
        sigma = KEPT_LIGHT_SIGMA_NYQUIST_PX
        mean_cost = field.smoothed(cost * light, sigma) / field.smoothed(light, sigma)
        l1_weight = strength_of(field, sparsity) * (cost - mean_cost).clip(0)
        # In φ, of each frequency, where the sample is about at its mean.
        squared = self._laplacian.response
        self.curvature = strength / level * squared * (SLOPE_SHARE + (1 - SLOPE_SHARE) * squared)
        if pool is not None:
            share, threshold = APART**pool.even, pool.threshold_weight(parts[1])
            weight *= share
            l1_weight = (1 - pool.present) * l1_weight + threshold
            self.curvature *= share[field.inner].mean()
            self.curvature += np.median(threshold[field.inner])
        self._on_slope = SLOPE_SHARE / 2 * weight
        self._on_value = l1_weight - self._laplacian(self._on_slope)
        self._on_bend = (1 - SLOPE_SHARE) * weight

    def __call__(self, root: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient in φ."""
        bend = self._laplacian(root)
        inner = self._on_bend * bend
        inner += self._on_slope * root
        gradient = self._laplacian(inner)
        bend *= self._on_slope
        gradient += bend
        gradient += self._on_value * root
        return 0.5 * float(np.vecdot(root, gradient).sum(dtype=float)), gradient
