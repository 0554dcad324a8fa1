"""Measuring a microscope once, for all its stacks: the alignment, and the flat field."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._base import SpeckleError, Steps, finish, notify
from .._io import Stack, check_output, read_stack, save_image
from .._io.atomic import PathLike
from .._io.read import camera_frames
from .._pipeline.field.measuring import (
    RECORD_KEY,
    alignment_steps,
    field_layout,
    flat_field_steps,
)
from .._pipeline.request.alignment import Alignment, check_alignment_name, save_alignment
from .._pipeline.request.plan import StackLike, as_stack
from .._pipeline.request.series import split_series
from .._pipeline.request.settings import Settings
from .._screening.frames import check_frames


def measure_alignment(stack: StackLike, settings: Settings | None = None) -> Alignment:
    """Measure the shift, rotation and magnification of each channel against channel 0.

    Parameters
    ----------
    stack
        Beads, or one stain, in all the channels along an axis C: single images or frames. A
        z-stack with a known step also gives the shift along Z.
    settings
        The pixel size, z-step, emission wavelengths and frame axis, where the stack lacks them.

    Returns
    -------
    Alignment
        For ``Settings(alignment=...)``, as it is or as the file that it saves.

    Raises
    ------
    SpeckleError
        If the channels do not show the same things.
    """
    return finish(bead_slide_steps(stack, settings or Settings()))


def bead_slide_steps(
    stack: StackLike, settings: Settings, output: PathLike | None = None, *, overwrite: bool = False
) -> Steps[Alignment]:
    """`measure_alignment`, which also saves it if there is an `output`."""
    beads = _frames(stack, settings)
    if output is not None:
        check_alignment_name(output)
        check_output(output, overwrite, beads.sources)
    alignment = yield from alignment_steps(beads, settings)
    if output is not None:
        save_alignment(alignment, output, overwrite=overwrite, inputs=beads.sources)
    return alignment


def measure_flat_field(
    stacks: StackLike | Sequence[StackLike],
    settings: Settings | None = None,
    *,
    output: PathLike | None = None,
    overwrite: bool = False,
) -> Stack:
    """Measure how the light falls off over the field, in each channel.

    Parameters
    ----------
    stacks
        An evenly fluorescent slide, as frames or as one image. Or a list of at least 8 fields of
        samples, better 20 or more, whose structures are on average as bright everywhere.
    settings
        Their `calibration` may give the camera's offset, which single images need.
    output, overwrite
        An OME-TIFF to save it in, and whether that may be replaced.

    Returns
    -------
    Stack
        For ``Settings(flat_field=...)``: axes "CYX" and a peak of 1. Read its `warnings`.

    Raises
    ------
    SpeckleError
        If there is neither an even slide nor enough fields.
    """
    each = list(stacks) if isinstance(stacks, list | tuple) else [stacks]
    return finish(even_light_steps(each, settings or Settings(), output, overwrite=overwrite))


def even_light_steps(
    stacks: Sequence[StackLike], settings: Settings, output: PathLike | None, *, overwrite: bool
) -> Steps[Stack]:
    """`measure_flat_field`."""
    if not (fields := [_frames(each, settings) for each in stacks]):
        raise SpeckleError("No stack was given. Give a slide, or many fields of samples.")
    inputs = [path for each in fields for path in each.sources]
    if output is not None:
        if Path(output).suffix.lower() not in (".tif", ".tiff"):
            raise SpeckleError(
                f"A flat field is an OME-TIFF, so '{output}' should end in .ome.tif."
            )
        check_output(output, overwrite, inputs)
    flat = yield from flat_field_steps(fields, settings)
    if output is None:
        return flat
    _save(flat, output, overwrite, inputs)
    return replace(flat, sources=(Path(output).absolute(),))


def batch_flat_field_steps(
    files: Iterable[Sequence[Path]], settings: Settings, output: Path, *, overwrite: bool
) -> Steps[Settings]:
    """The settings with a flat field from the stacks in these files, which is kept in `output`.

    One that is there already is used again, so that a batch can be resumed or added to.
    """
    if settings.flat_field is not None:
        raise SpeckleError(
            "A flat field was given, so none need be estimated from the batch. Keep one of the two."
        )
    if output.exists() and not overwrite:
        notify(f"The flat field in '{output.name}' is used again. To measure it anew, delete it.")
        return replace(settings, flat_field=output)
    stacks = []
    for group in files:
        with suppress(SpeckleError):  # it is reported when it is reconstructed
            stack = _frames(group, settings)
            check_frames(split_series(stack, settings).first)
            stacks.append(stack)
        yield 0.0
    layouts = [field_layout(each, settings) for each in stacks]
    usual = [layout for layout, _ in Counter(layouts).most_common(1)]
    fields = [each for each, layout in zip(stacks, layouts, strict=True) if layout in usual]
    flat = yield from even_light_steps(fields, settings, None, overwrite=False)
    with suppress(SpeckleError):  # a new file would make every finished result look outdated
        if output.exists() and np.array_equal(read_stack(output).data, flat.data):
            return replace(settings, flat_field=output)
    _save(flat, output, overwrite, [path for each in stacks for path in each.sources])
    return replace(settings, flat_field=output)


def flat_field_lines(flat: Stack) -> list[str]:
    """What was found, in a line for each channel."""
    facts = (flat.record or {})[RECORD_KEY]
    source = "a slide" if facts["source"] == "slide" else f"{facts['fields']} fields of samples"
    values = zip(
        facts["dimmest_fraction"], facts["error_fraction"], facts["offset_counts"], strict=True
    )
    return [
        f"Channel {number}: from {source}, the light falls to {dimmest:.0%} of its peak, with an "
        f"error of {error:.0%}. The camera's offset was taken as {offset:.0f} counts."
        for number, (dimmest, error, offset) in enumerate(values)
    ]


def _frames(stack: StackLike, settings: Settings) -> Stack:
    return camera_frames(as_stack(stack, settings), settings.frame_axis)


def _save(flat: Stack, output: PathLike, overwrite: bool, inputs: list[Path]) -> None:
    facts = {name: getattr(flat, name) for name in ("axes", "pixel_nm", "emission_nm", "record")}
    save_image(output, flat.data, name="flat field", overwrite=overwrite, inputs=inputs, **facts)
