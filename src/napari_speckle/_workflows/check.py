"""The quick check: the calibration of a few frames of each channel, and its verdicts."""

from dataclasses import dataclass, replace
from functools import partial
from math import isqrt, prod

import numpy as np

from .._base import SpeckleError, Steps, part_of
from .._base.coded_warnings import code_of
from .._base.regions import Region, sizes, whole
from .._calibration import KnownCalibration
from .._calibration.known import MAY_BE_MAPS, check_map_shapes, within_box
from .._calibration.stand_in import (
    FEWEST_FRAMES,
    NYQUIST_PER_PX,
    cutoff_seen_per_px,
    stand_in_model,
)
from .._io import Stack
from .._io.read import camera_frames
from .._optics.imaging import question_typed_pixel, unknowns
from .._optics.model import ImagingModel
from .._optics.optics import Optics, modality_of
from .._pipeline.blind_optics import freedom_of, periodic_light_in
from .._pipeline.calibrated_stack import calibrate_stack
from .._pipeline.film.window import as_film
from .._pipeline.quick_look import most_active_box, reads_regions
from .._pipeline.request.doubts import setting_doubts
from .._pipeline.request.plan import as_stack, make_plan, optics_by_channel, wanted_region
from .._pipeline.request.references import build_model, known_calibration, why_planes_stay_apart
from .._pipeline.request.series import FilmFacts, Series, split_series
from .._pipeline.request.settings import Settings
from .._screening.frames import FrameView, check_frames, first_number
from .verdicts import Finding, judge_film, judge_frames, judge_sampling

# Screening and calibration take a second or two for this many values.
MOST_VALUES = 2_500_000
# The calibration's own tile, below which movement and noise are poorly measured; and three.
SIDES_PX = (64, 192)
MOST_FRAMES = 1000
# Where frames can only be decoded whole, this many pixels take a few seconds.
MOST_DECODED_PIXELS = 200_000_000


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
    series, of_film = yield from _film(stack, settings, series)
    settings = replace(settings, join_windows=settings.join_windows and bool(series.starts))
    first_one = "window" if series.starts else "time point or position"
    limits = [f"Only the first {first_one} was checked."] * any(x not in "CZ" for x in series.axes)
    for channel, own in enumerate(optics):
        frames, share = series.typical(channel), 1 / len(optics)
        start, middle = channel * share, (channel + 0.3) * share
        crop = yield from part_of(read_check_crop(frames, wanted, share), start, middle)
        first, is_z_stack = first_number(frames), "Z" in series.axes
        steps = _channel_steps(crop, first, stack, own, settings, known, is_z_stack)
        found = yield from part_of(steps, middle, start + share)
        if series.starts:  # the film's verdict speaks of their number
            found = [x for x in found if x.topic != "frames" or x.code not in (None, "few-frames")]
        colour = f" ({own.emission_nm:g} nm)" if own.emission_nm else ""
        label = f"Channel {channel}{colour}: " * (len(optics) > 1)
        findings += [replace(finding, text=label + finding.text) for finding in found]
        limits += _limits(crop, wanted, is_z_stack or len(frames.shape) > 3)
        if missing := _missing(own, stack, settings):
            limits.append(f"To check the sampling too, give the {', '.join(missing)}.")
    scope = [Finding("scope", "good", " ".join(dict.fromkeys(limits)))] * bool(limits)
    return Check((*of_film, *findings, *scope))


def _film(stack: Stack, settings: Settings, series: Series) -> Steps[tuple[Series, list[Finding]]]:
    """The series with its windows chosen, if that is asked, and the verdict on them."""
    if not (series.starts or settings.film):
        return series, []
    try:
        plan = yield from part_of(make_plan(stack, replace(settings, slide=None)), 0, 0)
    except SpeckleError:  # another finding says what is wrong, or missing
        unplanned = (
            [judge_film(series, FilmFacts(), settings.join_windows)] if series.starts else []
        )
        return series, unplanned
    try:
        plan = yield from part_of(as_film(plan), 0, 0)
    except SpeckleError as error:
        return series, [Finding("film", "problem", str(error), "few-frames")]
    series = plan.series
    return series, [judge_film(series, plan.film, plan.joins_windows)] if series.starts else []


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
            surroundings={} if settings.join_windows and model.is_speckled_plane else None,
        )
        calibrated = yield from calibrating(model)
        source = calibrated.source
        is_sought = model is stated and model.can_be_fitted and source.calibration.has_speckle
        if is_sought and known.speckle_grain_nm is None and freedom_of(source, None).speckle:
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
    cropped = within_box(known, crop.box)
    camera = {name: getattr(cropped, name) for name in (*MAY_BE_MAPS, "saturation")}
    return KnownCalibration(**camera, noise_spectrum=spectrum)
