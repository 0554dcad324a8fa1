"""Simulated cells beside their truth, under both priors."""

from pathlib import Path

import numpy as np
from panels import save_panels

from napari_speckle import Microscope, Optics, Settings, reconstruct, simulate

OPTICS, PIXEL_NM = Optics(na=1.4, emission_nm=520), 65
MICROSCOPE = Microscope(astigmatism_waves=0.04)


def draw(folder: Path) -> None:
    images = {}
    for sample in ("nucleus", "vesicles", "puncta", "rows"):
        options = {"optics": OPTICS, "pixel_nm": PIXEL_NM}
        made = simulate(sample, shape=(80, 80), photons=200, microscope=MICROSCOPE, **options)
        adaptive, plain = (
            reconstruct(made.frames, Settings(prior=prior, **options))
            for prior in ("adaptive", "plain")
        )
        row = {
            "truth": made.truth,
            "wide field": adaptive.widefield,
            "plain": plain.image,
            "adaptive": adaptive.image,
        }
        # One scale for a row, whose root shows the pool as well as what stands out of it.
        top = np.percentile(made.truth, 99.8) / made.truth.mean()
        images |= {f"{sample}: {k}": np.sqrt(x.clip(0) / x.mean() / top) for k, x in row.items()}
    save_panels(folder / "cells.png", images, columns=4, limits=(0, 1), inches=2.4)
