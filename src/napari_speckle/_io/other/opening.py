"""A file, a folder or a selection in a format other than TIFF, as one stack."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._base.errors import SpeckleError
from ..folder import combine, entries_of, require_one_series, tiff_files
from ..header import read_record
from ..layout import Layout, some
from ..lazy import MISSING, FileStamp
from ..names import families, parse_names
from ..scan import PlaneForm, missing_planes
from .adapter import plain_errors
from .catalogue import PNG, ZARR, Address, address_of, choose, format_of
from .ngff import zarr_metadata
from .planes import ForeignStack


class ForeignFiles(NamedTuple):
    layout: Layout
    addresses: dict[FileStamp, Address]
    sources: list[Path]
    reads_regions: bool

    def data(self, layout: Layout) -> ForeignStack:
        """That of the layout, or of what is whole in it."""
        return ForeignStack(self.addresses, layout.table, layout.form, self.reads_regions)


def open_foreign(paths: list[Path]) -> ForeignFiles | None:
    """None if the paths are for the TIFF reader, as they are wherever there are TIFF frames."""
    if len(paths) == 1 and (address := address_of(paths[0])):
        return _opened([address], [])
    is_folder = len(paths) == 1 and paths[0].is_dir()
    files = frame_files(entries_of(paths[0]) if is_folder else list(dict.fromkeys(paths)))
    if not files or not all(path.exists() for path in paths):
        return None
    names = parse_names(files)
    if is_folder and len((groups := families(names))[0]) > 1:
        require_one_series(paths[0], groups, set())
        names = groups[0]
    used = [name.path for name in names]
    left_out = sorted(path.name for path in set(files) - set(used))
    notes = [f"{len(left_out)} other file(s) left out: {some(left_out)}."] * bool(left_out)
    return _opened([address for path in used if (address := address_of(path))], notes)


def frame_files(entries: list[Path]) -> list[Path]:
    """Those of the commonest other format, if the only TIFF files among them are results."""
    if not all(map(read_record, tiff_files(entries))):
        return []
    kinds = {path: format_of(path) for path in entries if not path.name.startswith(".")}
    commonest = Counter(filter(None, kinds.values())).most_common(1)
    files = [path for path, kind in kinds.items() if commonest and kind is commonest[0][0]]
    # A simulated stack has a record too, and a figure beside it does not take its place.
    return files if len(files) > 2 * len(tiff_files(entries)) else []


def _opened(given: list[Address], warnings: list[str]) -> ForeignFiles:
    layouts: dict[Path, Layout] = {}
    addresses, sources = {}, []
    for number, address in enumerate(given):
        if number and address.kind is PNG:  # it would be decoded whole, so is checked when read
            layout, name = layouts[given[0].file], ""
            layout = replace(layout, table=layout.table.copy(), warnings=[])
            layout.table["file"] = number
        else:
            layout, name, reads_regions = _layout(address, number)
        layouts[address.file] = layout
        watched = zarr_metadata(address.file) if address.kind is ZARR else None
        addresses[FileStamp.of(watched or address.file)] = address._replace(name=name)
        sources += [address.file / address.name] if address.name else []
        sources.append(address.file)
    if len(given) > 1:
        layout = combine(parse_names(list(layouts)), layouts)
    layout.warnings += warnings
    return ForeignFiles(layout, addresses, sources, reads_regions)


def _layout(address: Address, number: int) -> tuple[Layout, str, bool]:
    path = address.file
    with plain_errors(path, address.kind):
        if path.is_file() and not path.stat().st_size:
            raise SpeckleError(f"'{path}' is empty (0 bytes). Copy or save it again.")
        with address.kind.open(path) as contents:
            name, warnings = choose(contents, address)
            array = contents[name][1]()
    is_image = {"Y", "X"} <= set(array.axes) and len(array.axes) == len(array.shape)
    if not is_image or 0 in array.shape or array.dtype.kind not in "buifc":
        raise SpeckleError(
            f"'{path}' holds an array of shape {array.shape} and type {array.dtype}, which is not "
            "images. Save the frames as numbers, with axes (frame, y, x)."
        )
    table = missing_planes(array.sizes(array.leading), path)
    present = True if array.present is None else array.present.reshape(table.shape)
    table["file"], table["part"] = np.where(present, number, MISSING), 0
    table["offset"] = np.arange(table.size).reshape(table.shape)
    axes = "".join(array.axes[axis] for axis in array.leading)
    form = PlaneForm(array.sizes(array.plane), array.dtype.newbyteorder("="))
    layout = Layout(table, axes, form, array.stated, [*warnings, *array.warnings]).squeezed()
    if not set(layout.axes) & set("ZQ"):
        layout.stated = replace(layout.stated, z_step_nm=None)
    return layout, name, array.reads_regions
