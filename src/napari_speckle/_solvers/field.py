"""The fine grid on which the sample is estimated, and how the camera sees it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from math import ceil, prod

import numpy as np
from scipy import fft

from .._base.filters import gaussian, highest_within
from .._kernels.filter_bank import FilterBank, mirrored
from .._optics.model import Grid, ImagingModel
from .._optics.theory.objective import planes_in_reach
from .recipe import Recipe

Shape = tuple[int, ...]

# Light from this far outside the frame, in Nyquist pixels, is still modelled, by dimension.
REACH_NYQUIST_PX = {2: 4, 3: 3}


def reach_px(model: ImagingModel) -> tuple[int, ...]:
    """How far outside the frame the sample is estimated, in camera pixels."""
    reach = REACH_NYQUIST_PX[model.frame_dimensions]
    return tuple(max(2, round(reach * size)) for size in model.nyquist_px)


def passed_columns(response: np.ndarray) -> int:
    """How many frequencies along the last axis, from zero up, hold all that a filter passes."""
    size = response.shape[-1]
    passed = np.flatnonzero(response.reshape(-1, size).any(axis=0))
    return int(np.minimum(passed, size - passed).max()) + 1


def outer_product(profiles: Iterable[np.ndarray]) -> np.ndarray:
    """The separable image that has one of the `profiles` along each axis."""
    return reduce(np.multiply.outer, profiles)


def signed_indices(size: int) -> np.ndarray:
    """0, 1, …, −2, −1: the frequencies or lags along an axis, in FFT order."""
    return np.rint(fft.fftfreq(size) * size).astype(int)


@dataclass(frozen=True, eq=False)
class Field:
    """A fine, periodic grid that holds the camera's field and a margin around it.

    With f points a camera pixel, point j lies at camera coordinate (j + ½)/f − ½ − margin.
    The sample is in camera units: a flat sheet of value 1 has a mean image of 1.

    Images "on the grid" have `shape`, and "camera images" `camera_shape`. Spectra are in the order
    of `fftn`, unless they went through `as_filter`. A Nyquist pixel is half the shortest period
    that the PSF passes, λ/(4·NA) for fluorescence, and is the unit of most distances.
    """

    model: ImagingModel
    camera_shape: Shape
    factors: Shape  # f along each axis
    margins_px: tuple[tuple[int, int], ...]  # before and after, along each axis
    dtype: type[np.floating] = np.float32

    @classmethod
    def around(cls, model: ImagingModel, camera_shape: Shape) -> "Field":
        """The grid for frames of this shape, with margins for the light from beyond their edges."""
        make = _plane_around if len(model.voxel_nm) == 2 else cls._around
        return make(model, camera_shape)

    @classmethod
    def _around(cls, model: ImagingModel, camera_shape: Shape) -> "Field":
        held = Recipe.of(model).held_over_cutoff
        factors, margins = [max(1, ceil(held / size)) for size in model.nyquist_px], []
        for size, reach in zip(camera_shape, reach_px(model), strict=True):
            # The far margin has room beyond the reach, in which it fades out.
            total = fft.next_fast_len(size + 2 * reach + max(2, reach // 2), real=True)
            margins.append((reach, total - size - reach))
        for axis, depth in enumerate(model.hidden_shape):  # a frame is the middle plane
            factors[axis], margins[axis] = 1, (depth // 2, (depth - 1) // 2)
        if model.each_plane:  # the sample also lies in the planes that shine into the stack
            reach = planes_in_reach(model.blur, model.voxel_nm[0])
            total = fft.next_fast_len(camera_shape[0] + 2 * reach, real=True)
            factors[0], margins[0] = 1, (reach, total - camera_shape[0] - reach)
            margins[1:] = cls.around(model.each_plane, camera_shape[1:]).margins_px
        return cls(model, camera_shape, tuple(factors), tuple(margins))

    @cached_property
    def recipe(self) -> Recipe:
        """How the solvers treat its model."""
        return Recipe.of(self.model)

    @cached_property
    def shape(self) -> Shape:
        """Of the grid, margins included."""
        layout = zip(self.camera_shape, self.factors, self.margins_px, strict=True)
        return tuple(factor * (size + sum(margin)) for size, factor, margin in layout)

    @cached_property
    def grid(self) -> Grid:
        """Its shape and spacing, on which the model gives spectra."""
        return self.grid_of(self.shape)

    def grid_of(self, shape: Shape) -> Grid:
        """A grid of another shape, with the same spacing."""
        spacing = zip(self.model.voxel_nm, self.factors, strict=True)
        return Grid(shape, tuple(voxel / factor for voxel, factor in spacing))

    @cached_property
    def inner(self) -> tuple[slice, ...]:
        """The points that lie within the camera's field."""
        layout = zip(self.camera_shape, self.factors, self.margins_px, strict=True)
        return tuple(slice(f * before, f * (before + n)) for n, f, (before, _) in layout)

    @cached_property
    def camera_points(self) -> tuple[slice, ...]:
        """The first point of each camera pixel."""
        layout = zip(self.inner, self.factors, strict=True)
        return tuple(slice(span.start, span.stop, factor) for span, factor in layout)

    @property
    def data_dtype(self) -> np.dtype:
        """That of a frame, real or complex, in the field's precision."""
        return np.result_type(self.dtype, self.model.signal.dtype)

    def as_data(self, values: np.ndarray) -> np.ndarray:
        """The output of an FFT as `data_dtype`."""
        return self.model.signal.cast(values).astype(self.data_dtype)

    @cached_property
    def transfer(self) -> np.ndarray:
        """The transfer function h̃ of the optics and the camera's pixel."""
        return self.in_precision(self.transfer_on(self.shape))

    @cached_property
    def passed(self) -> np.ndarray:
        """|h̃|²: the share of each frequency's power that reaches the camera."""
        return np.abs(self.transfer) ** 2

    @cached_property
    def flat_variance(self) -> float:
        """The variance that speckle gives to the frames of a sample that is 1 everywhere."""
        return float((self.passed * self.speckle_spectrum).mean(dtype=float))

    def transfer_on(self, shape: Shape) -> np.ndarray:
        """h̃ on a grid of another shape."""
        transfer = self.model.transfer(self.grid_of(shape))
        if len(shape) == 3:
            # Every plane of a PSF holds as much light as the next, so a sum of 1 would depend on
            # the grid's depth. A sheet one voxel thick gives its own value in focus instead.
            transfer = transfer / (abs(transfer[:, 0, 0].mean()) * self.factors[0])
        return transfer

    @cached_property
    def speckle_spectrum(self) -> np.ndarray:
        """γ̃: the power spectrum of the illumination, whose mean is its variance."""
        return self.model.illumination.spectrum(self.grid).astype(self.dtype)

    @cached_property
    def frequency_over_cutoff(self) -> np.ndarray:
        """The length of each frequency, with each component over the cutoff along its axis."""
        axes = zip(self.grid.frequencies_per_nm(), self.model.blur.cutoff_per_nm, strict=True)
        return np.sqrt(sum((frequency / cutoff) ** 2 for frequency, cutoff in axes))

    @cached_property
    def fineness(self) -> np.ndarray:
        """The frequency that roughness is judged by. In a z-stack it is isotropic in nm."""
        if not self.recipe.fills_missing_cone:
            return self.frequency_over_cutoff
        squares = sum(frequency**2 for frequency in self.grid.frequencies_per_nm())
        return np.sqrt(squares) / self.model.blur.cutoff_per_nm[-1]

    @cached_property
    def points_per_nyquist_px(self) -> tuple[float, ...]:
        """Along each axis."""
        return tuple(n * f for n, f in zip(self.model.nyquist_px, self.factors, strict=True))

    @property
    def points_per_nyquist_cell(self) -> float:
        """In the area of a Nyquist pixel, or the volume of a Nyquist voxel."""
        return prod(self.points_per_nyquist_px)

    @property
    def points_per_pixel(self) -> int:
        """In the area of a camera pixel, or the volume of a voxel."""
        return prod(self.factors)

    def centring(self, shape: Shape) -> np.ndarray:
        """The phase that moves an image from a camera pixel's centre to its first point."""
        shifts = (fft.fftfreq(n) * (f - 1) for n, f in zip(shape, self.factors, strict=True))
        return outer_product(np.exp(1j * np.pi * shift) for shift in shifts)

    @cached_property
    def centred(self) -> np.ndarray:
        """The `centring` of its own grid."""
        return self.in_precision(self.centring(self.shape))

    def in_precision(self, values: np.ndarray) -> np.ndarray:
        """Real or complex values in the field's precision."""
        kind = np.complex64 if np.iscomplexobj(values) else np.float32
        return values.astype(np.result_type(self.dtype, kind))

    def as_filter(self, response: np.ndarray) -> np.ndarray:
        """A frequency response on `grid`, in the half layout and precision of real FFTs."""
        return self.in_precision(response[..., : self.shape[-1] // 2 + 1])

    def filtered(self, image: np.ndarray, response: np.ndarray) -> np.ndarray:
        """The circular convolution of a real image with a response that `as_filter` made."""
        spectrum = fft.rfftn(image)
        spectrum *= response
        return fft.irfftn(spectrum, self.shape)

    def filter_of(self, response: np.ndarray) -> FilterBank:
        """A bank of that one filter, which is quicker than `filtered` from its second use on."""
        return FilterBank(response[None], self.shape)

    def smoothed(self, image: np.ndarray, sigma_nyquist_px: float) -> np.ndarray:
        """A Gaussian blur of an image on the grid, with mirrors at its edges."""
        for axis, points in enumerate(self.points_per_nyquist_px):
            blur = gaussian(image.shape[axis], sigma_nyquist_px * points, image.dtype)
            image = blur.along(axis, image)
        return image

    def dilated(self, image: np.ndarray, reach_nyquist_px: float) -> np.ndarray:
        """The highest value within that distance along each axis: a grey-scale dilation."""
        reaches = [round(reach_nyquist_px * points) for points in self.points_per_nyquist_px]
        return highest_within(image, reaches)

    def observed_mean(self, image: np.ndarray, sigma_nyquist_px: float) -> np.ndarray:
        """`smoothed`, with the camera's field mirrored into the margins, which are hardly known."""
        layout = zip(self.inner, self.shape, strict=True)
        margins = [(span.start, size - span.stop) for span, size in layout]
        return self.smoothed(np.pad(image[self.inner], margins, "symmetric"), sigma_nyquist_px)

    @cached_property
    def _camera_filter(self) -> FilterBank:
        return self.filter_of(self.as_filter(self.transfer * self.centred))

    def blur(self, sample: np.ndarray) -> np.ndarray:
        """H·ρ: from a sample on the grid to its camera image, for a real PSF."""
        return self._camera_filter(sample)[0][self.camera_points]

    def blur_adjoint(self, image: np.ndarray) -> np.ndarray:
        """Hᵀ: from a camera image to the grid."""
        spread = np.zeros((1, *self.shape), image.dtype)
        spread[0][self.camera_points] = image
        return self._camera_filter.adjoint(spread, [None])

    def mirrored(self, images: np.ndarray) -> np.ndarray:
        """Camera images, mirrored into the margin."""
        return mirrored(images, self.margins_px)

    def repeated(self, image: np.ndarray) -> np.ndarray:
        """A camera image on the fine grid, each pixel's value repeated."""
        image = self.mirrored(image)
        for axis, factor in enumerate(self.factors):
            image = image.repeat(factor, axis)
        return image


# Blocks of one size and optics share what their field has worked out. A volume's is too large.
_plane_around = lru_cache(maxsize=2)(Field._around)
