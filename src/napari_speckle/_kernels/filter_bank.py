"""Circular convolutions of images with several filters at once."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import fft

from . import library
from .library import LANES

# The compiled FFT splits a length by these, in this order, and takes two vectors of rows at a time.
RADICES = (10, 6, 4, 2, 3, 5)
ROWS = 2 * LANES
# SciPy is given images in groups of this many points, which stay in the processor's cache.
GROUP_POINTS = 100_000

Margins = tuple[tuple[int, int], ...]  # the points before and after, along each axis


class FilterBank:
    """The filters F_k·x = FFT⁻¹(response_k·FFT(x)), on images of one `shape`.

    `responses` has the axes (filter, *frequencies). For real images those are as `rfftn` gives
    them, and for complex ones as `fftn` does. All weights are real images of that `shape`.
    """

    def __init__(self, responses: np.ndarray, shape: tuple[int, ...], is_real: bool = True) -> None:
        self.responses, self._shape = responses, shape
        forward, inverse = (fft.rfftn, fft.irfftn) if is_real else (fft.fftn, fft.ifftn)
        self._forward: Callable[..., np.ndarray] = partial(forward, s=shape)
        self._inverse: Callable[..., np.ndarray] = partial(inverse, s=shape, overwrite_x=True)
        self._suits_kernel = (
            is_real
            and len(shape) == 2
            and library.accepts(responses.real)
            and all(size >= ROWS and _axis(size) for size in shape)
        )

    def __getstate__(self) -> dict[str, object]:
        """Addresses mean nothing in another process."""
        return {name: value for name, value in vars(self).items() if name != "struct"}

    def __call__(
        self, image: np.ndarray, before: np.ndarray | None = None, after: np.ndarray | None = None
    ) -> np.ndarray:
        """`after`·F_k·(`before`·image), of shape (filter, *shape)."""
        if self._is_compiled(image, before, after):
            result = np.empty((len(self.responses), *self._shape), np.float32)
            self._call("bank_filtered", image, before, after, result)
            return result
        spectrum = self._forward(_weighted(image, before))
        images = [self._inverse(response * spectrum) for response in self.responses]
        result = np.stack(images) if len(images) > 1 else images[0][None]
        return result if after is None else np.multiply(result, after, out=result)

    def adjoint(self, images: np.ndarray, weights: Sequence[np.ndarray | None]) -> np.ndarray:
        """Σ F_k†·(weights_k·images_k), with one image and one weight for each filter."""
        assert len(images) == len(weights) == len(self.responses)
        if self._is_compiled(*images, *weights):
            result = np.empty(self._shape, np.float32)
            self._call("bank_adjoint", images, library.Struct(*weights), result)
            return result
        total = None
        for response, image, weight in zip(self._conjugates, images, weights, strict=True):
            spectrum = self._forward(_weighted(image, weight))
            spectrum *= response
            total = spectrum if total is None else np.add(total, spectrum, out=total)
        return self._inverse(total)

    @cached_property
    def _conjugates(self) -> np.ndarray:
        return self.responses.conj()

    def sum_of_squares(
        self, frames: np.ndarray, chosen: np.ndarray, margins: Margins, before: np.ndarray | None
    ) -> np.ndarray:
        """Σ |F_k·(`before`·frame)|², as (filter, *shape), over the frames that are `chosen`.

        Each frame is first `mirrored` into the `margins`, which gives it the `shape`.
        """
        layout = zip(frames.shape[1:], margins, strict=True)
        axes = [(size, both[0], _mirror_places(size, both)) for size, both in layout]
        assert tuple(len(places) for *_, places in axes) == self._shape
        if not (library.accepts(frames, before) and self.struct):
            return self._squares_by_scipy(mirrored(frames[chosen], margins), before)
        (height, width), count = self._shape, len(self.responses)
        across = _axis(width)
        assert across is not None
        sums = library.aligned_zeros(count * -(-height // ROWS) * ROWS * width)
        padding, chosen = library.Struct(*axes[0], *axes[1]), np.arange(len(frames))[chosen]
        self._call("bank_squares", frames, len(chosen), chosen, padding, before, sums)
        by_rows = sums.reshape(count, -1, width, ROWS)[:, :, across.places]
        rows = by_rows.swapaxes(2, 3).reshape(count, -1, width)
        whole = height - height % ROWS  # the last rows end at the edge
        return np.concatenate([rows[:, :whole], rows[:, rows.shape[1] - height + whole :]], axis=1)

    def _squares_by_scipy(self, images: np.ndarray, before: np.ndarray | None) -> np.ndarray:
        sums = np.zeros((len(self.responses), *self._shape), images.real.dtype)
        for group in np.array_split(images, min(len(images), -(-images.size // GROUP_POINTS))):
            spectra = self._forward(_weighted(group, before))
            for total, response in zip(sums, self.responses, strict=True):
                filtered = self._inverse(spectra * response)
                total += np.einsum("m...,m...->...", filtered, filtered.conj()).real
        return sums

    def _is_compiled(self, *images: np.ndarray | None) -> bool:
        is_whole = all(image is None or image.shape == self._shape for image in images)
        return is_whole and library.accepts(*images) and self.struct is not None

    def _call(self, name: str, *arguments: library.Member) -> None:
        library.call(name, self.struct, library.room(self.room_floats), *arguments)

    @property
    def room_floats(self) -> int:
        """What the kernel needs for two spectra and a row."""
        height, width = self._shape
        return 4 * height * (width // 2 + LANES) + ROWS * width

    @cached_property
    def struct(self) -> library.Struct | None:
        """The kernel's `Bank`, if it takes these filters."""
        if not self._suits_kernel:
            return None
        count, height, columns = self.responses.shape
        if not self.responses[..., -1].any():
            columns = 1 + np.flatnonzero(self.responses.any(axis=(0, 1))).max(initial=0)
        groups, scale = -(-int(columns) // LANES), np.float32(0.5 / prod(self._shape))
        responses = library.aligned_zeros(count * groups * height * 2 * LANES)
        responses = responses.reshape(count, groups, height, 2, LANES)
        padded = np.zeros((count, height, groups * LANES), np.float32)
        for number, part in enumerate([np.real, np.imag][: 1 + np.iscomplexobj(self.responses)]):
            np.multiply(part(self.responses[..., :columns]), scale, out=padded[..., :columns])
            responses[..., number, :] = padded.reshape(count, height, groups, -1).swapaxes(1, 2)
        axes = [member for size in self._shape for member in _axis(size) or ()]
        return library.Struct(*axes, groups, count, responses)


def mirrored(images: np.ndarray, margins: Margins) -> np.ndarray:
    """`np.pad` of the last axes in its "symmetric" mode, but quicker."""
    for axis, both in enumerate(margins, start=-len(margins)):
        images = images.take(_mirror_places(images.shape[axis], both), axis, mode="clip")
    return images


@lru_cache(maxsize=16)
def _mirror_places(size: int, margins: tuple[int, int]) -> np.ndarray:
    return np.pad(np.arange(size, dtype=np.intp), margins, "symmetric")


def _weighted(images: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
    return images if weight is None else images * weight


class _Axis(NamedTuple):
    """As in the kernel."""

    size: int
    radices: np.ndarray
    places: np.ndarray
    twiddles: np.ndarray


@lru_cache(maxsize=32)
def _axis(size: int) -> _Axis | None:
    """None if the length has another factor."""
    radices, left = [], size
    for radix in RADICES:
        while left % radix == 0:
            radices.append(radix)
            left //= radix
    if left > 1:
        return None
    # Each stage sorts the frequencies by one more digit, from the lowest.
    places = np.arange(size, dtype=np.intp).reshape(radices).T.ravel()
    twiddles = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
    return _Axis(size, np.array(radices, np.intp), places, twiddles)
