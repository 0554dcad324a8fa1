"""What the widget runs off the viewer's thread: waiting, following, and a simulated camera."""

import atexit
import shutil
import time
from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import mkdtemp

import numpy as np

from ..._base import Steps
from ..._io import Description, Stack
from ..._io.growing.recording import GrowingRecording
from ..._io.growing.writing import record
from ..._optics.optics import Optics
from ..._simulation.acquisition import simulation_facts
from ..._simulation.set_up import example_microscope, example_set_up
from ..._simulation.simulation import simulation_steps
from ..._workflows.following.follower import LOOK_S, Follower, News
from ..layers.overlay import contrast_limits

TRIAL_SAMPLE, TRIAL_SHAPE, TRIAL_FRAMES, TRIAL_FRAMES_PER_S = "filaments", (96, 96), 400, 20.0


@dataclass(frozen=True, eq=False)
class Beginning:
    """The first frames of a recording, with their contrast limits. Some are `read`, by number."""

    stack: Stack
    read: dict[int, np.ndarray]
    limits: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Update:
    """A recording's news, with the contrast limits of its live image, if it has one."""

    news: News
    limits: tuple[float, float] | None


def waiting_steps(path: Path, watched: Mapping[str, int]) -> Steps[Beginning]:
    """Wait for a whole frame, which tells what the file states of its optics."""
    recording = GrowingRecording(path, watched)
    while True:
        recording.look()
        if stack := recording.stack():
            middle = (stack.shape[0] - 1) // 2  # a new layer shows the first frame, and then this
            read = {number: np.asarray(stack.data[number]) for number in (0, middle)}
            return Beginning(stack, read, contrast_limits(np.nan_to_num(read[middle])))
        yield 0.0
        time.sleep(LOOK_S)


def following_steps(follower: Follower) -> Generator[Update, None, Update]:
    """Yield an update after each look at the recording, and return the last."""
    limits = None
    with closing(follower.steps()) as steps:
        while True:
            news = next(steps)
            if news.live and (news.is_refreshed or limits is None):
                limits = contrast_limits(news.live.image)
            if news.has_ended:
                return Update(news, limits)
            yield Update(news, limits)


def trial_steps() -> Generator[float | Path, None, None]:
    """Simulate frames, yield a new file's path, and record them there at a camera's pace."""
    optics, pixel_nm = example_set_up(Optics())
    made = yield from simulation_steps(
        TRIAL_SAMPLE,
        optics=optics,
        pixel_nm=pixel_nm,
        microscope=example_microscope(optics),
        shape=TRIAL_SHAPE,
        frames=TRIAL_FRAMES,
    )
    facts = simulation_facts(TRIAL_SAMPLE, {"optics": optics, "pixel_nm": pixel_nm})
    facts["time_step_s"] = 1 / TRIAL_FRAMES_PER_S
    about = Description(name="frames", axes="TYX", pixel_nm=pixel_nm, **facts)
    path = Path(mkdtemp(dir=_trial_folder())) / "Simulated recording.ome.tif"
    yield path
    yield from record(made.frames, path, TRIAL_FRAMES_PER_S, about)


@cache
def _trial_folder() -> str:
    """It goes when napari ends, and not before: layers read from it."""
    folder = mkdtemp(prefix="napari-speckle-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
