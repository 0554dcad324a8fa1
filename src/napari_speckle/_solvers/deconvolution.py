"""Deconvolution of the mean frame: the best that uniform light could give."""

from dataclasses import dataclass, replace
from math import ceil
from typing import ClassVar

import numpy as np
from scipy import fft

from .._base.coded_warnings import CodedWarning
from .._base.errors import SpeckleError
from .._base.steps import Steps
from .._optics.model import ImagingModel
from .estimator import Estimate, Estimator, Tuning
from .observation import Observation
from .z_stack.deconvolution import richardson_lucy

# Of the transfer function's peak: for optics that are trusted, and for those that are not.
TRANSFER_ERROR, DOUBTFUL_TRANSFER_ERROR = 0.01, 0.07


@dataclass(frozen=True)
class Deconvolution(Estimator):
    transfer_error: float = TRANSFER_ERROR  # the filter is damped by its square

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
        if observation.field.model.each_plane:
            # No linear filter fills the missing cone, or tells the light from beyond the stack.
            return Estimate((yield from richardson_lucy(observation, self.transfer_error)))
        yield 0.0
        return Estimate(deconvolve(observation, self.transfer_error**2))


class StackDeconvolution(Deconvolution):
    phrase = "three-dimensional Richardson-Lucy deconvolution of the mean frames of all the planes"


Deconvolution.for_z_stacks = StackDeconvolution()


def deconvolve(observation: Observation, least_damping: float) -> np.ndarray:
    r"""The Wiener estimate on the fine grid.

    Notes
    -----
    ρ̃ = h̃*·μ̃/(|h̃|² + N/S), with N the power of the mean's noise and S = a/k² that of the sample.
    """
    # A whole mirror image leaves no step for the filter to ring on.
    wanted = observation.field
    layout = zip(wanted.camera_shape, wanted.margins_px, strict=True)
    margins = [(m[0], 2 * n * ceil((n + sum(m)) / (2 * n)) - n - m[0]) for n, m in layout]
    field = replace(wanted, margins_px=tuple(margins))
    observation = replace(observation, field=field)
    spectrum = np.tile(fft.fftn(field.mirrored(observation.mean)), field.factors)
    # In place and in the field's precision: a volume's mirrored block is large.
    spectrum *= field.points_per_pixel / field.centring(field.shape)
    transfer = field.transfer_on(field.shape).astype(spectrum.dtype)
    passed, radius = np.abs(transfer) ** 2, field.frequency_over_cutoff.astype(field.dtype)
    noise = np.broadcast_to(observation.noise_power() / observation.frame_count, field.shape)

    # Images of cells have spectra close to 1/frequency²: only its height is fitted.
    falloff = passed / (radius**2 + 1e-4)
    band = (radius > 0.3) & (radius < 0.7)
    excess = (np.abs(spectrum[band]) ** 2 / spectrum.size - noise[band]).sum()
    height = max(excess, 1e-3 * noise[band].sum()) / falloff[band].sum()
    strength = np.maximum(noise * (radius**2 + 1e-4) / height, least_damping * radius**2)
    strength.flat[0] = 1e-12
    spectrum *= transfer.conj()
    spectrum /= passed + strength
    sample = fft.ifftn(spectrum, overwrite_x=True).real
    return sample[tuple(map(slice, wanted.shape))].astype(field.dtype)
