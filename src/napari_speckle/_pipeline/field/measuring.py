"""Measuring an alignment or a flat field on stacks, through their mean images."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..._base import CodedWarning, SpeckleError, Steps, part_of
from ..._base.limits import require_memory
from ..._base.regions import whole
from ..._calibration import KnownCalibration, calibrate
from ..._calibration.correction import Sensor
from ..._calibration.field.flat_field import DIMMEST, FieldLight, fit_profile
from ..._calibration.field.registration import FEWEST_PLANES, Registration, register
from ..._calibration.field.similarity import Similarity, corners
from ..._calibration.known import MAY_BE_MAPS, within_box
from ..._calibration.stand_in import cutoff_seen_per_px, stand_in_model
from ..._io import Stack
from ..._io.axes import MOST_CHANNELS, POSITION_AXES, describe, is_colour
from ..._io.metadata import per_channel
from ..._optics.model import INTENSITY
from ..._screening.frames import SMALLEST_SIDE_PX
from ..._screening.patches import best_patch
from ..request.alignment import Alignment, ChannelAlignment
from ..request.references import known_calibration
from ..request.settings import Settings
from .corrections import FlatFieldReport

RECORD_KEY = "flat_field"
MOST_AVERAGED = 200  # frames of one image
# The frames and the side of the patch on which a camera's offset is measured.
FEWEST_OFFSET_FRAMES, MOST_OFFSET_FRAMES, OFFSET_SIDE_PX = 8, 64, 96
MOST_ERROR, MOST_CLIPPED = 0.1, 0.05  # of a flat field, and of its pixels

# The place along some of a stack's axes, by their letters.
Fixed = Mapping[str, int]


def channel_count(stack: Stack, frame_axis: str | None = None) -> int:
    """1 if there is no axis C, or if the frames lie along it."""
    count = _length(stack, "C", frame_axis)
    return count if frame_axis or count <= MOST_CHANNELS else 1


def emission_by_channel(stack: Stack, settings: Settings) -> tuple[float, ...]:
    """As typed or else as the file states it, for each channel. Empty if any is unknown."""
    optics = settings.optics if isinstance(settings.optics, tuple) else (settings.optics,)
    choices = per_channel(each.emission_nm for each in optics), stack.emission_nm
    return next((x for x in choices if len(x) == channel_count(stack, settings.frame_axis)), ())


def _length(stack: Stack, letter: str, frame_axis: str | None) -> int:
    is_own = letter in stack.axes and letter != (frame_axis or "").upper()
    return stack.shape[stack.axes.index(letter)] if is_own else 1


def _planes(stack: Stack, fixed: Fixed, most: int) -> list[tuple[int, ...]]:
    """The indices of up to `most` of the planes that have this place."""
    if is_colour(stack.axes) or len(stack.axes) != len(stack.shape):
        raise SpeckleError(
            f"These are no camera frames ({describe(stack.axes, stack.shape)}). Use the raw ones."
        )
    if min(stack.shape[-2:]) < 2 * SMALLEST_SIDE_PX or stack.dtype.kind not in "uifc":
        raise SpeckleError(
            f"Frames of {stack.dtype} ({describe(stack.axes, stack.shape)}) show nothing of a "
            f"field. Use the camera's, with at least {2 * SMALLEST_SIDE_PX} pixels each way."
        )
    leading = zip(stack.axes[:-2], stack.shape, strict=False)
    every = list(product(*([fixed[x]] if x in fixed else range(size) for x, size in leading)))
    # At random, since every n-th frame could fall in step with a scan or a set of fringes.
    return [every[n] for n in np.sort(np.random.default_rng(0).permutation(len(every))[:most])]


def _mean_image(stack: Stack, fixed: Fixed) -> Steps[np.ndarray]:
    """The (y, x) mean over all the other axes, less blank frames and missing values."""
    indices = _planes(stack, fixed, MOST_AVERAGED)
    total, count = np.zeros((2, *stack.shape[-2:]))
    for number, index in enumerate(indices):
        plane = np.asarray(stack.data[(*index, slice(None), slice(None))])
        plane = np.abs(plane) ** 2 if np.iscomplexobj(plane) else plane
        if len(indices) == 1 or plane.min() != plane.max():
            np.add(total, plane, out=total, where=(is_finite := np.isfinite(plane)))
            count += is_finite
        yield number / len(indices)
    mean = (total / count.clip(1)).astype(np.float32)
    return np.where(count > 0, mean, np.median(mean))


def alignment_steps(stack: Stack, settings: Settings) -> Steps[Alignment]:
    """Of a stack whose channels show the same things. `settings` add what its file lacks."""
    count, pixel_nm = channel_count(stack, settings.frame_axis), settings.pixel_nm or stack.pixel_nm
    if count < 2:
        raise SpeckleError(
            f"An alignment is measured between channels, and this stack has only one "
            f"({describe(stack.axes, stack.shape)}). Use one with all the colours, along an axis C."
        )
    if pixel_nm is None:
        raise SpeckleError("The pixel size of the beads is unknown. Give it in nm (`pixel_nm`).")
    step_nm = settings.z_step_nm or stack.z_step_nm
    depth = _length(stack, "Z", settings.frame_axis) if step_nm else 1
    planes = [{"Z": z} for z in range(depth)] if depth >= FEWEST_PLANES else [{}]
    height, width = stack.shape[-2:]
    require_memory(40.0 * len(planes) * height * width, "Measuring the alignment")
    found = [Registration(Similarity(), 0, 0.0, 0.0, 0.0, 0.0)]
    volumes = np.empty((2, len(planes), height, width), np.float32)  # channel 0, and another
    for channel in range(count):
        for z, plane in enumerate(planes):
            start, end = ((channel + 0.7 * n / len(planes)) / count for n in (z, z + 1))
            reading = _mean_image(stack, {"C": channel, **plane})
            volumes[min(channel, 1), z] = yield from part_of(reading, start, end)
        try:
            if channel:
                found.append((yield from part_of(register(*volumes), end, (channel + 1) / count)))
        except SpeckleError as error:
            raise SpeckleError(f"Channel {channel} cannot be aligned: {error}.") from None
    has_depth = all(each.z_px is not None for each in found)
    emission_nm = emission_by_channel(stack, settings) or (None,) * count
    middle = corners(stack.shape).mean()
    channels = (
        _in_nm(each, middle, pixel_nm, step_nm if has_depth else None, nm)
        for each, nm in zip(found, emission_nm, strict=True)
    )
    return Alignment(channels=tuple(channels), shape=(height, width), pixel_nm=float(pixel_nm))


def _in_nm(
    found: Registration,
    middle: np.ndarray,
    pixel_nm: float,
    step_nm: float | None,
    emission_nm: float | None,
) -> ChannelAlignment:
    shift_nm = complex(found.where(middle) - middle) * pixel_nm
    return {
        "emission_nm": emission_nm and float(emission_nm),
        "shift_x_nm": shift_nm.real,
        "shift_y_nm": shift_nm.imag,
        "shift_z_nm": step_nm and (found.z_px or 0.0) * step_nm,
        "rotation_deg": float(np.angle(found.where.factor, deg=True)),
        "magnification": float(abs(found.where.factor)),
        "residual_nm": found.residual_px * pixel_nm,
        "axial_residual_nm": step_nm and (found.z_residual_px or 0.0) * step_nm,
        "uncertainty_nm": found.uncertainty_px * pixel_nm,
        "features": found.features,
    }


def flat_field_steps(
    stacks: Sequence[Stack], settings: Settings, same_camera: Stack | None = None
) -> Steps[Stack]:
    """The profile of each channel, as (C, Y, X) with a peak of 1, from a slide or from samples.

    Each position of each stack is a field. `settings` give the camera. If they lack its offset,
    and the stacks have too few frames to show it, it is measured on those of `same_camera`.
    """
    first, axis = stacks[0], settings.frame_axis
    shape, count = first.shape[-2:], channel_count(first, axis)
    layout = field_layout(first, settings)
    if other := next((each for each in stacks if field_layout(each, settings) != layout), None):
        both = (
            describe(x.axes, x.shape) + (f" at {x.pixel_nm:.0f} nm" if x.pixel_nm else "")
            for x in (first, other)
        )
        raise SpeckleError(
            "The fields of a flat field must have one size and the same channels, but there are "
            f"{', and '.join(both)}. Leave out the odd ones."
        )
    fields = [(stack, position) for stack in stacks for position in _positions(stack, axis)]
    known, profiles, offsets = _camera_for(shape, settings), [], []
    for channel in range(count):
        own, lights = {"C": channel} if count > 1 else {}, []
        for number, (stack, position) in enumerate(fields):
            start, end = ((channel + n / len(fields)) / count for n in (number, number + 1))
            mean = yield from part_of(_mean_image(stack, {**own, **position}), start, end)
            if not number:
                _check_clipping(stack, {**own, **position})
                finding = _offset(stack, {**own, **position}, mean, known, same_camera)
                sensor = Sensor.of(replace(known, offset=(yield from part_of(finding, end, end))))
                offsets.append(float(np.mean(sensor.offset)))
            lights.append(FieldLight.of(sensor.flatten(mean)))
        profiles.append(fit_profile(lights, shape))
    facts: FlatFieldReport = {
        "source": "slide" if all(each.is_slide for each in profiles) else "samples",
        "fields": len(fields),
        "offset_counts": offsets,
        "dimmest_fraction": [float(each.image.min()) for each in profiles],
        "error_fraction": [each.error_fraction for each in profiles],
    }
    return Stack(
        data=np.array([each.image for each in profiles]),
        axes="CYX",
        pixel_nm=settings.pixel_nm or first.pixel_nm,
        emission_nm=emission_by_channel(first, settings),
        warnings=tuple(flat_field_warnings(facts)),
        record={RECORD_KEY: facts},
    )


def field_layout(stack: Stack, settings: Settings) -> tuple[int, ...]:
    """The channels, rows, columns and pixel size, which the fields of one flat field share."""
    pixel_nm = round(settings.pixel_nm or stack.pixel_nm or 0)
    return channel_count(stack, settings.frame_axis), *stack.shape[-2:], pixel_nm


def flat_field_warnings(facts: FlatFieldReport) -> list[CodedWarning]:
    """Why a flat field may leave equal things unequal."""
    texts = []
    if (error := max(facts["error_fraction"])) > MOST_ERROR:
        remedy = "a cleaner slide and more frames"
        remedy = remedy if facts["source"] == "slide" else "more fields, or an even slide"
        texts.append(f"The flat field is uncertain by {error:.0%}. Measure it on {remedy}.")
    if min(facts["dimmest_fraction"]) < 1.001 * DIMMEST:
        texts.append(
            f"Part of the field gets under {DIMMEST:.0%} of the light, and is still too dim after "
            "the flat field. Measure nothing there, or widen the beam."
        )
    return [CodedWarning("doubtful-flat-field", text) for text in texts]


def _positions(stack: Stack, frame_axis: str | None) -> list[Fixed]:
    letters = [letter for letter in POSITION_AXES if _length(stack, letter, frame_axis) > 1]
    counts = [_length(stack, letter, frame_axis) for letter in letters]
    return [dict(zip(letters, index, strict=True)) for index in np.ndindex(*counts)]


def _check_clipping(stack: Stack, fixed: Fixed) -> None:
    """A clipped slide would pass for an even beam."""
    plane = np.asarray(stack.data[(*_planes(stack, fixed, 1)[0], slice(None), slice(None))])
    if plane.min() < plane.max() > 2 and (share := np.mean(plane == plane.max())) > MOST_CLIPPED:
        raise SpeckleError(
            f"{share:.0%} of the flat field's pixels are saturated. Record it with less light."
        )


def _camera_for(shape: tuple[int, ...], settings: Settings) -> KnownCalibration:
    """A map of another part of the camera gives only its mean."""
    known = known_calibration(settings)
    values = {name: getattr(known, name) for name in MAY_BE_MAPS}
    usable: dict[str, Any] = {
        name: value if np.shape(value) in ((), shape) else float(value.mean())
        for name, value in values.items()
    }
    return KnownCalibration(**usable, correct_drift=False)


def _offset(
    stack: Stack, fixed: Fixed, mean: np.ndarray, known: KnownCalibration, same_camera: Stack | None
) -> Steps[float | np.ndarray]:
    """The counts that are not light in the `mean` of a stack's frames at that place."""
    is_image = len(_planes(stack, fixed, FEWEST_OFFSET_FRAMES)) < FEWEST_OFFSET_FRAMES
    offset = known.offset
    if is_image and mean.max() <= 2:  # it was scaled to about 1, so its offset is gone
        return 0.0
    if offset is None and not is_image:
        offset = yield from _measured_offset(stack, fixed, mean, known)
    elif offset is None and same_camera is not None:
        count = channel_count(same_camera)
        own = {"C": min(fixed.get("C", 0), count - 1)} if count > 1 else {}
        light = yield from _mean_image(same_camera, own)
        offset = yield from _measured_offset(same_camera, own, light, KnownCalibration())
    if offset is None:
        raise SpeckleError(
            "So few frames do not show what the camera reads in the dark. Give that (`offset`), "
            "as 0 if it was subtracted."
        )
    if np.median(mean - offset) < -0.1 * np.mean(offset) and is_image:
        raise SpeckleError(
            f"The flat field is darker than the camera's offset of {np.mean(offset):.0f} counts. "
            "Use the raw image, or one that is scaled to a peak of 1."
        )
    return offset


def _measured_offset(
    stack: Stack, fixed: Fixed, mean: np.ndarray, known: KnownCalibration
) -> Steps[float]:
    """From the noise of the brightest patch, as in any calibration."""
    patch = best_patch(mean, [OFFSET_SIDE_PX] * 2, whole(mean.shape), mean.shape)
    indices = _planes(stack, fixed, MOST_OFFSET_FRAMES)
    frames = np.array([np.asarray(stack.data[(*index, *patch)]) for index in indices])
    frames = frames[np.ptp(frames, axis=(1, 2)) > 0]  # neither blank nor with NaN
    if len(frames) < 2:
        raise SpeckleError("The frames of the flat field are blank. Check the file.")
    model = stand_in_model(cutoff_seen_per_px(frames), INTENSITY)
    known = replace(within_box(known, patch), correct_drift=False)
    return (yield from calibrate(frames, model, known)).offset
