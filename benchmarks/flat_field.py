"""How well equal spots agree under a simulated Gaussian beam: python benchmarks/flat_field.py"""

import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from spot_scenes import PIXEL_NM, grid_places, speckled, spots, sums

from napari_speckle import Optics, Settings, Stack, measure_flat_field, reconstruct

SIDE_PX, FRAMES = 128, 3000  # so many that speckle leaves a spot uncertain by only 1.4 %
SIDE_NM, FINE = SIDE_PX * PIXEL_NM, (2 * SIDE_PX,) * 2
OPTICS = Optics(na=1.4, emission_nm=520, excitation_nm=488)


def recorded(sample, frames, seed):
    return Stack(data=speckled(sample, 520, seed, frames), axes="TYX", pixel_nm=PIXEL_NM)


def dots(places_nm, heights=1):
    return spots(places_nm, FINE, 25, heights, PIXEL_NM / 2)


def main():
    rng, places_nm = np.random.default_rng(0), grid_places(5, SIDE_NM)
    fields = [
        recorded(dots(rng.uniform(-0.5, 0.5, (80, 2)) @ [1, 1j] * SIDE_NM, heights), 40, seed)
        for seed, heights in enumerate(rng.lognormal(0, 0.15, (20, 80)), 2)
    ]
    flats = {
        "No flat field": None,
        "A slide": recorded(np.ones(FINE), 200, 1),
        "20 fields": measure_flat_field(fields),
    }
    stack = recorded(dots(places_nm), FRAMES, 0)
    for name, flat in flats.items():
        image = reconstruct(stack, Settings(optics=OPTICS, flat_field=flat)).image
        light = sums(image, places_nm, PIXEL_NM / 2)
        spread = light.max() / light.min() - 1
        print(f"{name:14} the brightest of {len(light)} spots is {spread:.1%} above the dimmest")


if __name__ == "__main__":
    main()
