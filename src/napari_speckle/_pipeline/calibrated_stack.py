"""The first task for a stack: screen it, calibrate it, and find where its structure is."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from .._base import SpeckleError, Steps, part_of
from .._base.regions import Region
from .._base.spare_cores import head_start
from .._calibration import KnownCalibration, calibrate
from .._calibration.motion.film_flow import Surroundings
from .._optics.model import ImagingModel
from .._screening.frames import Frames
from .._screening.screen import screen
from .._screening.validity import Validity
from .._solvers.blind.optics_fit import Freedom
from .blind_optics import EstimatedOptics, estimate_optics
from .execution.tasks import Task
from .source import CHUNK_VALUES, Source, frame_spans

# Tuning and the resolution use one patch of this side in Nyquist pixels, by dimension.
PATCH_NYQUIST_PX = {2: 84, 3: 32}
ACTIVITY_FRAMES = 12
SCREENING_SHARE = 0.25  # of the time


@dataclass(frozen=True, eq=False)
class CalibratedStack:
    """A stack that is ready to solve, with its `wanted` region's wide-field image in counts."""

    source: Source
    widefield: np.ndarray
    wanted: Region
    activity: np.ndarray  # the root mean square fluctuation at each (y, x) of that region

    @property
    def mean_activity(self) -> float:
        """In the source's unit."""
        return float(self.activity.mean()) / self.source.unit

    def tuning_patch(self, longest_px: Sequence[float]) -> Region:
        """The most active patch, no longer along y and x than one PSF serves (`longest_px`)."""
        side = PATCH_NYQUIST_PX[len(self.wanted)] * self.source.calibration.model.nyquist_px[-1]
        sides = [round(np.clip(longest, side / 2, side)) for longest in longest_px]
        return self.source.most_active_patch(self.activity, sides, self.wanted)

    def optics_tasks(self, freedom: Freedom, first: EstimatedOptics | None) -> list[Task]:
        """The tasks that fit the optics. They may take over the `first` image's of a series."""
        return [Task(estimate_optics, self.source, (self.wanted, self.activity, freedom, first))]

    def optics_from(self, results: list[Any], freedom: Freedom) -> EstimatedOptics:
        """The optics, from the `results` of those tasks."""
        return results[0]


def calibrate_stack(
    frames: Frames,
    model: ImagingModel,
    known: KnownCalibration,
    wanted: Region,
    first_number: int = 0,
    surroundings: Surroundings | None = None,
) -> Steps[CalibratedStack]:
    """Screen and calibrate the whole frames, and map the activity of the `wanted` region."""
    validity, given = Validity.assumed(frames), (model, known, first_number, surroundings)
    with head_start(calibrate(frames, *given)) as calibrating:  # most stacks are sound
        if known.correct_spoilt:
            screening = screen(
                frames,
                is_light=model.signal.counts_photons,
                planes_are_apart=model.frame_dimensions == 2,
                first_number=first_number,
            )
            validity = yield from part_of(screening, 0, SCREENING_SHARE)
        if is_sound := (screened := validity.applied_to(frames)) is frames:
            calibration = yield from part_of(calibrating, SCREENING_SHARE, 1)
    if validity.empty is not None and validity.empty[wanted].all():
        raise SpeckleError(
            "The region holds no image: all of it is a border, a mask or burnt-in text. "
            "Choose another (`region`)."
        )
    if not is_sound:
        frames = screened
        calibration = yield from part_of(calibrate(frames, *given), SCREENING_SHARE, 1)
    mean = calibration.mean[wanted]
    noise = calibration.noise_variance(mean, wanted)
    source = Source(frames, calibration, float(np.sqrt(np.median(noise))), validity=validity)

    # A coherent field has no mean, so its wide-field image is the mean intensity.
    count = min(ACTIVITY_FRAMES, frames.shape[0]) if model.has_mean else frames.shape[0]
    power = np.zeros(mean.shape, np.float32)
    for span in frame_spans(count, max(1, CHUNK_VALUES // prod(mean.shape))):
        power += (np.abs(calibration.read(frames, span, wanted) - mean) ** 2).sum(axis=0) / count
        yield 1.0
    activity = validity.erase(np.sqrt(power) * ~calibration.unreliable[wanted], wanted)
    light = mean.copy() if model.has_mean else power + np.abs(mean) ** 2
    widefield = validity.erase(light, wanted)
    return CalibratedStack(source, widefield, wanted, activity.reshape(-1, *mean.shape[-2:]).sum(0))
