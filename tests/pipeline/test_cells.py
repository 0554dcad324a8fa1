"""Samples in a pool of free dye, on default settings and aberrated frames, against their truth."""

import numpy as np
import pytest
from chart_scores import chart_scores
from scipy import ndimage
from scoring import CUTOFF_PER_NM, KEPT, OPTICS, PIXEL_NM, band_correlation, scene, solve, solved

from napari_speckle import Camera, Microscope, Settings, SpeckleError, simulate
from napari_speckle._pipeline.report.text import summary
from napari_speckle._simulation.samples.chart import SIDE_NM

FLAWS = {
    "microscope": Microscope(astigmatism_waves=0.05, spherical_waves=0.04),
    "camera": Camera(gain_spread=0.015, read_noise_spread=0.4),
}


def chart():
    return scene("chart", size=int(SIDE_NM / PIXEL_NM), unbound_fraction=0.6, **FLAWS)


@pytest.fixture(scope="module")
def scores():
    return chart_scores(solved(chart()).image, chart().truth, PIXEL_NM / 2)


def test_a_flat_pool_stays_flat_up_to_a_fibre_and_a_hole(scores):
    assert scores["mottle"] < 0.06 and scores["speck"] < 0.3
    assert scores["halo"] < 0.15
    assert scores["hole"] > 0.8 and abs(scores["rim"]) < 0.1


def test_dots_stay_dots_and_a_fibre_stays_whole(scores):
    assert min(scores[name] for name in ("dots 170", "dots 200", "lines 130")) > 0.5
    assert scores["beading"] < 0.1


def test_dots_and_a_fibre_keep_their_light_over_the_pool(scores):
    names = ["light of fibre", *(f"light of dot {light}" for light in (200, 400, 800))]
    assert [scores[name] for name in names] == pytest.approx([1] * 4, abs=0.15)


def test_the_report_names_each_prior_and_its_strength():
    report = solved(chart()).report
    pool, paragraph = report["images"][0]["prior"]["pool"], report["methods_paragraph"]
    assert pool["light_fraction"] > 0.8 and pool["texture_light_fraction"] < 0.3
    assert "40 to 120 times as strong along fibres" in paragraph
    assert f"total-variation penalty of weight {pool['total_variation']:.2g}" in paragraph
    assert f"a pool of dye: {pool['light_fraction']:.0%}" in "\n".join(summary(report))


def test_fibres_on_black_are_not_taken_for_a_pool():
    prior = solved(scene(size=32), calibration=KEPT).report["images"][0]["prior"]
    assert prior["pool"]["light_fraction"] < 0.3


def test_a_texture_is_drawn_as_neither_dots_nor_a_net():
    made = scene("nucleus", size=40, photons=300, **FLAWS)
    result = solved(made)
    assert result.report["images"][0]["prior"]["pool"]["texture_light_fraction"] > 0.6
    assert band_correlation(result.image, made.truth, 0, 0.7) > 0.85

    def fine_detail(image):
        return np.std(image - ndimage.gaussian_filter(image, 1)) / image.mean()

    assert fine_detail(result.image) < fine_detail(made.truth)


def test_a_fine_grating_keeps_its_modulation_and_the_pool_beside_it_stays_flat():
    y, x = np.indices((80, 128))
    wave = np.cos(2 * np.pi * 1.1 * CUTOFF_PER_NM * PIXEL_NM / 2 * (0.8 * x + 0.6 * y))
    sample = 1 + wave * (x < 64)
    made = simulate(sample, optics=OPTICS, pixel_nm=PIXEL_NM, photons=300, seed=1, **FLAWS)
    image, lines, pool = solved(made).image, np.s_[12:-12, 12:56], np.s_[12:-12, 80:-12]
    assert 2 * np.mean(image[lines] * wave[lines]) / image[lines].mean() > 0.6
    assert image[pool].std() < 0.06 * image[pool].mean()


def test_the_plain_prior_assumes_no_shapes_and_says_so():
    made = scene("cytosol", size=32, **FLAWS)
    adaptive, plain = (solved(made, prior=x, calibration=KEPT) for x in ("adaptive", "plain"))
    prior = plain.report["images"][0]["prior"]
    assert "pool" not in prior and prior["roughness"]["along_factor"] == 1
    assert "alike in all directions" in plain.report["methods_paragraph"]
    better, worse = (band_correlation(x.image, made.truth, 0, 2) for x in (adaptive, plain))
    assert better > worse > 0.8
    assert plain.image.mean() == pytest.approx(adaptive.image.mean(), rel=0.05)
    with pytest.raises(SpeckleError, match="Choose from adaptive, plain"):
        Settings(prior="none")


def test_the_uncertainty_in_a_pool_matches_the_spread_of_repeated_acquisitions():
    frames = scene("cytosol", size=32, frames=400, **FLAWS).frames
    first, second = solve(frames[:200], uncertainty=True), solve(frames[200:])
    spread = np.abs(first.image - second.image) / np.sqrt(2)
    is_high = first.uncertainty > np.median(first.uncertainty)
    for part in (is_high, ~is_high):
        stated, found = (np.sqrt(np.mean(x[part] ** 2)) for x in (first.uncertainty, spread))
        assert stated == pytest.approx(found, rel=0.4)


def test_a_cameras_fixed_pattern_does_not_brighten_an_even_pool(small_tuning_patch):
    camera = Camera(gain_spread=0.03, offset_spread_counts=2)
    frames = simulate(np.ones((56, 56)), optics=OPTICS, pixel_nm=PIXEL_NM, camera=camera).frames
    result = solve(frames, method="variance", regularisation=1, calibration=KEPT)
    assert result.image.mean() == pytest.approx(result.widefield.mean(), rel=0.05)
