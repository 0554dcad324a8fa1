"""Finding the one point source in a measured image, and lifting it off its background."""

import numpy as np
from scipy import ndimage

from ..._base.errors import SpeckleError

SIGNIFICANT = 8.0  # standard deviations of the background
SECOND_SPOT_SHARE = 0.3  # of the brightest spot; diffraction rings stay well below
# In widths at half maximum.
NEAREST_EDGE, SMALLEST_RADIUS, SMALLEST_RADIUS_3D, LARGEST_RADIUS = 1.5, 3, 8, 24
FLUX_ERROR = 0.02  # the crop stops where its summed noise reaches this share of the bead's light
NO_BEAD = (
    "No bead stands out in the PSF image. Use an image or z-stack of one bright bead, smaller "
    "than the resolution, on a dark background."
)


def isolate_bead(stack: np.ndarray, *, volume: bool) -> np.ndarray:
    """From (z, y, x) intensities, a crop of the bead without its background and hot pixels.

    The result has the same axes, with all the planes for a `volume`, or else the one in focus.
    """
    # An opening removes hot pixels, which are narrower than any bead.
    smooth = ndimage.gaussian_filter(ndimage.grey_opening(stack, (1, 2, 2)), (0, 1, 1))
    smooth -= np.median(smooth, axis=(1, 2), keepdims=True)
    focus, y, x = (int(index) for index in np.unravel_index(smooth.argmax(), smooth.shape))
    scatter = _deviation(smooth[focus])
    _spot(smooth.max(axis=0), scatter)
    near = stack[focus] - np.median(stack[focus])
    top = near[max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3].max()
    labels = ndimage.label(near >= top / 2)[0]
    spot = labels == labels[_spot(smooth[focus], scatter)].max(initial=1)
    width = max(2 * np.sqrt(spot.sum() / np.pi), 2)
    if width > min(near.shape) / 3:
        raise SpeckleError(NO_BEAD)
    if min(y, x, near.shape[0] - 1 - y, near.shape[1] - 1 - x) < NEAREST_EDGE * width:
        raise SpeckleError(
            f"The bead at (y, x) = ({y}, {x}) is cut by the edge of the PSF image. "
            "Use an image with more room around it."
        )
    if np.count_nonzero(near[spot] == top) > 4:
        raise SpeckleError(
            f"The bead is saturated at {stack[focus][spot].max():g} counts, which widens it. "
            "Record it with less light."
        )
    if not volume:
        stack, smooth = stack[focus : focus + 1], smooth[focus : focus + 1]

    # Half of a spot's light lies above its half maximum.
    affordable = FLUX_ERROR * 2 * near[spot].sum() / max(np.sqrt(np.pi) * _deviation(near), 1e-30)
    smallest = SMALLEST_RADIUS_3D if volume else SMALLEST_RADIUS
    radius = float(np.clip(affordable, smallest * width, LARGEST_RADIUS * width))
    reach = int(1.5 * radius) + 1
    crop = np.s_[:, max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
    stack, smooth = stack[crop], smooth[crop]
    rows, columns = np.indices(stack.shape[1:])
    weights = smooth[focus if volume else 0].clip(0) ** 4
    centre = ndimage.center_of_mass(weights)
    distance = np.hypot(rows - centre[0], columns - centre[1])
    radius = min(radius, float(np.quantile(distance, 0.8)))
    taper = np.sin(np.pi / 2 * np.clip((radius - distance) / (0.3 * radius), 0, 1)) ** 2

    ring = np.rint(distance).astype(int)
    planes = []
    for plane, smoothed in zip(stack, smooth, strict=True):
        kept = _soft_mask((smoothed > SIGNIFICANT / 2 * scatter) | (distance < 1.5 * width))
        plane = plane - _trimmed(plane[distance >= radius]).mean()
        plane = np.where(distance < 1.5 * width, plane, _without_hot_pixels(plane))
        # Where single pixels are lost in the noise, their average around the bead is not.
        faint = np.bincount(ring.ravel(), plane.ravel()) / np.bincount(ring.ravel()).clip(1)
        planes.append(taper * (kept * plane + (1 - kept) * faint[ring]))
    return np.stack(planes)


def isolate_pulse(stack: np.ndarray, *, volume: bool) -> np.ndarray:
    """As `isolate_bead`, for a signed or complex response, whose lobes are not a background."""
    border = np.concatenate([stack[:, [0, -1]].ravel(), stack[:, :, [0, -1]].ravel()])
    if abs(border.mean()) > border.std() / 2:
        stack = stack - border.mean()
    energy = np.abs(stack) ** 2
    focus = int(energy.max(axis=(1, 2)).argmax())
    # Averaged over the lobes, whose size follows from how fast the response changes.
    strong = energy[focus] > energy[focus].max() / 10
    slopes = sum(np.abs(slope[strong]) ** 2 for slope in np.gradient(stack[focus]))
    lobe_px = np.sqrt(energy[focus][strong].sum() / max(np.sum(slopes), 1e-300))
    lobe_px = float(np.clip(lobe_px, 1, min(stack.shape[1:]) / 8))
    envelope = ndimage.gaussian_filter(energy, 1.5 * lobe_px, axes=(1, 2))
    noise = float(np.quantile(envelope[focus], 0.25))
    _spot(envelope.max(axis=0) - noise, noise / 2)
    kept = np.stack([_soft_mask(plane > 2 * noise) for plane in envelope])
    pulse = (stack * kept)[slice(None) if volume else slice(focus, focus + 1)]
    return pulse[:, *ndimage.find_objects((pulse != 0).any(axis=0).astype(int))[0]]


def _spot(image: np.ndarray, scatter: float) -> np.ndarray:
    """The mask of the one bright spot."""
    if not image.max() > SIGNIFICANT * scatter:
        raise SpeckleError(NO_BEAD)
    labels, count = ndimage.label(image > SECOND_SPOT_SHARE / 1.5 * image.max(), np.ones((3, 3)))
    heights = ndimage.maximum(image, labels, np.arange(1, count + 1))
    spots = np.count_nonzero(heights > max(SECOND_SPOT_SHARE * image.max(), SIGNIFICANT * scatter))
    if spots > 1:
        raise SpeckleError(
            f"The PSF image holds {spots} bright spots, but must show a single bead. "
            "Crop it around one bead that has no close neighbour."
        )
    return labels == labels.flat[image.argmax()]


def _deviation(values: np.ndarray) -> float:
    """The background's standard deviation, from the median absolute deviation."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def _trimmed(values: np.ndarray) -> np.ndarray:
    """Without hot pixels. Rounded counts can have a median deviation of 0."""
    middle = np.median(values)
    limit = max(SIGNIFICANT * _deviation(values), float(np.quantile(np.abs(values - middle), 0.98)))
    return np.where(np.abs(values - middle) > limit, middle, values)


def _without_hot_pixels(plane: np.ndarray) -> np.ndarray:
    around = np.ones((3, 3), bool)
    around[1, 1] = False
    highest = ndimage.maximum_filter(plane, footprint=around, mode="mirror")
    return np.where(plane > 3 * highest + SIGNIFICANT * _deviation(plane), highest, plane)


def _soft_mask(mask: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(ndimage.binary_dilation(mask, iterations=3).astype(float), 1)
