"""Figures, profiles and tables."""

import csv
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

from napari_speckle import SpeckleError, read_stack
from napari_speckle._base.coded_warnings import CodedWarning
from napari_speckle._workflows.batch import Outcome, resolution_text, save_table
from napari_speckle._workflows.changes import changes_text
from napari_speckle._workflows.figures import (
    Picture,
    report_page,
    save_figure,
    scale_bar,
    side_by_side,
)
from napari_speckle._workflows.line_profiles import LineProfile, profiles_csv
from napari_speckle._workflows.tables import csv_bytes

NAME = r"$\frac{a$ <b>&é"
RED = np.full((20, 50, 3), (255, 0, 0), np.uint8)


def rows(content):
    return list(csv.reader(content.decode("utf-8-sig").splitlines()))


def gaussian(reach_nm, background=0):
    at_nm = np.linspace(0, 2 * reach_nm, 201)
    return LineProfile("=bead", at_nm, background + 0.5 ** ((at_nm - reach_nm) / 60) ** 2)


def test_a_width_is_the_gaussians_or_is_withheld():
    assert gaussian(400, background=7).half_maximum.width_nm == pytest.approx(120, rel=1e-3)
    widths = [gaussian(reach_nm).half_maximum for reach_nm in range(20, 400, 10)]
    assert all(each is None or each.width_nm == pytest.approx(120, rel=0.005) for each in widths)
    for values in (np.arange(9.0), np.ones(9), np.full(9, np.nan)):
        assert LineProfile("", np.arange(9.0), values).half_maximum is None
    header, first, *rest = rows(profiles_csv([gaussian(400)]))
    assert header == ["distance_nm", "brightness: =bead", "fwhm_nm: =bead"]
    assert float(first[2]) == pytest.approx(120, rel=1e-3) and rest[99] == ["400.0", "1.0", ""]


def test_text_in_a_table_is_never_a_formula():
    texts = ["=1+1", "+a", "-a", "@a", " =a", "a;=b", 'µ, "b"-c']
    (row,) = rows(csv_bytes([[*texts, -1.5, None]]))
    assert row == [*(f"'{text}" for text in texts[:5]), "a;'=b", texts[-1], "-1.5", ""]


def test_a_batchs_table_has_a_row_for_each_image(tmp_path):
    (tmp_path / "007").mkdir()
    images = tuple(
        {"index": {"C": n}, "resolution_nm": nm, "diffraction_limit_nm": 180}
        | {"super_resolved": nm < 180, "warnings": ["Dim."] * (nm > 180)}
        for n, nm in enumerate((100, 120, 200))
    )
    dim = CodedWarning("few-photons", "C 2: Dim.")
    outcome = Outcome(tmp_path / "007", tmp_path / "r.tif", "done", (dim,), images)
    assert resolution_text(outcome) == "100–120 nm (2 of 3)"
    header, first, _, last = rows(save_table([outcome], tmp_path).read_bytes())
    assert first == ["007/", "r.tif", "super-resolved", "C 0", "100.0", "", "180.0", "", ""]
    assert last[2:] == ["no gain", "C 2", "", "", "180.0", "C 2: Dim.", "few-photons"]
    assert header[-2:] == ["warnings", "warning_codes"]


def test_a_batchs_table_names_a_setting_in_words(tmp_path):
    error = "Give it (`z_step_nm`), keep it (`refine_psf=False`), or pass `overwrite=True`."
    failed = Outcome(tmp_path / "a.tif", tmp_path / "r.tif", "failed", (error,))
    header, row = rows(save_table([failed], tmp_path).read_bytes())
    assert dict(zip(header, row, strict=True))["warnings"] == (
        "Give it (the setting “Z-step”), "
        "keep it (the setting “Refine it on the frames” set to off), or allow overwriting."
    )


def test_changes_are_named_as_the_form_names_them():
    old = {"optics": {"na": 1.4, "emission_nm": 520}, "psf": "bead.tif"}
    new = {"optics": [{"na": 1.4, "emission_nm": nm} for nm in (520, 610)], "psf": "/a/bead.tif"}
    assert changes_text(new, [old]) == "emission 520/610 nm"
    assert changes_text(old | {"upsample": 2}, [old]) == ""


@pytest.mark.parametrize(("width_nm", "label"), [(3200, "500 nm"), (4000, "1 µm"), (9e6, "2 mm")])
def test_a_bar_has_a_round_length(width_nm, label):
    assert scale_bar(width_nm)[1] == label


def test_the_bar_in_a_figure_is_as_long_as_it_says(tmp_path):
    figure = side_by_side([Picture(NAME, RED, 100), Picture("", RED[:, :40], 50)], [NAME])
    save_figure(figure, tmp_path / "a.png")
    pixels = imread(tmp_path / "a.png")[..., :3]
    lengths = []
    for half, width_nm in zip(np.array_split(pixels, 2, axis=1), (5000, 2000), strict=True):
        is_red = (half == (1, 0, 0)).all(axis=-1)
        inside = half[np.ix_(is_red.any(axis=1), is_red.any(axis=0))]
        lengths.append((inside[..., 1] > 0.5).sum(axis=1).max())
        assert lengths[-1] / inside.shape[1] * width_nm == pytest.approx(500, rel=0.02)
    assert lengths[0] == pytest.approx(lengths[1], abs=1)
    with pytest.raises(SpeckleError, match="already exists"):
        save_figure(figure, tmp_path / "a.png")
    with pytest.raises(SpeckleError, match="must end in"):
        save_figure(figure, tmp_path / "a.jpg")
    save_figure(figure, tmp_path / "a.svg")
    texts = [text.text for text in ElementTree.parse(tmp_path / "a.svg").iterfind(".//{*}text")]
    assert texts.count(NAME) == texts.count("500 nm") == 2


def test_a_long_report_stays_on_one_page(tmp_path):
    report = read_stack(Path(__file__).parents[1] / "released/result_1.ome.tif").record["report"]
    report["warnings"] = [f"{NAME} is too dim to show anything. " * 3] * 20
    page = report_page(
        NAME, report, {"": report["images"][0]}, [Picture("Result", RED[:, :20], 40)]
    )
    save_figure(page, tmp_path / "a.pdf")
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "a.pdf").read_bytes())) == 1
    texts = [text for part in page.subfigs for text in part.texts]
    assert sum(text.get_text().startswith(f"Warning: {NAME}") for text in texts) == 20
    assert page.get_figheight() > 11.7
    boxes = [text.get_window_extent() for text in texts]
    assert all(page.bbox.contains(*corner) for box in boxes for corner in box.corners())
