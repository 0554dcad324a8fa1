"""The same frames read the same, however they were saved."""

import numpy as np
import pytest
import tifffile

from napari_speckle._base.errors import SpeckleError
from napari_speckle._io import AmbiguousAxis, choose_frame_axis, read_stack

from .builders import RawTiff, check, frames, text_tag, write, write_ome_set, write_pages

CONTAINERS = {
    "plain": ({"metadata": None}, "IYX"),
    "shaped": ({}, "QYX"),
    "shaped one directory": ({"truncate": True}, "QYX"),
    "bigtiff": ({"bigtiff": True, "metadata": None}, "IYX"),
    "imagej": ({"imagej": True, "metadata": {"axes": "TYX"}}, "TYX"),
    "imagej slices": ({"imagej": True, "metadata": {"axes": "ZYX"}}, "ZYX"),
    "imagej unlabelled": ({"imagej": True}, "CYX"),
    "imagej one directory": (
        {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}},
        "TYX",
    ),
    "ome": ({"ome": True, "metadata": {"axes": "TYX"}}, "TYX"),
    "strips": ({"rowsperstrip": 3}, "QYX"),
    "tiles": ({"tile": (16, 16)}, "QYX"),
    "volume": ({"volumetric": True, "tile": (2, 16, 16)}, "ZYX"),
    "lzw": ({"compression": "lzw", "predictor": True}, "QYX"),
    "deflate": ({"compression": "zlib", "imagej": True, "metadata": {"axes": "TYX"}}, "TYX"),
    "packbits": ({"compression": "packbits", "ome": True, "metadata": {"axes": "TYX"}}, "TYX"),
}


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(tmp_path, container, byteorder):
    options, axes = CONTAINERS[container]
    data = frames(6, 20, 18)
    stack = check(write(tmp_path / "é x.TIF", data, byteorder=byteorder, **options), data, axes)
    assert choose_frame_axis(stack.axes, stack.shape) == 0
    assert stack.warnings == ()
    assert stack.pixel_nm is None
    assert stack.data.reads_regions == (not {"compression", "tile"} & set(options))


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u4", "i4", "f2", "f4", "f8", "c8", "c16"])
def test_types(tmp_path, dtype, compression):
    data = frames(5, 6, 7, dtype=dtype)
    data = data * (1 - 2j) if data.dtype.kind == "c" else -data
    check(write(tmp_path / "a.tif", data, byteorder=">", compression=compression), data, "QYX")


def test_imagej_signed_values_lose_their_offset(tmp_path):
    data = frames(5, 6, 7, dtype="int16") - 60
    stored = (data.astype(int) + 32768).astype("uint16")
    metadata = {"axes": "TYX", "cf": 0, "c0": -32768.0, "c1": 1.0}
    check(write(tmp_path / "a.tif", stored, imagej=True, metadata=metadata), data, "TYX")


def test_imagej_frames_beyond_four_gigabytes(tmp_path):
    side, count = 2048, 600
    tiff = RawTiff()
    description = text_tag(270, f"ImageJ=1.54f\nimages={count}\nframes={count}\n")
    tiff.page((side, side), [4096], [2 * side**2], [description])
    path = tiff.save(tmp_path / "a.tif")
    with path.open("r+b") as file:  # sparse
        file.seek(4096 + 2 * side**2 * count - 2)
        file.write(b"\x07\x01")
    stack = read_stack(path)
    assert stack.shape == (count, side, side)
    assert stack.data[-1, -1, -2:].tolist() == [0, 263]
    path.unlink()


@pytest.mark.parametrize("flavour", ["imagej", "ome", "shaped"])
def test_singleton_axes_are_dropped(tmp_path, flavour):
    data = frames(5, 1, 2, 6, 7)
    path = write(tmp_path / "a.tif", data, metadata={"axes": "TZCYX"}, **{flavour: True})
    check(path, data[:, 0], "TCYX")


@pytest.mark.parametrize("options", [{}, {"compression": "lzw"}, {"ome": True}])
@pytest.mark.parametrize("count", [3, 4])
def test_frames_stored_as_colour_planes(tmp_path, count, options):
    data = frames(count, 6, 7)
    path = write(tmp_path / "a.tif", data, photometric="rgb", planarconfig="separate", **options)
    stack = check(path, data, "SYX")
    assert choose_frame_axis(stack.axes, stack.shape) == 0


def test_interleaved_grey_samples_become_a_leading_axis(tmp_path):
    data = frames(5, 6, 7, 2)
    path = write(tmp_path / "a.tif", data, planarconfig="contig", metadata={"axes": "TYXC"})
    check(path, np.moveaxis(data, -1, 1), "TCYX")


@pytest.mark.parametrize("compression", [None, "lzw"])
def test_a_colour_picture_opens_but_is_not_a_stack(tmp_path, compression):
    data = frames(6, 7, 3, dtype="uint8")
    path = write(tmp_path / "a.tif", data, photometric="rgb", compression=compression)
    stack = check(path, data, "YXS")
    with pytest.raises(SpeckleError, match="colour picture"):
        choose_frame_axis(stack.axes, stack.shape)


def test_pages_that_are_not_images_are_refused(tmp_path):
    with pytest.raises(SpeckleError, match="axes YXT"):
        read_stack(write(tmp_path / "a.tif", frames(6, 7, 8), metadata={"axes": "YXT"}))


def test_trailing_singleton(tmp_path):
    data = frames(5, 6, 7, 1)
    check(write(tmp_path / "a.tif", data), data[..., 0], "QYX")


@pytest.mark.parametrize("block", [1, 5])
def test_appended_blocks_are_one_recording(tmp_path, block):
    data = frames(12, 6, 7)
    for start in range(0, 12, block):
        piece = data[start] if block == 1 else data[start : start + block]
        write(tmp_path / "a.tif", piece, append=True)
    check(tmp_path / "a.tif", data, "IYX")


def test_a_second_series_is_left_out_with_a_warning(tmp_path):
    data = frames(5, 6, 7)
    write(tmp_path / "a.tif", data)
    stack = check(write(tmp_path / "a.tif", data[0], append=True), data, "QYX")
    assert "5 of the file's 6 pages" in stack.warnings[0]


def test_thumbnails_are_not_frames(tmp_path):
    data = frames(2, 8, 8)
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for plane in data:
            writer.write(plane[::2, ::2], subfiletype=1, metadata=None)
            writer.write(plane, metadata=None)
    check(tmp_path / "a.tif", data, "IYX")


def test_imagej_description_with_interleaved_directories(tmp_path):
    data = frames(5, 6, 7)
    path = write_pages(tmp_path / "a.tif", data, description="ImageJ=1.5\nimages=5\n")
    check(path, data, "IYX")


@pytest.mark.parametrize("companion", [False, True])
def test_any_file_of_an_ome_set_opens_all(tmp_path, companion):
    data = frames(2, 5, 6, 7)
    paths = write_ome_set(tmp_path, data, companion)
    for opened in (*paths, paths, tmp_path):
        stack = check(opened, data, "CTYX")
        assert set(stack.sources) == set(tmp_path.iterdir())
        assert (stack.pixel_nm, stack.warnings) == (100, ())


def test_a_renamed_ome_file_still_reads(tmp_path):
    data = frames(1, 5, 6, 7)
    (path,) = write_ome_set(tmp_path, data)
    check(path.rename(tmp_path / "new.tif"), data[0], "TYX")


def test_ome_images_are_positions_and_an_overview_is_left_out(tmp_path):
    data = frames(2, 5, 6, 7)
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        writer.write(frames(8, 8))
        for position in data:
            writer.write(position, metadata={"axes": "TYX"})
    assert "3 images" in check(tmp_path / "a.ome.tif", data, "RTYX").warnings[0]


def test_ome_type_that_contradicts_the_pages(tmp_path):
    path = write(tmp_path / "a.ome.tif", frames(5, 6, 7))
    path.write_bytes(path.read_bytes().replace(b'"uint16"', b'"int16" '))
    assert "says int16" in read_stack(path).warnings[0]


def test_ome_modulo_axes(tmp_path):
    data = frames(2, 5, 6, 7)
    check(write(tmp_path / "a.ome.tif", data, metadata={"axes": "TPYX"}), data, "TPYX")


@pytest.mark.parametrize(
    ("axes", "shape", "requested", "index"),
    [
        ("CYX", (200,), None, 0),
        ("TZYX", (1, 200), None, 1),
        ("CTYX", (2, 200), None, 1),
        ("TRCYX", (5, 96, 2), None, 0),
        ("ZCYX", (4, 2), None, 0),
        ("RCYX", (2, 200), None, 1),
        ("TZYX", (4, 4), "z", 1),
    ],
)
def test_frame_axis(axes, shape, requested, index):
    assert choose_frame_axis(axes, (*shape, 8, 8), requested) == index


@pytest.mark.parametrize(("axes", "shape"), [("TZ", (200, 3)), ("ZC", (3, 200)), ("QI", (2, 9))])
def test_ambiguous_frame_axis_names_the_flag(axes, shape):
    with pytest.raises(AmbiguousAxis, match=f"frame_axis='{axes[1]}'") as caught:
        choose_frame_axis(axes + "YX", (*shape, 8, 8))
    assert caught.value.candidates == tuple(axes)


def test_impossible_frame_axes():
    with pytest.raises(SpeckleError, match="only one frame"):
        choose_frame_axis("TYX", (1, 8, 8))
    with pytest.raises(SpeckleError, match="`frame_axis` with T"):
        choose_frame_axis("TYX", (5, 8, 8), "X")
