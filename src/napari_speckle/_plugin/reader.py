"""The readers: a dropped file, folder or selection becomes a lazy, calibrated layer."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any
from uuid import uuid4

from napari.utils.notifications import show_warning

from .._io.atomic import PathLike
from .._io.folder import SUFFIXES, entries_of, folder_files, tiff_files
from .._io.other.opening import NPY, PNG, acquisitions, bare_name, format_of, frame_files
from .._io.read import Image, as_paths, read_images
from .._io.tiff.ome import is_companion
from .layers.records import CHANNEL_KEY, DESCRIBED_KEY, METADATA_KEY, ROLE_KEY, is_result
from .layers.reopening import result_layer_data
from .layers.sliders import follow_time
from .layers.stacks import LayerData, displayed, layer_options, with_depth_third
from .wording import in_widget_words
from .writer import LAYERS_KEY, MIXING_KEYS, OWN_FACTS, VIEW_KEYS

Paths = PathLike | Sequence[PathLike]


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    """Accept TIFF files and folders of them. What is wrong with one is said on reading it."""
    for item in as_paths(path):
        is_known = item.suffix.lower() in SUFFIXES or is_companion(item)
        if folder_files(item) if item.is_dir() else is_known:
            return read_layers
    return None


def get_foreign_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    """Accept the other formats and folders of them, less NPY and PNG, which napari opens well.

    A missing library, like any fault of the file, is named on reading it.
    """
    paths = as_paths(path)
    if len(paths) == 1 and paths[0].is_dir() and not format_of(paths[0]):
        entries = entries_of(paths[0])
        paths = [] if tiff_files(entries) else frame_files(entries)  # which `get_reader` takes
    kinds = {format_of(item) for item in paths}
    return read_acquisitions if kinds - {None, NPY, PNG} else None


def read_acquisitions(path: Paths) -> list[LayerData]:
    """A layer for each stack that the file holds, of which the first is shown, on top."""
    paths = as_paths(path)
    if len(paths) > 1:
        return read_layers(paths)
    first, *others = (layer for each in acquisitions(paths[0]) for layer in read_layers(each))
    hidden = [(data, options | {"visible": False}, kind) for data, options, kind in others]
    return [*reversed(hidden), first]


def read_layers(path: Paths) -> list[LayerData]:
    """Return a hidden layer for each extra that was saved with the stack, and then its own.

    napari selects the last. A result has such layers for each channel.
    """
    paths = as_paths(path)
    main, *extras = read_images(paths, partial=True)
    for warning in main.stack.warnings:
        show_warning(in_widget_words(warning))
    opened = paths[0] if len(paths) == 1 else paths[0].parent
    name = bare_name(opened) if opened.exists() else opened.name  # of an image within a file
    if main.stack.time_step_s or is_result(main.stack.record):
        follow_time()
    if not (extras or main.header.get("view") or is_result(main.stack.record)):
        main = replace(main, stack=with_depth_third(main.stack))
    images = [main, *extras]
    if entries := main.header.get("view", {}).get(LAYERS_KEY):
        return _saved_together(images, entries)
    layers = [_layer(image, name, is_extra=image is not main) for image in images]
    if is_result(main.stack.record):
        layers = result_layer_data(images, layers, name)
    return [(*each, "image") for each in sorted(layers, key=lambda each: each[1]["visible"])]


def _saved_together(images: list[Image], entries: list[dict[str, Any]]) -> list[LayerData]:
    """The layers of a file that holds several, each as it was and in their old order."""
    layers, opening = [], uuid4().hex
    for image, entry in sorted(zip(images, entries, strict=True), key=lambda x: x[1]["place"]):
        facts: dict[str, Any] = {"time_step_s": None, "channel_names": ()}  # not in earlier files
        facts |= {name: x for name, x in entry["facts"].items() if name in OWN_FACTS}
        facts = {name: tuple(x) if isinstance(x, list) else x for name, x in facts.items()}
        header = {"name": image.header["name"], "view": entry["view"]}
        own = replace(image, stack=replace(image.stack, **facts), header=header)
        data, options = _layer(own, "", is_extra=False)
        options |= {key: entry["view"][key] for key in MIXING_KEYS if key in entry["view"]}
        # The layers that were saved may still be open, and are not these ones' companions.
        options["metadata"][METADATA_KEY] |= {
            key: link if key == CHANNEL_KEY else opening + link
            for key, link in entry["links"].items()
        }
        layers.append((data, options, "image"))
    return layers


def _layer(image: Image, name: str, is_extra: bool) -> tuple[Any, dict[str, Any]]:
    header = image.header
    options = layer_options(
        image.stack,
        zoom=header.get("zoom", 1),
        origin_nm=header.get("origin_nm", (0, 0)),
        pixel_yx_nm=None if image.stack.pixel_nm else image.stated.pixel_yx_nm,
    )
    options |= {key: value for key, value in header.get("view", {}).items() if key in VIEW_KEYS}
    record = image.stack.record
    options |= {"name": header.get("name") or name, "visible": not is_extra}
    if is_extra and record:
        options["metadata"][METADATA_KEY]["record"] = record | {ROLE_KEY: header["name"]}
    options["metadata"][DESCRIBED_KEY] = data = displayed(image.stack)
    return data, options
