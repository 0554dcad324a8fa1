"""Recordings are read while they are written, byte by byte, and only their whole frames count."""

import os
import shutil

import numpy as np
import pytest
import tifffile
import zarr

from napari_speckle import SpeckleError, read_stack
from napari_speckle._base import finish
from napari_speckle._io import Description, scan
from napari_speckle._io.growing import files
from napari_speckle._io.growing.recording import GrowingRecording
from napari_speckle._io.growing.writing import record
from napari_speckle._io.scan import open_tiff

from .builders import frames, write, write_mmstack, write_ndtiff, write_pages

FRAMES = frames(12, 18, 20)
TWO_CHANNELS = FRAMES.reshape(6, 2, 18, 20)


def seen(recording):
    recording.look()
    stack = recording.stack()
    return np.asarray(stack.data) if stack else FRAMES[:0]


def assert_shows(recording, expected):
    np.testing.assert_array_equal(seen(recording), expected, strict=True)


def micromanager(path):
    planes = {(c, 0, t, 0): TWO_CHANNELS[t, c] for t, c in np.ndindex(6, 2)}
    return write_mmstack(path, planes, Frames=6, Channels=2)


CLOSED_FILES = {
    "plain": (lambda path: write_pages(path, FRAMES), FRAMES, None),
    "big": (lambda path: write_pages(path, FRAMES, bigtiff=True), FRAMES, None),
    "compressed": (lambda path: write_pages(path, FRAMES, compression="zlib"), FRAMES, None),
    "ome": (lambda path: finish(record(FRAMES, path)), FRAMES, 12),
    "imagej": (
        lambda path: write(path, TWO_CHANNELS, imagej=True, metadata={"axes": "TCYX"}),
        TWO_CHANNELS[:, 0],
        12,
    ),
    "micromanager": (micromanager, TWO_CHANNELS[:, 0], 12),
}


@pytest.mark.parametrize("kind", CLOSED_FILES)
def test_a_tiff_that_grows_by_any_number_of_bytes_shows_only_whole_frames(kind, tmp_path):
    make, expected, planned = CLOSED_FILES[kind]
    make(tmp_path / "closed.tif")
    content, path = (tmp_path / "closed.tif").read_bytes(), tmp_path / "growing.tif"
    recording, counts = GrowingRecording(path), set()
    assert not len(seen(recording))
    with path.open("wb", buffering=0) as file:
        for start in range(0, len(content), 311):
            file.write(content[start : start + 311])
            counts.add(count := len(so_far := seen(recording)))
            np.testing.assert_array_equal(so_far, expected[:count])
    assert counts >= set(range(2, len(expected) + 1))
    assert (recording.plane_count, recording.planned) == (12, planned)
    assert path.read_bytes() == content


@pytest.mark.parametrize("contiguous", [True, False])
def test_tifffile_is_followed_as_it_streams_and_closes(contiguous, tmp_path):
    many = frames(40, 18, 20)  # their directories, which come last, fill several frames
    recording = GrowingRecording(tmp_path / "run.tif")
    with tifffile.TiffWriter(recording.path) as writer:
        for count, frame in enumerate(many, start=1):
            writer.write(frame, contiguous=contiguous)
            writer.filehandle.flush()
            assert_shows(recording, many[: 1 if contiguous and count == 2 else count])
    assert_shows(recording, many)
    # Between the writing of those directories and their linking:
    content = bytearray(recording.path.read_bytes())
    with tifffile.TiffFile(recording.path) as tiff:
        link = tiff.pages.first.offset + 2 + 12 * len(tiff.pages.first.tags)
    content[link : link + 4] = bytes(4)
    (tmp_path / "unlinked.tif").write_bytes(content)
    assert_shows(GrowingRecording(tmp_path / "unlinked.tif"), many[: 40 if contiguous else 1])


def test_a_tiff_that_is_made_at_its_full_size_counts_the_frames_that_are_filled(tmp_path):
    path = tmp_path / "run.ome.tif"
    tifffile.imwrite(path, shape=FRAMES.shape, dtype="uint16", metadata={"axes": "TYX"})
    with tifffile.TiffFile(path) as tiff:
        start = tiff.pages.first.dataoffsets[0]
    recording, content = GrowingRecording(path), FRAMES.tobytes()
    with path.open("r+b", buffering=0) as file:
        file.seek(start)
        for end in range(1000, len(content) + 1000, 1000):
            file.write(content[end - 1000 : end])
            assert_shows(recording, FRAMES[: end // FRAMES[0].nbytes])
    assert recording.planned == 12


def test_channels_stay_apart_under_a_header_that_counts_only_one_time_point(tmp_path):
    xml = tifffile.OmeXml()
    xml.addimage("uint16", (1, 2, 18, 20), (2, 1, 1, 18, 20, 1), axes="TCYX")
    path = write_pages(tmp_path / "dish_c3.ome.tif", FRAMES, description=xml.tostring())
    assert_shows(recording := GrowingRecording(path, {"C": 1}), TWO_CHANNELS[:, 1])
    assert recording.planned is None


def test_blank_borders_and_a_dropped_frame_hold_nothing_up(tmp_path):
    masked = FRAMES.copy()
    masked[:, -3:], masked[4] = 0, 0
    assert_shows(GrowingRecording(write_pages(tmp_path / "run.tif", masked)), masked)


@pytest.mark.parametrize("whole_folder", [False, True])
def test_a_recording_rolls_over_to_its_next_file(whole_folder, tmp_path):
    recording = GrowingRecording(tmp_path if whole_folder else tmp_path / "run.tif")
    write(tmp_path / "dark.tif", FRAMES[0])
    write_pages(tmp_path / "run.tif", FRAMES[:5])
    assert_shows(recording, FRAMES[:5])
    write_pages(tmp_path / "run@0001.tif", FRAMES[5:])
    assert_shows(recording, FRAMES)


def test_micromanager_rolls_over_and_keeps_its_channels_apart(tmp_path):
    recording = GrowingRecording(tmp_path / "run_MMStack_Pos0.ome.tif", {"C": 1})
    for name, times in (("Pos0", range(4)), ("Pos0_1", range(4, 6))):
        planes = {(c, 0, t, 0): TWO_CHANNELS[t, c] for t in times for c in (0, 1)}
        write_mmstack(tmp_path / f"run_MMStack_{name}.ome.tif", planes, Frames=6, Channels=2)
        assert_shows(recording, TWO_CHANNELS[: times.stop, 1])
    assert (recording.shown, recording.planned) == ("C 1 of 2", 12)
    assert recording.stack().pixel_nm == 65


def test_a_folder_waits_for_a_half_written_frame_and_keeps_the_order(tmp_path):
    recording = GrowingRecording(folder := tmp_path / "run")
    assert not len(seen(recording))
    folder.mkdir()
    write(folder / "overview.tif", frames(30, 30))
    assert not len(seen(recording))
    paths = [write(folder / f"frame{8 + n}.tif", frame) for n, frame in enumerate(FRAMES[:5])]
    content = paths[3].read_bytes()
    paths[3].write_bytes(content[:-100])
    assert_shows(recording, FRAMES[:3])
    paths[3].write_bytes(content)
    assert_shows(recording, FRAMES[:5])


@pytest.mark.parametrize(
    ("name", "expected", "shown"),
    [
        ("img_channel00{c}_position000_time{t:09}_z000.tif", TWO_CHANNELS[:, 0], "C 0 of 2"),
        ("img_{t:09}_{dye}_000.tif", TWO_CHANNELS[:, 0], "C 0 of 2"),
        ("cell_z{c}_{t}.tif", TWO_CHANNELS[:, 0], "Z 0 of 2"),
        ("cell1_z{n:03}.tif", FRAMES, ""),
        ("{n}.npy", FRAMES, ""),
    ],
)
def test_the_names_in_a_folder_tell_channels_and_planes_apart(name, expected, shown, tmp_path):
    recording = GrowingRecording(tmp_path)
    for n, (t, c) in enumerate(np.ndindex(6, 2)):
        path = tmp_path / name.format(n=n, t=t, c=c, dye=["Cy5", "GFP"][c])
        (np.save if path.suffix == ".npy" else write)(path, FRAMES[n])
        recording.look()
    assert_shows(recording, expected)
    assert recording.shown == shown


def test_ndtiff_is_read_as_far_as_its_index_and_its_files_go(tmp_path):
    planes = [({"time": t, "channel": "ab"[c]}, TWO_CHANNELS[t, c]) for t, c in np.ndindex(6, 2)]
    last = write_ndtiff(tmp_path, [planes[:7], planes[7:]])[1]
    index, pixels = (tmp_path / "NDTiff.index").read_bytes(), last.read_bytes()
    last.write_bytes(pixels[:100])
    recording = GrowingRecording(tmp_path, {"C": 1})
    for end in [*range(0, len(index), 37), len(index)]:
        (tmp_path / "NDTiff.index").write_bytes(index[:end])
        so_far = seen(recording)
        np.testing.assert_array_equal(so_far, TWO_CHANNELS[: len(so_far), 1])
    assert len(so_far) == 3
    last.write_bytes(pixels)
    assert_shows(recording, TWO_CHANNELS[:, 1])
    assert recording.stack().pixel_nm == 100


def test_zarr_that_is_appended_to_has_no_planned_size(tmp_path):
    recording = GrowingRecording(tmp_path / "run.zarr")
    array = zarr.create_array(recording.path, shape=(0, 18, 20), chunks=(3, 18, 20), dtype="uint16")
    for count in range(5):
        assert_shows(recording, FRAMES[:count])
        assert recording.planned is None
        array.append(FRAMES[count : count + 1])


def test_zarr_that_is_made_at_its_full_size_waits_for_each_chunk(tmp_path):
    recording = GrowingRecording(tmp_path / "run.zarr", {"C": 1})
    layout = {"shape": (3, 2, 18, 20), "chunks": (1, 1, 9, 20), "dimension_names": list("tcyx")}
    array = zarr.create_array(recording.path, dtype="uint16", **layout)
    for t in range(3):
        array[t, 0], array[t, 1, 9:] = TWO_CHANNELS[t, 0], TWO_CHANNELS[t, 1, 9:]
        (chunk := recording.path / f"c/{t}/1/0/0").parent.mkdir()
        chunk.write_bytes(b"half a chunk")
        assert_shows(recording, TWO_CHANNELS[:t, 1])
        chunk.unlink()
        assert_shows(recording, TWO_CHANNELS[:t, 1])
        array[t, 1, :9] = TWO_CHANNELS[t, 1, :9]
    assert_shows(recording, TWO_CHANNELS[:3, 1])
    assert recording.planned == recording.plane_count == 6


@pytest.mark.parametrize("name", ["run.tif", "run"])
def test_a_look_does_no_more_for_a_long_recording(name, tmp_path, monkeypatch):
    calls, read, parse = [], scan._ChainReader.directory, files.parse_names
    monkeypatch.setattr(scan._ChainReader, "directory", lambda *x: calls.append(x) or read(*x))
    monkeypatch.setattr(files, "parse_names", lambda paths: calls.extend(paths) or parse(paths))
    monkeypatch.setattr(files, "LISTED_FILES", 4)
    recording, work = GrowingRecording(tmp_path / name), []
    for count, _ in enumerate(record(frames(30, 18, 20), recording.path), start=1):
        with monkeypatch.context() as patch:
            if count > 5 and name == "run":
                patch.setattr(os, "listdir", None)
            calls.clear()
            recording.look()
        work.append(len(calls))
        assert recording.plane_count == count or count == 1  # a lone file may be a snapshot
    assert work[-1] == work[6] < 10


def test_a_file_can_be_renamed_and_removed_even_while_it_is_read(tmp_path):
    (folder := tmp_path / "run").mkdir()
    recording = GrowingRecording(write_pages(folder / "run.tif", FRAMES))
    recording.look()
    with open_tiff(recording.path):
        recording.path.rename(folder / "other.tif")
    shutil.rmtree(folder)
    with pytest.raises(SpeckleError, match="Cannot read"):
        recording.stack().data[0]


def test_a_file_that_its_writer_keeps_to_itself_is_waited_for(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "The process cannot access the file")

    recording = GrowingRecording(write_pages(tmp_path / "run.tif", FRAMES))
    with monkeypatch.context() as patch:
        patch.setattr(scan, "shared_opener", refuse)
        assert not len(seen(recording))
    assert_shows(recording, FRAMES)


def test_another_format_is_refused_by_name(tmp_path):
    (tmp_path / "run.nd2").touch()
    with pytest.raises(SpeckleError, match="cannot be read while it is written"):
        GrowingRecording(tmp_path / "run.nd2").look()


@pytest.mark.parametrize("name", ["run.ome.tif", "run"])
def test_what_is_recorded_opens_with_its_optics(name, tmp_path):
    about = Description(name="run", axes="TYX", pixel_nm=65, na=1.4, emission_nm=520)
    finish(record(FRAMES, tmp_path / name, 1e6, about))
    recording = GrowingRecording(tmp_path / name)
    recording.look()
    for stack in (read_stack(tmp_path / name), recording.stack()):
        np.testing.assert_array_equal(stack.data, FRAMES)
        stated = stack.axes, stack.pixel_nm, stack.na, stack.emission_nm, stack.warnings
        assert stated == ("TYX", 65, 1.4, (520,), ())
    with pytest.raises(SpeckleError, match="exists"):
        finish(record(FRAMES, tmp_path / name))


def test_a_stack_that_was_opened_early_reads_on_unless_its_file_is_another(tmp_path):
    path = tmp_path / "run.ome.tif"
    steps = record(FRAMES, path)
    for _ in range(5):
        next(steps)
    early = read_stack(path, partial=True)
    finish(steps)
    np.testing.assert_array_equal(early.data, FRAMES[:5])
    finish(record(FRAMES[::-1], path, overwrite=True))
    with pytest.raises(SpeckleError, match="has changed"):
        early.data[0]
