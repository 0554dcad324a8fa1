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
from .._solvers.optics_check import aperture_correction, with_aperture
from .._solvers.tuning import KLD_LADDER, VARIANCE_LADDER
from .._statistics.calibration import KnownCalibration
from .._statistics.frames import Frames
from .estimate import (
    BlockFit,
    HalfFit,
    Tuning,
    fit_block,
    tune_kld,
    tune_variance,
)
from .findings import Findings
from .settings import SHARPNESS_STEP, Method, Settings
from .survey import PATCH_NYQUIST_PX, Survey, survey
from .tasks import Task

UNCERTAINTY_SIGMA_NYQUIST_PX = 1.5
MOST_APERTURE_CORRECTIONS = 2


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
    is_squared: bool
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
        self._sharpening = SHARPNESS_STEP**job.settings.sharpness
        self._costs, self._spent = self._relative_costs(), 0.0

    def stages(self) -> Stages:
        job, aperture, corrections = self._job, 1.0, 0
        while True:
            model = job.model if aperture == 1 else with_aperture(job.model, aperture)
            arguments = (model, job.known, job.wanted, job.settings.hologram_planes or 0)
            found: Survey
            (found,) = yield self._stage("Calibrating", [Task(survey, job.frames, arguments)])
            job.widefield[...] = found.widefield
            # Fitting frames that hold no speckle would invent detail.
            is_plain = model.pixel_blur and not found.source.calibration.has_speckle
            *earlier, method = _methods_in_order("deconvolution" if is_plain else job.method, model)

            halves: list[HalfFit] = []
            tunings: dict[Method, Tuning] = {}  # of each method that is run on the blocks, in order
            fits: list[BlockFit] = []
            for step in earlier:
                halves, tunings[step] = yield from self._tune(found, step, halves, tunings)
                fits = yield self._block_stage(found, step, tunings[step], fits)
            halves, tunings[method] = yield from self._tune(found, method, halves, tunings)
            correction = aperture_correction(
                [half.cutoff_pull for half in halves] or [0.0], corrections > 0
            )
            if correction == 1 or corrections == MOST_APERTURE_CORRECTIONS:
                break
            aperture, corrections = aperture * correction, corrections + 1
            self._costs = {
                label: (1 - self._spent) * cost for label, cost in self._relative_costs().items()
            }

        fits = yield self._block_stage(found, method, tunings[method], fits)
        self._blend(fits, job.image)
        findings = Findings.of(found, method, tunings[method], halves, fits, aperture)
        if job.uncertainty is not None:
            job.uncertainty[...] = yield from self._uncertainty(found, tunings)
        return findings

    def _uncertainty(
        self, found: Survey, tunings: dict[Method, Tuning]
    ) -> Generator[Stage, list[Any], np.ndarray]:
        job = self._job
        images = [np.empty_like(job.image), np.empty_like(job.image)]
        for half, image in enumerate(images):
            fits: list[BlockFit] = []
            for method, tuning in tunings.items():
                fits = yield self._block_stage(found, method, tuning, fits, half)
            self._blend(fits, image)
        points = job.settings.upsample * np.array(nyquist_px(job.model))
        power = ndimage.gaussian_filter(
            (images[0] - images[1]) ** 2, UNCERTAINTY_SIGMA_NYQUIST_PX * points
        )
        # Each half has twice the whole's variance, and their difference has four times.
        return np.sqrt(power) / 2

    def _tune(
        self, found: Survey, method: Method, halves: list[HalfFit], earlier: dict[Method, Tuning]
    ) -> Generator[Stage, list[Any], tuple[list[HalfFit], Tuning]]:
        job, given = self._job, self._job.settings.regularisation
        if method == "deconvolution":
            return [], Tuning(regularisation=0.0, contrast=1.0, uses_mean=True, level=1.0)
        if method == "kld" and job.settings.volumes:  # a patch would cost as much as the volume
            typical = KLD_LADDER.typical / VARIANCE_LADDER.typical
            first = earlier["variance"]
            weight = given / self._sharpening if given else typical * first.regularisation
            return halves, replace(first, regularisation=weight)
        if method == "kld":
            starts = enumerate(halves or [None, None])
            tasks = [
                Task(tune_kld, found.source, (found.patch, half, given, fit))
                for half, fit in starts
            ]
            halves = yield self._stage("Tuning the refinement", tasks)
        else:
            given = given if job.method == "variance" else None
            tasks = [
                Task(tune_variance, found.source, (found.patch, half, given)) for half in (0, 1)
            ]
            halves = yield self._stage("Tuning", tasks)
        first, second = (half.tuning for half in halves)
        return halves, Tuning(
            regularisation=geometric_mean([first.regularisation, second.regularisation])
            / self._sharpening,
            contrast=geometric_mean([first.contrast, second.contrast]),
            uses_mean=first.uses_mean or second.uses_mean,
            level=(first.level + second.level) / 2,
        )

    def _block_stage(
        self,
        found: Survey,
        method: Method,
        tuning: Tuning,
        earlier: list[BlockFit],
        half: int | None = None,
    ) -> Stage:
        job = self._job
        keep = job.method == "kld" and method == "variance"
        starts = [fit.sample for fit in earlier] or [None] * len(self._blocks)
        tasks = [
            Task(
                fit_block,
                found.source,
                (block.region, half, method, tuning, start, job.settings.upsample, keep),
            )
            for block, start in zip(self._blocks, starts, strict=True)
        ]

        def show(index: int, fit: BlockFit) -> None:
            block = self._blocks[index]
            core = fit.image[within(block.core, block.region, self._zoom)].clip(0) / tuning.contrast
            job.image[within(block.core, job.wanted, self._zoom)] = core ** (
                2 if job.is_squared else 1
            )

        stage = self._stage("Refining" if method == "kld" else "First image", tasks)
        return replace(stage, show=show) if half is None else replace(stage, label="Uncertainty")

    def _blend(self, fits: list[BlockFit], out: np.ndarray) -> None:
        pieces = zip(self._blocks, (fit.image for fit in fits), strict=True)
        blend(pieces, self._job.wanted, self._zoom, out)

    def _stage(self, label: str, tasks: list[Task]) -> Stage:
        start, self._spent = self._spent, self._spent + self._costs[label]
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
            "Tuning": 5.0 * patch * (job.method != "deconvolution" and not job.model.holograms),
            "First image": 1.0 * area * (not job.model.holograms),
            "Tuning the refinement": 20.0 * patch * (is_kld and not job.settings.volumes),
            "Refining": 7.0 * area * is_kld,
        }
        total = sum(costs.values())
        if job.uncertainty is not None:
            total += 2 * (costs["First image"] + costs["Refining"])
        return {label: cost / total for label, cost in costs.items()}


def _methods_in_order(method: Method, model: ImagingModel) -> list[Method]:
    """The variance gives the KLD its start, but a hologram's variance holds no depth."""
    return ["variance", "kld"] if method == "kld" and not model.holograms else [method]
