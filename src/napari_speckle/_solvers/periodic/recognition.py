"""Recognising fringes and grids of spots in the frames, and measuring each frame's pattern."""

import numpy as np

from ..._base import Steps, part_of
from ..._optics.measured.periodic import PeriodicLight
from ..field import Field
from ..observation import HAZE_SIGMA_NYQUIST_PX, Observation
from .misfit import PatternMisfit, first_estimate, level_of
from .peaks import RING_BINS, harmonics, is_among, product_peaks
from .waves import (
    LEAST_TRANSFER,
    WaveImages,
    mean_light,
    patterns,
    pixel_weights,
    wide_field_sample,
)

# The waves are sought in so many frames: all of a set of five phases in five directions.
SEARCHED_FRAMES = 25
# Each round finds the harmonics that the last one's waves hid.
MOST_ROUNDS, MOST_WAVES = 4, 100
# In nine frames, chance gives a wave this significance once in 20,000 times.
LEAST_SIGNIFICANCE = 3.0
# A wave whose amplitudes correlate so well with a stronger one's is that wave's moiré.
SAME_COURSE = 0.9
# Of the frames' changes beyond their noise, which the waves must explain.
LEAST_EXPLAINED = 0.3
# Of the fit that tests the waves.
WEIGHT, EVALUATIONS = 1.0, 8
# Bounds on what a regression that has little to go on may find.
MOST_HAZE, LEAST_CONTRAST = 0.95, 0.3
RINGING = 0.05  # of the patterns' points, which may come out negative


def find_periodic_light(observation: Observation) -> Steps[PeriodicLight | None]:
    """The waves that light the frames, or None if the light is speckle.

    Sharp peaks propose the waves, and they are believed if one sample under them gives the frames.
    """
    field, departures = observation.field, _some_departures(observation)
    yield 0.0
    vectors = product_peaks(observation, departures, np.zeros((0, 2)))
    if not len(vectors):
        return None
    vectors, sample, standing = yield from part_of(
        _all_waves(observation, departures, vectors), 0, 0.5
    )
    if not len(vectors):
        return None
    waves = WaveImages(observation, sample, vectors)
    amplitudes, departures = waves.regress(departures)[0], waves.without_flicker(departures)
    misfit = PatternMisfit.of(observation, departures, (vectors, amplitudes), standing, 0.0)
    fitted = np.zeros_like(sample)
    for done in (0.5, 0.75):  # the second round knows the detail that the mean frame lacks
        contrast, haze = _contrast_and_haze(misfit, sample, fitted)
        scaled = vectors, contrast * misfit.amplitudes
        misfit = PatternMisfit.of(observation, departures, scaled, standing, haze)
        start = first_estimate(field, sample, haze)
        solving = misfit.with_errors_of(start).solve(
            start, WEIGHT, level_of(field, start), EVALUATIONS
        )
        fitted = (yield from part_of(solving, done, done + 0.25)).point
    waves = WaveImages(observation, fitted, vectors)
    share = _explained_share(observation, departures, waves.residuals(departures))
    if share < LEAST_EXPLAINED:
        return None
    every = np.concatenate([waves.regress(chunk)[0] for chunk in observation.fluctuations()])
    return PeriodicLight(vectors, every, haze, field.model.blur.cutoff_per_nm[-1])


def _some_departures(observation: Observation) -> np.ndarray:
    # At random, since every n-th frame could fall in step with the patterns.
    is_taken = np.random.default_rng(0).permutation(observation.frame_count) < SEARCHED_FRAMES
    taken, done = [], 0
    for chunk in observation.fluctuations():
        taken.append(chunk[is_taken[done : done + len(chunk)]])
        done += len(chunk)
    return np.concatenate(taken)


def _all_waves(
    observation: Observation, departures: np.ndarray, new: np.ndarray
) -> Steps[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Matching pursuit from the `new` wave vectors. Gives all, the sample, and the mean light."""
    field, seen, vectors = observation.field, wide_field_sample(observation), new[:0]
    for number in range(MOST_ROUNDS):
        yield number / MOST_ROUNDS
        count, vectors = len(vectors), np.vstack([vectors, new])[:MOST_WAVES]
        standing = mean_light(observation, seen, vectors)
        sample = seen / standing
        waves = WaveImages(observation, sample, vectors)
        amplitudes, _ = waves.regress(departures)
        vectors = vectors + waves.vector_steps(departures, amplitudes)
        is_real = waves.significance(departures) > LEAST_SIGNIFICANCE
        vectors = vectors[is_real][_of_the_light(field, vectors[is_real], amplitudes[:, is_real])]
        if len(vectors) <= count or number + 1 == MOST_ROUNDS:
            break
        left = WaveImages(observation, sample, vectors).residuals(departures)
        new = product_peaks(observation, left, vectors)
        # The fine fringes of three beams can be too faint for a peak, but their place is known.
        for rank, double in enumerate(2 * vectors):
            is_passed = np.hypot(*double) < field.model.blur.cutoff_per_nm[-1]
            is_first_order = not is_among(field, vectors[rank], harmonics(vectors[:rank]))
            is_known = is_among(field, double, np.vstack([vectors, new]), RING_BINS - 1)
            if is_passed and is_first_order and not is_known:
                new = np.vstack([new, double])
    return vectors, sample, standing


def _of_the_light(field: Field, vectors: np.ndarray, amplitudes: np.ndarray) -> list[int]:
    """The waves that are not the beat of a stronger one with a grating in the sample.

    Such a beat changes from frame to frame as that wave does. So may a harmonic, in coarse steps.
    """
    norms = np.linalg.norm(amplitudes, axis=0)
    courses = amplitudes / (norms + 1e-30)
    likeness = np.maximum(np.abs(courses.T @ courses), np.abs(courses.conj().T @ courses))
    kept: list[int] = []
    for wave in np.argsort(-norms).tolist():
        is_new = likeness[wave, kept].max(initial=0) < SAME_COURSE
        if is_new or is_among(field, vectors[wave], harmonics(vectors[kept])):
            kept.append(wave)
    return kept


def _contrast_and_haze(
    misfit: PatternMisfit, seen: np.ndarray, fitted: np.ndarray
) -> tuple[float, float]:
    """The factor c that the amplitudes lack, and the share b/c of the mean frame that is haze.

    The departures are regressed on those of c·`seen` − b·(its blur) with b ≥ 0, where `seen` is the
    deconvolved mean. A constant, and what `fitted` has beyond the wide field, are left free.
    """
    field, root = misfit.field, np.sqrt(pixel_weights(misfit.observation))
    smooth = field.smoothed(seen, HAZE_SIGMA_NYQUIST_PX)
    unseen = field.filtered(fitted, field.as_filter(field.passed < LEAST_TRANSFER**2))
    parts = (seen, -smooth, np.full_like(smooth, smooth.mean()), unseen)
    design = np.array([(root * misfit.predicted(part)[1:]).ravel() for part in parts], float)
    # About 1, 0, 0 and 0 where the frames do not tell.
    gram = design @ design.T + np.eye(4)
    right = design @ (root * misfit.data[1:]).ravel() + [1, 0, 0, 0]
    contrast, unlit, _, _ = np.linalg.solve(gram, right)
    if unlit < 0:
        contrast, unlit = np.linalg.solve(gram[::3, ::3], right[::3])[0], 0
    # Light is never negative, though a pattern that lacks its finest waves rings a little.
    most = 1 / max(-np.quantile(patterns(field, misfit.vectors, misfit.amplitudes), RINGING), 1e-6)
    bounded = float(np.clip(contrast, LEAST_CONTRAST, max(most, 1)))
    return bounded, float(np.clip(1 - (contrast - unlit) / bounded, 0, MOST_HAZE))


def _explained_share(observation: Observation, departures: np.ndarray, left: np.ndarray) -> float:
    weights = pixel_weights(observation)
    noise = np.mean(weights * observation.noise_variance) * (1 - 1 / observation.frame_count)
    before, after = (np.mean(weights * each**2) for each in (departures, left))
    return float((before - after) / max(before - noise, 1e-30))
