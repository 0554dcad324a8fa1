"""Stacks that span files: recordings cut into parts, planes, and companion files."""

import numpy as np
import pytest

from napari_speckle._base.errors import SpeckleError
from napari_speckle._io import choose_frame_axis, read_stack
from napari_speckle._io.names import group_files
from napari_speckle._plugin.reader import get_reader

from .builders import check, frames, ome_xml, write, write_ome_set

DATA, PLANES = frames(12, 6, 7), frames(3, 5, 6, 7)


def write_all(folder, names, pieces, **options):
    options = options or {"metadata": None}
    pairs = zip(names, pieces, strict=True)
    return [write(folder / f"{name}.tif", piece, **options) for name, piece in pairs]


@pytest.mark.parametrize("cuts", [(5, 10), (4, 8), (6, 11)])
@pytest.mark.parametrize("endings", [("", "@0001", "@0002"), ("", "_X2", "_X3")])
def test_any_part_opens_the_whole_recording(tmp_path, endings, cuts):
    paths = write_all(tmp_path, [f"run 7{end}" for end in endings], np.split(DATA, cuts))
    for opened in (tmp_path, paths, *paths):
        stack = check(opened, DATA, "IYX")
        assert (stack.warnings, stack.sources) == ((), tuple(paths))
    paths[1].unlink()
    with pytest.raises(SpeckleError, match="is missing"):
        read_stack(paths[0])


def test_an_enlarged_copy_is_not_a_part(tmp_path):
    pieces = DATA, frames(12, 12, 14)
    for path, piece in zip(write_all(tmp_path, ["a", "a_X2"], pieces), pieces, strict=True):
        check(path, piece, "IYX")


def test_numbered_files_are_joined_only_if_a_size_limit_explains_them(tmp_path):
    names = ["run_0", "run_1", "run_2"]
    write_all(tmp_path, names, np.split(DATA, (5, 10)))
    assert "one recording" in check(tmp_path, DATA, "IYX").warnings[0]
    write_all(tmp_path, names, np.split(DATA, (5, 8)))
    with pytest.raises(SpeckleError, match="differ in size"):
        read_stack(tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {"metadata": None},
        {"metadata": {}},
        {"imagej": True, "metadata": {"axes": "ZYX", "spacing": 1, "unit": "um"}},
        {"imagej": True, "metadata": {"axes": "TYX"}},
        {"ome": True, "metadata": {"axes": "TYX"}},
    ],
)
def test_one_file_a_plane(tmp_path, options):
    paths = write_all(tmp_path, ["cell_z9", "cell_z10", "cell_z11"], PLANES, **options)
    for opened in (tmp_path, paths[::-1]):
        stack = check(opened, PLANES, "ZTYX")
        assert (stack.z_step_nm, stack.warnings) == (None, ())
    assert choose_frame_axis(stack.axes, stack.shape, "I") == 1


def test_planes_in_parts_or_in_single_frames(tmp_path):
    for z, plane in enumerate(PLANES):
        write_all(tmp_path, [f"a_z{z}", f"a_z{z}@0001"], np.split(plane, [3]))
    check(tmp_path, PLANES, "ZTYX")
    names = [f"b_z{z}_{t}" for z, t in np.ndindex(3, 5)]
    check(write_all(tmp_path, names, PLANES.reshape(-1, 6, 7)), PLANES, "ZTYX")


def test_a_plane_that_was_stopped_early(tmp_path):
    write_all(tmp_path, ["z0", "z1", "z2"], [*PLANES[:2], PLANES[2, :4]])
    with pytest.raises(SpeckleError, match=r"14 of 15.*z2\.tif"):
        read_stack(tmp_path)
    check(tmp_path, PLANES[:, :4], "ZTYX", partial=True)


@pytest.mark.parametrize(
    ("positions_um", "z_step_nm", "warned"),
    [
        ((-0.2, 0, 0.2), 200, False),
        ((1500.41, 1500.2, 1500.01), 200, False),
        ((0, 0.2, 0.6), None, True),
        ((0, 0.4, 0.2), None, True),
        ((7, 7, 7), None, False),
    ],
)
def test_the_z_step_comes_from_positions(tmp_path, positions_um, z_step_nm, warned):
    def save(name, data, axes, positions):
        planes = {"PositionZ": positions, "PositionZUnit": ["µm"] * len(positions)}
        return write(tmp_path / name, data, metadata={"axes": axes, "Plane": planes})

    files = [save(f"z{z}.ome.tif", PLANES[z], "TYX", [positions_um[z]] * 5) for z in range(3)]
    single = save("a.ome.tif", PLANES, "ZTYX", np.repeat(positions_um, 5).tolist())
    for opened in (files, single):
        stack = check(opened, PLANES, "ZTYX")
        assert stack.z_step_nm == pytest.approx(z_step_nm)
        assert ["unevenly" in text for text in stack.warnings] == [True] * warned


@pytest.mark.parametrize(
    ("depths", "z_step_nm"),
    [
        (("-0.25um", "0um", "0.25um"), 250),
        (("-200nm", "-50nm", "100nm"), 150),
        ((0.5, 0.75, 1.0), None),
    ],
)
def test_depths_in_names(tmp_path, depths, z_step_nm):
    write_all(tmp_path, [f"cell_z{depth}" for depth in depths], PLANES)
    assert check(tmp_path, PLANES, "ZTYX").z_step_nm == pytest.approx(z_step_nm)


@pytest.mark.parametrize("axes", ["TZ", "ZT"])
def test_frames_and_planes_in_either_order(tmp_path, axes):
    ome = write(
        tmp_path / "a.ome.tif", PLANES, metadata={"axes": axes + "YX", "PhysicalSizeZ": 0.2}
    )
    sizes = dict(zip(axes, PLANES.shape, strict=False))
    text = "ImageJ=\nimages=15\nslices={Z}\nframes={T}\nunit=um\nspacing=0.2\n".format(**sizes)
    text += "order=ctz\n" * (axes == "ZT")
    for path in (ome, write(tmp_path / "b.tif", PLANES, description=text, metadata=None)):
        assert check(path, PLANES, axes + "YX").z_step_nm == 200


def test_a_batch_takes_planes_and_parts_together(tmp_path):
    names = ["a_z1", "a_z2", "cell1_z1", "cell1_z2", "cell2_z1", "r_part1", "r_part2", "s1", "s2"]
    groups = group_files(write_all(tmp_path, names, [DATA] * len(names)))
    assert {title.stem: [path.stem for path in own] for title, own in groups.items()} == {
        "a_z1+1": names[:2],
        "cell1_z1+1": names[2:4],
        "cell2_z1": ["cell2_z1"],
        "r_part1+1": names[5:7],
        "s1": ["s1"],
        "s2": ["s2"],
    }


@pytest.mark.parametrize("points_back", [True, False])
def test_a_companion_file_opens_its_set(tmp_path, points_back):
    paths, companion = write_ome_set(tmp_path, PLANES, True), tmp_path / "set.companion.ome"
    for path, channel in zip(paths, PLANES, strict=True):
        if not points_back:
            write(path, channel, metadata=None, ome=False)
    for opened in (companion, tmp_path, [companion, *paths]):
        stack = check(opened, PLANES, "CTYX")
        assert (stack.pixel_nm, stack.warnings, companion in stack.sources) == (100, (), True)
    assert get_reader(companion)(companion)[0][1]["name"] == "set"
    for path in paths:
        path.unlink()
    with pytest.raises(SpeckleError, match="only metadata"):
        read_stack(companion)


@pytest.mark.parametrize(("blocks", "encoding"), [("<TiffData/>", "shift_jis"), ("", "utf-8")])
def test_an_odd_ome_header_is_used(tmp_path, blocks, encoding):
    text = ome_xml(
        '<Image Name="細胞、試料"><Pixels DimensionOrder="XYCZT" SizeX="7" SizeY="6" SizeC="2" '
        f'SizeZ="1" SizeT="6" PhysicalSizeX="0.08" PhysicalSizeXUnit="μm">{blocks}</Pixels></Image>'
    ).encode(encoding)
    path = write(tmp_path / "a.tif", DATA, description=text, metadata=None)
    assert check(path, DATA.reshape(6, 2, 6, 7), "TCYX").pixel_nm == 80
    if not blocks:
        write(path, DATA[:5], description=text, metadata=None)
        assert "is ignored" in check(path, DATA[:5], "IYX").warnings[0]


def test_an_imagej_header_in_shift_jis_is_used(tmp_path):
    text = "ImageJ=\nimages=12\nchannels=2\nframes=6\nnote=細胞、試料\n".encode("shift_jis")
    path = write(tmp_path / "a.tif", DATA, description=text, metadata=None)
    check(path, DATA.reshape(6, 2, 6, 7), "TCYX")


@pytest.mark.parametrize(("count", "axes"), [(3, "ZCYX"), (12, "ZTYX")])
def test_many_channels_in_the_file_of_a_plane_are_frames(tmp_path, count, axes):
    data = frames(2, count, 6, 7)
    write_all(tmp_path, ["z0", "z1"], data, imagej=True)
    check(tmp_path, data, axes)
