"""A blur measured on one bead or photoacoustic point source, and the objective most like it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..._base import SpeckleError, check_positive
from ..model import Blur, Grid
from ..theory.objective import MODES, Objective
from .spectra import Rings, checked_planes

SIGNIFICANT = 8.0  # standard deviations of the background
SECOND_SPOT_SHARE = 0.3  # of the brightest spot; diffraction rings stay well below
# In widths at half maximum.
NEAREST_EDGE, SMALLEST_RADIUS, SMALLEST_RADIUS_3D, LARGEST_RADIUS = 1.5, 3, 8, 24
FLUX_ERROR = 0.02  # the crop stops where its summed noise reaches this share of the bead's light
NO_BEAD = (
    "No bead stands out in the PSF image. Use an image or z-stack of one bright bead, smaller "
    "than the resolution, on a dark background."
)

SMALLEST_SIDE_PX = 9
FEWEST_PLANES = 5
FAINTEST_TRANSFER = 2e-3  # of the peak

# How far each parameter of an `Objective` may plausibly move, and the error of a bead's transfer.
SPREADS = np.array([0.1, 0.1, 0.3, *[0.1] * len(MODES)])
TRANSFER_ERROR = 0.02
STARTS = 4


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


@dataclass(frozen=True, eq=False)
class MeasuredBlur(Blur):
    """A sampled point spread function, whose transform can be taken on any grid."""

    samples: np.ndarray  # scaled to a peak transfer of 1
    positions_nm: list[np.ndarray]  # along each axis, from the centre
    band_per_nm: tuple[float, ...]
    camera_pixel_nm: float  # whose blur is in the samples; 0 for point sampling

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return self.band_per_nm

    def transfer(self, grid: Grid) -> np.ndarray:
        frequencies = [axis.ravel() for axis in grid.frequencies_per_nm()]
        passed = [
            np.flatnonzero(np.abs(axis) < cutoff)
            for axis, cutoff in zip(frequencies, self.cutoff_per_nm, strict=True)
        ]
        asked = [axis[indices] for axis, indices in zip(frequencies, passed, strict=True)]
        along_y, along_x = asked[-2][:, None], asked[-1]
        values = self.samples
        for positions, axis in zip(self.positions_nm, asked, strict=True):  # a separable DFT
            values = np.tensordot(values, np.exp(-2j * np.pi * np.outer(positions, axis)), (0, 0))
        values /= np.sinc(along_y * self.camera_pixel_nm) * np.sinc(along_x * self.camera_pixel_nm)
        transfer = np.zeros(grid.shape, complex)
        transfer[np.ix_(*passed)] = values * (np.hypot(along_y, along_x) < self.cutoff_per_nm[-1])
        return transfer


def measured_blur(
    image: np.ndarray,
    pixel_nm: float,
    *,
    z_step_nm: float | None = None,
    volume: bool = False,
    signed: bool = False,
    cutoff_per_nm: float | None = None,
) -> MeasuredBlur:
    """Make a blur from the image of one point source, anywhere in the field.

    Parameters
    ----------
    image
        With axes (y, x) or (z, y, x), in any unit.
    pixel_nm, z_step_nm
        The image's own spacing. Only a volume needs the z-step.
    volume
        Keep every plane, for 3D frames, rather than the one in focus.
    signed
        The image is a pressure or a field sampled at points, not a camera's intensity.
        A complex image always is.
    cutoff_per_nm
        The lateral cutoff, 2·NA/λ, if it is known. Otherwise it is where the spectrum sinks
        into the noise, which for a dim bead is a little early.
    """
    pixel_nm = check_positive("PSF's pixel size in nm", pixel_nm)
    stack = checked_planes(image, "PSF", "uifc", SMALLEST_SIDE_PX)
    stack = stack.astype(np.result_type(stack, float))
    spacing_nm = [pixel_nm, pixel_nm]
    if volume:
        if len(stack) < FEWEST_PLANES:
            raise SpeckleError(
                f"3D frames need a z-stack of the bead with at least {FEWEST_PLANES} planes, but "
                f"the PSF has {len(stack)}. Record one through the focus."
            )
        if z_step_nm is None:
            raise SpeckleError("The z-step of the PSF stack is unknown. Give it in nm.")
        spacing_nm.insert(0, check_positive("PSF's z-step in nm", z_step_nm))
    signed = signed or np.iscomplexobj(stack)
    samples = (isolate_pulse if signed else isolate_bead)(stack, volume=volume)
    samples, axial_per_px, lateral_per_px = _band_limited(samples)
    lateral = min(cutoff_per_nm or lateral_per_px / pixel_nm, 0.5 / pixel_nm)
    cutoffs = (axial_per_px / spacing_nm[0], lateral, lateral) if volume else (lateral, lateral)
    samples = samples if volume else samples[0]

    energy = np.abs(samples) ** 2
    positions_nm = [
        (along.ravel() - np.sum(energy * along) / energy.sum()) * spacing
        for along, spacing in zip(np.indices(samples.shape, sparse=True), spacing_nm, strict=True)
    ]
    padded = [2 * n for n in samples.shape]
    peak = np.abs(fft.fftn(samples, padded)).max() if signed else samples.sum()
    return MeasuredBlur(samples / peak, positions_nm, cutoffs, 0.0 if signed else pixel_nm)


def _band_limited(samples: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Drop the frequencies that hold only noise; return the axial and lateral cutoffs too."""
    side = fft.next_fast_len(max(max(samples.shape[1:]) + 8, 64))
    padding = [((side - n) // 2, (side - n + 1) // 2) for n in samples.shape[1:]]
    spectrum = fft.fftn(np.pad(samples, [(0, 0), *padding]))
    power, rings = np.abs(spectrum) ** 2, Rings((side, side))
    profiles = np.stack([rings.average(plane) for plane in power])
    floor = power[:, rings.corners].mean()
    wiener = 1 - floor / np.maximum(profiles, floor or 1e-300)
    filtered = fft.ifftn(spectrum * wiener[:, rings.index])

    clear = profiles > max(4 * floor, FAINTEST_TRANSFER**2 * power.max())
    if not clear.any():
        raise SpeckleError(
            "The PSF is no wider than one of its pixels, so its shape cannot be measured. "
            "Record it with finer pixels."
        )
    # The band ends at the first empty ring beyond the strongest.
    strongest = int(profiles.max(axis=0).argmax())
    end = strongest + int(np.argmin(np.append(clear.any(axis=0)[strongest:], False)))
    # A window keeps the stack's abrupt ends from smearing the spectrum along z.
    depth = len(samples)
    window = np.sin(np.pi * (np.arange(depth) + 0.5) / depth)[:, None, None] ** 2
    in_band = (rings.index >= end // 4) & (rings.index < end)
    along_z = (np.abs(fft.fftn(filtered * window)[:, in_band]) ** 2).mean(axis=1)
    axial = np.abs(fft.fftfreq(depth))[along_z >= 1e-3 * along_z.max()].max() + 0.5 / depth
    filtered = filtered if np.iscomplexobj(samples) else filtered.real
    return filtered, min(float(axial), 0.5), end * rings.width_per_px


def nearest_objective(measured: Blur, stated: Objective) -> Objective:
    """Fit the pupil to the measured transfer function, by least squares from a few starts.

    A shift and a brightness are fitted too, and each parameter has a Gaussian prior.
    """
    from scipy import optimize  # slow to import, and only a bead needs it

    cutoff = stated.cutoff_per_nm[-1]
    grid = Grid((20, 20), (0.45 / cutoff,) * 2)
    along_y, along_x = (frequency / cutoff for frequency in grid.frequencies_per_nm())
    target = measured.transfer(grid)

    def errors(values: np.ndarray) -> np.ndarray:
        *departures, y, x, brightness = values
        objective = stated.departed(SPREADS * departures)
        shift = np.exp(2j * np.pi * (y * along_y + x * along_x))
        # Clearing the background takes some of a bead's faint halo, which only changes its sum.
        error = ((1 + brightness) * objective.transfer(grid) * shift - target).ravel()[1:]
        return np.concatenate([error.view(float) / TRANSFER_ERROR, values])

    # Aberrations that only blur have no gradient at zero, and their signs make several valleys.
    starts = np.random.default_rng(0).normal(0, 0.3, (STARTS, len(SPREADS) + 3))
    starts[:, -3:] = 0
    fits = (optimize.least_squares(errors, start, ftol=1e-3, max_nfev=20) for start in starts)
    best = min(fits, key=lambda fit: fit.cost).x
    return stated.departed(SPREADS * best[: len(SPREADS)])
