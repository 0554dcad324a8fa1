"""Whether an excitation and an emission go together, as some dye's do."""

import math

from .._base import CodedWarning
from .optics import LARGE_STOKES_SHIFT, LONGEST_USUAL_NM, Optics, is_two_photon, modality_of

SAME_COLOUR = 0.05  # a dye's peak and the middle of its filter differ by less
# Even quartz objectives pass little below the first. No fluorophore emits below phenylalanine.
SHORTEST_EXCITATION_NM, SHORTEST_EMISSION_NM = 220, 270
# A dye's peak may lie only a few nm above its laser: 565 nm for Alexa 555 under 561 nm.
LEAST_STOKES_SHIFT_NM = 1
# Heat lends an emitted photon a little energy, as when two of 1064 nm excite GFP.
MOST_ANTI_STOKES_SHIFT = 1.1


def wavelength_warnings(optics: Optics) -> list[CodedWarning]:
    """A warning if no fluorophore has these wavelengths, by one photon or by two.

    A long Stokes shift is no sign of a mistake: any blue light excites a red quantum dot.
    """
    emission, excitation = optics.emission_nm, optics.excitation_nm
    if emission is None or not modality_of(optics).stokes_ratio:
        return []
    if not SHORTEST_EMISSION_NM <= emission <= LONGEST_USUAL_NM:
        cause = f"No dye emits at {emission:g} nm."
    elif excitation is None:
        return []
    elif excitation < SHORTEST_EXCITATION_NM:
        cause = f"No dye is excited at {excitation:g} nm through an objective."
    elif abs(emission - excitation) < LEAST_STOKES_SHIFT_NM:
        cause = f"The excitation and the emission are both {emission:g} nm, which no dye's are."
    elif excitation / 2 > MOST_ANTI_STOKES_SHIFT * emission:
        cause = (
            f"Two photons of {excitation:g} nm have too little energy to make a dye emit at "
            f"{emission:g} nm, and excitation by three is not modelled."
        )
    else:
        return []
    remedy = (
        "The stated resolution depends on both wavelengths. Check the dye's (`emission_nm`) and "
        "the laser's (`excitation_nm`)."
    )
    return [CodedWarning("doubtful-wavelengths", f"{cause} {remedy}")]


def wavelength_remark(optics: Optics) -> str:
    """A sentence on a pair that is possible, but not an ordinary dye's. Otherwise empty."""
    emission, excitation = optics.emission_nm, optics.excitation_nm
    if emission is None or excitation is None:
        return ""
    pair = f"Excitation at {excitation:g} nm for emission at {emission:g} nm"
    if is_two_photon(optics):
        return f"{pair} is taken to be two-photon."
    if emission > LARGE_STOKES_SHIFT * excitation:
        return f"{pair} suits only quantum dots and dyes with a long Stokes shift."
    return ""


def is_laser_of_another_dye(
    excitation_nm: float | None, its_emission_nm: float | None, emission_nm: float | None
) -> bool:
    """Whether an excitation that came with one emission says nothing of another, `emission_nm`.

    A two-photon laser excites many dyes, so it stays.
    """
    if not excitation_nm or not its_emission_nm or excitation_nm > its_emission_nm:
        return False
    if not emission_nm or emission_nm < excitation_nm:
        return True
    return not math.isclose(its_emission_nm, emission_nm, rel_tol=SAME_COLOUR)
