"""Parts of the field that hold no image: borders, masks, text and counters.

Light that is clipped or absent also leaves pixels at one value. But it comes through the optics,
so it gets there gradually, whereas these end from one pixel to the next.
"""

import numpy as np
from scipy import ndimage

from .frame_statistics import EDGE_ROWS, SIDES, FrameStatistics

AROUND = np.ones((3, 3), bool)
# A pixel that lacks a value in more of the frames is left out of all. The others are mended.
MOST_MENDED_SHARE = 0.05
# A pixel that changes this often has a neighbour that never does with a chance of e^-10.
CLEAR_CHANGES = 10
# Of the pixels round an area. Where light fades out, many of them change only once or twice.
ABRUPT_SHARE = 0.95
# Fewer are the camera's faulty pixels, which the calibration repairs.
FEWEST_PX = 6
# Shot noise leaves a speck for every 4 to 10 pixels of the zeros' outline, and padding none.
MOST_SPECKS = 0.005
# A line with this many lit pixels, and this share of them, is never dark by chance.
LIT_LINE_PX, LIT_LINE_SHARE = 20, 0.2
# Ink lies this many standard deviations above a pixel's other values, in at least so many frames,
INK_DEVIATIONS, FEWEST_INKED_FRAMES = 5.0, 3
# and the pixels beside it never get further than this share of the way to it.
INK_RIM_SHARE = 0.5
# Ink that is blended with the image stays above a neighbour by this multiple of its own range.
INK_RANGES = 1.0
LETTER_SPACING_PX = 8
# A counter's steps differ by this factor from those of the light in the next rows.
COUNTER_RATIO = 8.0
# Fewer values of noise may be in order by chance.
FEWEST_COUNTED_FRAMES = 9


def padded_zone(census: FrameStatistics) -> np.ndarray | None:
    """Where zeros pad some of the frames, in a stack whose light never reads as zero."""
    facts, zone = census.facts, census.zeros > 0
    if not (zone & (census.zeros < census.count)).any():
        return None
    is_clean = facts["zero_specks"].sum() <= MOST_SPECKS * facts["zero_outline_px"].sum()
    is_simple = facts["zero_outline_px"].max() <= 4 * sum(zone.shape)
    is_partial = np.median(facts["zero_px"]) < zone.size / 2 and facts["lit_px"].all()
    if not (is_clean and is_simple and is_partial):
        return None
    labels, _ = ndimage.label(zone | census.empty, AROUND)
    is_pad = _touches_edge(labels) & (np.bincount(labels.ravel(), zone.ravel()) >= FEWEST_PX)
    return is_pad[labels] & zone if is_pad.any() else None


def missing_pixels(census: FrameStatistics) -> np.ndarray:
    """Those with too many gaps to mend. A lone one can be mended from its neighbours."""
    often = census.gaps > max(1, MOST_MENDED_SHARE * census.count)
    if not often.any():
        return often
    return often & (
        ndimage.correlate((often | census.empty).view("u1"), AROUND, mode="constant") > 1
    )


def padded_lines(census: FrameStatistics) -> np.ndarray:
    """Outer rows and columns that are wholly zero in some frames, though zero may also be light."""
    found = np.zeros_like(census.empty)
    for dark, zeros, empty, lines in zip(
        census.zero_lines,
        (census.zeros, census.zeros.T),
        (census.empty, census.empty.T),
        (found, found.T),
        strict=True,
    ):
        quarter = len(dark) // 4
        if not dark.any() or dark[quarter:-quarter].any():
            continue
        lit_px = ((census.count - zeros) * ~empty).sum(axis=1) / (census.count - dark).clip(1)
        is_lit = lit_px >= max(LIT_LINE_PX, LIT_LINE_SHARE * zeros.shape[1])
        for order in (slice(None), slice(None, None, -1)):
            depth = int(np.argmin(dark[order] > 0))
            if (is_lit | (dark == census.count))[order][: depth + 1].all():
                lines[order][:depth] = True
    return found & ~census.empty


def frozen_pixels(census: FrameStatistics) -> tuple[np.ndarray, np.ndarray]:
    """Areas that never change: those that are padding or a mask, and those that are ink."""
    frozen = (census.changes == 0) & (census.gaps == 0) & ~census.empty
    if np.count_nonzero(frozen) < FEWEST_PX or census.count < FEWEST_INKED_FRAMES:
        return np.zeros_like(frozen), np.zeros_like(frozen)
    labels, count = ndimage.label(frozen, AROUND)
    sizes = np.bincount(labels.ravel())
    is_lively = census.changes >= min(CLEAR_CHANGES, census.count - 1)
    value = ndimage.maximum_filter(_only(census.top, frozen), 3)
    is_lively &= census.top != value  # not clipped
    is_foreign = _rim_share(labels, count, census.empty, is_lively) > ABRUPT_SHARE
    # Where light itself often reads as that value, a few small areas end abruptly by chance.
    is_own_value = _rim_share(labels, count, census.empty, census.low == value) < 0.5
    is_foreign &= is_own_value | (sizes > sizes[1:][~is_foreign[1:]].sum())
    # In few frames, coarse counts stand still by chance: ask for odds of e^-50.
    still = 1 - census.changes[~frozen & ~census.empty].sum() / max(
        (census.count - 1) * np.count_nonzero(~frozen & ~census.empty), 1
    )
    is_foreign &= (sizes >= FEWEST_PX) & (sizes * (census.count - 1) * (1 - still) > 50)
    on_edge, is_mask = _touches_edge(labels), np.zeros(count + 1, bool)
    boxes = ndimage.find_objects(labels) if is_foreign.any() else []
    for label in np.flatnonzero(is_foreign):
        box = boxes[label - 1]
        values = census.top[box][labels[box] == label]
        sides = labels[box].shape
        is_long = any(n == side for n, side in zip(sides, labels.shape, strict=True))
        is_mask[label] = not values.any() or (on_edge[label] and (is_long or not np.ptp(values)))
        is_inner_line = any(
            span.stop - span.start == 1 and 0 < span.start < side - 1
            for span, side in zip(box, labels.shape, strict=True)
        )
        is_foreign[label] = not is_inner_line  # a dead row or column of the camera
    return (is_foreign & is_mask)[labels], (is_foreign & ~is_mask)[labels]


def inked_pixels(census: FrameStatistics) -> np.ndarray:
    """Those under text that changes, or that lets some of the image through."""
    return _white_ink(census) | _black_ink(census) | _smoothed_ink(census)


def _black_ink(census: FrameStatistics) -> np.ndarray:
    """Pixels that drop to zero, among others that never come near it."""
    inked = (census.zeros >= FEWEST_INKED_FRAMES) & (census.changes > 0)
    if not FEWEST_PX <= np.count_nonzero(inked) < inked.size / 4:
        return np.zeros_like(inked)
    labels, count = ndimage.label(census.zeros > 0, AROUND)
    deviation, is_lit = census.usual[1], (census.zeros == 0) & ~census.empty
    if len(lows := np.unique(census.low[is_lit])) < 2:
        return np.zeros_like(inked)
    calm = np.quantile(deviation[is_lit], 0.1)
    is_far = census.low > np.minimum(deviation / 2, INK_DEVIATIONS * calm)
    # Coarse counts come within a few steps of zero, and light that fades out far below its usual.
    is_far &= census.low > max(
        INK_DEVIATIONS * np.diff(lows).min(), np.median(census.low[is_lit]) / 4
    )
    is_ink = _rim_share(labels, count, census.empty, is_far) > ABRUPT_SHARE
    return (is_ink & (np.bincount(labels.ravel(), inked.ravel()) >= FEWEST_PX))[labels]


def _smoothed_ink(census: FrameStatistics) -> np.ndarray:
    """Pixels that are always far brighter than a neighbour, yet calmer, as light never is."""
    top, low = census.top.astype(np.float32), census.low.astype(np.float32)
    inked = np.zeros_like(census.empty)
    ranges = top - low
    # Only for a few pixels is it worth asking of each neighbour.
    suspects = np.argwhere((low - INK_RANGES * ranges > np.median(top[::4, ::4])) & (ranges > 0))
    beside = tuple((suspects[:, None] + SIDES).clip(0, np.subtract(top.shape, 1)).T)
    at = tuple(suspects.T)
    is_over = (low[at] - top[beside] > INK_RANGES * ranges[at]) & (ranges[at] < ranges[beside])
    inked[at] = is_over.any(axis=0) & (census.top_hits[at] < census.count / 2)
    if np.count_nonzero(inked) < FEWEST_PX:
        return np.zeros_like(inked)
    labels, _ = ndimage.label(inked, AROUND)
    is_ink = np.bincount(labels.ravel()) >= FEWEST_PX
    for label, box in enumerate(ndimage.find_objects(labels), start=1):
        is_ink[label] &= min(labels[box].shape) > 1  # not a warm row or column of the camera
    return is_ink[labels] & inked


def _white_ink(census: FrameStatistics) -> np.ndarray:
    """Pixels that jump to one value, far above all their others."""
    inked = (census.top_hits >= FEWEST_INKED_FRAMES) & (census.changes > 0)
    if np.count_nonzero(inked) < FEWEST_PX:
        return np.zeros_like(inked)
    ranges = census.top.astype(float) - census.low
    mean, deviation = census.below_top(inked)
    # The least range is no less than a photon's, which also makes a pixel jump to one value.
    least = np.maximum(INK_DEVIATIONS * deviation, 3 * ranges[ranges > 0].min())
    is_two_valued = np.zeros_like(inked)
    is_two_valued[inked] = (mean < census.low[inked] + 1e-6 * ranges[inked]) & (
        census.count - census.top_hits[inked] >= CLEAR_CHANGES
    )
    inked[inked] = census.top[inked] - mean > least
    if not FEWEST_PX <= np.count_nonzero(inked) < inked.size / 2:
        return np.zeros_like(inked)
    labels, count = ndimage.label(ndimage.maximum_filter(inked, 3), AROUND)
    labels *= inked
    ink = ndimage.maximum_filter(_only(census.top, inked), 3).astype(float)
    usual = census.usual[0]
    is_apart = census.top - usual < INK_RIM_SHARE * (ink - usual)
    is_ink = _rim_share(labels, count, census.empty, is_apart, 1.0) > 0.5
    # Text on its own ground may be no brighter than the sample round it.
    is_ink |= np.bincount(labels.ravel(), (is_two_valued & inked).ravel()) >= 2 * FEWEST_PX
    return (is_ink & (np.bincount(labels.ravel()) >= FEWEST_PX))[labels]


def lettering(ink: np.ndarray, census: FrameStatistics) -> np.ndarray:
    """The boxes round lines of inked pixels, with a pixel to spare for smoothed outlines."""
    boxes = np.zeros_like(ink)
    if not ink.any():
        return boxes
    # The fastest digits leave the least evidence, but they are as bright and in the same line.
    like_ink = ink.copy()
    usual = np.median(census.top)
    for rows, columns in ndimage.find_objects(_words(ink) * ink):
        if (level := np.quantile(census.top[rows, columns][ink[rows, columns]], 0.9)) > 2 * usual:
            like_ink[rows] |= census.top[rows] > (level + usual) / 2
    labels = _words(like_ink)
    near = ndimage.maximum_filter(like_ink, 3)
    for label, box in enumerate(ndimage.find_objects(labels * near), start=1):
        if (ink[box] & (word := labels[box] == label)).any():
            boxes[box] |= word.mean() > 0.5 or near[box]  # a drawn outline or arrow fills no box
    return boxes


def _words(ink: np.ndarray) -> np.ndarray:
    return ndimage.label(ndimage.maximum_filter(ink, LETTER_SPACING_PX + 1))[0]


def counter_pixels(census: FrameStatistics) -> np.ndarray:
    """Runs from a corner, along the first or last row, where cameras write numbers."""
    found = np.zeros_like(census.empty)
    if census.count < FEWEST_COUNTED_FRAMES:
        return found
    for rows, steps, agreement in zip(
        EDGE_ROWS, census.edge_steps, census.edge_agreement, strict=True
    ):
        top, low, changes = (image[rows] for image in (census.top, census.low, census.changes))
        is_lively = changes >= min(CLEAR_CHANGES, census.count - 1)
        is_wild = steps[0] > COUNTER_RATIO * ndimage.maximum_filter1d(steps[1:].max(axis=0), 3)
        # Light that is bright enough to stand out moves the next row with it.
        is_wild &= is_lively[0] & (agreement < 2.5 * np.sqrt(census.count))
        is_ramp = steps <= top.astype(float) - low  # it never turns back
        is_ramp = is_ramp[0] & is_lively.all(axis=0) & ~is_ramp[1:].any(axis=0)
        is_still = (COUNTER_RATIO * changes[0] < changes[1:]) & is_lively[1:]
        is_still &= (top[1:] != top[0]) & (low[1:] != low[0])  # not clipped
        is_odd = is_wild | is_ramp | is_still.all(axis=0)
        is_odd &= ~(census.empty[rows] | (census.gaps[rows] > 0)).any(axis=0)
        for order in (slice(None), slice(None, None, -1)):
            odd = is_odd[order]
            is_end = odd & (2 * np.cumsum(odd) > np.arange(len(odd)) + 1)
            is_end[0] &= is_ramp[order][0]  # a lone pixel is a faulty one, unless it counts
            if is_end.any():
                found[rows[0], order][: np.flatnonzero(is_end)[-1] + 1] = True
    return found & ~census.empty


def _only(image: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.where(where, image, image.min())


def _touches_edge(labels: np.ndarray) -> np.ndarray:
    touches = np.zeros(labels.max() + 1, bool)
    touches[np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])] = True
    touches[0] = False
    return touches


def _rim_share(
    labels: np.ndarray, count: int, ignored: np.ndarray, passes: np.ndarray, rimless: float = 0.0
) -> np.ndarray:
    """For each label, the share of the pixels that touch it for which a test `passes`."""
    owners = ndimage.maximum_filter(labels, 3)
    rim = (labels == 0) & (owners > 0) & ~ignored
    sizes = np.bincount(owners[rim], minlength=count + 1)
    passed = np.bincount(owners[rim], passes[rim], count + 1)
    shares = np.where(sizes > 0, passed / sizes.clip(1), rimless)
    shares[0] = 0
    return shares
