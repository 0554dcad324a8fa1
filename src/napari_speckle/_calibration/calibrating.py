"""The steps of a calibration, in order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np
from scipy import ndimage

from .._base import SpeckleError, Steps, part_of
from .._optics.model import ImagingModel
from .._screening.frames import Frames, PerPixel, check_frames, project
from .._screening.validity import validity_of
from .advice import acquisition_warnings, filtered_frames
from .calibration import Calibration
from .camera.hot_pixels import find_hot_pixels
from .camera.kriging import plan_repair
from .camera.noise import NoiseLine, fit_noise
from .camera.noise_map import NOTABLE_SHARE, least_noise, map_noise, seldom_hidden
from .correction import Correction, PixelMoments, Sensor
from .first_pass import FirstPass, pass_over, take_excerpt
from .known import KnownCalibration, check_map_shapes
from .light.fluctuations import Fluctuations, measure_fluctuations
from .light.power import find_power
from .light.sequence import PatternSequence, independent_patterns, measure_sequence
from .motion.fast_motion import find_fast_motion
from .motion.film_flow import Surroundings, find_flow
from .motion.movement import Movement, Shifter
from .motion.non_rigid import find_deformation
from .motion.rigid import find_path

# Below this correlation of consecutive frames, they are taken to be independent:
# their worth is overstated by at most a fifth.
SUSPECT_CORRELATION = 0.1
# The mean's variance over the field, over a pixel's in time. A sample that moves by several PSFs
# keeps this much, and a scan, which is made to light the field evenly, far less.
LEAST_TRACE = 0.1


def calibrate(
    frames: Frames,
    model: ImagingModel,
    known: KnownCalibration,
    first_number: int = 0,
    surroundings: Surroundings | None = None,
) -> Steps[Calibration]:
    """Find from the frames, with axes (frame, [z,] y, x), whatever `known` does not give.

    Complex and photoacoustic frames do not count photons, so only their noise level and
    their speckle are examined. Warnings number the frames from `first_number`. A window of a
    film has `surroundings`, if only empty ones, and each of its structures is followed on its own.
    """
    _check_input(frames, model, known)
    first, moments = yield from part_of(pass_over(frames, known), 0, 0.3)
    stack = yield from part_of(_measure_noise(frames, model, known, first, moments), 0.3, 0.43)
    found = yield from part_of(stack.find_camera_faults(moments), 0.43, 0.5)
    moments.remove_camera_faults(stack.line.offset, found.repair)
    light = moments.mean[..., first.window[0], first.window[1]].real.clip(0)
    noise = stack.line.gain * light + stack.line.read_variance
    sequence_of = partial(measure_sequence, frames, first.window, noise)

    finding = stack.find_power_and_path(found, moments, sequence_of)
    found, sequence = yield from part_of(finding, 0.5, 0.64)
    if (yield from part_of(stack.only_moves(found, moments, sequence), 0.64, 0.67)):
        stack = replace(stack, fluctuations=Fluctuations(False, 0.0, 0.0))
        sequence = PatternSequence(0.0, frames.shape[0])
    if sequence.is_scan:
        found = replace(found, movement=Movement.still(frames.shape[0], found.movement.shifter))
    if not found.as_allowed(known).is_steady:
        del moments  # a dozen frames' worth of memory, which the new ones need
        moments = yield from part_of(found.as_allowed(known).moments(frames), 0.67, 0.8)

    deforming = stack.find_deformation(found, moments, sequence, surroundings)
    found = yield from part_of(deforming, 0.8, 0.88)
    if known.correct_drift and found.movement.deformation:
        del moments
        moments = yield from part_of(found.as_allowed(known).moments(frames), 0.88, 0.98)
        if sequence.correlation > SUSPECT_CORRELATION or surroundings is None:
            sequence = yield from part_of(sequence_of(found.as_allowed(known)), 0.98, 1)

    calibration = stack.conclude(found, moments, sequence)
    numbers = first_number + validity_of(frames).used[0]
    warnings = acquisition_warnings(calibration, found.movement, numbers)
    return replace(calibration, warnings=(*filtered_frames(stack.line.filtering), *warnings))


def _check_input(frames: Frames, model: ImagingModel, known: KnownCalibration) -> None:
    check_frames(frames)
    check_map_shapes(known, tuple(frames.shape[-2:]))
    model.signal.check(np.dtype(frames.dtype))
    if known.gain is not None and not model.signal.counts_photons:
        raise SpeckleError(
            "A gain was given, but coherent and photoacoustic frames have no photon noise. "
            "Give `read_noise` or `noise_spectrum` instead."
        )


def _measure_noise(
    frames: Frames,
    model: ImagingModel,
    known: KnownCalibration,
    first: FirstPass,
    moments: PixelMoments,
) -> Steps["_Stack"]:
    """From an excerpt: how far the light's spectrum reaches, and the noise beyond that."""
    taking = take_excerpt(frames, Sensor.of(known), moments, validity_of(frames).empty)
    tiles = yield from part_of(taking, 0, 0.7)
    cutoff, excess_cutoff = model.blur.cutoff_per_nm[-1] * model.pixel_nm, None
    fluctuations = measure_fluctuations(tiles, cutoff, known.noise_spectrum)
    yield 0.85
    # Clipping, too, puts power beyond the cutoff.
    is_telling = fluctuations.has_speckle and np.mean(tiles.cut(first.saturated_share)) < 1e-3
    extent = fluctuations.extent_per_px
    if is_telling and extent > 1.05 * cutoff + 2 / min(tiles.values.shape[-2:]):
        excess_cutoff, cutoff = extent, 1.15 * extent
    usable = (first.saturated_share == 0) & (moments.variance > 0)  # a padded border has no noise
    line = fit_noise(tiles, tiles.cut(usable), cutoff, known, model.signal.counts_photons)
    yield 1.0
    return _Stack(frames, model, known, first, fluctuations, cutoff, excess_cutoff, line)


@dataclass(frozen=True, eq=False)
class _Stack:
    """The frames, with what the first steps found of them. Its methods are the later steps."""

    frames: Frames
    model: ImagingModel
    known: KnownCalibration
    first: FirstPass
    fluctuations: Fluctuations
    cutoff_per_px: float  # the model's, unless the frames hold finer detail
    excess_cutoff_per_px: float | None
    line: NoiseLine

    @property
    def read_variance(self) -> PerPixel:
        given = self.known.read_noise
        return self.line.read_variance if given is None else given**2

    @property
    def expects_speckle(self) -> bool:
        return self.model.illumination.is_random

    def find_camera_faults(self, moments: PixelMoments) -> Steps[Correction]:
        """The correction of the offset, the uneven gain and the hot pixels, and of nothing else."""
        frames, line, cutoff = self.frames, self.line, self.cutoff_per_px
        sensor, light = Sensor.of(self.known), moments.mean - np.float32(line.offset)
        faulty = np.zeros(frames.shape[-2:], bool)
        if self.model.signal.counts_photons and self.known.correct_hot_pixels:
            dark_noise = self.read_variance + least_noise(line.gain, float(moments.variance.mean()))
            photon_noise, clipped = line.gain * project(light).clip(0), self.first.saturated_share
            search = find_hot_pixels(
                frames, sensor, moments, photon_noise, dark_noise, project(clipped), cutoff
            )
            # Where the image is mirrored in a curved rim, its seams pass for hot pixels.
            faulty = validity_of(frames).imaged & (yield from search)
        noise_share = (line.gain * light.real.mean() + line.read_variance) / moments.variance.mean()
        noise_share = np.clip(noise_share / 10, 1e-4, 1)
        repair = plan_repair(np.argwhere(faulty), faulty, cutoff, noise_share)
        sensor = replace(sensor, offset=sensor.offset + line.offset * sensor.relative_gain)
        count = frames.shape[0]
        return Correction(sensor, repair, np.ones(count), Movement.still(count, Shifter(cutoff)))

    def find_power_and_path(
        self,
        found: Correction,
        moments: PixelMoments,
        sequence_of: Callable[[Correction], Steps[PatternSequence]],
    ) -> Steps[tuple[Correction, PatternSequence]]:
        """Add each frame's power and position. A scan mimics both, so it is looked for too."""
        frames, first, model = self.frames, self.first, self.model
        correlation = self.fluctuations.frame_correlation
        sequence = PatternSequence(correlation, frames.shape[0])
        if correlation > SUSPECT_CORRELATION:
            sequence = yield from part_of(sequence_of(found), 0, 0.1)
        if not model.signal.counts_photons:
            return found, sequence
        # Of a speckle grain and its blur.
        reach_nm = 2 / model.illumination.cutoff_per_nm[-1] + 1 / model.blur.cutoff_per_nm[-1]
        power = find_power(
            first.block_means - self.line.offset,
            first.block_areas_px,
            validity_of(frames).times,
            ceil(reach_nm / model.pixel_nm / first.block_side_px),
            correlation,
            sequence.is_scan,
        )
        found = replace(found, frame_power=power)
        placing = find_path(frames, found, moments, first.window, may_be_scan=sequence.is_scan)
        moved, after = replace(found, movement=(yield from part_of(placing, 0.1, 0.9))), sequence
        if np.ptp(moved.movement.path_px, axis=0).max() * self.cutoff_per_px > 0.5:
            after = yield from part_of(sequence_of(moved), 0.9, 1)
        # A swaying sample comes back as a scan does, but undoing the sway leaves fresh speckle.
        # Undoing a scan's steps lines up its rows.
        if not sequence.is_scan or after.correlation < SUSPECT_CORRELATION:
            sequence = after
        return moved, sequence

    def only_moves(
        self, found: Correction, moments: PixelMoments, sequence: PatternSequence
    ) -> Steps[bool]:
        """Whether what passed for speckle is gone once the movement is undone.

        The first look allows only for steps that are far smaller than the PSF.
        """
        if found.movement.is_still or not self.fluctuations.has_speckle:
            return False
        # Spots that scan an even slide are a moving sample too, but one that leaves no trace.
        if sequence.is_scan and moments.mean.var() < LEAST_TRACE * moments.variance.mean():
            return False
        validity = validity_of(self.frames)
        reach_px = ceil(np.abs(found.movement.path_px).max())
        seen = ndimage.minimum_filter(validity.imaged, 2 * reach_px + 1, mode="constant")
        blocked = np.broadcast_to(~seen, moments.mean.shape) if seen.any() else validity.empty
        tiles = yield from take_excerpt(self.frames, found, moments, blocked)
        before = tiles.cut(moments.variance).mean(dtype=float)
        undone = max(before - tiles.unit**2 * tiles.values.var(axis=0).mean(dtype=float), 0)
        left = measure_fluctuations(tiles, self.cutoff_per_px, self.known.noise_spectrum, undone)
        return not left.has_speckle

    def find_deformation(
        self,
        found: Correction,
        moments: PixelMoments,
        sequence: PatternSequence,
        surroundings: Surroundings | None,
    ) -> Steps[Correction]:
        """Add the sample's change of shape."""
        frames, movement = self.frames, found.movement
        if not self._shows_changes(movement, sequence):
            return found
        if surroundings is not None:
            flow = yield from find_flow(frames, surroundings, found, moments)
            return replace(found, movement=replace(movement, deformation=flow))
        # Deformation makes distant frames differ as a slow diffuser does, but not close ones.
        by_neighbours = independent_patterns(frames.shape[0], self.fluctuations.frame_correlation)
        patterns = max(sequence.independent_frames, by_neighbours)
        seen = seldom_hidden(validity_of(frames).imaged, movement)
        fit = find_deformation(moments, seen, validity_of(frames).times, patterns, movement.shifter)
        return replace(found, movement=replace(movement, deformation=(yield from fit)))

    def conclude(
        self, found: Correction, moments: PixelMoments, sequence: PatternSequence
    ) -> Calibration:
        """Map the corrected frames' noise and what still moves in them, and gather everything."""
        correction, imaged = found.as_allowed(self.known), validity_of(self.frames).imaged
        clipped = self.first.saturated_share.copy()
        clipped[..., *found.repair.pixels.T] = 0
        noise = map_noise(correction, self.line.gain, self.read_variance, moments, clipped, imaged)
        fast_motion, keeps_changing = np.zeros(imaged.shape, np.float32), False
        # Flicker that was found and left in would be all that the map shows.
        is_flicker_undone = np.array_equal(correction.frame_power, found.frame_power)
        has_speckle = self.fluctuations.has_speckle
        if has_speckle and is_flicker_undone and self._shows_changes(found.movement, sequence):
            # Squared speckle has grains as bright as any flash.
            light_flashes = getattr(self.model.illumination, "is_two_photon", False)
            fast_motion, keeps_changing = find_fast_motion(
                moments, noise, imaged, sequence, found.movement.shifter.nyquist_px, light_flashes
            )
        return Calibration(
            model=self.model,
            known=self.known,
            gain=self.line.gain or None,
            offset=float(np.mean(correction.sensor.offset, dtype=float)),
            read_noise=float(np.mean(self.read_variance, dtype=float)) ** 0.5,
            saturation=self.first.saturation,
            saturated_fraction=float(np.mean(clipped > NOTABLE_SHARE)),
            expects_speckle=self.expects_speckle,
            has_speckle=has_speckle,
            excess_cutoff_per_px=self.excess_cutoff_per_px,
            frame_correlation=sequence.correlation,
            independent_frames=sequence.independent_frames,
            is_scan=sequence.is_scan,
            mean=moments.mean,
            correction=correction,
            noise=noise,
            fast_motion=fast_motion,
            keeps_changing=keeps_changing,
        )

    def _shows_changes(self, movement: Movement, sequence: PatternSequence) -> bool:
        """Only under speckle, and with any drift undone, can the sample's own changes be seen."""
        is_speckle = self.model.signal.counts_photons and self.expects_speckle
        is_drift_undone = self.known.correct_drift or movement.is_still
        return is_speckle and is_drift_undone and not sequence.is_scan
