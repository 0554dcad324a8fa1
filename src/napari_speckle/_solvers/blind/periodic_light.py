"""Fringes and grids of spots, recognised by the sharp peaks that they put in the frames' spectrum.

Random speckle smears even a periodic sample's peaks, so sharp ones can only be the light's.
"""

import numpy as np
from scipy import ndimage

from ..._base import SpeckleError, Steps
from ..._optics.measured.illumination import Fringes, illumination_from_power
from ..._optics.measured.spectra import mean_power
from ..._optics.model import Grid
from ..observation import Observation

# Of the fluctuations. The sample's own structure spreads the rest around the peaks.
LEAST_PEAK_SHARE = 0.3


def find_periodic_light(observation: Observation) -> Steps[Fringes | None]:
    """The light's peaks, corrected for the stated blur, or None if it is speckle.

    The peaks are those of the mean periodogram of the fluctuations. Their variances add up to 1.
    """
    model = observation.field.model
    # Dividing by the sample, as far as the mean shows it, gathers each peak together.
    level = ndimage.gaussian_filter(observation.mean, model.nyquist_px[-1]).clip(0)
    level += 0.2 * level.mean() + np.sqrt(observation.typical_noise_variance())
    power, done = np.zeros(level.shape), 0
    for chunk in observation.fluctuations():
        power += mean_power(chunk / level) * len(chunk) / (observation.frame_count * level.size)
        done += len(chunk)
        yield done / observation.frame_count
    try:
        seen = illumination_from_power(power, observation.frame_count, model.pixel_nm)
    except SpeckleError:  # too faint to show any pattern
        return None
    peaks = seen.peak_variances.sum()
    if peaks <= LEAST_PEAK_SHARE * (peaks + seen.continuum.sum()):
        return None
    blur = np.abs(model.transfer(Grid(power.shape, model.voxel_nm))) ** 2
    light = illumination_from_power(power, observation.frame_count, model.pixel_nm, blur_power=blur)
    if not light.peak_variances.any():
        return None
    frequencies, shares = light.peak_frequencies_per_nm, light.peak_variances
    highest = float(np.hypot(*frequencies.T).max())
    return Fringes(frequencies, shares / shares.sum(), np.zeros((2, 2)), light.pixel_nm, highest)
