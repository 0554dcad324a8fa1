"""What people type at the command line, and what it says back."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from run_tools import FLAGS, tiny_stack

import napari_speckle
from napari_speckle._cli import main, parse
from napari_speckle._cli.terminal import with_flags
from napari_speckle._io import save_image


@pytest.fixture
def said(capsys):
    def run(*words):
        status = main(list(map(str, words)))
        return status, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("given", [0, 2, 4])
def test_all_missing_optics_are_named_at_once(tmp_path, said, given):
    stack = tiny_stack(tmp_path / "a.tif")
    status, text = said("reconstruct", stack, "-o", tmp_path / "b.tif", *FLAGS[:given])
    assert status == 2 and re.findall(r"\((--[a-z-]+)\)", text) == FLAGS[given:6:2]


def test_plan_names_all_missing_optics_too(said):
    status, text = said("plan")
    assert status == 2 and "(--na)" in text and "(--emission-nm)" in text


def test_a_comma_may_be_the_decimal_mark():
    words = [
        "reconstruct",
        "a.tif",
        "-o",
        "b.tif",
        "--na",
        "1,49",
        "--pixel-nm",
        "64,5",
        "--sharpness",
        "-0,5",
    ]
    typed = parse(words)
    assert (typed.na, typed.pixel_nm, typed.sharpness) == (1.49, 64.5, -0.5)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("520,5", [520.5]),
        ("520,610", [520, 610]),
        ("520.5,610", [520.5, 610]),
        ("520,5,610,25", [520.5, 610.25]),
    ],
)
def test_a_comma_in_wavelengths_is_a_decimal_mark_or_parts_channels(typed, meant):
    assert parse(["check", "a.tif", "--emission-nm", typed]).emission_nm == meant


def test_only_a_plausible_wavelength_is_advised(tmp_path, said):
    def answer(typed):
        return said("check", tiny_stack(tmp_path / "a.tif"), "--emission-nm", typed)

    assert answer("520,5")[0] == 0
    assert "Give it in nm: 520." in answer("0,52")[1]
    status, text = answer("5")
    assert status == 2 and "5000" not in text


def test_info_sums_up_a_result_and_keeps_the_rest_for_json(tmp_path, said):
    result = tmp_path / "b.ome.tif"
    assert said("reconstruct", tiny_stack(tmp_path / "a.tif"), "-o", result, *FLAGS)[0] == 0
    text = said("info", result)[1]
    assert len(text.splitlines()) < 16
    assert "diffraction limit 186 nm" in text and "deconvolution, on 24 frames" in text
    assert json.loads(said("info", result, "--json")[1])["record"]["report"]["images"]


def test_plan_gives_gfp_its_twofold_gain_without_a_caveat(said):
    status, text = said("plan", "--na", "1.49", "--emission-nm", "510", "--excitation-nm", "488")
    assert status == 0 and "2.00 times finer" in text and "theory" not in text


def test_no_message_sends_pip_for_this_unpublished_package():
    sources = Path(napari_speckle.__file__).parent.rglob("*.py")
    advice = re.compile(r"pip install (-U|--upgrade|['\"]?napari.speckle)")
    assert [path.name for path in sources if advice.search(path.read_text("utf-8"))] == []


@pytest.mark.parametrize(
    ("message", "printed"),
    [
        ("Give the size (`pixel_nm`).", "Give the size (--pixel-nm)."),
        ("Use `method='kld'` or `frame_axis='T'`.", "Use --method kld or --frame-axis T."),
        ("Pass `overwrite=True`, or `volumes=False`", "Pass --overwrite, or --no-volumes"),
        ("The file's size and the frames' `na`.", "The file's size and the frames' --na."),
        (
            "'a.tif' exists: pass `overwrite=True` for 'b'",
            "'a.tif' exists: pass --overwrite for 'b'",
        ),
    ],
)
def test_settings_are_printed_as_flags(message, printed):
    assert with_flags(message) == printed


@pytest.mark.parametrize(
    "name", ["`na`.tif", "my `best` cell.tif", "O'Neill (`pixel_nm`) 2.tif", "a --pixel_nm-1.tif"]
)
def test_a_file_name_is_left_as_it_is(tmp_path, said, name):
    assert with_flags(f"Read '{name}' with `partial=True`.") == f"Read '{name}' with --partial."
    assert f"'{tmp_path / name}'" in said("info", tmp_path / name)[1]


def test_info_names_flags_in_text_and_json(tmp_path, said):
    path, record = tmp_path / "a.tif", {"moments": {"warnings": ["Give `pixel_nm`."]}}
    save_image(path, np.ones((3, 3, 8, 8)), axes="TZYX", pixel_nm=9, name="a", record=record)
    assert "--frame-axis T or --frame-axis Z" in said("info", path)[1]
    facts = json.loads(said("info", path, "--json")[1])
    assert facts["record"]["moments"]["warnings"] == ["Give --pixel-nm."]
