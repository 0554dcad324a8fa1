"""`napari-speckle info`: describe a stack from its metadata."""

import argparse
import json
from collections.abc import Sequence
from typing import Any

from .._base import SpeckleError
from .._base.coded_warnings import code_of
from .._io import Stack, choose_frame_axis, read_stack
from .._io.axes import describe
from .._io.read import as_grey
from .._pipeline.report.text import headline, index_label
from .._pipeline.request.series import evident_frame_axis
from .options import add_stack
from .terminal import warn, with_flags

MOST_LISTED = 8
STATED = ("pixel_nm", "z_step_nm", "time_step_s", "na", "emission_nm", "excitation_nm")


def configure(parser: argparse.ArgumentParser) -> None:
    add_stack(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    stack = read_stack(arguments.stack, partial=arguments.partial)
    try:
        grey = as_grey(stack)
        axis = choose_frame_axis(grey.axes, grey.shape, evident_frame_axis(grey))
        frames = f"{stack.shape[axis]}, along {stack.axes[axis]}"
    except SpeckleError as error:
        axis, frames = None, with_flags(str(error))
    print(_as_json(stack, axis) if arguments.json else _as_text(stack, frames))
    warn(stack.warnings)


def _as_json(stack: Stack, axis: int | None) -> str:
    facts: dict[str, Any] = {
        "shape": stack.shape,
        "axes": stack.axes,
        "dtype": stack.dtype.name,
        "frame_axis": None if axis is None else stack.axes[axis],
        **{name: getattr(stack, name) for name in STATED},
        "channel_names": stack.channel_names,
        "sources": [str(path) for path in stack.sources],
        "warnings": stack.warnings,
        "warning_codes": [code_of(warning) for warning in stack.warnings],
        "record": stack.record,
    }
    # Strict JSON has no NaN or infinity.
    plain = json.loads(json.dumps(facts), parse_constant=lambda _: None, object_hook=_flagged)
    return json.dumps(plain)


def _flagged(entry: dict[str, Any]) -> dict[str, Any]:
    """A JSON object at any depth, with flags in its warnings."""
    if isinstance(warnings := entry.get("warnings"), list):
        entry["warnings"] = [with_flags(str(warning)) for warning in warnings]
    return entry


def _as_text(stack: Stack, frames: str) -> str:
    rows = {
        "Shape": describe(stack.axes, stack.shape),
        "Type": stack.dtype.name,
        "Frames": frames,
        "Pixel size": _numbers([stack.pixel_nm], " nm"),
        **({"Z step": _numbers([stack.z_step_nm], " nm")} if "Z" in stack.axes else {}),
        **({"Time step": _numbers([stack.time_step_s], " s")} if stack.time_step_s else {}),
        "NA": _numbers([stack.na], ""),
        "Emission": _numbers(stack.emission_nm, " nm"),
        "Excitation": _numbers(stack.excitation_nm, " nm"),
        "Files": len(stack.sources),
    }
    record = stack.record or {}
    if result := _result_lines(record):
        del rows["Frames"]
        rows["Result"] = f"\n{'':<12}".join(map(with_flags, result))
    if record:
        rows["Record"] = f"{', '.join(record)} (--json prints it all)"
    return "\n".join(f"{name:<12}{value}" for name, value in rows.items())


def _result_lines(record: dict[str, Any]) -> list[str]:
    """A line for each of the first few images, and the warnings. Other records give none."""
    try:
        images, warnings = record["report"]["images"], record["report"]["warnings"]
        lines = [
            f"{index_label(image)}: {headline(image)}".removeprefix(": ")
            for image in images[:MOST_LISTED]
        ]
        lines += [f"and {len(images) - MOST_LISTED} more images"] * (len(images) > MOST_LISTED)
        lines.append(f"Method: {images[0]['method']}, on {images[0]['frames']} frames")
    except (LookupError, TypeError):
        return []
    if unit := record["report"].get("brightness_unit"):
        lines.append(f"Brightness in {unit}")
    lines += [f"Warning: {warning}" for warning in warnings[:MOST_LISTED]]
    return lines + [f"and {len(warnings) - MOST_LISTED} more"] * (len(warnings) > MOST_LISTED)


def _numbers(values: Sequence[float | None], unit: str) -> str:
    known = [f"{value:g}" for value in values if value]
    return ", ".join(known) + unit if known else "unknown"
