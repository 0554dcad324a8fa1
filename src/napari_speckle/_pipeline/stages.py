"""One stack's way from frames to an image, as stages of tasks that can run anywhere."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf, prod
from typing import Any, TypeVar

import numpy as np
from scipy import ndimage

from .._calibration import KnownCalibration
from .._optics.model import ImagingModel
from .._optics.optics import Optics
from .._screening.frames import Frames, first_number
from .._solvers import Deconvolution, Estimator
from .._solvers.blocks import Block, Region, blend, common, grown, lay_out_blocks, within
from .._solvers.deconvolution import DOUBTFUL_TRANSFER_ERROR
from .._solvers.estimator import HalfFit, Tuning, TuningOptions
from .blind_optics import EstimatedOptics, freedom_of, learn_optics
from .calibrated_stack import PATCH_NYQUIST_PX, CalibratedStack, calibrate_stack
from .execution.tasks import Task
from .fallback import HOPELESS_APERTURE, Fallback, blend_in_fallback
from .report.findings import Findings, Traces
from .report.optics import psf_image
from .report.resolution_map import with_resolution_map
from .request.settings import SHARPNESS_STEP, Settings
from .solver_tasks import BlockFit, Round, fit_block, tune_half
from .source import Source
from .z_stack import join_planes, learn_half, optics_from_halves, with_camera_of

# The noise is averaged over about this distance: the least that holds several independent values.
UNCERTAINTY_SIGMA_NYQUIST_PX = 1.5
# What is shown in place of detail that the frames do not support.
PLAIN, DOUBTFUL = Deconvolution(), Deconvolution(DOUBTFUL_TRANSFER_ERROR)


@dataclass(frozen=True, eq=False)
class Stage:
    """Tasks that may run side by side. They take the stack from `start` to `end`, within 0 to 1."""

    label: str
    start: float
    end: float
    tasks: list[Task]
    # Called with each task's index and result as it arrives, to fill in the preview.
    show: Callable[[int, Any], None] | None = None
    regions: list[Region] | None = None  # that each task fills, if they are blocks


@dataclass(frozen=True, eq=False)
class Job:
    """One stack, and the arrays that its results are written to."""

    recordings: list[Frames]  # one for each plane of a z-stack, and else one
    optics: Optics
    model: ImagingModel
    first_optics: EstimatedOptics | None  # of the channel's first image, for the rest to share
    known: KnownCalibration
    settings: Settings
    estimator: Estimator
    wanted: Region
    image: np.ndarray
    widefield: np.ndarray
    uncertainty: np.ndarray | None
    psf: np.ndarray | None
    misfit: np.ndarray | None
    resolution_map_nm: np.ndarray | None
    keeps_work: bool = False

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return (*(span.stop for span in self.wanted[:-2]), *self.recordings[0].shape[-2:])


# An estimator's name, and the half of the frames, or None for all.
FitKey = tuple[str, int | None]


@dataclass(frozen=True, eq=False)
class Work:
    """What a run of one stack leaves for a `Rerun`."""

    wanted: Region
    sharpness: float
    source: Source
    widefield: np.ndarray
    learnt: EstimatedOptics | None
    patch: Region
    halves: list[HalfFit]
    blocks: list[Block]
    rounds: list[Round]
    fits: dict[FitKey, list[BlockFit]]
    # The latest change of the sharpness, and as much as has been refitted for it.
    refit_change: float = 0.0
    refit_halves: list[HalfFit] = field(default_factory=list)
    refits: dict[FitKey, dict[int, BlockFit]] = field(default_factory=dict)


T = TypeVar("T")
Stages = Generator[Stage, list[Any], T]


class Run:
    """Yields each stage of a job, and is sent that stage's results."""

    def __init__(self, job: Job) -> None:
        self._job, known = job, job.known
        self._blocks = self._lay_out((inf, inf))
        self._zoom = job.model.zoom(job.settings.upsample)[-len(job.wanted) :]
        sharpening = SHARPNESS_STEP**job.settings.sharpness
        options = TuningOptions(
            job.settings.regularisation,
            sharpening,
            known.speckle_contrast,
            known.haze_fraction,
            is_plain=job.settings.prior == "plain",
        )
        self._chain = [(job.estimator, options)]
        while earlier := self._chain[0][0].warm_start(job.model, self._chain[0][1]):
            self._chain.insert(0, earlier)
        self._progress = _Progress(job, [each for each, _ in self._chain], self._blocks)
        self._learnt: EstimatedOptics | None = None
        self._halves: list[HalfFit] = []
        self._rounds: list[Round] = []
        self._fits: dict[FitKey, list[BlockFit]] = {}

    @property
    def work(self) -> Work:
        """Once the stages are over."""
        job = self._job
        return Work(
            wanted=job.wanted,
            sharpness=job.settings.sharpness,
            source=self._source,
            widefield=job.widefield,
            learnt=self._learnt,
            patch=self._patch,
            halves=self._halves,
            blocks=self._blocks,
            rounds=self._rounds,
            fits=self._fits,
        )

    def stages(self) -> Stages[Findings]:
        job = self._job
        fits = yield from self._solve()
        learnt, halves, rounds = self._learnt, self._halves, self._rounds
        self._blend(fits, job.image)
        fallback = yield from self._fall_back(fits, rounds[-1].tuning, learnt)
        self._source.validity.erase(job.image, job.wanted)
        if fallback.is_withheld:
            rounds = [self._doubtful_round]
        if job.psf is not None:
            model = self._source.camera_model(job.wanted)
            job.psf[...] = psf_image(model, job.psf.shape, job.settings.upsample)
        if job.uncertainty is not None:
            job.uncertainty[...] = yield from self._uncertainty(rounds)
            self._source.validity.erase(job.uncertainty, job.wanted)
        traces = Traces(
            self._source, job.optics, self._patch, halves, fits, learnt, fallback, job.wanted
        )
        findings = Findings.of(traces, rounds[-1].estimator, rounds[-1].tuning)
        return with_resolution_map(findings, traces, job, self._assemble)

    def _solve(self) -> Stages[list[BlockFit]]:
        """Calibrate, learn the optics, tune, and fit the blocks."""
        job = self._job
        found = yield from self._calibrate()
        job.widefield[...] = found.widefield
        if job.model.signal.mean_shows_sample and not found.source.calibration.has_speckle:
            self._chain = [
                (PLAIN, TuningOptions())
            ]  # fitting frames without speckle would invent detail
        estimator = self._chain[-1][0]

        learnt = None
        steady_px: tuple[float, ...] = (inf, inf)
        if job.psf is not None and estimator.uses_speckle:
            learnt = yield from self._learn(found)
            found = replace(found, source=learnt.applied_to(found.source))
            steady_px = learnt.optics.steady_lengths_px()
            self._blocks = self._lay_out(steady_px)
        self._source, self._patch = found.source, found.tuning_patch(job.model, steady_px)

        halves: list[HalfFit] = []
        rounds: list[Round] = []
        fits: list[BlockFit] = []
        for step, options in self._chain:
            if (tuning := step.preset) is None:
                halves, tuning = yield from self._tune(step, options, halves)
            is_last = step is estimator
            is_tested = is_last and job.misfit is not None and step.caveat is None
            turn = Round(step, tuning, job.settings.upsample, None, not is_last, is_tested)
            rounds.append(replace(turn, is_kept=is_last and job.keeps_work and bool(halves)))
            stage = self._block_stage("Refining" if fits else "First image", rounds[-1], fits)
            fits = yield replace(stage, show=partial(self._show, tuning, self._blocks))
        self._learnt, self._halves, self._rounds = learnt, halves, rounds
        self._fits[estimator.name, None] = fits
        return fits

    @property
    def _doubtful_round(self) -> Round:
        return Round(DOUBTFUL, DOUBTFUL.preset, self._job.settings.upsample)

    def _lay_out(self, longest_px: tuple[float, ...]) -> list[Block]:
        job = self._job
        shape = job.frame_shape
        # A hologram spreads each point of its sample over the whole frame.
        if job.estimator.needs_whole_field or job.model.hologram_planes:
            return [Block(grown(job.wanted, 4, shape), job.wanted, 1)]
        return lay_out_blocks(job.model, shape, job.wanted, longest_px)

    def _calibrate(self) -> Stages[CalibratedStack]:
        """A z-stack's middle plane goes first, and gives the others their camera."""
        job, frames = self._job, list(self._job.recordings)
        model, middle = job.model.each_plane or job.model, len(frames) // 2
        wanted, cost = (
            job.wanted[-model.frame_dimensions :],
            self._progress.calibrating / len(frames),
        )
        number = first_number(frames[middle])
        first = Task(calibrate_stack, frames.pop(middle), (model, job.known, wanted, number))
        (found,) = yield self._progress.stage("Calibrating", [first], cost)
        if not frames:
            return found
        shared = (model, with_camera_of(found), wanted, number)
        tasks = [Task(calibrate_stack, each, shared) for each in frames]
        others = yield self._progress.stage("Calibrating", tasks, cost * len(frames))
        return join_planes([*others[:middle], found, *others[middle:]], job.model, job.known)

    def _learn(self, found: CalibratedStack) -> Stages[EstimatedOptics]:
        job = self._job
        freedom = freedom_of(found.source, job.optics.na)
        stage = partial(self._progress.stage, "Learning the optics", cost=self._progress.learning)
        if job.model.each_plane:
            patch = found.tuning_patch(job.model, (inf, inf))
            tasks = [Task(learn_half, found.source, (patch, half, freedom)) for half in (0, 1)]
            halves = (yield stage(tasks)) if freedom.psf else []
            return optics_from_halves(halves, job.model, freedom)
        asked = job.wanted, found.activity, freedom, job.first_optics
        (learnt,) = yield stage([Task(learn_optics, found.source, asked)])
        return learnt

    def _tune(
        self, estimator: Estimator, options: TuningOptions, earlier: list[HalfFit]
    ) -> Stages[tuple[list[HalfFit], Tuning]]:
        tasks = [
            Task(tune_half, self._source, (estimator, self._patch, half, options, fit))
            for half, fit in enumerate(earlier or [None, None])
        ]
        label = "Tuning the refinement" if earlier else "Tuning"
        halves = yield self._progress.stage(label, tasks, self._progress.tuning(estimator))
        tuning = Tuning.between(*(half.tuning for half in halves))
        model = self._source.camera_model(self._patch)
        if not model.illumination.is_random:
            # These halves differ by noise alone, so they cannot tune the model's errors away.
            curve = halves[0].ring_correlation([half.sample for half in halves], model)
            band_per_nm = max(curve.less_own_agreement().reach(), 1) * model.blur.cutoff_per_nm[-1]
            tuning = replace(tuning, band_per_nm=band_per_nm)
        return halves, tuning

    def _fall_back(
        self, fits: list[BlockFit], tuning: Tuning, learnt: EstimatedOptics | None
    ) -> Stages[Fallback]:
        """Map the misfit, and fall back on the wide field wherever it is too large."""
        job = self._job
        maps = [fit.misfit for fit in fits if fit.misfit is not None]
        if job.misfit is None or not maps:
            return Fallback()
        self._assemble(maps, (1,) * len(job.wanted), job.misfit)
        moved = self._source.to_camera(np.zeros((*job.misfit.shape[:-2], 1, 1)), job.wanted)
        fallback = Fallback.of(job.misfit, job.image, moved)
        if learnt and (learnt.fit.wanted_na or 0) > HOPELESS_APERTURE * (job.optics.na or inf):
            fallback = Fallback(1.0, is_withheld=True)
        if fallback.failing_share:
            plain = np.empty_like(job.image)
            self._blend((yield from self._fit_through("Checking", [self._doubtful_round])), plain)
            if fallback.is_withheld:
                job.image[...] = plain
            else:
                blend_in_fallback(job.image, plain * tuning.contrast, job.misfit, job.model)
        return fallback

    def _uncertainty(self, rounds: list[Round]) -> Stages[np.ndarray]:
        job = self._job
        images = [np.empty_like(job.image), np.empty_like(job.image)]
        for half, image in enumerate(images):
            halved = [replace(turn, half=half, is_tested=False) for turn in rounds]
            self._blend((yield from self._fit_through("Uncertainty", halved)), image)
        points = np.multiply(job.model.zoom(job.settings.upsample), job.model.nyquist_px)
        power = ndimage.gaussian_filter(
            (images[0] - images[1]) ** 2, UNCERTAINTY_SIGMA_NYQUIST_PX * points
        )
        # Each half has twice the whole's variance, and their difference has four times.
        return np.sqrt(power) / 2

    def _fit_through(self, label: str, rounds: list[Round]) -> Stages[list[BlockFit]]:
        fits: list[BlockFit] = []
        for turn in rounds:
            fits = yield self._block_stage(label, turn, fits)
        if self._job.keeps_work:
            self._fits[turn.estimator.name, turn.half] = fits
        return fits

    def _block_stage(self, label: str, turn: Round, earlier: list[BlockFit]) -> Stage:
        starts = [(fit.sample, fit.doubt, fit.variance) for fit in earlier]
        starts = starts or [(None, None, None)] * len(self._blocks)
        tasks = [
            Task(fit_block, self._source, (turn, block, *start))
            for block, start in zip(self._blocks, starts, strict=True)
        ]
        stage = self._progress.stage(label, tasks, self._progress.fitting(turn.estimator))
        return replace(stage, regions=[block.core for block in self._blocks])

    def _show(self, tuning: Tuning, blocks: list[Block], index: int, fit: BlockFit) -> None:
        job, block = self._job, blocks[index]
        if shown := common(block.core, job.wanted):
            core = fit.image[within(shown, block.region, self._zoom)].clip(0) / tuning.contrast
            power = 1 if job.model.illumination.is_correlated else 2
            job.image[within(shown, job.wanted, self._zoom)] = core**power

    def _blend(self, fits: list[BlockFit], out: np.ndarray) -> None:
        self._assemble([fit.image for fit in fits], self._zoom, out)

    def _assemble(self, pieces: list[np.ndarray], zoom: tuple[int, ...], out: np.ndarray) -> None:
        blend(zip(self._blocks, pieces, strict=True), self._job.wanted, zoom, out)


class _Progress:
    """Each stage's share of the time, roughly, for the progress bar."""

    def __init__(self, job: Job, estimators: list[Estimator], blocks: list[Block]) -> None:
        side = PATCH_NYQUIST_PX[len(job.wanted)] * job.model.nyquist_px[-1]
        self._patch = prod(min(side, n) for n in job.frame_shape[-2:])
        self._area = sum(prod(s.stop - s.start for s in block.region[-2:]) for block in blocks)
        self._area *= 2 if len(blocks) == 1 else 1  # one block leaves a core idle
        self.calibrating = 0.3 * prod(job.frame_shape[-2:])
        self.learning = 25.0 * self._patch * (job.psf is not None)
        self._repeats = repeats = 1 if job.uncertainty is None else 3
        solving = sum(self.tuning(each) + repeats * self.fitting(each) for each in estimators)
        self._total, self._spent = self.calibrating + self.learning + solving, 0.0

    def start_again(self, blocks: list[Block], estimator: Estimator) -> None:
        """For a run that only refits these blocks, and the halves."""
        self._area = sum(prod(s.stop - s.start for s in block.region[-2:]) for block in blocks)
        self.refitting_halves = 2 * estimator.costs[1] * self._patch
        self._total = self._repeats * self.fitting(estimator) + self.refitting_halves

    def tuning(self, estimator: Estimator) -> float:
        return estimator.costs[0] * self._patch

    def fitting(self, estimator: Estimator) -> float:
        return estimator.costs[1] * self._area

    def stage(self, label: str, tasks: list[Task], cost: float) -> Stage:
        start, self._spent = self._spent, min(self._spent + cost / self._total, 1.0)
        return Stage(label, start, self._spent, tasks)
