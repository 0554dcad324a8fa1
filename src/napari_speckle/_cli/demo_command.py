"""`napari-speckle demo`: a simulated stack in the viewer, or its reconstruction as a picture."""

import argparse
import sys
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import SpeckleError
from .._io import atomic_write, check_output
from .._optics.optics import Optics
from .._pipeline.report_text import headline
from .._pipeline.result import Reconstruction
from .._pipeline.run import reconstruction_steps
from .._pipeline.settings import Settings
from .._simulation.microscope import Microscope
from .._simulation.simulation import Simulation, simulate
from .._simulation.simulation_setup import example_set_up
from .options import add_output
from .progress import warn, with_progress

SAMPLE, SHAPE = "filaments", (96, 96)
PICTURE = Path("napari-speckle-demo.png")
SCALE_BAR_NM = 1000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        f"With -o, the picture is saved even if there is a display. Without, it is {PICTURE}, "
        "numbered if that name is taken."
    )
    add_output(parser, "PICTURE.png", required=False)


def run(arguments: argparse.Namespace) -> None:
    if arguments.output is None:
        from .._plugin.demo_viewer import run_demo, viewer_obstacle

        if not (obstacle := viewer_obstacle()):
            run_demo(*demo_simulation())
            return
        print(f"{obstacle}, so the demo saves a picture instead.", file=sys.stderr)
    output = Path(arguments.output or (PICTURE if arguments.overwrite else _free_name()))
    if output.suffix.lower() != ".png":
        raise SpeckleError(f"The picture is a PNG, so its name {str(output)!r} should end in .png.")
    check_output(output, arguments.overwrite)
    simulation = demo_simulation()[0]
    settings = Settings(optics=simulation.optics, pixel_nm=simulation.pixel_nm)
    steps = reconstruction_steps(simulation.frames, settings)
    result = with_progress(steps, "Reconstructing", lambda news: news.fraction)
    with atomic_write(output, overwrite=arguments.overwrite) as file:
        comparison_figure(simulation, result).savefig(file, format="png")
    print(headline(result.report["images"][0]))
    warn(result.report["warnings"])
    print(f"Saved the truth, the wide field and the result in {output.absolute()}")


def demo_simulation() -> tuple[Simulation, str, dict[str, Any]]:
    """The simulation, its sample's name, and the keywords that made it."""
    optics, pixel_nm = example_set_up(Optics())
    settings: dict[str, Any] = {
        "optics": optics,
        "pixel_nm": pixel_nm,
        "shape": SHAPE,
        "microscope": Microscope(),
    }
    return simulate(SAMPLE, **settings), SAMPLE, settings


def comparison_figure(simulation: Simulation, result: Reconstruction) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10.5, 4.1), dpi=100, layout="constrained")
    panels = {
        "Truth (simulated)": simulation.truth,
        f"Wide field: mean of {len(simulation.frames)} frames": result.widefield,
        "Reconstruction": result.image,
    }
    height_nm, width_nm = np.multiply(result.image.shape, result.pixel_nm)
    for axes, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        low, high = np.percentile(image, (0.1, 99.9))
        axes.imshow(image, cmap="gray", vmin=low, vmax=high, extent=(0, width_nm, 0, height_nm))
        axes.set_title(title)
        axes.set_axis_off()
    left, bottom = 0.05 * width_nm, 0.05 * height_nm
    axes.plot([left, left + SCALE_BAR_NM], [bottom] * 2, "w", linewidth=3, solid_capstyle="butt")
    label = f"{SCALE_BAR_NM / 1000:g} µm"
    axes.text(left + SCALE_BAR_NM / 2, 1.4 * bottom, label, color="w", ha="center")
    figure.supxlabel(headline(result.report["images"][0]))
    return figure


def _free_name() -> Path:
    numbered = (PICTURE.with_stem(f"{PICTURE.stem}-{number}") for number in count(2))
    return PICTURE if not PICTURE.exists() else next(x for x in numbered if not x.exists())
