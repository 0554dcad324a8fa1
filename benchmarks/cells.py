"""Simulated cells and the test chart, under both priors: python benchmarks/cells.py [chart|cells]

The optics, pixels and light differ from row to row. The fit is told the NA and the wavelength.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from chart_scores import chart_scores
from scoring import band_correlation

from napari_speckle import Camera, Microscope, Optics, Settings, reconstruct, simulate
from napari_speckle._simulation.samples.chart import SIDE_NM

OIL, WATER = Optics(na=1.4, emission_nm=520), Optics(na=1.2, emission_nm=610)
AIR = Optics(na=0.8, emission_nm=520)
ABERRATED = Microscope(astigmatism_waves=0.05, spherical_waves=0.04)
SCMOS = Camera(gain_spread=0.015, read_noise_spread=0.4)
# The optics, the pixel size in nm, the photons a pixel and frame, the frames and the share unbound.
CHARTS = [
    (OIL, 90, 100, 200, 0.8),
    (OIL, 65, 15, 200, 0.8),
    (OIL, 80, 1000, 200, 0.95),
    (OIL, 90, 100, 50, 0.8),
    (OIL, 90, 100, 200, 0.3),
    (WATER, 110, 100, 400, 0.8),
]
SAMPLES = ("cytosol", "puncta", "reticulum", "rows", "nucleus", "vesicles", "cell")
# The optics, the pixel size in nm, the photons and the frames.
MICROSCOPES = [(OIL, 85, 20, 100), (WATER, 108, 150, 200), (AIR, 130, 1000, 400)]


def both_priors(sample, optics, pixel_nm, side_px, **options):
    """The truth, and the adaptive and the plain result."""
    made = simulate(
        sample,
        optics=optics,
        pixel_nm=pixel_nm,
        shape=(side_px, side_px),
        microscope=ABERRATED,
        camera=SCMOS,
        **options,
    )
    asked = (Settings(optics=optics, pixel_nm=pixel_nm, prior=x) for x in ("adaptive", "plain"))
    return made.truth, [reconstruct(made.frames, settings) for settings in asked]


def chart():
    columns = []
    for optics, pixel_nm, photons, frames, unbound in CHARTS:
        options = {"photons": photons, "frames": frames, "unbound_fraction": unbound}
        truth, results = both_priors("chart", optics, pixel_nm, SIDE_NM // pixel_nm, **options)
        columns.append([chart_scores(each.image, truth, pixel_nm / 2) for each in results])
        print(f"column {len(columns)}: NA {optics.na}, {pixel_nm} nm, {options}", flush=True)
    for name in columns[0][0]:
        print(f"{name:17}", *(f"{a[name]:6.2f} ({b[name]:5.2f})" for a, b in columns))


def cells():
    print("SNR in dB, adaptive (plain), for", *(f"NA {each[0].na}" for each in MICROSCOPES))
    for sample in SAMPLES:
        row = []
        for optics, pixel_nm, photons, frames in MICROSCOPES:
            truth, results = both_priors(
                sample, optics, pixel_nm, 72, photons=photons, frames=frames
            )
            sampling = {
                "pixel_nm": pixel_nm / 2,
                "cutoff_per_nm": 2 * optics.na / optics.emission_nm,
            }
            found = np.array([band_correlation(x.image, truth, 0, 2, **sampling) for x in results])
            row.append("{:6.1f} ({:4.1f})".format(*-10 * np.log10(1 - found**2)))
        print(f"{sample:10}", *row, flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("chart", "cells"):
        {"chart": chart, "cells": cells}[part]()
