"""`napari-speckle align`: measure how the channels lie against each other, and save that."""

import argparse

from .._base.progress_bar import with_progress
from .._io import read_stack
from .._workflows.slides import bead_slide_steps
from .options import add_output, add_stack
from .reconstruct_command import add_some_settings, settings_from
from .terminal import warn


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The stack shows beads, or one stain, in all the channels. A z-stack also gives the shift "
        "along Z. Pass the output to reconstruct as --alignment."
    )
    add_stack(parser)
    add_output(parser, "ALIGNMENT.json")
    add_some_settings(parser, "pixel_nm", "z_step_nm", "emission_nm", "frame_axis")


def run(arguments: argparse.Namespace) -> None:
    stack, settings = (
        read_stack(arguments.stack, partial=arguments.partial),
        settings_from(arguments),
    )
    warn(stack.warnings)
    steps = bead_slide_steps(stack, settings, arguments.output, overwrite=arguments.overwrite)
    alignment = with_progress(steps, "Measuring")
    print(alignment)
    warn(alignment.warnings)
