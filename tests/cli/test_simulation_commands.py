"""The simulate, moments and plan subcommands."""

import numpy as np
import pytest
import tifffile
from run_tools import read_extras

from napari_speckle._cli import main
from napari_speckle._io import read_stack
from napari_speckle._optics.optics import Optics
from napari_speckle._simulation.faults import Camera
from napari_speckle._simulation.microscope import Microscope
from napari_speckle._simulation.simulation import simulate

SMALL = "simulate -o s.ome.tif --frames 6 --shape 16 20"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return main(line.split())


def test_simulate_writes_what_the_function_returns(capsys):
    flags = "--na 1.2 --emission-nm 600 --pixel-nm 100 --gain 3 --seed 4 --sample beads"
    assert run(f"{SMALL} {flags} --truth t.ome.tif --illuminations i.ome.tif") == 0
    assert capsys.readouterr().out == ""
    expected = simulate(
        "beads",
        optics=Optics(na=1.2, emission_nm=600),
        pixel_nm=100,
        shape=(16, 20),
        frames=6,
        camera=Camera(gain=3),
        seed=4,
    )
    stack, truth = read_stack("s.ome.tif"), read_stack("t.ome.tif")
    np.testing.assert_array_equal(stack.data, expected.frames)
    np.testing.assert_array_equal(truth.data, expected.truth)
    assert (stack.axes, stack.na, stack.emission_nm) == ("TYX", 1.2, (600,))
    assert (stack.pixel_nm, truth.pixel_nm) == pytest.approx((100, 50))
    assert read_stack("i.ome.tif").shape == (6, 32, 40)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--vectorial", {"microscope": Microscope()}),
        (
            "--sample-index 1.34",
            {
                "microscope": Microscope(),
                "optics": Optics(na=1.49, emission_nm=520, sample_index=1.34),
            },
        ),
        (
            "--coma-x-waves -0.1 --tilt-nm 50 --binary-modulator",
            {"microscope": Microscope(coma_x_waves=-0.1, tilt_nm=50, binary_modulator=True)},
        ),
        ("--excess-noise-factor 1.4", {"camera": Camera(excess_noise_factor=1.4)}),
    ],
)
def test_the_microscope_and_the_camera_are_flags_and_are_recorded(flags, options):
    assert run(f"{SMALL} --pixel-nm 80 {flags}") == 0
    usual = {"optics": Optics(na=1.49, emission_nm=520), "pixel_nm": 80}
    stack = read_stack("s.ome.tif")
    expected = simulate(shape=(16, 20), frames=6, **usual | options)
    np.testing.assert_array_equal(stack.data, expected.frames)
    for name, value in options.items():
        assert type(value)(**stack.record["simulation"][name]) == value


@pytest.mark.parametrize(
    ("flags", "axes", "dtype"),
    [
        ("", "TYX", "uint16"),
        ("--sample sample.tif --snr-db inf", "TYX", "float32"),
        ("--modality coherent", "TYX", "complex64"),
        ("--modality photoacoustic --save-psf p.tif", "TYX", "float32"),
        ("--shape 5 16 20 --z-step-nm 200", "TZYX", "uint16"),
        ("--shape 5 16 20 --z-step-nm 600 --modality coherent --holograms", "TYX", "complex64"),
    ],
)
def test_moments_of_every_simulation(flags, axes, dtype):
    tifffile.imwrite("sample.tif", np.eye(40, dtype="float32"))
    assert run(f"{SMALL} {flags}") == 0
    stack = read_stack("s.ome.tif")
    assert (stack.axes, stack.dtype) == (axes, dtype)
    assert run("moments s.ome.tif -o m.ome.tif --cumulants 2 --covariance-at 3 4") == 0
    frames, extras = np.asarray(stack.data).astype(complex), read_extras("m.ome.tif")
    np.testing.assert_allclose(tifffile.imread("m.ome.tif"), frames.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(extras["variance"].data, frames.var(axis=0), rtol=1e-5)
    np.testing.assert_allclose(
        extras["covariance"].data[..., 3, 4], frames.var(axis=0)[..., 3, 4], rtol=1e-5
    )
    assert extras["cumulant 2"].pixel_nm == pytest.approx(stack.pixel_nm / 2)


def test_a_saved_psf_can_be_used_again(capsys):
    sound = "simulate --modality photoacoustic --frames 3 --shape 32 32 --snr-db inf"
    assert run(f"{sound} -o a.tif --pixel-nm 20000 --save-psf p.tif --periodic") == 0
    assert run(f"{sound} -o b.tif --psf p.tif --periodic") == 0
    first, second = read_stack("a.tif"), read_stack("b.tif")
    assert second.pixel_nm == pytest.approx(20000)
    assert np.corrcoef(np.ravel(first.data), np.ravel(second.data))[0, 1] > 0.99
    assert run(f"{sound} -o c.tif --psf p.tif --pixel-nm 5000") == 2
    assert "Simulate with 20000 nm" in capsys.readouterr().err


def test_moments_keep_the_other_axes():
    data = np.random.default_rng(0).random((6, 3, 2, 8, 10)).astype("float32")
    tifffile.imwrite("s.tif", data, imagej=True, metadata={"axes": "TZCYX"})
    assert run("moments s.tif -o z.tif --frame-axis Z") == 0
    np.testing.assert_allclose(read_stack("z.tif").data, data.mean(axis=1), rtol=1e-5)
    assert run("moments s.tif -o t.tif --frame-axis T --volumes --upsample 2") == 0
    result = read_stack("t.tif")
    assert (result.axes, result.shape) == ("ZCYX", (6, 2, 16, 20))
    np.testing.assert_allclose(
        np.mean(result.data, axis=(0, 2, 3)), data.mean(axis=(0, 1, 3, 4)), rtol=1e-5
    )


def test_the_frames_of_a_z_stack_need_not_be_named(capsys):
    data = np.random.default_rng(0).random((6, 3, 8, 10)).astype("float32")
    metadata = {"axes": "TZYX", "spacing": 0.2, "unit": "um"}
    tifffile.imwrite("s.tif", data, imagej=True, resolution=(10, 10), metadata=metadata)
    assert run("info s.tif") == 0
    assert "6, along T" in capsys.readouterr().out
    assert run("moments s.tif -o m.tif") == 0
    np.testing.assert_allclose(read_stack("m.tif").data, data.mean(axis=0), rtol=1e-5)


def test_plan_prints_the_limits_and_draws_them(capsys, tmp_path):
    assert run("plan --na 1.3 --emission-nm 520 --pixel-nm 65 -o plan.png") == 0
    assert "100 nm, against 200 nm" in capsys.readouterr().out
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (SMALL, "--overwrite"),
        ("simulate -o x.tif --na 2", "impossible"),
        ("simulate -o x.tif --pixel-nm 6500", "camera's own"),
        ("simulate -o x.tif --modality coherent --vectorial", "only in fluorescence"),
        ("simulate -o x.tif --sample cat", "unknown"),
        ("simulate -o x.tif --truth x.tif", "share a name"),
        ("simulate -o x.tif --save-psf p.tif", "photoacoustics"),
        ("simulate -o x.tif --modality photoacoustic --na 1", "no objective NA"),
        ("simulate -o x.tif --shape 999999 999999", "memory"),
        ("moments s.ome.tif -o s.ome.tif --overwrite", "is an input"),
        ("moments s.ome.tif -o x.tif --volumes", "Z axis"),
        ("moments s.ome.tif -o x.tif --covariance-at 99 0", "not in frames"),
        ("plan --na 1 --emission-nm 520 --frames 1", "frames is 1"),
        ("plan --na 1 --emission-nm 520 --unbound-fraction 80", "from 0 to 1"),
        ("plan --emission-nm 520", "--na"),
        ("plan --na 1 --emission-nm 520 -o x.tif", ".png"),
    ],
)
def test_mistakes_exit_with_a_message(line, message, capsys, tmp_path):
    run(SMALL)
    assert run(line) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["s.ome.tif"]
