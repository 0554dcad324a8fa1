"""Leica's LIF: a tree of images in XML, and then a block of raw pixels for each."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ..header import parse_ome
from ..metadata import Metadata, channel_names, duration_s, length_nm, parse_metadata, sole
from .adapter import Contents, Entry, Handles, StoredArray, entry_of, free_name
from .grid import Place, gridded, stating
from .strided import Mapped, mapped, strided

# Each starts with MARK, and ends with the length of the UTF-16 text that follows it.
FILE_HEADER = struct.Struct("<I5xI")
BLOCK_HEADERS = {"1": struct.Struct("<I5xIxI"), "2": struct.Struct("<I5xQxI")}  # by version
MARK = 0x70
LETTERS = {"1": "X", "2": "Y", "3": "Z", "4": "T", "5": "E", "10": "R"}  # by DimID
DESCRIPTION = "Data/Image/ImageDescription/"


class _Axis(NamedTuple):
    stride: int  # in bytes
    letter: str
    size: int
    step: float | None = None  # in nm, or along T in s


def open_lif(path: Path, handles: Handles) -> Contents:
    """Each series of images in Y and X. Those that share a name are numbered."""
    file = mapped(path, handles)
    mark, letters = FILE_HEADER.unpack_from(file())
    place = FILE_HEADER.size + 2 * letters
    if mark != MARK or place > len(file()):
        raise ValueError("its header is not whole")
    root = parse_ome(file()[FILE_HEADER.size : place].decode("utf-16-le"))
    header, blocks = BLOCK_HEADERS[root.get("Version", "2")], {}
    while place + header.size <= len(file()):
        mark, size_bytes, letters = header.unpack_from(file(), place)
        if mark != MARK:
            break
        start = place + header.size + 2 * letters
        name = file()[place + header.size : start].decode("utf-16-le", "replace")
        blocks[name], place = (start, start + size_bytes), start + size_bytes
    contents: dict[str, Entry] = {}
    for name, element in _images(root.findall("Element"), ()):
        axes = _axes(element)
        memory = element.find("Memory")
        if {"Y", "X"} <= {axis.letter for axis in axes} and memory is not None:
            if memory.get("Size") == "0":  # a place that was kept for an image
                continue
            # A block that is lost is taken to lie beyond the end of the file.
            span = blocks.get(memory.get("MemoryBlockID", ""), (len(file()),) * 2)
            entry = _image(element, axes, file, span, path)
            contents[free_name(name, contents)] = entry
    return contents


def _images(elements: list[Element], parents: tuple[str, ...]) -> Iterator[tuple[str, Element]]:
    """With their paths in the tree, whose root is the file."""
    for element in elements:
        names = (*parents, element.get("Name", ""))
        if element.find(DESCRIPTION + "Channels/ChannelDescription") is not None:
            yield "/".join(names[1:] or names), element
        yield from _images(element.findall("Children/Element"), names)


def _axes(element: Element) -> list[_Axis]:
    axes = []
    for each in element.iterfind(DESCRIPTION + "Dimensions/DimensionDescription"):
        if (size := int(each.attrib["NumberOfElements"])) > 1:
            step = abs(float(each.get("Length") or 0)) / (size - 1)
            letter, stride = LETTERS.get(each.attrib["DimID"], "Q"), int(each.attrib["BytesInc"])
            convert, usual = (duration_s, "s") if letter == "T" else (length_nm, "m")
            axes.append(_Axis(stride, letter, size, convert(step, each.get("Unit") or usual)))
    return axes


def _image(
    element: Element, axes: list[_Axis], file: Mapped, span: tuple[int, int], path: Path
) -> Entry:
    channels = element.findall(DESCRIPTION + "Channels/ChannelDescription")
    pixel_bytes = next(axis.stride for axis in axes if axis.letter == "X")
    is_colour = len(channels) == 3 and all(
        int(c.attrib["BytesInc"]) < pixel_bytes for c in channels
    )
    # The tags of red, green and blue are 1, 2 and 3.
    channels.sort(
        key=lambda c: (int(c.get("ChannelTag", 0)) * is_colour, int(c.attrib["BytesInc"]))
    )
    offsets, dtypes = [int(c.attrib["BytesInc"]) for c in channels], [*map(_dtype, channels)]

    def array(own: list[_Axis], channel: int) -> StoredArray:
        order = {"Y": 1, "X": 2, "S": 3}
        own = sorted(own, key=lambda axis: (order.get(axis.letter, 0), -axis.stride))
        strides, letters, shape, _ = zip(*own, strict=True)
        start, dtype = span[0] + offsets[channel], dtypes[channel]
        return strided(file, "".join(letters), shape, dtype, start, strides, span[1])

    strides = set(np.diff(offsets).tolist())
    if len(strides) > 1 or len(set(dtypes)) > 1:  # as in sequential scans
        pieces: dict[Place, Entry] = {(n,): entry_of(array(axes, n)) for n in range(len(channels))}
        entry = gridded("C", pieces, path)
    else:
        own = [_Axis(stride, "S" if is_colour else "C", len(channels)) for stride in strides]
        entry = entry_of(array(axes + own, 0))
    return stating(entry, dtype=np.result_type(*dtypes), stated=_metadata(element, axes))


def _dtype(channel: Element) -> np.dtype:
    size_bytes = next(n for n in (1, 2, 4, 8) if 8 * n >= int(channel.attrib["Resolution"]))
    return np.dtype(f"<{'f' if channel.get('DataType') == '1' else 'u'}{size_bytes}")


def _metadata(element: Element, axes: list[_Axis]) -> Metadata:
    steps = {axis.letter: axis.step for axis in axes}
    lenses = element.iterfind("Data/Image//*[@NumericalAperture]")
    # A confocal's detectors have bands, which do not say where in them the dye emits.
    filters = element.findall(
        "Data/Image/Attachment/ATLCameraSettingDefinition//WideFieldChannelInfo"
    )
    stated = parse_metadata(
        map(steps.get, "ZYX"),
        "nm",
        sole(each.get("NumericalAperture") for each in lenses),
        [each.get("EmissionWavelength") for each in filters],
    )
    names = channel_names(each.get("UserDefName") or each.get("FluoCubeName") for each in filters)
    return replace(stated, time_step_s=steps.get("T"), channel_names=names)
