"""Two results on one scale of brightness, profiles in depth, and the words at first sight."""

import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from plugin.reconstruct_tools import CALIBRATED, press_save, simulation, solved
from qtpy.QtWidgets import QAbstractButton, QLabel

from napari_speckle._pipeline.report.text import trust_note
from napari_speckle._plugin.layers.overlay import SourceLayer
from napari_speckle._plugin.layers.results import add_result
from napari_speckle._plugin.reader import read_layers
from napari_speckle._plugin.reconstruct.report_panel import ReportPanel
from napari_speckle._workflows.changes import changes_text


@pytest.fixture
def panel(viewer_model, qtbot, no_plot):
    qtbot.addWidget(made := ReportPanel(viewer_model))
    return made


def show(viewer, name, **changes):
    frames = viewer.add_image(simulation().frames, name=name, **CALIBRATED)
    source = SourceLayer(frames, "TYX", frames.data.shape, 0)
    return add_result(viewer, source, replace(solved(), **changes))


def looks(*layers):
    return [(tuple(layer.contrast_limits), layer.gamma) for layer in layers]


def test_two_results_share_a_scale_until_the_user_says_otherwise(
    panel, viewer_model, qtbot, tmp_path, monkeypatch
):
    stripes = np.tile(np.float32([40, 40, 200, 200]), (80, 20))
    control = show(viewer_model, "control", image=stripes)
    treated = show(viewer_model, "treated", image=stripes / 2)
    control.gamma = 0.5
    own = looks(control, treated)
    assert not panel.same_scale.value  # a wide field's peaks are far lower than its result's
    panel.other.native.setCurrentText(f"with {control.name}")
    assert panel.same_scale.value

    press_save(monkeypatch, panel.figure_button, tmp_path / "figure.png")
    pixels = imread(tmp_path / "figure.png")[..., 0]
    halves = np.array_split(pixels[len(pixels) // 3], 2)
    middles = [half[len(half) // 4 : -len(half) // 4] for half in halves]
    greys = [(each.min(), each.max()) for each in middles]
    np.testing.assert_allclose(greys, [(0.2, 1), (0.1, 0.5)], atol=0.005)
    assert looks(control, treated) == own

    panel.compare_button.click()
    assert looks(control, treated) == [((0, 200), 1)] * 2
    control.contrast_limits = (0, 150)
    assert looks(treated) == [((0, 150), 1)]
    panel.comparison.lines[0].add_lines([[9, 10], [9, 30]])
    qtbot.waitUntil(lambda: panel.comparison.canvas.figure is not None)
    (axes,) = panel.comparison.canvas.figure.axes
    assert [line.get_ydata().max() for line in axes.lines] == pytest.approx([200, 100])
    assert axes.get_ylabel().startswith("counts per camera")
    panel.same_scale.value = False
    assert looks(control, treated) == own
    panel.same_scale.value = True
    panel.compare_button.click()
    assert looks(control, treated) == own


def test_results_in_other_units_share_no_scale(panel, viewer_model):
    other = show(viewer_model, "a", report=solved().report | {"brightness_unit": "arbitrary units"})
    show(viewer_model, "b")
    panel.other.native.setCurrentText(f"with {other.name}")
    assert not panel.same_scale.value and not panel.same_scale.enabled


def test_a_profile_is_drawn_along_z(panel, viewer_model, qtbot, tmp_path):
    one, depth_nm = solved(), 100.0 * np.arange(21)
    peak = (0.5 ** ((depth_nm - 1000) / 200) ** 2).astype(np.float32)[:, None, None]
    images = [one.report["images"][0] | {"index": {"Z": z}} for z in range(21)]
    blank = dict.fromkeys(("psf", "misfit", "resolution_map_nm"))
    volume = replace(
        one,
        image=peak * np.ones((80, 80), np.float32),
        widefield=peak**0.5 * np.ones((40, 40), np.float32),
        axes="ZYX",
        z_step_nm=100,
        settings=replace(one.settings, z_step_nm=100),
        report=one.report | {"images": images},
        **blank,
    )
    volume.save(tmp_path / "z.ome.tif")
    for data, options, _ in read_layers(tmp_path / "z.ome.tif"):
        viewer_model.add_image(data, **options)
    panel.compare_button.click()
    comparison = panel.comparison
    viewer_model.dims.order = (1, 0, 2)
    qtbot.waitUntil(lambda: comparison.lines[0].ndim == 3)
    comparison.lines[1].add_lines([[0, 40, 30], [20, 40, 30]])
    qtbot.waitUntil(lambda: bool(comparison.profiles))
    wide, result = comparison.profiles
    assert result.distance_nm[-1] == pytest.approx(2000)
    assert result.half_maximum.width_nm == pytest.approx(400, rel=0.03)  # of four planes
    assert wide.half_maximum.width_nm == pytest.approx(400 * 2**0.5, rel=0.02)


def test_the_report_opens_in_plain_words(panel, viewer_model):
    failing = "There, where the misfit is above 1, the image is only a deconvolved wide field."
    show(viewer_model, "cell", report=solved().report | {"warnings": [failing]})
    parts = [*panel.findChildren(QLabel), *panel.findChildren(QAbstractButton)]
    seen = " ".join(part.text() for part in parts if part.isVisibleTo(panel))
    assert not re.search("kld|misfit|cycles|judged|reach", seen, re.IGNORECASE)
    assert "Read the warning first" in seen and "counts per camera pixel and frame" in seen
    assert not panel.fold.isExpanded() and panel.fold.isAncestorOf(panel.canvas)
    assert "kld" not in changes_text({"method": "kld"}, [{}])


def test_the_verdict_says_what_may_be_trusted():
    image = {"diffraction_limit_nm": 180, "resolution_nm": 120, "super_resolved": True}
    assert trust_note(image, 0).startswith("Detail is 1.5 times finer than the wide field's. The")
    assert trust_note(image | {"super_resolved": False}, 2) == (
        "Trust no detail finer than 180 nm. Read the 2 warnings first."
    )
