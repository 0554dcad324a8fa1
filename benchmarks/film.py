"""Films of a simulated living cell: python benchmarks/film.py [quality] [time] [memory]

`quality` sets joined windows beside independent ones. `time` and `memory` run the whole command,
and `memory` writes a file of 1 GB. Run nothing else meanwhile.
"""

import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import tifffile
from run import OPTICS, PIXEL_NM, band_correlation, timed

from napari_speckle import Faults, Microscope, Optics, Settings, reconstruct, simulate

WINDOW, IMAGES = 40, 20
WATER = Optics(na=1.2, emission_nm=610, excitation_nm=561)
# The sample, the window, and what differs from the usual simulation.
FILMS = {
    "living": ("living", 40, {}),
    "slow": ("living", 40, {"time_step_s": 0.002}),
    "dim": ("living", 40, {"photons": 10, "time_step_s": 0.005}),
    "water": ("living", 25, {"optics": WATER, "pixel_nm": 108, "faults": Faults(bleaching=0.4)}),
    "replayed": ("living", 30, {"faults": Faults(replayed_patterns=30)}),
    "still": ("cell", 40, {}),
}


@cache
def simulated(name):
    sample, window, changes = FILMS[name]
    usual = {"optics": OPTICS, "pixel_nm": PIXEL_NM, "shape": (64, 64), "frames": 8 * window}
    return simulate(sample, microscope=Microscope(), **usual | changes)


def scored(name, **options):
    """The mean SNR in dB up to twice the cutoff, and the result."""
    made, window = simulated(name), FILMS[name][1]
    settings = Settings(optics=made.optics, pixel_nm=made.pixel_nm, window_frames=window, **options)
    result, cutoff = (
        reconstruct(made.frames, settings),
        2 * made.optics.na / made.optics.emission_nm,
    )
    truths = (made.truth_at(n * window + (window - 1) / 2) for n in range(len(result.image)))
    likeness = [
        band_correlation(*pair, 0, 2, pixel_nm=made.pixel_nm / 2, cutoff_per_nm=cutoff)
        for pair in zip(result.image, truths, strict=True)
    ]
    return np.mean(-10 * np.log10(1 - np.square(likeness))), result


def quality(folder):
    print("film      independent  joined  frames joined  warnings")
    for name in FILMS:
        (apart, _), (joined, result) = scored(name, join_windows=False), scored(name)
        frames = np.median([image["joined_frames"] for image in result.report["images"]])
        codes = " ".join(sorted(set(result.report["warning_codes"])))
        print(f"{name:10}{apart:8.2f} dB{joined:8.2f}{frames:15.0f}  {codes}", flush=True)


@cache
def recording():
    """800 frames of 256 × 256, which repeat a field of 128 × 128."""
    made = simulate(
        "living",
        optics=OPTICS,
        pixel_nm=PIXEL_NM,
        shape=(128, 128),
        frames=WINDOW * IMAGES,
        periodic=True,
        microscope=Microscope(),
    )
    return np.tile(made.frames, (2, 2))


@cache
def film_of(folder, passes):
    """The seconds and the peak bytes for the recording, played to and fro so many times."""
    frames, path = recording(), folder / "film.tif"
    planes = (frame for n in range(passes) for frame in frames[:: (-1) ** n])
    tifffile.imwrite(path, planes, shape=(passes * len(frames), 256, 256), dtype="uint16")
    seconds, peak, _ = timed(path, "--window-frames", str(WINDOW))
    print(
        f"A film of {passes * len(frames)} frames: {seconds:.0f} s, {peak / 1e6:.0f} MB", flush=True
    )
    return seconds, peak


def time(folder):
    (seconds, _), apart, path = film_of(folder, 1), 0, folder / "window.tif"
    for frames in np.split(recording(), IMAGES):
        tifffile.imwrite(path, frames)
        apart += timed(path)[0]
    print(f"{IMAGES} separate runs: {apart:.0f} s. The film takes {seconds / apart:.2f} of that.")


def memory(folder):
    (_, short), (_, long) = film_of(folder, 1), film_of(folder, 10)
    print(f"Ten times the frames take {long / short:.2f} times the memory.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quality, time, memory)}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder))
