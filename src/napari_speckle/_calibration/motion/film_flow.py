"""The movement within one window of a film, from its two halves and the frames on either side."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._base import Steps, part_of
from ..._screening.frames import Frames, chunk_slices
from ..._screening.validity import validity_of
from ..correction import Correction, PixelMoments
from .flow import refine_flow, structure_of
from .movement import Flow

# The halves are too close in time to be mismatched, and so go first. The frames on either side,
# which show four times the displacement, then make it precise.
BLURS_NYQUIST_PX = (0.7, 0.4, 0.4)
# One velocity holds over about this distance, so a vesicle may pass a fibre that stays.
WINDOW_SIGMA_NYQUIST_PX = 1.2

# Raw frames before and after a window, by the time of their middle from its own, in windows.
Surroundings = Mapping[float, Frames]


def find_flow(
    frames: Frames, surroundings: Surroundings, found: Correction, moments: PixelMoments
) -> Steps[Flow | None]:
    """Each structure's velocity. `moments` are of frames whose drift and jitter are undone."""
    times, nyquist_px = validity_of(frames).times / 2, found.movement.shifter.nyquist_px
    light, runs = float(moments.mean.mean()), moments.run_means
    if len(runs) < 2 or not light > 0:
        return None

    def structure(image: np.ndarray) -> np.ndarray:
        return structure_of(image / max(float(image.mean()), 1e-3 * light), nyquist_px)

    def refined(velocity: np.ndarray) -> Steps[np.ndarray]:
        return refine_flow(images, velocity, nyquist_px, BLURS_NYQUIST_PX, WINDOW_SIGMA_NYQUIST_PX)

    run_times, halves = moments.run_times(times), np.array_split(np.arange(len(runs)), 2)
    images = {float(run_times[half].mean()): structure(runs[half].mean(axis=0)) for half in halves}
    velocity = yield from refined(np.zeros((2, *runs.shape[1:]), np.float32))
    drift_px = np.polyfit(times, found.movement.drift_px, 1)[0]
    for time, others in surroundings.items():
        mean = yield from part_of(_mean_of(others, found, moments.mean), 0.3, 0.3)
        path_px = time * drift_px[None]
        steady = replace(found.movement, drift_px=path_px, jitter_px=0 * path_px)
        images[time] = structure(steady.undo_whole(0, mean))
    velocity = yield from part_of(refined(velocity), 0.5, 0.5)
    power = structure(moments.mean).clip(0) ** 2 + 1e-30
    range_px = np.sqrt(np.average((velocity**2).sum(axis=0), weights=power))
    return Flow(times, velocity, float(range_px))


def _mean_of(frames: Frames, found: Correction, usual: np.ndarray) -> Steps[np.ndarray]:
    """Of raw frames, with the camera's faults undone. Missing values are taken from `usual`."""
    total = np.zeros(frames.shape[1:], np.float32)
    for part in chunk_slices(frames.shape):
        with np.errstate(over="ignore", invalid="ignore"):
            total += np.asarray(frames[part]).sum(axis=0, dtype=np.float32)
        yield part.stop / frames.shape[0]
    mean = found.sensor.flatten(total[None] / frames.shape[0])
    mean = np.where(np.isfinite(mean), mean, usual)
    found.repair.apply(mean)
    return mean[0]
