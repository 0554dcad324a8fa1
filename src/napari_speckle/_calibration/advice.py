"""What can be wrong with an acquisition: each condition, its threshold and its remedy.

Each function yields the warnings that apply, if any. The report and the quick check both use them.
"""

from collections.abc import Iterator
from math import prod

import numpy as np

from .._base import CodedWarning
from .._optics.model import ImagingModel
from .calibration import Calibration
from .camera.filtering import Filtering
from .motion.movement import Flow, Movement

# The mean of fewer patterns is uneven by about a fifth (1/√30), which the eye takes for structure.
FEWEST_ADVISED_FRAMES = 30
ENOUGH_FRAMES = 100  # their mean is even to a tenth
# The frames are then worth about half their number: (1 − c)/(1 + c).
NOTABLE_CORRELATION = 0.3
NOTABLE_RANGE_PX = 0.5  # one pixel of a result that is upsampled twice
NOTABLE_JITTER_PX = NOTABLE_RANGE_PX / 12**0.5  # blurs as much as a steady drift that long
NOTABLE_FLOW_NYQUIST_PX = 1.5  # within a window of a film. The fastest parts are then lost.
NOTABLE_SATURATION = 1e-4  # more than a lone pixel in a field of 100 × 100
MUCH_SATURATION = 0.01  # more than the peaks of a few bright spots
# Of the model's contrast. It takes sixteen times the light to make up for this.
LOW_CONTRAST = 0.25
# In a pixel of the size that the optics need. Through the objective, speckle's contrast on a dense
# sample is about 0.4, so at 6 photons it is no stronger than their noise, and at 1 far weaker.
FEW_PHOTONS, TOO_FEW_PHOTONS = 6, 1
# Dividing by this power makes a frame's photon noise five times the others' in variance.
DARK_FRAME_POWER = 0.2
# One pixel in six then has a faulty neighbour, so repairs lean on repairs.
MANY_HOT = 0.02
# Light then fills even the spectrum's corners, at √½ cycles a pixel, and it is faint for 6 % more.
NOISE_HIDDEN_CUTOFF_PER_PX = 0.75
SIGNS_OF_FILTERING: dict[Filtering, str] = {
    "median": "neighbouring pixels are often exactly equal, as after a median filter",
    "smoothed": "their noise is shared between neighbouring pixels",
    "averaged": "their noise lasts from one frame to the next",
    "missing": "they have no noise but that of rounding",
}
NO_SPECKLE = CodedWarning(
    "no-speckle",
    "No speckle was found: the frames differ only by noise, brightness or position, so "
    "the result cannot be sharper than an ordinary image. Check that the diffuser is in the "
    "beam, moves between frames and is still during each, and that there is enough light.",
)


def acquisition_warnings(
    calibration: Calibration, movement: Movement, frame_numbers: np.ndarray
) -> Iterator[CodedWarning]:
    """For a report. `movement` is what was found, corrected or not. Numbers are the file's."""
    count, model, known = len(frame_numbers), calibration.model, calibration.known
    if not calibration.has_speckle:
        yield NO_SPECKLE
    if calibration.expects_speckle:
        yield from few_frames(count, count, FEWEST_ADVISED_FRAMES)
    if calibration.keeps_changing and not calibration.fast_motion.any():
        yield CodedWarning(
            "sample-changed",
            "The sample changed during the recording in a way that could not be followed. That "
            f"blurs the result, and may add false detail. {_faster(count)}",
        )
    else:
        yield from similar_speckle(calibration, count, round(calibration.independent_frames))
    yield from saturation(calibration)
    yield from moving_sample(calibration, movement, count, model.pixel_nm)
    is_aliased = model.blur.cutoff_per_nm[-1] * model.pixel_nm > NOISE_HIDDEN_CUTOFF_PER_PX
    if is_aliased and known.gain is known.read_noise is known.noise_spectrum is None:
        yield CodedWarning(
            "noise-unknown",
            "The pixels are too coarse to tell the noise from fine detail, so the noise may be "
            "misjudged. Give the camera's gain, offset and read noise.",
        )
    correction = calibration.correction
    if (share := len(correction.repair.pixels) / prod(calibration.mean.shape[-2:])) > MANY_HOT:
        yield CodedWarning(
            "many-hot-pixels",
            f"{100 * share:.0f} % of the pixels looked faulty and were replaced, which is a lot. "
            "Check the pixel size and use raw frames; then give the camera's maps, or turn "
            "hot-pixel correction off.",
        )
    if len(dark := frame_numbers[correction.frame_power < DARK_FRAME_POWER]):
        yield CodedWarning(
            "dark-frames",
            f"{len(dark)} of the frames are almost dark (the first is frame {dark[0]}, counting "
            "from 0) and add mostly noise. Remove them.",
        )
    yield from excess_detail(model, calibration.excess_cutoff_per_px)


def filtered_frames(filtering: Filtering | None) -> Iterator[CodedWarning]:
    """If the frames' noise shows that they are not raw."""
    if filtering is not None:
        yield CodedWarning(
            "altered-values",
            f"The frames seem to have been denoised or resampled: {SIGNS_OF_FILTERING[filtering]}. "
            "Noise may then pass for detail, so the resolution cannot be measured. Use raw frames, "
            "with the camera's noise reduction and averaging turned off.",
        )


def few_frames(count: int, worth: int, fewest: int) -> Iterator[CodedWarning]:
    """If `count` frames are `worth` fewer than the `fewest` independent patterns."""
    if worth < fewest:
        what = f"The {count} frames are worth about {worth}"
        what = what if worth < count else f"There are only {count} frames"
        remedy = f"Speckle will leave the result mottled: record {ENOUGH_FRAMES} or more."
        yield CodedWarning("few-frames", f"{what}. {remedy}")


def similar_speckle(calibration: Calibration, count: int, worth: int) -> Iterator[CodedWarning]:
    """If the diffuser is so slow that `count` frames are `worth` far fewer."""
    has_diffuser = calibration.expects_speckle and not calibration.is_scan
    if has_diffuser and calibration.frame_correlation > NOTABLE_CORRELATION:
        yield CodedWarning(
            "correlated-frames",
            "Consecutive frames show similar speckle (correlation "
            f"{calibration.frame_correlation:.1f}), so the {count} frames are worth about {worth}. "
            "Move the diffuser further between frames.",
        )


def faint_speckle(contrast: float, expected: float, measured: str) -> Iterator[CodedWarning]:
    """If the contrast is far below the model's. `measured` is a sentence that states it."""
    if contrast < LOW_CONTRAST * expected:
        yield CodedWarning(
            "low-contrast",
            f"{measured} That is faint. Hold the diffuser still during each exposure, use a "
            "polarised, single-mode laser, and focus where there is less out-of-focus light.",
        )


def few_photons(per_nyquist_pixel: float, measured: str) -> Iterator[CodedWarning]:
    """If the speckle is no stronger than photon noise. `measured` is a sentence with the count."""
    if per_nyquist_pixel < FEW_PHOTONS:
        remedy = "Noise will hide the finest detail: raise the laser power or the exposure."
        yield CodedWarning("few-photons", f"{measured} {remedy}")


def saturation(calibration: Calibration) -> Iterator[CodedWarning]:
    """If more than a lone pixel is often clipped."""
    if calibration.saturated_fraction > NOTABLE_SATURATION:
        yield CodedWarning(
            "saturation",
            f"{100 * calibration.saturated_fraction:.3g} % of the pixels are saturated (they "
            f"reach {calibration.saturation:g} counts), so the brightest structures are not "
            "reliable. Lower the laser power or the exposure.",
        )


def moving_sample(
    calibration: Calibration, movement: Movement, count: int, pixel_nm: float | None
) -> Iterator[CodedWarning]:
    """If the sample drifts, shakes or deforms over `count` frames, or a part of it moves fast."""
    is_followed = isinstance(movement.deformation, Flow)
    bent_px = NOTABLE_FLOW_NYQUIST_PX * movement.shifter.nyquist_px * is_followed
    kinds = (
        ("moved", movement.drift_range_px, NOTABLE_RANGE_PX, "let the stage settle"),
        ("shook", movement.jitter_rms_px, NOTABLE_JITTER_PX, "damp the stage's vibration"),
        (
            "changed shape",
            movement.deformation_range_px,
            bent_px or NOTABLE_RANGE_PX,
            "use fewer frames",
        ),
    )
    events, remedies = [], ["Record faster"]
    for verb, size_px, notable_px, remedy in kinds:
        if size_px > notable_px:
            size = f"{size_px:.1f} pixels"
            size = f"{size_px * pixel_nm:.0f} nm ({size})" if pixel_nm else size
            events.append(f"{verb} by {size}")
            remedies.append(remedy)
    if events:
        outcome = "Drift correction is off, so this blurs the result: turn it on."
        if calibration.known.correct_drift:
            outcome = "Drift correction undoes this, but the edges of the field are less reliable."
            if movement.deformation:
                outcome += " The result has its shape at the middle of the recording."
        text = f"The sample {' and '.join(events)}. {outcome} {', or '.join(remedies)}."
        yield CodedWarning("movement", text)
    if (share := np.mean(calibration.fast_motion > 0)) > 0:
        yield CodedWarning(
            "fast-motion",
            f"In {100 * share:.2g} % of the field something moved or changed too fast to correct, "
            "such as a passing vesicle. Do not trust the detail there: a map of misfit shows it "
            f"above 1. {_faster(count)}",
        )


def excess_detail(model: ImagingModel, cutoff_per_px: float | None) -> Iterator[CodedWarning]:
    """If the frames reach a `cutoff_per_px` that the model's optics cannot pass."""
    if cutoff_per_px is not None:
        yield CodedWarning(
            "detail-beyond-cutoff",
            f"The frames hold detail as fine as {model.pixel_nm / cutoff_per_px:.0f} nm, but the "
            f"stated optics pass nothing finer than {1 / model.blur.cutoff_per_nm[-1]:.0f} nm. "
            f"Check the pixel size ({model.pixel_nm:.4g} nm, with any binning and extra "
            "magnification), the NA and the wavelength, or the PSF, and use raw frames that were "
            "not denoised or resampled.",
        )


def _faster(count: int) -> str:
    window = max(count // 2, FEWEST_ADVISED_FRAMES)
    shorter = f", or try a shorter window (`window_frames={window}`)" * (window < count)
    return f"Record faster{shorter}."
