"""The keys of a report, and the type of each. The manual's page on the report explains them.

A report is made of dicts, lists, texts and numbers, so that it is the same in Python and in a
file. One that an earlier release saved lacks the keys that were added since.
"""

from typing import Literal, NotRequired, Required, TypedDict

from ..._base.coded_warnings import WarningCode
from ..._calibration.calibration import CalibrationReport
from ..._screening.report import ScreeningReport
from ..._solvers.priors.description import PriorReport
from ..field.corrections import CorrectionsReport


class InputFile(TypedDict):
    """A file that the result depends on. `setting` names the setting that gave it, if any."""

    path: str
    bytes: int
    modified_ns: int
    fingerprint: str
    setting: NotRequired[str]


class OpticsReport(TypedDict, total=False):
    """The PSF and the speckle that were used. Aberrations are in waves RMS."""

    psf: Required[Literal["fitted", "kept"]]
    speckle: Required[Literal["fitted", "kept", "periodic"]]
    shared: Required[bool]
    psf_fwhm_nm: Required[float]
    na: float
    perfect_psf_fwhm_nm: float
    aberrations_waves: dict[str, float]
    central_waves: dict[str, float]
    defocus_nm: float
    focus_range_nm: float
    speckle_grain_range_nm: list[float]
    axial_stretch: float
    findings: list[str]


class ModelCheck(TypedDict):
    failing_fraction: float
    passed: bool


class Convergence(TypedDict):
    blocks: int
    most_evaluations: int
    last_change_fraction: float
    settled: bool


class RingCorrelationCurves(TypedDict):
    frequency_per_um: list[float]
    images: list[float]
    variances: list[float]
    delivered: list[float]
    threshold: list[float]
    most_per_um: float


class ResolutionMapSummary(TypedDict):
    """Fractions are of the image's light."""

    range_nm: list[float] | None
    mapped_fraction: float
    super_resolved_fraction: float
    holding_fraction: float | None


class EarlierRun(TypedDict):
    sharpness: float
    region: list[int]


class ImageReport(TypedDict, total=False):
    """What was found of one image of a series, or of one plane of a z-stack."""

    index: dict[str, int]
    time_s: float
    duration_s: float
    method: Required[str]
    frames: int
    joined_frames: int  # in a film: with those of the neighbours, as the median over the light
    joined_frames_range: list[int]
    joined_duration_s: float
    bleaching_share: float  # of the first image's light that was left; it has been divided by
    diffraction_limit_nm: Required[float]
    resolution_nm: Required[float | None]
    super_resolved: Required[bool]
    warnings: Required[list[str]]
    warning_codes: list[WarningCode]
    calibration: CalibrationReport
    screening: ScreeningReport
    joined_planes: int
    plane_bleaching_fraction: float
    two_photon: bool
    optics: OpticsReport
    effective_na: float
    model_check: ModelCheck
    regularisation: float
    prior: PriorReport
    convergence: Convergence
    ring_correlation: RingCorrelationCurves
    axial_resolution_nm: float | None
    axial_limit_nm: float
    measured_in_region: list[int]
    resolution_map: ResolutionMapSummary
    speckle_contrast: float
    haze_fraction: float | None
    mean_frame_used: bool
    continued_from: EarlierRun


class FilmReport(TypedDict):
    """`window_reason` is None unless the window was chosen from the frames."""

    window_frames: int
    window_reason: str | None
    joined: bool
    pattern_period_frames: int | None


class Report(CorrectionsReport, total=False):
    """`warning_codes` has the code of each of the `warnings`, in the same order."""

    software: str
    quantity: Literal["sample", "sample squared"]
    brightness_unit: str
    film: FilmReport
    warnings: list[str]
    warning_codes: list[WarningCode]
    methods_paragraph: str
    images: list[ImageReport]
    inputs: list[InputFile]
    method_revision: int
    build: str
