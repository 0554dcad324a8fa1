"""From an estimate at one weight of the penalty to nearly that at another, in one step."""

import numpy as np

from .observation import Observation
from .priors.roughness import Roughness
from .problem import flat_information

# Positivity holds even the frequencies that the frames do not, by this share of the lowest ones.
LEAST_CURVATURE = 0.07


def reweighted(
    observation: Observation, sample: np.ndarray, level: float, weights: tuple[float, float]
) -> np.ndarray:
    r"""`sample` was fitted at the first of the `weights`.

    A descent is slowest at the very frequencies that the weight decides, so a few steps of it
    would leave the image as it was.

    Notes
    -----
    If the misfit has the curvature C and the penalty β·R, each frequency of φ = √ρ is kept by the
    share C/(C + β·R). So it changes by (C + β·R)/(C + β′·R).
    """
    field, sample = observation.field, sample.clip(0)
    penalty = Roughness(field, 1.0, sample, level)
    typical = float(penalty.brightness.mean())
    information = flat_information(field, typical, observation.noise_power())
    curvature = 4 * typical**2 * observation.frame_count * information
    curvature += LEAST_CURVATURE * curvature[field.frequency_over_cutoff < 0.4].mean()
    before, after = (field.as_filter(curvature) + weight * penalty.curvature for weight in weights)
    return field.filtered(np.sqrt(sample), before / after).astype(field.dtype) ** 2
