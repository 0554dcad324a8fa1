"""The reader: a dropped file, folder or selection becomes a lazy, calibrated layer."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from napari.utils.notifications import show_warning

from .._io.atomic import PathLike
from .._io.folder import SUFFIXES, folder_files
from .._io.formats.ome import is_companion
from .._io.read import Image, read_images
from .layer_facts import DESCRIBED_KEY, METADATA_KEY, is_result
from .layer_stack import ROLE_KEY, displayed, layer_options
from .reconstruct.records import LOOKS
from .writer import VIEW_KEYS

Paths = PathLike | Sequence[PathLike]
LayerData = tuple[Any, dict[str, Any], str]


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    """Accept TIFF files and folders of them. What is wrong with one is said on reading it."""
    for item in _as_list(path):
        is_known = item.suffix.lower() in SUFFIXES or is_companion(item)
        if folder_files(item) if item.is_dir() else is_known:
            return read_layers
    return None


def read_layers(path: Paths) -> list[LayerData]:
    """Return the stack's layer, and a hidden layer for each extra that was saved with it."""
    paths = _as_list(path)
    main, *extras = read_images(paths, partial=True)
    for warning in main.stack.warnings:
        show_warning(warning)
    opened = paths[0] if len(paths) == 1 else paths[0].parent
    name = opened.name if opened.is_dir() else re.sub(r"(?i)\.(ome|companion)$", "", opened.stem)
    return [_layer(main, name, is_extra=False), *(_layer(x, name, is_extra=True) for x in extras)]


def _as_list(path: Paths) -> list[Path]:
    return [Path(item) for item in ([path] if isinstance(path, str | os.PathLike) else path)]


def _layer(image: Image, name: str, is_extra: bool) -> LayerData:
    header = image.header
    options = layer_options(
        image.stack,
        zoom=header.get("zoom", 1),
        origin_nm=header.get("origin_nm", (0, 0)),
        pixel_yx_nm=None if image.stack.pixel_nm else image.stated.pixel_yx_nm,
    )
    options |= {key: value for key, value in header.get("view", {}).items() if key in VIEW_KEYS}
    record, saved_name = image.stack.record, header.get("name")
    if is_result(record) and not header.get("view"):
        # Saved by the pipeline, which gives the images of every file the same names.
        saved_name = f"{name} {saved_name}"
    options |= {"name": saved_name or name, "visible": not is_extra}
    if is_extra and record:
        options["metadata"][METADATA_KEY]["record"] = record | {ROLE_KEY: header["name"]}
        options |= LOOKS.get(header["name"], {}) if is_result(record) else {}
    options["metadata"][DESCRIBED_KEY] = data = displayed(image.stack)
    return data, options, "image"
