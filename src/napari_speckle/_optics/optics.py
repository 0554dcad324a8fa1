"""What the user knows of the microscope."""

from dataclasses import dataclass
from typing import Literal, get_args

from .._checks import check_number, check_positive
from .._errors import SpeckleError
from .pupil import STEEPEST_SINE

Modality = Literal["fluorescence", "coherent", "photoacoustic"]
MODALITIES: tuple[Modality, ...] = get_args(Modality)

HIGHEST_NA = 1.7
WAVELENGTH_RANGE_NM = (100, 20_000)
# Common dyes are excited about 6 % below their emission: 488/520, 561/600, 640/670.
USUAL_STOKES_RATIO = 0.94
# Emission over excitation: of most dyes, of a few such as DAPI at 405 nm, and of any.
STOKES_SHIFT, LARGE_STOKES_SHIFT, LARGEST_STOKES_SHIFT = 1.1, 1.2, 1.4
SHORTEST_TWO_PHOTON_NM = 680  # where the range of a titanium-sapphire laser starts
# (highest NA, refractive index) of air, water, oil and high-index oil objectives.
USUAL_IMMERSIONS = ((0.95, 1.0), (1.27, 1.333), (1.5, 1.518), (HIGHEST_NA, 1.78))

_NAMES = {
    "na": "NA",
    "emission_nm": "emission wavelength",
    "excitation_nm": "excitation wavelength",
    "illumination_na": "illumination NA",
    "immersion_index": "immersion index",
    "sample_index": "sample's refractive index",
}


@dataclass(frozen=True, kw_only=True)
class Optics:
    """The objective, the light and the kind of imaging.

    Parameters
    ----------
    na
        Numerical aperture of the objective.
    emission_nm
        Wavelength in vacuum of the light that reaches the camera.
    excitation_nm
        Wavelength of the speckle. By default 0.94 times `emission_nm` in fluorescence, where a
        longer one means two-photon excitation. Coherent imaging has one wavelength, so either
        of the two is enough.
    illumination_na
        Numerical aperture that the speckle fills. By default `na`.
    immersion_index
        Refractive index of the immersion medium. By default that of air up to NA 0.95, of water
        up to 1.27, and of oil above.
    sample_index
        Refractive index around a fluorescent sample, such as 1.34 for cells in water. By default
        that of the immersion medium. No ray of a higher NA is collected.
    modality
        "fluorescence", "coherent" (complex frames) or "photoacoustic". The last takes a
        measured PSF in place of all the values above.

    Raises
    ------
    SpeckleError
        If a value is impossible, alone or beside another. Values may be left out here; what
        needs them asks for them.
    """

    na: float | None = None
    emission_nm: float | None = None
    excitation_nm: float | None = None
    illumination_na: float | None = None
    immersion_index: float | None = None
    sample_index: float | None = None
    modality: Modality = "fluorescence"

    def __post_init__(self) -> None:
        if self.modality not in MODALITIES:
            raise SpeckleError(
                f"The modality {self.modality!r} is unknown. Choose from {', '.join(MODALITIES)}."
            )
        for field, name in _NAMES.items():
            if getattr(self, field) is None:
                continue
            value = check_positive(name, getattr(self, field))
            object.__setattr__(self, field, value)  # a plain float, whatever type came in
            if self.modality == "photoacoustic":
                raise SpeckleError(
                    f"Photoacoustic imaging has no {name} ({value:g} was given): its resolution "
                    "is that of the transducer. Leave the value out and give a PSF (--psf)."
                )
            if field.endswith("_nm"):
                _check_wavelength(name, value)
            if field.endswith("_index"):
                check_number(name, value, 1, 2)
        _check_aperture("NA", self.na, self.immersion_index)
        _check_aperture("illumination NA", self.illumination_na, self.immersion_index)
        _check_wavelength_pair(self)


@dataclass(frozen=True)
class Pupil:
    """One light path, with every default filled in."""

    na: float
    wavelength_nm: float
    immersion_index: float
    sample_index: float | None = None  # None: that of the immersion medium

    @property
    def index(self) -> float:
        """The refractive index in which the focus forms."""
        return self.sample_index or self.immersion_index

    @property
    def collected_na(self) -> float:
        """The part of the aperture whose rays travel in the sample."""
        return min(self.na, STEEPEST_SINE * self.index)

    @property
    def rim_sine(self) -> float:
        return self.collected_na / self.index


def is_two_photon(optics: Optics) -> bool:
    """A dye cannot emit more energy than one photon gave it."""
    emission, excitation = optics.emission_nm, optics.excitation_nm
    return emission is not None and excitation is not None and excitation > emission


def is_doubtful_two_photon(optics: Optics) -> bool:
    """Whether two-photon wavelengths could also be an ordinary dye's, swapped."""
    emission, excitation = optics.emission_nm or 0, optics.excitation_nm or 0
    return is_two_photon(optics) and (
        excitation < SHORTEST_TWO_PHOTON_NM or excitation < LARGE_STOKES_SHIFT * emission
    )


def detection_pupil(optics: Optics) -> Pupil:
    """The path from the sample to the camera."""
    wavelength_nm = optics.emission_nm
    if optics.modality == "coherent":
        wavelength_nm = wavelength_nm or optics.excitation_nm
    return _pupil(optics, optics.na, wavelength_nm)


def illumination_pupil(optics: Optics) -> Pupil:
    """The path from the diffuser to the sample."""
    wavelength_nm = optics.excitation_nm
    if wavelength_nm is None and optics.emission_nm is not None:
        ratio = USUAL_STOKES_RATIO if optics.modality == "fluorescence" else 1
        wavelength_nm = ratio * optics.emission_nm
    return _pupil(optics, optics.illumination_na or optics.na, wavelength_nm)


def _pupil(optics: Optics, na: float | None, wavelength_nm: float | None) -> Pupil:
    if na is None:
        raise SpeckleError(
            "The numerical aperture is unknown. Give the NA engraved on the objective (--na)."
        )
    if wavelength_nm is None:
        raise SpeckleError(
            "The emission wavelength is unknown. Give it in nm (--emission-nm), "
            "for example 520 for GFP."
        )
    widest = max(optics.na or 0, optics.illumination_na or 0)
    usual = next(index for highest, index in USUAL_IMMERSIONS if widest <= highest)
    return Pupil(na, wavelength_nm, optics.immersion_index or usual, optics.sample_index)


def _check_wavelength(name: str, value_nm: float) -> None:
    low, high = WAVELENGTH_RANGE_NM
    if low <= 1000 * value_nm <= high:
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
    if optics.modality == "coherent" and excitation != emission:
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
