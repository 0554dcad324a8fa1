"""The choice of prior place by place, by cross-validation between the halves of the frames.

Each test sets the power in the mean of two fits, one to each half, against that in their
difference. What is left is the product of the two: one half's detail, scored on the other.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.filters import to_the
from ..field import Field
from .roughness import Orientation, squared_slope

# A choice holds over about this distance, and so changes without a seam.
CHOICE_SIGMA_NYQUIST_PX = 5
# A place is flat if its slope within the first, for each Nyquist pixel, is under the second
# times its brightness. It holds dye if that brightness is the third times the noise.
FLAT_SIGMA_NYQUIST_PX, FLAT_SLOPE, LEAST_POOL = 0.7, 0.2, 2.2
# There is a pool where more than this share of the area is flat and holds dye.
POOL_AREA = 0.17
# Before the halves are fitted, there is taken to be one unless structure covers this share.
# Structure is what stands twice as high as the floor, and this share of the light around higher.
COVERED_AREA, LEAST_HEIGHT = 0.35, 0.15
# A pool is uneven if its fit leaves this share of the noise's power, between these two blurs. An
# even one leaves 0.2 to 0.45, since the fit takes up some of the noise.
MISSING_DIPS, DIP_SIGMAS_NYQUIST_PX = 0.55, (0.6, 2)
# It is uneven too if peaks that are fainter than itself cover this share of it, in both halves.
FAINT_AREA = 0.33
# A fibre is a row of dots if its squared slope along it, within the first, is the second times
# its brightness. Without a pool, crowded fibres cross and ripple, and it takes the third.
BEADING_SIGMA_NYQUIST_PX, BEADING, CROWDED_BEADING = 1.5, 0.01, 0.03
# The halves' difference counts this many times: they set out from one start, and so differ less
# than they would alone.
DIFFERENCE_WEIGHT = 2.5


class PriorLight(NamedTuple):
    """Sums of a block's sample: all of it, and the parts that were fitted under each prior."""

    total: float
    pool: float
    texture: float
    dots: float  # of structures that are not smoothed along their length


@dataclass(frozen=True, eq=False)
class PriorChoice:
    """Which prior applies where, as weights from 0 to 1 on the solver's grid."""

    pool: np.ndarray  # structures lie in a pool of dye, and not on black or on one another
    texture: np.ndarray  # that pool is uneven
    fibre: np.ndarray  # a line is smooth along its length, and no row of dots
    grating: np.ndarray  # fine lines lie side by side, and only look like a pool

    @classmethod
    def at_start(cls, field: Field, start: np.ndarray, floor: np.ndarray) -> "PriorChoice":
        """For the halves' fits, which are smoothed along nothing. `floor` lies under `start`."""
        height = (start - floor).clip(0) / (floor + LEAST_HEIGHT * field.smoothed(start, 4) + 1e-30)
        covered = field.smoothed(soft_step(height, 1, 2), CHOICE_SIGMA_NYQUIST_PX)
        nothing = np.zeros_like(start)
        return cls(1 - soft_step(covered, COVERED_AREA, 8), nothing, nothing, nothing)

    @classmethod
    def from_halves(
        cls,
        field: Field,
        halves: np.ndarray,
        gradients: tuple[np.ndarray, np.ndarray],
        noise: np.ndarray,
        grating: np.ndarray,
    ) -> "PriorChoice":
        """The choice that both halves' fits bear out.

        `halves` is (half, part, y, x): the roots of the pool and of the structures above it.
        `gradients` is the misfit's at their mean, and a draw of its noise. See `noise_of`.
        """
        first, second = np.square(halves).sum(axis=1)
        sample, chance = (first + second) / 2, (first - second) / 2
        slope = squared_slope(field, sample, FLAT_SIGMA_NYQUIST_PX)
        slope = (slope - DIFFERENCE_WEIGHT * squared_slope(field, chance, 2)).clip(0)
        local = field.smoothed(sample, FLAT_SIGMA_NYQUIST_PX)
        is_flat = soft_step(FLAT_SLOPE * local, np.sqrt(slope), 4)
        area = is_flat * soft_step(local, LEAST_POOL * noise, 2)
        pool = soft_step(field.observed_mean(area, CHOICE_SIGMA_NYQUIST_PX), POOL_AREA, 4)
        texture = np.maximum(
            soft_step(_missing_dips(field, *gradients), MISSING_DIPS, 8),
            soft_step(_faint_area(field, halves, noise), FAINT_AREA, 8),
        )
        most = CROWDED_BEADING * to_the(BEADING / CROWDED_BEADING, pool)
        fibre = soft_step(most, _beading(field, halves[:, 1], noise), 3)
        # The halves drew only scraps of a grating's lines, which look like beads.
        return cls(pool, texture, fibre + grating * (1 - fibre), grating)

    def light(self, field: Field, parts: np.ndarray) -> PriorLight:
        """The light under each prior. `parts` is the pool and the structures, stacked."""
        sample = parts.sum(axis=0)
        in_pool = self.pool * (1 - self.grating) * sample
        each = sample, in_pool, self.texture * in_pool, (1 - self.fibre) * parts[1]
        return PriorLight(*(float(image[field.inner].sum(dtype=float)) for image in each))


def structure_orientation(field: Field, structure: np.ndarray, noise: np.ndarray) -> Orientation:
    """The orientation of the structures that lie above the pool."""
    return Orientation.of(field, np.sqrt(structure + noise), 1e-9 * noise)


def _missing_dips(field: Field, gradient: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """The power of the dips that the fit lacks, over that of the halves' difference.

    Fibres and dots only add light, so dips are the pool's own. No one place may count for many.
    """
    fine, coarse = DIP_SIGMAS_NYQUIST_PX
    left, noise = (field.smoothed(x, fine) - field.smoothed(x, coarse) for x in (gradient, chance))
    power = left.clip(0) ** 2
    power /= field.smoothed(noise**2, CHOICE_SIGMA_NYQUIST_PX) + 1e-6 * power + 1e-30
    return 2 * field.observed_mean(power.clip(max=4), CHOICE_SIGMA_NYQUIST_PX)


def _faint_area(field: Field, halves: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Of the area that is near no bright structure, the share with structure in both halves."""
    pool = np.square(halves[:, 0]).mean(axis=0)
    both = np.minimum(*(field.smoothed(root**2, 0.5) for root in halves[:, 1]))
    highest = field.dilated(both, 2)
    is_apart = soft_step(pool, highest, 4)
    faint, apart = (
        field.observed_mean(each, CHOICE_SIGMA_NYQUIST_PX)
        for each in (is_apart * soft_step(both, 2 * noise, 4), is_apart)
    )
    return faint / np.maximum(apart, 0.5)


def _beading(field: Field, roots: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The squared slope along lines that both halves show, over the lines' brightness."""
    structure = np.square(roots).mean(axis=0)
    orientation = structure_orientation(field, structure, noise)
    power, chance = map(orientation.squared_slope_along, (np.sqrt(structure), roots[0] - roots[1]))
    real, light = (
        field.smoothed(orientation.coherence**2 * each, BEADING_SIGMA_NYQUIST_PX)
        for each in (power - DIFFERENCE_WEIGHT * chance / 4, structure)
    )
    return real.clip(0) / (light + 0.2 * noise)


def soft_step(value: np.ndarray, limit: np.ndarray | float, steepness: int) -> np.ndarray:
    """rⁿ/(1 + rⁿ) for r = value/limit. A jump would let rounding change the image."""
    ratio = value / (limit + 1e-4 * value + 1e-30)
    while steepness % 2 == 0:  # squares are quick
        ratio, steepness = ratio * ratio, steepness // 2
    ratio = ratio**steepness
    return ratio / (1 + ratio)
