"""The length of a film's windows, from its light, its movement and its patterns."""

from dataclasses import dataclass, replace
from math import ceil, inf, prod

import numpy as np

from ..._base import SpeckleError, Steps, part_of
from ..._base.filters import blurred
from ..._base.regions import whole
from ..._calibration import Calibration
from ..._calibration.known import within_box
from ..._calibration.light.replay import replay_period
from ..._calibration.motion.flow import BACKGROUND_SIGMA_NYQUIST_PX
from ..._screening.frames import FrameView
from ..calibrated_stack import calibrate_stack
from ..quick_look import most_active_box, reads_regions
from ..request.plan import Plan, make_plan
from ..request.series import FilmFacts

# Enough for two cycles of 200 patterns, in a square of this side, or of so many decoded pixels.
MOST_FRAMES, SIDE_PX, MOST_DECODED_PIXELS = 400, 64, 1e9
# With ample light, a window has from the first to the second of these. It has never more than the
# third, unless the diffuser is slow.
SHORTEST_WINDOW_FRAMES, AMPLE_FRAMES, LONGEST_WINDOW_FRAMES = 20, 50, 100
# The structures may move this far within a window, as a root mean square. It can be followed.
FOLLOWED_NYQUIST_PX = 0.7
# Movement is measured between the means of runs of this many frames.
RUN_FRAMES = 24
CALIBRATED_FRAMES = 2 * RUN_FRAMES


@dataclass(frozen=True)
class Pace:
    """What the start of a recording shows of one channel."""

    needed_frames: float  # for the speckle to stand out of the noise
    followed_frames: float  # in which the structures move as far as can be followed
    speed_nm: float  # in each frame, as a root mean square. What comes or goes counts too.


def as_film(plan: Plan) -> Steps[Plan]:
    """The plan with its window, if that is to be chosen, and with the period of its patterns."""
    settings, series = plan.settings, plan.series
    is_chosen = settings.film and settings.window_frames is None
    if not is_chosen and not plan.joins_windows:
        return plan
    if is_chosen and not plan.models[0].is_speckled_plane:
        raise SpeckleError(
            "A window can be chosen only for single planes of fluorescence under speckle. "
            "Give its length (`window_frames`)."
        )
    paces, periods = [], []
    for channel in range(series.channel_count):
        box, values = yield from _first_frames(series.recording(channel), plan)
        periods.append(replay_period(values))
        if is_chosen:
            model, known = plan.models[channel], within_box(plan.known, box)
            first, region = values[:CALIBRATED_FRAMES], whole(values.shape[1:])
            found = yield from part_of(calibrate_stack(first, model, known, region), 0, 0)
            paces.append(_pace(values, found.source.calibration))
    facts = FilmFacts(min(filter(None, periods), default=None))
    if is_chosen:
        length, reason = choose_window(paces, facts.period_frames, series.first.frame_count)
        plan = yield from make_plan(plan.stack, replace(settings, window_frames=length))
        facts = facts._replace(reason=reason)
    return replace(plan, film=facts)


def choose_window(paces: list[Pace], period: int | None, count: int) -> tuple[int, str]:
    """The frames in a window of a recording of `count`, and why, as the end of a sentence."""
    needed = max(pace.needed_frames for pace in paces)
    fastest = min(paces, key=lambda pace: pace.followed_frames)
    followed = fastest.followed_frames
    length = 5 * round(max(needed, min(followed, AMPLE_FRAMES)) / 5)
    moves = f"the sample moves or changes by about {fastest.speed_nm:.2g} nm a frame"
    if period and SHORTEST_WINDOW_FRAMES / 2 <= period <= 2 * length:
        length, reason = period, f"the same {period} patterns are replayed"
    elif needed > followed:
        reason = f"the light needs that many, although {moves}, which will blur its fastest parts"
    elif needed >= AMPLE_FRAMES:
        reason = "the light needs that many"
    elif followed < AMPLE_FRAMES:
        reason = f"{moves}, and no more can be followed"
    else:
        reason = "the light is ample and the sample is slow, so that more would add little"
    if 2 * length > count:
        raise SpeckleError(
            f"A film needs two windows or more, and there are only {count} frames. A window "
            f"should have {length}, since {reason}. Record more, or leave out `film`."
        )
    return length, reason


def _first_frames(
    recording: list[FrameView], plan: Plan
) -> Steps[tuple[tuple[slice, ...], np.ndarray]]:
    """The most active square of the wanted region, and the first frames there."""
    first, count = recording[0], MOST_FRAMES
    if not reads_regions(first):
        count = min(count, max(CALIBRATED_FRAMES, int(MOST_DECODED_PIXELS / prod(first.shape[1:]))))
    box = most_active_box(first, min(first.frame_count, CALIBRATED_FRAMES), plan.wanted, SIDE_PX)
    values: list[np.ndarray] = []
    for frames in recording[: ceil(count / first.frame_count)]:
        for number in range(min(frames.frame_count, count - len(values))):
            values.append(frames.plane(number, box).copy())
            yield 0.0
    return box, np.array(values)


def _pace(values: np.ndarray, calibration: Calibration) -> Pace:
    r"""From raw frames (frame, y, x), the first of which gave the `calibration`.

    Notes
    -----
    A variance of speckle S under noise N errs by (1 + N/S)/√M, which sets the frames M that are
    needed. The even and the odd frames of a run give two means, A and B, whose speckle differs.
    So their changes Δ to the next run give the mean square displacement 2·⟨ΔA·ΔB⟩/⟨∇A·∇B⟩.
    """
    model, correlation = calibration.model, calibration.frame_correlation
    nyquist_px, runs = model.nyquist_px[-1], len(values) // RUN_FRAMES
    with np.errstate(over="ignore", invalid="ignore"):
        frames = np.nan_to_num(values.astype(np.float32) - calibration.offset, posinf=0, neginf=0)
    light = calibration.mean.clip(0) + 1e-30
    noise = np.average(calibration.noise_variance(calibration.mean, ()), weights=light)
    # The median passes over spoilt frames.
    steps = np.median(np.tensordot(np.diff(frames, axis=0) ** 2, light / light.sum())) / 2
    speckle = max(steps - noise, 1e-3 * noise) / max(1 - correlation, 0.05)
    needed = SHORTEST_WINDOW_FRAMES * (1 + noise / nyquist_px**2 / speckle) ** 2
    needed = min(needed, LONGEST_WINDOW_FRAMES)
    needed *= (1 + correlation) / max(1 - correlation, 0.05)
    if runs < 2:
        return Pace(float(needed), inf, 0.0)

    def structure(images: np.ndarray) -> np.ndarray:
        return images - blurred(images, BACKGROUND_SIGMA_NYQUIST_PX * nyquist_px)

    pairs = frames[: runs * RUN_FRAMES].reshape(runs, -1, 2, *frames.shape[1:])
    pairs = structure(pairs / np.abs(pairs.mean(axis=(1, 2, 3, 4), keepdims=True)).clip(1e-30))
    means, by_run = pairs.mean(axis=1), (1, 2)
    change = np.diff(means, axis=0).prod(axis=1).mean(axis=by_run)
    # Under a slow diffuser, A and B share some speckle after all.
    shared = 4 * correlation / max(1 - correlation**2, 0.05) / RUN_FRAMES
    change -= 2 * shared * pairs.var(axis=1).mean(axis=(1, 2, 3))[1:]
    slopes = sum(np.diff(means, axis=axis).prod(axis=1).mean(axis=by_run) for axis in (-2, -1))
    change = change.clip(*np.quantile(change, (0.1, 0.9)))  # against spoilt frames
    squared_px = 2 * float(change.mean()) / max(float(np.median(slopes)), 1e-30)
    speed_px = max(squared_px, 0) ** 0.5 / RUN_FRAMES
    followed = FOLLOWED_NYQUIST_PX * nyquist_px / speed_px if speed_px else inf
    return Pace(float(needed), followed, speed_px * model.pixel_nm)
