"""The linear model of frames under known patterns, and its penalised fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from ..._base import Steps
from ..field import Field
from ..lbfgs import Solution, minimise
from ..observation import HAZE_SIGMA_NYQUIST_PX, Observation
from ..priors.roughness import Roughness
from .rings import RING_OVER_CUTOFF, CosineRings, cosine_images, cosine_spectra
from .waves import patterns, pixel_weights

# The haze is as uncertain as it is bright, and fades from this share of the cutoff on.
HAZE_OVER_CUTOFF = 0.15
# Combinations of the frames with less than this share of the strongest pattern are left out.
FAINTEST_COMBINATION = 0.03
# Steps smaller than this share of φ change nothing that can be seen.
TOLERANCE = 0.002
# Positivity holds even the frequencies that the frames do not, by this share of the greatest.
LEAST_CURVATURE = 0.01
# Where a Wiener filter keeps this share, its image correlates with the truth at about 0.6.
LEAST_KEPT = 1 / 3


@dataclass(frozen=True, eq=False)
class PatternMisfit:
    r"""J(ρ) = ½·Σᵣ Σₖ |DCT((dᵣ − H(ρ·Pᵣ))/σ)|²/Vᵣ(k), for the noise σ of each pixel.

    d₀ is √M times the mean of the M frames less its haze, and P₀ as much of the mean light. The
    other dᵣ are orthonormal combinations of the frames less their mean, and Pᵣ are the same
    combinations of the patterns. V is 1 for noise alone, and more where the model errs.
    """

    observation: Observation
    data: np.ndarray  # d, as (image, y, x)
    vectors: np.ndarray
    amplitudes: np.ndarray  # (image after the first, wave)
    mean_light: np.ndarray
    least_variance: np.ndarray  # of V, before any fit
    precision: np.ndarray  # 1/V, or 0 at frequencies that are held out

    @classmethod
    def of(
        cls,
        observation: Observation,
        departures: np.ndarray,
        waves: tuple[np.ndarray, np.ndarray],
        mean_light: np.ndarray,
        haze_fraction: float,
    ) -> "PatternMisfit":
        """For `departures` from the mean, under `waves`: their vectors and amplitudes."""
        field = observation.field
        in_focus = observation.mean - haze_fraction * observation.surrounding_light
        mean = observation.frame_count**0.5 * in_focus
        data = np.concatenate([mean[None], departures]).astype(field.dtype)
        rings = CosineRings(field.model, field.camera_shape)
        power = rings.power(cosine_spectra(data[:1] * np.sqrt(pixel_weights(observation))))
        variance = np.ones_like(data)
        haze = haze_fraction / (1 - haze_fraction)
        variance[0] += power[0] * (haze / (1 + (rings.over_cutoff / HAZE_OVER_CUTOFF) ** 2)) ** 2
        return cls(observation, data, *waves, mean_light, variance, 1 / variance)

    @property
    def field(self) -> Field:
        """The grid of the sample."""
        return self.observation.field

    def __call__(self, sample: np.ndarray) -> tuple[float, np.ndarray]:
        """J and its gradient."""
        residuals = self._spectra(self.predicted(sample) - self.data)
        weighted = self.precision * residuals
        value = 0.5 * float((weighted * residuals).sum(dtype=float))
        return value, self.back_projected(self._root_weights * cosine_images(weighted))

    def predicted(self, sample: np.ndarray) -> np.ndarray:
        """The `data` that a sample would give."""
        return np.array([self.field.blur(sample * pattern) for pattern in self._patterns])

    def back_projected(self, images: np.ndarray) -> np.ndarray:
        """The adjoint of `predicted`."""
        total = np.zeros(self.field.shape, self.field.dtype)
        for pattern, image in zip(self._patterns, images, strict=True):
            total += pattern * self.field.blur_adjoint(image)
        return total

    def unfitted_image(self, sample: np.ndarray) -> np.ndarray:
        """An image whose detail beyond the cutoff is the data's back projection, with no prior.

        Below the cutoff it is the `sample`. Coarse steps would copy that part to finer frequencies.
        """
        field = self.field
        coarse = field.filtered(sample, field.as_filter(field.frequency_over_cutoff < 1))
        left = cosine_images(self.precision * cosine_spectra(self.data - self.predicted(coarse)))
        return self.back_projected(left) + field.filtered(coarse, self._information)

    def band_per_nm(self, sample: np.ndarray, weight: float, level: float) -> float:
        """The frequency up to which a fit near `sample` keeps `LEAST_KEPT` of a faint ripple."""
        field = self.field
        separable = replace(self, amplitudes=_separable(self.amplitudes))
        penalty = Roughness(field, weight, sample, level)
        _, of_data, of_penalty = separable._curvatures(sample, penalty)
        kept = of_data / (of_data + of_penalty + 1e-30)
        rings = np.rint(field.as_filter(field.frequency_over_cutoff) / RING_OVER_CUTOFF).astype(int)
        means = np.bincount(rings.ravel(), kept.ravel()) / np.bincount(rings.ravel()).clip(1)
        last = np.flatnonzero(means >= LEAST_KEPT).max(initial=1)
        return float(last * RING_OVER_CUTOFF * field.model.blur.cutoff_per_nm[-1])

    def with_errors_of(self, sample: np.ndarray) -> "PatternMisfit":
        """A copy whose V is at least what a fitted sample leaves, image by image and ring by ring.

        Light out of focus and errors of the PSF can be far above the noise of bright frames.
        """
        rings = CosineRings(self.field.model, self.field.camera_shape)
        left = rings.power(self._spectra(self.predicted(sample) - self.data))
        return replace(self, precision=1 / np.maximum(left, self.least_variance))

    def of_half(self, half: int | None) -> "PatternMisfit":
        """Half 0 or 1: the data plus or minus a draw of their errors. The two are independent."""
        if half is None:
            return self
        draws = np.random.default_rng(0).standard_normal((len(self.data) + 1, *self.data.shape[1:]))
        errors = cosine_images(draws[1:] / np.sqrt(self.precision))
        errors *= np.sqrt(self.observation.noise_variance)
        # An uneven camera marks all the images alike, much as fine detail of the sample would.
        lit = np.concatenate([self._whole_mean[None], self.data[1:]])
        errors = (errors + self._fixed_pattern() * draws[0] * lit).astype(self.data.dtype)
        return replace(self, data=self.data + (-1) ** half * errors, precision=self.precision / 2)

    def solve(self, start: np.ndarray, weight: float, level: float, most: int) -> Steps[Solution]:
        """Minimise J(φ²) + roughness(φ) for ρ = φ², within the `most` evaluations.

        `weight` and `level` are those of `Roughness`.
        """
        field = self.field
        penalty = Roughness(field, weight, start, level)
        scale, of_data, of_penalty = self._curvatures(start, penalty)
        inverse = field.as_filter(1 / (of_data + LEAST_CURVATURE * of_data.max() + of_penalty))

        def cost(root: np.ndarray) -> tuple[float, np.ndarray]:
            (value, gradient), (rough, by_root) = self(root * root), penalty(root)
            return value + rough, 2 * root * gradient + by_root

        found = yield from minimise(
            cost,
            np.sqrt(start + 1e-3 * penalty.brightness),  # the gradient vanishes where φ is zero
            lambda gradient: scale * field.filtered(scale * gradient, inverse),
            most_evaluations=most,
            tolerance=TOLERANCE,
        )
        return replace(found, point=found.point**2)

    def _curvatures(self, sample: np.ndarray, penalty: Roughness) -> tuple[np.ndarray, ...]:
        """An image S, and filters C for J and the penalty, whose Hessians in φ are S⁻¹·C·S⁻¹."""
        field = self.field
        weights = field.smoothed(field.repeated(self._root_weights**2), 1)
        local = 4 * weights * (field.smoothed(sample, 0.5) + 0.3 * penalty.brightness)
        typical, bright = (
            np.average(x, weights=sample + 1e-30) for x in (local, penalty.brightness)
        )
        scale = np.sqrt(typical / (local + 0.1 * typical)).astype(field.dtype)
        return scale, typical * self._information, penalty.curvature / bright

    def _fixed_pattern(self) -> float:
        """The spread of the pixels' gains, from what the mean holds beyond the cutoff."""
        spectrum = self._spectra(self._whole_mean)
        beyond = spectrum[CosineRings(self.field.model, spectrum.shape).over_cutoff > 1]
        excess = max(float(np.mean(beyond**2)) - 1, 0) if beyond.size else 0.0
        return float(np.sqrt(excess / (np.mean(spectrum**2) + 1)))

    @property
    def _whole_mean(self) -> np.ndarray:
        return self.observation.frame_count**0.5 * self.observation.mean

    def _spectra(self, images: np.ndarray) -> np.ndarray:
        return cosine_spectra(self._root_weights * images)

    @cached_property
    def _root_weights(self) -> np.ndarray:
        return np.sqrt(pixel_weights(self.observation))

    @cached_property
    def _patterns(self) -> np.ndarray:
        mean = self.observation.frame_count**0.5 * self.mean_light
        waves = patterns(self.field, self.vectors, self.amplitudes)
        return np.concatenate([mean[None], waves]).astype(self.field.dtype)

    @cached_property
    def _information(self) -> np.ndarray:
        """About the diagonal of J's Hessian over frequency, at σ = 1: shifted copies of |h̃|²/V."""
        field, power = self.field, np.abs(self.amplitudes) ** 2 / 4
        rings = CosineRings(field.model, field.camera_shape)
        # The departures differ little, so one precision serves them all.
        pooled = np.array([self.precision[0], np.average(self.precision[1:], 0, power.sum(axis=1))])
        profiles = np.sqrt(rings.power(pooled))[:, 0]
        mean, moved = (
            field.passed * np.interp(field.frequency_over_cutoff, rings.over_cutoff[0], each)
            for each in profiles
        )
        bins = np.rint(self.vectors * field.shape * field.grid.spacing_nm).astype(int)
        lines = np.zeros(field.shape)
        for sign in (1, -1):
            np.add.at(lines, tuple((sign * bins % field.shape).T), power.sum(axis=0))
        total = fft.irfft2(fft.rfft2(lines) * fft.rfft2(moved), field.shape)
        total += self.observation.frame_count * mean
        return field.as_filter(total.clip(0)) / field.points_per_pixel


def _separable(amplitudes: np.ndarray) -> np.ndarray:
    """What no stronger wave shares of each wave's course. Coarse steps mix up their harmonics."""
    own = amplitudes.copy()
    order = np.argsort(-np.linalg.norm(amplitudes, axis=0))
    for rank, wave in enumerate(order[1:], start=1):
        stronger = np.hstack([amplitudes[:, order[:rank]], amplitudes[:, order[:rank]].conj()])
        own[:, wave] -= stronger @ np.linalg.lstsq(stronger, own[:, wave], FAINTEST_COMBINATION)[0]
    return own


def first_estimate(field: Field, sample: np.ndarray, haze_fraction: float) -> np.ndarray:
    """A positive start for the fit, from the deconvolved mean."""
    smooth = field.smoothed(sample, HAZE_SIGMA_NYQUIST_PX).clip(0)
    in_focus = field.smoothed(sample, 0.5) - haze_fraction * smooth
    return np.maximum(in_focus, 0.1 * (1 - haze_fraction) * smooth + 1e-6)


def level_of(field: Field, sample: np.ndarray) -> float:
    """The typical value of a positive sample."""
    return float(sample[field.inner].mean())
