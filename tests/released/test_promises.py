"""What was released keeps working. Commit b19d3f2 wrote the files here, but for the alignment."""

import argparse
import inspect
import json
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from run_tools import read_extras

import napari_speckle
from napari_speckle import load_settings, read_stack
from napari_speckle._base.coded_warnings import WarningCode
from napari_speckle._cli import main
from napari_speckle._pipeline.report.text import summary
from napari_speckle._pipeline.request.alignment import load_alignment
from napari_speckle._pipeline.request.settings_file import settings_to_record

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", RELEASED["names"])
def test_names_keep_their_arguments_and_defaults(name):
    assert name in napari_speckle.__all__
    public, released = getattr(napari_speckle, name), RELEASED["names"][name]
    assert all(hasattr(public, member) for member in released["members"])
    if not released["arguments"]:
        return
    parameters = inspect.signature(public).parameters.values()
    now = {
        str(p.replace(annotation=p.empty)) + " (positional)" * (p.kind != p.KEYWORD_ONLY): p
        for p in parameters
    }
    assert set(released["arguments"]) <= set(now)
    positional = [text for text in released["arguments"] if text.endswith("(positional)")]
    assert list(now)[: len(positional)] == positional
    assert all(
        p.default is not p.empty for text, p in now.items() if text not in released["arguments"]
    )


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_commands_keep_their_flags(command):
    parser = argparse.ArgumentParser()
    import_module(f"napari_speckle._cli.{command}_command").configure(parser)
    flags = {flag: action.nargs for action in parser._actions for flag in action.option_strings}
    assert RELEASED["flags"][command].items() <= flags.items()
    assert "usage" in parser.format_help()


def test_no_warning_code_is_dropped():
    assert set(RELEASED["warning_codes"]) <= set(get_args(WarningCode))


def keys_in(value, prefix=""):
    if isinstance(value, dict):
        inner = (
            keys_in(item, f"{prefix}{name}.") | {prefix + name} for name, item in value.items()
        )
        return set().union(*inner)
    return (
        set().union(*(keys_in(item, prefix) for item in value))
        if isinstance(value, list)
        else set()
    )


def test_a_report_keeps_its_keys(tmp_path):
    stack, result = str(tmp_path / "stack.tif"), str(tmp_path / "result.ome.tif")
    # Water narrows the aperture, and only then does a report give an effective NA.
    assert main(["simulate", "-o", stack, "--shape", "32", "32", "--sample-index", "1.33"]) == 0
    assert main(["reconstruct", stack, "-o", result, "--method", "variance"]) == 0
    assert set(RELEASED["report_keys"]) <= keys_in(read_stack(result).record["report"])


def test_a_result_of_format_1_opens_whole():
    path = HERE / "result_1.ome.tif"
    result = read_stack(path)
    assert (result.axes, result.shape, result.pixel_nm) == ("YX", (16, 16), 79)
    assert np.asarray(result.data).sum() == pytest.approx(52800.8, abs=0.1)
    assert {name: x.shape for name, x in read_extras(path).items()} == {
        "wide field": (16, 16),
        "uncertainty": (16, 16),
    }
    assert "Resolution 113 nm" in summary(result.record["report"])[0]
    assert_holds(settings_to_record(load_settings(path)), result.record["settings"])


def test_settings_of_format_1_open_whole():
    path = HERE / "settings_1.json"
    written = json.loads(path.read_text(encoding="utf-8"))
    assert written.pop("format_version") == 1
    assert_holds(settings_to_record(load_settings(path)), written)


def assert_holds(loaded, written):
    """Every value that was written, though later releases may add their own."""
    if isinstance(written, dict):
        for name, value in written.items():
            assert_holds(loaded[name], value)
    elif isinstance(written, str) and written.startswith("/"):
        assert Path(loaded).as_posix().endswith(written)
    elif isinstance(written, list):
        for pair in zip(loaded, written, strict=True):
            assert_holds(*pair)
    else:
        assert loaded == written


def test_an_alignment_of_format_1_opens_whole():
    path = HERE / "alignment_1.json"
    written = json.loads(path.read_text(encoding="utf-8"))
    assert written.pop("alignment_format_version") == 1
    assert_holds(asdict(load_alignment(path)), written)
