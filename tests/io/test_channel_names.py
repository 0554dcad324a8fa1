"""The channels' names, from each format's header."""

import h5py
import numpy as np
import pytest
import tifffile
import zarr

from napari_speckle import read_stack
from napari_speckle._io import save_image

from . import builders, writers

NAMES = ("GFP-Rab5", 'α<b>&"tubulin"')
DATA = np.ones((3, 2, 8, 8), "u2")


def ome(path):
    tifffile.imwrite(
        path, DATA, ome=True, metadata={"axes": "TCYX", "Channel": {"Name": ["a", "b"]}}
    )
    text = tifffile.tiffcomment(path).replace('Name="a"', 'Name="GFP-Rab5"')
    tifffile.tiffcomment(path, text.replace('"b"', '"α&lt;b&gt;&amp;&quot;tubulin&quot;"').encode())
    return path


def saved(path):
    save_image(path, DATA, axes="TCYX", pixel_nm=80, name="cell", channel_names=NAMES)
    return path


def file_for_each_channel(path):
    for n, name in enumerate(NAMES):
        facts = {"axes": "TYX", "pixel_nm": 80, "name": "cell", "channel_names": [name]}
        save_image(path.with_name(f"cell_c{n}.tif"), DATA[:, n], **facts)
    return path.parent


def micromanager(path):
    planes = {(c, 0, t, 0): DATA[t, c] for t in range(3) for c in range(2)}
    return builders.write_mmstack(path, planes, Channels=2, Frames=3, ChNames=NAMES)


def ndtiff(path):
    planes = [({"time": t, "channel": name}, DATA[t, 0]) for t in range(3) for name in NAMES]
    return builders.write_ndtiff(path.parent, [planes])[0]


def ome_zarr(path):
    group = zarr.open_group(path := path.with_suffix(".zarr"), mode="w")
    group.create_array("0", data=DATA)
    pyramid = {"axes": [{"name": name} for name in "tcyx"], "datasets": [{"path": "0"}]}
    omero = {"channels": [{"label": name} for name in NAMES]}
    group.attrs["ome"] = {"multiscales": [pyramid], "omero": omero}
    return path


@pytest.mark.parametrize(
    "write", [ome, saved, file_for_each_channel, micromanager, ndtiff, ome_zarr]
)
def test_a_header_names_the_channels(tmp_path, write):
    assert read_stack(write(tmp_path / "cell.tif")).channel_names == NAMES


def test_microscopes_name_their_channels(tmp_path, monkeypatch):
    xml = writers.CZI_XML.replace(b"<Channel>", b"<Channel Name='EGFP'>", 1)
    monkeypatch.setattr(writers, "CZI_XML", xml.replace(b"<Channel>", b"<Channel Name='Cy3'>"))
    czi = writers.write_czi(tmp_path / "a.czi", [({"C": n}, DATA[0, n]) for n in range(2)])
    assert read_stack(czi).channel_names == ("EGFP", "Cy3")
    assert read_stack(writers.write_nd2(tmp_path / "a.nd2", DATA)).channel_names == ("GFP",)
    writers.write_imaris(tmp_path / "a.ims", writers.VOLUMES)
    assert read_stack(tmp_path / "a.ims").channel_names == ()
    with h5py.File(tmp_path / "a.ims", "r+") as file:
        for n, name in enumerate((b"EGFP", b"Cy3")):
            file[f"DataSetInfo/Channel {n}"].attrs["Name"] = np.frombuffer(name, "S1")
    assert read_stack(tmp_path / "a.ims").channel_names == ("EGFP", "Cy3")


def test_names_that_do_not_cover_the_channels_are_dropped(tmp_path):
    planes = {(c, 0, 0, 0): DATA[0, c] for c in range(2)}
    for names in (["GFP"], ["GFP", " "], "ab"):
        path = builders.write_mmstack(tmp_path / "a.tif", planes, Channels=2, ChNames=names)
        assert read_stack(path).channel_names == ()
