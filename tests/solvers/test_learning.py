"""The gradient in the optics, the information on them, and the test of the fit."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from scoring import OPTICS, PIXEL_NM, scene

from napari_speckle import Microscope
from napari_speckle._base.steps import finish
from napari_speckle._optics.imaging import imaging_model
from napari_speckle._optics.measured.illumination import measured_illumination
from napari_speckle._solvers.blind import parameters
from napari_speckle._solvers.blind.fit_check import misfit_map
from napari_speckle._solvers.blind.joint import FitState, one_round
from napari_speckle._solvers.blind.parameters import (
    COUNT,
    FieldOptics,
    field_terms,
    with_departures,
)
from napari_speckle._solvers.blind.patch import JointMisfit, Patch, informations, prepare_patch
from napari_speckle._solvers.field import Field
from napari_speckle._solvers.kld.divergence import measure_divergence
from napari_speckle._solvers.kld.tiles import staggered_tiling
from napari_speckle._solvers.observation import Observation

MODEL = imaging_model(OPTICS, PIXEL_NM, vectorial=True)
CENTRE = field_terms(0, 0)
STRIPES = 1 + np.cos(0.9 * np.arange(64) + np.arange(3)[:, None, None] * 2 * np.pi / 3)
FRINGES = measured_illumination(STRIPES * STRIPES.swapaxes(1, 2), 45)


def observed(frames, model=MODEL):
    field = replace(Field.around(model, frames.shape[1:]), dtype=np.float64)
    mean = frames.mean(axis=0)
    return Observation(field, lambda: [frames - mean], len(frames), mean, mean.clip(0) + 2.25)


def photons(simulation):
    return (simulation.frames - 100.0) / 2


@pytest.mark.parametrize("model", [MODEL, replace(MODEL, illumination=FRINGES)])
def test_the_gradient_in_the_optics_matches_finite_differences(model):
    rng = np.random.default_rng(0)
    observation = observed(photons(scene(size=12, frames=30)), model)
    sample = rng.uniform(20, 150, observation.field.shape)
    tiling = staggered_tiling(observation.field, is_plain=True, is_wide=True)
    divergence = finish(measure_divergence(observation, sample, tiling))
    patch = Patch.of(observation, divergence, sample, CENTRE)
    values, free = rng.normal(0, 0.04, COUNT), np.ones(COUNT, bool)
    found = patch.misfit(values, free)

    def slope(by_sample, by_optics):
        costs = [
            replace(patch, sample=sample + step * by_sample).misfit(values + step * by_optics).cost
            for step in (1e-6, -1e-6)
        ]
        return (costs[0] - costs[1]) / 2e-6

    slopes = [slope(0, unit) for unit in np.eye(COUNT)]
    np.testing.assert_allclose(found.by_optics, slopes, rtol=5e-3, atol=1e-2)
    direction = rng.normal(0, 50, sample.shape)
    assert np.vdot(found.by_samples[0], direction) == pytest.approx(slope(direction, 0), rel=1e-4)


def test_the_information_is_the_curvature_at_exact_moments():
    observation = observed(photons(scene(size=8, frames=30)))
    field, values = observation.field, np.zeros(COUNT)
    sample = np.random.default_rng(0).gamma(1, 100, field.shape)
    divergence = finish(
        measure_divergence(
            observation, sample, staggered_tiling(field, is_plain=True, is_wide=True)
        )
    )
    (batch,) = divergence.batches
    windows = sample.take(batch.points)
    factor = divergence.tiling.projector.forward(windows, batch.noise.shape[-1])
    batch.measured = factor.swapaxes(1, 2) @ factor + batch.noise
    patch = Patch.of(observation, divergence, sample, CENTRE)
    (information,) = informations([patch], values, np.full(COUNT, 1e-4))
    for index in (parameters.ATTENUATION, parameters.COMA[0], parameters.RADIAL[2]):
        steps = np.outer([-2e-3, 0, 2e-3], np.arange(COUNT) == index)
        low, middle, high = (patch.misfit(step).cost for step in steps)
        curvature = (low - 2 * middle + high) / 2e-3**2
        assert information[index, index] == pytest.approx(curvature, rel=0.05)


def test_patches_that_are_taken_together_give_what_each_does():
    rng, patches, samples = np.random.default_rng(0), [], []
    for size, brightness in ((12, 0.05), (24, 1)):  # so their tiles keep different components
        observation = observed(photons(scene(size=size, frames=30)))
        samples.append(brightness * rng.uniform(20, 150, observation.field.shape))
        tiling = staggered_tiling(observation.field, is_plain=True, is_wide=True)
        divergence = finish(measure_divergence(observation, samples[-1], tiling))
        divergence = replace(divergence, tiling=replace(tiling, weight=1.0))
        patches.append(Patch.of(observation, divergence, samples[-1], CENTRE, *patches))
    values, free, steps = rng.normal(0, 0.04, COUNT), np.ones(COUNT, bool), np.full(COUNT, 0.01)
    apart = [patch.misfit(values, free) for patch in patches]
    joined = JointMisfit(patches)(samples, values, free)
    assert joined.cost == pytest.approx(sum(each.cost for each in apart))
    np.testing.assert_allclose(joined.by_optics, sum(each.by_optics for each in apart), 1e-6, 1e-6)
    for found, each in zip(joined.by_samples, apart, strict=True):
        np.testing.assert_allclose(found, each.by_samples[0], 1e-6, 1e-9)
    dim, bright = (patch.batches[0].noise.shape[-1] for patch in patches)
    assert dim < bright and patches[0].optics == patches[1].optics
    for patch, found in zip(patches, informations(patches, values, steps), strict=True):
        np.testing.assert_allclose(found, informations([patch], values, steps)[0], 1e-6, 1e-6)


def test_a_fit_changes_nothing_that_it_is_given():
    observation = observed(photons(scene(size=12, frames=60)))
    patch = finish(prepare_patch(observation, CENTRE, None))
    before = deepcopy((patch.sample, patch.haze_powers))
    spread = 0.1 * parameters.only(np.zeros((COUNT, parameters.TERMS)), parameters.HAZE)
    state = FitState([patch], spread / 2, spread)
    first, second = (finish(one_round(state)) for _ in range(2))
    patch.with_local_haze(first.coefficients[:, 0])
    assert first.cost == second.cost and not np.array_equal(first.coefficients, spread / 2)
    np.testing.assert_equal((patch.sample, patch.haze_powers), before)
    np.testing.assert_equal(state.coefficients, spread / 2)


def test_the_true_model_passes_everywhere_and_another_fails_only_where_it_is_wrong():
    simulation = scene(size=48, microscope=Microscope(), photons=1000)
    observation = observed(photons(simulation))
    field = observation.field
    contrast = 0.765  # of circularly polarised speckle at this NA
    margins = [[2 * side for side in margin] for margin in field.margins_px]
    sample = contrast * np.pad(simulation.truth, margins, "symmetric").astype(float)
    assert finish(misfit_map(observation, sample)).max() < 1

    shaken = photons(simulation)
    shaken[::2, :, :20] = np.roll(shaken[::2, :, :20], 2, axis=1)
    misfit = finish(misfit_map(observed(shaken), sample))
    assert np.median(misfit[:, :16]) > 1 > misfit[:, 32:].max()

    blurred = with_departures(MODEL, 0.12 * (np.arange(COUNT) == parameters.DEFOCUS))
    assert np.median(finish(misfit_map(observed(photons(simulation), blurred), sample))) > 1


def test_one_psf_serves_a_length_over_which_the_focus_hardly_changes():
    coefficients = np.zeros((COUNT, parameters.TERMS))
    coefficients[parameters.DEFOCUS, 2] = 0.14
    centre, limits = np.array([50, 100]), np.array([[0, 0], [100, 200]])
    optics = FieldOptics(coefficients, centre, centre, limits)
    along_y, along_x = optics.steady_lengths_px()
    assert along_y == np.inf
    change = optics.at(50, 100 + along_x / 2) - optics.at(50, 100)
    assert change[parameters.DEFOCUS] == pytest.approx(parameters.STEADY_WAVES)
    np.testing.assert_array_equal(optics.at(50, 900), optics.at(50, 200))
