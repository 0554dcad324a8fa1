"""Each acquisition program's own layout and calibration."""

import numpy as np
import pytest
import tifffile

from napari_speckle._base.errors import SpeckleError
from napari_speckle._io import read_stack

from .builders import (
    RawTiff,
    check,
    cut,
    frames,
    write,
    write_lsm,
    write_mmstack,
    write_ndtiff,
    write_pages,
    write_stk,
)


def split_run(folder, data):
    """Write TRCYX with a file for each position, itself split after three time points."""
    times, positions, channels = data.shape[:3]
    return [
        write_mmstack(
            folder / f"run_MMStack_Pos{r}{suffix}.ome.tif",
            {(c, 0, t, r): data[t, r, c] for t in span for c in range(channels)},
            Frames=times,
            Positions=positions,
            Channels=channels,
        )
        for r in range(positions)
        for suffix, span in (("", range(3)), ("_1", range(3, times)))
    ]


def test_micromanager_split_and_multi_position(tmp_path):
    folder = tmp_path / "run [1]"
    folder.mkdir()
    data = frames(5, 2, 2, 6, 7)
    paths = split_run(folder, data)
    for opened in (paths[0], paths[-1], paths, folder):
        stack = check(opened, data, "TRCYX")
        assert (stack.pixel_nm, stack.warnings, set(stack.sources)) == (65, (), set(paths))


def test_micromanager_missing_part(tmp_path):
    data = frames(5, 2, 2, 6, 7)
    paths = split_run(tmp_path, data)
    paths[2].unlink()
    with pytest.raises(SpeckleError, match="14 of 20"):
        read_stack(paths[0])
    check(paths[0], data[:, 0], "TCYX", partial=True)


def test_micromanager_stopped_early_and_uncalibrated(tmp_path):
    data = frames(4, 2, 6, 7)
    planes = {(c, 0, t, 0): data[t, c] for t in range(4) for c in range(2) if (t, c) != (3, 1)}
    path = write_mmstack(tmp_path / "run_MMStack.ome.tif", planes, 0, Frames=100, Channels=2)
    stack = check(path, data[:3], "TCYX")
    assert "7 of the 200" in stack.warnings[0]
    assert stack.pixel_nm is None
    with pytest.raises(SpeckleError, match="truncated"):
        read_stack(cut(path, -20))


@pytest.fixture
def ndtiff(tmp_path):
    data = frames(4, 2, 6, 7)
    planes = [
        ({"channel": name, "time": t, "z": -1}, data[t, c])
        for t in range(4)
        for c, name in enumerate(("GFP", "Cy5"))
    ]
    return data, write_ndtiff(tmp_path, [planes[:5], planes[5:]])


def test_ndtiff(tmp_path, ndtiff):
    data, paths = ndtiff
    for opened in (*paths, tmp_path):
        stack = check(opened, data, "TCYX")
        assert (stack.pixel_nm, len(stack.sources)) == (100, 3)


def test_ndtiff_missing_files(tmp_path, ndtiff):
    _, paths = ndtiff
    paths[1].unlink()
    with pytest.raises(SpeckleError, match=r"5 of 8.*Stack_1"):
        read_stack(tmp_path)
    (tmp_path / "NDTiff.index").unlink()
    with pytest.raises(SpeckleError, match=r"NDTiff\.index is missing"):
        read_stack(tmp_path)


def test_stk(tmp_path):
    data = frames(5, 6, 7)
    path = write_stk(tmp_path / "a.stk", data)
    assert check(path, tifffile.imread(path), "TYX").pixel_nm == 108
    assert check(write_stk(path, data, z_step=2), data, "ZYX").z_step_nm == 200
    assert check(write_stk(path, data, calibrated=False), data, "TYX").pixel_nm is None
    with pytest.raises(SpeckleError, match="5 of 6"):
        read_stack(write_stk(path, data, promised=6))


@pytest.mark.parametrize(("state", "pixel_nm"), [("on", 162.5), ("off", None)])
def test_metaseries(tmp_path, state, pixel_nm):
    properties = [
        ("spatial-calibration-state", "bool", state),
        ("spatial-calibration-x", "float", 0.1625),
        ("spatial-calibration-y", "float", 0.1625),
        ("spatial-calibration-units", "string", "um"),
        ("_MagNA_", "float", 1.3),
    ]
    body = "".join(f'<prop id="{a}" type="{b}" value="{c}"/>' for a, b, c in properties)
    data = frames(5, 6, 7)
    path = write_pages(
        tmp_path / "a.tif",
        data,
        software="MetaSeries",
        resolution=(5000, 5000),
        description=f"<MetaData><PlaneInfo>{body}</PlaneInfo></MetaData>",
    )
    stack = check(path, data, "IYX")
    assert (stack.pixel_nm, stack.na) == (pixel_nm, 1.3)


@pytest.mark.parametrize("lzw", [False, True])
@pytest.mark.parametrize("channels", [2, 3])
def test_lsm(tmp_path, channels, lzw):
    data = frames(4, 2, channels, 6, 7)
    path = write_lsm(tmp_path / "a.lsm", data, lzw)
    np.testing.assert_array_equal(tifffile.imread(path), data)
    stack = check(path, data, "TZCYX")
    assert (stack.pixel_nm, stack.z_step_nm, stack.na, stack.warnings) == (80, 300, 1.4, ())
    with pytest.raises(SpeckleError, match=f"{7 * channels} of {8 * channels} frames"):
        read_stack(cut(path, -20))


def test_fluoview(tmp_path):
    data = frames(5, 2, 6, 7)
    header = np.zeros((), tifffile.TIFF.MM_HEADER)
    for index, (name, size) in enumerate((("X", 7), ("Y", 6), ("Ch", 2), ("Time", 5))):
        header["Dimensions"][index] = name, size, 0, 0.09, b"um" if index < 2 else b""
    tags = [(34361, 1, header.nbytes, header.tobytes()), (34362, 12, 8, bytes(64))]
    tiff = RawTiff()
    for plane in data.reshape(-1, 6, 7):
        tiff.page((6, 7), [tiff.add(plane.tobytes())], [plane.nbytes], tags)
    assert check(tiff.save(tmp_path / "a.tif"), data, "TCYX").pixel_nm == 90


def scanimage(path, data, settings):
    software = "\n".join(f"SI.{line}" for line in settings)
    return write_pages(path, data.reshape(-1, *data.shape[-2:]), software=software, bigtiff=True)


def test_scanimage_channels_and_field_of_view(tmp_path):
    data = frames(5, 2, 6, 8, dtype="int16") - 60
    settings = [
        "hChannels.channelSave = [1;2]",
        "hStackManager.framesPerSlice = Inf",
        "hStackManager.enable = false",
        "hStackManager.numSlices = 5",
        "hRoiManager.imagingFovUm = [-0.4 -0.3;0.4 -0.3;0.4 0.3;-0.4 0.3]",
    ]
    stack = check(scanimage(tmp_path / "a.tif", data, settings), data, "TCYX")
    assert stack.pixel_nm == pytest.approx(100)


def test_scanimage_slow_stack(tmp_path):
    data = frames(3, 4, 6, 8)
    settings = ["hStackManager.framesPerSlice = 4", "hStackManager.numSlices = 3"]
    check(scanimage(tmp_path / "a.tif", data, settings), data, "ZTYX")


def test_scanimage_flyback_frames_are_left_out(tmp_path):
    data = frames(5, 4, 6, 8)
    settings = [
        "hFastZ.enable = true",
        "hStackManager.framesPerSlice = 1",
        "hStackManager.actualNumSlices = 3",
        "hStackManager.numFramesPerVolumeWithFlyback = 4",
    ]
    check(scanimage(tmp_path / "a.tif", data, settings), data[:, :3], "TZYX")


def test_old_scanimage_keeps_its_last_frame(tmp_path):
    data = frames(6, 2, 6, 8)
    description = "state.acq.numberOfChannelsSave=2\rstate.acq.numberOfFrames=6\r"
    path = write_pages(tmp_path / "a.tif", data.reshape(-1, 6, 8), description=description)
    check(path, data, "TCYX")


def test_scanimage_split_files_are_joined(tmp_path):
    data = frames(7, 2, 6, 8)
    for part in range(3):
        path = tmp_path / f"cell_00001_0000{part + 1}.tif"
        scanimage(path, data[3 * part : 3 * part + 3], ["hChannels.channelSave = [1 2]"])
    check(tmp_path, data, "TCYX")


def test_ndtiff_takes_the_type_from_its_index(tmp_path):
    data = frames(3, 6, 8, dtype="uint8")
    write_ndtiff(tmp_path, [[({"time": t}, plane) for t, plane in enumerate(data)]])
    assert check(tmp_path, data, "TYX").warnings == ()
    write_ndtiff(tmp_path, [[({"time": 0}, data[0]), ({"time": 1}, frames(6, 8))]])
    with pytest.raises(SpeckleError, match="uint16 and uint8"):
        read_stack(tmp_path)


def test_ndtiff_tiles_that_fill_no_grid_are_positions(tmp_path):
    data = frames(4, 3, 6, 7)
    tiles = [{"row": 0, "column": 0}, {"row": 1, "column": 1}, {"row": 0, "column": 5}]
    planes = [({"time": t, **tiles[r]}, data[t, r]) for t, r in np.ndindex(4, 3)]
    write_ndtiff(tmp_path, [planes])
    assert check(tmp_path, data, "TRYX").warnings == ()


@pytest.mark.parametrize("axes", [("time", "channel"), ("z", "time")])
def test_ndtiff_stopped_early_is_sound_but_cut_short_is_not(tmp_path, axes):
    data = frames(4, 3, 6, 7)
    planes = [(dict(zip(axes, at, strict=True)), data[at]) for at in np.ndindex(4, 3)][:-2]
    (path,) = write_ndtiff(tmp_path, [planes])
    kept, letters = (data[:3], "TCYX") if axes[0] == "time" else (data[:3].swapaxes(0, 1), "TZYX")
    assert "stopped early" in check(tmp_path, kept, letters).warnings[0]
    with pytest.raises(SpeckleError, match="truncated"):
        read_stack(cut(path, path.stat().st_size // 2))


def hamamatsu(units, factor):
    text = f"[ CALIBRATION ]\r\nunits = {units}\r\nfactor = {factor}\r\n\r\n[ X ]\r\nfactor = 9"
    return {"description": f"Created by Hamamatsu Inc.\r\n\r\n{text}"}


def nikon(is_calibrated):
    record = b"\x01\x0c" + "bCalibrated\0".encode("utf-16-le") + bytes([is_calibrated])
    return {"extratags": [(65326, "d", 1, 0.065, False), (65331, "B", len(record), record, False)]}


@pytest.mark.parametrize(
    ("options", "pixel_nm"),
    [
        (hamamatsu("Microns", 0.065), 65),
        (hamamatsu("Pixels", 4), None),
        (nikon(True), 65),
        (nikon(False), None),
    ],
)
def test_a_camera_programs_calibration_outranks_the_resolution_tag(tmp_path, options, pixel_nm):
    tags = {"resolution": (5e4, 5e4), "resolutionunit": "centimeter", "metadata": None}
    path = write(tmp_path / "a.tif", frames(2, 6, 7), **tags, **options)
    assert read_stack(path).pixel_nm == pixel_nm


@pytest.mark.parametrize("is_first", [True, False])
def test_an_unflagged_preview_is_left_out(tmp_path, is_first):
    data, path = frames(3, 6, 7), tmp_path / "a.tif"
    pages = [(plane, {"resolution": (1e5, 1e5), "resolutionunit": 3}) for plane in data]
    pages.insert(0 if is_first else 3, (frames(3, 4, 3, dtype="uint8"), {"photometric": "rgb"}))
    with tifffile.TiffWriter(path) as writer:
        for page, options in pages:
            writer.write(page, metadata=None, **options)
    stack = check(path, data, "IYX")
    assert (stack.pixel_nm, len(stack.warnings), "preview" in stack.warnings[0]) == (100, 1, True)
