"""One stack's way from frames to an image, as stages of tasks that can run anywhere."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf, prod
from typing import Any, TypeVar

import numpy as np
from scipy import ndimage

from .._base.regions import Region, absolute, common, grown, relative, sizes, within
from .._optics.model import ImagingModel
from .._screening.frames import first_number
from .._solvers import PATTERN_FIT, Deconvolution, Estimator
from .._solvers.blocks import Block, blend, lay_out_blocks
from .._solvers.estimator import Tuning, TuningOptions
from .blind_optics import freedom_of
from .calibrated_stack import PATCH_NYQUIST_PX, CalibratedStack, calibrate_stack
from .execution.tasks import Task
from .fallback import HOPELESS_APERTURE, Fallback, blend_in_fallback, failing_boxes, fallback_for
from .film.set_up import FilmSetUp, half_variances
from .job import BlockFit, BlockPass, BlockStart, Job, Work, fit_block, tune_half
from .report.findings import Findings
from .report.optics import psf_image
from .report.resolution import add_resolution_map
from .request.settings import SHARPNESS_STEP
from .z_stack import join_planes, with_camera_of

# The noise is averaged over about this distance: the least that holds several independent values.
UNCERTAINTY_SIGMA_NYQUIST_PX = 1.5
PLAIN = Deconvolution()  # for frames with no speckle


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


T = TypeVar("T")
Stages = Generator[Stage, list[Any], T]


class Run:
    """Yields each stage of a job, and is sent that stage's results.

    Its state is `work`, which is replaced as the stages find more, and never changed in place.
    """

    work: Work

    def __init__(self, job: Job) -> None:
        self._job, settings = job, job.settings
        self._set_up = job.film.set_up if job.film else None
        self._blocks = self._lay_out((inf, inf))
        self._zoom = job.model.zoom(settings.upsample)[-len(job.wanted) :]
        options = TuningOptions(
            settings.regularisation,
            SHARPNESS_STEP**settings.sharpness,
            job.known.speckle_contrast,
            job.known.haze_fraction,
            is_plain=settings.prior == "plain",
        )
        self._chain = [(job.estimator, options)]  # each is the warm start of the next
        while earlier := self._chain[0][0].warm_start(job.model, self._chain[0][1]):
            self._chain.insert(0, earlier)
        self._progress = _Progress(job, [each for each, _ in self._chain], self._blocks)

    def stages(self) -> Stages[Findings]:
        """Fill in the job's arrays, and return what the report says of them."""
        job = self._job
        solved, fits = yield from self._solve()
        erase = solved.source.validity.erase
        self._blend([fit.image for fit in fits], self._zoom, job.image)
        fallback = yield from self._fall_back(fits, solved.passes[-1].tuning)
        erase(job.image, job.wanted)
        if fallback.is_withheld:
            solved = replace(solved, passes=[self._fallback_pass])
        if job.psf is not None:
            model = solved.source.camera_model(job.wanted)
            job.psf[...] = psf_image(model, job.psf.shape, job.settings.upsample)
        if job.uncertainty is not None:
            job.uncertainty[...] = erase((yield from self._uncertainty(solved.passes)), job.wanted)
        findings = Findings.of(job, solved, fits, fallback)
        add_resolution_map(findings.entries[0], job, solved, fits, self._blend)
        return self._in_film(findings, solved, fallback) if job.film else findings

    def _in_film(self, findings: Findings, work: Work, fallback: Fallback) -> Findings:
        """With what the film needs of an image, if it was solved as the others are."""
        job, calibration = self._job, work.source.calibration
        if fallback.is_withheld or work.passes[-1].estimator.name != job.estimator.name:
            return findings
        assert work.optics is not None
        set_up = self._set_up or FilmSetUp(
            offset=calibration.offset,
            optics=work.optics,
            patch=work.patch,
            halves=work.halves,
            tunings={each.estimator.name: each.tuning for each in work.passes},
            activity=work.activity,
        )
        set_up = replace(set_up, optics=work.optics)
        rows, columns = (np.arange(span.start, span.stop) for span in job.wanted)
        velocity_px = calibration.correction.movement.travel_px(rows, columns)
        return replace(findings, set_up=set_up, velocity_px=velocity_px)

    def _solve(self) -> Stages[tuple[Work, list[BlockFit]]]:
        """Calibrate, estimate the optics, tune, and fit the blocks."""
        job, chain, set_up = self._job, self._chain, self._set_up
        found = yield from self._calibrate(job.model)
        job.widefield[...] = found.widefield
        if job.model.signal.mean_shows_sample and not found.source.calibration.has_speckle:
            chain = [(PLAIN, TuningOptions())]  # fitting frames without speckle would invent detail

        optics, steady_px = None, tuple[float, ...]((inf, inf))
        if job.psf is not None and chain[-1][0].uses_speckle:
            freedom = freedom_of(found.source, job.optics.na)
            if (optics := job.film.shared_optics if job.film else None) is None:
                tasks = found.optics_tasks(freedom, set_up.optics if set_up else job.first_optics)
                stage = self._progress.stage("Learning the optics", tasks, self._progress.learning)
                optics = found.optics_from((yield stage), freedom)
            if light := optics.periodic_light:
                # Anew, since changes of the sample and faults of a diffuser are told by speckle.
                found = yield from self._calibrate(replace(job.model, illumination=light))
                job.widefield[...], chain = found.widefield, [(PATTERN_FIT, chain[-1][1])]
            found = replace(found, source=optics.applied_to(found.source))
            steady_px = optics.optics.steady_lengths_px()
            self._blocks = self._lay_out(steady_px)
        patch, sharpness = found.tuning_patch(steady_px), job.settings.sharpness
        self.work = Work(
            job.wanted, sharpness, found.source, job.widefield, optics, patch, self._blocks
        )
        self.work = replace(self.work, activity=found.mean_activity)
        if set_up and chain is self._chain:
            fits = yield from self._fit_as_set_up(set_up)
        else:
            fits = yield from self._tune_and_fit(chain)
        self._keep(self.work.passes[-1], fits)
        return self.work, fits

    def _tune_and_fit(self, chain: list[tuple[Estimator, TuningOptions]]) -> Stages[list[BlockFit]]:
        fits: list[BlockFit] = []
        for estimator, options in chain:
            tuning = estimator.preset or (yield from self._tune(estimator, options))
            how = self._add_pass(estimator, tuning, is_last=estimator is chain[-1][0])
            label = "Refining" if fits else "First image"
            fits = yield self._block_stage(label, how, self._blocks, fits, is_shown=True)
        return fits

    def _fit_as_set_up(self, set_up: FilmSetUp) -> Stages[list[BlockFit]]:
        """A film's later image has nothing to tune, so a block's frames are warped just once."""
        source, estimators = self.work.source, [estimator for estimator, _ in self._chain]
        task = Task(half_variances, source, (set_up.patch,))
        (variances,) = yield self._progress.stage("Measuring", [task], 0)
        self.work = replace(self.work, patch=set_up.patch, halves=set_up.halves_with(variances))
        for each in estimators:
            tuning = set_up.tuning(each.name, self.work.activity)
            self._add_pass(each, tuning, is_last=each is estimators[-1])
        *first, how = self.work.passes
        return (yield self._block_stage("Refining", how, self._blocks, [], True, warm_starts=first))

    def _add_pass(self, estimator: Estimator, tuning: Tuning, is_last: bool) -> BlockPass:
        job = self._job
        if job.film and job.film.surroundings is not None:
            tuning = replace(tuning, evaluations=estimator.film_evaluations)
        how = BlockPass(estimator, tuning, job.settings.upsample, is_warm_start=not is_last)
        if is_last:
            is_kept = job.keeps_work and bool(self.work.halves)
            how = replace(how, is_tested=job.model.signal.mean_shows_sample, is_kept=is_kept)
        self.work = replace(self.work, passes=[*self.work.passes, how])
        return how

    def _lay_out(self, longest_px: tuple[float, ...]) -> list[Block]:
        job = self._job
        # A hologram spreads each point of its sample over the whole frame.
        if job.estimator.needs_whole_field or job.model.hidden_shape:
            return [Block(grown(job.wanted, 4, job.frame_shape), job.wanted, 1)]
        return lay_out_blocks(job.model, job.frame_shape, job.wanted, longest_px)

    def _calibrate(self, whole: ImagingModel) -> Stages[CalibratedStack]:
        """The middle recording goes first, and gives any others their camera."""
        job, frames = self._job, list(self._job.recordings)
        model, middle = whole.each_plane or whole, len(frames) // 2
        wanted = job.wanted[-model.frame_dimensions :]
        cost, number = self._progress.calibrating / len(frames), first_number(frames[middle])
        known = self._set_up.camera(job.known) if self._set_up else job.known
        surroundings = job.film.surroundings if job.film else None
        first = Task(
            calibrate_stack, frames.pop(middle), (model, known, wanted, number, surroundings)
        )
        (found,) = yield self._progress.stage("Calibrating", [first], cost)
        if not frames:  # the report must not call a shared offset given
            calibration = replace(found.source.calibration, known=job.known)
            return replace(found, source=replace(found.source, calibration=calibration))
        shared = (model, with_camera_of(found), wanted, number)
        tasks = [Task(calibrate_stack, each, shared) for each in frames]
        others = yield self._progress.stage("Calibrating", tasks, cost * len(frames))
        return join_planes([*others[:middle], found, *others[middle:]], job.model, job.known)

    def _tune(self, estimator: Estimator, options: TuningOptions) -> Stages[Tuning]:
        source, patch, earlier = self.work.source, self.work.patch, self.work.halves
        tasks = [
            Task(tune_half, source, (estimator, patch, half, options, fit))
            for half, fit in enumerate(earlier or [None, None])
        ]
        label = "Tuning the refinement" if earlier else "Tuning"
        halves = yield self._progress.stage(label, tasks, self._progress.tuning(estimator))
        self.work = replace(self.work, halves=halves)
        tuning = Tuning.between(*(half.tuning for half in halves))
        if not source.halves_share_patterns or tuning.band_per_nm < inf:
            return tuning
        # These halves differ by noise alone, so they cannot tune the model's errors away.
        model = source.camera_model(patch)
        curve = halves[0].ring_correlation([half.sample for half in halves], model)
        band_per_nm = max(curve.less_own_agreement().reach(), 1) * model.blur.cutoff_per_nm[-1]
        return replace(tuning, band_per_nm=band_per_nm)

    @property
    def _fallback_pass(self) -> BlockPass:
        estimator = fallback_for(self.work.passes[-1].estimator)
        return BlockPass(estimator, estimator.preset, self._job.settings.upsample)

    def _fall_back(self, fits: list[BlockFit], tuning: Tuning) -> Stages[Fallback]:
        """Map the misfit, and fall back on the wide field wherever it is too large."""
        job, optics = self._job, self.work.optics
        maps = [fit.misfit for fit in fits if fit.misfit is not None]
        if not maps:
            return Fallback()
        misfit = np.empty_like(job.widefield) if job.misfit is None else job.misfit
        self._blend(maps, (1,) * len(job.wanted), misfit)
        moved = self.work.source.to_camera(np.zeros((*misfit.shape[:-2], 1, 1)), job.wanted)
        fallback = Fallback.of(misfit, job.image, moved, job.widefield)
        if optics and (optics.fit.wanted_na or 0) > HOPELESS_APERTURE * (job.optics.na or inf):
            fallback = Fallback(1.0, is_withheld=True)
        if fallback.is_withheld:
            job.image[...] = yield from self._image_of("Checking", [self._fallback_pass])
        elif fallback.failing_share:
            yield from self._replace_failing(misfit, tuning.contrast)
        return fallback

    def _replace_failing(self, misfit: np.ndarray, contrast: float) -> Stages[None]:
        """Deconvolve only around the places that fail, which are often a few pixels of a field."""
        job, optics = self._job, self.work.optics
        steady_px = optics.optics.steady_lengths_px() if optics else (inf, inf)
        boxes = [absolute(box, job.wanted) for box in failing_boxes(misfit, job.model)]
        layouts = [lay_out_blocks(job.model, job.frame_shape, box, steady_px) for box in boxes]
        blocks = [block for layout in layouts for block in layout]
        fits = iter((yield self._block_stage("Checking", self._fallback_pass, blocks, [])))
        for box, layout in zip(boxes, layouts, strict=True):
            image = job.image[within(box, job.wanted, self._zoom)]
            plain = np.empty_like(image)
            blend([(block, next(fits).image) for block in layout], box, self._zoom, plain)
            blend_in_fallback(image, plain * contrast, misfit[relative(box, job.wanted)], job.model)

    def _uncertainty(self, passes: list[BlockPass]) -> Stages[np.ndarray]:
        """The standard deviation √⟨(ρ₁ − ρ₂)²⟩/2, from the images of the two halves.

        Each half has twice the whole's variance, and their difference has four times.
        """
        job, images = self._job, []
        for half in (0, 1):
            halved = [replace(how, half=half, is_tested=False) for how in passes]
            images.append((yield from self._image_of("Uncertainty", halved)))
        points = np.multiply(job.model.zoom(job.settings.upsample), job.model.nyquist_px)
        sigma = UNCERTAINTY_SIGMA_NYQUIST_PX * points
        return np.sqrt(ndimage.gaussian_filter((images[0] - images[1]) ** 2, sigma)) / 2

    def _image_of(self, label: str, passes: list[BlockPass]) -> Stages[np.ndarray]:
        fits, image = (yield from self._fit_through(label, passes)), np.empty_like(self._job.image)
        self._blend([fit.image for fit in fits], self._zoom, image)
        return image

    def _fit_through(self, label: str, passes: list[BlockPass]) -> Stages[list[BlockFit]]:
        fits: list[BlockFit] = []
        for how in passes:
            fits = yield self._block_stage(label, how, self._blocks, fits)
        self._keep(how, fits)
        return fits

    def _keep(self, how: BlockPass, fits: list[BlockFit]) -> None:
        if self._job.keeps_work:
            self.work = replace(self.work, fits={**self.work.fits, how.key: dict(enumerate(fits))})

    def _block_stage(
        self,
        label: str,
        how: BlockPass,
        blocks: list[Block],
        earlier: list[BlockFit],
        is_shown: bool = False,
        warm_starts: Sequence[BlockPass] = (),
    ) -> Stage:
        starts = [fit.start for fit in earlier] or [BlockStart()] * len(blocks)
        pairs = zip(blocks, starts, strict=True)
        tasks = [Task(fit_block, self.work.source, (how, *pair, warm_starts)) for pair in pairs]
        cost = sum(self._progress.fitting(each.estimator) for each in (*warm_starts, how))
        stage = self._progress.stage(label, tasks, cost)
        show = partial(self._show, how.tuning, blocks) if is_shown else None
        return replace(stage, show=show, regions=[block.core for block in blocks])

    def _show(self, tuning: Tuning, blocks: list[Block], index: int, fit: BlockFit) -> None:
        job, block = self._job, blocks[index]
        if shown := common(block.core, job.wanted):
            core = fit.image[within(shown, block.region, self._zoom)].clip(0) / tuning.contrast
            power = 1 if job.model.illumination.is_correlated else 2
            job.image[within(shown, job.wanted, self._zoom)] = core**power

    def _blend(self, pieces: list[np.ndarray], zoom: tuple[int, ...], out: np.ndarray) -> None:
        blend(zip(self._blocks, pieces, strict=True), self._job.wanted, zoom, out)


class _Progress:
    """Each stage's share of the time, roughly, for the progress bar."""

    def __init__(self, job: Job, estimators: list[Estimator], blocks: list[Block]) -> None:
        side = PATCH_NYQUIST_PX[len(job.wanted)] * job.model.nyquist_px[-1]
        self._patch = prod(min(side, n) for n in job.frame_shape[-2:])
        self._area = sum(prod(sizes(block.region[-2:])) for block in blocks)
        self._area *= 2 if len(blocks) == 1 else 1  # one block leaves a core idle
        self.calibrating = 0.3 * prod(job.frame_shape[-2:])
        self.learning = 25.0 * self._patch * (job.psf is not None)
        if job.film and job.film.set_up:
            self._patch, self.learning = 0, self.learning * job.film.checks_optics
        self._repeats = repeats = 1 if job.uncertainty is None else 3
        solving = sum(self.tuning(each) + repeats * self.fitting(each) for each in estimators)
        self._total, self._spent = self.calibrating + self.learning + solving, 0.0

    def start_again(self, blocks: list[Block], estimator: Estimator) -> None:
        """For a run that only refits these blocks, and the halves."""
        self._area = sum(prod(sizes(block.region[-2:])) for block in blocks)
        self.refitting_halves = 2 * estimator.costs[1] * self._patch
        self._total = self._repeats * self.fitting(estimator) + self.refitting_halves

    def tuning(self, estimator: Estimator) -> float:
        return estimator.costs[0] * self._patch

    def fitting(self, estimator: Estimator) -> float:
        return estimator.costs[1] * self._area

    def stage(self, label: str, tasks: list[Task], cost: float) -> Stage:
        start, self._spent = self._spent, min(self._spent + cost / self._total, 1.0)
        return Stage(label, start, self._spent, tasks)
