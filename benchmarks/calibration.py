"""Print the figures of docs/calibration.md and movement.md, from simulations with known values."""

import sys
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "calibration"))

from calibration_scenes import (
    Scene,
    airy,
    bead_image,
    calibrated,
    model_for,
    speckle,
)

from napari_speckle._base.steps import finish
from napari_speckle._calibration import KnownCalibration, slide_illumination
from napari_speckle._optics.measured.blur import measured_blur
from napari_speckle._optics.measured.illumination import measured_illumination
from napari_speckle._optics.model import Grid
from napari_speckle._pipeline.calibrated_stack import calibrate_stack

BASE = Scene(side=128, count=200)
SAMPLES = ("lines", "texture", "beads", "flat")


def noise() -> None:
    print(f"Gain error % / median noise variance error %, for {SAMPLES}")
    changes = [{"photons": photons} for photons in (1, 10, 100, 10_000)]
    changes += [{"gain": 0.5}, {"gain": 30}, {"count": 20}, {"side": 24}]
    changes += [{"pixel_nm": pixel_nm} for pixel_nm in (50, 140, 200)]
    changes += [{"camera": "emccd"}, {"camera": "scmos"}, {"camera": "scmos", "photons": 2}]
    changes += [{"camera": "scmos", "photons": 3000}]
    for seed, change in enumerate(changes):
        cells = []
        for sample in SAMPLES:
            scene = replace(BASE, sample=sample, seed=seed, **change)
            rates = scene.rates()
            found = calibrated(np.rint(scene.record(rates)), model_for(scene.pixel_nm))
            true = scene.noise_variance(rates) + 1 / 12
            ratio = np.median(found.noise_variance(found.mean, ()) / true)
            gain = f"{100 * (found.gain / scene.noise_gain - 1):+.0f}" if found.gain else "none"
            cells.append(f"{gain} / {100 * (ratio - 1):+.0f}")
        print(f"| {change} | " + " | ".join(cells) + " |")


def faults() -> None:
    print("10 % flicker, 30 % bleaching, 2 px drift, 20 hot pixels of 5 times the mean light")
    for sample in SAMPLES:
        scene = replace(BASE, sample=sample, flicker=0.1, bleach=0.3, drift_px=2)
        frames, rng = scene.record(), np.random.default_rng(0)
        hot = rng.integers(0, scene.side, (20, 2))
        frames[:, *hot.T] += rng.exponential(5 * scene.photons * scene.gain, (scene.count, 20))
        found = calibrated(frames)
        placed, reported = set(map(tuple, hot)), set(map(tuple, found.correction.repair.pixels))
        power_error = (found.correction.frame_power - scene.power).std()
        print(
            f"  {sample}: power error {100 * power_error:.1f} %, "
            f"hot pixels {len(placed & reported)} found, {len(reported - placed)} false"
        )


def movement() -> None:
    print(f"Error of the displacement before / after, in pixels along an axis, for {SAMPLES[:3]}")
    changes = [{"drift_px": 2}, {"drift_px": 20}]
    changes += [{"jitter_px": size} for size in (0.1, 0.5, 3)]
    changes += [{"jitter_px": 0.5, "photons": photons} for photons in (1, 10)]
    changes += [{"jitter_px": 0.5, "memory": 0.7}, {"deformation_px": 0.5}, {"deformation_px": 4}]
    changes += [
        {"deformation_px": 2, "photons": 5},
        {"deformation_px": 2, "jitter_px": 0.5, "drift_px": 3},
    ]
    for seed, change in enumerate(changes):
        cells = []
        for sample in SAMPLES[:3]:
            scene = replace(BASE, sample=sample, seed=seed, count=100, **change)
            before, after = scene.displacement_errors_px(found := calibrated(scene.record()))
            cells.append(f"{before:.2f} / {after:.3f}" + " (marked)" * int(found.fast_motion.any()))
        print(f"| {change} | " + " | ".join(cells) + " |")


def vesicles() -> None:
    print(f"Share of the track that is marked, and pixels marked off it, for {SAMPLES[:3]}")
    for speed_px in (0.1, 0.3, 1, 2, 4, 8):
        cells = []
        for sample in SAMPLES[:3]:
            scene = replace(BASE, sample=sample, side=64, vesicle_speed_px=speed_px)
            marked = calibrated(scene.record()).fast_motion > 1
            track = marked[32, np.abs(np.arange(64) - 32) <= speed_px * scene.count / 2]
            cells.append(f"{track.mean():.0%}, {marked.sum() - marked[24:41].sum()}")
        print(f"| {speed_px} | " + " | ".join(cells) + " |")


def slow_diffuser() -> None:
    print(f"Independent patterns found, for {SAMPLES}")
    for memory in (0.5, 0.7, 0.9, 0.98):
        scenes = [replace(BASE, sample=sample, memory=memory) for sample in SAMPLES]
        cells = [f"{calibrated(scene.record()).independent_frames:.0f}" for scene in scenes]
        print(f"| {memory} | {scenes[0].independent_frames:.0f} | " + " | ".join(cells) + " |")


def unusual_light(trials: int = 40) -> None:
    rng = np.random.default_rng(0)
    kinds = {
        "coarse": lambda: {"pupil_fill": rng.uniform(0.08, 0.4)},
        "streaked": lambda: {"narrowing": rng.uniform(4, 25)},
        "slow": lambda: {"memory": rng.uniform(0.3, 0.98), "pupil_fill": rng.uniform(0.3, 1)},
        "dim": lambda: {"photons": 10 ** rng.uniform(-1, 0.5), "camera": "scmos"},
        "scanned": lambda: {"grid_px": rng.uniform(8, 16), "count": int(rng.integers(6, 11)) ** 2},
    }
    for kind, draw in kinds.items():
        scenes = [
            replace(Scene(SAMPLES[seed % 4], angle=rng.uniform(0, np.pi), seed=seed), **draw())
            for seed in range(trials)
        ]
        print(f"False alarms in {trials} steady {kind} stacks: {count_alarms(scenes)}")


def count_alarms(scenes: list[Scene]) -> dict[str, int]:
    alarms = dict.fromkeys(("power", "movement", "marked", "hot", "warning"), 0)
    for scene in scenes:
        found = calibrated(np.rint(scene.record()), model_for(scene.pixel_nm))
        hot, moved = len(found.correction.repair.pixels), not found.correction.movement.is_still
        # A slow diffuser is rightly named.
        warnings = [w for w in found.warnings if not (scene.memory and "similar speckle" in w)]
        raised = (found.correction.frame_power.std(), moved, found.fast_motion.any(), hot, warnings)
        for name, alarm in zip(alarms, raised, strict=True):
            alarms[name] += bool(alarm)
    return alarms


def false_alarms(trials: int = 200) -> None:
    rng = np.random.default_rng(0)
    scenes = [
        Scene(
            SAMPLES[seed % len(SAMPLES)],
            photons=10 ** rng.uniform(0.5, 3.5),
            count=int(rng.integers(30, 200)),
            side=int(rng.integers(48, 100)),
            pixel_nm=rng.uniform(60, 110),
            seed=seed,
        )
        for seed in range(trials)
    ]
    print(f"False alarms in {trials} steady stacks: {count_alarms(scenes)}")


def measured_optics() -> None:
    grid, rng = Grid((60, 60), (50, 50)), np.random.default_rng(0)
    transfer = airy(grid.lateral_frequency_per_nm(), 1 / 200)
    for photons in (1e4, 1e5, 1e6):
        image = 100 + rng.poisson(20 + photons * bead_image(80, (40.3, 55.6), 96))
        blur = measured_blur(image, 80)
        print(
            f"Bead of {photons:g} photons: largest transfer error "
            f"{np.abs(blur.transfer(grid) - transfer).max():.3f}, "
            f"cutoff {200 * blur.cutoff_per_nm[-1]:.2f} of the true one"
        )
    patterns = np.array(list(speckle((256, 256), 0.25, 50, rng)))
    slide = replace(BASE, sample="flat", photons=500).record()
    for name, illumination in (
        ("50 patterns", measured_illumination(patterns, 50)),
        ("Slide", finish(slide_illumination(slide, model_for(), KnownCalibration()))),
    ):
        true = transfer / transfer.mean()
        error = np.linalg.norm(illumination.spectrum(grid) - true) / np.linalg.norm(true)
        print(f"{name}: spectrum error {100 * error:.1f} %")


class Mosaic:
    """A lazy, still stack of any size. Each tile shows a small stack's frames in its own order."""

    def __init__(self, count: int, tiles_a_side: int) -> None:
        self.small = replace(BASE, count=count).record().astype(np.uint16)
        self.shape, self.dtype = (count, *[tiles_a_side * BASE.side] * 2), self.small.dtype
        self.choices = np.random.default_rng(0).random((count, *[tiles_a_side] * 2)).argsort(axis=0)

    def __getitem__(self, key: slice | tuple[slice, ...]) -> np.ndarray:
        frames, *region = key if isinstance(key, tuple) else (key,)
        tiles = self.small[self.choices[frames]]
        # Mirrored, so that the sample has no seams.
        tiles[:, 1::2] = tiles[:, 1::2, :, ::-1]
        tiles[:, :, 1::2] = tiles[:, :, 1::2, :, ::-1]
        return tiles.swapaxes(2, 3).reshape(-1, *self.shape[1:])[:, *region]


def cost() -> None:
    """Of screening and calibrating, as a reconstruction does them."""
    for tiles_a_side in (4, 8):
        frames = Mosaic(BASE.count, tiles_a_side)[:]
        print(f"still {frames.shape}: {_calibration_seconds(frames):.1f} s of CPU")
    for change in ({"jitter_px": 0.5}, {"jitter_px": 0.5, "deformation_px": 2}):
        frames = np.tile(replace(BASE, **change).record().astype(np.uint16), (1, 4, 4))
        print(f"{change} {frames.shape}: {_calibration_seconds(frames):.1f} s of CPU")


def memory() -> None:
    frames = Mosaic(1000, 16)
    tracemalloc.start()
    seconds = _calibration_seconds(frames)
    print(f"{frames.shape}: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB, {seconds:.0f} s")
    tracemalloc.stop()


def _calibration_seconds(frames: np.ndarray | Mosaic) -> float:
    start, field = time.process_time(), tuple(slice(0, side) for side in frames.shape[1:])
    finish(calibrate_stack(frames, model_for(), KnownCalibration(), field))
    return time.process_time() - start


if __name__ == "__main__":
    tables = [noise, faults, movement, vesicles, slow_diffuser, unusual_light, false_alarms]
    tables += [measured_optics, cost, memory]
    parts = {part.__name__: part for part in tables}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
