"""Finding the stacks of other formats for a batch, and the files that identify one."""

import os
from pathlib import Path

from ..folder import folder_files, tiff_files
from ..names import families, parse_names
from .catalogue import NPY, PNG, ZARR, format_of, stack_paths
from .opening import frame_files

# Fewer numbered pictures are figures: a run refuses them as frames.
FEWEST_FRAMES = 4
MOST_SAMPLED_FILES = 64


def acquisitions(path: Path) -> list[Path]:
    """Each stack of a file that holds several, as Leica's do. Any other path is itself.

    So is an unreadable file, whose fault is reported when it is read.
    """
    kind = format_of(path)
    return (kind and kind.is_from_microscope and stack_paths(path, kind)) or [path]


def foreign_stacks(folder: Path, entries: list[Path]) -> list[Path]:
    """The stacks among a folder's entries, less those that were exported to TIFF beside them."""
    frames = frame_files(entries)
    if frames and len(family := families(parse_names(frames))[0]) >= FEWEST_FRAMES:
        first = family[0].path
        if format_of(first) is PNG or (format_of(first) is NPY and not stack_paths(first, NPY)):
            return [folder]
    exported = {path.stem.removesuffix(".ome") for path in tiff_files(entries)}
    stacks = []
    for path in entries:
        kind = format_of(path)
        is_skipped = path.name.startswith(".") or path.stem.removesuffix(".ome") in exported
        if kind is None or kind is PNG or is_skipped:
            continue
        if kind.is_from_microscope:
            stacks += acquisitions(path)
        # Files of MATLAB, NumPy and HDF5 are as often tables and notes.
        elif (found := stack_paths(path, kind)) or (found is None and not exported):
            stacks.append(path)
    return stacks


def is_store(folder: Path) -> bool:
    """Whether a folder is a Zarr store, which counts as one file."""
    return format_of(folder) is ZARR


def split_at_file(path: Path) -> tuple[Path, tuple[str, ...]]:
    """The file or the store that a stack is in, and the stack's names inside it."""
    path = file = path.absolute()
    while file != file.parent and (is_store(file.parent) or any(map(Path.is_file, file.parents))):
        file = file.parent
    return file, path.relative_to(file).parts


def identifying_files(folder: Path) -> list[Path]:
    """The files whose contents tell the stack in a folder from any other."""
    if not is_store(folder):
        return sorted(frame_files(list(folder.iterdir())) or folder_files(folder))
    found = sorted(Path(inner, name) for inner, _, names in os.walk(folder) for name in names)
    found = [path for path in found if path.name != ".DS_Store"]
    return found[:: 1 + len(found) // MOST_SAMPLED_FILES]
