"""The steps of a calibration, in order."""

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from .._base.errors import SpeckleError
from .._base.steps import Steps, part_of
from .._optics.model import ImagingModel
from .._screening.frames import Frames, PerPixel, check_frames, project
from .._screening.validity import frame_indices, frame_times, imaged_pixels
from .advice import acquisition_warnings
from .calibration import Calibration
from .camera.hot_pixels import find_hot_pixels
from .camera.kriging import Repair, plan_repair
from .camera.noise import NoiseLine, fit_noise
from .camera.noise_map import NOTABLE_SHARE, least_noise, map_noise, seldom_hidden
from .correction import Correction, Sensor
from .excerpt import Excerpt, take_excerpt
from .first_pass import FirstPass, pass_over
from .known import KnownCalibration, check_map_shapes
from .light.fluctuations import measure_fluctuations
from .light.power import find_power
from .light.sequence import PatternSequence, measure_sequence
from .motion.fast_motion import changes_everywhere, map_fast_motion
from .motion.movement import Movement
from .motion.non_rigid import find_deformation
from .motion.rigid import find_path
from .motion.shift import Shifter
from .running_moments import Totals

# Below this correlation of consecutive frames, they are taken to be independent:
# their worth is overstated by at most a fifth.
SUSPECT_CORRELATION = 0.1


def calibrate(
    frames: Frames, model: ImagingModel, known: KnownCalibration, first_number: int = 0
) -> Steps[Calibration]:
    """Find from the frames whatever `known` does not give.

    Complex and photoacoustic frames do not count photons, so only their noise level and
    their speckle are examined. Warnings number the frames from `first_number`.
    """
    check_frames(frames)
    _check_match(frames, model, known)
    count, on_camera = frames.shape[0], model.signal.counts_photons
    times, imaged = frame_times(frames), imaged_pixels(frames)
    sensor = Sensor(
        0.0 if known.offset is None else known.offset,
        known.gain / known.gain.mean() if isinstance(known.gain, np.ndarray) else 1.0,
    )
    totals = yield from part_of(pass_over(frames, sensor, known.saturation), 0, 0.3)
    tiles = yield from part_of(take_excerpt(frames, sensor, totals), 0.3, 0.37)
    clipped = np.zeros(totals.mean.shape, np.float32)
    if totals.saturated_share is not None:
        clipped = totals.saturated_share

    cutoff = model.blur.cutoff_per_nm[-1] * model.pixel_nm
    fluctuations = measure_fluctuations(tiles, cutoff, known.noise_spectrum)
    yield 0.39
    # Clipping, too, puts power beyond the cutoff.
    is_telling = fluctuations.has_speckle and np.mean(tiles.cut(clipped)) < 1e-3
    excess_cutoff = None
    extent = fluctuations.extent_per_px()
    if is_telling and extent > 1.05 * cutoff + 2 / min(tiles.values.shape[-2:]):
        excess_cutoff, cutoff = extent, 1.15 * extent
    yield 0.41

    usable = (clipped == 0) & (totals.variance > 0)  # a padded border has no noise
    line = _noise_line(tiles, usable, cutoff, known, on_camera)
    read_variance = line.read_variance if known.read_noise is None else known.read_noise**2
    del tiles
    yield 0.43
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
        # Where the image is mirrored in a curved rim, its seams pass for hot pixels.
        faulty = imaged & (yield from part_of(search, 0.43, 0.5))
    noise_share = (line.gain * light.real.mean() + line.read_variance) / totals.variance.mean()
    repair = plan_repair(np.argwhere(faulty), faulty, cutoff, np.clip(noise_share / 10, 1e-4, 1))

    still = Movement.still(count, Shifter(cutoff))
    sensor = replace(sensor, offset=sensor.offset + line.offset * sensor.relative_gain)
    found = Correction(sensor, repair, np.ones(count), still)
    correlation, window = fluctuations.frame_correlation, totals.window
    sequence = PatternSequence(correlation, count)
    follow = partial(measure_sequence, frames, window=window, light=light, line=line)
    if correlation > SUSPECT_CORRELATION:
        sequence = yield from part_of(follow(found), 0.5, 0.52)
    if on_camera:
        power = find_power(
            totals.block_means - line.offset,
            totals.block_areas_px,
            times,
            _speckle_gap_blocks(totals, model),
            correlation,
            sequence.is_scan,
        )
        found = replace(found, frame_power=power)
    steady: Totals = _above_offset(totals, light, line.offset, repair)
    saturation = totals.saturation
    del totals  # so that its runs go when those of corrected frames come

    if on_camera:
        placing = find_path(frames, found, steady, window, cutoff, may_be_scan=sequence.is_scan)
        moved = replace(found, movement=(yield from part_of(placing, 0.52, 0.65)))
        after = sequence
        if np.ptp(moved.movement.path_px, axis=0).max() * cutoff > 0.5:
            after = yield from part_of(follow(moved), 0.65, 0.67)
        # A swaying sample comes back as a scan does, but undoing the sway leaves fresh speckle.
        # Undoing a scan's steps lines up its rows.
        if not sequence.is_scan or after.correlation < SUSPECT_CORRELATION:
            sequence = after
        found = found if sequence.is_scan else moved
    correction = replace(
        found,
        frame_power=found.frame_power if known.correct_power else np.ones(count),
        movement=found.movement if known.correct_drift else still,
    )
    if (correction.frame_power != 1).any() or not correction.movement.is_still:
        del steady
        steady = yield from part_of(correction.totals(frames), 0.67, 0.8)

    # What follows must tell the sample's changes from the light's, which only speckle allows.
    is_speckled = on_camera and model.illumination.is_random and not sequence.is_scan
    movement, fast_motion = found.movement, np.zeros(frames.shape[-2:], np.float32)
    if is_speckled and (known.correct_drift or movement.is_still):
        # Deformation makes distant frames differ as a slow diffuser does, but not close ones.
        patterns = max(sequence.independent_frames, count * (1 - correlation) / (1 + correlation))
        fit = find_deformation(
            steady, seldom_hidden(imaged, movement), times, patterns, still.shifter
        )
        movement = replace(movement, deformation=(yield from part_of(fit, 0.8, 0.88)))
    if known.correct_drift and movement.deformation:
        correction = replace(correction, movement=movement)
        del steady
        steady = yield from part_of(correction.totals(frames), 0.88, 0.98)
        sequence = yield from part_of(follow(correction), 0.98, 1)
    noise = map_noise(correction, line.gain, read_variance, steady, clipped, imaged)
    # A fault that was found and left in would be all that this shows.
    is_all_undone = (known.correct_drift or movement.is_still) and (
        known.correct_power or (found.frame_power == 1).all()
    )
    keeps_changing = False
    if is_speckled and is_all_undone and fluctuations.has_speckle:
        unseen = project(noise.doubtful) + ~imaged
        # Squared speckle has grains as bright as any flash.
        light_flashes = getattr(model.illumination, "is_two_photon", False)
        fast_motion = imaged * map_fast_motion(
            steady, noise, unseen, sequence.correlation, cutoff, light_flashes=light_flashes
        )
        keeps_changing = sequence.outlasts_patterns or changes_everywhere(
            steady, unseen, sequence.correlation, cutoff
        )

    calibration = Calibration(
        model=model,
        known=known,
        gain=line.gain or None,
        offset=_average(correction.sensor.offset),
        read_noise=_average(read_variance) ** 0.5,
        saturation=saturation,
        saturated_fraction=float(np.mean((clipped > NOTABLE_SHARE) & ~faulty)),
        has_speckle=fluctuations.has_speckle,
        excess_cutoff_per_px=excess_cutoff,
        frame_correlation=sequence.correlation,
        independent_frames=sequence.independent_frames,
        is_scan=sequence.is_scan,
        mean=steady.mean,
        warnings=(),
        correction=correction,
        noise=noise,
        fast_motion=fast_motion,
    )
    warnings = acquisition_warnings(
        calibration, movement, first_number + frame_indices(frames), keeps_changing=keeps_changing
    )
    return replace(calibration, warnings=tuple(warnings))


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
    return ceil(reach_nm / model.pixel_nm / totals.block_side_px)


def _above_offset(totals: Totals, light: np.ndarray, offset: float, repair: Repair) -> Totals:
    """The totals without the offset and the hot pixels. Their arrays are changed in place."""
    totals.run_means[...] -= np.float32(offset)
    for images in (light, totals.run_means):
        repair.apply(images)
    hot = (..., *repair.pixels.T)
    totals.step_variance[hot] = totals.variance[hot]  # nothing in them lasts
    totals.depth[hot] = totals.height[hot] = np.sqrt(totals.variance[hot])  # nor flashes
    return replace(totals, mean=light)
