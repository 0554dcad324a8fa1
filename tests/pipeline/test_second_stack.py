"""A second stack of the same shape and settings is no rerun of the first."""

import numpy as np
import pytest
from run_tools import tiny_frames, tiny_settings
from scoring import KEPT

from napari_speckle._base import finish
from napari_speckle._pipeline.quick_look import View
from napari_speckle._pipeline.rerun import LastRun
from napari_speckle._pipeline.run import LOOKING, reconstruction_steps

SETTINGS = tiny_settings(method="deconvolution", calibration=KEPT)
VIEW = View((slice(0, 16), slice(0, 16)))


@pytest.fixture(scope="module")
def last_run():
    finish(reconstruction_steps(tiny_frames(), SETTINGS, last_run=(made := LastRun())))
    return made


def first_stage_shown(frames, last_run):
    own = LastRun()
    own.kept = last_run.kept
    steps = reconstruction_steps(frames, SETTINGS, view=VIEW, last_run=own)
    return next((news.stage for news in steps if news.preview is not None), None)


@pytest.mark.parametrize("shared_frames", [0, 1])
def test_it_gets_the_early_preview(last_run, shared_frames):
    first = tiny_frames()
    second = np.concatenate([first[:shared_frames], first[shared_frames:, ::-1]])
    assert first_stage_shown(second, last_run) == LOOKING


def test_a_copy_of_the_first_is_still_a_rerun(last_run):
    assert first_stage_shown(tiny_frames().copy(), last_run) is None
