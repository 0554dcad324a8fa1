"""Folders and selections of files."""

import struct

import numpy as np
import pytest

from napari_speckle._base.errors import SpeckleError
from napari_speckle._io import read_stack, save_image

from .builders import RawTiff, check, frames, text_tag, write


def write_each(folder, pattern, data, count=1, **options):
    return [
        write(folder / pattern.format(*index), data[index], **options)
        for index in np.ndindex(data.shape[:count])
    ]


def test_natural_order_with_strays(tmp_path):
    data = frames(12, 6, 7)
    paths = [
        write(tmp_path / f"é frame {index}.{'TIF' if index % 2 else 'tiff'}", plane)
        for index, plane in enumerate(data)
    ]
    for name in ("notes.txt", "Thumbs.db", "._é frame 1.TIF"):
        (tmp_path / name).write_text("stray")
    assert check(tmp_path, data, "IYX").warnings == ()
    check(sorted(tmp_path.iterdir(), reverse=True), data, "IYX")
    write(tmp_path / "dark.tif", data[0])
    stack = check(tmp_path, data, "IYX")
    assert "dark.tif" in stack.warnings[0]
    assert stack.sources == tuple(paths)
    assert check(list(tmp_path.iterdir()), data, "IYX").warnings == stack.warnings


def test_unnumbered_frames_beside_a_result(tmp_path):
    data = frames(3, 6, 7)
    for name, plane in zip("abc", data, strict=True):
        write(tmp_path / f"{name}.tif", plane)
    (tmp_path / "broken.tif").write_text("stray")
    save_image(tmp_path / "out.tif", data[0], axes="YX", pixel_nm=9, name="", record={"a": 1})
    stack = check(tmp_path, data, "IYX")
    assert "broken.tif, out.tif" in stack.warnings[0]
    assert tmp_path / "out.tif" not in stack.sources


@pytest.mark.parametrize(
    ("pattern", "axes"),
    [
        ("leica_Series014_t{:03}_ch{:02}.tif", "TC"),
        ("img_channel{1:03}_position000_time{0:09}_z000.tif", "TC"),
        ("img_{:09}_Dye{}_000.tif", "TC"),
        ("cell_w{1}Dye{1}_t{0}.TIF", "TC"),
        ("frame{}_pos{}.tif", "IR"),
        ("a_t{}_z{}.tif", "TZ"),
    ],
)
def test_names_keep_channels_and_positions_apart(tmp_path, pattern, axes):
    data = frames(11, 2, 6, 7)
    write_each(tmp_path, pattern, data, 2)
    stack = read_stack(tmp_path)
    order = [stack.axes.index(letter) for letter in axes + "YX"]
    np.testing.assert_array_equal(np.transpose(stack.data, order), data)
    assert stack.warnings == ()


def test_times_in_names_are_one_sequence(tmp_path):
    data = frames(4, 6, 7)
    for stamp, plane in zip(("9-58-07", "9-59-31", "10-00-02", "10-00-45"), data, strict=True):
        write(tmp_path / f"snap {stamp}.tif", plane)
    assert check(tmp_path, data, "IYX").warnings == ()


def test_two_series_are_not_mixed(tmp_path):
    data = frames(3, 6, 7)
    green = write_each(tmp_path, "green{}.tif", data)
    red = write_each(tmp_path, "red{}.tif", data)
    with pytest.raises(SpeckleError, match="more than one series"):
        read_stack(tmp_path)
    check(green, data, "IYX")
    assert "2 kinds of name" in read_stack(green + red).warnings[0]


def test_stacks_are_kept_apart_unless_they_are_parts(tmp_path):
    data = frames(2, 5, 6, 7)
    options = {"imagej": True, "metadata": {"axes": "TYX"}}
    cells = write_each(tmp_path, "cell{}.tif", data, **options)
    assert "kept apart" in check(cells, data, "RTYX").warnings[0]
    check(write_each(tmp_path, "run_part{}.tif", data, **options), data.reshape(10, 6, 7), "TYX")


def test_a_header_copied_to_each_frame(tmp_path):
    data = frames(4, 2, 6, 7)
    description = "ImageJ=\nimages=8\nchannels=2\nframes=4\n"  # as Bio-Formats splits a stack
    write_each(tmp_path, "o_T{}_C{}.tif", data, 2, description=description, metadata=None)
    assert "cut from" in check(tmp_path, data, "TCYX").warnings[0]


def test_pieces_with_open_chains_must_add_up(tmp_path):
    data = frames(3, 6, 7)
    for index, plane in enumerate(data):
        tiff = RawTiff()
        description = text_tag(270, "ImageJ=\nimages=3\nframes=3\n")
        tiff.page((6, 7), [tiff.add(plane.tobytes())], [plane.nbytes], [description])
        struct.pack_into("<I", tiff.bytes, tiff.link, len(tiff.bytes))
        path = tiff.save(tmp_path / f"o_T{index}.tif")
    check(tmp_path, data, "TYX")
    path.unlink()
    with pytest.raises(SpeckleError, match="2 of 6"):
        read_stack(tmp_path)


def test_gaps_and_unreadable_frames_are_counted(tmp_path):
    data = frames(6, 6, 7)
    paths = write_each(tmp_path, "f{}.tif", data)
    rest = np.delete(data, 2, axis=0)
    paths[2].write_bytes(b"")
    with pytest.raises(SpeckleError, match=r"5 of 6.*f2\.tif"):
        read_stack(tmp_path)
    check(tmp_path, rest, "IYX", partial=True)
    paths[2].unlink()
    assert "5 of 6" in check(tmp_path, rest, "IYX").warnings[0]


def test_a_missing_channel_file_is_counted(tmp_path):
    write_each(tmp_path, "t{}_c{}.tif", frames(4, 2, 6, 7), 2)[3].unlink()
    with pytest.raises(SpeckleError, match="7 of 8"):
        read_stack(tmp_path)


@pytest.mark.parametrize("odd", [frames(6, 8), frames(6, 7, dtype="float32")])
def test_mixed_frames_are_refused(tmp_path, odd):
    write_each(tmp_path, "f{}.tif", frames(3, 6, 7))
    write(tmp_path / "f3.tif", odd)
    with pytest.raises(SpeckleError, match=r"differ in size or type.*f3\.tif"):
        read_stack(tmp_path)


def test_calibration_comes_from_the_frames(tmp_path):
    def save(name, size_um, emission_nm):
        metadata = {"PhysicalSizeX": size_um, "Channel": {"EmissionWavelength": emission_nm}}
        write(tmp_path / name, frames(6, 7), ome=True, metadata=metadata)

    for t in range(3):
        save(f"t{t}_c0.tif", 0.065, 520)
        save(f"t{t}_c1.tif", 0.065, 670)
    stack = read_stack(tmp_path)
    assert (stack.pixel_nm, stack.emission_nm) == (65, (520, 670))
    save("t1_c0.tif", 0.13, 520)
    with pytest.raises(SpeckleError, match="65 and 130 nm"):
        read_stack(tmp_path)


def test_nothing_to_read(tmp_path):
    for path, message in ((tmp_path, "no TIFF"), (tmp_path / "x.tif", "no file"), ([], "No file")):
        with pytest.raises(SpeckleError, match=message):
            read_stack(path)


def test_each_warning_keeps_its_code_when_files_are_combined(tmp_path):
    data = frames(4, 6, 8)
    for number, frame in zip((1, 2, 3, 5), data, strict=True):
        write(tmp_path / f"frame{number}.tif", frame, photometric="miniswhite")
    write(tmp_path / "dark.tif", data[0])
    codes = [warning.code for warning in check(tmp_path, data, "IYX").warnings]
    assert codes == ["incomplete-file", "altered-values", "data-left-out"]
