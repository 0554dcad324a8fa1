"""The variances and the mean frames that a volume gives in a z-stack's planes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil, prod

import numpy as np
from scipy import fft

from ..field import Field, Shape, passed_columns
from ..variance.misfit import VarianceModel

# The variance is modelled on a grid that holds this multiple of the cutoff. Lone beads gain
# 0.1 dB from the whole band, and lose 1 dB at 1.3.
VARIANCE_BAND_OVER_CUTOFF = 1.6
# A mode leaves out the highest frequencies along x, about a third, with this share of its power.
FAINT_MODE_SHARE = 1e-4

PullBack = Callable[[np.ndarray, np.ndarray], np.ndarray]

# With this scaling, cropping or padding a spectrum leaves its image's values as they are.
_forward = partial(fft.fft, norm="forward", overwrite_x=True)
_inverse = partial(fft.ifft, norm="forward", overwrite_x=True)


def variance_field(field: Field) -> Field:
    """The grid on which variances are compared. It spans the same volume, from the same point."""
    model = field.model
    least = VARIANCE_BAND_OVER_CUTOFF * model.blur.cutoff_per_nm[-1]
    band_per_nm = max(least, model.illumination.cutoff_per_nm[-1])
    share = 2 * band_per_nm * field.grid.spacing_nm[-1]
    sides = (min(n, fft.next_fast_len(ceil(share * n), real=True)) for n in field.shape[1:])
    shape = (field.shape[0], *sides)
    layout = zip(field.grid.spacing_nm, field.shape, shape, strict=True)
    model = replace(model, voxel_nm=tuple(nm * fine / n for nm, fine, n in layout))
    return Field(model, shape, (1, 1, 1), ((0, 0),) * 3, field.dtype)


def in_band(spectra: np.ndarray, shape: Shape) -> np.ndarray:
    """Those of the frequencies of `fftn` that a grid of the lateral `shape` holds."""
    return _resized(_resized(spectra, shape[-2], -2), shape[-1], -1)


def at_points(images: np.ndarray, shape: Shape) -> np.ndarray:
    """Smooth (z, y, x) images on another lateral grid, by linear interpolation."""
    for axis in (1, 2):
        size = images.shape[axis]
        places = np.arange(shape[axis]) * size / shape[axis]
        before = places.astype(int)
        share = (places - before).astype(images.dtype).reshape(-1, *[1] * (2 - axis))
        first, second = (images.take(before + n, axis, mode="wrap") for n in (0, 1))
        images = first + share * (second - first)
    return images


def band_limited(images: np.ndarray, shape: Shape) -> np.ndarray:
    """The same by Fourier interpolation, for images with detail as fine as their grid holds."""
    for axis in (1, 2):
        size = images.shape[axis]
        turns = np.outer(np.arange(shape[axis]) / shape[axis], fft.rfftfreq(size) * size)
        matrix = fft.irfft(np.exp(-2j * np.pi * turns), size).astype(images.dtype)
        images = matrix @ images if axis == 1 else images @ matrix.T
    return images


def _resized(spectra: np.ndarray, size: int, axis: int) -> np.ndarray:
    """Cropped or padded with zeros along an axis in FFT order, without Nyquist's frequency."""
    source = spectra.swapaxes(0, axis)
    shape = list(spectra.shape)
    shape[axis], highest = size, (min(size, len(source)) - 1) // 2
    resized = np.empty(shape, spectra.dtype)
    target = resized.swapaxes(0, axis)
    target[: highest + 1], target[-highest:] = source[: highest + 1], source[-highest:]
    target[highest + 1 : -highest] = 0
    return resized


def _without_faint_columns(response: np.ndarray) -> np.ndarray:
    """A filter from `rfftn`, up to the frequency along x beyond which it passes next to nothing."""
    power = np.square(np.abs(response)).sum(axis=(0, 1), dtype=float).cumsum()
    return response[..., : np.searchsorted(power, (1 - FAINT_MODE_SHARE) * power[-1]) + 1]


class StackMoments:
    """`VarianceModel` and `Field.blur` together, for the recorded planes alone.

    The two share the sample's transform. Every transform leaves out the lateral frequencies beyond
    the band of the `coarse` grid, and the planes that were not recorded.
    """

    def __init__(self, field: Field, coarse: Field, wiener: np.ndarray) -> None:
        """`coarse` is from `variance_field`, and `wiener` the frames' filter on the fine grid."""
        self._field, self._shape = field, coarse.shape
        coarse = replace(coarse, model=replace(field.model, voxel_nm=coarse.model.voxel_nm))
        transfer = in_band(field.transfer, coarse.shape)
        model = VarianceModel(coarse, in_band(wiener, coarse.shape) * transfer)
        *modes, self._rest = model.modes.responses
        # This phase brings the first recorded plane to the front.
        first = np.exp(2j * np.pi * fft.fftfreq(field.shape[0]) * field.inner[0].start)
        first = field.in_precision(first)[:, None, None]
        self._modes = [first * _without_faint_columns(mode) for mode in modes]
        self._spread = first * model.spread.responses[0]
        blur = first * transfer * in_band(field.centred, coarse.shape)
        self._blur = blur[..., : passed_columns(transfer)].copy()
        self._adjoints = [each.conj() for each in (self._spread, *self._modes)]
        self._flat_response = model.flat_response

    @property
    def flat_power(self) -> np.ndarray:
        """The square of `VarianceModel.flat_response`, as a filter on the fine grid."""
        _, rows, columns = self._field.shape
        power = _resized(np.abs(self._flat_response) ** 2, rows, 1)
        return np.pad(power, [(0, 0), (0, 0), (0, columns // 2 + 1 - power.shape[-1])])

    def __call__(self, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray, PullBack]:
        """The variance on the coarse grid, the mean on the camera's, and their pullback.

        That takes a cost's gradients in the two, and gives its gradient in the sample.
        """
        spectrum, depth = self._spectrum(sample), self._field.camera_shape[0]
        blurred = [self._planes(u * spectrum[..., : u.shape[-1]], depth) for u in self._modes]
        rest = self._planes(self._rest * spectrum)
        variance = self._planes(self._transform(np.square(rest), self._spread), depth)
        np.maximum(variance, 0, out=variance)
        for image in blurred:
            variance += np.square(image)

        def pull_back(by_variance: np.ndarray, by_mean: np.ndarray) -> np.ndarray:
            by_variance = by_variance * (2 * prod(self._shape) / sample.size)
            of_spread, *of_modes = self._adjoints
            by_rest = self._planes(self._transform(by_variance, of_spread))
            by_rest *= rest
            total = self._transform(by_rest, self._rest)
            for adjoint, image in zip(of_modes, blurred, strict=True):
                total[..., : adjoint.shape[-1]] += self._transform(image * by_variance, adjoint)
            total[..., : self._blur.shape[-1]] += self._mean_adjoint(by_mean)
            return self._image(total)

        return variance, self._mean(spectrum), pull_back

    def _spectrum(self, sample: np.ndarray) -> np.ndarray:
        """Of an image on the fine grid, within the band."""
        _, rows, columns = self._shape
        spectrum = fft.rfft(sample, norm="forward")[..., : columns // 2 + 1]
        spectrum[..., (columns + 1) // 2 :] = 0
        spectrum = _resized(_forward(spectrum, axis=1), rows, 1)
        return _forward(spectrum, axis=0)

    def _image(self, spectrum: np.ndarray) -> np.ndarray:
        """The way back."""
        _, rows, columns = self._field.shape
        spectrum = spectrum[..., : (self._shape[-1] + 1) // 2]
        spectrum = _resized(_inverse(spectrum, axis=0), rows, 1)
        spectrum = _inverse(spectrum, axis=1)
        return fft.irfft(spectrum, columns, norm="forward")

    def _planes(self, spectrum: np.ndarray, depth: int | None = None) -> np.ndarray:
        """The first planes of an image on the coarse grid. The spectrum is overwritten."""
        spectrum = _inverse(spectrum, axis=0)[:depth]
        spectrum = _inverse(spectrum, axis=1)
        return fft.irfft(spectrum, self._shape[-1], norm="forward")

    def _transform(self, planes: np.ndarray, response: np.ndarray) -> np.ndarray:
        """The filtered spectrum of an image on the coarse grid, which is zero after these."""
        spectrum = fft.rfft(planes, norm="forward")[..., : response.shape[-1]]
        spectrum = _forward(spectrum, axis=1)
        spectrum = _forward(spectrum, self._shape[0], axis=0)
        spectrum *= response
        return spectrum

    def _mean(self, spectrum: np.ndarray) -> np.ndarray:
        field = self._field
        spectrum = spectrum[..., : self._blur.shape[-1]] * self._blur
        spectrum = _inverse(spectrum, axis=0)
        spectrum = _resized(spectrum[: field.camera_shape[0]], field.shape[1], 1)
        rows = _inverse(spectrum, axis=1)
        rows = fft.irfft(rows[:, field.camera_points[1]], field.shape[2], norm="forward")
        return rows[..., field.camera_points[2]]

    def _mean_adjoint(self, image: np.ndarray) -> np.ndarray:
        field, columns = self._field, self._blur.shape[-1]
        rows = np.zeros((*image.shape[:-1], field.shape[2]), image.dtype)
        rows[..., field.camera_points[2]] = image
        spectrum = np.zeros((len(image), field.shape[1], columns), self._blur.dtype)
        spectrum[:, field.camera_points[1]] = fft.rfft(rows, norm="forward")[..., :columns]
        spectrum = _forward(spectrum, axis=1)
        spectrum = _resized(spectrum, self._shape[1], 1)
        spectrum = _forward(spectrum, field.shape[0], axis=0)
        spectrum *= self._blur.conj()
        return spectrum
