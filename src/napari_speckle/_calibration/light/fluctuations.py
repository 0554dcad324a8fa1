"""What changes between frames: its spectrum, and whether the planes of a volume share it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..._base import CodedWarning
from ..._base.spare_cores import in_parallel
from ..._optics.measured.spectra import Rings, hann
from ..._optics.theory.airy import disk_overlap
from ..first_pass import RUN_FRAMES, Excerpt

# Enough to give the noise floor to about the 0.5 % that a real camera's noise is white to.
MOST_PIXELS = 1_500_000
BATCH_PIXELS = 50_000  # with their 8 steady changes, a few megabytes
SIGNIFICANT = 6.0  # standard errors: many rings are tried, and their errors are only estimates
# Fluctuations under this share of the image are what is left of flicker and drift.
FAINTEST_CONTRAST = 0.003
# Of the variance that movement caused: what is left at the edges, and by errors of the path.
LEFT_OF_MOVEMENT = 0.003
HIGHEST_PER_PX = 0.5**0.5  # the frequency of a spectrum's corners
ROUNDING = 1e-5  # of single precision, with room to spare

# Coarse fluctuations pass nearly unchanged from one plane to the next, or not at all.
LEAST_SHARED = 0.3
NOT_SHARED = CodedWarning(
    "speckle-not-shared",
    "The planes share no speckle: it changed between them. Leave out `volumes`, so that they are "
    "solved as a z-stack.",
)


@dataclass(frozen=True, eq=False)
class Fluctuations:
    """What the differences between frames show of the light."""

    has_speckle: bool
    frame_correlation: float  # between one frame and the next, judged from short lags alone
    extent_per_px: float  # the highest frequency that clearly carries light


def measure_fluctuations(
    tiles: Excerpt,
    cutoff_per_px: float,
    noise_spectrum: np.ndarray | None,
    undone_variance: float = 0.0,
) -> Fluctuations:
    """Compare the power spectrum of differences between frames with the noise floor.

    The floor is white, at the level of the spectrum's corners, unless `noise_spectrum` (counts²,
    FFT order) gives it. There is speckle if the band below `cutoff_per_px` stands clearly above it,
    and above what movement leaves. Registration took `undone_variance` (counts²) off the tiles.
    """
    shape = tiles.values.shape[-2:]
    mean = tiles.values.mean(axis=0)
    along_y, along_x = np.meshgrid(*map(fft.fftfreq, shape), indexing="ij")
    rings = Rings(shape)
    radius, corners = rings.radius_per_px, rings.corners

    near, whole, pairs = _difference_power(tiles, 1)
    colour = np.ones(shape)
    if noise_spectrum is not None:
        rows, columns = noise_spectrum.shape
        at = [along_y * rows, along_x * columns]
        colour = ndimage.map_coordinates(noise_spectrum, at, float, order=1, mode="grid-wrap")
        colour = colour / tiles.unit**2
    floor = colour * (near[corners].mean() if noise_spectrum is None else 1)
    # The window and the shared frames leave a share of the bins independent.
    samples = pairs * tiles.values.shape[1] / 12 * _evenness(tiles.values)

    # The camera's row noise lies on the vertical axis, and is not speckle.
    off_axis = np.abs(along_x) * shape[1] > 1.5
    faintest = FAINTEST_CONTRAST**2 * mean.var() + ROUNDING**2 * np.mean(np.abs(mean) ** 2)
    faintest += LEFT_OF_MOVEMENT * undone_variance / tiles.unit**2
    # No slope follows what coarse pixels fold into the band, so the least tremor changes that.
    folded = mean.var() * _folded_share(shape, cutoff_per_px)
    strength, band, has_speckle = 0.0, off_axis, False
    for fraction in (1, 0.5, 0.25, 0.125):
        inside = off_axis & ~corners & (radius < fraction * min(cutoff_per_px, HIGHEST_PER_PX))
        if inside.any() and (noise := floor[inside].mean()) > 0:
            error = noise * np.sqrt((1 / inside.sum() + 1 / corners.sum()) / samples)
            score = (near[inside].mean() - noise) / np.hypot(error, 0.005 * noise)
            variance = (near - floor)[inside].sum() / near.size
            has_speckle |= score > SIGNIFICANT and variance > faintest + folded[inside].sum()
            if score > strength:
                strength, band = score, inside
    signal = (near - floor)[band].sum()

    correlation = 0.0
    if has_speckle and len(tiles.values) >= 4 * RUN_FRAMES:
        # If the correlation falls as c^lag, differences 3 apart hold 1 + c + c² times the power.
        growth = (_difference_power(tiles, 3)[0] - floor)[band].sum() / signal
        growth -= 3 / strength
        correlation = float(np.clip(np.sqrt(max(growth - 0.75, 0)) - 0.5, 0, 0.95))
    # Row or column noise would pass for fine detail. So would the noise in the slopes that are
    # taken off `near`, if the pattern moves; and flicker shows the camera's own pattern in `whole`.
    off_axes = off_axis & (np.abs(along_y) * shape[0] > 1.5)
    bins = (rings.average(off_axes) * rings.sizes).clip(1)
    level, whole_level, floor_level = (
        rings.average(power * off_axes) * rings.sizes / bins for power in (near, whole, floor)
    )
    whole_floor = whole[corners].mean() if noise_spectrum is None else floor_level
    excess = np.minimum(level - floor_level, whole_level - whole_floor)
    ring_error = level * np.sqrt((1 / bins + 1 / corners.sum()) / samples)
    is_clear = (excess > SIGNIFICANT * ring_error) & (excess > 3e-4 * excess.max())
    extent = float(rings.average(radius)[is_clear].max(initial=0))
    return Fluctuations(bool(has_speckle), correlation, extent)


def _folded_share(shape: tuple[int, ...], cutoff_per_px: float) -> np.ndarray:
    """The share of a point's power that pixels fold on each frequency of a tile, in FFT order."""
    folds = np.arange(-1, 2)[:, None]  # a pixel passes little of the further ones
    y, x = ((folds + fft.fftfreq(side)).ravel() for side in shape)
    transfer = disk_overlap(np.hypot(y[:, None], x), cutoff_per_px) * np.outer(
        np.sinc(y), np.sinc(x)
    )
    power = (transfer**2 / np.sum(transfer**2)).reshape(3, shape[0], 3, shape[1])
    return power.sum(axis=(0, 2)) - power[1, :, 1]


def _evenness(values: np.ndarray) -> float:
    """The share of the pixels that count, when a few carry most of the noise."""

    def finest_power(tile: np.ndarray) -> np.ndarray:
        mixed = np.diff(np.diff(np.diff(tile, axis=0), 2, axis=1), 2, axis=2)
        return ndimage.uniform_filter((np.abs(mixed) ** 2).mean(axis=0, dtype=float), 3)

    power = np.array([*map(finest_power, values[:33].swapaxes(0, 1))])
    return float(power.mean() ** 2 / np.mean(power**2)) if power.any() else 1.0


def _difference_power(tiles: Excerpt, lag: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Half the power of differences between frames `lag` apart, and how many were used.

    The first spectrum is without changes of power and position; the second is whole.
    """
    numbers = tiles.frame_numbers
    firsts = np.flatnonzero(numbers[lag:] - numbers[:-lag] == lag)
    wanted = min(len(firsts), max(8, MOST_PIXELS // tiles.values[0].size))
    firsts = firsts[np.linspace(0, len(firsts) - 1, wanted).round().astype(int)]
    window = hann(tiles.values.shape[2:])

    def powers(batch: np.ndarray) -> list[np.ndarray]:
        before, after = tiles.values[batch], tiles.values[batch + lag]
        change = (after - before) * window
        whole = power_of(change)
        steady = (_steady_changes(before + after) * window).reshape(len(batch), -1, change[0].size)
        inverse = np.linalg.pinv(steady.conj() @ steady.swapaxes(1, 2), 1e-6, hermitian=True)
        amounts = inverse @ (steady.conj() @ change.reshape(len(batch), -1, 1))
        change -= (amounts.swapaxes(1, 2) @ steady).reshape(change.shape)
        return [power_of(change), whole]

    def power_of(change: np.ndarray) -> np.ndarray:
        return (np.abs(fft.fft2(change, norm="ortho")) ** 2).mean(axis=1).sum(axis=0, dtype=float)

    batches = np.array_split(firsts, 1 + wanted * tiles.values[0].size // BATCH_PIXELS)
    power, whole = sum(
        map(np.array, in_parallel(powers, filter(len, batches))), np.zeros((2, 1, 1))
    )
    return power / (2 * wanted), whole / (2 * wanted), wanted


def _steady_changes(images: np.ndarray) -> np.ndarray:
    """For each of (frame, tile, y, x): images that span its changes with power and position."""
    images = images - images.mean(axis=(1, 2, 3), keepdims=True)
    slopes = [
        np.roll(images, distance, axis) - np.roll(images, -distance, axis)
        for axis in (2, 3)
        for distance in (1, 2, 3)
    ]
    level = np.broadcast_to(images.std(axis=(1, 2, 3), keepdims=True), images.shape)
    return np.stack([level, images, *slopes], axis=1)


def shared_between_planes(fluctuations: np.ndarray, sigma_px: float) -> float:
    """A pixel's covariance with its surroundings in the next plane, over that in its own.

    `fluctuations` has axes (frame, z, y, x). The pixel itself is left out, with its noise.
    """
    centred = fluctuations - fluctuations.mean(axis=(-2, -1), keepdims=True)  # flicker is shared
    point = ndimage.gaussian_filter1d(np.ones(1), sigma_px, mode="constant")[0] ** 2
    around = (
        ndimage.gaussian_filter(centred, sigma_px, axes=(-2, -1), mode="constant") - point * centred
    )
    within = np.vdot(centred[:, 1:], around[:, 1:]).real
    return float(np.vdot(centred[:, :-1], around[:, 1:]).real / within) if within > 0 else 1.0
