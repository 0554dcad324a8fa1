"""The estimator for fringes and grids of spots, which takes each frame's pattern as known."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..._base import Steps, part_of
from ..._optics.measured.periodic import PeriodicLight
from ..estimator import Estimate, Estimator, HalfFit, Tuning, TuningOptions
from ..observation import HAZE_SIGMA_NYQUIST_PX, Observation
from .misfit import FAINTEST_COMBINATION, PatternMisfit, first_estimate, level_of
from .peaks import bin_per_nm
from .waves import WaveImages, mean_light, pixel_weights, wide_field_sample

# Weights are tried at whole powers of the ratio, downwards from the heaviest.
HEAVIEST_WEIGHT, WEIGHT_RATIO, WEIGHT_COUNT = 128.0, 4.0, 5
FIRST_WEIGHT = 1.0  # of the fit that shows the errors of the model
# A prediction of the frames hardly feels noise at the frequencies that they pass only faintly.
HEAVIER = 2.0
# In J for each Nyquist pixel. A lighter weight that predicts hardly better only adds noise.
LEAST_GAIN = 0.03
# For each weight that is tried, and for a block before and after its patterns are refined.
TUNING_EVALUATIONS, FIRST_EVALUATIONS, LAST_EVALUATIONS = 8, 16, 24
# Gauss-Newton steps, which follow a wave that distortion has moved by up to about a bin.
ALIGNING_STEPS, ALIGNED_BINS = 5, 0.02
# A block's amplitudes are expected to differ from those that were measured by this share.
AMPLITUDE_ERROR = 0.1
# Of the changing light. Real frames left up to three quarters as much unexplained.
TOLERATED_ERROR = 1.0
# The noise is known to about this share.
NOISE_ERROR = 0.3


class PatternFit(Estimator):
    """Minimises `PatternMisfit` plus a roughness penalty, for a model with a `PeriodicLight`.

    It takes the place of the speckle's estimators when such light is found, so no setting names it.
    """

    name, label = "patterns", "Known patterns"
    phrase = (
        "a weighted least-squares fit of the frames under periodic patterns, whose wave vectors, "
        "phases and amplitudes were estimated from the frames themselves"
    )
    costs = (5.0, 3.0)

    def tune(
        self, own: Observation, other: Observation, options: TuningOptions, earlier: HalfFit | None
    ) -> Steps[HalfFit]:
        """The `other` half has the same frames, and differs by the opposite draw of errors."""
        whole, sample = yield from part_of(_first_fit(own), 0, 0.3)
        misfit, held_out = whole.of_half(own.half), whole.of_half(other.half)
        field, level = own.field, level_of(own.field, sample)
        # The halves must share no fine detail from their start.
        sample = field.smoothed(sample, 1)
        least_gain = LEAST_GAIN * own.mean.size / field.model.nyquist_px[-1] ** 2
        best = (np.inf, HEAVIEST_WEIGHT, sample)
        for power in range(WEIGHT_COUNT):
            weight = HEAVIEST_WEIGHT / WEIGHT_RATIO**power
            solving = misfit.solve(sample, weight, level, TUNING_EVALUATIONS)
            done = 1 - 0.7 ** (power + 1)  # their number is not known
            sample = (yield from part_of(solving, done, 0.3 + 0.7 * done)).point
            if (score := held_out(sample)[0]) > best[0] - least_gain:
                break
            best = score, weight, sample
        _, tuned, sample = best
        tuned, delivered = HEAVIER * tuned, None
        if (weight := (options.regularisation or tuned) / options.sharpening) != tuned:
            solving = misfit.solve(sample, weight, level, 2 * TUNING_EVALUATIONS)
            delivered = (yield from part_of(solving, 1, 1)).point
        band_per_nm = whole.band_per_nm(sample, tuned, level)
        return HalfFit(
            Tuning(weight, uses_mean=True, level=level, band_per_nm=band_per_nm),
            sample,
            misfit.unfitted_image(sample),
            field.inner,
            field.grid.spacing_nm,
            float(own.mean.mean()),
            delivered,
        )

    def reweighted(
        self, observation: Observation, tuning: Tuning, sample: np.ndarray, old_weight: float
    ) -> None:
        return None

    def fit(
        self, observation: Observation, tuning: Tuning, start: np.ndarray | None
    ) -> Steps[Estimate]:
        misfit, sample = yield from part_of(_first_fit(observation), 0, 0.3)
        misfit = misfit.of_half(observation.half)
        solving = misfit.solve(sample, tuning.regularisation, tuning.level, LAST_EVALUATIONS)
        found = yield from part_of(solving, 0.3, 1)

        def test() -> Steps[np.ndarray]:
            yield 0.0
            return _misfit_map(misfit, found.point)

        return Estimate(found.point, FIRST_EVALUATIONS + found.evaluations, found.last_change, test)


def _first_fit(observation: Observation) -> Steps[tuple[PatternMisfit, np.ndarray]]:
    """A rough sample, and the misfit with the amplitudes and the errors that it shows."""
    misfit, sample = aligned_misfit(observation)
    level = level_of(observation.field, sample)
    for done in (0, 0.5):
        solving = misfit.solve(sample, FIRST_WEIGHT, level, FIRST_EVALUATIONS // 2)
        sample = (yield from part_of(solving, done, done + 0.5)).point
        # A sample brighter than the mean frame shows that the amplitudes are too low.
        if (light := float(observation.mean.mean())) > 0:
            excess = max(level_of(observation.field, sample) / light, 1)
            misfit, sample = replace(misfit, amplitudes=excess * misfit.amplitudes), sample / excess
        misfit = misfit.with_errors_of(sample)
    return _refined(misfit, sample), sample


def aligned_misfit(observation: Observation) -> tuple[PatternMisfit, np.ndarray]:
    """A region's misfit, with each wave's phase and vector as they are there; and a first sample.

    The frames are read once, into as many combinations as the patterns have dimensions.
    """
    field, light = observation.field, observation.field.model.illumination
    assert isinstance(light, PeriodicLight)
    parts = np.hstack([light.amplitudes.real, light.amplitudes.imag])
    basis, strengths, _ = np.linalg.svd(parts, full_matrices=False)
    basis = basis[:, strengths > FAINTEST_COMBINATION * strengths[0]].T.astype(field.dtype)
    departures, done = np.zeros((len(basis), *field.camera_shape), field.dtype), 0
    for chunk in observation.fluctuations():
        departures += np.tensordot(basis[:, done : done + len(chunk)], chunk, 1)
        done += len(chunk)

    vectors, amplitudes = light.wave_vectors_per_nm, basis @ light.amplitudes
    seen = wide_field_sample(observation)
    standing = mean_light(observation, seen, vectors)
    sample = seen / standing
    waves = WaveImages(observation, sample, vectors)
    departures = waves.without_flicker(departures)
    for _ in range(ALIGNING_STEPS):
        vectors = vectors + (steps := waves.vector_steps(departures, amplitudes))
        if np.abs(steps / bin_per_nm(field)).max() < ALIGNED_BINS:
            break
        waves = WaveImages(observation, sample, vectors)
    # The moduli are kept, or each block would have a brightness of its own.
    amplitudes = amplitudes * np.exp(1j * np.angle(waves.gains(departures, amplitudes)))
    haze = light.haze_fraction
    misfit = PatternMisfit.of(observation, departures, (vectors, amplitudes), standing, haze)
    return misfit, first_estimate(field, sample, haze)


def _refined(misfit: PatternMisfit, sample: np.ndarray) -> PatternMisfit:
    """With the amplitudes that suit a fitted sample, at the same overall strength."""
    waves, before = WaveImages(misfit.observation, sample, misfit.vectors), misfit.amplitudes
    spread = AMPLITUDE_ERROR * float(np.abs(before).max())
    after, _ = waves.regress(misfit.data[1:], before, spread)
    return replace(misfit, amplitudes=after * np.linalg.norm(before) / np.linalg.norm(after))


def _misfit_map(misfit: PatternMisfit, sample: np.ndarray) -> np.ndarray:
    """The changes that the fit leaves beyond their noise, over those that it explains, locally."""
    observation, explained = misfit.observation, misfit.predicted(sample)[1:]
    sigma_px = HAZE_SIGMA_NYQUIST_PX * observation.field.model.nyquist_px[-1]
    left, signal, noise = (
        ndimage.gaussian_filter((pixel_weights(observation) * each).mean(axis=0), sigma_px)
        for each in ((misfit.data[1:] - explained) ** 2, explained**2, observation.noise_variance)
    )
    excess = (left - (1 + NOISE_ERROR) * noise).clip(0)
    return (np.sqrt(excess / (signal + noise + 1e-9)) / TOLERATED_ERROR).astype(np.float32)
