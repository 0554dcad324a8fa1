"""The simulated cells and the test chart, measured in nm, and the pool of unbound dye."""

import math

import numpy as np
import pytest
from scipy import ndimage, spatial

from napari_speckle import Faults, Microscope, Optics, SpeckleError, read_stack, simulate
from napari_speckle._cli import main
from napari_speckle._simulation.samples import SAMPLES, chart

OIL = Optics(na=1.4, emission_nm=520, excitation_nm=488)
IN_NM = [name for name, x in SAMPLES.items() if x.has_sizes_in_nm and not x.time_step_s]
Z_STACK = {"z_step_nm": 150, "refocus": "replayed", "microscope": Microscope()}


def run(sample, **options):
    defaults = {"optics": OIL, "pixel_nm": 80, "frames": 1, "shape": (24, 20)}
    return simulate(sample, **defaults | options)


def truth(sample, pixel_nm, side_nm=6400, **options):
    """With pixels of `pixel_nm`."""
    shape = (round(side_nm / pixel_nm / 2),) * 2
    return run(sample, pixel_nm=2 * pixel_nm, shape=shape, **options).truth.astype(float)


def at(image, pixel_nm, places_nm):
    return ndimage.map_coordinates(image, np.transpose(places_nm) / pixel_nm - 0.5, order=1)


def distance_nm(image, pixel_nm, place_nm):
    y, x = (np.indices(image.shape) + 0.5) * pixel_nm
    return np.hypot(y - place_nm[0], x - place_nm[1])


@pytest.mark.parametrize(
    ("sample", "deviation"), [("filaments", 187.1904), ("star", 120.4939), ("beads", 603.8576)]
)
def test_a_seed_gives_the_sample_that_was_released(sample, deviation):
    assert run(sample).truth.std() == pytest.approx(deviation, rel=1e-5)


@pytest.mark.parametrize("sample", IN_NM)
@pytest.mark.parametrize("options", [{}, {"shape": (3, 12, 12), **Z_STACK}])
def test_a_cell_is_a_density_with_the_photons_asked_for(sample, options):
    made = run(sample, photons=40, **options)
    assert made.truth.min() >= 0 and made.truth.std() > 1
    assert made.truth.mean() == pytest.approx(40, rel=1e-5)
    np.testing.assert_array_equal(run(sample, photons=40, **options).frames, made.frames)


@pytest.mark.parametrize("sample", ["beads", np.arange(1.0, 1921).reshape(48, 40)])
def test_any_sample_takes_an_even_pool(sample):
    dark, pooled = run(sample), run(sample, unbound_fraction=0.75)
    np.testing.assert_allclose(pooled.truth, 75 + dark.truth / 4, rtol=1e-5)


def test_the_pool_is_speckled_and_haze_is_not():
    options = {"frames": 30, "snr_db": math.inf, "unbound_fraction": 1}
    pool, hazy = run("beads", **options), run("beads", faults=Faults(haze=1), **options)
    assert pool.frames.mean() == pytest.approx(100, rel=0.05)
    assert pool.frames.std(axis=0).mean() > 20
    assert hazy.frames.std(axis=0).mean() == pytest.approx(pool.frames.std(axis=0).mean(), rel=1e-3)


def test_a_pool_fills_a_z_stack():
    options = {"shape": (4, 12, 12), "frames": 20, "snr_db": math.inf, **Z_STACK}
    made = run("filaments", unbound_fraction=1, **options)
    np.testing.assert_allclose(made.truth, 100)
    np.testing.assert_allclose(made.frames.mean(axis=(0, 2, 3)), 100, rtol=0.1)


@pytest.mark.parametrize("pixel_nm", [25, 40])
def test_the_chart_is_where_it_says(pixel_nm):
    image = truth("chart", pixel_nm)
    (top, left), (bottom, right) = np.array(chart.EMPTY_POOL_NM) // pixel_nm
    pool = image[top, left]
    np.testing.assert_allclose(image[top:bottom, left:right], pool, rtol=1e-6)
    assert pool == pytest.approx(80, rel=0.02)
    above = image - pool

    ends = np.array([chart.FIBRE.start_nm, chart.FIBRE.end_nm])
    columns = slice(*((ends[:, 1] + [200, -200]) // pixel_nm).astype(int))
    sections = above[4200 // pixel_nm :, columns].sum(axis=0)
    assert sections.std() < 0.005 * sections.mean()
    slope = np.linalg.norm(ends[1] - ends[0]) / (ends[1, 1] - ends[0, 1])
    unit = sections.mean() / (pixel_nm * slope * chart.FIBRE.light_per_nm)

    for dot in chart.GRADED_DOTS:
        near = above * (distance_nm(image, pixel_nm, dot.centre_nm) < 300)
        assert near.sum() == pytest.approx(unit * dot.light, rel=0.01)
        centre_nm = (np.array(ndimage.center_of_mass(near)) + 0.5) * pixel_nm
        np.testing.assert_allclose(centre_nm, dot.centre_nm, atol=1)
    for hole in chart.HOLES:
        near = distance_nm(image, pixel_nm, hole.centre_nm) < hole.radius_nm + 100
        area_nm2 = -above[near].sum() / pool * pixel_nm**2
        assert area_nm2 == pytest.approx(np.pi * hole.radius_nm**2, rel=0.02)

    pairs = {
        gap_nm: np.mean([(line.start_nm, line.end_nm) for line in pair], axis=1)
        for gap_nm, pair in chart.LINE_PAIRS.items()
    }
    rows = {gap: np.array([dot.centre_nm for dot in row]) for gap, row in chart.DOT_ROWS.items()}
    for gap_nm, places_nm in (*pairs.items(), *rows.items()):
        np.testing.assert_allclose(np.linalg.norm(np.diff(places_nm, axis=0), axis=1), gap_nm)
        between = at(above, pixel_nm, (places_nm[1:] + places_nm[:-1]) / 2)
        assert between.max() < 0.5 * at(above, pixel_nm, places_nm).min()


def test_the_chart_repeats_and_lies_in_the_middle_of_a_volume():
    image = truth("chart", 80, side_nm=12_800)
    np.testing.assert_allclose(image, np.tile(truth("chart", 80), (2, 2)), rtol=1e-4, atol=1e-3)
    volume = run("chart", shape=(5, 20, 20), z_step_nm=200, unbound_fraction=0).truth
    by_plane = volume.sum(axis=(1, 2))
    assert by_plane[4] == pytest.approx(by_plane[5]) and by_plane[4:6].sum() > 0.95 * by_plane.sum()


@pytest.mark.parametrize("pixel_nm", [20, 40])
def test_rows_have_the_period_of_spectrin_at_any_pixel_size(pixel_nm):
    image = truth("rows", pixel_nm, unbound_fraction=0)
    is_peak = (image == ndimage.maximum_filter(image, 3)) & (image > 0.1 * image.max())
    peaks_nm = np.argwhere(is_peak) * pixel_nm
    gaps_nm = spatial.KDTree(peaks_nm).query(peaks_nm, [2, 3])[0]
    assert np.median(gaps_nm) == pytest.approx(190, abs=pixel_nm / 2)


@pytest.mark.parametrize("pixel_nm", [30, 60])
def test_vesicles_are_holes_of_up_to_a_micrometre(pixel_nm):
    labels, count = ndimage.label(truth("vesicles", pixel_nm, side_nm=9000) < 30)
    diameters_nm = 2 * pixel_nm * np.sqrt(np.bincount(labels.ravel())[1:] / np.pi)
    assert count > 20 and 300 < np.median(diameters_nm) < 600 and diameters_nm.max() < 1100


def test_a_cell_has_a_nucleus_bright_structures_and_an_edge():
    image = truth("cell", 40, side_nm=10_000)
    nucleus, cytoplasm, outside = image[:60, :60], image[190:, :120], image[-10:, -10:]
    assert 0.1 < nucleus.std() / nucleus.mean() < 0.4
    assert np.percentile(cytoplasm, 99) > 3 * np.median(cytoplasm) > 100
    assert outside.max() < 1e-3


def test_the_command_takes_a_cell_and_its_pool(tmp_path):
    stack, true = tmp_path / "s.ome.tif", tmp_path / "t.ome.tif"
    flags = "--sample cytosol --unbound-fraction 0.4 --shape 24 20 --frames 2 --pixel-nm 80"
    optics = "--na 1.4 --emission-nm 520 --excitation-nm 488"
    words = ["simulate", "-o", str(stack), "--truth", str(true), *f"{flags} {optics}".split()]
    assert main(words) == 0
    expected = run("cytosol", unbound_fraction=0.4).truth
    np.testing.assert_array_equal(np.asarray(read_stack(true).data), expected)
    assert read_stack(stack).record["simulation"]["unbound_fraction"] == 0.4


@pytest.mark.parametrize(
    ("sample", "options", "message"),
    [
        ("cell", {"unbound_fraction": 70}, "unbound_fraction.* is 70.*from 0 to 1"),
        ("beads", {"unbound_fraction": math.nan}, "finite number"),
        ("cell", {"optics": Optics(modality="photoacoustic"), "pixel_nm": 30_000}, "at most 500"),
        ("chart", {"pixel_nm": 20, "shape": (8, 8)}, "larger shape"),
    ],
)
def test_bad_input_is_refused(sample, options, message):
    with pytest.raises(SpeckleError, match=message):
        run(sample, **options)
