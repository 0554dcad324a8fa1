"""A z-stack's measured means and variances, and their misfit against those of a volume."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..._base import Steps, part_of
from ..._base.filters import gaussian
from ..._optics.model import ImagingModel
from ..field import Field
from ..mean_term import cosine_frequency_over_cutoff
from ..observation import Observation
from ..variance.filtered_frames import PreFilter, variance_and_error, without_faults
from ..variance.misfit import edge_trust, sample_like, trust_beside, whitening_of
from .moments import StackMoments, at_points, band_limited, in_band, variance_field

# The frames of each plane that give the spectrum of the fluctuations, in rings of this width.
SPECTRUM_FRAMES, RING_WIDTH_OVER_CUTOFF = 12, 0.05

# The transfer function of the last modelled plane reaches zero at this share of the cutoff.
FAR_HAZE_OVER_CUTOFF = 0.07
# The share by which a variance may be off, over a few grains, before the model has failed.
TOLERATED_VARIANCE_ERROR = 0.35

Pair = tuple[np.ndarray, np.ndarray]  # of a log variance and of a mean


class CoarseVariance(NamedTuple):
    """The images of a `StackObservation` on the grid of its `variance_field`."""

    field: Field
    measured: np.ndarray
    noise: np.ndarray
    trust: np.ndarray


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

    @cached_property
    def coarse(self) -> CoarseVariance:
        """The variance where it is compared with the model's."""
        field = variance_field(self.field)
        near, noise, trust = (
            at_points(each, field.shape) for each in (self.measured, self.noise, self.trust)
        )
        # The dark beside a bright point must not ring.
        measured = band_limited(self.measured, field.shape).clip(near / 2, 2 * near)
        return CoarseVariance(field, measured, noise, trust)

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


class StackMisfit:
    r"""Variance matching in three dimensions, together with the mean frames μ̂ of the planes.

    The cost is ½·‖log v − log v̂‖² + ½·‖G·(H·ρ/c − μ̂)‖² + ½·‖max(L·(H·ρ/c − μ̂), 0)‖², with each term
    whitened. c is the speckle's `contrast` over the model's.

    Notes
    -----
    The speckle is fixed to the objective, so plane z has the frames Σ_k h_k ⊗ (ρ_{z+k}·E_k). Their
    variance after a lateral filter is `VarianceModel`'s, with the 3D PSF that this filter leaves.
    G passes the frequencies above those of haze, and L the rest: there, light may be added to the
    model's from beyond its planes, but never taken away.
    """

    def __init__(
        self, observation: StackObservation, contrast: float, model: ImagingModel | None = None
    ) -> None:
        """`model` replaces the one that the observation was made with."""
        self.observation, self.contrast = observation, contrast
        self.field = field = replace(observation.field, model=model) if model else observation.field
        coarse, count = observation.coarse, observation.degrees_of_freedom
        self._moments = StackMoments(field, coarse.field, observation.wiener)
        self._log_measured = np.log(coarse.measured) + 1 / count
        radius = cosine_frequency_over_cutoff(field)
        haze = np.exp(-((radius / FAR_HAZE_OVER_CUTOFF) ** 2)).astype(field.dtype)
        rows, columns = (np.count_nonzero(line > 1e-5) for line in (haze[:, 0], haze[0]))
        self._haze = haze[:rows, :columns]
        # The mean errs by speckle at low frequencies and by photons at high ones. Each has its map.
        power, scale = observation.power_at(radius), observation.mean_scale
        photons = (np.mean(observation.noise_variance * scale**2) / power).clip(0, 1)
        photon_scale = observation.reliability / np.sqrt(observation.noise_variance)
        self._mean_weights = [
            (scale, (count * (1 - photons) / power).astype(field.dtype)),
            (photon_scale, (count * photons**2).astype(field.dtype)),
        ]
        cutoff_per_nm = observation.field.model.blur.cutoff_per_nm[-1]
        lateral = field.grid.lateral_frequency_per_nm()[0] / cutoff_per_nm
        self._lateral, self._frame_power = lateral, observation.power_at(lateral).mean(axis=0)
        power = np.abs(observation.wiener) ** 2 * self._frame_power
        self._fine_whitening = field.as_filter(whitening_of(power, count))
        power = in_band(power, coarse.field.shape)
        self._whitening = coarse.field.as_filter(whitening_of(power, count))

    def at_contrast(self, contrast: float) -> "StackMisfit":
        """A copy with another contrast, which shares all that depends on the optics."""
        other = copy(self)
        other.contrast = contrast
        return other

    def __call__(
        self, sample: np.ndarray, _: object = None, slack: "Slack | None" = None
    ) -> tuple[float, np.ndarray]:
        """The cost and its gradient in the sample, with the parameters of `slack` at their best."""
        observation = self.observation
        modelled, mean, pull_back = self._moments(sample)
        modelled += observation.coarse.noise
        error = mean / self.contrast - observation.mean
        residuals, cost = (np.log(modelled) - self._log_measured, error), 0.0
        if slack is not None:
            residuals, cost = slack.take_up(residuals)
        by_log, by_mean = self.weighted(residuals)
        excess = _cosine_filtered(error, self._haze).clip(0) * observation.mean_scale
        by_excess = excess * float(observation.degrees_of_freedom / observation.power[:, 0].mean())
        cost += 0.5 * (dot(residuals, (by_log, by_mean)) + float(np.vdot(excess, by_excess)))
        by_mean += _cosine_filtered(by_excess * observation.mean_scale, self._haze)
        return cost, pull_back(by_log / modelled, by_mean / self.contrast)

    def chance(self, sample: np.ndarray) -> np.ndarray:
        """A draw of the gradient's noise: half the difference between those of the two halves."""
        coarse, (of_log, of_mean) = self.observation.coarse, self.observation.chance
        variance, _, pull_back = self._moments(sample)
        by_log, by_mean = self.weighted((band_limited(of_log, coarse.field.shape), of_mean))
        return pull_back(by_log / (variance + coarse.noise), by_mean / self.contrast)

    def moments(self, sample: np.ndarray) -> Pair:
        """The log variances, on the coarse grid, and the mean frames that a sample would give."""
        variance, mean, _ = self._moments(sample)
        return np.log(variance + self.observation.coarse.noise), mean / self.contrast

    def weighted(self, residuals: Pair) -> Pair:
        """Residuals of the `moments`, times the inverse covariance of their errors."""
        trust, stopped = self.observation.coarse.trust, 1 - (1 - self._haze) ** 2
        spectra = fft.rfft2(residuals[0] * trust)
        spectra *= self._whitening
        passed = residuals[1] - _cosine_filtered(residuals[1], stopped)
        by_mean = np.zeros_like(passed)
        for scale, weight in self._mean_weights:
            by_mean += scale * _cosine_filtered(scale * passed, weight)
        by_mean -= _cosine_filtered(by_mean, stopped)
        return trust * fft.irfft2(spectra, trust.shape[1:], overwrite_x=True), by_mean

    def information(self, level: float) -> np.ndarray:
        """One frame's Fisher information on each frequency of a flat sample, as a filter."""
        field, observation = self.field, self.observation
        gain = np.expm1(-((self._lateral / FAR_HAZE_OVER_CUTOFF) ** 2)) ** 4
        precision = observation.mean_scale**2
        typical = np.mean(1 / (precision + 1e-2 * np.mean(precision) + 1e-20))
        gain /= self._frame_power * self.contrast**2 * typical * field.points_per_pixel
        of_mean = np.abs(field.as_filter(field.transfer)) ** 2 * field.as_filter(gain)
        power = self._moments.flat_power * float(level / observation.measured.mean()) ** 2
        return of_mean + power * self._fine_whitening / observation.frame_count

    def rough_sample(self) -> np.ndarray:
        """A first estimate on the grid, from the variance."""
        observation, coarse = self.observation, self.observation.coarse
        measured, noise = map(observation.extended, (observation.measured, observation.noise))
        sample = self.field.smoothed(sample_like(self.field, measured, noise), 0.3)
        modelled = float(np.vdot(self._moments(sample)[0], coarse.trust))
        excess = max(float(np.vdot(coarse.measured - coarse.noise, coarse.trust)), 0)
        return sample * max((excess / modelled) ** 0.5, 0.01)

    def misfit_map(self, sample: np.ndarray) -> Steps[np.ndarray]:
        """Each camera pixel's error of the variance, over what is allowed."""
        yield 0.0
        observation, field, coarse = self.observation, self.field, self.observation.coarse
        error = (self.moments(sample)[0] - self._log_measured) * coarse.trust
        for axis in (1, 2):
            size, sigma = error.shape[axis], 2 * coarse.field.points_per_nyquist_px[axis]
            error = gaussian(size, sigma, error.dtype).along(axis, error)
        error = at_points(error, field.shape)[:, *field.camera_points[1:]]
        allowed = TOLERATED_VARIANCE_ERROR + np.sqrt(2 / observation.degrees_of_freedom)
        return np.abs(error) / np.float32(allowed)


def _cosine_filtered(images: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Multiply the first DCT coefficients by `gain`, (y, x) or (z, y, x), and the rest by zero.

    Matrices are quicker than a fast transform, at a block's arbitrary lengths.
    """
    layout = zip(images.shape[-gain.ndim :], gain.shape, strict=True)
    *deep, down, across = (_cosines(size, images.dtype)[:count] for size, count in layout)
    spectra = down @ (images.reshape(-1, images.shape[2]) @ across.T).reshape(*images.shape[:2], -1)
    if deep:
        spectra = np.tensordot(deep[0].T, np.tensordot(deep[0], spectra, 1) * gain, 1)
    else:
        spectra *= gain
    return ((down.T @ spectra).reshape(-1, len(across)) @ across).reshape(images.shape)


@lru_cache(maxsize=8)
def _cosines(size: int, dtype: np.dtype) -> np.ndarray:
    return fft.dct(np.eye(size, dtype=dtype), axis=0, norm="ortho")


class Slack:
    """Nuisance parameters on which the moments depend linearly, such as aberrations.

    They are eliminated in closed form at each evaluation, by variable projection (Golub and
    Pereyra, 1973), under a Gaussian prior.
    """

    def __init__(
        self,
        misfit: StackMisfit,
        slopes: list[Pair],
        values: np.ndarray,
        spread: np.ndarray,
        capped: int | None = None,
    ) -> None:
        """Each of `values` has its slope, and is expected within its `spread` of zero.

        The one at the index `capped` may not rise above zero.
        """
        self._capped = capped
        self._slopes, self._values, self._prior = slopes, values, spread**-2.0
        self._weighted = [misfit.weighted(slope) for slope in slopes]
        self._normal = np.diag(self._prior) + [[dot(a, b) for a in slopes] for b in self._weighted]
        self.step = np.zeros_like(values)  # that was last taken

    def take_up(self, residuals: Pair) -> tuple[Pair, float]:
        """The residuals after the best step, and what the new values cost."""
        gradient = self._prior * self._values + [dot(each, residuals) for each in self._weighted]
        self.step = -np.linalg.solve(self._normal, gradient)
        if (index := self._capped) is not None:
            # The others must not make up for a value that it cannot have.
            response = np.linalg.inv(self._normal)[index]
            self.step -= max(self._values[index] + self.step[index], 0) * response / response[index]
        variance, mean = (each.copy() for each in residuals)
        for amount, slope in zip(self.step.tolist(), self._slopes, strict=True):
            variance += amount * slope[0]
            mean += amount * slope[1]
        return (variance, mean), 0.5 * float(self._prior @ (self._values + self.step) ** 2)


def dot(first: Pair, second: Pair) -> float:
    """The inner product, over both members of the pairs."""
    pairs = zip(first, second, strict=True)
    return sum(float(np.vecdot(a, b).sum(dtype=float)) for a, b in pairs)
