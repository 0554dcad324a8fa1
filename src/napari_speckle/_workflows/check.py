"""The quick check: a few frames' calibration, and verdicts from the advice of a report."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import isqrt, prod
from typing import Literal

import numpy as np

from .._base import SpeckleError, Steps, part_of
from .._base.coded_warnings import WarningCode, code_of
from .._base.regions import Region, sizes, whole
from .._calibration import Calibration, KnownCalibration, advice
from .._calibration.known import check_map_shapes
from .._calibration.stand_in import (
    FEWEST_FRAMES,
    NYQUIST_PER_PX,
    cutoff_seen_per_px,
    stand_in_model,
)
from .._io import Stack
from .._io.read import camera_frames
from .._optics.imaging import nyquist_nm, question_typed_pixel, sampling_warnings, unknowns
from .._optics.measured.periodic import PeriodicLight
from .._optics.model import Grid, ImagingModel
from .._optics.optics import Optics, modality_of
from .._pipeline.blind_optics import periodic_light_in
from .._pipeline.calibrated_stack import calibrate_stack
from .._pipeline.quick_look import most_active_box, reads_regions
from .._pipeline.request.doubts import setting_doubts
from .._pipeline.request.plan import as_stack, optics_by_channel, wanted_region
from .._pipeline.request.references import build_model, known_calibration, why_planes_stay_apart
from .._pipeline.request.series import split_series
from .._pipeline.request.settings import Settings
from .._pipeline.source import Source
from .._screening.frames import FrameView, check_frames, evenly_spaced, first_number, map_within
from .._screening.report import describe_spoilage

CONTRAST_FRAMES = 48

# Screening and calibration take a second or two for this many values.
MOST_VALUES = 2_500_000
# The calibration's own tile, below which movement and noise are poorly measured; and three.
SIDES_PX = (64, 192)
MOST_FRAMES = 1000
# Where frames can only be decoded whole, this many pixels take a few seconds.
MOST_DECODED_PIXELS = 200_000_000


@dataclass(frozen=True)
class Finding:
    """The verdict on one topic. A problem spoils the result, and advice would make it better."""

    topic: str
    level: Literal["good", "advice", "problem"]
    text: str
    code: WarningCode | None = None  # of its first warning; None if it is good


def verdict(topic: str, warnings: Iterable[str], good: str, is_problem: bool = False) -> Finding:
    """The warnings as advice, or as a problem. If there are none, the `good` text."""
    if not (found := list(warnings)):
        return Finding(topic, "good", good)
    return Finding(topic, "problem" if is_problem else "advice", " ".join(found), code_of(found[0]))


def judge_frames(source: Source, frame_count: int, pixel_nm: float | None) -> Iterator[Finding]:
    """A finding for each topic that applies. `source` holds the first of `frame_count` frames."""
    calibration = source.calibration
    yield _speckle(source)
    yield _frames(source, frame_count)
    if calibration.gain:
        yield _photons(calibration, calibration.gain)
    if calibration.model.signal.counts_photons:
        clipping = advice.saturation(calibration)
        is_much = calibration.saturated_fraction > advice.MUCH_SATURATION
        yield verdict("saturation", clipping, "The camera is not saturated.", is_much)
        if not calibration.is_scan:
            movement = calibration.correction.movement
            moving = advice.moving_sample(calibration, movement, frame_count, pixel_nm)
            yield verdict("movement", moving, "The sample holds still.")
    if filtered := [each for each in calibration.warnings if code_of(each) == "altered-values"]:
        yield verdict("denoising", filtered, "", is_problem=True)
    spoilage = describe_spoilage(
        source.validity, needs_new_patterns=calibration.expects_speckle, makes_claims=False
    )
    yield verdict("spoilt frames", spoilage.warnings, "No frame is spoilt.", spoilage.is_flawed)


def judge_sampling(model: ImagingModel, excess_cutoff_per_px: float | None) -> Finding:
    """Whether the pixels suit the stated optics, and those the detail that the frames hold."""
    warnings = list(advice.excess_detail(model, excess_cutoff_per_px)) or sampling_warnings(model)
    limit_nm = nyquist_nm(model.blur)[-1]
    text = f"Pixels of {model.pixel_nm:.4g} nm suit these optics, which need about {limit_nm:.0f}"
    return verdict("sampling", warnings, f"{text} nm or less.")


def _speckle(source: Source) -> Finding:
    model = source.calibration.model
    if not source.calibration.has_speckle:
        return Finding("speckle", "problem", str(advice.NO_SPECKLE), advice.NO_SPECKLE.code)
    if not model.signal.counts_photons:
        return Finding("speckle", "good", "The speckle changes from frame to frame.")
    if isinstance(light := model.illumination, PeriodicLight):
        text = (
            f"The light is fringes or a grid of spots, with a period of {light.period_nm:.0f} nm."
        )
        return Finding("speckle", "good", text)
    contrast = _contrast(source)
    text = f"The speckle changes the brightness by {100 * contrast:.0f} % from frame to frame."
    return verdict("speckle", advice.faint_speckle(contrast, _dense_contrast(model), text), text)


def _contrast(source: Source) -> float:
    """The fluctuation beyond the noise, over the brightness, both as root mean squares."""
    calibration, frames = source.calibration, source.frames
    numbers = evenly_spaced(frames.shape[0], CONTRAST_FRAMES)
    some = np.concatenate([calibration.read(frames, slice(n, n + 1), ()) for n in numbers])
    excess = some.var(axis=0, ddof=1) - calibration.noise_variance(calibration.mean, ())
    power = np.mean(calibration.mean.astype(float) ** 2)
    return float(np.sqrt(max(excess.mean(dtype=float), 0) / power)) if power else 0.0


def _dense_contrast(model: ImagingModel) -> float:
    """That of a thin, even sample, which is the least: a sparser one averages fewer grains."""
    grid = Grid((64, 64), (model.nyquist_px[-1] * model.pixel_nm / 2,) * 2)
    passed = model.illumination.spectrum(grid) * abs(model.transfer(grid)) ** 2
    return float(np.sqrt(np.mean(passed)))


def _frames(source: Source, count: int) -> Finding:
    calibration, fewest = source.calibration, advice.FEWEST_ADVISED_FRAMES
    if calibration.is_scan or not calibration.expects_speckle:
        unmeasured = ", so movement cannot be measured" * calibration.is_scan
        text = f"The {count} frames are steps of one pattern{unmeasured}."
        warnings = [*advice.few_frames(count, count, fewest)] if calibration.expects_speckle else []
        finding = verdict("frames", warnings, text)
        return replace(finding, text=" ".join([text, *warnings]))
    seen = source.validity.planes[0].count
    worth = round(count * calibration.independent_frames / seen)
    warnings = list(advice.similar_speckle(calibration, count, worth))
    # A few frames that are spoilt, or a trace of correlation, are no reason to record again.
    worth = worth if warnings or 2 * source.frames.shape[0] < seen else count
    warnings = warnings or list(advice.few_frames(count, worth, advice.ENOUGH_FRAMES))
    text = f"The {count} frames are worth about {worth}."
    text = text if worth < count else f"There are {count} frames."
    return verdict("frames", warnings, text, worth < fewest)


def _photons(calibration: Calibration, gain: float) -> Finding:
    light = calibration.mean.clip(0).astype(float)
    # Weighted by the light itself, so that an empty background does not count.
    photons = float((light**2).sum() / max(light.sum(), 1e-30)) / gain
    text = f"The structures give about {float(f'{photons:.2g}'):g} photons a pixel in each frame."
    pooled = photons * max(calibration.model.nyquist_px[-1], 1) ** 2
    return verdict(
        "photons", advice.few_photons(pooled, text), text, pooled < advice.TOO_FEW_PHOTONS
    )


@dataclass(frozen=True, eq=False)
class CheckCrop:
    """The frames that are checked, and the (y, x) box that they were cut from."""

    values: np.ndarray  # the first frames, as (frame, y, x)
    box: Region
    frame_count: int  # of the whole stack


def read_check_crop(frames: FrameView, wanted: Region, share: float) -> Steps[CheckCrop]:
    """Read it from `wanted`; of volumes, the middle plane. `share` is this stack's of the time."""
    count = min(frames.shape[0], max(FEWEST_FRAMES, round(share * MOST_FRAMES)))
    if not reads_regions(frames):
        affordable = round(share * MOST_DECODED_PIXELS / prod(frames.shape[-2:]))
        count = min(count, max(FEWEST_FRAMES, affordable))
    side = int(np.clip(isqrt(round(share * MOST_VALUES / count)), *SIDES_PX))
    box = most_active_box(frames, count, wanted, side)
    values = np.empty((count, *sizes(box)), frames.dtype)
    for number in range(count):
        values[number] = frames.plane(number, box)
        yield (number + 1) / count
    return CheckCrop(values, box, frames.shape[0])


@dataclass(frozen=True)
class Check:
    """The findings of each channel in turn. The last, of topic "scope", says what was left out."""

    findings: tuple[Finding, ...]

    @property
    def headline(self) -> str:
        """One sentence."""
        for level, opening in (
            ("problem", "This stack will not give a good result"),
            ("advice", "This stack is usable, but could be better"),
        ):
            if topics := list(dict.fromkeys(f.topic for f in self.findings if f.level == level)):
                listed = " and ".join(filter(None, [", ".join(topics[:-1]), topics[-1]]))
                return f"{opening}: see {listed}."
        is_partial = any(finding.topic == "scope" for finding in self.findings)
        return f"This stack looks good{', as far as it was checked' * is_partial}."


def check_steps(stack: Stack, settings: Settings) -> Steps[Check]:
    """Judge one stack of each channel. What needs optics or a pixel size is skipped without them.

    Raises `SpeckleError` only if the frames cannot be told from the other axes, or be read.
    """
    stack = camera_frames(as_stack(stack, settings), settings.frame_axis)
    series = split_series(stack, settings)
    wanted = wanted_region(series.first.shape[1:], settings)[-2:]
    known = known_calibration(settings)
    check_map_shapes(known, series.first.shape[-2:])
    optics = optics_by_channel(stack, series, settings)
    findings = [Finding("file", "advice", str(each), code_of(each)) for each in stack.warnings]
    try:
        doubts = setting_doubts(series, optics, known, settings.pixel_nm or stack.pixel_nm)
        findings += [Finding("settings", "advice", str(each), each.code) for each in doubts]
    except SpeckleError as error:  # the frames are then judged without the camera's values
        findings.append(Finding("settings", "problem", str(error), "doubtful-calibration"))
        known = KnownCalibration()
    limits = ["Only the first time point or position was checked."] * any(
        axis not in "CZ" for axis in series.axes
    )
    for channel, own in enumerate(optics):
        frames, share = series.typical(channel), 1 / len(optics)
        start, middle = channel * share, (channel + 0.3) * share
        crop = yield from part_of(read_check_crop(frames, wanted, share), start, middle)
        first, is_z_stack = first_number(frames), "Z" in series.axes
        steps = _channel_steps(crop, first, stack, own, settings, known, is_z_stack)
        found = yield from part_of(steps, middle, start + share)
        colour = f" ({own.emission_nm:g} nm)" if own.emission_nm else ""
        label = f"Channel {channel}{colour}: " * (len(optics) > 1)
        findings += [replace(finding, text=label + finding.text) for finding in found]
        limits += _limits(crop, wanted, is_z_stack or len(frames.shape) > 3)
        if missing := _missing(own, stack, settings):
            limits.append(f"To check the sampling too, give the {', '.join(missing)}.")
    scope = [Finding("scope", "good", " ".join(dict.fromkeys(limits)))] * bool(limits)
    return Check((*findings, *scope))


def _missing(optics: Optics, stack: Stack, settings: Settings) -> list[str]:
    pixel_nm = settings.pixel_nm or stack.pixel_nm
    return list(unknowns(optics, pixel_nm, settings.psf, settings.illumination))


def _limits(crop: CheckCrop, wanted: Region, is_deep: bool) -> list[str]:
    count, height, width = crop.values.shape
    parts = [
        *[f"the most active {height} × {width} pixels"] * (crop.box != wanted),
        *["the middle plane"] * is_deep,
        *[f"the first {count} frames"] * (count < crop.frame_count),
    ]
    return [f"The check looked only at {' of '.join(parts)}."] * bool(parts)


def _channel_steps(
    crop: CheckCrop,
    first: int,
    stack: Stack,
    optics: Optics,
    settings: Settings,
    known: KnownCalibration,
    is_z_stack: bool,
) -> Steps[list[Finding]]:
    pixel_nm, signal = settings.pixel_nm or stack.pixel_nm, modality_of(optics).signal
    stated, of_optics = None, []
    if not _missing(optics, stack, settings):
        is_deep = settings.volumes or settings.hologram_planes
        z_step_nm = (settings.z_step_nm or stack.z_step_nm) if is_deep else None
        try:
            question_typed_pixel(settings.pixel_nm, stack.pixel_nm, optics)
            quick = replace(settings, slide=None)  # a slide needs a calibration of its own
            building = build_model(optics, pixel_nm, z_step_nm, quick, known)
            stated = yield from part_of(building, 0, 0)
            if is_z_stack and settings.join_planes and stated.can_be_fitted:
                of_optics = _depth_advice(stated, optics, stack, settings)
        except SpeckleError as error:
            of_optics, pixel_nm = [Finding("sampling", "problem", str(error), "other")], None
    try:
        check_frames(crop.values)
        model = stated or stand_in_model(cutoff_seen_per_px(crop.values), signal)
        if len(model.voxel_nm) > 2:
            model = stand_in_model(NYQUIST_PER_PX / model.nyquist_px[-1], signal)
        calibrating = partial(
            calibrate_stack,
            crop.values,
            known=_within(known, crop),
            wanted=whole(crop.values.shape[1:]),
            first_number=first,
        )
        calibrated = yield from calibrating(model)
        source = calibrated.source
        is_sought = model is stated and model.can_be_fitted and source.calibration.has_speckle
        if is_sought and known.speckle_grain_nm is None:
            finding = periodic_light_in(source, calibrated.wanted, calibrated.activity)
            if light := (yield from part_of(finding, 1, 1)):
                again = calibrating(replace(model, illumination=light))
                calibrated = yield from part_of(again, 1, 1)
    except SpeckleError as error:
        return [Finding("frames", "problem", str(error), "other"), *of_optics]
    findings = list(judge_frames(calibrated.source, crop.frame_count, pixel_nm))
    if stated is not None:
        findings.append(judge_sampling(stated, calibrated.source.calibration.excess_cutoff_per_px))
    return findings + of_optics


def _depth_advice(
    plane: ImagingModel, optics: Optics, stack: Stack, settings: Settings
) -> list[Finding]:
    reason = why_planes_stay_apart(plane, optics, settings.z_step_nm or stack.z_step_nm, settings)
    text = f"The planes will be solved one by one, since {reason}."
    return [Finding("z-step", "advice", text, "planes-not-joined")] * bool(reason)


def _within(known: KnownCalibration, crop: CheckCrop) -> KnownCalibration:
    """With the camera's maps cropped, and every search on: a fault counts, corrected or not."""
    spectrum = known.noise_spectrum
    if spectrum is not None and spectrum.shape != crop.values.shape[1:]:
        spectrum = None
    return KnownCalibration(
        **{
            name: map_within(getattr(known, name), crop.box)  # type: ignore[arg-type]
            for name in ("gain", "offset", "read_noise", "saturation")
        },
        noise_spectrum=spectrum,
    )
