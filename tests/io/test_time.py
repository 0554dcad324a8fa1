"""The time step of a file reaches the film that is made from it."""

from xml.etree.ElementTree import fromstring

import numpy as np
import pytest
import tifffile
import zarr
from run_tools import tiny_frames, tiny_settings

from napari_speckle import Stack, read_stack, reconstruct
from napari_speckle._io.tiff import micromanager
from napari_speckle._plugin.layers.stacks import layer_options, stack_from_state

from .writers import write_czi, write_lif, write_nd2

FRAMES = np.zeros((5, 8, 8), "u2")


def stamps(*times_ms):
    return {"Plane": {"DeltaT": list(times_ms), "DeltaTUnit": ["ms"] * len(times_ms)}}


@pytest.mark.parametrize(
    ("flavour", "stated", "step_s"),
    [
        ("ome", {"TimeIncrement": 50, "TimeIncrementUnit": "ms"}, 0.05),
        ("ome", {"TimeIncrement": 50, "TimeIncrementUnit": "µs"}, 5e-5),
        ("ome", {"TimeIncrement": 0.2}, 0.2),
        ("ome", {"TimeIncrement": 1}, None),
        ("ome", {"TimeIncrement": 0.01, **stamps(500, 531, 559, 590, 620)}, 0.03),
        ("ome", {"TimeIncrement": 0.01, **stamps(0, 0, 0, 0, 0)}, 0.01),
        ("ome", {"TimeIncrement": 0.01, **stamps(0, 10, 20, 500, 510)}, None),
        ("ome", {}, None),
        ("imagej", {"finterval": 0.25}, 0.25),
        ("imagej", {"finterval": 2, "tunit": "min"}, 120),
        ("imagej", {"finterval": 2, "tunit": "frames"}, None),
    ],
)
def test_a_tiff_gives_its_step(tmp_path, flavour, stated, step_s):
    path = tmp_path / "run.tif"
    tifffile.imwrite(path, FRAMES, metadata={"axes": "TYX", **stated}, **{flavour: True})
    assert read_stack(path).time_step_s == step_s


def test_microscopes_give_the_step_that_they_measured(tmp_path):
    write_nd2(tmp_path / "run.nd2", FRAMES)  # which asked for 50 ms
    write_czi(tmp_path / "run.czi", [({"T": n}, FRAMES[n]) for n in range(3)])
    write_lif(tmp_path / "run.lif", [("cell", FRAMES, "TYX")])
    steps_s = [read_stack(tmp_path / f"run.{kind}").time_step_s for kind in ("nd2", "czi", "lif")]
    assert steps_s == [0.06, 0.1, 8e-8]


def test_an_ome_zarr_gives_its_step(tmp_path):
    group = zarr.open_group(tmp_path / "run.zarr", mode="w")
    group.create_array("0", data=FRAMES + 1)
    axes = [{"name": "t", "type": "time", "unit": "millisecond"}, {"name": "y"}, {"name": "x"}]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [40, 1, 1]}]}
    group.attrs["multiscales"] = [{"axes": axes, "datasets": [level]}]
    assert read_stack(tmp_path / "run.zarr").time_step_s == 0.04


def test_a_film_has_the_times_of_its_windows_and_saves_their_step(tmp_path):
    stack = Stack(data=tiny_frames(), axes="TYX", time_step_s=0.05)
    layer = layer_options(stack)
    stack = stack_from_state(stack.data, layer)
    film = reconstruct(stack, tiny_settings(first_frame=4, window_frames=10, window_step=5))
    images = film.report["images"]
    assert [image["time_s"] for image in images] == pytest.approx([0.425, 0.675, 0.925])
    assert images[0]["duration_s"] == 0.5
    assert "0.25 s apart, and each took 0.5 s" in film.report["methods_paragraph"]
    film.save(tmp_path / "film.ome.tif")
    assert read_stack(tmp_path / "film.ome.tif").time_step_s == 0.25
    assert reconstruct(stack, tiny_settings()).time_step_s is None


def test_a_typed_step_outranks_the_file_s_and_serves_its_own_time_points():
    stack = Stack(data=tiny_frames().reshape(2, 12, 16, 16), axes="TQYX", time_step_s=10)
    series = reconstruct(stack, tiny_settings(frame_axis="Q", time_step_s=30))
    first, second = series.report["images"]
    assert (series.time_step_s, first["time_s"], second["time_s"]) == (30, 0, 30)
    assert "duration_s" not in first
    assert "the file says 10 s" in " ".join(series.report["warnings"])


@pytest.mark.parametrize(("times_s", "step_s"), [((0, 0.5, 1), 0.5), ((0, 0, 0), None), ((), None)])
def test_micromanager_gives_only_a_step_that_it_measured(tmp_path, times_s, step_s):
    planes = "".join(
        f'<Plane TheT="{n}" TheZ="0" TheC="0" DeltaT="{time}"/>' for n, time in enumerate(times_s)
    )
    root = fromstring(f'<OME><Image><Pixels TimeIncrement="0.1">{planes}</Pixels></Image></OME>')
    tifffile.imwrite(tmp_path / "run.tif", FRAMES)
    with tifffile.TiffFile(tmp_path / "run.tif") as tiff:
        assert micromanager.summary_metadata(tiff, {}, root).time_step_s == step_s
