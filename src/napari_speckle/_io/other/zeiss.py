"""Zeiss's CZI, through czifile, whose interface is one for Python 3.11 and another after it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import SpeckleError
from ..header import parse_ome
from ..metadata import Metadata, length_nm, per_channel, pixel_pair, positive
from ..scan import missing_planes
from .adapter import Contents, StoredArray, library, only

ZSTD_COMPRESSIONS = (5, 6)


class _SubBlock(NamedTuple):
    place: tuple[int, int]  # the scene and the tile
    spans: dict[str, range]  # along each axis before Y and X
    plane_shape: tuple[int, ...]  # (y, x, colour)
    dtype: np.dtype
    read: Callable[[], np.ndarray]


@contextmanager
def open_czi(path: Path) -> Iterator[Contents]:
    with library("czifile", path).CziFile(path) as file:
        entries = file.filtered_subblock_directory
        full_size = [each for each in entries if each.shape == each.stored_shape] or entries
        blocks = [_sub_block(entry, file, path) for entry in full_size]
        yield only(_assembled(blocks, _stated(file.metadata()), path))


def _sub_block(entry: Any, file: Any, path: Path) -> _SubBlock:
    is_early = hasattr(entry, "data_segment")
    if is_early and entry.compression in ZSTD_COMPRESSIONS:
        raise SpeckleError(
            f"'{path}' is compressed with Zstandard, which czifile reads only on Python 3.12 or "
            "newer. Use that, or save the file uncompressed in ZEN."
        )
    letters = (entry.axes if is_early else entry.dims)[:-1]
    sizes = zip(letters, entry.start, entry.stored_shape, strict=False)
    spans = {letter: range(start, start + size) for letter, start, size in sizes}
    scene = spans.pop("S", [0])[0] if is_early else entry.scene_index
    plane_shape = (len(spans.pop("Y")), len(spans.pop("X")), entry.stored_shape[-1])
    order = [letters.index(letter) for letter in (*spans, "Y", "X")]

    def read() -> np.ndarray:
        if is_early:
            values = entry.data_segment().data(resize=False)
        else:
            values = entry.read_segment_data(file).data()
        values = np.moveaxis(values.reshape(entry.stored_shape), order, range(len(order)))
        return values.reshape(*map(len, spans.values()), *plane_shape)

    place = (scene, entry.mosaic_index or 0)
    return _SubBlock(place, spans, plane_shape, np.dtype(entry.dtype).base, read)


def _assembled(blocks: list[_SubBlock], stated: Metadata, path: Path) -> StoredArray:
    """Scenes and tiles become positions: each tile has its own speckle, so none is stitched."""
    first = blocks[0]
    if len({block.plane_shape for block in blocks}) > 1:
        raise SpeckleError(
            f"The frames of '{path}' differ in size. Save each scene as a file of its own."
        )
    places = {place: n for n, place in enumerate(sorted({block.place for block in blocks}))}
    starts = {a: min(block.spans[a].start for block in blocks) for a in first.spans}
    sizes = [max(block.spans[a].stop for block in blocks) - starts[a] for a in starts]
    owners = missing_planes([len(places), *sizes], path)["file"]
    for number, block in enumerate(blocks):
        spans = (slice(s.start - starts[a], s.stop - starts[a]) for a, s in block.spans.items())
        where: tuple = (places[block.place], *spans, ...)
        owned = owners[where]
        if (owned >= 0).any():
            raise SpeckleError(f"The frames of '{path}' are in pieces. Export them as OME-TIFF.")
        owned[...] = number
    decoded = lru_cache(1)(lambda number: blocks[number].read())
    is_grey = first.plane_shape[-1] == 1

    def read(key: tuple) -> np.ndarray:
        number = int(owners[key[: owners.ndim]])
        spans = zip(blocks[number].spans.items(), key[1:], strict=False)
        plane = decoded(number)[tuple(n + starts[a] - span.start for (a, span), n in spans)]
        return (plane[..., 0] if is_grey else plane)[key[owners.ndim :]]

    leading = "".join(letter if letter in "TZC" else "Q" for letter in starts)
    return StoredArray(
        f"R{leading}YX" + "S" * (not is_grey),
        (*owners.shape, *first.plane_shape[: 3 - is_grey]),
        np.result_type(*{block.dtype for block in blocks}),
        read,
        stated,
        present=owners >= 0,
    )


def _stated(text: str | None) -> Metadata:
    if not text:
        return Metadata()
    root = parse_ome(text)
    x_nm, y_nm, z_nm = (
        length_nm(root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value"), "m")
        for axis in "XYZ"
    )
    objectives = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    used = root.find("Metadata/Information/Image/ObjectiveSettings/ObjectiveRef")
    if used is not None:
        objectives = [each for each in objectives if each.get("Id") == used.get("Id")]
    channels = root.findall("Metadata/Information/Image/Dimensions/Channels/Channel")
    return Metadata(
        pixel_yx_nm=pixel_pair(y_nm, x_nm),
        z_step_nm=z_nm,
        na=positive(objectives[0].findtext("LensNA")) if len(objectives) == 1 else None,
        emission_nm=per_channel(positive(c.findtext("EmissionWavelength")) for c in channels),
        excitation_nm=per_channel(positive(c.findtext("ExcitationWavelength")) for c in channels),
    )
