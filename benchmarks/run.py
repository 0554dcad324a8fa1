"""Time, memory and quality on simulated stacks: python benchmarks/run.py [PART ...]

The parts are methods, shares and growth, which are run by default; gradient and volume; viewer,
which needs a display; area, which writes a 2 GB file; z_stack, which writes one of 3 GB; and large
and large_kld, which write one of 8 GB. Times are of the whole command. Run nothing else meanwhile.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import psutil
import tifffile

sys.path.append(str(Path(__file__).parents[1] / "tests"))
sys.path.append(str(Path(__file__).parents[1] / "docs" / "figures"))

from dense import dense_criterion
from periodic import PeriodicField
from scoring import band_correlation
from time_shares import time_shares

from napari_speckle import Microscope, Optics, Settings, reconstruct, simulate
from napari_speckle._optics.imaging import imaging_model

OPTICS = Optics(na=1.49, emission_nm=520, excitation_nm=488)
PIXEL_NM = 86.7
SAMPLING = {"pixel_nm": PIXEL_NM / 2, "cutoff_per_nm": 2 * 1.49 / 520}
FLAGS = ["--na", "1.49", "--emission-nm", "520", "--excitation-nm", "488", "--pixel-nm", "86.7"]
UNIT_PX = 256
COMMAND = "import sys; from napari_speckle._cli import main; sys.exit(main())"


@cache
def unit(frames):
    """A periodic field. Larger ones repeat it, which costs the solver the same."""
    return simulate(
        optics=OPTICS,
        pixel_nm=PIXEL_NM,
        shape=(UNIT_PX,) * 2,
        frames=frames,
        periodic=True,
        microscope=Microscope(),
    )


def write_stack(folder, side, frames):
    repeats, path = (side // UNIT_PX,) * 2, folder / "stack.tif"
    planes = (np.tile(frame, repeats) for frame in unit(frames).frames)
    tifffile.imwrite(path, planes, shape=(frames, side, side), dtype="uint16", bigtiff=True)
    return path, np.tile(unit(frames).truth, repeats)


def timed(path, *options):
    """The command's seconds, the peak bytes of all its processes, and its result's file."""
    result = path.with_name("result.ome.tif")
    words = [sys.executable, "-c", COMMAND, "reconstruct", path, "-o", result, "--overwrite"]
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [*words, *FLAGS, *options], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        time.sleep(0.05)
    seconds = time.perf_counter() - start
    if process.returncode:
        sys.exit(f"{options} failed with status {process.returncode}")
    return seconds, peak, result


def measure(label, path, truth, *options):
    seconds, peak, result = timed(path, *options)
    image = tifffile.imread(result)
    whole, beyond = (
        band_correlation(image, truth, *band, **SAMPLING) for band in ((0, 2), (1, 1.5))
    )
    snr_db = -10 * np.log10(1 - whole**2)
    print(
        f"{label:42}{seconds:8.1f} s{peak / 1e6:7.0f} MB{snr_db:7.1f} dB{beyond:7.2f}", flush=True
    )
    return seconds


def gradient(folder):
    model = imaging_model(Optics(na=1.49, emission_nm=520, excitation_nm=520), 26)
    rng = np.random.default_rng(0)
    frames, sample = rng.gamma(4, 0.25, (100, 80, 80)), rng.uniform(0.2, 2, (80, 80))
    periodic = PeriodicField.of(model, sample.shape, 0.02)
    criterion = periodic.criterion(*periodic.measured_moments(frames), beta=1)
    found = []
    for name, call in (
        ("ours", lambda: criterion(sample)),
        ("dense", lambda: dense_criterion(model, sample, frames, 0.02, 1)),
    ):
        start = time.perf_counter()
        found.append(call()[1])
        print(f"{'80 × 80 gradient, ' + name:42}{time.perf_counter() - start:8.2f} s", flush=True)
    print(
        f"relative difference {np.linalg.norm(found[0] - found[1]) / np.linalg.norm(found[1]):.0e}"
    )


def methods(folder):
    path, truth = write_stack(folder, 512, 200)
    for method in ("deconvolution", "variance", "kld"):
        measure(f"512 × 512 × 200, {method}", path, truth, "--method", method)
    measure("512 × 512 × 200, kld, one core", path, truth, "--workers", "1")


def shares(folder):
    """On one core, without the imports and the saving."""
    path, _ = write_stack(folder, 512, 200)
    for method in ("variance", "kld"):
        settings = Settings(optics=OPTICS, pixel_nm=PIXEL_NM, method=method)
        with time_shares() as seconds:
            reconstruct(path, settings, workers=1)
        parts = (f"{kind} {part / seconds.total():.0%}" for kind, part in sorted(seconds.items()))
        label = f"512 × 512 × 200, {method}, sampled"
        print(f"{label:42}{seconds.total():8.1f} s   {', '.join(parts)}", flush=True)


def viewer(folder):
    from waiting import time_first_image, time_reruns

    time_reruns(write_stack(folder, 512, 200)[0], OPTICS, PIXEL_NM)
    time_first_image(write_stack(folder, 2048, 200)[0], OPTICS, PIXEL_NM)


def growth(folder):
    for side, frames in ((256, 200), (256, 2000), (1024, 200)):
        stack = write_stack(folder, side, frames)
        for method in ("variance", "kld"):
            measure(f"{side} × {side} × {frames}, {method}", *stack, "--method", method)


def area(folder):
    """Linear time is the same time for each pixel."""
    for side in (512, 1024, 2048):
        seconds = measure(f"{side} × {side} × 200, kld", *write_stack(folder, side, 200))
        print(f"{'':42}{seconds / (side / 512) ** 2:8.1f} s for each 512 × 512", flush=True)


def volume(folder):
    made = simulate(
        optics=OPTICS,
        pixel_nm=PIXEL_NM,
        z_step_nm=200,
        shape=(32, 32, 32),
        frames=100,
        periodic=True,
        microscope=Microscope(),
    )
    path = folder / "volumes.tif"
    tifffile.imwrite(path, np.tile(made.frames, (4, 4)), metadata={"axes": "TZYX"})
    measure(
        "100 volumes of 32 × 128 × 128, variance",
        path,
        np.tile(made.truth, (4, 4)),
        "--volumes",
        "--z-step-nm",
        "200",
    )


def z_stack(folder):
    made = simulate(
        optics=OPTICS,
        pixel_nm=PIXEL_NM,
        z_step_nm=250,
        shape=(10, 64, 64),
        periodic=True,
        microscope=Microscope(),
        refocus="replayed",
    )
    path, repeats = folder / "z_stack.tif", (8, 8)
    planes = (
        np.tile(frame, repeats)
        for _ in range(3)
        for plane in made.frames.swapaxes(0, 1)
        for frame in plane
    )
    tifffile.imwrite(
        path,
        planes,
        shape=(30, 200, 512, 512),
        dtype="uint16",
        bigtiff=True,
        metadata={"axes": "ZTYX"},
    )
    truth = made.truth.reshape(10, 2, 128, 128).mean(axis=1)
    measure(
        "30 planes of 512 × 512 × 200",
        path,
        np.tile(truth, (3, *repeats)),
        "--frame-axis",
        "T",
        "--z-step-nm",
        "250",
    )


def large(folder):
    measure(
        "2048 × 2048 × 1000, variance", *write_stack(folder, 2048, 1000), "--method", "variance"
    )


def large_kld(folder):
    measure("2048 × 2048 × 1000, kld", *write_stack(folder, 2048, 1000))


if __name__ == "__main__":
    usual = [methods, shares, growth]
    others = [gradient, volume, viewer, area, z_stack, large, large_kld]
    parts = {part.__name__: part for part in (*usual, *others)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    print(f"{'':42}{'time':>10}{'memory':>10}{'SNR':>10}  correlation from 1 to 1.5 × cutoff")
    with tempfile.TemporaryDirectory() as name:
        for part in [parts[word] for word in sys.argv[1:]] or usual:
            part(Path(name))
