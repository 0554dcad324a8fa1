"""Finding spots, and fitting the place, the width and the light of a spot or a fibre."""

from dataclasses import dataclass
from math import log, sqrt

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial import KDTree
from skimage.feature import peak_local_max

from ..._base.regions import grown
from .plane import Area, Estimate, Plane

FWHM_OVER_SIGMA = sqrt(8 * log(2))
# Less of an area's variance is explained if it holds more than one structure.
LEAST_EXPLAINED = 0.7
# An area must reach this many widths from the peak for its background to be known.
LEAST_REACH = 1.0
FITTED_PIXELS = (20, 40_000)
MOST_EVALUATIONS = 60
# A spot is looked for and fitted at these multiples of the resolution.
FINDING_SIGMAS, FITTING_RADII = (0.4, 1.2), (2, 3.5)
LEAST_SIGNIFICANCE = 4  # of a spot's light, in standard deviations
MOST_ELONGATION = 3  # beyond which a spot is a piece of a fibre


@dataclass(frozen=True)
class Peak:
    """An elliptical Gaussian on an even `background`.

    Its widths are at half maximum, across it and along it. Its place is from the centre of the
    image's first pixel. `light` is its sum above the background, over camera pixels. Of a fibre,
    which is not `is_whole` within its area, only the width and the background mean anything.
    """

    y_nm: Estimate
    x_nm: Estimate
    width_nm: Estimate
    length_nm: Estimate
    light: Estimate
    background: Estimate
    is_whole: bool
    area: Area

    @property
    def place_nm(self) -> np.ndarray:
        return np.array([self.y_nm.value, self.x_nm.value])


def fit_peak(plane: Plane, area: Area) -> Peak | None:
    """The one spot or straight fibre that an area holds, or None if that does not describe it.

    Notes
    -----
    Fits b + a·exp(−|Lᵀ(r − r₀)|²/2) by least squares, with L lower triangular. A fibre is the case
    of a singular L. The pseudo-inverse of the Jacobian gives each result's gradient in the pixels.
    """
    values, at = area.values(plane.image).astype(float), area.pixels
    if not FITTED_PIXELS[0] <= values.size <= FITTED_PIXELS[1] or not (unit := np.ptp(values)):
        return None
    values /= unit
    fit = optimize.least_squares(
        lambda p: _gaussian(p, at)[0] - values,
        _first_guess(values, at),
        lambda p: _gaussian(p, at)[1],
        method="lm",
        max_nfev=MOST_EVALUATIONS,
    )
    if fit.x[1] <= 0 or np.mean(fit.fun**2) > (1 - LEAST_EXPLAINED) * values.var():
        return None
    found = _described(fit.x)
    widths_px, directions = found[2:4], np.linalg.eigh(_precision(fit.x))[1].T[::-1]
    offsets = directions @ (at - found[:2, None])
    fits_in = np.minimum(offsets.max(axis=1), -offsets.min(axis=1)) >= LEAST_REACH * widths_px
    if not fits_in[0]:
        return None
    gradients = optimize.approx_fprime(fit.x, _described, 1e-6) @ np.linalg.pinv(fit.jac) / unit
    units = [*[plane.pixel_nm] * 4, unit / plane.upsample**2, unit]
    y, x, width, length, light, background = (
        Estimate(float(value), plane.sd(area, gradient)).times(float(factor))
        for factor, value, gradient in zip(units, found, gradients, strict=True)
    )
    return Peak(y, x, width, length, light, background, bool(fits_in[1]), area)


def find_spots(
    plane: Plane, where: np.ndarray, least_share: float
) -> tuple[np.ndarray, np.ndarray]:
    """The (peaks, 2) pixels that stand out, and whether each is in the mask `where`.

    They do so by at least `least_share` of the most that any in the mask does.
    """
    sigmas_px = np.multiply(FINDING_SIGMAS, plane.resolution_nm / plane.pixel_nm)
    fine, coarse = (ndimage.gaussian_filter(plane.image, sigma) for sigma in sigmas_px)
    contrast = fine - coarse
    # A spot between two pixels can make both a maximum.
    places = peak_local_max(
        contrast, min_distance=2, threshold_abs=0, exclude_border=False, footprint=np.ones((3, 3))
    )
    heights, is_inside = contrast[*places.T], where[*places.T]
    is_high = heights >= least_share * heights[is_inside].max(initial=0)
    return places[is_high], is_inside[is_high]


def fit_spot(plane: Plane, places: KDTree, number: int) -> Peak | None:
    """One of the spots that were found, in the pixels around it that are nearer to no other.

    None if it is no whole, roundish peak, or may be noise.
    """
    place = places.data[number].astype(int)
    for radius_px in np.multiply(FITTING_RADII, plane.resolution_nm / plane.pixel_nm):
        box = grown(tuple(slice(at, at + 1) for at in place), int(radius_px), plane.image.shape)
        distance_px, nearest = places.query(np.moveaxis(np.mgrid[box], 0, -1))
        peak = fit_peak(plane, Area(box, (nearest == number) & (distance_px <= radius_px)))
        if peak is not None and peak.is_whole:
            is_round = peak.length_nm.value <= MOST_ELONGATION * peak.width_nm.value
            is_noise = peak.light.value < LEAST_SIGNIFICANCE * peak.light.sd
            return peak if is_round and not is_noise else None
    return None


def _gaussian(parameters: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The model at (2, pixels) places, and its Jacobian in (b, a, y₀, x₀, L₁₁, L₂₁, L₂₂)."""
    background, height, _, _, yy, xy, xx = parameters
    y, x = at - parameters[2:4, None]
    u, v = yy * y + xy * x, xx * x
    shape = np.exp(-(u**2 + v**2) / 2)
    slopes = height * shape * np.array([u * yy, u * xy + v * xx, -u * y, -u * x, -v * x])
    return background + height * shape, np.vstack([np.ones_like(shape), shape, slopes]).T


def _first_guess(values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """From the moments of what is above half the maximum."""
    background = np.median(values)
    height = values.max() - background
    top = at[:, values >= background + height / 2]
    covariance = 3 * np.cov(top, bias=True) + np.eye(2) / 4
    factor = np.linalg.cholesky(np.linalg.inv(covariance))
    return np.array([background, height, *top.mean(axis=1), *factor[np.tril_indices(2)]])


def _precision(parameters: np.ndarray) -> np.ndarray:
    factor = np.array([[parameters[4], 0], parameters[5:]])
    return factor @ factor.T


def _described(parameters: np.ndarray) -> np.ndarray:
    """y, x, the width, the length, the volume and the background, in pixels."""
    sigmas = np.linalg.eigvalsh(_precision(parameters))[::-1].clip(1e-12) ** -0.5
    volume = 2 * np.pi * parameters[1] * sigmas.prod()
    return np.array([*parameters[2:4], *FWHM_OVER_SIGMA * sigmas, volume, parameters[0]])
