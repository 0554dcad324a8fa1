"""No image may differ from its wide field, and no claim may come from light that never changed."""

from dataclasses import replace

import numpy as np
import pytest
from calibration.calibration_scenes import Scene, calibrated, density, model_for
from even_light import sweep
from scipy import ndimage

from napari_speckle import Optics, Settings, reconstruct
from napari_speckle._pipeline.fallback import Fallback, blend_in_fallback
from napari_speckle._solvers import wide_field
from napari_speckle._solvers.blind.wide_field_check import Speckle, wide_field_misfit
from napari_speckle._solvers.field import Field
from napari_speckle._solvers.observation import Observation

SPOT = (slice(20, 26), slice(20, 26))


# Shaking on fine and on coarse pixels, a drift that passes for a scan, and everything at once.
@pytest.mark.parametrize("number", [24, 27, 46, 154])
def test_movement_under_even_light_is_no_speckle(number):
    stack = sweep()[number]
    result = stack.reconstruction()
    assert stack.faults(result) == [] and "no-speckle" in result.report["warning_codes"]


def test_faint_speckle_is_still_found_on_a_shaking_stage():
    scene = Scene("texture", 1000, count=40, side=40, contrast=0.15, jitter_px=0.7)
    found = calibrated(scene.record())
    assert found.has_speckle and found.correction.movement.jitter_rms_px > 0.5


def test_shaking_that_passes_for_speckle_is_caught_by_the_wide_field(monkeypatch):
    def never(*_):
        yield 1.0
        return False

    monkeypatch.setattr("napari_speckle._calibration.calibrating._Stack.only_moves", never)
    stack = sweep()[105]
    result = reconstruct(stack.frames(), replace(stack.settings, method="variance"), workers=1)
    said = result.report["images"][0]
    assert said["calibration"]["has_speckle"] and not said["super_resolved"]
    assert "model-fails" in result.report["warning_codes"]


def misfit_with(change, haze=0.0, contrast=0.7):
    field, rng = Field.around(model_for(), (64, 64)), np.random.default_rng(0)
    sample = 100 * density("texture", field.shape, rng).astype("f4")
    light = field.blur(sample) + haze * np.linspace(100, 200, 64)
    mean = light + rng.normal(0, np.sqrt(light / 100))
    start = field.inner[0].start
    sample[tuple(slice(start + 2 * s.start, start + 2 * s.stop) for s in SPOT)] *= change
    observation = Observation(field, tuple, 100, mean, light)
    return wide_field_misfit(observation, contrast * sample, mean < 0, Speckle(0.7, 1000))


@pytest.mark.parametrize(("haze", "contrast"), [(0, 0.7), (5, 0.7), (0, 5)])
def test_haze_and_an_error_of_the_contrast_pass(haze, contrast):
    assert misfit_with(1, haze, contrast).max() < 0.3


@pytest.mark.parametrize("change", [0, 3])
def test_a_hole_or_a_blob_fails_there_and_not_far_away(change):
    misfit = misfit_with(change)
    assert misfit[SPOT].min() > 1 > misfit[40:].max()


def test_lost_light_counts_and_the_patch_has_the_wide_fields_light():
    plain, misfit = np.ones((64, 64), "f4"), np.zeros((64, 64))
    plain[SPOT], misfit[14:32, 14:32] = 10, 2
    assert Fallback.of(misfit, 1 - misfit / 2, 0 * misfit, plain).is_withheld
    image = np.ones_like(plain)
    image[SPOT] = 100
    blend_in_fallback(image, plain + 5, misfit, model_for())
    assert image == pytest.approx(plain, abs=0.01)


def coarse_cells(fine=1):
    y, x = (np.indices((32 * fine,) * 2) + 0.5) / fine - 0.5
    places = ((12, 9, 1), (10, 21, 1), (21, 14, 0.5))
    return sum(h * np.exp(-(((y - v) / 3) ** 2 + ((x - u) / 2.2) ** 2) / 2) for v, u, h in places)


def deconvolved_cells():
    frames = 100 + np.random.default_rng(0).poisson(30_000 * coarse_cells() + 100, (20, 32, 32))
    settings = Settings(optics=Optics(na=0.95, emission_nm=512), pixel_nm=325)
    return reconstruct(frames.astype("uint16"), settings, workers=1)


def test_bright_coarse_pixels_give_no_checkerboard():
    result = deconvolved_cells()
    assert result.report["images"][0]["method"] == "deconvolution"
    assert np.corrcoef(result.image.ravel(), coarse_cells(2).ravel())[0, 1] > 0.99


def test_a_deconvolution_that_fails_gives_way_to_the_wide_field(monkeypatch):
    sound = wide_field.deconvolve
    monkeypatch.setattr(wide_field, "deconvolve", lambda *given: ndimage.shift(sound(*given), 9))
    result = deconvolved_cells()
    assert result.report["images"][0]["method"] == "widefield"
    assert "model-fails" in result.report["warning_codes"]
    assert np.corrcoef(result.image.ravel(), coarse_cells(2).ravel())[0, 1] > 0.99
    assert result.image.mean() == pytest.approx(result.widefield.mean(), rel=0.01)
