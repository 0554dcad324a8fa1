"""The Measure widget on made-up results: regions of each kind, two stains, a series, refusals."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from plugin.reconstruct_tools import opened, solved

from napari_speckle._plugin.measure.fields import ALIGNED_ON_SAMPLE, NOT_ALIGNED
from napari_speckle._plugin.measure.widget import MeasureWidget

# Each pixel holds its own distance in nm from the left side of the field, which is 3.2 µm wide.
RAMP = np.tile(40 * np.arange(80, dtype=np.float32) + 20, (80, 1))


@pytest.fixture
def widget(viewer_model, qtbot):
    qtbot.addWidget(made := MeasureWidget(viewer_model))
    return made


@pytest.fixture
def show(viewer_model, tmp_path):
    def show(name, image, axis="", **keys):
        one = solved()
        indices = [{axis: n} for n in range(len(image))] if axis else [{}]
        images = [one.report["images"][0] | {"index": index} for index in indices]
        replace(
            one,
            image=image,
            axes=f"{axis}YX",
            widefield=np.ones((*image.shape[:-2], 40, 40), np.float32),
            report=one.report | {"images": images, "warnings": []} | keys,
            **dict.fromkeys(("psf", "misfit", "resolution_map_nm")),
        ).save(tmp_path / f"{name}.ome.tif")
        layers = opened(viewer_model, tmp_path / f"{name}.ome.tif")
        return sorted(layers, key=lambda layer: "wide field" in layer.name)

    return show


def column(widget, key):
    return [row.values[key].value for row in widget.rows]


def test_shapes_and_labels_on_any_grid_give_the_pixels_under_them(
    widget, viewer_model, show, run_job
):
    assert "Reconstruct a stack first" in widget.job.reason.text()
    result, wide = show("cell", RAMP)
    widget.draw_button.click()
    shapes = widget.regions.layer()
    shapes.add_lines([[0, 0], [9, 9]])
    widget.job.run_button.click()
    assert "No region of cell regions lies on" in widget.job.message.text()
    shapes.add_rectangles([[9.5, 9.5], [19.5, 29.5]])
    shapes.add_ellipses(np.array([[[30, 40], [30, 70], [70, 70], [70, 40]]]) - 0.5)
    run_job(widget)
    assert [row.region for row in widget.rows] == ["all regions", "shape 2", "shape 3"]
    assert column(widget, "mean")[1:] == pytest.approx([800, 2200], rel=1e-3)
    assert column(widget, "area_um2")[1:] == pytest.approx([0.32, np.pi * 0.8 * 0.6], rel=0.01)
    assert column(widget, "sum")[1] == pytest.approx(800 * 50)  # it covers 50 camera pixels

    painted = np.zeros((40, 40), int)
    painted[5:10, 5:15] = 2**30
    place = {"scale": wide.scale, "translate": wide.translate, "units": wide.units}
    widget.regions.set_layer(viewer_model.add_labels([painted, painted[::2, ::2]], **place))
    widget.keeps_rows.value = True
    run_job(widget)
    result.translate = result.translate + np.array([0, 0.2])
    run_job(widget)
    assert widget.rows[-1].region == f"label {2**30}"
    assert column(widget, "mean")[3:] == pytest.approx([800, 600])
    assert widget.table.shape[0] == 5


@pytest.mark.parametrize(
    ("source", "note"), [("", NOT_ALIGNED), ("sample", ALIGNED_ON_SAMPLE), ("calibration", "")]
)
def test_two_stains_say_how_they_were_aligned(widget, show, run_job, source, note):
    image, keys = np.stack([RAMP, 3200 - RAMP]), {}
    if source:
        image[1, :, :4] = 0  # a rim that the second channel did not see
        alignment = {"source": source, "shared_region": [0, 80, 4, 80]}
        keys = {"channels_aligned": True, "alignment": alignment}
    green, red, *_ = show("cell", image, "C", **keys)
    widget.result.set_layer(green)
    widget.second.set_layer(green)
    assert "the result itself" in widget.job.reason.text()
    widget.second.set_layer(red)
    run_job(widget)
    assert column(widget, "pearson") == pytest.approx([-1, -1])
    assert widget.notes.text().removeprefix("⚠ ") == " ".join(widget.rows[0].notes) == note
    red.translate = red.translate + 0.1
    widget.job.run_button.click()
    assert "do not lie on the same pixels" in widget.job.message.text()


def test_rings_mark_the_spots_in_their_own_planes(widget, viewer_model, show, run_job):
    y, x = np.indices((80, 80))
    planes = [100 * np.exp(-((y - 30.3) ** 2 + (x - at) ** 2) / 5) for at in (20, 50.5)]
    stack, _ = show("stack", np.float32(planes), "Z")
    widget.spots.value = widget.series.value = True
    for _ in range(2):  # the second run replaces the first one's rings
        run_job(widget)
    (rings,) = viewer_model.layers[2:]
    seen = [stack.world_to_data(rings.data_to_world(at)) for at in rings.data]
    np.testing.assert_allclose(seen, [(0, 30.3, 20), (1, 30.3, 50.5)], atol=0.01)


def test_a_result_of_the_first_release_is_measured(widget, viewer_model, run_job):
    opened(viewer_model, Path(__file__).parents[1] / "released/result_1.ome.tif")
    run_job(widget)
    assert re.search(r"Mean: \S+ ± \S+ counts per camera pixel", widget.answer.text())


def test_a_film_is_measured_against_its_image_in_view(widget, viewer_model, show, run_job):
    film, _ = show("film", np.stack([RAMP, RAMP / 2, RAMP / 4]), "T")
    viewer_model.dims.set_current_step(0, 1)
    widget.control.set_layer(film)
    widget.series.value = True
    run_job(widget)
    assert [row.place for row in widget.rows] == ["T 0", "T 1", "T 2", "T 1"]
    ratios = [row.values["over_control"].value for row in widget.rows[:3]]
    assert ratios == pytest.approx([2, 1, 0.5])
    widget.control.set_layer(show("sound", RAMP, brightness_unit="arbitrary units")[0])
    assert "another unit" in widget.job.reason.text()
