"""Plane waves of light on a known sample: their images, and least-squares fits of them to frames.

Wave vectors are (wave, 2) in 1/nm. Phases are those in the middle of the camera's field.
"""

import numpy as np
from scipy import fft, linalg

from ..._optics.measured.spectra import mean_power
from ..field import Field
from ..observation import HAZE_SIGMA_NYQUIST_PX, Observation
from .peaks import bin_per_nm, harmonics, is_among, sharp_peaks
from .rings import CosineRings, cosine_spectra

# Of its peak. Where the transfer function is lower, the mean frame is taken to hold only noise.
LEAST_TRANSFER = 0.015
# What a wave vector is expected to be off by, and the longest step that its linear model bears.
VECTOR_ERROR_BINS = 0.3
# A mean frame is one periodogram, in which chance peaks are higher than in a mean of many.
STANDING_RATIO = 4.0
# Of the cutoff. A finer harmonic is blurred away twice, and a faint peak there is the camera's.
FINEST_STANDING = 0.85


def patterns(field: Field, vectors: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Re Σⱼ aⱼ·exp(2πi·kⱼ·r) on the grid, for each row of the (pattern, wave) `amplitudes`."""
    down, across = _phasors(field, vectors)
    rows = down.T * amplitudes[:, None].astype(down.dtype)
    return np.concatenate([rows.real, -rows.imag], axis=-1) @ np.vstack([across.real, across.imag])


def pixel_weights(observation: Observation) -> np.ndarray:
    """The inverse of one frame's variance at each pixel; 0 where there is no image."""
    faults = 0 if observation.fault_variance is None else observation.fault_variance
    weights = 1 / (observation.noise_variance + faults)
    if observation.empty is not None:
        weights = weights * ~observation.empty
    return weights.astype(observation.field.dtype)


class WaveImages:
    """The complex camera images Fⱼ = H(ρ·exp(2πi·kⱼ·r)) of a sample ρ under each wave."""

    def __init__(self, observation: Observation, sample: np.ndarray, vectors: np.ndarray) -> None:
        self._field = field = observation.field
        self._mean = observation.mean
        self._root = np.sqrt(pixel_weights(observation)).ravel()
        lit = (sample * np.outer(*pair) for pair in zip(*_phasors(field, vectors), strict=True))
        images = [field.blur(each.real) + 1j * field.blur(each.imag) for each in lit]
        self._images = np.reshape(images, (len(vectors), self._root.size)) * self._root
        # The lamp's power is a wave of no frequency, which also lights the haze.
        lamp = observation.mean.ravel() * self._root
        self._design = np.vstack([self._images.real, -self._images.imag, lamp]).astype(field.dtype)
        design = self._design.astype(float)
        self._gram = design @ design.T

    def regress(
        self, departures: np.ndarray, expected: np.ndarray | None = None, spread: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (image, wave) amplitudes a and the powers p in `departures` ≈ Re(a·F) + p·mean.

        Amplitudes are drawn towards those `expected`, or 0, as by a prior of this `spread`.
        """
        right = (self._weighted(departures) @ self._design.T).astype(float)
        if expected is not None:
            right[:, :-1] += np.hstack([expected.real, expected.imag]) / spread**2
        ridge = np.r_[np.full(len(self._gram) - 1, spread**-2.0), 1]
        found = linalg.solve(self._gram + np.diag(ridge), right.T, assume_a="sym").T
        real, imaginary = np.split(found[:, :-1], 2, axis=1)
        return real + 1j * imaginary, found[:, -1]

    def residuals(self, departures: np.ndarray) -> np.ndarray:
        """What `regress` leaves of (image, y, x)."""
        amplitudes, powers = self.regress(departures)
        found = np.column_stack([amplitudes.real, amplitudes.imag, powers]).astype(self._root.dtype)
        left = (self._weighted(departures) - found @ self._design) / self._root.clip(1e-30)
        return left.reshape(departures.shape)

    def significance(self, departures: np.ndarray) -> np.ndarray:
        """Each wave's mean squared amplitude over what the residuals alone would give it."""
        left = np.mean(self._weighted(self.residuals(departures)) ** 2)
        variances = np.linalg.inv(self._gram + np.eye(len(self._gram))).diagonal()[:-1]
        chance = max(float(left), 1) * variances.reshape(2, -1).sum(axis=0)
        return (np.abs(self.regress(departures)[0]) ** 2).mean(axis=0) / chance

    def without_flicker(self, departures: np.ndarray) -> np.ndarray:
        """(image, y, x) less the multiples of the mean that `regress` finds in them."""
        powers = self.regress(departures)[1].astype(departures.dtype)
        return departures - np.multiply.outer(powers, self._mean)

    def gains(self, departures: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Each wave's complex gain g in `departures` ≈ Re(a·g·F), for known `amplitudes` a."""
        return self._fit_terms(departures, amplitudes, np.ones((1, 1), np.float32), [1.0])[0]

    def vector_steps(self, departures: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """A Gauss-Newton step of the wave vectors: the slopes of the gains' phases."""
        shape = self._field.camera_shape
        y, x = ((np.indices(shape).T + 0.5) / shape - 0.5).T.reshape(2, -1)
        terms = np.array([np.ones_like(y), 2 * np.pi * y, 2 * np.pi * x], np.float32)
        spreads = [1.0, VECTOR_ERROR_BINS, VECTOR_ERROR_BINS]
        gains, *slopes = self._fit_terms(departures, amplitudes, terms, spreads)
        bins = (np.array(slopes) * gains.conj()).imag / (np.abs(gains) ** 2 + 1e-12)
        return bins.T.clip(-VECTOR_ERROR_BINS, VECTOR_ERROR_BINS) * bin_per_nm(self._field)

    def _fit_terms(
        self,
        departures: np.ndarray,
        amplitudes: np.ndarray,
        terms: np.ndarray,
        spreads: list[float],
    ) -> np.ndarray:
        """The (term, wave) gains g in `departures` ≈ Re Σ a·g·term·F, by the normal equations."""
        images = (terms[:, None] * self._images).reshape(-1, self._root.size)
        amplitudes = np.tile(amplitudes, len(terms))
        parts = np.vstack([images.real, images.imag])
        (rr, ri), (ir, ii) = (np.hsplit(each, 2) for each in np.vsplit(parts @ parts.T, 2))
        same = (amplitudes.conj().T @ amplitudes) * (rr + ii + 1j * (ri - ir))
        opposite = (amplitudes.T @ amplitudes) * (rr - ii + 1j * (ri + ir))
        gram = 0.5 * np.block(
            [
                [(same + opposite).real, -(same + opposite).imag],
                [(same - opposite).imag, (same - opposite).real],
            ]
        )
        real, imaginary = np.hsplit(self._weighted(departures) @ parts.T, 2)
        right = (amplitudes * (real + 1j * imaginary)).sum(axis=0)
        ridge = np.tile(np.repeat(spreads, len(self._images)), 2) ** -2.0
        gram += np.diag(ridge + 1e-5 * gram.diagonal())  # single precision's rounding
        real, imaginary = np.split(np.linalg.solve(gram, np.r_[right.real, -right.imag]), 2)
        return (real + 1j * imaginary).reshape(len(terms), -1)

    def _weighted(self, images: np.ndarray) -> np.ndarray:
        return images.reshape(len(images), -1) * self._root


def wide_field_sample(observation: Observation) -> np.ndarray:
    """The deconvolved mean frame on the grid. Its noise is independent of the departures'."""
    field = observation.field
    spectrum = cosine_spectra(field.mirrored(observation.mean))
    rings = CosineRings(field.model, spectrum.shape)
    power, transfer = rings.power(spectrum[None])[0], rings.transfer()
    is_passed = transfer > LEAST_TRANSFER
    # What lies beyond includes the camera's fixed pattern.
    beyond = 0.0 if is_passed.all() else float(np.median(power[~is_passed]))
    noise = max(observation.typical_noise_variance() / observation.frame_count, beyond)
    # Any other damping would bias the amplitudes that are regressed on it.
    gain = is_passed * (1 - noise / power).clip(0) / transfer.clip(LEAST_TRANSFER)
    spectrum *= gain * field.points_per_pixel**0.5
    return fft.idctn(spectrum, s=field.shape, norm="ortho")


def mean_light(observation: Observation, sample: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The light's mean over the frames, on the grid, for the `wide_field_sample`.

    Coarse or uneven steps leave some of the lattice's waves standing. No data can tell them from
    the sample's, so a sharp peak of the mean frame at just such a frequency is the light's.
    """
    field = observation.field
    smooth = field.smoothed(sample, HAZE_SIGMA_NYQUIST_PX).clip(0)
    detail = observation.mean - field.blur(smooth)
    power = mean_power((detail * np.sqrt(pixel_weights(observation)))[None])
    sums, cutoff = harmonics(vectors), field.model.blur.cutoff_per_nm[-1]
    lattice = np.vstack([vectors, sums[np.hypot(*sums.T) < FINEST_STANDING * cutoff]])
    peaks = zip(*sharp_peaks(field, power, vectors), strict=True)
    standing = [k for k, ratio in peaks if ratio > STANDING_RATIO and is_among(field, k, lattice)]
    if not standing:
        return np.ones(field.shape, field.dtype)
    amplitudes, _ = WaveImages(observation, smooth, np.array(standing)).regress(detail[None])
    return (1 + patterns(field, np.array(standing), amplitudes)[0]).clip(0.2)


def _phasors(field: Field, vectors: np.ndarray) -> list[np.ndarray]:
    """exp(2πi·k·r) along y and along x, each as (wave, point)."""
    axes = zip(field.shape, field.inner, field.grid.spacing_nm, vectors.T, strict=True)
    cycles = (
        np.outer(k, (np.arange(size) - (span.start + span.stop - 1) / 2) * spacing_nm)
        for size, span, spacing_nm, k in axes
    )
    return [field.in_precision(np.exp(2j * np.pi * each)) for each in cycles]
