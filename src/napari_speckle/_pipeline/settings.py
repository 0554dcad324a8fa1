"""Everything that decides a reconstruction, apart from the frames."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, get_args

from .._calibration import KnownCalibration
from .._checks import check_count, check_number, check_positive, check_upsample
from .._errors import SpeckleError
from .._io import Stack
from .._optics.optics import Optics

Method = Literal["kld", "variance", "deconvolution", "square-root"]
METHODS: tuple[Method, ...] = get_args(Method)
MOST_SHARPNESS = 2.0
SHARPNESS_STEP = 3.0

# An image that goes with the frames: a file, or what was read from one.
Reference = str | os.PathLike[str] | Stack
REFERENCES = (
    "psf",
    "illumination",
    "slide",
    "gain_map",
    "offset_map",
    "variance_map",
    "noise_spectrum",
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """How to reconstruct. Only the optics are needed, and a file may hold even those.

    Attributes
    ----------
    optics
        One `Optics`, or one for each channel. Values left out are taken from the file.
    pixel_nm, z_step_nm
        The sampling in the sample, if the file's is missing or wrong.
    method
        "kld" (the best), "variance" (fast), "deconvolution" (of the mean: no gain in
        resolution) or "square-root" (non-iterative, for small fields). By default "kld", but
        "variance" for photoacoustic frames and for volumes.
    upsample
        Result pixels along the side of a camera pixel.
    sharpness
        From −2 (smoother) to 2 (sharper). Each unit divides the regularisation by 3.
    regularisation
        The weight of the roughness penalty. By default it is chosen on held-out frames.
    uncertainty
        Also estimate the result's noise, from two halves of the frames. Takes three times as long.
    region
        (top, bottom, left, right) in camera pixels, as in ``[top:bottom, left:right]``.
    frame_axis
        The letter of the axis along which the speckle changes, if that is in doubt.
    window_frames, window_step
        Make one image from each `window_frames` frames, every `window_step` frames. By
        default the windows are consecutive.
    volumes
        The planes along Z share one 3D speckle. Otherwise each plane is solved alone.
    hologram_planes
        The frames are coherent holograms of a sample this many z-steps deep.
    psf
        An image or z-stack of one bead, in place of the blur that is fitted to the frames.
    refine_psf
        Only start from the bead, and fit the blur to 2D fluorescence frames from there.
    illumination
        Example patterns, whose mean and spectrum replace those of ideal speckle.
    slide
        Frames of a thin uniform slide, which serve the same end.
    psf_pixel_nm, illumination_pixel_nm
        The pixel size of `psf`, and of `illumination` or `slide`, if their files lack it.
    gain_map, offset_map, variance_map
        An sCMOS camera's maps, in counts per photon, counts and counts².
    noise_spectrum
        An image of the power of stationary noise; see `KnownCalibration`.
    calibration
        Values to use in place of those found from the frames.
    """

    optics: Optics | tuple[Optics, ...] = field(default_factory=Optics)
    pixel_nm: float | None = None
    z_step_nm: float | None = None
    method: Method | None = None
    upsample: int = 2
    sharpness: float = 0.0
    regularisation: float | None = None
    uncertainty: bool = False
    region: tuple[int, int, int, int] | None = None
    frame_axis: str | None = None
    window_frames: int | None = None
    window_step: int | None = None
    volumes: bool = False
    hologram_planes: int | None = None
    psf: Reference | None = None
    refine_psf: bool = False
    illumination: Reference | None = None
    slide: Reference | None = None
    psf_pixel_nm: float | None = None
    illumination_pixel_nm: float | None = None
    gain_map: Reference | None = None
    offset_map: Reference | None = None
    variance_map: Reference | None = None
    noise_spectrum: Reference | None = None
    calibration: KnownCalibration = field(default_factory=KnownCalibration)

    def __post_init__(self) -> None:
        self._check_types()
        if self.method is not None and self.method not in METHODS:
            raise SpeckleError(
                f"The method {self.method!r} is unknown. Choose from {', '.join(METHODS)}."
            )
        check_upsample(self.upsample)
        check_number("sharpness", self.sharpness, -MOST_SHARPNESS, MOST_SHARPNESS)
        for name in (
            "pixel_nm",
            "z_step_nm",
            "regularisation",
            "psf_pixel_nm",
            "illumination_pixel_nm",
        ):
            if getattr(self, name) is not None:
                check_positive(f"setting {name}", getattr(self, name))
        for name, least in (("window_frames", 2), ("window_step", 1), ("hologram_planes", 2)):
            if getattr(self, name) is not None:
                check_count(f"setting {name}", getattr(self, name), least)
        if self.window_step is not None and self.window_frames is None:
            raise SpeckleError(
                "A window step needs a window. Give its length too (--window-frames)."
            )
        if self.illumination is not None and self.slide is not None:
            raise SpeckleError(
                "The illumination and the slide measure the same thing. Give only one of them."
            )
        if self.refine_psf and (self.psf is None or not self.calibration.correct_na):
            raise SpeckleError(
                "Refining a PSF needs the image of a bead (--psf), and the fit of the objective "
                "left on (--correct-na). Without a bead, the PSF is fitted anyway."
            )
        if self.volumes and self.hologram_planes:
            raise SpeckleError(
                "Frames are either volumes or 2D holograms. Leave out one of the two settings."
            )
        for name in REFERENCES:
            if isinstance(file := getattr(self, name), str | os.PathLike):
                object.__setattr__(self, name, Path(file).absolute())
        if self.region is not None:
            self._check_region()

    def _check_types(self) -> None:
        optics = self.optics
        if isinstance(optics, list):
            object.__setattr__(self, "optics", optics := tuple(optics))
        each = optics if isinstance(optics, tuple) else (optics,)
        if not each or not all(isinstance(one, Optics) for one in each):
            raise SpeckleError(
                f"optics must be an Optics, or one for each channel, not {optics!r}."
            )
        if len({one.modality for one in each}) > 1:
            raise SpeckleError("The channels differ in modality. Reconstruct each on its own.")
        kinds: list[tuple[str, type | tuple[type, ...], str]] = [
            ("uncertainty", bool, "true or false"),
            ("refine_psf", bool, "true or false"),
            ("volumes", bool, "true or false"),
            ("frame_axis", (str, type(None)), "a letter"),
            ("calibration", KnownCalibration, "a KnownCalibration"),
            *(
                (name, (str, os.PathLike, Stack, type(None)), "a file name or a Stack")
                for name in REFERENCES
            ),
        ]
        for name, kind, wanted in kinds:
            if not isinstance(value := getattr(self, name), kind):
                raise SpeckleError(f"The setting {name} must be {wanted}, not {value!r:.60}.")

    def _check_region(self) -> None:
        region = self.region
        if not isinstance(region, tuple | list) or len(region) != 4:
            raise SpeckleError(f"The region must be (top, bottom, left, right), not {region!r}.")
        top, bottom, left, right = (check_count("region's edge", edge, 0) for edge in region)
        if bottom <= top or right <= left:
            raise SpeckleError(
                f"The region (top {top}, bottom {bottom}, left {left}, right {right}) is empty. "
                "The bottom must exceed the top, and the right the left."
            )
        object.__setattr__(self, "region", (top, bottom, left, right))
