"""Simulating a stack with a known answer: the sample, its exposure to speckle, and the noise."""

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial, wraps
from inspect import signature
from typing import Any
from uuid import uuid4

import numpy as np
from scipy import fft

from .._base import CodedWarning, Steps, check_count, check_positive
from .._base.errors import check_number, check_plausible, check_upsample
from .._base.limits import require_memory
from .._base.steps import P, blocking
from .._optics.imaging import sampling_warnings
from .._optics.model import Grid, ImagingModel
from .._optics.optics import Optics
from .._optics.wavelengths import wavelength_warnings
from .acquisition import Acquisition
from .faults import (
    FULL_SCALE,
    MOST_PHOTONS,
    Faults,
    MovingSample,
    SimulatedSensor,
    changes_shape,
    displacement_px,
    relative_power,
)
from .light.exposure import Exposure, RefocusedExposure, check_refocus
from .samples import (
    TIME_STEP,
    UNBOUND_FRACTION,
    Density,
    checked_choice,
    draw_sample,
    own_time_step_s,
)
from .set_up import choose_noise, draw_haze, field_shape, simulated_model

HOT_PIXEL_BRIGHTNESS = 5  # times the mean signal, as bright as a bright structure
_BATCH_POINTS = 2**18  # a batch then stays in the processor's cache


@dataclass(frozen=True, kw_only=True, eq=False)
class Simulation:
    """A simulated stack and the sample that it shows.

    Attributes
    ----------
    frames
        Axes (frame, y, x), or (frame, z, y, x) for volumes. Camera counts as uint16; float32
        with Gaussian noise; complex64 in coherent imaging.
    truth
        The sample in photons a camera pixel and frame, over exactly the field of the frames.
        Along each axis, its pixel i is centred at camera coordinate (i + ½)/upsample − ½.
        A sample that changes is shown at the middle of the recording: see `truth_at`.
    illuminations
        The illumination of each frame on the grid of `truth`, if asked for.
    psf
        In photoacoustics, the point spread function on the camera's grid, centred at
        ``shape // 2``.
    noise_variance
        The variance of the Gaussian noise, or None with a camera.
    warnings
        Sentences on sampling that is too coarse for the optics.
    time_step_s
        From one frame to the next, or None.
    optics, pixel_nm, z_step_nm, upsample
        As given.
    """

    frames: np.ndarray = field(repr=False)
    truth: np.ndarray = field(repr=False)
    illuminations: np.ndarray | None = field(repr=False)
    psf: np.ndarray | None = field(repr=False)
    noise_variance: float | None
    warnings: tuple[str, ...]
    optics: Optics
    pixel_nm: float
    z_step_nm: float | None
    upsample: int
    time_step_s: float | None = None
    _moving: MovingSample | None = field(default=None, repr=False)
    _lives: bool = field(default=False, repr=False)

    def truth_at(self, frame: float) -> np.ndarray:
        """The sample in one frame, like `truth`: before any bleaching, flicker, drift or jitter.

        It differs from `truth` if the sample lives or deforms, or a vesicle crosses it.
        """
        frame = check_number("frame", frame, 0, len(self.frames) - 1)
        if self._moving is None:
            return self.truth
        return self._moving.at(frame)[self._moving.canvas.view].astype(np.float32)


def _steps_taking(describe: Callable[P, Acquisition]) -> Callable[P, Steps[Simulation]]:
    """`_acquire`, with the signature and the docstring of `describe`."""

    @wraps(describe, assigned=["__doc__", "__annotations__"], updated=[])
    def steps(*args: P.args, **kwargs: P.kwargs) -> Steps[Simulation]:
        return _acquire(describe(*args, **kwargs))

    vars(steps)["__signature__"] = signature(describe).replace(return_annotation=Steps[Simulation])
    return steps


simulation_steps = _steps_taking(Acquisition)
simulate = blocking(simulation_steps, "simulate")


def _acquire(asked: Acquisition) -> Steps[Simulation]:
    """Check what is asked for, and lay it out."""
    faults = asked.faults or Faults()
    model = simulated_model(
        asked.optics, asked.pixel_nm, asked.z_step_nm, asked.holograms, asked.psf, asked.microscope
    )
    camera, snr_db = choose_noise(asked, faults)
    check_count("number of frames", asked.frames)
    check_positive("number of photons", asked.photons, MOST_PHOTONS)
    check_plausible("number of photons", asked.photons, (1 / MOST_PHOTONS, MOST_PHOTONS))
    unbound_fraction = UNBOUND_FRACTION.checked(asked.unbound_fraction)
    check_upsample(asked.upsample)
    check_count("seed", asked.seed, 0, sys.float_info.max)
    sample = checked_choice(asked.sample, len(model.voxel_nm))
    shape = field_shape(sample, asked.shape, len(model.voxel_nm), asked.upsample)
    if asked.refocus is not None:
        check_refocus(asked, model, faults)
    asked = replace(asked, camera=camera, snr_db=snr_db, unbound_fraction=unbound_fraction)
    asked = replace(
        asked, time_step_s=TIME_STEP.checked(asked.time_step_s) or own_time_step_s(sample)
    )
    expose = (RefocusedExposure if asked.refocus else Exposure)(asked, model, shape, faults)
    return (yield from _record(sample, asked, expose))


def _record(sample: str | np.ndarray, asked: Acquisition, expose: Exposure) -> Steps[Simulation]:
    """Draw the sample, and record its frames a batch at a time."""
    model, faults, frames, photons = expose.model, expose.faults, asked.frames, asked.photons
    shape, canvas = expose.layout.shape, expose.layout.canvas
    rngs = np.random.default_rng(asked.seed).spawn(7)
    sample_rng, light_rng, fault_rng, noise_rng, sensor_rng, jitter_rng, motion_rng = rngs
    stack, kept = _allocate(asked, expose)
    yield 0.0
    drawn = draw_sample(sample, canvas, sample_rng, asked.unbound_fraction)
    density_at = partial(_in_photons, drawn, photons, asked.time_step_s or 0)
    density = density_at(0)
    haze = faults.haze * photons * draw_haze(density, canvas) if faults.haze else 0.0
    yield from expose.prepare(density, haze, light_rng)
    sensor = SimulatedSensor(asked.camera, shape[-2:], sensor_rng) if asked.camera else None
    # A z-stack goes on bleaching from plane to plane.
    power = relative_power(faults, frames * (shape[0] if asked.refocus else 1), fault_rng)
    power = power.reshape(-1, frames).T.reshape(frames, -1, *(1,) * (stack.ndim - 2))
    displacement = displacement_px(faults, frames, jitter_rng)
    moving = None
    if changes_shape(sample, faults):
        moving = MovingSample(density_at, canvas, asked.upsample, faults, frames, motion_rng)
    hot = tuple(fault_rng.integers(0, n, faults.hot_pixels) for n in shape[-2:])

    batch = max(1, _BATCH_POINTS // math.prod(expose.layout.grid.shape))
    batches = [slice(start, start + batch) for start in range(0, frames, batch)]
    energy = 0.0
    for these in batches:
        yield 0.95 * these.start / frames
        now = np.stack([moving.at(n) for n in range(frames)[these]]) if moving else None
        light = None if kept is None else kept[these]
        image = power[these] * expose(displacement[these], light, now)
        energy += float(np.sum(np.abs(image) ** 2, dtype=float))
        charge = fault_rng.exponential(HOT_PIXEL_BRIGHTNESS * photons, image[..., *hot].shape)
        image[..., *hot] += charge
        stack[these] = sensor.record(image, noise_rng) if sensor else image

    variance = None if asked.snr_db is None else energy / stack.size * 10 ** (-asked.snr_db / 10)
    if variance:
        deviation = math.sqrt(variance / model.signal.parts)
        for these in batches:
            yield 0.95 + 0.05 * these.start / frames
            parts = stack[these].view(np.float32)
            parts += deviation * noise_rng.standard_normal(parts.shape, np.float32)
    return Simulation(
        frames=stack,
        truth=density[canvas.view].astype(np.float32),
        illuminations=kept,
        psf=_point_image(model, shape) if asked.optics.modality == "photoacoustic" else None,
        noise_variance=variance,
        warnings=(*sampling_warnings(model), *wavelength_warnings(asked.optics), *_clipping(stack)),
        optics=asked.optics,
        pixel_nm=model.pixel_nm,
        z_step_nm=asked.z_step_nm,
        upsample=asked.upsample,
        time_step_s=asked.time_step_s,
        _moving=moving,
        _lives=bool(own_time_step_s(sample)),
    )


def _in_photons(drawn: Density, photons: float, time_step_s: float, frames: float) -> np.ndarray:
    return photons * drawn.at(frames * time_step_s)


def _clipping(stack: np.ndarray) -> Iterator[CodedWarning]:
    """If the camera is so saturated that the first frame shows little of the sample."""
    if stack.dtype == np.uint16 and (share := np.mean(stack[0] == FULL_SCALE)) > 0.5:
        yield CodedWarning(
            "saturation",
            f"{100 * share:.0f} % of the pixels are saturated, at {FULL_SCALE} counts. Simulate "
            "fewer photons, or a camera of lower gain.",
        )


def _allocate(asked: Acquisition, expose: Exposure) -> tuple[np.ndarray, np.ndarray | None]:
    """Empty arrays for the frames and, if they are kept, the illuminations."""
    shape, exact_type = expose.layout.shape, expose.model.signal.dtype
    stack_type = np.dtype(np.uint16 if asked.camera else exact_type)
    stack_shape = (asked.frames, *(shape[-2:] if asked.holograms else shape))
    kept_shape = (asked.frames, *expose.layout.canvas.field)
    size_bytes = expose.working_bytes + math.prod(stack_shape) * stack_type.itemsize
    size_bytes += asked.keep_illuminations * math.prod(kept_shape) * exact_type.itemsize
    require_memory(size_bytes, f"A simulation of {asked.frames} frames of shape {shape}")
    kept = np.empty(kept_shape, exact_type) if asked.keep_illuminations else None
    return np.empty(stack_shape, stack_type), kept


def simulated_images(result: Simulation) -> Iterator[tuple[str, Any, str, int]]:
    """Each image's role, values and axes, and how many of its pixels span one of the camera's.

    The truth of a sample that lives is a film, whose frames are drawn when they are read.
    """
    truth, truth_series = (_truth_film(result), "T") if result._lives else (result.truth, "")
    for role, image, series, zoom in (
        ("frames", result.frames, "T", 1),
        ("truth", truth, truth_series, result.upsample),
        ("speckle", result.illuminations, "T", result.upsample),
        ("PSF", result.psf, "", 1),
    ):
        if image is not None:
            yield role, image, series + "ZYX"[len(series) - image.ndim :], zoom


def _truth_film(result: Simulation) -> Any:
    import dask.array as da

    shape = result.truth.shape
    return da.arange(len(result.frames), chunks=1).map_blocks(
        lambda frame: result.truth_at(frame.item())[None],
        chunks=(1, *shape),
        new_axis=range(1, 1 + len(shape)),
        meta=np.empty((0,) * (1 + len(shape)), np.float32),
        name=f"truth-{uuid4().hex}",
    )


def _point_image(model: ImagingModel, shape: tuple[int, ...]) -> np.ndarray:
    transfer = model.transfer(Grid(shape, model.voxel_nm))
    return fft.fftshift(fft.ifftn(transfer).real).astype(np.float32)
