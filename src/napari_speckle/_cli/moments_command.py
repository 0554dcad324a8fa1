"""`napari-speckle moments`: write a stack's mean, variance and more, one series each."""

import argparse

from .._base.progress_bar import with_progress
from .._io import Description, check_output, choose_frame_axis, read_stack, save_image
from .._io.read import camera_frames
from .._pipeline.request.series import evident_frame_axis
from .._pipeline.request.settings import DECLARED
from .._statistics.moments import FRAME_CHOICES, ORDERS, moment_image_steps
from .options import add_flags, add_output, add_stack, given
from .terminal import warn


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The file's series are the mean, the variance, the standard deviation, "
        "and then any cumulants and covariance map."
    )
    add = parser.add_argument
    add_stack(parser)
    add_output(parser, "MOMENTS.ome.tif")
    add("--upsample", type=int, default=1, metavar="N", help="2 frees the variance of aliasing")
    orders = "orders of cumulants to add, each on a grid that many times finer"
    add("--cumulants", type=int, nargs="+", choices=ORDERS, default=(), help=orders)
    covariance = "add the covariance map of the pixel Y X, or Z Y X with --volumes"
    add("--covariance-at", type=int, nargs="+", metavar="N", help=covariance)
    add("--volumes", action="store_true", help="the planes along Z share one speckle")
    add_flags(parser, "What the file does not say", (DECLARED["frame_axis"], DECLARED["pixel_nm"]))
    add_flags(parser, "Which frames", (DECLARED[name] for name in FRAME_CHOICES))


def run(arguments: argparse.Namespace) -> None:
    stack = read_stack(arguments.stack, partial=arguments.partial)
    stack = camera_frames(stack, arguments.frame_axis)
    warn(stack.warnings)
    pixel_nm = DECLARED["pixel_nm"].checked(arguments.pixel_nm) or stack.pixel_nm
    check_output(arguments.output, arguments.overwrite, stack.sources)
    letter = arguments.frame_axis or evident_frame_axis(stack)
    axis = choose_frame_axis(stack.axes, stack.shape, letter)
    settings = given(arguments, "volumes", "upsample", "cumulants", *FRAME_CHOICES)
    settings["pixel"] = arguments.covariance_at and tuple(arguments.covariance_at)
    steps = moment_image_steps(stack.data, stack.axes, axis, **settings)
    found = with_progress(steps, "Measuring")
    warn(found.warnings)
    images = found.images

    axes, mean = stack.axes.replace(stack.axes[axis], ""), images.pop("mean")
    # A file has one z-step, so it is left unknown if the series differ in theirs.
    depths = {x.shape[axes.index("Z")] for x in (mean, *images.values())} if "Z" in axes else set()
    z_step_nm = stack.z_step_nm if len(depths) == 1 else None
    description = Description(
        axes=axes,
        name="mean",
        extras=images,
        pixel_nm=pixel_nm and pixel_nm / arguments.upsample,
        source_pixel_nm=pixel_nm,
        z_step_nm=z_step_nm and z_step_nm / (arguments.upsample if arguments.volumes else 1),
        record={"moments": {"frames": found.frames, **settings, "warnings": found.warnings}},
    )
    path, overwrite = arguments.output, arguments.overwrite
    save_image(path, mean, description, overwrite=overwrite, inputs=stack.sources)
