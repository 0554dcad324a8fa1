"""From what the user knows to the imaging model, and whether the pixels suit it."""

from .._checks import check_positive
from .._errors import SpeckleError
from .acoustic import UncorrelatedSpeckle
from .model import Blur, Illumination, ImagingModel
from .optics import Optics, detection_pupil, illumination_pupil, modality_of

# Pixels outside these multiples of the Nyquist pixel are a slip, not a set-up.
FINEST_PIXEL, COARSEST_PIXEL = 0.01, 8
SMALLEST_CAMERA_PITCH_NM = 1000
SMALLEST_Z_STEP_NM = 5
# So little passes next to the cutoff that pixels this much too coarse alias next to nothing.
NYQUIST_SLACK = 1.05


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
    dimensions = len(voxel_nm)
    signal = modality_of(optics).signal
    if hologram_planes and signal.parts == 1:
        raise SpeckleError(
            f"Holograms need the phase of the light, which {optics.modality} frames lack. "
            "Choose coherent imaging (--modality), or acquire volumes."
        )
    if hologram_planes and dimensions == 2:
        raise SpeckleError(
            "Holograms of a 3D sample need the distance between its planes (--z-step-nm)."
        )
    if blur is None or states_lens(optics):
        theory = theoretical_blur(optics, dimensions)
        _question_pixel(voxel_nm[-1], theory, optics)
        blur = blur or theoretical_blur(optics, dimensions, vectorial)
    illumination = illumination or theoretical_illumination(optics, dimensions, vectorial)
    for name, part in (("PSF", blur), ("illumination", illumination)):
        if len(part.cutoff_per_nm) != dimensions:
            raise SpeckleError(
                f"The {name} is {len(part.cutoff_per_nm)}D, but the frames are {dimensions}D. "
                f"Give a {dimensions}D {name}; frames are 3D if they have a z-step (--z-step-nm)."
            )
    return ImagingModel(blur, illumination, voxel_nm, signal, hologram_planes)


def states_lens(optics: Optics) -> bool:
    return optics.na is not None and optics.emission_nm is not None


def diffraction_limit_nm(optics: Optics, stated: ImagingModel) -> float:
    """That of the optics as given: a lost aperture must not make a gain easier to claim."""
    blur = theoretical_blur(optics, 2) if states_lens(optics) else stated.blur
    return 1 / blur.cutoff_per_nm[-1]


def voxel_size_nm(pixel_nm: float | None, z_step_nm: float | None) -> tuple[float, ...]:
    """The checked spacing along (y, x) or (z, y, x)."""
    if pixel_nm is None:
        raise SpeckleError(
            "The pixel size is unknown. Give it in nm (--pixel-nm): the camera's pixel pitch "
            "divided by the magnification, for example 65 for 6.5 µm at 100×."
        )
    lateral = (check_positive("pixel size in nm", pixel_nm),) * 2
    if z_step_nm is None:
        return lateral
    if check_positive("z-step in nm", z_step_nm) < SMALLEST_Z_STEP_NM:
        raise SpeckleError(
            f"The z-step is {z_step_nm:g} nm, which looks like µm. Give it in nm (--z-step-nm)."
        )
    return (float(z_step_nm), *lateral)


def theoretical_blur(optics: Optics, dimensions: int, vectorial: bool = False) -> Blur:
    """The blur of a perfect objective."""
    if (make := modality_of(optics).blur) is None:
        raise SpeckleError(
            f"{modality_of(optics).label} imaging needs the transducer's point spread function. "
            "Give an image of a point source (--psf)."
        )
    return make(detection_pupil(optics), dimensions, vectorial)


def theoretical_illumination(optics: Optics, dimensions: int, vectorial: bool) -> Illumination:
    """Fully developed speckle."""
    if (make := modality_of(optics).speckle) is None:
        return UncorrelatedSpeckle(dimensions)
    return make(illumination_pupil(optics), dimensions, vectorial)


def nyquist_nm(blur: Blur) -> tuple[float, ...]:
    """The coarsest spacing along each axis that samples the frames without aliasing."""
    return tuple(0.5 / cutoff for cutoff in blur.cutoff_per_nm)


def sampling_warnings(model: ImagingModel) -> list[str]:
    """Say in plain words which spacings are too coarse for the optics."""
    limits_nm = nyquist_nm(model.blur)
    warnings = []
    if model.pixel_nm > NYQUIST_SLACK * limits_nm[-1]:
        warnings.append(
            f"The pixels ({model.pixel_nm:g} nm) are coarser than the {limits_nm[-1]:.0f} nm that "
            "these optics need (Nyquist), so the finest detail is weakened. "
            "Use more magnification or less binning."
        )
    if model.frame_dimensions == 3 and model.voxel_nm[0] > NYQUIST_SLACK * limits_nm[0]:
        warnings.append(
            f"The z-step ({model.voxel_nm[0]:g} nm) is coarser than the {limits_nm[0]:.0f} nm that "
            "these optics need (Nyquist), so the finest detail in depth is weakened. "
            "Use a smaller step."
        )
    return warnings


def _question_pixel(pixel_nm: float, blur: Blur, optics: Optics) -> None:
    limit_nm = nyquist_nm(blur)[-1]
    if pixel_nm < FINEST_PIXEL * limit_nm:
        doubt = "Is it in µm? Give it in nm (--pixel-nm)."
    elif pixel_nm <= COARSEST_PIXEL * limit_nm:
        return
    elif pixel_nm >= SMALLEST_CAMERA_PITCH_NM:
        doubt = (
            f"Is {pixel_nm / 1000:g} µm the camera's own pixel pitch? Divide it by the "
            "magnification and give the result (--pixel-nm)."
        )
    else:
        doubt = "Check the NA and the pixel size in the sample (--pixel-nm)."
    raise SpeckleError(
        f"The pixel size is {pixel_nm:g} nm, but NA {optics.na:g} calls for about "
        f"{limit_nm:.0f} nm. {doubt}"
    )
