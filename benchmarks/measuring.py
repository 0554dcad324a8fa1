"""Whether Measure's uncertainties are honest: the scatter over repeated simulations, over theirs.

    python benchmarks/measuring.py [SCENE...]

A ratio of 1 is exact, and one below 1 is cautious. It takes about four minutes.
"""

import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np

from napari_speckle import Microscope, Optics, Settings, Stack, reconstruct, simulate
from napari_speckle._base.steps import finish
from napari_speckle._workflows.measuring.plane import Area, Plane
from napari_speckle._workflows.measuring.rows import MEDIAN_SPOT, Field, Stain, measure_steps

SIDE_PX, REPEATS, APART_PX = 56, 7, 2
SQUARES_PX = {"small": 6, "large": 28}  # of the result
# The sample, the NA, the emission and the pixel in nm, the frames, the photons, the pool's share.
SCENES = {
    "fibres": ("filaments", 1.3, 600, 100, 100, 30, 0),
    "cell": ("cell", 1.4, 520, 85, 300, 300, None),
    "spots": ("spots", 1.4, 670, 110, 150, 10, 0),
    "spots in a pool": ("spots", 1.27, 520, 95, 400, 100, 0.6),
}


def spots(step_px=16):
    """The result's pixels with spots whose light differs fivefold, and whose width threefold."""
    rng, at = np.random.default_rng(1), np.indices((2 * SIDE_PX,) * 2)
    sample = np.zeros(at.shape[1:])
    for place in np.ndindex((2 * SIDE_PX // step_px,) * 2):
        centre = step_px * np.add(place, 0.5) + rng.uniform(-1.5, 1.5, 2)
        spot = np.exp(-np.sum((at.T - centre) ** 2, axis=-1) / (2 * rng.uniform(0.6, 1.8) ** 2))
        sample += rng.uniform(0.2, 1) * spot / spot.sum()
    return sample


def recordings(name, na, emission_nm, pixel_nm, frames, photons, pool):
    """Results of one sample under other speckle and noise."""
    set_up = {"optics": Optics(na=na, emission_nm=emission_nm), "pixel_nm": pixel_nm}
    if name == "spots":
        sample = spots()
    else:
        sample = simulate(name, shape=(SIDE_PX,) * 2, frames=2, **set_up).truth
    light = {"frames": frames, "photons": photons, "unbound_fraction": pool}
    for seed in range(REPEATS):
        made = simulate(sample, microscope=Microscope(), seed=seed, **light, **set_up)
        result = reconstruct(made.frames, Settings(**set_up))
        yield Plane(result.image, result.pixel_nm, 2, result.report["images"][0])


def z_stack_recordings(repeats=5):
    """The middle plane of a z-stack of spots."""
    set_up = {"optics": Optics(na=1.4, emission_nm=520), "pixel_nm": 85, "z_step_nm": 180}
    sample = spots()[:64, :64] * np.exp(-((np.arange(16) - 8.5) ** 2) / 2)[:, None, None]
    light = {"frames": 100, "photons": 30, "refocus": "replayed"}
    for seed in range(repeats):
        made = simulate(sample, microscope=Microscope(), seed=seed, **light, **set_up)
        stack = Stack(data=made.frames, axes="TZYX")
        result = reconstruct(stack, Settings(frame_axis="T", **set_up))
        yield Plane(result.image[4], result.pixel_nm, 2, result.report["images"][4])


def regions(image):
    """The whole image, and the squares that are not dark."""
    found = {"whole": Area.of(np.ones(image.shape, bool))}
    for kind, side in SQUARES_PX.items():
        for corner in np.ndindex((len(image) // max(side, 14),) * 2):
            box = tuple(slice(n * max(side, 14), n * max(side, 14) + side) for n in corner)
            if image[box].mean() > 0.3 * image.mean():
                found[f"{kind} {corner}"] = Area(box, np.ones((side, side), bool))
    return found


def ratios(planes, has_spots):
    """For each quantity, the root mean square of its scatter over its stated uncertainty."""
    areas, found, places = regions(planes[0].image), defaultdict(list), []
    for plane, other in zip(planes, np.roll(planes, 1), strict=True):
        second = replace(other, image=np.roll(other.image, APART_PX, axis=1))
        field = Field([Stain("", "", "", each) for each in (plane, second)], areas)
        for row in finish(measure_steps(field, 0.05 if has_spots else None)):
            kind, which = row.region.split()[0], row.region
            if row.spot == MEDIAN_SPOT:
                kind = MEDIAN_SPOT
            elif row.spot:  # known by its place, whatever its number
                at = np.array([row.values[key].value for key in ("y_nm", "x_nm")])
                near = [n for n, x in enumerate(places) if np.hypot(*x - at) < plane.pixel_nm]
                kind, which = "spot", near[0] if near else len(places)
                places += [] if near else [at]
            for key, estimate in row.values.items() if row.number == 0 else ():
                found[kind, key, which].append((estimate.value, estimate.sd))
    squares = defaultdict(list)
    for (kind, key, _), estimates in found.items():
        values, sds = np.transpose(estimates)
        if len(values) == len(planes) and (sds > 0).all():
            squares[kind, key].append(values.var(ddof=1) / np.mean(sds**2))
    return {key: (np.sqrt(np.mean(each)), len(each)) for key, each in squares.items()}


if __name__ == "__main__":
    for scene in sys.argv[1:] or [*SCENES, "z-stack of spots"]:
        print(scene)
        planes = recordings(*SCENES[scene]) if scene in SCENES else z_stack_recordings()
        measured = ratios(list(planes), "spots" in scene)
        for (kind, key), (ratio, count) in measured.items():
            if kind != "all" and key not in ("mean", "y_nm", "length_nm"):
                print(f"  {kind:12} {key:12} {ratio:.2f} ({count})")
