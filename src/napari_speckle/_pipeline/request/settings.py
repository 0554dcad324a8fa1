"""Everything that decides a reconstruction, apart from the frames."""

# ruff: noqa: RUF009 (the calls in `Settings` return fields, as `dataclasses.field` does)

import os
from dataclasses import dataclass, field
from functools import partial
from math import inf
from pathlib import Path

from ..._base import SpeckleError, check_count
from ..._base.declaration import Option, check_declared, declarations, documented, setting
from ..._base.errors import HIGHEST_UPSAMPLE, PLAUSIBLE_LENGTH_NM
from ..._calibration import KnownCalibration
from ..._calibration.known import CALIBRATION
from ..._io import Stack
from ..._optics.optics import ESSENTIAL, LIGHT, Optics
from ..._solvers import ESTIMATORS
from .alignment import Alignment

MOST_SHARPNESS = 2.0
SHARPNESS_STEP = 3.0

PRIORS = {"adaptive": Option("Adaptive"), "plain": Option("Plain (no shapes assumed)")}

# An image that goes with the frames: a file, or what was read from one.
Reference = str | os.PathLike[str] | Stack
RESULT, SERIES, MEASURED, MAPS = "Result", "Time series and 3D", "Measured optics", "Camera maps"
FIELD = "Colours and brightness"

# What the settings of one kind have in common.
_length = partial(setting, float, unit="nm", is_positive=True, plausible=PLAUSIBLE_LENGTH_NM)
_series_count = partial(setting, int, group=SERIES)
_measured_image = partial(setting, Path, group=MEASURED, empty="from the frames")
_camera_map = partial(setting, Path, group=MAPS, empty="none")
_crop_edge = partial(setting, int, unit="pixels", bounds=(0, inf), group=FIELD, empty="not cropped")


@documented
@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """How to reconstruct. Only the optics are needed, and a file may hold even those.

    `optics` is one `Optics`, or one for each channel; what they leave out is taken from the file.
    `calibration` holds values to use in place of those found from the frames. An image, such as
    `psf`, is a file's name or a `Stack`.
    """

    optics: Optics | tuple[Optics, ...] = field(default_factory=Optics)
    pixel_nm: float | None = _length(
        "Pixel size",
        "The size of one camera pixel in the sample: the camera's pixel pitch times the binning, "
        "divided by the magnification. 6.5 µm at 100× is 65 nm.",
        group=ESSENTIAL,
    )
    z_step_nm: float | None = _length(
        "Z-step", "The distance between the planes of a 3D sample.", group=LIGHT
    )
    method: str | None = setting(
        str,
        "Method",
        "Automatic is the sharpest, except for photoacoustics and 3D. Variance is "
        "faster and a little less sharp. Deconvolution sharpens the wide field but gains no "
        "resolution. The square root is a direct formula for small fields.",
        choices=ESTIMATORS,
        group=RESULT,
        empty="Automatic",
    )
    prior: str = setting(
        str,
        "Prior",
        "Adaptive lets the frames choose, place by place, what to assume of the sample: an even "
        "pool of free dye, smooth fibres, or dots. Plain assumes only that it is positive and "
        "smooth. That is grainier and rings beside bright structures, but favours no shape.",
        "adaptive",
        choices=PRIORS,
        group=RESULT,
    )
    upsample: int = setting(
        int,
        "Finer pixels",
        "How many pixels of the result span one of the camera's. Two hold all the detail if the "
        "camera's pixels are fine enough; more only make the picture smoother.",
        2,
        bounds=(1, HIGHEST_UPSAMPLE),
        group=RESULT,
    )
    sharpness: float = setting(
        float,
        "Sharpness",
        "At 0, the balance between noise and detail is chosen from the frames. Lower is smoother, "
        "and higher is sharper but grainier. Each unit divides the smoothing weight by 3.",
        0.0,
        bounds=(-MOST_SHARPNESS, MOST_SHARPNESS),
        group=RESULT,
    )
    regularisation: float | None = setting(
        float,
        "Smoothing weight",
        "The regularisation: higher is smoother. It has no unit, and is best left to be chosen "
        "from the frames. Fixing it gives several stacks one weight, but each is still "
        "calibrated on its own frames, and smoothed by its own brightness and structures. The "
        "plain prior depends least on those.",
        is_positive=True,
        plausible=(1e-12, 1e6),
        group=CALIBRATION,
        empty="auto",
        found_as="regularisation",
    )
    uncertainty: bool = setting(
        bool,
        "Add an uncertainty layer",
        "Also estimate how much each pixel would vary if the acquisition were repeated, in the "
        "result's units. It takes three times as long.",
        False,
        group=RESULT,
    )
    region: tuple[int, int, int, int] | None = setting(
        tuple,
        "Region",
        "The part to reconstruct, in camera pixels: top, bottom, left and right, as in "
        "[top:bottom, left:right].",
        group=RESULT,
        empty="the whole field",
    )
    frame_axis: str | None = setting(
        str,
        "Frame axis",
        "The letter of the axis along which the speckle changes, if that is in doubt.",
        group=SERIES,
    )
    first_frame: int | None = _series_count(
        "First frame",
        "Leaves out the frames before this one, counting from 0 as the viewer's slider does.",
        bounds=(0, inf),
        empty="the first",
    )
    last_frame: int | None = _series_count(
        "Last frame",
        "Leaves out the frames after this one, counting from 0.",
        bounds=(0, inf),
        empty="the last",
    )
    film: bool = setting(
        bool,
        "Make a film",
        "Cuts a long recording into a film. Unless a window is given, it is chosen from the light "
        "and the movement, and the report says why.",
        False,
        group=SERIES,
    )
    window_frames: int | None = _series_count(
        "Window",
        "Cuts a long recording into a film, with one image for this many frames.",
        unit="frames",
        bounds=(2, inf),
        empty="all frames, or auto",
    )
    window_step: int | None = _series_count(
        "Step",
        "How far each window starts after the last. Less than the window makes them overlap.",
        unit="frames",
        bounds=(1, inf),
        empty="one window",
    )
    join_windows: bool = setting(
        bool,
        "Solve a film as one",
        "Movement is followed, and each image draws on its neighbours in time wherever the sample "
        "stays the same. Without it, each is solved alone: noisier and slower, but independent.",
        True,
        group=SERIES,
    )
    correct_bleaching: bool = setting(
        bool,
        "Undo a film's bleaching",
        "Scales each image to the light of the first, by a smooth curve. A true change of the "
        "whole field's brightness is lost too. Without it, brightness is as recorded.",
        False,
        group=SERIES,
    )
    time_step_s: float | None = setting(
        float,
        "Time step",
        "From one frame to the next, which gives a film its times. If the stack has time points "
        "beside its frames, it is from one of those to the next.",
        unit="s",
        is_positive=True,
        plausible=(1e-9, 1e7),
        group=SERIES,
        empty="from the file",
    )
    frames_per_plane: int | None = _series_count(
        "Frames a plane",
        "For a z-stack that was saved as one flat series: all the frames of one plane, then "
        "all of the next.",
        bounds=(2, inf),
        empty="not a flat z-stack",
    )
    join_planes: bool = setting(
        bool,
        "Solve a z-stack as one volume",
        "For all the frames of one plane, then the next. It gains resolution in depth, and "
        "needs the z-step. Otherwise each plane is solved alone.",
        True,
        group=SERIES,
    )
    volumes: bool = setting(
        bool,
        "Planes share one speckle (3D)",
        "The speckle stood still in the sample while the focus went through it, and then changed. "
        "In most z-stacks it moves with the objective: leave this off for those.",
        False,
        group=SERIES,
    )
    hologram_planes: int | None = _series_count(
        "Hologram depth",
        "For coherent frames of a thick sample: how many z-steps deep it is.",
        unit="planes",
        bounds=(2, inf),
        empty="flat sample",
    )
    alignment: Reference | Alignment | None = setting(
        Path,
        "Alignment",
        "Lines the channels up. It is a saved alignment, or else a stack of beads or of one stain "
        "that all the channels show.",
        group=FIELD,
        empty="not aligned",
    )
    align_on_sample: bool = setting(
        bool,
        "Align on the sample itself",
        "Only if the channels are known to show the same structures. It hides any true distance "
        "between two stains, so do not use it to ask whether they meet.",
        False,
        group=FIELD,
    )
    flat_field: Reference | None = setting(
        Path,
        "Flat field",
        "Makes equal things equally bright all over the field. It is the frames or one image of "
        "an evenly fluorescent slide, or a saved flat field.",
        group=FIELD,
        empty="none",
    )
    crop_top: int | None = _crop_edge(
        "Cropped above",
        "If the camera was cropped since the alignment or the flat field was recorded: how many of "
        "the frames' rows were cut off above.",
    )
    crop_left: int | None = _crop_edge("Cropped left", "And how many columns on the left.")
    psf: Reference | None = _measured_image(
        "PSF",
        "An image or z-stack of one small bead, in place of the blur that the frames show. "
        "Photoacoustics needs one: the image of a point source.",
    )
    refine_psf: bool = setting(
        bool,
        "Refine it on the frames",
        "Use the bead only as a start, since the sample's depth and focus change the PSF. "
        "Otherwise it is kept as given.",
        False,
        group=MEASURED,
    )
    psf_pixel_nm: float | None = _length(
        "PSF pixel",
        "The pixel size of the bead's image in the sample.",
        group=MEASURED,
        empty="from its file",
    )
    illumination: Reference | None = _measured_image(
        "Patterns",
        "A stack of example illumination patterns. Only their mean and their grain are used, so "
        "they need not be those of the frames.",
    )
    slide: Reference | None = _measured_image(
        "Uniform slide",
        "Frames of a thin, evenly fluorescent slide under the same speckle, in place of patterns. "
        "It is also the flat field, unless another is given.",
        empty="none",
    )
    illumination_pixel_nm: float | None = _length(
        "Their pixel",
        "The pixel size of the patterns or of the slide in the sample.",
        group=MEASURED,
        empty="from their file",
    )
    gain_map: Reference | None = _camera_map(
        "Gain map",
        "An sCMOS camera's gain for each pixel, in counts per photon, cropped as the frames are.",
    )
    offset_map: Reference | None = _camera_map(
        "Offset map", "The mean of many dark frames, in counts, cropped as the frames are."
    )
    variance_map: Reference | None = _camera_map(
        "Variance map", "The variance of many dark frames, in counts², cropped as the frames are."
    )
    noise_spectrum: Reference | None = _camera_map(
        "Noise spectrum",
        "For noise that neighbouring pixels share, such as stripes: an image of its power in "
        "counts², with zero frequency in the corner, whose mean is the variance of a pixel.",
        empty="white noise",
    )
    calibration: KnownCalibration = field(default_factory=KnownCalibration)

    def __post_init__(self) -> None:
        check_declared(self)
        self._check_parts()
        if self.window_step is not None and self.window_frames is None:
            raise SpeckleError(
                "A window step needs a window. Give its length too (`window_frames`)."
            )
        if self.illumination is not None and self.slide is not None:
            raise SpeckleError(
                "The illumination and the slide measure the same thing. Give only one of them."
            )
        if self.alignment is not None and self.align_on_sample:
            raise SpeckleError(
                "The channels are aligned once. Leave out either `alignment` or `align_on_sample`."
            )
        if self.refine_psf and (self.psf is None or not self.calibration.correct_na):
            raise SpeckleError(
                "Refining a PSF needs the image of a bead (`psf`), and the fit of the objective "
                "left on (`correct_na`). Without a bead, the PSF is fitted anyway."
            )
        if self.frames_per_plane and (self.film or self.window_frames or self.volumes):
            raise SpeckleError(
                "A flat z-stack has no windows, and its planes share no speckle. "
                "Leave out the frames a plane, or else `film`, `window_frames` and `volumes`."
            )
        if self.volumes and self.hologram_planes:
            raise SpeckleError(
                "Frames are either volumes or 2D holograms. Leave out one of the two settings."
            )
        if self.region is not None:
            self._check_region()

    def _check_parts(self) -> None:
        if isinstance(optics := self.optics, list):
            object.__setattr__(self, "optics", optics := tuple(optics))
        each = optics if isinstance(optics, tuple) else (optics,)
        if not each or not all(isinstance(one, Optics) for one in each):
            raise SpeckleError(
                f"optics must be an Optics, or one for each channel, not {optics!r}."
            )
        if len({one.modality for one in each}) > 1:
            raise SpeckleError("The channels differ in modality. Reconstruct each on its own.")
        if not isinstance(known := self.calibration, KnownCalibration):
            raise SpeckleError(
                f"The setting calibration must be a KnownCalibration, not {known!r:.60}."
            )
        for name in REFERENCES:
            if isinstance(image := getattr(self, name), str | os.PathLike):
                object.__setattr__(self, name, Path(image).absolute())
            elif not isinstance(
                image, Stack | (Alignment if name == "alignment" else Stack) | None
            ):
                raise SpeckleError(
                    f"The setting {name} must be a file name or a Stack, not {image!r:.60}."
                )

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


REFERENCES = tuple(name for name, each in declarations(Settings).items() if each.kind is Path)
# These act on the finished images, and change no fit.
AFTER_FITTING = tuple(name for name, each in declarations(Settings).items() if each.group == FIELD)
# All that a flag or a row of the form can set.
DECLARED = declarations(Optics, KnownCalibration, Settings)
GROUPS = (ESSENTIAL, LIGHT, RESULT, FIELD, SERIES, MEASURED, MAPS, CALIBRATION)
