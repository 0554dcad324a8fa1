"""Testing a result against the frames, and falling back on the wide field where it fails."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._base import Steps
from .._base.filters import highest_within
from .._base.regions import Region, whole
from .._optics.model import ImagingModel
from .._solvers import Deconvolution, Estimator
from .._solvers.blind.parameters import WIDEST_APERTURE
from .._solvers.blind.wide_field_check import Speckle, wide_field_misfit
from .._solvers.deconvolution import FALLBACK_TRANSFER_ERROR
from .._solvers.estimator import Estimate, Tuning
from .._solvers.observation import HAZE_SIGMA_NYQUIST_PX, Observation
from .._solvers.square_root import TAPER_OVER_MARGIN
from .._solvers.wide_field import MeanFrame
from .source import Source

# If the model fails on more of the signal than this, its passing elsewhere may be luck.
MOST_FAILING_SHARE = 0.3
# With more of it failing for any reason, too little is left to measure a resolution on.
MOST_MOVING_SHARE = 0.6
# Frames that call for this many times the stated NA cannot fit the widest that is allowed.
HOPELESS_APERTURE = 1 + 2 * (WIDEST_APERTURE - 1)
# Of a pixel's surroundings. With less of them sound, they tell little of its haze.
LEAST_SOUND_SHARE = 0.01
# Around a place that fails, the wide field is deconvolved this far, for the haze and the join.
SURROUNDINGS_NYQUIST_PX = 2 * HAZE_SIGMA_NYQUIST_PX


def misfit_of(
    found: Estimate,
    estimator: Estimator,
    tuning: Tuning,
    observation: Observation,
    source: Source,
    region: Region,
) -> Steps[np.ndarray]:
    """The misfit over what is allowed, in each camera pixel of a `region`: above 1 it fails.

    It is the worse of two tests. Every method's sample must give the wide field, and one that
    models the frames' covariance must give that too.
    """
    shape, step = observation.mean.shape, source.bin_px
    # What moved too fast fails anyway, and must not take its surroundings with it.
    moved = source.to_camera(np.zeros(shape), region)[..., ::step, ::step]
    ignored = moved[..., : shape[-2], : shape[-1]] > 1
    if estimator.needs_whole_field:  # it is tapered at the edges, and says so
        rim = round(TAPER_OVER_MARGIN * observation.field.margins_px[-1][0])
        ignored[..., :rim, :] = ignored[..., -rim:, :] = True
        ignored[..., :rim] = ignored[..., -rim:] = True
    speckle = Speckle(tuning.contrast, source.calibration.independent_frames)
    misfit = wide_field_misfit(
        observation, found.sample, ignored, speckle if estimator.uses_speckle else None
    )
    if found.test and source.model.can_be_fitted:
        misfit = np.maximum(misfit, (yield from found.test()))
    return source.to_camera(misfit, region)


def fallback_for(estimator: Estimator) -> Deconvolution:
    """What is shown where its result fails: a cautious deconvolution, or last the mean frame."""
    return Deconvolution(FALLBACK_TRANSFER_ERROR) if estimator.uses_speckle else MeanFrame()


@dataclass(frozen=True)
class Fallback:
    """The share of the image's light on which the model fails, and whether all is withheld."""

    failing_share: float = 0.0
    is_withheld: bool = False

    @classmethod
    def of(
        cls, misfit: np.ndarray, image: np.ndarray, moved: np.ndarray, widefield: np.ndarray
    ) -> "Fallback":
        """From the map of `misfit` on the camera's grid, in which the model fails above 1.

        `moved` is the misfit that fast movement accounts for, which says nothing of the rest.
        """
        if not (misfit > 1).any():
            return cls()
        # Light that the image has lost counts too: that which stands out in the wide field.
        lights = _binned(image, misfit.shape), (widefield - np.median(widefield)).clip(0)
        failing, is_still = misfit > 1, moved <= 1

        def share_of(where: np.ndarray) -> float:
            return max(
                float(light[failing & where].sum() / max(light[where].sum(), 1e-30))
                for light in lights
            )

        share = share_of(np.ones_like(failing))
        return cls(share, share_of(is_still) > MOST_FAILING_SHARE or share > MOST_MOVING_SHARE)


def failing_boxes(misfit: np.ndarray, model: ImagingModel) -> list[Region]:
    """Regions of the `misfit` map that hold all that fails, with its surroundings. None overlap.

    Each has all the planes of a volume.
    """
    reach_px = round(SURROUNDINGS_NYQUIST_PX * model.nyquist_px[-1])
    failing = misfit.reshape(-1, *misfit.shape[-2:]).max(axis=0) > 1
    covered = highest_within(failing, (reach_px, reach_px))
    while True:
        boxes = ndimage.find_objects(ndimage.label(covered)[0])
        if all(covered[box].all() for box in boxes):
            return [whole(misfit.shape[:-2]) + box for box in boxes]
        for box in boxes:
            covered[box] = True


def blend_in_fallback(
    image: np.ndarray, plain: np.ndarray, misfit: np.ndarray, model: ImagingModel
) -> None:
    """Put the deconvolved wide field, `plain`, into `image` wherever `misfit` is above 1.

    Both are on the result's grid, and the join is blurred over a Nyquist pixel.
    """
    points = image.shape[-1] // misfit.shape[-1] * model.nyquist_px[-1]
    failing = _failing(misfit, image).astype(np.float32)
    weight = ndimage.gaussian_filter(failing, points, axes=(-2, -1))
    # The image has no haze, so the patch must have none either. Only where it is sound can the
    # image say how much that is, and far from there the typical value serves.
    difference, sound = (plain - image) * (1 - failing), 1 - failing
    typical = difference.sum(dtype=float) / max(sound.sum(dtype=float), 1)
    total, share = (
        ndimage.gaussian_filter(each, HAZE_SIGMA_NYQUIST_PX * points, axes=(-2, -1))
        for each in (difference, sound)
    )
    haze = (total + LEAST_SOUND_SHARE * np.float32(typical)) / (share + LEAST_SOUND_SHARE)
    image += weight * ((plain - haze).clip(0) - image)


def _failing(misfit: np.ndarray, image: np.ndarray) -> np.ndarray:
    failing = misfit > 1
    for axis, (points, pixels) in enumerate(zip(image.shape, misfit.shape, strict=True)):
        failing = failing.repeat(points // pixels, axis)
    return failing


def _binned(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The positive light in each camera pixel."""
    split = [
        n for whole, part in zip(image.shape, shape, strict=True) for n in (part, whole // part)
    ]
    return image.reshape(split).sum(axis=tuple(range(1, len(split), 2))).clip(0)
