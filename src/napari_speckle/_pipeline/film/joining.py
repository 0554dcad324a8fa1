"""Holding the last few images of a film, until each can be joined with its neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..._base import Steps
from ..._base.coded_warnings import code_of
from ..._calibration.advice import FEWEST_ADVISED_FRAMES
from ..._solvers.temporal import Joined, WindowImage, join_windows
from ..execution.tasks import Task
from ..report.findings import Findings
from ..report.resolution import RANGE_TAIL
from ..report.schema import ImageReport
from ..request.plan import Plan
from ..request.series import Index
from ..result import Reconstruction


@dataclass(frozen=True, eq=False)
class SolvedWindow:
    """One window's own result. `image` is on the result's grid, and the rest on the camera's."""

    image: np.ndarray
    widefield: np.ndarray
    misfit: np.ndarray | None
    velocity_px: np.ndarray  # (2, y, x), in camera pixels for each length of a window
    entry: ImageReport
    contrast: float  # the image is this many times as bright as the wide field shows it

    @classmethod
    def of(cls, result: Reconstruction, index: Index, found: Findings) -> "SolvedWindow | None":
        """From an image that is not yet joined. None if it was not solved as the others are."""
        if found.velocity_px is None or found.contrast is None:
            return None
        misfit = None if result.misfit is None else result.misfit[index]
        arrays = np.array(result.image[index]), result.widefield[index], misfit, found.velocity_px
        return cls(*arrays, found.entries[0], found.contrast)

    def on_result_grid(self, nyquist_px: float) -> WindowImage:
        """With the variances that its calibration predicts. `nyquist_px` is in camera pixels."""
        entry, calibration = self.entry, self.entry["calibration"]
        noise = (calibration["gain_counts_per_photon"] or 0) * self.widefield.clip(0)
        noise += calibration["read_noise_counts"] ** 2
        noise *= (self.contrast / nyquist_px) ** 2 / entry["frames"]
        is_sound = self.widefield != 0  # a border or a mask is exactly zero
        if self.misfit is not None:
            is_sound &= self.misfit <= 1
        speckle = entry["speckle_contrast"] ** 2 / max(calibration["independent_frames"], 1)
        is_sound, noise = self.finer(is_sound), self.finer(noise)
        return WindowImage(self.image, self.widefield, is_sound, speckle, noise)

    def finer(self, image: np.ndarray) -> np.ndarray:
        """An array of the camera's grid on the result's."""
        zoom = len(self.image) // len(self.widefield)
        return image.repeat(zoom, -2).repeat(zoom, -1)


def join_image(
    own: SolvedWindow, sides: list[list[SolvedWindow]], pace: float, nyquist_px: float
) -> Steps[Joined]:
    """The task for one image. Its neighbours are `pace` lengths of a window apart."""
    zoom = len(own.image) // len(own.widefield)
    velocity_px = own.finer(own.velocity_px) * np.float32(pace * zoom)
    others = [[each.on_result_grid(nyquist_px) for each in side] for side in sides]
    return join_windows(own.on_result_grid(nyquist_px), others, velocity_px, nyquist_px * zoom)


@dataclass(eq=False)
class WindowBuffer:
    """Takes the images of a plan's films in any order, and keeps each only while it is needed."""

    plan: Plan
    _windows: dict[Index, SolvedWindow | None] = field(default_factory=dict)
    _waiting: set[Index] = field(default_factory=set)

    def add(self, index: Index, window: SolvedWindow | None) -> None:
        """None stands for an image that neither draws on others nor lends to them."""
        self._windows[index] = window
        self._waiting.add(index)

    def ready(self) -> Iterator[tuple[Index, Task | None]]:
        """Each image whose neighbours have all come, once, with the task that joins it, if any."""
        plan, windows = self.plan, self._windows
        for index in sorted(self._waiting):
            sides = plan.series.neighbours(index)
            if all(each in windows for side in sides for each in side):
                self._waiting.remove(index)
                nyquist_px = plan.models[plan.series.channel(index)].nyquist_px[-1]
                usable = [_until_gap([windows[each] for each in side]) for side in sides]
                task = Task(join_image, windows[index], (usable, plan.series.pace, nyquist_px))
                yield index, task if windows[index] and any(usable) else None
        for index in [index for index, window in windows.items() if window]:
            near = [index, *(each for side in plan.series.neighbours(index) for each in side)]
            if all(each in windows and each not in self._waiting for each in near):
                windows[index] = None


def _until_gap(side: list[SolvedWindow | None]) -> list[SolvedWindow]:
    return [each for each in side[: [*side, None].index(None)] if each]


def with_joined_frames(entry: ImageReport, joined: Joined, period: int | None) -> ImageReport:
    """The entry, with how many frames the image draws on. Each pixel counts by its light.

    Patterns that are replayed after a `period` stay as few as they are.
    """
    stride = 1 + joined.image.size // 100_000
    light, windows = (each.ravel()[::stride] for each in (joined.image, joined.windows))
    shares, weights = (RANGE_TAIL, 0.5, 1 - RANGE_TAIL), light.clip(0).astype(float) + 1e-300
    found = np.quantile(windows, shares, weights=weights, method="inverted_cdf")
    fewest, typical, most = (round(float(each) * entry["frames"]) for each in found)
    entry = {**entry, "joined_frames": typical, "joined_frames_range": [fewest, most]}
    if min(typical, period or typical) >= FEWEST_ADVISED_FRAMES:
        entry["warnings"] = [each for each in entry["warnings"] if code_of(each) != "few-frames"]
    return entry
