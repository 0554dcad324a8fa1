"""What a saved result says of its inputs and its software, and what a batch makes of that."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from run_tools import reconstruct_command, tiny_frames, tiny_settings, tiny_stack

from napari_speckle import SpeckleError, Stack, load_settings, read_stack, reconstruct
from napari_speckle._base.coded_warnings import Notice
from napari_speckle._base.steps import finish
from napari_speckle._io import read_record, save
from napari_speckle._io.header import without_folders
from napari_speckle._pipeline.request import identity, inputs
from napari_speckle._pipeline.run import planning_steps
from napari_speckle._workflows.batch import batch_steps


def flat(path, value):
    return tiny_stack(path, np.full((16, 16), value, np.float32))


@pytest.fixture
def home(tmp_path):
    return tmp_path / "Siobhán O'Neill"


@pytest.fixture
def result(home):
    """Of a damaged stack, whose warning names it, and two maps of one name."""
    stack = tiny_stack(home / "day" / "stack.tif", imagej=True)
    stack.write_bytes(stack.read_bytes()[:9000])
    maps = {
        "gain_map": flat(home / "camera" / "gain" / "map.tif", 2),
        "offset_map": flat(home / "camera" / "offset" / "map.tif", 100),
    }
    return reconstruct(read_stack(stack, partial=True), tiny_settings(**maps))


def test_a_saved_result_names_no_folder_and_spares_its_inputs(result, home, tmp_path):
    result.save(tmp_path / "out.tif")
    content = (tmp_path / "out.tif").read_bytes()
    assert b"Neill" not in content and tmp_path.name.encode() not in content
    record = read_record(tmp_path / "out.tif")
    files = record["report"]["inputs"]
    assert [file["path"] for file in files] == ["stack.tif", "map.tif", "map.tif"]
    assert len({file["fingerprint"] for file in files}) == 3
    assert record["report"]["warnings"][0].startswith("'stack.tif' is truncated")
    for path in home.rglob("*.tif"):
        with pytest.raises(SpeckleError, match="is an input"):
            result.save(path, overwrite=True)


@pytest.mark.parametrize(
    ("text", "published"),
    [
        ("C:\\Users\\ann\\a b.tif", "a b.tif"),
        ("\\\\server\\ann\\a.tif", "a.tif"),
        ("'/home/o'neill/a.tif' and 'D:\\ann\\b.tif' differ.", "'a.tif' and 'b.tif' differ."),
        ("See /home/ann's/day/part 2.tif (lost).", "See part 2.tif (lost)."),
        ("'/home/ann's/day' is incomplete.", "'day' is incomplete."),
        ("Threshold 1/7, in counts/photon, or '/'.", "Threshold 1/7, in counts/photon, or '/'."),
    ],
)
def test_paths_of_any_system_become_names(text, published):
    record = {"inputs": [{"path": "/home/ann's/day/a.tif"}], "warnings": [text]}
    assert without_folders(record) == {"inputs": [{"path": "a.tif"}], "warnings": [published]}


def test_a_fingerprint_follows_the_content_and_not_the_name(tmp_path):
    content = np.random.default_rng(0).bytes(10**6)
    variants = [content, content, content + b"0", content[:-1] + b"0", content[::-1]]
    for number, variant in enumerate(variants):
        (tmp_path / str(number)).write_bytes(variant)
    first, same, *others = (inputs.fingerprint(tmp_path / str(n)) for n in range(len(variants)))
    assert first == same and first not in others


def test_a_runs_identity_follows_its_references_pixels_but_not_rounding(tmp_path):
    stack = tiny_stack(tmp_path / "stack.tif")

    def checksums(offset=100.0, **changes):
        layer = Stack(data=np.full((16, 16), offset), axes="YX", sources=(tmp_path / "gone.tif",))
        plan = finish(planning_steps(stack, tiny_settings(offset_map=layer, **changes)))
        return identity.settings_checksum(plan), identity.files_checksum(plan)

    first = checksums(pixel_nm=90)
    assert checksums(pixel_nm=90 + 1e-13) == first
    assert not set(first) & set(checksums(101.0, pixel_nm=90))
    for change in ({"sharpness": 1}, {"region": (0, 8, 0, 8)}):  # a rerun can go on, a resume not
        settings, files = checksums(pixel_nm=90, **change)
        assert settings == first[0] and files != first[1]


def test_references_are_found_again_by_their_content(result, home, tmp_path, own_cache):
    (shared := tmp_path / "paper" / "figure").mkdir(parents=True)
    result.save(saved := shared / "out.tif")
    assert load_settings(saved).gain_map == result.settings.gain_map  # on the same computer

    shutil.rmtree(own_cache)
    with pytest.warns(Notice, match="_map of these settings was 'map.tif', and it is not here"):
        assert load_settings(saved).method == "deconvolution"
    shutil.copy(result.settings.offset_map, shared)
    with pytest.warns(Notice, match="gain_map .* is a different file"):
        assert load_settings(saved).offset_map == shared / "map.tif"
    shutil.copytree(result.settings.gain_map.parent, shared / "gain")
    assert load_settings(saved).gain_map == shared / "gain" / "map.tif"


def test_the_command_looks_for_a_reference_beside_the_stack(home, tmp_path, own_cache, capsys):
    stack, dark = tiny_stack(home / "a" / "stack.tif"), flat(home / "a" / "dark.tif", 100)
    first, second = tmp_path / "first.tif", tmp_path / "second.tif"
    assert reconstruct_command(capsys, stack, "-o", first, "--offset-map", dark)[0] == 0
    shutil.rmtree(own_cache)
    assert reconstruct_command(capsys, stack, "-o", second, "--settings", first)[0] == 0
    assert read_record(second) == read_record(first)


def save_as_at_first(result, path, monkeypatch):
    """With whole paths, and no fingerprint, revision or build."""
    report = {k: v for k, v in result.report.items() if k not in ("method_revision", "build")}
    report["inputs"] = [
        {key: file[key] for key in ("path", "bytes", "modified_ns")} for file in report["inputs"]
    ]
    with monkeypatch.context() as patch:
        patch.setattr(save, "without_folders", lambda record: record)
        replace(result, report=report).save(path, overwrite=True)


def test_an_early_result_still_gives_its_references(result, tmp_path, own_cache, monkeypatch):
    save_as_at_first(result, tmp_path / "early.tif", monkeypatch)
    shutil.rmtree(own_cache)
    assert load_settings(tmp_path / "early.tif").gain_map == result.settings.gain_map


def test_a_batch_redoes_what_other_versions_made(tmp_path, monkeypatch):
    stack, output = tiny_stack(tmp_path / "a.tif"), tmp_path / "a_speckle.ome.tif"

    def batch(**options):
        (outcome,) = finish(batch_steps([tmp_path], tmp_path, tiny_settings(), **options))
        return outcome.status, " ".join(outcome.messages)

    result = reconstruct(stack, tiny_settings())
    replace(result, report=result.report | {"build": "earlier"}).save(output)
    status, said = batch()
    assert status == "skipped" and "To redo it, pass `overwrite=True`" in said
    assert [batch(overwrite=True)[0] for _ in range(2)] == ["done", "skipped"]

    save_as_at_first(result, output, monkeypatch)
    early = output.read_bytes()
    status, said = batch()
    assert status == "done" and "kept as 'outdated_a_speckle.ome.tif'" in said
    assert (tmp_path / "outdated_a_speckle.ome.tif").read_bytes() == early
    assert batch()[0] == "skipped"

    output.write_bytes(early)
    tiny_stack(stack, tiny_frames()[:20])  # the result is now that of another stack
    assert batch()[0] == "failed" and output.read_bytes() == early
