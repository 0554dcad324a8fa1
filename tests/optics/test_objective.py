"""The PSF and the speckle that are fitted, against closed forms, the simulator and differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_speckle import Microscope, Optics
from napari_speckle._optics.measured.blur import nearest_objective
from napari_speckle._optics.model import Grid
from napari_speckle._optics.optics import detection_pupil, illumination_pupil
from napari_speckle._optics.theory.airy import AiryBlur, PupilSpeckle
from napari_speckle._optics.theory.objective import MODES, Objective
from napari_speckle._optics.theory.speckle import SHAPE_PARAMETERS, RealSpeckle
from napari_speckle._simulation.set_up import simulated_model

OPTICS = Optics(na=1.4, emission_nm=520, excitation_nm=488)
PERFECT = Objective.of(detection_pupil(OPTICS))
SPECKLE = RealSpeckle.of(illumination_pupil(OPTICS))
GRID = Grid((192, 200), (45.0, 45.0))
quick = settings(max_examples=10, deadline=None, derandomize=True)


def with_waves(**waves):
    return replace(PERFECT, waves=tuple(waves.get(mode, 0.0) for mode in MODES))


def test_without_vectorial_light_they_are_the_airy_pattern_and_its_speckle():
    scalar = replace(PERFECT, vectorial_share=0).transfer(GRID)
    np.testing.assert_allclose(scalar, AiryBlur(1.4, 520).transfer(GRID), atol=0.012)
    exact = PupilSpeckle(1.4, 488).spectrum(GRID)
    found = replace(SPECKLE, rim_sine=0).spectrum(GRID)
    np.testing.assert_allclose(found, exact, atol=0.025 * exact.max())


@pytest.mark.parametrize("mode", [None, *MODES])
def test_the_psf_is_that_of_the_simulator(mode):
    microscope = Microscope(**{f"{mode}_waves": 0.08} if mode in MODES[1:] else {})
    if mode == "defocus":
        microscope = Microscope(defocus_nm=0.08 * PERFECT.defocus_nm_per_wave)
    simulated = simulated_model(OPTICS, 90, microscope=microscope).blur.transfer(GRID)
    np.testing.assert_allclose(with_waves(**{str(mode): 0.08}).transfer(GRID), simulated, atol=0.02)


@quick
@given(st.integers(0, 1000))
def test_the_gradient_in_the_pupil_matches_finite_differences(seed):
    rng, grid = np.random.default_rng(seed), Grid((30, 33), (50.0, 50.0))
    values = rng.normal(0, 0.07, 3 + len(MODES))
    weights = rng.normal(size=grid.shape) + 1j * rng.normal(size=grid.shape)
    direction = rng.normal(size=len(values))
    above, below = (
        np.vdot(weights, PERFECT.departed(values + step * direction).transfer(grid)).real
        for step in (1e-7, -1e-7)
    )
    gradient = PERFECT.departed(values).gradient(grid, weights)
    assert gradient @ direction == pytest.approx((above - below) / 2e-7, rel=1e-4)


@quick
@given(st.integers(0, 1000), st.booleans())
def test_speckle_of_any_shape_has_a_variance_of_one_within_its_cutoff(seed, is_two_photon):
    shape = np.random.default_rng(seed).normal(0, 0.15, SHAPE_PARAMETERS)
    speckle = replace(SPECKLE, is_two_photon=is_two_photon).departed(shape)
    grid = Grid((256, 256), (0.45 / speckle.cutoff_per_nm[-1],) * 2)
    spectrum = speckle.spectrum(grid)
    assert spectrum.mean() == pytest.approx(1, abs=0.01) and spectrum.min() >= 0
    assert not spectrum[grid.lateral_frequency_per_nm() > speckle.cutoff_per_nm[-1]].any()
    np.testing.assert_allclose(spectrum, np.roll(spectrum[::-1, ::-1], 1, (0, 1)), atol=1e-9)


def test_an_even_pupil_has_the_grain_of_its_aperture():
    grains_nm = SPECKLE.grain_nm()
    np.testing.assert_allclose(grains_nm, 488 / 2.8)


def test_a_pupil_is_retrieved_from_its_psf():
    microscope = Microscope(coma_x_waves=0.07, astigmatism_waves=0.06, spherical_waves=0.05)
    found = nearest_objective(simulated_model(OPTICS, 90, microscope=microscope).blur, PERFECT)
    truth = with_waves(coma_x=0.07, astigmatism=0.06, spherical=0.05)
    np.testing.assert_allclose(np.abs(found.waves), truth.waves, atol=0.02)
    assert found.waves[MODES.index("coma_x")] > 0
