"""Simulated acquisitions with a known answer."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .._base.checks import check_count, check_positive, check_upsample
from .._base.memory import require_memory
from .._base.steps import Steps, blocking
from .._optics.grid import Grid
from .._optics.imaging import sampling_warnings
from .._optics.model import ImagingModel
from .._optics.optics import Optics
from .camera import Camera, SimulatedSensor
from .faults import Faults, displacement_px, relative_power, travel_px
from .light.exposure import Exposure
from .light.refocusing import REFOCUSING, check_refocus
from .living import LivingSample
from .microscope import Microscope
from .samples import UNBOUND_FRACTION, draw_sample
from .scene import checked_choice, draw_haze, field_shape
from .set_up import choose_noise, simulated_model

MOST_PHOTONS = 1e9  # far beyond any camera, and within what a Poisson draw can give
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
    illuminations
        The illumination of each frame on the grid of `truth`, if asked for.
    psf
        In photoacoustics, the point spread function on the camera's grid, centred at
        ``shape // 2``.
    noise_variance
        The variance of the Gaussian noise, or None with a camera.
    warnings
        Sentences on sampling that is too coarse for the optics.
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


def simulation_steps(
    sample: str | ArrayLike = "filaments",
    *,
    optics: Optics,
    pixel_nm: float,
    shape: tuple[int, ...] | None = None,
    frames: int = 200,
    photons: float = 100.0,
    unbound_fraction: float | None = None,
    microscope: Microscope | None = None,
    camera: Camera | None = None,
    snr_db: float | None = None,
    seed: int = 0,
    upsample: int = 2,
    z_step_nm: float | None = None,
    holograms: bool = False,
    refocus: str | None = None,
    psf: ArrayLike | None = None,
    periodic: bool = False,
    faults: Faults | None = None,
    keep_illuminations: bool = False,
) -> Steps[Simulation]:
    """Simulate frames of a sample under random speckle.

    Parameters
    ----------
    sample
        A name, or a nonnegative array with pixels `upsample` times finer than the camera's,
        which is mirrored beyond the field's sides. "filaments", "star" and "beads" are drawn to
        the scale of the optics. "cell", its parts "cytosol", "puncta", "reticulum", "rows",
        "nucleus" and "vesicles", and the test "chart" have sizes in nm.
    optics
        The objective, the light and the modality.
    pixel_nm
        The camera's pixel size in the sample.
    shape
        The field in camera pixels, (y, x) or (z, y, x). By default all that an array fills,
        and otherwise (128, 128) or (16, 48, 48).
    frames
        The number of illuminations.
    photons
        The sample's mean, in photons a camera pixel and frame.
    unbound_fraction
        The share of those photons that comes from a smooth pool of free dye, from 0 to 1. By
        default the samples with sizes in nm have their own, and the others none.
    microscope
        Makes fluorescence vectorial, with this objective and beam. Without one, light is scalar
        and `Optics.sample_index` has no effect.
    camera
        Photon and read noise. Fluorescence has ``Camera()`` unless `snr_db` is given.
    snr_db
        White Gaussian noise in place of a camera's: the frames' mean square over the noise's
        variance, in dB. ``math.inf`` gives none. The other modalities have 30 by default.
    seed
        The same seed gives the same sample, speckle and noise.
    upsample
        How many times finer the truth is than the camera's grid, along every axis.
    z_step_nm
        The distance between planes. Makes the sample, and the frames, three-dimensional.
    holograms
        Record only the field in the plane ``depth // 2`` of a coherent volume.
    refocus
        Record a z-stack plane by plane, with patterns that are "replayed" or "fresh" at each.
        Otherwise the speckle stands still in the sample through each volume.
    psf
        A point spread function on the camera's grid, in place of the theoretical one.
        Photoacoustics has a band-pass one by default.
    periodic
        Let the field wrap around. Otherwise the sample goes on past its sides, as a real one.
    faults
        Low speckle contrast, haze, flicker, bleaching, movement and hot pixels.
    keep_illuminations
        Return the illuminations too.

    Returns
    -------
    Simulation

    Notes
    -----
    Frame m is h ⊗ (ρ·E_m) + ε_m. E_m comes from a pupil filled with independent complex
    Gaussian amplitudes: it is their field in coherent imaging and its intensity in
    fluorescence. In photoacoustics it is an independent exponential variable at each point.
    An excitation wavelength above the emission's means two photons: E_m is then the squared
    intensity, scaled to a mean of 1.
    """
    model = simulated_model(optics, pixel_nm, z_step_nm, holograms, psf, microscope)
    faults = faults or Faults()
    camera, snr_db = choose_noise(optics, camera, snr_db, faults)
    check_count("number of frames", frames)
    check_positive("number of photons", photons, MOST_PHOTONS)
    unbound_fraction = UNBOUND_FRACTION.checked(unbound_fraction)
    check_upsample(upsample)
    sample_rng, light_rng, fault_rng, noise_rng, sensor_rng, jitter_rng, life_rng = (
        np.random.default_rng(check_count("seed", seed, 0)).spawn(7)
    )
    choice = checked_choice(sample, len(model.voxel_nm))
    shape = field_shape(choice, shape, len(model.voxel_nm), upsample)
    if refocus is not None:
        is_plain = not (keep_illuminations or faults.deformation_px or faults.vesicle_speed_px)
        check_refocus(refocus, model, microscope, is_plain)
    expose = (REFOCUSING[refocus] if refocus else Exposure)(
        model, optics, microscope, shape, upsample, periodic=periodic, drift_px=travel_px(faults)
    )
    layout = expose.layout

    exact_type = model.signal.dtype
    stack_type = np.dtype(np.uint16 if camera else exact_type)
    stack_shape = (frames, *(shape[-2:] if holograms else shape))
    require_memory(
        math.prod(stack_shape) * stack_type.itemsize
        + keep_illuminations * frames * math.prod(layout.canvas.field) * exact_type.itemsize
        + expose.working_bytes,
        f"A simulation of {frames} frames of shape {shape}",
    )
    stack = np.empty(stack_shape, stack_type)
    kept = np.empty((frames, *layout.canvas.field), exact_type) if keep_illuminations else None
    yield 0.0
    density = photons * draw_sample(choice, layout.canvas, sample_rng, unbound_fraction)
    haze = faults.haze * photons * draw_haze(density, layout.canvas) if faults.haze else 0.0
    yield from expose.prepare(density, haze, faults.speckle_contrast, light_rng)
    sensor = SimulatedSensor(camera, shape[-2:], sensor_rng) if camera else None
    # A z-stack goes on bleaching from plane to plane.
    power = relative_power(faults, frames * (shape[0] if refocus else 1), fault_rng)
    power = power.reshape(-1, frames).T.reshape(frames, -1, *(1,) * (stack.ndim - 2))
    displacement = displacement_px(faults, frames, jitter_rng)
    living = None
    if faults.deformation_px or faults.vesicle_speed_px:
        living = LivingSample(density, layout.canvas, upsample, faults, frames, life_rng)
    hot = tuple(fault_rng.integers(0, n, faults.hot_pixels) for n in shape[-2:])

    batch = max(1, _BATCH_POINTS // math.prod(layout.grid.shape))
    batches = [slice(start, start + batch) for start in range(0, frames, batch)]
    energy = 0.0
    for these in batches:
        yield 0.95 * these.start / frames
        now = np.stack([living.at(n) for n in range(frames)[these]]) if living else None
        light = None if kept is None else kept[these]
        image = power[these] * expose(displacement[these], light, now)
        if kept is not None:
            kept[these] = faults.speckle_contrast * kept[these] + (1 - faults.speckle_contrast)
        energy += float(np.sum(np.abs(image) ** 2, dtype=float))
        charge = fault_rng.exponential(HOT_PIXEL_BRIGHTNESS * photons, image[..., *hot].shape)
        image[..., *hot] += charge
        stack[these] = sensor.record(image, noise_rng) if sensor else image

    noise_variance = None if snr_db is None else energy / stack.size * 10 ** (-snr_db / 10)
    if noise_variance:
        deviation = math.sqrt(noise_variance / model.signal.parts)
        for these in batches:
            yield 0.95 + 0.05 * these.start / frames
            parts = stack[these].view(np.float32)
            parts += deviation * noise_rng.standard_normal(parts.shape, np.float32)
    return Simulation(
        frames=stack,
        truth=density[layout.canvas.view].astype(np.float32),
        illuminations=kept,
        psf=_point_image(model, shape) if optics.modality == "photoacoustic" else None,
        noise_variance=noise_variance,
        warnings=tuple(sampling_warnings(model)),
        optics=optics,
        pixel_nm=model.pixel_nm,
        z_step_nm=z_step_nm,
        upsample=upsample,
    )


simulate = blocking(simulation_steps, "simulate")


def simulated_images(result: Simulation) -> Iterator[tuple[str, np.ndarray, str, int]]:
    """Each image's role, values and axes, and how many of its pixels span one of the camera's."""
    for role, image, series, zoom in (
        ("frames", result.frames, "T", 1),
        ("truth", result.truth, "", result.upsample),
        ("speckle", result.illuminations, "T", result.upsample),
        ("PSF", result.psf, "", 1),
    ):
        if image is not None:
            yield role, image, series + "ZYX"[len(series) - image.ndim :], zoom


def _point_image(model: ImagingModel, shape: tuple[int, ...]) -> np.ndarray:
    transfer = model.transfer(Grid(shape, model.voxel_nm))
    return fft.fftshift(fft.ifftn(transfer).real).astype(np.float32)
