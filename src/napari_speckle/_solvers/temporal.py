"""Joining an image of a film with its neighbours: a motion-compensated, robust mean over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base import Steps, part_of
from .._base.filters import blurred
from .._calibration.motion.flow import displaced, refine_flow, structure_of

# The steps of the flow to the nearest neighbour. One further on needs only the last.
BLURS_NYQUIST_PX, FLOW_SIGMA_NYQUIST_PX = (1.0, 0.4), 2.0
# A structure moves as one over this distance. The flow would else shrink a dot to dim it.
RIGID_SIGMA_NYQUIST_PX = 1.0
# Two images are compared after a blur by the first, within the second.
DETAIL_SIGMA_NYQUIST_PX, TEST_SIGMA_NYQUIST_PX = 0.3, 1.5
# A neighbour has half weight where the two differ by this many times the variance of chance.
SAME = 1.2
# A change of brightness alone counts by this share. That of a dot is a single draw of the speckle,
# and one in twenty would else pass for a true change, and flicker.
BRIGHTNESS_SHARE = 0.4
# What the camera's noise in a Nyquist pixel does to an image, over what it does to a mean frame.
NOISE_GAIN = 16.0


@dataclass(frozen=True, eq=False)
class WindowImage:
    """What one window shows by itself. Arrays are (y, x), on the result's grid."""

    image: np.ndarray
    light: np.ndarray  # the wide field
    is_sound: np.ndarray  # the model fits there
    speckle_variance: float  # the mean light's, as a share of its square: contrast²/frames
    noise_variance: np.ndarray  # the camera's, in a Nyquist pixel of the mean frame


class Joined(NamedTuple):
    """An image, and at each of its pixels two sums over the weights w of the windows in it."""

    image: np.ndarray
    windows: np.ndarray  # Σw, in which its own window counts 1
    noise_share: np.ndarray  # √(Σw²)/Σw: what is left of one window's independent noise


def join_windows(
    own: WindowImage,
    sides: Sequence[Sequence[WindowImage]],
    velocity_px: np.ndarray,
    nyquist_px: float,
) -> Steps[Joined]:
    r"""Average `own` with its neighbours wherever they show the same sample, moved.

    `sides` has the earlier and the later windows, each with the nearest first. They share no
    frame with it. `velocity_px`, (2, y, x), is a first guess of the step to the next one.

    Notes
    -----
    A neighbour q is moved onto the image p and scaled for bleaching. Each is a prediction for the
    other from frames that the other never saw, so where the sample is the same, they differ by
    chance alone. With the sum ⟨·⟩ over a Gaussian window, and the variances of `WindowImage`:

        change = ⟨(p − q)²⟩ − (1 − BRIGHTNESS_SHARE)·(√⟨p²⟩ − √⟨q²⟩)²
        chance = ⟨2·speckle·(p² + q²) + 2·NOISE_GAIN·noise⟩
        w = 1/(1 + (change/(SAME·chance))⁴)

    No window has more weight than a nearer one, so nothing is taken from across a change.
    """
    image, count = own.image, max(sum(map(len, sides)), 1)
    total, windows, squares = image.copy(), np.ones_like(image), np.ones_like(image)
    reference, done = structure_of(image, nyquist_px), 0
    power = reference.clip(0) ** 2 + np.float32(1e-3 * np.mean(reference**2) + 1e-30)
    power_around = blurred(power, RIGID_SIGMA_NYQUIST_PX * nyquist_px)
    for sign, side in zip((-1, 1), sides, strict=True):
        weight, reached = own.is_sound.astype(image.dtype), np.zeros_like(velocity_px)
        step = sign * velocity_px
        for other in side:
            light = other.image * np.float32(_brightness_ratio(own, other))
            guess, root = reached + step, np.sqrt(light.clip(0))
            pair = {0.0: reference, 1.0: structure_of(displaced(root, guess) ** 2, nyquist_px)}
            blurs = BLURS_NYQUIST_PX[0 if other is side[0] else -1 :]
            refining = refine_flow(pair, 0 * guess, nyquist_px, blurs, FLOW_SIGMA_NYQUIST_PX)
            step = step + (yield from part_of(refining, done / count, done / count))
            step = blurred(step * power, RIGID_SIGMA_NYQUIST_PX * nyquist_px) / power_around
            reached, done = reached + step, done + 1
            # The root, since the image itself would ring around a bright point.
            moved = displaced(root, reached) ** 2
            likeness = _likeness(own, other, moved, nyquist_px) * _is_seen(other.is_sound, reached)
            weight = np.minimum(weight, likeness)
            total += weight * moved
            windows += weight
            squares += weight**2
    return Joined(total / windows, windows, np.sqrt(squares) / windows)


def _brightness_ratio(own: WindowImage, other: WindowImage) -> float:
    """The median over the light, which a few dots that come or go do not change."""
    stride = 1 + own.light.size // 100_000
    mine, theirs = (each.light.ravel()[::stride].astype(float) for each in (own, other))
    is_lit = (mine > 0) & (theirs > 0)
    if not is_lit.any():
        return 1.0
    mine, theirs = mine[is_lit], theirs[is_lit]
    weights = np.minimum(mine / mine.sum(), theirs / theirs.sum())
    return float(np.quantile(mine / theirs, 0.5, weights=weights, method="inverted_cdf"))


def _likeness(
    own: WindowImage, other: WindowImage, moved: np.ndarray, nyquist_px: float
) -> np.ndarray:
    mine, theirs = blurred(np.stack([own.image, moved]), DETAIL_SIGMA_NYQUIST_PX * nyquist_px)
    chance = 2 * (own.speckle_variance * mine**2 + other.speckle_variance * theirs**2)
    chance += NOISE_GAIN * (own.noise_variance + other.noise_variance)
    squares = np.stack([(mine - theirs) ** 2, chance, mine**2, theirs**2])
    change, chance, *powers = blurred(squares, TEST_SIGMA_NYQUIST_PX * nyquist_px)
    change -= (1 - BRIGHTNESS_SHARE) * np.subtract(*np.sqrt(powers)) ** 2
    ratio = np.minimum(change / (SAME * chance + 1e-30), 100)
    return 1 / (1 + np.square(np.square(ratio)))


def _is_seen(is_sound: np.ndarray, displacement_px: np.ndarray) -> np.ndarray:
    """Whether each displaced pixel lies on a sound one, within the field."""
    places = np.rint(np.indices(is_sound.shape) + displacement_px).astype(np.intp) + 1
    padded = np.pad(is_sound, 1)
    return padded.take(np.ravel_multi_index(tuple(places), padded.shape, mode="clip"))
