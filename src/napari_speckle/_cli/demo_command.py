"""`napari-speckle demo`: a simulated stack in the viewer, or its reconstruction as a picture."""

import argparse
import sys
from itertools import count
from pathlib import Path
from typing import Any

from .._base import SpeckleError
from .._base.progress_bar import with_progress
from .._io import check_output
from .._optics.optics import Optics
from .._pipeline.report.text import headline
from .._pipeline.request.settings import Settings
from .._pipeline.run import reconstruction_steps
from .._simulation.microscope import Microscope
from .._simulation.set_up import example_set_up
from .._simulation.simulation import Simulation, simulate
from .._workflows.figures import Picture, save_figure, side_by_side
from .options import add_output
from .terminal import warn, with_flags

SAMPLE, SHAPE = "filaments", (96, 96)
PICTURE = Path("napari-speckle-demo.png")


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
    mean_title = f"Wide field: mean of {len(simulation.frames)} frames"
    truth_nm = simulation.pixel_nm * result.widefield.shape[-1] / simulation.truth.shape[-1]
    pictures = [
        Picture("Truth (simulated)", simulation.truth, truth_nm),
        Picture(mean_title, result.widefield, simulation.pixel_nm),
        Picture("Reconstruction", result.image, result.pixel_nm),
    ]
    resolution = headline(result.report["images"][0])
    save_figure(side_by_side(pictures, [resolution]), output, overwrite=arguments.overwrite)
    print(with_flags(resolution))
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


def _free_name() -> Path:
    numbered = (PICTURE.with_stem(f"{PICTURE.stem}-{number}") for number in count(2))
    return PICTURE if not PICTURE.exists() else next(x for x in numbered if not x.exists())
