"""The formats of microscope makers: ND2, CZI, LIF, DV and MRC."""

import numpy as np
import pytest

from napari_speckle import SpeckleError, read_stack
from napari_speckle._cli import main
from napari_speckle._plugin.reader import get_foreign_reader
from napari_speckle._workflows.batch import find_stacks

from .builders import cut
from .writers import FRAMES, VOLUMES, opened, write_czi, write_dv, write_lif, write_mrc, write_nd2

LINES = "Line:1; ExW:405; Power: 30.0; {}\r\nLine:2; ExW:488; Power: 12.0; {}\r\n"


@pytest.mark.parametrize(
    ("description", "bands_nm", "expected_nm"),
    [
        ("", [(488,), (520,)], [(488,), (520,)]),
        (LINES.format("Off", "On"), [(480,), (520,)], [(480,), (520,)]),
        (LINES.format("Off", "On"), [(405,), (520,)], [(), (520,)]),
        (LINES.format("On", "On"), [(405, 488), (520,)], [(), (520,)]),
        (LINES.format("On", "On"), [(488,), (520,)], [(488,), (520,)]),
        ("{Laser Wavelength}: 488.0\t{Laser Power}: 0.5", [(405,), (520,)], [(), (520,)]),
        ("", [(405, 488), (450, 520)], [(), ()]),
    ],
)
def test_nd2_wavelengths_are_unknown_where_in_doubt(tmp_path, description, bands_nm, expected_nm):
    stack = read_stack(write_nd2(tmp_path / "a.nd2", FRAMES[:2], None, description, bands_nm))
    assert [stack.excitation_nm, stack.emission_nm] == expected_nm


def test_nd2_that_lacks_a_frame_or_its_end(tmp_path):
    path = write_nd2(tmp_path / "a.nd2", FRAMES[:5])
    path.write_bytes(path.read_bytes().replace(b"ImageDataSeq|3!", b"SomethingElse3!"))
    np.testing.assert_array_equal(read_stack(path, partial=True).data, FRAMES[[0, 1, 2, 4]])
    with pytest.raises(SpeckleError, match="lacks its end"):
        read_stack(cut(path, -50), partial=True)


def series(values, **starts):
    return [({"T": time, **starts}, frame) for time, frame in enumerate(values)]


@pytest.mark.parametrize("compression", [0, 2, 4, 5, 6])
def test_czi_scenes_are_positions(tmp_path, compression):
    values = FRAMES.reshape(2, 15, 20, 24)
    blocks = [
        ({"S": scene, "X": 900 * scene, "T": time + 3}, values[scene, time : time + 5])
        for time in (10, 0, 5)
        for scene in (1, 0)
    ]
    blocks.append(({"zoom": 2, "T": 3}, values[0, 0, ::2, ::2]))
    opened(write_czi(tmp_path / "a.czi", blocks, compression), values, "RTYX")


def test_czi_with_an_unknown_compression_or_a_gap(tmp_path):
    with pytest.raises(SpeckleError, match=r"compression .*\(number 100\) is not supported"):
        read_stack(write_czi(tmp_path / "a.czi", series(FRAMES), 100))
    with pytest.raises(SpeckleError, match="29 of 30"):
        read_stack(write_czi(tmp_path / "b.czi", series(FRAMES)[:7] + series(FRAMES)[8:]))


@pytest.mark.parametrize(
    ("values", "starts", "name", "emission_nm"),
    [
        (FRAMES[:2], {"C": 1}, "channel 2", 610),
        (FRAMES[:20], {"S": 1}, "scene 2", 520),
        (FRAMES[..., :12], {"S": 1}, "scene 2", 520),
    ],
)
def test_uneven_czi_holds_several_stacks(tmp_path, values, starts, name, emission_nm):
    path = write_czi(tmp_path / "a.czi", series(FRAMES) + series(values, **starts))
    stack = opened(path, FRAMES, "TYX")
    assert [w.code for w in stack.warnings] == ["data-left-out"] and stack.emission_nm == (520,)
    assert opened(path / name, values, "TYX").emission_nm == (emission_nm,)
    assert find_stacks([path])[1] == path / name


@pytest.mark.parametrize("version", [1, 2])
def test_lif_channels_lie_anywhere_among_the_axes(tmp_path, version):
    colours = FRAMES.reshape(10, 20, 24, 3)
    images = [("a", VOLUMES, "TCZYX"), ("b", VOLUMES, "TZCYX"), ("c", colours[..., ::-1], "TYXS")]
    path = write_lif(tmp_path / "day.lif", images, version)
    assert opened(path / "a", VOLUMES, "TCZYX").z_step_nm == 80
    opened(path / "b", VOLUMES, "TZCYX")
    np.testing.assert_array_equal(read_stack(path / "c").data, colours)
    cut(path, -colours.nbytes - 999)
    opened(path / "a", VOLUMES, "TCZYX")
    with pytest.raises(SpeckleError, match="0 of 10 frames"):
        read_stack(path / "c")


def test_each_stack_of_a_lif_is_a_layer_and_a_job_whatever_its_name(tmp_path):
    images = [("a/cell", FRAMES[:20], "TYX"), ("a/cell", FRAMES, "TYX"), ("map", FRAMES[0], "YX")]
    path = write_lif(tmp_path / "day.lif", images)
    opened(path / "a/cell", FRAMES[:20], "TYX")
    assert find_stacks([path]) == find_stacks([tmp_path]) == [path / "a/cell", path / "a/cell (2)"]
    lens = ["--emission-nm", "520", "--method", "deconvolution"]
    results = tmp_path / "out"
    assert main(["reconstruct", str(path), "-o", str(results), *lens]) == 0
    saved = {file.name for file in results.glob("*.tif")}
    assert saved == {"day_a_cell_speckle.ome.tif", "day_a_cell (2)_speckle.ome.tif"}
    assert '"day.lif/a/cell (2)"' in (results / "speckle_batch.csv").read_text("utf-8")
    layers = get_foreign_reader(str(path))(str(path))
    assert [(len(data), o["visible"]) for data, o, _ in layers] == [(30, False), (20, True)]
    assert layers[0][1]["scale"][-1] == pytest.approx(0.08)


@pytest.mark.parametrize("suffix", ["dv", "mrc"])
def test_deltavision(tmp_path, suffix):
    values, path = FRAMES.reshape(2, 15, 20, 24), tmp_path / f"a.{suffix}"
    write_dv(path, values)
    stack = opened(path, values, "CZYX")
    assert (stack.pixel_nm, stack.z_step_nm, stack.na) == (80, 125, 1.35)
    assert stack.emission_nm == (520, 610)


@pytest.mark.parametrize(
    ("dtype", "order", "mode", "stamps"),
    [
        ("float32", ">", 2, ()),
        ("uint8", ">", 0, ()),
        ("int8", "<", 0, [(108, 20140)]),
        ("uint8", "<", 0, [(108, 20140), (152, 1146047817)]),
    ],
)
def test_mrc_in_either_byte_order_and_with_either_sign(tmp_path, dtype, order, mode, stamps):
    write_mrc(tmp_path / "a.mrc", FRAMES.astype(dtype), order, mode, stamps)
    assert opened(tmp_path / "a.mrc", FRAMES.astype(dtype), "IYX").pixel_nm == 80
