"""The shortcuts of a z-stack's fit, against the plain formulas."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from napari_speckle import Optics, Settings, Stack
from napari_speckle._base.steps import finish
from napari_speckle._pipeline.request.plan import make_plan
from napari_speckle._solvers.field import Field
from napari_speckle._solvers.priors.volume import Laplacian, StackPrior
from napari_speckle._solvers.variance.misfit import VarianceModel
from napari_speckle._solvers.z_stack.moments import StackMoments, band_limited, variance_field

SET_UPS = [
    (Optics(na=1.4, emission_nm=520), 90, 200),
    (Optics(na=0.8, emission_nm=610), 130, 700),  # fine pixels
    (Optics(na=1.2, emission_nm=670, excitation_nm=405), 190, 350),  # coarse ones, fine speckle
]


@pytest.fixture(params=SET_UPS, scope="module")
def field(request):
    optics, pixel_nm, z_step_nm = request.param
    frames = np.random.default_rng(0).random((9, 5, 15, 20))
    stack = Stack(data=frames, axes="TZYX", pixel_nm=pixel_nm, z_step_nm=z_step_nm)
    model = finish(make_plan(stack, Settings(optics=optics, frame_axis="T"))).models[0]
    return replace(Field.around(model, frames.shape[1:]), dtype=np.float64)


def test_the_moments_are_those_of_the_whole_fine_grid_and_have_a_true_pullback(field):
    rng, coarse = np.random.default_rng(0), variance_field(field)
    assert np.prod(coarse.shape) < np.prod(field.shape)
    sample = field.smoothed(rng.random(field.shape) ** 40, 0.4)
    moments = StackMoments(field, coarse, np.ones(field.shape[1:]))
    variance, mean, pull_back = moments(sample)
    np.testing.assert_allclose(mean, field.blur(sample), atol=1e-5 * mean.max())
    fine = VarianceModel(field, field.transfer)(sample)[0][field.inner[0]]
    expected = band_limited(fine, coarse.shape)
    assert np.linalg.norm(variance - expected) < 0.03 * np.linalg.norm(expected)

    step = 1e-4 * rng.normal(size=field.shape)
    weights = [rng.normal(size=each.shape) for each in (variance, mean)]
    above, below = (sum(map(np.vdot, weights, moments(sample + s)[:2])) for s in (step, -step))
    assert np.vdot(pull_back(*weights), step) == pytest.approx((above - below) / 2, rel=1e-5)


def test_the_laplacian_is_about_the_squared_frequency_in_every_direction(field):
    point = np.zeros(field.shape)
    point[4, 9, 9] = 1
    laplacian, squared = Laplacian(field), field.as_filter(field.fineness**2)
    response = np.abs(fft.rfftn(laplacian(point)))
    np.testing.assert_allclose(response, laplacian.response, atol=1e-9)
    is_resolved = (squared > 0) & (squared < 1.3**2)
    assert np.abs(np.log(response[is_resolved] / squared[is_resolved])).max() < 0.55


def test_no_root_has_a_negative_roughness_however_uneven_the_weights(field):
    rng = np.random.default_rng(0)
    prior = StackPrior(field, 1e4 * rng.random((1, *field.shape)) ** 200, 1.0, 1.0, 0.0)
    slow = field.smoothed(rng.random(field.shape), 3)
    assert prior(slow)[0] > 0 and prior(slow + 5)[0] == pytest.approx(prior(slow)[0], rel=1e-4)
