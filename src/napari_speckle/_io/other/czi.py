"""Zeiss's CZI: a chain of segments, of which each sub-block holds the pixels of one plane."""

import mmap
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np

from ..._base import SpeckleError
from ..header import parse_ome
from ..metadata import (
    Metadata,
    channel_names,
    duration_s,
    even_step_s,
    parse_metadata,
    per_channel,
    positive,
)
from ..scan import MOST_PLANES
from .adapter import Contents, Entry, Handles, Presence, StoredArray, free_name
from .grid import Place, gridded
from .strided import Mapped, mapped, packed_strides, strided

SEGMENT = struct.Struct("<16sq8x")  # its kind, and the size of what follows
FILE_HEADER = struct.Struct("<80xiqq")  # the file's part, and where the directory and the XML are
BLOCK_HEADER = struct.Struct("<32xi4xq")  # the sizes of a sub-block's own XML and of its pixels
ENTRY = struct.Struct("<2siqii6xi")  # "DV", pixel type, position, file's part, compression, axes
DIMENSION = struct.Struct("<4sii4xi")  # letter, start, size, stored size
DIRECTORY_HEADER_BYTES, PADDED_HEADER_BYTES = 128, 256
# The type and the number of the values in a pixel. Colours are stored as blue, green and red.
PIXEL_TYPES = {
    0: ("u1", 1), 1: ("<u2", 1), 2: ("<f4", 1), 3: ("u1", 3), 4: ("<u2", 3), 8: ("<f4", 3),
    9: ("u1", 4), 10: ("<c8", 1), 11: ("<c8", 3), 12: ("<i4", 1), 13: ("<f8", 1),
}  # fmt: skip
RAW, JPEG, LZW, JPEG_XR, ZSTD, ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6


class _Block(NamedTuple):
    """A sub-block, as the directory describes it. Its axes are in the order of its pixels."""

    position: int
    part: int
    pixel_type: int
    compression: int
    starts: dict[str, int]
    sizes: dict[str, int]
    is_reduced: bool  # a level of a pyramid


def open_czi(path: Path, handles: Handles) -> Contents:
    """The stacks of a CZI file.

    Scenes and tiles become positions: each tile has its own speckle, so none is stitched. Scenes
    and channels that differ in size or in their frames are stacks of their own.
    """
    file = mapped(path, handles)
    if _kind(file(), 0) != b"ZISRAWFILE":
        raise ValueError("it does not start as a CZI file does")
    part, directory_at, xml_at = FILE_HEADER.unpack_from(file())
    listed = _directory(file(), directory_at)
    blocks = _walk(file()) if listed is None else listed
    blocks = [block for block in blocks if not block.is_reduced] or blocks
    blocks = [block for block in blocks if "M" in block.starts] or blocks  # not the tiles' overview
    if not blocks:
        raise ValueError("it ends before its first frame")
    letters = [
        a for a in dict.fromkeys(a for block in blocks for a in block.sizes) if a not in "SMYX"
    ]
    # By scene, tile and channel, and then by the other axes.
    views: dict[Place, dict[Place, tuple[_Block, dict[str, int]]]] = {}
    for block in blocks:
        for index in np.ndindex(*(block.sizes.get(letter, 1) for letter in letters)):
            within = dict(zip(letters, index, strict=True))
            at = {a: block.starts.get(a, 0) + within.get(a, 0) for a in ("S", "M", "C", *letters)}
            planes = views.setdefault((at["S"], at["M"], at["C"]), {})
            if (place := tuple(at[a] for a in letters if a != "C")) in planes:
                raise SpeckleError(
                    f"The frames of '{path}' are in pieces. Export them as OME-TIFF."
                )
            planes[place] = block, within
    stated = _metadata(file(), xml_at)
    damage = (f"'{path.name}' ends before its directory",) * (listed is None)
    axes = "R" + "".join(letter if letter in "TZC" else "Q" for letter in letters)
    stacks, contents = _stacks(views, is_whole=listed is not None), dict[str, Entry]()
    for members in stacks:
        pieces, kinds = {}, set()
        for scene, tile, channel in members:
            for place, (block, within) in views[scene, tile, channel].items():
                others = iter(place)
                numbers = (channel if letter == "C" else next(others) for letter in letters)
                load = partial(_plane, file, block, within, block.part == part, path)
                pieces[scene * 2**32 + tile, *numbers] = Entry(_plane_shape(block), load)
                kinds.add(PIXEL_TYPES[block.pixel_type][0])
        channels = sorted({channel for *_, channel in members})
        entry = gridded(axes, pieces, path)
        load = partial(
            _stack, entry, np.result_type(*kinds), _of_channels(stated, channels), damage
        )
        contents[free_name(_name(members, list(views)), contents)] = entry._replace(load=load)
    return contents


def _stacks(views: dict[Place, dict[Place, Any]], is_whole: bool) -> list[list[Place]]:
    """The (scene, tile, channel) of each stack. In a file that breaks off, frames may differ."""
    alike: dict[tuple, list[int]] = {}
    for (*position, channel), planes in sorted(views.items()):
        shapes = {_plane_shape(block) for block, _ in planes.values()}
        if len(shapes) > 1:
            raise ValueError("the frames of one scene differ in size")
        traits = shapes.pop(), frozenset(planes if is_whole else ())
        alike.setdefault((tuple(position), traits), []).append(channel)
    stacks: dict[tuple, list[Place]] = {}
    for (position, traits), channels in alike.items():
        key = traits, tuple(channels if is_whole else ())
        stacks.setdefault(key, []).extend((*position, channel) for channel in channels)
    return list(stacks.values())


def _name(members: list[Place], every: list[Place]) -> str:
    """Such as "scene 2 channel 1". ZEN counts from 1."""
    words = []
    for axis, noun in enumerate(("scene", "tile", "channel")):
        own = sorted({place[axis] for place in members})
        if len(own) < len({place[axis] for place in every}):
            words.append(f"{noun} {own[0] + 1}" + f"+{len(own) - 1}" * (len(own) > 1))
    return " ".join(words) or "image"


def _stack(entry: Entry, dtype: np.dtype, stated: Metadata, damage: tuple[str, ...]) -> StoredArray:
    array = entry.load()

    def presence(whole: StoredArray) -> Presence:
        return array.presence(whole)._replace(damage=damage)

    return replace(array, dtype=dtype, stated=stated, presence=presence)


def _kind(content: mmap.mmap, position: int) -> bytes:
    """Of the segment at a position, if it lies within the file."""
    if not 0 <= position <= len(content) - SEGMENT.size:
        return b""
    return SEGMENT.unpack_from(content, position)[0].partition(b"\0")[0]


def _directory(content: mmap.mmap, position: int) -> list[_Block] | None:
    """None if it was never written, or is cut off."""
    if _kind(content, position) == b"ZISRAWDIRECTORY":
        with suppress(struct.error):
            (count,) = struct.unpack_from("<i", content, position + SEGMENT.size)
            blocks, position = [], position + SEGMENT.size + DIRECTORY_HEADER_BYTES
            for _ in range(count):
                block, position = _entry(content, position)
                blocks.append(block)
            return blocks or None
    return None


def _segments(content: mmap.mmap, kind: bytes) -> Iterator[int]:
    """The position of each segment of a kind, found by following the chain."""
    position = 0
    while found := _kind(content, position):
        if found == kind:
            yield position
        position += SEGMENT.size + max(0, SEGMENT.unpack_from(content, position)[1])


def _walk(content: mmap.mmap) -> list[_Block]:
    """Each sub-block has a copy of its entry in the directory."""
    blocks = []
    with suppress(struct.error):
        for position in _segments(content, b"ZISRAWSUBBLOCK"):
            block, _ = _entry(content, position + BLOCK_HEADER.size)
            blocks.append(block._replace(position=position))
    return blocks


def _entry(content: mmap.mmap, start: int) -> tuple[_Block, int]:
    """An entry of the directory, and where it ends."""
    schema, pixel_type, position, part, compression, count = ENTRY.unpack_from(content, start)
    if schema != b"DV" or pixel_type not in PIXEL_TYPES:
        raise ValueError("a sub-block is of an unknown kind")
    starts, sizes, is_reduced = {}, {}, False
    for number in reversed(range(count)):
        place = start + ENTRY.size + number * DIMENSION.size
        name, first, size, stored = DIMENSION.unpack_from(content, place)
        letter = chr(name[0])
        starts[letter], sizes[letter] = first, 1 if letter in "SM" else stored or size
        is_reduced |= letter in "YX" and stored not in (0, size)
    if prod(size for letter, size in sizes.items() if letter not in "YX") > MOST_PLANES:
        raise ValueError(f"a sub-block claims more than the limit of {MOST_PLANES} planes")
    block = _Block(position, part, pixel_type, compression, starts, sizes, is_reduced)
    return block, start + ENTRY.size + count * DIMENSION.size


def _plane_shape(block: _Block) -> tuple[int, ...]:
    """Opacity is dropped."""
    return block.sizes["Y"], block.sizes["X"], *[3] * (PIXEL_TYPES[block.pixel_type][1] > 1)


def _plane(
    file: Mapped, block: _Block, within: dict[str, int], is_here: bool, path: Path
) -> StoredArray:
    """One plane of a sub-block. It is not here if it is in another part of a split file."""
    kind, samples = PIXEL_TYPES[block.pixel_type]
    dtype, shape, stored = np.dtype(kind), _plane_shape(block), (*block.sizes.values(), samples)
    start = end = len(file()) + 1
    if is_here and _kind(file(), block.position) == b"ZISRAWSUBBLOCK":
        with suppress(struct.error):
            xml_bytes, pixel_bytes = BLOCK_HEADER.unpack_from(file(), block.position)
            entry_end = _entry(file(), block.position + BLOCK_HEADER.size)[1]
            start = max(entry_end, block.position + SEGMENT.size + PADDED_HEADER_BYTES) + xml_bytes
            end = start + pixel_bytes
    steps = dict(zip([*block.sizes, "colour"], packed_strides(stored, dtype), strict=True))
    offset = sum(steps.get(letter, 0) * index for letter, index in within.items())
    strides = [steps["Y"], steps["X"], dtype.itemsize][: len(shape)]
    if samples > 1 and block.compression not in (JPEG, JPEG_XR):  # whose codecs give red first
        offset, strides[2] = offset + 2 * dtype.itemsize, -dtype.itemsize
    axes = "YXS"[: len(shape)]
    if block.compression == RAW:
        return strided(file, axes, shape, dtype, start + offset, strides, end)
    if block.compression not in (JPEG, LZW, JPEG_XR, ZSTD, ZSTD_WITH_HEADER):
        raise SpeckleError(
            f"The compression of '{path}' (number {block.compression}) is not supported. In ZEN, "
            "save it uncompressed or with Zstandard."
        )

    def read(key: tuple) -> np.ndarray:
        pixels = _decoded(file()[start:end], block.compression, prod(stored) * dtype.itemsize)
        return np.ndarray(shape, dtype, pixels, offset, strides)[key]

    return StoredArray(axes, shape, dtype, read, presence=lambda _: Presence(end <= len(file())))


def _decoded(data: bytes, compression: int, size_bytes: int) -> bytes:
    if compression in (JPEG, JPEG_XR):
        decode = imagecodecs.jpeg8_decode if compression == JPEG else imagecodecs.jpegxr_decode
        pixels = decode(data).tobytes()
    elif compression == LZW:
        pixels = bytes(imagecodecs.lzw_decode(data, out=size_bytes))
    else:
        header = data[: data[0]] if compression == ZSTD_WITH_HEADER else b""
        pixels = bytes(imagecodecs.zstd_decode(data[len(header) :], out=size_bytes))
        if len(header) >= 3 and header[1] == 1 and header[2] & 1:  # all the low bytes come first
            pixels = np.frombuffer(pixels, np.uint8).reshape(2, -1).T.tobytes()
    if len(pixels) != size_bytes:
        raise ValueError(f"a frame decodes to {len(pixels)} bytes in place of {size_bytes}")
    return pixels


def _metadata(content: mmap.mmap, position: int) -> tuple[Metadata, list[Element]]:
    """What all channels share, and the description of each."""
    kind = b"ZISRAWMETADATA"
    found = position if _kind(content, position) == kind else next(_segments(content, kind), 0)
    start = found + SEGMENT.size + PADDED_HEADER_BYTES
    if not found or start > len(content):
        return Metadata(), []
    end = start + struct.unpack_from("<i", content, found + SEGMENT.size)[0]
    if not start < end <= len(content):
        return Metadata(), []
    root = parse_ome(content[start:end])
    distance = "Metadata/Scaling/Items/Distance[@Id='{}']/Value"
    sizes_m = [root.findtext(distance.format(axis)) for axis in "ZYX"]
    objectives = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    used = root.find("Metadata/Information/Image/ObjectiveSettings/ObjectiveRef")
    if used is not None:
        objectives = [each for each in objectives if each.get("Id") == used.get("Id")]
    channels = root.findall("Metadata/Information/Image/Dimensions/Channels/Channel")
    na = objectives[0].findtext("LensNA") if len(objectives) == 1 else None
    times = "Metadata/Information/Image/Dimensions/T/Positions/"
    step_s = duration_s(root.findtext(times + "Interval/Increment"), "s")
    with suppress(ValueError):
        stamps_s = map(float, root.findtext(times + "List/Offsets", "").split())
        step_s = step_s or even_step_s(dict(enumerate(stamps_s)))
    return replace(parse_metadata(sizes_m, "m", na), time_step_s=step_s), channels


def _of_channels(described: tuple[Metadata, list[Element]], numbers: list[int]) -> Metadata:
    shared, channels = described
    if not set(numbers) <= set(range(len(channels))):
        return shared
    own = [channels[n] for n in numbers]
    return replace(
        shared,
        emission_nm=per_channel(positive(c.findtext("EmissionWavelength")) for c in own),
        excitation_nm=per_channel(positive(c.findtext("ExcitationWavelength")) for c in own),
        channel_names=channel_names(c.get("Name") for c in own),
    )
