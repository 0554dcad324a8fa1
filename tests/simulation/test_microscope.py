"""Vectorial light in the simulator, against closed forms and the theory of a perfect objective."""

import math
from dataclasses import fields, replace

import numpy as np
import pytest
from scipy import fft, ndimage, special

from napari_speckle import Faults, Microscope, Optics, SpeckleError, model_moments, simulate
from napari_speckle._optics.model import Grid
from napari_speckle._optics.optics import detection_pupil, illumination_pupil
from napari_speckle._optics.pupil import ZERNIKE, Pupil
from napari_speckle._optics.theory.airy import AiryBlur, PupilSpeckle
from napari_speckle._optics.theory.defocus import DefocusBlur, PlaneSpeckle, VolumeSpeckle
from napari_speckle._simulation.light.detection import VectorBlur
from napari_speckle._simulation.light.speckle import beam_fields

OIL = Optics(na=1.4, emission_nm=520, excitation_nm=488)
WATER = Optics(na=1.49, emission_nm=520, excitation_nm=488, sample_index=1.34)
TWO_PHOTON = replace(OIL, excitation_nm=920)
# The same Nyquist pixel as in oil, with rays so flat that light is all but scalar.
PARAXIAL = Optics(na=0.28, emission_nm=104, excitation_nm=100, immersion_index=2)
PERFECT, EVEN = Microscope(), Faults(speckle_contrast=0)
# NA 1.4 in oil over scalar light, at 0.1, 0.3, ... of the cutoff, from a separate implementation.
TRANSFER_SHARES = [0.93, 0.82, 0.71, 0.57, 0.39]
SPECTRUM_SHARES = [0.91, 0.72, 0.55, 0.37, 0.17]


def run(sample, microscope=PERFECT, optics=OIL, **options):
    defaults = {"pixel_nm": 80, "frames": 1, "snr_db": math.inf, "periodic": True}
    return simulate(sample, optics=optics, microscope=microscope, **defaults | options)


def speckle(microscope=PERFECT, optics=OIL, shape=(24, 24), **options):
    options = {"frames": 300, "keep_illuminations": True} | options
    return run("star", microscope, optics, shape=shape, **options).illuminations


def spot(microscope=PERFECT, optics=OIL, shape=(32, 32), at=None, **options):
    """The image of a point under even light, which holds one photon in each plane."""
    sample = np.zeros(shape)
    sample[at or tuple(n // 2 for n in shape)] = 1
    options |= {"faults": EVEN, "upsample": 1, "photons": 1 / sample.size}
    return run(sample, microscope, optics, **options).frames[0]


def covariance(light):
    axes = range(1, light.ndim)
    power = np.mean(np.abs(fft.fftn(light - 1, axes=axes)) ** 2, axis=0)
    return fft.ifftn(power).real / power.size


def test_the_perfect_objective_in_focus():
    pupil, tenths = detection_pupil(OIL), np.s_[..., 0, 1:10:2]
    plane = Grid((40, 40), (520 / (8 * 1.4),) * 2)
    volume = Grid((6, *plane.shape), (100, *plane.spacing_nm))
    airy = AiryBlur(1.4, 520).transfer(plane)[tenths]
    for transfer in (
        DefocusBlur(pupil, vectorial=True).transfer(volume).sum(axis=0),
        VectorBlur(pupil, PERFECT, 2).transfer(plane).real,
    ):
        assert transfer[0, 0] == pytest.approx(1, abs=1e-5)
        np.testing.assert_allclose(transfer[tenths] / airy, TRANSFER_SHARES, atol=0.025)
    spectrum = VolumeSpeckle(pupil, vectorial=True).spectrum(volume).mean(axis=0)
    shares = spectrum[tenths] / PupilSpeckle(1.4, 520).spectrum(plane)[tenths]
    np.testing.assert_allclose(shares, SPECTRUM_SHARES, atol=0.01)


@pytest.mark.parametrize("optics", [OIL, WATER, PARAXIAL])
def test_the_contrast_has_its_closed_form(optics):
    pupil = illumination_pupil(optics)
    c = math.sqrt(1 - pupil.rim_sine**2)
    own, other = (8 - (1 + c) ** 3) / 12 / (1 - c), (1 - c) ** 2 / 12
    variance = own**2 + other**2 + (1 - own - other) ** 2
    spectrum = VolumeSpeckle(pupil, vectorial=True).spectrum(Grid((3, 5, 4), (100, 40, 40)))
    assert spectrum.min() >= 0 and spectrum.mean() == pytest.approx(variance)
    light = speckle(optics=optics)
    assert (light.mean(), light.var()) == pytest.approx((1, variance), rel=0.03)


@pytest.mark.parametrize("optics", [OIL, WATER])
def test_the_volume_psf_agrees_between_rays_and_overlaps(optics):
    grid, pupil = Grid((16, 20, 24), (120, 70, 70)), detection_pupil(optics)
    ours, theirs = (
        fft.ifftn(blur.transfer(grid)).real
        for blur in (VectorBlur(pupil, PERFECT, 3), DefocusBlur(pupil, vectorial=True))
    )
    np.testing.assert_allclose(ours, theirs, atol=0.005 * theirs.max())


@pytest.mark.parametrize(
    ("optics", "microscope"),
    [(WATER, PERFECT), (TWO_PHOTON, PERFECT), (TWO_PHOTON, None)],
    ids=["one photon", "two photons", "two photons, scalar"],
)
def test_volume_speckle_has_the_covariance_of_the_theory(optics, microscope):
    options = {"shape": (2, 24, 24), "z_step_nm": 200, "frames": 400, "pixel_nm": 90}
    light = speckle(microscope, optics, **options)
    theory = VolumeSpeckle(illumination_pupil(optics), bool(microscope), optics is TWO_PHOTON)
    expected = fft.ifftn(theory.spectrum(Grid((32, 48, 48), (100, 45, 45)))).real
    assert light.mean() == pytest.approx(1, abs=0.03)
    assert light.var() == pytest.approx(theory.variance, rel=0.1)
    first, second = (fft.fft2(light[:, plane] - 1) for plane in (0, 1))
    for lag, other in enumerate((first, second)):
        found = fft.ifft2(np.mean(first * other.conj(), axis=0)).real / 48**2 / light[:, 0].var()
        np.testing.assert_allclose(found, expected[lag] / theory.variance, atol=0.04)


def test_scalar_two_photon_speckle_has_its_closed_form():
    grid = Grid((128, 128), (50, 50))
    light = PlaneSpeckle(VolumeSpeckle(Pupil(1.4, 920, 1.518), two_photon=True))
    assert light.cutoff_per_nm == pytest.approx((4 * 1.4 / 920,) * 2)
    v = 2 * np.pi * 1.4 / 920 * 50 * np.arange(1e-9, 20)
    airy = (2 * special.j1(v) / v) ** 2
    found = fft.ifft2(light.spectrum(grid)).real[0, :20]
    np.testing.assert_allclose(found, 4 * airy + airy**2, atol=0.005)


def test_model_moments_follow_two_photons():
    made = run("beads", None, TWO_PHOTON, shape=(16, 16), frames=4000)
    exact = model_moments(made.truth, optics=TWO_PHOTON, pixel_nm=80)
    assert made.frames.mean() == pytest.approx(exact.mean.mean(), rel=0.04)
    assert made.frames.var(axis=0).mean() == pytest.approx(exact.variance.mean(), rel=0.12)


def test_flat_rays_give_the_scalar_image():
    scalar = spot(None, PARAXIAL)
    np.testing.assert_allclose(spot(PERFECT, PARAXIAL), scalar, atol=0.01 * scalar.max())


@pytest.mark.parametrize("name", ZERNIKE)
def test_an_aberration_lowers_the_peak_as_marechal_says(name):
    peaks = [
        VectorBlur(detection_pupil(PARAXIAL), microscope, 2).transfer(Grid((32, 32), (80, 80)))
        for microscope in (Microscope(**{f"{name}_waves": 0.05}), PERFECT)
    ]
    strehl = peaks[0].sum().real / peaks[1].sum().real
    assert strehl == pytest.approx(math.exp(-((2 * np.pi * 0.05) ** 2)), abs=0.005)


def test_every_zernike_term_is_a_field_and_coma_points_along_its_axis():
    names = {field.name for field in fields(Microscope) if field.name.endswith("_waves")}
    assert names == {f"{name}_waves" for name in ZERNIKE}
    image = spot(Microscope(coma_x_waves=0.1))[1:, 1:]
    np.testing.assert_allclose(image, image[::-1], atol=1e-5)
    assert np.abs(image - image[:, ::-1]).max() > 0.05 * image.max()
    np.testing.assert_allclose(spot(Microscope(coma_y_waves=0.1))[1:, 1:], image.T, atol=1e-5)


def test_defocus_darkens_the_axis_where_theory_says():
    first_zero_nm = 104 / (2 - math.sqrt(2**2 - 0.28**2))
    pupil, grid = detection_pupil(PARAXIAL), Grid((48, 48), (80, 80))
    on_axis = [
        VectorBlur(pupil, Microscope(defocus_nm=share * first_zero_nm), 2).transfer(grid).sum().real
        for share in (0, 0.5, 1)
    ]
    np.testing.assert_allclose(np.divide(on_axis, on_axis[0]), [1, 4 / np.pi**2, 0], atol=0.01)


@pytest.mark.parametrize("periodic", [True, False])
def test_a_volume_is_sharp_at_its_defocus_and_keeps_its_light(periodic):
    options = {"shape": (8, 16, 16), "z_step_nm": 100, "periodic": periodic}
    volume, scalar = spot(Microscope(defocus_nm=200), **options), spot(None, **options)
    assert np.unravel_index(volume.argmax(), volume.shape) == (6, 8, 8)
    assert volume[6].sum() == pytest.approx(scalar[4].sum(), rel=0.06)


@pytest.mark.parametrize("column", [1, 12, 23, 30])
def test_a_tilted_sample_has_the_defocus_of_each_column(column):
    tilted = spot(Microscope(defocus_nm=100, tilt_nm=-400), at=(16, column))
    level = spot(Microscope(defocus_nm=100 - 400 * (column - 15.5) / 16), at=(16, column))
    np.testing.assert_allclose(tilted, level, atol=0.01 * level.max())


def test_out_of_focus_light_is_blurred_and_still_speckles():
    thin, thick = (
        run("beads", Microscope(out_of_focus_light=x), shape=(32, 32), frames=30) for x in (0, 2)
    )
    np.testing.assert_array_equal(thin.truth, thick.truth)
    added = thick.frames - thin.frames
    assert added.mean() == pytest.approx(200, rel=0.05)
    assert ndimage.laplace(added[0]).std() < 0.3 * ndimage.laplace(thin.frames[0]).std()
    assert 0.03 < added.std(axis=0).mean() / added.mean() < 0.4


def test_a_gaussian_beam_gives_gaussian_grains():
    found = covariance(speckle(Microscope(beam_fill=0.4), PARAXIAL, frames=600))[0, :12]
    expected = np.exp(-((np.pi * 0.4 * 0.28 / 100 * 40 * np.arange(12)) ** 2))
    np.testing.assert_allclose(found / found[0], expected, atol=0.04)


@pytest.mark.parametrize(("angle", "along", "across"), [(0, (0, 1), (1, 0)), (45, (1, 1), (1, -1))])
def test_streaks_are_longer_by_their_ratio(angle, along, across):
    found = covariance(speckle(Microscope(streak_ratio=3, streak_angle_deg=angle), PARAXIAL))
    assert 0.4 < found[across] / found[0, 0] < 0.9
    assert found[3 * along[0], 3 * along[1]] == pytest.approx(found[across], rel=0.05)


def test_a_thin_ring_gives_bessel_grains():
    found = covariance(speckle(Microscope(tirf_inner_na=0.26), PARAXIAL))[0, :12]
    expected = special.j0(2 * np.pi * 0.27 / 100 * 40 * np.arange(12)) ** 2
    np.testing.assert_allclose(found / found[0], expected, atol=0.04)


def test_tirf_has_the_evanescent_field_and_the_whole_aperture():
    ring = Microscope(tirf_inner_na=1.38)
    x, y, z = np.abs(beam_fields(illumination_pupil(WATER), ring, np.ones(1), np.zeros(1))) ** 2
    # The intensities at a totally reflecting surface, for s and p light of equal power.
    n2, s2 = (1.34 / 1.518) ** 2, (1.49 / 1.518) ** 2
    expected = np.array([s2 - n2, s2]) * (1 - n2) / (n2**2 * (1 - s2) + s2 - n2)
    np.testing.assert_allclose(np.ravel([x / y, z / y]), expected)
    beyond_water = Grid((48, 48), (40, 40)).lateral_frequency_per_nm() > 2 * 1.34 / 488 + 1 / 1920
    with_ring, even = (
        np.abs(fft.fft2(covariance(speckle(beam, WATER, frames=20))))[beyond_water].max()
        for beam in (ring, PERFECT)
    )
    assert with_ring > 1000 * even


@pytest.mark.parametrize(
    ("beam", "variance"),
    [
        ({"binary_modulator": True}, 2),
        ({"zero_order": 0.6}, 1 - 0.6**2),
        ({"binary_modulator": True, "zero_order": 0.6}, 2 * (1 - 0.6**2)),
    ],
)
def test_modulators_have_the_contrast_of_real_and_rician_fields(beam, variance):
    light = speckle(Microscope(**beam), PARAXIAL)
    assert (light.mean(), light.var()) == pytest.approx((1, variance), rel=0.05)
    volume = speckle(Microscope(**beam), TWO_PHOTON, (3, 16, 16), z_step_nm=250, frames=500)
    np.testing.assert_allclose(volume.mean(axis=(0, 2, 3)), 1, atol=0.08)


def test_faults_apply_and_the_seed_repeats():
    faults = Faults(speckle_contrast=0.5, haze=1, drift_px=2)
    microscope = Microscope(tilt_nm=100, out_of_focus_light=1)
    first, again = (
        run("beads", microscope, shape=(16, 16), frames=40, faults=faults, keep_illuminations=True)
        for _ in range(2)
    )
    np.testing.assert_array_equal(first.frames, again.frames)
    assert first.frames.mean() == pytest.approx(300, rel=0.05)
    assert first.illuminations.std() == pytest.approx(0.5 * 0.765, rel=0.08)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"coma_x_waves": 50}, {}, "coma_x_waves. is 50"),
        ({"tilt_nm": None}, {}, "finite number"),
        ({"beam_fill": 0}, {}, "beam_fill. is 0"),
        ({"streak_ratio": 0.5}, {}, "from 1 to"),
        ({"binary_modulator": "no"}, {}, "true or false"),
        ({"tirf_inner_na": 1.3, "zero_order": 0.1}, {}, "blocks"),
        ({"tirf_inner_na": 1.3, "out_of_focus_light": 1}, {}, "nothing out of focus"),
        ({"tirf_inner_na": 1.45}, {}, "1.45.*1.4"),
        ({"tirf_inner_na": 1.3999999}, {}, "No light"),
        ({"tirf_inner_na": 1.3}, {"z_step_nm": 200}, "not a volume"),
        ({}, {"psf": np.ones((5, 5))}, "Choose one"),
        ({}, {"optics": Optics(na=0.8, emission_nm=633, modality="coherent")}, "only in fluor"),
        ({"tilt_nm": 100}, {"shape": (999_999, 999_999)}, "memory"),
    ],
)
def test_impossible_microscopes_are_refused(values, options, message):
    with pytest.raises(SpeckleError, match=message):
        run("beads", Microscope(**values), **{"shape": (8, 8)} | options)
