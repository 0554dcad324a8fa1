"""The report panel, the comparison and the profiles."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from plugin.reconstruct_tools import CALIBRATED, corners, simulation, solved
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

from napari_speckle._pipeline.report.plots import draw_ring_correlation
from napari_speckle._pipeline.report.text import SQUARE_ROOT_CAVEAT
from napari_speckle._plugin.layers.overlay import SourceLayer
from napari_speckle._plugin.layers.results import add_result
from napari_speckle._plugin.reader import read_layers
from napari_speckle._plugin.reconstruct.report_panel import ReportPanel
from napari_speckle._plugin.versions import (
    HAS_CAPTIONS,
    HAS_COLORBAR,
    HAS_SCENE,
    camera_of,
    grid_of,
)


@pytest.fixture
def panel(viewer_model, qtbot, no_plot):
    made = ReportPanel(viewer_model)
    qtbot.addWidget(made)
    return made


def show(viewer, result):
    frames = viewer.add_image(simulation().frames, name="cell", **CALIBRATED)
    return add_result(viewer, SourceLayer(frames, "TYX", frames.data.shape, 0), result)


def reopen(viewer, result, path):
    result.save(path)
    return [viewer.add_image(data, **options) for data, options, _ in read_layers(path)]


def test_the_plot_has_the_curves_and_the_limit():
    image, figure = solved().report["images"][0], Figure()
    draw_ring_correlation(figure, image, with_parts=True)
    (axes,), curves = figure.axes, image["ring_correlation"]
    lines = {line.get_gid() or line.get_label(): line for line in axes.lines}
    keys = {"result": "delivered", "raw frames": "variances"}
    for name in ("images", "threshold", *keys):
        np.testing.assert_array_equal(lines[name].get_ydata(), curves[keys.get(name, name)])
    sizes_nm = [float(label.get_text()) for label in axes.get_xticklabels()]
    np.testing.assert_allclose(1000 / axes.get_xticks(), sizes_nm)
    assert lines["diffraction limit"].get_xdata()[0] == pytest.approx(2 * 1.49 / 0.52)


def test_the_plot_marks_the_stated_resolution_where_its_curve_ends():
    image, figure = solved().report["images"][0], Figure()
    draw_ring_correlation(figure, image)
    (mark,) = [line for line in figure.axes[0].lines if line.get_gid() == "resolution"]
    ((frequency, height),), curves = mark.get_xydata(), image["ring_correlation"]
    assert frequency == pytest.approx(1000 / image["resolution_nm"])
    threshold = np.interp(frequency, curves["frequency_per_um"], curves["threshold"])
    at_limit = frequency == pytest.approx(curves["most_per_um"]) and height > threshold
    assert at_limit or height == pytest.approx(threshold, abs=0.005)


@pytest.mark.parametrize("is_reopened", [False, True])
def test_the_psf_and_the_maps_are_offered_as_layers(panel, viewer_model, tmp_path, is_reopened):
    one = solved()
    if is_reopened:
        *_, result = reopen(viewer_model, one, tmp_path / "cell.ome.tif")
    else:
        result = show(viewer_model, one)
    shown = {"PSF": one.psf, "misfit": one.misfit, "resolution": one.resolution_map_nm}
    for role, data in shown.items():
        button = panel.evidence_buttons[role]
        button.click()
        layer, words = viewer_model.layers[-1], role.replace("misfit", "doubtful areas")
        assert layer.visible and button.text() == f"Hide {words}"
        assert layer.name.removesuffix(" (nm)").endswith((role, words))
        np.testing.assert_array_equal(layer.data, data)
        extent = (corners(result, (0, len(data)), (0, len(data))), corners(result))[role != "PSF"]
        np.testing.assert_allclose(corners(layer), extent, atol=1e-9)
        button.click()
        assert not layer.visible and button.text() == f"Show {words}"
    assert "No aberration" in panel.optics.text() and "holds over" in panel.local.text()
    assert not HAS_COLORBAR or layer.colorbar.visible
    assert np.isfinite(layer.contrast_limits_range).all()


def test_a_reopened_series_reports_the_image_in_view(panel, viewer_model, tmp_path):
    one = solved()
    images = [
        one.report["images"][0] | {"index": {"T": t}, "super_resolved": True, "resolution_nm": nm}
        for t, nm in enumerate((101, 102, 103))
    ]
    series = replace(
        one,
        image=np.stack([one.image] * 3),
        widefield=np.stack([one.widefield] * 3),
        psf=np.stack([one.psf] * 3),
        misfit=np.stack([one.misfit] * 3),
        resolution_map_nm=np.full((3, *one.misfit.shape), np.nan, np.float32),
        axes="TYX",
        report=one.report | {"images": images, "warnings": ["<i>Too few</i> frames."]},
    )
    widefield, result = reopen(viewer_model, series, tmp_path / "series.ome.tif")
    assert (result.name, widefield.name) == ("series reconstruction", "series wide field")
    widefield.name, result.name = "renamed", "film"
    for t in (0, 2):
        viewer_model.dims.set_point(0, t)
        assert panel.headline.text().startswith(f"Resolution {101 + t} nm")
        assert panel.title.text() == f"Report on film, T {t}"
    assert "<i>Too few</i>" in panel.warnings.text()
    assert panel.warnings.textFormat() == Qt.TextFormat.PlainText
    panel.evidence_buttons["resolution"].click()  # a map that claims nothing still opens
    assert np.isnan(viewer_model.layers[-1].data).all()
    assert panel.compare_button.isEnabled()
    panel.copy_button.click()
    assert QApplication.clipboard().text() == one.report["methods_paragraph"]

    other = show(viewer_model, one)
    assert panel.title.text() == f"Report on {other.name}"
    viewer_model.layers.selection.active = result
    viewer_model.layers.remove(widefield)
    assert "film" in panel.title.text()
    assert not panel.compare_button.isEnabled() and "wide-field" in panel.compare_button.toolTip()


def test_a_record_without_images_shows_no_report(panel, viewer_model):
    viewer_model.add_image(np.eye(4), metadata={"napari_speckle": {"record": {"report": {}}}})
    assert panel.layer is None


def test_photoacoustics_offers_the_square_root(panel, viewer_model):
    one = solved()
    squared = show(viewer_model, replace(one, report=one.report | {"quantity": "sample squared"}))
    assert (squared.name, panel.caveat.text()) == ("cell ρ²", SQUARE_ROOT_CAVEAT)
    panel.root_button.click()
    root = viewer_model.layers[-1]
    np.testing.assert_allclose(root.data**2, squared.data, rtol=1e-5)
    np.testing.assert_allclose(corners(root), corners(squared))
    assert not panel.root_button.isEnabled()


def state(viewer):
    layers = [(x.name, x.visible) for x in viewer.layers]
    view = (dict(grid_of(viewer)), camera_of(viewer).center, camera_of(viewer).zoom)
    return layers, view, viewer.layers.selection.active


def test_compare_plots_both_profiles_and_puts_everything_back(panel, viewer_model, qtbot):
    # Each image holds its own pixels' distance in nm from the left side of the field.
    ramps = [np.tile((np.arange(n) + 0.5) * 3200 / n, (n, 1)) for n in (40, 80)]
    result = show(
        viewer_model, replace(solved(), widefield=ramps[0], image=ramps[1], uncertainty=ramps[1])
    )
    before, comparison, layers = state(viewer_model), panel.comparison, viewer_model.layers
    panel.compare_button.click()
    listed = layers if HAS_SCENE else len(layers)
    cells = [grid_of(viewer_model).contents_at((0, column), listed) for column in (0, 1)]
    if not HAS_SCENE:  # hidden layers then have a cell too
        cells = [[index for index in cell if layers[index].visible] for cell in cells]
    assert [layers[cell[0]].name for cell in cells] == ["cell wide field", result.name]
    assert [len(cell) for cell in cells] == [2, 2]
    if HAS_CAPTIONS:
        assert all(line.name_overlay.visible for line in comparison.lines)
    else:
        assert comparison.captions.text() == "Left: Wide field. Right: Result."

    comparison.lines[1].add_lines([[9.5, 9.5], [39.5, 49.5]])  # 1200 nm down, 1600 nm across
    qtbot.waitUntil(lambda: comparison.canvas.figure is not None)
    curves = comparison.canvas.figure.axes[0].lines
    assert len(curves) == 2
    for curve in curves:
        distance_nm, values = curve.get_data()
        assert distance_nm[-1] == pytest.approx(2000)
        np.testing.assert_allclose(values, (400 + 0.8 * distance_nm) / 2000, rtol=1e-5)
    panel.compare_button.click()
    assert state(viewer_model) == before


@pytest.mark.parametrize("change", ["add", "remove", "grid"])
def test_changing_the_layers_ends_the_comparison(panel, viewer_model, qtbot, change):
    result = show(viewer_model, solved())
    panel.compare_button.click()
    if change == "add":
        viewer_model.add_points(name="dots")
    elif change == "remove":
        viewer_model.layers.remove(result)
    else:
        grid_of(viewer_model).enabled = False
    qtbot.waitUntil(lambda: not panel.comparison.is_on)
    last = {"add": [result.name, "dots"], "remove": [], "grid": [result.name]}[change]
    assert [x.name for x in viewer_model.layers if x.visible] == ["cell", "cell wide field", *last]
    assert not grid_of(viewer_model).enabled
