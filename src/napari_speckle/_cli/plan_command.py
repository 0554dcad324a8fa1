"""`napari-speckle plan`: say what a set-up can resolve."""

import argparse
from pathlib import Path

from .._base.progress_bar import with_progress
from .._optics.domains import Prospects, plan
from .._optics.wavelengths import wavelength_warnings
from .._pipeline.request.settings import DECLARED
from .options import add_optics, add_output, given, optics_from
from .terminal import warn, with_flags


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The output is a picture of which detail can be recovered, and which is lost."
    add_optics(parser)
    add = parser.add_argument_group("give any to try the set-up on a simulation").add_argument
    add("--frames", type=int, metavar="N", help="number of speckle patterns (200)")
    add("--photons", type=float, metavar="N", help="mean for each pixel and frame (100)")
    unbound = "share of the light that comes from a pool of free dye, from 0 to 1 (0.8)"
    add("--unbound-fraction", type=float, metavar="X", help=unbound)
    add_output(parser, "PICTURE.png", required=False)


def run(arguments: argparse.Namespace) -> None:
    optics = optics_from(arguments)
    lengths = (DECLARED[x].checked(getattr(arguments, x)) for x in ("pixel_nm", "z_step_nm"))
    result = plan(optics, *lengths)
    warn(wavelength_warnings(optics))
    if arguments.output:
        _save_picture(result, Path(arguments.output), arguments.overwrite)
    print(*map(with_flags, result.summary()), sep="\n")
    if exposure := given(arguments, "frames", "photons", "unbound_fraction"):
        from .._workflows.forecast import forecast_steps

        steps = forecast_steps(optics, arguments.pixel_nm, **exposure)
        print(with_flags(with_progress(steps, "Trying").summary()))


def _save_picture(result: Prospects, path: Path, overwrite: bool) -> None:
    from matplotlib.figure import Figure

    from .._workflows.figures import save_figure
    from .._workflows.forecast import draw_plan

    figure = Figure(figsize=(7, 4.5), dpi=150, layout="constrained")
    draw_plan(figure, result)
    save_figure(figure, path, overwrite=overwrite)
