"""Flags that several subcommands share."""

import argparse
from dataclasses import fields
from typing import Any

from .._optics.optics import MODALITIES, Optics


def add_optics(parser: argparse.ArgumentParser, *, by_channel: bool = False) -> None:
    """Add the optics and the sampling. Each is None unless typed.

    With `by_channel`, a wavelength is a list, typed with commas.
    """
    group = parser.add_argument_group("optics")
    for flag, metavar, text in (
        ("--na", "NA", "numerical aperture of the objective"),
        ("--emission-nm", "NM", "wavelength that reaches the camera"),
        ("--excitation-nm", "NM", "wavelength of the speckle (default: 0.94 × the emission's)"),
        ("--illumination-na", "NA", "aperture that the speckle fills (default: the NA)"),
        ("--immersion-index", "N", "refractive index (default: air, water or oil, by NA)"),
        ("--sample-index", "N", "around the sample, 1.34 in water (default: the immersion's)"),
        ("--pixel-nm", "NM", "pixel size in the sample: camera pitch over magnification"),
        ("--z-step-nm", "NM", "distance between the planes of a volume"),
    ):
        if by_channel and flag in ("--emission-nm", "--excitation-nm"):
            text += "; for several channels, as in 520,610"
            group.add_argument(flag, type=wavelengths, metavar=metavar, help=text)
        else:
            group.add_argument(flag, type=float, metavar=metavar, help=text)
    group.add_argument("--modality", choices=MODALITIES, help="default: fluorescence")


def wavelengths(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def optics_from(arguments: argparse.Namespace, **fallback: Any) -> Optics:
    """The optics as typed. `fallback` holds values from a file, for the flags left out."""
    typed = given(arguments, *(field.name for field in fields(Optics)))
    known = {name: value for name, value in fallback.items() if value is not None}
    if (known | typed).get("modality") == "photoacoustic":
        known = {"modality": "photoacoustic"}  # a lens in the file is not the transducer
    return Optics(**known | typed)


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the named flags that were typed, so that defaults live in the library alone."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def add_frame_axis(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--frame-axis",
        metavar="LETTER",
        help="the axis along which the speckle changes, if in doubt (see 'info')",
    )


def add_partial(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--partial", action="store_true", help="use the whole frames of a damaged stack"
    )


def add_output(parser: argparse.ArgumentParser, metavar: str, *, required: bool = True) -> None:
    parser.add_argument("-o", "--output", metavar=metavar, required=required, help="file to write")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
