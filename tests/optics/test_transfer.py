import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft

from napari_speckle._optics.imaging import imaging_model
from napari_speckle._optics.model import Grid
from napari_speckle._optics.optics import Optics
from napari_speckle._optics.pupil import Pupil
from napari_speckle._optics.theory.airy import AiryBlur
from napari_speckle._optics.theory.coherent import CoherentBlur, FieldSpeckle
from napari_speckle._optics.theory.defocus import DefocusBlur, VolumeSpeckle

PUPIL = Pupil(1.2, 520, 1.333)


def focus(grid):
    """The field near a focus, as a plain sum of plane waves."""
    depth = grid.shape[0]
    z = np.where(np.arange(depth) < depth / 2, np.arange(depth), np.arange(depth) - depth)
    lateral = grid.lateral_frequency_per_nm()
    k = 1.333 / 520
    axial = np.sqrt(np.maximum(k**2 - lateral**2, 0)) - k
    phase = 2 * np.pi * axial * grid.spacing_nm[0] * z[:, None, None]
    field = fft.ifft2((lateral <= 1.2 / 520) * np.exp(1j * phase))
    return field / field[0, 0, 0]


def test_defocus_blur_is_the_intensity_of_a_focus():
    grid = Grid((17, 256, 256), (200, 90, 90))
    psf = fft.ifftn(DefocusBlur(PUPIL).transfer(grid)).real
    np.testing.assert_allclose(psf / psf.max(), np.abs(focus(grid)) ** 2, atol=3e-3)


def test_one_plane_is_the_airy_pattern_and_the_cone_is_missing():
    transfer = DefocusBlur(PUPIL).transfer(Grid((12, 20, 24), (200, 90, 90)))
    flat = AiryBlur(1.2, 520).transfer(Grid((20, 24), (90, 90)))
    np.testing.assert_allclose(transfer.sum(axis=0), flat, atol=1e-12)
    np.testing.assert_allclose(transfer[1:, 0, 0], 0, atol=1e-12)


def test_volume_speckle_has_the_covariance_of_a_gaussian_field():
    grid = Grid((24, 128, 128), (200, 90, 90))
    covariance = fft.ifftn(VolumeSpeckle(PUPIL).spectrum(grid)).real
    np.testing.assert_allclose(covariance, np.abs(focus(grid)) ** 2, atol=0.015)


@pytest.mark.parametrize("depth", [1, 2, 5, 8])
def test_coherent_blur_is_exact_in_every_plane(depth):
    grid = Grid((depth, 10, 12), (300, 150, 150))
    field = fft.ifftn(CoherentBlur(PUPIL, 3).transfer(grid))
    np.testing.assert_allclose(field / field[0, 0, 0], focus(grid), atol=1e-12)


def test_field_covariance_tends_to_the_focus_as_the_grid_deepens():
    errors = []
    for depth in (8, 32):
        grid = Grid((depth, 24, 24), (300, 150, 150))
        covariance = fft.ifftn(FieldSpeckle(PUPIL, 3).spectrum(grid))
        errors.append(np.abs(covariance - focus(grid))[:3].max())
    assert errors[1] < min(errors[0] / 8, 0.01)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    modality=st.sampled_from(["fluorescence", "coherent"]),
    shape=st.lists(st.integers(1, 9), min_size=2, max_size=3),
    na=st.floats(0.1, 1.7),
    sampling=st.floats(0.2, 3),
    z_step_nm=st.floats(50, 1000),
)
def test_every_grid_keeps_the_contract(modality, shape, na, sampling, z_step_nm):
    optics = Optics(na=na, emission_nm=520, modality=modality)
    model = imaging_model(
        optics, sampling * 130 / na, z_step_nm=z_step_nm if len(shape) == 3 else None
    )
    grid = Grid(tuple(shape), model.voxel_nm)
    transfer, spectrum = model.blur.transfer(grid), model.illumination.spectrum(grid)
    assert transfer.shape == spectrum.shape == grid.shape
    assert np.abs(transfer).max() == pytest.approx(1)
    assert spectrum.min() >= 0
    assert spectrum.mean() == pytest.approx(1)
    beyond = grid.lateral_frequency_per_nm() > 1.001 * model.blur.cutoff_per_nm[-1]
    assert not np.any(transfer * beyond)
