"""Frames that show no new pattern, and flaws of a whole stack that cannot be repaired."""

import numpy as np
from scipy import ndimage

from .frame_statistics import BIN_PX, FrameStatistics

# Frames with fewer lit pixels may be alike, or wholly dark, by chance.
FEWEST_LIT_PX, LEAST_LIT_SHARE = 30, 0.05
# Shares of uniform bins. Counted photons get from one to the other only by dimming 4.5-fold.
UNIFORM_GAP = (0.1, 0.6)
# A frame is incomplete if it lacks this much more of the field than is usual.
INCOMPLETE_SHARE = 0.05
# Flicker, bleaching and speckle fill a range of brightness evenly. A fault lies beyond a gap in
# it, of this ratio and this many times the change from one sound frame to the next.
LEAST_GAP_RATIO, LEAST_GAP_STEPS = 2.5, 6.0
FEWEST_COMPARED, LEAST_SOUND_SHARE = 5, 0.1
# A camera's own pattern may double the variance of a dark frame's bins.
FLAT_NOISES = 3.0
# Structure under this share of the noise's variance cannot be told from none in one frame.
FAINTEST_STRUCTURE = 0.2

Reasons = dict[int, str]  # by the frame's index

WORD_BITS = (8, 16, 32)
FEWEST_WRAPPED_PLACES = 20
# A mean that chance left near zero has a median of 0.67 standard errors.
SUBTRACTED_ERRORS = 0.25
VARIABLE_SHARE = 0.05


def void_frames(stats: FrameStatistics) -> Reasons:
    """Frames that are exactly uniform or exact copies, or that lack much of the field."""
    per_frame, field_px = stats.per_frame, np.count_nonzero(~stats.empty)
    is_lit = per_frame["lit_px"] > 0
    if not is_lit.any():
        return {}
    reasons = np.full(len(per_frame), "", object)
    is_first = np.zeros(len(per_frame), bool)
    is_first[np.unique(per_frame["checksum"], return_index=True)[1]] = True
    reasons[~is_first & (per_frame["lit_px"] >= FEWEST_LIT_PX)] = "repeated"
    lower, usual, upper = np.quantile(per_frame["gap_px"][is_lit], (0.25, 0.5, 0.75))
    spare = max(INCOMPLETE_SHARE * field_px, 4 * (upper - lower))
    reasons[per_frame["gap_px"] > usual + spare] = "incomplete"
    dimmest = np.quantile(per_frame["lit_px"][is_lit], 0.05)
    if dimmest >= max(FEWEST_LIT_PX, LEAST_LIT_SHARE * (field_px - usual)):
        reasons[~is_lit] = "blank"
    reasons[~is_lit & (per_frame["lowest"] > np.median(per_frame["level"][is_lit]))] = "white"
    # Text that is burnt into a blank or white frame leaves most of it uniform.
    is_image = per_frame["uniform_share"] < UNIFORM_GAP[0]
    is_void = per_frame["uniform_share"] > UNIFORM_GAP[1]
    if is_image.mean() > LEAST_SOUND_SHARE and (is_image | is_void).all():
        is_void &= is_lit & (reasons == "")
        is_white = per_frame["level"] > np.median(per_frame["level"][is_image])
        reasons[is_void] = np.where(is_white, "white", "blank")[is_void]
    return _by_index(stats, reasons)


def washed_out_frames(stats: FrameStatistics) -> Reasons:
    """Frames with noise but no sample, as with the shutter closed or the room light on."""
    per_frame = stats.per_frame
    spread = np.quantile(per_frame["bin_variance"], 1 - LEAST_SOUND_SHARE)
    noise = np.median(per_frame["bin_noise"])
    if len(per_frame) < FEWEST_COMPARED or not spread > 0:
        return {}
    is_flat = per_frame["bin_variance"] < FLAT_NOISES * per_frame["bin_noise"]
    light = (per_frame["level"] - np.median(per_frame["darkest_bin"])).clip(0) + np.sqrt(spread)
    is_bad = _below_gap(-np.log(light), (len(per_frame) - 1) // 2) & is_flat
    if spread > FLAT_NOISES * noise > 0:
        structure = (per_frame["bin_variance"] - per_frame["bin_noise"]).clip(
            FAINTEST_STRUCTURE * noise
        )
        # Most of the frames can be the faulty ones only if they show nothing.
        most = min(max(len(per_frame) // 2, is_flat.sum()), len(per_frame) - FEWEST_COMPARED + 1)
        is_bad |= _below_gap(np.log(np.sqrt(structure) / light), most)
    if is_bad.mean() > 1 - LEAST_SOUND_SHARE:
        return {}
    kinds = np.where(per_frame["level"] > np.median(per_frame["level"][~is_bad]), "white", "blank")
    return _by_index(stats, np.where(is_bad, kinds, ""))


def _below_gap(scores: np.ndarray, most: int) -> np.ndarray:
    """The scores, at `most` so many, that lie far below all the rest."""
    ranked = np.sort(scores)
    gaps = np.diff(ranked[: most + 1])
    for place in np.flatnonzero(gaps > np.log(LEAST_GAP_RATIO))[::-1]:
        is_low = scores <= ranked[place]
        if gaps[place] > LEAST_GAP_STEPS * np.abs(np.diff(scores[~is_low])).mean():
            return is_low
    return np.zeros(len(scores), bool)


def _by_index(stats: FrameStatistics, reasons: np.ndarray) -> Reasons:
    pairs = zip(stats.per_frame["index"].tolist(), reasons.tolist(), strict=True)
    return {index: reason for index, reason in pairs if reason}


def has_wrapped(stats: FrameStatistics) -> bool:
    """Whether neighbours lie at opposite ends of an integer's range, and seldom half as far."""
    values = np.array(stats.samples, float).reshape(len(stats.samples), -1, BIN_PX)
    span = np.ptp(values)
    if not any(0.98 * 2**bits <= span < 2**bits for bits in WORD_BITS):
        return False
    steps = np.abs(np.diff(values)) / span
    # White text and clipped light sit at the very top.
    is_jump = (steps > 0.875) & (np.maximum(values[..., 1:], values[..., :-1]) < values.max())
    halfway = np.count_nonzero((steps > 0.375) & (steps < 0.625))
    places = np.count_nonzero(is_jump.any(axis=0))
    return bool(places >= FEWEST_WRAPPED_PLACES and np.count_nonzero(is_jump) > 10 * halfway)


def lacks_mean(stats: FrameStatistics) -> bool:
    """Whether frames of light have had their mean, or their median, taken off each pixel."""
    step = max(1, min(stats.empty.shape) // 256)
    mean, deviation, low, is_live = (
        image[::step, ::step]
        for image in (stats.mean, stats.usual[1], stats.low, ~stats.empty & (stats.gaps == 0))
    )
    is_live = is_live & (deviation > 0)
    if np.count_nonzero(is_live) < 2 / VARIABLE_SHARE:
        return False
    errors = np.abs(mean[is_live]) * np.sqrt(stats.count) / deviation[is_live]
    if np.median(errors) < SUBTRACTED_ERRORS:
        return True
    # Where light varies more it is brighter, and it never falls below the dark.
    order = np.argsort(ndimage.uniform_filter(deviation, 3)[is_live])
    some = int(VARIABLE_SHARE * len(order))
    (dark, least_spread, floor), (bright, most_spread, lowest) = (
        [np.median(image[is_live][part]) for image in (mean, deviation, low)]
        for part in (order[: 4 * some], order[-some:])
    )
    is_flat = most_spread > 2 * least_spread and abs(bright - dark) < 0.5 * (
        most_spread - least_spread
    )
    return bool(is_flat and dark - lowest > max(2 * (dark - floor), 0.5 * most_spread))
