"""Checking a request, and filling in what it leaves open, before any long work starts."""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ..._base import CodedWarning, SpeckleError, Steps
from ..._base.limits import memory_limit, require_memory
from ..._base.regions import Region, sizes
from ..._calibration import KnownCalibration
from ..._io import Stack, read_stack
from ..._io.read import camera_frames
from ..._optics.imaging import question_typed_pixel, require_known, z_stack_model
from ..._optics.model import ImagingModel
from ..._optics.optics import Optics, filled_in, modality_of
from ..._screening.frames import SMALLEST_SIDE_PX, check_frames, without_mask
from ..._solvers import ESTIMATORS, Estimator
from ..._solvers.blocks import lay_out_blocks
from ..._solvers.field import Field
from ..field.corrections import FieldCorrections
from ..notebook.labelled import is_labelled, labelled_stack
from .doubts import setting_doubts
from .references import build_model, known_calibration, overrides, why_planes_stay_apart
from .series import FilmFacts, Index, Series, split_series
from .settings import Settings

# Working memory of a block, and of the frames' calibration, for each point of its grid.
BLOCK_BYTES_PER_POINT = 600
CALIBRATION_BYTES_PER_PIXEL = 120
PROCESS_BYTES = 100_000_000
PSF_RADIUS_NYQUIST_PX = 10

# A Stack, what `read_stack` takes, or an array of any library.
StackLike = Any


@dataclass(frozen=True, eq=False)
class Plan:
    """A request that has been checked, with all that follows from it before the frames are read.

    `settings` has the optics of every channel, the sampling and the method filled in. `wanted` is
    the region to reconstruct, in camera pixels, as slices of ([z,] y, x).
    """

    stack: Stack
    series: Series
    settings: Settings
    estimator: Estimator
    models: tuple[ImagingModel, ...]  # one a channel
    known: KnownCalibration
    wanted: Region
    held_images: int | None = None  # in memory at a time, if the rest of the result is on disk
    corrections: FieldCorrections | None = None  # which may have made `wanted` wider
    film: FilmFacts = field(default_factory=FilmFacts)

    @cached_property
    def indices(self) -> list[Index]:
        """In the series, of each image that is solved on its own. A z-stack goes by its plane 0."""
        axis = self._joined_axis
        return [index for index in self.series.stacks if axis is None or not index[axis]]

    def members(self, index: Index) -> list[Index]:
        """The stacks of the series that give that image."""
        if (axis := self._joined_axis) is None:
            return [index]
        return [(*index[:axis], z, *index[axis + 1 :]) for z in range(self.series.shape[axis])]

    def place(self, index: Index) -> tuple[int | slice, ...]:
        """Where that image lies in a result."""
        return tuple(slice(None) if n == self._joined_axis else at for n, at in enumerate(index))

    def flat_model(self, index: Index) -> ImagingModel | None:
        """The 2D model of that stack's frames. None for volumes and for holograms of a volume."""
        model = self.models[self.series.channel(index)]
        return model if len(model.voxel_nm) == 2 else model.each_plane

    @property
    def _joined_axis(self) -> int | None:
        return self.series.axes.index("Z") if self.models[0].each_plane else None

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The result's ([z,] y, x) for one stack of the series."""
        depth = self.models[0].hidden_shape
        return tuple(self.settings.upsample * size for size in (*depth, *self.field_shape))

    @property
    def optics(self) -> tuple[Optics, ...]:
        """One a channel."""
        optics = self.settings.optics
        return optics if isinstance(optics, tuple) else (optics,)

    @property
    def fits_optics(self) -> bool:
        """Whether the PSF and the speckle are estimated from the frames."""
        return self.models[0].can_be_fitted and self.estimator.uses_speckle

    @property
    def checks_fit(self) -> bool:
        """Whether the result has a map of the misfit."""
        return self.fits_optics and self.estimator.caveat is None

    @property
    def maps_resolution(self) -> bool:
        """Whether the result has a map of the resolution."""
        return self.checks_fit and all(model.is_speckled_plane for model in self.models)

    @property
    def joins_windows(self) -> bool:
        """Whether the series is solved as a film. Time points of many frames stay apart."""
        series = self.series
        is_film = series.time_axis is not None and bool(series.starts or series.reach)
        return self.settings.join_windows and is_film and self.maps_resolution

    @property
    def psf_shape(self) -> tuple[int, int]:
        """That of the result's picture of the PSF."""
        widest_px = max(model.nyquist_px[-1] for model in self.models)
        side = 2 * round(PSF_RADIUS_NYQUIST_PX * widest_px * self.settings.upsample) + 1
        return side, side

    @property
    def is_squared(self) -> bool:
        """Uncorrelated speckle identifies ρ², and not ρ."""
        return not self.models[0].illumination.is_correlated

    @property
    def field_shape(self) -> tuple[int, ...]:
        """The wanted ([z,] y, x) of one stack of the series, in camera pixels."""
        return sizes(self.wanted[1 - len(self.series.first.shape) :])

    @property
    def pixels(self) -> int:
        """The wanted camera pixels of all the stacks, for one frame of each."""
        return len(self.series.stacks) * prod(self.field_shape)

    def affordable_workers(self, wanted_workers: int) -> int:
        """How many tasks fit in memory beside the result. Refuses a job in which one does not."""
        require_memory(self._result_bytes + self._task_bytes, "This reconstruction")
        return max(1, self.workers_beside(0, wanted_workers))

    def workers_beside(self, held_bytes: float, wanted_workers: int) -> int:
        """The same while something else is held too, and 0 in place of a refusal."""
        free_bytes = max(0, memory_limit() - held_bytes - self._result_bytes)
        return min(wanted_workers, int(free_bytes // self._task_bytes))

    @property
    def _result_bytes(self) -> float:
        planes = len(self.members(self.indices[0]))
        held = planes * self.held_images if self.held_images else prod(self.series.shape)
        # For a map of the resolution, each block's variance waits for its last fit.
        images = held * (2 + self.settings.uncertainty) + 6 + 4 * self.maps_resolution
        if self.joins_windows:  # the windows that wait for their neighbours
            series = self.series
            waiting = min(series.shape[series.time_axis or 0], 2 * series.reach * series.lag + 2)
            images += 2 * waiting * series.channel_count
        return 4.0 * prod(self.image_shape) * images

    @property
    def _task_bytes(self) -> float:
        shape = (*(span.stop for span in self.wanted[:-2]), *self.series.first.shape[-2:])
        block = sizes(lay_out_blocks(self.models[0], shape, self.wanted)[0].region)
        if len(shape) == len(self.models[0].voxel_nm):
            block = Field.around(self.models[0], block).shape
        arrays = max(BLOCK_BYTES_PER_POINT * prod(block), CALIBRATION_BYTES_PER_PIXEL * prod(shape))
        return arrays + PROCESS_BYTES


def as_stack(stack: StackLike, settings: Settings) -> Stack:
    """Whatever `reconstruct` takes, as a `Stack`. A bare array has axes (frame, [z,] y, x)."""
    if is_labelled(stack):
        stack = labelled_stack(stack, needs_pixel=settings.pixel_nm is None)
    if isinstance(stack, Stack):
        return replace(stack, data=without_mask(stack.data))
    if isinstance(stack, list | tuple) and stack and not isinstance(stack[0], str | os.PathLike):
        stack = np.ma.stack(stack) if any(map(np.ma.is_masked, stack)) else np.asarray(stack)
    if not hasattr(stack, "shape"):
        if not isinstance(stack, str | os.PathLike | list | tuple):
            raise SpeckleError(
                f"The stack must be an array, a Stack or a file name, not {type(stack).__name__}."
            )
        return read_stack(stack)
    inside = "ZYX" if settings.volumes else "YX"
    if len(stack.shape) >= 3 and stack.shape[-1] in (3, 4):
        inside += "S"
    if len(stack.shape) > len(inside) + 1:
        raise SpeckleError(
            f"An array of shape {tuple(stack.shape)} has more axes than (frame, y, x). Name them, "
            "as in Stack(data=array, axes='TCYX'), or set volumes=True for (frame, z, y, x)."
        )
    bare = Stack(data=without_mask(stack), axes=("T" + inside)[-len(stack.shape) :])
    return camera_frames(bare, settings.frame_axis, is_bare=True)


def make_plan(stack: Stack, settings: Settings) -> Steps[Plan]:
    """Check the request, and build each channel's model. Raises `SpeckleError` for any mistake."""
    stack = camera_frames(stack, settings.frame_axis)
    series = split_series(stack, settings)
    check_frames(series.first)
    optics = optics_by_channel(stack, series, settings)
    modality_of(optics[0]).signal.check(series.first.dtype)
    pixel_nm, z_step_nm = settings.pixel_nm or stack.pixel_nm, settings.z_step_nm or stack.z_step_nm
    require_known(optics, pixel_nm, settings.psf, settings.illumination or settings.slide)
    question_typed_pixel(settings.pixel_nm, stack.pixel_nm, optics[0])
    is_deep = settings.volumes or settings.hologram_planes
    if is_deep and z_step_nm is None:
        raise SpeckleError("The distance between planes is unknown. Give it in nm (`z_step_nm`).")
    known, step_nm = known_calibration(settings), z_step_nm if is_deep else None
    models = []
    for channel in optics:
        models.append((yield from build_model(channel, pixel_nm, step_nm, settings, known)))
    doubts = [*overrides(stack, settings, optics), *setting_doubts(series, optics, known, pixel_nm)]
    stack = replace(stack, warnings=tuple(dict.fromkeys([*doubts, *stack.warnings])))
    wanted = wanted_region(series.first.shape[1:], settings)
    estimator = _estimator(settings, models, wanted, series.first.frame_count)
    one_or_each = optics if len(optics) > 1 else optics[0]
    settings = replace(settings, optics=one_or_each, pixel_nm=pixel_nm, z_step_nm=z_step_nm)
    plan = Plan(stack, series, settings, estimator, tuple(models), known, wanted)
    if "Z" in series.axes and settings.join_planes and models[0].can_be_fitted:
        plan = yield from _joined(plan)
    return replace(plan, settings=replace(settings, method=plan.estimator.name))


def _joined(plan: Plan) -> Steps[Plan]:
    """The plan for one volume in place of its planes, or else with a note of why not."""
    settings, step_nm = plan.settings, plan.settings.z_step_nm
    chosen = [plan.estimator] if settings.method else ESTIMATORS.values()
    estimator = next((each.for_z_stacks for each in chosen if each.for_z_stacks), None)
    pairs = list(zip(plan.models, plan.optics, strict=True))
    reasons = [why_planes_stay_apart(*pair, step_nm, settings) for pair in pairs]
    if estimator is None or any(reasons):
        reason = next(filter(None, reasons), "this method cannot join them. Leave out `method`")
        note = CodedWarning(
            "planes-not-joined", f"The planes were solved one by one, since {reason}."
        )
        return replace(plan, stack=replace(plan.stack, warnings=(*plan.stack.warnings, note)))
    models = []
    for plane, optics in pairs:
        rest = replace(settings, psf=None, refine_psf=False) if settings.refine_psf else settings
        volume = yield from build_model(optics, plane.pixel_nm, step_nm, rest, plan.known)
        models.append(z_stack_model(plane, volume))
    wanted = (slice(0, plan.series.shape[plan.series.axes.index("Z")]), *plan.wanted)
    return replace(plan, estimator=estimator, models=tuple(models), wanted=wanted)


def optics_by_channel(stack: Stack, series: Series, settings: Settings) -> tuple[Optics, ...]:
    """The optics of each channel, with what the settings leave out taken from the file."""
    count = series.channel_count
    given = settings.optics if isinstance(settings.optics, tuple) else (settings.optics,) * count
    if len(given) != count:
        raise SpeckleError(
            f"Optics were given for {len(given)} channels, but the stack has {count}. "
            "Give one wavelength for each channel, or one for all."
        )

    def stated(values: tuple[float, ...], channel: int) -> float | None:
        if len(values) == count:
            return values[channel]
        return values[0] if len(set(values)) == 1 else None

    return tuple(
        filled_in(optics, stack.na, stated(stack.emission_nm, n), stated(stack.excitation_nm, n))
        for n, optics in enumerate(given)
    )


def wanted_region(shape: tuple[int, ...], settings: Settings) -> Region:
    """The part of frames of this ([z,] y, x) shape that the settings ask for."""
    height, width = shape[-2:]
    top, bottom, left, right = settings.region or (0, height, 0, width)
    if bottom > height or right > width or min(bottom - top, right - left) < SMALLEST_SIDE_PX:
        raise SpeckleError(
            f"The region (rows {top} to {bottom}, columns {left} to {right}) must lie within the "
            f"frames ({height} × {width}) and be at least {SMALLEST_SIDE_PX} pixels each way."
        )
    return (*(slice(0, size) for size in shape[:-2]), slice(top, bottom), slice(left, right))


def _estimator(
    settings: Settings, models: list[ImagingModel], wanted: Region, frame_count: int
) -> Estimator:
    default = next(name for name, each in ESTIMATORS.items() if each.is_default_for(models[0]))
    estimator = ESTIMATORS[settings.method or default]
    steps = np.min([model.nyquist_px for model in models], axis=0)[-len(wanted) :]
    estimator.check(models[0], np.divide(sizes(wanted), steps), frame_count)
    return estimator
