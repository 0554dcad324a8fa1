"""What becomes of a spoilt stack, from the frames to the result and its report."""

import numpy as np
import pytest
import tifffile
from scoring import KEPT, scene, solve

from napari_speckle import (
    Optics,
    Settings,
    SpeckleError,
    Stack,
    reconstruct,
    simulate,
)
from napari_speckle._cli import main

QUICK = {"regularisation": 2, "calibration": KEPT}


def sound():
    return scene(size=28).frames[:80]


def assert_alike(found, expected, least=0.95):
    assert np.corrcoef(found.ravel(), expected.ravel())[0, 1] > least
    assert found.mean() == pytest.approx(expected.mean(), rel=0.1)


@pytest.mark.parametrize("method", ["variance", "kld"])
def test_spoilt_parts_are_empty_and_the_rest_is_right_up_to_them(method):
    frames = np.ma.array(np.insert(sound(), [0, 30], [[[0]], [[65535]]], axis=0))
    frames[:, :, 22:] = np.ma.masked
    frames[:, :4, :12] = 4095 * (np.random.default_rng(0).random((82, 4, 12)) < 0.3)
    frames[50, 14:16, 9] = 30000
    result, clean = (solve(each, method=method, **QUICK) for each in (frames, sound()))
    (image,) = result.report["images"]
    for layer, zoom in ((result.image, 2), (result.widefield, 1), (result.misfit, 1)):
        assert not layer[:, 22 * zoom :].any() and not layer[: 4 * zoom, : 12 * zoom].any()
    assert_alike(result.image[10:, :44], clean.image[10:, :44])
    top, _, _, right = image["measured_in_region"]
    assert top >= 4 and right <= 22 and image["frames"] == 80
    text = " ".join(result.report["warnings"])
    assert all(words in text for words in ("frame 31 is white", "border", "burnt", "frame 50"))
    assert "cosmic rays" in result.report["methods_paragraph"]


@pytest.mark.parametrize(
    "how",
    [
        {"optics": Optics(na=1, emission_nm=520, modality="coherent"), "pixel_nm": 120},
        {"optics": Optics(modality="photoacoustic"), "pixel_nm": 20000},
    ],
)
def test_other_signals_are_screened_too(how):
    made = simulate(shape=(24, 24), frames=60, **how)
    psf = None if made.psf is None else Stack(data=made.psf, axes="YX", pixel_nm=20000)
    settings = Settings(**how, method="variance", regularisation=2, psf=psf)
    frames = np.insert(made.frames, 7, 0, axis=0)
    frames[:, :3] = np.nan
    image = reconstruct(frames, settings).image
    assert not image[:6].any()
    assert_alike(image[16:], reconstruct(made.frames, settings).image[16:], 0.9)


def test_no_resolution_is_claimed_of_looped_patterns():
    report = solve(np.tile(sound()[:10], (8, 1, 1)), method="variance", **QUICK).report
    (image,) = report["images"]
    assert image["resolution_nm"] is None and not image["super_resolved"]
    assert "10 patterns repeat" in report["warnings"][0]


def test_a_region_is_free_of_faults_outside_it():
    frames = sound().astype("f4")
    frames[:, :2], frames[:, 3:6, 5:20] = np.nan, 4095
    how = {"method": "deconvolution", "region": (16, 28, 0, 28)}
    result, clean = solve(frames, **how), solve(sound(), **how)
    assert_alike(result.image, clean.image, 0.99)
    assert result.report["warnings"] == clean.report["warnings"]
    with pytest.raises(SpeckleError, match="region holds no image"):
        solve(sound() * (np.arange(28) > 9), method="deconvolution", region=(0, 28, 0, 8))


def test_a_range_of_frames_keeps_the_numbers_of_the_file(tmp_path, capsys):
    frames = sound().copy()
    frames[45] = 0
    chosen = {"first_frame": 20, "last_frame": 59, "window_frames": 20}
    result = solve(frames, method="deconvolution", **chosen)
    second = solve(np.delete(frames[40:60], 5, 0), method="deconvolution")
    np.testing.assert_allclose(result.image[1], second.image, rtol=1e-5)
    assert any("T 1" in text and "frame 45 is blank" in text for text in result.report["warnings"])

    stack, output = tmp_path / "stack.tif", tmp_path / "moments.ome.tif"
    tifffile.imwrite(stack, frames)
    flags = ["--first-frame", "40", "--last-frame", "59"]
    assert main(["moments", str(stack), "-o", str(output), *flags]) == 0
    assert "frame 45 is blank" in capsys.readouterr().err
    expected = np.delete(frames[40:60], 5, 0).mean(axis=0)
    np.testing.assert_allclose(tifffile.imread(output), expected, rtol=1e-6)
