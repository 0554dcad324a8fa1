"""Parts of the field that hold no image: borders, masks, burnt-in text ("ink") and counters.

Light too can be still, bright, clipped or absent, so none of that is evidence. But it comes through
the optics, so it spills into the next pixels, whereas these end from one pixel to the next. And it
comes in photons, so it is never steadier than dimmer light. Each test returns a (y, x) mask.
"""

import numpy as np
from scipy import ndimage, special

from .._base.filters import highest_within
from .cosmic_rays import SHARP_SHARE
from .frame_statistics import EDGE_ROWS, FROM_EACH_END, SIDES, FrameStatistics, neighbours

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
# The rim of clipped light rises by more than this share of the way to it, on average, even in
# pixels of three times the advised size. The way starts from the mean of a square of this side.
LEAST_SPILL, GROUND_PX = 0.04, 11
# Blended ink is steadier than most of the darker pixels nearby, beyond this chance.
CALM_CHANCE = 1e-3
SURROUNDINGS = 2 * (np.indices((7, 7)).reshape(2, -1).T - 3)
LETTER_SPACING_PX = 8
# A counter's steps differ by this factor from those of the light in the next rows.
COUNTER_RATIO = 8.0
# Fewer values of noise may be in order by chance.
FEWEST_COUNTED_FRAMES = 9


def padded_zone(stats: FrameStatistics) -> np.ndarray | None:
    """Where zeros pad some of the frames, in a stack whose light never reads as zero."""
    per_frame, zone = stats.per_frame, stats.zeros > 0
    if not (zone & (stats.zeros < stats.count)).any():
        return None
    is_clean = per_frame["zero_specks"].sum() <= MOST_SPECKS * per_frame["zero_outline_px"].sum()
    is_simple = per_frame["zero_outline_px"].max() <= 4 * sum(zone.shape)
    is_partial = np.median(per_frame["zero_px"]) < zone.size / 2 and per_frame["lit_px"].all()
    if not (is_clean and is_simple and is_partial):
        return None
    # Light that fades to nothing leaves pixels that are a step or two above it, when they are lit.
    if np.median(stats.top[zone & (stats.zeros < stats.count)]) <= INK_DEVIATIONS * stats.step:
        return None
    labels, _ = ndimage.label(zone | stats.empty, AROUND)
    is_pad = _touches_edge(labels) & (np.bincount(labels.ravel(), zone.ravel()) >= FEWEST_PX)
    return is_pad[labels] & zone if is_pad.any() else None


def missing_pixels(stats: FrameStatistics) -> np.ndarray:
    """Pixels with too many gaps to fill in. A lone one can be filled from its neighbours."""
    often = stats.gaps > max(1, MOST_MENDED_SHARE * stats.count)
    if not often.any():
        return often
    nearby = ndimage.correlate((often | stats.empty).view("u1"), AROUND, mode="constant")
    return often & (nearby > 1)


def padded_lines(stats: FrameStatistics) -> np.ndarray:
    """Outer rows and columns that are wholly zero in some frames, though zero may also be light."""
    found = np.zeros_like(stats.empty)
    for axis, dark in enumerate(stats.zero_lines):
        zeros, empty, lines = (a.swapaxes(0, axis) for a in (stats.zeros, stats.empty, found))
        quarter = len(dark) // 4
        if not dark.any() or dark[quarter:-quarter].any():
            continue
        lit_px = ((stats.count - zeros) * ~empty).sum(axis=1) / (stats.count - dark).clip(1)
        is_lit = lit_px >= max(LIT_LINE_PX, LIT_LINE_SHARE * zeros.shape[1])
        for order, abrupt in zip(FROM_EACH_END, stats.abrupt_ends[axis], strict=True):
            depth = int(np.argmin(dark[order] > 0))
            is_abrupt = 2 * abrupt > dark[order][0]
            if is_abrupt and (is_lit | (dark == stats.count))[order][: depth + 1].all():
                lines[order][:depth] = True
    return found & ~stats.empty


def frozen_pixels(stats: FrameStatistics) -> tuple[np.ndarray, np.ndarray]:
    """Areas that never change: those that are padding or a mask, and those that are ink."""
    frozen = (stats.changes == 0) & (stats.gaps == 0) & ~stats.empty
    if np.count_nonzero(frozen) < FEWEST_PX or stats.count < FEWEST_INKED_FRAMES:
        return np.zeros_like(frozen), np.zeros_like(frozen)
    labels, count = ndimage.label(frozen, AROUND)
    sizes = np.bincount(labels.ravel())
    is_changing = stats.changes >= min(CLEAR_CHANGES, stats.count - 1)
    value = ndimage.maximum_filter(_only(stats.top, frozen), 3)
    is_changing &= stats.top != value  # not clipped
    is_artificial = _rim_share(labels, stats.empty, is_changing) > ABRUPT_SHARE
    # Where light itself often reads as that value, a few small areas end abruptly by chance.
    is_own_value = _rim_share(labels, stats.empty, stats.low == value) < 0.5
    is_artificial &= is_own_value | (sizes > sizes[1:][~is_artificial[1:]].sum())
    # In few frames, coarse counts stand still by chance: ask for odds of e^-50.
    others = stats.changes[~frozen & ~stats.empty]
    usual_changes = others.sum() / max(others.size, 1)
    is_artificial &= (sizes >= FEWEST_PX) & (sizes * usual_changes > 50)
    if is_artificial.any():
        is_artificial &= ~_is_clipped_light(labels, stats)
    on_edge, is_mask = _touches_edge(labels), np.zeros(count + 1, bool)
    boxes = ndimage.find_objects(labels) if is_artificial.any() else []
    for label in np.flatnonzero(is_artificial):
        box = boxes[label - 1]
        values = stats.top[box][labels[box] == label]
        sides = labels[box].shape
        is_long = any(n == side for n, side in zip(sides, labels.shape, strict=True))
        is_mask[label] = not values.any() or (on_edge[label] and (is_long or not np.ptp(values)))
        is_inner_line = any(
            span.stop - span.start == 1 and 0 < span.start < side - 1
            for span, side in zip(box, labels.shape, strict=True)
        )
        is_artificial[label] = not is_inner_line  # a dead row or column of the camera
    return (is_artificial & is_mask)[labels], (is_artificial & ~is_mask)[labels]


def inked_pixels(stats: FrameStatistics) -> np.ndarray:
    """Pixels under text that changes, or that lets some of the image through."""
    return _white_ink(stats) | _black_ink(stats) | _smoothed_ink(stats)


def _black_ink(stats: FrameStatistics) -> np.ndarray:
    """Pixels that drop to zero, among others that never come near it."""
    inked = (stats.zeros >= FEWEST_INKED_FRAMES) & (stats.changes > 0)
    if not FEWEST_PX <= np.count_nonzero(inked) < inked.size / 4:
        return np.zeros_like(inked)
    labels, _ = ndimage.label(stats.zeros > 0, AROUND)
    deviation, is_lit = stats.usual[1], (stats.zeros == 0) & ~stats.empty
    if len(lows := np.unique(stats.low[is_lit])) < 2:
        return np.zeros_like(inked)
    low_deviation = np.quantile(deviation[is_lit], 0.1)
    is_far = stats.low > np.minimum(deviation / 2, INK_DEVIATIONS * low_deviation)
    # Coarse counts come within a few steps of zero, and light that fades out far below its usual.
    is_far &= stats.low > INK_DEVIATIONS * np.diff(lows).min()
    is_far &= stats.low > np.median(stats.low[is_lit]) / 4
    is_ink = _rim_share(labels, stats.empty, is_far) > ABRUPT_SHARE
    return (is_ink & (np.bincount(labels.ravel(), inked.ravel()) >= FEWEST_PX))[labels]


def _smoothed_ink(stats: FrameStatistics) -> np.ndarray:
    """Pixels that rise abruptly from their ground, yet are steadier than it, as light never is.

    The ground is all that is darker nearby. A neighbour alone will not do: under a shaking stage,
    the flank of a fibre varies more than its crest.
    """
    top, low = stats.top.astype(np.float32), stats.low.astype(np.float32)
    (mean, deviation), inked = stats.usual, np.zeros_like(stats.empty)
    is_live = (top > low) & ~stats.empty
    freedom = max(stats.count - 2, 1)  # without the top and the mean
    by_chance = special.chdtri(freedom, 1 - CALM_CHANCE) / freedom
    # Only for a few pixels is it worth asking of their surroundings.
    is_lifted = 2 * low - top > -highest_within(np.where(is_live, -top, -np.inf), (1, 1))
    is_calmer = deviation**2 < by_chance * highest_within(deviation, (1, 1)) ** 2
    candidates = np.argwhere(is_live & is_lifted & is_calmer & ~stats.is_clipped)
    if len(candidates) < FEWEST_PX:
        return inked
    at, near = tuple(candidates.T), neighbours(candidates, SURROUNDINGS, top.shape)
    is_ground = is_live[near] & (top[near] < low[at])
    sizes = is_ground.sum(axis=0)
    calm, ground = (
        np.sort(np.where(is_ground, image[near], np.inf), axis=0)[place, np.arange(len(sizes))]
        for image, place in ((deviation, sizes // 2), (mean, sizes // 10))
    )
    # Rounding can hide a variance of up to a quarter of a step².
    is_steady = deviation[at] ** 2 + stats.step**2 / 4 < by_chance * calm**2
    beside = mean[neighbours(candidates, SIDES, top.shape)].min(axis=0)
    is_abrupt = beside - SHARP_SHARE * mean[at] < (1 - SHARP_SHARE) * ground
    inked[at] = is_steady & is_abrupt & (sizes > 0)
    if np.count_nonzero(inked) < FEWEST_PX:
        return np.zeros_like(inked)
    labels, _ = ndimage.label(inked, AROUND)
    is_ink = np.bincount(labels.ravel()) >= FEWEST_PX
    for label, box in enumerate(ndimage.find_objects(labels), start=1):
        is_ink[label] &= min(labels[box].shape) > 1  # not a warm row or column of the camera
    return is_ink[labels] & inked


def _white_ink(stats: FrameStatistics) -> np.ndarray:
    """Pixels that jump to one value, far above all their others."""
    inked = (stats.top_hits >= FEWEST_INKED_FRAMES) & (stats.changes > 0)
    if np.count_nonzero(inked) < FEWEST_PX:
        return np.zeros_like(inked)
    ranges = stats.top.astype(float) - stats.low
    mean, deviation = stats.below_top(inked)
    # The least range is no less than a photon's, which also makes a pixel jump to one value.
    least = np.maximum(INK_DEVIATIONS * deviation, 3 * stats.step)
    is_two_valued = np.zeros_like(inked)
    is_two_valued[inked] = mean < stats.low[inked] + 1e-6 * ranges[inked]
    is_two_valued &= stats.count - stats.top_hits >= CLEAR_CHANGES
    inked[inked] = stats.top[inked] - mean > least
    if not FEWEST_PX <= np.count_nonzero(inked) < inked.size / 2:
        return np.zeros_like(inked)
    labels, _ = ndimage.label(ndimage.maximum_filter(inked, 3), AROUND)
    labels *= inked
    ink = ndimage.maximum_filter(_only(stats.top, inked), 3).astype(float)
    usual = stats.usual[0]
    is_apart = stats.top - usual < INK_RIM_SHARE * (ink - usual)
    is_ink = _rim_share(labels, stats.empty, is_apart, 1.0) > 0.5
    is_ink &= ~_is_clipped_light(labels, stats)
    # Text on its own ground may be no brighter than the sample round it.
    is_ink |= np.bincount(labels.ravel(), (is_two_valued & inked).ravel()) >= 2 * FEWEST_PX
    return (is_ink & (np.bincount(labels.ravel()) >= FEWEST_PX))[labels]


def _is_clipped_light(labels: np.ndarray, stats: FrameStatistics) -> np.ndarray:
    """For each label, whether its rim is brighter than the ground nearby, and no steadier.

    The smoothed outline of ink is brighter too, but steadier.
    """
    is_ground = ~ndimage.maximum_filter((labels > 0) | stats.is_clipped, 5) & ~stats.empty
    # Among crowded spots, the rims must stand in for the ground.
    weights = is_ground + 1e-3 * ((labels == 0) & ~stats.empty) + 1e-6
    mean, deviation = stats.usual
    ground, calm = (
        ndimage.uniform_filter(image * weights, GROUND_PX)
        / ndimage.uniform_filter(weights, GROUND_PX)
        for image in stats.usual
    )
    height = ndimage.maximum_filter(_only(stats.top, labels > 0), 3) - ground
    spill = ((mean - ground) / np.where(height > 0, height, np.inf)).clip(-1, 1)
    spill = np.where(deviation < calm, spill.clip(max=0), spill)
    return _rim_share(labels, stats.empty | stats.is_clipped, spill) > LEAST_SPILL


def lettering(ink: np.ndarray, stats: FrameStatistics) -> np.ndarray:
    """The boxes round lines of inked pixels, with a pixel to spare for smoothed outlines."""
    boxes = np.zeros_like(ink)
    if not ink.any():
        return boxes
    # The fastest digits leave the least evidence, but they are as bright and in the same line.
    like_ink = ink.copy()
    usual = np.median(stats.top)
    for rows, columns in ndimage.find_objects(_words(ink) * ink):
        if (level := np.quantile(stats.top[rows, columns][ink[rows, columns]], 0.9)) > 2 * usual:
            like_ink[rows] |= stats.top[rows] > (level + usual) / 2
    labels = _words(like_ink)
    near = ndimage.maximum_filter(like_ink, 3)
    for label, box in enumerate(ndimage.find_objects(labels * near), start=1):
        if (ink[box] & (word := labels[box] == label)).any():
            boxes[box] |= word.mean() > 0.5 or near[box]  # a drawn outline or arrow fills no box
    return boxes


def _words(ink: np.ndarray) -> np.ndarray:
    return ndimage.label(ndimage.maximum_filter(ink, LETTER_SPACING_PX + 1))[0]


def counter_pixels(stats: FrameStatistics) -> np.ndarray:
    """Runs from a corner, along the first or last row, where cameras write numbers."""
    found = np.zeros_like(stats.empty)
    if stats.count < FEWEST_COUNTED_FRAMES:
        return found
    for edge, rows in enumerate(EDGE_ROWS):
        steps, agreement = stats.edge_steps[edge], stats.edge_agreement[edge]
        top, low, changes = (image[rows] for image in (stats.top, stats.low, stats.changes))
        is_changing = changes >= min(CLEAR_CHANGES, stats.count - 1)
        is_erratic = steps[0] > COUNTER_RATIO * ndimage.maximum_filter1d(steps[1:].max(axis=0), 3)
        # Light that is bright enough to stand out moves the next row with it.
        is_alone = agreement < 2.5 * np.sqrt(stats.count)
        is_erratic &= is_changing[0] & is_alone
        is_ramp = steps <= top.astype(float) - low  # it never turns back
        is_ramp = is_ramp[0] & is_changing.all(axis=0) & ~is_ramp[1:].any(axis=0)
        is_ramp &= is_alone & (stats.top_frame[rows[0]] > 0)  # what falls is bleaching
        is_still = (COUNTER_RATIO * changes[0] < changes[1:]) & is_changing[1:]
        is_still &= (top[1:] != top[0]) & (low[1:] != low[0])  # not clipped
        is_erratic &= ~stats.is_clipped[rows[1:]].any(axis=0)
        is_odd = is_erratic | is_ramp | is_still.all(axis=0)
        is_odd &= ~(stats.empty[rows] | (stats.gaps[rows] > 0)).any(axis=0)
        for order in FROM_EACH_END:
            odd = is_odd[order]
            is_end = odd & (2 * np.cumsum(odd) > np.arange(len(odd)) + 1)
            is_end[0] &= is_ramp[order][0]  # a lone pixel is a faulty one, unless it counts
            if is_end.any():
                found[rows[0], order][: np.flatnonzero(is_end)[-1] + 1] = True
    return found & ~stats.empty


def _only(image: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.where(where, image, image.min())


def _touches_edge(labels: np.ndarray) -> np.ndarray:
    touches = np.zeros(labels.max() + 1, bool)
    touches[np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])] = True
    touches[0] = False
    return touches


def _rim_share(
    labels: np.ndarray, ignored: np.ndarray, passes: np.ndarray, rimless: float = 0.0
) -> np.ndarray:
    """For each label, the mean of `passes` over the pixels that touch it: of a test, its share."""
    owners = ndimage.maximum_filter(labels, 3)
    rim = (labels == 0) & (owners > 0) & ~ignored
    sizes = np.bincount(owners[rim], minlength=labels.max() + 1)
    passed = np.bincount(owners[rim], passes[rim], len(sizes))
    shares = np.where(sizes > 0, passed / sizes.clip(1), rimless)
    shares[0] = 0
    return shares
