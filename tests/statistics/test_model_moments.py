import math

import numpy as np
import pytest
from scipy import fft

from napari_speckle._optics.imaging import imaging_model
from napari_speckle._optics.model import Grid
from napari_speckle._optics.optics import Optics
from napari_speckle._simulation.set_up import simulated_model
from napari_speckle._simulation.simulation import simulate
from napari_speckle._statistics.model_moments import model_moments
from napari_speckle._statistics.moments import moments

OIL = Optics(na=1.4, emission_nm=520, excitation_nm=488)
LASER = Optics(na=0.8, emission_nm=633, modality="coherent")
SOUND = Optics(modality="photoacoustic")


def error(estimate, exact):
    return np.linalg.norm(estimate - exact) / np.linalg.norm(exact)


def circulant(spectrum):
    kernel = fft.ifftn(spectrum)
    index = np.indices(kernel.shape).reshape(kernel.ndim, -1)
    return kernel[tuple(index[:, :, None] - index[:, None, :])]


@pytest.mark.parametrize("optics", [OIL, LASER])
@pytest.mark.parametrize("shape", [(9, 8), (3, 8, 8)])
def test_model_moments_match_the_dense_formula(optics, shape):
    set_up = {"pixel_nm": 80, "z_step_nm": 200 if len(shape) == 3 else None}
    model = imaging_model(optics, **set_up)
    grid, sample = Grid(shape, model.voxel_nm), np.random.default_rng(0).random(shape)
    lit = circulant(model.transfer(grid)) * sample.ravel()
    dense = lit @ circulant(model.illumination.spectrum(grid)) @ lit.conj().T
    everything, pixel = (slice(None),) * len(shape), (0, 0, 5)[-len(shape) :]
    exact = model_moments(
        sample, optics=optics, upsample=1, region=everything, pixel=pixel, **set_up
    )
    np.testing.assert_allclose(exact.mean.ravel(), model.illumination.mean * lit.sum(axis=1))
    np.testing.assert_allclose(exact.variance.ravel(), dense.diagonal())
    np.testing.assert_allclose(exact.covariance_map.ravel(), dense[:, 5], atol=1e-12)
    np.testing.assert_allclose(exact.covariance, dense, atol=1e-12)


@pytest.mark.parametrize(
    ("shape", "set_up"),
    [
        ((20, 20), {"optics": OIL, "pixel_nm": 85}),
        ((12, 12), {"optics": OIL, "pixel_nm": 130, "upsample": 1}),
        ((8, 12, 12), {"optics": OIL, "pixel_nm": 85, "z_step_nm": 230, "upsample": 1}),
        ((12, 12), {"optics": LASER, "pixel_nm": 300}),
        ((4, 8, 8), {"optics": LASER, "pixel_nm": 300, "z_step_nm": 600}),
        ((4, 8, 8), {"optics": LASER, "pixel_nm": 300, "z_step_nm": 600, "holograms": True}),
        ((12, 12), {"optics": SOUND, "pixel_nm": 30_000}),
    ],
)
def test_simulated_moments_converge_to_the_model(shape, set_up):
    result = simulate("beads", shape=shape, frames=8000, periodic=True, snr_db=math.inf, **set_up)
    region = np.s_[1:3, 2:8, 2:8][1 - result.frames.ndim :]
    exact = model_moments(result.truth, region=region, **set_up)
    few = moments(result.frames[:100], region=region)
    many = moments(result.frames, region=region, correct_spoilt=False)  # screening takes longest
    assert np.linalg.norm(many.mean - exact.mean) < 0.03 * np.linalg.norm(exact.standard_deviation)
    assert error(many.variance, exact.variance) < 0.06
    assert error(many.covariance, exact.covariance) < 0.08
    assert error(many.covariance, exact.covariance) < error(few.covariance, exact.covariance) / 3


@pytest.fixture(scope="module")
def uncorrelated():
    sample = np.zeros((32, 32))
    sample[[13, 16, 18], [14, 18, 13]] = 1, 0.8, 0.9
    result = simulate(
        sample, optics=SOUND, pixel_nm=30_000, frames=6000, snr_db=math.inf, periodic=True
    )
    return result.truth, moments(result.frames, cumulants=(2, 3, 4), correct_spoilt=False).cumulants


@pytest.mark.parametrize(("order", "tolerance"), [(2, 0.06), (3, 0.15), (4, 0.3)])
def test_cumulants_are_the_sample_and_the_psf_to_that_power(uncorrelated, order, tolerance):
    truth, cumulants = uncorrelated
    transfer = simulated_model(SOUND, 30_000).transfer(Grid((32, 32), (15_000, 15_000)))
    at = (np.arange(16 * order) + 0.5) * 2 / order - 0.5  # in pixels of the truth
    expected = 0
    for y, x in np.argwhere(truth):
        down, across = (np.exp(2j * np.pi * np.outer(at - p, fft.fftfreq(32))) for p in (y, x))
        psf = (down @ transfer @ across.T).real / truth.size
        # The n-th cumulant of an exponential variable is (n − 1)!.
        expected += math.factorial(order - 1) * (truth[y, x] * psf) ** order
    assert error(cumulants[order], expected) < tolerance
