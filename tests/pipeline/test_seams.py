"""An estimator, an illumination and a setting are each added in one place."""

import argparse
from dataclasses import dataclass, replace

import numpy as np
import pytest
from dask.callbacks import Callback
from scipy import fft, ndimage
from scoring import KEPT, OPTICS, PIXEL_NM, band_correlation, scene, solve

from napari_speckle import SpeckleError
from napari_speckle._base.coded_warnings import CodedWarning
from napari_speckle._base.declaration import check_declared, declarations, documented, setting
from napari_speckle._cli import parse
from napari_speckle._cli.options import add_flags
from napari_speckle._optics.imaging import imaging_model
from napari_speckle._optics.model import Grid, Illumination
from napari_speckle._optics.optics import MODALITIES
from napari_speckle._solvers import ESTIMATORS
from napari_speckle._solvers.estimator import Estimate, Estimator, Tuning


class Deviation(Estimator):
    name, label, phrase = "deviation", "Deviation", "taking the frames' standard deviation"
    caveat = CodedWarning("other", "This is a toy.")
    preset = Tuning(regularisation=0)

    def fit(self, observation, tuning, start):
        yield 0.0
        squares = sum((chunk**2).sum(axis=0) for chunk in observation.fluctuations())
        return Estimate(observation.field.repeated(np.sqrt(squares / observation.frame_count)))


@dataclass(frozen=True)
class SmoothedNoise(Illumination):
    """White noise under a Gaussian, with a contrast of 0.3."""

    sigma_nm: float = 70

    @property
    def cutoff_per_nm(self):
        return (0.4 / self.sigma_nm,) * 2

    def spectrum(self, grid):
        power = np.exp(-((2 * np.pi * self.sigma_nm * grid.lateral_frequency_per_nm()) ** 2))
        return 0.3**2 * power / power.mean()


def test_an_estimator_from_outside_runs_through_the_pipeline(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "deviation", Deviation())
    frames = scene(size=24).frames
    result = solve(frames, method="deviation", upsample=1, calibration=KEPT)
    np.testing.assert_allclose(result.image.mean(), frames.std(axis=0).mean(), rtol=0.02)
    assert np.corrcoef(result.image.ravel(), frames.std(axis=0).ravel())[0, 1] > 0.99
    assert result.report["warnings"] == ["This is a toy."]
    assert "standard deviation" in result.report["methods_paragraph"]
    assert parse(["reconstruct", "a", "-o", "b", "--method", "deviation"]).method == "deviation"


def test_an_illumination_from_outside_runs_through_the_pipeline(monkeypatch):
    toy = replace(MODALITIES["fluorescence"], speckle=lambda *_: SmoothedNoise())
    monkeypatch.setitem(MODALITIES, "toy", toy)
    truth, rng = scene(size=24).truth, np.random.default_rng(0)
    light = ndimage.gaussian_filter(
        rng.normal(size=(300, 48, 48)), 70 / 45, mode="wrap", axes=(1, 2)
    )
    grid = Grid(truth.shape, (PIXEL_NM / 2,) * 2)
    blur = imaging_model(OPTICS, PIXEL_NM / 2, vectorial=True).transfer(grid)
    seen = fft.ifft2(fft.fft2(30 * truth * (1 + 0.3 * light / light.std())) * blur).real
    frames = rng.poisson(seen.reshape(-1, 24, 2, 24, 2).mean(axis=(2, 4)).clip(0))
    result = solve(frames, optics=replace(OPTICS, modality="toy"))
    assert result.report["images"][0]["speckle_contrast"] == pytest.approx(0.3, rel=0.15)
    assert band_correlation(result.image, truth, 1, 1.3) > 0.6


def test_a_declared_setting_has_its_check_flag_and_documentation():
    @documented
    @dataclass(frozen=True)
    class Toy:
        """A toy."""

        lag_ms: float = setting(float, "Lag", "A wait of 5 %.", 2.0, unit="ms", bounds=(1, 9))

        def __post_init__(self):
            check_declared(self)

    with pytest.raises(SpeckleError, match=r"The lag \(lag_ms\) is 10, but it must be from 1 to 9"):
        Toy(10)
    parser = argparse.ArgumentParser()
    add_flags(parser, "Toys", declarations(Toy).values())
    assert parser.parse_args(["--lag-ms", "3.5"]).lag_ms == 3.5
    for text in (parser.format_help(), Toy.__doc__):
        assert "A wait of 5 %. From 1 to 9. Default: 2.0." in text


def test_a_run_on_this_computer_never_meets_the_callbacks_of_dask():
    # napari's cache is one, and would answer for a task with another run's result.
    started = []
    with Callback(start=started.append):
        assert solve(scene(size=24).frames, method="deconvolution").image.any()
    assert started == []
