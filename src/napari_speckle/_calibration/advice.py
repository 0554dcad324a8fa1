"""Warnings in plain words, each with its remedy."""

from collections.abc import Iterator
from math import prod

import numpy as np

from .._base.coded_warnings import CodedWarning
from .calibration import Calibration
from .motion.movement import Movement

# The mean of fewer patterns is uneven by about a fifth (1/√30), which the eye takes for structure.
FEWEST_ADVISED_FRAMES = 30
# The frames are then worth about half their number: (1 − c)/(1 + c).
NOTABLE_CORRELATION = 0.3
NOTABLE_RANGE_PX = 0.5  # one pixel of a result that is upsampled twice
NOTABLE_JITTER_PX = NOTABLE_RANGE_PX / 12**0.5  # blurs as much as a steady drift that long
NOTABLE_SATURATION = 1e-4  # more than a lone pixel in a field of 100 × 100
# Dividing by this power makes a frame's photon noise five times the others' in variance.
DARK_FRAME_POWER = 0.2
# One pixel in six then has a faulty neighbour, so repairs lean on repairs.
MANY_HOT = 0.02
# Light then fills even the spectrum's corners, at √½ cycles a pixel, and it is faint for 6 % more.
NOISE_HIDDEN_CUTOFF_PER_PX = 0.75
NO_SPECKLE = CodedWarning(
    "no-speckle",
    "No speckle was found: the frames differ only by noise, brightness or position, so "
    "the result cannot be sharper than an ordinary image. Check that the diffuser moves "
    "between frames and is still during each, and that there is enough light.",
)


def acquisition_warnings(
    calibration: Calibration, movement: Movement, frame_numbers: np.ndarray, *, keeps_changing: bool
) -> Iterator[CodedWarning]:
    """`movement` is what was found, whether or not it is corrected. Numbers are the file's."""
    count = len(movement.path_px)
    if not calibration.has_speckle:
        yield NO_SPECKLE
    if count < FEWEST_ADVISED_FRAMES and calibration.model.illumination.is_random:
        yield CodedWarning(
            "few-frames",
            f"There are only {count} frames. That is too few, and the result will be mottled: "
            "record 100 or more.",
        )
    correlation, independent = calibration.frame_correlation, round(calibration.independent_frames)
    if keeps_changing and not calibration.fast_motion.any():
        yield CodedWarning(
            "sample-changed",
            "The sample changed during the recording in a way that could not be followed. That "
            f"blurs the result, and may add false detail. {_faster(count)}",
        )
    elif correlation > NOTABLE_CORRELATION and not calibration.is_scan:
        yield CodedWarning(
            "correlated-frames",
            f"Consecutive frames show similar speckle (correlation {correlation:.1f}), so the "
            f"{count} frames are worth about {independent}. Move the diffuser further between "
            "frames.",
        )
    if calibration.saturated_fraction > NOTABLE_SATURATION:
        yield CodedWarning(
            "saturation",
            f"{100 * calibration.saturated_fraction:.3g} % of the pixels are saturated (they "
            f"reach {calibration.saturation:g} counts), so the brightest structures are not "
            "reliable. Lower the laser power or the exposure.",
        )
    yield from _movement_warnings(calibration, movement)
    model, known = calibration.model, calibration.known
    is_aliased = model.blur.cutoff_per_nm[-1] * model.pixel_nm > NOISE_HIDDEN_CUTOFF_PER_PX
    if is_aliased and known.gain is known.read_noise is known.noise_spectrum is None:
        yield CodedWarning(
            "noise-unknown",
            "The pixels are too coarse to tell the noise from fine detail, so the noise may be "
            "misjudged. Give the camera's gain, offset and read noise.",
        )
    if (share := len(calibration.hot_pixels) / prod(calibration.mean.shape[-2:])) > MANY_HOT:
        yield CodedWarning(
            "many-hot-pixels",
            f"{100 * share:.0f} % of the pixels looked faulty and were replaced, which is a lot. "
            "Check the pixel size and use raw frames; then give the camera's maps, or turn "
            "hot-pixel correction off.",
        )
    if len(dark := frame_numbers[calibration.frame_power < DARK_FRAME_POWER]):
        yield CodedWarning(
            "dark-frames",
            f"{len(dark)} of the frames are almost dark (the first is frame {dark[0]}, counting "
            "from 0) and add mostly noise. Remove them.",
        )
    if calibration.excess_cutoff_per_px is not None:
        yield CodedWarning(
            "detail-beyond-cutoff",
            "The frames hold detail as fine as "
            f"{model.pixel_nm / calibration.excess_cutoff_per_px:.0f} nm, but the stated optics "
            f"pass nothing finer than {1 / model.blur.cutoff_per_nm[-1]:.0f} nm. Check the pixel "
            f"size ({model.pixel_nm:.4g} nm, with any binning and extra magnification), the NA "
            "and the wavelength, or the PSF, and use raw frames that were not denoised or "
            "resampled.",
        )


def _movement_warnings(calibration: Calibration, movement: Movement) -> Iterator[CodedWarning]:
    kinds = (
        ("moved", movement.drift_range_px, NOTABLE_RANGE_PX, "let the stage settle"),
        ("shook", movement.jitter_rms_px, NOTABLE_JITTER_PX, "damp the stage's vibration"),
        ("changed shape", movement.deformation_range_px, NOTABLE_RANGE_PX, "use fewer frames"),
    )
    if notable := [kind for kind in kinds if kind[1] > kind[2]]:
        what = " and ".join(
            f"{verb} by {size_px * calibration.model.pixel_nm:.0f} nm ({size_px:.1f} pixels)"
            for verb, size_px, *_ in notable
        )
        outcome = "Drift correction is off, so this blurs the result: turn it on."
        if calibration.known.correct_drift:
            outcome = "This was corrected, but the edges of the field are less reliable."
            outcome += " Its shape is that at the middle of the recording." * bool(
                movement.deformation
            )
        remedy = max(notable, key=lambda kind: kind[1] / kind[2])[3]
        yield CodedWarning("movement", f"The sample {what}. {outcome} Record faster, or {remedy}.")
    if (share := np.mean(calibration.fast_motion > 0)) > 0:
        yield CodedWarning(
            "fast-motion",
            f"In {100 * share:.2g} % of the field something moved or changed too fast to correct, "
            "such as a passing vesicle. Do not trust the detail there: a map of misfit shows it "
            f"above 1. {_faster(len(movement.path_px))}",
        )


def _faster(count: int) -> str:
    window = max(count // 2, FEWEST_ADVISED_FRAMES)
    shorter = f", or try a shorter window (`window_frames={window}`)" * (window < count)
    return f"Record faster{shorter}."
