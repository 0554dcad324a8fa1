"""What the user knows of the microscope."""

from dataclasses import dataclass
from typing import Literal

Modality = Literal["fluorescence", "coherent", "photoacoustic"]


@dataclass(frozen=True, kw_only=True)
class Optics:
    """The objective, the light and the kind of imaging."""

    na: float | None = None
    emission_nm: float | None = None
    excitation_nm: float | None = None
    illumination_na: float | None = None
    immersion_index: float | None = None
    modality: Modality = "fluorescence"
