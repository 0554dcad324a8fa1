"""Where one channel shows what another does, from two images of the same beads or stain.

A search over rotations and magnifications comes within a few pixels. Each bright feature's own
displacement is then measured (Lucas and Kanade, 1981), and one similarity is fitted to them all.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from math import ceil, log2

import numpy as np
from scipy import fft, ndimage

from ..._base import SpeckleError, Steps
from .similarity import Similarity, corners, is_inside, pixel_centres, resampled

# The search: the side of its binned images, and how far it goes.
SEARCH_SIDE_PX, MOST_ROTATION_RAD, MOST_MAGNIFICATION = 128, np.radians(5), 0.05
FEWEST_FEATURES, MOST_FEATURES, FEWEST_PLANES = 4, 400, 5
SIGNIFICANT = 6  # standard deviations of the noise
FAINTEST = 0.1  # of a bright feature; the rings around a bead are fainter
# A feature is in both channels if its windows correlate so well. Most must be.
LEAST_CORRELATION, LEAST_MATCHED = 0.7, 0.5
ROUNDS = 6

UNLIKE = (
    "it does not show the same things as channel 0. Use beads or a stain that both colours show, "
    "in focus. One image must not be the other's mirror image, nor be turned by over 5°"
)


@dataclass(frozen=True)
class Registration:
    """`where` takes a pixel of the first image to the place of the same point in the second.

    `residual_px` is the features' RMS distance from there, and `uncertainty_px` the standard error
    of that place in the worst corner. `z_px` is in planes, and None if there are too few.
    """

    where: Similarity
    features: int
    residual_px: float
    uncertainty_px: float
    z_px: float | None = None
    z_residual_px: float | None = None


def register(first: np.ndarray, second: np.ndarray) -> Steps[Registration]:
    """Of two (z, y, x) images. A `SpeckleError` holds a clause about the second."""
    volumes = [np.array([without_hot_pixels(plane) for plane in each]) for each in (first, second)]
    yield 0.2
    sigma_px = _feature_sigma_px(volumes[0].max(axis=0))
    floors = [SIGNIFICANT * _noise(each, sigma_px) for each in volumes]
    volumes = [_band_passed(each, sigma_px) for each in volumes]
    images = [each.max(axis=0) for each in volumes]
    yield 0.5
    # The root keeps one bright clump from outweighing all else.
    lit = [np.sqrt((each - floor).clip(0)) for each, floor in zip(images, floors, strict=True)]
    if not all(each.any() for each in lit):
        raise SpeckleError("it or channel 0 shows nothing but noise. Use more light")
    where = _rough_registration(lit[0], lit[1])
    yield 0.8
    found, features = _refine(images[0], images[1], where, sigma_px, floors[0])
    if len(first) < FEWEST_PLANES:
        return found
    z_px, z_residual_px = _axial_shift(
        _profiles(volumes[0], features), _profiles(volumes[1], found.where(features))
    )
    return replace(found, z_px=z_px, z_residual_px=z_residual_px)


def without_hot_pixels(image: np.ndarray) -> np.ndarray:
    """Less any pixel that is sharper than a bead can be. It would look alike in both channels."""
    ring = np.arange(9).reshape(3, 3) != 4
    highest = ndimage.maximum_filter(image, footprint=ring, mode="mirror")
    is_hot = image - highest > 3 * (highest - ndimage.minimum_filter(image, 5))
    around = ndimage.convolve(image, ring / 8, mode="mirror")
    return np.where(is_hot, around, image)


def _band_passed(image: np.ndarray, sigma_px: float) -> np.ndarray:
    fine, coarse = (ndimage.gaussian_filter(image, n * sigma_px, axes=(-2, -1)) for n in (1, 3))
    return fine - coarse


def _noise(image: np.ndarray, sigma_px: float) -> float:
    """The standard deviation of white noise after the band-pass, from the finest detail."""
    finest = np.diff(np.diff(image, 2, axis=-1), 2, axis=-2)  # has 6 times the noise
    return float(1.48 * np.median(np.abs(finest)) / 6 / (2 * np.sqrt(np.pi) * sigma_px))


def _feature_sigma_px(image: np.ndarray) -> float:
    """The features' own Gaussian width, which is that of the best filter for them.

    A spot of width s, smoothed by σ, has Σ|∇|²/Σ|∇²|² = (s² + σ²)/2.
    """
    sigma_px = 1.0
    for _ in range(3):
        slope = ndimage.gaussian_gradient_magnitude(image, sigma_px).std(dtype=float, mean=0)
        curvature = ndimage.laplace(ndimage.gaussian_filter(image, sigma_px)).std(dtype=float)
        sigma_px = float(np.clip(slope / max(curvature, 1e-30), 1, 4))
    return min(sigma_px, max(1.0, min(image.shape) / 32))


def _binned(image: np.ndarray, bin_px: int) -> np.ndarray:
    rows, columns = (side // bin_px for side in image.shape)
    whole = image[: rows * bin_px, : columns * bin_px]
    return whole.reshape(rows, bin_px, columns, bin_px).mean(axis=(1, 3))


def _rough_registration(first: np.ndarray, second: np.ndarray) -> Similarity:
    """To within a pixel or two: a search on binned images, refined on ever finer ones."""
    bin_px = 2 ** max(0, ceil(log2(max(first.shape) / SEARCH_SIDE_PX)))

    def images() -> list[np.ndarray]:
        return [_band_passed(_binned(each, bin_px), 1.0) for each in (first, second)]

    where = _search(*images())
    while bin_px > 1:
        with suppress(SpeckleError):  # features that binning has merged are judged later
            a, b = images()
            where = _refine(a, b, where, 1.0, 0)[0].where
        where, bin_px = where.on_grid(pixel_centres(2, -0.5 - 0.5j).inverse), bin_px // 2
    return where


def _search(a: np.ndarray, b: np.ndarray) -> Similarity:
    """The rotation, magnification and whole shift with the highest correlation."""
    middle = complex(corners(a.shape).mean())
    step = 1.5 / abs(middle)  # which moves a corner by that many pixels
    counts = (round(most / step) for most in (MOST_MAGNIFICATION, MOST_ROTATION_RAD))
    padded = [fft.next_fast_len(2 * side, real=True) for side in a.shape]
    best, highest, conjugate = Similarity(), -np.inf, fft.rfft2(a, padded).conj()
    for larger, turned in product(*(range(-count, count + 1) for count in counts)):
        where = Similarity(np.exp(step * complex(larger, turned))).on_grid(Similarity(1, -middle))
        scores = fft.fftshift(
            fft.irfft2(fft.rfft2(resampled(b, where, 3), padded) * conjugate, padded)
        )
        if scores.max() > highest:
            y, x = np.unravel_index(scores.argmax(), scores.shape) - np.array(padded) // 2
            best, highest = where @ Similarity(1, complex(x, y)), scores.max()
    return best


def _features(image: np.ndarray, radius_px: int, floor: float) -> np.ndarray:
    """The local maxima, as x + i·y. Of very many, an even choice over the field."""
    is_peak = (image == ndimage.maximum_filter(image, 2 * (radius_px // 2) + 1)) & (image > floor)
    rows, columns = np.nonzero(is_peak)
    points, heights = columns + 1j * rows, image[is_peak]
    if len(points) > FEWEST_FEATURES:
        bright = np.sort(heights)[-max(FEWEST_FEATURES, len(points) // 20)]
        points = points[heights > FAINTEST * bright]
    return np.random.default_rng(0).permutation(points)[:MOST_FEATURES]


def _refine(
    a: np.ndarray, b: np.ndarray, where: Similarity, sigma_px: float, floor: float
) -> tuple[Registration, np.ndarray]:
    """From a start within about 2σ. Also returns the features of `a` that both images show."""
    radius_px = ceil(3 * sigma_px)
    y, x = np.mgrid[-radius_px - 1 : radius_px + 2, -radius_px - 1 : radius_px + 2]
    taper = np.cos(np.pi / 2 * np.minimum(np.hypot(y, x) / (radius_px + 1), 1)) ** 2
    points = _features(a, radius_px, floor)
    points = points[is_inside(points, a.shape, radius_px + 1)]
    points = points[is_inside(where(points), b.shape, radius_px + 1)]
    if len(points) < FEWEST_FEATURES:
        raise SpeckleError(
            f"it shares only {len(points)} bright features with channel 0, away from the edges. "
            "Use a field with ten or more beads, spread to its corners"
        )
    windows = points[:, None, None] + x + 1j * y
    own, spline = a[windows.imag.astype(int), windows.real.astype(int)], ndimage.spline_filter(b)
    for _ in range(ROUNDS):
        at = where(windows)
        other = ndimage.map_coordinates(spline, [at.imag, at.real], mode="mirror", prefilter=False)
        moves, precision, correlation = _displacements(own, other, taper)
        is_close = np.linalg.norm(moves, axis=1) < 2 * radius_px
        if (usable := (correlation > LEAST_CORRELATION) & is_close).sum() < FEWEST_FEATURES:
            raise SpeckleError(UNLIKE)
        step = _fit_similarity(points[usable], moves[usable], precision[usable], a.shape)
        where = where @ step.where
    if usable.mean() < LEAST_MATCHED or step.residual_px > sigma_px:
        raise SpeckleError(UNLIKE)
    return replace(step, where=where), points[usable]


def _displacements(
    own: np.ndarray, other: np.ndarray, taper: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each window's displacement d, the inverse of its covariance, and the windows' correlation.

    The windows are (window, …). Fits other ≈ g·(own − d·∇own) + c + w·∇²own in each, since the
    channels differ in brightness (g), background (c) and the PSF's width (w).
    """
    axes = range(1, own.ndim)
    slopes = [np.gradient(own, axis=axis) for axis in axes]
    curvature = np.sum([np.gradient(slopes[axis - 1], axis=axis) for axis in axes], axis=0)
    weights, count = np.sqrt(taper).ravel(), len(slopes)

    def centred(windows: np.ndarray) -> np.ndarray:
        flat = windows.reshape(len(own), -1).astype(float)
        return weights * (flat - np.average(flat, 1, weights**2, keepdims=True))

    def normalised(flat: np.ndarray, like: np.ndarray) -> np.ndarray:
        return flat / np.linalg.norm(like, axis=1, keepdims=True).clip(1e-300)

    a, b = centred(own), normalised(centred(other), centred(other))
    parts = [normalised(centred(each), a) for each in (*slopes, own, curvature)]
    correlation = np.einsum("wp,wp->w", parts[count], b)
    # What the curvature shares with the window itself is brightness, and not width.
    parts[-1] -= parts[count] * np.einsum("wp,wp->w", parts[count], parts[-1])[:, None]
    design = np.stack(parts, axis=-1)
    inverse = np.linalg.inv(design.mT @ design + 1e-9 * np.eye(count + 2))
    fitted = inverse @ design.mT @ b[..., None]
    left = ((b - (design @ fitted)[..., 0]) ** 2).sum(axis=1)
    gain = fitted[:, count].clip(0.1)
    covariance = inverse[:, :count, :count] * ((left + 1e-9) / gain[:, 0] ** 2)[:, None, None]
    # No window counts for much more than a usual one: the optics' own errors are common to all.
    least = np.median(np.linalg.eigvalsh(covariance)[:, 0])
    precision = np.linalg.inv(covariance + least * np.eye(count))
    return -fitted[:, :count, 0] / gain, precision, np.maximum(correlation, gain[:, 0] * (1 - left))


def _fit_similarity(
    points: np.ndarray, moves: np.ndarray, precision: np.ndarray, shape: tuple[int, ...]
) -> Registration:
    """By weighted least squares on the (y, x) `moves`, in which outliers lose their weight.

    A point on a fibre counts only across it, in the fit and in the residual.
    """

    def design_at(p: np.ndarray) -> np.ndarray:
        one, zero = np.ones(len(p)), np.zeros(len(p))
        return np.array([[p.imag, p.real, zero, one], [p.real, -p.imag, one, zero]]).transpose(
            2, 0, 1
        )

    design, trust = design_at(points), np.ones(len(points))
    for _ in range(8):
        weighted = design.mT @ (precision * trust[:, None, None])
        inverse = np.linalg.pinv((weighted @ design).sum(axis=0), 1e-15, hermitian=True)
        fitted = inverse @ (weighted @ moves[..., None]).sum(axis=0)[:, 0]
        left = moves - design @ fitted
        squares = np.einsum("wi,wij,wj->w", left, precision, left)
        # Tukey's weight, which is 0 beyond five times the usual distance.
        trust = (1 - squares / (25 * np.median(squares) + 1e-30)).clip(0) ** 2
    kept = trust > 0
    scatter = squares[kept].sum() / max(2 * kept.sum() - 4, 1)
    at_corners = design_at(corners(shape))
    variance = scatter * np.trace(at_corners @ inverse @ at_corners.mT, axis1=1, axis2=2).max()
    mean_precision = np.trace(precision[kept], axis1=1, axis2=2).mean() / 2
    return Registration(
        Similarity(complex(1 + fitted[0], fitted[1]), complex(*fitted[2:])),
        int(kept.sum()),
        float(np.sqrt(2 * scatter / mean_precision)),
        float(np.sqrt(variance)),
    )


def _profiles(volume: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The (point, z) values of a volume."""
    at = [points.imag, points.real]
    return np.transpose([ndimage.map_coordinates(plane, at, mode="mirror") for plane in volume])


def _axial_shift(own: np.ndarray, other: np.ndarray) -> tuple[float | None, float | None]:
    """In planes, with the features' scatter about it. None unless the planes pass through focus."""
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    depth = own.shape[1]
    is_focused = [
        (each.argmax(axis=1) > 0) & (each.argmax(axis=1) < depth - 1) for each in (own, other)
    ]
    if np.mean(keep := is_focused[0] & is_focused[1]) < LEAST_MATCHED:
        return None, None
    own, other, planes = own[keep], other[keep], np.arange(depth)
    z_px = float(np.median(other.argmax(axis=1) - own.argmax(axis=1)))
    spline = CubicSpline(planes, other, axis=1)
    for _ in range(ROUNDS):
        is_shared = (planes + z_px >= 0) & (planes + z_px <= depth - 1)
        if is_shared.sum() < FEWEST_PLANES - 1:
            return None, None
        moves, _, correlation = _displacements(own, spline(planes + z_px), is_shared)
        z_px += float(np.median(moves))
    if np.median(correlation) < LEAST_CORRELATION:
        return None, None
    return z_px, float(1.48 * np.median(np.abs(moves - np.median(moves))))
