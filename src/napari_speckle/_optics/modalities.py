"""The kinds of imaging. A new one is an entry in `MODALITIES`."""

from collections.abc import Callable
from dataclasses import dataclass

from .model import FIELD, INTENSITY, PRESSURE, Blur, Illumination, Signal
from .pupil import Pupil
from .theory.airy import AiryBlur, PupilSpeckle
from .theory.coherent import CoherentBlur, FieldSpeckle
from .theory.defocus import DefocusBlur, VolumeSpeckle
from .theory.objective import Objective
from .theory.speckle import RealSpeckle


@dataclass(frozen=True)
class Modality:
    """A kind of imaging, and how to make its theoretical blur and speckle.

    `blur` and `speckle` take a pupil, the dimensions, and whether light is to be vectorial. Without
    a lens both are None: the PSF is then measured, and the speckle far finer than it.
    """

    label: str
    signal: Signal
    blur: Callable[[Pupil, int, bool], Blur] | None
    speckle: Callable[[Pupil, int, bool], Illumination] | None
    light: str = "scalar"  # how a reconstruction treats it, for the methods paragraph
    stokes_ratio: float | None = None  # the usual excitation over the emission, if they may differ

    @property
    def has_lens(self) -> bool:
        """Whether an NA and a wavelength apply."""
        return self.blur is not None


def _fluorescence_blur(pupil: Pupil, dimensions: int, vectorial: bool) -> Blur:
    if dimensions == 3:
        return DefocusBlur(pupil, vectorial)
    return Objective.of(pupil) if vectorial else AiryBlur(pupil.na, pupil.wavelength_nm)


def _fluorescence_speckle(pupil: Pupil, dimensions: int, vectorial: bool) -> Illumination:
    if dimensions == 3:
        return VolumeSpeckle(pupil, vectorial, pupil.is_two_photon)
    return RealSpeckle.of(pupil) if vectorial else PupilSpeckle(pupil.na, pupil.wavelength_nm)


MODALITIES = {
    # Common dyes are excited about 6 % below their emission: 488/520, 561/600, 640/670.
    "fluorescence": Modality(
        "Fluorescence", INTENSITY, _fluorescence_blur, _fluorescence_speckle, "vectorial", 0.94
    ),
    "coherent": Modality(
        "Coherent",
        FIELD,
        lambda pupil, dimensions, _: CoherentBlur(pupil, dimensions),
        lambda pupil, dimensions, _: FieldSpeckle(pupil, dimensions),
    ),
    "photoacoustic": Modality("Photoacoustic", PRESSURE, None, None),
}
