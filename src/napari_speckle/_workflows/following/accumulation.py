"""From calibration on, each frame is corrected, registered, and added to the running sums."""

from collections import deque
from dataclasses import replace

import numpy as np

from ..._base.regions import Region
from ..._calibration import Calibration
from ..._calibration.motion.movement import Movement
from ..._solvers.field import Field
from ..._solvers.observation import Observation
from ..._solvers.variance.filtered_frames import PreFilter
from .camera import active_box, without_spikes
from .replays import ReplayWatch
from .sums import Interpolator, Run, Runs
from .tracking import Tracker

# So many frames calibrate the camera, show the present state, and make the mean that is taken off.
RECENT_FRAMES = 16
# The side of the patch on which the position, the speckle and the resolution are measured.
PATCH_NYQUIST_PX = 128
LEAST_LIGHT = 0.25  # of the read noise. Less is as good as none.


class Accumulation:
    """The running moments of frames like the `first` (frame, y, x), whose `calibration` is given.

    A frame's fluctuation is δz = (z − p·m)/√(1 + p²·q). Here m is a moving mean of the frames
    before it, whose variance is q times a frame's, and p is the frame's power over m's. So
    flicker, bleaching, a slow change of the sample and the camera's fixed pattern all drop out.
    """

    def __init__(self, first: np.ndarray, calibration: Calibration) -> None:
        self.calibration, model, shape = calibration, calibration.model, first.shape[1:]
        self.field = field = Field.around(model, shape)
        side_px = round(PATCH_NYQUIST_PX * max(model.nyquist_px[-1], 1))
        self.patch = active_box(first, side_px)
        # The filter suits the speckle that this light should have, even if the diffuser is at rest.
        noise = self.observation(calibration.mean)
        typical = np.mean(calibration.mean**2) * field.flat_variance / field.passed.mean()
        self.prefilter = PreFilter(field, noise.noise_power() / max(typical, 1e-30))
        self.interpolate = Interpolator(field, self.prefilter)
        self.runs, self.replays = (
            Runs(),
            ReplayWatch(calibration.mean[self.patch], model.nyquist_px[-1]),
        )
        self.first_cycle: Runs | None = None  # as they were when the patterns began to recur
        self.recent: deque[np.ndarray] = deque(maxlen=RECENT_FRAMES)  # of the patch, corrected
        self.tracker = Tracker(calibration.correction.movement.shifter.nyquist_px)
        examples = calibration.read(first, slice(None), self.patch)
        self.tracker.refer_to(examples.mean(axis=0), examples)
        self._start_px = calibration.correction.movement.path_px[0]
        self.tracker.position_px = self._start_px
        self._mean, self._mean_variance, self._count = calibration.mean.copy(), 1 / RECENT_FRAMES, 0
        self._lit = calibration.mean >= calibration.mean.mean()
        self._referred_count, self._before = RECENT_FRAMES, first[-1].copy()

    @property
    def drift_px(self) -> np.ndarray:
        """The (y, x) by which the sample has moved since the first frame."""
        return self.tracker.position_px - self._start_px

    def observation(self, mean: np.ndarray) -> Observation:
        """The noise of frames that have this `mean`, in counts², as the solvers take it."""
        return Observation(self.field, tuple, 1, mean, self.calibration.noise_variance(mean, ()))

    def power(self, frame: np.ndarray) -> float:
        """The light of a raw frame, over that of the latest frames."""
        found, usual = self.calibration, float(self._mean[self._lit].mean())
        light = float(frame[self._lit].mean()) - found.offset
        if not (found.gain or found.has_speckle):  # the first frames were dark, and all offset
            light, usual = light - usual, 0
        least = LEAST_LIGHT * found.read_noise + 1e-30
        return (max(light, 0) + least) / (max(usual, 0) + least)

    def add(self, frame: np.ndarray, window_frames: int | None) -> None:
        """Take the next raw frame."""
        known, tracker = self.calibration.known, self.tracker
        frame = self._before = without_spikes(frame, self._before, self.calibration)
        patch = self._corrected(frame, tracker.position_px, self.patch)
        if tracker.jump(patch):
            patch = self._corrected(frame, tracker.position_px, self.patch)
        tracker.step(patch)
        shift_px = tracker.position_px * known.correct_drift
        image, seen = self._corrected(frame, shift_px, ()), _within_field(frame.shape, shift_px)
        if not known.correct_drift:
            self.recent.append(self._corrected(frame, tracker.position_px, self.patch))
        else:
            self.recent.append(image[self.patch].copy())
        self.replays.add(self.recent[-1])

        self._count += 1
        usual = float(self._mean[self._lit].mean())
        power = float(image[self._lit].mean()) / usual if usual > 0 and known.correct_power else 1
        is_first = self._count <= RECENT_FRAMES  # these are a part of the mean
        variance = 1 - 1 / RECENT_FRAMES if is_first else 1 + power**2 * self._mean_variance
        change = (image - power * self._mean) * (seen / variance**0.5)
        squares = np.square(self.interpolate(change))
        self.runs = self.runs.with_frame(Run(1, image * seen, seen, squares), window_frames)
        if self.replays.period_frames and self.first_cycle is None:
            self.first_cycle = self.runs
        if not is_first:
            share = 1 / RECENT_FRAMES
            self._mean += (image - self._mean) * (share * seen)
            self._mean_variance = (1 - share) ** 2 * self._mean_variance + share**2
        if self._count >= self._referred_count + max(RECENT_FRAMES, self.runs.count // 4):
            self._refer()

    def _refer(self) -> None:
        """Renew the reference of the positions, and the place where the power is measured."""
        runs = self.runs.runs
        seen = sum(np.broadcast_to(run.seen, run.light.shape)[self.patch] for run in runs)
        mean = sum(run.light[self.patch] for run in runs) / np.maximum(seen, 1)
        recent = np.array(self.recent)
        if not self.calibration.known.correct_drift:
            mean = recent.mean(axis=0)
        self.tracker.refer_to(mean.astype(np.float32), recent)
        self._lit, self._referred_count = self._mean >= self._mean.mean(), self._count

    def _corrected(self, frame: np.ndarray, shift_px: np.ndarray, region: Region) -> np.ndarray:
        """In counts above the offset, with hot pixels repaired and a displacement undone."""
        found = self.calibration.correction
        movement = Movement(shift_px[None], np.zeros((1, 2)), found.movement.shifter)
        correction = replace(found, frame_power=np.ones(1), movement=movement)
        return correction.read(frame[None], slice(0, 1), region)[0]


def _within_field(shape: tuple[int, ...], shift_px: np.ndarray) -> np.ndarray | np.float32:
    """1 for each pixel that a displaced frame shows, and 0 for the others."""
    if np.abs(shift_px).max() < 1:
        return np.float32(1)
    places = (np.arange(size) + shift for size, shift in zip(shape, shift_px, strict=True))
    inside = [(at > -1) & (at < len(at)) for at in places]
    return np.outer(*inside).astype(np.float32)
