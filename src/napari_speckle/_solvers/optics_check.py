"""Whether the frames would rather have a blurrier or a sharper PSF than the one given.

With too sharp a PSF, a fit splits thin lines in two, alike in both halves of the frames.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._physics.airy import AiryBlur, PupilSpeckle
from .._physics.grid import Grid
from .._physics.model import Blur, ImagingModel
from .field import Field
from .kld import Divergence
from .tiles import with_optics_of

PROBE = 0.02
# A smaller pull is what noise and the model's approximations give with the right optics.
LEAST_PULL = 0.02
# The fitted sample has absorbed part of any error, so the pull understates it.
ERROR_OVER_PULL = 1.5
LARGEST_CHANGE = 0.15


def has_adjustable_aperture(model: ImagingModel) -> bool:
    return isinstance(model.blur, AiryBlur)


def with_aperture(model: ImagingModel, scale: float) -> ImagingModel:
    """The same objective with its NA times `scale`, which narrows ideal speckle too."""
    blur, speckle = model.blur, model.illumination
    assert isinstance(blur, AiryBlur)
    if isinstance(speckle, PupilSpeckle):
        speckle = replace(speckle, na=scale * speckle.na)
    return replace(model, blur=replace(blur, na=scale * blur.na), illumination=speckle)


def aperture_correction(pulls: Sequence[float], is_known_wrong: bool) -> float:
    """The factor for the NA that independent pulls agree on; 1 unless they clearly do."""
    least = LEAST_PULL / 3 if is_known_wrong else LEAST_PULL
    if min(pulls) < least and max(pulls) > -least:
        return 1.0
    return 1 + float(np.clip(ERROR_OVER_PULL * np.mean(pulls), -LARGEST_CHANGE, LARGEST_CHANGE))


@dataclass(frozen=True)
class _StretchedBlur:
    """A blur whose cutoff is multiplied by `scale`. It states the old one, to keep the grids."""

    blur: Blur
    scale: float

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return self.blur.cutoff_per_nm

    def transfer(self, grid: Grid) -> np.ndarray:
        spacing_nm = tuple(self.scale * spacing for spacing in grid.spacing_nm)
        return self.blur.transfer(Grid(grid.shape, spacing_nm))


def cutoff_pull(field: Field, divergence: Divergence, sample: np.ndarray) -> float:
    """The relative change of the cutoff that would suit the frames, for this fitted sample."""

    def cost(scale: float) -> float:
        model = replace(field.model, blur=_StretchedBlur(field.model.blur, scale))
        tiling = with_optics_of(replace(field, model=model), divergence.tiling)
        return replace(divergence, tiling=tiling)(sample, None)[0]

    lower, middle, higher = (cost(1 + step * PROBE) for step in (-1, 0, 1))
    curvature = lower - 2 * middle + higher
    return PROBE * (lower - higher) / (2 * curvature) if curvature > 0 else 0.0
