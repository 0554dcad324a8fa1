"""Micro-Manager's image stacks and NDTiff data sets, which both keep an index of their planes."""

import math
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import tifffile

from ..._base import SpeckleError
from ..header import parse_ome
from ..layout import Layout, as_incomplete, chain_damage, plain_layout, whole_part
from ..lazy import MISSING, RAW
from ..metadata import Metadata, channel_names, from_ome_image, length_nm, pixel_pair, position_nm
from ..scan import Files, Scan, UnreadableFile, missing_planes, open_tiff
from .ome import sibling

INDEX_NAME = "NDTiff.index"
IMAGE_METADATA_TAG = 51123
# In the order of the columns of a stack's index map.
SUMMARY_KEYS = {"C": "Channels", "Z": "Slices", "T": "Frames", "R": "Positions"}
# In the order of the axes returned. Axes of the user's own naming come first.
NDTIFF_LETTERS = {
    "time": "T", "position": "R", "row": "K", "column": "J", "z": "Z", "channel": "C",
}  # fmt: skip
NDTIFF_TILES = ("position", "row", "column")
# By the index's pixel type: 8-bit grey and colour, and 10 to 16 bits.
NDTIFF_DTYPES = dict.fromkeys((0, 2), "uint8") | dict.fromkeys((1, 3, 4, 5, 6), "uint16")


def micromanager_layout(tiff: tifffile.TiffFile, scan: Scan, files: Files) -> Layout | None:
    """Read all the files of the acquisition to which this one belongs."""
    metadata = _metadata(tiff) if tiff.is_micromanager else {}
    if "Summary" not in metadata:
        return None
    try:
        root = parse_ome(tiff.pages.first.description)
    except ParseError:
        root = Element("OME")
    if len(metadata.get("IndexMap", ())):
        layout = _image_stack(metadata, root, scan, files)
    elif ndtiff := _ndtiff(scan, files):
        layout = ndtiff
    elif len(root):
        return None
    else:
        layout = plain_layout(scan)
        name = INDEX_NAME if metadata.get("MajorVersion", 0) > 1 else "Micro-Manager's index"
        layout.damage.append(f"{name} is missing, so channels and positions cannot be told apart")
    stated = summary_metadata(tiff, metadata["Summary"], root)
    # NDTiff's index names the channels in their order along C.
    layout.stated = replace(
        stated, channel_names=layout.stated.channel_names or stated.channel_names
    )
    return layout


def _metadata(tiff: tifffile.TiffFile) -> dict[str, Any]:
    metadata = tifffile.read_micromanager_metadata(tiff.filehandle, {"Summary", "IndexMap"})
    if "IndexMap" in metadata:  # room is reserved for planes that may never come
        metadata["IndexMap"] = metadata["IndexMap"][metadata["IndexMap"][:, 4] > 0].astype(int)
    return metadata


def summary_metadata(tiff: tifffile.TiffFile, summary: dict[str, Any], root: Element) -> Metadata:
    """What the acquisition's `summary`, its OME-XML and its first page state."""
    # Never the resolution tag: without a calibration, Micro-Manager writes 1 µm there.
    image = root.find("{*}Image")
    stated = Metadata() if image is None else from_ome_image(root, image, Metadata())
    if not stated.is_time_stamped:
        stated = replace(stated, time_step_s=None)  # only the interval that was asked for
    plane = tiff.pages.first.tags.valueof(IMAGE_METADATA_TAG)
    values = {**summary, **(plane if isinstance(plane, dict) else {})}
    pixel_nm = length_nm(values.get("PixelSizeUm") or values.get("PixelSize_um"), "um")
    listed = summary.get("ChNames")
    return replace(
        stated,
        channel_names=stated.channel_names
        or channel_names(listed if isinstance(listed, list) else ()),
        pixel_yx_nm=pixel_pair(None, pixel_nm) or stated.pixel_yx_nm,
        z_step_nm=length_nm(str(summary.get("z-step_um")).lstrip("-"), "um"),
        z_position_nm=position_nm(values.get("ZPositionUm"), "um"),
    )


def _image_stack(metadata: dict[str, Any], root: Element, scan: Scan, files: Files) -> Layout:
    """Place the planes of every file of an MMStack acquisition by the files' index maps."""
    summary, path, form = metadata["Summary"], scan.path, scan.form
    parts, damage = [(scan, metadata["IndexMap"])], []
    prefix, marker, _ = path.name.rpartition("_MMStack")
    for other in sorted(path.parent.iterdir()) if marker else ():
        if other != path and other.name.startswith(prefix + marker) and other.suffix == path.suffix:
            try:
                with open_tiff(other) as tiff:
                    theirs = _metadata(tiff)
                    if _same_run(theirs.get("Summary", {}), summary):
                        parts.append((files.scan(other, tiff), theirs["IndexMap"]))
            except UnreadableFile:
                damage.append(f"'{other.name}' is unreadable")
    promised = [max(1, int(summary.get(key, 1))) for key in SUMMARY_KEYS.values()]
    last = np.concatenate([index for _, index in parts])[:, :4].max(axis=0)
    table = missing_planes(np.maximum(promised, last + 1).tolist(), path)
    for part, index in reversed(parts):  # the file that was asked for outranks any copy of it
        numbers = {entry.offset: number for number, entry in enumerate(part.directories)}
        planes = part.planes([numbers.get(offset, -1) for offset in index[:, 4].tolist()], form)
        table[tuple(index[:, :4].T)] = planes[:, 0]
        damage += chain_damage(part)
    axes = "TR" if summary.get("TimeFirst", True) else "RT"
    axes += "ZC" if summary.get("SlicesFirst", True) else "CZ"
    layout = Layout(table.transpose([list(SUMMARY_KEYS).index(axis) for axis in axes]), axes, form)
    absent = table["file"] == MISSING
    if not absent.any():
        return layout
    names = {uuid.attrib["FileName"] for uuid in root.iterfind(".//{*}UUID[@FileName]")}
    if len(names) > 1:
        gone = sorted(name for name in names if not sibling(path, name).exists())
        damage += [f"'{name}' is missing" for name in gone]
    # Stopping a run early is routine: every file is sound, and only the last time points lack.
    listed = sum(len(index) for _, index in parts)
    if not damage and listed == (~absent).sum() and last[2] and not absent[:, :, : last[2]].any():
        times = np.flatnonzero(~absent.any(axis=(0, 1, 3)))
        kept = replace(layout, table=layout.table.take(times, axes.index("T")))
        fault = (
            f"The acquisition holds {listed} of the {table.size} frames that were planned: it "
            "was stopped early, or its last file is missing."
        )
        return as_incomplete(kept, fault)
    return replace(layout, damage=damage)


def _same_run(one: dict[str, Any], other: dict[str, Any]) -> bool:
    keys = ("Prefix", "UUID", "StartTime", "Time", "Channels", "Slices", "Positions")
    return all(one.get(key) == other.get(key) for key in keys)


def _ndtiff(scan: Scan, files: Files) -> Layout | None:
    """Place the planes by the index file beside them. None if it does not list this file."""
    path, tagged = scan.path, scan.form
    index_path = path.with_name(INDEX_NAME)
    entries = list(tifffile.read_ndtiff_index(index_path)) if index_path.is_file() else []
    names = dict.fromkeys(entry[1] for entry in entries)
    if path.name not in {sibling(path, name).name for name in names}:
        return None
    holders = {name: files.readable(sibling(path, name)) for name in names}
    # Some writers tag 8-bit planes as 16-bit. The index has the true type.
    dtypes = {np.dtype(NDTIFF_DTYPES.get(entry[5], tagged.dtype)) for entry in entries}
    if len(dtypes) > 1:
        kinds = " and ".join(sorted(map(str, dtypes)))
        raise SpeckleError(
            f"The frames of '{path.parent}' differ in type ({kinds}). "
            "Save each kind of frame as a stack of its own."
        )
    form = replace(tagged, dtype=dtypes.pop())
    _number_scattered_tiles([entry[0] for entry in entries])
    order = list(NDTIFF_LETTERS)
    dimensions = sorted(
        dict.fromkeys(name for entry in entries for name in entry[0]),
        key=lambda name: order.index(name.lower()) if name.lower() in order else -1,
    )
    places = {name: _places([entry[0].get(name) for entry in entries]) for name in dimensions}
    table = missing_planes([len(place) for place in places.values()], path)
    is_sound = True
    for coordinates, name, offset, width, height, *_ in entries:
        holder = holders[name]
        fits = holder and offset + form.plane_bytes <= holder.stamp.size
        if holder and fits and (height, width) == form.shape[:2]:
            at = tuple(place[coordinates.get(key)] for key, place in places.items())
            table[at] = holder.number, offset, RAW[holder.byteorder]
        else:
            is_sound = False
    axes = "".join(NDTIFF_LETTERS.get(name.lower(), "Q") for name in dimensions)
    named = channel_names(places[dimensions[axes.index("C")]] if "C" in axes else ())
    layout = Layout(table, axes, form, Metadata(channel_names=named), companions=[index_path])
    pages = 0
    for name, holder in holders.items():
        if holder is None:
            layout.damage.append(f"'{name}' is missing or unreadable")
        else:
            holder.planes(range(len(holder.directories)), tagged)  # refuses mixed sizes
            pages += len(holder.directories)
    if pages > len(entries):
        layout.damage.append(f"{INDEX_NAME} lists only {len(entries)} of {pages} pages")
    if not is_sound or layout.damage or layout.present.all():
        return layout
    gaps = (
        f"The acquisition's {len(entries)} frames do not fill its axes: it was stopped early, or "
        "skipped some on purpose."
    )
    if (kept := whole_part(layout)) is None:
        raise SpeckleError(f"{gaps} Export one channel and position of '{path.parent}' as a TIFF.")
    return as_incomplete(kept, gaps)


def _number_scattered_tiles(coordinates: list[dict[str, Any]]) -> None:
    """Make positions of tiles that fill no grid, as when they were chosen by hand."""
    keys = list(dict.fromkeys(x for each in coordinates for x in each if x.lower() in NDTIFF_TILES))
    tiles = [tuple(each.get(key) for key in keys) for each in coordinates]
    numbers = _places(tiles)
    if len(numbers) < math.prod(len(set(values)) for values in zip(*numbers, strict=True)):
        for each, tile in zip(coordinates, tiles, strict=True):
            for key in keys:
                each.pop(key, None)
            each["position"] = numbers[tile]


def _places(values: list[Any]) -> dict[Any, int]:
    """Number the values on an axis: integers in order, names as they were acquired."""
    unique = list(dict.fromkeys(values))
    if all(isinstance(value, int) for value in unique):
        unique.sort()
    return {value: place for place, value in enumerate(unique)}
