"""The README's before and after, and the planning view."""

from pathlib import Path

from panels import save_panels

from napari_speckle import Microscope, Optics, Settings, reconstruct, simulate
from napari_speckle._cli import main


def draw(folder: Path) -> None:
    optics = Optics(na=1.49, emission_nm=520)
    simulation = simulate(
        "filaments", optics=optics, pixel_nm=65, shape=(96, 96), microscope=Microscope(), seed=3
    )
    result = reconstruct(simulation.frames, Settings(optics=optics, pixel_nm=65))
    images = {
        "one of 200 simulated frames": simulation.frames[0] - 100.0,
        "wide field": result.widefield,
        "napari-speckle": result.image,
        "truth": simulation.truth,
    }
    save_panels(folder / "overview.png", images, inches=2.4)
    main(
        [
            "plan",
            "--na",
            "1.49",
            "--emission-nm",
            "520",
            "--pixel-nm",
            "65",
            "-o",
            str(folder / "plan.png"),
            "--overwrite",
        ]
    )
