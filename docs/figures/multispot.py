"""A real acquisition: fibres under a scanned grid of spots (Chauncey-Leung/MC-ISM, MIT).

The data are not part of this repository. Set NAPARI_SPECKLE_MULTISPOT to the stack of 49 frames.
"""

import os
from pathlib import Path

import tifffile
from panels import save_panels

from napari_speckle import Optics, Settings, reconstruct
from napari_speckle._pipeline.report.text import summary


def draw(folder: Path) -> None:
    if not (path := os.environ.get("NAPARI_SPECKLE_MULTISPOT")):
        print("multispot: skipped, since NAPARI_SPECKLE_MULTISPOT is not set")
        return
    optics = Optics(na=1.49, emission_nm=685, excitation_nm=647)
    result = reconstruct(path, Settings(optics=optics, pixel_nm=65))
    print(*summary(result.report), *result.report["warnings"], sep="\n")
    print(result.report["images"][0]["resolution_nm"])
    frames = tifffile.imread(path)
    images = {
        "one of 49 frames": frames[10],
        "wide field": result.widefield,
        "standard deviation of the frames": frames.std(axis=0),
        "napari-speckle": result.image,
    }
    save_panels(folder / "multispot.png", images, columns=2, inches=4)
