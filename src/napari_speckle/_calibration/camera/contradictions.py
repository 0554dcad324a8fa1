"""Whether a few frames bear out the gain, offset, read noise and saturation that were given.

A value that cannot be this camera's is refused. One that the frames only speak against is used,
with a warning: filtered or rescaled frames do not follow their camera's data sheet.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ..._base import CodedWarning, SpeckleError
from ..._base.declaration import declarations
from ..._base.regions import Region, whole
from ..._screening.frames import Frames, evenly_spaced
from ..._screening.patches import best_patch
from ..correction import Sensor
from ..first_pass import Excerpt
from ..known import MAY_BE_MAPS, KnownCalibration, check_map_shapes, within_box
from .noise import fit_noise, measure_patches

CAMERA_VALUES = (*MAY_BE_MAPS, "saturation")
# The whole field is seen coarsely in a few frames, and its brightest part in more.
OVERVIEW_FRAMES, OVERVIEW_SIDE_PX = 8, 512
NOISE_FRAMES, NOISE_SIDE_PX = 32, 96
FEWEST_FRAMES = 5  # with fewer, a pixel's spread says too little
# In multiples of the range of the frames' values. Beyond these, float32 loses the frames.
MOST_NOISE, LEAST_GAIN, FARTHEST_OFFSET = 100, 1e-9, 1e4
# In the dark, a pixel's mean lies two deviations below a true offset less than once in a hundred.
MOST_NEGATIVE_SHARE = 0.1
NOTABLE_SHARE = 1e-3  # of the values: more than hot pixels and cosmic rays
# Of variances. An EMCCD's excess noise doubles what its data sheet's gain predicts.
NOISE_TOLERANCE = 2.5
HOT_SPREAD = 1.7  # times that of the pixels around: steeper than a blurred point's
MOST_UNRECORDED_SHARE = 0.02  # of the pixels: less than one row of a border
# Cycles a pixel. Beyond it, light leaks into what is measured as noise.
NYQUIST_PER_PX = 0.5
NOISE_REMEDY = (
    "Noise may then pass for detail, or detail for noise. Use raw frames, and check the units: "
    "data sheets give electrons per count. What is left out is found from the frames."
)
REMEDY = "Correct it, or leave it out to have it found from the frames."


def camera_warnings(
    frames: Frames, known: KnownCalibration, counts_photons: bool, cutoff_per_px: float | None
) -> list[CodedWarning]:
    """A warning for each given value that frames of (frame, [z,] y, x) contradict.

    Raises `SpeckleError` for one that leaves nothing to reconstruct. Nothing is read unless a
    value was given. The noise is judged only if the blur's `cutoff_per_px` is known.
    """
    if all(getattr(known, name) is None for name in CAMERA_VALUES):
        return []
    check_map_shapes(known, tuple(frames.shape[-2:]))
    field = whole(frames.shape[-2:])
    step = 1 + max(frames.shape[-2:]) // (OVERVIEW_SIDE_PX + 1)
    overview = _sound_frames(frames, OVERVIEW_FRAMES, field, step)
    # Borders, masks and stuck pixels say nothing of the camera.
    if not (is_live := overview.std(axis=0) > 0 if len(overview) else np.False_).any():
        return []
    values = overview.real[:, is_live]
    _refuse_out_of_scale(known, values)
    texts = list(_saturation(known.saturation, values)) if counts_photons else []
    if counts_photons and known.offset is not None:
        offset = np.broadcast_to(known.offset, frames.shape[-2:])[::step, ::step][is_live]
        texts += _offset(offset, values)
    has_noise = known.gain is not None or known.read_noise is not None
    if has_noise and cutoff_per_px and not texts and known.noise_spectrum is None:
        sides = [min(NOISE_SIDE_PX, side) for side in frames.shape[-2:]]
        spread = np.nan_to_num(overview.std(axis=0))
        box = best_patch(spread, sides, field, frames.shape[-2:], step)
        patch = _sound_frames(frames, NOISE_FRAMES, box)
        texts += _noise(patch, within_box(known, box), counts_photons, cutoff_per_px)
    return [CodedWarning("doubtful-calibration", text) for text in texts]


def _sound_frames(frames: Frames, most: int, box: Region, step: int = 1) -> np.ndarray:
    """Some frames of the middle plane, without blank or partial ones. NaN marks what is missing."""
    depth = [slice(planes // 2, planes // 2 + 1) for planes in frames.shape[1:-2]]
    kind = np.result_type(frames.dtype, np.float64)
    images = []
    for number in evenly_spaced(frames.shape[0], most):
        image = np.asarray(frames[(slice(number, number + 1), *depth, *box)])
        images.append(image.reshape(image.shape[-2:])[::step, ::step].astype(kind))
    some = np.array(images)
    some[~np.isfinite(some)] = np.nan
    # Filling of any kind makes runs of equal values, which noise does not.
    even = np.mean(~(np.abs(np.diff(some)) > 0), axis=(1, 2))
    return some[(even < 1) & (even <= np.quantile(even, 0.25) + 0.1)]


def _stated(known: KnownCalibration, name: str) -> str:
    declared, value = declarations(KnownCalibration)[name], getattr(known, name)
    averaged = " on average" * bool(np.ndim(value))
    return f"{declared.words} of {np.mean(value):.4g} {declared.unit}{averaged} (`{name}`)"


def _refuse_out_of_scale(known: KnownCalibration, values: np.ndarray) -> None:
    low, high = values.min(), values.max()
    span = high - low
    allowed = {
        "gain": (LEAST_GAIN * span, MOST_NOISE * span),
        "read_noise": (0, MOST_NOISE * span),
        "offset": (low - FARTHEST_OFFSET * span - abs(low), high),
        "saturation": (low + LEAST_GAIN * span, np.inf),
    }
    for name, (least, most) in allowed.items():
        if (value := getattr(known, name)) is not None and not least <= np.mean(value) <= most:
            raise SpeckleError(
                f"The {_stated(known, name)} cannot be that of these frames, whose values lie "
                f"between about {low:.5g} and {high:.5g}. {REMEDY}"
            )


def _saturation(level: float | None, values: np.ndarray) -> Iterator[str]:
    if level is None:
        return
    top = values.max()
    if (share := np.mean(values > level)) > NOTABLE_SHARE:
        yield (
            f"The saturation was given as {level:g} counts (`saturation`), but {100 * share:.2g} % "
            f"of the values are higher, up to {top:.5g}. Those pixels are not trusted. {REMEDY}"
        )
    # A histogram's tail thins out, unless clipping piles it up on the last value.
    at_top, at_next = (np.sum(values == x) for x in (top, values[values < top].max()))
    if top < level and at_top > max(NOTABLE_SHARE * values.size, 5 + 3 * at_next):
        yield (
            f"The saturation was given as {level:g} counts (`saturation`), but the frames are "
            f"clipped at {top:.5g}, so saturated pixels pass for sound ones. {REMEDY}"
        )


def _offset(offset: np.ndarray, values: np.ndarray) -> Iterator[str]:
    light, spread = values.mean(axis=0) - offset, values.std(axis=0, ddof=1)
    negative_share = np.mean(light < -2 * spread) if len(values) >= FEWEST_FRAMES else 0
    # A data sheet's offset may be off by a fraction of the read noise.
    if light.mean() < -np.median(spread) / 4:
        found = f"above the frames' mean of {values.mean():.5g}"
    elif negative_share > MOST_NEGATIVE_SHARE:
        found = f"well above {100 * negative_share:.0f} % of the pixels"
    elif offset.mean() < -np.abs(values).max():
        found = f"far below both zero and the frames' lowest value of {values.min():.5g}"
    else:
        return
    yield (
        f"The offset was given as {offset.mean():.5g} counts (`offset`), which is {found}. The "
        f"camera cannot read that in the dark, so brightness and noise are misjudged. {REMEDY}"
    )


def _noise(
    patch: np.ndarray, known: KnownCalibration, counts_photons: bool, cutoff_per_px: float
) -> Iterator[str]:
    """If the noise grows by another gain, or no line that the given values allow fits it."""
    if len(patch) < FEWEST_FRAMES or (known.gain is not None and not counts_photons):
        return
    spread = np.nan_to_num(patch.std(axis=0))
    at_top = patch.real == np.nanmax(patch.real)
    is_recorded = (spread > 0) & ~(at_top.any(axis=0) & (at_top.sum() > 1))
    usable = is_recorded & (spread < HOT_SPREAD * ndimage.median_filter(spread, 3))
    if not usable.any():
        return
    unit = float(np.sqrt(np.mean(spread[usable] ** 2)))
    flat = np.nan_to_num(Sensor.of(known).flatten(patch)) / unit
    values = flat.astype(np.complex64 if np.iscomplexobj(flat) else np.float32)[:, None]
    tiles = Excerpt(values, unit, np.arange(len(patch)), [whole(patch.shape[1:])])
    usable, zeros = usable[None], np.zeros((1, *usable.shape))
    found, everywhere = (
        measure_patches(values, x, zeros, cutoff_per_px) for x in (usable, zeros == 0)
    )
    # With too few patches free of faults, all are used.
    is_clean = usable.all() or len(found.level) < len(everywhere.level)
    if not is_clean and is_recorded.mean() < 1 - MOST_UNRECORDED_SHARE:
        return
    # Hot pixels and leaked light add to the noise, and so do photons whose gain was not given.
    is_explained = known.gain is not None or not counts_photons
    may_be_low = is_clean and is_explained and cutoff_per_px <= NYQUIST_PER_PX

    def differ(given: float, seen: float) -> bool:
        is_low = may_be_low and NOISE_TOLERANCE * given < seen
        return seen > 0 and (is_low or given > NOISE_TOLERANCE * seen)

    if known.gain is not None and len(patch) == NOISE_FRAMES:
        gain = fit_noise(tiles, usable, cutoff_per_px, KnownCalibration(), True).gain
        if differ(float(np.mean(known.gain)), gain):
            yield f"The {_stated(known, 'gain')} is far from the frames' {gain:.2g}. {NOISE_REMEDY}"
            return
    line = fit_noise(tiles, usable, cutoff_per_px, known, counts_photons)
    expected = line.gain * (unit * found.level - line.offset).clip(0) + line.read_variance
    for third in np.array_split(np.argsort(-found.level), min(3, len(expected))):
        implied, seen = np.median(expected[third]), unit**2 * np.median(found.power[third])
        if differ(implied, seen):
            given = [_stated(known, x) for x in MAY_BE_MAPS if getattr(known, x) is not None]
            yield (
                f"With the {' and the '.join(given)}, the noise would be {implied**0.5:.3g} counts "
                f"where the frames show {seen**0.5:.3g}. {NOISE_REMEDY}"
            )
            return
