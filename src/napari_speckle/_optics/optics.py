"""What the user knows of the microscope and the dye, and the kinds of imaging in `MODALITIES`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

from .._base import SpeckleError, check_number
from .._base.declaration import check_declared, declarations, documented, setting
from .model import FIELD, INTENSITY, PRESSURE, Blur, Illumination, Signal
from .pupil import Pupil
from .theory.airy import AiryBlur, PupilSpeckle
from .theory.coherent import CoherentBlur, FieldSpeckle
from .theory.defocus import DefocusBlur, VolumeSpeckle
from .theory.objective import Objective
from .theory.speckle import RealSpeckle

HIGHEST_NA = 1.7
PLAUSIBLE_NA = (1e-3, inf)  # one that is too high has a message of its own
WAVELENGTH_RANGE_NM = (100, 20_000)
LONGEST_USUAL_NM = 2000  # beyond any dye's excitation, even with three photons
# Emission over excitation: of most dyes, of a few such as DAPI at 405 nm, and of any.
STOKES_SHIFT, LARGE_STOKES_SHIFT, LARGEST_STOKES_SHIFT = 1.1, 1.2, 1.4
SHORTEST_TWO_PHOTON_NM = 680  # where the range of a titanium-sapphire laser starts
# (highest NA, refractive index) of air, water, oil and high-index oil objectives.
USUAL_IMMERSIONS = ((0.95, 1.0), (1.27, 1.333), (1.5, 1.518), (HIGHEST_NA, 1.78))
ESSENTIAL, LIGHT = "Optics", "Light and sample"  # groups of settings
ASK_NA = "The numerical aperture is unknown. Give the NA engraved on the objective (`na`)."
ASK_EMISSION = (
    "The emission wavelength is unknown. Give it in nm (`emission_nm`), for example 520 for GFP."
)

# Peaks in nm. They move by a few nm with the solvent and the conjugate, and sources differ by as
# much. Cy2, Cy3, Cy5, FITC, TRITC, Texas Red and Alexa Fluor 488, 594 and 647 follow Jackson
# ImmunoResearch's table for antibodies (jacksonimmuno.com/technical/f-cy3-5.asp). The rest are the
# values usually quoted: for DAPI and Hoechst 33342, when bound to DNA.
EMISSION_PEAKS_NM = {
    "Alexa 405": 421,
    "Alexa 488": 519,
    "Alexa 546": 573,
    "Alexa 555": 565,
    "Alexa 568": 603,
    "Alexa 594": 616,
    "Alexa 647": 667,
    "Cy2": 510,
    "Cy3": 570,
    "Cy5": 670,
    "DAPI": 461,
    "EGFP": 507,
    "FITC": 520,
    "Hoechst": 461,
    "mCherry": 610,
    "mNeonGreen": 517,
    "mScarlet": 593,
    "mTurquoise2": 474,
    "tdTomato": 581,
    "Texas Red": 620,
    "TRITC": 570,
}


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


@documented
@dataclass(frozen=True, kw_only=True)
class Optics:
    """The objective, the light and the kind of imaging.

    A value that is impossible, alone or beside another, raises `SpeckleError`. Values may be left
    out here; what needs them asks for them.
    """

    na: float | None = setting(
        float,
        "Objective NA",
        "The numerical aperture: the number after the slash on the objective, as in 100×/1.49.",
        is_positive=True,
        plausible=PLAUSIBLE_NA,
        group=ESSENTIAL,
    )
    emission_nm: float | None = setting(
        float,
        "Emission",
        "The wavelength that reaches the camera: about 520 for GFP, 610 for mCherry, 670 for Cy5.",
        unit="nm",
        is_positive=True,
        group=ESSENTIAL,
    )
    modality: str = setting(
        str,
        "Imaging",
        "Coherent frames hold the light's amplitude and phase. Photoacoustic frames are "
        "ultrasound images, which have a measured PSF in place of a lens.",
        "fluorescence",
        choices=MODALITIES,
        group=LIGHT,
    )
    excitation_nm: float | None = setting(
        float,
        "Excitation",
        "The laser's wavelength. Most dyes are excited 6 % below their emission; a longer one "
        "means two-photon excitation. Coherent imaging needs only one of the two.",
        unit="nm",
        is_positive=True,
        group=LIGHT,
        empty="from the emission",
    )
    illumination_na: float | None = setting(
        float,
        "Illumination NA",
        "How wide a cone the laser fills. A narrower one makes the speckle's grains coarser.",
        is_positive=True,
        plausible=PLAUSIBLE_NA,
        group=LIGHT,
        empty="same as objective",
    )
    immersion_index: float | None = setting(
        float,
        "Immersion index",
        "The refractive index between objective and sample. The NA suggests air up to 0.95, "
        "water up to 1.27 and oil above; silicone is 1.41.",
        bounds=(1, 2),
        group=LIGHT,
        empty="from the NA",
    )
    sample_index: float | None = setting(
        float,
        "Sample index",
        "The refractive index around a fluorescent sample: about 1.34 for cells in water, 1.47 "
        "in glycerol. Away from the coverslip, no ray of a higher NA is collected.",
        bounds=(1, 2),
        group=LIGHT,
        empty="same as immersion",
    )

    def __post_init__(self) -> None:
        check_declared(self)
        for name, declared in declarations(Optics).items():
            if declared.kind is not float or (value := getattr(self, name)) is None:
                continue
            if not modality_of(self).has_lens:
                raise SpeckleError(
                    f"{modality_of(self).label} imaging has no {declared.noun} ({value:g} was "
                    "given): its resolution is that of the transducer. Leave it out and give "
                    "a PSF (`psf`)."
                )
            if declared.unit == "nm":
                _check_wavelength(f"{declared.label.lower()} wavelength", value)
        _check_aperture("NA", self.na, self.immersion_index)
        _check_aperture("illumination NA", self.illumination_na, self.immersion_index)
        _check_wavelength_pair(self)


def modality_of(optics: Optics) -> Modality:
    return MODALITIES[optics.modality]


def filled_in(
    optics: Optics, na: float | None, emission_nm: float | None, excitation_nm: float | None
) -> Optics:
    """The optics with a file's values in place of those that were left out."""
    if not modality_of(optics).has_lens:
        return optics
    # The file's excitation belongs with the file's emission, and not with another.
    if optics.emission_nm not in (None, emission_nm) or not modality_of(optics).stokes_ratio:
        excitation_nm = None
    return replace(
        optics,
        na=optics.na or na,
        emission_nm=optics.emission_nm or emission_nm,
        excitation_nm=optics.excitation_nm or excitation_nm,
    )


def is_two_photon(optics: Optics) -> bool:
    """Whether the excitation is longer than the emission, which one photon cannot cause."""
    emission, excitation = optics.emission_nm, optics.excitation_nm
    return emission is not None and excitation is not None and excitation > emission


def is_doubtful_two_photon(optics: Optics) -> bool:
    """Whether two-photon wavelengths could also be an ordinary dye's, swapped."""
    emission, excitation = optics.emission_nm or 0, optics.excitation_nm or 0
    return is_two_photon(optics) and (
        excitation < SHORTEST_TWO_PHOTON_NM or excitation < LARGE_STOKES_SHIFT * emission
    )


def detection_pupil(optics: Optics) -> Pupil:
    """The pupil on the path from the sample to the camera."""
    wavelength_nm = optics.emission_nm
    if not modality_of(optics).stokes_ratio:
        wavelength_nm = wavelength_nm or optics.excitation_nm
    return _pupil(optics, optics.na, wavelength_nm)


def illumination_pupil(optics: Optics) -> Pupil:
    """The pupil on the path from the diffuser to the sample."""
    wavelength_nm = optics.excitation_nm
    if wavelength_nm is None and optics.emission_nm is not None:
        wavelength_nm = (modality_of(optics).stokes_ratio or 1) * optics.emission_nm
    pupil = _pupil(optics, optics.illumination_na or optics.na, wavelength_nm)
    return replace(pupil, is_two_photon=is_two_photon(optics))


def _pupil(optics: Optics, na: float | None, wavelength_nm: float | None) -> Pupil:
    if na is None or wavelength_nm is None:
        requests = [ASK_NA] * (na is None) + [ASK_EMISSION] * (wavelength_nm is None)
        raise SpeckleError(" ".join(requests))
    widest = max(optics.na or 0, optics.illumination_na or 0)
    usual = next(index for highest, index in USUAL_IMMERSIONS if widest <= highest)
    return Pupil(na, wavelength_nm, optics.immersion_index or usual, optics.sample_index)


def _check_wavelength(name: str, value_nm: float) -> None:
    low, high = WAVELENGTH_RANGE_NM
    if low <= 1000 * value_nm <= LONGEST_USUAL_NM:
        raise SpeckleError(
            f"The {name} is {value_nm:g} nm, which looks like µm. "
            f"Give it in nm: {1000 * value_nm:g}."
        )
    check_number(f"{name} in nm", value_nm, low, high)


def _check_aperture(name: str, na: float | None, immersion_index: float | None) -> None:
    if na is None:
        return
    if na > HIGHEST_NA:
        raise SpeckleError(
            f"The {name} is {na:g}, which is impossible: no objective exceeds {HIGHEST_NA:g}. "
            "It is the number after the slash on the objective, as in 100×/1.49."
        )
    if immersion_index is not None and na > immersion_index:
        raise SpeckleError(
            f"The {name} is {na:g}, which is impossible with an immersion index of "
            f"{immersion_index:g}: an NA cannot exceed the index. Correct one of them."
        )


def _check_wavelength_pair(optics: Optics) -> None:
    emission, excitation = optics.emission_nm, optics.excitation_nm
    if emission is None or excitation is None:
        return
    if not modality_of(optics).stokes_ratio and excitation != emission:
        raise SpeckleError(
            f"Coherent imaging has one wavelength, but the excitation is {excitation:g} nm and "
            f"the emission {emission:g} nm. Give only one of them."
        )
    is_visible = excitation < SHORTEST_TWO_PHOTON_NM
    if emission < excitation < emission * (LARGEST_STOKES_SHIFT if is_visible else STOKES_SHIFT):
        raise SpeckleError(
            f"The excitation wavelength ({excitation:g} nm) is longer than the emission "
            f"wavelength ({emission:g} nm), but too short for two-photon excitation. Are they "
            "swapped?"
        )
