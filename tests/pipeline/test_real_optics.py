"""Simulated microscopes that are not ideal: what is learnt, and that nothing false is drawn."""

import re
from dataclasses import replace

import numpy as np
import pytest
from run_tools import read_extras
from scipy import fft, ndimage
from scoring import (
    KEPT,
    OPTICS,
    PIXEL_NM,
    band_correlation,
    over_cutoff,
    scene,
    solve,
    solved,
    stated_optics,
)

from napari_speckle import (
    Camera,
    KnownCalibration,
    Microscope,
    Optics,
    Settings,
    SpeckleError,
    Stack,
    reconstruct,
    simulate,
)
from napari_speckle._base.steps import finish
from napari_speckle._optics.imaging import imaging_model
from napari_speckle._pipeline import blind_optics
from napari_speckle._pipeline.blind_optics import estimate_optics, freedom_of
from napari_speckle._pipeline.calibrated_stack import calibrate_stack
from napari_speckle._pipeline.fallback import Fallback
from napari_speckle._pipeline.report.optics import psf_image
from napari_speckle._simulation.set_up import simulated_model
from napari_speckle._solvers.blind.parameters import DEFOCUS

FAST = {"method": "variance", "regularisation": 1}


def real(size=40, **options):
    return scene("filaments", size, **options)


def entry(result):
    return result.report["images"][0]


def said(result):
    return " ".join(result.report["warnings"])


def test_a_sound_objective_is_found_to_be_sound(tmp_path):
    result = solved(real(), **FAST)
    optics = entry(result)["optics"]
    assert result.report["warnings"] == [] and result.misfit.max() < 1
    assert not any(optics["aberrations_waves"].values()) and "effective_na" not in entry(result)
    assert "no significant aberration" in result.report["methods_paragraph"]
    truth = simulated_model(OPTICS, PIXEL_NM, microscope=Microscope())
    np.testing.assert_allclose(result.psf, psf_image(truth, result.psf.shape, 2), atol=0.01)
    profile = ndimage.zoom(result.psf[len(result.psf) // 2], 50, grid_mode=True, mode="mirror")
    assert optics["psf_fwhm_nm"] == pytest.approx((profile > 0.5).sum() * 45 / 50, rel=0.02)
    result.save(tmp_path / "result.ome.tif")
    extras = read_extras(tmp_path / "result.ome.tif")
    assert (extras["PSF"].pixel_nm, extras["misfit"].pixel_nm) == pytest.approx((45, 90))


@pytest.mark.parametrize(
    ("waves", "defocus_nm", "advice", "agreement"),
    [
        ({"astigmatism": 0.08, "coma_y": 0.06}, 0, "dichroic", 0.7),
        ({"spherical": 0.08, "oblique_trefoil": -0.05, "coma_x": -0.04}, 0, "collar", 0.7),
        ({"oblique_astigmatism": 0.06}, 200, "Refocus", 0.7),
        ({"astigmatism": 0.15}, 0, "dichroic", 0.4),
    ],
)
def test_aberrations_are_recovered_and_named(
    waves, defocus_nm, advice, agreement, small_tuning_patch
):
    given = {f"{mode}_waves": value for mode, value in waves.items()}
    simulation = real(microscope=Microscope(**given, defocus_nm=defocus_nm))
    result = solved(simulation, **FAST)
    optics = entry(result)["optics"]
    found = dict(optics["central_waves"])
    assert optics["defocus_nm"] == pytest.approx(defocus_nm, abs=35)  # 0.02 waves are 40 nm
    del found["defocus"]
    even = [mode for mode in found if "astigmatism" in mode or mode == "spherical"]
    sign = np.sign(sum(found[mode] * waves.get(mode, 0) for mode in even))  # it cannot be known
    for mode, value in found.items():
        assert value * (sign if mode in even else 1) == pytest.approx(waves.get(mode, 0), abs=0.02)
    assert advice in said(result) and "waves RMS" in result.report["methods_paragraph"]
    assert band_correlation(result.image, simulation.truth, 1, 1.4) > agreement


def single_bead():
    sample = np.full((56, 56), 1e-3)
    sample[27:29, 27:29] = 1
    return simulate(sample, optics=OPTICS, pixel_nm=PIXEL_NM, microscope=Microscope())


@pytest.mark.parametrize(
    "make",
    [
        lambda: simulate(np.ones((64, 64)), optics=OPTICS, pixel_nm=90, microscope=Microscope()),
        single_bead,
        lambda: real(size=32, frames=50),
        lambda: real(size=32, photons=5),
    ],
    ids=["flat", "bead", "50 frames", "5 photons"],
)
def test_frames_that_say_little_keep_the_stated_optics(make, small_tuning_patch):
    result = solve(make().frames, **FAST)
    optics = entry(result)["optics"]
    assert not any(optics["central_waves"].values())
    assert optics["psf_fwhm_nm"] == pytest.approx(optics["perfect_psf_fwhm_nm"], rel=0.02)
    assert optics["findings"] == []


def textured(side=80):
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(side, side)), 2)
    return np.exp(0.4 * noise / noise.std())


def lattice_strength(image, truth):
    """The greatest power that the image has in excess of the truth's, in any band of fine detail.

    It is a share of all the truth's variance. Noise spreads thin, and a lattice does not.
    """
    window = np.outer(*[np.hanning(len(truth))] * 2)
    found, true = (np.abs(fft.fft2(window * (x / x.mean() - 1))) ** 2 for x in (image, truth))
    excess = ndimage.uniform_filter(found - true, 7, mode="wrap") * 7**2
    return excess[over_cutoff(truth.shape) > 0.8].max() / true.sum()


@pytest.mark.parametrize(
    ("microscope", "words"),
    [
        (Microscope(beam_fill=0.35), "coarser than"),
        (Microscope(beam_fill=1, streak_ratio=6, streak_angle_deg=30), "streaks, at 30°"),
    ],
)
def test_coarse_or_streaked_speckle_draws_no_lattice(microscope, words):
    simulation = simulate(
        textured(), optics=OPTICS, pixel_nm=PIXEL_NM, microscope=microscope, photons=500
    )
    result = solve(simulation.frames, regularisation=3)
    assert entry(result)["method"] == "kld" and words in said(result)
    assert lattice_strength(result.image, simulation.truth) < 0.03
    assert entry(result)["diffraction_limit_nm"] / entry(result)["resolution_nm"] < 1.45


def test_a_model_that_cannot_fit_is_caught_and_its_lattice_withheld(monkeypatch):
    microscope = Microscope(beam_fill=1, streak_ratio=6)
    simulation = simulate(
        textured(56), optics=OPTICS, pixel_nm=PIXEL_NM, microscope=microscope, photons=500
    )
    fixed = KnownCalibration(correct_na=False, speckle_grain_nm=488 / 2.8)
    result = solve(simulation.frames, calibration=fixed, regularisation=0.3)
    assert entry(result)["optics"]["psf"] == entry(result)["optics"]["speckle"] == "kept"
    assert "No model of the optics fits" in said(result) and np.median(result.misfit) > 1
    assert (entry(result)["super_resolved"], entry(result)["resolution_nm"]) == (False, None)
    assert lattice_strength(result.image, simulation.truth) < 0.03
    # The measure does see the lattice, when it is let through.
    monkeypatch.setattr("napari_speckle._pipeline.stages.Fallback.of", lambda *_: Fallback())
    unchecked = solve(simulation.frames, calibration=fixed, regularisation=0.3)
    assert lattice_strength(unchecked.image, simulation.truth) > 0.1


@pytest.mark.parametrize("error", [0.8, 1.2])
def test_a_wrong_pixel_size_draws_no_lattice_and_the_right_one_is_named(error, small_tuning_patch):
    lines = real(size=36).truth
    sample = textured(72) + lines / lines.mean()
    simulation = simulate(sample, optics=OPTICS, pixel_nm=80, microscope=Microscope(), photons=500)
    result = solve(simulation.frames, pixel_nm=80 * error, regularisation=3)
    assert lattice_strength(result.image, simulation.truth) < 0.03
    assert entry(result)["effective_na"] <= 1.05 * 1.4 + 1e-9
    assert entry(result)["diffraction_limit_nm"] == pytest.approx(520 / 2.8)
    named = float(re.search(r"pixel size of ([\d.]+) nm", said(result)).group(1))
    assert named == pytest.approx(80, rel=0.04)


def test_a_sample_in_water_loses_aperture_with_no_warning(small_tuning_patch):
    oil = Optics(na=1.49, emission_nm=520)
    simulation = real(optics=replace(oil, sample_index=1.34), pixel_nm=85.0)
    found = solve(simulation.frames, optics=oil, pixel_nm=85, **FAST)
    assert entry(found)["effective_na"] == pytest.approx(1.32, abs=0.04)
    assert "water" in entry(found)["optics"]["findings"][0] and said(found) == ""
    told = solved(simulation, **FAST)
    assert entry(told)["optics"]["findings"] == []
    assert entry(told)["diffraction_limit_nm"] == pytest.approx(520 / 2.98)


def test_a_lost_aperture_is_not_taken_for_spherical_aberration(small_tuning_patch):
    oil = Optics(na=1.45, emission_nm=580, excitation_nm=561)
    beads = scene("beads", 64, optics=replace(oil, sample_index=1.36), pixel_nm=80, seed=4)
    found = entry(solve(beads.frames, optics=oil, pixel_nm=80, **FAST))
    assert not any(found["optics"]["aberrations_waves"].values())


def test_bright_beads_out_of_focus_are_not_taken_for_a_coarse_grain():
    air = Optics(na=0.8, emission_nm=610)
    options = {"optics": air, "pixel_nm": 162, "microscope": Microscope(defocus_nm=500)}
    found = solved(scene("beads", 48, photons=1000, seed=1, **options), **FAST)
    assert entry(found)["optics"]["defocus_nm"] == pytest.approx(500, abs=40)
    assert "grain" not in said(found) and found.misfit.max() < 1


def test_a_tilted_sample_gets_a_psf_for_each_place(small_tuning_patch):
    simulation = real(size=(26, 84), microscope=Microscope(tilt_nm=350))
    result = solved(simulation, **FAST)
    assert 520 < entry(result)["optics"]["focus_range_nm"] < 750  # a steep tilt is understated
    assert "Level the sample" in said(result) and entry(result)["convergence"]["blocks"] > 2
    for third in np.split(np.arange(168), 3):
        found, true = result.image[:, third], simulation.truth[:, third]
        assert band_correlation(found, true, 1, 1.3) > 0.6
        share = true.sum() / simulation.truth.sum()
        assert found.sum() / result.image.sum() == pytest.approx(share, rel=0.2)


def test_a_tilt_is_not_taken_for_an_astigmatism_that_turns_over(small_tuning_patch):
    simulation = real(size=96, microscope=Microscope(tilt_nm=200, astigmatism_waves=0.04))
    optics = entry(solved(simulation, **FAST))["optics"]
    assert optics["focus_range_nm"] == pytest.approx(400, rel=0.15)
    assert abs(optics["defocus_nm"]) < 40


def test_a_curved_field_is_not_taken_for_a_tilt():
    # The corners and the middle alone cannot tell the two apart.
    cells = [real(size=26, microscope=Microscope(defocus_nm=140 * n)).frames for n in range(3)]
    frames = np.block([[cells[abs(y) + abs(x)] for x in (-1, 0, 1)] for y in (-1, 0, 1)])
    model = imaging_model(OPTICS, PIXEL_NM, vectorial=True)
    found = finish(calibrate_stack(frames, model, KnownCalibration(), np.s_[0:78, 0:78]))
    freedom = freedom_of(found.source, OPTICS.na)
    learnt = finish(estimate_optics(found.source, found.wanted, found.activity, freedom, None))
    focus = np.abs(learnt.optics.at(*np.ix_([13, 39, 65], [13, 39, 65]))[DEFOCUS])
    focus_nm = focus * learnt.fit.blur.defocus_nm_per_wave
    np.testing.assert_allclose(focus_nm, 140 * np.add.outer([1, 0, 1], [1, 0, 1]), atol=50)


@pytest.mark.parametrize(
    "options",
    [
        {"microscope": Microscope(tirf_inner_na=1.26), "camera": Camera(excess_noise_factor=1.41)},
        {"microscope": Microscope(binary_modulator=True, zero_order=0.15)},
        {"microscope": Microscope(out_of_focus_light=2)},
        {"optics": replace(OPTICS, excitation_nm=920)},
    ],
    ids=["TIRF", "modulator", "thick", "two-photon"],
)
def test_other_light_needs_no_setting(options, small_tuning_patch):
    simulation = real(size=32, **options)
    result = solved(simulation, **FAST)
    assert said(result) == ""
    assert band_correlation(result.image, simulation.truth, 1, 1.3) > 0.75
    assert ("two-photon" in result.report["methods_paragraph"]) == ("optics" in options)


def test_two_photons_that_could_be_a_swap_are_questioned():
    optics = Optics(na=1.4, emission_nm=670, excitation_nm=780)
    assert "swapped" in said(solve(real().frames, optics=optics, method="deconvolution"))


def test_no_pixel_size_is_named_that_would_only_call_for_another(monkeypatch):
    def always_too_sharp(source, field, activity, freedom, first):
        yield 0.0
        return stated_optics(source, freedom, 1.3 * source.calibration.model.blur.na)

    monkeypatch.setattr(blind_optics, "_fitted", always_too_sharp)
    warnings = said(solve(real(size=28).frames, **FAST))
    assert "No larger pixel size" in warnings and "pixel size of" not in warnings


def test_a_series_shares_its_optics_until_the_focus_drifts(small_tuning_patch):
    steady = real(size=28, microscope=Microscope(coma_x_waves=0.07), frames=400).frames
    drifted = real(size=28, microscope=Microscope(coma_x_waves=0.07, defocus_nm=250)).frames
    result = solve(np.concatenate([steady, drifted]), window_frames=200, **FAST)
    first, second, third = (image["optics"] for image in result.report["images"])
    assert [each["shared"] for each in (first, second, third)] == [False, True, False]
    assert first["central_waves"] == second["central_waves"]
    assert third["defocus_nm"] == pytest.approx(250, abs=40)


def test_a_bead_is_kept_as_given_or_only_started_from(small_tuning_patch):
    bead = simulated_model(OPTICS, 45, microscope=Microscope(coma_x_waves=0.07))
    psf = Stack(data=100 + 5e4 * psf_image(bead, (81, 81), 1), axes="YX", pixel_nm=45)
    simulation = real(size=28, microscope=Microscope(coma_x_waves=0.07, defocus_nm=200))
    kept, refined = (
        entry(solve(simulation.frames, psf=psf, refine_psf=refines, **FAST))["optics"]
        for refines in (False, True)
    )
    assert kept["psf"] == "kept" and "central_waves" not in kept
    assert refined["central_waves"]["coma_x"] == pytest.approx(0.07, abs=0.02)
    assert refined["defocus_nm"] == pytest.approx(200, abs=40)
    with pytest.raises(SpeckleError, match="needs the image of a bead"):
        Settings(refine_psf=True)


def test_a_grain_applies_to_plain_speckle_only():
    known = KnownCalibration(speckle_grain_nm=300)
    settings = Settings(
        optics=Optics(na=1.4, emission_nm=520, modality="coherent"), pixel_nm=90, calibration=known
    )
    with pytest.raises(SpeckleError, match="applies only to fluorescence"):
        reconstruct(np.random.default_rng(0).random((8, 16, 16)) + 0j, settings)


def test_the_stated_resolution_follows_the_sharpness():
    smooth, sharp = (
        entry(solved(real(), method="variance", sharpness=sharpness, calibration=KEPT))[
            "resolution_nm"
        ]
        for sharpness in (-2, 1)
    )
    assert smooth > 1.05 * sharp
