"""Wavelengths that no dye has, and values of the camera that its frames contradict."""

from functools import cache

import numpy as np
import pytest

from napari_speckle import KnownCalibration, Optics, Settings, SpeckleError, reconstruct, simulate
from napari_speckle._base import finish
from napari_speckle._calibration.camera.contradictions import camera_warnings
from napari_speckle._optics.wavelengths import wavelength_warnings
from napari_speckle._workflows.check import check_steps

OPTICS = Optics(na=1.49, emission_nm=520)
PIXEL_NM = 75
CAMERA = {"gain": 2, "offset": 100, "read_noise": 3, "saturation": 65535}


@cache
def frames():
    return simulate(optics=OPTICS, pixel_nm=PIXEL_NM, shape=(32, 32), frames=40).frames


def said(stack, **given):
    cutoff_per_px = PIXEL_NM * 2 * OPTICS.na / OPTICS.emission_nm
    return " ".join(camera_warnings(stack, KnownCalibration(**given), True, cutoff_per_px))


def test_only_wavelengths_that_no_dye_has_are_questioned():
    def is_questioned(pair):
        return bool(wavelength_warnings(Optics(excitation_nm=pair[0], emission_nm=pair[1])))

    ordinary = [(488, 507), (561, 565), (358, 461), (280, 350), (785, 820), (None, 520)]
    long_shifts = [(440, 620), (488, 677), (405, 785), (340, 615), (350, 800), (808, 1550)]
    two_photon = [(920, 510), (1064, 507), (760, 610), (1280, 670), (800, 400)]
    assert not any(map(is_questioned, ordinary + long_shifts + two_photon))
    assert all(map(is_questioned, [(488, 488), (148, 520), (4880, 520), (1300, 510), (None, 5200)]))
    assert not wavelength_warnings(Optics(modality="coherent", emission_nm=633, excitation_nm=633))


def test_the_true_camera_is_not_questioned_even_in_a_spoilt_stack():
    spoilt = frames().astype(np.float32)
    spoilt[0], spoilt[-1, 16:], spoilt[:, :3], spoilt[:, 20, 20] = 0, 0, 0, np.nan
    dark = np.random.default_rng(0).normal(100, 3, frames().shape).round()
    for stack in (frames(), frames()[:2], spoilt, dark):
        assert not said(stack, **CAMERA)
        assert not any(said(stack, **{name: value}) for name, value in CAMERA.items())
    assert not said(frames(), **{x: np.full((32, 32), CAMERA[x]) for x in ("gain", "offset")})


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"offset": 400}, "above the frames' mean"),
        ({"offset": 200}, "% of the pixels"),
        ({"offset": -1e5}, "below both zero"),
        ({"gain": 0.5}, "far from the frames'"),
        ({"gain": 10}, "far from the frames'"),
        ({"read_noise": 60}, "noise would be 6"),
        ({"saturation": 255}, "are higher"),
    ],
)
def test_a_value_that_the_frames_contradict_is_named(given, words):
    assert words in (text := said(frames(), **given)) and f"`{next(iter(given))}`" in text


def test_clipping_below_the_given_saturation_is_named():
    assert "clipped at 511" in said(frames().clip(0, 511), saturation=65535)


@pytest.mark.parametrize(
    "given",
    [{"gain": 1e9}, {"gain": 1e-12}, {"offset": 1e5}, {"read_noise": 1e9}, {"saturation": 1}],
)
def test_a_value_that_leaves_nothing_to_reconstruct_is_refused(given):
    with pytest.raises(SpeckleError, match="cannot be that of these frames"):
        said(frames(), **given)


def test_both_doubts_reach_the_report_and_the_check():
    settings = Settings(
        optics=Optics(na=1.49, emission_nm=520, excitation_nm=520),
        pixel_nm=PIXEL_NM,
        method="deconvolution",
        calibration=KnownCalibration(offset=400),
    )
    codes = reconstruct(frames(), settings).report["warning_codes"]
    assert {"doubtful-wavelengths", "doubtful-calibration"} <= set(codes)
    found = finish(check_steps(frames(), settings)).findings
    assert {"doubtful-wavelengths", "doubtful-calibration"} <= {each.code for each in found}
