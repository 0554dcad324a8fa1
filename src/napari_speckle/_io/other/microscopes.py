"""Nikon's ND2, and MRC with DeltaVision's dialect DV."""

import re
import struct
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..._base import SpeckleError
from ..metadata import Metadata, channel_names, even_step_s, parse_metadata, positive
from .adapter import Contents, Handles, Presence, StoredArray, library, only
from .strided import Mapped, mapped, strided

ND2_LETTERS = str.maketrans("PU", "RQ")
ND2_START, ND2_END = b"\xda\xce\xbe\x0a", b"ND2 CHUNK MAP SIGNATURE 0000001!"
# A light source that is on, in the words of a wide-field system and of a confocal one.
ND2_LINES_ON = re.compile(
    r"ExW:\s*(\d+)[^\n]*;\s*(?:On|Active)\b"
    r"|\{Laser Wavelength\}:\s*(\d+)\S*\s*\{Laser Power\}:\s*[0.,]*[1-9]"
)
ND2_RISING_EDGE, ND2_PEAK = 2, 4  # kinds of point in a spectrum, of which a band has one
# The middle of an excitation filter lies this close to the line that it passes.
SAME_LINE_NM = 20
ND2_STAMPS = 32  # that are read, at most

MRC_HEADER_BYTES = 1024
MRC_TYPES = {0: "i1", 1: "i2", 2: "f4", 4: "c8", 6: "u2", 12: "f2"}  # by mode
DV_MARKS = (b"\xa0\xc0", b"\xc0\xa0")
IMOD_STAMP = 1146047817


def open_nd2(path: Path, handles: Handles) -> Contents:
    """An ND2 file's one array, through the package nd2."""
    content = mapped(path, handles)()
    stored = None
    if content[:4] == ND2_START:  # the oldest files have another form
        if ND2_END not in content[-40:]:
            raise ValueError("it lacks its end, where the size of the frames is kept")
        index = content[int.from_bytes(content[-8:], "little") :]
        stored = [int(number) for number in re.findall(rb"ImageDataSeq\|(\d+)!", index)]
    reader = library("nd2", path).ND2File(path)
    opened = handles.lazily(lambda: reader)
    file = opened()
    shape = tuple(file.sizes.values())
    loops = tuple(size for letter, size in file.sizes.items() if letter not in "CYXS")
    taken, channels = file.attributes.sequenceCount, file.sizes.get("C", 1)

    def read(key: tuple) -> np.ndarray:
        number = np.ravel_multi_index(key[: len(loops)], loops) if loops else 0
        # A copy, since the frame is a view of a map that closes with the file.
        return opened().read_frame(number).reshape(shape[len(loops) :])[key[len(loops) :]].copy()

    def presence(_: StoredArray) -> Presence:
        """The library gives zeros for the frames that a stopped run never took."""
        numbers = np.arange(prod(loops))
        is_listed = stored is None or np.isin(numbers, stored)
        return Presence(((numbers < taken) & is_listed).repeat(channels))

    axes = "".join(file.sizes).translate(ND2_LETTERS)
    stated = replace(_nd2_metadata(file), time_step_s=_nd2_time_step_s(file, loops, taken))
    return only(StoredArray(axes, shape, file.dtype, read, stated, presence=presence))


def _nd2_time_step_s(file: Any, loops: tuple[int, ...], taken: int) -> float | None:
    """From some frames' time stamps. The loop states only the period that was asked for."""
    if "T" not in file.sizes:
        return None
    stride = prod(loops[list(file.sizes).index("T") + 1 :])
    count, times_s = min(file.sizes["T"], -(-taken // stride)), {}
    with suppress(AttributeError, LookupError, TypeError):  # older files have no stamps
        for place in range(0, count, 1 + count // ND2_STAMPS):
            stamp = file.frame_metadata(place * stride).channels[0].time
            times_s[place] = stamp.relativeTimeMs / 1000
    return even_step_s(times_s)


def _nd2_metadata(file: Any) -> Metadata:
    channels = getattr(file.metadata, "channels", None)  # the oldest files have none
    if not channels:
        return Metadata()
    volume = channels[0].volume
    sizes_um = np.where(volume.axesCalibrated, volume.axesCalibration, np.nan)[::-1]
    na = channels[0].microscope.objectiveNumericalAperture
    if "S" in file.sizes:  # the library makes up wavelengths for red, green and blue
        return parse_metadata(sizes_um, "um", na)
    description = file.text_info.get("description", "")
    texts = re.split(r"Plane #\d+:", description)[1:]
    texts = texts if len(texts) == len(channels) else [description] * len(channels)
    planes: list[dict] = []
    with suppress(KeyError, NotImplementedError):
        listed = file.unstructured_metadata()["ImageMetadataSeqLV|0"]["SLxPictureMetadata"]
        planes = list(listed["PicturePlanes"]["PlaneNew"].values())
    planes = planes if len(planes) == len(channels) else [{}] * len(channels)
    found = map(_nd2_wavelengths_nm, (each.channel for each in channels), texts, planes)
    stated = parse_metadata(sizes_um, "um", na, *zip(*found, strict=True))
    return replace(stated, channel_names=channel_names(each.channel.name for each in channels))


def _nd2_wavelengths_nm(channel: Any, text: str, plane: dict) -> tuple[float | None, float | None]:
    """The emission and the excitation, where the file leaves no doubt.

    Of a filter with several bands the library reports one, whichever line was on.
    """
    emission_nm = positive(channel.emissionLambdaNm) if _bands(plane, "Emission") < 2 else None
    excitation_nm = positive(channel.excitationLambdaNm)
    lines_nm = {float(wide or confocal) for wide, confocal in ND2_LINES_ON.findall(text)}
    if not lines_nm or not excitation_nm:
        return emission_nm, excitation_nm if _bands(plane, "Excitation") < 2 else None
    if len(lines_nm) > 1 and emission_nm:  # the dye is excited by the nearest line below it
        lines_nm = set(sorted(line for line in lines_nm if line < emission_nm)[-1:])
    agrees = len(lines_nm) == 1 and abs(lines_nm.pop() - excitation_nm) <= SAME_LINE_NM
    return emission_nm, excitation_nm if agrees else None


def _bands(plane: dict, light: str) -> int:
    """In the spectrum that the library goes by: the dye's, or else the first filter's."""
    if plane.get("FluorescentProbe", {}).get(f"{light}Spectrum", {}).get("Point"):
        return 1
    first: dict = next(iter(plane.get("FilterPath", {}).get("Filter", {}).values()), {})
    points = first.get(f"{light}Spectrum", {}).get("Point", {}).values()
    kinds = [point.get("Type") for point in points]
    return max(kinds.count(ND2_RISING_EDGE), kinds.count(ND2_PEAK))


def open_mrc(path: Path, handles: Handles) -> Contents:
    """The one array of an MRC or a DV file. Either may bear the other's suffix."""
    file = mapped(path, handles)
    return only(_dv_array(file, path) if file()[96:98] in DV_MARKS else _mrc_array(file, path))


def _dv_array(file: Mapped, path: Path) -> StoredArray:
    # Only for its header: the library cannot map a file that is cut short.
    unmapped = type("Header", (library("mrc", path).DVFile,), {"open": lambda _: None})(path)
    header = unmapped.hdr
    # Single precision holds seven digits.
    sizes_um = [f"{size:.7g}" for size in reversed(unmapped.voxel_size)]
    lens = import_module("mrc.lenses").D.get(header.lens_num, {}) if header.lens_num else {}
    emission_nm = [getattr(header, f"wave{n + 1}", None) for n in range(header.nc)]
    sizes = {"T": header.nt or 1, "C": header.nc or 1, "Z": header.nz}
    shape = [sizes.get(letter, size) for letter, size in unmapped.sizes.items()]
    start = MRC_HEADER_BYTES + header.ext_hdr_len
    array = strided(file, unmapped.axes, shape, unmapped.dtype, start)
    return replace(array, stated=parse_metadata(sizes_um, "um", lens.get("lensNA"), emission_nm))


def _mrc_array(file: Mapped, path: Path) -> StoredArray:
    """As the standard MRC2014 has it. Sections are listed as they are stored."""
    header = file()[:MRC_HEADER_BYTES]
    # Old files have no stamp of their byte order, but a mode and a width are small numbers.
    order = min("<>", key=lambda each: struct.unpack_from(f"{each}I8xI", header)[::-1])
    width, height, count, mode, *samples = struct.unpack_from(f"{order}4i12x3i", header)
    *cell, space_group, extended_bytes = struct.unpack_from(f"{order}3f36x2i", header, 40)
    if min(width, height, count) < 1 or extended_bytes < 0 or not 0 <= mode <= 101:
        raise ValueError("its header is not valid")
    if mode not in MRC_TYPES:
        raise SpeckleError(
            f"The pixels of '{path}' (MRC mode {mode}) are not supported. Export the frames as "
            "OME-TIFF."
        )
    stamp, flags = struct.unpack_from(f"{order}2i", header, 152)
    (version,) = struct.unpack_from(f"{order}i", header, 108)
    # Bytes are signed in the standard, but were not before it, and IMOD has a flag for it.
    is_signed = flags & 1 if stamp == IMOD_STAMP else version // 10 == 2014
    dtype = np.dtype(order + ("u1" if mode == 0 and not is_signed else MRC_TYPES[mode]))
    axes, shape = "Z" if space_group else "I", [count]
    if space_group > 400 and samples[2] > 0 and not count % samples[2]:  # a series of volumes
        axes, shape = "QZ", [count // samples[2], samples[2]]
    sizes = [f"{length / n:.7g}" if n else None for length, n in zip(cell, samples, strict=True)]
    stated = parse_metadata(sizes[::-1] if sizes[0] != "1" else (), "angstrom")
    start = MRC_HEADER_BYTES + extended_bytes
    return replace(strided(file, axes + "YX", [*shape, height, width], dtype, start), stated=stated)
