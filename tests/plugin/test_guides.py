"""The steps of the two how-to guides, in a real viewer, from the sample data to the files."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from plugin.reconstruct_tools import press_save
from qtpy.QtWidgets import QAbstractButton, QLabel

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def reconstruct(open_widget, paused_canvas, run_job, no_plot):
    widget = open_widget("Reconstruct")

    def run(frames):
        widget.inputs.source.layers.set_layer(frames)
        assert run_job(widget, 180_000).startswith("Done.")

    run.widget = widget
    return run


def saved_rows(monkeypatch, measure, path):
    press_save(monkeypatch, measure.save_button, path)
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def assert_names_exist(page, *widgets):
    """What a page's steps set in bold is a row, a button or a menu."""
    steps = re.findall(r"^\d\. .*(?:\n   .*)*", (DOCS / page).read_text("utf-8"), re.MULTILINE)
    named = re.findall(r"\*\*(.+?)\*\*", " ".join(" ".join(steps).split()))
    parts = [
        x for each in widgets for kind in (QLabel, QAbstractButton) for x in each.findChildren(kind)
    ]
    shown = {part.text().strip("▸▾ ") for part in parts}
    assert named and {name for name in named if " > " not in name} <= shown


def test_half_the_dye_measures_half_and_looks_half_as_bright(
    viewer, reconstruct, open_widget, run_job, tmp_path, monkeypatch
):
    viewer.open_sample("napari-speckle", "control_and_treated")
    for name in ("control", "treated"):
        reconstruct(viewer.layers[f"Simulated {name}"])
    control, treated = (
        viewer.layers[f"Simulated {x} reconstruction"] for x in ("control", "treated")
    )
    report = reconstruct.widget.report
    report.other.native.setCurrentText(f"with {control.name}")
    report.compare_button.click()
    viewer.screenshot(flash=False)  # the paused canvas lays out its grid only when it is drawn
    canvas = viewer.screenshot(flash=False)[..., 0]
    press_save(monkeypatch, report.figure_button, tmp_path / "figure.png")
    report.compare_button.click()
    for picture in (canvas, imread(tmp_path / "figure.png")[..., 0]):
        band = picture[len(picture) // 5 : 2 * len(picture) // 3]  # without captions and scale bars
        band = band * (band.min(axis=0) < band.max() / 2)  # nor white margins
        # The spots alone, since the pool is below one grey level.
        halves = np.array_split(band, 2, axis=1)
        left, right = (np.sort(half, axis=None)[-band.size // 100 :].mean() for half in halves)
        assert right / left == pytest.approx(0.5, abs=0.05)

    measure = open_widget("Measure")
    measure.result.set_layer(treated)
    measure.control.set_layer(control)
    measure.spots.value = True
    run_job(measure)
    whole, median, *rest = saved_rows(monkeypatch, measure, tmp_path / "table.csv")
    for row in (whole, median):
        assert float(row["over_control"]) == pytest.approx(0.5, abs=0.03)
        assert 0.01 < float(row["over_control_sd"]) < 0.03
    assert float(median["spots"]) == len(viewer.layers[f"{treated.name} spots"].data) == 36
    assert len(rest) == 2 + 2 * 36
    assert_names_exist("comparing_treatments.md", reconstruct.widget, measure)


def test_two_stains_measure_80_nm_apart_once_they_are_aligned(
    viewer, reconstruct, open_widget, run_job, qtbot, tmp_path, monkeypatch
):
    widget = reconstruct.widget
    viewer.open_sample("napari-speckle", "bead_slide")
    press_save(monkeypatch, widget.inputs.aligning.button, tmp_path / "alignment.json")
    qtbot.waitUntil(lambda: not widget.job.is_running, timeout=60_000)
    assert widget.inputs.aligning.found.level == "good"
    viewer.open_sample("napari-speckle", "two_stains")
    for name in ("refine_psf", "correct_na"):  # fitting the optics only takes time here
        widget.inputs.rows.fields[name].value = False
    reconstruct(viewer.layers["Simulated two stains"])
    press_save(monkeypatch, widget.report.figure_button, tmp_path / "figure.png")
    yellow_shares = []
    for half in np.array_split(imread(tmp_path / "figure.png"), 2, axis=1):
        is_lit = (half[..., :2].max(axis=-1) > 0.5) & (half[..., 2] < 0.1)
        yellow_shares.append(np.mean(half[is_lit, :2].min(axis=-1) > 0.5))
    assert yellow_shares[0] > 2 * yellow_shares[1]

    measure = open_widget("Measure")
    measure.result.set_layer(viewer.layers["Simulated two stains reconstruction GFP-Rab5"])
    measure.second.set_layer(viewer.layers["Simulated two stains reconstruction mCherry-EEA1"])
    measure.spots.value = True
    run_job(measure)
    assert "aligned" not in measure.notes.text()
    green, red, *spots = saved_rows(monkeypatch, measure, tmp_path / "table.csv")
    assert (green["channel"], red["channel"]) == ("GFP-Rab5", "mCherry-EEA1")
    assert 0.1 < float(green["pearson"]) < 0.6 and 0.05 < float(red["manders"]) < 0.6
    assert float(spots[0]["chance_nm"]) == pytest.approx(400, rel=0.05)
    distances_nm = [float(row["distance_nm"]) for row in spots]
    assert distances_nm[:2] == pytest.approx([80, 80], abs=10) and len(spots) == 2 + 2 * 36
    assert_names_exist("colocalisation.md", widget, measure)
