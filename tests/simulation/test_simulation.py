import inspect
import math
import pickle
from typing import get_type_hints

import numpy as np
import pytest
from scipy import fft, ndimage, special

from napari_speckle._base.errors import SpeckleError
from napari_speckle._optics.optics import Optics
from napari_speckle._simulation.faults import Camera, Faults
from napari_speckle._simulation.simulation import Simulation, simulate, simulation_steps

OIL = Optics(na=1.4, emission_nm=520, excitation_nm=488)
LASER = Optics(na=0.8, emission_nm=633, modality="coherent")
SOUND = Optics(modality="photoacoustic")
EVEN = Faults(speckle_contrast=0)


def run(sample="filaments", **options):
    defaults = {"optics": OIL, "pixel_nm": 80, "frames": 4}
    if isinstance(sample, str):
        defaults["shape"] = (24, 20)
    return simulate(sample, **defaults | options)


def point(shape, index):
    sample = np.zeros(shape)
    sample[index] = 1
    return sample


@pytest.mark.parametrize("sample", ["filaments", "star", "beads"])
@pytest.mark.parametrize(
    ("options", "frame_shape", "dtype"),
    [
        ({}, (24, 20), "uint16"),
        ({"snr_db": 20}, (24, 20), "float32"),
        ({"shape": (5, 12, 10), "z_step_nm": 200}, (5, 12, 10), "uint16"),
        ({"optics": LASER, "pixel_nm": 300}, (24, 20), "complex64"),
        ({"optics": LASER, "shape": (5, 12, 10), "z_step_nm": 500}, (5, 12, 10), "complex64"),
        (
            {"optics": LASER, "shape": (5, 12, 10), "z_step_nm": 500, "holograms": True},
            (12, 10),
            "complex64",
        ),
        ({"optics": SOUND, "pixel_nm": 30_000}, (24, 20), "float32"),
        ({"optics": SOUND, "shape": (6, 12, 10), "z_step_nm": 80}, (6, 12, 10), "float32"),
    ],
)
def test_every_modality_gives_frames_and_truth(sample, options, frame_shape, dtype):
    result = run(sample, frames=2, keep_illuminations=True, **options)
    assert (result.frames.shape, result.frames.dtype) == ((2, *frame_shape), dtype)
    assert result.truth.shape == tuple(2 * n for n in options.get("shape", (24, 20)))
    assert result.illuminations.shape == (2, *result.truth.shape)
    assert result.truth.min() >= 0 and result.truth.mean() == pytest.approx(100, rel=1e-4)
    assert np.isfinite(result.frames).all() and np.any(result.frames[0] != result.frames[1])


@pytest.mark.parametrize("upsample", [1, 2, 3])
@pytest.mark.parametrize("pixel_nm", [60, 130])
def test_a_point_appears_where_the_pixel_convention_says(upsample, pixel_nm):
    index = np.array([12 * upsample, 11 * upsample - 1])
    sample = point((24 * upsample, 22 * upsample), tuple(index))
    frame = run(sample, pixel_nm=pixel_nm, upsample=upsample, snr_db=math.inf, faults=EVEN).frames
    centre = ndimage.center_of_mass(frame[0])
    np.testing.assert_allclose(centre, (index + 0.5) / upsample - 0.5, atol=0.04)


def test_a_point_in_depth_is_between_the_right_planes():
    sample = point((16, 24, 24), np.s_[7:9, 12, 12])  # centred on camera plane 3.5
    volume = run(sample, z_step_nm=200, snr_db=math.inf, faults=EVEN).frames[0]
    np.testing.assert_allclose(volume, volume[::-1], atol=1e-3 * volume.max())
    assert volume.mean() == pytest.approx(100, rel=0.5)
    assert volume[3].max() > 5 * volume[0].max()


def test_frames_are_the_sum_of_airy_patterns_of_the_lit_sample():
    sample = np.pad(np.random.default_rng(0).random((8, 8)), 44)
    result = run(sample, pixel_nm=30, upsample=1, snr_db=math.inf, keep_illuminations=True)
    y, x = np.ogrid[-48:49, -48:49]
    phase = 2 * np.pi * 1.4 / 520 * 30 * np.hypot(y, x) + 1e-9
    airy = (2 * special.j1(phase) / phase) ** 2 * np.pi * (1.4 / 520 * 30) ** 2
    lit = result.truth * result.illuminations[1]
    expected = sum(
        lit[i, j] * airy[88 - i : 104 - i, 88 - j : 104 - j] for i, j in np.argwhere(lit)
    )
    np.testing.assert_allclose(result.frames[1, 40:56, 40:56], expected, atol=0.02 * expected.max())


def test_speckle_is_exponential_and_band_limited():
    optics = Optics(na=1.4, emission_nm=520, excitation_nm=488, illumination_na=1.0)
    light = run(
        optics=optics, shape=(48, 48), frames=100, periodic=True, keep_illuminations=True
    ).illuminations
    assert light.min() >= 0
    assert [np.mean(light**n) for n in (1, 2, 3)] == pytest.approx([1, 2, 6], rel=0.04)
    power = np.mean(np.abs(fft.fft2(light - 1)) ** 2, axis=0)
    radius = np.hypot(*np.ix_(*[fft.fftfreq(96, 40)] * 2)) / (2 / 488)
    assert power[radius > 1].max() < 1e-6 * power[(radius > 0.8) & (radius < 0.9)].min()


def test_edges_wrap_only_on_request():
    sample = point((64, 64), np.s_[:, :2])
    open_field, wrapped = (
        run(sample, snr_db=math.inf, faults=EVEN, periodic=periodic).frames[0]
        for periodic in (False, True)
    )
    assert open_field[:, -1].mean() < 0.01 * open_field.max()
    assert wrapped[:, -1].mean() > 0.3 * wrapped.max()


def test_holograms_are_the_middle_plane_of_the_volume():
    options = {"optics": LASER, "shape": (6, 12, 12), "z_step_nm": 400, "snr_db": math.inf}
    volumes, holograms = (run("beads", holograms=h, **options).frames for h in (False, True))
    np.testing.assert_allclose(holograms, volumes[:, 3], atol=1e-5 * np.abs(volumes).max())


def test_a_hologram_refocuses_at_the_depth_of_its_point():
    sample = point((12, 64, 64), (2, 32, 32))
    hologram = run(
        sample, optics=LASER, pixel_nm=300, z_step_nm=500, holograms=True, snr_db=math.inf
    ).frames[0]
    lateral = np.hypot(*np.ix_(*[fft.fftfreq(32, 300)] * 2))
    axial = np.sqrt(np.maximum(633**-2 - lateral**2, 0))
    planes = np.arange(0, 6, 0.25)
    back = np.exp(-2j * np.pi * axial * 500 * (3 - planes)[:, None, None])
    sharpness = np.abs(fft.ifft2(fft.fft2(hologram) * back)).max(axis=(1, 2))
    assert planes[sharpness.argmax()] == (2 + 0.5) / 2 - 0.5


def test_camera_noise_and_saturation():
    camera = Camera(gain=3, offset=400, read_noise=4)
    counts = run(np.ones((64, 64)), frames=100, photons=50, camera=camera, faults=EVEN).frames
    assert counts.mean() == pytest.approx(400 + 3 * 50, rel=1e-3)
    assert counts.var() == pytest.approx(9 * (50 + 16), rel=0.02)
    assert run(np.ones((16, 16)), photons=1e6, faults=EVEN).frames.min() == 65535


@pytest.mark.parametrize("optics", [OIL, LASER, SOUND])
def test_gaussian_noise_has_the_stated_level(optics):
    clean, noisy = (run(optics=optics, frames=50, snr_db=snr) for snr in (math.inf, 40))
    noise = np.mean(np.abs(noisy.frames - clean.frames) ** 2)
    assert noise == pytest.approx(1e-4 * np.mean(np.abs(clean.frames) ** 2), rel=0.03)
    assert noise == pytest.approx(noisy.noise_variance, rel=0.03)


def test_faults_have_the_stated_size():
    def frames(sample=None, count=200, **faults):
        sample = np.ones((32, 32)) if sample is None else sample
        faults = Faults(**{"speckle_contrast": 0} | faults)
        return run(sample, frames=count, snr_db=math.inf, faults=faults).frames

    assert frames(speckle_contrast=0.5).std() == pytest.approx(
        frames(speckle_contrast=1).std() / 2, rel=1e-3
    )
    assert frames(haze=3).mean() == pytest.approx(400, rel=1e-3)
    assert frames(flicker=0.1).std() == pytest.approx(10, rel=0.15)
    bleached = frames(bleaching=0.3)
    assert bleached[-1].mean() / bleached[0].mean() == pytest.approx(0.7, rel=1e-4)
    assert np.sum(frames(hot_pixels=3).mean(axis=0) > 200) == 3
    path = [ndimage.center_of_mass(f**2) for f in frames(point((64, 64), (32, 32)), 3, drift_px=2)]
    np.testing.assert_allclose(
        np.subtract(path, 15.75), [[-0.6, -0.8], [0, 0], [0.6, 0.8]], atol=0.02
    )


def test_movement_has_the_stated_size():
    def frames(sample, count, **faults):
        faults = Faults(speckle_contrast=0, **faults)
        return run(sample, frames=count, snr_db=math.inf, faults=faults).frames

    def path(frames):
        return np.array([ndimage.center_of_mass(frame**2) for frame in frames]) - 15.75

    shaken = path(frames(point((64, 64), (32, 32)), 100, jitter_px=0.5))
    assert np.sqrt(2 * np.mean(shaken**2)) == pytest.approx(0.5, rel=0.15)
    flat = np.ones((64, 64))
    passing = path(frames(flat, 3, vesicle_speed_px=5) - frames(flat, 3))
    np.testing.assert_allclose(passing + 0.25, [[-3, -4], [0, 0], [3, 4]], atol=0.05)

    dots = np.zeros((96, 96))
    dots[8::16, 8::16] = 1
    first, middle, last = frames(dots, 3, deformation_px=1)
    np.testing.assert_allclose(middle, frames(dots, 1)[0], atol=0.01 * middle.max())
    cells = np.arange(48)[:, None] // 8 * 6 + np.arange(48) // 8
    before, after = (ndimage.center_of_mass(f**2, cells, range(36)) for f in (first, last))
    assert np.sqrt(2 * np.mean(np.subtract(after, before) ** 2)) == pytest.approx(1, rel=0.15)


def test_the_default_transducer_is_band_pass():
    result = run(optics=SOUND, pixel_nm=30_000, frames=20)
    assert np.unravel_index(result.psf.argmax(), (24, 20)) == (12, 10)
    assert abs(result.psf.sum()) < 1e-5 * result.psf.max()


def test_a_given_psf_is_the_image_of_a_point():
    y, x = np.ogrid[-16:16, -16:16]
    pulse = np.cos(1.2 * x) * np.exp(-(y**2) / 8 - x**2 / 18)
    frame = run(
        point((32, 32), (16, 16)), optics=SOUND, psf=pulse, upsample=1, snr_db=math.inf, faults=EVEN
    ).frames[0]
    np.testing.assert_allclose(frame / frame.max(), pulse, atol=0.02)


def test_seeds_and_steps():
    np.testing.assert_array_equal(run(seed=3).frames, run(seed=3).frames)
    assert np.any(run(seed=3).frames != run(seed=4).frames)
    fractions = list(simulation_steps(optics=OIL, pixel_nm=80, frames=12, snr_db=10))
    assert fractions == sorted(fractions) and 0.5 < fractions[-1] <= 1
    assert inspect.signature(simulate).return_annotation is Simulation


@pytest.mark.parametrize(
    ("sample", "options", "message"),
    [
        ("cat", {}, "'cat' is unknown"),
        ("star", {"frames": 0}, "frames is 0"),
        ("star", {"frames": 2.5}, "whole number"),
        ("star", {"photons": -1}, "photons is -1"),
        ("star", {"seed": -1}, "seed is -1"),
        ("star", {"upsample": 0}, "upsampling"),
        ("star", {"shape": (4, 40)}, "side of the field"),
        ("star", {"shape": 40}, "shape is 40"),
        ("star", {"shape": (4, 16, 16)}, "`z_step_nm`"),
        ("star", {"snr_db": math.nan}, "signal-to-noise"),
        ("star", {"snr_db": 20, "camera": Camera()}, "Choose one"),
        ("star", {"optics": LASER, "camera": Camera()}, "amplitudes"),
        ("star", {"optics": LASER, "faults": Faults(haze=1)}, "coherent field"),
        (np.zeros((20, 20)), {}, "empty"),
        (-np.ones((20, 20)), {}, "negative"),
        (np.full((20, 20), np.nan), {}, "NaN"),
        (np.ones((20, 20), complex), {}, "real"),
        (np.ones((20, 20, 3)), {}, "greyscale"),
        (np.ones((20, 20)), {"shape": (16, 16)}, r"only \(10, 10\)"),
    ],
)
def test_mistakes_are_named(sample, options, message):
    with pytest.raises(SpeckleError, match=message):
        run(sample, **options)


def test_simulate_is_an_ordinary_documented_function():
    assert pickle.loads(pickle.dumps(simulate)) is simulate
    parameters = inspect.signature(simulate).parameters
    assert set(get_type_hints(simulate)) == {*parameters, "return"}
    assert all(f"\n{name}\n" in inspect.getdoc(simulate) for name in parameters)
