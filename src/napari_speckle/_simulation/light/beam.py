"""The laser beam of a simulated microscope: the power and the field of each of its rays."""

from itertools import product

import numpy as np

from ..._base.errors import SpeckleError
from ..._optics.pupil import Pupil, in_sample, ray_cosine
from ..._optics.theory.focal_light import circular_fields
from ..microscope import Microscope

_WITHIN_BIN = np.linspace(-0.4, 0.4, 5)
_RADII = 1025


def lit_pupil(pupil: Pupil, microscope: Microscope) -> Pupil:
    """The rays that light the sample: in TIRF, also those that cannot travel in it."""
    if microscope.tirf_inner_na is not None:
        pupil = Pupil(pupil.na, pupil.wavelength_nm, pupil.immersion_index)
    return in_sample(pupil)


def binned_rays(
    pupil: Pupil, microscope: Microscope, y: np.ndarray, x: np.ndarray, bins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One ray for each bin around (y, x): its field, of power 1 over all bins, and its radius.

    Lengths are in radii of the pupil. A ray stands for all the light in its bin, so that even
    a small field has the spectrum of the whole beam, with its edges and its bright rim.
    """
    rotation = np.exp(-1j * np.radians(microscope.streak_angle_deg))
    inner = (microscope.tirf_inner_na or 0) / lit_pupil(pupil, microscope).na
    radii = np.linspace(0, 1, _RADII)
    brightness = np.sum(np.abs(beam_fields(pupil, microscope, radii, 0 * radii)) ** 2, axis=0)
    power, moment = np.zeros((2, *np.broadcast_shapes(y.shape, x.shape)))
    for step_y, step_x in product(_WITHIN_BIN * bins[0], _WITHIN_BIN * bins[1]):
        ray = (x + step_x + 1j * (y + step_y)) * rotation
        radius, in_beam = np.abs(ray), np.hypot(microscope.streak_ratio * ray.real, ray.imag)
        part = np.exp(-2 * (in_beam / (microscope.beam_fill or np.inf)) ** 2)
        part *= ((in_beam <= 1) & (radius >= inner)) * np.interp(radius, radii, brightness)
        power += part
        moment += part * radius
    if not power.any():
        raise SpeckleError(
            "No light passes the TIRF ring in a field this small. Widen the ring or the beam, "
            "or enlarge the field."
        )
    radius = np.divide(moment, power, out=np.zeros_like(power), where=power > 0)
    radius[(y == 0) & (x == 0)] = 0  # the ray on the axis is its own opposite
    fields = beam_fields(pupil, microscope, radius, np.arctan2(y, x))
    return fields * np.sqrt(power / power.sum()) / np.linalg.norm(fields, axis=0), radius


def beam_fields(
    pupil: Pupil, microscope: Microscope, radius: np.ndarray, angle: np.ndarray
) -> np.ndarray:
    """The components (x, y, z) that circularly polarised rays have in the sample."""
    sine = lit_pupil(pupil, microscope).rim_sine
    if microscope.tirf_inner_na is None:
        return circular_fields(radius, angle, sine)
    # Fresnel's transmission at the coverslip. An evanescent ray's cosine is imaginary.
    ratio = pupil.index / pupil.immersion_index
    cosine = ray_cosine(radius, sine)
    sine_after = sine * np.minimum(radius, 1) / ratio
    cosine_after = np.sqrt(1 - sine_after**2 + 0j)
    in_plane = 2 * cosine / (ratio * cosine + cosine_after)
    across = 2j * cosine / (cosine + ratio * cosine_after)
    radial, c, s = in_plane * cosine_after, np.cos(angle), np.sin(angle)
    fields = np.array([radial * c - across * s, radial * s + across * c, -in_plane * sine_after])
    return fields * np.exp(1j * angle) / np.sqrt(2 * cosine)
