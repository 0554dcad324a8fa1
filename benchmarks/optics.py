"""What is learnt from simulated microscopes, and what it gains: python benchmarks/optics.py

Each stack is 200 frames of 64 × 64 pixels at 100 photons, and only the engraved NA, the
wavelengths and the pixel size are given.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from scoring import band_correlation

from napari_speckle import Microscope, Optics, Settings, reconstruct, simulate

AIR, WATER = Optics(na=0.8, emission_nm=610), Optics(na=1.2, emission_nm=670)
OIL = Optics(na=1.45, emission_nm=580, excitation_nm=561)
# The name, the sample, the true optics, the pixel size in nm, and the microscope.
SCENES = [
    ("Air, NA 0.8, perfect", "filaments", AIR, 162, Microscope()),
    ("Air, defocus 700 nm", "beads", AIR, 162, Microscope(defocus_nm=700)),
    ("Water, NA 1.2, spherical 0.10", "filaments", WATER, 108, Microscope(spherical_waves=0.1)),
    (
        "Water, trefoil 0.07, coma 0.05",
        "star",
        WATER,
        108,
        Microscope(trefoil_waves=0.07, coma_x_waves=0.05),
    ),
    ("Oil, NA 1.45, index 1.36", "beads", replace(OIL, sample_index=1.36), 80, Microscope()),
    ("Oil, defocus 400 nm", "filaments", OIL, 80, Microscope(defocus_nm=400)),
    ("Oil, astigmatism 0.15", "filaments", OIL, 80, Microscope(astigmatism_waves=0.15)),
]


def snr_db(image, truth, **sampling):
    return -10 * np.log10(1 - band_correlation(image, truth, 0, 2, **sampling) ** 2)


for seed, (name, sample, optics, pixel_nm, microscope) in enumerate(SCENES):
    made = simulate(
        sample, optics=optics, pixel_nm=pixel_nm, shape=(64, 64), microscope=microscope, seed=seed
    )
    settings = Settings(optics=replace(optics, sample_index=None), pixel_nm=pixel_nm)
    result, plain = (
        reconstruct(made.frames, replace(settings, method=method))
        for method in ("kld", "deconvolution")
    )
    sampling = {"pixel_nm": pixel_nm / 2, "cutoff_per_nm": 2 * optics.na / optics.emission_nm}
    image = result.report["images"][0]
    found = {key: round(value, 3) for key, value in image["optics"]["aberrations_waves"].items()}
    reach = image["diffraction_limit_nm"] / (image["resolution_nm"] or np.inf)
    print(
        f"{name}: NA {image['optics']['na']:.2f}, defocus {image['optics']['defocus_nm']:.0f} nm,",
        {key: value for key, value in found.items() if value},
        *(f"{snr_db(each.image, made.truth, **sampling):.1f} dB," for each in (plain, result)),
        f"{reach:.2f} times the cutoff, where the correlation with the truth is",
        f"{band_correlation(result.image, made.truth, 0.85 * reach, reach, **sampling):.2f};",
        f"{len(result.report['warnings'])} warnings",
        flush=True,
    )
