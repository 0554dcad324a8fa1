"""The steps of a calibration, in order."""

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from .._errors import SpeckleError
from .._optics.model import ImagingModel
from .._steps import Steps, part_of
from .advice import acquisition_warnings
from .calibration import Calibration, drift_range_px
from .correction import Correction, Sensor
from .drift import find_drift
from .excerpt import Excerpt, take_excerpt
from .first_pass import FirstPass, pass_over
from .fluctuations import measure_fluctuations
from .frames import Frames, PerPixel, check_frames, project
from .hot_pixels import find_hot_pixels
from .known import KnownCalibration, check_map_shapes
from .noise import NoiseLine, fit_noise
from .noise_map import NOTABLE_SHARE, least_noise, map_noise
from .power import find_power
from .repair import Repair, plan_repair
from .sequence import PatternSequence, measure_sequence

# Below this correlation of consecutive frames, they are taken to be independent:
# their worth is overstated by at most a fifth.
SUSPECT_CORRELATION = 0.1


def calibrate(frames: Frames, model: ImagingModel, known: KnownCalibration) -> Steps[Calibration]:
    """Find from the frames whatever `known` does not give.

    Complex and photoacoustic frames do not count photons, so only their noise level and
    their speckle are examined.
    """
    check_frames(frames)
    _check_match(frames, model, known)
    count, on_camera = frames.shape[0], model.signal.counts_photons
    sensor = Sensor(
        0.0 if known.offset is None else known.offset,
        known.gain / known.gain.mean() if isinstance(known.gain, np.ndarray) else 1.0,
    )
    totals = yield from part_of(pass_over(frames, sensor, known.saturation), 0, 0.45)
    tiles = yield from part_of(take_excerpt(frames, sensor, totals), 0.45, 0.55)
    clipped = np.zeros(totals.mean.shape, np.float32)
    if totals.saturated_share is not None:
        clipped = totals.saturated_share

    cutoff = model.blur.cutoff_per_nm[-1] * model.pixel_nm
    fluctuations = measure_fluctuations(tiles, cutoff, known.noise_spectrum)
    yield 0.58
    # Clipping, too, puts power beyond the cutoff.
    is_telling = fluctuations.has_speckle and np.mean(tiles.cut(clipped)) < 1e-3
    excess_cutoff = None
    extent = fluctuations.extent_per_px()
    if is_telling and extent > 1.05 * cutoff + 2 / min(tiles.values.shape[-2:]):
        excess_cutoff, cutoff = extent, 1.15 * extent
    yield 0.61

    usable = (clipped == 0) & (totals.variance > 0)  # a padded border has no noise
    line = _noise_line(tiles, usable, cutoff, known, on_camera)
    read_variance = line.read_variance if known.read_noise is None else known.read_noise**2
    del tiles
    yield 0.65
    light = totals.mean - np.float32(line.offset)
    faulty = np.zeros(frames.shape[-2:], bool)
    if on_camera and known.correct_hot_pixels:
        floor = least_noise(line.gain, float(totals.variance.mean()))
        search = find_hot_pixels(
            lambda number: project(sensor.read(frames, slice(number, number + 1))[0]),
            count,
            mean=project(totals.mean),
            variance=project(totals.variance),
            photon_noise=line.gain * project(light).clip(0),
            read_variance=read_variance + floor,
            saturated_share=project(clipped),
            cutoff_per_px=cutoff,
        )
        faulty = yield from part_of(search, 0.65, 0.75)
    noise_share = (line.gain * light.real.mean() + line.read_variance) / totals.variance.mean()
    repair = plan_repair(np.argwhere(faulty), faulty, cutoff, np.clip(noise_share / 10, 1e-4, 1))

    power, drift = np.ones(count), np.zeros((count, 2))
    sensor = replace(sensor, offset=sensor.offset + line.offset * sensor.relative_gain)
    correction = Correction(sensor, repair, power, drift)
    correlation = fluctuations.frame_correlation
    sequence = PatternSequence(correlation, count)
    follow = partial(measure_sequence, frames, window=totals.window, light=light, line=line)
    if correlation > SUSPECT_CORRELATION:
        sequence = yield from part_of(follow(correction), 0.75, 0.78)
    if on_camera:
        gap = _speckle_gap_blocks(totals, model)
        power = find_power(
            totals.block_means - line.offset,
            totals.block_areas_px,
            gap,
            correlation,
            sequence.is_scan,
        )
    # Runs of a scan's frames show the pattern moving, which cannot be told from the sample moving.
    if on_camera and not sequence.is_scan:
        groups = _group_images(totals, line.offset, power, repair)
        drift = find_drift(groups, totals.group_of_frame, cutoff, correlation)
    if drift_range_px(drift) * cutoff > 0.5:
        # Undoing a true drift leaves the speckle; undoing a scan's steps lines up its rows.
        sequence = yield from part_of(follow(replace(correction, drift_px=drift)), 0.78, 0.8)
        if sequence.is_scan:
            drift = np.zeros((count, 2))
    if known.correct_power:
        correction = replace(correction, frame_power=power)
    if known.correct_drift:
        correction = replace(correction, drift_px=drift)
    yield 0.8
    if (correction.frame_power != 1).any() or correction.drift_px.any():
        light = yield from part_of(correction.mean(frames), 0.8, 1)
    else:
        repair.apply(light)

    calibration = Calibration(
        model=model,
        known=known,
        gain=line.gain or None,
        offset=_average(correction.sensor.offset),
        read_noise=_average(read_variance) ** 0.5,
        saturation=totals.saturation,
        saturated_fraction=float(np.mean((clipped > NOTABLE_SHARE) & ~faulty)),
        has_speckle=fluctuations.has_speckle,
        excess_cutoff_per_px=excess_cutoff,
        frame_correlation=sequence.correlation,
        independent_frames=sequence.independent_frames,
        is_scan=sequence.is_scan,
        mean=light,
        warnings=(),
        correction=correction,
        noise=map_noise(correction, line.gain, read_variance, totals.variance, clipped),
    )
    return replace(calibration, warnings=tuple(acquisition_warnings(calibration, drift)))


def _average(value: PerPixel) -> float:
    return float(np.mean(value, dtype=float))


def _check_match(frames: Frames, model: ImagingModel, known: KnownCalibration) -> None:
    check_map_shapes(known, tuple(frames.shape[-2:]))
    model.signal.check(np.dtype(frames.dtype))
    if known.gain is not None and not model.signal.counts_photons:
        raise SpeckleError(
            "A gain was given, but coherent and photoacoustic frames have no photon noise. "
            "Give read_noise or noise_spectrum instead."
        )


def _noise_line(
    tiles: Excerpt, usable: np.ndarray, cutoff: float, known: KnownCalibration, on_camera: bool
) -> NoiseLine:
    gain = None if known.gain is None else _average(known.gain)
    if known.noise_spectrum is not None:
        return NoiseLine(gain or 0.0, 0.0, _average(known.noise_spectrum))
    return fit_noise(
        tiles,
        tiles.cut(usable),
        cutoff_per_px=cutoff,
        gain=gain if on_camera else 0.0,
        offset_is_known=known.offset is not None,
        read_variance=None if known.read_noise is None else known.read_noise**2,
    )


def _speckle_gap_blocks(totals: FirstPass, model: ImagingModel) -> int:
    """How many blocks span the reach of a speckle grain and of the blur."""
    reach_nm = 2 / model.illumination.cutoff_per_nm[-1] + 1 / model.blur.cutoff_per_nm[-1]
    block_px = min(np.divide(totals.mean.shape[-2:], totals.block_means.shape[1:]))
    return ceil(reach_nm / model.pixel_nm / block_px)


def _group_images(
    totals: FirstPass, offset: float, power: np.ndarray, repair: Repair
) -> np.ndarray:
    """The means of consecutive frames, at equal power and without hot pixels."""
    group_power = np.bincount(totals.group_of_frame, power) / np.bincount(totals.group_of_frame)
    images = (totals.group_means - offset) / group_power[:, None, None]
    repair.inside(totals.window).apply(images, (totals.window[0].start, totals.window[1].start))
    return images.astype(np.float32)
