"""Typical set-ups, for a simulation whose optics were left open."""

from dataclasses import replace

from .imaging import nyquist_nm, theoretical_blur
from .microscope import Microscope
from .optics import Optics

TYPICAL = {"fluorescence": (1.49, 520.0), "coherent": (0.8, 633.0)}  # NA and wavelength in nm
ACOUSTIC_PIXEL_NM = 30_000.0
PIXEL_OVER_NYQUIST = 0.9


def example_microscope(optics: Optics) -> Microscope | None:
    """A perfect objective with vectorial light, for the modality that has one."""
    return Microscope() if optics.modality == "fluorescence" else None


def example_set_up(optics: Optics) -> tuple[Optics, float]:
    """`optics` with what it lacks filled in, and a pixel size in nm that suits it."""
    if optics.modality == "photoacoustic":
        return optics, ACOUSTIC_PIXEL_NM
    na, wavelength_nm = TYPICAL[optics.modality]
    if optics.modality == "coherent":
        wavelength_nm = optics.excitation_nm or wavelength_nm
    optics = replace(optics, na=optics.na or na, emission_nm=optics.emission_nm or wavelength_nm)
    return optics, float(f"{PIXEL_OVER_NYQUIST * nyquist_nm(theoretical_blur(optics, 2))[-1]:.2g}")
