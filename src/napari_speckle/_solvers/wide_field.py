"""The estimator that deconvolves the mean frame: the best that uniform light could give."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import ndimage

from .._base import CodedWarning, SpeckleError, Steps
from .._optics.model import ImagingModel
from .deconvolution import TRANSFER_ERROR, deconvolve, richardson_lucy
from .estimator import Estimate, Estimator, Tuning
from .observation import Observation


@dataclass(frozen=True)
class Deconvolution(Estimator):
    """The baseline, and the fall-back where the speckle is missing or does not fit the model."""

    transfer_error: float = TRANSFER_ERROR  # of the transfer function, over its peak

    name, label, title = "deconvolution", "Deconvolution", "deconvolved"
    phrase = "Wiener deconvolution of the mean frame, which does not extend the resolution"
    caveat = CodedWarning(
        "deconvolution-only", "This image is a deconvolved wide field. It is not super-resolved."
    )
    uses_speckle = False
    preset: ClassVar[Tuning] = Tuning(regularisation=0.0)

    def check(self, model: ImagingModel, nyquist_sizes: np.ndarray, frame_count: int) -> None:
        if not model.signal.mean_shows_sample:
            raise SpeckleError(
                "Deconvolution works on the mean of fluorescence frames; that of other "
                "frames shows little or nothing. Leave out `method`."
            )

    def fit(
        self, observation: Observation, tuning: Tuning, start: np.ndarray | None
    ) -> Steps[Estimate]:
        if observation.field.recipe.fills_missing_cone:
            # No linear filter fills the missing cone, or tells the light from beyond the stack.
            return Estimate((yield from richardson_lucy(observation, self.transfer_error)))
        yield 0.0
        return Estimate(deconvolve(observation, self.transfer_error))


class StackDeconvolution(Deconvolution):
    """The same fit, under the name of the method that a z-stack gets."""

    phrase = "three-dimensional Richardson-Lucy deconvolution of the mean frames of all the planes"


class MeanFrame(Deconvolution):
    """The wide field as it is: what is left to show where even its deconvolution fails."""

    name, label = "widefield", "Wide field"
    phrase = "averaging the frames, which does not extend the resolution"
    caveat = CodedWarning(
        "deconvolution-only", "This image is the wide field. It is not super-resolved."
    )

    def fit(
        self, observation: Observation, tuning: Tuning, start: np.ndarray | None
    ) -> Steps[Estimate]:
        yield 0.0
        field = observation.field
        mean = field.mirrored(observation.mean.astype(field.dtype))
        # Over the light that an even sample gives, which in a z-stack is that of many planes.
        mean = mean / abs(field.transfer.flat[0])
        return Estimate(ndimage.zoom(mean, field.factors, order=1, mode="reflect", grid_mode=True))


Deconvolution.for_z_stacks = StackDeconvolution()
