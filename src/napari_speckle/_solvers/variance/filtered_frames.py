"""The variance of frames that are filtered and interpolated onto the fine grid, and its noise."""

from functools import cached_property
from math import sqrt

import numpy as np
from scipy import fft

from ..._base import Steps
from ..._kernels.filter_bank import FilterBank
from ..field import Field
from ..observation import Observation

# The pre-filter stops inverting the blur where speckle falls below this multiple of the noise.
FILTER_MARGIN = 4.0
# The pre-filter never lifts a frequency's power by more than the inverse of this.
FILTER_FLOOR = 2e-3
# Coarse pixels fold frequencies onto others, which this model cannot tell apart: filter them out.
ALIAS_MARGIN = 30.0


class PreFilter:
    """The Wiener filter of the frames, w = h̃*/(|h̃|² + damping), scaled so that w·h̃ peaks at 1.

    After it, the variance weighs all the frequencies that hold speckle alike. `wiener` is w on the
    field's grid, and `interpolator` takes a camera image through it onto that grid.
    """

    def __init__(
        self, field: Field, noise: np.ndarray, defocused: np.ndarray | float = 0.0
    ) -> None:
        """The damping has the powers of `noise` and of `defocused` speckle, over the speckle's."""
        layout = zip(field.shape, field.factors, strict=True)
        split = [n for size, factor in layout for n in (factor, size // factor)]
        folded = field.passed.reshape(split).sum(axis=tuple(range(0, len(split), 2)))
        aliased = (np.tile(folded, field.factors) - field.passed).clip(0)
        damping = FILTER_FLOOR + FILTER_MARGIN * noise + ALIAS_MARGIN * aliased + defocused
        self.wiener = field.transfer.conj() / (field.passed + damping)
        self.wiener /= np.abs(self.wiener * field.transfer).max()
        self.interpolator = field.points_per_pixel * self.wiener * field.centred.conj()

    def noise(self, observation: Observation, by_pixel: np.ndarray) -> np.ndarray:
        """The variance on the grid that the observation's noise leaves, from that of each pixel."""
        field = observation.field
        variance = np.zeros(field.shape, field.dtype)
        pixels = tuple(slice(None, None, factor) for factor in field.factors)
        variance[pixels] = field.mirrored(by_pixel)
        white, gain = self._squared_taps(variance)[0], np.abs(self.interpolator) ** 2
        colour = observation.noise_power() / observation.typical_noise_variance()
        colour = colour / field.points_per_pixel
        return (white * (gain * colour).sum() / gain.sum()).astype(field.dtype)

    @cached_property
    def _squared_taps(self) -> FilterBank:
        taps = np.abs(fft.ifftn(self.interpolator)) ** 2
        return FilterBank(fft.rfftn(taps)[None], taps.shape)


def without_faults(
    field: Field, measured: np.ndarray, noise: np.ndarray, faults: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `measured` variance with faulty places filled in, and its reliability from 0 to 1.

    `noise` and `faults` are the parts of it that those cause, from `PreFilter.noise`.
    """
    sound = np.maximum(measured - faults, noise)
    reliability = sound / (sound + 3 * faults)
    around = field.smoothed(reliability * measured, 2) / field.smoothed(reliability + 1e-12, 2)
    return reliability * measured + (1 - reliability) * around, reliability


def variance_and_error(observation: Observation, interpolator: np.ndarray) -> Steps[np.ndarray]:
    """The variance v̂ and a draw of its error, of shape (2, *grid).

    The error is (v̂₀ − v̂₁)·√(M₀·M₁)/M, from the two halves, of M₀ and M₁ frames.
    """
    field, halves = observation.field, observation.halves(max(2, observation.frame_count))
    phases = [
        tuple(map(slice, first, field.shape, field.factors)) for first in np.ndindex(field.factors)
    ]
    # The points that lie alike in their pixels are a filtered frame, at the camera's own sampling.
    kernel = field.as_data(fft.ifftn(interpolator))
    kernels, is_real = np.stack([kernel[phase] for phase in phases]), np.isrealobj(kernel)
    shape = kernels.shape[1:]
    bank = FilterBank((fft.rfftn if is_real else fft.fftn)(kernels, shape), shape, is_real)
    taper, sums, done = _seam_taper(field), np.zeros((2, *kernels.shape)), 0
    for chunk in observation.fluctuations():
        own, done = halves[done : done + len(chunk)], done + len(chunk)
        for half in np.unique(own):
            sums[half] += bank.sum_of_squares(chunk, own == half, field.margins_px, taper)
        yield done / observation.frame_count
    totals, counts = np.empty((2, *field.shape)), np.bincount(halves, minlength=2)
    for number, phase in enumerate(phases):
        totals[:, *phase] = sums[:, number]
    balance = sqrt(max(counts[1], 1) / counts[0])
    both = [totals[0] + totals[1], totals[0] * balance - totals[1] / balance]
    return np.divide(both, observation.degrees_of_freedom).astype(field.dtype)


def _seam_taper(field: Field) -> np.ndarray | None:
    """Fades out the far margin before it wraps round to the near edge.

    A bright point's mirror image could otherwise be cut there, and ring into that edge.
    """
    if field.recipe.has_line_spectrum:  # faded fringes would gain frequencies
        return None
    ramps = []
    for size, (before, after) in zip(field.camera_shape[-2:], field.margins_px[-2:], strict=True):
        beyond = np.arange(size + before + after) - (size + before + after / 2)
        ramps.append(np.cos(np.pi / 2 * (beyond / (after / 2 - 1)).clip(0, 1)) ** 2)
    return np.outer(*ramps).astype(field.dtype)
