"""From a bead slide and an even slide to an image that can be measured, through the command."""

import json

import numpy as np
import pytest
from run_tools import read_extras, reconstruct_command, tiny_stack
from spot_scenes import (
    SIDE_NM,
    assert_aligned,
    beam,
    microscope_stacks,
    save_stack,
    scattered_fields,
    unevenness,
    worst_error_nm,
)

from napari_speckle import read_stack
from napari_speckle._cli import main
from napari_speckle._workflows.batch import FLAT_FIELD_NAME


def test_colours_line_up_and_equal_spots_are_equal(tmp_path, capsys):
    files = {
        name: save_stack(x, tmp_path / f"{name}.tif") for name, x in microscope_stacks().items()
    }
    saved, output = tmp_path / "alignment.json", tmp_path / "result.ome.tif"
    assert main(["align", files["beads"], "-o", str(saved)]) == 0
    red = json.loads(saved.read_text())["channels"][1]
    assert f"residual of {red['residual_nm']:.1f} nm" in capsys.readouterr().out
    assert max(worst_error_nm(red, SIDE_NM), red["residual_nm"]) < 10

    corrections = ["--alignment", str(saved), "--slide", files["slide"], "--workers", "1"]
    quick = ["--no-correct-na", "--prior", "plain"]
    assert main(["reconstruct", files["sample"], "-o", str(output), *corrections, *quick]) == 0
    result = read_stack(output)
    image, report = np.asarray(result.data), result.record["report"]
    assert_aligned(image, np.asarray(read_extras(output)["wide field"].data))
    assert unevenness(image[0]) < 0.1 < 0.3 < unevenness(image[0] * beam(image[0].shape))
    assert report["channels_aligned"] and "channels-not-aligned" not in report["warning_codes"]
    assert report["brightness_unit"] == "counts per camera pixel and frame"
    for words in ("shifted by 12", "on a uniform slide", "Brightness is in counts"):
        assert words in report["methods_paragraph"]


def test_twenty_fields_give_the_flat_field(tmp_path, capsys):
    for number, frames in enumerate(scattered_fields()):
        tiny_stack(tmp_path / "monday" / f"cell {number}.tif", frames)
    assert main(["flat-field", str(tmp_path / "monday"), "-o", str(tmp_path / "flat.ome.tif")]) == 0
    assert "from 20 fields of samples" in capsys.readouterr().out
    (profile,) = np.asarray(read_stack(tmp_path / "flat.ome.tif").data)
    is_lit = (true := beam(profile.shape)) >= 0.4
    assert profile[is_lit] == pytest.approx(true[is_lit], rel=0.15)


def test_a_batch_estimates_its_flat_field_once(tmp_path, capsys):
    for number, frames in enumerate(scattered_fields(8)):
        tiny_stack(tmp_path / f"cell {number}.tif", frames)
    tiny_stack(tmp_path / "a blank.tif", np.zeros_like(frames))
    words = tmp_path, "-o", tmp_path, "--flat-field-from-batch", "--region", 0, 16, 0, 16
    assert "8 done, 0 skipped as finished, 1 failed" in reconstruct_command(capsys, *words)[2]
    record = read_stack(tmp_path / "cell 3_speckle.ome.tif").record
    assert record["settings"]["flat_field"] == FLAT_FIELD_NAME
    assert record["report"]["flat_field"]["source"] == "samples"
    for more in ([], ["--overwrite"]):
        assert "0 done, 8 skipped" in reconstruct_command(capsys, *words, *more)[2]


def test_mistakes_exit_2_and_write_nothing(tmp_path, capsys):
    stack = str(tiny_stack(tmp_path / "stack.tif"))
    for words, cause in (
        (["align", stack, "-o", "a.json", "--pixel-nm", "90"], "has only one"),
        (["align", stack, "-o", "a.tif"], "must end in .json"),
        (["flat-field", stack, "-o", "a.tif"], "no even slide"),
        (["reconstruct", stack, "-o", "a.tif", "--flat-field-from-batch"], "needs a batch"),
    ):
        words[3] = str(tmp_path / words[3])
        assert main(words) == 2 and cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["stack.tif"]
