"""A report holds what its types declare, and each warning has its code."""

import json
import pickle
from types import UnionType
from typing import Literal, get_args, get_origin, get_type_hints, is_typeddict

import pytest
from run_tools import tiny_frames, tiny_settings
from scoring import scene, solve

from napari_speckle import Stack, read_stack, reconstruct
from napari_speckle._base.coded_warnings import CodedWarning
from napari_speckle._pipeline.report.schema import Report
from napari_speckle._pipeline.report.text import report_of_images, warnings_of


def conforms(value, kind):
    """By exact type, since a NumPy number or a subclass of str is no plain JSON value."""
    origin, inner = get_origin(kind), get_args(kind)
    if is_typeddict(kind):
        hints = get_type_hints(kind)
        assert kind.__required_keys__ <= value.keys() <= hints.keys()
        wrong = [key for key, item in value.items() if not conforms(item, hints[key])]
        assert wrong == []
        return True
    if origin is Literal:
        return value in inner
    if origin is UnionType:
        return any(conforms(value, each) for each in reversed(inner))
    if origin in (list, dict):
        items = value.values() if type(value) is dict else value
        return type(value) is origin and all(conforms(item, inner[-1]) for item in items)
    return type(value) is kind or (kind is float and isinstance(value, int | float))


@pytest.fixture(scope="module")
def film():
    """Two windows of which only the second has a blank frame, and four frames to spare."""
    frames = tiny_frames().copy()
    frames[13] = 0
    stack = Stack(data=frames, axes="TYX", warnings=("A script's own remark.",))
    return reconstruct(stack, tiny_settings(window_frames=10))


def test_a_report_holds_only_what_its_types_declare(film):
    for report in (film.report, solve(scene(size=24).frames).report):
        assert conforms(report, Report)
        assert json.loads(json.dumps(report)) == report
    with pytest.raises(AssertionError):
        conforms(film.report | {"unknown": 1}, Report)


def test_each_warning_has_its_code_in_the_series_in_its_image_and_in_the_file(film, tmp_path):
    film.save(tmp_path / "film.ome.tif")
    for report in (film.report, read_stack(tmp_path / "film.ome.tif").record["report"]):
        said = dict(zip(report["warning_codes"], report["warnings"], strict=True))
        assert said["other"] == "A script's own remark."
        assert said["frames-unused"].startswith("The last 4 of the 24 frames")
        assert said["frames-left-out"].startswith("T 1: 1 of the 10 frames")
        assert "not super-resolved" in said["deconvolution-only"]
        codes = [image["warning_codes"] for image in report["images"]]
        assert ["frames-left-out" in each for each in codes] == [False, True]


def test_the_report_of_one_image_drops_the_others_warnings_with_their_codes(film):
    own = report_of_images(film.report, film.report["images"][:1])
    assert "frames-left-out" not in own["warning_codes"] and len(own["images"]) == 1
    pairs = [{(each.code, each) for each in warnings_of(x)} for x in (own, film.report)]
    assert pairs[0] < pairs[1]


def test_a_report_that_was_saved_without_codes_keeps_its_warnings():
    (warning,) = warnings_of({"warnings": ["Too dark."]})
    assert (warning, warning.code) == ("Too dark.", "other")


def test_a_code_survives_the_way_to_a_worker_process():
    assert pickle.loads(pickle.dumps(CodedWarning("border", "A border."))).code == "border"
