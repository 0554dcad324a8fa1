"""Measuring regions, spots and two stains, against known shapes, scikit-image and repeated runs."""

import csv
from functools import cache

import numpy as np
import pytest
import tifffile
from scoring import KEPT
from skimage.measure import manders_coloc_coeff, pearson_corr_coeff

from napari_speckle import Microscope, Optics, Settings, reconstruct, simulate
from napari_speckle._base.steps import finish
from napari_speckle._cli import main
from napari_speckle._pipeline.report.text import COUNTS
from napari_speckle._workflows.measuring.plane import Area, Estimate, Plane
from napari_speckle._workflows.measuring.rows import (
    DOUBTFUL,
    MEDIAN_SPOT,
    NO_UNCERTAINTY,
    TOO_NARROW,
    Field,
    Stain,
    add_ratios,
    measure_steps,
)
from napari_speckle._workflows.measuring.table import summary_lines, table_csv

PIXEL_NM, SIDE = 40, 80
SET_UP = {"optics": Optics(na=1.49, emission_nm=520), "pixel_nm": 2 * PIXEL_NM}
ENTRY = {"super_resolved": True, "resolution_nm": 110, "calibration": {}}
Y_NM, X_NM = PIXEL_NM * np.indices((SIDE, SIDE))
PLACES_NM = [
    (y + 0.03 * x, x - 0.02 * y) for y in range(400, 3000, 580) for x in range(400, 3000, 580)
]


def spots(places_nm=PLACES_NM, width_nm=130, light=1000):
    """Each holds `light` over camera pixels, which are twice as wide."""
    each = [0.5 ** (4 * ((Y_NM - y) ** 2 + (X_NM - x) ** 2) / width_nm**2) for y, x in places_nm]
    return sum(4 * light * spot / spot.sum() for spot in each)


def box(top, bottom, left, right):
    return Area(np.s_[top:bottom, left:right], np.ones((bottom - top, right - left), bool))


def measured(*images, regions=None, share=None, entry=ENTRY, name="a", doubtful=None, **more):
    planes = [Plane(image.astype(np.float32), PIXEL_NM, 2, entry) for image in images]
    stains = [Stain(name, f"C {n}", COUNTS, plane, doubtful) for n, plane in enumerate(planes)]
    field = Field(stains, regions or {"whole": box(0, SIDE, 0, SIDE)}, **more)
    return finish(measure_steps(field, share))


def numbers(row):
    return {key: estimate.value for key, estimate in row.values.items()}


def test_a_region_has_its_sum_in_camera_pixels_and_a_width_only_around_one_structure():
    fibre = 50 * 0.5 ** (4 * ((Y_NM - 2400) * 0.8 + (X_NM - 1600) * 0.6) ** 2 / 90**2)
    image = 7 + spots([(410, 395), (400, 2000), (400, 2400)]) + fibre
    regions = {
        "spot": box(0, 20, 0, 20),
        "two": box(0, 20, 42, 68),
        "fibre": box(52, 68, 32, 48),
        "even": box(22, 30, 0, 8),
        "cut": box(0, 20, 9, 30),
    }
    doubtful = (Y_NM > 2000) & (X_NM < 1600)
    union, spot, two, fibre, even, cut = measured(image, regions=regions, doubtful=doubtful)
    assert numbers(spot) == pytest.approx(
        {"area_um2": 0.64, "sum": 1700, "mean": 17, "y_nm": 410, "x_nm": 395}
        | {"width_nm": 130, "length_nm": 130},
        rel=1e-3,
    )
    assert numbers(fibre)["width_nm"] == pytest.approx(90, rel=1e-3)
    assert "length_nm" not in fibre.values
    assert fibre.notes == [NO_UNCERTAINTY, DOUBTFUL, TOO_NARROW] and spot.notes == [NO_UNCERTAINTY]
    assert not any("width_nm" in row.values for row in (union, two, even, cut))
    assert numbers(union)["area_um2"] == pytest.approx((600 + 520 + 256 + 64) * 0.04**2)


def test_two_stains_overlap_as_scikit_image_says_and_lie_as_far_apart_as_they_were_put():
    first = 5 + spots()
    second = 2 + spots([(y + 48, x + 64) for y, x in PLACES_NM[:20]], 160, 500)
    rows = measured(first, second, share=0.1, residual_nm=4)
    green, red, green_spots, red_spots = map(numbers, rows[:4])
    assert green["pearson"] == pytest.approx(pearson_corr_coeff(first, second)[0], abs=1e-6)
    for own, other, a, b in ((green, red, first, second), (red, green, second, first)):
        expected = manders_coloc_coeff(a, b > other["threshold"], a > own["threshold"])
        assert own["manders"] == pytest.approx(expected, abs=1e-6)
    assert (green_spots["spots"], red_spots["spots"]) == (25, 20)
    assert (green_spots["sum"], red_spots["sum"]) == pytest.approx((1000, 500), rel=1e-3)
    assert green_spots["distance_nm"] == pytest.approx(80, abs=0.1)
    assert rows[2].values["distance_nm"].sd == pytest.approx(4, abs=0.1)  # the alignment's
    scattered = np.random.default_rng(0).uniform(-4800, 4800, (500, 9 * 20, 2))
    nearest_nm = np.linalg.norm(scattered, axis=-1).min(axis=1)
    assert green_spots["chance_nm"] == pytest.approx(np.median(nearest_nm), rel=0.1)


@pytest.mark.parametrize("image", [0 * Y_NM, 9 + 0 * Y_NM, X_NM, 9 * (X_NM == 1600)])
def test_an_image_without_spots_gives_none(image):
    rows = measured(image, image, share=0.1)
    assert [numbers(row)["spots"] for row in rows if row.spot] == [0, 0]
    add_ratios(rows, rows)
    assert "Spots: 0" in summary_lines(rows)[0] and table_csv(rows)


def test_the_table_has_units_uncertainties_and_harmless_names():
    rows, control = measured(spots(light=500), share=0.1, name="=a"), measured(spots(), share=0.1)
    add_ratios(rows, control)
    whole, median, first, *_ = csv.DictReader(table_csv(rows).decode("utf-8-sig").splitlines())
    assert (whole["result"], median["spot"], first["spot"]) == ("'=a", MEDIAN_SPOT, "1")
    assert (whole["sum_unit"], whole["mean_unit"]) == ("counts per frame", COUNTS)
    assert float(whole["over_control"]) == float(median["over_control"]) == 0.5
    assert (whole["sum_sd"], whole["notes"]) == ("", NO_UNCERTAINTY)


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [(0.5031, 0.0184, "0.503 ± 0.018"), (15312, 470, "15300 ± 500"), (15312, np.nan, "15300")],
)
def test_a_number_has_the_digits_that_its_uncertainty_supports(value, sd, text):
    assert str(Estimate(value, sd)) == text


@cache
def recorded(seed):
    light = {"frames": 100, "photons": 30, "unbound_fraction": 0.3}
    made = simulate(spots(), microscope=Microscope(), seed=seed, **light, **SET_UP)
    result = reconstruct(made.frames, Settings(calibration=KEPT, **SET_UP))
    squares = {
        f"{y} {x}": box(y, y + 8, x, x + 8) for y in range(6, 70, 15) for x in range(6, 70, 15)
    }
    entry = result.report["images"][0]
    rows = measured(result.image, share=0.1, entry=entry)[2:]
    rows.sort(key=lambda row: [round(numbers(row)[key] / 580 - 0.7) for key in ("y_nm", "x_nm")])
    return {"spots": rows, "regions": measured(result.image, regions=squares, entry=entry)[1:]}


@pytest.mark.parametrize(
    ("kind", "key"),
    [("regions", "sum"), ("spots", "sum"), ("spots", "width_nm"), ("spots", "x_nm")],
)
def test_two_recordings_differ_by_about_the_stated_uncertainty(kind, key):
    first, second = ([row.values[key] for row in recorded(seed)[kind]] for seed in (1, 2))
    pairs = zip(first, second, strict=True)
    deviations = [(a.value - b.value) / np.hypot(a.sd, b.sd) for a, b in pairs]
    assert len(deviations) == 25 and 0.4 < np.sqrt(np.mean(np.square(deviations))) < 1.5


def test_half_the_dye_measures_half_through_the_command(tmp_path):
    fibres, means = simulate("filaments", shape=(32, 32), frames=2, **SET_UP).truth, []
    for seed, photons in enumerate((100, 50)):
        made = simulate(fibres, microscope=Microscope(), photons=photons, seed=seed, **SET_UP)
        stack, result = tmp_path / f"{photons}.tif", tmp_path / f"{photons}.ome.tif"
        tifffile.imwrite(stack, made.frames)
        optics = ["--na", "1.49", "--emission-nm", "520", "--pixel-nm", "80"]
        assert main(["reconstruct", str(stack), "-o", str(result), *optics]) == 0
        means.append(tifffile.imread(result).mean())
    assert means[1] / means[0] == pytest.approx(0.5, abs=0.03)
