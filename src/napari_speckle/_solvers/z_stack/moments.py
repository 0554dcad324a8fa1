"""What is kept of a z-stack's frames: each plane's mean and variance, and how they err."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from scipy import fft, ndimage

from ..._base.steps import Steps, part_of
from ..field import Field
from ..mean_term import cosine_frequency_over_cutoff
from ..observation import Observation
from ..variance.filtered_frames import PreFilter, variance_and_error, without_faults
from ..variance.misfit import edge_trust, trust_beside

# The frames of each plane that give the spectrum of the fluctuations, in rings of this width.
SPECTRUM_FRAMES, RING_WIDTH_OVER_CUTOFF = 12, 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class StackObservation(Observation):
    """The moments of a z-stack's planes, without their frames. Images have the axes (z, y, x).

    `measured`, `noise` and `trust` are as in `VarianceMisfit`, on the fine grid of each plane.
    """

    wiener: np.ndarray  # the lateral filter, after which the variance was measured
    measured: np.ndarray
    noise: np.ndarray
    trust: np.ndarray
    reliability: np.ndarray  # of each camera pixel, from 0 to 1
    mean_scale: np.ndarray  # the inverse of a frame's standard deviation around each pixel
    # Of the fluctuations times that, by (axial cosine, lateral ring). Replayed patterns err alike
    # in every plane, which shows as power at low axial frequencies.
    power: np.ndarray
    # Draws of the errors of log `measured` and of the mean: half the difference of two halves.
    chance: tuple[np.ndarray, np.ndarray]

    def power_at(self, frequency_over_cutoff: np.ndarray) -> np.ndarray:
        """`power` at these lateral frequencies, for each axial cosine along a new first axis."""
        rings = RING_WIDTH_OVER_CUTOFF * np.arange(self.power.shape[1])
        return np.array([np.interp(frequency_over_cutoff, rings, row) for row in self.power])

    def extended(self, planes: np.ndarray) -> np.ndarray:
        """Images of its planes on the whole grid. The end planes stand for those beyond them."""
        return np.pad(planes, [self.field.margins_px[0], (0, 0), (0, 0)], "edge")


def gather_planes(
    field: Field, planes: Iterable[Steps[Observation]], speckle_over_noise: float
) -> Steps[StackObservation]:
    """Reduce one plane after another, so that only one's frames are ever in memory.

    `speckle_over_noise` is the typical ratio of their variances, which sets the pre-filter.
    """
    kept, errors, spectra, counts = [], [], [], []
    for number, observing in enumerate(planes):
        done = [(number + share) / field.camera_shape[0] for share in (0, 0.3, 1)]
        plane = yield from part_of(observing, *done[:2])
        flat = plane.field
        if not number:
            prefilter = _focus_filter(field, flat, speckle_over_noise)
        measuring = variance_and_error(plane, prefilter.interpolator)
        measured, error = yield from part_of(measuring, *done[1:])
        noise = prefilter.noise(plane, plane.noise_variance)
        measured, reliability = np.maximum(measured, 1e-3 * noise), np.ones_like(noise)
        errors.append((error / measured, _error_of_mean(plane)))
        if plane.fault_variance is not None:
            faults = prefilter.noise(plane, plane.fault_variance).clip(0)
            measured, reliability = without_faults(flat, measured, noise, faults)
        if plane.empty is not None:
            reliability = reliability * trust_beside(flat, plane.empty)
        some = np.array(list(islice(chain.from_iterable(plane.fluctuations()), SPECTRUM_FRAMES)))
        around = ndimage.gaussian_filter((some**2).mean(axis=0), 3 * flat.model.nyquist_px[-1])
        scale = reliability[flat.camera_points] / np.sqrt(np.maximum(around, plane.noise_variance))
        spectra.append(fft.dctn(some * scale, axes=(1, 2), norm="ortho"))
        kept.append((plane.mean, plane.noise_variance, measured, noise, reliability, scale))
        counts.append(plane.frame_count)
    mean, variance, measured, noise, reliability, scale = map(np.array, zip(*kept, strict=True))
    of_variance, of_mean = map(np.array, zip(*errors, strict=True))
    return StackObservation(
        field=field,
        fluctuations=tuple,
        frame_count=round(float(np.mean(counts))),
        mean=mean,
        noise_variance=variance,
        wiener=prefilter.wiener,
        measured=measured,
        noise=noise,
        trust=reliability * edge_trust(flat),
        reliability=reliability[:, *flat.camera_points],
        mean_scale=scale,
        power=_power_by_ring(field, spectra),
        chance=(of_variance, of_mean),
    )


def _power_by_ring(field: Field, spectra: list[np.ndarray]) -> np.ndarray:
    """`StackObservation.power`, from the DCTs of some frames of each plane, (frame, y, x)."""
    shortest = min(map(len, spectra))
    power = (fft.dct([each[:shortest] for each in spectra], axis=0, norm="ortho") ** 2).mean(axis=1)
    rings = np.rint(cosine_frequency_over_cutoff(field) / RING_WIDTH_OVER_CUTOFF).astype(int)
    filled, every = np.unique(rings), np.arange(rings.max() + 1)
    by_ring = [np.interp(every, filled, ndimage.mean(row, rings, filled)) for row in power]
    return ndimage.gaussian_filter1d(by_ring, 0.7, axis=0).clip(1e-3 * power.mean() + 1e-20)


def _error_of_mean(plane: Observation) -> np.ndarray:
    """Half the difference between the means of the two halves."""
    total, done, signs = np.zeros_like(plane.mean), 0, 1 - 2 * plane.halves(plane.frame_count // 2)
    for chunk in plane.fluctuations():
        total += np.tensordot(signs[done : done + len(chunk)].astype(chunk.dtype), chunk, 1)
        done += len(chunk)
    return total / plane.frame_count


def _focus_filter(field: Field, flat: Field, speckle_over_noise: float) -> PreFilter:
    """The pre-filter for the slab in focus, with the speckle of all the other planes as noise."""
    others = (np.abs(fft.ifft(field.transfer, axis=0)[1:]) ** 2).sum(axis=0)
    slab_planes = 2 * field.model.nyquist_px[0]  # one axial period
    noise = flat.points_per_pixel * flat.passed.mean() / speckle_over_noise
    return PreFilter(flat, noise, others / slab_planes)
