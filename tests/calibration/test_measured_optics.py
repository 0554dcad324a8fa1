import pickle

import numpy as np
import pytest
from calibration.calibration_scenes import (
    Scene,
    airy,
    bead_image,
    blurred,
    fringes,
    model_for,
    radius,
    speckle,
)
from scipy import fft

from napari_speckle._base.errors import SpeckleError
from napari_speckle._base.steps import finish
from napari_speckle._calibration import KnownCalibration, slide_illumination
from napari_speckle._optics.measured.blur import measured_blur
from napari_speckle._optics.measured.illumination import measured_illumination
from napari_speckle._optics.model import Grid

CUTOFF_PER_NM = 1 / 200
TILE = Grid((60, 60), (50, 50))


def photographed(image, photons=3e5):
    return 100 + np.random.default_rng(0).poisson(20 + photons * image)


def airy_on(grid):
    return airy(grid.lateral_frequency_per_nm(), CUTOFF_PER_NM)


@pytest.mark.parametrize("pixel_nm", [45, 95])
@pytest.mark.parametrize("grid", [TILE, Grid((201, 300), (80, 80))])
def test_a_noisy_off_centre_bead_gives_the_airy_transfer(pixel_nm, grid):
    image = photographed(bead_image(pixel_nm, (40.3, 55.6), 96))
    image[70, 20] = image[45, 70] = 60_000
    blur = pickle.loads(pickle.dumps(measured_blur(image, pixel_nm)))
    transfer = blur.transfer(grid)
    assert np.abs(transfer - airy_on(grid)).max() < 0.04
    assert transfer[0, 0] == pytest.approx(1)
    assert blur.cutoff_per_nm[-1] == pytest.approx(CUTOFF_PER_NM, rel=0.08)
    assert not transfer[grid.lateral_frequency_per_nm() > blur.cutoff_per_nm[-1]].any()


def test_the_pixels_blur_is_counted_once():
    transfer = measured_blur(bead_image(95, (64, 64), 128), 95).transfer(TILE)
    assert transfer[0, 10].real == pytest.approx(airy_on(TILE)[0, 10], rel=0.04)


def test_asymmetry_is_kept():
    image = bead_image(60, (32, 32), coma=0.2)
    grid = Grid(image.shape, (60, 60))
    along_y, along_x = grid.frequencies_per_nm()
    exact = fft.fft2(fft.ifftshift(image)) / np.sinc(60 * along_y) / np.sinc(60 * along_x)
    centre = np.sum(image**2 * (np.arange(64) - 32)) / np.sum(image**2)
    exact *= np.exp(2j * np.pi * along_x * 60 * centre)
    assert np.abs(exact.imag).max() > 0.1
    assert np.abs(measured_blur(photographed(image), 60).transfer(grid) - exact).max() < 0.06


def test_a_z_stack_gives_the_focal_plane_or_a_volume():
    waves = 0.2 * (np.arange(15) - 6)
    planes = np.stack([bead_image(90, (30.2, 35), defocus=amount) for amount in waves])
    stack = photographed(planes)
    assert np.abs(measured_blur(stack, 90).transfer(TILE) - airy_on(TILE)).max() < 0.05

    blur = measured_blur(stack, 90, z_step_nm=150, volume=True)
    psf = fft.ifftn(blur.transfer(Grid((32, 64, 64), (75, 90, 90)))).real
    assert psf.argmax() == 0
    on_axis = psf[:10:2, 0, 0] / psf[0, 0, 0]
    np.testing.assert_allclose(on_axis, np.sinc(waves[6:11]) ** 2, atol=0.05)
    assert blur.cutoff_per_nm[0] == pytest.approx(0.2 / 150, rel=0.6)


@pytest.mark.parametrize(("noise", "offset"), [(0, 0), (0.003, 0.5)])
def test_a_photoacoustic_pulse_stays_signed_and_band_pass(noise, offset):
    def band(frequency_per_px):
        return np.sin(np.pi * np.minimum(frequency_per_px / 0.3, 1)) ** 2

    pulse = np.roll(fft.ifft2(band(radius((80, 80)))).real, (30, 45), (0, 1))
    image = pulse / pulse.max() + offset + np.random.default_rng(0).normal(0, noise, pulse.shape)
    blur, grid = measured_blur(image, 2e4, signed=True), Grid((60, 60), (1e4, 1e4))
    error = np.abs(blur.transfer(grid) - band(grid.lateral_frequency_per_nm() * 2e4))
    # Uncropped, the noise would put this standard error on every frequency.
    standard_error = noise * pulse.max() * np.sqrt(pulse.size)
    assert error.max() < 0.005 + 1.5 * standard_error
    assert blur.cutoff_per_nm[-1] * 2e4 == pytest.approx(0.3, rel=0.1)


def test_unusable_bead_images_are_refused():
    bead = bead_image(80, (32, 32))
    for image, options, cause in [
        (photographed(0 * bead), {}, "No bead"),
        (photographed(0 * bead), {"signed": True}, "No bead"),
        (np.ones((64, 64)), {}, "No bead"),
        (photographed(bead + 0.7 * np.roll(bead, 12, 1)), {}, "2 bright spots"),
        (photographed(np.roll(bead, 31, 0))[32:], {}, "edge"),
        (photographed(bead).clip(0, 5000), {}, "saturated"),
        (bead * np.nan, {}, "NaN"),
        (np.stack([bead] * 3, axis=-1), {}, "greyscale"),
        (bead, {"volume": True, "z_step_nm": 100}, "z-stack"),
        (np.stack([bead] * 5), {"volume": True}, "z-step"),
    ]:
        with pytest.raises(SpeckleError, match=cause):
            measured_blur(image, 80, **options)


def assert_is_speckle(illumination, grid, tolerance):
    spectrum, expected = illumination.spectrum(grid), airy_on(grid) / airy_on(grid).mean()
    assert spectrum.min() >= 0
    assert spectrum.mean() == pytest.approx(1, abs=tolerance)
    assert np.linalg.norm(spectrum - expected) < tolerance * np.linalg.norm(expected)
    assert illumination.cutoff_per_nm[-1] == pytest.approx(CUTOFF_PER_NM, rel=0.1)


@pytest.mark.parametrize("grid", [TILE, Grid((20, 24), (70, 70)), Grid((400, 400), (50, 50))])
def test_speckle_patterns_give_the_pupils_spectrum(grid):
    rng = np.random.default_rng(0)
    beam = np.exp(-(fft.fftshift(radius((128, 128))) ** 2) * 3)
    patterns = 70 * beam * np.array(list(speckle((128, 128), 0.2, 60, rng)))
    illumination = measured_illumination(patterns + rng.normal(0, 5, patterns.shape), 40)
    assert illumination.mean == 1
    assert_is_speckle(pickle.loads(pickle.dumps(illumination)), grid, 0.08)


def test_fringes_keep_their_power_and_position():
    patterns, frequencies = fringes((100, 120), 0.113)
    illumination = measured_illumination(7 * patterns, 30)
    lags = np.arange(-20, 21) * 50.0
    phases = np.tensordot(frequencies / 30, np.meshgrid(lags, lags, indexing="ij"), 1)
    exact = 0.8**2 / 2 * np.cos(2 * np.pi * phases).mean(axis=0)
    turns = np.tensordot(
        illumination.peak_frequencies_per_nm, np.meshgrid(lags, lags, indexing="ij"), 1
    )
    found = np.tensordot(illumination.peak_variances, np.cos(2 * np.pi * turns), 1)
    np.testing.assert_allclose(found, exact, atol=0.005)

    spectrum = illumination.spectrum(TILE)
    assert np.count_nonzero(spectrum) <= 24
    covariance = fft.fftshift(fft.ifft2(spectrum))
    assert np.abs(covariance.imag).max() < 1e-6
    np.testing.assert_allclose(covariance.real[27:34, 27:34], exact[17:24, 17:24], atol=0.005)


def test_a_slide_gives_the_same_through_blur_noise_and_offset():
    frames = Scene("flat", 500, side=96, pixel_nm=80).record()
    assert_is_speckle(
        finish(slide_illumination(frames, model_for(80), KnownCalibration())), TILE, 0.1
    )


def test_fringes_on_a_slide():
    rates = 2000 * blurred(fringes((160, 160), 0.15)[0], 0.25)[:, 16:-16, 16:-16]
    illumination = finish(
        slide_illumination(Scene().record(rates), model_for(50), KnownCalibration())
    )
    assert len(illumination.peak_variances) == 6
    assert illumination.cutoff_per_nm[-1] == pytest.approx(0.15 / 50, rel=0.01)
    assert illumination.spectrum(TILE).mean() == pytest.approx(0.32, rel=0.15)


def test_unusable_illuminations_are_refused():
    noise = np.random.default_rng(0).normal(size=(8, 64, 64))
    for patterns, cause in [
        (np.ones((4, 64, 64)), "no pattern"),
        (100 + noise, "no pattern"),
        (noise, "mean left in"),
        (noise * np.nan, "NaN"),
        (noise.reshape(2, 4, 64, 64), "2D"),
    ]:
        with pytest.raises(SpeckleError, match=cause):
            measured_illumination(patterns, 50)
    with pytest.raises(SpeckleError, match="no changing pattern"):
        finish(slide_illumination(100 + noise, model_for(), KnownCalibration()))
