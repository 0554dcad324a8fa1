"""What a calibration says of an acquisition, and what to change at the microscope."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._calibration import Calibration, advice
from .._optics.grid import Grid
from .._optics.imaging import nyquist_nm, sampling_warnings
from .._optics.model import ImagingModel
from .._pipeline.report.findings import LOW_CONTRAST
from .._pipeline.source import Source
from .._screening.report import describe_spoilage

Level = Literal["good", "advice", "problem"]

# The mean of this many patterns is even to a tenth.
ENOUGH_FRAMES = 100
# In a pixel of the size that the optics need. Through the objective, speckle's contrast on a dense
# sample is about 0.4, so at 6 photons it is no stronger than their noise, and at 1 far weaker.
FEW_PHOTONS, TOO_FEW_PHOTONS = 6, 1
# More than the peaks of a few bright spots.
MUCH_SATURATION = 0.01
CONTRAST_FRAMES = 48


@dataclass(frozen=True)
class Finding:
    """A problem spoils the result. Advice would make it better."""

    topic: str
    level: Level
    text: str


def judge_frames(source: Source, frame_count: int, pixel_nm: float | None) -> Iterator[Finding]:
    """`source` holds the first of `frame_count` frames."""
    calibration = source.calibration
    yield _speckle(source)
    yield _frames(source, frame_count)
    if calibration.gain:
        yield _photons(calibration, calibration.gain)
    if calibration.model.signal.counts_photons:
        yield _saturation(calibration)
        if not calibration.is_scan:
            yield _movement(calibration, pixel_nm)
    spoilage = describe_spoilage(
        source.validity,
        needs_new_patterns=calibration.model.illumination.is_random,
        makes_claims=False,
    )
    level: Level = "problem" if spoilage.is_flawed else "advice" if spoilage.warnings else "good"
    yield Finding("spoilt frames", level, " ".join(spoilage.warnings) or "No frame is spoilt.")


def judge_sampling(model: ImagingModel, excess_cutoff_per_px: float | None) -> Finding:
    if excess_cutoff_per_px is not None:
        return Finding(
            "sampling",
            "advice",
            "The frames hold finer detail than these optics can pass. Check the pixel size "
            f"({model.pixel_nm:.4g} nm, with any binning), the NA and the wavelength, and use raw "
            "frames that were not denoised.",
        )
    if warnings := sampling_warnings(model):
        return Finding("sampling", "advice", " ".join(warnings))
    limit_nm = nyquist_nm(model.blur)[-1]
    text = f"Pixels of {model.pixel_nm:.4g} nm suit these optics, which need about {limit_nm:.0f}"
    return Finding("sampling", "good", f"{text} nm or less.")


def _speckle(source: Source) -> Finding:
    model = source.calibration.model
    if not source.calibration.has_speckle:
        return Finding(
            "speckle",
            "problem",
            "No speckle shows, so the result would be no sharper than an ordinary image. Check "
            "that the diffuser is in the beam, moves between frames and is still during each, and "
            "that there is enough light.",
        )
    if not model.signal.counts_photons:
        return Finding("speckle", "good", "The speckle changes from frame to frame.")
    contrast = _contrast(source)
    text = f"The speckle changes the brightness by {100 * contrast:.0f} % from frame to frame."
    if contrast >= LOW_CONTRAST * _dense_contrast(model):
        return Finding("speckle", "good", text)
    return Finding(
        "speckle",
        "advice",
        f"{text} That is faint. Hold the diffuser still during each exposure, use a polarised, "
        "single-mode laser, and focus where there is less out-of-focus light.",
    )


def _contrast(source: Source) -> float:
    """The fluctuation beyond the noise, over the brightness, both as root mean squares."""
    calibration, whole = source.calibration, (slice(None), slice(None))
    count = source.frames.shape[0]
    numbers = np.linspace(0, count - 1, min(count, CONTRAST_FRAMES)).astype(int).tolist()
    frames = np.concatenate(
        [calibration.read(source.frames, slice(n, n + 1), whole) for n in numbers]
    )
    excess = frames.var(axis=0, ddof=1) - calibration.noise_variance(calibration.mean, whole)
    power = np.mean(calibration.mean.astype(float) ** 2)
    return float(np.sqrt(max(excess.mean(dtype=float), 0) / power)) if power else 0.0


def _dense_contrast(model: ImagingModel) -> float:
    """That of a thin, even sample, which is the least: a sparser one averages fewer grains."""
    grid = Grid((64, 64), (model.nyquist_px[-1] * model.pixel_nm / 2,) * 2)
    return float(
        np.sqrt(np.mean(model.illumination.spectrum(grid) * abs(model.transfer(grid)) ** 2))
    )


def _frames(source: Source, frame_count: int) -> Finding:
    calibration = source.calibration
    is_random = calibration.model.illumination.is_random
    if calibration.is_scan or not is_random:
        unmeasured = ", so movement cannot be measured" * calibration.is_scan
        text = f"The {frame_count} frames are steps of one pattern{unmeasured}."
        if frame_count >= advice.FEWEST_ADVISED_FRAMES or not is_random:
            return Finding("frames", "good", text)
        return Finding("frames", "advice", f"{text} For speckle, record {ENOUGH_FRAMES} or more.")
    seen = source.validity.planes[0].count
    worth = round(frame_count * calibration.independent_frames / seen)
    is_slow = calibration.frame_correlation > advice.NOTABLE_CORRELATION
    # A few frames that are spoilt, or a trace of correlation, are no reason to record again.
    counted = worth if is_slow or 2 * source.frames.shape[0] < seen else frame_count
    text = f"There are {frame_count} frames."
    if counted < frame_count:
        text = f"The {frame_count} frames are worth about {counted}."
    if is_slow:
        text += " Each is too like the one before: move the diffuser further between frames."
    elif counted < ENOUGH_FRAMES:
        text += f" Record {ENOUGH_FRAMES} or more, or the result may look mottled."
    level: Level = "advice" if is_slow or counted < ENOUGH_FRAMES else "good"
    return Finding("frames", "problem" if counted < advice.FEWEST_ADVISED_FRAMES else level, text)


def _photons(calibration: Calibration, gain: float) -> Finding:
    light = calibration.mean.clip(0).astype(float)
    # Weighted by the light itself, so that an empty background does not count.
    photons = float((light**2).sum() / max(light.sum(), 1e-30)) / gain
    text = f"The structures give about {float(f'{photons:.2g}'):g} photons a pixel in each frame."
    pooled = photons * max(calibration.model.nyquist_px[-1], 1) ** 2
    if pooled >= FEW_PHOTONS:
        return Finding("photons", "good", text)
    return Finding(
        "photons",
        "advice" if pooled >= TOO_FEW_PHOTONS else "problem",
        f"{text} Noise will hide the finest detail: raise the laser power or the exposure.",
    )


def _saturation(calibration: Calibration) -> Finding:
    share = calibration.saturated_fraction
    if share <= advice.NOTABLE_SATURATION:
        return Finding("saturation", "good", "The camera is not saturated.")
    return Finding(
        "saturation",
        "problem" if share > MUCH_SATURATION else "advice",
        f"{100 * share:.2g} % of the pixels are saturated (they reach {calibration.saturation:g} "
        "counts), so the brightest structures will not be reliable. Lower the laser power or the "
        "exposure.",
    )


def _movement(calibration: Calibration, pixel_nm: float | None) -> Finding:
    movement = calibration.correction.movement
    kinds = (
        ("drifts", movement.drift_range_px, advice.NOTABLE_RANGE_PX, "let the stage settle"),
        ("shakes", movement.jitter_rms_px, advice.NOTABLE_JITTER_PX, "damp the stage's vibration"),
        ("deforms", movement.deformation_range_px, advice.NOTABLE_RANGE_PX, "record faster"),
    )

    def length(size_px: float) -> str:
        return f"{size_px * pixel_nm:.0f} nm" if pixel_nm else f"{size_px:.1f} pixels"

    texts = [
        f"The sample {verb} by {length(size_px)}. "
        f"That can be corrected, but it is better to {remedy}."
        for verb, size_px, notable_px, remedy in kinds
        if size_px > notable_px
    ]
    if (calibration.fast_motion > 0).any():
        texts.append(
            "Something moves too fast to correct, such as a passing vesicle, and will be blurred. "
            "Record faster."
        )
    level: Level = "advice" if texts else "good"
    return Finding("movement", level, " ".join(texts) or "The sample holds still.")
