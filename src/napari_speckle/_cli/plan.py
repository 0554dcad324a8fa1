"""`napari-speckle plan`: say what a set-up can resolve."""

import argparse
from pathlib import Path

from .._errors import SpeckleError
from .._io import atomic_write, check_output
from .._physics.domains import Plan, plan
from .options import add_optics, add_output, optics_from

PICTURE_FORMATS = ("png", "pdf", "svg")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The output is a picture of the identifiable, undecided and lost frequencies."
    add_optics(parser)
    add_output(parser, "PICTURE.png", required=False)


def run(arguments: argparse.Namespace) -> None:
    result = plan(optics_from(arguments), arguments.pixel_nm, arguments.z_step_nm)
    if arguments.output:
        _save_picture(result, Path(arguments.output), arguments.overwrite)
    print("\n".join(result.summary()))


def _save_picture(result: Plan, path: Path, overwrite: bool) -> None:
    from matplotlib.figure import Figure

    from .._physics.domain_plot import draw_plan

    kind = path.suffix.lower().lstrip(".")
    if kind not in PICTURE_FORMATS:
        raise SpeckleError(
            f"The picture '{path}' has no known format. End it in .{', .'.join(PICTURE_FORMATS)}."
        )
    check_output(path, overwrite)
    figure = Figure(figsize=(7, 4), layout="constrained")
    draw_plan(figure, result)
    with atomic_write(path, overwrite=overwrite) as file:
        figure.savefig(file, format=kind, dpi=150)
