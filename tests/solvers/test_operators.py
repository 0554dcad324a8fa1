"""The solvers' parts, each against a dense formula, an adjoint or finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, ndimage, optimize

from napari_speckle import Optics
from napari_speckle._base import filters as _filters
from napari_speckle._base.steps import finish
from napari_speckle._kernels.cholesky import inverse_cholesky
from napari_speckle._optics.imaging import imaging_model
from napari_speckle._optics.projectors import FourierProjector, SeparableProjector
from napari_speckle._optics.theory.airy import UncorrelatedSpeckle
from napari_speckle._solvers.blocks import blend, lay_out_blocks, resample
from napari_speckle._solvers.field import Field
from napari_speckle._solvers.kld import newton
from napari_speckle._solvers.kld.curvature import ModelCurvature
from napari_speckle._solvers.kld.defect_correction import CorrectedGradient
from napari_speckle._solvers.kld.divergence import measure_divergence
from napari_speckle._solvers.kld.model_minimum import model_minimum
from napari_speckle._solvers.kld.tiles import staggered_tiling
from napari_speckle._solvers.lbfgs import minimise
from napari_speckle._solvers.mean_term import (
    MeanTerm,
    fixed_pattern_damping,
    gain_without_haze,
    without_haze,
)
from napari_speckle._solvers.observation import Observation
from napari_speckle._solvers.priors.roughness import (
    ACROSS,
    DirectedRoughness,
    Roughness,
    SlopePenalty,
    StepPenalty,
    penalty_of,
)
from napari_speckle._solvers.problem import Problem
from napari_speckle._solvers.variance import filtered_frames
from napari_speckle._solvers.variance.misfit import VarianceModel, measure_variance, trust_beside

OPTICS = Optics(na=1.4, emission_nm=520, excitation_nm=488)
COHERENT = Optics(na=0.8, emission_nm=633, modality="coherent")
PLANE = imaging_model(OPTICS, 90)
FIELDS = {
    "2D": Field.around(PLANE, (15, 26)),
    "coarse pixels": Field.around(imaging_model(OPTICS, 130), (10, 11)),
    "uncorrelated": Field.around(replace(PLANE, illumination=UncorrelatedSpeckle(2)), (9, 10)),
    "coherent": Field.around(imaging_model(COHERENT, 300), (9, 10)),
    "holograms": Field.around(
        imaging_model(COHERENT, 300, z_step_nm=700, hologram_planes=3), (1, 6, 7)
    ),
    "3D": Field.around(imaging_model(OPTICS, 90, z_step_nm=250), (2, 4, 5)),
}
quick = settings(max_examples=25, deadline=None, derandomize=True)


def precise(name):
    return replace(FIELDS[name], dtype=np.float64)


def observe(field, rng):
    frames = rng.gamma(4, 0.25, (12, *field.camera_shape))
    if field.model.signal.parts == 2:
        frames = frames * np.exp(2j * np.pi * rng.random(frames.shape))
    noise = rng.uniform(0.02, 0.05, field.camera_shape)
    mean = frames.mean(axis=0)
    frames = frames - mean * field.model.has_mean
    return Observation(field, lambda: [frames[:5], frames[5:]], len(frames), mean, noise)


@quick
@given(
    st.tuples(*[st.integers(1, 70)] * 2, st.integers(1, 5)), st.integers(0, 2), st.integers(0, 9)
)
def test_banded_filters_are_scipys_and_have_their_adjoint(shape, axis, reach):
    rng = np.random.default_rng(reach)
    (image, other), taps = rng.normal(size=(2, *shape)), rng.normal(size=2 * reach + 1)
    forward, back = _filters.correlation(shape[axis], tuple(taps), image.dtype)
    filtered = forward.along(axis, image)
    np.testing.assert_allclose(filtered, ndimage.correlate1d(image, taps, axis), atol=1e-10)
    assert np.vdot(filtered, other) == pytest.approx(np.vdot(image, back.along(axis, other)))
    blurred = _filters.gaussian(shape[axis], reach + 0.5, image.dtype).along(axis, image)
    expected = ndimage.gaussian_filter1d(image, reach + 0.5, axis, truncate=3)
    np.testing.assert_allclose(blurred, expected, atol=1e-10)


@pytest.mark.parametrize("waves", [0, 2, 5, 12])
def test_the_mean_is_filtered_as_its_response_says(waves):
    field = precise("2D")
    image = np.ones((15, 1)) * np.cos(np.pi * waves * (np.arange(26) + 0.5) / 26)
    gain = gain_without_haze(np.array(waves / 26 * field.model.nyquist_px[-1]))
    np.testing.assert_allclose(without_haze(field, image), gain * image, atol=0.02)


def test_the_variance_of_a_flat_sample_follows_a_ripple_as_its_response_says():
    field = precise("2D")
    model, ripple = (
        VarianceModel(field, field.transfer),
        np.random.default_rng(0).normal(size=field.shape),
    )
    above, below = (model(1 + step * ripple)[0] for step in (1e-3, -1e-3))
    expected = field.filtered(ripple, model.flat_response)
    np.testing.assert_allclose(expected, (above - below) / 2e-3, atol=1e-8)


@quick
@given(st.integers(1, 70), st.booleans())
def test_inverse_cholesky_whitens(size, is_complex):
    rng = np.random.default_rng(size)
    factor = rng.normal(size=(2, size, 2 * size + 3))
    if is_complex:
        factor = factor + 1j * rng.normal(size=factor.shape)
    matrices = factor @ factor.conj().swapaxes(1, 2)
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    np.testing.assert_allclose(inverse_cholesky(matrices), expected, atol=1e-10)


@quick
@given(st.integers(4, 11), st.integers(4, 11), st.sampled_from(["separable", "real", "complex"]))
def test_projectors_give_the_dense_covariance_and_have_their_adjoint(height, width, kind):
    rng = np.random.default_rng(height * width)
    analysis, windows = rng.normal(size=(5, height, width)), rng.random((2, height, width))
    y, x = fft.fftfreq(height)[:, None], fft.fftfreq(width)
    spectrum = (0.45 - np.hypot(y, x) + 0.3 * y * x).clip(0)
    spectrum *= np.hypot(y, x) < 0.45
    if kind == "complex":
        analysis, spectrum = (
            analysis + 1j * rng.normal(size=analysis.shape),
            np.roll(spectrum, 1, 0),
        )
    projector = (SeparableProjector if kind == "separable" else FourierProjector)(
        analysis, spectrum
    )

    factor = projector.forward(windows, 4)
    rows, columns = np.indices((height, width)).reshape(2, -1)
    speckle = fft.ifft2(spectrum)[rows[:, None] - rows, columns[:, None] - columns]
    weighted = (analysis[:4] * windows[1]).reshape(4, -1)
    np.testing.assert_allclose(
        factor[1].T @ factor[1].conj(), weighted @ speckle @ weighted.conj().T, atol=1e-10
    )
    other = rng.normal(size=factor.shape) * (
        np.exp(1j * rng.random(factor.shape)) if kind == "complex" else 1
    )
    assert np.vdot(projector.adjoint(other), windows) == pytest.approx(np.vdot(other, factor).real)


@quick
@given(st.integers(3, 7), st.integers(3, 7), st.integers(0, 6))
def test_speckle_may_repeat_beyond_the_window_and_fill_every_frequency(height, width, room):
    rng = np.random.default_rng(height * width + room)
    analysis, windows = rng.normal(size=(3, height, width)), rng.random((1, height, width))
    spectrum = np.abs(fft.fft2(rng.normal(size=(height + room, width + room)))) ** 2 + 0.1
    factor = SeparableProjector(analysis, spectrum).forward(windows, 3)[0]
    rows, columns = np.indices((height, width)).reshape(2, -1)
    speckle = fft.ifft2(spectrum).real[rows[:, None] - rows, columns[:, None] - columns]
    weighted = (analysis * windows).reshape(3, -1)
    np.testing.assert_allclose(factor.T @ factor, weighted @ speckle @ weighted.T, atol=1e-9)


@pytest.mark.parametrize("name", ["2D", "coarse pixels", "3D"])
def test_blur_has_its_adjoint_and_keeps_a_point_in_place(name):
    field, rng = precise(name), np.random.default_rng(0)
    sample, image = rng.random(field.shape), rng.random(field.camera_shape)
    assert np.vdot(field.blur(sample), image) == pytest.approx(
        np.vdot(sample, field.blur_adjoint(image))
    )
    pixel = np.zeros(field.camera_shape)
    pixel[..., 2, 2] = 1
    alone = np.zeros(field.shape)
    alone[field.inner] = field.repeated(pixel)[field.inner]
    around = field.blur(alone)[..., 1:4, 1:4]
    np.testing.assert_allclose(around, around[..., ::-1, ::-1], atol=1e-6)


def test_a_tile_has_the_covariance_of_its_pixels_in_the_whole_field():
    field = precise("2D")
    sample = np.random.default_rng(0).gamma(1, 1, field.shape)
    tiling = staggered_tiling(field)
    origin = tiling.origins[1]
    responses = []
    for pixel in np.ndindex(tiling.shape):
        impulse = np.zeros(field.camera_shape)
        impulse[tuple(origin + pixel)] = 1
        responses.append(fft.fft2(field.blur_adjoint(impulse) * sample, norm="ortho").ravel())
    responses = np.array(responses)
    exact = ((responses * field.speckle_spectrum.ravel()) @ responses.conj().T).real

    windows = sample.take(tiling.points_of(origin[None], field))
    factor = tiling.projector.forward(windows, len(exact))[0] @ tiling.basis.T
    assert np.linalg.norm(factor.T @ factor - exact) < 0.02 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "kld") for name in FIELDS]
    + [(name, "variance") for name in FIELDS if name != "holograms"],
)
def test_misfits_match_finite_differences(name, method):
    field, rng = precise(name), np.random.default_rng(0)
    observation = observe(field, rng)
    sample, direction = rng.uniform(0.5, 1.5, field.shape), rng.normal(size=field.shape)
    steps = (
        measure_divergence(observation, sample)
        if method == "kld"
        else measure_variance(observation)
    )
    misfit = finish(steps)
    mean = (
        None
        if field.model.signal.parts == 2
        else MeanTerm(field, observation.mean, 0.8, rejects_haze=True)
    )
    above, below = (misfit(sample + step * direction, mean)[0] for step in (1e-4, -1e-4))
    assert np.vdot(misfit(sample, mean)[1], direction) == pytest.approx(
        (above - below) / 2e-4, rel=1e-4
    )


@pytest.mark.parametrize(
    ("name", "tolerance"), [("2D", 0.03), ("coherent", 0.06), ("uncorrelated", 1e-9)]
)
def test_variance_model_matches_the_diagonal_of_the_dense_covariance(name, tolerance):
    field = precise(name)
    sample = np.random.default_rng(0).gamma(0.5, 2, field.shape)
    psf = fft.ifft2(field.transfer)
    points = [(y, x) for y in range(0, field.shape[0], 5) for x in range(0, field.shape[1], 7)]
    rows, columns = np.indices(field.shape, sparse=True)
    exact = [
        (
            np.abs(fft.ifft2(psf[y - rows, x - columns] * sample, norm="ortho")) ** 2
            * field.speckle_spectrum
        ).sum()
        for y, x in points
    ]
    found = VarianceModel(field, field.transfer)(sample)[0][tuple(np.transpose(points))]
    assert np.linalg.norm(found - exact) < tolerance * np.linalg.norm(exact)


def test_roughness_matches_finite_differences_and_ignores_brightness():
    field, rng = precise("2D"), np.random.default_rng(0)
    root, direction = rng.gamma(2, 1, field.shape), rng.normal(size=field.shape)
    penalty = Roughness(field, 3.0, root**2, level=1)
    value, gradient = penalty(root)
    above, below = (penalty(root + step * direction)[0] for step in (1e-5, -1e-5))
    assert np.vdot(gradient, direction) == pytest.approx((above - below) / 2e-5, rel=1e-6)
    assert Roughness(field, 3.0, 49 * root**2, level=49)(7 * root)[0] == pytest.approx(value)


def flat_observation(field, frame_count=200):
    ones = np.ones(field.camera_shape, field.dtype)
    return Observation(field, list, frame_count, ones, ones)


@pytest.mark.parametrize("along", [0, 120])
def test_directed_roughness_matches_finite_differences_and_ignores_brightness(along):
    field, rng = precise("2D"), np.random.default_rng(0)
    root, direction = rng.gamma(2, 1, field.shape), rng.normal(size=field.shape)
    stripes = 2 + np.cos(2 * np.pi * np.indices(field.shape).sum(axis=0) / 6)
    observation = flat_observation(field)
    penalty = DirectedRoughness(observation, 3.0, stripes, 1, along)
    value, gradient = penalty(root)
    above, below = (penalty(root + step * direction)[0] for step in (1e-5, -1e-5))
    assert np.vdot(gradient, direction) == pytest.approx((above - below) / 2e-5, rel=1e-6)
    brighter = DirectedRoughness(observation, 3.0, 49 * stripes, 49, along)
    assert brighter(7 * root)[0] == pytest.approx(value)


def test_the_penalties_of_a_pool_and_its_structures_match_finite_differences():
    field, rng = precise("2D"), np.random.default_rng(0)
    root, direction, weight, *tangent = rng.uniform(0.5, 2, (5, *field.shape))
    for penalty in (StepPenalty(field, weight), SlopePenalty(field, weight, tangent, weight)):
        above, below = (penalty(root + step * direction)[0] for step in (1e-5, -1e-5))
        assert np.vdot(penalty(root)[1], direction) == pytest.approx((above - below) / 2e-5)
    ramp = np.indices(field.shape)[1] / field.points_per_nyquist_px[1]
    even = StepPenalty(field, np.ones(field.shape))
    assert even(ramp)[0] == pytest.approx(ramp[:, 1:].size / 2)


def test_the_chance_gradient_is_the_difference_between_the_halves_own():
    field, rng = precise("2D"), np.random.default_rng(0)
    frames = rng.normal(size=(16, *field.camera_shape))
    frames -= frames.mean(axis=0)
    ones = np.ones(field.camera_shape)
    observation = Observation(field, lambda: [frames[:5], frames[5:]], 16, ones, ones)
    sample = rng.uniform(0.5, 1.5, field.shape)
    whole = replace(finish(measure_divergence(observation, sample, None, True)), is_quasi=True)
    gradient, chance = whole.gradient_and_chance(sample, MeanTerm(field, ones, 0.8, True))
    for sign, own in zip((1, -1), frames.reshape(4, 2, 2, *ones.shape).swapaxes(0, 1), strict=True):
        mean = MeanTerm(field, ones + own.mean(axis=(0, 1)), 0.8, True)
        expected = 2 * whole.of_half(sign)(sample, mean)[1]
        np.testing.assert_allclose(gradient + sign * chance, expected, atol=1e-8)


def test_one_grid_with_the_others_defect_follows_the_gradient_of_both():
    field, rng = Field.around(PLANE, (96, 96)), np.random.default_rng(0)
    sample, change = (
        field.smoothed(x, 0.5)
        for x in rng.normal([[[10]], [[0]]], 3, (2, *field.shape)).astype("f4")
    )
    frames = rng.normal(0, 2, (16, *field.camera_shape)).astype("f4")
    frames += [field.blur(sample * x) for x in rng.normal(0, 3, (16, *field.shape)).astype("f4")]
    observation = replace(flat_observation(field, 16), fluctuations=lambda: [frames])
    whole = finish(measure_divergence(observation, sample, None, True))
    corrected, inside = CorrectedGradient(whole), np.s_[24:-24, 24:-24]
    here, there = whole.gradient_and_chance(sample, None), whole(sample + change, None)[1]
    rounding = {"atol": 1e-4 * np.abs(here).max()}
    np.testing.assert_allclose(corrected.gradient_and_chance(sample, None), here, **rounding)
    error = corrected(sample + change, None)[1] - there
    assert 0 < error[inside].std() < 0.3 * (there - here[0])[inside].std()
    np.testing.assert_allclose(corrected(sample + change, None)[1], there, **rounding)


@pytest.mark.parametrize("pattern", [0, 0.05, 0.2])
def test_the_mean_is_damped_by_as_much_as_a_fixed_pattern_adds_to_its_noise(pattern):
    field, rng = Field.around(PLANE, (64, 64)), np.random.default_rng(0)
    noise, fixed = rng.normal(size=(2, 64, 64))
    mean = 10 + noise / 20 + pattern * fixed
    damping = fixed_pattern_damping(Observation(field, list, 400, mean, np.ones((64, 64))), 1)
    if not pattern:
        assert damping is None
    else:
        assert damping[-1, -1] == pytest.approx((1 + 400 * pattern**2) ** -0.5, rel=0.2)
        assert damping[0, 0] > 0.9  # there the speckle outweighs it


def test_a_ripple_costs_far_more_along_stripes_than_across_them():
    field = precise("2D")
    down, across = np.cos(8 * np.pi * np.indices(field.shape) / np.reshape(field.shape, (2, 1, 1)))
    even, directed = (
        DirectedRoughness(flat_observation(field), 3.0, 2 + down, 1, along) for along in (0, 120)
    )
    assert directed(across)[0] / even(across)[0] == pytest.approx(120, rel=0.01)
    assert directed(down)[0] / even(down)[0] == pytest.approx(ACROSS, rel=0.01)


@pytest.mark.parametrize("pixel_nm", [90, 65])
def test_the_even_penalty_is_the_squared_slope_whatever_the_pixel_size(pixel_nm):
    field = replace(Field.around(imaging_model(OPTICS, pixel_nm), (40, 40)), dtype=np.float64)
    penalty = DirectedRoughness(flat_observation(field), 1.0, np.ones(field.shape), 0, 0)
    size, points = field.shape[1], field.points_per_nyquist_px[1]
    waves = round(size / points)  # about the cutoff
    ripple = np.ones((field.shape[0], 1)) * np.cos(np.pi * waves * (np.arange(size) + 0.5) / size)
    squared_slope = (waves * points / size) ** 2 / 2
    half_nyquist_pixels = ripple.size * (2 / points) ** 2
    assert penalty(ripple)[0] == pytest.approx(half_nyquist_pixels * squared_slope, rel=0.06)


def test_a_second_phase_goes_on_without_evaluating_its_start_again():
    field, seen = precise("2D"), []

    def misfit(sample, mean):
        seen.append(sample)
        return np.sum((sample - 2) ** 2), 2 * (sample - 2)

    problem = Problem(flat_observation(field), misfit, None, 1)
    found = finish(problem.solve_in_phases(np.ones(field.shape), 1.0, [(0, 3), (30, 2)]))
    assert found.evaluations == len(seen) == len({each.tobytes() for each in seen})
    assert np.abs(found.point - 2).mean() < np.abs(seen[2] - 2).mean() < 1


def test_newton_steps_end_where_a_long_descent_does(monkeypatch):
    monkeypatch.setattr(newton, "FALL_TOLERANCES", (-2, -1))
    monkeypatch.setattr(newton, "REDRAWN_AFTER", 0)  # so that both have one penalty
    field, rng = precise("2D"), np.random.default_rng(0)
    observation, truth = flat_observation(field), field.smoothed(rng.gamma(1, 1, field.shape), 1)
    seen = field.blur(truth)

    def misfit(sample, mean):
        residual = field.blur(sample) - seen
        return 50 * np.vdot(residual, residual), 100 * field.blur_adjoint(residual)

    start = np.ones(field.shape)
    penalty = DirectedRoughness(observation, 1.0, start, 1, 0)

    def cost(flat):
        root = flat.reshape(field.shape)
        (value, slope), (rough, by_root) = misfit(root**2, None), penalty(root)
        return value + rough, (2 * root * slope + by_root).ravel()

    best = optimize.minimize(cost, start.ravel(), jac=True, method="L-BFGS-B")
    found = finish(newton.NewtonProblem(observation, misfit, None, 1).solve(start, 1.0, 80))
    assert cost(np.sqrt(found.point))[0] == pytest.approx(best.fun, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_newton_steps_do_not_ring_where_the_misfit_is_steeper_than_expected(seed):
    field, rng = Field.around(PLANE, (96, 96)), np.random.default_rng(seed)
    observation, start = flat_observation(field), np.full(field.shape, 10, np.float32)
    problem = newton.NewtonProblem(observation, None, None, 10)
    expected = ModelCurvature(observation, start, 0)
    spots = np.zeros_like(start)
    spots[40::50, 40::50] = rng.uniform(0.5, 1, spots[40::50, 40::50].shape)
    spots = field.smoothed(spots, 3)
    steepness = 0.6 + 1.6 * spots / spots.max()
    truth = start + field.smoothed(rng.normal(0, 6, field.shape).astype(np.float32), 1)

    def misfit(sample, mean):
        slope = steepness * expected(steepness * (sample - truth))
        return np.vdot(sample - truth, slope) / 2, slope

    error = finish(replace(problem, misfit=misfit).solve(start, 0.1, 25)).point - truth
    assert np.abs(error)[steepness > 0.8].max() < truth.std()  # one gain for all leaves 4 times it


@pytest.mark.parametrize("camera_shape", [(20, 24), (17, 15)])
def test_the_curvature_in_a_span_is_that_of_each_step(camera_shape):
    field, rng = Field.around(PLANE, camera_shape), np.random.default_rng(0)
    start, *steps = rng.uniform(1, 2, (4, *field.shape)).astype(np.float32)
    curvature, steps = ModelCurvature(flat_observation(field), start, 1), np.array(steps) - 1.5
    curvature.learn(steps[2], 0.7 * curvature(steps[2]) + steps[2])
    products, times = curvature.in_span(steps := steps[:2])
    each = np.array([curvature(step) for step in steps])
    expected = np.einsum("iyx,jyx->ij", steps, each, dtype=float)
    np.testing.assert_allclose(products, expected, atol=1e-4 * expected.max())
    mixed = np.tensordot([2, -3], each, 1)
    np.testing.assert_allclose(times(2, -3), mixed, atol=1e-4 * mixed.max())


@pytest.mark.parametrize("has_pool", [False, True])
@pytest.mark.parametrize("is_directed", [False, True])
def test_steps_lower_the_model_alike_in_c_and_in_numpy(monkeypatch, has_pool, is_directed):
    field, rng = Field.around(PLANE, (20, 26)), np.random.default_rng(0)
    start, step, weight, *tangent = rng.uniform(1, 2, (5, *field.shape)).astype(np.float32)
    curvature, step = ModelCurvature(flat_observation(field), start, 1), step - 1.5
    curvature.learn(step, 0.7 * curvature(step) + step)
    penalties = [StepPenalty(field, weight)] * has_pool
    penalties.append(SlopePenalty(field, weight, tangent * is_directed, weight / 10))
    roots, gradient = np.sqrt([start] * len(penalties)), curvature(field.smoothed(step, 0.5))
    found, rise = model_minimum(roots, gradient, curvature, penalties)
    change = (found**2 - roots**2).sum(axis=0)
    assert rise == pytest.approx(np.vdot(gradient + curvature(change) / 2, change), rel=1e-3)
    assert rise + penalty_of(penalties, found)[0] < 0.5 * penalty_of(penalties, roots)[0]
    monkeypatch.setattr("napari_speckle._kernels.library.compiled", None)
    in_numpy = model_minimum(roots, gradient, curvature, penalties)[0]
    assert np.linalg.norm(found - in_numpy) < 1e-3 * np.linalg.norm(found - roots)


def test_a_blind_last_step_gains_without_another_evaluation():
    scales = np.linspace(1, 10, 50)

    def descend(ends_blind):
        steps = minimise(
            lambda x: (scales @ (x - 1) ** 2 / 2, scales * (x - 1)),
            np.full(50, 1.2),
            lambda gradient: gradient / 8,
            most_evaluations=4,
            tolerance=0,
            ends_blind=ends_blind,
        )
        return finish(steps)

    seen, blind = descend(False), descend(True)
    assert seen.evaluations == blind.evaluations == 4
    assert scales @ (blind.point - 1) ** 2 < 0.5 * scales @ (seen.point - 1) ** 2


@pytest.mark.parametrize("name", ["2D", "coarse pixels", "coherent", "3D"])
def test_frames_in_pairs_have_the_variance_of_each_filtered_alone(name, monkeypatch):
    monkeypatch.setattr(filtered_frames, "_seam_taper", lambda field: np.ones(()))
    field, rng = precise(name), np.random.default_rng(0)
    observation = observe(field, rng)
    shifted = np.roll(fft.ifftn(field.transfer), 1, -1)  # so the filter is not symmetric
    interpolator = fft.fftn(field.as_data(shifted)) * (field.transfer != 0)
    frames = field.mirrored(np.concatenate(observation.fluctuations()))
    spectra = [np.tile(fft.fftn(frame), field.factors) * interpolator for frame in frames]
    wanted = sum(np.abs(fft.ifftn(each)) ** 2 for each in spectra) / observation.degrees_of_freedom
    found = finish(filtered_frames.variance_and_error(observation, interpolator))[0]
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


@quick
@given(st.tuples(*[st.integers(1, 12)] * 2), st.tuples(*[st.integers(0, 9)] * 2))
def test_the_highest_value_nearby_is_scipys(shape, reaches):
    image = np.random.default_rng(0).random(shape)
    wanted = ndimage.maximum_filter(image, [2 * reach + 1 for reach in reaches])
    np.testing.assert_array_equal(_filters.highest_within(image, list(reaches)), wanted)


def test_the_blocks_of_a_whole_frame_share_one_size():
    whole = (slice(0, 512),) * 2
    blocks = lay_out_blocks(PLANE, (512, 512), whole)
    assert len({span.stop - span.start for block in blocks for span in block.region}) == 1


def test_minimiser_finds_the_bottom_of_the_rosenbrock_valley():
    steps = minimise(
        lambda x: (optimize.rosen(x), optimize.rosen_der(x)),
        np.array([-1.2, 1, 0.5]),
        lambda gradient: gradient,
        most_evaluations=300,
        tolerance=1e-9,
    )
    np.testing.assert_allclose(finish(steps).point, 1, atol=1e-5)


@pytest.mark.parametrize("zoom", [1, 2, 3, 5])
def test_resampling_follows_the_pixel_centre_convention(zoom):
    field = precise("2D")

    def wave(points):
        length = field.shape[1] // 2
        return np.tile(
            np.cos(np.pi * 7 * (np.arange(length * points) + 0.5) / points / length),
            (field.shape[0] // 2 * points, 1),
        )

    np.testing.assert_allclose(resample(field, wave(2), (zoom, zoom)), wave(zoom), atol=1e-10)


@quick
@given(st.integers(8, 420), st.integers(20, 420), st.integers(0, 10), st.integers(1, 3))
def test_blending_blocks_of_one_image_returns_it(height, width, left, zoom):
    image = np.random.default_rng(0).random((height * zoom, width * zoom))
    wanted = (slice(0, height), slice(left, width))
    pieces = [
        (block, image[tuple(slice(span.start * zoom, span.stop * zoom) for span in block.region)])
        for block in lay_out_blocks(PLANE, (height, width), wanted)
    ]
    out = np.empty((height * zoom, (width - left) * zoom))
    blend(pieces, wanted, (zoom, zoom), out)
    np.testing.assert_allclose(out, image[:, left * zoom :], atol=1e-6)


@pytest.mark.parametrize("name", FIELDS)
def test_only_a_plane_of_fluorescence_starts_near(name):
    recipe, is_plane = FIELDS[name].recipe, name in ("2D", "coarse pixels", "uncorrelated")
    assert recipe.starts_near == recipe.directs_roughness == is_plane
    assert recipe.has_sampling_error and not (recipe.has_line_spectrum or recipe.fills_missing_cone)


@pytest.mark.parametrize(("most_runs", "runs"), [(2, 2), (4, 4), (100, 8)])
def test_the_halves_of_the_frames_alternate_in_equal_runs(most_runs, runs):
    halves = flat_observation(FIELDS["2D"], 24).halves(most_runs)
    np.testing.assert_array_equal(halves, np.repeat([0, 1] * (runs // 2), 24 // runs))


@pytest.mark.parametrize("name", ["2D", "3D"])
def test_trust_falls_towards_empty_pixels_in_their_own_plane_alone(name):
    field = FIELDS[name]
    empty = np.zeros(field.camera_shape, bool)
    assert (trust_beside(field, empty) == 1).all()
    empty.flat[0] = True
    trust = trust_beside(field, empty)[field.camera_points].reshape(-1, *empty.shape[-2:])
    assert 0 == trust[0, 0, 0] < trust[0, 0, 1] < trust[0, 0, -1] == 1
    assert (trust[1:] == 1).all()
