"""Microscope makers' own formats: Nikon's ND2, Leica's LIF, DeltaVision's DV and Zeiss's CZI."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from importlib import import_module
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base import SpeckleError
from ..header import parse_ome
from ..metadata import Metadata, parse_metadata, sole
from ..scan import missing_planes
from .adapter import Contents, StoredArray, library, only

ND2_LETTERS = str.maketrans("PU", "RQ")
LIF_LETTERS = {"M": "R", "λ": "E", **{letter: letter for letter in "TZCYXS"}}
CZI_ZSTD_COMPRESSIONS = (5, 6)


@contextmanager
def open_nd2(path: Path) -> Iterator[Contents]:
    """An ND2 file's one array, through the package nd2."""
    with library("nd2", path).ND2File(path) as file:
        shape = tuple(file.sizes.values())
        loops = tuple(size for letter, size in file.sizes.items() if letter not in "CYXS")

        def read(key: tuple) -> np.ndarray:
            number = np.ravel_multi_index(key[: len(loops)], loops) if loops else 0
            # A copy, since the frame is a view of a map that closes with the file.
            return file.read_frame(number).reshape(shape[len(loops) :])[key[len(loops) :]].copy()

        # The library gives zeros for the frames that a stopped run never took.
        taken = np.arange(prod(loops)) < file.attributes.sequenceCount
        axes = "".join(file.sizes).translate(ND2_LETTERS)
        present = taken.repeat(file.sizes.get("C", 1))
        yield only(StoredArray(axes, shape, file.dtype, read, _nd2_metadata(file), present=present))


def _nd2_metadata(file: Any) -> Metadata:
    channels = getattr(file.metadata, "channels", None)  # the oldest files have none
    if not channels:
        return Metadata()
    volume = channels[0].volume
    sizes_um = np.where(volume.axesCalibrated, volume.axesCalibration, np.nan)[::-1]
    na = channels[0].microscope.objectiveNumericalAperture
    emission_nm = [each.channel.emissionLambdaNm for each in channels]
    excitation_nm = [each.channel.excitationLambdaNm for each in channels]
    return parse_metadata(sizes_um, "um", na, emission_nm, excitation_nm)


@contextmanager
def open_lif(path: Path) -> Iterator[Contents]:
    """Each image series of a LIF file, through liffile."""
    with library("liffile", path).LifFile(path) as file:
        contents: dict[str, Any] = {}
        for number, image in enumerate(file.images, 1):
            if not image.is_flim and {"Y", "X"} <= set(image.sizes):
                name = f"{image.path} ({number})" if image.path in contents else image.path
                contents[name] = (image.shape, partial(_lif_array, image, path))
        yield contents


def _lif_array(image: Any, path: Path) -> StoredArray:
    inner = image.frames.frame_dims
    if tuple(inner[:2]) != ("Y", "X"):
        raise SpeckleError(
            f"The frames of '{image.name}' in '{path}' lie along {' and '.join(inner)}, and not "
            "along Y and X. Choose another image, or export it as OME-TIFF."
        )
    outer = [name for name in image.sizes if name not in inner]

    def read(key: tuple) -> np.ndarray:
        return image.frame(**dict(zip(outer, key, strict=False)))[key[len(outer) :]]

    axes = "".join(LIF_LETTERS.get(name, "Q") for name in (*outer, *inner))
    shape = tuple(image.sizes[name] for name in (*outer, *inner))
    return StoredArray(axes, shape, image.dtype, read, _lif_metadata(image))


def _lif_metadata(image: Any) -> Metadata:
    places_m = (image.coords.get(axis, ()) for axis in "ZYX")
    steps_m = [abs(each[1] - each[0]) if len(each) > 1 else None for each in places_m]
    xml = image.xml_element.find("Data/Image")
    na = sole(each.get("NumericalAperture") for each in xml.iterfind(".//*[@NumericalAperture]"))
    # A confocal's detectors have bands, which do not say where in them the dye emits.
    filters = xml.iterfind("Attachment/ATLCameraSettingDefinition//WideFieldChannelInfo")
    return parse_metadata(steps_m, "m", na, [each.get("EmissionWavelength") for each in filters])


@contextmanager
def open_dv(path: Path) -> Iterator[Contents]:
    """A DV file's one array, through mrc."""
    with library("mrc", path).DVFile(path) as file:
        header = file.hdr
        # Single precision holds seven digits.
        sizes_um = [f"{size:.7g}" for size in reversed(file.voxel_size)]
        lens = import_module("mrc.lenses").D.get(header.lens_num, {}) if header.lens_num else {}
        emission_nm = [getattr(header, f"wave{n + 1}", None) for n in range(header.nc)]
        stated = parse_metadata(sizes_um, "um", lens.get("lensNA"), emission_nm)

        def read(key: tuple) -> np.ndarray:
            return np.array(file.data[key])  # a copy, since the map closes with the file

        yield only(StoredArray(file.axes, file.shape, file.dtype, read, stated, reads_regions=True))


class _CziBlock(NamedTuple):
    """A sub-block: the unit in which CZI stores and compresses pixels."""

    place: tuple[int, int]  # the scene and the tile
    spans: dict[str, range]  # along each axis before Y and X
    plane_shape: tuple[int, ...]  # (y, x, colour)
    dtype: np.dtype
    read: Callable[[], np.ndarray]


@contextmanager
def open_czi(path: Path) -> Iterator[Contents]:
    """A CZI file's one array, through czifile."""
    with library("czifile", path).CziFile(path) as file:
        entries = file.filtered_subblock_directory
        full_size = [each for each in entries if each.shape == each.stored_shape] or entries
        blocks = [_czi_block(entry, file, path) for entry in full_size]
        yield only(_czi_array(blocks, _czi_metadata(file.metadata()), path))


def _czi_block(entry: Any, file: Any, path: Path) -> _CziBlock:
    is_early = hasattr(entry, "data_segment")  # czifile for Python 3.11 has another interface
    if is_early and entry.compression in CZI_ZSTD_COMPRESSIONS:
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
    return _CziBlock(place, spans, plane_shape, np.dtype(entry.dtype).base, read)


def _czi_array(blocks: list[_CziBlock], stated: Metadata, path: Path) -> StoredArray:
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


def _czi_metadata(text: str | None) -> Metadata:
    if not text:
        return Metadata()
    root = parse_ome(text)
    distance = "Metadata/Scaling/Items/Distance[@Id='{}']/Value"
    sizes_m = [root.findtext(distance.format(axis)) for axis in "ZYX"]
    objectives = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    used = root.find("Metadata/Information/Image/ObjectiveSettings/ObjectiveRef")
    if used is not None:
        objectives = [each for each in objectives if each.get("Id") == used.get("Id")]
    channels = root.findall("Metadata/Information/Image/Dimensions/Channels/Channel")
    na = objectives[0].findtext("LensNA") if len(objectives) == 1 else None
    emission_nm = [each.findtext("EmissionWavelength") for each in channels]
    excitation_nm = [each.findtext("ExcitationWavelength") for each in channels]
    return parse_metadata(sizes_m, "m", na, emission_nm, excitation_nm)
