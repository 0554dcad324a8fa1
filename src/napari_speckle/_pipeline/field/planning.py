"""Fitting an alignment and a flat field to the frames of one run, before any long work starts."""

from dataclasses import replace
from math import isclose
from pathlib import Path

import numpy as np

from ..._base import CodedWarning, SpeckleError, Steps
from ..._base.regions import Region, sizes
from ..._calibration.field.flat_field import DIMMEST
from ..._calibration.field.similarity import Similarity, corners, pixel_centres, resampled_to
from ..._io import Stack
from ..._io.read import camera_frames
from ..._optics.wavelengths import SAME_COLOUR
from ..request.alignment import Alignment, ChannelAlignment, is_alignment_file, load_alignment
from ..request.plan import Plan
from ..request.references import opened
from ..request.settings import Reference, Settings
from .corrections import FieldCorrections
from .measuring import (
    RECORD_KEY,
    alignment_steps,
    emission_by_channel,
    flat_field_steps,
    flat_field_warnings,
)

SAME_PIXEL = 0.02  # a typed pixel size may be rounded by this much
SPLINE_REACH_PX = 2

NOT_ALIGNED = CodedWarning(
    "channels-not-aligned",
    "The channels were not aligned. Colours are often 100 nm or more apart, which at this "
    "resolution decides whether two stains seem to meet. Record a bead slide, and give it as the "
    "alignment (`alignment`).",
)
ON_SAMPLE = CodedWarning(
    "aligned-on-sample",
    "The channels were aligned on the sample itself, which hides any true distance between the "
    "stains. To measure one, align on a bead slide (`alignment`).",
)


def with_corrections(plan: Plan) -> Steps[Plan]:
    """The plan with its `corrections`, and with the margin that they need."""
    warnings: list[str] = []
    corrections = FieldCorrections(plan.wanted[-2:], {})
    corrections = yield from _with_alignment(plan, corrections, warnings)
    corrections = yield from _with_flat_field(plan, corrections, warnings)
    wanted = (*plan.wanted[:-2], *_covering(corrections, plan.stack.shape[-2:]))
    return replace(plan, wanted=wanted, corrections=replace(corrections, warnings=(*warnings,)))


def _with_alignment(
    plan: Plan, corrections: FieldCorrections, warnings: list[str]
) -> Steps[FieldCorrections]:
    settings = plan.settings
    is_asked = settings.alignment is not None or settings.align_on_sample
    if plan.series.channel_count == 1:
        text = "This stack has one channel, so nothing was aligned. Put all the colours in one."
        warnings += [CodedWarning("doubtful-alignment", text)] * is_asked
        return corrections
    if not is_asked:
        warnings.append(NOT_ALIGNED)
        return replace(corrections, report={"channels_aligned": False})
    alignment = yield from _alignment(plan)
    stated_nm = tuple(each["emission_nm"] or 0 for each in alignment.channels)
    numbers = _matching_channels(plan, stated_nm, "alignment", warnings)
    channels = [_against(alignment.channels[n], alignment.channels[numbers[0]]) for n in numbers]
    to_field = _placement(plan, alignment.shape, alignment.pixel_nm, "alignment")
    to_nm = Similarity(alignment.pixel_nm) @ Similarity(1, -corners(alignment.shape).mean())
    places = tuple(_similarity(each).on_grid(to_nm @ to_field) for each in channels)
    used = replace(alignment, channels=tuple(channels))
    warnings += [*[ON_SAMPLE] * settings.align_on_sample, *used.warnings]
    depths_nm = _depths_nm(plan, channels, warnings)
    shared = _shared_region(corrections.region, places, plan)
    report = corrections.report.copy()
    report["channels_aligned"] = True
    report["alignment"] = {
        "source": "sample" if settings.align_on_sample else "calibration",
        "residual_nm": used.residual_nm,
        "along_z": bool(depths_nm),
        "shared_region": shared,
        "channels": channels,
    }
    depths_nm = depths_nm or (0.0,) * len(places)
    return replace(corrections, report=report, places=places, depths_nm=depths_nm)


def _alignment(plan: Plan) -> Steps[Alignment]:
    given, settings = plan.settings.alignment, plan.settings
    if given is None:
        own = replace(settings, frame_axis=plan.series.frame_axis)
        return (yield from alignment_steps(plan.stack, own))
    if isinstance(given, Alignment):
        return given
    if isinstance(given, Path) and is_alignment_file(given):
        return load_alignment(given)
    beads = camera_frames(opened(given))
    pixel_nm = beads.pixel_nm or settings.pixel_nm
    return (yield from alignment_steps(beads, Settings(pixel_nm=pixel_nm)))


def _similarity(channel: ChannelAlignment) -> Similarity:
    """In nm from the middle of the field that was measured."""
    factor = channel["magnification"] * np.exp(1j * np.radians(channel["rotation_deg"]))
    return Similarity(complex(factor), complex(channel["shift_x_nm"], channel["shift_y_nm"]))


def _against(channel: ChannelAlignment, first: ChannelAlignment) -> ChannelAlignment:
    """A channel's alignment against another than channel 0."""
    own, result = _similarity(channel) @ _similarity(first).inverse, channel.copy()
    if channel is first:
        own, result["features"] = Similarity(), 0
    elif first["features"]:
        result["features"] = min(first["features"], channel["features"] or first["features"])
    result["shift_x_nm"], result["shift_y_nm"] = float(own.shift.real), float(own.shift.imag)
    result["rotation_deg"] = float(np.angle(own.factor, deg=True))
    result["magnification"] = float(abs(own.factor))
    for key in ("residual_nm", "uncertainty_nm"):
        result[key] = float(np.hypot(channel[key], first[key])) * (channel is not first)
    if channel["shift_z_nm"] is not None:
        result["shift_z_nm"] = channel["shift_z_nm"] - (first["shift_z_nm"] or 0)
    return result


def _depths_nm(
    plan: Plan, channels: list[ChannelAlignment], warnings: list[str]
) -> tuple[float, ...]:
    """Each channel's shift along Z, or none if the result cannot be moved that way."""
    is_volume = len(plan.models[0].voxel_nm) == 3
    if is_volume and all(each["shift_z_nm"] is not None for each in channels):
        return tuple(each["shift_z_nm"] or 0.0 for each in channels)
    if is_volume or "Z" in plan.series.axes:
        why = "the planes were not solved as one volume"
        if is_volume:
            why = "that was not measured. Record the beads as a z-stack through their focus"
        text = f"The channels are not aligned along Z, since {why}."
        warnings.append(CodedWarning("doubtful-alignment", text))
    return ()


def _matching_channels(
    plan: Plan, stated_nm: tuple[float, ...], what: str, warnings: list[str]
) -> list[int]:
    """For each channel of the frames, that of a calibration with these wavelengths, or zeros."""
    count, numbers = plan.series.channel_count, range(len(stated_nm))
    own_nm = emission_by_channel(
        plan.stack, replace(plan.settings, frame_axis=plan.series.frame_axis)
    )
    is_known = all(stated_nm) and bool(own_nm)
    if is_known:
        nearest = [min(numbers, key=lambda n: abs(stated_nm[n] - nm)) for nm in own_nm]
        for choice in ([list(numbers)] if len(numbers) == count else []) + [nearest]:
            pairs = zip(own_nm, (stated_nm[n] for n in choice), strict=True)
            if len(set(choice)) == count and all(isclose(*x, rel_tol=SAME_COLOUR) for x in pairs):
                return choice
    theirs, own = (", ".join(f"{nm:g}" for nm in each) for each in (stated_nm, own_nm))
    if len(numbers) != count:
        colours = f" They emit at {theirs} nm and at {own} nm." * is_known
        raise SpeckleError(
            f"The {what} has {len(numbers)} channels, and the frames have {count}.{colours} "
            "Record it in the same colours, or state the emission of each in both."
        )
    if is_known:
        text = (
            f"The {what} was measured at {theirs} nm, but these channels emit at {own} nm. It was "
            "used in its own order. Check that the filters were the same."
        )
        code = "doubtful-alignment" if what == "alignment" else "doubtful-flat-field"
        warnings.append(CodedWarning(code, text))  # type: ignore[arg-type]
    return list(numbers)


def _placement(plan: Plan, shape: tuple[int, ...], pixel_nm: float | None, what: str) -> Similarity:
    """From the frames' pixel numbers to those of a calibration's field of this (y, x) shape."""
    own_nm, own_shape = plan.models[0].pixel_nm, plan.stack.shape[-2:]
    ratio = own_nm / (pixel_nm or own_nm)
    binning = round(ratio) if ratio > 1 else 1 / round(1 / ratio)
    if not isclose(ratio, binning, rel_tol=SAME_PIXEL):
        raise SpeckleError(
            f"The {what} has pixels of {pixel_nm:.4g} nm, and the frames of {own_nm:.4g} nm. "
            "Binning does not explain that. Record it with the same objective and camera."
        )
    spare = np.array(shape) / binning - own_shape  # in the frames' pixels
    slack = max(1, 1 / binning)  # binning drops the pixels that are left over
    facts = "The {} covers {:g} × {:g} of the frames' pixels, and they have {} × {}.".format(
        what, *np.array(shape) / binning, *own_shape
    )
    if (spare <= -slack).any():
        raise SpeckleError(f"{facts} Record it over at least their field.")
    top, left = (
        0 if room < slack else edge
        for room, edge in zip(spare, (plan.settings.crop_top, plan.settings.crop_left), strict=True)
    )
    if top is None or left is None or (np.array([top, left]) >= spare + slack).any():
        raise SpeckleError(
            f"{facts} If the camera was cropped, say how many rows were cut off above (`crop_top`) "
            f"and columns on the left (`crop_left`): at most {spare[0]:g} and {spare[1]:g}."
            + " If it was binned, both need a pixel size."
            * (pixel_nm is None)
        )
    return pixel_centres(1).inverse @ pixel_centres(binning, binning * complex(left, top))


def _covering(corrections: FieldCorrections, shape: tuple[int, ...]) -> Region:
    """The part of the frames in which the channels show the region that was asked for."""
    rows, columns = region = corrections.region
    if not corrections.places:
        return region
    ends = corners(sizes(region)) + complex(columns.start, rows.start)
    seen = np.concatenate([place(ends) for place in corrections.places])
    return tuple(
        slice(
            max(0, int(np.floor(at.min())) - SPLINE_REACH_PX),
            min(side, int(np.ceil(at.max())) + 1 + SPLINE_REACH_PX),
        )
        for at, side in zip((seen.imag, seen.real), shape, strict=True)
    )


def _shared_region(region: Region, places: tuple[Similarity, ...], plan: Plan) -> list[int]:
    """The largest upright rectangle of the result that lies in the frames of every channel."""
    zoom, (height, width) = plan.settings.upsample, plan.stack.shape[-2:]
    to_frames = Similarity(1, -0.5 - 0.5j) @ pixel_centres(
        1 / zoom, complex(region[1].start, region[0].start)
    )
    outline = corners((height + 1, width + 1)).reshape(2, 2) - (0.5 + 0.5j)
    ends = np.array([(to_frames.inverse @ place.inverse)(outline) for place in places])
    edges = []
    for at, side in zip((ends.imag, ends.real.mT), sizes(region), strict=True):
        first, last = np.ceil(at[:, 0].max()), np.floor(at[:, 1].min())
        edges += [int(np.clip(edge, 0, zoom * side)) for edge in (first, last + 1)]
    if edges[0] >= edges[1] or edges[2] >= edges[3]:
        raise SpeckleError(
            "By this alignment, some channel sees nothing of the region. Choose one further from "
            "the edge (`region`), or check that the alignment is this microscope's."
        )
    return edges


def _with_flat_field(
    plan: Plan, corrections: FieldCorrections, warnings: list[str]
) -> Steps[FieldCorrections]:
    settings = plan.settings
    if settings.flat_field is not None:
        return (yield from _flattened(plan, settings.flat_field, None, corrections, warnings))
    if settings.slide is None:
        return corrections
    try:
        pixel_nm = settings.illumination_pixel_nm
        return (yield from _flattened(plan, settings.slide, pixel_nm, corrections, warnings))
    except SpeckleError as error:  # it still gives the speckle's grain
        text = f"The slide was not used as a flat field. {error}"
        warnings.append(CodedWarning("doubtful-flat-field", text))
        return corrections


def _flattened(
    plan: Plan,
    reference: Reference,
    pixel_nm: float | None,
    corrections: FieldCorrections,
    warnings: list[str],
) -> Steps[FieldCorrections]:
    if not plan.models[0].signal.counts_photons:
        raise SpeckleError("A flat field serves only fluorescence. Leave it out (`flat_field`).")
    flat = camera_frames(opened(reference))
    to_field = _placement(plan, flat.shape[-2:], pixel_nm or flat.pixel_nm, "flat field")
    if RECORD_KEY not in (flat.record or {}):
        camera = Settings(calibration=plan.known)
        flat = yield from flat_field_steps([flat], camera, plan.stack)
    facts, images = (flat.record or {})[RECORD_KEY], _profile_images(flat)
    numbers = [0] * plan.series.channel_count  # one colour stands for all
    if len(images) > 1:
        stated_nm = flat.emission_nm or (0,) * len(images)
        numbers = _matching_channels(plan, stated_nm, "flat field", warnings)
    warnings += flat_field_warnings(facts)
    profiles = {n: resampled_to(plan.stack.shape[-2:], images[n], to_field) for n in set(numbers)}
    report = corrections.report.copy()
    report["flat_field"] = facts
    return replace(corrections, report=report, profiles=tuple(profiles[n] for n in numbers))


def _profile_images(flat: Stack) -> np.ndarray:
    images = np.asarray(flat.data, np.float32).reshape(-1, *flat.shape[-2:])
    if not ((images > 0.99 * DIMMEST) & (images < 1.01)).all():
        raise SpeckleError("This flat field was changed after it was measured. Measure it again.")
    return images
