"""Linear deconvolution of the mean frame: the best that uniform light could give."""

from dataclasses import replace
from math import ceil

import numpy as np
from scipy import fft

from .observation import Observation


def deconvolve(observation: Observation, least_damping: float = 1e-4) -> np.ndarray:
    """The Wiener estimate on the fine grid, with the sample's spectrum fitted to the mean's."""
    # A whole mirror image leaves no step for the filter to ring on.
    wanted = observation.field
    layout = zip(wanted.camera_shape, wanted.margins_px, strict=True)
    margins = [(m[0], 2 * n * ceil((n + sum(m)) / (2 * n)) - n - m[0]) for n, m in layout]
    field = replace(wanted, margins_px=tuple(margins))
    observation = replace(observation, field=field)
    spectrum = np.tile(fft.fftn(field.mirrored(observation.mean)), field.factors)
    spectrum = spectrum * field.points_per_pixel / field.centring(field.shape)
    passed, radius = np.abs(field.transfer) ** 2, field.frequency_over_cutoff
    noise = np.broadcast_to(observation.noise_power() / observation.frame_count, field.shape)

    # Images of cells have spectra close to 1/frequency²: only its height is fitted.
    falloff = passed / (radius**2 + 1e-4)
    band = (radius > 0.3) & (radius < 0.7)
    excess = (np.abs(spectrum[band]) ** 2 / spectrum.size - noise[band]).sum()
    height = max(excess, 1e-3 * noise[band].sum()) / falloff[band].sum()
    strength = np.maximum(noise * (radius**2 + 1e-4) / height, least_damping * radius**2)
    strength.flat[0] = 1e-12
    wiener = field.transfer.conj() / (passed + strength)
    sample = fft.ifftn(spectrum * wiener).real
    return sample[tuple(map(slice, wanted.shape))].astype(field.dtype)
