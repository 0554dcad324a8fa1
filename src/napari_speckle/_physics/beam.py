"""The laser beam of a simulated microscope: the power and the field of each of its rays."""

from itertools import product

import numpy as np

from .._errors import SpeckleError
from .defocus import circular_fields, in_sample
from .microscope import Microscope
from .optics import Pupil
from .pupil import ray_cosine

_WITHIN_BIN = np.linspace(-0.4, 0.4, 5)


def lit_pupil(pupil: Pupil, microscope: Microscope) -> Pupil:
    """The rays that light the sample: in TIRF, also those that cannot travel in it."""
    if microscope.tirf_inner_na is not None:
        pupil = Pupil(pupil.na, pupil.wavelength_nm, pupil.immersion_index)
    return in_sample(pupil)


def beam_power(
    microscope: Microscope, rim_na: float, y: np.ndarray, x: np.ndarray, bins: np.ndarray
) -> np.ndarray:
    """The power in the bins around (y, x). These and the `bins` are in radii of the pupil."""
    turn = np.exp(-1j * np.radians(microscope.streak_angle_deg))
    inner = (microscope.tirf_inner_na or 0) / rim_na
    power = np.zeros(np.broadcast_shapes(y.shape, x.shape))
    # Bins on an edge are partly lit, so that even a small field has the whole beam's spectrum.
    for step_y, step_x in product(_WITHIN_BIN * bins[0], _WITHIN_BIN * bins[1]):
        ray = (x + step_x + 1j * (y + step_y)) * turn
        radius = np.hypot(microscope.streak_ratio * ray.real, ray.imag)
        lit = (radius <= 1) & (np.abs(ray) >= inner)
        power += lit * np.exp(-2 * (radius / (microscope.beam_fill or np.inf)) ** 2)
    if not power.any():
        raise SpeckleError(
            "No light passes the TIRF ring in a field this small. Widen the ring or the beam, "
            "or enlarge the field."
        )
    return power / power.max()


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
