"""Finding the stacks of other formats for a batch, and the files that identify one."""

import os
from pathlib import Path

from ..._base.errors import SpeckleError
from ..folder import folder_files, tiff_files
from ..names import families, parse_names
from .catalogue import NPY, PNG, ZARR, format_of, image_paths
from .opening import frame_files

# Fewer numbered pictures are figures: a run refuses them as frames.
FEWEST_FRAMES = 4
MOST_SAMPLED_FILES = 64


def acquisitions(path: Path) -> list[Path]:
    """Each stack of a file that holds several, as Leica's do. Any other path is itself."""
    kind = format_of(path)
    try:
        return (kind and kind.is_from_microscope and image_paths(path, kind, 3)) or [path]
    except SpeckleError:
        return [path]  # it is reported when its turn comes


def foreign_stacks(folder: Path, entries: list[Path]) -> list[Path]:
    """The stacks among a folder's entries, less those that were exported to TIFF beside them."""
    frames = frame_files(entries)
    if frames and len(family := families(parse_names(frames))[0]) >= FEWEST_FRAMES:
        first = family[0].path
        if format_of(first) is PNG or (format_of(first) is NPY and not _holds_stack(first, False)):
            return [folder]
    exported = {path.stem.removesuffix(".ome") for path in tiff_files(entries)}
    return [
        stack
        for path in entries
        if (kind := format_of(path)) and kind is not PNG and not path.name.startswith(".")
        if path.stem.removesuffix(".ome") not in exported
        if kind.is_from_microscope or _holds_stack(path, if_unknown=not exported)
        for stack in acquisitions(path)
    ]


def _holds_stack(path: Path, if_unknown: bool) -> bool:
    """Files of MATLAB, NumPy and HDF5 are as often tables and notes."""
    kind = format_of(path)
    try:
        return bool(kind and image_paths(path, kind, 3))
    except SpeckleError:
        return if_unknown


def is_store(folder: Path) -> bool:
    """Whether a folder is in truth one file."""
    return format_of(folder) is ZARR


def split_at_file(path: Path) -> tuple[Path, tuple[str, ...]]:
    """The file or the store that a stack is in, and the stack's names inside it."""
    path = file = path.absolute()
    while file != file.parent and (is_store(file.parent) or _is_inside_file(file)):
        file = file.parent
    return file, path.relative_to(file).parts


def _is_inside_file(path: Path) -> bool:
    return any(parent.is_file() for parent in path.parents)


def identifying_files(folder: Path) -> list[Path]:
    """The files whose contents tell the stack in a folder from any other."""
    if not is_store(folder):
        return sorted(frame_files(list(folder.iterdir())) or folder_files(folder))
    found = sorted(Path(inner, name) for inner, _, names in os.walk(folder) for name in names)
    found = [path for path in found if path.name != ".DS_Store"]
    return found[:: 1 + len(found) // MOST_SAMPLED_FILES]
