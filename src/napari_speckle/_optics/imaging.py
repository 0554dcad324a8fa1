"""From what the user knows to the imaging model: what is missing, and whether pixels suit it."""

import math
from collections.abc import Iterable
from dataclasses import replace

from .._base import CodedWarning, SpeckleError, check_positive
from .model import Blur, Illumination, ImagingModel
from .optics import ASK_EMISSION, ASK_NA, Optics, detection_pupil, illumination_pupil, modality_of
from .theory.airy import UncorrelatedSpeckle
from .theory.objective import FocalSeries, Objective

# Pixels outside these multiples of the Nyquist pixel are a slip, not a set-up.
FINEST_PIXEL, COARSEST_PIXEL = 0.01, 8
SMALLEST_CAMERA_PITCH_NM = 1000
# Cameras have pitches of 1 to 32 µm, with binning. As nm, those under 20 would need more
# magnification than microscopes have, and the others are absurd at a tenth of the Nyquist pixel.
CAMERA_PITCHES_UM = (1, 32)
FINEST_USUAL_PIXEL_NM, FINEST_USUAL_PIXEL = 20, 0.1
# Of large-pixel CCDs. As nm they also come from small CMOS pixels at 100×, so they only warn.
AMBIGUOUS_PITCHES_UM = (20, 24)
SMALLEST_Z_STEP_NM = 5
# So little passes next to the cutoff that pixels this much too coarse alias next to nothing.
NYQUIST_SLACK = 1.05
ASK_PIXEL = (
    "The pixel size is unknown. Give it in nm (`pixel_nm`): the camera's pixel pitch "
    "divided by the magnification, for example 65 for 6.5 µm at 100×."
)
ASK_PSF = (
    "{} imaging needs the transducer's point spread function. "
    "Give an image of a point source (`psf`)."
)


def imaging_model(
    optics: Optics,
    pixel_nm: float | None,
    *,
    z_step_nm: float | None = None,
    blur: Blur | None = None,
    illumination: Illumination | None = None,
    hologram_planes: int = 0,
    vectorial: bool = False,
) -> ImagingModel:
    """Build the model of a set-up, or refuse one that makes no sense.

    `z_step_nm` makes it three-dimensional. `blur` and `illumination` replace the theoretical
    ones. With `hologram_planes`, a frame is the field in the middle one of the sample's planes.
    With `vectorial`, fluorescence is that of a real objective, rather than of scalar light.
    """
    voxel_nm = voxel_size_nm(pixel_nm, z_step_nm)
    dimensions, modality = len(voxel_nm), modality_of(optics)
    if hologram_planes and modality.signal.parts == 1:
        raise SpeckleError(
            f"Holograms need the phase of the light, which {optics.modality} frames lack. "
            "Choose coherent imaging (`modality`), or acquire volumes."
        )
    if hologram_planes and dimensions == 2:
        raise SpeckleError(
            "Holograms of a 3D sample need the distance between its planes (`z_step_nm`)."
        )
    if blur is None or states_lens(optics):
        _check_pixel(voxel_nm[-1], theoretical_blur(optics, dimensions), optics)
        blur = blur or theoretical_blur(optics, dimensions, vectorial)
    elif modality.has_lens:
        _check_pixel(voxel_nm[-1], blur, optics)
    if illumination is None and modality.speckle:
        illumination = modality.speckle(illumination_pupil(optics), dimensions, vectorial)
    illumination = illumination or UncorrelatedSpeckle(dimensions)
    for name, part in (("PSF", blur), ("illumination", illumination)):
        if len(part.cutoff_per_nm) != dimensions:
            raise SpeckleError(
                f"The {name} is {len(part.cutoff_per_nm)}D, but the frames are {dimensions}D. "
                f"Give a {dimensions}D {name}; frames are 3D if they have a z-step (`z_step_nm`)."
            )
    return ImagingModel(blur, illumination, voxel_nm, modality.signal, hologram_planes)


def states_lens(optics: Optics) -> bool:
    """Whether the NA and the emission wavelength are both given."""
    return optics.na is not None and optics.emission_nm is not None


def diffraction_limit_nm(optics: Optics, stated: ImagingModel) -> float:
    """λ/(2·NA) of the optics as given, or else the finest period of the measured PSF.

    The fitted NA is not used: a lost aperture must not make a gain easier to claim.
    """
    blur = theoretical_blur(optics, 2) if states_lens(optics) else stated.blur
    return 1 / blur.cutoff_per_nm[-1]


def voxel_size_nm(pixel_nm: float | None, z_step_nm: float | None) -> tuple[float, ...]:
    """The checked spacing along (y, x) or (z, y, x)."""
    if pixel_nm is None:
        raise SpeckleError(ASK_PIXEL)
    lateral = (check_positive("pixel size in nm", pixel_nm),) * 2
    if z_step_nm is None:
        return lateral
    if check_positive("z-step in nm", z_step_nm) < SMALLEST_Z_STEP_NM:
        raise SpeckleError(
            f"The z-step is {z_step_nm:g} nm, which looks like µm. Give it in nm (`z_step_nm`)."
        )
    return (float(z_step_nm), *lateral)


def theoretical_blur(optics: Optics, dimensions: int, vectorial: bool = False) -> Blur:
    """The blur of a perfect objective."""
    if (make := modality_of(optics).blur) is None:
        raise SpeckleError(ASK_PSF.format(modality_of(optics).label))
    return make(detection_pupil(optics), dimensions, vectorial)


def nyquist_nm(blur: Blur) -> tuple[float, ...]:
    """The coarsest spacing along each axis that samples the frames without aliasing."""
    return tuple(0.5 / cutoff for cutoff in blur.cutoff_per_nm)


def sampling_warnings(model: ImagingModel) -> list[CodedWarning]:
    """Say in plain words which spacings do not suit the optics."""
    limits_nm = nyquist_nm(model.blur)
    warnings = []
    if _is_like_a_pitch(model.pixel_nm, limits_nm[-1]) or model.pixel_nm in AMBIGUOUS_PITCHES_UM:
        warnings.append(CodedWarning("doubtful-pixel-size", _pitch_question(model.pixel_nm)))
    if model.pixel_nm > NYQUIST_SLACK * limits_nm[-1]:
        text = (
            f"The pixels ({model.pixel_nm:g} nm) are coarser than the {limits_nm[-1]:.0f} nm that "
            "these optics need, so the finest detail is weakened. "
            "Use more magnification or less binning."
        )
        warnings.append(CodedWarning("coarse-pixels", text))
    if model.frame_dimensions == 3 and model.voxel_nm[0] > NYQUIST_SLACK * limits_nm[0]:
        text = (
            f"The z-step ({model.voxel_nm[0]:g} nm) is coarser than the {limits_nm[0]:.0f} nm that "
            "these optics need, so the finest detail in depth is weakened. Use a smaller step."
        )
        warnings.append(CodedWarning("coarse-z-step", text))
    return warnings


def question_typed_pixel(pixel_nm: float | None, stated_nm: float | None, optics: Optics) -> None:
    """Refuse a camera's pitch in µm as the pixel size in nm, unless the stack states it too."""
    if not pixel_nm or not modality_of(optics).has_lens:
        return
    if stated_nm and math.isclose(pixel_nm, stated_nm, rel_tol=1e-3):
        return
    limit_nm = nyquist_nm(theoretical_blur(optics, 2))[-1] if states_lens(optics) else 0
    if _is_like_a_pitch(pixel_nm, limit_nm):
        raise SpeckleError(
            f"{_pitch_question(pixel_nm)} If the pixels truly are this fine, state their size in "
            "the file, the Stack or the layer's scale."
        )


def _is_like_a_pitch(pixel_nm: float, limit_nm: float) -> bool:
    finest_nm = max(FINEST_USUAL_PIXEL_NM, FINEST_USUAL_PIXEL * limit_nm)
    return CAMERA_PITCHES_UM[0] <= pixel_nm <= CAMERA_PITCHES_UM[1] and pixel_nm < finest_nm


def _pitch_question(pixel_nm: float) -> str:
    return (
        f"A pixel size of {pixel_nm:g} nm is unusually fine. Is {pixel_nm:g} µm the camera's own "
        f"pixel pitch? Divide it by the magnification and give the result in nm (`pixel_nm`): "
        f"at 100× it is {10 * pixel_nm:g}."
    )


def _check_pixel(pixel_nm: float, blur: Blur, optics: Optics) -> None:
    """Refuse a pixel size so far from the Nyquist pixel that it must be a slip."""
    limit_nm = nyquist_nm(blur)[-1]
    if pixel_nm < FINEST_PIXEL * limit_nm:
        if _is_like_a_pitch(pixel_nm, limit_nm):
            raise SpeckleError(_pitch_question(pixel_nm))
        advice = "Is it in µm? Give it in nm (`pixel_nm`)."
    elif pixel_nm <= COARSEST_PIXEL * limit_nm:
        return
    elif pixel_nm >= SMALLEST_CAMERA_PITCH_NM:
        advice = (
            f"Is {pixel_nm / 1000:g} µm the camera's own pixel pitch? Divide it by the "
            "magnification and give the result (`pixel_nm`)."
        )
    else:
        advice = "Check the NA and the pixel size in the sample (`pixel_nm`)."
    lens = f"NA {optics.na:g}" if states_lens(optics) else "the PSF"
    raise SpeckleError(
        f"The pixel size is {pixel_nm:g} nm, but {lens} calls for about {limit_nm:.0f} nm. {advice}"
    )


def z_stack_model(plane: ImagingModel, volume: ImagingModel) -> ImagingModel:
    """A z-stack's model, from those of one of its planes and of a volume with its z-step."""
    blur = volume.blur
    if isinstance(plane.blur, Objective):
        blur = FocalSeries.of(plane.blur, blur.cutoff_per_nm[0])
    return replace(volume, blur=blur, each_plane=plane)


def unknowns(
    optics: Optics, pixel_nm: float | None, psf: object = None, patterns: object = None
) -> dict[str, str]:
    """The request for each missing value, by its name.

    With a measured `psf`, the lens is needed only for the speckle, unless `patterns` give that.
    """
    modality, has_psf = modality_of(optics), psf is not None
    needs_lens = modality.has_lens and not (has_psf and patterns is not None)
    has_na = optics.na or (has_psf and optics.illumination_na)
    has_colour = optics.emission_nm or (
        optics.excitation_nm and (has_psf or not modality.stokes_ratio)
    )
    requests = {
        "NA": ASK_NA * (needs_lens and not has_na),
        "emission wavelength": ASK_EMISSION * (needs_lens and not has_colour),
        "pixel size": ASK_PIXEL * (pixel_nm is None),
        "PSF": ASK_PSF.format(modality.label) * (not modality.has_lens and not has_psf),
    }
    return {name: request for name, request in requests.items() if request}


def require_known(
    channels: Iterable[Optics], pixel_nm: float | None, psf: object = None, patterns: object = None
) -> None:
    """Raise one `SpeckleError` that asks for all that any channel lacks."""
    requests = (
        text for own in channels for text in unknowns(own, pixel_nm, psf, patterns).values()
    )
    if message := " ".join(dict.fromkeys(requests)):
        raise SpeckleError(message)
