"""Formats other than TIFF: each against the array that was written, or a stand-in library."""

import pickle
import sys
from contextlib import nullcontext
from types import SimpleNamespace as Bag
from xml.etree import ElementTree

import h5py
import mrc
import numpy as np
import pytest
import tifffile
import zarr
from imagecodecs import png_encode
from run_tools import FLAGS
from scipy import io, ndimage

from napari_speckle import SpeckleError, read_stack
from napari_speckle._cli import main
from napari_speckle._io.other.opening import identifying_files
from napari_speckle._plugin.reader import get_foreign_reader
from napari_speckle._workflows.batch import find_stacks

NOISE = np.random.default_rng(0).normal(size=(30, 20, 24))
FRAMES = (2000 + 900 * ndimage.gaussian_filter(NOISE, (0, 1, 1))).astype("uint16")
VOLUMES = FRAMES.reshape(5, 2, 3, 20, 24)


def opened(path, expected, axes):
    stack = read_stack(path)
    assert (stack.axes, stack.shape, stack.dtype) == (axes, expected.shape, expected.dtype)
    for key in (..., np.s_[-1, ..., ::-3, 2:9], np.s_[1::2, ..., 4, :]):
        np.testing.assert_array_equal(stack.data[key], expected[key])
    sent = pickle.dumps(stack.data)  # after reading, so with its file open
    assert len(sent) < expected.nbytes / 3
    np.testing.assert_array_equal(pickle.loads(sent), expected)
    return stack


def write_pngs(folder):
    folder.mkdir()
    for number, frame in enumerate(FRAMES):
        (folder / f"f{number}.png").write_bytes(png_encode(frame))
    return folder


def write_mat73(path, values, **options):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("frames", data=values.T, **options)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_zarr(path, version=3):
    root = zarr.open_group(path, mode="w", zarr_format=version)
    root.create_array("0", data=VOLUMES, chunks=(2, 2, 1, 16, 16))
    root.create_array("1", data=VOLUMES[..., ::2, ::2])
    levels = [
        {"path": name, "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 0.2, s, s]}]}
        for name, s in (("0", 0.065), ("1", 0.13))
    ]
    axes = [{"name": "t"}, {"name": "c"}, *({"name": n, "unit": "micrometer"} for n in "zyx")]
    described = {"multiscales": [{"axes": axes, "datasets": levels}]}
    root.attrs.update({"ome": described} if version == 3 else described)
    return path


@pytest.mark.parametrize("stored", [FRAMES, np.asfortranarray(FRAMES), FRAMES.astype(">u2")])
def test_npy(tmp_path, stored):
    np.save(tmp_path / "a.npy", stored)
    stack = opened(tmp_path / "a.npy", FRAMES, "QYX")
    np.save(tmp_path / "a.npy", FRAMES[1:])
    with pytest.raises(SpeckleError, match="changed since"):
        stack.data[0]


def test_png_frames_are_in_natural_order_and_must_be_alike(tmp_path):
    folder = write_pngs(tmp_path / "run")
    (folder / "overview.png").write_bytes(png_encode(FRAMES[0, :9]))
    assert "overview.png" in opened(folder, FRAMES, "IYX").warnings[0]
    (folder / "f7.png").write_bytes(png_encode(FRAMES[0].astype("uint8")))
    with pytest.raises(SpeckleError, match=r"differ in size or type.*f7\.png"):
        read_stack(folder).data[...]
    tifffile.imwrite(folder / "stack.tif", FRAMES[:9])
    assert read_stack(folder).shape[0] == 9


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
@pytest.mark.parametrize("version", ["5", "7.3", "7.3 compressed"])
def test_mat_has_its_frames_first_or_last(tmp_path, version, order):
    path, values = tmp_path / "a.mat", FRAMES.transpose(order)
    if version == "5":
        io.savemat(path, {"frames": values, "note": "text", "gain": 2.0})
    else:
        write_mat73(path, values, compression="gzip" if " " in version else None)
    assert opened(path, FRAMES, "QYX").warnings == ()


def test_mat_without_speckle_goes_by_its_shape_and_says_so(tmp_path):
    field = NOISE[:, :, :20] + 1j * NOISE[:, :, 4:]
    paired = np.rec.fromarrays([field.real, field.imag], names="real,imag")
    write_mat73(tmp_path / "a.mat", paired.transpose(1, 2, 0))
    assert "first two" in opened(tmp_path / "a.mat", field, "QYX").warnings[0]


def test_hdf5_gives_its_largest_or_the_named_dataset(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("run/raw", data=VOLUMES.transpose(0, 2, 3, 4, 1), chunks=True)
        data.attrs.update(axes="tzyxc", element_size_um=np.float32([0.2, 0.065, 0.065]))
        file["dark"] = FRAMES[:20]
    stack = opened(path, VOLUMES.swapaxes(1, 2), "TZCYX")
    assert (stack.pixel_nm, stack.z_step_nm) == (65, 200) and "a.h5/dark" in stack.warnings[0]
    assert opened(path / "dark", FRAMES[:20], "QYX").sources == (path / "dark", path)
    with pytest.raises(SpeckleError, match="Choose from 'dark', 'run/raw'"):
        read_stack(path / "bright")


def test_hdf5_with_a_dataset_for_each_frame(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({f"frame{n}": frame for n, frame in enumerate(FRAMES)})
    opened(tmp_path / "a.h5", FRAMES, "IYX")


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(tmp_path, version):
    stack = opened(write_zarr(tmp_path / "a.ome.zarr", version), VOLUMES, "TCZYX")
    assert (stack.pixel_nm, stack.z_step_nm, stack.warnings) == (65, 200, ())


def test_deltavision(tmp_path):
    header = {"d": (0.08, 0.08, 0.125), "wave": (525, 632, 0, 0, 0), "LensNum": 10003}
    values = FRAMES.reshape(2, 15, 20, 24)
    mrc.save(values, str(tmp_path / "a.dv"), zAxisOrder="wz", metadata=header)
    stack = opened(tmp_path / "a.dv", values, "CZYX")
    assert (stack.pixel_nm, stack.z_step_nm, stack.na) == (80, 125, 1.35)
    assert stack.emission_nm == (525, 632)


def stand_in(monkeypatch, path, module, opener, file):
    path.write_bytes(b"vendor")
    monkeypatch.setitem(sys.modules, module, Bag(**{opener: lambda _: nullcontext(file)}))
    return path


def test_nd2_and_a_run_that_was_stopped(tmp_path, monkeypatch):
    values = FRAMES.reshape(5, 3, 2, 20, 24)
    volume = Bag(axesCalibration=(0.065, 0.065, 1.0), axesCalibrated=(True, True, False))
    lens = Bag(objectiveNumericalAperture=1.49)
    colours = [Bag(emissionLambdaNm=nm, excitationLambdaNm=None) for nm in (520, 610)]
    file = Bag(
        sizes=dict(zip("TZCYX", values.shape, strict=True)),
        dtype=values.dtype,
        attributes=Bag(sequenceCount=15),
        metadata=Bag(channels=[Bag(volume=volume, microscope=lens, channel=c) for c in colours]),
        read_frame=lambda number: values[divmod(number, 3)],
    )
    path = stand_in(monkeypatch, tmp_path / "a.nd2", "nd2", "ND2File", file)
    stack = opened(path, values, "TZCYX")
    assert (stack.pixel_nm, stack.z_step_nm, stack.na) == (65, None, 1.49)
    assert (stack.emission_nm, stack.excitation_nm) == ((520, 610), ())
    file.attributes.sequenceCount = 13
    with pytest.raises(SpeckleError, match="26 of 30"):
        read_stack(path)
    np.testing.assert_array_equal(read_stack(path, partial=True).data, values[:4])


@pytest.mark.parametrize("is_early", [True, False])
def test_czi_scenes_are_positions(tmp_path, monkeypatch, is_early):
    values = FRAMES.reshape(2, 15, 20, 24)

    def entry(scene, time):
        segment = Bag(data=lambda **_: values[scene, time : time + 5])
        shape, start = (5, 20, 24, 1), (time + 3, 900 * scene, 0, 0)
        own = {"dims": tuple("TYXS"), "scene_index": scene, "read_segment_data": lambda _: segment}
        if is_early:
            shape, start = (1, *shape), (scene, *start)
            own = {"axes": "STYX0", "data_segment": lambda: segment, "compression": 0}
        return Bag(shape=shape, stored_shape=shape, start=start, dtype="<u2", mosaic_index=0, **own)

    xml = (
        "<D><Metadata><Scaling><Items><Distance Id='X'><Value>6.5E-08</Value></Distance></Items>"
        "</Scaling></Metadata></D>"
    )
    entries = [entry(scene, time) for time in (10, 0, 5) for scene in (1, 0)]
    file = Bag(filtered_subblock_directory=entries, metadata=lambda: xml)
    path = stand_in(monkeypatch, tmp_path / "a.czi", "czifile", "CziFile", file)
    assert opened(path, values, "RTYX").pixel_nm == 65
    del entries[0]
    with pytest.raises(SpeckleError, match="25 of 30"):
        read_stack(path)


def test_each_stack_of_a_lif_is_a_layer_and_a_job(tmp_path, monkeypatch):
    def image(name, values):
        return Bag(
            path=name,
            is_flim=False,
            shape=values.shape,
            dtype=values.dtype,
            sizes=dict(zip("TYX"[-values.ndim :], values.shape, strict=True)),
            frames=Bag(frame_dims=("Y", "X")),
            frame=lambda T: values[T],
            coords={"Y": [0, 8e-8], "X": [0, 8e-8]},
            xml_element=ElementTree.XML(
                "<E><Data><Image><A NumericalAperture='1.3'/></Image></Data></E>"
            ),
        )

    images = [image("a/cell", FRAMES[:20]), image("a/cell", FRAMES), image("map", FRAMES[0])]
    path = stand_in(monkeypatch, tmp_path / "day.lif", "liffile", "LifFile", Bag(images=images))
    stack = opened(path / "a/cell", FRAMES[:20], "TYX")
    assert (stack.pixel_nm, stack.na) == (80, 1.3)
    assert find_stacks([path]) == find_stacks([tmp_path]) == [path / "a/cell", path / "a/cell (2)"]
    lens = ["--emission-nm", "520", "--method", "deconvolution"]
    results = tmp_path / "out"
    assert main(["reconstruct", str(path), "-o", str(results), *lens]) == 0
    saved = {file.name for file in results.glob("*.tif")}
    assert saved == {"day_a_cell_speckle.ome.tif", "day_a_cell (2)_speckle.ome.tif"}
    assert '"day.lif/a/cell (2)"' in (results / "speckle_batch.csv").read_text("utf-8")
    layers = get_foreign_reader(str(path))(str(path))
    assert [(len(data), o["visible"]) for data, o, _ in layers] == [(20, True), (30, False)]
    assert layers[0][1]["scale"][-1] == pytest.approx(0.08)


def test_the_viewer_keeps_what_it_opens_well(tmp_path):
    paths = [tmp_path / "a.npy", tmp_path / "a.png", write_pngs(tmp_path / "run"), tmp_path]
    assert [get_foreign_reader(str(path)) for path in paths] == [None] * 4


def test_a_batch_finds_stacks_and_passes_over_notes_figures_and_exported_files(tmp_path):
    stacks = [tmp_path / "a.npy", tmp_path / "b.ome.tif", write_zarr(tmp_path / "c.zarr")]
    np.save(stacks[0], FRAMES)
    tifffile.imwrite(stacks[1], FRAMES)
    (tmp_path / "b.nd2").touch()
    io.savemat(tmp_path / "notes.mat", {"table": np.eye(5)})
    for number in range(5):
        (tmp_path / f"figure{number}.png").write_bytes(png_encode(FRAMES[0]))
    frames = write_pngs(tmp_path / "run")
    assert sorted(find_stacks([tmp_path])) == [*stacks, frames]
    assert find_stacks([stacks[2]]) == [stacks[2]]
    assert len(identifying_files(frames)) == 30 and len(identifying_files(stacks[2])) > 20


def test_the_command_gives_one_result_whatever_the_format_and_skips_it_next_time(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES)
    np.save(tmp_path / "b.npy", FRAMES)
    zarr.create_array(tmp_path / "c.ome.zarr", data=FRAMES)
    write_pngs(tmp_path / "d")
    stacks = [str(path) for path in sorted(tmp_path.iterdir())]
    words = ["reconstruct", *stacks, "-o", str(tmp_path / "out"), *FLAGS]
    assert main(words) == 0
    first, *others = (tifffile.imread(tmp_path / f"out/{n}_speckle.ome.tif") for n in "abcd")
    assert all(np.array_equal(first, other) for other in others)
    assert main(words) == 0 and "4 skipped" in "".join(capsys.readouterr())


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"frames": FRAMES}]))
    array = zarr.create_array(tmp_path / "a.zarr", data=FRAMES, zarr_format=2, compressors=None)
    described = array.store.root / ".zarray"
    text = described.read_text().replace('"compressor": null', '"compressor": {"id": "pickle"}')
    described.write_text(text)
    for name in ("a.npy", "a.zarr"):
        with pytest.raises(SpeckleError, match="pickled"):
            read_stack(tmp_path / name)


@pytest.mark.parametrize("suffix", ["nd2", "czi", "lif", "dv", "h5", "mat", "npy", "png"])
def test_a_damaged_file_gets_a_plain_message(tmp_path, suffix):
    (path := tmp_path / f"a.{suffix}").write_bytes(b"not an image" * 200)
    with pytest.raises(SpeckleError, match=rf"a\.{suffix}' cannot be read as"):
        read_stack(path)


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nd2", None)
    (tmp_path / "a.nd2").write_bytes(b"vendor")
    with pytest.raises(SpeckleError, match="pip install nd2"):
        read_stack(tmp_path / "a.nd2")
