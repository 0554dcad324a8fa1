"""Frames that show no new pattern, patterns that recur, and flaws of a whole stack.

The structure function is D(lag) = ½·⟨‖frame(t + lag) − frame(t)‖²⟩, less the noise's part. It falls
where patterns recur. Two tests read it. `loop_frames` must work on raw frames, before the camera
is known, and asks only for an exact loop. The calibration's (`light/sequence.py`) has corrected
frames and a noise model, and so can also tell a scan and a slow diffuser.
"""

import numpy as np
from scipy import fft, ndimage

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

# Patterns are the same if they differ by less than this share of what consecutive ones do.
SAME_SHARE = 0.3
SIGNIFICANT = 8.0  # standard errors
FEWEST_PAIRS = 8
TRANSFORMED_AT_ONCE = 256  # pixels, to bound the memory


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
    # Clipped light, too, is no brighter where it varies more.
    is_live = is_live & (deviation > 0) & ~stats.is_clipped[::step, ::step]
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


def weighted_changes(
    traces: np.ndarray, noise_variance: np.ndarray, *, has_offset: bool
) -> tuple[np.ndarray, float]:
    """Traces (frame, pixel) less their mean and their flicker, and the noise's energy in a frame.

    Each pixel is weighted by 1/√(variance + mean variance), so that a few bright ones do not decide
    for the field. Flicker is a multiple of the mean, plus a constant if that `has_offset`.
    """
    mean = traces.mean(axis=0)
    changes = traces - mean
    variance = np.mean(np.abs(changes) ** 2, axis=0)
    weights = 1 / np.sqrt(variance + variance.mean())
    changes *= weights
    if not np.iscomplexobj(traces):
        flicker = weights * np.array([mean, np.ones_like(mean)] if has_offset else [mean])
        changes -= changes @ np.linalg.pinv(flicker) @ flicker
    return changes, float(noise_variance @ weights**2)


def structure_function(
    changes: np.ndarray, indices: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From lag 0 on: D with its noise, the mean energy of the frames compared, and their pairs.

    `changes` has axes (frame, pixel). `indices` are the frames' times, which may have gaps.
    """
    times = indices - indices[0]

    def spectrum(values: np.ndarray) -> np.ndarray:
        padded = np.zeros((2 * times[-1] + 2, *values.shape[1:]), values.dtype)
        padded[times] = values
        return fft.fft(padded, axis=0)

    power = sum(
        np.sum(np.abs(spectrum(changes[:, first : first + TRANSFORMED_AT_ONCE])) ** 2, 1, float)
        for first in range(0, changes.shape[1], TRANSFORMED_AT_ONCE)
    )
    present = spectrum(np.ones(len(times)))
    energy = spectrum(np.sum(np.abs(changes) ** 2, axis=1, dtype=float))
    cross_spectra = [power, (energy * present.conj()).real, np.abs(present) ** 2]
    products, energies, pairs = fft.ifft(cross_spectra).real[:, : times[-1] + 1]
    pairs = pairs.round()
    return (energies - products) / pairs.clip(1), energies / pairs.clip(1), pairs


def loop_frames(stats: FrameStatistics) -> int | None:
    """After how many frames the same patterns recur under fresh noise, if they do."""
    count = len(stats.traces)
    if count < FEWEST_PAIRS + 2 or not np.ptp(stats.traces, axis=0).any():
        return None
    noise_variance = stats.noise_traces.var(axis=0, ddof=1, dtype=float)
    changes, noise = weighted_changes(stats.traces.astype(float), noise_variance, has_offset=True)
    difference, _, pairs = structure_function(changes, stats.per_frame["index"][:count])
    difference -= noise
    error = np.std(np.sum(np.diff(changes, axis=0) ** 2, axis=1) / 2) / np.sqrt(pairs.clip(1))
    step = difference[1]
    is_same = (difference < SAME_SHARE * step) & (step - difference > SIGNIFICANT * error)
    is_same &= pairs >= max(FEWEST_PAIRS, count / 4)
    is_same[:2] = False
    return int(np.argmax(is_same)) if is_same.any() and step > SAME_SHARE * noise else None


def copied_loop_frames(stats: FrameStatistics) -> int | None:
    """The length of a loop, if most frames are exact copies of those one cycle before."""
    sums = stats.per_frame["checksum"][stats.per_frame["lit_px"] > 0]
    distinct = len(np.unique(sums))
    if not 1 < distinct <= len(sums) / 2:
        return None
    is_new = sums[1:] != sums[:-1]  # a stalled camera copies, but never goes back
    return distinct if np.count_nonzero(is_new) + 1 >= 1.5 * distinct else None
