"""Simulated z-stacks beside a deconvolution of their mean: python benchmarks/stacks.py

Each is 100 frames of 32 × 32 pixels in the middle 10 of 14 planes. The deconvolution is Richardson
and Lucy's, with the true PSF and camera, stopped where it is closest to the truth.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from scenes import richardson_lucy
from scoring import band_correlation

from napari_speckle import Microscope, Optics, Settings, Stack, reconstruct, simulate
from napari_speckle._simulation.set_up import simulated_model

OIL, WATER = Optics(na=1.4, emission_nm=520), Optics(na=1.2, emission_nm=670)
AIR = Optics(na=0.8, emission_nm=610)
SHAPE, PLANES = (14, 32, 32), slice(2, 12)
FEW_BEADS = np.zeros(np.multiply(SHAPE, 2))
FEW_BEADS[*np.random.default_rng(0).integers(6, np.subtract(FEW_BEADS.shape, 6), (8, 3)).T] = 1
# The name, the sample, the optics, the pixel size and z-step in nm, the photons and the microscope.
SCENES = [
    ("Oil, eight beads, 10 photons", FEW_BEADS, OIL, 90, 150, 10, Microscope()),
    (
        "Water, filaments, spherical 0.08",
        "filaments",
        WATER,
        130,
        300,
        100,
        Microscope(spherical_waves=0.08),
    ),
    ("Air, beads, narrow beam", "beads", AIR, 180, 500, 100, Microscope(beam_fill=0.5)),
    ("Oil, filaments, step of 400 nm", "filaments", OIL, 90, 400, 30, Microscope()),
    ("Oil, fibres in a pool of dye", "cytosol", OIL, 90, 200, 300, Microscope()),
    ("Oil, dots in a pool of dye", "puncta", OIL, 90, 200, 300, Microscope()),
]


def snr_db(image, truth, **sampling):
    return -10 * np.log10(1 - band_correlation(image, truth, -1, 2, **sampling) ** 2)


for seed, (name, sample, optics, pixel_nm, step_nm, photons, microscope) in enumerate(SCENES):
    set_up = {
        "optics": optics,
        "pixel_nm": pixel_nm,
        "z_step_nm": step_nm,
        "microscope": microscope,
    }
    refocus = ("replayed", "fresh")[seed % 2]
    made = simulate(
        sample, shape=SHAPE, frames=100, photons=photons, refocus=refocus, seed=seed, **set_up
    )
    frames, truth = made.frames[:, PLANES], made.truth.reshape(-1, 2, 64, 64).mean(axis=1)[PLANES]
    stack = Stack(data=frames, axes="TZYX", pixel_nm=pixel_nm, z_step_nm=step_nm)
    result = reconstruct(stack, Settings(optics=optics))
    sampling = {"pixel_nm": pixel_nm / 2, "cutoff_per_nm": 2 * optics.na / optics.emission_nm}
    estimates = richardson_lucy((frames.mean(axis=0) - 100) / 2, simulated_model(**set_up))
    plain = max(snr_db(each, truth, **sampling) for n, each in enumerate(estimates) if n % 20 == 19)
    image = result.report["images"][0]
    print(
        f"{name}: {plain:.1f} dB deconvolved, {snr_db(result.image, truth, **sampling):.1f} dB;",
        *(
            f"{key} {image[key] or np.nan:.0f},"
            for key in ("resolution_nm", "axial_resolution_nm", "axial_limit_nm")
        ),
        {key: round(value, 3) for key, value in image["optics"]["central_waves"].items() if value},
        image["optics"]["findings"],
        result.report["warnings"],
        flush=True,
    )
