"""The objective and the beam of a simulated microscope, in which light is a vector."""

from dataclasses import dataclass

from .._checks import check_number
from .._errors import SpeckleError
from .._optics.optics import Optics, illumination_pupil
from .._optics.pupil import ZERNIKE

MOST_WAVES = 2
FARTHEST_FOCUS_NM = 20_000


@dataclass(frozen=True, kw_only=True)
class Microscope:
    """A simulated fluorescence microscope. The defaults are a perfect, evenly filled objective.

    Light is a vector: the excitation is circularly polarised, and the dyes rotate freely.
    Aberrations, defocus and tilt blur the image, and leave the speckle as it is.

    Parameters
    ----------
    astigmatism_waves, oblique_astigmatism_waves, coma_x_waves, coma_y_waves
        Zernike phases of the detection pupil, in waves RMS. Its rim is at the collected NA, and
        its angle runs from x towards y.
    trefoil_waves, oblique_trefoil_waves, spherical_waves
        Likewise.
    defocus_nm
        How far the sample lies beyond the focus. A volume is sharp that much later in its stack.
    tilt_nm
        The defocus that is added from the field's centre to its right edge.
    out_of_focus_light
        Speckled light from layers well out of focus, relative to the sample's own.
    beam_fill
        The 1/e² radius of a Gaussian beam over that of the pupil. By default the beam is even.
    streak_ratio
        How many times narrower the beam is along one direction, in which the grains get longer.
    streak_angle_deg
        That direction, from x towards y.
    tirf_inner_na
        Light only the ring from this NA to the illumination NA. Its rays are evanescent where
        their NA exceeds `Optics.sample_index`. The sample is one plane, on the coverslip.
    binary_modulator
        Make the speckle with phases of 0 and π, in place of a diffuser. Its contrast is higher.
    zero_order
        The share of the laser's power that passes unscattered, as a plane wave along the axis.

    Raises
    ------
    SpeckleError
        If a value is impossible, alone or beside another.
    """

    astigmatism_waves: float = 0.0
    oblique_astigmatism_waves: float = 0.0
    coma_x_waves: float = 0.0
    coma_y_waves: float = 0.0
    trefoil_waves: float = 0.0
    oblique_trefoil_waves: float = 0.0
    spherical_waves: float = 0.0
    defocus_nm: float = 0.0
    tilt_nm: float = 0.0
    out_of_focus_light: float = 0.0
    beam_fill: float | None = None
    streak_ratio: float = 1.0
    streak_angle_deg: float = 0.0
    tirf_inner_na: float | None = None
    binary_modulator: bool = False
    zero_order: float = 0.0

    def __post_init__(self) -> None:
        for field, (name, low, high) in _RANGES.items():
            value = getattr(self, field)
            if value is not None or getattr(Microscope, field) is not None:
                object.__setattr__(self, field, check_number(name, value, low, high))
        if self.binary_modulator not in (True, False):
            raise SpeckleError(
                f"The binary modulator is {self.binary_modulator!r}, but it must be True or False."
            )
        object.__setattr__(self, "binary_modulator", bool(self.binary_modulator))
        if self.tirf_inner_na is not None and self.zero_order:
            raise SpeckleError("A TIRF ring blocks the zero order. Leave one of them out.")
        if self.tirf_inner_na is not None and self.out_of_focus_light:
            raise SpeckleError(
                "TIRF lights nothing out of focus. Leave out the ring or the out-of-focus light."
            )


_RANGES = {
    **{
        f"{name}_waves": (f"{name.replace('_', ' ')} aberration in waves", -MOST_WAVES, MOST_WAVES)
        for name in ZERNIKE
    },
    "defocus_nm": ("defocus in nm", -FARTHEST_FOCUS_NM, FARTHEST_FOCUS_NM),
    "tilt_nm": ("tilt in nm", -FARTHEST_FOCUS_NM, FARTHEST_FOCUS_NM),
    "out_of_focus_light": ("out-of-focus light", 0, 1000),
    "beam_fill": ("beam fill", 0.05, 100),
    "streak_ratio": ("streak ratio", 1, 100),
    "streak_angle_deg": ("streak angle in degrees", -360, 360),
    "tirf_inner_na": ("inner NA of the TIRF ring", 0.1, 2),
    "zero_order": ("share of the zero order", 0, 1),
}


def check_microscope(
    microscope: Microscope, optics: Optics, *, is_volume: bool, has_psf: bool
) -> None:
    """Refuse a microscope that does not go with the rest of a simulation."""
    if not isinstance(microscope, Microscope):
        raise SpeckleError(f"The microscope is {microscope!r}. Give a Microscope, or leave it out.")
    if optics.modality != "fluorescence":
        raise SpeckleError(
            f"A microscope with vectorial light is simulated only in fluorescence, not in "
            f"{optics.modality} imaging. Leave its settings out, or simulate fluorescence."
        )
    if has_psf:
        raise SpeckleError(
            "Both a PSF and a microscope with vectorial light were given, and each sets the blur. "
            "Choose one."
        )
    if microscope.tirf_inner_na is None:
        return
    if is_volume:
        raise SpeckleError(
            "TIRF lights one plane, not a volume. Leave out the ring or the z-step (--z-step-nm)."
        )
    if microscope.tirf_inner_na >= (outer_na := illumination_pupil(optics).na):
        raise SpeckleError(
            f"The TIRF ring starts at NA {microscope.tirf_inner_na:g}, but the illumination ends "
            f"at NA {outer_na:g}. Lower the ring's inner NA, or use an objective of higher NA."
        )
