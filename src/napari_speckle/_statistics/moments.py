"""The mean, variance and covariance of frames, and those of a whole stack as named images."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from .._base import CodedWarning, SpeckleError, Steps, check_count, part_of
from .._base.coded_warnings import code_of
from .._base.errors import check_upsample
from .._base.limits import require_memory
from .._base.steps import blocking
from .._screening.frame_statistics import SCREENING_BYTES_PER_PIXEL, gaps_in
from .._screening.frames import (
    Frames,
    FrameView,
    check_frames,
    finite_chunk,
    first_number,
    frame_range,
    without_mask,
)
from .._screening.report import describe_spoilage
from .._screening.screen import Screen

ORDERS = (2, 3, 4)

LARGEST_REGION_PX = 4096
_CHUNK_POINTS = 2**20
_WORKING_IMAGES = 5
FIRST_PASS_SHARE = 0.9  # of the progress bar

# For a field of `Moments`, the two sets of pixels whose covariance it holds, as indices in a
# frame. The empty index selects every pixel.
_PixelPairs = dict[str, tuple[tuple, tuple]]

# The settings of a reconstruction that hold here too.
FRAME_CHOICES = ("first_frame", "last_frame", "correct_spoilt")


def interpolate(frames: np.ndarray, factor: int) -> np.ndarray:
    """Band-limited interpolation of every axis but the first, with mirrored edges.

    Fine pixel i is centred at (i + ½)/factor − ½, which is the cosine transform's own rule.
    """
    if factor == 1:
        return frames
    for axis in range(1, frames.ndim):
        cosines = fft.dct(frames, axis=axis, norm="forward")
        frames = fft.idct(cosines, n=factor * frames.shape[axis], axis=axis, norm="forward")
    return frames


class PowerSums:
    """Sums of the first few powers of the frames' deviations from one of them.

    That origin is a sample of the data, so it lies within √M standard deviations of the mean,
    and centring the sums loses a factor of M in precision at worst, whatever the offset.
    """

    def __init__(self, shape: tuple[int, ...], factor: int, order: int, is_complex: bool) -> None:
        fine = tuple(factor * n for n in shape)
        self._factor, self._count = factor, 0
        self._first = np.zeros(fine, complex if is_complex else float)
        self._higher = np.zeros((order - 1, *fine))

    def add(self, deviations: np.ndarray) -> None:
        """Take in frames less the origin, with axes (frame, *shape)."""
        fine = interpolate(deviations, self._factor)
        self._count += len(fine)
        self._first += fine.sum(axis=0)
        power = (fine * fine.conj()).real
        self._higher[0] += power.sum(axis=0)
        for total in self._higher[1:]:
            power *= fine
            total += power.sum(axis=0)

    def mean(self) -> np.ndarray:
        """The mean deviation from the origin, on the grid that is `factor` times finer."""
        return self._first / self._count

    def cumulant(self, order: int) -> np.ndarray:
        """The cumulant of the empirical distribution: sums are divided by the frame count."""
        mean, (second, *higher) = self.mean(), self._higher[: order - 1] / self._count
        variance = np.maximum(second - np.abs(mean) ** 2, 0)
        if order == 2:
            return variance
        third = higher[0] - mean * (3 * variance + mean**2)
        if order == 3:
            return third
        return higher[1] - mean * (4 * third + mean * (6 * variance + mean**2)) - 3 * variance**2


@dataclass(frozen=True, kw_only=True, eq=False)
class Moments:
    """Statistics over the frames, normalised by the number of frames.

    On a grid f times finer than the camera's, pixel i is centred at camera coordinate
    (i + ½)/f − ½.

    Attributes
    ----------
    mean, variance
        On a grid `upsample` times finer than the camera's. The variance of complex frames is
        the mean squared modulus of their deviation.
    upsample
        As given.
    cumulants
        For each order n asked for, the cumulant on a grid n times finer than the camera's.
    covariance_map
        The covariance of every camera pixel with the chosen one.
    covariance
        The covariance matrix of the chosen region's pixels, in the order of ``ravel``.
    warnings
        What was spoilt, and so left out. Pixels that hold no image are 0 in every statistic.
    """

    mean: np.ndarray = field(repr=False)
    variance: np.ndarray = field(repr=False)
    upsample: int = 1
    cumulants: Mapping[int, np.ndarray] = field(default_factory=dict, repr=False)
    covariance_map: np.ndarray | None = field(default=None, repr=False)
    covariance: np.ndarray | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()

    @property
    def standard_deviation(self) -> np.ndarray:
        """The square root of the variance."""
        return np.sqrt(self.variance)


def moment_steps(
    frames: Frames,
    *,
    upsample: int = 1,
    cumulants: Iterable[int] = (),
    pixel: tuple[int, ...] | None = None,
    region: tuple[slice, ...] | None = None,
    correct_spoilt: bool = True,
) -> Steps[Moments]:
    """Measure the mean, the variance and more, in memory that does not grow with the frames.

    Parameters
    ----------
    frames
        A real or complex array, lazy or not, with axes (frame, y, x) or (frame, z, y, x).
    upsample
        Interpolate the frames by this factor first. A variance has twice the frames' bandwidth,
        so 2 frees it of aliasing.
    cumulants
        Orders from 2 to 4. The n-th is computed on a grid n times finer, which holds its band.
    pixel
        The (y, x) or (z, y, x) of a camera pixel whose covariance map is wanted.
    region
        Slices of at most 4096 camera pixels whose full covariance is wanted,
        such as ``np.s_[10:20, 30:40]``.
    correct_spoilt
        Leave out blank, white and repeated frames, borders, burnt-in text and cosmic rays.

    Returns
    -------
    Moments
        In the frames' own units. The noise's share is not removed.

    Notes
    -----
    Under uncorrelated speckle, the n-th cumulant is proportional to ρⁿ ⊗ hⁿ.
    """
    if not hasattr(frames, "shape"):
        frames = np.asarray(frames)
    frames = without_mask(frames)
    check_frames(frames)
    shape = tuple(frames.shape[1:])
    orders = _checked_orders(cumulants, np.dtype(frames.dtype).kind == "c")
    check_upsample(upsample)
    pairs: _PixelPairs = {}
    if pixel is not None:
        pairs["covariance_map"] = (), np.unravel_index(flat_pixel(pixel, shape), shape)
    if region is not None:
        pairs["covariance"] = (np.unravel_index(flat_region(region, shape), shape),) * 2
    measure = partial(_measure, upsample, orders, pairs)
    if not correct_spoilt:
        return (yield from measure(frames, None))

    # Most stacks are sound, so they are measured while they are screened.
    screen = Screen(frames)
    found = yield from part_of(measure(frames, screen), 0, FIRST_PASS_SHARE)
    judging = screen.validity(is_light=False, first_number=first_number(frames))
    validity = yield from part_of(judging, FIRST_PASS_SHARE, FIRST_PASS_SHARE)
    if (valid := validity.applied_to(frames)) is not frames:
        found = yield from part_of(measure(valid, None), FIRST_PASS_SHARE, 1)
    if validity.empty is not None:
        is_valid = validity.erase(np.ones(validity.frame_shape, bool))
        for image in (found.mean, found.variance, *found.cumulants.values()):
            validity.erase(image)
        for name, (first, second) in pairs.items():
            getattr(found, name)[...] *= np.multiply.outer(is_valid[first], is_valid[second])
    spoilage = describe_spoilage(validity, makes_claims=False)
    return replace(found, warnings=tuple(spoilage.warnings))


moments = blocking(moment_steps, "moments")


def _measure(
    upsample: int, orders: list[int], pairs: _PixelPairs, frames: Frames, screen: Screen | None
) -> Steps[Moments]:
    """A `screen` is shown the frames, and the moments hold only if it passes them."""
    count, shape = frames.shape[0], tuple(frames.shape[1:])
    is_complex = np.dtype(frames.dtype).kind == "c"
    # The highest power needed on each grid.
    powers = {upsample: 2} | {order: order for order in orders}
    images = sum((top + _WORKING_IMAGES) * factor ** len(shape) for factor, top in powers.items())
    require_memory(
        ((16 if is_complex else 8) * images + SCREENING_BYTES_PER_PIXEL * bool(screen))
        * math.prod(shape),
        f"Measuring frames of shape {shape} on a grid {max(powers)} times finer",
    )

    def read(these: slice, is_new: bool = True) -> np.ndarray:
        """Frames as stored: single precision would lose a small signal on a large offset."""
        stored = np.asarray(frames[these])
        if screen and is_new:
            screen.add(stored)
        if (gaps := gaps_in(stored, None)) is None:
            return stored
        if not screen:
            finite_chunk(frames, these)  # raises, naming the frame
        return np.where(gaps, 0, stored)

    sums = {factor: PowerSums(shape, factor, top, is_complex) for factor, top in powers.items()}
    origin = read(slice(0, 1), is_new=False).astype(complex if is_complex else float)
    total = np.zeros(shape, origin.dtype)
    products = {name: np.multiply.outer(total[a], total[b]) for name, (a, b) in pairs.items()}

    chunk = max(1, _CHUNK_POINTS // (origin.size * max(powers) ** len(shape)))
    for start in range(0, count, chunk):
        deviations = read(slice(start, start + chunk)) - origin
        for running in sums.values():
            yield start / count
            running.add(deviations)
        total += deviations.sum(axis=0)
        for name, (a, b) in pairs.items():
            products[name] += np.tensordot(deviations[:, *a], deviations[:, *b].conj(), (0, 0))

    shift = total / count
    covariances: dict[str, Any] = {
        name: products[name] / count - np.multiply.outer(shift[a], shift[b].conj())
        for name, (a, b) in pairs.items()
    }
    return Moments(
        mean=interpolate(origin, upsample)[0] + sums[upsample].mean(),
        variance=sums[upsample].cumulant(2),
        upsample=upsample,
        cumulants={order: sums[order].cumulant(order) for order in orders},
        **covariances,
    )


def flat_pixel(pixel: tuple[int, ...], shape: tuple[int, ...]) -> int:
    """The position of a pixel in a ravelled frame."""
    try:
        return int(np.ravel_multi_index(pixel, shape))
    except (TypeError, ValueError):
        raise SpeckleError(
            f"The pixel {pixel} is not in frames of shape {shape}. "
            f"Give {len(shape)} whole numbers that count from 0, x last."
        ) from None


def flat_region(region: tuple[slice, ...], shape: tuple[int, ...]) -> np.ndarray:
    """The positions of a region's pixels in a ravelled frame."""
    parts = region if isinstance(region, tuple) else ()
    if len(parts) != len(shape) or not all(isinstance(part, slice) for part in parts):
        raise SpeckleError(
            f"The region is {region}, but frames of shape {shape} need one slice for each axis, "
            "such as np.s_[10:20, 30:40]."
        )
    ranges = [range(n)[part] for n, part in zip(shape, region, strict=True)]
    size = math.prod(map(len, ranges))
    if not 0 < size <= LARGEST_REGION_PX:
        raise SpeckleError(
            f"The region holds {size} pixels of frames of shape {shape}, but a full covariance "
            f"takes 1 to {LARGEST_REGION_PX}. Choose a small region inside the frames."
        )
    return np.ravel_multi_index(np.ix_(*ranges), shape).ravel()


def _checked_orders(cumulants: Iterable[int], is_complex: bool) -> list[int]:
    if not isinstance(cumulants, Iterable):
        raise SpeckleError(f"The cumulants are {cumulants!r}. List their orders, as in (2, 3).")
    orders = sorted({check_count("cumulant order", n, ORDERS[0], ORDERS[-1]) for n in cumulants})
    if is_complex and orders and orders[-1] > 2:
        raise SpeckleError(
            f"Coherent frames are Gaussian, so their cumulant of order {orders[-1]} is zero and "
            "would show only noise. Use order 2."
        )
    return orders


@dataclass(frozen=True, eq=False)
class MomentImages:
    """Images by name, the number of frames chosen, and warnings on those that were left out."""

    images: dict[str, np.ndarray]
    frames: int
    warnings: list[str]


def moment_image_steps(
    data: Frames,
    axes: str,
    frame_axis: int,
    *,
    volumes: bool = False,
    first_frame: int | None = None,
    last_frame: int | None = None,
    **options: Any,
) -> Steps[MomentImages]:
    """Measure each channel, position and plane. The images have `axes` less the frame axis.

    With `volumes`, the planes along Z share one speckle, and are interpolated and correlated
    together; `pixel` is then (z, y, x). The `options` are those of `moments`.
    """
    if volumes and ("Z" not in axes or axes[frame_axis] == "Z"):
        raise SpeckleError(
            f"Volumes need a Z axis besides the frames, but the axes are {axes}, with the frames "
            f"along {axes[frame_axis]}. Measure it as planes."
        )
    inner = [axes.index(letter) for letter in ("ZYX" if volumes else "YX")]
    outer = [axis for axis in range(len(axes)) if axis not in (frame_axis, *inner)]
    counts = tuple(data.shape[axis] for axis in outer)
    positions = list(np.ndindex(counts))
    images: dict[str, np.ndarray] = {}
    concerned: dict[str, list[str]] = {}
    chosen, data = frame_range(data.shape[frame_axis], first_frame, last_frame), without_mask(data)
    for done, position in enumerate(positions):
        at = dict(zip(outer, position, strict=True))
        corner = tuple((at | {frame_axis: chosen.start}).get(a, 0) for a in range(len(axes)))
        steps = moment_steps(FrameView(data, corner, (frame_axis, *inner), len(chosen)), **options)
        found = yield from part_of(steps, done / len(positions), (done + 1) / len(positions))
        for warning in found.warnings:
            label = ", ".join(f"{axes[a]} {n}" for a, n in at.items() if data.shape[a] > 1)
            concerned.setdefault(warning, []).append(label)
        named = _named(found)
        if not images:
            size = len(positions) * sum(image.nbytes for image in named.values())
            require_memory(size, f"Keeping the moments of {len(positions)} stacks")
            images = {name: np.empty(counts + x.shape, x.dtype) for name, x in named.items()}
        for name, image in named.items():
            images[name][position] = image
    warnings = [
        text
        if len(labels) == len(positions)
        else CodedWarning(code_of(text), text).prefixed("; ".join(labels))
        for text, labels in concerned.items()
    ]
    images = {name: image.transpose(np.argsort(outer + inner)) for name, image in images.items()}
    return MomentImages(images, len(chosen), warnings)


def _named(moments: Moments) -> dict[str, np.ndarray]:
    images = {
        "mean": moments.mean,
        "variance": moments.variance,
        "standard deviation": moments.standard_deviation,
        **{f"cumulant {order}": image for order, image in moments.cumulants.items()},
        **({} if moments.covariance_map is None else {"covariance": moments.covariance_map}),
    }
    return {
        name: image.astype(np.complex64 if np.iscomplexobj(image) else np.float32)
        for name, image in images.items()
    }
