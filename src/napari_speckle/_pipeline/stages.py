"""One stack's way from frames to an image, as stages of tasks that can run anywhere."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from math import inf, prod
from statistics import geometric_mean
from typing import Any

import numpy as np
from scipy import ndimage

from .._calibration import KnownCalibration
from .._calibration.frames import Frames
from .._optics.measured_illumination import as_fringes
from .._optics.model import ImagingModel
from .._optics.optics import Optics
from .._solvers.blocks import Block, Region, blend, grown, lay_out_blocks, within
from .._solvers.field import nyquist_px
from .._solvers.tuning import KLD_LADDER, VARIANCE_LADDER
from .estimate import (
    BlockFit,
    HalfFit,
    Tuning,
    Wish,
    curve_of,
    fit_block,
    tune_kld,
    tune_variance,
)
from .findings import Findings, Traces
from .learning import Learnt, freedom_of, learn_optics
from .optics_report import psf_image
from .settings import SHARPNESS_STEP, Method, Settings
from .support import HOPELESS_APERTURE, Support, patch_up
from .survey import PATCH_NYQUIST_PX, Survey, survey
from .tasks import Task

UNCERTAINTY_SIGMA_NYQUIST_PX = 1.5
# A deconvolution is damped by the square of the error that its transfer function may have.
PLAIN = Tuning(regularisation=0.01**2, contrast=1.0, uses_mean=True, level=1.0)
DOUBTFUL = replace(PLAIN, regularisation=0.07**2)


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
    optics: Optics
    model: ImagingModel
    learns_optics: bool
    first_optics: Learnt | None  # of the channel's first image, for the rest to share
    known: KnownCalibration
    settings: Settings
    method: Method
    wanted: Region
    is_squared: bool
    image: np.ndarray
    widefield: np.ndarray
    uncertainty: np.ndarray | None
    psf: np.ndarray | None
    misfit: np.ndarray | None


Stages = Generator[Stage, list[Any], Findings]


class Run:
    """Yields each stage of a job, and is sent that stage's results."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._blocks = self._lay_out(job.model, (inf, inf))
        self._zoom = (job.settings.upsample,) * len(job.wanted)
        self._sharpening = SHARPNESS_STEP**job.settings.sharpness
        self._costs, self._spent = self._relative_costs(), 0.0

    def stages(self) -> Stages:
        job = self._job
        arguments = (job.model, job.known, job.wanted, job.settings.hologram_planes or 0)
        found: Survey
        (found,) = yield self._stage("Calibrating", [Task(survey, job.frames, arguments)])
        job.widefield[...] = found.widefield
        # Fitting frames that hold no speckle would invent detail.
        is_plain = job.model.pixel_blur and not found.source.calibration.has_speckle
        *earlier, method = _methods_in_order("deconvolution" if is_plain else job.method, job.model)

        learnt = None
        steady_px: tuple[float, ...] = (inf, inf)
        if job.learns_optics and not is_plain:
            learnt = yield from self._learn(found)
            found = replace(found, source=learnt.applied_to(found.source))
            steady_px = learnt.optics.steady_lengths_px()
            self._blocks = self._lay_out(job.model, steady_px)
        self._patch = found.tuning_patch(job.model, steady_px)

        halves: list[HalfFit] = []
        tunings: dict[Method, Tuning] = {}  # of each method that is run on the blocks, in order
        fits: list[BlockFit] = []
        for step in (*earlier, method):
            halves, tunings[step] = yield from self._tune(found, step, halves, tunings)
            fits = yield self._block_stage(found, step, tunings[step], fits)
        self._blend(fits, job.image)
        support = yield from self._keep_supported(found, fits, tunings[method], learnt)
        if support.is_withheld:
            method, tunings = "deconvolution", {"deconvolution": DOUBTFUL}
        if job.psf is not None:
            job.psf[...] = psf_image(
                found.source.camera_model(job.wanted), job.psf.shape, job.settings.upsample
            )
        if job.uncertainty is not None:
            job.uncertainty[...] = yield from self._uncertainty(found, tunings)
        traces = Traces(found.source, job.optics, self._patch, halves, fits, learnt, support)
        return Findings.of(traces, method, tunings[method])

    def _lay_out(self, model: ImagingModel, longest_px: tuple[float, ...]) -> list[Block]:
        job = self._job
        shape = job.frames.shape[1:]
        if job.method == "square-root" or model.holograms:
            return [Block(grown(job.wanted, 4, shape), job.wanted, 1)]
        return lay_out_blocks(model, shape, job.wanted, longest_px)

    def _learn(self, found: Survey) -> Generator[Stage, list[Any], Learnt]:
        job = self._job
        freedom = freedom_of(found.source, job.optics.na)
        task = Task(
            learn_optics, found.source, (job.wanted, found.activity, freedom, job.first_optics)
        )
        (learnt,) = yield self._stage("Learning the optics", [task])
        return learnt

    def _keep_supported(
        self, found: Survey, fits: list[BlockFit], tuning: Tuning, learnt: Learnt | None
    ) -> Generator[Stage, list[Any], Support]:
        """Map the misfit, and fall back on the wide field wherever it is too large."""
        job = self._job
        maps = [fit.misfit for fit in fits if fit.misfit is not None]
        if job.misfit is None or not maps:
            return Support()
        blend(zip(self._blocks, maps, strict=True), job.wanted, (1, 1), job.misfit)
        support = Support.of(job.misfit, job.image)
        if learnt and (learnt.fit.wanted_na or 0) > HOPELESS_APERTURE * (job.optics.na or inf):
            support = Support(1.0, is_withheld=True)
        if support.failing_share:
            plain = np.empty_like(job.image)
            stage = self._block_stage(found, "deconvolution", DOUBTFUL, [])
            self._blend((yield replace(stage, label="Checking", show=None)), plain)
            if support.is_withheld:
                job.image[...] = plain
            else:
                patch_up(job.image, plain * tuning.contrast, job.misfit, job.model)
        return support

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
            return [], PLAIN
        if method == "kld" and job.settings.volumes:  # a patch would cost as much as the volume
            typical = KLD_LADDER.typical / VARIANCE_LADDER.typical
            first = earlier["variance"]
            weight = given / self._sharpening if given else typical * first.regularisation
            return halves, replace(first, regularisation=weight)
        wish = Wish(given, self._sharpening)
        if method == "kld":
            starts = enumerate(halves or [None, None])
            tasks = [
                Task(tune_kld, found.source, (self._patch, half, wish, fit)) for half, fit in starts
            ]
            halves = yield self._stage("Tuning the refinement", tasks)
        else:
            if job.method == "kld" and not job.settings.volumes:  # this is only its start
                wish = Wish()
            elif job.method != "variance":
                wish = Wish(None, self._sharpening)
            tasks = [
                Task(tune_variance, found.source, (self._patch, half, wish)) for half in (0, 1)
            ]
            halves = yield self._stage("Tuning", tasks)
        first, second = (half.tuning for half in halves)
        model, band_per_nm = found.source.camera_model(self._patch), inf
        if as_fringes(model.illumination) is not None:
            # These halves differ by noise alone, so they cannot tune the model's errors away.
            curve = curve_of([half.sample for half in halves], halves[0], model)
            band_per_nm = max(curve.less_own_agreement().reach(), 1) * model.blur.cutoff_per_nm[-1]
        return halves, Tuning(
            regularisation=geometric_mean([first.regularisation, second.regularisation]),
            contrast=geometric_mean([first.contrast, second.contrast]),
            uses_mean=first.uses_mean or second.uses_mean,
            level=(first.level + second.level) / 2,
            band_per_nm=band_per_nm,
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
        check = method == job.method and half is None and job.misfit is not None
        starts = [fit.sample for fit in earlier] or [None] * len(self._blocks)
        tasks = [
            Task(
                fit_block,
                found.source,
                (block, half, method, tuning, start, job.settings.upsample, keep, check),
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
            "Learning the optics": 25.0 * min(whole, patch) * job.learns_optics,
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
