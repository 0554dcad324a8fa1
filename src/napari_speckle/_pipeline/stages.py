"""One stack's way from frames to an image, as stages of tasks that can run anywhere."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from math import prod
from statistics import geometric_mean
from typing import Any

import numpy as np
from scipy import ndimage

from .._physics.model import ImagingModel
from .._solvers.blocks import Block, Region, blend, grown, lay_out_blocks, within
from .._solvers.field import nyquist_px
from .._solvers.tuning import RUNG
from .._statistics.calibration import KnownCalibration
from .._statistics.frames import Frames
from .estimate import (
    KLD_OVER_VARIANCE,
    BlockFit,
    HalfFit,
    Tuning,
    fit_block,
    tune_kld,
    tune_variance,
)
from .executors import Task
from .findings import Findings
from .settings import Method, Settings
from .survey import PATCH_NYQUIST_PX, Survey, survey

UNCERTAINTY_SIGMA_NYQUIST_PX = 1.5


@dataclass(frozen=True, eq=False)
class Stage:
    """Tasks that may run side by side. They take the stack from `start` to `end`, within 0 to 1."""

    label: str
    start: float
    end: float
    tasks: list[Task]
    # Called with each task's index and result as it arrives, to fill in the preview.
    show: Callable[[int, Any], None] | None = None


@dataclass(frozen=True, eq=False)
class Job:
    """One stack, and the arrays that its results are written to."""

    frames: Frames
    model: ImagingModel
    known: KnownCalibration
    settings: Settings
    method: Method
    wanted: Region
    image: np.ndarray
    widefield: np.ndarray
    uncertainty: np.ndarray | None


Stages = Generator[Stage, list[Any], Findings]


class Run:
    """Yields each stage of a job, and is sent that stage's results."""

    def __init__(self, job: Job) -> None:
        self._job = job
        shape = job.frames.shape[1:]
        if job.method == "square-root" or job.model.holograms:
            self._blocks = [Block(grown(job.wanted, 4, shape), job.wanted, 1)]
        else:
            self._blocks = lay_out_blocks(job.model, shape, job.wanted)
        self._zoom = (job.settings.upsample,) * len(shape)
        self._costs, self._spent = self._relative_costs(), 0.0

    def stages(self) -> Stages:
        job, settings = self._job, self._job.settings
        arguments = (job.model, job.known, job.wanted, settings.hologram_planes or 0)
        found: Survey
        (found,) = yield self._stage("Calibrating", [Task(survey, job.frames, arguments)])
        job.widefield[...] = found.widefield
        method = job.method
        if not found.source.calibration.has_speckle and job.model.pixel_blur:
            method = "deconvolution"  # fitting noise would invent detail

        halves: list[HalfFit] = []
        tunings: dict[Method, Tuning] = {}
        given = settings.regularisation
        if method != "deconvolution":
            first = given and given / (KLD_OVER_VARIANCE if method == "kld" else 1)
            tasks = [
                Task(tune_variance, found.source, (found.patch, half, first)) for half in (0, 1)
            ]
            halves = yield self._stage("Tuning", tasks)
            tunings["variance"] = self._pooled(halves)
        if method in ("deconvolution", "square-root"):
            tunings[method] = tunings.pop("variance", Tuning(0.0, 1.0, True, 1.0))
        first_method = next(iter(tunings))
        fits = yield self._block_stage("First image", found, first_method, tunings, None)
        if method == "kld":
            tasks = [
                Task(tune_kld, found.source, (found.patch, half, given, fit))
                for half, fit in enumerate(halves)
            ]
            halves = yield self._stage("Tuning the refinement", tasks)
            tunings["kld"] = replace(
                tunings["variance"], regularisation=self._pooled(halves).regularisation
            )
            fits = yield self._block_stage("Refining", found, method, tunings, fits)
        self._blend(fits, job.image)
        findings = Findings.of(found, method, tunings[method], halves, fits)

        if job.uncertainty is not None:
            images = [np.empty_like(job.image), np.empty_like(job.image)]
            for half, image in enumerate(images):
                half_fits = None
                for step in tunings:
                    half_fits = yield self._block_stage(
                        "Uncertainty", found, step, tunings, half_fits, half
                    )
                self._blend(half_fits or [], image)
            # Each half has twice the whole's variance, and their difference has four times.
            sigma = (
                UNCERTAINTY_SIGMA_NYQUIST_PX * settings.upsample * np.array(nyquist_px(job.model))
            )
            job.uncertainty[...] = (
                np.sqrt(ndimage.gaussian_filter((images[0] - images[1]) ** 2, sigma)) / 2
            )
        return findings

    def _pooled(self, halves: list[HalfFit]) -> Tuning:
        first, second = (half.tuning for half in halves)
        weight = geometric_mean([first.regularisation, second.regularisation])
        return Tuning(
            regularisation=weight / RUNG**self._job.settings.sharpness,
            contrast=geometric_mean([first.contrast, second.contrast]),
            uses_mean=first.uses_mean or second.uses_mean,
            level=(first.level + second.level) / 2,
        )

    def _block_stage(
        self,
        label: str,
        found: Survey,
        method: Method,
        tunings: dict[Method, Tuning],
        starts: list[BlockFit] | None,
        half: int | None = None,
    ) -> Stage:
        job = self._job
        keep = job.method == "kld" and method == "variance"
        tasks = [
            Task(
                fit_block,
                found.source,
                (
                    block.region,
                    half,
                    method,
                    tunings[method],
                    starts and starts[index].sample,
                    job.settings.upsample,
                    keep,
                ),
            )
            for index, block in enumerate(self._blocks)
        ]

        def show(index: int, fit: BlockFit) -> None:
            block = self._blocks[index]
            core = fit.image[(..., *within(block.core, block.region, self._zoom))]
            job.image[(..., *within(block.core, job.wanted, self._zoom))] = (
                core.clip(0) / tunings[method].contrast
            )

        stage = self._stage(label, tasks, "Refining" if method == "kld" else "First image")
        return replace(stage, show=show) if half is None else stage

    def _blend(self, fits: list[BlockFit], out: np.ndarray) -> None:
        pieces = zip(self._blocks, (fit.image for fit in fits), strict=True)
        blend(pieces, self._job.wanted, self._zoom, out)

    def _stage(self, label: str, tasks: list[Task], costed_as: str | None = None) -> Stage:
        start, self._spent = self._spent, self._spent + self._costs[costed_as or label]
        return Stage(label, start, min(self._spent, 1.0), tasks)

    def _relative_costs(self) -> dict[str, float]:
        """Each stage's share of the time, roughly, for the progress bar."""
        job = self._job
        side = PATCH_NYQUIST_PX[len(job.wanted)] * nyquist_px(job.model)[-1]
        whole, patch = (
            prod(job.frames.shape[-2:]),
            prod(min(side, n) for n in job.frames.shape[-2:]),
        )
        area = sum(prod(s.stop - s.start for s in block.region[-2:]) for block in self._blocks)
        area *= 2 if len(self._blocks) == 1 else 1  # one block leaves a core idle
        is_kld = job.method == "kld"
        costs = {
            "Calibrating": 0.3 * whole,
            "Tuning": 5.0 * patch * (job.method != "deconvolution"),
            "First image": 1.0 * area,
            "Tuning the refinement": 20.0 * patch * is_kld,
            "Refining": 7.0 * area * is_kld,
        }
        total = sum(costs.values())
        if job.uncertainty is not None:
            total += 2 * (costs["First image"] + costs["Refining"])
        return {label: cost / total for label, cost in costs.items()}
