"""The kernels are installed, and neither another processor nor their absence changes a result."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from napari_speckle._kernels import library, sources

RUN = """
import ctypes, sys, numpy, pytest
from napari_speckle._kernels import library, sources
lanes, output, tests = int(sys.argv[1]), *sys.argv[2:]
path = sources.FOLDER / sources.library_name(sys.platform, lanes)
library.compiled, library.LANES = (ctypes.CDLL(str(path)), lanes) if lanes else (None, 8)
from napari_speckle import KnownCalibration, Optics, Settings, reconstruct, simulate
optics = Optics(na=1.4, emission_nm=520)
scene = simulate("filaments", optics=optics, pixel_nm=90, shape=(32, 32), frames=100, seed=1)
kept = KnownCalibration(correct_na=False, speckle_grain_nm=175)
usual = {"optics": optics, "pixel_nm": 90, "regularisation": 1, "calibration": kept}
results = [reconstruct(scene.frames, Settings(method=m, **usual)) for m in ("variance", "kld")]
numpy.save(output, [*(result.image for result in results), scene.truth])
sys.exit(pytest.main(["-q", "--noconftest", tests]) if tests else 0)
"""


def test_the_widest_kernels_that_suit_this_processor_are_in_use():
    usable = library.usable_lanes()
    assert bool(library.compiled) == bool(usable), "Install again, to compile the kernels"
    assert max(usable, default=8) == library.LANES


def test_every_library_and_none_give_the_same(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    images = []
    for lanes in [*library.usable_lanes(), 0]:
        tests = Path(__file__).with_name("test_kernels.py") if images or not lanes else ""
        subprocess.run(
            [sys.executable, "-c", RUN, str(lanes), tmp_path / "i.npy", tests], check=True
        )
        images.append(np.load(tmp_path / "i.npy"))
    fast, default, truth = np.swapaxes(images, 0, 1)
    assert np.ptp(fast, axis=0).max() < 1e-3 * fast.max()
    # The default method's Newton steps amplify any rounding, so it is judged by its score.
    scores = [np.corrcoef(image.ravel(), truth[0].ravel())[0, 1] for image in default]
    assert min(scores) > 0.8 and np.ptp(scores) < 0.005


def test_a_library_of_other_sources_is_not_loaded(tmp_path, monkeypatch):
    changed = Path(shutil.copy(sources.SOURCES[0], tmp_path))
    monkeypatch.setattr(sources, "SOURCES", [changed, *sources.SOURCES[1:]])
    name = sources.library_name(sys.platform, 8)
    changed.write_bytes(changed.read_bytes().replace(b"\r", b"").replace(b"\n", b"\r\n"))
    assert sources.library_name(sys.platform, 8) == name  # as git checks it out on Windows
    changed.write_bytes(changed.read_bytes() + b";")
    assert library._load()[0] is None


def test_addresses_are_never_sent_to_another_process():
    with pytest.raises(TypeError, match="cannot be copied"):
        library.Struct(np.zeros(3)).__reduce__()
