"""The variance of frames that are filtered and interpolated onto the fine grid, and its noise."""

from math import prod, sqrt

import numpy as np
from scipy import fft

from ..._base import Steps
from ..field import Field, passed_columns
from ..observation import Observation

# The pre-filter stops inverting the blur where speckle falls below this multiple of the noise.
FILTER_MARGIN = 4.0
# The pre-filter never lifts a frequency's power by more than the inverse of this.
FILTER_FLOOR = 2e-3
# Coarse pixels fold frequencies onto others, which this model cannot tell apart: filter them out.
ALIAS_MARGIN = 30.0
# Frames are filtered in groups of this many fine points, which stay in the processor's cache.
GROUP_POINTS = 300_000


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
        taps, gain = np.abs(fft.ifftn(self.interpolator)) ** 2, np.abs(self.interpolator) ** 2
        white = fft.irfftn(fft.rfftn(variance) * fft.rfftn(taps), field.shape)
        colour = observation.noise_power() / observation.typical_noise_variance()
        colour = colour / field.points_per_pixel
        return (white * (gain * colour).sum() / gain.sum()).astype(field.dtype)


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
    Two real frames go through the filter as the two parts of one complex frame.
    """
    field, parts = observation.field, observation.field.model.signal.parts
    if parts == 1:  # a filter that is not real would mix the two
        opposite = np.roll(np.flip(interpolator), 1, tuple(range(interpolator.ndim)))
        interpolator = (interpolator + opposite.conj()) / 2
    group, together = max(1, GROUP_POINTS // prod(field.shape)), 2 // parts
    interpolate, step = _Interpolation(field, interpolator, group), group * together
    taper = _seam_taper(field).astype(interpolate.dtype)
    totals, counts, done = np.zeros((2, *field.shape)), [0, 0], 0
    halves = observation.halves(max(2, observation.frame_count // together))
    for chunk in observation.fluctuations():
        squares = np.zeros((2, 2 * prod(field.shape)), field.dtype)
        for first in range(0, len(chunk), step):
            frames = field.mirrored(_in_pairs(chunk[first : first + step]))
            frames *= taper
            spectra = fft.fftn(frames, axes=range(1, frames.ndim), overwrite_x=True)
            images = interpolate(spectra).view(field.dtype).reshape(len(spectra), -1)
            np.square(images, out=images)
            for number, image in zip(range(first, len(chunk), together), images, strict=False):
                half = halves[done + number]
                squares[half] += image
                counts[half] += min(together, len(chunk) - number)
        totals += (squares[:, ::2] + squares[:, 1::2]).reshape(totals.shape)
        done += len(chunk)
        yield done / observation.frame_count
    balance = sqrt(max(counts[1], 1) / counts[0])
    both = [totals[0] + totals[1], totals[0] * balance - totals[1] / balance]
    return np.divide(both, observation.degrees_of_freedom).astype(field.dtype)


def _in_pairs(frames: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(frames):
        return frames
    pairs = np.empty((-(-len(frames) // 2), *frames.shape[1:]), np.result_type(frames, "c8"))
    pairs.imag[-1] = 0
    pairs.real, pairs.imag[: len(frames) // 2] = frames[::2], frames[1::2]
    return pairs


class _Interpolation:
    """From the spectra of up to `most` mirrored frames to the grid. Only the modulus is right."""

    def __init__(self, field: Field, response: np.ndarray, most: int) -> None:
        self.dtype = np.result_type(field.dtype, "c8")
        *heights, width = (n // f for n, f in zip(field.shape, field.factors, strict=True))
        # The filter is zero beyond the cutoff, so those columns need no transform of their own.
        # The others are set side by side: a shift of the spectrum changes the image's phase alone.
        low = passed_columns(response)
        columns = np.r_[max(low, field.shape[-1] - low + 1) : field.shape[-1], :low]
        # Rows of the fine spectrum repeat the camera's, which broadcasting does without a copy.
        repeats = [n for pair in zip(field.factors, heights, strict=False) for n in pair]
        self._spread = [n for height in heights for n in (1, height)]
        scaled = response[..., columns] / response.size
        self._response = scaled.astype(self.dtype, order="C").reshape(*repeats, -1)
        self._columns = columns % width
        self._padded = np.zeros((most, *field.shape), self.dtype)

    def __call__(self, spectra: np.ndarray) -> np.ndarray:
        count = len(spectra)
        padded, band = self._padded[:count], self._padded[:count, ..., : len(self._columns)]
        passed = spectra.take(self._columns, -1, mode="clip").reshape(count, *self._spread, -1)
        np.multiply(passed, self._response, out=band.reshape(count, *self._response.shape))
        band[...] = fft.ifftn(band, axes=range(1, band.ndim - 1), norm="forward", overwrite_x=True)
        return fft.ifft(padded, norm="forward")


def _seam_taper(field: Field) -> np.ndarray:
    """Fades out the far margin before it wraps round to the near edge.

    A bright point's mirror image could otherwise be cut there, and ring into that edge.
    """
    if field.recipe.has_line_spectrum:  # faded fringes would gain frequencies
        return np.ones((), field.dtype)
    ramps = []
    for size, (before, after) in zip(field.camera_shape[-2:], field.margins_px[-2:], strict=True):
        beyond = np.arange(size + before + after) - (size + before + after / 2)
        ramps.append(np.cos(np.pi / 2 * (beyond / (after / 2 - 1)).clip(0, 1)) ** 2)
    return np.outer(*ramps).astype(field.dtype)
