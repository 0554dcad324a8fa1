"""The flags that make up a reconstruction's settings."""

import argparse
from dataclasses import fields
from typing import Any

from .._calibration import KnownCalibration
from .._errors import SpeckleError
from .._optics.optics import Optics
from .._pipeline.settings import METHODS, Settings
from .._pipeline.settings_file import load_record, settings_from_record
from .options import add_frame_axis, add_optics, given


def add_settings(parser: argparse.ArgumentParser) -> None:
    """Each flag is None unless typed, so that it overrides a settings file only then."""
    parser.add_argument(
        "--settings", metavar="FILE", help="start from a settings file or a saved result"
    )
    add_optics(parser, by_channel=True)

    add = parser.add_argument_group("result").add_argument
    add("--method", choices=METHODS, help="default: kld; variance is several times faster")
    add("--upsample", type=int, metavar="N", help="result pixels along a camera pixel (default: 2)")
    add(
        "--sharpness", type=float, metavar="S", help="from -2, smoother, to 2, sharper (default: 0)"
    )
    add(
        "--uncertainty",
        action="store_true",
        default=None,
        help="add an image of the result's noise",
    )
    add(
        "--region",
        type=int,
        nargs=4,
        metavar=("TOP", "BOTTOM", "LEFT", "RIGHT"),
        help="in camera pixels",
    )

    group = parser.add_argument_group("series and volumes")
    add_frame_axis(group)
    add = group.add_argument
    add("--window-frames", type=int, metavar="N", help="make an image from each N frames")
    add(
        "--window-step", type=int, metavar="N", help="frames between windows (default: consecutive)"
    )
    add("--volumes", action="store_true", default=None, help="the planes along Z share one speckle")
    add(
        "--hologram-planes",
        type=int,
        metavar="N",
        help="depth of the sample behind coherent frames",
    )

    add = parser.add_argument_group("measured optics").add_argument
    add("--psf", metavar="FILE", help="image or z-stack of one bead")
    add(
        "--refine-psf",
        action=argparse.BooleanOptionalAction,
        help="only start from the bead, and fit the PSF to the frames (default: keep it as given)",
    )
    add("--psf-pixel-nm", type=float, metavar="NM", help="its pixel size, if its file lacks it")
    add("--illumination", metavar="FILE", help="stack of example patterns")
    add("--slide", metavar="FILE", help="frames of a thin uniform slide, in place of patterns")
    add("--illumination-pixel-nm", type=float, metavar="NM", help="the pixel size of either")

    add = parser.add_argument_group("overrides of what is found from the stack").add_argument
    for flag, metavar, text in (
        ("--gain", "COUNTS", "counts per photon"),
        ("--offset", "COUNTS", "level in the dark"),
        ("--read-noise", "COUNTS", "standard deviation in the dark"),
        ("--saturation", "COUNTS", "level at which the camera clips"),
        ("--speckle-grain-nm", "NM", "finest period of the speckle"),
        ("--speckle-contrast", "C", "1 for fully developed speckle"),
        ("--haze-fraction", "F", "share of the light that is out of focus"),
        ("--regularisation", "WEIGHT", "of the roughness penalty"),
    ):
        add(flag, type=float, metavar=metavar, help=text)
    for flag, text in (
        ("--gain-map", "counts per photon, for each pixel"),
        ("--offset-map", "counts in the dark, for each pixel"),
        ("--variance-map", "variance in the dark in counts², for each pixel"),
        ("--noise-spectrum", "power of correlated noise, in FFT order; its mean is the variance"),
    ):
        add(flag, metavar="FILE", help=text)
    for name, text in (
        ("power", "flicker and bleaching"),
        ("drift", "drift"),
        ("hot-pixels", "hot pixels"),
        ("na", "the stated objective's aperture and aberrations"),
    ):
        add(
            f"--correct-{name}",
            action=argparse.BooleanOptionalAction,
            help=f"correct {text} (the default), or not",
        )


def settings_from(arguments: argparse.Namespace) -> Settings:
    record = load_record(arguments.settings) if arguments.settings else {}
    nested = ("optics", "calibration")
    record |= given(
        arguments, *(field.name for field in fields(Settings) if field.name not in nested)
    )
    known = [field.name for field in fields(KnownCalibration) if field.name != "noise_spectrum"]
    if isinstance(calibration := record.get("calibration") or {}, dict):
        record["calibration"] = calibration | given(arguments, *known)
    typed = given(arguments, *(field.name for field in fields(Optics)))
    if typed:
        record["optics"] = _merged_optics(record.get("optics") or {}, typed)
    return settings_from_record(record)


def _merged_optics(stored: Any, typed: dict[str, Any]) -> Any:
    """Typed values over stored ones. Either may have one entry for each channel."""
    channels = stored if isinstance(stored, list) else [stored]
    if not all(isinstance(channel, dict) for channel in channels):
        return stored  # refused with its reason when the settings are built
    lists = {name: value if isinstance(value, list) else [value] for name, value in typed.items()}
    counts = {len(values) for values in (channels, *lists.values())} - {1}
    if len(counts) > 1:
        raise SpeckleError(
            f"The wavelengths are for {' and for '.join(map(str, sorted(counts)))} channels. "
            "Give the same number of each."
        )
    merged = [
        channels[index % len(channels)]
        | {name: values[index % len(values)] for name, values in lists.items()}
        for index in range(max(counts, default=1))
    ]
    return merged if counts else merged[0]
