"""The stated resolution, as a figure and as a map, against a known sample on default settings."""

from dataclasses import replace

import numpy as np
import pytest
from run_tools import read_extras
from scipy import fft, ndimage
from scoring import (
    CUTOFF_PER_NM,
    KEPT,
    OPTICS,
    PIXEL_NM,
    band_correlation,
    over_cutoff,
    scene,
    solve,
)

from napari_speckle import Camera, Microscope, simulate
from napari_speckle._pipeline import stages
from napari_speckle._pipeline.report.text import headline, summary
from napari_speckle._solvers import blocks
from napari_speckle._solvers.local_resolution import SplitVariance

ABERRATED = Microscope(astigmatism_waves=0.05, spherical_waves=0.04)
SCMOS = Camera(gain_spread=0.02, read_noise_spread=0.4)
# Columns of camera pixels. The sample has filaments in the dark, dimmer ones in a pool, the pool
# alone, and nothing. These parts keep 0.7 µm from where one gives way to the next.
CLEAR, POOLED, POOL, DARK = np.s_[:, :24], np.s_[:, 40:56], np.s_[:, 72:82], np.s_[:, 98:]


@pytest.fixture(scope="module")
def made():
    sample = scene(size=(36, 112), frames=1).truth.copy()
    sample[:, 128:] = 0
    sample[:, 64:180] = sample[:, 64:180] / 4 + sample[:, :128].mean()
    options = {"microscope": ABERRATED, "camera": SCMOS, "photons": 60}
    return simulate(sample, optics=OPTICS, pixel_nm=PIXEL_NM, **options)


@pytest.fixture(scope="module")
def judged():
    """What each block was judged by: (its variance, its field, its sample, its map)."""
    return []


@pytest.fixture(scope="module")
def result(made, judged):
    """In two blocks, whose seam runs through the filaments."""
    finest_per_nm = SplitVariance.finest_per_nm

    def spy(*arguments):
        judged.append((*arguments, finest_per_nm(*arguments)))
        return judged[-1][-1]

    def lay_out(model, shape, wanted, longest_px):
        cores = [(wanted[0], span) for span in (slice(0, 16), slice(16, shape[1]))]
        return [blocks.Block(blocks.grown(core, 8, shape), core, 4) for core in cores]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SplitVariance, "finest_per_nm", spy)
        patch.setattr(stages, "lay_out_blocks", lay_out)
        return solve(made.frames)


def local_correlation(image, truth, map_nm):
    """At each mapped pixel, within 0.3 µm, from 0.85 to 1 times its stated frequency."""
    padded = [np.pad(each, 16, "symmetric") for each in (image, truth)]
    frequency, found = over_cutoff(padded[0].shape), []
    reach = (1 / (map_nm * CUTOFF_PER_NM)).round(1)
    for each in np.unique(reach[np.isfinite(reach)]):
        ring = (frequency > 0.85 * each) & (frequency <= each)
        a, b = (fft.ifft2(fft.fft2(x) * ring).real[16:-16, 16:-16] for x in padded)
        ab, aa, bb = (ndimage.gaussian_filter(x, 6)[::2, ::2] for x in (a * b, a * a, b * b))
        found.append((ab / np.sqrt(aa * bb))[reach == each])
    return np.concatenate(found)


def test_the_figure_is_true(made, result):
    entry = result.report["images"][0]
    top, bottom, left, right = 2 * np.array(entry["measured_in_region"])
    patch, reach = np.s_[top:bottom, left:right], 1 / (entry["resolution_nm"] * CUTOFF_PER_NM)
    assert entry["super_resolved"]
    assert band_correlation(result.image[patch], made.truth[patch], 0.85 * reach, reach) > 0.4


def test_the_map_is_true_place_by_place(made, result):
    correlation = local_correlation(result.image, made.truth, result.resolution_map_nm)
    assert np.median(correlation) > 0.6 and np.mean(correlation < 0.3) < 0.03


def test_a_pool_costs_resolution_and_an_empty_place_claims_none(result):
    map_nm = result.resolution_map_nm
    assert map_nm.shape == result.widefield.shape and map_nm.dtype == np.float32
    assert np.isfinite(map_nm[CLEAR]).mean() > 0.9 and np.isfinite(map_nm[POOLED]).mean() > 0.5
    assert 1.1 * np.nanmedian(map_nm[CLEAR]) < np.nanmedian(map_nm[POOLED]) < 1 / CUTOFF_PER_NM
    assert np.isnan(map_nm[POOL]).all() and np.isnan(map_nm[DARK]).all()


def test_no_seam_shows(result, judged):
    assert len(judged) == 2
    steps_nm = np.abs(np.diff(result.resolution_map_nm[:, :30], axis=1))
    assert np.nanmean(steps_nm[:, 12:20]) < 1.5 * np.nanmean(steps_nm)


def test_no_image_can_raise_the_map_but_one_that_lacks_the_detail_lowers_it(judged):
    variance, field, sample, found = max(judged, key=lambda each: each[2].size)
    # This image follows the frames' noise as closely as their signal.
    overfitted = variance.finest_per_nm(field, variance.speckle)
    assert not overfitted[:, 72 - 8 : 82 - 8].any() and not overfitted[:, 98 - 8 :].any()
    noise = np.random.default_rng(0).normal(size=sample.shape)
    coarse = field.filtered(sample, field.as_filter(field.frequency_over_cutoff < 0.8))
    blurred = variance.finest_per_nm(field, coarse + 1e-2 * sample.std() * noise)
    assert found.max() > 1.4 * CUTOFF_PER_NM and blurred.max() < 1.1 * CUTOFF_PER_NM
    assert not variance.finest_per_nm(field, np.ones_like(sample)).any()


def test_the_report_and_the_file_hold_the_map(result, tmp_path):
    entry, map_nm = result.report["images"][0], result.resolution_map_nm
    local, light = entry["resolution_map"], result.image.reshape(36, 2, 112, 2).sum(axis=(1, 3))
    assert np.nanmin(map_nm) <= local["range_nm"][0] < local["range_nm"][1] <= np.nanmax(map_nm)
    holds = map_nm <= 1.1 * entry["resolution_nm"]
    assert local["holding_fraction"] == pytest.approx(light[holds].sum() / light.sum())
    assert 0 < local["holding_fraction"] <= local["mapped_fraction"] < 0.9
    assert f"holds over {local['holding_fraction']:.0%}" in summary(result.report)[1]
    assert "sliding window" in result.report["methods_paragraph"]
    assert "in places only" in headline(entry | {"super_resolved": False})

    result.save(tmp_path / "with.ome.tif")
    saved = read_extras(tmp_path / "with.ome.tif")["resolution"]
    np.testing.assert_array_equal(saved.data, map_nm)
    assert saved.pixel_nm == pytest.approx(PIXEL_NM)
    replace(result, resolution_map_nm=None).save(tmp_path / "without.ome.tif")
    assert "resolution" not in read_extras(tmp_path / "without.ome.tif")


def test_an_empty_pool_claims_nothing():
    # So bright that the camera's fixed pattern stands out, in both halves alike.
    camera = replace(SCMOS, gain=1)
    pool = scene(size=32, unbound_fraction=1, photons=2000, microscope=ABERRATED, camera=camera)
    found = solve(pool.frames)
    entry = found.report["images"][0]
    assert np.isnan(found.resolution_map_nm).all()
    assert entry["resolution_nm"] is None and not entry["super_resolved"]
    assert entry["resolution_map"]["range_nm"] is None
    assert summary(found.report)[0].startswith("No gain")


def test_the_map_is_no_finer_than_the_pixels_or_the_smoothing_leave():
    frames = scene(size=20, frames=60).frames
    coarse = solve(frames, method="variance", upsample=1, calibration=KEPT)
    assert np.nanmin(coarse.resolution_map_nm) == 2 * PIXEL_NM
    smooth = solve(frames, method="variance", sharpness=-2, calibration=KEPT)
    figure_nm = smooth.report["images"][0]["resolution_nm"]
    assert np.nanmin(smooth.resolution_map_nm) >= np.float32(figure_nm) > 120
    assert solve(frames, method="deconvolution").resolution_map_nm is None
