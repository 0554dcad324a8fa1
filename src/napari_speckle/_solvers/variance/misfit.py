"""The mismatch between the variance of filtered, interpolated frames and the model's."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..._base.steps import Steps, part_of
from ..deconvolution import DOUBTFUL_TRANSFER_ERROR, deconvolve
from ..field import Field
from ..mean_term import MeanTerm, at_cosine_frequencies, cosine_filtered, gain_without_haze
from ..observation import Observation
from ..problem import flat_weight
from .filtered_frames import filtered_noise, variance_and_error
from .model import VarianceModel

# The pre-filter stops inverting the blur where speckle falls below this multiple of the noise.
FILTER_MARGIN = 4.0
# The pre-filter never lifts a frequency's power by more than the inverse of this.
FILTER_FLOOR = 2e-3
# Coarse pixels fold frequencies onto others, which this model cannot tell apart: filter them out.
ALIAS_MARGIN = 30.0
# The misfit is whitened down to this share of its peak power; below it, model errors dominate.
WHITENING_FLOOR = 0.1
# A structured sample tells more than a flat one. A first step that overshoots is wasted.
STRUCTURE_EXCESS = 1.4
# A point's deviation is the filtered PSF, whose core is a Gaussian of about this width. These
# steps against it cost half an evaluation of the misfit, and save five.
CORE_SIGMA_NYQUIST_PX, SHARPENING_STEPS = 0.55, 10


@dataclass(frozen=True, eq=False)
class VarianceMisfit:
    r"""½·‖log v − log v̂‖², whitened so that it is close to a log-likelihood.

    The logarithm evens out the error of v̂ between bright and dark places. What is left is
    correlated over a speckle grain, with a known spectrum.
    """

    field: Field
    model: VarianceModel
    raw: np.ndarray  # the variance before any fault is mended, and a draw of its error
    measured: np.ndarray
    noise: np.ndarray
    log_measured: np.ndarray
    trust: np.ndarray
    whitening: np.ndarray
    mean_scale: np.ndarray
    mean_whitening: np.ndarray
    frame_count: int
    noise_power: np.ndarray

    def __call__(self, sample: np.ndarray, mean: MeanTerm | None) -> tuple[float, np.ndarray]:
        """The cost and its gradient in the sample."""
        variance, pull_back = self.model(sample)
        variance += self.noise
        misfit = self.trust * (np.log(variance) - self.log_measured)
        weighted = self.field.filtered(misfit, self.whitening)
        cost = 0.5 * (misfit * weighted).sum(dtype=float)
        gradient = pull_back(weighted * self.trust / variance)
        if mean is not None:
            residual = mean.residual(sample) * self.mean_scale
            weighted = cosine_filtered(residual, self.mean_whitening)
            cost += 0.5 * (residual * weighted).sum(dtype=float)
            gradient += mean.gradient(weighted * self.mean_scale)
        return float(cost), gradient

    def information(self, level: float) -> np.ndarray:
        """One frame's, on each frequency of a flat sample, in the half layout of real FFTs."""
        field, model = self.field, self.model
        response = (
            model.flat_response * level / (model.flat_variance * level**2 + self.noise.mean())
        )
        of_mean = field.as_filter(flat_weight(field, level, self.noise_power))
        of_mean *= gain_without_haze(field.as_filter(field.frequency_over_cutoff)) ** 2
        of_variance = np.abs(response) ** 2 * self.whitening / self.frame_count
        return STRUCTURE_EXCESS * (of_variance + of_mean)

    def unbiased(self, sample: np.ndarray, most: float = 2) -> np.ndarray:
        """The sample, scaled to hold all the variance: a fit to its logarithm errs low."""
        measured = ((self.measured - self.noise) * self.trust).sum(dtype=float)
        modelled = (self.model(sample)[0] * self.trust).sum(dtype=float)
        return sample * float(np.sqrt(np.clip(measured / max(modelled, 1e-30), most**-2, most**2)))

    def rough_sample(self, observation: Observation) -> np.ndarray:
        """A first estimate: the variance, scaled to the local level of the speckle."""
        if not self.field.model.illumination.is_random:
            # Fringes near the cutoff show a body's edges alone. Its inside is known from the mean.
            plain = deconvolve(observation, DOUBTFUL_TRANSFER_ERROR**2)
            plain -= np.quantile(plain, 0.05)
            return self.unbiased(plain.clip(0.02 * plain.mean()), most=100)
        first = sharpened_deviation if self.field.model.is_speckled_plane else sample_like
        return first(self.field, self.measured, self.noise) / self.model.flat_variance**0.5


def sharpened_deviation(field: Field, measured: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The speckle's standard deviation, after some of Richardson and Lucy's steps."""
    deviation, floor = np.sqrt(_above_noise(measured - noise, measured, noise)), np.sqrt(noise) / 2
    image = deviation
    for _ in range(SHARPENING_STEPS):
        blurred = field.smoothed(image, CORE_SIGMA_NYQUIST_PX)
        image = image * field.smoothed(
            (deviation + floor) / (blurred + floor), CORE_SIGMA_NYQUIST_PX
        )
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


def measure_variance(observation: Observation) -> Steps[VarianceMisfit]:
    r"""Filter the frames, and gather their variance.

    Notes
    -----
    The filter is Wiener's, w = h̃*/(|h̃|² + noise over speckle), so that the variance weighs all
    the frequencies that hold speckle alike. Filtered frames with the correlation c give a
    logarithm of the variance whose error has the covariance 2·|c|²/M.
    """
    field = observation.field
    level = yield from part_of(speckle_level(observation), 0, 0.1)
    passed = field.passed
    noise_power = observation.noise_power()
    speckle_power = level**2 * passed * field.speckle_spectrum
    typical = speckle_power.sum() / passed.sum()
    spoilers = (
        FILTER_FLOOR + FILTER_MARGIN * noise_power / typical + ALIAS_MARGIN * aliased(field, passed)
    )
    wiener = field.transfer.conj() / (passed + spoilers)
    wiener /= np.abs(wiener * field.transfer).max()
    interpolator = field.points_per_pixel * wiener * field.centred.conj()

    if (raw := observation.measurement) is None:
        raw = yield from part_of(variance_and_error(observation, interpolator), 0.1, 1)
    noise = filtered_noise(observation, observation.noise_variance, interpolator)
    if field.model.haze is not None:
        haze = field.model.haze.spectrum(field.grid) * field.model.pixel_transfer(field.grid) ** 2
        light = field.smoothed(field.repeated(observation.surrounding_light), 1)
        noise += float((np.abs(wiener) ** 2 * haze).mean()) * light**2
    measured = np.maximum(raw[0], 1e-3 * np.minimum(noise, raw[0].mean()) + 1e-20)
    count = observation.degrees_of_freedom * field.model.signal.parts

    power = np.abs(wiener) ** 2 * (speckle_power + noise_power)
    whitening = whitening_of(power, count)

    frame_power = (typical * passed + noise_power) / field.points_per_pixel
    mean_power = at_cosine_frequencies(field, frame_power)
    local = field.smoothed(np.maximum(measured, noise), 2)[field.camera_points] / power.mean()
    trust, mean_scale = edge_trust(field), local**-0.5
    if not field.model.illumination.is_random:
        # Fringes are not drawn at random, so noise alone makes their variance err.
        noise_share = np.minimum(noise / field.smoothed(measured, 1), 1)
        trust = trust / np.sqrt(noise_share * (2 - noise_share) + FILTER_FLOOR)
    if observation.empty is not None:
        trust = trust * trust_beside(field, observation.empty)
        mean_scale = mean_scale * ~observation.empty
    if observation.doubt_variance is not None:
        measured, belief = without_faults(observation, measured, noise, interpolator)
        trust, mean_scale = trust * belief, mean_scale * belief[field.camera_points]
    return VarianceMisfit(
        field=field,
        model=VarianceModel(field, wiener * field.transfer),
        raw=raw,
        measured=measured,
        noise=noise,
        log_measured=np.log(measured) + 1 / count,  # the logarithm of a mean is biased low
        trust=trust,
        whitening=field.as_filter(whitening),
        mean_scale=mean_scale.astype(field.dtype),
        mean_whitening=(observation.frame_count / mean_power).astype(field.dtype),
        frame_count=observation.frame_count,
        noise_power=noise_power,
    )


def without_faults(
    observation: Observation, measured: np.ndarray, noise: np.ndarray, interpolator: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variance, filled in from its surroundings where it is doubted, and the belief in it."""
    field = observation.field
    assert observation.doubt_variance is not None
    doubt = filtered_noise(observation, observation.doubt_variance, interpolator).clip(0)
    believed = np.maximum(measured - doubt, noise)
    belief = believed / (believed + 3 * doubt)
    around = field.smoothed(belief * measured, 2) / field.smoothed(belief + 1e-12, 2)
    return belief * measured + (1 - belief) * around, belief


def whitening_of(power: np.ndarray, count: int) -> np.ndarray:
    """The weight of each frequency of a log variance, from the power of `count` filtered frames."""
    correlation = np.abs(fft.ifftn(power / power.mean())) ** 2
    error_power = 2 / count * fft.fftn(correlation).real
    return 1 / (error_power + WHITENING_FLOOR * error_power.max())


def aliased(field: Field, power: np.ndarray) -> np.ndarray:
    """The power that the camera's sampling folds onto each frequency from the others."""
    split = [n for size, f in zip(field.shape, field.factors, strict=True) for n in (f, size // f)]
    folded = power.reshape(split).sum(axis=tuple(range(0, len(split), 2)))
    return (np.tile(folded, field.factors) - power).clip(0)


def trust_beside(field: Field, empty: np.ndarray) -> np.ndarray:
    """The rim of an empty area is an edge like any other."""
    points = field.points_per_nyquist_px
    is_image = field.repeated((~empty).astype(field.dtype)) > 0
    # Plane by plane: one that is empty has no rim.
    distance = [
        ndimage.distance_transform_edt(plane, np.reciprocal(points[-2:]))
        if not plane.all()
        else plane * np.inf
        for plane in is_image.reshape(-1, *field.shape[-2:])
    ]
    ramp = np.reshape(distance, field.shape) / field.model.signal.edge_nyquist_px
    return (ramp.clip(0, 1) ** 2).astype(field.dtype)


def edge_trust(field: Field) -> np.ndarray:
    """Mirrored speckle is not stationary, so the variance is distrusted close to an edge."""
    trust = np.ones((), field.dtype)
    width = field.model.signal.edge_nyquist_px
    for size, span, points in zip(
        field.shape, field.inner, field.points_per_nyquist_px, strict=True
    ):
        centres = np.arange(size) + 0.5
        distance = np.minimum(centres - span.start, span.stop - centres)
        ramp = np.clip(distance / min(width * points, (span.stop - span.start) / 4), 0, 1)
        trust = trust[..., None] * (ramp**2).astype(field.dtype)
    return trust
