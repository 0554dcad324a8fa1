"""An open Zarr array outlasts frames that are appended to it, but no other change."""

import os
import pickle

import numpy as np
import pytest
import zarr

from napari_speckle import SpeckleError, read_stack

FRAMES = np.random.default_rng(0).integers(1, 999, (9, 16, 16), dtype=np.uint16)


def written(path, frames, version):
    array = zarr.open_array(
        path, mode="w", shape=frames.shape, chunks=(1, 16, 16), dtype="u2", zarr_format=version
    )
    array[:] = frames
    return array


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("change", ["appended", "widened", "shortened", "replaced"])
def test_only_appending_is_borne(tmp_path, version, change):
    array = written(path := tmp_path / "cell.zarr", FRAMES[:5], version)
    for file in path.rglob("*"):  # so that no change falls within the clock's tick
        os.utime(file, (1e9, 1e9))
    opened = read_stack(path).data
    {
        "appended": lambda: array.append(FRAMES[5:]),
        "widened": lambda: array.resize((5, 16, 32)),
        "shortened": lambda: array.resize((3, 16, 16)),
        "replaced": lambda: written(path, FRAMES[::-1], version),
    }[change]()
    if change == "appended":
        for each in (opened, pickle.loads(pickle.dumps(opened))):
            np.testing.assert_array_equal(each, FRAMES[:5])
    else:
        with pytest.raises(SpeckleError, match="has changed"):
            opened[0]
