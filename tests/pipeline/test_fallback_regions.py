"""The wide field is deconvolved only around what fails, and without reading the frames again."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scoring import KEPT, OPTICS, PIXEL_NM, scene, solve

from napari_speckle import Faults, KnownCalibration, Stack
from napari_speckle._base.regions import sizes, whole
from napari_speckle._base.steps import finish
from napari_speckle._optics.imaging import imaging_model
from napari_speckle._pipeline import job, stages
from napari_speckle._pipeline.calibrated_stack import calibrate_stack
from napari_speckle._pipeline.fallback import failing_boxes
from napari_speckle._pipeline.source import Source
from napari_speckle._pipeline.z_stack import StackSource

PLACES = st.tuples(st.integers(0, 2), st.integers(0, 89), st.integers(0, 119))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(PLACES, max_size=12))
def test_boxes_hold_all_that_fails_with_its_surroundings_once(places):
    misfit, held = np.zeros((3, 90, 120)), np.zeros((3, 90, 120), int)
    for place in places:
        misfit[place] = 2
    boxes = failing_boxes(misfit, imaging_model(OPTICS, PIXEL_NM))
    for box in boxes:
        held[box] += 1
    assert held.max() == bool(places) and all(misfit[box].any() for box in boxes)
    assert held[:, ndimage.maximum_filter(misfit.any(axis=0), 17)].all()


@pytest.mark.parametrize("pixel_nm", [PIXEL_NM, 25.0])  # the finer pixels are binned
def test_the_mean_alone_is_that_of_the_corrected_frames(pixel_nm):
    faults = Faults(flicker=0.2, drift_px=2, hot_pixels=4)
    frames = scene(size=40, frames=40, pixel_nm=pixel_nm, faults=faults).frames
    model, region = imaging_model(OPTICS, pixel_nm), np.s_[3:34, 8:40]
    source = finish(calibrate_stack(frames, model, KnownCalibration(), np.s_[0:40, 0:40])).source
    read = finish(source.observe(region))
    alone = replace(source, frames=np.broadcast_to(np.nan, frames.shape)).observe_mean(
        region, region
    )
    assert (alone.field.shape, alone.frame_count) == (read.field.shape, 40)
    np.testing.assert_allclose(alone.mean, read.mean, atol=1e-4 * read.mean.max())
    np.testing.assert_allclose(alone.noise_variance, read.noise_variance, rtol=1e-3)


@pytest.mark.parametrize("kind", [Source, StackSource])
def test_a_failing_spot_is_filled_as_if_all_the_field_were_deconvolved(
    kind, monkeypatch, small_tuning_patch
):
    if kind is Source:
        frames = scene(size=48, frames=60).frames
    else:
        data = scene(size=(4, 16, 48), z_step_nm=200, frames=60, refocus="fresh").frames
        frames = Stack(data=data, axes="TZYX", pixel_nm=PIXEL_NM, z_step_nm=200)
    options = {"method": "variance", "calibration": KEPT, "regularisation": 1.2}
    observed, tested, observe_mean = [], job.misfit_of, kind.observe_mean

    def with_a_hole(found, *given):
        misfit = yield from tested(found, *given)
        found.sample[..., 18:22, 18:22] = 0
        misfit[..., 4:8, 4:8] = 2
        return misfit

    def recorded(self, region, core):
        observed.append(sizes(region)[-1])
        return observe_mean(self, region, core)

    monkeypatch.setattr(job, "misfit_of", with_a_hole)
    monkeypatch.setattr(kind, "observe_mean", recorded)
    local = solve(frames, **options).image
    monkeypatch.setattr(stages, "failing_boxes", lambda misfit, _: [whole(misfit.shape)])
    everywhere = solve(frames, **options).image
    assert observed == [24, 48] and local[..., 10:14, 10:14].mean() > 0.1 * local.mean()
    np.testing.assert_allclose(local, everywhere, atol=0.02 * everywhere.max())
