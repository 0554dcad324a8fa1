"""The model, the noise and the sample's grid that a simulation's arguments stand for."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from .._base import SpeckleError, check_count, check_number
from .._base.errors import PLAUSIBLE_LENGTH_NM, check_plausible
from .._optics.imaging import imaging_model, nyquist_nm, theoretical_blur, voxel_size_nm
from .._optics.measured.blur import measured_blur
from .._optics.model import Blur, Grid, ImagingModel
from .._optics.optics import Optics, detection_pupil, illumination_pupil, is_two_photon
from .._optics.theory.airy import BandPassBlur
from .._optics.theory.defocus import PlaneSpeckle, VolumeSpeckle
from .acquisition import Acquisition
from .faults import Camera, Faults
from .light.detection import VectorBlur
from .microscope import Microscope
from .samples import Canvas

DEFAULT_SHAPES = {2: (128, 128), 3: (16, 48, 48)}
SMALLEST_FIELD_PX = 8
MARGIN_IN_RESOLUTIONS = 6  # the Airy pattern holds under 2 % of its light farther out
HAZE_WIDTH_IN_RESOLUTIONS = 3

DEFAULT_SNR_DB = 30.0
TYPICAL = {"fluorescence": (1.49, 520.0), "coherent": (0.8, 633.0)}  # NA and wavelength in nm
ACOUSTIC_PIXEL_NM = 30_000.0
PIXEL_OVER_NYQUIST = 0.9


@dataclass(frozen=True)
class SceneLayout:
    """The sizes of a simulation, known before anything large is made."""

    shape: tuple[int, ...]  # the field in camera pixels
    canvas: Canvas  # on the truth's grid
    repeats: tuple[int, ...]  # points of `grid` for each pixel of the truth
    grid: Grid
    camera_view: tuple[slice, slice]

    def refine(self, image: np.ndarray) -> np.ndarray:
        """An image on the canvas as one on the grid, by repeating its pixels."""
        for axis, repeat in enumerate(self.repeats):
            image = np.repeat(image, repeat, axis)
        return image

    def on_truth_grid(self, images: np.ndarray) -> np.ndarray:
        """Images on the grid, (count, ...), sampled at the truth's pixels within the field."""
        centres = (slice(repeat // 2, None, repeat) for repeat in self.repeats)
        return images[:, *centres][:, *self.canvas.view]


def field_shape(
    sample: str | np.ndarray, shape: tuple[int, ...] | None, dimensions: int, upsample: int
) -> tuple[int, ...]:
    """The checked field in camera pixels: that which an array fills, unless one is asked for."""
    if shape is None and isinstance(sample, str):
        return DEFAULT_SHAPES[dimensions]
    available = None if isinstance(sample, str) else tuple(n // upsample for n in sample.shape)
    wanted = available if shape is None else shape
    if not isinstance(wanted, tuple | list) or len(wanted) != dimensions:
        raise SpeckleError(
            f"The shape is {wanted}, but the set-up is {dimensions}D. Give (y, x), "
            "or (z, y, x) together with a z-step (`z_step_nm`)."
        )
    wanted = tuple(
        check_count("number of planes", n)
        if axis < dimensions - 2
        else check_count("side of the field in camera pixels", n, SMALLEST_FIELD_PX)
        for axis, n in enumerate(wanted)
    )
    if available is not None and any(a > b for a, b in zip(wanted, available, strict=True)):
        raise SpeckleError(
            f"The shape is {wanted}, but at upsample {upsample} the sample fills only "
            f"{available} camera pixels. Leave the shape out, or give a larger sample."
        )
    return wanted


def lay_out(
    model: ImagingModel,
    shape: tuple[int, ...],
    upsample: int,
    periodic: bool,
    drift_px: float,
    light_cutoff: tuple[float, ...] | None = None,
) -> SceneLayout:
    """Choose the margins, and a grid that samples both the blur and the light at Nyquist's rate.

    `shape` and `drift_px` are in camera pixels. `light_cutoff`, in 1/nm, replaces the model's.
    """
    cutoffs = np.array(model.blur.cutoff_per_nm)
    truth_nm = np.array(model.voxel_nm) / upsample
    resolution_px = 1 / (cutoffs * truth_nm)
    reach = math.ceil(MARGIN_IN_RESOLUTIONS * resolution_px[-1] / upsample + drift_px / 2)
    margins = [(0, 0)] * len(shape)
    if not periodic:
        spare = [fft.next_fast_len(n + 2 * reach, real=True) - n for n in shape[-2:]]
        margins[-2:] = [(n // 2, n - n // 2) for n in spare]
    light_cutoff = light_cutoff or model.illumination.cutoff_per_nm
    band = np.maximum(cutoffs, np.nan_to_num(light_cutoff, posinf=0))
    repeats = np.ceil(2 * band * truth_nm - 1e-9).astype(int)
    if model.signal.parts == 2:
        repeats[:-2] = 1  # a field is propagated exactly between planes, however far apart
    canvas = Canvas(
        tuple(upsample * n for n in shape),
        tuple((upsample * before, upsample * after) for before, after in margins),
        tuple(resolution_px.tolist()),
        tuple(truth_nm.tolist()),
    )
    grid = Grid(tuple((repeats * canvas.shape).tolist()), tuple((truth_nm / repeats).tolist()))
    rows, columns = (slice(margins[a][0], margins[a][0] + shape[a]) for a in (-2, -1))
    return SceneLayout(shape, canvas, tuple(repeats.tolist()), grid, (rows, columns))


def draw_haze(density: np.ndarray, canvas: Canvas) -> np.ndarray:
    """Another layer of the same sample, far out of focus, with a mean of 1 in the field."""
    width_px = HAZE_WIDTH_IN_RESOLUTIONS * np.array(canvas.resolution_px)
    spectrum = ndimage.fourier_gaussian(fft.fftn(density[..., ::-1, ::-1]), width_px)
    haze = np.maximum(fft.ifftn(spectrum).real, 0)
    return haze / haze[canvas.view].mean()


def simulated_model(
    optics: Optics,
    pixel_nm: float,
    z_step_nm: float | None = None,
    holograms: bool = False,
    psf: ArrayLike | None = None,
    microscope: Microscope | None = None,
) -> ImagingModel:
    """The model that `simulate` follows, given an even beam and a level sample."""
    voxel_nm = voxel_size_nm(pixel_nm, z_step_nm)
    for name, length_nm in (("pixel size", pixel_nm), ("z-step", z_step_nm)):
        check_plausible(name, length_nm or 0, PLAUSIBLE_LENGTH_NM, "nm")
    blur: Blur | None = None
    if microscope is not None:
        _check_microscope(microscope, optics, psf, is_volume=len(voxel_nm) == 3)
        blur = VectorBlur(detection_pupil(optics), microscope, len(voxel_nm))
    elif psf is not None:
        if np.iscomplexobj(psf) and optics.modality != "coherent":
            raise SpeckleError(f"The PSF is complex, but {optics.modality} needs a real one.")
        volume, signed = z_step_nm is not None, optics.modality != "fluorescence"
        psf = np.asarray(psf)
        blur = measured_blur(psf, pixel_nm, z_step_nm=z_step_nm, volume=volume, signed=signed)
    elif optics.modality == "photoacoustic":
        blur = BandPassBlur.sampled_by(voxel_nm)
    illumination = None
    if len(voxel_nm) == 2 and (microscope is not None or is_two_photon(optics)):
        pupil = illumination_pupil(optics)
        illumination = PlaneSpeckle(VolumeSpeckle(pupil, bool(microscope), pupil.is_two_photon))
    return imaging_model(
        optics,
        pixel_nm,
        z_step_nm=z_step_nm,
        blur=blur,
        illumination=illumination,
        hologram_planes=int(holograms),  # the sample that is drawn has its own depth
        vectorial=microscope is not None,
    )


def _check_microscope(microscope: object, optics: Optics, psf: object, is_volume: bool) -> None:
    """Refuse a microscope that does not go with the rest of a simulation."""
    if not isinstance(microscope, Microscope):
        raise SpeckleError(f"The microscope is {microscope!r}. Give a Microscope, or leave it out.")
    if optics.modality != "fluorescence":
        raise SpeckleError(
            f"A microscope with vectorial light is simulated only in fluorescence, not in "
            f"{optics.modality} imaging. Leave its settings out, or simulate fluorescence."
        )
    if psf is not None:
        raise SpeckleError(
            "Both a PSF and a microscope with vectorial light were given, and each sets the blur. "
            "Choose one."
        )
    if microscope.tirf_inner_na is None:
        return
    if is_volume:
        raise SpeckleError(
            "TIRF lights one plane, not a volume. Leave out the ring or the z-step (`z_step_nm`)."
        )
    if microscope.tirf_inner_na >= (outer_na := illumination_pupil(optics).na):
        raise SpeckleError(
            f"The TIRF ring starts at NA {microscope.tirf_inner_na:g}, but the illumination ends "
            f"at NA {outer_na:g}. Lower the ring's inner NA, or use an objective of higher NA."
        )


def check_psf_spacing(
    psf_nm: tuple[float | None, ...], camera_nm: tuple[float | None, ...]
) -> None:
    """Refuse a PSF whose (pixel size, z-step), where known, are not the simulated camera's."""
    for name, theirs, ours in zip(("pixel size", "z-step"), psf_nm, camera_nm, strict=True):
        if theirs and ours and not math.isclose(theirs, ours, rel_tol=1e-3):
            raise SpeckleError(
                f"The PSF's {name} is {theirs:g} nm, but the simulation's is {ours:g} nm. "
                f"Simulate with {theirs:g} nm."
            )


def choose_noise(asked: Acquisition, faults: Faults) -> tuple[Camera | None, float | None]:
    """The camera or the signal-to-noise ratio in dB, whichever applies; the other is None."""
    optics, camera, snr_db = asked.optics, asked.camera, asked.snr_db
    if snr_db is not None and snr_db != math.inf:
        check_number("signal-to-noise ratio in dB", snr_db, -60, 200)
    if optics.modality == "fluorescence":
        if camera is not None and snr_db is not None:
            raise SpeckleError(
                f"Both a camera and Gaussian noise at {snr_db:g} dB were given. Choose one."
            )
        return (camera or Camera(), None) if snr_db is None else (None, snr_db)
    if camera is not None:
        raise SpeckleError(
            f"A camera counts photons, but {optics.modality} frames are amplitudes. "
            "Set their Gaussian noise instead (`snr_db`)."
        )
    if optics.modality == "coherent" and (faults.speckle_contrast != 1 or faults.haze):
        raise SpeckleError(
            "Speckle contrast and haze describe an intensity, not a coherent field. "
            "Leave them out, or simulate fluorescence."
        )
    return None, DEFAULT_SNR_DB if snr_db is None else snr_db


def example_microscope(optics: Optics) -> Microscope | None:
    """A perfect objective with vectorial light, for the modality that has one."""
    return Microscope() if optics.modality == "fluorescence" else None


def example_set_up(optics: Optics) -> tuple[Optics, float]:
    """`optics` with what it lacks filled in, and a pixel size in nm that suits it."""
    if optics.modality == "photoacoustic":
        return optics, ACOUSTIC_PIXEL_NM
    na, wavelength_nm = TYPICAL[optics.modality]
    if optics.modality == "coherent":
        wavelength_nm = optics.excitation_nm or wavelength_nm
    optics = replace(optics, na=optics.na or na, emission_nm=optics.emission_nm or wavelength_nm)
    return optics, float(f"{PIXEL_OVER_NYQUIST * nyquist_nm(theoretical_blur(optics, 2))[-1]:.2g}")
