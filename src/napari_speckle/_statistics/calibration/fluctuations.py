"""The spectrum of what changes between frames, once flicker and movement are set aside."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from .tiles import RUN_FRAMES, Tiles

MOST_PIXELS = 1_500_000
SIGNIFICANT = 6.0  # standard errors
# Fluctuations under this share of the image are what is left of flicker and drift.
FAINTEST_CONTRAST = 0.003


@dataclass(frozen=True, eq=False)
class Fluctuations:
    """Averages over rings of frequency, in the tiles' unit squared."""

    frequency_per_px: np.ndarray
    excess: np.ndarray  # a frame's power above the noise
    error: np.ndarray  # standard error of the excess
    sample: np.ndarray  # power of the mean image, less its noise
    has_speckle: bool
    frame_correlation: float  # of the speckle, between one frame and the next

    def extent_per_px(self) -> float:
        """The highest frequency that clearly carries light."""
        clear = (self.excess > SIGNIFICANT * self.error) & (self.excess > 3e-4 * self.excess.max())
        return float(self.frequency_per_px[clear].max(initial=0))


def hann(shape: tuple[int, ...]) -> np.ndarray:
    """A (y, x) window with a mean square of 1."""
    window = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in shape))
    return (window / np.sqrt(np.mean(window**2))).astype(np.float32)


def measure_fluctuations(
    tiles: Tiles, cutoff_per_px: float, noise_spectrum: np.ndarray | None
) -> Fluctuations:
    shape = tiles.values.shape[-2:]
    mean = _without_spikes(tiles.values.mean(axis=0))
    along_y, along_x = np.meshgrid(*map(fft.fftfreq, shape), indexing="ij")
    radius = np.hypot(along_y, along_x)
    ring = np.rint(radius * min(shape)).astype(int).ravel()
    bins = np.bincount(ring).clip(1)

    def rings(power: np.ndarray) -> np.ndarray:
        return np.bincount(ring, power.ravel()) / bins

    near, pairs = _difference_power(tiles, mean, 1)
    colour = np.ones(shape)
    if noise_spectrum is not None:
        rows, columns = noise_spectrum.shape
        at = [along_y * rows, along_x * columns]
        colour = ndimage.map_coordinates(noise_spectrum, at, float, order=1, mode="grid-wrap")
        colour = colour / tiles.unit**2
    corners = radius >= np.quantile(radius, 0.93)
    floor = colour * (near[corners].mean() if noise_spectrum is None else 1)
    # The window and the shared frames leave a share of the bins independent.
    samples = pairs * tiles.values.shape[1] / 12 * _evenness(tiles.values)

    # The camera's row noise lies on the vertical axis, and is not speckle.
    off_axis = np.abs(along_x) * shape[1] > 1.5
    strength, band = 0.0, off_axis
    for fraction in (1, 0.5, 0.25, 0.125):
        inside = off_axis & ~corners & (radius < fraction * cutoff_per_px)
        if inside.any() and (noise := floor[inside].mean()) > 0:
            error = noise * np.sqrt((1 / inside.sum() + 1 / corners.sum()) / samples)
            score = (near[inside].mean() - noise) / np.hypot(error, 0.005 * noise)
            if score > strength:
                strength, band = score, inside
    signal = (near - floor)[band].sum()
    has_speckle = strength > SIGNIFICANT and signal / near.size > FAINTEST_CONTRAST**2 * mean.var()

    correlation = 0.0
    if has_speckle and len(tiles.values) >= 4 * RUN_FRAMES:
        # If the correlation falls as c^lag, differences 3 apart hold 1 + c + c² times the power.
        growth = (_difference_power(tiles, mean, 3)[0] - floor)[band].sum() / signal
        growth -= 3 / strength
        correlation = float(np.clip(np.sqrt(max(growth - 0.75, 0)) - 0.5, 0, 0.95))
    still = _power(mean - mean.mean(axis=(1, 2), keepdims=True)) - near / len(tiles.values)
    return Fluctuations(
        frequency_per_px=rings(radius),
        excess=rings(near - floor),
        error=rings(near) * np.sqrt((1 / bins + 1 / corners.sum()) / samples),
        sample=rings(still),
        has_speckle=bool(has_speckle),
        frame_correlation=correlation,
    )


def _without_spikes(mean: np.ndarray) -> np.ndarray:
    """Hot pixels neither flicker nor move with the sample; no blurred point is this sharp."""
    if np.iscomplexobj(mean):
        return mean
    around = np.ones((1, 3, 3), bool)
    around[0, 1, 1] = False
    highest = ndimage.maximum_filter(mean, footprint=around, mode="mirror")
    lowest = ndimage.minimum_filter(mean, (1, 5, 5))
    return np.where(mean - highest > 2 * (highest - lowest), highest, mean)


def _evenness(values: np.ndarray) -> float:
    """The share of the pixels that count, when a few carry most of the noise."""
    mixed = np.diff(np.diff(np.diff(values[:33], axis=0), 2, axis=2), 2, axis=3)
    power = ndimage.uniform_filter((np.abs(mixed) ** 2).mean(axis=0, dtype=float), (1, 3, 3))
    return float(power.mean() ** 2 / np.mean(power**2)) if power.any() else 1.0


def _power(images: np.ndarray) -> np.ndarray:
    spectra = fft.fft2(images * hann(images.shape[-2:]), norm="ortho")
    return (np.abs(spectra) ** 2).reshape(-1, *images.shape[-2:]).mean(axis=0, dtype=float)


def _difference_power(tiles: Tiles, mean: np.ndarray, lag: int) -> tuple[np.ndarray, int]:
    """Half the power of differences between frames `lag` apart, and how many were used."""
    numbers = tiles.frame_numbers
    firsts = np.flatnonzero(numbers[lag:] - numbers[:-lag] == lag)
    wanted = min(len(firsts), max(8, MOST_PIXELS // mean.size))
    firsts = firsts[np.linspace(0, len(firsts) - 1, wanted).round().astype(int)]
    window = hann(mean.shape[1:])
    power = np.zeros(mean.shape[1:])
    steady = _steady_changes(mean, window)
    for first in firsts:
        change = (tiles.values[first + lag] - tiles.values[first]) * window
        change -= ((steady.conj() @ change.ravel()) @ steady).reshape(change.shape)
        power += (np.abs(fft.fft2(change, norm="ortho")) ** 2).mean(axis=0)
    return power / (2 * wanted), wanted


def _steady_changes(image: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span how an evenly lit image changes with power and position."""
    along_y, along_x = np.gradient(image, axis=(1, 2))
    changes = [np.ones_like(image), image, along_y, along_x]
    columns = np.stack([(change * window).ravel() for change in changes], axis=1)
    return np.linalg.qr(columns)[0].T.copy()
