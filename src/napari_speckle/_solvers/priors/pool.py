"""The prior of a plane as a pool of free dye and the structures above it: ρ = u² + p²."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from ..._base.filters import to_the
from ..field import Field
from .choice import PriorChoice, structure_orientation
from .roughness import ACROSS, SlopePenalty, StepPenalty, local_brightness, squared_slope

# The pool starts as a morphological opening of this reach: without fibres and dots, but with holes.
# If it lacked those, they would get a bright rim.
OPENING_NYQUIST_PX = 3
# Under crowded structures it starts at this share of that. More would leave only their crests.
CROWDED_FLOOR = 0.1
# The noise is measured within this distance, as it acts on a feature that is this wide.
NOISE_SIGMA_NYQUIST_PX, FEATURE_SIGMA_NYQUIST_PX = 4, 0.3
# A structure must stand out of a pool by this many standard deviations of the noise. That
# threshold is halved for one that stands the second out, so that its light is not lessened.
THRESHOLD, CLEAR = 2.8, 2.0
# In a texture it takes this, or the texture's own peaks would be drawn as dots.
TEXTURE_CLEAR = 6.0
# The weight of the pool's total variation, in standard deviations; and its share in a texture.
EVENNESS, TEXTURE_EVENNESS = 0.7, 0.25
# The pool's slope is taken within this distance. Over the noise, it is flat below the second.
SLOPE_SIGMA_NYQUIST_PX, FLAT = 0.7, 0.1
# Above this it is an edge, whose weight falls by this power, so that a hole keeps its depth.
EDGE, EDGE_POWER = 2.0, 0.4
# The smoothing weight at which the others here hold. It acts on crowded structures in full.
TYPICAL_WEIGHT = 2.5
# Structures that stand apart are thin, and are smoothed by this share of that weight.
APART = 0.25
# Along a fibre they are smoothed this many times as strongly, which makes up for that share.
POOL_ALONG = 120.0
# Roughness is judged against the brightness within this distance.
BRIGHTNESS_SIGMA_NYQUIST_PX = 2.5
# Places darker than this share of the structures' level are smoothed like empty background.
DARK = 0.1


def pool_weight(regularisation: float) -> float:
    """The smoothing weight of structures in a pool.

    `regularisation` is tuned on one patch without a pool in the model, so it counts by half.
    """
    return APART * sqrt(TYPICAL_WEIGHT * regularisation)


def evenness(regularisation: float) -> float:
    """The weight κ of the pool's total variation. It follows the smoothing weight only faintly."""
    return EVENNESS * (regularisation / TYPICAL_WEIGHT) ** 0.25


def split_start(field: Field, start: np.ndarray, level: float) -> tuple[np.ndarray, PriorChoice]:
    """The roots u and p of a first estimate, stacked, and the choice that it suggests."""
    eroded = -field.dilated(-field.smoothed(start, 0.5), OPENING_NYQUIST_PX)
    floor = 1.05 * field.smoothed(field.dilated(eroded, OPENING_NYQUIST_PX), 0.5)
    brightness = local_brightness(field, start, level)
    choice = PriorChoice.at_start(field, start, floor)
    floor *= CROWDED_FLOOR + (1 - CROWDED_FLOOR) * choice.pool
    # The gradient vanishes where a root is zero.
    parts = floor + 1e-3 * brightness, (start - floor).clip(0) + 5e-3 * brightness
    return np.sqrt(parts), choice


def without_pool(roots: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The same sample's roots, with the pool's light in the structures where `weight` is 1."""
    pool, structure = np.square(roots)
    moved = (1 - CROWDED_FLOOR) * weight * pool
    return np.sqrt([pool - moved, structure + moved])


def unpacked(packed: np.ndarray, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray, PriorChoice]:
    """The roots, the noise and the choice of `PoolPrior.packed`."""
    root, log_noise, *choice = packed.astype(sample.dtype)
    noise = np.exp(log_noise)
    structure = np.maximum(sample - root**2, 1e-3 * (root**2 + noise.min()))
    return np.stack([root, np.sqrt(structure)]), noise, PriorChoice(*choice)


def noise_of(field: Field, chance: np.ndarray) -> np.ndarray:
    """The brightness of a Nyquist pixel that the frames show at one standard deviation.

    `chance` is a draw of the noise in the misfit's gradient, whose variance is the information.
    """
    power = field.smoothed(chance, FEATURE_SIGMA_NYQUIST_PX) ** 2
    power = field.smoothed(power, NOISE_SIGMA_NYQUIST_PX) + 1e-8 * power.mean() + 1e-20
    return 1 / (field.points_per_nyquist_cell * np.sqrt(power))


def variation_weight(
    field: Field, pool: np.ndarray, noise: np.ndarray, kappa: np.ndarray
) -> np.ndarray:
    """The weight of the `StepPenalty` on u that stands for the total variation κ·|∇b|/σ.

    It is the quadratic that touches it at b = `pool`, as in iteratively reweighted least squares.
    """
    slope = np.sqrt(squared_slope(field, pool, SLOPE_SIGMA_NYQUIST_PX)) / noise
    weight = kappa / field.points_per_nyquist_cell
    weight /= (slope + FLAT) * to_the(1 + slope / EDGE, EDGE_POWER)
    return weight * 4 * field.smoothed(pool, 0.5) / noise**2  # since ∇b = 2u·∇u


@dataclass(frozen=True, eq=False)
class PoolPrior:
    r"""Total variation on the pool (Rudin, Osher and Fatemi, 1992), and sparse, smooth structures.

    Notes
    -----
    With the pool b = u², the structures s = p² and the `noise` σ, each Nyquist pixel costs

        κ·|∇b|/σ + λ·CLEAR·log(1 + s/(CLEAR·σ)) + β·∇pᵀ·T·∇p / (local brightness)

    Total variation keeps the pool flat, and lets it have edges and holes: the structure below its
    level. The threshold λ keeps noise out of s, which then cannot ring below the pool. T is that
    of `DirectedRoughness`. The `choice` sets κ, λ, β and T at each point.
    """

    field: Field
    regularisation: float
    level: float  # typical value of the sample where it has structure
    along: float  # as in `DirectedRoughness`, for places without a pool
    noise: np.ndarray
    choice: PriorChoice

    def __call__(self, roots: np.ndarray) -> list[StepPenalty | SlopePenalty]:
        """The quadratic penalties on u and p that touch the prior at the stacked `roots`."""
        pool, structure = np.square(roots)
        return [self._on_pool(pool), self._on_structure(structure, pool + structure)]

    def packed(self, pool: np.ndarray) -> np.ndarray:
        """What a refit needs beside the sample, in half precision: the `pool` and this prior."""
        choice = self.choice
        maps = choice.pool, choice.texture, choice.fibre, choice.grating
        return np.array([np.sqrt(pool), np.log(self.noise), *maps], np.float16)

    def _on_pool(self, pool: np.ndarray) -> StepPenalty:
        in_texture = self.choice.texture * self.choice.pool
        kappa = evenness(self.regularisation) * to_the(TEXTURE_EVENNESS, in_texture)
        return StepPenalty(self.field, variation_weight(self.field, pool, self.noise, kappa))

    def _on_structure(self, structure: np.ndarray, sample: np.ndarray) -> SlopePenalty:
        field, choice, points = self.field, self.choice, self.field.points_per_nyquist_cell
        # A bright neighbour alone must not lower the threshold, or it would get satellites.
        height = np.minimum(*(field.smoothed(structure, x) for x in (FEATURE_SIGMA_NYQUIST_PX, 1)))
        clear = CLEAR + (TEXTURE_CLEAR - CLEAR) * choice.texture
        threshold = 2 * THRESHOLD / points * choice.pool / (self.noise + height / clear)
        threshold *= 1 - choice.grating
        weight = 8 * self.regularisation / points
        weight /= field.smoothed(sample, BRIGHTNESS_SIGMA_NYQUIST_PX) + DARK * self.level
        weight *= to_the(pool_weight(self.regularisation) / self.regularisation, choice.pool)
        orientation = structure_orientation(field, structure, self.noise)
        across = to_the(ACROSS, orientation.coherence)
        along = max(self.along, 1) * to_the(POOL_ALONG / max(self.along, 1), choice.pool)
        # Squared, since even a fiftieth of so heavy a weight would weaken real beads.
        along = ACROSS + choice.fibre**2 * (along - ACROSS)
        tangent = orientation.tangent(weight * (to_the(along, orientation.coherence) - across))
        return SlopePenalty(field, weight * across, tangent, threshold)
