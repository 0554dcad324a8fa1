"""The objective and the beam of a simulated microscope, in which light is a vector."""

from dataclasses import dataclass
from typing import Any

from .._base import SpeckleError
from .._base.declaration import check_declared, documented, setting

MOST_WAVES = 2
FARTHEST_FOCUS_NM = 20_000


def _aberration(label: str) -> Any:
    text = "A Zernike phase of the detection pupil, in waves RMS."
    return setting(float, label, text, 0.0, unit="waves", bounds=(-MOST_WAVES, MOST_WAVES))


def _depth(label: str, help: str) -> Any:
    return setting(
        float, label, help, 0.0, unit="nm", bounds=(-FARTHEST_FOCUS_NM, FARTHEST_FOCUS_NM)
    )


@documented
@dataclass(frozen=True, kw_only=True)
class Microscope:
    """A simulated fluorescence microscope. The defaults are a perfect, evenly filled objective.

    Light is a vector: the excitation is circularly polarised, and the dyes rotate freely.
    Aberrations, defocus and tilt blur the image, and leave the speckle as it is. The pupil's rim
    is at the collected NA, and angles run from x towards y. An impossible value raises
    `SpeckleError`.
    """

    defocus_nm: float = _depth(
        "Defocus",
        "How far the sample lies beyond the focus. A volume is sharp that much later in its stack.",
    )
    tilt_nm: float = _depth("Tilt", "The defocus added from the field's centre to its right edge.")
    out_of_focus_light: float = setting(
        float,
        "Out-of-focus light",
        "Speckled light from other depths of a thick sample. At 1, it equals the light in focus.",
        0.0,
        bounds=(0, 1000),
    )
    astigmatism_waves: float = _aberration("Astigmatism")
    oblique_astigmatism_waves: float = _aberration("Astig. 45°")
    coma_x_waves: float = _aberration("Coma x")
    coma_y_waves: float = _aberration("Coma y")
    trefoil_waves: float = _aberration("Trefoil")
    oblique_trefoil_waves: float = _aberration("Trefoil 30°")
    spherical_waves: float = _aberration("Spherical")
    beam_fill: float | None = setting(
        float,
        "Beam fill",
        "The 1/e² radius of a Gaussian beam over that of the pupil. Below 1, grains get coarse.",
        bounds=(0.05, 100),
        empty="an even beam",
    )
    streak_ratio: float = setting(
        float, "Streak ratio", "The grains' length over their width.", 1.0, bounds=(1, 100)
    )
    streak_angle_deg: float = setting(
        float,
        "Streak angle",
        "The streaks' direction: 0 is x, and 90 is y.",
        0.0,
        unit="°",
        bounds=(-360, 360),
    )
    tirf_inner_na: float | None = setting(
        float,
        "TIRF inner NA",
        "Light only the ring from this NA to the illumination NA. Its rays are evanescent where "
        "their NA exceeds the sample's index. The sample is one plane, on the coverslip.",
        bounds=(0.1, 2),
        empty="no TIRF",
    )
    zero_order: float = setting(
        float,
        "Zero order",
        "The share of the laser's power that passes unscattered, along the axis.",
        0.0,
        bounds=(0, 1),
    )
    binary_modulator: bool = setting(
        bool,
        "Binary modulator (0 and π)",
        "Make the speckle with two phases in place of a diffuser. Its contrast is higher.",
        False,
    )

    def __post_init__(self) -> None:
        check_declared(self)
        if self.tirf_inner_na is not None and self.zero_order:
            raise SpeckleError("A TIRF ring blocks the zero order. Leave one of them out.")
        if self.tirf_inner_na is not None and self.out_of_focus_light:
            raise SpeckleError(
                "TIRF lights nothing out of focus. Leave out the ring or the out-of-focus light."
            )
