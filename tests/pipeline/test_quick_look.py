"""What is shown first of the part in view, and that the view changes nothing else."""

from dataclasses import replace

import numpy as np
import pytest
from run_tools import tiny_frames, tiny_settings
from scipy import fft, ndimage
from scoring import OPTICS, PIXEL_NM, band_correlation, scene

from napari_speckle import Microscope, Settings, reconstruct, simulate
from napari_speckle._base.steps import finish
from napari_speckle._pipeline import quick_look, run
from napari_speckle._pipeline.execution.tasks import Task
from napari_speckle._pipeline.quick_look import View
from napari_speckle._solvers import blocks

SETTINGS = Settings(optics=OPTICS, pixel_nm=PIXEL_NM)
EVERYTHING = View((slice(-10, 999), slice(-10, 999)))


def looks(frames, view=EVERYTHING):
    """The images that come before the run starts to read, which is before any worker does."""
    images, steps = [], run.reconstruction_steps(frames, SETTINGS, view=view)
    while (news := next(steps)).stage in ("Checking", run.LOOKING):
        if news.preview is not None:
            images.append(news.preview.image.copy())
    steps.close()
    return images


def test_the_view_is_shown_deconvolved_and_then_beyond_the_cutoff():
    made, crop = scene(), np.s_[16:80, 32:]
    mean, fitted = looks(made.frames, View((slice(8, 40), slice(16, 70))))
    plain = np.kron(made.frames.mean(axis=0), np.ones((2, 2)))
    sharp, blurred = (band_correlation(x[crop], made.truth[crop], 0, 0.8) for x in (mean, plain))
    assert sharp > blurred + 0.03
    assert band_correlation(fitted[crop], made.truth[crop], 1, 1.4) > 0.7
    assert fitted[crop].mean() == pytest.approx(mean[crop].mean(), rel=0.4)
    fitted[crop] = 0
    assert not fitted.any()


def test_a_large_view_is_binned_and_read_in_part(monkeypatch):
    monkeypatch.setattr(quick_look, "MOST_SHOWN_PIXELS", 25**2)
    monkeypatch.setattr(quick_look, "MOST_FITTED_PIXELS", 25**2)
    monkeypatch.setattr(quick_look, "MOST_READ_VALUES", 40 * 47**2)

    class Counting:
        frames, reads_regions, count = scene().frames[:, :47, :47], True, 0
        shape, dtype = frames.shape, frames.dtype

        def __getitem__(self, key):
            self.count += self.frames[key].size / 47**2
            return self.frames[key]

    plan = finish(run.planning_steps(frames := Counting(), SETTINGS))
    image, frames.count = np.zeros((94, 94)), 0
    assert sum(quick_look.quick_look(plan, EVERYTHING, image, with_fit=True)) == 1
    assert frames.count == 40 and band_correlation(image, scene().truth[:94, :94], 0, 0.3) > 0.9


def test_a_part_of_a_scan_leaves_no_lattice(monkeypatch):
    monkeypatch.setattr(quick_look, "MOST_READ_VALUES", 24 * 48**2)
    y, x = np.indices((48, 48)) / 8
    spots = [
        np.exp(2 * np.cos(2 * np.pi * (y + i / 8)) + 2 * np.cos(2 * np.pi * (x + j / 8)))
        for i, j in np.ndindex(8, 8)
    ]
    sample = 1 + ndimage.gaussian_filter(scene().truth[::2, ::2] / scene().truth.mean(), 2)
    frames = np.random.default_rng(0).poisson(
        20 * ndimage.gaussian_filter(spots * sample, (0, 1, 1))
    )
    (image,) = looks(frames)

    def lattice(picture):
        spectrum = np.abs(fft.fft2(picture / picture.std(), norm="forward")) ** 2
        return spectrum[[0, 6, 6, 6], [6, 0, 6, -6]].sum()

    plain = frames[np.random.default_rng(1).permutation(64)[:24]].mean(axis=0)
    assert lattice(image) < 0.2 * lattice(plain)


def test_no_fit_is_shown_of_frames_that_hold_no_fine_detail():
    blurred = Microscope(defocus_nm=500)
    made = simulate(
        np.ones((64, 64)), optics=OPTICS, pixel_nm=PIXEL_NM, microscope=blurred, frames=60
    )
    assert len(looks(made.frames)) == 1


def test_spoilt_frames_do_not_stop_it():
    frames = scene().frames[:40].astype("f4")
    frames[3], frames[:, :5] = np.inf, np.nan
    assert all(np.isfinite(image).all() for image in looks(frames))


def test_the_view_orders_the_work_and_leaves_the_result_alone(monkeypatch):
    monkeypatch.setitem(blocks.BLOCK_NYQUIST_PX, 2, 17)
    frames, settings = np.tile(tiny_frames(), 3), replace(tiny_settings(), window_frames=8)
    fitted, usual = [], Task.start

    def start(task):
        if task.function.__name__ == "fit_block":
            fitted.append((task.shared.frames.fixed[0], task.arguments[1].core[1].start))
        return usual(task)

    with monkeypatch.context() as patch:
        patch.setattr(run, "quick_look", None)  # without a view, nobody pays for one
        plain = reconstruct(frames, settings)
    monkeypatch.setattr(Task, "start", start)
    view = View((slice(0, 16), slice(36, 60)), (19,))
    result = finish(run.reconstruction_steps(frames, settings, workers=1, view=view))
    assert fitted == [(first, left) for first in (16, 8, 0) for left in (29, 19, 0)]
    np.testing.assert_array_equal(result.image, plain.image)
    assert result.report == plain.report
