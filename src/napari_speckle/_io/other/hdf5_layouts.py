"""What programs mean by their HDF5 files: Imaris, BigDataViewer, NWB, Fiji, ilastik and xarray."""

import glob
import json
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..metadata import Metadata, channel_names, length_nm, parse_metadata, positive, sole
from .adapter import Contents, Entry, Handles, StoredArray, free_name, labelled, unlabelled
from .grid import gridded, stating, with_series
from .hdf5 import LOST, Dataset, Hdf5File, text_of

IMARIS_FINEST = "DataSet/ResolutionLevel 0"
IMARIS_UNNAMED = "(name not specified)"
IMARIS_DATA = re.compile(r".*/TimePoint (\d+)/Channel (\d+)/Data")
BDV_FINEST = re.compile(r"t(\d+)/s(\d+)/0/cells")


def open_hdf5(path: Path, handles: Handles) -> Contents:
    """The images of an HDF5 file. Numbered datasets are put together as a stack."""
    file = Hdf5File(path, handles)
    if IMARIS_FINEST in file.root():
        return _imaris(file)
    datasets = file.images()
    if views := [each for each in datasets if BDV_FINEST.fullmatch(each.name)]:
        return _big_data_viewer(file, views)

    def load_like(name: str, other: StoredArray) -> StoredArray:
        array = file.array(name, other.axes)
        return _unsigned(array) if other.dtype.kind == "u" else array

    found = {
        name: Entry(shape, partial(_dataset, file, name), load_like=partial(load_like, name))
        for name, shape, _ in datasets
    }
    return with_series(found, {d.name: d.dtype for d in datasets}, path)


def _dataset(file: Hdf5File, name: str) -> StoredArray:
    dataset = file.root()[name]
    if text_of(dataset.parent.attrs.get("neurodata_type")).endswith(
        ("PhotonSeries", "ImageSeries")
    ):
        return _nwb_series(file, name)
    axes = _named_axes(dataset) or unlabelled(dataset.shape)
    # Fiji's and ilastik's (z, y, x) size of a voxel, which is all ones if it is not known.
    sizes_um = np.ravel(dataset.attrs.get("element_size_um", ())).tolist()
    stated = _scale_metadata(dataset, axes)
    if set(sizes_um) - {1}:
        stated = parse_metadata(map(_rounded, sizes_um), "um")
    array = replace(file.array(name, axes), stated=stated)
    return _unsigned(array) if text_of(dataset.attrs.get("_Unsigned")) == "true" else array


def _named_axes(dataset: Any) -> str | None:
    """From ilastik's tags, an attribute such as "tyx", or HDF5's own labels or scales."""
    candidates: list[Iterable[object]] = []
    with suppress(KeyError, TypeError, ValueError):
        candidates.append([axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]])
    text = text_of(dataset.attrs.get("axes"))
    candidates += [text, re.findall(r"\w+", text), [axis.label for axis in dataset.dims]]
    candidates.append([scale and scale.name.rpartition("/")[2] for scale in _scales(dataset)])
    return next(filter(None, (labelled(names, dataset.ndim) for names in candidates)), None)


def _scales(dataset: Any) -> list[Any]:
    """The dataset of coordinates along each axis, as netCDF and xarray attach them, or None."""
    if "DIMENSION_LIST" not in dataset.attrs:
        return [None] * dataset.ndim
    return [axis[0] if len(axis) else None for axis in dataset.dims]


def _scale_metadata(dataset: Any, axes: str) -> Metadata:
    steps_nm = {
        letter: length_nm(_rounded(np.ptp(scale[:2])), text_of(scale.attrs["units"]))
        for letter, scale in zip(axes, _scales(dataset), strict=True)
        if scale and "units" in scale.attrs and scale.dtype.kind in "uif"
    }
    return parse_metadata(map(steps_nm.get, "ZYX"), "nm")


def _rounded(size: Any) -> str:
    """Single precision holds seven digits."""
    return f"{positive(size) or 0:.7g}"


def _unsigned(array: StoredArray) -> StoredArray:
    """Java and netCDF have no unsigned integers, and store their bits as signed ones."""
    if array.dtype.kind != "i":
        return array
    dtype = np.dtype(f"u{array.dtype.itemsize}")
    return replace(array, dtype=dtype, read=lambda key: array.read(key).astype(dtype))


def _nwb_series(file: Hdf5File, name: str) -> StoredArray:
    """Time comes first and depth last. The two axes between them are shown as they are stored."""
    dataset = file.root()[name]
    series, shape = dataset.parent, dataset.shape
    is_optical = "imaging_plane" in series
    axes = "TYXZ" if len(shape) == 4 and is_optical else "T" + unlabelled(shape[1:])
    array = file.array(name, axes if len(shape) > 2 else "YX")
    if not is_optical:
        return array
    plane = series["imaging_plane"]
    sizes, unit = [], None
    if (spacing := plane.get("grid_spacing")) is not None:
        given = [_rounded(size) for size in np.ravel(spacing[()])]
        sizes, unit = [*given[2:3], *given[:2]], text_of(spacing.attrs.get("unit", "m"))
    bands = [
        node["emission_lambda"][()] for node in plane.values() if _has(node, "emission_lambda")
    ]
    excitation = [plane["excitation_lambda"][()]] if "excitation_lambda" in plane else []
    return replace(array, stated=parse_metadata(sizes, unit, None, [sole(bands)], excitation))


def _has(node: Any, name: str) -> bool:
    return hasattr(node, "keys") and name in node


def _imaris(file: Hdf5File) -> Contents:
    """The finest level: a volume for each time point and channel, padded to whole chunks."""
    root = file.root()

    def info(group: str, key: str) -> str:
        with suppress(*LOST):
            return text_of(root[group].attrs[key])
        return ""

    described = partial(info, "DataSetInfo/Image")
    pieces: dict[tuple[int, ...], Entry] = {}
    shape: tuple[int, ...] = ()
    for dataset in file.images(IMARIS_FINEST):
        if numbers := IMARIS_DATA.fullmatch(dataset.name):
            if not pieces:
                group = dataset.name.removesuffix("/Data")
                sizes = (info(group, f"ImageSize{axis}") or described(axis) for axis in "ZYX")
                shape = tuple(
                    min(int(n or m), m) for n, m in zip(sizes, dataset.shape, strict=True)
                )
            load = partial(file.array, dataset.name, "ZYX", shape)
            pieces[int(numbers[1]), int(numbers[2])] = Entry(shape, load)
    if not pieces:
        return {}
    steps = [
        _rounded(
            abs(float(described(f"ExtMax{n}") or 0) - float(described(f"ExtMin{n}") or 0)) / size
        )
        for n, size in zip((2, 1, 0), shape, strict=True)
    ]
    channels = [f"DataSetInfo/Channel {n}" for n in sorted({channel for _, channel in pieces})]

    def wavelengths_nm(kind: str) -> list[str]:
        return [info(each, f"LSM{kind}Wavelength").removesuffix("nm") for each in channels]

    stated = parse_metadata(
        [] if steps[1:] == ["1", "1"] else steps,  # as an uncalibrated image has
        described("Unit") or "um",
        described("NumericalAperture") or sole(info(c, "NumericalAperture") for c in channels),
        wavelengths_nm("Emission"),
        wavelengths_nm("Excitation"),
    )
    names = (info(each, "Name").removeprefix(IMARIS_UNNAMED) for each in channels)
    stated = replace(stated, channel_names=channel_names(names))
    return {"": stating(gridded("TC", pieces, file.path), stated=stated)}


def _big_data_viewer(file: Hdf5File, datasets: list[Dataset]) -> Contents:
    """The finest level of each view. Views that differ only in their channel form one image."""
    setups = {}
    for xml in file.path.parent.glob(f"{glob.escape(file.path.stem)}.[xX][mM][lL]"):
        with suppress(OSError, ElementTree.ParseError):
            described = ElementTree.parse(xml).iterfind(".//ViewSetup")
            setups = {int(each.findtext("id", "-1")): each for each in described}

    def volume(name: str, setup: str) -> StoredArray:
        array = file.array(name, "ZYX")
        declared = text_of(getattr(file.root().get(setup), "attrs", {}).get("dataType"))
        return array if declared.startswith("int") else _unsigned(array)

    images: dict[tuple, dict[tuple[int, ...], Entry]] = {}
    for dataset in datasets:
        time, setup = dataset.name.split("/")[:2]
        view: object = setup
        if (own := setups.get(int(setup[1:]))) is not None:
            others = (each.text for each in own.iterfind("attributes/*") if each.tag != "channel")
            view = setup if own.find("attributes/channel") is None else tuple(others)
        entry = Entry(dataset.shape, partial(volume, dataset.name, setup))
        images.setdefault((view, dataset.shape), {})[int(time[1:]), int(setup[1:])] = entry
    contents: dict[str, Entry] = {}
    for pieces in images.values():
        first = min(number for _, number in pieces)
        own = setups.get(first, ElementTree.Element("ViewSetup"))
        sizes = own.findtext("voxelSize/size", "").split()[::-1]
        stated = parse_metadata(sizes, own.findtext("voxelSize/unit"))
        name = free_name(f"s{first:02}", contents)
        contents[name] = stating(gridded("TC", pieces, file.path), stated=stated)
    return contents
