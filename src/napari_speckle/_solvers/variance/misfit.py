"""The misfit of variance matching: the variance of filtered frames against the model's."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import fft, linalg, ndimage

from ..._base import Steps, part_of
from ..._kernels.filter_bank import FilterBank
from ..deconvolution import FALLBACK_TRANSFER_ERROR, deconvolve
from ..field import Field, outer_product, signed_indices
from ..mean_term import MeanTerm, at_cosine_frequencies, cosine_filtered, gain_without_haze
from ..observation import Observation
from ..problem import flat_weight
from .filtered_frames import FILTER_FLOOR, PreFilter, variance_and_error, without_faults

# Modes are kept until they hold this share of a point's variance; the rest are lumped together.
KEPT_VARIANCE = 0.94
# The box in which they are found holds the PSF's first rings, twice over.
MODE_EXTENT_NYQUIST_PX = {2: 18, 3: 12}

# A block's pre-filter has its noise rounded to this. The model is of the filter that is used.
NOISE_STEP_OCTAVES = 0.5
# The misfit is whitened down to this share of its peak power; below it, model errors dominate.
WHITENING_FLOOR = 0.1
# A structured sample tells more than a flat one. A first step that overshoots is wasted.
STRUCTURE_EXCESS = 1.4
# A point's deviation is the filtered PSF, whose core is a Gaussian of about this width. These
# steps against it cost half an evaluation of the misfit, and save five.
CORE_SIGMA_NYQUIST_PX, SHARPENING_STEPS = 0.55, 10


class VarianceModel:
    r"""The variance v = Σ |u_k ⊗ ρ|² + d ⊗ (s ⊗ ρ)², by a truncated eigendecomposition.

    Notes
    -----
    With g the filtered PSF, u_k are the scaled leading eigenvectors of g(x)·γ(x − x′)·g*(x′).
    The last term stands for all the others. The kernel d is their diagonal, with a sum of 1, and
    s̃² is the variance that they give to each frequency of ρ: the transform of γ times the
    autocorrelation of g, less Σ |ũ_k|². So the total variance is exact for any sample.
    Uncorrelated speckle has no leading eigenvectors, and v = γ(0)·|g|² ⊗ ρ² is then exact.
    `modes` is the bank of the u_k and last s, and `spread` that of d.
    """

    def __init__(self, field: Field, transfer: np.ndarray) -> None:
        """`transfer` is that of the filtered PSF, on the field's grid."""
        spectrum = field.speckle_spectrum
        psf = field.as_data(fft.ifftn(transfer))
        forward, _ = _transforms(psf)
        modes = _leading_modes(field, psf)
        self.flat_variance = float((np.abs(transfer) ** 2 * spectrum).mean())
        rest = (spectrum.mean() * np.abs(psf) ** 2 - (np.abs(modes) ** 2).sum(axis=0)).clip(0)
        self.spread = field.filter_of(fft.rfftn(rest / max(float(rest.sum()), 1e-30)))
        lags = fft.ifftn(np.abs(transfer) ** 2) * fft.ifftn(spectrum).conj()
        modes = forward(modes)
        left = forward(field.as_data(lags)).real - (np.abs(modes) ** 2).sum(axis=0)
        responses = np.concatenate([modes, np.sqrt(left.clip(0))[None]])
        self.modes = FilterBank(responses, field.shape, np.isrealobj(psf))

    @cached_property
    def flat_response(self) -> np.ndarray:
        """The derivative of v in each frequency of a real sample that is 1 everywhere."""
        *leading, rest = (2 * mode * mode.flat[0].conj() for mode in self.modes.responses)
        return sum(leading, rest * self.spread.responses[0])

    def __call__(self, sample: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """v on the grid, and its pullback: from a gradient in v to one in the sample."""
        blurred = self.modes(sample)
        variance = self.spread(_squared(blurred[-1]))[0]
        np.maximum(variance, 0, out=variance)
        variance += np.einsum("k...,k...->...", blurred[:-1], blurred[:-1].conj()).real

        def pull_back(by_variance: np.ndarray) -> np.ndarray:
            weights = [by_variance] * (len(blurred) - 1)
            weights.append(self.spread.adjoint(by_variance[None], [None]))
            return 2 * self.modes.adjoint(blurred, weights).real

        return variance, pull_back


def _transforms(like: np.ndarray) -> tuple[Callable, Callable]:
    """The FFT and its inverse, for one or a stack of images `like` this real or complex one."""
    forward, inverse = (fft.rfftn, fft.irfftn) if np.isrealobj(like) else (fft.fftn, fft.ifftn)
    return partial(forward, s=like.shape), partial(inverse, s=like.shape, overwrite_x=True)


def _squared(image: np.ndarray) -> np.ndarray:
    return np.square(image) if np.isrealobj(image) else (image * image.conj()).real


def _leading_modes(field: Field, psf: np.ndarray) -> np.ndarray:
    """The modes u_k on the field's grid, by subspace iteration on a small box around the PSF."""
    dimensions = len(field.shape)
    if not field.model.illumination.is_correlated:
        return np.zeros((0, *field.shape), psf.dtype)
    extent = MODE_EXTENT_NYQUIST_PX[dimensions]
    layout = zip(field.shape, field.points_per_nyquist_px, strict=True)
    box = [min(n, fft.next_fast_len(round(extent * points))) for n, points in layout]
    near = np.ix_(*map(signed_indices, box))
    core = psf[near]
    # The PSF's core is half the box wide, so the covariance hardly wraps round within it.
    covariance = fft.ifftn(field.speckle_spectrum)[near]
    spectrum = fft.fftn(covariance.conj()).real
    forward, inverse = _transforms(core)

    def apply(vectors: np.ndarray) -> np.ndarray:
        spectra = forward(vectors.T.reshape(-1, *box) * core.conj())
        spectra *= spectrum[..., : spectra.shape[-1]]
        return (core * inverse(spectra)).reshape(len(spectra), -1).T

    most = field.recipe.most_modes
    vectors = np.random.default_rng(0).normal(size=(core.size, 2 * most)).astype(psf.dtype)
    for _ in range(3):
        vectors = linalg.qr(apply(vectors), mode="economic", check_finite=False)[0]
    values, rotation = np.linalg.eigh(vectors.conj().T @ apply(vectors))
    values, vectors = values[::-1].clip(0), vectors @ rotation[:, ::-1]
    total = covariance.flat[0].real * (np.abs(core) ** 2).sum()
    enough = int(np.searchsorted(np.cumsum(values), KEPT_VARIANCE * total)) + 1
    count = min(most, len(values), enough)
    modes = np.zeros((count, *field.shape), psf.dtype)
    for mode, vector in zip(modes, (vectors * np.sqrt(values)).T, strict=False):
        mode[near] = vector.reshape(box)
    return modes


class VarianceMisfit:
    r"""½·‖log v − log v̂‖², whitened so that it is close to a log-likelihood.

    This is the variance matching of random illumination microscopy (Mangeat et al., 2021). v̂ is the
    `measured` variance of the filtered frames, and v the `model`'s plus that of the `noise`. The
    logarithm evens out the error of v̂ between bright and dark places. What is left is correlated
    over a speckle grain, with a known spectrum. `trust` weighs each point of the residual, and
    falls to 0 at edges and faults. These images are on the field's grid.
    """

    def __init__(
        self,
        observation: Observation,
        prefilter: PreFilter,
        model: VarianceModel,
        level: float,
        raw: np.ndarray,
    ) -> None:
        """The `model` and `raw`, from `variance_and_error`, are those after the `prefilter`.

        `level` is from `speckle_level`.
        """
        self.field = field = observation.field
        self.model, self.raw = model, raw
        self._frame_count, self._noise_power = observation.frame_count, observation.noise_power()
        gain = np.abs(prefilter.wiener) ** 2
        self.noise = noise = prefilter.noise(observation, observation.noise_variance)
        if (haze := field.model.haze) is not None:
            spectrum = haze.spectrum(field.grid) * field.model.pixel_transfer(field.grid) ** 2
            light = field.smoothed(field.repeated(observation.surrounding_light), 1)
            noise += float((gain * spectrum).mean()) * light**2
        measured = np.maximum(raw[0], 1e-3 * np.minimum(noise, raw[0].mean()) + 1e-20)

        count = observation.degrees_of_freedom * field.model.signal.parts
        speckle_power, typical = _speckle_power(field, level)
        power = gain * (speckle_power + self._noise_power)
        self._whitening = field.filter_of(field.as_filter(whitening_of(power, count)))
        frame_power = (typical * field.passed + self._noise_power) / field.points_per_pixel
        mean_power = at_cosine_frequencies(field, frame_power)
        self._mean_whitening = (observation.frame_count / mean_power).astype(field.dtype)

        local = field.smoothed(np.maximum(measured, noise), 2)[field.camera_points] / power.mean()
        trust, mean_scale = edge_trust(field), local**-0.5
        if not field.recipe.has_sampling_error:  # noise alone makes the variance err
            noise_share = np.minimum(noise / field.smoothed(measured, 1), 1)
            trust = trust / np.sqrt(noise_share * (2 - noise_share) + FILTER_FLOOR)
        if observation.empty is not None:
            trust = trust * trust_beside(field, observation.empty)
            mean_scale = mean_scale * ~observation.empty
        if observation.fault_variance is not None:
            faults = prefilter.noise(observation, observation.fault_variance).clip(0)
            measured, reliability = without_faults(field, measured, noise, faults)
            trust, mean_scale = trust * reliability, mean_scale * reliability[field.camera_points]
        self.measured, self.trust = measured, trust
        self._mean_scale = mean_scale.astype(field.dtype)
        self._log_measured = np.log(measured) + 1 / count  # the logarithm of a mean is biased low

    def __call__(self, sample: np.ndarray, mean: MeanTerm | None) -> tuple[float, np.ndarray]:
        """The cost and its gradient in the sample."""
        variance, pull_back = self.model(sample)
        variance += self.noise
        misfit = self.trust * (np.log(variance) - self._log_measured)
        weighted = self._whitening(misfit)[0]
        cost = 0.5 * (misfit * weighted).sum(dtype=float)
        gradient = pull_back(weighted * self.trust / variance)
        if mean is not None:
            residual = mean.residual(sample) * self._mean_scale
            weighted = cosine_filtered(residual, self._mean_whitening)
            cost += 0.5 * (residual * weighted).sum(dtype=float)
            gradient += mean.gradient(weighted * self._mean_scale)
        return float(cost), gradient

    def information(self, level: float) -> np.ndarray:
        """One frame's Fisher information on each frequency of a flat sample, as a filter."""
        field, variance = self.field, self.model.flat_variance * level**2 + self.noise.mean()
        response = self.model.flat_response * level / variance
        of_mean = field.as_filter(flat_weight(field, level, self._noise_power))
        of_mean *= gain_without_haze(field.as_filter(field.frequency_over_cutoff)) ** 2
        of_variance = np.abs(response) ** 2 * self._whitening.responses[0] / self._frame_count
        return STRUCTURE_EXCESS * (of_variance + of_mean)

    def unbiased(self, sample: np.ndarray, most: float = 2) -> np.ndarray:
        """The sample, scaled by `most` at most to hold all the variance: a log fit errs low."""
        measured = ((self.measured - self.noise) * self.trust).sum(dtype=float)
        modelled = (self.model(sample)[0] * self.trust).sum(dtype=float)
        return sample * float(np.sqrt(np.clip(measured / max(modelled, 1e-30), most**-2, most**2)))

    def rough_sample(self, observation: Observation) -> np.ndarray:
        """A first estimate: the variance, scaled to the local level of the speckle."""
        if self.field.recipe.has_line_spectrum:
            # Fringes near the cutoff show a body's edges alone. Its inside is known from the mean.
            plain = deconvolve(observation, FALLBACK_TRANSFER_ERROR)
            plain -= np.quantile(plain, 0.05)
            return self.unbiased(plain.clip(0.02 * plain.mean()), most=100)
        first = _sharpened_deviation if self.field.recipe.starts_near else sample_like
        return first(self.field, self.measured, self.noise) / self.model.flat_variance**0.5


def _sharpened_deviation(field: Field, measured: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The speckle's standard deviation, after some Richardson-Lucy iterations."""
    deviation, floor = np.sqrt(_above_noise(measured - noise, measured, noise)), np.sqrt(noise) / 2
    image = deviation
    for _ in range(SHARPENING_STEPS):
        ratio = (deviation + floor) / (field.smoothed(image, CORE_SIGMA_NYQUIST_PX) + floor)
        image = image * field.smoothed(ratio, CORE_SIGMA_NYQUIST_PX)
    return image * field.smoothed(deviation, 1.5) / field.smoothed(image, 1.5)


def _above_noise(power: np.ndarray, measured: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Below the error of the noise's own variance, a place is merely dark."""
    return np.maximum(power, 0.02 * np.minimum(noise, measured))


def sample_like(field: Field, measured: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """An image with the detail of a variance, and the scale of its root."""
    power = _above_noise(field.smoothed(measured - noise, 0.4), measured, noise)
    # The variance is sharper than its root, and a fit blurs more readily than it sharpens.
    return power * field.smoothed(np.sqrt(power), 3) / field.smoothed(power, 3)


def speckle_level(observation: Observation) -> Steps[float]:
    """The value of the flat sample that would fluctuate as much as these frames."""
    field = observation.field
    total, done = 0.0, 0
    for chunk in observation.fluctuations():
        total += float(np.vecdot(chunk, chunk).real.sum(dtype=float)) / observation.mean.size
        done += len(chunk)
        yield done / observation.frame_count
    noise = observation.typical_noise_variance()
    excess = max(total / observation.degrees_of_freedom - noise, 0.02 * noise)
    return float(np.sqrt(excess / field.flat_variance))


def _speckle_power(field: Field, level: float) -> tuple[np.ndarray, float]:
    """The spectrum of the frames of a flat sample; and its typical value before the blur."""
    power = level**2 * field.passed * field.speckle_spectrum
    return power, power.sum() / field.passed.sum()


def measure_variance(
    observation: Observation, raw: np.ndarray | None = None, is_block: bool = False
) -> Steps[VarianceMisfit]:
    """Filter the frames and gather their variance, unless an earlier misfit's `raw` is given.

    One that `is_block` shares its filter with the blocks that are about as bright.
    """
    field = observation.field
    level = yield from part_of(speckle_level(observation), 0, 0.1)
    noise = observation.noise_power() / _speckle_power(field, level)[1]
    if is_block and len(field.shape) == 2 and noise.ndim == 0 and noise > 0:
        prefilter, model = _shared_filter(field, round(float(np.log2(noise)) / NOISE_STEP_OCTAVES))
    else:
        prefilter, model = _filter_and_model(field, noise)
    if raw is None:
        raw = yield from part_of(variance_and_error(observation, prefilter.interpolator), 0.1, 1)
    return VarianceMisfit(observation, prefilter, model, level, raw)


def _filter_and_model(field: Field, noise: np.ndarray) -> tuple[PreFilter, VarianceModel]:
    prefilter = PreFilter(field, noise)
    return prefilter, VarianceModel(field, prefilter.wiener * field.transfer)


@lru_cache(maxsize=4)
def _shared_filter(field: Field, noise_steps: int) -> tuple[PreFilter, VarianceModel]:
    return _filter_and_model(field, np.array(2 ** (noise_steps * NOISE_STEP_OCTAVES), field.dtype))


def whitening_of(power: np.ndarray, count: int) -> np.ndarray:
    """The weight of each frequency of a log variance, from the power of `count` filtered frames.

    M frames with the correlation c give a log variance whose error has the covariance 2·|c|²/M.
    """
    correlation = np.abs(fft.ifftn(power / power.mean())) ** 2
    error_power = 2 / count * fft.fftn(correlation).real
    return 1 / (error_power + WHITENING_FLOOR * error_power.max())


def trust_beside(field: Field, empty: np.ndarray) -> np.ndarray:
    """`edge_trust` for the rim of the `empty` pixels, on the grid."""
    spacing = np.reciprocal(field.points_per_nyquist_px[-2:])
    planes = field.repeated(~empty).reshape(-1, *field.shape[-2:])
    distance = np.full(planes.shape, np.inf)
    for index in np.flatnonzero(~planes.all(axis=(1, 2))):  # the others have no rim
        distance[index] = ndimage.distance_transform_edt(planes[index], spacing)
    ramp = distance.reshape(field.shape) / field.model.signal.edge_nyquist_px
    return (ramp.clip(0, 1) ** 2).astype(field.dtype)


def edge_trust(field: Field) -> np.ndarray:
    """A weight that falls from 1 to 0 at the edges, since mirrored speckle is not stationary."""
    ramps, width = [], field.model.signal.edge_nyquist_px
    layout = zip(field.shape, field.inner, field.points_per_nyquist_px, strict=True)
    for size, span, points in layout:
        centres = np.arange(size) + 0.5
        distance = np.minimum(centres - span.start, span.stop - centres)
        ramp = np.clip(distance / min(width * points, (span.stop - span.start) / 4), 0, 1)
        ramps.append((ramp**2).astype(field.dtype))
    return outer_product(ramps)
