"""The array that stays on disk."""

import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import basic_indices

from napari_speckle._base.errors import SpeckleError
from napari_speckle._io import read_stack

from .builders import frames, write

DATA = frames(5, 2, 9, 7)


@pytest.fixture(scope="module", params=[{"byteorder": ">"}, {"compression": "zlib"}])
def lazy(request, tmp_path_factory):
    return read_stack(write(tmp_path_factory.mktemp("lazy") / "a.tif", DATA, **request.param)).data


@settings(max_examples=150, deadline=None, derandomize=True)
@given(key=basic_indices(DATA.shape, allow_newaxis=True))
def test_indexing_matches_numpy(lazy, key):
    np.testing.assert_array_equal(lazy[key], DATA[key], strict=True)


def test_lists_masks_and_bounds(lazy):
    for key in ([3, 0, -1], DATA[:, 0, 0, 0] > 50, (slice(None), 1, [8, 2]), []):
        np.testing.assert_array_equal(lazy[key], DATA[key], strict=True)
    with pytest.raises(IndexError):
        lazy[5]


def test_threads_share_it_and_no_file_stays_open(lazy):
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda index: lazy[index % 5], range(40)))
    np.testing.assert_array_equal(parts, np.tile(DATA, (8, 1, 1, 1)))
    assert not [file for file in psutil.Process().open_files() if file.path.endswith("a.tif")]


def test_another_process_reads_it_without_dask(tmp_path):
    data = frames(2000, 5, 6)
    sent = pickle.dumps(read_stack(write(tmp_path / "a.tif", data)).data)
    assert len(sent) < 2000
    code = "import pickle,sys;print(pickle.load(sys.stdin.buffer)[-1].sum(),'dask' in sys.modules)"
    answer = subprocess.run([sys.executable, "-c", code], input=sent, capture_output=True)
    assert answer.stdout.decode().split() == [str(data[-1].sum()), "False"]


def test_a_region_costs_only_its_rows(tmp_path):
    data = frames(5, 600, 600)
    path = write(tmp_path / "a.tif", data)
    tracemalloc.start()
    region = read_stack(path).data[:, 100:110, 20:30]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(region, data[:, 100:110, 20:30])
    assert peak < data[0].nbytes / 2


def test_a_file_that_changes_is_not_misread(tmp_path):
    path = write(tmp_path / "a.tif", DATA)
    data = read_stack(path).data
    write(path, DATA[1:])
    with pytest.raises(SpeckleError, match="changed since"):
        data[0]
    path.unlink()
    with pytest.raises(SpeckleError, match="Cannot read"):
        data[0]
