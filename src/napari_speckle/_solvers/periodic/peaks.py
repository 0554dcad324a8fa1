"""Sharp peaks in a power spectrum, which speckle never makes."""

import numpy as np
from scipy import fft, ndimage

from ..._optics.measured.spectra import mean_power
from ..field import Field
from ..observation import Observation
from .rings import CosineRings, cosine_images, cosine_spectra

# A peak is compared with the square ring at this distance, just outside the window's main lobe.
RING_BINS = 3
# It must stand above nearly all of that ring, or the ridge of streaked speckle would pass.
RING_QUANTILE = 0.9
# Over its ring: for a peak anywhere, and for one at the sum or difference of two known waves.
LONE_RATIO, HARMONIC_RATIO = 4.0, 1.7
# Of the cutoff. Light through the same objective is finer by no more than its Stokes shift.
FINEST_WAVE = 1.35
# Keeps a pattern's product with the mean from being all in the one brightest body.
LEVELLING_SIGMA_NYQUIST_PX = 4


def bin_per_nm(field: Field) -> np.ndarray:
    """The spacing of the frequencies that the camera's field tells apart, along y and x."""
    return 1 / np.multiply(field.camera_shape, field.model.voxel_nm)


def product_peaks(
    observation: Observation, departures: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """New wave vectors in the spectrum of (frame − mean)·mean, as (wave, 2) in 1/nm.

    `departures` are frames less the mean, and less whatever the `known` waves explain. An even
    sample shows a wave in the plain product. One near or past the cutoff shows only where the
    sample's detail beats with it, and so in the product of the whitened images.
    """
    field, mean = observation.field, observation.mean[None]
    noise = np.sqrt(observation.noise_variance)
    found = []
    for frames, reference in (
        (departures / noise, mean.clip(0) / noise),
        (_whitened(field, departures), _whitened(field, mean)),
    ):
        # On the fine grid, where the product does not alias.
        products = _interpolated(field, frames) * _interpolated(field, reference)
        found.append(sharp_peaks(field, mean_power(products), known))
    vectors, ratios = (np.concatenate(each) for each in zip(*found, strict=True))
    kept = known
    for vector in vectors[np.argsort(-ratios)]:
        if not is_among(field, vector, kept, RING_BINS - 1):
            kept = np.vstack([kept, vector])
    return kept[len(known) :]


def sharp_peaks(
    field: Field, power: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The wave vectors of the peaks in half of a spectrum, and their heights over their rings.

    `power` is a periodogram of the camera's field, at any sampling.
    """
    # Rounding error has peaks of its own.
    power = power + 1e-9 * power.max() + 1e-30
    shape, step = np.array(power.shape), bin_per_nm(field)
    tops = np.argwhere(power == ndimage.maximum_filter(power, 3, mode="wrap"))
    tops = (tops + shape // 2) % shape - shape // 2
    is_wanted = (tops @ [shape[1], 1] > 0) & (np.abs(tops).max(axis=1) >= RING_BINS)
    is_wanted &= np.hypot(*(tops * step).T) < FINEST_WAVE * field.model.blur.cutoff_per_nm[-1]
    tops = tops[is_wanted]

    def at(offsets: np.ndarray) -> np.ndarray:
        return power[*np.moveaxis((tops[:, None] + offsets) % shape, -1, 0)]

    square = np.indices((2 * RING_BINS + 1,) * 2).reshape(2, -1).T - RING_BINS
    heights = at(np.zeros((1, 2), int))
    ring = at(square[np.abs(square).max(axis=1) == RING_BINS])
    ratios = heights[:, 0] / np.quantile(ring, RING_QUANTILE, axis=1)
    # The top of a parabola through the logarithms.
    before, after = (np.log(at(sign * np.eye(2, dtype=int)) / heights) for sign in (-1, 1))
    vectors = (tops + (before - after) / (2 * (before + after) - 1e-9)) * step
    is_peak, sums = ratios > LONE_RATIO, harmonics(known)
    for number in np.flatnonzero(~is_peak & (ratios > HARMONIC_RATIO)):
        is_peak[number] = is_among(field, vectors[number], sums)
    return vectors[is_peak], ratios[is_peak]


def harmonics(vectors: np.ndarray) -> np.ndarray:
    """The sums and differences of all pairs of wave vectors, each with itself too."""
    return np.concatenate([vectors[:, None] + sign * vectors for sign in (1, -1)]).reshape(-1, 2)


def is_among(field: Field, vector: np.ndarray, others: np.ndarray, bins: float = 0.5) -> bool:
    """Whether a wave vector, or its opposite, lies within so many `bins` of one of the `others`."""
    apart = np.concatenate([others - vector, others + vector]) / bin_per_nm(field)
    return bool((np.hypot(*apart.T) < bins).any())


def _whitened(field: Field, images: np.ndarray) -> np.ndarray:
    """(image, y, x) with equal power in every ring that the optics pass, and evenly bright."""
    rings, spectra = CosineRings(field.model, images.shape[1:]), cosine_spectra(images)
    power = rings.power(np.sqrt((spectra**2).mean(axis=0, keepdims=True)))
    # The last rings hold mostly noise.
    white = cosine_images(spectra * (1 - rings.over_cutoff**4).clip(0) / np.sqrt(power))
    sigma_px = LEVELLING_SIGMA_NYQUIST_PX * field.model.nyquist_px[-1]
    level = ndimage.gaussian_filter((white**2).mean(axis=0), sigma_px)
    return white / np.sqrt(level + level.mean() + 1e-30)


def _interpolated(field: Field, images: np.ndarray) -> np.ndarray:
    shape = np.multiply(images.shape[1:], field.factors).tolist()
    return fft.idctn(fft.dctn(images, axes=(1, 2)), s=shape, axes=(1, 2))
