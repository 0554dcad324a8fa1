"""`napari-speckle flat-field`: measure how the light falls off over the field, and save that."""

import argparse

from .._base.progress_bar import with_progress
from .._io import read_stack
from .._io.names import group_files
from .._workflows.batch import find_stacks
from .._workflows.slides import even_light_steps, flat_field_lines
from .options import add_output, add_stack
from .reconstruct_command import add_some_settings, settings_from
from .terminal import warn


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Give an evenly fluorescent slide, or 20 or more fields of samples. Pass the output to "
        "reconstruct as --flat-field."
    )
    add_stack(parser, "files or folders, as for a batch")
    add_output(parser, "FLAT.ome.tif")
    camera = "offset", "offset_map", "gain_map"
    add_some_settings(parser, "pixel_nm", "emission_nm", "frame_axis", *camera)


def run(arguments: argparse.Namespace) -> None:
    groups, settings = group_files(find_stacks(arguments.stack)), settings_from(arguments)
    stacks = [read_stack(files, partial=arguments.partial) for files in groups.values()]
    steps = even_light_steps(stacks, settings, arguments.output, overwrite=arguments.overwrite)
    flat = with_progress(steps, "Measuring")
    print(*flat_field_lines(flat), sep="\n")
    warn(flat.warnings)
