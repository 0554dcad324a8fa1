"""What a user may rely on in a result, checked against simulated truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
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
    tapered_spectrum,
)

from napari_speckle import Camera, Faults, Microscope, Optics, simulate
from napari_speckle._solvers import blocks


def image_report(result):
    return result.report["images"][0]


def test_each_method_beats_the_one_before_beyond_the_cutoff():
    simulation = scene(size=36, microscope=None)
    linear, variance, kld = (
        band_correlation(solved(simulation, method=method).image, simulation.truth, 1.05, 2)
        for method in ("deconvolution", "variance", "kld")
    )
    assert abs(linear) < 0.1
    assert 0.8 < variance < kld


def test_the_result_is_in_camera_counts_and_right_to_its_edges():
    simulation = scene(size=36, microscope=None)
    result = solved(simulation, method="kld")
    assert result.image.dtype == np.float32 and result.image.min() >= 0
    assert result.report["warnings"] == []
    found, truth = (
        ndimage.gaussian_filter(x, 1) for x in (result.image, Camera().gain * simulation.truth)
    )
    rim = np.ones(truth.shape, bool)
    rim[4:-4, 4:-4] = False
    assert np.linalg.norm(found - truth) < 0.15 * np.linalg.norm(truth)
    assert np.linalg.norm((found - truth)[rim]) < 0.3 * np.linalg.norm(truth[rim])


@pytest.mark.parametrize(
    ("pixel_nm", "upsample", "size"), [(90, 1, (30, 41)), (70, 3, (41, 30)), (25, 2, (75, 82))]
)
def test_the_result_lies_on_the_truth_for_any_sampling(
    pixel_nm, upsample, size, small_tuning_patch
):
    simulation = scene("beads", size, pixel_nm=pixel_nm, upsample=upsample)
    image = solved(simulation, method="variance", upsample=upsample, calibration=KEPT).image
    assert image.shape == simulation.truth.shape
    cross = tapered_spectrum(image) * tapered_spectrum(simulation.truth).conj()
    band = over_cutoff(image.shape, pixel_nm / upsample) < 0.8
    frequencies = np.stack(np.meshgrid(*map(fft.fftfreq, image.shape), indexing="ij"), -1)[band]
    weight = np.sqrt(np.abs(cross[band]))
    shift = np.linalg.lstsq(
        2 * np.pi * frequencies * weight[:, None], np.angle(cross[band]) * weight
    )[0]
    assert np.abs(shift).max() * pixel_nm / upsample < 3  # nm


def test_pixels_coarser_than_nyquist_work_with_a_warning():
    simulation = scene(size=24, pixel_nm=125.0, photons=300)
    result = solved(simulation)
    assert "coarser than" in result.report["warnings"][0]
    assert band_correlation(result.image, simulation.truth, 1, 1.5, pixel_nm=62.5) > 0.85


@pytest.mark.parametrize(
    ("method", "factor"), [("variance", 1e-4), ("variance", 300.0), ("kld", 7.0)]
)
def test_scaling_a_stack_scales_its_result_and_nothing_else(method, factor):
    simulation = scene(size=28)
    plain, scaled = (
        solved(simulation, method=method),
        solve(simulation.frames * factor, method=method),
    )
    assert np.linalg.norm(scaled.image / factor - plain.image) < 5e-3 * np.linalg.norm(plain.image)
    for key in ("resolution_nm", "regularisation", "speckle_contrast"):
        assert image_report(scaled)[key] == pytest.approx(image_report(plain)[key], rel=0.01)


@pytest.mark.parametrize("method", ["variance", "kld"])
def test_a_tenfold_ratio_of_brightness_is_kept(method):
    y, x = np.ogrid[-24:24, -24:24]
    ring = np.exp(-((np.hypot(y, x) - 13) ** 2) / 3)
    frames = scene.__wrapped__(np.hstack([ring, ring / 10]), (24, 48)).frames
    image = solve(frames, method=method, calibration=KEPT).image
    near = ring > 1e-3
    assert image[:, :48][near].sum() / image[:, 48:][near].sum() == pytest.approx(10, rel=0.1)


def test_haze_is_removed_and_contrast_is_measured():
    simulation = scene(faults=Faults(haze=3, speckle_contrast=0.7), photons=300, microscope=None)
    result = solved(simulation, method="variance")
    assert image_report(result)["speckle_contrast"] == pytest.approx(0.7, abs=0.07)
    assert image_report(result)["haze_fraction"] == pytest.approx(0.75, abs=0.07)
    empty = ndimage.maximum_filter(simulation.truth, 7) < 0.01 * simulation.truth.max()
    assert result.image[empty].mean() < 0.08 * result.widefield.mean()


def test_an_unsteady_saturated_stack_is_shown_at_its_mean_position(small_tuning_patch):
    faults = Faults(flicker=0.1, bleaching=0.3, drift_px=2, hot_pixels=4)
    simulation = scene(size=40, faults=faults)
    clipped = np.minimum(simulation.frames, int(np.percentile(simulation.frames, 99.9)))
    result = solve(clipped, calibration=KEPT, regularisation=2.5)
    assert band_correlation(result.image, simulation.truth, 1, 1.5) > 0.85
    text = " ".join(result.report["warnings"])
    assert "moved" in text and "saturated" in text


def test_a_living_sample_is_resolved_except_where_a_vesicle_passed():
    faults = Faults(jitter_px=0.7, deformation_px=1.5, vesicle_speed_px=0.05)
    simulation = scene(size=40, faults=faults)
    result = solve(simulation.frames, method="variance", calibration=KEPT)
    track = np.rint(19.5 + np.outer([0.6, 0.8], np.arange(-4, 5))).astype(int)
    assert (result.misfit[*track] > 1).all() and np.mean(result.misfit > 1) < 0.15
    # On the track the image is the wide field.
    near = ndimage.maximum_filter(result.misfit > 1, 7).repeat(2, 0).repeat(2, 1)
    calm = ndimage.gaussian_filter(1.0 - near, 2)
    assert band_correlation(calm * result.image, calm * simulation.truth, 1, 1.5) > 0.8
    text = " ".join(result.report["warnings"])
    assert "shook" in text and "changed shape" in text and "window_frames=" in text
    assert image_report(result)["super_resolved"]


@pytest.mark.parametrize(("method", "options"), [("variance", {}), ("kld", {"calibration": KEPT})])
def test_a_cosmic_ray_does_not_become_a_structure(method, options):
    simulation = scene(size=28)
    frames = simulation.frames.copy()
    frames[50, 9, 17] = frames[120, 20, 6] = 30_000
    struck = solve(frames, method=method, **options).image  # both methods fit the optics alike
    clean = solved(simulation, method=method).image
    assert struck.max() < 1.5 * clean.max()
    assert np.corrcoef(struck.ravel(), clean.ravel())[0, 1] > 0.9


@pytest.mark.parametrize("method", ["kld", "variance"])
def test_a_bright_point_leaves_no_ghost_at_the_opposite_edges(method):
    image = solved(bright_point(), method=method).image
    assert max(image[:20, 30:].max(), image[30:, :20].max()) < 0.2 * image[12:24, 12:24].mean()


@cache
def bright_point():
    sample = np.zeros((56, 56))
    sample[10:26, 10:26], sample[40, 40] = 1, 256
    return simulate(sample, optics=OPTICS, pixel_nm=PIXEL_NM, microscope=Microscope())


def test_a_bright_point_keeps_its_light_and_does_not_ring():
    image = solved(bright_point(), method="kld").image.copy()
    point = image[37:44, 37:44].copy()
    assert point.sum() == pytest.approx(image[6:30, 6:30].sum(), rel=0.2)
    image[37:44, 37:44] = 0
    assert image[32:, 32:].max() < 0.005 * point.max()


def test_real_beading_survives_and_a_smooth_line_gains_none():
    phase = 2 * np.pi * np.arange(80) * PIXEL_NM / 2 / 190
    depths = {10: 0, 30: 0.4, 50: 1, 70: 0}
    lines = np.zeros((80, 80))
    for row, depth in depths.items():
        lines[row] = 1 + depth * np.cos(phase)
    set_up = {"optics": OPTICS, "pixel_nm": PIXEL_NM, "microscope": Microscope()}
    made = simulate(ndimage.gaussian_filter1d(lines, 0.7, axis=0), shape=(40, 40), **set_up)
    image = solve(made.frames, calibration=KEPT).image
    for row, depth in depths.items():
        profile = image[row - 3 : row + 4, 8:-8].sum(axis=0)
        terms = np.stack([np.ones(80), np.cos(phase), np.sin(phase)], axis=1)[8:-8]
        level, *wave = np.linalg.lstsq(terms, profile)[0]
        assert np.hypot(*wave) / level == pytest.approx(depth, rel=0.2, abs=0.02)
        # At 200 frames, the speckle's own mean is uneven by 7 %.
        assert depth or profile.std() / level < 0.07


def test_noise_free_frames_do_not_break_the_solver():
    simulation = scene("beads", 24, snr_db=np.inf)
    assert band_correlation(solved(simulation).image, simulation.truth, 1, 1.5) > 0.85


def test_tiles_and_blocks_leave_no_grid_and_no_seam(monkeypatch, small_tuning_patch):
    monkeypatch.setitem(blocks.BLOCK_NYQUIST_PX, 2, 36)
    frames = simulate(
        np.ones((144, 144)),
        optics=OPTICS,
        pixel_nm=PIXEL_NM,
        frames=400,
        photons=500,
        microscope=Microscope(),
    ).frames
    plain, adaptive = (
        solve(frames, regularisation=3, prior=prior, calibration=KEPT).image[8:-8, 8:-8]
        for prior in ("plain", "adaptive")
    )
    window = np.outer(*[np.hanning(len(plain))] * 2)
    for image in (plain, adaptive):
        power = np.abs(fft.fft2(window * (image - image.mean()))) ** 2
        excess = power / ndimage.median_filter(power, 15, mode="wrap")
        # Of 6000 independent frequencies, the largest by chance is about 13 times the median.
        assert excess[over_cutoff(image.shape) < 1.8].max() < 25
        # No seam runs along a diagonal, so diagonals tell how far a line's mean strays by chance.
        chance = np.std([np.roll(image, n, 1).diagonal().mean() for n in range(len(image))])
        for lines in (image, image.T):
            assert np.abs(lines.mean(axis=1) - image.mean()).max() < 4.5 * chance
    for turn in (np.asarray, np.transpose):
        grain, left = (np.diff(turn(image), axis=0).std(axis=1) for image in (plain, adaptive))
        assert np.abs(grain / grain.mean() - 1).max() < 0.4
        # What total variation leaves is patchy, but no line has a fifth of that grain.
        assert left.max() < 0.2 * grain.mean()


@pytest.mark.parametrize("light", ["uniform", "none"])
def test_a_stack_without_speckle_makes_no_claim(light):
    frames = scene(faults=Faults(speckle_contrast=0)).frames
    if light == "none":
        frames = np.random.default_rng(0).normal(100, 3, frames.shape)
    result = solve(frames)
    assert any("speckle" in warning for warning in result.report["warnings"])
    assert not image_report(result)["super_resolved"]
    assert "not demonstrated" in result.report["methods_paragraph"]
    spectrum = np.abs(fft.dctn(result.image - result.image.mean())) ** 2
    assert spectrum[56:].sum() + spectrum[:, 56:].sum() < 0.01 * spectrum.sum()


def textured(cutoff, seed=0):
    """A sample with no detail beyond `cutoff` times the diffraction limit."""
    noise = np.random.default_rng(seed).normal(size=(128, 128))
    texture = fft.ifft2(fft.fft2(noise) * (over_cutoff(noise.shape) < cutoff)).real
    return texture - texture.min()


@pytest.mark.parametrize(
    ("sample", "frames", "photons"),
    [
        ("star", 100, 30),
        ("filaments", 30, 10),
        ("filaments", 200, 100),
        (1.3, 1000, 1000),
        (2, 300, 300),
    ],
)
def test_the_stated_resolution_is_borne_out_by_the_truth(sample, frames, photons):
    sample = sample if isinstance(sample, str) else textured(sample)
    simulation = simulate(
        sample,
        optics=OPTICS,
        pixel_nm=PIXEL_NM,
        shape=(64, 64),
        frames=frames,
        photons=photons,
        microscope=Microscope(),
    )
    result = solve(simulation.frames, method="variance", calibration=KEPT)
    report = image_report(result)
    claimed = report["diffraction_limit_nm"] / report["resolution_nm"]
    assert claimed > 0.9
    assert band_correlation(result.image, simulation.truth, claimed - 0.25, claimed - 0.05) > 0.4


def test_the_uncertainty_matches_the_spread_of_repeated_acquisitions():
    frames = scene(size=32, frames=400).frames
    first, second = (
        solve(part, method="variance", uncertainty=True, calibration=KEPT)
        for part in np.split(frames, 2)
    )
    spread = np.sqrt(np.mean((first.image - second.image) ** 2) / 2)
    assert np.sqrt(np.mean(first.uncertainty**2)) == pytest.approx(spread, rel=0.35)


def test_sharpness_and_overrides_act():
    simulation = scene(size=28)
    smooth, sharp = (
        solved(simulation, method="variance", calibration=KEPT, sharpness=each) for each in (-2, 0)
    )
    assert np.diff(smooth.image).std() < 0.95 * np.diff(sharp.image).std()
    known = replace(KEPT, gain=2.25, speckle_contrast=0.875)
    result = solve(simulation.frames, method="variance", regularisation=2, calibration=known)
    report = image_report(result)
    assert report["calibration"]["gain_counts_per_photon"] == 2.25
    assert (report["regularisation"], report["speckle_contrast"]) == pytest.approx((2, 0.875))


def test_an_underfilled_pupil_is_found_and_limits_the_claim():
    optics = Optics(na=1.4, emission_nm=520, excitation_nm=488, illumination_na=0.6)
    frames = simulate(textured(2)[:96, :96], optics=optics, pixel_nm=PIXEL_NM, photons=1000).frames
    report = image_report(solve(frames, method="variance"))
    assert report["calibration"]["speckle_grain_nm"] == pytest.approx(488 / 1.2, rel=0.1)
    assert report["diffraction_limit_nm"] / (report["resolution_nm"] or np.inf) < 1.55
