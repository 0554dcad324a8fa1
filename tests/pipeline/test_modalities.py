"""Each kind of imaging recovers a known sample beyond its classical limit."""

from functools import partial

import numpy as np
import pytest
import tifffile
from scipy import fft, ndimage
from scoring import (
    CUTOFF_PER_NM,
    OPTICS,
    PIXEL_NM,
    band_correlation,
    correlation_in,
    over_cutoff,
    scene,
    solve,
    solved,
)

from napari_speckle import KnownCalibration, Optics, SpeckleError, Stack, simulate
from napari_speckle._optics.imaging import imaging_model
from napari_speckle._optics.model import Grid

COHERENT = Optics(na=0.8, emission_nm=633, modality="coherent")
ACOUSTIC = Optics(modality="photoacoustic")


@pytest.mark.parametrize("method", ["variance", "kld"])
def test_volumes_fill_the_missing_cone_and_pass_both_cutoffs(method):
    simulation = scene(
        "beads", (6, 12, 12), z_step_nm=260, frames=100, photons=300, microscope=None
    )
    options = {"volumes": True, "z_step_nm": 260}
    result = solved(simulation, method=method, regularisation=1, **options)
    linear = solved(simulation, method="deconvolution", **options)
    assert (result.axes, result.z_step_nm) == ("ZYX", 130)
    axial_cutoff = imaging_model(OPTICS, 90, z_step_nm=260).blur.cutoff_per_nm[0]
    lateral = over_cutoff(result.image.shape)
    axial = np.abs(fft.fftfreq(len(result.image), 130))[:, None, None] / axial_cutoff
    for band in (
        (lateral < 0.15) & (axial > 0.5) & (axial < 1),
        (lateral < 1) & (axial > 1.15) & (axial < 1.6),
        (lateral > 1.1) & (lateral < 1.6) & (axial < 1),
    ):
        found, classical = (
            correlation_in(band, r.image, simulation.truth) for r in (result, linear)
        )
        assert found > max(0.7, classical + 0.3)


@pytest.mark.parametrize("method", ["kld", "variance", "square-root"])
def test_coherent_frames_reach_toward_twice_the_pupil(method):
    simulation = scene(size=20, optics=COHERENT, pixel_nm=350.0, frames=400)
    image = solved(simulation, method=method).image
    sampling = {"pixel_nm": 175, "cutoff_per_nm": 0.8 / 633}
    assert band_correlation(image, simulation.truth, 1, 1.4, **sampling) > 0.8
    assert band_correlation(image, simulation.truth, 1.4, 1.8, **sampling) > 0.7


def test_holograms_give_the_depth_of_each_point():
    sample, points = np.zeros((12, 24, 24)), [(2, 6, 6), (9, 6, 18), (6, 18, 11)]
    sample[tuple(np.transpose(points))] = 1
    simulation = simulate(
        sample, optics=COHERENT, pixel_nm=350, z_step_nm=700, holograms=True, frames=300
    )
    result = solve(
        simulation.frames,
        optics=COHERENT,
        pixel_nm=350,
        z_step_nm=700,
        hologram_planes=6,
        regularisation=1,
    )
    assert (result.axes, result.image.shape, result.widefield.shape) == (
        "ZYX",
        sample.shape,
        (12, 12),
    )
    for depth, y, x in points:
        column = result.image[:, y - 1 : y + 2, x - 1 : x + 2].sum(axis=(1, 2))
        assert abs(column.argmax() - depth) <= 1
        assert column[np.abs(np.arange(12) - depth) > 3].max() < 0.2 * column.max()


def test_photoacoustics_recovers_the_square_outside_the_transducers_band():
    simulation = scene(size=40, optics=ACOUSTIC, pixel_nm=30_000.0, frames=500)
    psf = Stack(data=simulation.psf, axes="YX", pixel_nm=30_000)
    result = solve(simulation.frames, optics=ACOUSTIC, pixel_nm=30_000, psf=psf)
    assert result.report["quantity"] == "sample squared"
    sampling = {"pixel_nm": 15_000, "cutoff_per_nm": 0.4 / 30_000}
    for low, high in ((0, 0.2), (1.05, 1.6)):
        assert band_correlation(result.image, simulation.truth**2, low, high, **sampling) > 0.85
    errors = [
        np.corrcoef(result.image.ravel(), (simulation.truth**n).ravel())[0, 1] for n in (1, 2)
    ]
    assert errors[1] > errors[0]


def test_the_square_root_recovers_fluorescence_from_frames():
    simulation = scene(size=24, frames=1000, photons=1000, microscope=None)
    assert (
        band_correlation(solved(simulation, method="square-root").image, simulation.truth, 1, 1.5)
        > 0.85
    )


@pytest.mark.parametrize("method", ["variance", "kld"])
def test_a_known_noise_spectrum_keeps_correlated_noise_out_of_the_image(method):
    simulation = scene("beads", 28, snr_db=np.inf, frames=300)
    shape = simulation.frames.shape
    spectrum = np.exp(-((over_cutoff(shape[1:], PIXEL_NM) / 0.5) ** 2)) + 0.01
    spectrum *= simulation.frames.var(axis=0).mean() / spectrum.mean()
    white = np.random.default_rng(0).normal(size=shape)
    frames = simulation.frames + fft.ifft2(fft.fft2(white) * np.sqrt(spectrum)).real
    empty = ndimage.maximum_filter(simulation.truth, 5) < 0.01 * simulation.truth.max()
    told, untold = (
        solve(frames, method=method, calibration=known).image
        for known in (
            KnownCalibration(noise_spectrum=x, correct_na=False) for x in (spectrum, None)
        )
    )
    assert told[empty].mean() / told.mean() < 0.5 * untold[empty].mean() / untold.mean()
    assert band_correlation(told, simulation.truth, 1, 1.5) > 0.8


def test_a_measured_asymmetric_psf_beats_the_theory(tmp_path, small_tuning_patch):
    def aberrated(size, pixel_nm):
        y, x = (
            2 * f / CUTOFF_PER_NM for f in Grid((size, size), (pixel_nm,) * 2).frequencies_per_nm()
        )
        radius = np.hypot(y, x)
        phase = 0.9 * (3 * radius**2 - 2) * x + 1.5 * x * y
        return fft.fftshift(np.abs(fft.ifft2((radius < 1) * np.exp(1j * phase))) ** 2)

    simulation = simulate(
        optics=OPTICS, pixel_nm=90, shape=(32, 32), psf=aberrated(41, 90), photons=300
    )
    bead = np.roll(aberrated(96, 60), (9, -14), (0, 1))
    bead = np.random.default_rng(0).poisson(200 + 30_000 * bead / bead.max())
    tifffile.imwrite(tmp_path / "bead.tif", bead.astype(np.uint16))
    quick = partial(solve, simulation.frames, method="variance", regularisation=1)
    measured = quick(psf=tmp_path / "bead.tif", psf_pixel_nm=60)
    fitted, ideal = quick(), quick(calibration=KnownCalibration(correct_na=False))
    better, learnt, worse = (
        band_correlation(r.image, simulation.truth, 1, 1.5) for r in (measured, fitted, ideal)
    )
    assert better > max(0.8, worse)
    assert better == pytest.approx(learnt, abs=0.02)  # the frames show the same aberration
    assert "measured point spread function" in measured.report["methods_paragraph"]


@pytest.mark.parametrize("source", ["illumination", "slide"])
def test_speckle_measured_from_patterns_or_a_slide(source):
    optics = Optics(na=1.4, emission_nm=520, illumination_na=1.0)
    flat = simulate(
        np.ones((96, 96)),
        optics=optics,
        pixel_nm=90,
        photons=2000,
        frames=100,
        seed=5,
        keep_illuminations=True,
    )
    data, pixel_nm = (flat.frames, 90) if source == "slide" else (flat.illuminations, 45)
    simulation = scene(size=32, optics=optics, microscope=None)
    result = solve(
        simulation.frames,
        method="variance",
        **{source: Stack(data=data, axes="TYX", pixel_nm=pixel_nm)},
    )
    assert band_correlation(result.image, simulation.truth, 1, 1.4) > 0.85
    assert result.report["images"][0]["speckle_contrast"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("method", ["variance", "kld"])
def test_nine_fringe_patterns_are_a_stationary_illumination_too(method, small_tuning_patch):
    truth = scene(size=28, periodic=True, photons=2000).truth
    y, x = 45.0 * np.indices(truth.shape)
    patterns = np.array(
        [
            1
            + 0.9
            * np.cos(
                2
                * np.pi
                * (0.7 * CUTOFF_PER_NM * (np.sin(angle) * y + np.cos(angle) * x) + step / 3)
            )
            for angle in 0.2 + np.arange(3) * np.pi / 3
            for step in range(3)
        ]
    )
    grid = Grid(truth.shape, (45, 45))
    transfer = imaging_model(OPTICS, 90).transfer(grid) * np.exp(
        1j * np.pi * 45 * sum(grid.frequencies_per_nm())
    )
    rates = fft.ifft2(fft.fft2(patterns * truth) * transfer).real[:, ::2, ::2]
    frames = np.random.default_rng(0).poisson(rates.clip(0))
    result = solve(
        frames,
        method=method,
        illumination=Stack(data=patterns, axes="TYX", pixel_nm=45),
        calibration=KnownCalibration(correct_na=method == "variance"),  # one fit of it will do
    )
    assert band_correlation(result.image, truth, 1, 1.5) > 0.8


@pytest.mark.parametrize(
    ("is_complex", "options", "reason"),
    [
        (True, {}, "`modality='coherent'`"),
        (False, {"optics": COHERENT}, "complex field"),
        (False, {"optics": ACOUSTIC}, "`psf`"),
        (True, {"optics": COHERENT, "method": "deconvolution"}, "mean of fluorescence"),
        (
            True,
            {"optics": COHERENT, "hologram_planes": 4, "z_step_nm": 500, "method": "variance"},
            "Depth",
        ),
        (True, {"optics": COHERENT, "hologram_planes": 4}, "`z_step_nm`"),
        (False, {"hologram_planes": 4, "z_step_nm": 500}, "phase"),
        (False, {"method": "square-root"}, "smaller `region`"),
    ],
)
def test_combinations_that_make_no_sense_are_refused_with_the_reason(is_complex, options, reason):
    frames = np.random.default_rng(0).random((6, 80, 80)) * (1j if is_complex else 1)
    with pytest.raises(SpeckleError, match=reason):
        solve(frames, **options)
