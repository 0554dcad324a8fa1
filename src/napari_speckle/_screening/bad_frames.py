"""Frames that show no new pattern: blank, white, incomplete or repeated ones."""

import numpy as np

from .frame_statistics import FrameStatistics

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
